//! Reading stripes as the tree has them, without trusting what is read.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::groups::{Group, GroupId, Groups};
use super::tables::{DEAD, Rank, Totals, decode_live};
use crate::disk::{Keys, Serial};
use crate::error::{Error, Result};
use crate::meta::{Key, Table, Tree, decode};
use crate::store::stripe::segment::{Count, OWNERS_PER_LIST};
use crate::store::stripe::{MAX_SEGMENT_LEN, Stripe, StripeRecord};
use crate::store::{Configuration, Epoch, LayoutId, SegmentId};

pub const DAMAGED: Error = Error::Damaged("the table of segments");

/// More than any pool holds, and so little that sums of it do not overflow.
const MAX_BYTES: u64 = 1 << 56;

fn is_possible(group: &Group) -> bool {
    (1..=group.len).contains(&group.stripes) && group.shards.iter().all(|(_, bytes)| *bytes <= MAX_BYTES)
}

pub struct Records {
    config: Arc<Configuration>,
    epoch: Arc<Epoch>,
    keys: Keys,
    /// The epoch in which the history ended when it was opened.
    opened_in: u32,
}

/// What the catalog starts from.
#[derive(Default)]
pub struct Opening {
    pub groups: Groups,
    pub totals: Totals,
    /// The stripes that a crash left with nothing referring to them.
    pub dead: Vec<SegmentId>,
}

impl Records {
    pub fn new(config: Arc<Configuration>, epoch: Arc<Epoch>, keys: Keys, opened_in: u32) -> Records {
        Records { config, epoch, keys, opened_in }
    }

    pub fn t_of(&self, layout: LayoutId) -> usize {
        self.config.geometry(layout).map_or(0, |geometry| geometry.layout.t())
    }

    pub fn counterpart(&self, layout: LayoutId) -> LayoutId {
        self.config.counterpart(layout)
    }

    /// A serial that is yet to be handed out would come to name two things.
    fn is_past(&self, serial: u64) -> bool {
        Serial(serial).epoch() <= self.opened_in.max(self.epoch.number())
    }

    fn stripe(&self, segment: SegmentId, value: &[u8]) -> Result<Stripe> {
        // The fields that a record leaves out at its end read as zeros.
        let record: StripeRecord = decode(&[value, &[0, 0, 0]].concat())?;
        let geometry = self.config.geometry(record.layout).filter(|known| known.layout.width() == record.shards.len());
        let is_sized = (1..=MAX_SEGMENT_LEN).contains(&(record.len as usize))
            && record.owner_lists <= record.len.div_ceil(OWNERS_PER_LIST as u32 / 2)
            && record
                .packing
                .frames
                .as_ref()
                .is_none_or(|frames| frames.fit(record.len as usize) && record.gathered.is_none());
        let keys = self.keys.salted(record.packing.salt.as_ref()).ok_or(DAMAGED)?;
        let is_sound = is_sized && self.is_past(record.serial.0) && self.is_past(segment.0);
        Ok(Stripe::new(segment, geometry.filter(|_| is_sound).ok_or(DAMAGED)?, record, keys))
    }

    pub fn get(&self, tree: &Tree, segment: SegmentId) -> Result<Option<Stripe>> {
        tree.bytes(&Table::Stripe.at(segment.0))?.map(|value| self.stripe(segment, &value)).transpose()
    }

    /// The first few stripes from `first` on.
    pub fn page(&self, tree: &Tree, first: SegmentId, most: usize) -> Result<Vec<Stripe>> {
        let mut stripes = Vec::new();
        tree.scan(&Table::Stripe.key(), &Table::Stripe.at(first.0), |mut key, value| {
            stripes.push(self.stripe(SegmentId(Key::take_number(&mut key)?), value)?);
            Ok(stripes.len() < most)
        })?;
        Ok(stripes)
    }

    /// The first few stripes from `first` on, each with its live bytes.
    pub fn counted_page(&self, tree: &Tree, first: SegmentId, most: usize) -> Result<Vec<(Stripe, Count)>> {
        let (stripes, mut counts) = (self.page(tree, first, most)?, BTreeMap::new());
        let last = stripes.last().map(|stripe| stripe.segment);
        tree.scan(&Table::Live.key(), &Table::Live.at(first.0), |mut key, value| {
            let segment = SegmentId(Key::take_number(&mut key)?);
            counts.insert(segment, decode_live(value)?);
            Ok(Some(segment) < last)
        })?;
        let lives: Vec<_> = stripes.iter().map(|stripe| counts.remove(&stripe.segment).unwrap_or_default()).collect();
        Ok(stripes.into_iter().zip(lives).collect())
    }

    /// Reads the groups and the totals, unless the pool is of format 1.
    pub fn open(&self, tree: &Tree) -> Result<Option<Opening>> {
        let Some(totals) = tree.get::<Totals>(&Table::Totals.key())? else { return Ok(None) };
        let mut opening = Opening { totals, ..Opening::default() };
        for (id, group) in tree.numbered::<Group>(&Table::Group.key())? {
            let fits =
                self.config.geometry(group.layout).is_some_and(|known| known.layout.width() == group.shards.len());
            if !fits || !is_possible(&group) || id > u32::MAX.into() || !opening.groups.load(GroupId(id), group) {
                return Err(DAMAGED);
            }
        }
        let mut next = Some(Rank::first(DEAD));
        while let Some(rank) = next.map_or(Ok(None), |from| from.find(tree))?.filter(|rank| rank.fullness == DEAD) {
            opening.dead.push(rank.segment);
            next = rank.successor();
        }
        let is_sound = self.is_past(totals.newest.0) && totals.live.max(totals.reclaimable) <= MAX_BYTES;
        if is_sound && opening.groups.bytes() <= MAX_BYTES { Ok(Some(opening)) } else { Err(DAMAGED) }
    }

    /// Works them out for a pool of format 1, from every stripe, `page` at a time.
    pub fn count(&self, tree: &Tree, page: usize) -> Result<Opening> {
        let (mut opening, mut next) = (Opening::default(), Some(SegmentId(0)));
        tree.scan(&Table::Live.key(), &Table::Live.key(), |_, value| {
            opening.totals.change(None, Count::default(), decode_live(value)?);
            Ok(true)
        })?;
        while let Some(first) = next.take() {
            for (stripe, live) in self.counted_page(tree, first, page)? {
                opening.groups.count(&stripe, 1);
                opening.totals.add_stripe(stripe.packed_len, live);
                (opening.totals.newest, opening.totals.unlisted) = (stripe.segment, Some(SegmentId(0)));
                opening.dead.extend((live.bytes == 0).then_some(stripe.segment));
                next = stripe.segment.successor();
            }
        }
        Ok(opening)
    }
}
