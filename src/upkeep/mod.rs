//! Upkeep: scrub, repair, compaction and drills, as jobs that can be stopped and taken up again.
//!
//! What a job is to achieve is recorded in the pool before it starts, and each batch is safe alone. So after a crash
//! the job is simply run again. The [`Scheduler`] decides whose batch comes next.

mod assessor;
mod batch;
mod chore;
mod compactor;
mod confirmer;
mod drill;
mod duties;
mod evacuate;
mod event;
mod gather_trigger;
mod gatherer;
mod history;
mod housekeeping;
mod job;
mod mender;
mod pass;
mod policy;
mod rebalance;
mod rebuilder;
mod relief;
mod repair;
mod reshape;
mod retention;
mod retirer;
mod rewrite;
mod scheduler;
mod scrub;
mod surveys;
mod triggers;
mod upgrader;
mod wait;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

pub use assessor::Assessor;
pub use compactor::Compactor;
pub use confirmer::Confirmer;
pub use drill::{Drill, Driller};
pub use duties::{BACKUP_OVERDUE, Duties, Duty, Lapse};
pub use evacuate::Evacuate;
pub use event::{Event, EventSink};
pub use gatherer::Gatherer;
pub use history::{Cause, History, Incident};
pub use job::{JobRequest, Jobs, Progress, Report};
pub use mender::Mender;
pub use policy::Policy;
pub use repair::Repairer;
pub use retention::Keep;
pub use scrub::{LastScrub, ScrubState, Scrubber};
pub use wait::Wait;

use crate::disk::Disks;
use crate::error::{Error, Result};
use crate::fs::{Fs, Relocator};
use crate::store::{Store, Writer};
use crate::wakeup::{Due, Threads, Waiter};
use batch::Batches;
use chore::Chore;
use gather_trigger::GatherTrigger;
use housekeeping::Housekeeping;
use relief::Relief;
use retention::Retention;
use retirer::Retirer;
use scheduler::{Scheduler, Task, Urgency};
use surveys::Surveys;
use triggers::{RepairTrigger, ScrubTrigger};
use upgrader::Upgrader;

/// What the operator is told while a full pool keeps a folder's settings from reaching all its files.
pub const RETAG_WAITS: &str = "a folder's settings do not hold for all its files yet, and no snapshot can be taken, since the pool is full; delete snapshots or files, or add a disk";

/// The parts of upkeep, and the way to ask the scheduler for a job.
pub struct Upkeep {
    pub jobs: Arc<Jobs>,
    pub history: Arc<History>,
    pub assessor: Arc<Assessor>,
    pub mender: Arc<Mender>,
    pub repairer: Arc<Repairer>,
    pub scrubber: Arc<Scrubber>,
    pub compactor: Arc<Compactor>,
    pub confirmer: Arc<Confirmer>,
    pub gatherer: Arc<Gatherer>,
    pub driller: Driller,
    pub duties: Duties,
    /// It is locked last.
    policy: Arc<RwLock<Policy>>,
    /// Set once the pool is mounted.
    retention: OnceLock<Arc<Retention>>,
    disks: Arc<Disks>,
    writer: Arc<Writer>,
    housekeeping: Arc<Housekeeping>,
    relief: Arc<Relief>,
    gather_trigger: Arc<GatherTrigger>,
    scheduler: Arc<Scheduler>,
    /// What the scheduler's thread sleeps on.
    waiter: Arc<Waiter>,
    disks_changed: Arc<AtomicBool>,
}

impl Upkeep {
    pub fn new(store: &Store, fs: &Fs, relocator: Arc<Relocator>, events: EventSink) -> Result<Upkeep> {
        let jobs = Arc::new(Jobs::new(store.disks.clone()));
        let batches = Batches::new(jobs.clone(), store.activity.clone(), store.disks.clock);
        let history = Arc::new(History::load(store, jobs.clone(), events.clone())?);
        let assessor = Arc::new(Assessor::new(store, history.clone(), events.clone()));
        let mender = Arc::new(Mender::new(store, relocator.clone(), history.clone(), assessor.clone()));
        let policy = Arc::new(RwLock::new(Policy::NOTHING));
        let gatherer = Arc::new(Gatherer::new(store, relocator.clone(), policy.clone()));
        let repairer = Arc::new(Repairer::new(
            store,
            (relocator.clone(), gatherer.clone()),
            jobs.clone(),
            batches.clone(),
            mender.clone(),
            assessor.clone(),
        ));
        let scrubber =
            Arc::new(Scrubber::load(store, jobs.clone(), batches.clone(), mender.clone(), assessor.clone())?);
        let scheduler = Arc::new(Scheduler::new(store.disks.clone(), jobs.clone()));
        scheduler.add(Urgency::Repair, repairer.clone());
        scheduler.add(Urgency::Scrub, scrubber.clone());
        let (duties, pruning) =
            (Duties::new(events), Arc::new(Chore::new(store.epoch.clone(), fs.pruner.clone(), batches.clone())));
        scheduler.add(Urgency::Prune, pruning.clone());
        duties.add(
            "prune",
            Arc::new(move || Some(format!("deleted snapshots keep their space: {}", pruning.failure()?))),
        );
        scheduler.add(Urgency::Prune, Arc::new(Chore::new(store.epoch.clone(), fs.orphans.clone(), batches.clone())));
        scheduler.add(Urgency::Link, Arc::new(Chore::new(store.epoch.clone(), fs.linker.clone(), batches.clone())));
        let retagging = Arc::new(Chore::new(store.epoch.clone(), fs.retagger.clone(), batches.clone()));
        scheduler.add(Urgency::Retag, retagging.clone());
        let explain = |error| match error {
            Error::NoSpace => RETAG_WAITS.into(),
            error => format!("a folder's settings cannot be applied to all its files: {error}"),
        };
        duties.add("folder", Arc::new(move || retagging.failure().map(explain)));
        let disks_changed = Arc::new(AtomicBool::new(true));
        scheduler.add(Urgency::Upgrade, Arc::new(Upgrader::new(store, jobs.clone(), batches.clone())));
        scheduler.add(
            Urgency::Survey,
            Arc::new(Surveys::new(store, batches.clone(), assessor.clone(), disks_changed.clone())),
        );
        let gather_trigger =
            GatherTrigger::new(store, (jobs.clone(), batches.clone()), gatherer.clone(), repairer.clone());
        Ok(Upkeep {
            gather_trigger: Arc::new(gather_trigger),
            relief: Arc::new(Relief::new(store, relocator.clone())),
            compactor: Arc::new(Compactor::new(store, relocator)),
            confirmer: Arc::new(Confirmer::new(store, batches.clone(), mender.clone())),
            driller: Driller::new(store, jobs.clone(), batches, assessor.clone()),
            disks: store.disks.clone(),
            writer: store.writer.clone(),
            housekeeping: Arc::new(Housekeeping::new(store, history.clone())),
            waiter: store.notifier.subscribe(),
            retention: OnceLock::new(),
            policy,
            gatherer,
            duties,
            disks_changed,
            jobs,
            history,
            assessor,
            mender,
            repairer,
            scrubber,
            scheduler,
        })
    }

    /// Adds the tasks that a mounted pool does unasked. A snapshot that is due is taken at once, while the files are
    /// still as they were during the time that the pool was not mounted.
    pub fn schedule(&self, store: &Store, fs: &Fs) -> Result<()> {
        let (scheduler, repairer, epoch) = (self.scheduler.clone(), &self.repairer, &store.epoch);
        let changed = self.disks_changed.clone();
        let repair = RepairTrigger::new(
            store.disks.clone(),
            epoch.clone(),
            store.catalog.clone(),
            repairer.clone(),
            self.policy.clone(),
            changed,
        );
        let scrub = Arc::new(ScrubTrigger::new(store, repairer.clone(), self.scrubber.clone(), self.policy.clone()));
        scheduler.add(Urgency::Housekeeping, self.housekeeping.clone());
        scheduler.add(Urgency::Housekeeping, self.assessor.clone());
        scheduler.add(Urgency::Housekeeping, Arc::new(repair));
        scheduler.add(Urgency::Housekeeping, scrub.clone());
        self.duties.add("scrub", scrub);
        self.duties.add("change", repairer.clone());
        let retention =
            self.retention.get_or_init(|| Arc::new(Retention::new(store, fs.snapshots(), self.policy.clone())));
        if retention.due() == Due::Now {
            retention.run_batch()?;
        }
        scheduler.add(Urgency::Housekeeping, retention.clone());
        self.duties.add("snapshot", retention.clone());
        scheduler.add(Urgency::Mend, self.mender.clone());
        scheduler.add(Urgency::Prune, self.relief.clone());
        scheduler.add(Urgency::Confirm, self.confirmer.clone());
        scheduler.add(Urgency::Gather, self.gather_trigger.clone());
        self.duties.add("gather", self.gather_trigger.clone());
        scheduler.add(Urgency::Compaction, self.compactor.clone());
        Ok(())
    }

    pub fn policy(&self) -> Policy {
        self.policy.read().clone()
    }

    /// Has the tasks go by `policy` from their next turn on.
    pub fn set_policy(&self, policy: Policy) {
        let rebuild_after = policy.rebuild_after;
        if std::mem::replace(&mut *self.policy.write(), policy).rebuild_after != rebuild_after {
            self.disks_changed.store(true, Relaxed);
        }
        self.waiter.notify();
    }

    /// Starts the thread that runs the tasks.
    pub fn start(&self, threads: &Threads) -> Result<()> {
        self.scheduler.clone().start(threads, self.waiter.clone())
    }

    /// Whether the pool does things unasked, as one that is mounted does.
    pub fn is_scheduled(&self) -> bool {
        self.retention.get().is_some()
    }

    /// What the operator should know while lower counts of scheduled snapshots wait to take effect.
    pub fn retention_warning(&self) -> Option<String> {
        self.retention.get()?.warning()
    }

    /// Tells the scheduler that the disks have been looked at, and whether one has come or gone.
    pub fn note_look(&self, changed: bool) {
        if changed {
            self.history.update(true);
            self.assessor.request();
            self.disks_changed.store(true, Relaxed);
        }
        self.duties.announce();
        self.housekeeping.request();
        self.waiter.notify();
    }

    /// Runs a repair under `name`, and waits for it.
    pub fn repair(&self, name: &'static str, evacuate: &Evacuate) -> Result<Report> {
        self.wait_for(&self.request_repair(name, evacuate.clone())?)
    }

    pub fn request_repair(&self, name: &'static str, evacuate: Evacuate) -> Result<JobRequest> {
        self.repairer.request(name, evacuate)
    }

    /// Runs one batch if any is due, for a test that goes a step at a time. Says whether more may be.
    pub fn take_turn(&self) -> bool {
        self.scheduler.take_turn() != Due::Never
    }

    pub fn wait_for(&self, request: &JobRequest) -> Result<Report> {
        self.scheduler.wait_for(request)
    }

    pub fn start_repair(&self, name: &'static str, evacuate: Evacuate) -> Result<()> {
        self.repairer.request(name, evacuate).map(|_| self.waiter.notify())
    }

    /// Scrubs the pool, or waits for the scrub that is running.
    pub fn scrub(&self) -> Result<Report> {
        self.scheduler.wait_for(&self.scrubber.request()?)
    }

    pub fn start_scrub(&self) -> Result<()> {
        self.scrubber.request().map(|_| self.waiter.notify())
    }

    /// All that is held up now, as sentences.
    pub fn waiting(&self) -> Result<Vec<String>> {
        let mut waits = self.repairer.waits();
        waits.extend(self.gatherer.wait());
        waits.extend(self.compactor.is_waiting()?.then_some(Wait::Disks("compaction")));
        waits.extend(
            self.writer.has_waiting_segments().then_some(Wait::Disks("moving small writes out of the journal")),
        );
        Ok(waits.iter().map(|wait| wait.explain(&self.disks)).collect())
    }

    /// Ends every job at its next stripe, and waits for that.
    pub fn stop(&self) {
        self.jobs.stop();
        self.repairer.stop();
        if let Some(Err(error)) = self.jobs.check_running().err().map(|reason| self.scrubber.suspend(reason)) {
            tracing::warn!("the scrub will repeat its last few stripes: {error}");
        }
    }

    /// Leaves a record of all that is known, as a pool that can be written closes.
    pub fn finish(&self) {
        self.mender.finish();
        self.retention.get().inspect(|retention| retention.finish());
        self.history.update(true);
    }
}
