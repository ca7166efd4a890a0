//! Damaged bytes for every parser of the format. They may cause errors, but no panic, hang or huge allocation.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};
use fastrand::Rng;
use peelfs::disk::{Area, SECTOR};
use peelfs::fs::{Ino, Kind, Rename, Seek};
use peelfs::meta::{Key, Table, encode};
use peelfs::pool::{self, Pool};
use peelfs::upkeep::Evacuate;

use crate::forge::{Specimen, mangle, numbers};
use crate::machine::Machine;
use crate::operation::{Noise, Operation};
use crate::{guard, picture, seeds};

/// Lets the owner into every directory, so that all can be removed.
fn unlock(path: &Path) -> Result<()> {
    if path.symlink_metadata()?.is_dir() {
        fs::set_permissions(path, fs::Permissions::from_mode(0o700))?;
        fs::read_dir(path)?.try_for_each(|entry| unlock(&entry?.path()))?;
    }
    Ok(())
}

/// Extracts beside the directory that the specimen's symlink points to, which must stay untouched.
fn extract(pool: &Pool, keep_partial: bool) -> Result<()> {
    let scratch = guard::scratch()?;
    let (target, elsewhere) = (scratch.path().join("target"), scratch.path().join("elsewhere"));
    [&target, &elsewhere].iter().try_for_each(fs::create_dir)?;
    let look = |path: &Path| -> Result<_> {
        let stat = path.metadata()?;
        Ok((stat.mode(), stat.uid(), stat.modified()?, fs::read_dir(path)?.count()))
    };
    let before = (look(scratch.path())?, look(&elsewhere)?);
    pool::extract(&pool.fs, Ino::ROOT, &target, &pool::ExtractOptions { keep_partial, only: Vec::new() }, &|_| ())?;
    ensure!((look(scratch.path())?, look(&elsewhere)?) == before, "extract reached outside its target");
    unlock(&target)
}

/// Reads all that can be reached, and returns an operation of each kind on it.
fn explore(pool: &Pool, rng: &mut Rng) -> Vec<Operation> {
    let (fs, noise) = (&pool.fs, Noise::new(rng, 5_000));
    let (mut seen, mut next, mut operations) = (BTreeSet::new(), vec![Ino::ROOT], Vec::new());
    for (id, _) in fs.snapshots().all() {
        let root = Ino::ROOT.in_snapshot(Some(id));
        let _ = (fs.diff(id, None, |_| Ok(())), fs.snapshots().would_free(&[id].into()));
        operations.extend([Operation::DeleteSnapshot(root), Operation::Rollback(root), Operation::Snapshot]);
        next.push(root);
    }
    while let Some(ino) = next.pop() {
        if !seen.insert(ino) {
            continue;
        }
        let size = fs.inode(ino).map_or(0, |inode| inode.size);
        for offset in [0, size.saturating_sub(1)] {
            let _ = (fs.read(ino, offset, 1 << 17), fs.seek(ino, offset, Seek::Data), fs.seek(ino, offset, Seek::Hole));
        }
        let _ = (fs.read_link(ino), fs.list_inodes(ino, 0, |_, _| false));
        fs.xattr_names(ino).iter().flatten().for_each(|name| _ = fs.xattr(ino, name));
        operations.extend([
            Operation::Write(ino, rng.usize(..70_000), noise),
            Operation::Truncate(ino, rng.usize(..70_000)),
            Operation::Chmod(ino, 0o700),
            Operation::Copy((ino, rng.usize(..20_000)), (Ino(2), 70_000), 70_000),
            Operation::Step,
            Operation::Xattr(ino, "user.0".into(), rng.bool().then_some(noise)),
            Operation::Create((ino, "new".into()), Kind::Directory),
            Operation::Link(ino, (Ino::ROOT, "linked".into())),
        ]);
        for (name, child, kind) in fs.next_names(ino, &mut 0).unwrap_or_default() {
            let place = (ino, String::from_utf8_lossy(&name).into_owned());
            let target =
                (rng.choice(seen.iter().copied()).unwrap_or(ino), ["inner", "new", "file"][rng.usize(..3)].into());
            let how = if rng.bool() { Rename::Replace } else { Rename::Exchange };
            operations.extend([
                Operation::Rename(place.clone(), target, how),
                Operation::Remove(place, kind == Kind::Directory),
            ]);
            next.push(child);
        }
    }
    rng.shuffle(&mut operations);
    operations
}

/// Does to the specimen all that a user can. Says whether it opened.
fn exercise(specimen: &Specimen, rng: &mut Rng) -> Result<bool> {
    let mut image = specimen.image.clone();
    image.0[0].plugged = rng.bool();
    let machine = Machine::new(image, 0);
    let Ok(pool) = specimen.setup.open(&machine, rng) else { return Ok(false) };
    let operations = explore(&pool, rng);
    extract(&pool, rng.bool())?;
    let disk = pool.store().disks.all().iter().map(|disk| disk.id).take(1).collect::<Vec<_>>();
    let _ = (
        pool.reporter.status(),
        pool.reporter.history(),
        pool.forecast.roomier_layout(),
        pool.upkeep().driller.drill(&disk),
        pool.upkeep().scrub(),
    );
    let _ = (pool.upkeep().repair("repair", &Evacuate::All), pool.relocator().compact(|_| rng.clone().bool()));
    operations.iter().for_each(|operation| _ = operation.perform(&pool.fs));
    let _ = (pool.reporter.status(), pool.close());
    Ok(true)
}

/// Exercises `count` spoiled specimens. Some must open and some must not, or the parsers were not reached.
fn spoil(count: u64, spoil: impl Fn(&mut Specimen, &mut Rng) -> Result<()>) -> Result<()> {
    let (specimen, mut outcomes) = (Specimen::new()?, BTreeSet::new());
    seeds::each(count, |seed| {
        let (mut specimen, mut rng) = (specimen.clone(), Rng::with_seed(seed));
        spoil(&mut specimen, &mut rng)?;
        outcomes.insert(exercise(&specimen, &mut rng)?);
        Ok(())
    });
    ensure!(outcomes.len() == 2 || seeds::replayed().is_some(), "whether they opened was always {outcomes:?}");
    Ok(())
}

#[test]
fn a_forgery_without_nonsense_is_the_same_pool() -> Result<()> {
    for in_run in [false, true] {
        let mut specimen = Specimen::new()?;
        let tables: BTreeSet<u8> = specimen.entries.keys().map(|key| key[0]).collect();
        assert!(
            tables.iter().copied().eq((1..=10).chain(12..=13).chain(16..=30).chain([32, 33, 37, 38, 39, 44, 64])),
            "a table is empty, or new: {tables:?}"
        );
        specimen.entries.retain(|key, _| !key.ends_with(b"user.0"));
        specimen.forge_entries(in_run);
        (0..specimen.setup.disks).for_each(|bay| specimen.forge_label(bay, |_| ()));
        let pool = specimen.setup.open(&Machine::new(specimen.image, 0), &mut Rng::with_seed(0))?;
        assert!(pool.store().disks.all().iter().all(|disk| disk.counters.checksum_errors.load(Relaxed) == 0));
        let [_, mut expected] = specimen.pictures;
        expected.values_mut().for_each(|node| node.xattrs.clear());
        assert!(picture::take(&pool.fs)? == expected);
    }
    Ok(())
}

#[test]
fn plain_damage_gives_the_right_files_or_an_error() -> Result<()> {
    spoil(400, |specimen, rng| {
        let area = [Area::Root, Area::Shards, Area::Journal, Area::Checkpoint][rng.usize(..4)];
        let (seed, alike) = (rng.u64(..), rng.bool());
        for bay in specimen.image.0.iter_mut().skip(rng.usize(..2)) {
            let rng = &mut Rng::with_seed(if alike { seed } else { rng.u64(..) });
            for name in bay.drive.names(area) {
                let mut bytes = bay.drive.contents(&name);
                // Headers are at the start of a sector.
                let at = (rng.usize(..=bytes.len() / SECTOR) * SECTOR + rng.usize(..100)).min(bytes.len());
                let kind = rng.u8(..6);
                match kind {
                    0 => bytes.truncate(at),
                    1 => rng.fill(&mut bytes[at..]),
                    2 => bytes.iter_mut().skip(at).take(8).for_each(|byte| *byte = 0xff),
                    3 => bytes.rotate_left(at - at % SECTOR),
                    _ => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1 << rng.u8(..8)),
                }
                bay.drive().tamper(&name, (rng.u8(..12) > 0).then_some(&bytes));
            }
        }
        let pool = specimen.setup.open(&Machine::new(specimen.image.clone(), 0), rng);
        let found = pool.and_then(|pool| picture::take(&pool.fs));
        ensure!(found.is_err() || specimen.pictures.contains(&found?), "damage in {area:?} was taken for files");
        Ok(())
    })
}

#[test]
fn nonsense_in_any_table_is_an_error() -> Result<()> {
    spoil(1_000, |specimen, rng| {
        for _ in 0..rng.usize(1..=2) {
            let keys: Vec<Vec<u8>> = specimen.entries.keys().cloned().collect();
            let tables: Vec<_> = keys.chunk_by(|one, other| one.first() == other.first()).collect();
            // Half of the picks give each table the same chance, however few keys it has.
            let keys = if rng.bool() { tables[rng.usize(..tables.len())] } else { &keys[..] };
            let [mut key, other] = [(); 2].map(|()| keys[rng.usize(..keys.len())].clone());
            let mut value = specimen.entries[&key].clone();
            match rng.u8(..10) {
                0 => value = None,
                1 => value = specimen.entries[&other].clone(),
                2 => {
                    specimen.entries.remove(&key);
                    mangle(&mut key, rng);
                }
                3 => mangle(&mut key, rng),
                _ => mangle(value.get_or_insert_default(), rng),
            }
            specimen.entries.insert(key, value);
        }
        specimen.forge_entries(rng.bool());
        Ok(())
    })
}

#[test]
fn every_number_of_every_entry_may_be_extreme() -> Result<()> {
    let specimen = Specimen::new()?;
    for (key, value) in specimen.entries.iter().filter_map(|(key, value)| Some((key, value.as_ref()?))) {
        let mut variants = Vec::new();
        let numbers = numbers(value);
        // The middle of a long value is more of the same, or opaque.
        for (_, number) in numbers.iter().enumerate().filter(|(at, _)| *at < 24 || at + 8 >= numbers.len()) {
            for extreme in [0, u32::MAX.into(), u64::MAX] {
                variants
                    .push((key.clone(), [&value[..number.start], &encode(&extreme), &value[number.end..]].concat()));
            }
        }
        let mut rest = &key[1..];
        while let (before, Ok(_)) = (&key[..key.len() - rest.len()], Key::take_number(&mut rest)) {
            for extreme in [i64::MAX as u64, u64::MAX] {
                variants.push(([before, &[8], &extreme.to_be_bytes(), rest].concat(), value.clone()));
            }
        }
        for (seed, (new_key, new_value)) in (0..).zip(variants) {
            guard::watched(format!("{new_key:x?} = {:x?}", &new_value[..new_value.len().min(100)]), || {
                let mut specimen = specimen.clone();
                specimen.entries.remove(key);
                specimen.entries.insert(new_key, Some(new_value));
                specimen.forge_entries(true);
                exercise(&specimen, &mut Rng::with_seed(seed)).map(drop)
            });
        }
    }
    Ok(())
}

#[test]
fn a_key_of_any_table_may_be_cut_short() -> Result<()> {
    let specimen = Specimen::new()?;
    let entries = Vec::from_iter(&specimen.entries);
    for (key, value) in entries.chunk_by(|one, other| one.0[0] == other.0[0]).map(|table| table[0]) {
        for short in (1..key.len().min(3)).map(|len| &key[..len]) {
            guard::watched(format!("{short:x?}"), || {
                let mut specimen = specimen.clone();
                specimen.entries.insert(short.into(), value.clone());
                specimen.forge_entries(true);
                exercise(&specimen, &mut Rng::with_seed(0)).map(drop)
            });
        }
    }
    Ok(())
}

#[test]
fn nonsense_in_labels_records_runs_and_shards_is_an_error() -> Result<()> {
    spoil(500, |specimen, rng| {
        let (mut entries, bays) = (specimen.encoded_entries(), 0..rng.usize(1..=specimen.setup.disks));
        match rng.u8(..5) {
            0 => bays.for_each(|bay| specimen.forge_label(bay, |body| mangle(body, rng))),
            1 => bays.into_iter().try_for_each(|bay| specimen.forge_shard(bay, rng))?,
            2 => {
                mangle(&mut entries, rng);
                specimen.forge_journal(&[&[0], &entries]);
            }
            3 => {
                mangle(&mut entries, rng);
                let runs = specimen.forge_run(&entries);
                specimen.forge_journal(&[&runs]);
            }
            _ => {
                let mut runs = specimen.forge_run(&entries);
                mangle(&mut runs, rng);
                specimen.forge_journal(&[&runs]);
            }
        }
        Ok(())
    })
}

#[test]
fn extract_stays_inside_its_target_whatever_the_names_are() -> Result<()> {
    let specimen = Specimen::new()?;
    let paths = picture::paths(&specimen.pictures[1]);
    for name in ["..", ".", "", "../elsewhere", "../elsewhere/x", "symlink", "symlink/x", "a\0b"] {
        for ino in ["/file", "/directory", "/symlink"].map(|path| paths[path]) {
            for kind in [Kind::File, Kind::Directory, Kind::Symlink] {
                let mut specimen = specimen.clone();
                // The root's listing is replaced by the symlink, and after it the name under test.
                specimen.entries.retain(|key, _| !key.starts_with(&[Table::Listing as u8, 1, 1]));
                for (position, entry) in [(1, (paths["/symlink"], Kind::Symlink, "symlink")), (2, (ino, kind, name))] {
                    specimen.entries.insert(vec![Table::Listing as u8, 1, 1, 1, position], Some(encode(&entry)));
                }
                specimen.forge_entries(false);
                extract(&*specimen.setup.open(&Machine::new(specimen.image, 0), &mut Rng::with_seed(0))?, true)?;
            }
        }
    }
    Ok(())
}
