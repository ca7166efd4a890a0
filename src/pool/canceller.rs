//! Cancelling the changes of disks and layout that are under way.
//!
//! A cancel is one commit that turns the changes around: the new disks become the ones that leave, and the former layout
//! the one to move to. The repair job then moves the data back under its usual rules, so no step is less safe than the
//! change was, and after a power cut either the change or its undoing goes on.

use std::sync::Arc;

use crate::code::Layout;
use crate::disk::{Condition, Disk, DiskId, Disks, Health, Standing, Transition};
use crate::error::{Result, fail};
use crate::store::{Catalog, Committer, Config, Configuration, Epoch, LayoutId, Space, Store, Widening};
use crate::text::{count, shown, size};
use crate::upkeep::Repairer;

pub struct Canceller {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    committer: Arc<Committer>,
    repairer: Arc<Repairer>,
}

/// What it takes to get back to the pool as it was.
struct Reversal {
    /// The disks that were on their way out, and stay.
    kept: Vec<Arc<Disk>>,
    /// The disks that came with the changes, and leave.
    rejected: Vec<Arc<Disk>>,
    /// The former layout, during a reshape.
    layout: Option<LayoutId>,
}

impl Reversal {
    fn rejects(&self, id: DiskId) -> bool {
        self.rejected.iter().any(|disk| disk.id == id)
    }
}

impl Canceller {
    pub(super) fn new(store: &Store, repairer: Arc<Repairer>) -> Canceller {
        Canceller {
            disks: store.disks.clone(),
            epoch: store.epoch.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            committer: store.committer.clone(),
            repairer,
        }
    }

    /// Records that every change is to be undone, and says in sentences what will then hold.
    pub fn cancel(&self) -> Result<Vec<String>> {
        self.epoch.check_writable()?;
        self.repairer.cancel(|| {
            let reversal = self.plan();
            let outcome = self.describe(&reversal);
            if outcome.is_empty() && self.repairer.is_reshaping() {
                fail!("the pool has no record of an earlier layout; choose one with `peelfs reshape`");
            } else if outcome.is_empty() {
                fail!("no add, remove, replace or reshape is under way, so there is nothing to cancel");
            }
            let layout =
                reversal.layout.and_then(|id| self.config.layout_of(id)).unwrap_or_else(|| self.config.layout());
            self.check_disks(&reversal, &layout)?;
            self.check_attendance(&reversal)?;
            self.check_room(&reversal, &layout)?;
            self.committer.configure(|config| self.reverse(&reversal, config)).map(|()| outcome)
        })
    }

    fn plan(&self) -> Reversal {
        let config = self.config.get();
        let is_new = |disk: &Arc<Disk>| {
            let is_added = config.rebalance && config.undo.added.contains(&disk.id);
            let is_rejected = disk.is_leaving() && config.undo.rejected.contains(&disk.id);
            is_added || is_rejected || self.disks.predecessor(disk.id).is_some()
        };
        let (rejected, mut kept): (Vec<_>, Vec<_>) = self.disks.all().into_iter().partition(is_new);
        kept.retain(|disk| disk.is_leaving());
        Reversal { kept, rejected, layout: config.undo.layout.filter(|_| self.repairer.is_reshaping()) }
    }

    fn describe(&self, reversal: &Reversal) -> Vec<String> {
        let kept = reversal.kept.iter().map(|disk| format!("{} stays in the pool", shown(&disk.path())));
        let rejected = reversal.rejected.iter().map(|disk| format!("{} has left the pool", shown(&disk.path())));
        let layout = reversal.layout.map(|_| "the pool has its old layout".to_owned());
        let mut outcome: Vec<_> = kept.chain(rejected).chain(layout).collect();
        let config = self.config.get();
        if outcome.is_empty() && (config.rebalance || config.shaping.widening == Widening::ForRoom) {
            outcome.push("the rebalance has stopped, and the pool keeps its disks".into());
        }
        outcome
    }

    /// Whether the disk that `new` replaces works, and so can take its shards back.
    fn has_way_back(&self, new: &Disk) -> bool {
        self.disks.predecessor(new.id).is_some_and(|old| old.online().is_some())
    }

    fn check_disks(&self, reversal: &Reversal, layout: &Layout) -> Result<()> {
        let mut staying = self.disks.all();
        staying.retain(|disk| !reversal.rejects(disk.id));
        if staying.len() < layout.width() {
            fail!(
                "the layout needs {}, and a cancel would leave {}; let the change end, then use `peelfs reshape` and `peelfs disk remove`",
                count(layout.width(), "disk"),
                staying.len()
            );
        }
        let away: Vec<_> =
            staying.iter().filter(|disk| disk.online().is_none()).map(|disk| shown(&disk.path())).collect();
        let is_needed = |new: &&Arc<Disk>| {
            let Condition { health, is_offline, .. } = new.condition();
            let is_counted_on = (health == Health::Online || is_offline) && !new.is_leaving();
            let is_in_use = is_counted_on && self.catalog.share(new.id).stored > 0;
            is_in_use && !self.has_way_back(new) && staying.len() - away.len() < layout.width()
        };
        match reversal.rejected.iter().find(is_needed) {
            Some(new) => fail!(
                "the data would be less safe without {}, whose shards no other disk can take; bring back {} first, or let the change end and use `peelfs disk replace`",
                shown(&new.path()),
                away.join(", ")
            ),
            None => Ok(()),
        }
    }

    /// An old disk counts again in place of its successor, even if it is away.
    fn check_attendance(&self, reversal: &Reversal) -> Result<()> {
        let mut quorum = self.disks.quorum();
        for old in reversal.kept.iter().filter(|old| old.online().is_none() && old.standing() == Standing::Vacated) {
            if old.successor().and_then(|id| self.disks.get(id)).is_some_and(|new| new.online().is_some()) {
                quorum = quorum.without_one();
                if !quorum.may_begin() {
                    let path = shown(&old.path());
                    fail!(
                        "too few disks would be left to write to the pool; bring back {path} first, or let the replace end"
                    );
                }
            }
        }
        Ok(())
    }

    fn check_room(&self, reversal: &Reversal, layout: &Layout) -> Result<()> {
        // Only a change that brought room can leave too little when it is undone.
        let candidates = self.space.candidates();
        if reversal.layout.is_none() && reversal.rejected.iter().all(|disk| disk.is_leaving()) {
            return Ok(());
        }
        let staying = candidates.iter().filter(|candidate| !reversal.rejects(candidate.disk.id));
        let kept = reversal.kept.iter().filter(|disk| candidates.iter().all(|other| other.disk.id != disk.id));
        let mut rooms: Vec<u64> = staying
            .map(|candidate| (candidate.disk.id, candidate.free))
            .chain(kept.filter_map(|disk| Some((disk.id, disk.online()?.space().free + self.copied_from(disk)))))
            .map(|(id, free)| (free + self.catalog.share(id).total()).saturating_sub(self.space.floor()))
            .collect();
        // Nothing is known of the room on a disk that is away.
        rooms.resize(rooms.len().max(layout.width()), rooms.iter().copied().max().unwrap_or(0));
        let (room, used) = (self.space.fit_with(layout, &rooms), self.catalog.sums().used_bytes());
        if room < used {
            fail!(
                "the pool as it was holds {}, and {} is in use; delete files first, or let the change end",
                size(room),
                size(used)
            );
        }
        Ok(())
    }

    /// The bytes that a disk still has, although they are counted for its successor.
    fn copied_from(&self, old: &Disk) -> u64 {
        old.successor().map_or(0, |new| self.catalog.share(new).total())
    }

    fn reverse(&self, reversal: &Reversal, config: &mut Config) {
        for disk in &reversal.kept {
            disk.transit(Transition::Keep);
            if disk.online().is_some() || disk.successor().is_some() {
                disk.transit(Transition::Activate);
            }
        }
        for disk in &reversal.rejected {
            disk.transit(Transition::Remove);
            if self.disks.predecessor(disk.id).is_some() {
                disk.transit(Transition::Vacate);
            }
        }
        config.undo.rejected = reversal.rejected.iter().map(|disk| disk.id).collect();
        config.undo.added.clear();
        // A disk that was partly drained gets its share back, since a stripe needs room on many.
        config.rebalance = reversal.kept.iter().any(|disk| disk.online().is_some() && disk.successor().is_none());
        match reversal.layout.filter(|old| *old != config.layout) {
            Some(old) => {
                let t = self.catalog.t_of(old) as u32;
                (config.layout, config.tolerance) = (old, config.tolerance.min(t));
                config.shaping.is_locality_fixed = config.shaping.was_locality_fixed;
                // What a reshape has made narrow is widened again. A rebalance has made nothing narrow.
                config.shaping.widening =
                    if config.shaping.widening == Widening::All { Widening::All } else { Widening::None };
            }
            None => config.shaping.widening = Widening::None,
        }
    }
}
