//! Backups between two pools whose users make random changes, over links that drop, with power cuts, full targets,
//! swapped roles and forged streams. The model is the picture of each snapshot where it was taken.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use peelfs::backup::wire::Message;
use peelfs::backup::{BackupOrder, BackupReport, BackupState, Watch};
use peelfs::error::Error;
use peelfs::fs::{Fs, Ino, Inode, Kind, LeftOut, Occasion, Record, SnapshotUid, Stepwise, Time, Title};
use peelfs::meta::SnapshotId;
use peelfs::pool::{Pool, State};

use crate::audit::audit;
use crate::clock::MadeUpTime;
use crate::folder_model::below;
use crate::loopback::{back_up, frames, receive, stream};
use crate::machine::Machine;
use crate::operation::{Noise, Operation};
use crate::picture::{self, Picture};
use crate::recovery::ensure_no_leak;
use crate::rig::{Rig, Setup};
use crate::seeds;

const LONGEST: usize = 9000;

/// The files of one moment, numbered as those of now, with each inode's owner and times.
#[derive(Clone, PartialEq)]
struct Files(Picture, BTreeMap<Ino, (u32, u32, [Time; 3])>);

fn of_moment(fs: &Fs, snapshot: Option<SnapshotId>) -> Result<Picture> {
    let (mut picture, mut next) = (Picture::new(), vec![Ino::ROOT.in_snapshot(snapshot)]);
    while let Some(ino) = next.pop() {
        let node = picture::read_node(fs, ino).with_context(|| format!("reading {ino:?}"))?;
        next.extend(node.entries.values().filter(|child| !picture.contains_key(child)));
        picture.insert(ino, node);
    }
    Ok(picture)
}

impl Files {
    fn of(fs: &Fs, snapshot: Option<SnapshotId>) -> Result<Files> {
        let (mut nodes, mut stamps) = (picture::carried(&of_moment(fs, snapshot)?, snapshot, None), BTreeMap::new());
        for (ino, node) in &mut nodes {
            let Inode { uid, gid, atime, mtime, ctime, .. } = fs.inode(ino.in_snapshot(snapshot))?;
            stamps.insert(*ino, (uid, gid, [atime, mtime, ctime]));
            (node.settings, node.is_left_out) = Default::default();
        }
        Ok(Files(nodes, stamps))
    }

    /// These files with the directories of `left_out` emptied, and the links counted again.
    fn without(&self, left_out: &LeftOut) -> Files {
        let (kept, Files(mut nodes, mut stamps)) =
            (below(&self.0, Ino::ROOT, |ino| left_out.contains(&ino)), self.clone());
        nodes.retain(|ino, _| kept.contains(ino));
        stamps.retain(|ino, _| kept.contains(ino));
        for (ino, node) in &mut nodes {
            node.entries.retain(|_, _| !left_out.contains(ino));
            node.links = if node.kind == Kind::Directory { 2 } else { 0 };
        }
        for (parent, node) in nodes.clone() {
            for child in node.entries.values() {
                let counter = if nodes[child].kind == Kind::Directory { parent } else { *child };
                nodes.entry(counter).and_modify(|node| node.links += 1);
            }
        }
        Files(nodes, stamps)
    }

    fn ensure_is(&self, other: &Files) -> Result<()> {
        ensure!(self == other, "{:?} differ, or else owners or times do", picture::differences(&self.0, &other.0));
        Ok(())
    }
}

/// A pool and its machine.
struct Site {
    rig: Rig,
    open: Vec<Ino>,
    /// Whether it has had users, and so may have files of its own in folders that backups leave out.
    was_used: bool,
}

impl Site {
    fn new(rng: &mut Rng) -> Result<Site> {
        let (width, t) = [(3, 1), (5, 2)][rng.usize(..2)];
        let buckets = if rng.u8(..5) == 0 { u32::MAX } else { 0 };
        let setup = Setup { buckets, ..Setup::tiny(width, t).packed(rng.u64(..)) };
        Ok(Site { rig: Rig::new(setup, rng.u64(..))?, open: Vec::new(), was_used: false })
    }

    fn pool(&self) -> &Pool {
        &self.rig.pool
    }

    /// Makes a random change. Many are refused, which other tests look into.
    fn change(&mut self, rng: &mut Rng, has_folders: bool) -> Result<()> {
        let fs = self.rig.pool.fs.clone();
        let mut nodes = of_moment(&fs, None)?;
        if let Some((id, _)) = rng.choice(fs.snapshots().all()) {
            nodes.extend(of_moment(&fs, Some(id))?);
        }
        let operation = match rng.u8(..12) {
            0..3 if has_folders => match Operation::random_of_folders(rng, &nodes, LONGEST) {
                Operation::Set(ino, "quota" | "compress", _) => {
                    Operation::Set(ino, "backup", rng.bool().then(|| "off".into()))
                }
                other => other,
            },
            3 if rng.u8(..6) == 0 => return Ok(fs.snapshots().create(Title::Scheduled).map(drop)?),
            4 if !self.open.is_empty() => Operation::Link(self.open[0], (Ino::ROOT, format!("n{}", rng.u8(..12)))),
            _ => Operation::random_sharing(rng, &nodes, &self.open, LONGEST),
        };
        match (operation.perform(&fs), &operation) {
            (Ok(Some(ino)), Operation::Temporary) => self.open.push(ino),
            (Ok(_), Operation::Open(ino)) => self.open.push(*ino),
            (Ok(_), Operation::Close(ino)) => {
                _ = self.open.iter().position(|it| it == ino).map(|at| self.open.remove(at))
            }
            (Ok(_) | Err(Error::Posix(_) | Error::Failed(_)), _) => {}
            (Err(error), _) => bail!("{operation:?} gave {error}"),
        }
        self.was_used = true;
        Ok(())
    }

    fn close_files(&mut self) {
        self.open.drain(..).for_each(|ino| self.rig.pool.fs.forget(ino, 1));
    }

    /// Cuts the power, and mounts again.
    fn crash(&mut self, rng: &mut Rng) -> Result<()> {
        let rig = &mut self.rig;
        let image = rig.machine.image();
        rig.pool.store().close();
        rig.machine = Machine::new(image.without_power(rng), rng.u64(..));
        rig.pool = rig.setup.open(&rig.machine, rng)?;
        self.open.clear();
        audit(&rig.pool)
    }

    /// Does what upkeep does unasked, and what an operator may: it compacts, and deletes and prunes snapshots.
    fn tidy(&self, rng: &mut Rng) -> Result<()> {
        let (pool, snapshots) = (self.pool(), self.pool().fs.snapshots());
        for (id, _) in snapshots.all().into_iter().filter(|_| rng.u8(..3) == 0) {
            ensure!(snapshots.delete(&[id].into()).is_ok() != snapshots.is_held(id)?, "a hold was not heeded");
        }
        for job in [&*pool.fs.pruner as &dyn Stepwise, &*pool.fs.retagger] {
            (0..rng.usize(..40)).take_while(|_| job.is_due()).try_for_each(|_| job.step())?;
        }
        pool.store().committer.flush()?;
        pool.relocator().compact(|usage| usage.reclaimable() > 0)?;
        audit(pool)
    }
}

/// How often each thing came about, so that a test which never gets there fails.
#[derive(Default)]
struct Reached {
    resumed: usize,
    full: usize,
    swapped: usize,
    left_out: usize,
}

struct Run {
    source: Site,
    target: Site,
    rng: Rng,
    has_folders: bool,
    /// Each snapshot as it was where it was taken, and the folders that have ever been set to be left out.
    truth: BTreeMap<SnapshotUid, Files>,
    ever_off: LeftOut,
}

fn order() -> BackupOrder {
    BackupOrder { target: "copy".into(), ..BackupOrder::default() }
}

impl Run {
    fn new(seed: u64) -> Result<Run> {
        let mut rng = Rng::with_seed(seed);
        let (source, target, (truth, ever_off)) = (Site::new(&mut rng)?, Site::new(&mut rng)?, Default::default());
        Ok(Run { source, target, rng, has_folders: seed % 2 == 1, truth, ever_off })
    }

    fn learn(&mut self) -> Result<()> {
        let fs = &self.source.pool().fs;
        for traced in fs.snapshots().traced()? {
            if let std::collections::btree_map::Entry::Vacant(unknown) = self.truth.entry(traced.provenance.uid) {
                unknown.insert(Files::of(fs, Some(traced.id))?);
            }
        }
        Ok(())
    }

    fn churn(&mut self, count: usize) -> Result<()> {
        for _ in 0..count {
            self.source.change(&mut self.rng, self.has_folders)?;
            let folders = self.source.pool().fs.folder_settings()?;
            let is_off = |settings: &BTreeMap<String, String>| {
                settings.contains_key("backup") || settings.contains_key("snapshots")
            };
            self.ever_off.extend(folders.iter().filter(|(_, settings)| is_off(settings)).map(|(ino, _)| *ino));
        }
        Ok(())
    }

    /// Each snapshot that the target has received is whole, and it shows the last of them, and takes no changes.
    fn check_target(&mut self) -> Result<()> {
        self.learn()?;
        let fs = &self.target.pool().fs;
        let all = fs.snapshots().traced()?;
        for traced in all.iter().filter(|traced| traced.provenance.arrived.is_some()) {
            let (lacks, files) = (&traced.provenance.lacks, Files::of(fs, Some(traced.id))?);
            ensure!(lacks.is_subset(&self.ever_off), "a folder is left out for no reason");
            let files = if self.target.was_used { files.without(lacks) } else { files };
            files
                .ensure_is(&self.truth[&traced.provenance.uid].without(lacks))
                .context("a snapshot has arrived wrong")?;
        }
        let Some(state) = fs.replica_state()? else { return Ok(()) };
        match state.shown {
            Some(shown) => {
                Files::of(fs, None)?.ensure_is(&Files::of(fs, Some(shown.id))?).context("it shows a mixture")?
            }
            None => ensure!(of_moment(fs, None)?.len() == 1, "it shows a part of its first snapshot"),
        }
        let made = Operation::Create((Ino::ROOT, "own".into()), Kind::File).perform(fs);
        ensure!(made == Err(nix::errno::Errno::EROFS.into()), "a replica has taken a change");
        audit(self.target.pool())
    }

    fn attempt(&mut self, budget: usize) -> Result<peelfs::error::Result<BackupReport>> {
        self.learn()?;
        let result = back_up(self.source.pool(), self.target.pool(), &order(), budget);
        self.check_target().map(|()| result)
    }

    /// A backup that nothing hinders brings the files of now, without a full copy if there has been one.
    fn complete(&mut self, reached: &mut Reached) -> Result<()> {
        let was_unfinished = self.target.pool().fs.replica_state()?.is_some_and(|state| state.unfinished.is_some());
        let report = match self.attempt(usize::MAX)? {
            // A folder that was left out has files of the target's own, and is now to be sent.
            Err(Error::Failed(why)) if self.target.was_used && self.has_folders && why.contains("of its own") => {
                self.target = Site::new(&mut self.rng)?;
                self.attempt(usize::MAX)??
            }
            result => result?,
        };
        let (source, target) = (&self.source.pool().fs, &self.target.pool().fs);
        let shown = target.replica_state()?.and_then(|state| state.shown).context("the target shows nothing")?;
        let off = source
            .folder_settings()?
            .into_iter()
            .filter(|(_, it)| it.contains_key("backup") || it.contains_key("snapshots"));
        ensure!(
            shown.provenance.lacks == off.map(|(ino, _)| ino).collect(),
            "other folders are left out than those set so"
        );
        ensure!(
            source.snapshots().trace(source.snapshots().find(report.snapshot.as_bytes())?)?.provenance.uid
                == shown.provenance.uid
        );
        let own = source
            .snapshots()
            .traced()?
            .into_iter()
            .filter(|traced| traced.is_own_backup() && !matches!(source.snapshots().is_held(traced.id), Ok(true)));
        ensure!(own.count() == 0, "the snapshots of earlier backups pile up");
        let compared =
            back_up(self.source.pool(), self.target.pool(), &BackupOrder { verify: true, ..order() }, usize::MAX)?;
        ensure!(compared.differing_files == 0 && compared.verified_files > 0, "{compared:?}");
        reached.resumed += usize::from(was_unfinished);
        reached.left_out += report.left_out.len();
        Ok(())
    }

    fn fill_target(&mut self, reached: &mut Reached) -> Result<()> {
        let (fs, noise) = (self.source.pool().fs.clone(), Noise { seed: 2, len: 300_000 });
        let name = format!("big{}", self.rng.u32(..));
        let big = Operation::Create((Ino::ROOT, name.clone()), Kind::File).perform(&fs)?.context("no file")?;
        Operation::Write(big, 0, noise).perform(&fs)?;
        let (machine, spare) = (self.target.rig.machine.clone(), self.rng.usize(..200_000));
        machine.lock().image.0.iter_mut().for_each(|bay| bay.room = bay.taken() + spare);
        self.target.pool().fs.measure_capacity();
        let result = self.attempt(usize::MAX)?;
        reached.full += usize::from(result.is_err_and(|error| error.to_string().contains("the target is full")));
        machine.lock().image.calm();
        self.target.pool().fs.measure_capacity();
        Ok(fs.remove(Ino::ROOT, name.as_bytes(), false)?)
    }

    /// Promotes the target, perhaps in the midst of a snapshot, and lets the source follow it from then on.
    fn swap(&mut self, reached: &mut Reached) -> Result<()> {
        self.complete(reached)?;
        self.churn(6)?;
        let budget = self.rng.usize(..3000);
        drop(self.attempt(budget)?);
        let shown = self.target.pool().fs.replica_state()?.and_then(|state| state.shown).context("nothing is shown")?;
        // A folder with snapshots=off shows its own extended attributes again afterwards.
        let sent = |site: &Site| -> Result<Files> {
            let mut files = Files::of(&site.pool().fs, None)?.without(&shown.provenance.lacks);
            files.0.iter_mut().for_each(|(ino, node)| node.xattrs.retain(|_, _| !shown.provenance.lacks.contains(ino)));
            Ok(files)
        };
        let before = sent(&self.target)?;
        ensure!(self.target.pool().backups.receiver.promote()?);
        let after = sent(&self.target)?;
        after.ensure_is(&before).context("the promotion has changed files")?;
        audit(self.target.pool())?;
        self.target.was_used = true;
        self.source.close_files();
        let common = self
            .source
            .pool()
            .fs
            .snapshots()
            .traced()?
            .into_iter()
            .rfind(|it| it.provenance.uid == shown.provenance.uid);
        let common = common.context("the source has let go of the last common snapshot")?;
        std::mem::swap(&mut self.source, &mut self.target);
        let fs = self.target.pool().fs.clone();
        match fs.snapshots().begin_rollback(common.id) {
            Ok(_) => fs.rollback.finish()?,
            Err(Error::Failed(_)) => self.target = Site::new(&mut self.rng)?,
            Err(error) => return Err(error.into()),
        }
        self.churn(6)?;
        // What the former source has in the folders that were left out is its only copy.
        let own = Files::of(&fs, None)?;
        self.complete(reached)?;
        if self.target.was_used {
            let now = fs.replica_state()?.and_then(|state| state.shown).context("nothing is shown")?;
            for folder in
                shown.provenance.lacks.iter().filter(|ino| own.0.get(ino).is_some_and(|node| !node.entries.is_empty()))
            {
                let view = self.target.pool().store().transactions.view();
                let is_kept = view.tree().has_any(&peelfs::meta::Table::Listing.at(folder.0))?;
                let is_left_out =
                    own.without(&now.provenance.lacks).0.get(folder).is_none_or(|it| it.entries.is_empty());
                ensure!(is_kept && is_left_out, "a folder of the target's own was emptied");
            }
            reached.swapped += 1;
        }
        Ok(())
    }

    fn step(&mut self, kind: u8, reached: &mut Reached) -> Result<()> {
        let (count, budget) = (self.rng.usize(..25), self.rng.usize(..25_000));
        self.churn(count)?;
        match kind {
            0..3 => self.complete(reached)?,
            3..6 => drop(self.attempt(budget)?),
            6 | 7 => {
                drop(self.attempt(if kind == 6 { budget } else { usize::MAX })?);
                self.target.crash(&mut self.rng)?;
            }
            8 => self.source.crash(&mut self.rng)?,
            9 => self.source.tidy(&mut self.rng)?,
            10 => self.target.tidy(&mut self.rng)?,
            11 => self.fill_target(reached)?,
            12 => self.target.pool().backups.receiver.abandon().map(drop)?,
            _ => self.swap(reached)?,
        }
        // The two share a clock, so one that has waited out its own lease has let the other's run out too.
        for site in [&self.source, &self.target] {
            (0..2).for_each(|_| site.pool().watcher.look(true));
        }
        self.check_target()
    }
}

fn random_runs(fixed: std::ops::Range<u64>) {
    let tallies = seeds::in_parallel(fixed, |seed, reached: &mut Reached| {
        let mut run = Run::new(seed)?;
        for step in 0..20 {
            let kind = run.rng.u8(..15);
            run.step(kind, reached).with_context(|| format!("step {step}, of kind {kind}"))?;
        }
        run.complete(reached)?;
        ensure_promotes_cleanly(&run.target)
    });
    let counts: [fn(&Reached) -> usize; 4] = [|it| it.resumed, |it| it.full, |it| it.swapped, |it| it.left_out];
    let counts = counts.map(|count| tallies.iter().map(count).sum::<usize>());
    assert!(seeds::replayed().is_some() || !counts.contains(&0), "{counts:?}");
}

/// A replica can become a pool like any other, which deleting everything frees.
fn ensure_promotes_cleanly(site: &Site) -> Result<()> {
    let (pool, snapshots) = (site.pool(), site.pool().fs.snapshots());
    pool.backups.receiver.promote()?;
    audit(pool)?;
    snapshots.release(&snapshots.all().into_iter().map(|(id, _)| id).collect())?;
    pool.fs.free_orphans()?;
    ensure_no_leak(pool, &site.rig.machine, &picture::take(&pool.fs)?)
}

#[test]
fn the_target_follows_the_source_through_cuts_crashes_and_swapped_roles() {
    random_runs(0..12);
}

#[test]
#[ignore = "takes long: run tests/full"]
fn the_target_follows_the_source_on_more_seeds() {
    random_runs(12..80);
}

fn send(source: &Pool, snapshot: &[u8], from: Option<&[u8]>) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.backups.sender.send(snapshot, from, &mut bytes, &Watch::default())?;
    Ok(bytes)
}

/// A run with the streams of two snapshots: all of the first, and the changes to the second.
fn two_streams(seed: u64) -> Result<(Run, [Vec<u8>; 2])> {
    let mut run = Run::new(seed)?;
    let (pool, snapshots) = (run.source.rig.pool.clone(), run.source.pool().fs.snapshots());
    run.churn(60)?;
    snapshots.create(Title::Given(b"one"))?;
    snapshots.hold(&[snapshots.find(b"one")?].into())?;
    let first = send(&pool, b"one", None)?;
    run.churn(40)?;
    snapshots.create(Title::Given(b"two"))?;
    Ok((run, [first, send(&pool, b"two", Some(b"one"))?]))
}

#[test]
fn a_power_cut_at_any_write_leaves_a_whole_snapshot_and_the_stream_goes_on() {
    seeds::each(2, |seed| {
        let (mut run, streams) = two_streams(seed)?;
        for whole in streams {
            let whole = stream(&frames(&whole));
            run.target.rig.machine.record();
            for part in 1..=4 {
                drop(receive(run.target.pool(), &whole[..whole.len() * part / 4]));
                run.target.pool().fs.sync()?;
            }
            let mut moments = run.target.rig.machine.take_moments();
            ensure!(moments.len() > 10);
            moments.push(run.target.rig.machine.image());
            for image in moments {
                run.target.rig.machine = Machine::new(image, 0);
                run.target.crash(&mut run.rng)?;
                run.check_target()?;
                receive(run.target.pool(), &whole).0?;
                run.check_target()?;
            }
        }
        ensure!(run.target.pool().fs.snapshots().all().len() == 2);
        Ok(())
    });
}

/// Changes one field of a record to a value that is likely to mean something.
fn forge(record: &mut Record, rng: &mut Rng) {
    let (other, number) = (Ino(rng.u64(..25)), [0, 1, rng.u64(..20_000), 1 << 62, u64::MAX][rng.usize(..5)]);
    let word =
        [&b""[..], b".", b"..", b"../x", b"n1", b"a\0", b"user.0", b"system.posix_acl_access"][rng.usize(..8)].to_vec();
    match (record, rng.u8(..3)) {
        (Record::Link { ino, .. }, 0 | 1) => *ino = other,
        (Record::Link { name, .. } | Record::Unlink { name, .. } | Record::Xattr { name, .. }, _) => *name = word,
        (Record::Inode { fields, .. }, 0) => fields.kind = [Kind::File, Kind::Directory, Kind::Symlink][rng.usize(..3)],
        (Record::Inode { fields, .. }, 1) => fields.size = number,
        (Record::Inode { is_new, .. }, _) => *is_new = !*is_new,
        (Record::Clone { from, .. }, 0) => *from = other,
        (Record::Clone { from_offset, .. }, 1) => *from_offset = number,
        (Record::Clone { is_in_base, .. }, _) => *is_in_base = !*is_in_base,
        (Record::Hole { len, .. }, 0) => *len = number,
        (Record::Hole { offset, .. } | Record::Data { offset, .. }, _) => *offset = number,
        (Record::Remove { ino } | Record::Check { ino, .. }, _) => *ino = other,
    }
}

#[test]
fn a_stream_does_not_go_on_from_one_that_claimed_fewer_inodes() -> Result<()> {
    let (run, [first, _]) = two_streams(0)?;
    let mut forged = frames(&first);
    let Message::Begin(header) = &mut forged[0].0 else { bail!("a stream begins with its header") };
    let next_inode = std::mem::replace(&mut header.next_inode, Ino::ROOT.0 + 1);
    ensure!(receive(run.target.pool(), &stream(&forged[..2])).0.is_err());
    receive(run.target.pool(), &first).0?;
    let snapshots = run.target.pool().fs.snapshots();
    ensure!(snapshots.trace(snapshots.find(b"one")?)?.snapshot.next_inode >= next_inode);
    ensure_promotes_cleanly(&run.target)
}

#[test]
fn a_forged_stream_spoils_no_snapshot_and_leaves_a_sound_tree() {
    let tallies = seeds::in_parallel(0..8, |seed, outcomes: &mut BTreeSet<bool>| {
        let (mut run, [first, second]) = two_streams(seed)?;
        receive(run.target.pool(), &first).0?;
        let (image, one) = (run.target.rig.machine.image(), run.target.pool().fs.snapshots().find(b"one")?);
        let (before, rng) = (Files::of(&run.target.pool().fs, Some(one))?, &mut run.rng);
        for _ in 0..20 {
            let mut forged = frames(&second);
            forged.retain(
                |(message, _)| !matches!(message, Message::Records(it) if matches!(it[0], Record::Check { .. })),
            );
            let (at, is_dropped) = (rng.usize(1..forged.len().max(3) - 1), rng.u8(..3) == 0);
            match &mut forged[at] {
                (Message::Records(records), _) if !is_dropped => forge(&mut records[0], rng),
                _ => drop(forged.remove(at)),
            }
            run.target.rig.machine = Machine::new(image.clone(), 0);
            run.target.crash(rng)?;
            let (result, fs) = (receive(run.target.pool(), &stream(&forged)).0, &run.target.pool().fs);
            ensure!(result.as_ref().err().is_none_or(|why| why.to_string().starts_with("the stream is")), "{result:?}");
            outcomes.insert(result.is_ok());
            Files::of(fs, Some(one))?.ensure_is(&before)?;
            // A file that was made huge cannot be pictured.
            if result.is_err() || forged.iter().all(|(it, _)| !matches!(it, Message::Records(it) if matches!(&it[0], Record::Inode { fields, .. } if fields.size > 1 << 20))) {
                let shown = Files::of(fs, None)?;
                shown.ensure_is(&if result.is_ok() { shown.without(&LeftOut::new()) } else { before.clone() })?;
                ensure_promotes_cleanly(&run.target)?;
            }
        }
        Ok(())
    });
    assert!(seeds::replayed().is_some() || tallies.iter().flatten().collect::<BTreeSet<_>>().len() == 2);
}

#[test]
fn each_side_keeps_its_own_snapshots_and_a_late_backup_is_a_lapse() -> Result<()> {
    const DAY: i64 = 86_400;
    let (mut run, time, start) = (Run::new(0)?, MadeUpTime::own(), 20_000 * DAY);
    let (source, target): (Arc<Pool>, Arc<Pool>) = (run.source.rig.pool.clone(), run.target.rig.pool.clone());
    time.set_date(start);
    for (pool, days) in [(&source, "2"), (&target, "5")] {
        pool.settings.set(&[("keep_daily".into(), Some(days.into()))].into())?;
        pool.schedule(peelfs::pool::Schedule { scrub: None, ..Default::default() })?;
    }
    let scheduled = |pool: &Pool| -> Result<Vec<i64>> {
        let all = pool.fs.snapshots().traced()?.into_iter().filter(|it| it.provenance.occasion == Occasion::Schedule);
        Ok(all.map(|traced| (traced.snapshot.created - start) / DAY).collect())
    };
    for day in 0..12 {
        time.set_date(start + day * DAY);
        (0..20).for_each(|_| _ = (source.upkeep().take_turn(), target.upkeep().take_turn()));
        time.set_date(start + day * DAY + 3 * 3600);
        run.attempt(usize::MAX)??;
        Operation::Create((Ino::ROOT, format!("day{day}")), Kind::File).perform(&source.fs)?;
    }
    assert_eq!((scheduled(&source)?, scheduled(&target)?), (vec![10, 11], vec![6, 7, 8, 9, 10, 11]));
    assert!(target.fs.snapshots().all().len() <= 12);
    assert_eq!(source.reporter.status()?.state, State::Healthy);
    time.set_date(start + 14 * DAY);
    (0..20).for_each(|_| _ = source.upkeep().take_turn());
    let status = source.reporter.status()?;
    assert_eq!((status.state, status.backups[0].state), (State::Degraded, BackupState::Overdue));
    Ok(())
}
