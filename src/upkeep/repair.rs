//! Repair: bringing the stripes to what the pool's configuration asks for.
//!
//! One job does it all, in order of urgency: rebuild what is missing and drain the disks that are leaving, drop the
//! disks that hold nothing, move stripes to the present layout, and even out the disks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::job::{self, Job, Manner};
use super::{Report, Upkeep};
use crate::disk::{Disk, DiskId, Label, Lane, Standing};
use crate::error::{Error, Result, fail};
use crate::store::{Order, Pinned, SegmentId};
use crate::text::shown;

/// Redundancy comes before users' speed.
const MANNER: Manner = Manner { width: 3, rest: 0 };
/// The stripes between commits, which is the most work that a crash undoes.
pub(super) const BATCH: usize = 64;
/// Passes that got nowhere before the job gives up. A pass can fail for a reason that the next one avoids.
const MOST_IDLE_PASSES: usize = 2;

/// Whose shards may be rebuilt on other disks, beside those of disks that are leaving.
#[derive(Clone)]
pub enum Evacuate {
    /// Those of every disk that is missing or faulted.
    All,
    Only(Vec<DiskId>),
}

impl Evacuate {
    fn covers(&self, disk: DiskId) -> bool {
        match self {
            Evacuate::All => true,
            Evacuate::Only(disks) => disks.contains(&disk),
        }
    }
}

impl Upkeep {
    /// Whether a change to the pool was begun and is not finished.
    pub fn has_unfinished_change(&self) -> bool {
        let config = self.store.config();
        let reshaping = self.store.writes_own_layout()
            && (config.tolerance as usize != self.store.layout().t()
                || self.store.view().usage().iter().any(|usage| usage.layout != config.layout));
        config.rebalance || reshaping || self.store.disks.all().iter().any(|disk| disk.is_leaving())
    }

    /// Whether a repair would find anything to do, changes to the pool aside.
    pub fn needs_repair(&self, evacuate: &Evacuate) -> bool {
        let assigned = self.store.redundancy(&[]).assigned;
        let excusable = |disk: &Arc<Disk>| !assigned.contains_key(&disk.id) && self.may_excuse(disk, evacuate);
        self.store.disks.all().iter().any(excusable) || !self.pending(evacuate).is_empty()
    }

    /// Whether the pool could do without a disk that does not work, once it holds nothing.
    fn may_excuse(&self, disk: &Disk, evacuate: &Evacuate) -> bool {
        let enough = self.store.candidates().len() >= self.store.layout().width();
        enough && evacuate.covers(disk.id) && disk.standing() == Standing::Active && disk.online().is_none()
    }

    /// Runs the job under `name`. The report includes that of a run that had to be waited for.
    pub fn repair(&self, name: &'static str, evacuate: &Evacuate) -> Result<Report> {
        self.store.check_writable()?;
        let (mut last, waited) = job::take_turn(&self.repairing);
        let earlier = last.take().filter(|_| waited).unwrap_or_default();
        let result = self.run_job(name, |job| {
            *job.report.lock() = earlier.clone();
            self.survey();
            self.rebuild(job, evacuate)?;
            self.reshape(job)?;
            self.release_disks(job, evacuate)?;
            self.rebalance(job)
        });
        let result =
            self.conclude(name, result.map(|report| Report { seconds: report.seconds + earlier.seconds, ..report }));
        *last = result.clone().ok();
        result
    }

    pub fn is_repairing(&self) -> bool {
        self.repairing.is_locked()
    }

    /// What a stripe needs, as far as there are disks for it.
    fn order(&self, stripe: &Pinned, evacuate: &Evacuate) -> Order {
        let places = stripe.places();
        let mut spares = self.store.candidates();
        let least = self.store.reserve() / 2 + stripe.shard_len(0);
        spares.retain(|spare| spare.free > least && places.iter().all(|place| place.disk != spare.disk.id));
        let mut order = Order::default();
        for (slot, place) in places.iter().enumerate() {
            let Some(disk) = self.store.disks.get(place.disk) else {
                // A disk that the pool does not list will never bring its shard back.
                order.moves.extend((!spares.is_empty()).then(|| (slot, spares.remove(0).disk)));
                continue;
            };
            let (member, online) = (disk.member(), disk.online().is_some());
            if member.leaving || (!online && evacuate.covers(disk.id)) {
                let heirs: Vec<_> = self.store.disks.all().iter().filter_map(|disk| disk.member().successor).collect();
                let heir = spares.iter().position(|spare| Some(spare.disk.id) == member.successor);
                // A disk that replaces another is kept for that one's shards.
                let other = || spares.iter().position(|spare| member.leaving || !heirs.contains(&spare.disk.id));
                if let Some(at) = heir.or_else(other) {
                    order.moves.insert(slot, spares.remove(at).disk);
                    order.salvage |= member.leaving;
                }
            } else if online && !place.stored {
                order.moves.insert(slot, disk);
            } else if online && place.suspect {
                order.check.insert(slot);
            }
        }
        order
    }

    /// The stripes that need something, those nearest to loss first, each with the bytes to be written.
    fn pending(&self, evacuate: &Evacuate) -> Vec<(SegmentId, u64)> {
        let mut margins: BTreeMap<SegmentId, isize> = self.store.redundancy(&[]).degraded.into_iter().collect();
        if self.store.disks.all().iter().any(|disk| disk.is_leaving()) {
            self.store.view().usage().iter().for_each(|usage| _ = margins.entry(usage.segment).or_insert(isize::MAX));
        }
        let mut stripes: Vec<_> = margins.into_iter().collect();
        stripes.sort_by_key(|(_, margin)| *margin);
        let bytes = |segment| {
            let stripe = self.store.view().stripe(segment)?;
            let order = self.order(&stripe, evacuate);
            let bytes: u64 = order.moves.keys().chain(&order.check).map(|slot| stripe.shard_len(*slot)).sum();
            (bytes > 0 || stripe.has_holes()).then_some(bytes)
        };
        stripes.into_iter().filter_map(|(segment, _)| Some((segment, bytes(segment)?))).collect()
    }

    fn rebuild(&self, job: &Job, evacuate: &Evacuate) -> Result<()> {
        let (mut idle_passes, failure) = (0, Mutex::new(None));
        let hopeless = Mutex::new(std::collections::BTreeSet::new());
        while idle_passes < MOST_IDLE_PASSES {
            // Stripes that are being sealed were placed before the disks changed.
            self.store.flush()?;
            let mut stripes = self.pending(evacuate);
            stripes.retain(|(segment, _)| !hopeless.lock().contains(segment));
            if stripes.is_empty() {
                return Ok(());
            }
            job.expect(stripes.iter().map(|(_, bytes)| bytes).sum());
            let (restored, attendance) = (AtomicUsize::new(0), self.store.disks.attendance());
            for batch in stripes.chunks(BATCH) {
                self.work_through(batch, MANNER, |&(segment, bytes)| {
                    let Some(stripe) = self.store.view().stripe(segment) else { return Ok(()) };
                    let outcome = self.carry_out(&stripe, &self.order(&stripe, evacuate));
                    job.record(&outcome);
                    job.report.lock().tally.add(&outcome.copied);
                    job.advance(bytes);
                    match outcome.failure {
                        Some(error) => *failure.lock() = Some(error),
                        None if outcome.incomplete || outcome.inconsistent || stripe.has_holes() => {
                            hopeless.lock().extend([segment])
                        }
                        None => _ = restored.fetch_add(1, Relaxed),
                    }
                    self.store.check_writable()
                })?;
                self.store.commit()?;
                self.store.bury();
                // Another failure changes which stripes are nearest to loss.
                if self.store.disks.attendance() != attendance {
                    break;
                }
            }
            idle_passes = if restored.into_inner() > 0 { 0 } else { idle_passes + 1 };
        }
        match failure.into_inner() {
            Some(Error::NoSpace) => {
                fail!("a disk has no room for the shards that belong on it; free some space on it, or add a disk")
            }
            failure => failure.map_or(Ok(()), Err),
        }
    }

    /// Drops the disks that are leaving, and excuses those that are missing, once they hold nothing.
    fn release_disks(&self, job: &Job, evacuate: &Evacuate) -> Result<()> {
        self.store.flush()?;
        let assigned = self.store.redundancy(&[]).assigned;
        let mut stuck = None;
        for disk in self.store.disks.all() {
            let empty = !assigned.contains_key(&disk.id);
            if disk.is_leaving() && empty {
                self.drop_disk(&disk)?;
                job.report.lock().departed.push((disk.id, disk.member().path));
            } else if disk.is_leaving() {
                stuck = Some(disk);
            } else if empty && self.may_excuse(&disk, evacuate) {
                disk.amend(|member| member.standing = Standing::Vacated);
                self.store.configure(|_| ())?;
            }
        }
        match stuck {
            Some(disk) => fail!(
                "{} still holds shards that no other disk can take; reconnect the missing disks, delete files or add a disk, then run `peelfs repair`",
                shown(&disk.path())
            ),
            None => Ok(()),
        }
    }

    fn drop_disk(&self, disk: &Arc<Disk>) -> Result<()> {
        // The disks that stay must have the whole journal before they are the only ones that count.
        self.store.configure(|_| ())?;
        self.store.disks.edit(|list| list.retain(|other| other.id != disk.id));
        self.store.configure(|_| ())?;
        if let Some(link) = disk.online()
            && let Err(error) = link.submit(Lane::Write, Label::wipe).wait()
        {
            tracing::warn!("{} has left the pool, but could not be emptied: {error}", shown(&disk.path()));
        }
        disk.disconnect(None);
        Ok(())
    }
}
