//! Ways in which a pool once filled up for good.

use anyhow::{Context, Result, ensure};
use peelfs::error::Error;
use peelfs::fs::{Ino, Title};

use crate::filling::Filling;
use crate::jobs::Job;
use crate::machine::{Bay, Filesystem};
use crate::mishap::{Mishap, Plan, at_every};
use crate::operation::{Noise, Operation};
use crate::rig::Setup;
use crate::trial::Trial;

fn on(filesystem: Filesystem, body: impl FnOnce(&mut Trial) -> Result<()>) -> Result<()> {
    Trial::run(Setup { filesystem, spares: 3, ..Setup::tiny(3, 1) }, 0, |trial| {
        body(trial).and_then(|()| trial.finish())
    })
}

fn fill_and_empty(trial: &mut Trial, how: Filling) -> Result<()> {
    trial.fill(how)?;
    ensure!(trial.certify()?, "a full pool is not healthy");
    trial.remount()?;
    trial.delete_everything()
}

fn each_disk(trial: &Trial, change: impl Fn(&mut Bay)) {
    trial.rig.members().into_iter().for_each(|bay| trial.rig.machine.with(bay, |bay, _| change(bay)));
}

#[test]
fn long_names_on_a_full_pool_leave_room_to_delete() -> Result<()> {
    on(Filesystem::SMALL, |trial| fill_and_empty(trial, Filling::LongNames))
}

#[test]
fn holes_on_a_full_pool_leave_room_to_delete() -> Result<()> {
    on(Filesystem::SMALL, |trial| fill_and_empty(trial, Filling::Holes))
}

#[test]
fn a_pool_that_runs_out_of_inodes_mounts_and_deletes() -> Result<()> {
    on(Filesystem { inodes: 60, ..Filesystem::ROOMY }, |trial| fill_and_empty(trial, Filling::SyncedFiles))
}

#[test]
fn small_stripes_are_merged_to_save_inodes() -> Result<()> {
    on(Filesystem { inodes: 100, ..Filesystem::ROOMY }, |trial| {
        // Each file would take an inode of every disk, and six of them fit in a segment.
        for written in 0..150 {
            trial.file(7_000)?.with_context(|| format!("the pool is full after {written} files"))?;
            trial.rig.seal()?;
            trial.sync()?;
            trial.rig.chores();
        }
        Ok(())
    })
}

#[test]
fn a_write_waits_for_space_that_is_freed_late() -> Result<()> {
    on(Filesystem { frees_late: true, ..Filesystem::SMALL }, |trial| {
        let (_, name) = trial.file(1 << 20)?.context("the pool is full")?;
        trial.crowded = true;
        while trial.file(50_000)?.is_some() {
            each_disk(trial, Bay::settle);
        }
        trial.perform(&Operation::Remove((Ino::ROOT, name), false))?;
        (0..15).try_for_each(|_| trial.file(50_000)?.map(drop).context("the space of a deleted file is refused"))
    })
}

/// What stands in for `fallocate` lies below the medium, so only a real filesystem can show that it holds space.
#[test]
fn a_pool_that_cannot_allocate_its_reserve_stays_idle() -> Result<()> {
    on(Filesystem { allocates: false, ..Filesystem::SMALL }, |trial| trial.ensure_idle())
}

#[test]
fn a_pool_whose_disks_have_no_room_at_all_mounts_and_deletes() -> Result<()> {
    on(Filesystem::SMALL, |trial| {
        (0..300).try_for_each(|_| trial.file(2_000).map(drop))?;
        trial.unmount()?;
        each_disk(trial, Bay::lose_reserve);
        trial.mount(&[])?;
        trial.delete_everything()
    })
}

#[test]
fn no_mishap_loses_the_metadata_while_it_is_rewritten_for_want_of_room() -> Result<()> {
    for mishap in [Mishap::PowerCut, Mishap::Leave, Mishap::Destroy, Mishap::Errors(4)] {
        at_every(3, |after| {
            let mut reached = false;
            on(Filesystem::SMALL, |trial| {
                trial.stock(4)?;
                trial.remount()?;
                ensure!(trial.certify()?, "a new pool is not healthy");
                trial.prepare(Job::Checkpoint)?;
                trial.rig.members().into_iter().for_each(|bay| trial.strike(Mishap::NoReserve, bay));
                reached = trial.undergo(Job::Checkpoint, &[Plan { after, mishap, bay: None }])?.calls > after;
                trial.check_every_loss()
            })?;
            Ok(reached)
        })
        .with_context(|| format!("{mishap:?}"))?;
    }
    Ok(())
}

#[test]
fn a_file_of_many_extents_is_truncated_in_steps() -> Result<()> {
    const EXTENTS: usize = 30_000;
    on(Filesystem::ROOMY, |trial| {
        // The model is left out until the file is empty again, since it would count the bytes after every write.
        let (ino, _) = trial.file(0)?.context("the pool is full")?;
        let (rig, byte) = (&mut trial.rig, Noise { seed: 0, len: 1 });
        (0..EXTENTS).try_for_each(|at| Operation::Write(ino, 2 * at, byte).perform(&rig.pool.fs).map(drop))?;
        rig.checkpoint()?;
        rig.machine.record();
        Operation::Truncate(ino, 0).perform(&rig.pool.fs)?;
        rig.fsync()?;
        let moments = rig.machine.lock().moments.take().unwrap_or_default();
        let mut in_part = false;
        for moment in moments.iter().step_by(moments.len().div_ceil(12)) {
            let image = moment.without_power(&mut rig.rng);
            in_part |= (1..EXTENTS as u64).contains(&rig.inspect(image)?.fs.inode(ino)?.stored);
        }
        ensure!(in_part, "one commit held it all, which a larger file would not fit in");
        Ok(())
    })
}

/// Invariant 13, for the calls that take several transactions. The later steps of each are those that need room.
#[test]
fn a_long_truncate_or_punch_on_a_full_pool_is_made_whole_or_not_at_all() -> Result<()> {
    const EXTENTS: usize = 8000;
    /// So many are newer than the snapshot, which is enough for a first step that takes no room.
    const NEWER: usize = 2100;
    let mut outcomes = std::collections::BTreeSet::new();
    for (has_snapshot, is_punch) in [(true, false), (true, true), (false, false), (false, true)] {
        on(Filesystem::SMALL, |trial| {
            // The model is left out until the file is empty again, since it would count the bytes after every write.
            let (ino, _) = trial.file(0)?.context("the pool is full")?;
            let (other, _) = trial.file(0)?.context("the pool is full")?;
            let (fs, byte) = (trial.rig.pool.fs.clone(), Noise { seed: 0, len: 1 });
            let write = |first: usize, count: usize| {
                (first..first + count).try_for_each(|at| Operation::Write(ino, 2 * at, byte).perform(&fs).map(drop))
            };
            write(if is_punch { NEWER } else { 0 }, EXTENTS)?;
            let snapshot = has_snapshot.then(|| fs.snapshots().create(Title::Dated(""))).transpose()?;
            write(if is_punch { 0 } else { EXTENTS }, NEWER)?;
            let filler = Noise { seed: 0, len: 4096 };
            (1..).find(|at| Operation::Write(other, at * 4096, filler).perform(&fs).is_err());

            let contents = || Ok::<_, Error>((fs.inode(ino)?, fs.read(ino, 0, 4 * EXTENTS)?.to_vec()));
            let (before, call) = (
                contents()?,
                if is_punch { Operation::Punch(ino, 0, 4 * EXTENTS) } else { Operation::Truncate(ino, 0) },
            );
            let result = call.perform(&fs);
            outcomes.insert(result.is_ok());
            match result {
                Ok(_) => ensure!(fs.inode(ino)?.stored == 0, "{call:?} has left bytes"),
                Err(error) => ensure!(error == Error::NoSpace && contents()? == before, "{call:?} failed half way"),
            }
            if let Some(name) = snapshot {
                fs.snapshots().delete(&[fs.snapshots().find(&name)?].into())?;
            }
            [ino, other].into_iter().try_for_each(|ino| Operation::Truncate(ino, 0).perform(&fs).map(drop))?;
            Ok(())
        })?;
    }
    ensure!(outcomes.len() == 2, "the calls were all made, or all refused");
    Ok(())
}
