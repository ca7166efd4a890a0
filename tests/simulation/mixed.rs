//! Disks of different sizes: what fits, that a rebalance finds all the room, and cuts while widths change.

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use peelfs::error::Error;
use peelfs::fs::{Ino, Kind};

use crate::cuts::cut_everywhere;
use crate::operation::{Noise, Operation};
use crate::recovery::Cuts;
use crate::rig::{Rig, Setup};
use crate::seeds;

/// About what a disk keeps for its reserve and its metadata in these pools.
const RESERVE: usize = 800 << 10;
/// Some cells here have only a few sectors, so their padding blurs every figure.
const SLACK: f64 = 0.04;

/// Appends to a new file until the pool is full or it has `most` bytes, and returns its length. The model is left out,
/// since it would keep a picture for each write.
fn fill(rig: &Rig, name: &str, most: usize) -> Result<usize> {
    let fs = &rig.pool.fs;
    let file = Operation::Create((Ino::ROOT, name.into()), Kind::File).perform(fs)?.context("no file was made")?;
    let mut end = 0;
    for len in [2_000_000, 100_000] {
        while end < most {
            match Operation::Write(file, end, Noise { seed: end as u64, len }).perform(fs) {
                Err(Error::NoSpace) => break,
                written => written?,
            };
            end += len;
        }
    }
    rig.seal()?;
    Ok(end)
}

fn total(rig: &Rig) -> Result<f64> {
    Ok(rig.status()?.capacity.total_bytes as f64)
}

/// A pool on the first `disks` of bays with these `rooms`.
fn on_rooms(rooms: &[usize], disks: usize, t: usize) -> Setup {
    let sizes = rooms.iter().map(|room| RESERVE + room).collect();
    Setup { sizes, spares: rooms.len() - disks, segment: 8 << 20, ..Setup::tiny(disks, t) }
}

#[test]
fn what_df_promises_fits_and_a_rebalance_finds_what_a_new_pool_would() {
    seeds::each(6, |seed| {
        let mut rng = Rng::with_seed(seed);
        let (disks, t) = [(4, 1), (6, 2), (5, 2), (8, 3), (3, 1), (7, 2)][seed as usize % 6];
        let mut rooms = Vec::from_iter((0..=disks).map(|_| rng.usize(48..128) << 20));
        rooms[disks] += 64 << 20;
        let rig = Rig::new(on_rooms(&rooms, disks, t), seed)?;
        let (promised, written) = (total(&rig)?, fill(&rig, "first", usize::MAX)? as f64);
        ensure!((written / promised - 1.0).abs() < SLACK, "{written} of {promised} fit on {rooms:?}");
        ensure!(rig.is_healthy() && rig.status()?.capacity.stranded_bytes == 0, "{:?}", rig.status()?);

        let mut new_pool = rooms.clone();
        if rng.bool() {
            rig.ask_to_add(disks)?;
        } else {
            let smallest = (0..disks).min_by_key(|bay| rooms[*bay]).unwrap_or(0);
            rig.ask_to_replace(smallest, disks)?;
            new_pool.remove(smallest);
        }
        rig.run_repair(false)?;
        rig.pool.membership.rebalance()?;
        rig.run_repair(false)?;
        let (found, ideal) = (total(&rig)?, total(&Rig::new(on_rooms(&new_pool, new_pool.len(), t), seed)?)?);
        ensure!(
            found > (1.0 - SLACK) * ideal,
            "a rebalance gives {found} of {ideal} on {rooms:?}: {:?}",
            rig.status()?
        );
        ensure!(!rig.status()?.changing && rig.status()?.capacity.stranded_bytes == 0, "{:?}", rig.status()?);
        let filled = written + fill(&rig, "second", usize::MAX)? as f64;
        ensure!((filled / found - 1.0).abs() < SLACK, "{filled} of {found} fit after a rebalance");
        Ok(())
    });
}

fn widths_in_use(rig: &Rig) -> Result<usize> {
    Ok(rig.status()?.widths.iter().filter(|width| width.written_bytes > 0).count())
}

/// Writes files until stripes have `widths` different widths.
fn narrow_down(rig: &mut Rig, widths: usize) -> Result<()> {
    for file in 0..100 {
        if widths_in_use(rig)? >= widths {
            return Ok(());
        }
        rig.file(&format!("file{file}"), 30_000)?;
        rig.seal()?;
        rig.sync()?;
    }
    anyhow::bail!("stripes never get narrower")
}

#[test]
fn what_was_synced_survives_a_cut_while_stripes_get_narrower_and_wider() {
    let mut cuts = Cuts::default();
    seeds::each(2, |seed| {
        let (rooms, t): (&[usize], _) = match seed % 2 {
            0 => (&[20_000, 400_000, 400_000], 1),
            _ => (&[20_000, 60_000, 400_000, 400_000, 400_000], 2),
        };
        let disks = rooms.len();
        let mut rig = Rig::new(Setup::tiny(disks, t).packed(seed * 5), seed)?;
        // No pool is made on disks this small, so other files take the rest of them.
        rooms.iter().enumerate().for_each(|(bay, room)| rig.machine.with(bay, |bay, _| bay.room = RESERVE + room));
        rig.pool.store().space.measure();
        rig.machine.record();
        narrow_down(&mut rig, disks - t)?;
        rig.file("last", 60_000)?;
        rig.ask_to_add(disks)?;
        rig.repair()?;
        // The other files go, so all the disks are alike, and one more than the widest stripes use.
        (0..=disks).for_each(|bay| rig.machine.with(bay, |bay, _| bay.room = 2 << 20));
        rig.pool.store().space.measure();
        rig.pool.membership.rebalance()?;
        let rewritten = rig.pool.jobs.repair()?.rewritten_bytes;
        ensure!(rewritten > 0, "the rebalance rewrote nothing: {:?}", rig.status()?);
        rig.verify()?;
        cut_everywhere(rig, &mut cuts)
    });
    assert!(cuts.at_work > 200 || seeds::replayed().is_some(), "only {cuts:?}");
}

#[test]
fn what_was_synced_survives_a_cut_while_one_disk_grows_to_a_mirror() -> Result<()> {
    let mut rig = Rig::new(Setup::tiny(1, 0), 0)?;
    rig.machine.record();
    rig.file("large", 70_000)?;
    rig.churn(8, 5_000)?;
    rig.sync()?;
    rig.checkpoint()?;
    rig.ask_to_add(1)?;
    rig.repair()?;
    rig.ask_to_reshape(2, 1)?;
    rig.churn(4, 5_000)?;
    rig.sync()?;
    rig.repair()?;
    rig.promise().tolerance = 1;
    rig.churn(4, 5_000)?;
    rig.sync()?;
    rig.verify()?;
    cut_everywhere(rig, &mut Cuts::default())
}
