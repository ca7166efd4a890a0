//! What the pool is doing when the power fails.

use anyhow::{Context, Result, ensure};
use peelfs::code::Layout;
use peelfs::disk::Area;
use peelfs::fs::{Ino, Stepwise};
use peelfs::upkeep::Evacuate;

use crate::machine::Faults;
use crate::operation::{Noise, Operation};
use crate::rig::{Rig, Setup};

#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    /// The disks that it needs beyond the layout's width.
    spares: usize,
    run: fn(&mut Rig) -> Result<()>,
}

pub const TAILS: Workload = Workload { name: "tails", spares: 0, run: tails };
pub const SEALS: Workload = Workload { name: "seals", spares: 0, run: seals };
pub const CHECKPOINTS: Workload = Workload { name: "checkpoints", spares: 0, run: checkpoints };
pub const VANISHED: Workload = Workload { name: "vanished shards", spares: 0, run: vanished_shards };
/// It is not among [`ALL`], which also run on buckets.
pub const GATHERING: Workload = Workload { name: "gathering", spares: 0, run: gathering };

pub const ALL: [Workload; 24] = [
    TAILS,
    SEALS,
    CHECKPOINTS,
    VANISHED,
    Workload { name: "compaction", spares: 0, run: compaction },
    Workload { name: "absence", spares: 0, run: absence },
    Workload { name: "failed syncs", spares: 1, run: failed_syncs },
    Workload { name: "rot", spares: 0, run: rot },
    Workload { name: "rebuild", spares: 1, run: rebuild },
    Workload { name: "replace a live disk", spares: 0, run: |rig| replace(rig, false) },
    Workload { name: "replace a dead disk", spares: 0, run: |rig| replace(rig, true) },
    Workload { name: "add", spares: 0, run: add },
    Workload { name: "remove", spares: 1, run: remove },
    Workload { name: "reshape", spares: 1, run: reshape },
    Workload { name: "full disks", spares: 0, run: full_disks },
    Workload { name: "offline", spares: 0, run: offline },
    Workload { name: "cancel an add", spares: 0, run: |rig| cancel(rig, |rig| rig.ask_to_add(rig.setup.disks)) },
    Workload { name: "cancel a remove", spares: 1, run: |rig| cancel(rig, |rig| rig.ask_to_remove(0)) },
    Workload {
        name: "cancel a replace",
        spares: 0,
        run: |rig| cancel(rig, |rig| rig.ask_to_replace(0, rig.setup.disks)),
    },
    Workload { name: "cancel a reshape", spares: 1, run: cancel_reshape },
    Workload { name: "snapshots", spares: 0, run: snapshots },
    Workload { name: "rollback", spares: 0, run: rollback },
    Workload { name: "streams", spares: 0, run: streams },
    Workload { name: "scattered writes", spares: 0, run: scattered_writes },
];

impl Workload {
    /// Makes a pool with some stripes, a checkpoint and a tail, and starts to record.
    pub fn prepare(&self, width: usize, t: usize, seed: u64) -> Result<Rig> {
        self.prepare_on(Setup::tiny(width, t), seed)
    }

    pub fn prepare_on(&self, setup: Setup, seed: u64) -> Result<Rig> {
        let mut rig = Rig::new(Setup { disks: setup.width + self.spares, ..setup.packed(seed) }, seed)?;
        for file in 0..4 {
            rig.file(&format!("old{file}"), 20_000)?;
        }
        rig.churn(10, 5_000)?;
        rig.pool.store().committer.checkpoint()?;
        work(&mut rig, 1, 2_000)?;
        rig.machine.record();
        Ok(rig)
    }

    pub fn run(&self, rig: &mut Rig) -> Result<()> {
        (self.run)(rig)?;
        work(rig, 1, 2_000)?;
        rig.verify()
    }
}

/// Changes things and syncs, `rounds` times, with the chores that a mounted pool does in between.
fn work(rig: &mut Rig, rounds: usize, longest: usize) -> Result<()> {
    for _ in 0..rounds {
        rig.churn(4, longest)?;
        rig.sync()?;
        rig.pool.store().reclaimer.reclaim();
        if rig.rng.u8(..4) == 0 {
            rig.pool.store().committer.catch_up();
        }
    }
    Ok(())
}

fn count(rig: &Rig, bay: usize, area: Area) -> usize {
    rig.machine.with(bay, |bay, _| bay.drive.names(area).len())
}

fn tails(rig: &mut Rig) -> Result<()> {
    work(rig, 12, 6_000)
}

fn seals(rig: &mut Rig) -> Result<()> {
    rig.file("large", 70_000)?;
    rig.sync()?;
    work(rig, 2, 30_000)?;
    Ok(rig.pool.store().committer.flush()?)
}

/// Three files grow side by side, so a commit seals several segments.
fn streams(rig: &mut Rig) -> Result<()> {
    let files = [rig.file("one", 1)?, rig.file("two", 1)?, rig.file("three", 1)?];
    for turn in 0..8 {
        for file in files {
            let noise = Noise::new(&mut rig.rng, 3_300);
            rig.perform(&Operation::Write(file, turn * noise.len, noise))?;
        }
        if turn % 2 == 1 {
            rig.sync()?;
        }
    }
    Ok(rig.pool.store().committer.flush()?)
}

/// They are sorted in memory, with a clone and a snapshot coming between them.
fn scattered_writes(rig: &mut Rig) -> Result<()> {
    let (file, clone) = (rig.file("sieve", 30_000)?, rig.file("clone", 1)?);
    for turn in 0..4 {
        rig.pool.store().committer.flush()?;
        for write in 0..7 {
            let (offset, noise) = (rig.rng.usize(1..29_000), Noise::new(&mut rig.rng, 900));
            rig.perform(&Operation::Write(file, offset, noise))?;
            match (turn, write) {
                (1, 1) => rig.perform(&Operation::Copy((file, offset), (clone, 0), 500))?,
                (2, 1) => rig.perform(&Operation::Snapshot)?,
                _ => None,
            };
        }
    }
    rig.sync()
}

fn compaction(rig: &mut Rig) -> Result<()> {
    let file = rig.file("sieve", 90_000)?;
    rig.pool.store().committer.flush()?;
    for hole in 0..9 {
        rig.perform(&Operation::Punch(file, hole * 10_000, 7_000))?;
    }
    let mut rounds = 0;
    while rig.pool.relocator().compact(|usage| usage.reclaimable() > 0)? {
        rounds += 1;
    }
    ensure!(rounds > 0, "nothing was compacted");
    Ok(())
}

/// Gathers files that have a snapshot, and then regroups what is left of their stripes.
fn gathering(rig: &mut Rig) -> Result<()> {
    let geometry = rig.pool.store().committer.for_gathering(rig.pool.store().space.widths().widest()).geometry;
    // Each file is one column of two stripes.
    let len = 2 * geometry.columns[0].cells.len() * 4096;
    let mut files = vec![rig.file("held", len)?];
    rig.perform(&Operation::Snapshot)?;
    for file in 1..rig.setup.disks {
        files.push(rig.file(&format!("film{file}"), len)?);
    }
    rig.ask_to_gather()?;
    rig.sync()?;
    ensure!(rig.pool.jobs.repair()?.rewritten_bytes > 0 || rig.setup.codec.is_some(), "nothing was gathered");
    files.iter().skip(1).step_by(2).try_for_each(|file| rig.perform(&Operation::Truncate(*file, 0)).map(drop))?;
    Ok(rig.compact()?)
}

/// Takes a snapshot of a file and its clone, and then punches holes into both. Returns its root.
fn diverge(rig: &mut Rig) -> Result<Ino> {
    let (file, clone) = (rig.file("sieve", 140_000)?, rig.file("clone", 1)?);
    rig.perform(&Operation::Copy((file, 5_000), (clone, 0), 30_000))?;
    rig.pool.store().committer.flush()?;
    rig.perform(&Operation::Punch(file, 0, 9_000))?;
    rig.perform(&Operation::Punch(file, 40_000, 95_000))?;
    let root = rig.perform(&Operation::Snapshot)?.context("no snapshot was taken")?;
    rig.perform(&Operation::Punch(file, 15_000, 20_000))?;
    rig.perform(&Operation::Punch(clone, 12_000, 3_000))?;
    rig.file("newer", 2_000).map(|_| root)
}

fn snapshots(rig: &mut Rig) -> Result<()> {
    let root = diverge(rig)?;
    rig.perform(&Operation::Snapshot)?;
    rig.pool.store().committer.flush()?;
    ensure!(rig.pool.relocator().compact(|usage| usage.reclaimable() > 0)?, "nothing was compacted");
    work(rig, 1, 2_000)?;
    rig.perform(&Operation::DeleteSnapshot(root))?;
    while rig.pool.fs.pruner.is_due() {
        rig.pool.fs.pruner.step()?;
        rig.pool.store().committer.commit()?;
        rig.pool.store().reclaimer.reclaim();
    }
    Ok(())
}

fn rollback(rig: &mut Rig) -> Result<()> {
    let root = diverge(rig)?;
    rig.model.open.clone().into_iter().try_for_each(|ino| rig.perform(&Operation::Close(ino)).map(drop))?;
    rig.perform(&Operation::Rollback(root))?;
    rig.sync()?;
    while rig.pool.fs.rollback.is_due() {
        rig.pool.fs.rollback.step()?;
        rig.pool.store().committer.commit()?;
    }
    Ok(())
}

fn checkpoints(rig: &mut Rig) -> Result<()> {
    // A run this large is not merged into the next one.
    for name in ["user.a", "user.b", "user.c"] {
        let value = Noise::new(&mut rig.rng, 46_000);
        rig.perform(&Operation::Xattr(Ino::ROOT, name.into(), Some(value)))?;
    }
    rig.pool.store().committer.checkpoint()?;
    work(rig, 1, 2_000)?;
    rig.remount()?;
    ensure!(count(rig, 0, Area::Checkpoint) > 1, "the checkpoint is one run");
    Ok(())
}

fn absence(rig: &mut Rig) -> Result<()> {
    let bay = rig.victim();
    rig.unplug(bay);
    rig.file("missed", 30_000)?;
    work(rig, 2, 2_000)?;
    rig.pool.watcher.look(true);
    rig.pool.store().committer.checkpoint()?;
    rig.reconnect();
    rig.repair()
}

fn failed_syncs(rig: &mut Rig) -> Result<()> {
    let bay = rig.victim();
    let only = Area::NESTED[rig.rng.usize(..3)];
    rig.machine.with(bay, |bay, _| bay.faults = Faults { sync: 1.0, only: Some(only), ..Faults::default() });
    rig.cramped = true;
    rig.churn(3, 20_000)?;
    rig.sync()?;
    rig.pool.store().committer.checkpoint()?;
    rig.cramped = false;
    rig.reconnect();
    rig.repair()
}

fn full_disks(rig: &mut Rig) -> Result<()> {
    rig.churn(4, 20_000)?;
    for bay in 0..rig.setup.disks {
        rig.machine.with(bay, |bay, rng| bay.room = bay.drive.used() + rng.usize(..12) * 4096);
    }
    rig.cramped = true;
    work(rig, 3, 20_000)?;
    rig.cramped = false;
    rig.reconnect();
    rig.repair()
}

fn rot(rig: &mut Rig) -> Result<()> {
    let bay = rig.victim();
    rig.promise().rotten = true;
    rig.machine.with(bay, |bay, rng| (0..4).for_each(|_| bay.drive().rot(rng)));
    rig.verify()?;
    while rig.pool.upkeep().mender.mend()? {}
    rig.repair()
}

fn vanished_shards(rig: &mut Rig) -> Result<()> {
    let bay = rig.victim();
    rig.machine
        .with(bay, |bay, _| bay.drive.names(Area::Shards).iter().for_each(|name| bay.drive().tamper(name, None)));
    rig.pool.upkeep().scrub()?;
    ensure!(count(rig, bay, Area::Shards) > 0, "the scrub put no shard back");
    rig.repair()
}

fn rebuild(rig: &mut Rig) -> Result<()> {
    let bay = rig.victim();
    rig.unplug(bay);
    rig.pool.watcher.look(true);
    work(rig, 1, 2_000)?;
    rig.pool.upkeep().repair("repair", &Evacuate::All)?;
    rig.repair()?;
    work(rig, 1, 2_000)?;
    rig.reconnect();
    rig.repair()
}

fn replace(rig: &mut Rig, dead: bool) -> Result<()> {
    let bay = if dead { rig.victim() } else { 0 };
    if dead {
        rig.unplug(bay);
        rig.pool.watcher.look(true);
    }
    rig.pool.membership.replace_disk(rig.disk_in(bay)?, &rig.machine.media[rig.setup.disks])?;
    work(rig, 1, 10_000)?;
    rig.repair()?;
    ensure!(rig.disk_in(bay).is_err(), "the old disk is still a member");
    Ok(())
}

fn add(rig: &mut Rig) -> Result<()> {
    rig.file("more", 50_000)?;
    rig.pool.membership.add_disk(&rig.machine.media[rig.setup.disks])?;
    work(rig, 1, 2_000)?;
    rig.repair()?;
    ensure!(count(rig, rig.setup.disks, Area::Shards) > 0, "the new disk got no shard");
    Ok(())
}

fn remove(rig: &mut Rig) -> Result<()> {
    let bay = rig.rng.usize(..rig.setup.disks);
    rig.pool.membership.remove_disk(rig.disk_in(bay)?)?;
    work(rig, 1, 10_000)?;
    rig.repair()?;
    ensure!(rig.machine.with(bay, |bay, _| bay.drive.all_names().is_empty()), "the disk was not emptied");
    Ok(())
}

fn reshape(rig: &mut Rig) -> Result<()> {
    let t = if rig.setup.t == 1 { 2 } else { rig.setup.t - 1 };
    let layout = Layout::for_disks(rig.setup.disks, Some(t), None)?;
    rig.promise().tolerance = rig.setup.t.min(t);
    rig.pool.membership.reshape(&layout, false)?;
    work(rig, 1, 2_000)?;
    rig.repair()?;
    let own = rig.pool.store().config.layout();
    ensure!((own.edges(), own.slots()) == (layout.edges(), layout.slots()), "the layout has not changed");
    Ok(())
}

fn offline(rig: &mut Rig) -> Result<()> {
    let bay = rig.victim();
    rig.pool.attendant.take_offline(rig.disk_in(bay)?)?;
    rig.file("missed", 30_000)?;
    work(rig, 2, 2_000)?;
    rig.look();
    ensure!(!rig.working().contains(&bay), "the disk was taken back unasked");
    rig.pool.attendant.bring_online(&rig.machine.media[bay])?;
    rig.repair()
}

/// Lets a change move some data and the users write more, and then cancels it.
fn cancel(rig: &mut Rig, change: impl FnOnce(&Rig) -> peelfs::error::Result<()>) -> Result<()> {
    let (members, layout) = (rig.members(), rig.pool.store().config.layout());
    // With fewer stripes, a change might have nothing to move, or end in its first batch.
    for name in ["more", "still more"] {
        rig.file(name, 50_000)?;
    }
    rig.seal()?;
    change(rig)?;
    ensure!(rig.begin_repair()?, "the change moved nothing");
    work(rig, 1, 10_000)?;
    if rig.rng.bool() {
        rig.remount()?;
    }
    rig.ask_to_cancel()?;
    work(rig, 1, 2_000)?;
    rig.repair()?;
    ensure!(rig.members() == members && rig.pool.store().config.layout() == layout, "the pool is not as it was");
    ensure!(rig.machine.with(rig.setup.disks, |bay, _| bay.drive.all_names().is_empty()), "the new disk is not empty");
    Ok(())
}

fn cancel_reshape(rig: &mut Rig) -> Result<()> {
    let t = if rig.setup.t == 1 { 2 } else { rig.setup.t - 1 };
    rig.promise().tolerance = rig.setup.t.min(t);
    // The shortest full stripe has a sector in each cell, and a wide layout could take all the data in one.
    rig.file("wide", Layout::for_disks(rig.setup.disks, Some(t), None)?.k() * 4096)?;
    cancel(rig, |rig| rig.ask_to_reshape(rig.setup.disks, t))
}
