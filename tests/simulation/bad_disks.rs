//! Invariant 12: whatever lies on a few disks, the others still open, and stay writable.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use peelfs::crypto::KeyRing;
use peelfs::disk::{Area, CHECKSUM, DiskId, Keys, Label, PoolId, Position, SECTOR, Serial};
use peelfs::meta::Table;
use peelfs::pool::{Access, Pool};

use crate::drive::Drive;
use crate::keys::CHEAP;
use crate::machine::{Image, Machine};
use crate::rig::{Rig, Setup};
use crate::seeds;

const LAST: u32 = Serial::LAST_EPOCH;

fn label_of(drive: &Drive) -> Result<Label> {
    Label::decode(&drive.contents(&Area::Root.file("label.a"))).label().context("the label is damaged")
}

fn relabel(drive: &mut Drive, label: &Label) {
    Label::COPIES.iter().for_each(|copy| drive.tamper(&Area::Root.file(copy), Some(&label.encode())));
}

/// A pool with a file, which has been mounted twice and is closed.
fn closed(setup: Setup, seed: u64) -> Result<Rig> {
    let mut rig = Rig::new(setup, seed)?;
    rig.file("file", 60_000)?;
    rig.remount()?;
    rig.unmount()?;
    Ok(rig)
}

/// Writes to the pool through several mounts, and checks that nothing false has stayed on any disk.
fn goes_on(rig: &mut Rig) -> Result<()> {
    for mount in 0..3 {
        rig.mount()?;
        ensure!(rig.pool.store().epoch.is_writable(), "{:?}", rig.pool.reporter.read_only_reason());
        rig.file(&format!("after{mount}"), 60_000)?;
        rig.repair()?;
        rig.unmount()?;
    }
    for bay in &rig.machine.image().0[..rig.setup.disks] {
        let label = label_of(&bay.drive)?;
        ensure!(
            label.epoch < 300 && label.expelled.is_empty() && !label.is_forged(rig.pool.store().disks.keys.cipher())
        );
        ensure!(bay.drive.names(Area::Journal).len() == 1, "a stray journal stays");
        let file = bay.drive.contents(&Area::Root.file("label.a"));
        ensure!(file[SECTOR..].iter().all(|byte| *byte == 0), "the end of a long label stays");
    }
    Ok(())
}

/// A journal with one sound record, of an empty map.
fn sound_journal(keys: &Keys, serial: Serial) -> Vec<u8> {
    let payload = keys.encrypt(&[0]);
    let covered = [&[0; CHECKSUM][..], &(payload.len() as u64).to_le_bytes(), &payload].concat();
    [&keys.checksum(serial, 0, &covered), &covered[..]].concat()
}

const LIES: u64 = 16;

/// Puts the lie number `kind` on a disk. Even an encrypted pool's `keys` may be the liar's.
fn lie(kind: u64, drive: &mut Drive, members: &[DiskId], keys: &Keys, rng: &mut Rng) -> Result<()> {
    let mut label = label_of(drive)?;
    let far = Serial::origin(LAST - rng.u32(..3), rng.u64(..));
    match kind {
        0 => label.epoch = LAST - rng.u32(..3),
        1 => label.epoch = u32::MAX,
        2 => (label.epoch, label.origin, label.floor.journal) = (far.epoch(), far, far),
        3 => label.floor = Position { journal: Serial(u64::MAX), records: u64::MAX },
        4 => label.floor.records += 1,
        5 => label.floor.journal.0 -= 1 << rng.u8(..40),
        6 => label.origin.0 ^= 1 << 20,
        7 => label.expelled = (0..6_530).map(|_| DiskId(rng.u32(1 << 28..))).collect(),
        8 => label.expelled = rng.choose_multiple(members.iter().copied(), 2),
        9 => {
            let (master, ring) = KeyRing::create(&b"other".to_vec().into(), CHEAP, 0)?;
            label.ring = label.ring.xor(Some(ring.renewed(&master, u32::MAX)));
        }
        10 => label.ring.iter_mut().for_each(|ring| ring.revision = u64::MAX),
        11 => drive.tamper(&Area::Journal.file(far), Some(&[])),
        12 => drive.tamper(&Area::Journal.file(far), Some(&sound_journal(keys, far))),
        13 => drive.tamper(&Label::marker(PoolId([0; 16]), label.disk), Some(&[])),
        14 => label.disk = members[rng.usize(..members.len())],
        _ => drive.tamper(&Area::Checkpoint.file(far), Some(&[1])),
    }
    match (rng.u8(..3), keys.cipher()) {
        (0, Some(master)) => label = label.signed(master, rng.u32(..)),
        (1, _) => label.signature = None,
        _ => {}
    }
    relabel(drive, &label);
    Ok(())
}

#[test]
fn a_few_disks_cannot_spoil_the_others() {
    seeds::each(6 * LIES, |seed| {
        let (kind, variant) = (seed % LIES, seed / LIES);
        let (width, t) = [(5, 2), (3, 1), (2, 1)][variant as usize / 2 % 3];
        // Either disk of a mirror can go on alone, so the other cannot deny that it has made one more commit.
        let kind = if width == 2 && kind == 4 { 2 } else { kind };
        let mut rig = closed(Setup { key: (variant % 2 == 1).then_some("key"), ..Setup::tiny(width, t) }, seed)?;
        let (rng, disks) = (&mut Rng::with_seed(seed), rig.pool.store().disks.clone());
        let members = Vec::from_iter(disks.all().iter().map(|disk| disk.id));
        let (collude, plot) = (rng.bool(), rng.u64(..));
        for (at, bay) in rng.choose_multiple(0..width, t).into_iter().enumerate() {
            let (kind, plot) = if collude || at == 0 { (kind, plot) } else { (rng.u64(..LIES), rng.u64(..)) };
            rig.machine.with(bay, |bay, _| lie(kind, bay.drive(), &members, &disks.keys, &mut Rng::with_seed(plot)))?;
        }
        goes_on(&mut rig).with_context(|| format!("lie {kind} on {t} of {width} disks"))
    });
}

#[test]
fn a_lie_is_not_copied_when_a_mount_is_made_writable() -> Result<()> {
    for kind in 0..9 {
        let mut rig = closed(Setup::tiny(3, 1), kind)?;
        let pool = Pool::open(&rig.machine.media, rig.setup.options(Access::Read, 0))?;
        let (disks, members) = (&pool.store().disks, [rig.disk_in(1)?, rig.disk_in(2)?]);
        rig.machine.with(0, |bay, rng| lie(kind, bay.drive(), &members, &disks.keys, rng))?;
        pool.make_writable()?;
        pool.close()?;
        goes_on(&mut rig)?;
    }
    Ok(())
}

#[test]
fn without_the_key_not_even_all_the_labels_together_are_believed() -> Result<()> {
    for (kind, is_stripped) in [0, 7, 8].into_iter().flat_map(|kind| [(kind, false), (kind, true)]).chain([(4, false)])
    {
        let mut rig = closed(Setup { key: Some("key"), ..Setup::tiny(3, 1) }, 0)?;
        let members = [rig.disk_in(0)?];
        for bay in 0..3 {
            rig.machine.with(bay, |bay, _| {
                let signature = label_of(&bay.drive)?.signature.filter(|_| !is_stripped);
                lie(kind, bay.drive(), &members, &Keys::Plain(PoolId([0; 16])), &mut Rng::with_seed(0))?;
                let label = Label { signature, ..label_of(&bay.drive)? };
                relabel(bay.drive(), &label);
                anyhow::Ok(())
            })?;
        }
        goes_on(&mut rig).with_context(|| format!("lie {kind}"))?;
    }
    Ok(())
}

#[test]
fn the_keys_are_read_from_labels_that_release_0_2_made_too_long_for_itself() -> Result<()> {
    let mut rig = closed(Setup { key: Some("key"), ..Setup::tiny(3, 1) }, 0)?;
    let keys = rig.pool.store().disks.keys.clone();
    let master = keys.cipher().context("it is encrypted")?;
    for bay in 0..3 {
        let label = rig.machine.with(bay, |bay, _| label_of(&bay.drive))?;
        let label = Label { expelled: (0..7_000).map(|id| DiskId(u32::MAX - id)).collect(), ..label }.signed(master, 3);
        rig.machine.with(bay, |bay, _| relabel(bay.drive(), &label));
    }
    rig.mount()?;
    ensure!(
        rig.pool.store().epoch.is_writable() && label_of(&rig.machine.image().0[0].drive)?.encode().len() == SECTOR
    );
    Ok(())
}

/// Mounts and closes a copy of the pool `mounts` times. Without `has_lineage`, it is left as release 0.2 would.
fn aged(setup: &Setup, image: &Image, mounts: u32, has_lineage: bool, rng: &mut Rng) -> Result<Image> {
    let machine = Machine::new(image.clone(), 0);
    for _ in 0..mounts {
        let pool = setup.open(&machine, rng)?;
        if !has_lineage {
            pool.store().transactions.run(peelfs::store::Need::Upkeep, |txn| {
                (0..10).for_each(|epoch| txn.tree().delete(Table::Lineage.at(epoch)));
                Ok(())
            })?;
        }
        pool.close()?;
    }
    Ok(machine.image())
}

#[test]
fn a_disk_from_a_copy_of_the_pool_is_refused_whichever_was_mounted_more_often() -> Result<()> {
    for (width, t) in [(2, 1), (3, 1), (5, 2)] {
        let mut rig = closed(Setup::tiny(width, t), 0)?;
        let start = rig.machine.image();
        for (ours, theirs, has_lineage) in [
            (1, 1, true),
            (1, 3, true),
            (3, 1, true),
            (1, 1, false),
            // Only disks that outnumber it can tell these from a disk that has come back as it was long ago.
            (1, 3, false),
            (0, 1, true),
        ] {
            if width == 2 && (ours == 0 || (ours != theirs && !has_lineage)) {
                continue;
            }
            let own = aged(&rig.setup, &start, ours, has_lineage, &mut rig.rng)?;
            let mut mixed = own.clone();
            mixed.0[..t].clone_from_slice(&aged(&rig.setup, &start, theirs, has_lineage, &mut rig.rng)?.0[..t]);
            let (machine, case) = (Machine::new(mixed, 0), format!("{width} disks, {ours} and {theirs} mounts"));
            let refusal = rig.setup.open(&machine, &mut rig.rng).err().context(case.clone())?;
            ensure!(
                format!("{refusal:#}").contains("two copies") && machine.lock().calls.changing == 0,
                "{case}: {refusal:#}"
            );
            let rest = Pool::open(&machine.media[t..], rig.setup.options(Access::Write, 0))?;
            rig.promise.check(&rest)?;
            ensure!(rest.store().epoch.is_writable() == (width > 2), "{case}");
        }
    }
    Ok(())
}

#[test]
fn a_replaced_disk_of_a_mirror_cannot_deny_the_floor_of_the_other() -> Result<()> {
    for rotten in [Some(&[0; SECTOR][..]), None] {
        let mut rig = closed(Setup::tiny(2, 1), 0)?;
        let old = rig.machine.image().0[0].clone();
        rig.mount()?;
        rig.ask_to_replace(0, 2)?;
        rig.repair()?;
        rig.remount()?;
        rig.file("new", 60_000)?;
        rig.unmount()?;
        rig.machine.with(1, |bay, _| {
            let journals = bay.drive.names(Area::Journal);
            journals.iter().for_each(|name| bay.drive().tamper(name, rotten));
        });
        let mut mixed = rig.machine.image();
        mixed.0[0] = old;
        let machine = Machine::new(mixed, 0);
        let pool = Pool::open(&machine.media[..2], rig.setup.options(Access::Write, 0));
        ensure!(!pool.is_ok_and(|pool| pool.store().epoch.has_begun()), "the older history is written to");
    }
    Ok(())
}

#[test]
fn a_mounted_pool_does_not_take_back_a_disk_from_an_older_copy() -> Result<()> {
    let mut rig = closed(Setup::tiny(3, 1), 0)?;
    let twin = aged(&rig.setup, &rig.machine.image(), 1, true, &mut rig.rng)?;
    rig.mount()?;
    rig.remount()?;
    rig.unplug(0);
    rig.look();
    rig.machine.with(0, |bay, _| bay.drive = twin.0[0].drive.clone());
    rig.reconnect();
    ensure!(
        matches!(rig.pool.store().disks.quorum(), peelfs::disk::Quorum { present: 2, absent: 1, .. })
            && Arc::ptr_eq(&rig.machine.image().0[0].drive, &twin.0[0].drive)
    );
    Ok(())
}

#[test]
fn the_label_of_a_replaced_disk_is_overwritten_before_it_is_unlinked() -> Result<()> {
    let mut rig = Rig::new(Setup { key: Some("key"), ..Setup::tiny(2, 1) }, 0)?;
    rig.ask_to_replace(0, 2)?;
    rig.machine.record();
    rig.repair()?;
    ensure!(rig.machine.image().0[0].drive.count() == 0, "the disk was not emptied");
    for name in Label::COPIES.map(|copy| Area::Root.file(copy)) {
        let last = rig.moments.iter().rfind(|(image, _)| image.0[0].drive.len(&name).is_some()).context("no label")?;
        ensure!(
            last.0.without_power(&mut rig.rng).0[0].drive.contents(&name) == [0; SECTOR],
            "{name:?} can be recovered"
        );
    }
    Ok(())
}
