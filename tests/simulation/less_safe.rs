//! Ways in which upkeep once made data less safe.

use anyhow::{Context, Result, ensure};
use peelfs::fs::Ino;

use crate::jobs::Job;
use crate::mishap::{Mishap, Plan, at_every};
use crate::operation::Operation;
use crate::rig::Setup;
use crate::trial::Trial;

const SPARE: usize = 6;

/// Runs `body` on a pool of six disks with t=2, whose `count` files of `len` bytes are fully redundant.
fn with_files(count: usize, len: usize, body: impl FnOnce(&mut Trial, Vec<String>) -> Result<()>) -> Result<()> {
    Trial::run(Setup { spares: 4, ..Setup::tiny(6, 2) }, 0, |trial| {
        let mut names = Vec::new();
        for _ in 0..count {
            names.push(trial.file(len)?.context("the pool is full")?.1);
            // The journal carries what is synced in small amounts.
            trial.sync()?;
        }
        ensure!(trial.certify()?, "a new pool is not healthy");
        body(trial, names)?;
        trial.finish()
    })
}

fn befall(trial: &Trial, mishap: Mishap, bays: &[usize]) {
    bays.iter().for_each(|bay| trial.strike(mishap, *bay));
    trial.rig.look();
}

/// Two disks leave, `upkeep` happens, and then any two may be destroyed if the others come back.
fn while_two_are_away(
    count: usize,
    len: usize,
    upkeep: impl FnOnce(&mut Trial, Vec<String>) -> Result<()>,
) -> Result<()> {
    with_files(count, len, |trial, names| {
        befall(trial, Mishap::Leave, &[0, 1]);
        upkeep(trial, names)?;
        trial.check_every_loss()?;
        trial.unmount()?;
        trial.strike(Mishap::Destroy, 2);
        trial.mount(&[])?;
        trial.check_every_loss()
    })
}

#[test]
fn compaction_while_disks_are_away_keeps_untouched_files_redundant() -> Result<()> {
    while_two_are_away(64, 6_000, |trial, names| {
        for name in names.into_iter().step_by(2) {
            trial.perform(&Operation::Remove((Ino::ROOT, name), false))?;
        }
        trial.sync()?;
        trial.undergo(Job::Compact, &[]).map(drop)
    })
}

#[test]
fn a_checkpoint_while_disks_are_away_keeps_what_the_journal_carries_redundant() -> Result<()> {
    while_two_are_away(4, 3_000, |trial, _| trial.undergo(Job::Checkpoint, &[]).map(drop))
}

#[test]
fn writing_while_disks_are_away_keeps_what_the_journal_carries_redundant() -> Result<()> {
    while_two_are_away(4, 3_000, |trial, _| {
        trial.file(200_000)?.context("a degraded pool takes no file")?;
        trial.sync().map(drop)
    })
}

#[test]
fn a_reshape_that_disks_leave_keeps_files_redundant() -> Result<()> {
    at_every(43, |after| {
        let mut reached = false;
        with_files(8, 30_000, |trial, _| {
            let plans = [0, 1].map(|bay| Plan { after, mishap: Mishap::Leave, bay: Some(bay) });
            reached = trial.undergo(Job::Reshape { width: 5, t: 2 }, &plans)?.calls > after;
            trial.check_every_loss()
        })?;
        Ok(reached)
    })
}

#[test]
fn passing_read_errors_in_a_replace_without_redundancy_lose_nothing() -> Result<()> {
    at_every(13, |after| {
        let mut reached = false;
        with_files(12, 30_000, |trial, _| {
            befall(trial, Mishap::Destroy, &[0, 1]);
            let plan = Plan { after, mishap: Mishap::ReadErrors(6), bay: Some(2) };
            reached = trial.undergo(Job::ReplaceLive { old: 2, new: SPARE }, &[plan])?.calls > after;
            trial.check_every_loss()
        })?;
        Ok(reached)
    })
}

#[test]
fn a_replace_whose_new_disk_dies_leaves_the_pool_as_it_was() -> Result<()> {
    at_every(13, |after| {
        let mut reached = false;
        with_files(12, 30_000, |trial, _| {
            let plan = Plan { after, mishap: Mishap::Destroy, bay: Some(SPARE) };
            reached = trial.undergo(Job::ReplaceLive { old: 2, new: SPARE }, &[plan])?.calls > after;
            // A disk that dies once it has taken over is a dead disk like any other.
            if trial.rig.members().contains(&2) {
                trial.rig.look();
                trial.rig.run_repair(true)?;
                ensure!(trial.rig.members() == [0, 1, 2, 3, 4, 5], "the disks are {:?}", trial.rig.members());
                ensure!(trial.certify()?, "the pool is degraded");
            }
            trial.check()
        })?;
        Ok(reached)
    })
}

#[test]
fn a_scrub_does_not_take_a_slow_disk_for_a_rotten_one() -> Result<()> {
    with_files(12, 30_000, |trial, _| {
        let calls = trial.undergo(Job::Scrub, &[])?.calls;
        let course = trial.undergo(Job::Scrub, &[Plan { after: calls / 2, mishap: Mishap::Stall, bay: Some(2) }])?;
        ensure!(course.struck == [Mishap::Stall], "the disk did not stall among the shards");
        ensure!(trial.certify()?, "the pool is degraded");
        Ok(())
    })
}
