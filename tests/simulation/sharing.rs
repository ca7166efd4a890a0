//! The counts of shared ranges, the links and the two lists of old values, worked out afresh as docs/format.md says.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use peelfs::meta::{Key, Table, Tree, decode};
use peelfs::pool::Pool;

use crate::audit::keys;

/// A segment, and the start and end of some bytes of it.
type Bytes = (u64, u64, u64);

fn entries(tree: &Tree, table: Table) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let mut found = Vec::new();
    tree.scan(&table.key(), &table.key(), |key, value| {
        found.push((key.to_vec(), value.to_vec()));
        Ok(true)
    })?;
    Ok(found)
}

fn extent(value: &[u8]) -> Result<Bytes> {
    let (_, segment, offset, len): (u8, u64, u64, u64) = decode(value)?;
    Ok((segment, offset, offset + len))
}

/// The extents among the old values.
fn old_extents(tree: &Tree) -> Result<Vec<Bytes>> {
    let (mut extents, mut lifetimes) = (Vec::new(), BTreeSet::new());
    for (key, value) in entries(tree, Table::Old)? {
        let ((key, first), (last, old)): (_, (u64, Option<Vec<u8>>)) = (key.split_at(key.len() - 5), decode(&value)?);
        let first = u64::from(!u32::from_be_bytes(first[1..].try_into()?));
        lifetimes.insert((last, first, key.to_vec()));
        extents.extend(old.filter(|_| key[0] == Table::Extent as u8).map(|old| extent(&old)).transpose()?);
        let is_needed = tree.timeline().all().iter().any(|(id, _)| (first..=last).contains(&id.0.into()));
        ensure!(is_needed || tree.has_any(&Table::Deleted.key())?, "an old value of {key:?} is for no snapshot");
    }
    for (key, _) in entries(tree, Table::Lifetime)? {
        let mut rest = &key[..];
        let listed = (Key::take_number(&mut rest)?, Key::take_number(&mut rest)?, rest.to_vec());
        ensure!(lifetimes.remove(&listed), "{listed:?} is no old value");
    }
    ensure!(lifetimes.is_empty(), "{lifetimes:?} are not listed");
    Ok(extents)
}

fn audit_links(tree: &Tree) -> Result<()> {
    let mut listed = BTreeSet::new();
    for (key, value) in entries(tree, Table::Listing)? {
        let mut rest = &key[..];
        listed.insert(vec![decode(&value)?, Key::take_number(&mut rest)?, Key::take_number(&mut rest)?]);
    }
    let (links, is_complete) = (keys(tree, Table::Link)?, tree.get(&Table::Linked.key())? == Some(None::<(u64, u64)>));
    ensure!(if is_complete { links == listed } else { links.is_subset(&listed) }, "the links are wrong");
    Ok(())
}

pub fn audit(pool: &Pool) -> Result<()> {
    let view = pool.store().transactions.view();
    let tree = view.tree();
    if tree.timeline().rollback().is_none() {
        audit_links(tree)?;
    }
    // At each edge, how the counts of present extents, old ones, and what the table says of both, change.
    let mut edges: BTreeMap<(u64, u64), [i64; 4]> = BTreeMap::new();
    let mut add = |(segment, start, end): Bytes, which: usize, count: u64| {
        edges.entry((segment, start)).or_default()[which] += count as i64;
        edges.entry((segment, end)).or_default()[which] -= count as i64;
    };
    entries(tree, Table::Extent)?.iter().try_for_each(|(_, value)| extent(value).map(|bytes| add(bytes, 0, 1)))?;
    old_extents(tree)?.into_iter().for_each(|bytes| add(bytes, 1, 1));
    for (key, value) in entries(tree, Table::Shared)? {
        let (mut rest, (len, files, snapshots)): (_, (u64, u64, u64)) = (&key[..], decode(&value)?);
        let (segment, end) = (Key::take_number(&mut rest)?, Key::take_number(&mut rest)?);
        ensure!(files + snapshots > 0, "a range without extents is listed");
        add((segment, end - len, end), 2, files);
        add((segment, end - len, end), 3, snapshots);
    }
    let (mut counts, mut start, mut live, mut held) = ([0; 4], 0, 0, 0);
    for ((segment, end), change) in edges {
        let is_right = counts[..2] == counts[2..] || counts == [1, 0, 0, 0];
        ensure!(is_right, "bytes {start} to {end} of segment {segment:x} have the counts {counts:?}");
        live += if counts[0] + counts[1] > 0 { end - start } else { 0 };
        held += if counts[0] == 0 && counts[1] > 0 { end - start } else { 0 };
        (counts, start) = (std::array::from_fn(|which| counts[which] + change[which]), end);
    }
    let totals = (pool.store().catalog.sums().live_bytes(), view.held().written);
    ensure!(totals == (live, held), "{totals:?} are counted as live and as held, and {:?} are", (live, held));
    Ok(())
}
