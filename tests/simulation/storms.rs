//! Random jobs, with mishaps at random calls inside them, and more of them in a run than the pool tolerates at once.
//!
//! Each seed has only some of the mishaps and some of the jobs, so that the common ones do not crowd out what takes
//! a rare one twice in a row.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use crate::filling::Filling;
use crate::jobs::{Change, Job};
use crate::machine::Filesystem;
use crate::mishap::{Mishap, Plan};
use crate::rig::Setup;
use crate::seeds;
use crate::trial::Trial;

/// Disks, width and tolerance. Each keeps a majority with t disks gone.
const POOLS: [(usize, usize, usize); 7] = [(3, 3, 1), (6, 6, 2), (4, 3, 1), (5, 5, 2), (7, 6, 2), (6, 4, 1), (6, 5, 2)];
/// The widths and tolerances that a reshape goes to.
const SHAPES: [(usize, usize); 5] = [(3, 1), (4, 1), (5, 1), (5, 2), (6, 2)];
const KINDS_OF_JOB: u8 = 16;
const GATHER: u8 = KINDS_OF_JOB + 1;
const SPARES: usize = 12;
/// The spares that are kept for healing.
const LAST_SPARES: usize = 5;
const MAX_MEMBERS: usize = 9;
/// Each takes 0.4 s of waiting.
const MAX_STALLS: usize = 3;
const FILES: usize = 16;

/// How often each mishap has struck inside each job.
#[derive(Default)]
struct Marks {
    strikes: BTreeMap<String, BTreeMap<Mishap, usize>>,
    /// The runs in which more disks were destroyed than the pool tolerates at once.
    outlived: usize,
}

impl Marks {
    fn plus(mut self, other: Marks) -> Marks {
        for (job, strikes) in other.strikes {
            let sums = self.strikes.entry(job).or_default();
            strikes.into_iter().for_each(|(mishap, count)| *sums.entry(mishap).or_default() += count);
        }
        Marks { outlived: self.outlived + other.outlived, ..self }
    }

    fn assert_reached(&self, mishaps: &[Mishap]) {
        self.strikes.iter().for_each(|(job, strikes)| println!("{job}: {strikes:?}"));
        println!("{} runs had more than t disks destroyed", self.outlived);
        if seeds::replayed().is_none() {
            assert_eq!(self.strikes.len(), usize::from(KINDS_OF_JOB), "some kind of job was never struck");
            for (job, strikes) in &self.strikes {
                let missed: Vec<_> = mishaps.iter().filter(|mishap| !strikes.contains_key(mishap)).collect();
                assert!(missed.is_empty(), "{missed:?} never struck inside {job}");
            }
        }
    }
}

struct Storm<'a> {
    trial: &'a mut Trial,
    marks: &'a mut Marks,
    rng: Rng,
    mishaps: Vec<Mishap>,
    jobs: Vec<u8>,
    /// How many calls each job took the last time, which is where to aim the next.
    lengths: BTreeMap<String, u64>,
    stalls: usize,
}

impl<'a> Storm<'a> {
    fn new(trial: &'a mut Trial, marks: &'a mut Marks) -> Storm<'a> {
        let mut rng = trial.rig.rng.fork();
        let (mishaps, jobs) = (rng.usize(2..=7), rng.usize(4..=12));
        let (mishaps, jobs) = (rng.choose_multiple(Mishap::ALL, mishaps), rng.choose_multiple(0..KINDS_OF_JOB, jobs));
        Storm { trial, marks, rng, mishaps, jobs, lengths: BTreeMap::new(), stalls: 0 }
    }

    /// A job, unless the kind that was drawn makes no sense just now.
    fn job(&mut self) -> Option<Job> {
        let (trial, rng) = (&*self.trial, &mut self.rng);
        let (members, spares) = (trial.rig.members(), trial.spares());
        let new = spares.first().copied().filter(|_| spares.len() > LAST_SPARES && members.len() < MAX_MEMBERS);
        let in_place = |bay: &usize| trial.rig.machine.lock().image.0[*bay].plugged;
        let live = rng.choice(trial.rig.working().into_iter().filter(in_place).collect::<Vec<_>>());
        let dead = members.iter().copied().find(|bay| trial.is_destroyed(*bay));
        let harmed = trial.account.lock().harmed.len();
        let tolerance = trial.account.lock().tolerance;
        Some(match *rng.choice(&self.jobs)? {
            0 => Job::Use,
            1 => Job::Compact,
            2 => Job::Merge,
            KINDS_OF_JOB => Job::Widen,
            GATHER => Job::Gather,
            3 => {
                let (width, t) = rng.choice(SHAPES).filter(|(width, t)| *width <= members.len() && *t >= harmed)?;
                Job::Reshape { width, t }
            }
            4 => Job::Rebalance { new: new? },
            5 => Job::ReplaceLive { old: live?, new: new? },
            6 => Job::ReplaceDead { old: dead.or(live.filter(|_| harmed < tolerance))?, new: new? },
            7 => Job::Remove { old: if rng.bool() { dead.or(live) } else { live }? },
            8 => Job::Repair { evacuate: rng.bool() },
            9 => Job::Mend,
            10 => Job::Scrub,
            11 => Job::Sweep,
            12 => Job::Checkpoint,
            13 => Job::Unmount,
            14 => Job::Mount,
            _ => Job::Cancel {
                change: match rng.u8(..4) {
                    0 => Change::Add { new: new? },
                    1 => Change::Remove { old: live? },
                    2 => Change::Replace { old: if rng.bool() { dead.or(live) } else { live }?, new: new? },
                    _ => {
                        let (width, t) =
                            rng.choice(SHAPES).filter(|(width, t)| *width <= members.len() && *t >= harmed)?;
                        Change::Reshape { width, t }
                    }
                },
            },
        })
    }

    fn mishap(&mut self) -> Option<Mishap> {
        let mishap = *self.rng.choice(&self.mishaps)?;
        self.stalls += usize::from(mishap == Mishap::Stall);
        match mishap {
            Mishap::Stall if self.stalls > MAX_STALLS => None,
            Mishap::Destroy if self.trial.spares().len() <= LAST_SPARES => None,
            _ => Some(mishap.lasting(1 << self.rng.u8(..7))),
        }
    }

    fn plans(&mut self, job: Job) -> Vec<Plan> {
        let (length, mut plans) = (self.lengths.get(&job.name()).map_or(100, |calls| *calls + 1), Vec::new());
        for _ in 0..self.rng.usize(..4) {
            let Some(mishap) = self.mishap() else { continue };
            let (after, members) = (self.rng.u64(..length), self.trial.rig.members());
            let bays = match self.rng.u8(..6) {
                0 | 1 => vec![self.rng.choice(job.subjects())],
                2 => vec![self.rng.choice(members)],
                // One controller, cable or greedy program can take several disks at once.
                4 | 5 if mishap == Mishap::NoReserve => members.into_iter().map(Some).collect(),
                3 if mishap != Mishap::Stall => {
                    let count = self.rng.usize(..=members.len());
                    self.rng.choose_multiple(members, count).into_iter().map(Some).collect()
                }
                _ => vec![None],
            };
            plans.extend(bays.into_iter().map(|bay| Plan { after, mishap, bay }));
        }
        plans
    }

    /// What happens between two jobs.
    fn interlude(&mut self) -> Result<()> {
        self.trial.let_time_pass();
        let stuck = !self.trial.rig.is_writable();
        match self.rng.u8(..12) {
            0 | 1 => self.trial.heal()?,
            2 | 3 => self.trial.calm()?,
            4..10 if stuck => self.trial.calm()?,
            4 | 5 if self.mishaps.contains(&Mishap::Leave) => {
                let members = self.trial.rig.members();
                self.rng.choice(members).into_iter().for_each(|bay| self.trial.strike(Mishap::Leave, bay));
            }
            6 => self.trial.strike(Mishap::Return, 0),
            _ => {}
        }
        if self.trial.rig.setup.sharing {
            self.trial.churn(6)?;
        }
        if self.rng.bool() {
            self.trial.rig.chores();
        }
        if self.rng.u8(..3) == 0 {
            self.trial.stock(FILES)?;
        }
        if self.rng.bool() {
            self.trial.certify()?;
        }
        Ok(())
    }

    fn steps(&mut self, count: usize) -> Result<()> {
        for step in 0..count {
            self.interlude().with_context(|| format!("before step {step}"))?;
            let Some(job) = self.job() else { continue };
            self.step(job).with_context(|| format!("step {step}, {job:?}"))?;
        }
        Ok(())
    }

    fn step(&mut self, job: Job) -> Result<()> {
        self.trial.prepare(job)?;
        let plans = self.plans(job);
        let course = self.trial.undergo(job, &plans)?;
        if course.calls > 0 {
            self.lengths.insert(job.name(), course.calls);
        }
        for mishap in course.struck {
            *self.marks.strikes.entry(job.name()).or_default().entry(mishap.lasting(0)).or_default() += 1;
        }
        self.trial.check()?;
        if self.rng.bool() {
            self.trial.certify()?;
        }
        Ok(())
    }

    fn finish(self) -> Result<()> {
        let destroyed = self.trial.rig.machine.image().0.iter().filter(|bay| bay.destroyed).count();
        self.marks.outlived += usize::from(destroyed > self.trial.rig.setup.t);
        self.trial.finish().context("at the end")
    }
}

fn setup(seed: u64, filesystem: Filesystem) -> Setup {
    let (disks, width, t) = POOLS[seed as usize % POOLS.len()];
    let buckets = match seed % 11 {
        3 => u32::MAX,
        8 => 0x5555_5555,
        _ => 0,
    };
    Setup { disks, spares: SPARES, filesystem, buckets, sharing: seed % 5 == 4, ..Setup::tiny(width, t).packed(seed) }
}

/// Runs a long storm for each of the `fixed` seeds.
fn long_storms(fixed: Range<u64>) -> Marks {
    let tallies = seeds::in_parallel(fixed, |seed, marks| {
        // The larger segments have cells of several blocks, and a journal that carries more.
        let (segment, journal) = if seed % 4 == 3 { (256 << 10, 512 << 10) } else { (48 << 10, 96 << 10) };
        Trial::run(Setup { segment, journal, ..setup(seed, Filesystem::ROOMY) }, seed, |trial| {
            trial.stock(FILES)?;
            trial.heal()?;
            let mut storm = Storm::new(trial, marks);
            storm.steps(40)?;
            storm.finish()
        })
    });
    tallies.into_iter().fold(Marks::default(), Marks::plus)
}

#[test]
fn no_mishap_in_any_job_loses_what_was_fully_redundant() {
    let marks = long_storms(0..POOLS.len() as u64);
    assert!(!marks.strikes.is_empty() || seeds::replayed().is_some(), "no mishap struck");
}

#[test]
#[ignore = "slow: run tests/full"]
fn every_mishap_strikes_every_job_and_loses_nothing() {
    let marks = long_storms(POOLS.len() as u64..180);
    use Mishap::*;
    // A destruction is refused while t disks are harmed, so it is counted by the run and not by the job.
    marks.assert_reached(&[Leave, ReadErrors(0), Errors(0), NoBytes, NoInodes, NoReserve, PowerCut, Kill]);
    assert!(marks.outlived > 0 || seeds::replayed().is_some(), "no run destroyed more than t disks");
}

#[test]
fn disks_of_mixed_sizes_lose_nothing_amid_mishaps_and_have_a_way_back() {
    let mut marks = Marks::default();
    seeds::each(21, |seed| {
        let (setup, mut rng) = (setup(seed, Filesystem::SMALL), Rng::with_seed(seed));
        // The spares are as large as any, so that a replace always fits.
        let sizes = (0..setup.disks).map(|_| rng.usize(2 << 20..=Filesystem::SMALL.bytes)).collect();
        Trial::run(Setup { sizes, buckets: 0, ..setup }, seed, |trial| {
            trial.stock(FILES)?;
            trial.heal()?;
            trial.fill(Filling::Data).context("filling")?;
            trial.certify()?;
            let mut storm = Storm::new(trial, &mut marks);
            // Adding and replacing disks strand room, which the last kind of job then goes for.
            storm.jobs.extend([4, 5, KINDS_OF_JOB, KINDS_OF_JOB, KINDS_OF_JOB]);
            storm.steps(8)?;
            storm.trial.calm()?;
            storm.trial.remount().context("when full")?;
            storm.finish()
        })
    });
    println!("{:?}", marks.strikes.get("Widen"));
    assert!(marks.strikes.contains_key("Widen") || seeds::replayed().is_some(), "no mishap struck a rebalance");
}

/// Half of the jobs gather, and the others meet gathered stripes. Every third pool is small, of mixed sizes, and full.
fn storms_of_gathering(fixed: Range<u64>) -> Marks {
    let tallies = seeds::in_parallel(fixed, |seed, marks| {
        let (is_small, mut rng) = (seed % 3 == 2, Rng::with_seed(seed));
        let setup = setup(seed, if is_small { Filesystem::SMALL } else { Filesystem::ROOMY });
        let sizes =
            (0..setup.disks).filter(|_| is_small).map(|_| rng.usize(2 << 20..=Filesystem::SMALL.bytes)).collect();
        // Files that compress stay striped, as these would.
        Trial::run(Setup { sizes, buckets: 0, codec: None, sharing: seed % 2 == 1, ..setup }, seed, |trial| {
            trial.stock(FILES)?;
            trial.heal()?;
            trial.prepare(Job::Gather)?;
            trial.undergo(Job::Gather, &[])?;
            ensure!(trial.rig.status()?.placement.is_some_and(|it| it.gathered_bytes > 0), "nothing was gathered");
            if is_small {
                trial.fill(Filling::Data).context("filling")?;
            }
            trial.certify()?;
            let mut storm = Storm::new(trial, marks);
            storm.jobs.extend(vec![GATHER; storm.jobs.len()].into_iter().chain([1, 1]));
            storm.steps(12)?;
            storm.finish()
        })
    });
    tallies.into_iter().fold(Marks::default(), Marks::plus)
}

#[test]
fn no_mishap_in_gathering_loses_what_was_fully_redundant() {
    let marks = storms_of_gathering(0..POOLS.len() as u64);
    assert!(marks.strikes.contains_key("Gather") || seeds::replayed().is_some(), "no mishap struck");
}

#[test]
#[ignore = "slow: run tests/full"]
fn every_mishap_strikes_gathering_and_loses_nothing() {
    let marks = storms_of_gathering(POOLS.len() as u64..60);
    use Mishap::*;
    for mishap in [Leave, Destroy, ReadErrors(0), Errors(0), NoBytes, NoInodes, NoReserve, PowerCut, Kill] {
        assert!(
            marks.strikes["Gather"].contains_key(&mishap) || seeds::replayed().is_some(),
            "{mishap:?} never struck"
        );
    }
}

#[test]
fn a_pool_that_fills_amid_mishaps_has_a_way_back() {
    let mut marks = Marks::default();
    seeds::each(30, |seed| {
        let small = Filesystem::SMALL;
        let filesystem = match seed / Filling::ALL.len() as u64 % 4 {
            0 => small,
            1 => Filesystem { inodes: 100, ..small },
            2 => Filesystem { frees_late: true, ..small },
            _ => Filesystem { allocates: false, ..small },
        };
        Trial::run(setup(seed, filesystem), seed, |trial| {
            trial.stock(FILES)?;
            trial.heal()?;
            let mut storm = Storm::new(trial, &mut marks);
            storm.steps(3)?;
            if storm.rng.bool() || !storm.trial.rig.is_writable() {
                storm.trial.heal()?;
            }
            storm.trial.fill(Filling::ALL[seed as usize % Filling::ALL.len()]).context("filling")?;
            storm.trial.certify()?;
            storm.steps(6)?;
            storm.trial.calm()?;
            storm.trial.remount().context("when full")?;
            if storm.rng.bool() {
                storm.trial.delete_everything()?;
            }
            storm.finish()
        })
    });
    assert!(!marks.strikes.is_empty() || seeds::replayed().is_some(), "no mishap struck");
}
