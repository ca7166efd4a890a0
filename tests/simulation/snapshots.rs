//! What is said about snapshots, against the model: their differences, and what deleting them frees.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use peelfs::error::Error;
use peelfs::fs::{Change, Ino, Kind};
use peelfs::meta::{Snapshot, SnapshotId, Table};
use peelfs::store::Need;

use crate::operation::{Noise, Operation};
use crate::picture::{self, Picture};
use crate::recovery::ensure_no_leak;
use crate::rig::{Rig, Setup};
use crate::seeds;

fn rig(seed: u64) -> Result<Rig> {
    Rig::new(Setup { sharing: true, ..Setup::tiny(3, 1) }, seed)
}

/// The paths of each name, by its inode, its directory and itself.
fn names(files: &Picture) -> BTreeMap<(Ino, Ino, Vec<u8>), Vec<u8>> {
    let paths = picture::paths(files);
    let name = |(path, ino): (&String, &Ino)| {
        let (directory, name) = path.rsplit_once('/').expect("a path starts with a slash");
        ((*ino, paths.get(directory).copied().unwrap_or(Ino::ROOT), name.into()), path.clone().into())
    };
    paths.iter().map(name).collect()
}

fn check_diff(rig: &Rig, old: SnapshotId, new: Option<SnapshotId>) -> Result<()> {
    let mut found = Vec::new();
    rig.pool.fs.diff(old, new, |some| {
        found.extend(some);
        Ok(())
    })?;
    let [old, new] = [Some(old), new].map(|moment| picture::carried(&rig.model.nodes, moment, None));
    let (before, after) = (names(&old), names(&new));
    let only = |one: &BTreeMap<_, Vec<u8>>, other: &BTreeMap<_, _>| -> BTreeSet<Vec<u8>> {
        one.iter().filter(|(name, _)| !other.contains_key(*name)).map(|(_, path)| path.clone()).collect()
    };
    let with = |changes: &[Change]| -> BTreeSet<Vec<u8>> {
        found.iter().filter(|one| changes.contains(&one.change)).map(|one| one.path.clone()).collect()
    };
    let mut gone = with(&[Change::Removed]);
    gone.extend(found.iter().filter_map(|one| one.from.clone()));
    ensure!(gone == only(&before, &after), "the names that went are not those of {found:?}");
    ensure!(
        with(&[Change::Added, Change::Renamed]) == only(&after, &before),
        "the new names are not those of {found:?}"
    );
    for ((ino, ..), path) in &after {
        let contents = |node: &picture::Node| (node.mode, node.data.clone(), node.xattrs.clone());
        let differs = old.get(ino).is_some_and(|old| contents(old) != contents(&new[ino]));
        // Bytes may have been written again as they were.
        let may_be_listed = differs || (new[ino].kind == Kind::File && old.contains_key(ino) && new[ino].stored > 0);
        let is_listed = with(&[Change::Modified]).contains(path);
        ensure!(if is_listed { may_be_listed } else { !differs }, "{ino:?} is wrong in {found:?}");
    }
    Ok(())
}

#[test]
fn differences_and_freed_bytes_are_those_of_the_model_among_many_snapshots() {
    let mut freed = 0;
    seeds::each(12, |seed| {
        let rig = &mut rig(seed)?;
        for round in 0..60 {
            rig.setup.sharing = round % 3 == 0;
            rig.churn(8, 6_000)?;
            rig.perform(&Operation::Snapshot)?;
            rig.churn(2, 6_000)?;
            if round % 7 == 0 {
                rig.pool.store().committer.checkpoint()?;
                rig.pool.relocator().compact(|_| true)?;
            }
            let roots = picture::snapshots(&rig.model.nodes);
            let [old, new] = [0; 2].map(|_| rig.rng.choice(&roots).and_then(|root| root.snapshot()));
            old.map_or(Ok(()), |old| check_diff(rig, old, new).and_then(|()| check_diff(rig, old, None)))?;
            if roots.len() > 8 {
                rig.pool.fs.rollback.finish()?;
                rig.prune()?;
                let count = rig.rng.usize(1..5);
                let doomed = rig.rng.choose_multiple(roots, count);
                let promised =
                    rig.pool.fs.snapshots().would_free(&doomed.iter().filter_map(|root| root.snapshot()).collect())?;
                let before = rig.pool.fs.capacity().used;
                doomed.into_iter().try_for_each(|root| rig.perform(&Operation::DeleteSnapshot(root)).map(drop))?;
                rig.prune()?;
                ensure!(before - rig.pool.fs.capacity().used == promised.stored, "{promised:?} bytes were to be freed");
                freed += promised.written;
                rig.verify()?;
            }
        }
        rig.remount()?;
        ensure_no_leak(&rig.pool, &rig.machine, &rig.model.picture())
    });
    assert!(freed > 0, "no deletion freed anything");
}

#[test]
fn no_operation_changes_a_snapshot() -> Result<()> {
    let rig = &mut rig(0)?;
    rig.file("file", 5_000)?;
    rig.churn(40, 5_000)?;
    let snapshot = rig.perform(&Operation::Snapshot)?.and_then(Ino::snapshot);
    let (root, file) = (Ino::ROOT.in_snapshot(snapshot), rig.file("other", 10)?);
    let files = picture::carried(&rig.model.nodes, snapshot, None);
    let there = |(directory, name): (Ino, String)| (directory.in_snapshot(snapshot), name);
    for _ in 0..500 {
        let operation = match Operation::random(&mut rig.rng, &files, &[], 100) {
            Operation::Create(place, kind) => Operation::Create(there(place), kind),
            Operation::Write(ino, offset, noise) => Operation::Write(ino.in_snapshot(snapshot), offset, noise),
            Operation::Truncate(ino, size) => Operation::Truncate(ino.in_snapshot(snapshot), size),
            Operation::Punch(ino, offset, len) => Operation::Punch(ino.in_snapshot(snapshot), offset, len),
            Operation::Chmod(ino, mode) => Operation::Chmod(ino.in_snapshot(snapshot), mode),
            Operation::Link(ino, place) => Operation::Link(ino.in_snapshot(snapshot), place),
            Operation::Remove(place, directory) => Operation::Remove(there(place), directory),
            Operation::Rename(from, to, how) if rig.rng.bool() => Operation::Rename(there(from), to, how),
            Operation::Rename(from, to, how) => Operation::Rename(from, there(to), how),
            Operation::Xattr(ino, name, value) => Operation::Xattr(ino.in_snapshot(snapshot), name, value),
            Operation::Open(ino) => Operation::Copy((file, 0), (ino.in_snapshot(snapshot), 0), 10),
            _ => Operation::Link(file, (root, "new".into())),
        };
        ensure!(operation.perform(&rig.pool.fs) == Err(Error::Posix(Errno::EROFS)), "{operation:?} is not refused");
    }
    rig.verify()
}

#[test]
fn lengthening_a_file_after_a_snapshot_leaves_no_trail() -> Result<()> {
    let rig = &mut rig(0)?;
    let log = rig.file("log", 100)?;
    rig.perform(&Operation::Snapshot)?;
    for line in 1..200 {
        rig.perform(&Operation::Write(log, line * 100, Noise { seed: line as u64, len: 100 }))?;
    }
    let mut old = 0;
    rig.pool.store().transactions.view().tree().scan(&Table::Old.key(), &Table::Old.key(), |_, _| {
        old += 1;
        Ok(true)
    })?;
    ensure!(old == 3, "the inode, its old extent and the absence of its new one take {old} old values");
    rig.verify()
}

#[test]
fn shared_bytes_move_once_and_stay_shared() -> Result<()> {
    let rig = &mut Rig::new(Setup { disks: 5, ..Setup::tiny(3, 1) }, 0)?;
    let file = rig.file("file", 200_000)?;
    for hole in 0..10 {
        rig.perform(&Operation::Punch(file, hole * 20_000, 10_000))?;
    }
    for name in ["a", "b", "c"] {
        let clone = rig.file(name, 0)?;
        rig.perform(&Operation::Copy((file, 0), (clone, 0), 200_000))?;
        rig.perform(&Operation::Snapshot)?;
    }
    rig.seal()?;
    rig.compact()?;
    let sizes = |rig: &Rig| (rig.pool.fs.capacity().used, rig.pool.store().catalog.sums().sealed_bytes());
    ensure!(sizes(rig).0 == 100_000 && sizes(rig).1 < 110_000, "{:?} after compaction", sizes(rig));
    rig.ask_to_reshape(5, 2)?;
    rig.repair().context("reshaping")?;
    ensure!(sizes(rig) == (100_000, 100_000), "{:?} after a reshape", sizes(rig));
    rig.remount()?;
    ensure_no_leak(&rig.pool, &rig.machine, &rig.model.picture())
}

#[test]
fn the_count_of_snapshots_is_bounded() -> Result<()> {
    let rig = Rig::new(Setup { journal: 16 << 20, ..Setup::tiny(2, 1) }, 0)?;
    // Taking them one by one would compare each name with all the others.
    rig.pool.store().transactions.run(Need::Nothing, |txn| {
        for id in 1..=65_536_u32 {
            let snapshot = Snapshot {
                next_inode: 2,
                name: id.to_string().into(),
                created: 0,
                bytes: 0,
                is_scheduled: false,
                stored_bytes: None,
            };
            txn.tree().put(Table::Snapshot.at(id.into()), &snapshot);
        }
        txn.tree().put(Table::NextSnapshot.key(), &65_537_u32);
        Ok(())
    })?;
    let refusal = Operation::Snapshot.perform(&rig.pool.fs).err().context("one too many was taken")?;
    ensure!(refusal.to_string().contains("at most 65536 snapshots; delete some first"), "{refusal}");
    rig.pool.fs.snapshots().delete(&[SnapshotId(7)].into())?;
    Operation::Snapshot.perform(&rig.pool.fs).map(drop).context("after deleting one")
}
