//! Compaction: choosing the stripes whose live bytes make the next new one, so that the disks gain room.

use std::collections::{BTreeSet, VecDeque};

use super::{Purpose, Relocator, Unmovable};
use crate::error::{Error, Result};
use crate::store::{Credit, SegmentId, Usage, Width};
use crate::timeouts::RELOCATION_RETRY;

/// Compaction tries to fill the new stripe from one more victim, unless it already frees this many times the size of
/// the smallest stripe.
const WORTH_PADDING: u64 = 64;
/// With room for fewer segments than this, one more stripe may fill a disk.
const NEARLY_FULL_SEGMENTS: u64 = 8;
/// Gathered files are spread over the disks only to free one part in this many of what the pool holds, kept within these
/// counts of segments.
const WORTH_SCATTERING: (u64, [u64; 2]) = (200, [2, 32]);

impl Relocator {
    /// Writes one stripe out of those that `choose` accepts, the emptiest first. Says whether it did. Gathered files stay
    /// on their disks.
    pub fn compact(&self, choose: impl Fn(&Usage) -> bool) -> Result<bool> {
        self.compact_either(&mut self.moving.lock(), &choose)
    }

    /// Like [`Relocator::compact`], for one who cannot do without the room. If the columns of gathered stripes cannot be
    /// put together so that any comes free, their bytes go into an ordinary stripe, and have to be gathered again.
    pub fn compact_at_any_cost(&self, choose: impl Fn(&Usage) -> bool) -> Result<bool> {
        let unmovable = &mut *self.moving.lock();
        if self.compact_either(unmovable, &choose)? {
            return Ok(true);
        } else if !self.victims(unmovable, &choose)?.iter().any(|usage| usage.is_gathered) {
            return Ok(false);
        }
        // Stripes that were passed over earlier may have the columns that these lack.
        self.catalog.victims().reconsider_costly();
        if self.compact_either(unmovable, &choose)? {
            return Ok(true);
        }
        let mut stuck = self.victims(unmovable, &choose)?;
        stuck.retain(|usage| usage.is_gathered);
        let dead: u64 = stuck.iter().map(|usage| u64::from(usage.reclaimable())).sum();
        let [least, most] = WORTH_SCATTERING.1.map(|count| count * self.space.segment_len() as u64);
        let worth = (self.catalog.sums().used_bytes() / WORTH_SCATTERING.0).clamp(least, most);
        if dead >= worth && self.merge(unmovable, stuck.clone())? {
            return Ok(true);
        }
        stuck.iter().for_each(|usage| self.catalog.victims().note_costly(usage));
        Ok(false)
    }

    /// The stripes that `choose` accepts and whose bytes can move now, the emptiest first.
    fn victims(&self, unmovable: &mut Unmovable, choose: impl Fn(&Usage) -> bool) -> Result<Vec<Usage>> {
        let (mut victims, is_rewritable) = (self.catalog.victims().emptiest(choose)?, self.writer.rewritable());
        unmovable.retain(|_, since| self.clock.since(since) < RELOCATION_RETRY);
        victims.retain(|usage| !unmovable.contains_key(&usage.segment) && is_rewritable(usage.segment));
        Ok(victims)
    }

    /// Compacts ordinary stripes or gathered ones, beginning with the kind that has the emptiest.
    fn compact_either(&self, unmovable: &mut Unmovable, choose: impl Fn(&Usage) -> bool) -> Result<bool> {
        let victims = self.victims(unmovable, choose)?;
        let gathered_first = victims.first().is_some_and(|usage| usage.is_gathered);
        let (gathered, ordinary): (Vec<_>, Vec<_>) = victims.into_iter().partition(|usage| usage.is_gathered);
        Ok((gathered_first && self.merge_columns(unmovable, &gathered)?)
            || self.merge(unmovable, ordinary)?
            || (!gathered_first && self.merge_columns(unmovable, &gathered)?))
    }

    /// Users' bytes in memory get their places before a successor. While the old and the new stripe both take room, so few
    /// disks might have any that those bytes would go into narrow stripes, which hold less than `df` has said.
    pub(super) fn let_users_go_first(&self) -> Result<()> {
        let is_nearly_full = self.space.fit() < NEARLY_FULL_SEGMENTS * self.space.segment_len() as u64;
        if is_nearly_full { self.committer.commit() } else { Ok(()) }
    }

    /// Writes one gathered stripe out of `victims`, if that gains room.
    fn merge_columns(&self, unmovable: &mut Unmovable, victims: &[Usage]) -> Result<bool> {
        let mut tried = BTreeSet::new();
        for first in victims.iter().filter(|usage| tried.insert(usage.layout)) {
            let Some(width) = self.space.widths().of(self.catalog.counterpart(first.layout)).cloned() else { continue };
            let alike = Vec::from_iter(victims.iter().filter(|usage| usage.layout == first.layout).copied());
            if self.regroup_for_room(unmovable, &alike, &self.committer.for_gathering(&width))? {
                self.committer.commit()?;
                self.reclaimer.reclaim();
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Writes one ordinary stripe out of `victims`, if that gains room.
    fn merge(&self, unmovable: &mut Unmovable, mut victims: Vec<Usage>) -> Result<bool> {
        let mut may_top_up = true;
        loop {
            let mut queue = self.plan(&victims, may_top_up)?;
            let Some(first) = victims.iter().find(|usage| queue.front() == Some(&usage.segment)).copied() else {
                return Ok(false);
            };
            self.let_users_go_first()?;
            match self.move_batch(unmovable, &mut queue, Purpose::Compaction) {
                Ok(0) => victims.retain(|usage| {
                    let is_there = matches!(self.catalog.stripe(usage.segment), Ok(Some(_)));
                    is_there
                        && !unmovable.contains_key(&usage.segment)
                        && !self.catalog.victims().is_costly(usage.segment)
                }),
                Ok(_) => break,
                // A disk is so full that a new stripe may take no more than the old ones free at once.
                Err(Error::NoSpace) if may_top_up => may_top_up = false,
                Err(Error::NoSpace) => victims.retain(|usage| usage.layout != first.layout),
                // A disk has gone meanwhile.
                Err(Error::Weaker) => return Ok(false),
                Err(error) => return Err(error),
            }
        }
        self.committer.commit()?;
        self.reclaimer.reclaim();
        Ok(true)
    }

    /// Picks the victims for one new stripe, or returns an empty queue if there is no gain. They have one layout, since
    /// on a full pool the new stripe has to go to the disks that the old ones free. If it `may_top_up`, the new stripe
    /// can be filled with a part of one more victim, which is freed only with the next.
    fn plan(&self, victims: &[Usage], may_top_up: bool) -> Result<VecDeque<SegmentId>> {
        let (mut tried, widths) = (BTreeSet::new(), self.space.widths());
        for first in victims.iter().filter(|usage| tried.insert(usage.layout)) {
            let mut alike = Vec::from_iter(victims.iter().filter(|usage| usage.layout == first.layout).copied());
            let width =
                self.catalog.stripe(first.segment)?.map(|old| self.writer.successor_width(&old, Credit::InPlace));
            // If it has gone meanwhile, the caller finds that out and plans again.
            let Some(width) = width else { return Ok([first.segment].into()) };
            // A wider successor is not counted on. It may not come about, and the same stripes would be chosen for ever.
            let own = widths
                .of(self.catalog.counterpart(first.layout))
                .filter(|own| own.geometry.layout.width() < width.geometry.layout.width());
            let width = own.unwrap_or(&width);
            // A stripe that is full for its width would be cut and joined again without end.
            alike.retain(|usage| usage.reclaimable() > 0 || usage.is_short(width.segment_len()));
            let queue = self.plan_for(&alike, width, may_top_up);
            if !queue.is_empty() {
                return Ok(queue);
            }
        }
        Ok(VecDeque::new())
    }

    fn plan_for(&self, victims: &[Usage], width: &Width, may_top_up: bool) -> VecDeque<SegmentId> {
        let (segment, short_of_inodes) = (width.segment_len() as u64, self.space.is_short_of_inodes());
        let live = |victims: &[Usage]| victims.iter().map(|usage| u64::from(usage.live)).sum::<u64>();
        let gain = |victims: &[Usage]| {
            let stored: u64 = victims.iter().map(|usage| usage.stored).sum();
            i128::from(stored)
                - i128::from(width.stored_len(victims.iter().map(|usage| u64::from(usage.packed_live)).sum()))
        };
        let saves_inodes = live(victims).div_ceil(segment) < victims.len() as u64;
        if gain(victims) <= 0 && !(short_of_inodes && saves_inodes) {
            return VecDeque::new();
        }
        let mut room = Some(segment);
        let fits = |usage: &&Usage| {
            room = room.and_then(|room| room.checked_sub(usage.live.into()));
            room.is_some()
        };
        let whole = victims.iter().take_while(fits).count();
        let may_be_short = !short_of_inodes && gain(&victims[..whole]) >= (WORTH_PADDING * width.stored_len(1)).into();
        let pays_alone = gain(&victims[..whole]) > 0 || (short_of_inodes && whole > 1);
        let taken = match may_top_up {
            true => whole + usize::from(!may_be_short),
            false if pays_alone => whole,
            false => 0,
        };
        victims.iter().take(taken).map(|usage| usage.segment).collect()
    }
}
