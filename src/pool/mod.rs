//! A pool, assembled from its disks: opening and closing it, watching it, reporting on it, and changing its disks.

mod advice;
mod attendant;
mod background;
mod backing;
mod begin;
mod buckets;
mod canceller;
mod create;
mod discover;
mod extract;
mod forecast;
mod gauges;
mod inventory;
mod jobs;
mod key_manager;
mod locator;
mod membership;
mod naming;
mod offline;
mod options;
mod places;
mod remount;
mod report;
mod reporter;
mod risks;
mod saved_keys;
mod setting_values;
mod settings;
mod sharing;
mod status;
mod vetting;
mod watcher;

use std::sync::Arc;

pub use advice::actions;
pub use attendant::Attendant;
pub use background::Schedule;
pub use backing::{is_stored_in, unmounted_drives};
pub use buckets::{shared_servers, url};
pub use canceller::Canceller;
pub use create::create;
pub use discover::{identify, of_different_pools};
pub use extract::{ExtractOptions, Extracted, extract};
pub use forecast::{Forecast, flags_for};
pub use gauges::{DiskSample, Exposure, Gauges, IoSample};
pub use jobs::JobRequests;
pub use key_manager::{KeyManager, KeySource, RingChange};
pub use membership::{DiskName, Membership};
pub use options::{Access, Names, PoolOptions};
pub use places::{MAX_DISKS, NewDisks, absolute, enclosing_disk, media, medium, resolve};
pub use report::{DiskTraffic, DrillReport, HistoryEntry, RebalanceReport, RepairReport};
pub use reporter::Reporter;
pub use risks::{Risk, RiskKind};
pub use saved_keys::restore_keys;
pub use setting_values::{POOL_SETTINGS, PoolSetting, SettingValues};
pub use settings::{SettingSource, Settings};
pub use sharing::{FailureDomain, shared_devices};
pub use status::{Action, ActionKind, DiskStatus, ScheduleStatus, Shape, State, Status};
pub use watcher::Watcher;

use self::risks::Risks;
use crate::backup::Backups;
use crate::disk::{Absence, Buf, Medium, PoolId, Standing};
use crate::error::{Error, Result};
use crate::fs::{Fs, Relocator};
use crate::store::{Configuration, Store, StoreOptions};
use crate::timeouts::WATCH_PERIOD;
use crate::upkeep::Upkeep;
use crate::wakeup::{Due, Threads};

/// An open pool. It assembles its parts, starts them and closes them, and they do the rest.
pub struct Pool {
    pub fs: Arc<Fs>,
    pub watcher: Arc<Watcher>,
    pub membership: Membership,
    pub forecast: Forecast,
    pub attendant: Attendant,
    pub canceller: Canceller,
    pub key_manager: KeyManager,
    pub jobs: JobRequests,
    pub reporter: Reporter,
    pub gauges: Gauges,
    pub settings: Arc<Settings>,
    pub backups: Arc<Backups>,
    store: Store,
    relocator: Arc<Relocator>,
    upkeep: Arc<Upkeep>,
    risks: Arc<Risks>,
    threads: Threads,
}

impl Pool {
    /// Opens the pool that is on some of `media`. Those without a label are watched in case they turn up.
    pub fn open(media: &[Arc<dyn Medium>], options: PoolOptions) -> Result<Arc<Pool>> {
        Pool::assemble(media, options).inspect_err(|_| media.iter().for_each(|medium| medium.detach()))
    }

    fn assemble(media: &[Arc<dyn Medium>], options: PoolOptions) -> Result<Arc<Pool>> {
        let discovered = discover::discover(media, &options)?;
        let ((disks, evidence, found), labelled) = (discovered.open(&options.key)?, discovered.disks());
        let blame = |error| discover::machine_fault(&disks).unwrap_or(error);
        let forced = options.access == Access::Force;
        let store =
            Store::open(disks.clone(), found, None, StoreOptions { forced, ..options.store.clone() }).map_err(blame)?;
        let verdict = evidence.judge(&store)?;
        discovered.unreadable.iter().for_each(|(path, error)| discover::note_barrier(&disks.all(), path, Some(error)));
        for stranger in labelled.iter().filter(|disk| disks.get(disk.id).is_none()) {
            tracing::warn!("{} is no longer part of the pool, and is left alone", crate::text::shown(&stranger.path()));
            stranger.disconnect(Absence::default());
        }
        let unsettled = offline::restore(&store, options.access);
        let read_only = begin::grant(&store, options.access, verdict)?;

        if !store.epoch.has_begun() && !disks.quorum().may_begin() {
            // The machine that has the other disks may be writing, and must be able to get these back.
            disks
                .all()
                .iter()
                .filter_map(|disk| disk.link())
                .for_each(|link| _ = link.service().inspect(|service| service.share()));
        }

        let relocator = Arc::new(Relocator::new(&store));
        let fs = Arc::new(Fs::new(&store, relocator.clone()));
        let upkeep = Upkeep::new(&store, &fs, relocator.clone(), options.events.clone())?;
        let upkeep = Arc::new(upkeep);
        let watcher = Arc::new(Watcher::new(&store, relocator.clone(), upkeep.clone(), media, &options));
        let settings = Arc::new(Settings::load(&store, fs.clone(), upkeep.clone(), watcher.clone(), &options)?);
        let backups = Arc::new(Backups::new(&store, fs.clone(), &upkeep.duties, options.events.clone())?);
        let membership = Membership::new(&store, upkeep.repairer.clone(), watcher.clone(), &options);
        let attendant = Attendant::new(&store, upkeep.repairer.clone(), watcher.clone());
        let canceller = Canceller::new(&store, upkeep.repairer.clone());
        let risks = Arc::new(Risks::new(&store, options.events.clone(), options.reads_smart));
        let (jobs, reporter) = (
            JobRequests::new(disks, upkeep.clone()),
            Reporter::new(&store, upkeep.clone(), backups.clone(), risks.clone(), read_only),
        );
        if store.epoch.is_writable()
            && let Err(error) = fs.prepare_change(&[]).and_then(|()| fs.free_short_orphans())
        {
            tracing::warn!("deleted files keep their space for now: {error}");
        }
        store.surveyor.glance()?;
        attendant.settle(unsettled);
        reporter.inventory.update();
        let threads = Threads::default();
        Ok(Arc::new(Pool {
            fs,
            watcher,
            membership,
            forecast: Forecast::new(&store),
            attendant,
            canceller,
            key_manager: KeyManager::new(&store),
            jobs,
            reporter,
            gauges: Gauges::new(&store, upkeep.jobs.clone(), risks.clone()),
            risks,
            settings,
            backups,
            store,
            relocator,
            upkeep,
            threads,
        }))
    }

    /// Whether `media` hold every disk that their pool counts on, or waiting for more is no use. Writes nothing.
    pub fn is_complete(media: &[Arc<dyn Medium>], options: &PoolOptions) -> bool {
        let options = PoolOptions { access: Access::Inspect, ..options.clone() };
        let members = discover::discover(media, &options).and_then(|discovered| {
            let (disks, _, found) = match discovered.open(&options.key) {
                Err(Error::Key(_)) if discovered.may_lack_keys() && (options.key.ask)().is_ok() => return Ok(false),
                opened => opened?,
            };
            let members = Configuration::members(&disks, &found)?;
            Ok(members
                .iter()
                .all(|member| member.state.standing() != Standing::Active || disks.get(member.id).is_some()))
        });
        media.iter().for_each(|medium| medium.detach());
        members.unwrap_or_else(|error| matches!(error, Error::Busy(_) | Error::Leased(..) | Error::Key(_)))
    }

    pub fn id(&self) -> PoolId {
        self.store.disks.pool
    }

    /// Whether it was opened for writing, whether or not it has the disks for it now.
    pub fn is_open_for_writing(&self) -> bool {
        self.store.epoch.has_begun()
    }

    /// Gives upkeep the tasks of a mounted pool. A simulation then takes their turns itself. The pool's settings come
    /// before `schedule`.
    pub fn schedule(&self, schedule: Schedule) -> Result<()> {
        self.settings.set_default_schedule(schedule)?;
        self.upkeep.schedule(&self.store, &self.fs)
    }

    /// Starts the threads that a mounted pool needs.
    pub fn start(&self, schedule: Schedule) -> Result<()> {
        let (watcher, inventory) = (self.watcher.clone(), self.reporter.inventory.clone());
        let (clock, risks) = (self.store.disks.clock, self.risks.clone());
        self.threads.spawn("watch", Arc::default(), move || {
            watcher.look(false);
            risks.look_at_fill();
            inventory.update();
            Buf::measure_other_memory();
            Ok(Due::after(clock, WATCH_PERIOD))
        })?;
        // A disk that stalls can hold up the thread above.
        let risks = self.risks.clone();
        self.threads.spawn("risks", Arc::default(), move || {
            risks.look_at_disks();
            Ok(Due::after(clock, WATCH_PERIOD))
        })?;
        let (fs, epoch) = (self.fs.clone(), self.store.epoch.clone());
        let free_orphans = move || if epoch.is_writable() { fs.free_unreferenced_orphans() } else { Ok(()) };
        self.threads.spawn("orphans", Arc::default(), move || free_orphans().map(|()| Due::Never))?;
        self.settings.set_default_schedule(schedule)?;
        let settings = self.settings.clone();
        background::start_commits(&self.store, move || settings.commit_interval(), &self.threads)?;
        background::start_checkpoints(&self.store, &self.threads)?;
        self.upkeep.schedule(&self.store, &self.fs)?;
        self.upkeep.start(&self.threads)
    }

    /// Commits all that has changed and lets go of the disks. An error means that some changes were not saved.
    pub fn close(&self) -> Result<()> {
        self.store.transactions.stop_changes();
        // What users wrote is made safe before anything that could take long. A failure is met again below.
        let _ = self.fs.sync();
        self.upkeep.stop();
        self.threads.stop();
        if self.store.epoch.is_writable() {
            self.upkeep.finish();
            self.reporter.inventory.update();
            // The next mount does this if it fails now.
            let _ = self.fs.free_orphans();
        }
        let finished = self.store.finish();
        self.store.close();
        self.watcher.release();
        finished
    }
}

/// The layers below, for tests and benchmarks to drive a step at a time. The program does not use these.
impl Pool {
    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn relocator(&self) -> &Relocator {
        &self.relocator
    }

    pub fn upkeep(&self) -> &Upkeep {
        &self.upkeep
    }
}
