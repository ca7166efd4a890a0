//! Moving the live bytes out of a segment so that it can go, and finding room for a writer that has none.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::extent::{self, Extent};
use super::{Fs, Ino, Inode};
use crate::disk::Lane;
use crate::error::{Error, Result};
use crate::store::{Need, Owner, SegmentId, Txn, Usage, View};

/// The bytes that are read and then moved in one transaction.
const BATCH: u64 = 2 << 20;
/// The segments that one round of compaction may fill before it frees any. The reserve has room for them. Each round
/// ends in a short stripe, whose padding is lost, so longer rounds give more back.
const ROUND: usize = 2;
/// How long a writer on a full pool waits for the last readers of dead segments.
const READER_DELAY: Duration = Duration::from_secs(2);

/// Segments with live bytes that cannot be read. Compaction leaves them alone.
#[derive(Default)]
pub struct Unmovable(BTreeSet<SegmentId>);

/// The extents that still lie in `segment`, in its order.
pub(super) fn live_extents(view: &View, segment: SegmentId) -> Result<Vec<(Ino, Extent)>> {
    // A range that was written again and again is listed as often, so overlaps are joined first.
    let mut owners: Vec<_> = view
        .owners(segment)?
        .iter()
        .map(|Owner { inode, offset, len }| (*inode, *offset..offset.saturating_add((*len).into())))
        .collect();
    owners.sort_by_key(|(inode, range)| (*inode, range.start));
    owners.dedup_by(|(next_inode, next), (inode, range)| {
        next_inode == inode && next.start <= range.end && {
            range.end = range.end.max(next.end);
            true
        }
    });
    let mut live = Vec::new();
    for (inode, range) in owners {
        let extents = extent::map(view.tree(), Ino(inode), &range)?;
        live.extend(
            extents.into_iter().filter(|extent| extent.span.segment == segment).map(|extent| (Ino(inode), extent)),
        );
    }
    Ok(live)
}

impl Fs {
    /// Rewrites what is live of `segment`, file by file. The segment goes with the commit after.
    pub fn relocate(&self, segment: SegmentId) -> Result<()> {
        let live = live_extents(&self.store.view(), segment)?;
        let pieces = live.into_iter().flat_map(|(ino, extent)| {
            (extent.start..extent.end())
                .step_by(BATCH as usize)
                .filter_map(move |at| Some((ino, extent.within(&(at..at + BATCH))?)))
        });
        let (mut batch, mut bytes) = (Vec::new(), 0);
        for (ino, extent) in pieces {
            batch.push((ino, extent));
            bytes += u64::from(extent.span.len);
            if bytes >= BATCH {
                self.move_extents(segment, &std::mem::take(&mut batch))?;
                bytes = 0;
            }
        }
        self.move_extents(segment, &batch)
    }

    fn move_extents(&self, segment: SegmentId, batch: &[(Ino, Extent)]) -> Result<()> {
        let located = {
            let view = self.store.view();
            if view.stripe(segment).is_none() {
                return Ok(());
            }
            batch.iter().map(|(_, extent)| view.locate(extent.span)).collect::<Result<Vec<_>>>()?
        };
        let contents: Vec<Vec<u8>> = self
            .store
            .read(Lane::Read, &located)?
            .iter()
            .map(|slices| slices.iter().map(|slice| &slice[..]).collect::<Vec<_>>().concat())
            .collect();
        self.store.transact(Need::Reserve, |txn| {
            for ((ino, read), bytes) in batch.iter().zip(&contents) {
                // Whatever was overwritten or deleted since it was read stays as it now is.
                let mut still = extent::map(txn.tree(), *ino, &(read.start..read.end()))?;
                still.retain(|now| read.within(&(now.start..now.end())) == Some(*now));
                for now in still {
                    let mut inode = Inode::load(txn.tree(), *ino)?;
                    extent::write(
                        txn,
                        *ino,
                        &mut inode,
                        now.start,
                        &bytes[(now.start - read.start) as usize..][..now.span.len as usize],
                    )?;
                }
            }
            Ok(())
        })
    }

    /// Compacts stripes that `choose` accepts, the emptiest first, for one round. Says whether it compacted any.
    pub fn compact(&self, choose: impl Fn(&Usage) -> bool) -> Result<bool> {
        self.compact_locked(&mut self.compacting.lock(), choose)
    }

    fn compact_locked(&self, unmovable: &mut Unmovable, choose: impl Fn(&Usage) -> bool) -> Result<bool> {
        let mut victims = self.store.view().usage();
        victims.retain(|usage| usage.live > 0 && choose(usage) && !unmovable.0.contains(&usage.segment));
        victims.sort_by_key(|usage| (u64::from(usage.live) << 16) / u64::from(usage.len));
        let (mut moved, mut any) = (0, false);
        for victim in victims {
            if any && moved + victim.live as usize > ROUND * self.store.segment_len() {
                break;
            }
            match self.relocate(victim.segment) {
                Ok(()) if self.store.view().is_dead(victim.segment) => any = true,
                Ok(()) | Err(Error::Lost | Error::Damaged(_)) => drop(unmovable.0.insert(victim.segment)),
                // Another program has taken the reserve. The segments that were emptied so far still go.
                Err(Error::NoSpace) => break,
                Err(error) => return Err(error),
            }
            moved += victim.live as usize;
        }
        if any {
            self.store.commit()?;
            self.store.bury();
        }
        Ok(any)
    }

    /// Lets compaction try again where it could not read, as it may after a disk has come back.
    pub fn retry_compaction(&self) {
        self.compacting.lock().0.clear();
    }

    /// Runs a transaction that needs `bytes` of room. On a full pool it first waits for all that can be freed.
    pub(super) fn with_room<T>(&self, bytes: usize, body: impl Fn(&mut Txn) -> Result<T>) -> Result<T> {
        self.store.touch();
        let mut fruitless = 0;
        loop {
            match self.store.transact(Need::Room(bytes), &body) {
                Err(Error::NoSpace) if fruitless < 2 => {}
                result => return result,
            }
            let (began, queued) = (Instant::now(), self.compacting.is_locked());
            let mut unmovable = self.compacting.lock();
            // Whoever was ahead may have freed enough for both.
            if !(queued && self.has_room(bytes)) {
                let freed = self.free_quickly(&mut unmovable, bytes)?
                    || (fruitless > 0 && self.free_patiently(&mut unmovable, began)?);
                fruitless = if freed { 0 } else { fruitless + 1 };
            }
        }
    }

    fn has_room(&self, bytes: usize) -> bool {
        let capacity = self.store.capacity();
        capacity.free.saturating_sub(capacity.scattered) >= bytes as u64
    }

    /// Frees what it can without waiting for others, and says whether there was any.
    fn free_quickly(&self, unmovable: &mut Unmovable, bytes: usize) -> Result<bool> {
        self.store.measure();
        if self.has_room(bytes) {
            return Ok(false);
        }
        // Compacting before a flush lets the moved bytes share a stripe with those that wait in memory.
        let dead = self.store.has_graves() || self.store.view().usage().iter().any(|usage| usage.live == 0);
        if !dead && self.compact_locked(unmovable, |usage| usage.reclaimable() > 0)? {
            return Ok(true);
        }
        self.store.flush()?;
        Ok(self.store.bury())
    }

    /// The last try: it waits for deleted files to be let go, and for the readers of dead segments. Says whether
    /// more may be freed by going on.
    fn free_patiently(&self, unmovable: &mut Unmovable, began: Instant) -> Result<bool> {
        self.await_reclaiming(began);
        self.store.flush()?;
        let mut freed = self.store.bury();
        while !freed && self.store.has_graves() && began.elapsed() < READER_DELAY {
            sleep(Duration::from_millis(2));
            self.store.commit()?;
            freed = self.store.bury();
        }
        self.store.measure();
        if freed || self.compact_locked(unmovable, |usage| usage.reclaimable() > 0)? {
            return Ok(true);
        }
        self.store.squeeze()?;
        self.store.measure();
        Ok(false)
    }
}
