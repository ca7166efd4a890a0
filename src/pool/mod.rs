//! A pool, assembled from its disks: opening and closing it, watching it, reporting on it, and changing its disks.

mod create;
mod directories;
mod discover;
mod extract;
mod keeper;
mod membership;
mod report;
mod status;
mod watch;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use create::create;
pub use directories::{NewDirectories, directories, enclosing_disk, resolve};
pub use discover::identify;
pub use extract::{Extracted, extract};
pub use keeper::Schedule;
pub use membership::DiskName;
pub use report::{DrillReport, HistoryEntry, RepairReport};
pub use status::{DiskStatus, Shape, State, Status, shared_devices};

use crate::code::Layout;
use crate::disk::{Medium, Pace, PoolId, Standing};
use crate::error::{Error, Result, fail};
use crate::fs::{Fs, Time};
use crate::meta::recover;
use crate::store::{Labels, Store, StoreOptions};
use crate::text::count;
use crate::upkeep::{EventSink, Upkeep};

/// How long closing goes on mending damage that reads have met. What is left is found again by a read or a scrub.
const LAST_MENDING: Duration = Duration::from_secs(20);
/// A pool with more stripes is surveyed in the background, so that it mounts promptly.
const PROMPT_SURVEY: usize = 20_000;

/// How the reason begins for which a pool on full disks is read-only.
pub const NO_ROOM: &str = "its disks have too few free";

/// How a pool is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// For reading, beside others who do the same.
    Inspect,
    /// For reading, alone.
    Read,
    /// For writing if there are enough disks, and otherwise for reading.
    Write,
    /// For writing, declaring the missing disks gone for good if that is the only way.
    Force,
}

#[derive(Clone)]
pub struct PoolOptions {
    pub access: Access,
    pub pace: Pace,
    pub store: StoreOptions,
    pub clock: fn() -> Time,
    /// Where new ids come from.
    pub seed: u64,
    pub events: EventSink,
}

impl PoolOptions {
    pub fn new(access: Access) -> PoolOptions {
        PoolOptions {
            access,
            pace: Pace { timeout: Duration::from_secs(30), threads: true },
            store: StoreOptions::default(),
            clock: Time::now,
            seed: fastrand::u64(..),
            events: Arc::new(|_| ()),
        }
    }
}

pub struct Pool {
    pub fs: Arc<Fs>,
    pub store: Arc<Store>,
    pub upkeep: Upkeep,
    options: PoolOptions,
    /// Why the pool could not be opened for writing.
    read_only: Option<String>,
    watch: Mutex<watch::Watch>,
    keeper: keeper::Keeper,
    /// Held while the pool's disks or layout are changed. It keeps the source of new ids.
    changing: Mutex<fastrand::Rng>,
}

impl Pool {
    /// Opens the pool that is on some of `media`. Those without a label are watched in case they turn up.
    pub fn open(media: &[Arc<dyn Medium>], options: PoolOptions) -> Result<Arc<Pool>> {
        Pool::assemble(media, options).inspect_err(|_| media.iter().for_each(|medium| medium.detach()))
    }

    fn assemble(media: &[Arc<dyn Medium>], options: PoolOptions) -> Result<Arc<Pool>> {
        let (disks, mut labels) = discover::discover(media, &options)?;
        let labelled = disks.all();
        let found = recover(&disks)?;
        let behind = found.broken || found.position < labels.floor;
        labels.epoch = labels.epoch.max(found.last_epoch);
        let forced = options.access == Access::Force;
        let store = Store::open(disks, found, None, StoreOptions { forced, ..options.store.clone() })?;
        for stranger in labelled.iter().filter(|disk| store.disks.get(disk.id).is_none()) {
            tracing::warn!("{} is no longer part of the pool, and is left alone", crate::text::shown(&stranger.path()));
            stranger.disconnect(None);
        }
        discover::refuse_expelled(&store.disks, |disk| disk.standing() == Standing::Expelled)?;
        let read_only = match options.access {
            Access::Inspect | Access::Read => hindrance(&store, behind),
            Access::Write => {
                hindrance(&store, behind).or_else(|| begin(&store, labels).err().map(|error| explain(&store, &error)))
            }
            Access::Force => force(&store, labels).map(|()| None)?,
        };
        let fs = Arc::new(Fs::new(store.clone(), options.clock));
        let pool = Arc::new(Pool {
            upkeep: Upkeep::new(fs.clone(), options.events.clone())?,
            watch: Mutex::new(watch::Watch::new(media, &store.disks, options.pace)),
            keeper: keeper::Keeper::default(),
            changing: Mutex::new(fastrand::Rng::with_seed(options.seed)),
            fs,
            store,
            options,
            read_only,
        });
        if pool.store.is_writable()
            && let Err(error) = pool.fs.reclaim_orphans()
        {
            tracing::warn!("deleted files keep their space for now: {error}");
        }
        if pool.options.access == Access::Inspect || !pool.is_large() {
            pool.upkeep.survey();
        }
        Ok(pool)
    }

    /// Whether `media` hold every disk that their pool counts on. Writes nothing.
    pub fn is_complete(media: &[Arc<dyn Medium>], options: &PoolOptions) -> bool {
        let options = PoolOptions { access: Access::Inspect, ..options.clone() };
        let members = discover::discover(media, &options).and_then(|(disks, _)| {
            let members = Store::members(&disks, &recover(&disks)?)?;
            Ok(members.iter().all(|member| member.standing != Standing::Active || disks.get(member.id).is_some()))
        });
        media.iter().for_each(|medium| medium.detach());
        members.unwrap_or_else(|error| matches!(error, Error::Busy(_)))
    }

    fn is_large(&self) -> bool {
        self.store.view().usage().len() > PROMPT_SURVEY
    }

    pub fn id(&self) -> PoolId {
        self.store.disks.pool
    }

    /// Commits all that has changed and lets go of the disks. An error means that some changes were not saved.
    pub fn close(&self) -> Result<()> {
        self.store.stop_changes();
        // What users wrote is made safe before anything that could take long.
        let _ = self.store.sync();
        self.upkeep.stop();
        self.keeper.stop();
        if self.store.is_writable() {
            let began = Instant::now();
            while began.elapsed() < LAST_MENDING && self.upkeep.mend() == Ok(true) {}
            self.store.record_suspects();
            self.upkeep.chronicle(true);
            // The next mount does this if it fails now.
            let _ = self.fs.reclaim_orphans();
        }
        let finished = self.store.finish();
        self.store.close();
        self.store.disks.all().iter().for_each(|disk| disk.disconnect(None));
        self.watch.lock().release();
        finished
    }
}

/// Why a store may not begin to write.
fn hindrance(store: &Store, behind: bool) -> Option<String> {
    let (present, absent) = store.disks.attendance();
    if !store.disks.may_begin() {
        let needed = ((present + absent) / 2 + 1).max((present + absent).saturating_sub(store.disks.tolerance()));
        return Some(format!(
            "only {present} of its {} work, and writing needs {needed}",
            count(present + absent, "disk")
        ));
    }
    behind.then(|| "the newest part of its journal is damaged on every disk that is present".into())
}

/// Why a store that had the disks for it could not begin to write.
fn explain(store: &Store, error: &Error) -> String {
    if *error != Error::NoSpace {
        return format!("it cannot be written: {error}");
    }
    let lacks_inodes =
        store.disks.online().iter().any(|(_, link)| link.space().inodes.is_some_and(|inodes| inodes.free < 2));
    format!("{NO_ROOM} {} for a new journal", if lacks_inodes { "inodes" } else { "bytes" })
}

fn begin(store: &Store, labels: Labels) -> Result<()> {
    for (disk, _) in store.disks.online().into_iter().filter(|(disk, _)| store.disks.is_vacated(disk)) {
        disk.amend(|member| member.standing = Standing::Active);
    }
    store.begin(labels)
}

/// Begins to write with the disks that there are, and the history that they have.
fn force(store: &Store, mut labels: Labels) -> Result<()> {
    labels.floor = labels.floor.min(store.position());
    for disk in store.disks.all().iter().filter(|disk| disk.link().is_none() && disk.standing() != Standing::Expelled) {
        disk.amend(|member| member.standing = Standing::Expelled);
        labels.expelled.push(disk.id);
    }
    begin(store, labels)?;
    let (present, layout) = (store.candidates().len(), store.layout());
    if present + layout.t() < layout.width() {
        match Layout::for_disks(present, None, None) {
            Ok(interim) => {
                let interim = store.enrol(&interim);
                store.configure(|config| config.interim = Some(interim))?;
            }
            Err(_) if present > 0 => {
                tracing::warn!("one disk cannot hold a stripe: replace the others before writing files")
            }
            Err(error) => fail!("{error}"),
        }
    }
    Ok(())
}
