//! A link is one session with a disk or bucket: its scheduler, timeouts and counters.
//!
//! A link that has failed never works again. A disk that comes back gets a new one, so a job that was queued before
//! the failure cannot write afterwards, and what was known about the old link's files is not trusted.

mod reserve;
mod ticket;

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::reserve::{RESERVE, ReserveFile};
pub use self::ticket::Ticket;
use super::scheduler::IoScheduler;
use super::{
    Area, DiskSpace, Drive, Hindrance, Lane, Lessee, Medium, Meter, Name, NamePage, OldestCalls, Operation, Profile,
    Service, Timing,
};
use crate::text::shown;
use crate::timeouts::{JUST_SPUN, PASSING_ERRORS};

/// The files that one call removes from a bucket.
const REMOVED_TOGETHER: usize = 32;
/// This many read errors in a row, over at least `PASSING_ERRORS`, fail the link. A bucket retries by itself, so one error
/// fails it unless that concerns a single file.
const MAX_READ_ERRORS: u32 = 16;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DiskError {
    #[error("no such file or directory")]
    NotFound,
    #[error("no space left")]
    Full,
    #[error("in use by another process")]
    Busy,
    #[error("in use by {0}")]
    Leased(Lessee),
    #[error("the disk has failed")]
    Failed,
    #[error("{0}")]
    Hindered(Hindrance),
    #[error("{0}")]
    Io(String),
}

pub type DiskResult<T> = Result<T, DiskError>;

impl From<io::Error> for DiskError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => DiskError::NotFound,
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => DiskError::Full,
            io::ErrorKind::WouldBlock => error.downcast().map_or(DiskError::Busy, DiskError::Leased),
            _ => Hindrance::of(&error).map_or_else(|| DiskError::Io(error.to_string()), DiskError::Hindered),
        }
    }
}

/// What has happened on a disk since the pool was opened.
#[derive(Default)]
pub struct Counters {
    pub meter: Arc<Meter>,
    pub read_errors: AtomicU64,
    pub write_errors: AtomicU64,
    pub checksum_errors: AtomicU64,
    /// Whether damage was seen in its label, and in its journal or checkpoint, that has not been mended.
    pub damaged_label: AtomicBool,
    pub damaged_metadata: AtomicBool,
}

impl Counters {
    /// Whether its label, journal or checkpoint needs mending.
    pub fn has_damaged_metadata(&self) -> bool {
        self.damaged_label.load(Relaxed) || self.damaged_metadata.load(Relaxed)
    }
}

pub struct Link {
    medium: Arc<dyn Medium>,
    profile: &'static Profile,
    counters: Arc<Counters>,
    /// It starts as `timing` has it, and follows the pool's setting.
    timeout: Mutex<Duration>,
    timing: Timing,
    scheduler: IoScheduler,
    fault: OnceLock<Fault>,
    drives: OnceLock<Vec<Drive>>,
    read_errors_in_a_row: AtomicU32,
    first_read_error: Mutex<Instant>,
    space: Mutex<DiskSpace>,
    /// Whether files were removed whose space may not have come back yet.
    has_removed: AtomicBool,
    reserve: Mutex<ReserveFile>,
}

struct Fault {
    reason: String,
    hindrance: Option<Hindrance>,
}

impl Link {
    /// A bucket gives up by itself on a call that does not move. One that does may take this many timeouts.
    pub const MAX_REMOTE_TIMEOUTS: u32 = 40;

    pub fn new(medium: Arc<dyn Medium>, counters: Arc<Counters>, timing: Timing) -> Arc<Link> {
        let profile = medium.profile();
        medium.service().inspect(|service| service.set_timing(timing));
        Arc::new(Link {
            medium,
            profile,
            timeout: Mutex::new(timing.timeout),
            timing,
            scheduler: IoScheduler::new(profile, timing, counters.meter.clone()),
            counters,
            fault: OnceLock::new(),
            drives: OnceLock::new(),
            read_errors_in_a_row: AtomicU32::new(0),
            space: Mutex::default(),
            first_read_error: Mutex::new(timing.clock.now()),
            has_removed: AtomicBool::new(false),
            reserve: Mutex::default(),
        })
    }

    pub fn medium(&self) -> &Arc<dyn Medium> {
        &self.medium
    }

    pub fn profile(&self) -> &'static Profile {
        self.profile
    }

    pub fn service(&self) -> Option<&dyn Service> {
        self.medium.service()
    }

    pub fn timing(&self) -> Timing {
        Timing { timeout: *self.timeout.lock(), ..self.timing }
    }

    /// Changes how long a call may take, also one that is under way.
    pub fn set_timeout(&self, timeout: Duration) {
        *self.timeout.lock() = timeout;
        self.medium.service().inspect(|service| service.set_timing(self.timing()));
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// Queues `job`. The methods below that touch the medium belong inside such a job.
    pub fn submit<T: Send + 'static>(
        self: &Arc<Self>,
        lane: Lane,
        job: impl FnOnce(&Link) -> DiskResult<T> + Send + 'static,
    ) -> Ticket<T> {
        let (ticket, link) = (Ticket::new(self.clone()), self.clone());
        self.scheduler.run(lane, move || job(&link), ticket.finisher());
        ticket
    }

    /// Why the link failed, if it has.
    pub fn fault(&self) -> Option<&str> {
        self.fault.get().map(|fault| &*fault.reason)
    }

    /// What failed the link, if that was not an error of the drive.
    pub fn hindrance(&self) -> Option<Hindrance> {
        self.fault.get()?.hindrance
    }

    pub fn fail(&self, reason: impl ToString) {
        self.fail_with(&reason.to_string(), None);
    }

    fn fail_with(&self, reason: &str, hindrance: Option<Hindrance>) {
        if self.fault.set(Fault { reason: reason.into(), hindrance }).is_ok() {
            tracing::debug!("{}: {reason}", shown(self.medium.path()));
        }
    }

    /// Whether a read has taken so long that others should be hedged.
    pub fn is_slow(&self) -> bool {
        self.scheduler.latency().is_slow()
    }

    /// Whether the next call may have to wait seconds for the drive to start.
    pub fn may_be_asleep(&self) -> bool {
        self.scheduler.latency().may_be_asleep()
    }

    /// Whether the drive has been used so lately that it cannot have stopped.
    pub fn has_just_spun(&self) -> bool {
        !self.scheduler.latency().has_rested(JUST_SPUN, self.timing.clock.now())
    }

    pub fn oldest_calls(&self) -> OldestCalls {
        self.scheduler.latency().oldest_calls()
    }

    /// Whether reads can be expected to work, as they do on a disk that has only turned read-only.
    pub fn is_readable(&self) -> bool {
        self.fault().is_none() || (self.read_errors_in_a_row.load(Relaxed) == 0 && !self.is_hung())
    }

    pub fn is_idle(&self) -> bool {
        self.scheduler.latency().is_idle()
    }

    /// Waits until its jobs have ended, one hangs, or `deadline`. Says whether they have ended.
    pub fn await_idle(&self, deadline: Option<Instant>) -> bool {
        while !self.scheduler.await_idle(deadline.into_iter().fold(self.next_timeout(), Instant::min)) {
            if self.is_hung() || deadline.is_some_and(|deadline| self.timing.clock.now() >= deadline) {
                return false;
            }
        }
        true
    }

    /// Whether it is a hard drive, by its own word and by how long its reads take.
    pub fn seeks(&self) -> bool {
        self.scheduler.latency().seeks()
    }

    /// How long a call may take: the timeout for a drive, `MAX_REMOTE_TIMEOUTS` of them for a bucket, and a third of one
    /// for a bucket that has already failed.
    fn longest_call(&self) -> Duration {
        match (self.profile.retries_calls, self.fault()) {
            (false, _) => self.timing().timeout,
            (true, None) => self.timing().timeout * Link::MAX_REMOTE_TIMEOUTS,
            (true, Some(_)) => self.timing().timeout / 3,
        }
    }

    /// When to ask next whether it hangs. The limit of a bucket's calls may fall meanwhile.
    fn next_timeout(&self) -> Instant {
        let soonest = self.scheduler.latency().first_to_outlast(self.longest_call());
        soonest.min(self.timing.clock.now() + self.timing.timeout / 3)
    }

    /// Whether a call has run too long, which also fails the link.
    pub fn is_hung(&self) -> bool {
        let longest = self.longest_call();
        let hung = self.scheduler.latency().has_outlasted(longest);
        if hung {
            self.fail(format!("no answer within {}", humantime::format_duration(longest)));
        }
        hung
    }

    /// Runs any call of the medium under the timeout. An error that need not be the drive's fault (a [`Hindrance`],
    /// such as denied permission) fails the link at once, so that unread data is never taken for damaged data.
    pub fn timed<T>(&self, read: bool, call: impl FnOnce(&dyn Medium) -> io::Result<T>) -> DiskResult<T> {
        self.metered(read, call, |_| None)
    }

    /// Like [`Link::timed`]. `moved` says what the call has done, if it is of a kind that is counted.
    fn metered<T>(
        &self,
        read: bool,
        call: impl FnOnce(&dyn Medium) -> io::Result<T>,
        moved: impl FnOnce(&T) -> Option<(Operation, usize)>,
    ) -> DiskResult<T> {
        let result = self.scheduler.call(read, || call(&*self.medium), moved).map_err(DiskError::from);
        if let Err(DiskError::Hindered(hindrance)) = result {
            self.counters.write_errors.fetch_add((!hindrance.is_machines()).into(), Relaxed);
            self.fail_with(&hindrance.to_string(), Some(hindrance));
        }
        result
    }

    /// Runs a call that reads the disk. `len` gives the bytes that it has fetched from a file, if it is such a call.
    fn reading<T>(
        &self,
        call: impl FnOnce(&dyn Medium) -> io::Result<T>,
        len: fn(&T) -> Option<usize>,
    ) -> DiskResult<T> {
        let mut is_one_file = !self.profile.retries_calls;
        let call = |medium: &dyn Medium| {
            call(medium).inspect_err(|error| is_one_file |= error.kind() == io::ErrorKind::InvalidData)
        };
        let result = self.metered(true, call, |done| Some((Operation::Read, len(done)?)));
        if let Err(DiskError::Io(cause)) = &result {
            self.counters.read_errors.fetch_add(1, Relaxed);
            let mut first = self.first_read_error.lock();
            let in_a_row = self.read_errors_in_a_row.fetch_add(1, Relaxed) + 1;
            if in_a_row == 1 {
                *first = self.timing.clock.now();
            }
            let has_lasted = in_a_row >= MAX_READ_ERRORS && self.timing.clock.since(*first) >= PASSING_ERRORS;
            if has_lasted || !is_one_file {
                self.fail(format!("reads fail: {cause}"));
            }
        }
        result
    }

    /// Runs a call that changes the disk. An I/O error fails the link, since after a failed write or sync nothing is
    /// known about what the disk holds. A full filesystem or a vanished file does not.
    fn changing(
        &self,
        moves: Option<(Operation, usize)>,
        call: impl FnOnce(&dyn Medium) -> io::Result<()>,
    ) -> DiskResult<()> {
        if self.fault().is_some() {
            return Err(DiskError::Failed);
        }
        let result = self.metered(false, call, |()| moves);
        if let Err(DiskError::Io(cause)) = &result {
            self.counters.write_errors.fetch_add(1, Relaxed);
            self.fail(format!("writes fail: {cause}"));
        }
        result
    }

    /// The names in an area other than that of the shards, in order.
    pub fn list(&self, area: Area) -> DiskResult<Vec<String>> {
        let mut names = self.reading(|medium| medium.list(area, 0), |_| None)?.names;
        names.sort_unstable();
        Ok(names)
    }

    pub fn list_shards(&self, from: u64) -> DiskResult<NamePage> {
        self.reading(|medium| medium.list(Area::Shards, from), |_| None)
    }

    pub fn len(&self, name: &Name) -> DiskResult<u64> {
        self.reading(|medium| medium.len(name), |_| None)
    }

    /// Fills `buf`, with zeros past the end of the file, and returns how much of it the file had.
    pub fn read(&self, name: &Name, offset: u64, buf: &mut [u8]) -> DiskResult<usize> {
        let read = self.reading(|medium| medium.read(name, offset, buf), |read| Some(*read))?;
        self.scheduler.latency().note_spinning();
        self.read_errors_in_a_row.store(0, Relaxed);
        buf[read..].fill(0);
        Ok(read)
    }

    pub fn write(&self, name: &Name, offset: u64, parts: &[&[u8]]) -> DiskResult<()> {
        let len = parts.iter().map(|part| part.len()).sum();
        let write = || self.changing(Some((Operation::Write, len)), |medium| medium.write(name, offset, parts));
        match write() {
            Err(DiskError::Full) => self.release_reserve().and_then(|()| write()),
            result => result,
        }
    }

    pub fn sync(&self, name: &Name) -> DiskResult<()> {
        self.changing(Some((Operation::Sync, 0)), |medium| medium.sync(name))
            .inspect(|()| self.scheduler.latency().note_spinning())
    }

    /// Makes a file that may be new durable: its bytes, then its name.
    pub fn sync_new(&self, name: &Name) -> DiskResult<()> {
        self.sync(name)?;
        self.sync_names(name.area, std::slice::from_ref(name))
    }

    pub fn sync_names(&self, area: Area, names: &[Name]) -> DiskResult<()> {
        self.changing(Some((Operation::Sync, 0)), |medium| medium.sync_names(area, names))
    }

    /// Makes the removals from an area durable.
    pub fn sync_area(&self, area: Area) -> DiskResult<()> {
        self.sync_names(area, &[])
    }

    /// Makes a shard that was found here as durable as one that has just been written.
    pub fn adopt(&self, name: &Name) -> DiskResult<()> {
        self.service().map_or(Ok(()), |service| self.changing(None, |_| service.adopt(name)))?;
        self.sync_new(name)
    }

    /// Removes those of these files that are there.
    pub fn remove_all(&self, names: &[Name]) -> DiskResult<()> {
        let Some(service) = self.service() else { return names.iter().try_for_each(|name| self.remove(name)) };
        names.chunks(REMOVED_TOGETHER).try_for_each(|names| self.changing(None, |_| service.remove_all(names)))
    }

    /// Removes a file if it is there.
    pub fn remove(&self, name: &Name) -> DiskResult<()> {
        match self.changing(None, |medium| medium.remove(name)) {
            Err(DiskError::NotFound) => Ok(()),
            result => result.inspect(|()| self.has_removed.store(true, Relaxed)),
        }
    }

    /// Waits for the space of the files that were removed, and measures. The wait has no deadline, since it also
    /// writes out what other programs have left on the filesystem.
    pub fn await_freed(&self) -> DiskResult<()> {
        /// btrfs and ZFS give space back a transaction or two after the one that removed the file.
        const FRUITLESS: usize = 3;
        const MAX_ROUNDS: usize = 30;
        let mut fruitless = if self.has_removed.swap(false, Relaxed) { 0 } else { FRUITLESS };
        self.measure()?;
        for _ in 0..MAX_ROUNDS {
            if fruitless == FRUITLESS {
                break;
            }
            let before = self.space().free;
            self.medium.settle()?;
            self.measure()?;
            fruitless = if self.space().free > before { 0 } else { fruitless + 1 };
        }
        Ok(())
    }

    /// The filesystem as it was last measured.
    pub fn space(&self) -> DiskSpace {
        *self.space.lock()
    }

    /// The drives under the disk, once it has been measured.
    pub fn drives(&self) -> Option<&[Drive]> {
        self.drives.get().map(Vec::as_slice)
    }

    pub fn measure(&self) -> DiskResult<()> {
        if self.drives.get().is_none() {
            let drives = self.timed(false, |medium| Ok(medium.drives()))?;
            if !self.drives.get_or_init(|| drives).iter().any(|drive| drive.is_rotational) {
                self.scheduler.latency().rule_out_sleep();
            }
        }
        // No other program takes from an allowance, so that needs no reserve file.
        if self.reserve.lock().len.is_none() && !self.profile.has_allowance {
            let len = self.timed(false, |medium| medium.len(&Area::Root.file(RESERVE))).unwrap_or(0);
            self.reserve.lock().len = Some(len);
        }
        let space = self.timed(false, |medium| medium.space())?;
        if !self.reserve.lock().is_growing {
            *self.space.lock() = space;
        }
        Ok(())
    }
}
