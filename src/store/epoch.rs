//! The spell for which the pool is open for writing: whether it may write now, and the labels that record it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::Lineage;
use crate::crypto::KeyRing;
use crate::disk::{DiskId, DiskResult, Disks, Found, Label, Lane, Link, Position, Quorum, Serial, Serials, Ticket};
use crate::error::{Error, Result, fail};

/// What every label of the pool says.
#[derive(Clone, Default)]
pub struct Labels {
    pub epoch: u32,
    pub floor: Position,
    pub expelled: Vec<DiskId>,
    /// The first serial of the epoch that the floor is in, or of a later one.
    origin: Serial,
}

impl Labels {
    pub fn new(epoch: u32, floor: Position, expelled: Vec<DiskId>) -> Labels {
        Labels { epoch, floor, expelled, origin: Serial::default() }
    }

    /// Whether `label` is from a copy of the pool that went through the floor's epoch by itself.
    fn is_forked_from(&self, label: &Label) -> bool {
        let others = [self.origin, label.origin, label.floor.journal];
        self.origin != label.origin
            && others.iter().all(|other| other.epoch() == self.floor.journal.epoch() && other.epoch() > 0)
    }
}

pub struct Epoch {
    disks: Arc<Disks>,
    serials: Arc<Serials>,
    labels: Mutex<Labels>,
    /// A copy is taken, so that no other lock is ever held with this one.
    lineage: Mutex<Lineage>,
    /// Held while labels are written, so that none is overwritten by an older one.
    labelling: Mutex<()>,
    begun: AtomicBool,
    /// Whether the labels keep release 0.2 out.
    is_of_format_3: AtomicBool,
    seed: u64,
}

impl Epoch {
    pub(super) fn new(disks: Arc<Disks>, serials: Arc<Serials>, lineage: Lineage, seed: u64) -> Epoch {
        Epoch {
            disks,
            serials,
            labels: Mutex::default(),
            lineage: Mutex::new(lineage),
            labelling: Mutex::default(),
            begun: AtomicBool::new(false),
            is_of_format_3: AtomicBool::new(false),
            seed,
        }
    }

    /// Begins the epoch after `last.epoch`. The labels record it first, so that no later mount can use the same
    /// serials, whatever becomes of this one. Before anything can be committed, `record` is given its first serial.
    pub(super) fn begin(&self, last: Labels, record: impl FnOnce(&mut Lineage, Serial)) -> Result<()> {
        let Some(epoch) = last.epoch.checked_add(1).filter(|epoch| *epoch <= Serial::LAST_EPOCH) else {
            fail!("the pool has been mounted as often as it can be; copy its files to a new one");
        };
        let origin = Serial::origin(epoch, fastrand::Rng::with_seed(self.seed).u64(..));
        *self.labels.lock() = Labels { epoch, origin, ..last };
        self.write_labels(|_| true);
        if !self.disks.quorum().may_begin() {
            fail!("too few disks can be written; `peelfs status` of a mount without `force` says why");
        }
        let mut lineage = self.lineage();
        record(&mut lineage, origin);
        *self.lineage.lock() = lineage;
        self.serials.begin(origin);
        self.begun.store(true, Relaxed);
        Ok(())
    }

    pub(super) fn end(&self) {
        self.begun.store(false, Relaxed);
    }

    pub fn lineage(&self) -> Lineage {
        self.lineage.lock().clone()
    }

    pub fn number(&self) -> u32 {
        self.serials.epoch()
    }

    pub(super) fn next_serial(&self) -> Serial {
        self.serials.next()
    }

    /// Whether the pool was opened for writing, whether or not it has the disks for it now.
    pub fn has_begun(&self) -> bool {
        self.begun.load(Relaxed)
    }

    pub fn is_writable(&self) -> bool {
        self.has_begun() && self.disks.quorum().may_continue()
    }

    pub fn check_writable(&self) -> Result<()> {
        if self.is_writable() { Ok(()) } else { Err(Error::ReadOnly) }
    }

    /// Records on every disk that the history has come as far as `position`.
    pub(super) fn raise_floor(&self, position: Position) {
        self.labels.lock().floor = position;
        self.write_labels(|_| true);
    }

    /// Gives every label from now on the flag of format 3, and if the pool is being written, those of now.
    pub(super) fn flag_format_3(&self) {
        if !self.is_of_format_3.swap(true, Relaxed) && self.has_begun() {
            self.write_labels(|_| true);
        }
    }

    /// Has the next labels outrank any key ring that a crash has left on a disk which is away. Only an epoch that has
    /// its journal may, since only that is sure to have met the newest.
    pub(super) fn renew_ring(&self) {
        let both = self.disks.ring().zip(self.disks.keys.cipher());
        self.disks.adopt_ring(both.map(|(ring, master)| ring.renewed(master, self.number())));
    }

    /// Gives every disk that works a new key ring. Any later writable mount has one of those disks.
    pub fn change_ring(&self, ring: KeyRing) -> Result<()> {
        self.check_writable()?;
        self.disks.adopt_ring([ring]);
        let online = || Vec::from_iter(self.disks.online().iter().map(|(disk, _)| disk.id));
        loop {
            let before = online();
            self.write_labels(|_| true);
            // One that has come back meanwhile may have been labelled with the old ring.
            if online().iter().all(|disk| before.contains(disk)) {
                break;
            }
        }
        // It cannot be taken back, since a disk that has failed may have it.
        if !self.is_writable() {
            fail!(
                "too many disks failed meanwhile, so the change may yet take effect; keep every key until they are back, and `peelfs key list` shows which are left"
            );
        }
        Ok(())
    }

    /// Runs `join`, which labels a disk and then has it count as working. A change of keys in between would miss it.
    pub fn joining<T>(&self, join: impl FnOnce() -> T) -> T {
        let (ring, joined) = (self.disks.ring(), join());
        if self.has_begun() && self.disks.ring() != ring {
            self.write_labels(|_| true);
        }
        joined
    }

    /// Labels the disks that work and are `chosen`. One that does not take its label is faulted.
    fn write_labels(&self, chosen: impl Fn(DiskId) -> bool) {
        let _labelling = self.labelling.lock();
        let disks = self.disks.online().into_iter().filter(|(disk, _)| chosen(disk.id));
        let writes: Vec<_> = disks.map(|(disk, link)| self.start_label(disk.id, &link, self.has_begun())).collect();
        for write in writes {
            if let Err(error) = write.wait() {
                write.link().fail(format!("its label cannot be written: {error}"));
            }
        }
    }

    fn label(&self, disk: DiskId) -> Label {
        let Labels { epoch, floor, expelled, origin } = self.labels.lock().clone();
        let (ring, is_of_format_3) = (self.disks.ring(), self.is_of_format_3.load(Relaxed));
        let label = Label { epoch, floor, expelled, origin, ring, is_of_format_3, ..Label::new(self.disks.pool, disk) };
        let Quorum { present, absent, .. } = self.disks.quorum();
        match self.disks.keys.cipher() {
            Some(master) => label.signed(master, (present + absent) as u32),
            None => label,
        }
    }

    /// If `labelled`, the disk is first checked to have its label still, since it may just have been emptied.
    fn start_label(&self, disk: DiskId, link: &Arc<Link>, labelled: bool) -> Ticket<()> {
        let label = self.label(disk);
        link.submit(Lane::Watch, move |link| {
            if labelled {
                Label::probe(link, label.pool, disk)?;
            }
            label.write(link)
        })
    }

    /// Labels a disk that is new or has come back.
    pub fn write_label(&self, disk: DiskId, link: &Arc<Link>) -> DiskResult<()> {
        let _labelling = self.labelling.lock();
        self.start_label(disk, link, false).wait()
    }

    /// Whether a label shows that its disk was used for a history other than this one.
    pub fn is_foreign(&self, label: &Label) -> bool {
        let is_forked = self.lineage.lock().excludes(label.floor);
        let ours = self.labels.lock();
        let expels_ours =
            label.expelled.iter().any(|disk| self.disks.get(*disk).is_some_and(|disk| disk.link().is_some()));
        let has_other_history = self.has_begun() && (label.epoch > ours.epoch || ours.is_forked_from(label));
        ours.expelled.contains(&label.disk) || expels_ours || has_other_history || is_forked
    }

    /// Reads every label, and writes those that are damaged again. Returns the disks that needed it.
    pub fn scrub_labels(&self) -> Vec<DiskId> {
        let mut damaged = Vec::new();
        for (disk, found) in self.disks.each(Lane::Watch, |_, link| Label::read(link)) {
            let is_damaged = !matches!(&found, Ok(Found::Disk { label, intact: true }) if !label.is_forged(self.disks.keys.cipher()));
            disk.counters.damaged_label.store(is_damaged, Relaxed);
            if is_damaged {
                disk.counters.checksum_errors.fetch_add(found.is_ok().into(), Relaxed);
                damaged.push(disk.id);
            }
        }
        if self.is_writable() {
            self.write_labels(|disk| damaged.contains(&disk));
        }
        damaged
    }
}
