//! A pool that is used while mishaps befall it, and is held to the oracle.
//!
//! Whatever is asked of it may fail while a mishap excuses that. Once the mishaps end, nothing is excused.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use peelfs::error::Error;
use peelfs::fs::{Ino, Kind};

use crate::machine::{Bay, Filesystem};
use crate::mishap::{Account, Mishap, Plan, Scene};
use crate::operation::{Noise, Operation};
use crate::oracle::{Oracle, Verdict};
use crate::picture;
use crate::recovery::ensure_no_leak;
use crate::rig::{Rig, Setup, ensure_healthy};

/// The lines of the story that a failure shows.
const TOLD: usize = 40;
/// Healing may replace a disk, find that another has to go too, and so on, but not for ever.
const HEALING_ROUNDS: usize = 4;

pub struct Trial {
    pub rig: Rig,
    pub account: Arc<Mutex<Account>>,
    /// Whether the users have filled the pool, so that a job may lack room.
    pub crowded: bool,
    pub oracle: Oracle,
    names: usize,
}

impl Trial {
    /// Runs `body` on a new pool, and tells what led to a failure.
    pub fn run(setup: Setup, seed: u64, body: impl FnOnce(&mut Trial) -> Result<()>) -> Result<()> {
        let account = Arc::new(Mutex::new(Account { tolerance: setup.t, ..Account::default() }));
        let rig = Rig::new(setup.clone(), seed)?;
        let mut trial = Trial { oracle: Oracle::new(&rig.model), rig, account, crowded: false, names: 0 };
        trial.rig.chores();
        let outcome = body(&mut trial);
        trial.disarm();
        outcome.map_err(|error| {
            let story = &trial.account.lock().story;
            anyhow::anyhow!("{error:#}\n{setup:?}\n{}", story[story.len().saturating_sub(TOLD)..].join("\n"))
        })
    }

    pub fn tell(&self, line: String) {
        self.account.lock().story.push(line);
    }

    fn scene(&self) -> Scene {
        Scene { machine: self.rig.machine.clone(), links: self.rig.links(), account: self.account.clone() }
    }

    pub fn strike(&self, mishap: Mishap, bay: usize) {
        self.scene().strike(mishap, bay, "now");
    }

    pub fn arm(&self, plans: &[Plan]) {
        plans.iter().for_each(|plan| self.scene().arm(*plan));
    }

    /// Drops the mishaps that have not struck, and ends the stalls.
    pub fn disarm(&self) {
        self.rig.machine.disarm();
        self.account.lock().stalls.clear();
    }

    /// Gives back the space that filesystems free late.
    pub fn let_time_pass(&self) {
        self.rig.machine.lock().image.0.iter_mut().for_each(Bay::settle);
    }

    pub fn is_destroyed(&self, bay: usize) -> bool {
        self.rig.machine.lock().image.0[bay].destroyed
    }

    /// The bays of the disks that are blank.
    pub fn spares(&self) -> Vec<usize> {
        let (members, image) = (self.rig.members(), self.rig.machine.image());
        let is_blank = |bay: &Bay| bay.plugged && bay.drive.count() == 0;
        (0..image.0.len()).filter(|bay| is_blank(&image.0[*bay]) && !members.contains(bay)).collect()
    }

    /// Whether a mishap explains why what must always work, which is deleting and syncing, has not.
    fn excuses(&self, error: &Error) -> bool {
        let account = self.account.lock();
        if *error == Error::NoSpace { account.cramped } else { account.disturbed }
    }

    fn only_frees(&self, operation: &Operation) -> bool {
        match operation {
            Operation::DeleteSnapshot(_) | Operation::Step => true,
            _ if !picture::snapshots(&self.rig.model.nodes).is_empty() => false,
            Operation::Remove(..) | Operation::Xattr(_, _, None) => true,
            Operation::Truncate(ino, size) => *size < self.rig.model.nodes[ino].data.len(),
            _ => false,
        }
    }

    /// Does `operation` to the pool and, unless it is rightly refused, to the model. Says whether it was done.
    pub fn perform(&mut self, operation: &Operation) -> Result<bool> {
        self.make(operation).map(|done| done.is_some())
    }

    fn make(&mut self, operation: &Operation) -> Result<Option<Option<Ino>>> {
        let refusals = self.rig.model.refusals(operation);
        let may_be_full = self.crowded || self.rig.setup.filesystem != Filesystem::ROOMY;
        let degraded = self.account.lock().scarred;
        match operation.perform(&self.rig.pool.fs) {
            Ok(made) if refusals.is_empty() => {
                self.rig.model.apply(operation, made);
                self.oracle.performed(operation, made);
                Ok(Some(made))
            }
            Err(Error::Posix(errno)) if refusals.contains(&errno) => Ok(None),
            Err(error) if !matches!(error, Error::Posix(_)) && self.excuses(&error) => Ok(None),
            Err(Error::NoSpace) if (may_be_full || degraded) && !self.only_frees(operation) => Ok(None),
            outcome => bail!("{operation:?} gave {outcome:?}, and the model's refusals are {refusals:?}"),
        }
    }

    /// Makes a file of `len` bytes in the root. Returns it if the pool took all of it.
    pub fn file(&mut self, len: usize) -> Result<Option<(Ino, String)>> {
        self.names += 1;
        let name = format!("f{}", self.names);
        let Some(Some(ino)) = self.make(&Operation::Create((Ino::ROOT, name.clone()), Kind::File))? else {
            return Ok(None);
        };
        let noise = Noise::new(&mut self.rig.rng, len);
        Ok((len == 0 || self.perform(&Operation::Write(ino, 0, noise))?).then_some((ino, name)))
    }

    /// Says whether it worked.
    pub fn sync(&mut self) -> Result<bool> {
        match self.rig.fsync() {
            Ok(()) => self.oracle.synced(),
            Err(error) if self.excuses(&error) => return Ok(false),
            Err(error) => bail!("fsync failed: {error}"),
        }
        Ok(true)
    }

    /// Syncs, and if status says healthy, holds the pool to that from now on. Says whether it did.
    pub fn certify(&mut self) -> Result<bool> {
        // The pool cannot know that a disk has gone until it looks, nor of rot until it reads.
        self.rig.look();
        if !self.sync()? || !self.rig.is_healthy() || self.account.lock().rotten {
            return Ok(false);
        }
        self.tell("status says healthy".into());
        self.oracle.certify();
        let tolerance = self.rig.status()?.tolerance.configured;
        let mut account = self.account.lock();
        (account.tolerance, account.harmed) = (tolerance, Default::default());
        drop(account);
        let doomed = self.some_disks();
        self.judge_without(&doomed, false).context("status says healthy")?;
        Ok(true)
    }

    /// Cuts the power of a copy of the disks, destroys those that are `doomed`, and reads everything.
    fn judge_without(&mut self, doomed: &[usize], bring_back: bool) -> Result<Verdict> {
        let mut image = self.rig.machine.image().without_power(&mut self.rig.rng);
        image.calm();
        if bring_back {
            image.bring_back();
        }
        doomed.iter().for_each(|bay| image.0[*bay].plugged = false);
        let harmed = self.account.lock().harmed.clone();
        let judged = || self.oracle.judge(&self.rig.inspect(image)?.fs, doomed.len() + harmed.len() > 0);
        judged().with_context(|| format!("with {harmed:?} harmed, and {doomed:?} destroyed in a copy"))
    }

    /// The disks that may yet be destroyed, and how many of them.
    fn at_risk(&self) -> (Vec<usize>, usize) {
        let mut bays = self.rig.machine.lock().image.in_use();
        let account = self.account.lock();
        bays.retain(|bay| !account.harmed.contains(bay));
        (bays, account.tolerance - account.harmed.len())
    }

    fn some_disks(&mut self) -> Vec<usize> {
        let (mut bays, count) = self.at_risk();
        self.rig.rng.shuffle(&mut bays);
        // What was done without the disks that are away rests on the others.
        if self.rig.rng.u8(..4) > 0 {
            let working = self.rig.working();
            bays.sort_by_key(|bay| !working.contains(bay));
        }
        bays.truncate(count);
        bays
    }

    /// Asks the oracle, for one choice of as many disks as may still be destroyed.
    pub fn check(&mut self) -> Result<()> {
        let doomed = self.some_disks();
        self.judge_without(&doomed, true).map(drop)
    }

    /// Asks the oracle for every such choice.
    pub fn check_every_loss(&mut self) -> Result<()> {
        let (bays, count) = self.at_risk();
        for choice in (0..1u32 << bays.len()).filter(|choice| choice.count_ones() as usize == count) {
            let doomed: Vec<_> = (0..bays.len()).filter(|at| choice >> at & 1 == 1).map(|at| bays[at]).collect();
            self.judge_without(&doomed, true)?;
        }
        Ok(())
    }

    pub fn unmount(&mut self) -> Result<()> {
        match self.rig.close() {
            Ok(()) => self.oracle.synced(),
            Err(error) if self.excuses(&error) => self.tell(format!("  unmounting: {error}")),
            Err(error) => bail!("unmounting failed: {error}"),
        }
        Ok(())
    }

    /// Mounts for writing while `plans` strike. If that fails it ends the faults, and then brings the disks back.
    pub fn mount(&mut self, plans: &[Plan]) -> Result<()> {
        for attempt in 0.. {
            self.rig.abandon();
            match attempt {
                0 => self.arm(plans),
                1 => self.rig.machine.lock().image.calm(),
                _ => self.rig.machine.lock().image.bring_back(),
            }
            let opened = self.rig.open();
            self.disarm();
            if opened.is_ok() && self.rig.is_writable() && !self.rig.machine.lock().halted {
                break;
            }
            let reason = opened.and_then(|()| self.rig.status()).map(|status| status.read_only_reason);
            ensure!(attempt < 2 && self.account.lock().disturbed, "the pool does not mount for writing: {reason:?}");
            self.tell(format!("  no writable mount: {reason:?}"));
        }
        self.tell(format!("mounted with {:?} of {:?}", self.rig.working(), self.rig.members()));
        let verdict = self.judge_without(&[], true).context("after a mount")?;
        self.rig.model = self.oracle.recovered(verdict);
        Ok(())
    }

    pub fn remount(&mut self) -> Result<()> {
        self.unmount()?;
        self.mount(&[])
    }

    /// Ends every fault and brings the disks back, after which the pool has to be writable.
    pub fn calm(&mut self) -> Result<()> {
        self.tell("all is calm".into());
        self.rig.machine.lock().image.calm();
        self.rig.machine.lock().image.bring_back();
        self.rig.look();
        ensure!(self.rig.is_writable(), "the disks are back, and the pool is read-only: {:?}", self.rig.status());
        let mut account = self.account.lock();
        (account.disturbed, account.cramped) = (false, false);
        Ok(())
    }

    /// Does what an operator would once the mishaps have ended, which has to make the pool healthy.
    pub fn heal(&mut self) -> Result<()> {
        self.calm()?;
        self.give_up_lost_files()?;
        let mut outcome = Ok(());
        for round in 0..HEALING_ROUNDS {
            if round == HEALING_ROUNDS / 2 && self.crowded {
                self.delete_everything()?;
            }
            if round > 0 {
                // Space that is freed late does come in the end, and a mounted pool then copies its checkpoint.
                self.let_time_pass();
                self.rig.look();
                self.rig.chores();
            }
            outcome = self.rig.run_repair(true);
            for dead in self.rig.members().into_iter().filter(|bay| self.is_destroyed(*bay)) {
                let new = *self.spares().first().context("the machine has too few spares")?;
                let asked = self.rig.ask_to_replace(dead, new);
                outcome = self.rig.run_repair(true);
                self.tell(format!("  replacing {dead} by {new}: {asked:?}, {outcome:?}"));
            }
            // A scrub that was cut short goes on from where it was, which leaves out the rest of the pool.
            if self.rig.pool.upkeep().scrubber.state().unfinished.is_some() {
                self.tell("  finishing an earlier scrub".into());
                outcome = outcome.and_then(|()| self.rig.scrub());
            }
            outcome = outcome.and_then(|()| self.rig.scrub());
            if outcome.is_ok() && self.rig.is_healthy() {
                break;
            }
        }
        outcome.context("all is calm, and a job fails")?;
        ensure_healthy(&self.rig.pool).context("all is calm")?;
        let mut account = self.account.lock();
        (account.rotten, account.scarred) = (false, false);
        drop(account);
        ensure!(self.certify()?, "the pool does not stay healthy");
        self.rig.verify()
    }

    fn close_files(&mut self) -> Result<()> {
        self.rig.model.open.clone().into_iter().try_for_each(|ino| self.perform(&Operation::Close(ino)).map(drop))
    }

    /// Empties the files whose fresh bytes went with a disk, since no pool is healthy while it has them.
    fn give_up_lost_files(&mut self) -> Result<()> {
        self.close_files()?;
        self.sync()?;
        let lost = self.judge_without(&[], true)?.lost;
        for ino in lost.into_keys().chain(self.oracle.take_unknown()) {
            if self.rig.model.nodes.get(&ino).is_some_and(|node| node.kind == Kind::File && !node.data.is_empty()) {
                self.tell(format!("  giving up {ino:?}"));
                let root = Ino::ROOT.in_snapshot(ino.snapshot());
                if root != Ino::ROOT {
                    self.delete_snapshot(root)?;
                } else if !self.perform(&Operation::Truncate(ino, 0))? {
                    self.delete_snapshots()?;
                    self.perform(&Operation::Truncate(ino, 0))?;
                }
            }
        }
        self.sync().map(drop)
    }

    fn delete_snapshot(&mut self, root: Ino) -> Result<()> {
        ensure!(self.perform(&Operation::DeleteSnapshot(root))?, "{root:?} is not deleted");
        Ok(self.rig.prune()?)
    }

    fn delete_snapshots(&mut self) -> Result<()> {
        picture::snapshots(&self.rig.model.nodes).into_iter().try_for_each(|root| self.delete_snapshot(root))
    }

    /// This has to work however full the pool is.
    pub fn delete_everything(&mut self) -> Result<()> {
        self.tell("deleting everything".into());
        self.close_files()?;
        self.delete_snapshots()?;
        self.empty(Ino::ROOT)?;
        ensure!(self.sync()?, "the deletions are not committed");
        self.crowded = false;
        Ok(())
    }

    fn empty(&mut self, directory: Ino) -> Result<()> {
        for (done, (name, ino)) in self.rig.model.nodes[&directory].entries.clone().into_iter().enumerate() {
            self.empty(ino)?;
            let is_directory = self.rig.model.nodes[&ino].kind == Kind::Directory;
            let removal = Operation::Remove((directory, String::from_utf8(name)?), is_directory);
            ensure!(self.perform(&removal)?, "{removal:?} is refused");
            // The first deletions have to be committed before they have freed anything.
            if (done + 1).is_power_of_two() {
                self.sync()?;
            }
        }
        Ok(())
    }

    /// Once its chores are done, a pool that nobody uses must let its drives sleep.
    pub fn ensure_idle(&self) -> Result<()> {
        let changes = || {
            let before = self.rig.machine.lock().calls.changing;
            for _ in 0..3 {
                self.let_time_pass();
                self.rig.look();
                self.rig.chores();
            }
            self.rig.machine.lock().calls.changing - before
        };
        changes();
        ensure!(changes() == 0, "an idle pool keeps writing");
        Ok(())
    }

    /// Ends a run: the pool heals, and deleting everything frees it.
    pub fn finish(&mut self) -> Result<()> {
        self.heal()?;
        self.ensure_idle()?;
        self.delete_everything()?;
        self.remount()?;
        let (file, name) = self.file(100_000)?.context("the pool is empty, and takes no file")?;
        self.perform(&Operation::Truncate(file, 0))?;
        self.perform(&Operation::Remove((Ino::ROOT, name), false))?;
        // A disk that had no room for the journal gets it once its filesystem has had time to free some.
        self.let_time_pass();
        ensure_no_leak(&self.rig.pool, &self.rig.machine, &self.rig.model.picture())
            .context("after deleting everything")
    }
}
