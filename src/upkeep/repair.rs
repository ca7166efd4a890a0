//! Repair: bringing the stripes to what the pool's configuration asks for.
//!
//! One job does it all, in stages by urgency. A new request sends it back to the first stage at the end of the batch,
//! which is how a rebuild overtakes a reshape or a rebalance. Those then go on from where the stripes now are.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::batch::{Batches, Rest};
use super::duties::Duty;
use super::job::{Job, JobRequest, Report};
use super::rebalance::{self, Rebalance, Rebalancer};
use super::rebuilder::{Rebuild, Rebuilder};
use super::reshape::{Reshape, Reshaper};
use super::rewrite::Rewriter;
use super::scheduler::Task;
use super::wait::Wait;
use super::{Assessor, Evacuate, Gatherer, Jobs, Mender, Retirer};
use crate::disk::{DiskId, Disks};
use crate::error::{Error, Result};
use crate::fs::Relocator;
use crate::store::{Epoch, Store, Surveyor};
use crate::timeouts::DEBOUNCE;
use crate::wakeup::Due;

/// The jobs that have done what they are for once the rebuild is over and no disk is leaving.
const RETIRING: [&str; 3] = ["replace", "remove", "online"];
/// The jobs that a cancel ends.
const CHANGES: [&str; 4] = ["rebalance", "remove", "replace", "reshape"];

/// The most urgent comes first.
enum Stage {
    Survey,
    /// Rebuild what is missing, drain the disks that are leaving, and drop those that hold nothing.
    Rebuild(Rebuild),
    /// A large pool is surveyed only once what is known to be missing has been rebuilt, and then rebuilt again.
    LateSurvey,
    Reshape(Reshape),
    /// A reshape may have emptied a disk that is leaving.
    Release,
    Rebalance(Rebalance),
    Done,
}

struct Asked {
    name: &'static str,
    evacuate: Evacuate,
    request: JobRequest,
}

/// A repair that is under way.
struct RepairRun {
    job: Arc<Job>,
    asked: Vec<Asked>,
    stage: Stage,
    waits: BTreeSet<Wait>,
    rest: Rest,
}

impl RepairRun {
    fn evacuate(&self) -> Evacuate {
        self.asked.iter().fold(Evacuate::Only(Vec::new()), |all, asked| all.and(&asked.evacuate))
    }
}

pub struct Repairer {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    surveyor: Arc<Surveyor>,
    jobs: Arc<Jobs>,
    batches: Batches,
    mender: Arc<Mender>,
    assessor: Arc<Assessor>,
    retirer: Arc<Retirer>,
    rebuilder: Rebuilder,
    reshaper: Reshaper,
    rebalancer: Rebalancer,
    /// The requests that the run has not taken up yet.
    inbox: Mutex<Vec<Asked>>,
    /// Held for the length of a batch.
    run: Mutex<Option<RepairRun>>,
    /// What the last repair had to leave undone.
    waits: Mutex<BTreeSet<Wait>>,
    /// If the last repair failed or had to wait, the missing disks that it was to rebuild on the others.
    unmet: Mutex<Option<Vec<DiskId>>>,
}

impl Repairer {
    pub(super) fn new(
        store: &Store,
        (relocator, gatherer): (Arc<Relocator>, Arc<Gatherer>),
        jobs: Arc<Jobs>,
        batches: Batches,
        mender: Arc<Mender>,
        assessor: Arc<Assessor>,
    ) -> Repairer {
        let (retirer, rewriter) = (Arc::new(Retirer::new(store)), Arc::new(Rewriter::new(store, relocator)));
        Repairer {
            disks: store.disks.clone(),
            epoch: store.epoch.clone(),
            surveyor: store.surveyor.clone(),
            rebuilder: Rebuilder::new(store, batches.clone(), mender.clone(), retirer.clone()),
            reshaper: Reshaper::new(store, rewriter.clone()),
            rebalancer: Rebalancer::new(store, batches.clone(), mender.clone(), rewriter, gatherer),
            jobs,
            batches,
            mender,
            assessor,
            retirer,
            inbox: Mutex::default(),
            run: Mutex::default(),
            waits: Mutex::default(),
            unmet: Mutex::default(),
        }
    }

    fn has_leaving_disk(&self) -> bool {
        self.disks.all().iter().any(|disk| disk.is_leaving()) || self.retirer.is_wiping()
    }

    /// Whether a change to the pool was begun and is not finished.
    pub fn has_unfinished_change(&self) -> bool {
        self.rebalancer.is_unfinished() || self.reshaper.is_unfinished() || self.has_leaving_disk()
    }

    /// Whether stripes have yet to be rewritten, for a reshape or a rebalance.
    pub fn is_reshaping(&self) -> bool {
        self.reshaper.is_unfinished() || self.rebalancer.is_for_room()
    }

    /// Runs `body` while no shard is being moved and no disk dropped.
    pub fn between_batches<T>(&self, body: impl FnOnce() -> T) -> T {
        let _run = self.jobs.interrupt(|| self.run.lock());
        body()
    }

    /// Has `reverse` turn the changes around between two batches, and tells those who wait for them.
    pub fn cancel<T>(&self, reverse: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut run = self.jobs.interrupt(|| self.run.lock());
        let is_add = self.rebalancer.is_for_new_disks();
        let outcome = reverse()?;
        self.rebalancer.cancel();
        let is_change = |asked: &mut Asked| CHANGES.contains(&asked.name);
        let mut ended: Vec<_> = self.inbox.lock().extract_if(.., is_change).collect();
        if let Some(run) = &mut *run {
            ended.extend(run.asked.extract_if(.., is_change));
            // What it has planned was for the changes.
            run.stage = Stage::Survey;
            run.job.rename("cancel");
        }
        for asked in ended {
            let message =
                format!("the {} was cancelled", if is_add && asked.name == "rebalance" { "add" } else { asked.name });
            self.answer([asked], &Err(Error::Failed(message)));
        }
        Ok(outcome)
    }

    /// Whether a repair would find anything to do, changes to the pool aside, and what the rest waits for.
    pub fn outlook(&self, evacuate: &Evacuate) -> (bool, BTreeSet<Wait>) {
        let (has_work, waits) = self.rebuilder.outlook(evacuate);
        (has_work || self.disks.all().iter().any(|disk| self.retirer.may_vacate(disk, evacuate)), waits)
    }

    /// Lets go of the disks that have left the pool and are not empty yet.
    pub(super) fn stop(&self) {
        self.retirer.stop_wiping();
    }

    pub(super) fn is_under_way(&self) -> bool {
        !self.inbox.lock().is_empty() || self.run.try_lock().is_none_or(|run| run.is_some())
    }

    pub(super) fn waits(&self) -> BTreeSet<Wait> {
        self.waits.lock().clone()
    }

    /// What another try would have to evacuate, if the last repair did not finish.
    pub(super) fn unmet(&self) -> Option<Vec<DiskId>> {
        self.unmet.lock().clone()
    }

    /// Notes that a repair could do nothing now, and says whether the last one is still waiting.
    pub(super) fn review_waits(&self, waits: BTreeSet<Wait>) -> bool {
        let waits = self.unmet().map(|_| waits).unwrap_or_default();
        let is_waiting = !waits.is_empty();
        *self.waits.lock() = waits;
        self.unmet.lock().take_if(|_| !is_waiting);
        is_waiting
    }

    /// Asks for a repair under `name`. Its report includes that of one which is under way.
    pub(super) fn request(&self, name: &'static str, evacuate: Evacuate) -> Result<JobRequest> {
        self.epoch.check_writable()?;
        let request = JobRequest::default();
        self.inbox.lock().push(Asked { name, evacuate, request: request.clone() });
        Ok(request)
    }

    /// Does one batch of the stage that the run is at, and returns the next stage if that one is over.
    fn advance(&self, run: &mut RepairRun) -> Result<Option<Stage>> {
        let evacuate = run.evacuate();
        if !matches!(run.stage, Stage::Survey | Stage::Rebuild(_) | Stage::LateSurvey) && self.retirer.is_wiping() {
            self.retirer.wipe_some();
            self.answer_retirements(run);
            return Ok(None);
        }
        let (job, began, is_thorough) = (&*run.job, self.disks.clock.now(), matches!(evacuate, Evacuate::All));
        let next = match &mut run.stage {
            Stage::Survey => {
                // What a disk has kept, and what its successor has got, are looked at afresh before the first goes.
                let is_leaving = |disk| self.disks.get(disk).is_some_and(|disk| disk.is_leaving());
                self.surveyor
                    .survey_again(|disk| is_thorough || is_leaving(disk) || self.disks.predecessor(disk).is_some());
                self.mender.mend_metadata()?;
                Stage::Rebuild(Rebuild::default())
            }
            Stage::Rebuild(rebuild) => {
                let Some(waits) = self.rebuilder.advance(rebuild, job, &evacuate)? else { return Ok(None) };
                run.waits = waits;
                if self.surveyor.is_due() && (is_thorough || self.has_unfinished_change()) {
                    return Ok(Some(Stage::LateSurvey));
                }
                self.retirer.release_disks(job, &evacuate)?;
                let lacks_room = run.waits.iter().any(|wait| matches!(wait, Wait::Room(_)));
                self.reshaper.begin(job, lacks_room)?.map_or(Stage::Release, Stage::Reshape)
            }
            Stage::LateSurvey if self.surveyor.is_due() => {
                self.surveyor.step();
                return Ok(None);
            }
            Stage::LateSurvey => Stage::Rebuild(Rebuild::default()),
            Stage::Reshape(reshape) => {
                if self.reshaper.advance(reshape, job)? {
                    self.batches.rest(&mut run.rest, began, rebalance::MANNER);
                    return Ok(None);
                }
                run.waits.extend(self.reshaper.finish(reshape)?);
                if reshape.has_helped_rebuild() { Stage::Rebuild(Rebuild::default()) } else { Stage::Release }
            }
            Stage::Release => {
                run.waits.extend(self.retirer.release_disks(job, &evacuate)?);
                if self.retirer.is_wiping() {
                    return Ok(None);
                }
                if self.rebalancer.is_unfinished() {
                    Stage::Rebalance(self.rebalancer.begin(job)?)
                } else {
                    Stage::Done
                }
            }
            Stage::Rebalance(rebalance) if !rebalance.is_over() => {
                self.rebalancer.advance(rebalance, job)?;
                self.batches.rest(&mut run.rest, began, rebalance::MANNER);
                return Ok(None);
            }
            Stage::Rebalance(rebalance) => {
                run.waits.extend(self.rebalancer.finish(rebalance, || !self.inbox.lock().is_empty())?);
                Stage::Done
            }
            Stage::Done => Stage::Done,
        };
        Ok(Some(next))
    }

    fn answer(&self, asked: impl IntoIterator<Item = Asked>, result: &Result<Report>) {
        asked.into_iter().for_each(|asked| asked.request.finish(self.assessor.conclude(asked.name, result.clone())));
    }

    /// Answers a replace, a remove or an online that overtook other work, without making it wait for that too.
    fn answer_retirements(&self, run: &mut RepairRun) {
        let is_retiring = |asked: &Asked| RETIRING.contains(&asked.name);
        let Some(other) = run.asked.iter().rfind(|asked| !is_retiring(asked)) else { return };
        if !self.has_leaving_disk() {
            run.job.rename(other.name);
            self.answer(run.asked.extract_if(.., |asked| is_retiring(asked)), &Ok(run.job.report()));
        }
    }
}

impl Duty for Repairer {
    fn lapse(&self) -> Option<String> {
        let is_held_up = !self.waits.lock().is_empty() && self.has_unfinished_change();
        is_held_up.then(|| "a change of disks or layout is held up".into())
    }
}

impl Task for Repairer {
    fn due(&self) -> Due {
        if self.jobs.is_interrupted() {
            return Due::after(self.disks.clock, DEBOUNCE);
        }
        match &mut *self.run.lock() {
            _ if !self.inbox.lock().is_empty() => Due::Now,
            Some(run) => self.batches.due(&mut run.rest),
            None => Due::Never,
        }
    }

    fn run_batch(&self) -> Result<()> {
        let mut slot = self.run.lock();
        let new = std::mem::take(&mut *self.inbox.lock());
        if let Some(&Asked { name, .. }) = new.last() {
            let (job, mut asked) =
                slot.take().map_or_else(|| (self.jobs.start(name), Vec::new()), |run| (run.job, run.asked));
            asked.extend(new);
            // A change that the operator asked for says more than the repair that the pool started beside it.
            job.rename(asked.iter().rfind(|asked| asked.name != "repair").map_or(name, |asked| asked.name));
            *slot = Some(RepairRun {
                job,
                asked,
                stage: Stage::Survey,
                waits: BTreeSet::new(),
                rest: self.batches.no_rest(),
            });
        }
        let Some(run) = &mut *slot else { return Ok(()) };
        let result = match self.advance(run) {
            Ok(None) => return Ok(()),
            Ok(Some(Stage::Done)) => Ok(()),
            Ok(Some(stage)) => {
                let is_safe = !matches!(stage, Stage::LateSurvey);
                if matches!(std::mem::replace(&mut run.stage, stage), Stage::Rebuild(_)) && is_safe {
                    self.answer_retirements(run);
                }
                return Ok(());
            }
            Err(error) => Err(error),
        };
        let waiting = run.waits.iter().map(|wait| wait.explain(&self.disks)).collect();
        let report = Report { waiting, ..self.jobs.end(&run.job) };
        let evacuate = run.evacuate();
        let missed = self.disks.away().into_iter().map(|disk| disk.id).filter(|disk| evacuate.covers(*disk));
        *self.unmet.lock() = (result.is_err() || !run.waits.is_empty()).then(|| missed.collect());
        if result.is_ok() {
            *self.waits.lock() = std::mem::take(&mut run.waits);
        }
        self.answer(std::mem::take(&mut run.asked), &result.map(|()| report));
        *slot = None;
        Ok(())
    }
}
