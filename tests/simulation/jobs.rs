//! The jobs that mishaps strike in: how each is given work, how it is run, and what it must not do.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use peelfs::disk::{Area, Name};
use peelfs::error::Error;
use peelfs::fs::{Ino, Kind};

use crate::mishap::{Mishap, Plan};
use crate::operation::Operation;
use crate::picture;
use crate::trial::Trial;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Job {
    /// Users' operations, and an fsync.
    Use,
    Compact,
    Merge,
    Reshape {
        width: usize,
        t: usize,
    },
    /// Adds a disk.
    Rebalance {
        new: usize,
    },
    /// Has the pool hold what a new one would.
    Widen,
    /// Gathers each file onto one disk.
    Gather,
    ReplaceLive {
        old: usize,
        new: usize,
    },
    ReplaceDead {
        old: usize,
        new: usize,
    },
    Remove {
        old: usize,
    },
    /// Begins a change, and cancels it once it has moved something.
    Cancel {
        change: Change,
    },
    Repair {
        evacuate: bool,
    },
    /// Reads every file, and mends what that meets.
    Mend,
    Scrub,
    Sweep,
    Checkpoint,
    Unmount,
    Mount,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    Add { new: usize },
    Remove { old: usize },
    Replace { old: usize, new: usize },
    Reshape { width: usize, t: usize },
}

impl Job {
    pub fn name(self) -> String {
        format!("{self:?}").split(' ').take(1).collect()
    }

    /// The disks that the job is about.
    pub fn subjects(self) -> Vec<usize> {
        match self {
            Job::ReplaceLive { old, new } => vec![old, new],
            Job::Rebalance { new: bay } | Job::ReplaceDead { new: bay, .. } | Job::Remove { old: bay } => vec![bay],
            Job::Cancel { change: Change::Replace { old, new } } => vec![old, new],
            Job::Cancel { change: Change::Add { new: bay } | Change::Remove { old: bay } } => vec![bay],
            _ => Vec::new(),
        }
    }
}

/// What became of a job.
pub struct Course {
    /// The mishaps that struck once it was under way. For a job that works on shards, that is after it touched one.
    pub struck: Vec<Mishap>,
    pub calls: u64,
}

impl Trial {
    fn files(&self) -> Vec<(Ino, usize)> {
        let files = self.rig.model.nodes.iter().filter(|(_, node)| node.kind == Kind::File && !node.data.is_empty());
        files.filter(|(ino, _)| ino.snapshot().is_none()).map(|(ino, node)| (*ino, node.data.len())).collect()
    }

    pub fn churn(&mut self, count: usize) -> Result<()> {
        for _ in 0..count {
            let rig = &mut self.rig;
            let operation = rig.model.random(&mut rig.rng, rig.setup.sharing, 20_000);
            self.perform(&operation)?;
        }
        Ok(())
    }

    /// Writes files until there are `count` that hold something.
    pub fn stock(&mut self, count: usize) -> Result<()> {
        for _ in self.files().len()..count {
            let len = self.rig.rng.usize(4_000..40_000);
            self.file(len)?;
        }
        Ok(())
    }

    /// Makes sure that `job` finds something to do.
    pub fn prepare(&mut self, job: Job) -> Result<()> {
        match job {
            Job::Compact | Job::Sweep => {
                let files = self.files();
                for (ino, len) in self.rig.rng.choose_multiple(files, 6) {
                    self.perform(&Operation::Truncate(ino, if job == Job::Compact { len / 4 } else { 0 }))?;
                }
                self.sync()?;
            }
            Job::Merge => {
                for _ in 0..9 {
                    self.file(700)?;
                    let sealed = self.rig.seal();
                    self.excuse("sealing", sealed)?;
                }
            }
            Job::Gather => {
                for _ in 0..8 {
                    let len = self.rig.rng.usize(20_000..60_000);
                    self.file(len)?;
                }
            }
            Job::Mend => {
                let working = self.rig.working();
                self.rig.rng.choice(working).into_iter().for_each(|bay| self.strike(Mishap::Rot, bay));
            }
            Job::ReplaceDead { old, .. } => {
                self.strike(Mishap::Destroy, old);
                self.rig.look();
            }
            Job::Repair { evacuate } => {
                let working = self.rig.working();
                self.rig.rng.choice(working).into_iter().for_each(|bay| self.strike(Mishap::Leave, bay));
                self.rig.look();
                self.file(150_000)?;
                self.sync()?;
                if !evacuate || self.rig.rng.bool() {
                    self.strike(Mishap::Return, 0);
                    self.rig.look();
                }
            }
            Job::Checkpoint | Job::Unmount => self.churn(4)?,
            _ => {}
        }
        Ok(())
    }

    /// A job may fail only if something is wrong with the disks, or they are full.
    fn excuse(&self, what: &str, outcome: Result<(), Error>) -> Result<()> {
        let Err(error) = outcome else { return Ok(()) };
        self.tell(format!("  {what}: {error}"));
        ensure!(self.crowded || self.account.lock().scarred, "nothing is wrong, and {what} fails: {error}");
        Ok(())
    }

    /// Runs `job` while `plans` strike, and mounts again if they end the process.
    pub fn undergo(&mut self, job: Job, plans: &[Plan]) -> Result<Course> {
        self.tell(format!("{job:?} with {:?} of {:?}", self.rig.working(), self.rig.members()));
        let watch = Watch::new(self, job)?;
        if job == Job::Mount && self.rig.rng.bool() {
            self.unmount()?;
        } else if job == Job::Mount {
            self.strike(Mishap::PowerCut, 0);
        }
        self.account.lock().strikes.clear();
        let before = self.rig.machine.lock().calls;
        if job == Job::Mount {
            self.mount(plans)?;
        } else {
            self.arm(plans);
            self.work(job)?;
            self.disarm();
        }
        let after = self.rig.machine.lock().calls;
        // A mount is on a machine of its own, whose counts start at zero.
        let calls = if job == Job::Mount { after.all } else { after.all - before.all };
        let moves_shards = !matches!(job, Job::Use | Job::Checkpoint | Job::Unmount | Job::Mount);
        let mut strikes = std::mem::take(&mut self.account.lock().strikes);
        strikes.retain(|strike| !moves_shards || strike.on_shards > before.on_shards);
        if self.is_halted() || job == Job::Unmount {
            self.mount(&[])?;
        }
        watch.check(self, job)?;
        Ok(Course { struck: strikes.iter().map(|strike| strike.mishap).collect(), calls })
    }

    pub fn is_halted(&self) -> bool {
        self.rig.machine.lock().halted
    }

    fn work(&mut self, job: Job) -> Result<()> {
        let rig = &self.rig;
        let outcome = match job {
            Job::Use => return self.churn(12).and_then(|()| self.sync()).map(drop),
            Job::Unmount => return self.unmount(),
            Job::Mount => unreachable!("a mount arms its own machine"),
            Job::Compact | Job::Merge => rig.compact(),
            Job::Reshape { width, t } => {
                let mut account = self.account.lock();
                account.tolerance = account.tolerance.min(t);
                drop(account);
                self.once_granted(rig.ask_to_reshape(width, t))
            }
            Job::Rebalance { new } => self.once_granted(rig.ask_to_add(new)),
            Job::Gather => self.once_granted(rig.ask_to_gather()),
            Job::Widen => self.once_granted(rig.pool.membership.rebalance()),
            Job::ReplaceLive { old, new } | Job::ReplaceDead { old, new } => {
                self.once_granted(rig.ask_to_replace(old, new))
            }
            Job::Remove { old } => self.once_granted(rig.ask_to_remove(old)),
            Job::Cancel { change } => self.begin_and_cancel(change),
            Job::Repair { evacuate } => rig.run_repair(evacuate),
            Job::Mend => {
                for (ino, len) in self.files() {
                    let read = picture::read(&rig.pool.fs, ino, 0..len);
                    let is_wrong = read.as_ref().is_ok_and(|bytes| *bytes != *rig.model.nodes[&ino].data);
                    ensure!(!is_wrong || self.oracle.is_unknown(ino), "{ino:?} gives wrong bytes");
                    self.excuse("reading", read.map(drop))?;
                }
                rig.mend()
            }
            Job::Scrub => rig.scrub(),
            Job::Sweep => {
                rig.sweep();
                Ok(())
            }
            Job::Checkpoint => rig.checkpoint(),
        };
        self.excuse("the job", outcome)
    }

    fn begin_and_cancel(&self, change: Change) -> Result<(), Error> {
        let asked = match change {
            Change::Add { new } => self.rig.ask_to_add(new),
            Change::Remove { old } => self.rig.ask_to_remove(old),
            Change::Replace { old, new } => self.rig.ask_to_replace(old, new),
            Change::Reshape { width, t } => {
                let mut account = self.account.lock();
                account.tolerance = account.tolerance.min(t);
                drop(account);
                self.rig.ask_to_reshape(width, t)
            }
        };
        let cancelled = asked.and_then(|()| self.rig.begin_repair()).and_then(|_| self.rig.ask_to_cancel());
        self.tell(format!("  cancelling: {cancelled:?}"));
        // A change whose cancel was refused goes on.
        self.rig.run_repair(false)
    }

    /// Carries out a change. The pool is free to refuse one, say for want of disks.
    fn once_granted(&self, asked: Result<(), Error>) -> Result<(), Error> {
        match asked {
            Ok(()) => self.rig.run_repair(false),
            Err(refusal) => {
                self.tell(format!("  refused: {refusal}"));
                Ok(())
            }
        }
    }
}

/// What was so before a job, to tell afterwards whether it did what it must not.
struct Watch {
    rot_reports: u64,
    rewrites: usize,
    /// The shards of a live disk that is to be replaced, unless another change may move them.
    replaced: BTreeSet<Name>,
}

fn shards(trial: &Trial, bay: usize) -> BTreeSet<Name> {
    trial.rig.machine.lock().image.0[bay].drive.names(Area::Shards).into_iter().collect()
}

fn rewrites(trial: &Trial) -> usize {
    trial.rig.machine.lock().image.0.iter().map(|bay| bay.rewrites).sum()
}

impl Watch {
    fn new(trial: &Trial, job: Job) -> Result<Watch> {
        let replaced = match job {
            Job::ReplaceLive { old, .. } if !trial.rig.status()?.changing => shards(trial, old),
            _ => BTreeSet::new(),
        };
        Ok(Watch { rot_reports: trial.rig.rot_reports()?, rewrites: rewrites(trial), replaced })
    }

    fn check(&self, trial: &Trial, job: Job) -> Result<()> {
        if !trial.account.lock().scarred {
            ensure!(trial.rig.rot_reports()? <= self.rot_reports, "a disk that was at worst slow is called rotten");
            ensure!(job != Job::Scrub || rewrites(trial) == self.rewrites, "a scrub rewrote sound shards");
        }
        if let Job::ReplaceLive { old, new } = job
            && trial.rig.members().contains(&old)
        {
            // Those that the new disk did not get may have belonged to stripes that were dead already.
            let gone = &(&self.replaced & &shards(trial, new)) - &shards(trial, old);
            ensure!(gone.is_empty(), "the replace has not ended, and the old disk has lost {} shards", gone.len());
        }
        Ok(())
    }
}
