//! Faults that the engine once had.

use anyhow::{Result, ensure};
use fastrand::Rng;
use peelfs::disk::{Area, DiskId, Serial};
use peelfs::fs::{Ino, Inode, Kind, Rename};
use peelfs::meta::{Table, decode, encode};
use peelfs::pool::{Access, Pool};
use peelfs::store::{LayoutId, Place};

use crate::forge::Specimen;
use crate::machine::{Faults, Machine};
use crate::operation::Operation;
use crate::recovery::Cuts;
use crate::rig::{Rig, Setup, ensure_healthy};
use crate::{cuts, workloads};

/// A stripe's record: serial, layout, length, shards, lists of owners, and holes.
type Record = (Serial, LayoutId, u32, Vec<(Place, [u8; 16])>, u32, Vec<(u32, u32)>);

/// The specimen, with every value of `table` changed, and without what is worked out from the stripes.
fn with_values<T>(table: Table, change: impl Fn(&mut T)) -> Result<Specimen>
where
    T: serde::Serialize + serde::de::DeserializeOwned,
{
    let mut specimen = Specimen::new()?;
    specimen.entries.retain(|key, _| !(Table::Totals as u8..=Table::Fullness as u8).contains(&key[0]));
    for (_, value) in specimen.entries.iter_mut().filter(|(key, _)| key[0] == table as u8) {
        let mut decoded = decode(value.as_deref().unwrap_or_default())?;
        change(&mut decoded);
        *value = Some(encode(&decoded));
    }
    specimen.forge_entries(true);
    Ok(specimen)
}

fn opens(specimen: &Specimen) -> bool {
    specimen.setup.open(&Machine::new(specimen.image.clone(), 0), &mut Rng::with_seed(0)).is_ok()
}

#[test]
fn a_shard_that_a_scrub_half_put_back_is_not_taken_for_whole() -> Result<()> {
    (0..8).try_for_each(|seed| cuts::run(workloads::VANISHED, (3, 1), seed, &mut Cuts::default()))
}

#[test]
fn a_disk_that_cannot_read_its_journal_does_not_vouch_for_an_older_history() -> Result<()> {
    let mut rig = Rig::new(Setup::tiny(3, 1), 0)?;
    rig.file("precious", 100_000)?;
    rig.sync()?;
    for (away, failing) in [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)] {
        let machine = Machine::new(rig.machine.image(), 0);
        machine.with(away, |bay, _| bay.plugged = false);
        machine
            .with(failing, |bay, _| bay.faults = Faults { read: 1.0, only: Some(Area::Journal), ..Faults::default() });
        rig.setup.open(&machine, &mut rig.rng)?.close()?;

        machine.with(away, |bay, _| bay.plugged = true);
        machine.lock().image.calm();
        rig.promise.check(&*rig.setup.open(&machine, &mut rig.rng)?)?;
    }
    Ok(())
}

#[test]
fn a_shard_on_a_disk_that_the_pool_does_not_list_is_rebuilt() -> Result<()> {
    let specimen = with_values(Table::Stripe, |record: &mut Record| record.3[0].0.disk = DiskId(0))?;
    let mut rig = Rig::new(specimen.setup, 0)?;
    rig.pool = rig.setup.open(&Machine::new(specimen.image, 0), &mut rig.rng)?;
    ensure!(ensure_healthy(&rig.pool).is_err(), "no shard is missing");
    rig.repair()
}

#[test]
fn a_scrub_goes_on_when_a_disk_fails_under_it() -> Result<()> {
    let mut rig = Rig::new(Setup::tiny(3, 1), 0)?;
    rig.file("file", 100_000)?;
    rig.sync()?;
    rig.unplug(0);
    ensure!(rig.pool.upkeep().scrub()?.checked > 100_000, "the other disks were not scrubbed");
    Ok(())
}

#[test]
fn a_directory_cannot_replace_its_own_parent() -> Result<()> {
    let mut rig = Rig::new(Setup::tiny(3, 1), 0)?;
    let outer = (Ino::ROOT, "outer".to_string());
    let inner =
        (rig.perform(&Operation::Create(outer.clone(), Kind::Directory))?.unwrap_or_default(), "inner".to_string());
    rig.perform(&Operation::Create(inner.clone(), Kind::Directory))?;
    rig.perform(&Operation::Rename(inner, outer, Rename::Replace))?;
    rig.verify()
}

#[test]
fn the_last_position_of_a_directory_does_not_overflow() -> Result<()> {
    let specimen = with_values(Table::Inode, |inode: &mut Inode| inode.last_position = u64::MAX)?;
    let pool = specimen.setup.open(&Machine::new(specimen.image, 0), &mut Rng::with_seed(0))?;
    let (file, _) = pool.fs.lookup(Ino::ROOT, b"file")?;
    ensure!(pool.fs.link(file, Ino::ROOT, b"another").is_err(), "a position was given out twice");
    Ok(())
}

#[test]
fn a_stripe_cannot_claim_more_owners_than_it_has_bytes() -> Result<()> {
    ensure!(opens(&with_values(Table::Stripe, |_: &mut Record| ())?));
    ensure!(!opens(&with_values(Table::Stripe, |record: &mut Record| (record.2, record.4) = (1 << 26, 1 << 26))?));
    Ok(())
}

#[test]
fn a_segment_with_a_serial_that_is_yet_to_be_used_is_refused() -> Result<()> {
    let mut specimen = Specimen::new()?;
    let tail = specimen.entries.iter().find(|(key, _)| key[0] == Table::Tail as u8).map(|(_, value)| value.clone());
    let key = [&[Table::Tail as u8, 6][..], &(9u64 << 40).to_be_bytes()[2..], &[0]].concat();
    specimen.entries.insert(key, tail.flatten());
    specimen.forge_entries(false);
    ensure!(!opens(&specimen));
    Ok(())
}

/// A pool of six disks with spares, of which the first two work but cannot list their shards.
fn with_two_disks_that_cannot_be_surveyed(small: u64) -> Result<Rig> {
    let mut rig = Rig::new(Setup { spares: 2, small, ..Setup::tiny(6, 2) }, 0)?;
    rig.file("file", 200_000)?;
    rig.seal()?;
    let faults = Faults { list: 1.0, only: Some(Area::Shards), ..Faults::default() };
    (0..2).for_each(|bay| rig.machine.with(bay, |bay, _| bay.faults = faults));
    rig.run_repair(true)?;
    Ok(rig)
}

#[test]
fn two_disks_that_cannot_be_surveyed_can_both_be_replaced() -> Result<()> {
    for small in [0, u64::MAX] {
        let rig = with_two_disks_that_cannot_be_surveyed(small)?;
        rig.ask_to_replace(0, 6)?;
        ensure!(rig.run_repair(false).is_err(), "a disk went while another was in doubt");
        let status = rig.status()?;
        ensure!(status.warnings.iter().any(|warning| warning.contains("/simulated/1")), "{status:?}");
        rig.ask_to_replace(1, 7)?;
        rig.run_repair(false)?;
        ensure!(rig.members() == [2, 3, 4, 5, 6, 7], "the disks are {:?}", rig.members());
        ensure_healthy(&rig.pool)?;
        rig.verify()?;
    }
    Ok(())
}

#[test]
fn a_label_that_could_not_be_read_for_a_while_does_not_stay_damaged() -> Result<()> {
    let rig = Rig::new(Setup::tiny(3, 1), 0)?;
    rig.pool.close()?;
    let pool = Pool::open(&rig.machine.media, rig.setup.options(Access::Read, 0))?;
    rig.machine.with(0, |bay, _| bay.faults = Faults { read: 1.0, only: Some(Area::Root), ..Faults::default() });
    pool.upkeep().scrub()?;
    ensure!(ensure_healthy(&pool).is_err());
    rig.machine.lock().image.calm();
    pool.upkeep().scrub()?;
    ensure_healthy(&pool)
}
