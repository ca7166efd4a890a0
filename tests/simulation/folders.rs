//! Users who set and change folders' settings among their other work, through snapshots, rollbacks and power cuts.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use peelfs::error::Error;
use peelfs::fs::{Ino, Inode, Kind, Rename, Stepwise};
use peelfs::meta::{FolderId, Quota, Table, Tree};
use peelfs::pool::Pool;

use crate::audit::keys;
use crate::folder_model::{below, left_alone};
use crate::operation::{Noise, Operation};
use crate::recovery::ensure_no_leak;
use crate::rig::{Rig, Setup};
use crate::{picture, seeds};

/// Works the folders' counts out afresh, and once no retagging is left, checks each tag, as docs/format.md describes them.
pub fn audit(pool: &Pool) -> Result<()> {
    let view = pool.store().transactions.view();
    let tree = view.tree();
    let inodes = BTreeMap::from_iter(tree.numbered::<Inode>(&Table::Inode.key())?);
    let mut counts = BTreeMap::<u64, u64>::new();
    inodes.values().for_each(|inode| *counts.entry(inode.tag.folder.0).or_default() += inode.stored);
    counts.retain(|folder, bytes| *folder > 0 && *bytes > 0);
    let stored = BTreeMap::from_iter(tree.numbered::<u64>(&Table::FolderBytes.key())?);
    ensure!(counts == stored, "the folders hold {counts:?}, and are counted as {stored:?}");
    if !tree.folders().is_used() || tree.timeline().rollback().is_some() || tree.has_any(&Table::Receiving.key())? {
        return Ok(());
    }
    ensure!(!tree.has_any(&Table::Patch.key())?, "a rollback has left patches behind");
    for table in Table::OF_FILES {
        tree.scan(&table.key(), &table.key(), |rest, _| {
            let key = table.key().name(rest);
            let is_there = [key.inode(), key.owner()].iter().flatten().all(|ino| inodes.contains_key(ino));
            if is_there { Ok(true) } else { Err(Error::Failed(format!("{table:?} {rest:?} belongs to no inode"))) }
        })?;
    }
    for ino in inodes.keys().filter(|ino| **ino != Ino::ROOT.0) {
        ensure!(
            tree.has_any(&Table::Link.at(*ino))? != tree.has_any(&Table::Orphan.at(*ino))?,
            "inode {ino} is astray"
        );
    }
    if tree.has_any(&Table::Retag.key())? { Ok(()) } else { audit_tags(tree, &inodes) }
}

fn audit_tags(tree: &Tree, inodes: &BTreeMap<u64, Inode>) -> Result<()> {
    let mut around = BTreeMap::<u64, Vec<_>>::new();
    keys(tree, Table::Link)?.iter().for_each(|link| around.entry(link[0]).or_default().push(inodes[&link[1]].tag));
    for (ino, around) in around {
        let (Inode { tag, kind, links, .. }, id) = (inodes[&ino].clone(), FolderId(ino));
        let (record, is_excluded) = (tree.folders().get(id), around.iter().all(|tag| tag.is_excluded()));
        let is_right = match record {
            Some(record) => {
                (tag.folder, record.outer) == (id, around[0].folder)
                    && tag.is_excluded() == (is_excluded || record.settings.contains_key("snapshots"))
            }
            None => tag.is_excluded() == is_excluded && around.iter().any(|outer| outer.folder == tag.folder),
        };
        ensure!(is_right, "inode {ino} has {tag:?} and {record:?}, in directories with {around:?}");
        ensure!(kind == Kind::Directory || links as usize == around.len(), "inode {ino} miscounts its names");
    }
    ensure!(tree.folders().all().all(|(id, _)| inodes.contains_key(&id.0)), "a folder has no directory");
    Ok(())
}

fn quotas(rig: &Rig, file: Ino) -> Result<Vec<Quota>> {
    let folder = rig.pool.fs.inode(file)?.tag.folder;
    Ok(rig.pool.store().transactions.view().tree().folders().quotas(folder).collect())
}

/// Appends to a file, which must be refused exactly if a quota has too little left. Says whether it was.
fn check_append(rig: &mut Rig) -> Result<bool> {
    let files = rig.model.nodes.iter().filter(|(ino, node)| ino.snapshot().is_none() && node.kind == Kind::File);
    let Some((&file, node)) = rig.rng.choice(files.collect::<Vec<_>>()) else { return Ok(false) };
    let end = node.data.len();
    rig.pool.fs.rollback.finish()?;
    let left = quotas(rig, file)?.into_iter().map(Quota::left).min().map(|left| left as usize);
    let len = (left.unwrap_or(0).min(20_000) + rig.rng.usize(..2)).max(1);
    let noise = Noise::new(&mut rig.rng, len);
    rig.perform(&Operation::Write(file, end, noise))?;
    let is_refused = rig.model.nodes[&file].data.len() == end;
    ensure!(is_refused == left.is_some_and(|left| len > left), "{len} bytes, with {left:?} left: {is_refused}");
    Ok(is_refused)
}

/// Compares what each quota counts with the files below it. One with a name elsewhere, or with none, may count or not.
fn check_counts(rig: &Rig) -> Result<()> {
    rig.pool.fs.rollback.finish()?;
    rig.pool.fs.finish_retagging()?;
    // A rollback brings back the files that were deleted but open, and the next mount would free them.
    rig.pool.fs.free_unreferenced_orphans()?;
    let now = picture::of_moment(&rig.model.nodes, None);
    for (top, _) in now.iter().filter(|(_, node)| node.links > 0 && node.settings.contains_key("quota")) {
        let (inside, outside) = (below(&now, *top, |_| false), below(&now, Ino::ROOT, |ino| ino == *top));
        let sum =
            |is_in: &dyn Fn(&Ino) -> bool| now.iter().filter(|(ino, _)| is_in(ino)).map(|(_, it)| it.stored).sum();
        let least: u64 = sum(&|ino| inside.contains(ino) && !outside.contains(ino));
        let most: u64 = sum(&|ino| inside.contains(ino) || !outside.contains(ino));
        let used = rig.pool.fs.capacity_at(*top)?.used;
        ensure!((least..=most).contains(&used), "{top:?} counts {used} bytes, and has {least} to {most}");
    }
    Ok(())
}

#[test]
fn folders_match_the_model_through_rollbacks_and_power_cuts() {
    let (mut refused, mut spared, mut cut_short) = (0, 0, 0);
    seeds::each(16, |seed| {
        let mut rig = Rig::new(Setup { sharing: true, folders: true, ..Setup::tiny(3, 1).packed(seed) }, seed)?;
        for _ in 0..100 {
            rig.churn(5, 3000)?;
            let roots = picture::snapshots(&rig.model.nodes);
            match (rig.rng.u8(..10), rig.rng.choice(&roots).copied()) {
                (0, _) => rig.sync()?,
                (1, _) => {
                    if rig.rng.bool() {
                        rig.sync()?;
                    }
                    rig.crash()?;
                    cut_short += usize::from(rig.pool.fs.retagger.is_due());
                }
                (2, _) => check_counts(&rig)?,
                (3 | 4, _) => refused += usize::from(check_append(&mut rig)?),
                (5, Some(root)) if roots.len() <= 3 => {
                    rig.model
                        .open
                        .clone()
                        .into_iter()
                        .try_for_each(|ino| rig.perform(&Operation::Close(ino)).map(drop))?;
                    let [now, then] = [None, root.snapshot()].map(|at| picture::carried(&rig.model.nodes, at, None));
                    let is_done = rig.perform(&Operation::Rollback(root))?.is_some();
                    spared += usize::from(is_done && !left_alone(&now, &then).is_empty());
                }
                (6, _) => _ = rig.pool.relocator().compact(|usage| usage.reclaimable() > 0)?,
                _ => {}
            }
            rig.verify()?;
        }
        check_counts(&rig)?;
        rig.remount()?;
        ensure_no_leak(&rig.pool, &rig.machine, &rig.model.picture())
    });
    let reached = [refused, spared, cut_short];
    assert!(reached.iter().all(|count| *count >= 5) || seeds::replayed().is_some(), "only {reached:?} were reached");
}

/// The snapshot knows neither the file nor the directory, so it must not seem to have the one in the other.
#[test]
fn a_rollback_is_refused_if_a_file_that_its_snapshot_left_out_has_left_in_a_newer_directory() -> Result<()> {
    let mut rig = Rig::new(Setup::tiny(3, 1), 0)?;
    let mut make = |operation| rig.perform(&operation)?.context("nothing was made");
    let films = make(Operation::Create((Ino::ROOT, "films".into()), Kind::Directory))?;
    make(Operation::Create((films, "film".into()), Kind::File))?;
    rig.perform(&Operation::Set(films, "snapshots", Some("off".into())))?;
    let old = rig.perform(&Operation::Snapshot)?.context("no snapshot was taken")?;
    let newer = rig.perform(&Operation::Create((films, "newer".into()), Kind::Directory))?.context("no directory")?;
    rig.perform(&Operation::Rename((films, "film".into()), (newer, "film".into()), Rename::NoReplace))?;
    rig.perform(&Operation::Set(films, "snapshots", None))?;
    rig.perform(&Operation::Rename((films, "newer".into()), (Ino::ROOT, "newer".into()), Rename::NoReplace))?;
    ensure!(rig.perform(&Operation::Rollback(old))?.is_none(), "the file has lost its only name");
    rig.verify()
}

#[test]
fn a_folder_that_a_rollback_has_brought_back_goes_whole_when_that_is_undone() -> Result<()> {
    let mut rig = Rig::new(Setup::tiny(3, 1), 0)?;
    let name = (Ino::ROOT, "films".to_owned());
    let films = rig.perform(&Operation::Create(name.clone(), Kind::Directory))?.context("no directory")?;
    rig.perform(&Operation::Set(films, "snapshots", Some("off".into())))?;
    let old = rig.perform(&Operation::Snapshot)?.context("no snapshot was taken")?;
    rig.perform(&Operation::Remove(name, true))?;
    let before = rig.perform(&Operation::Rollback(old))?.context("the rollback was refused")?;
    rig.perform(&Operation::Create((films, "film".into()), Kind::File))?;
    rig.perform(&Operation::Rollback(before))?.context("the undoing was refused")?;
    rig.remount()?;
    rig.verify()
}

#[test]
fn a_file_with_names_on_both_sides_goes_back_whatever_became_of_those_inside() -> Result<()> {
    for case in 0..12 {
        let (mut rig, is_off_first) = (Rig::new(Setup::tiny(3, 1), 0)?, case % 2 == 0);
        let mut make = |parent, name: &str, kind| {
            rig.perform(&Operation::Create((parent, name.into()), kind))?.context("nothing was made")
        };
        let [one, other] = [make(Ino::ROOT, "a", Kind::Directory)?, make(Ino::ROOT, "b", Kind::Directory)?];
        let (films, documents) = if case % 4 < 2 { (one, other) } else { (other, one) };
        let file = make(films, "name", Kind::File)?;
        let [inside, outside] = [films, documents].map(|directory| (directory, "name".to_owned()));
        rig.perform(&Operation::Link(file, outside.clone()))?;
        let off = Operation::Set(films, "snapshots", Some("off".into()));
        if is_off_first {
            rig.perform(&off)?;
        }
        let old = rig.perform(&Operation::Snapshot)?.context("no snapshot was taken")?;
        rig.perform(&off)?;
        let noise = Noise::new(&mut rig.rng, 100);
        rig.perform(&Operation::Write(file, 0, noise))?;
        let changes = match case / 4 {
            0 => vec![Operation::Link(file, (films, "second".into()))],
            1 => vec![Operation::Remove(inside, false)],
            _ => vec![Operation::Remove(inside, false), Operation::Remove(outside, false)],
        };
        changes.iter().try_for_each(|change| rig.perform(change).map(drop))?;
        let before = rig.perform(&Operation::Rollback(old))?.with_context(|| format!("case {case} was refused"))?;
        rig.remount()?;
        rig.verify()?;
        rig.perform(&Operation::Rollback(before))?.with_context(|| format!("case {case} cannot be undone"))?;
        rig.remount()?;
        rig.verify()?;
    }
    Ok(())
}

#[test]
fn a_deleted_file_that_has_yet_to_be_freed_does_not_stop_a_rollback() -> Result<()> {
    let mut rig = Rig::new(Setup::tiny(3, 1), 0)?;
    let films =
        rig.perform(&Operation::Create((Ino::ROOT, "films".into()), Kind::Directory))?.context("no directory")?;
    let name = (films, "film".to_owned());
    let film = rig.perform(&Operation::Create(name.clone(), Kind::File))?.context("no file")?;
    let old = rig.perform(&Operation::Snapshot)?.context("no snapshot was taken")?;
    rig.perform(&Operation::Open(film))?;
    rig.perform(&Operation::Remove(name, false))?;
    let with_orphan = rig.perform(&Operation::Snapshot)?.context("no snapshot was taken")?;
    rig.perform(&Operation::Close(film))?;
    rig.perform(&Operation::Rollback(with_orphan))?.context("the first rollback was refused")?;
    rig.perform(&Operation::Set(films, "snapshots", Some("off".into())))?;
    rig.perform(&Operation::Rollback(old))?.context("the second rollback was refused")?;
    rig.remount()?;
    rig.verify()
}
