//! What can befall the disks at any call, and the account of what has.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;
use peelfs::disk::{Area, SECTOR};

use crate::controls::{Links, Stall};
use crate::machine::{Bay, Faults, Machine};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mishap {
    /// The disk is pulled out, with its power.
    Leave,
    /// A disk that left is plugged in again.
    Return,
    Destroy,
    /// Bits flip in some of its shards.
    Rot,
    /// Its reads fail, for this many calls.
    ReadErrors(u32),
    /// All that it is asked fails now and then, for this many calls.
    Errors(u32),
    /// It is slow until the job ends.
    Stall,
    /// It stalls until the pool gives up on it.
    Timeout,
    /// Another program takes its free bytes.
    NoBytes,
    NoInodes,
    /// Another program has taken every free byte, and those that the pool held in reserve and gave up.
    NoReserve,
    PowerCut,
    /// The process dies, and what it wrote stays in the caches.
    Kill,
}

impl Mishap {
    pub const ALL: [Mishap; 13] = {
        use Mishap::*;
        [
            Leave,
            Return,
            Destroy,
            Rot,
            ReadErrors(0),
            Errors(0),
            Stall,
            Timeout,
            NoBytes,
            NoInodes,
            NoReserve,
            PowerCut,
            Kill,
        ]
    };

    pub fn lasting(self, calls: u32) -> Mishap {
        match self {
            Mishap::ReadErrors(_) => Mishap::ReadErrors(calls),
            Mishap::Errors(_) => Mishap::Errors(calls),
            other => other,
        }
    }
}

/// A mishap that waits for its call.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// The calls that go by first.
    pub after: u64,
    pub mishap: Mishap,
    /// Without one, it strikes the disk that is being called.
    pub bay: Option<usize>,
}

/// Runs `attempt` with ever more calls before its mishap, for as long as it says that the job lasted that long.
pub fn at_every(stride: usize, attempt: impl Fn(u64) -> Result<bool>) -> Result<()> {
    for (attempts, after) in (0..).step_by(stride).enumerate() {
        if !attempt(after).with_context(|| format!("after {after} calls"))? {
            ensure!(attempts > 5, "the job is too short to show anything");
            break;
        }
    }
    Ok(())
}

/// A mishap that has happened.
#[derive(Clone, Copy, Debug)]
pub struct Strike {
    pub mishap: Mishap,
    /// The machine's count of calls on shards at that moment.
    pub on_shards: u64,
}

#[derive(Default)]
pub struct Account {
    /// How many disks may be destroyed or rotten.
    pub tolerance: usize,
    /// Those that were, since the pool was last healthy.
    pub harmed: BTreeSet<usize>,
    /// Whether there may be rot that the pool has not met.
    pub rotten: bool,
    /// Whether a disk may be failing or away, or the pool may think so.
    pub disturbed: bool,
    /// Whether a disk may lack room through no fault of the pool.
    pub cramped: bool,
    /// Whether anything but a stall has happened since the pool was last healed.
    pub scarred: bool,
    pub strikes: Vec<Strike>,
    pub stalls: Vec<Stall>,
    /// What has happened, in words, to be shown with a failure.
    pub story: Vec<String>,
}

impl Account {
    fn may_harm(&mut self, bay: usize) -> bool {
        let allowed = self.harmed.contains(&bay) || self.harmed.len() < self.tolerance;
        self.harmed.extend(allowed.then_some(bay));
        allowed
    }
}

/// All that a mishap acts on.
#[derive(Clone)]
pub struct Scene {
    pub machine: Machine,
    pub links: Links,
    pub account: Arc<Mutex<Account>>,
}

impl Scene {
    pub fn arm(&self, plan: Plan) {
        let scene = self.clone();
        self.machine.arm(plan.after, move |called| {
            scene.strike(plan.mishap, plan.bay.unwrap_or(called), &format!("at call {}", plan.after));
        });
    }

    /// Lets `mishap` happen, unless it makes no sense for this disk or would be more than the pool tolerates.
    pub fn strike(&self, mishap: Mishap, bay: usize, when: &str) {
        let account = &mut *self.account.lock();
        let Some(bay) = self.victim(mishap, bay) else { return };
        let happened = match mishap {
            Mishap::Stall => self.links.stall(bay).map(|stall| account.stalls.push(stall)).is_some(),
            Mishap::Timeout => self.links.time_out(bay).is_some(),
            Mishap::PowerCut | Mishap::Kill => self.halt(mishap == Mishap::PowerCut),
            Mishap::Destroy | Mishap::Rot if !account.may_harm(bay) => false,
            _ => self.machine.with(bay, |bay, rng| befall(mishap, bay, rng)),
        };
        if happened {
            account.disturbed = true;
            account.scarred |= mishap != Mishap::Stall;
            account.rotten |= mishap == Mishap::Rot;
            // A sync that fails may give ENOSPC.
            account.cramped |=
                matches!(mishap, Mishap::NoBytes | Mishap::NoInodes | Mishap::NoReserve | Mishap::Errors(_));
            account.strikes.push(Strike { mishap, on_shards: self.machine.lock().calls.on_shards });
            account.story.push(format!("  {mishap:?} of {bay} {when}"));
        }
    }

    fn victim(&self, mishap: Mishap, bay: usize) -> Option<usize> {
        let state = self.machine.lock();
        let in_use = if state.halted { Vec::new() } else { state.image.in_use() };
        match mishap {
            Mishap::Return => in_use.into_iter().find(|bay| !state.image.0[*bay].plugged),
            Mishap::PowerCut | Mishap::Kill => (!state.halted).then_some(bay),
            _ => in_use.contains(&bay).then_some(bay),
        }
    }

    fn halt(&self, without_power: bool) -> bool {
        let mut rng = self.machine.with(0, |_, rng| rng.fork());
        let mut state = self.machine.lock();
        if without_power {
            state.image = state.image.without_power(&mut rng);
        }
        state.halted = true;
        true
    }
}

/// Says whether the mishap made a difference.
fn befall(mishap: Mishap, bay: &mut Bay, rng: &mut Rng) -> bool {
    let none = Faults::default();
    match mishap {
        Mishap::Return => bay.plugged = true,
        Mishap::Destroy => {
            bay.unplug(rng);
            bay.destroyed = true;
        }
        Mishap::Rot => {
            let shards = bay.drive.names(Area::Shards);
            bay.drive().rot_among(shards, rng);
        }
        _ if !bay.plugged => return false,
        Mishap::Leave => bay.unplug(rng),
        Mishap::ReadErrors(calls) => bay.faults = Faults { read: 1.0, lasts: Some(calls), ..none },
        Mishap::Errors(calls) => {
            bay.faults = Faults { list: 0.5, read: 0.5, write: 0.5, sync: 0.5, other: 0.5, lasts: Some(calls), ..none }
        }
        Mishap::NoBytes => bay.room = bay.room.min(bay.taken() + rng.usize(..8) * SECTOR),
        Mishap::NoInodes => bay.inodes = bay.inodes.min(bay.drive.count() + rng.usize(..2)),
        Mishap::NoReserve => bay.lose_reserve(),
        Mishap::Stall | Mishap::Timeout | Mishap::PowerCut | Mishap::Kill => unreachable!("they befall no one drive"),
    }
    true
}
