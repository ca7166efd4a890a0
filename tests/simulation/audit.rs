//! The catalog's totals and lists, worked out afresh from the stripes as docs/format.md describes them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use peelfs::meta::{Key, Table, Tree, decode};
use peelfs::pool::Pool;
use peelfs::store::{Codec, SegmentId};

type Record = (u64, u32, u32, Vec<(u32, bool, [u8; 16])>, u32, Vec<(u32, u32)>, Option<(Codec, Vec<u8>)>);
type Group = (u32, u8, u64, u64, Vec<(u32, bool, u64)>);

/// The numbers in each key of a table whose values are empty.
pub fn keys(tree: &Tree, table: Table) -> Result<BTreeSet<Vec<u64>>> {
    let mut keys = BTreeSet::new();
    tree.scan(&table.key(), &table.key(), |mut key, value| {
        decode::<()>(value)?;
        keys.insert(std::iter::from_fn(|| Key::take_number(&mut key).ok()).collect());
        Ok(true)
    })?;
    Ok(keys)
}

pub fn audit(pool: &Pool) -> Result<()> {
    ensure!(!pool.store().catalog.sums().has_underflowed(), "a count has gone below zero");
    crate::sharing::audit(pool)?;
    crate::folders::audit(pool)?;
    let view = pool.store().transactions.view();
    let tree = view.tree();
    let Some((live, reclaimable, newest, unlisted, saved)) =
        tree.get::<(u64, u64, u64, Option<u64>, u64)>(&Table::Totals.key())?
    else {
        return Ok(());
    };
    let mut lives = BTreeMap::<u64, (u64, u64)>::new();
    tree.scan(&Table::Live.key(), &Table::Live.key(), |mut key, value| {
        lives.insert(Key::take_number(&mut key)?, decode(&[value, &[0]].concat())?);
        Ok(true)
    })?;
    let (mut records, groups) = (Vec::<(u64, Record)>::new(), tree.numbered::<Group>(&Table::Group.key())?);
    tree.scan(&Table::Stripe.key(), &Table::Stripe.key(), |mut key, value| {
        records.push((Key::take_number(&mut key)?, decode(&[value, &[0]].concat())?));
        Ok(true)
    })?;
    let (mut members, mut ranks) = (keys(tree, Table::GroupMember)?, keys(tree, Table::Fullness)?);
    drop(view);

    let (mut left, mut dead_bytes) = (groups.clone(), 0);
    for (segment, (_, layout, len, shards, _, holes, frames)) in records {
        let (len, (live, saved)) = (u64::from(len), lives.get(&segment).copied().unwrap_or_default());
        let damage = holes.iter().map(|(start, end)| 1 + u8::from(start < end)).max().unwrap_or(0);
        let mut slots: Vec<_> =
            shards.iter().enumerate().map(|(slot, (disk, stored, _))| (*disk, *stored, slot)).collect();
        slots.sort();
        let is_own = |group: &Group| {
            (group.0, group.1) == (layout, damage)
                && group.4.iter().zip(&slots).all(|(own, slot)| (own.0, own.1) == (slot.0, slot.1))
        };
        let (id, group) = left.iter_mut().find(|(_, group)| is_own(group)).context("a stripe has no group")?;
        let stripe = pool.store().catalog.stripe(SegmentId(segment))?.context("a record is of no stripe")?;
        (group.2, group.3) = (group.2.wrapping_sub(1), group.3.wrapping_sub(len));
        group.4.iter_mut().zip(&slots).for_each(|(own, slot)| own.2 = own.2.wrapping_sub(stripe.shard_len(slot.2)));

        let frame =
            |(at, size): (u64, &u8)| if *size == 255 { (len - at).min(32_768) } else { (u64::from(*size) + 1) * 128 };
        let packed = frames.map_or(len, |(_, sizes)| (0..).step_by(32_768).zip(&sizes).map(frame).sum());
        ensure!(live - saved <= packed && (live < len || live - saved == packed), "segment {segment:x} weighs wrong");
        let dead = Some(packed - (live - saved)).filter(|dead| *dead >= packed / 256).unwrap_or(0);
        let fullness = if live == 0 {
            0
        } else if dead == 0 {
            255
        } else {
            1 + (live - saved) * 254 / packed
        };
        let is_listed = members.remove(&vec![*id, segment]) & ranks.remove(&vec![fullness, len, segment]);
        ensure!(is_listed || unlisted.is_some_and(|first| segment >= first), "segment {segment:x} is not listed");
        ensure!(segment <= newest, "segment {segment:x} is past the newest");
        dead_bytes += dead;
    }
    ensure!(members.is_empty() && ranks.is_empty(), "{members:?} and {ranks:?} list no stripe");
    ensure!(
        (lives.values().fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1)), dead_bytes)
            == ((live, saved), reclaimable),
        "the totals are wrong"
    );
    let is_accounted =
        |(_, group): &(u64, Group)| (group.2, group.3) == (0, 0) && group.4.iter().all(|shard| shard.2 == 0);
    ensure!(left.iter().all(is_accounted), "the groups are wrong by {left:?}");
    ensure!(groups.iter().all(|(_, group)| group.2 > 0), "a group is empty");
    Ok(())
}
