//! What an operator, and the threads of a mounted pool, do to a pool and learn of it. Disks are named by their bays.

use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use peelfs::code::Layout;
use peelfs::disk::{DiskId, Link};
use peelfs::error::{Error, Result};
use peelfs::fs::Stepwise;
use peelfs::pool::{Access, Pool, Status};
use peelfs::upkeep::Evacuate;

use crate::machine::{Image, Machine};
use crate::rig::{Rig, ensure_healthy};

/// Far more rounds than any chore needs on pools of this size.
const MAX_ROUNDS: usize = 2000;
/// Longer than a read may take before its disk counts as slow.
const SLOW: Duration = Duration::from_millis(410);

/// Repeats `round` for as long as it finds work.
fn until_done(chore: &str, round: impl Fn() -> Result<bool>) -> Result<()> {
    for _ in 0..MAX_ROUNDS {
        if !round()? {
            return Ok(());
        }
    }
    panic!("{chore} never ends")
}

impl Rig {
    pub fn status(&self) -> Result<Status> {
        self.pool.reporter.status()
    }

    /// Whether status says healthy, with the full tolerance and no change under way.
    pub fn is_healthy(&self) -> bool {
        ensure_healthy(&self.pool).is_ok()
    }

    pub fn is_writable(&self) -> bool {
        self.pool.store().epoch.is_writable()
    }

    pub fn members(&self) -> Vec<usize> {
        self.pool.store().disks.all().iter().map(|disk| self.machine.bay_of(&disk.path())).collect()
    }

    /// The members that the pool believes to work.
    pub fn working(&self) -> Vec<usize> {
        self.pool.store().disks.online().iter().map(|(disk, _)| self.machine.bay_of(&disk.path())).collect()
    }

    /// A number that grows whenever the pool calls a disk rotten.
    pub fn rot_reports(&self) -> Result<u64> {
        let incidents = self.pool.reporter.history().iter().filter(|incident| incident.cause == "rot").count();
        Ok(self.status()?.disks.iter().map(|disk| disk.checksum_errors).sum::<u64>() + incidents as u64)
    }

    /// Opens the pool as it is on `image`, for reading.
    pub fn inspect(&self, image: Image) -> Result<Arc<Pool>> {
        Pool::open(&Machine::new(image, 0).media, self.setup.options(Access::Read, 0))
    }

    /// Mounts without looking at the files.
    pub fn open(&mut self) -> Result<()> {
        self.pool = Pool::open(&self.machine.media, self.setup.options(Access::Write, self.rng.u64(..)))?;
        Ok(())
    }

    pub fn close(&self) -> Result<()> {
        self.pool.close()
    }

    /// Leaves the pool behind as a killed process would.
    pub fn abandon(&mut self) {
        self.pool.store().close();
        self.machine = Machine::new(self.machine.image(), self.rng.u64(..));
    }

    pub fn fsync(&self) -> Result<()> {
        self.pool.store().committer.sync()
    }

    pub fn seal(&self) -> Result<()> {
        self.pool.store().committer.flush()
    }

    pub fn checkpoint(&self) -> Result<()> {
        self.pool.store().committer.checkpoint()
    }

    /// Lets the pool notice the disks that have gone or come back. One that has done both takes more than one look.
    pub fn look(&self) {
        (0..3).for_each(|_| self.pool.watcher.look(true));
    }

    /// What a mounted pool does every second.
    pub fn chores(&self) {
        let store = self.pool.store();
        // A failure is met again by whatever needs the space.
        let _ = self.prune();
        store.reclaimer.reclaim();
        self.pool.upkeep().history.update(false);
        if store.epoch.is_writable() {
            store.space.grow_reserve_files();
        }
        store.committer.copy_checkpoint();
        store.committer.catch_up();
    }

    pub fn prune(&self) -> Result<()> {
        while self.pool.fs.pruner.is_due() {
            self.pool.fs.pruner.step()?;
        }
        Ok(())
    }

    pub fn sweep(&self) {
        self.pool.store().reclaimer.reclaim();
        self.pool.store().surveyor.survey_all();
        while self.pool.upkeep().confirmer.confirm_some() {}
    }

    /// Compacts and merges as an idle pool does.
    pub fn compact(&self) -> Result<()> {
        until_done("compaction", || self.pool.upkeep().compactor.compact(true))
    }

    pub fn mend(&self) -> Result<()> {
        until_done("mending", || self.pool.upkeep().mender.mend())
    }

    pub fn scrub(&self) -> Result<()> {
        self.pool.upkeep().scrub().map(drop)
    }

    /// Runs the repair job, which also carries out the changes that were asked for. If `evacuate`, the shards of disks
    /// that are away may be rebuilt on others. Work that is left waiting is an error.
    pub fn run_repair(&self, evacuate: bool) -> Result<()> {
        let whose = if evacuate { Evacuate::All } else { Evacuate::Only(Vec::new()) };
        let waiting = self.pool.upkeep().repair("repair", &whose)?.waiting;
        if waiting.is_empty() { Ok(()) } else { Err(Error::Failed(waiting.join("; "))) }
    }

    fn member(&self, bay: usize) -> Result<DiskId> {
        self.disk_in(bay).map_err(|error| Error::Failed(error.to_string()))
    }

    pub fn ask_to_add(&self, bay: usize) -> Result<()> {
        self.pool.membership.add_disk(&self.machine.media[bay])
    }

    pub fn ask_to_replace(&self, old: usize, new: usize) -> Result<()> {
        self.pool.membership.replace_disk(self.member(old)?, &self.machine.media[new])
    }

    pub fn ask_to_remove(&self, bay: usize) -> Result<()> {
        self.pool.membership.remove_disk(self.member(bay)?)
    }

    pub fn ask_to_reshape(&self, width: usize, t: usize) -> Result<()> {
        let layout = Layout::for_disks(width, Some(t), None).expect("only layouts that exist are asked for");
        self.pool.membership.reshape(&layout, false)
    }

    /// Runs the repair job until it has moved something, and leaves it unfinished. Says whether it got there.
    pub fn begin_repair(&self) -> Result<bool> {
        let upkeep = self.pool.upkeep();
        let request = upkeep.request_repair("repair", Evacuate::Only(Vec::new()))?;
        let has_moved = || upkeep.jobs.progress().iter().any(|job| job.done_bytes > 0);
        until_done("the repair", || {
            upkeep.take_turn();
            Ok(request.answer().is_none() && !has_moved())
        })?;
        Ok(has_moved())
    }

    pub fn ask_to_cancel(&self) -> Result<()> {
        self.pool.canceller.cancel().map(drop)
    }

    pub fn links(&self) -> Links {
        Links { pool: Arc::downgrade(&self.pool), machine: self.machine.clone() }
    }
}

/// The pool's links to its disks. Without threads no call can overlap another, so a stall is staged on the link.
#[derive(Clone)]
pub struct Links {
    pool: Weak<Pool>,
    machine: Machine,
}

impl Links {
    fn of(&self, bay: usize) -> Option<Arc<Link>> {
        let online = self.pool.upgrade()?.store().disks.online();
        // During a mount the pool is still the old one, whose links lead to another machine.
        online.into_iter().map(|(_, link)| link).find(|link| Arc::ptr_eq(link.medium(), &self.machine.media[bay]))
    }

    /// Gives the disk a read that does not end, and waits until that makes it slow. Its other calls work.
    pub fn stall(&self, bay: usize) -> Option<Stall> {
        // A bucket takes seconds to count as slow.
        let (link, (release, released)) = (self.of(bay).filter(|link| link.service().is_none())?, channel::<()>());
        let (stuck, (begin, begun)) = (link.clone(), channel());
        let reader = thread::spawn(move || _ = stuck.timed(true, |_| Ok((begin.send(()), released.recv()))));
        begun.recv().expect("the read begins");
        // Asking the link would not do: the call that this interrupts is older, and makes it slow only for now.
        link.timing().clock.sleep(SLOW);
        assert!(link.is_slow(), "a read of {SLOW:?} no longer makes a disk slow");
        Some(Stall(Some((release, reader))))
    }

    /// Does what the deadline does to a disk that has stalled for too long.
    pub fn time_out(&self, bay: usize) -> Option<()> {
        self.of(bay).map(|link| link.fail("no answer"))
    }
}

/// A read that ends when this is dropped.
pub struct Stall(Option<(Sender<()>, JoinHandle<()>)>);

impl Drop for Stall {
    fn drop(&mut self) {
        if let Some((release, reader)) = self.0.take() {
            drop(release);
            reader.join().expect("the reader only waits");
        }
    }
}
