//! Taking, listing and deleting snapshots, and going back to one. Each is a change like any other, durable after a sync.

use std::collections::BTreeSet;
use std::sync::Arc;

use nix::errno::Errno;

use super::holds::{self, Holder, is_held};
use super::provenance::{self, LeftOut, Occasion, Provenance, Traced};
use super::room::Room;
use super::{Fs, Linker, MAX_NAME_LEN, Orphans, Retagger, Rollback, Stepwise, folders, freed, tags};
use crate::clock::Clock;
use crate::disk::PoolId;
use crate::error::{Error, Result, fail};
use crate::meta::{Snapshot, SnapshotId, Table, Timeline, Tree};
use crate::store::{Committer, Need, Transactions, Txn, Weight};
use crate::text::{date, shown_bytes, unescaped};

const MAX_SNAPSHOTS: usize = 65_536;
/// The most seconds by which the name of a backup's snapshot runs ahead of the clock, to come after the last one.
const MAX_BACKUP_LEAD: i64 = 3600;

/// What a new snapshot is called.
#[derive(Clone, Copy)]
pub enum Title<'a> {
    Given(&'a [u8]),
    /// The time, after these words.
    Dated(&'a str),
    /// The time, for a snapshot that the schedule takes and expires.
    Scheduled,
    /// The time after `backup-`, and later than that of any other such name. A target may still have one that has gone here.
    Backup,
    /// The name that another pool has for it, with `.1`, `.2` and so on if that is taken.
    Received(&'a [u8]),
}

pub struct Snapshots {
    pool: PoolId,
    transactions: Arc<Transactions>,
    committer: Arc<Committer>,
    room: Room,
    linker: Arc<Linker>,
    orphans: Arc<Orphans>,
    rollback: Arc<Rollback>,
    retagger: Arc<Retagger>,
    clock: Clock,
}

fn shown(name: &[u8]) -> String {
    shown_bytes(name)
}

/// The snapshot that has `name`, or whose name is printed so.
fn find(timeline: &Timeline, name: &[u8]) -> Result<SnapshotId> {
    let printed = unescaped(name).into_encoded_bytes();
    match (timeline.named(name), timeline.named(&printed)) {
        (Some(one), Some(other)) if one != other => {
            let spelled = |name: &[u8]| String::from_iter(name.iter().map(|byte| format!("\\x{byte:02x}")));
            fail!(
                "that is the name of one snapshot, and how another is printed; for the first write '{}', and for the second '{}'",
                spelled(name),
                spelled(&printed)
            )
        }
        (Some(id), _) | (_, Some(id)) => Ok(id),
        (None, None) => fail!("there is no snapshot `{}`; `peelfs snapshot list` names them", shown(name)),
    }
}

/// The snapshot that `word` names, or else those from OLD to NEW if it is `OLD..NEW`. One end may be left out.
fn select(timeline: &Timeline, word: &[u8]) -> Result<Vec<SnapshotId>> {
    let mut failure = match find(timeline, word) {
        Ok(id) => return Ok(vec![id]),
        Err(error) => error,
    };
    let end = |name: &[u8], open| if name.is_empty() { Ok(open) } else { find(timeline, name) };
    // A name may hold two dots itself, so each pair of them is tried.
    for at in (0..word.len()).filter(|at| word != b".." && word[*at..].starts_with(b"..")) {
        match (end(&word[..at], SnapshotId::BEGINNING), end(&word[at + 2..], SnapshotId::END)) {
            (Ok(first), Ok(last)) if first > last => {
                fail!("the range `{}` runs backwards; name the older snapshot first", shown(word))
            }
            (Ok(first), Ok(last)) => {
                return Ok(timeline.all().iter().map(|(id, _)| *id).filter(|id| (first..=last).contains(id)).collect());
            }
            (Err(error), _) | (_, Err(error)) => failure = error,
        }
    }
    Err(failure)
}

pub(super) fn is_name(name: &[u8]) -> bool {
    super::directory::is_name(name) && !name.iter().any(u8::is_ascii_control)
}

/// A snapshot of the pool `pool`, with its provenance.
pub(super) fn trace(tree: &Tree, pool: PoolId, id: SnapshotId) -> Result<Traced> {
    let snapshot = tree.timeline().get(id).ok_or(Errno::ESTALE)?.clone();
    Ok(Traced { id, provenance: Provenance::load(tree, pool, (id, &snapshot))?, snapshot })
}

fn refuse_replica(tree: &Tree) -> Result<()> {
    if tree.timeline().replica().is_some() {
        fail!("the pool is a backup, which only its source changes; `peelfs promote` makes it writable");
    }
    Ok(())
}

/// Takes a snapshot out of the list, and leaves its old values to the pruner.
fn strike(tree: &mut Tree, id: SnapshotId) {
    tree.delete(Table::Snapshot.at(id.0.into()));
    tree.delete(provenance::key(id));
    tree.put(Table::Deleted.at(id.0.into()), &());
}

fn choose_name(timeline: &Timeline, title: Title, now: i64) -> Result<Vec<u8>> {
    let words = match title {
        Title::Given(name) if !is_name(name) => fail!(
            "`{}` cannot name a snapshot; choose a file name of up to {MAX_NAME_LEN} bytes, without a slash or control characters",
            shown(&name[..name.len().min(MAX_NAME_LEN)])
        ),
        Title::Given(name) if timeline.named(name).is_some() => {
            fail!("there is a snapshot `{}` already; choose another name, or delete that one", shown(name))
        }
        Title::Given(name) => return Ok(name.into()),
        Title::Dated(words) => words,
        Title::Scheduled => "",
        Title::Backup => "backup-",
        Title::Received(name) => {
            let taken = BTreeSet::from_iter(timeline.all().iter().map(|(_, snapshot)| &snapshot.name));
            let suffixes =
                (0..=MAX_SNAPSHOTS).map(|count| if count == 0 { String::new() } else { format!(".{count}") });
            let with =
                |suffix: String| [&name[..name.len().min(MAX_NAME_LEN - suffix.len())], suffix.as_bytes()].concat();
            return suffixes
                .map(with)
                .find(|name| !taken.contains(name))
                .ok_or(Error::Damaged("the table of snapshots"));
        }
    };
    // Samba reads the time from the name, so one that is taken gives way to the next second.
    let dated = |later: i64| date(now.saturating_add(later)).replace('T', "_").replace(':', "-").replace('Z', "");
    let mut names = (0..=MAX_SNAPSHOTS as i64).map(|later| format!("{words}{}", dated(later)).into_bytes());
    // After a burst of snapshots thousands of seconds are taken, which are too many to search the timeline for each.
    let first = format!("{words}{}", dated(0)).into_bytes();
    let all = timeline.all().iter().map(|(_, snapshot)| &snapshot.name);
    let taken: BTreeSet<_> = all.filter(|name| name.len() == first.len() && **name >= first).collect();
    let horizon = format!("{words}{}", dated(MAX_BACKUP_LEAD)).into_bytes();
    let floor = taken.iter().rfind(|name| matches!(title, Title::Backup) && ***name <= horizon).copied();
    names.find(|name| !taken.contains(name) && Some(name) > floor).ok_or(Error::Damaged("the clock"))
}

impl Fs {
    pub fn snapshots(&self) -> Snapshots {
        Snapshots {
            transactions: self.transactions.clone(),
            committer: self.committer.clone(),
            pool: self.disks.pool,
            room: self.room.of_the_pool(),
            linker: self.linker.clone(),
            orphans: self.orphans.clone(),
            rollback: self.rollback.clone(),
            retagger: self.retagger.clone(),
            clock: self.clock,
        }
    }
}

impl Snapshots {
    /// The oldest first.
    pub fn all(&self) -> Vec<(SnapshotId, Snapshot)> {
        self.transactions.view().tree().timeline().all().to_vec()
    }

    /// The oldest first, each with its provenance.
    pub fn traced(&self) -> Result<Vec<Traced>> {
        let all = self.all().into_iter().map(|(id, _)| self.trace(id));
        all.filter(|traced| !matches!(traced, Err(Error::Posix(Errno::ESTALE)))).collect()
    }

    pub fn trace(&self, id: SnapshotId) -> Result<Traced> {
        trace(self.transactions.view().tree(), self.pool, id)
    }

    /// Whether the pool takes no snapshots of its own, since it receives them.
    pub fn is_replica(&self) -> bool {
        self.refuse_replica().is_err()
    }

    pub(super) fn refuse_replica(&self) -> Result<()> {
        refuse_replica(self.transactions.view().tree())
    }

    pub fn find(&self, name: &[u8]) -> Result<SnapshotId> {
        find(self.transactions.view().tree().timeline(), name)
    }

    /// The snapshots that a name or a range `OLD..NEW` stands for.
    pub fn select(&self, word: &[u8]) -> Result<Vec<SnapshotId>> {
        select(self.transactions.view().tree().timeline(), word)
    }

    /// The bytes that the files of a snapshot refer to, or those of now.
    pub fn bytes_in(&self, snapshot: Option<SnapshotId>) -> Result<u64> {
        let view = self.transactions.view();
        let recorded = snapshot.and_then(|id| view.tree().timeline().get(id));
        Ok(recorded.map_or_else(|| view.bytes_of_files().written, |snapshot| snapshot.bytes))
    }

    /// What the files of a snapshot take once compressed. For one that release 0.2 took, it is an estimate from the
    /// pool as a whole.
    pub fn stored_bytes_in(&self, snapshot: &Snapshot) -> u64 {
        snapshot.stored_bytes.unwrap_or_else(|| {
            let view = self.transactions.view();
            let mut all = view.held();
            all += view.bytes_of_files();
            (u128::from(snapshot.bytes) * u128::from(all.stored) / u128::from(all.written.max(1))) as u64
        })
    }

    /// The bytes that snapshots refer to, and no file does.
    pub fn bytes_of_all(&self) -> Weight {
        self.transactions.view().held()
    }

    /// Whether a snapshot would be taken without first doing long work.
    pub fn is_ready(&self) -> bool {
        self.linker.is_done() && !self.rollback.is_due() && !self.retagger.is_due()
    }

    pub fn is_pool_full(&self) -> bool {
        self.transactions.is_full()
    }

    /// Whether any file is otherwise now than in `snapshot`, or has been.
    pub fn has_changed_since(&self, snapshot: SnapshotId) -> Result<bool> {
        self.transactions.view().tree().has_any_from(&Table::Lifetime.key(), &Table::Lifetime.at(snapshot.0.into()))
    }

    pub(super) fn prepare(&self) -> Result<()> {
        self.rollback.finish()?;
        while !self.linker.is_done() {
            self.linker.step()?;
        }
        while self.retagger.is_due() {
            self.room.run(Need::Metadata, tags::advance_unless_receiving)?;
        }
        Ok(())
    }

    pub(super) fn add(&self, txn: &mut Txn, title: Title) -> Result<(SnapshotId, Snapshot)> {
        if !matches!(title, Title::Received(_)) {
            refuse_replica(txn.tree())?;
        }
        let (all, created, tree) = (txn.bytes_of_files(), self.clock.wall().seconds, txn.tree());
        let bytes = all.written.saturating_sub(folders::excluded_bytes(tree));
        let stored = (u128::from(all.stored) * u128::from(bytes) / u128::from(all.written.max(1))) as u64;
        let (name, id) = (choose_name(tree.timeline(), title, created)?, tree.get(&Table::NextSnapshot.key())?);
        let id: SnapshotId = id.unwrap_or(SnapshotId::BEGINNING.next());
        if tree.timeline().all().len() >= MAX_SNAPSHOTS {
            fail!("a pool has at most {MAX_SNAPSHOTS} snapshots; delete some first");
        } else if id >= SnapshotId::END {
            fail!("the pool has taken as many snapshots as it can number");
        } else if tree.timeline().all().last().is_some_and(|(newest, _)| *newest >= id) {
            return Err(Error::Damaged("the count of snapshots"));
        }
        let next_inode = tree.get(&Table::NextInode.key())?.ok_or(Error::Damaged("the count of inodes"))?;
        let is_scheduled = matches!(title, Title::Scheduled);
        let snapshot = Snapshot { next_inode, name, created, bytes, is_scheduled, stored_bytes: Some(stored) };
        let occasion = match title {
            Title::Scheduled => Occasion::Schedule,
            Title::Backup => Occasion::Backup,
            _ => Occasion::Request,
        };
        tree.put(Table::Snapshot.at(id.0.into()), &snapshot);
        tree.put(provenance::key(id), &Provenance::new(tree, occasion));
        tree.put(Table::NextSnapshot.key(), &id.next());
        Ok((id, snapshot))
    }

    /// Returns its name.
    pub fn create(&self, title: Title) -> Result<Vec<u8>> {
        loop {
            self.refuse_replica()?;
            self.prepare()?;
            if self.transactions.compresses() || folders::any_compresses(self.transactions.view().tree()) {
                // What the bytes in memory take is known only once they are sealed.
                self.committer.sync()?;
            }
            // A snapshot goes by the tags, and a folder's settings may have changed again meanwhile.
            let add = |txn: &mut Txn| (!tags::is_pending(txn.tree())?).then(|| self.add(txn, title)).transpose();
            if let Some((_, snapshot)) = self.room.run(Need::Metadata, add)? {
                return Ok(snapshot.name);
            }
        }
    }

    /// Keeps snapshots from being deleted, by hand or by the schedule, until they are released.
    pub fn hold(&self, snapshots: &BTreeSet<SnapshotId>) -> Result<()> {
        self.committer.upgrade_to_format_3()?;
        self.room.run(Need::Metadata, |txn| {
            for id in snapshots {
                txn.tree().timeline().get(*id).ok_or(Errno::ENOENT)?;
                txn.tree().put(Table::Hold.at(id.0.into()), &());
            }
            Ok(())
        })
    }

    /// Ends holds, also those for backups. It works on a full pool, since deleting the snapshots may be the way back.
    pub fn release(&self, snapshots: &BTreeSet<SnapshotId>) -> Result<()> {
        self.transactions.run(Need::Nothing, |txn| holds::release(txn.tree(), |id, _| snapshots.contains(&id)))
    }

    /// Makes `snapshots` all that `holder` holds.
    pub fn set_holds(&self, holder: Holder, snapshots: &BTreeSet<SnapshotId>) -> Result<()> {
        if !snapshots.is_empty() {
            self.committer.upgrade_to_format_3()?;
        }
        self.room.run(Need::Metadata, |txn| {
            snapshots.iter().try_for_each(|id| txn.tree().timeline().get(*id).map(drop).ok_or(Errno::ESTALE))?;
            holds::set(txn.tree(), holder, snapshots)
        })
    }

    /// Remembers what a snapshot was sent without, for a later stream that starts from it.
    pub fn note_sent(&self, id: SnapshotId, left_out: &LeftOut) -> Result<()> {
        self.transactions.run(Need::Metadata, |txn| {
            let before = trace(txn.tree(), self.pool, id)?.provenance;
            txn.tree().put(provenance::key(id), &Provenance { sent_without: Some(left_out.clone()), ..before });
            Ok(())
        })
    }

    /// Deletes the snapshots that are chosen and not held.
    pub fn delete_unheld(&self, is_chosen: impl Fn(&Traced) -> bool) -> Result<()> {
        let chosen = Vec::from_iter(self.traced()?.into_iter().filter(is_chosen).map(|traced| traced.id));
        self.rollback.finish()?;
        self.transactions.run(Need::Nothing, |txn| {
            for id in chosen {
                if txn.tree().timeline().get(id).is_some() && !is_held(txn.tree(), id)? {
                    strike(txn.tree(), id);
                }
            }
            Ok(())
        })
    }

    pub fn is_held(&self, id: SnapshotId) -> Result<bool> {
        is_held(self.transactions.view().tree(), id)
    }

    /// Deletes all of them or none. Their space comes free as the pruner works.
    pub fn delete(&self, snapshots: &BTreeSet<SnapshotId>) -> Result<()> {
        // A rollback reads its own snapshot, and the newest, which it took as it began.
        let is_read = |timeline: &Timeline| {
            let both = timeline.rollback().zip(timeline.all().last());
            both.is_some_and(|(to, (newest, _))| snapshots.contains(&to) || snapshots.contains(newest))
        };
        if is_read(self.transactions.view().tree().timeline()) {
            self.rollback.finish()?;
        }
        self.transactions.run(Need::Nothing, |txn| {
            let tree = txn.tree();
            for id in snapshots {
                if is_held(tree, *id)? {
                    let name = tree.timeline().get(*id).map(|snapshot| shown(&snapshot.name)).unwrap_or_default();
                    if holds::is_in_use(tree, *id) {
                        fail!("this backup shows the snapshot `{name}`, or is receiving one that starts from it, so none was deleted; leave that one out");
                    }
                    fail!("the snapshot `{name}` is held, so none was deleted; `peelfs snapshot release` ends a hold");
                }
                strike(tree, *id);
            }
            Ok(())
        })
    }

    /// The bytes that deleting all of these would free.
    pub fn would_free(&self, snapshots: &BTreeSet<SnapshotId>) -> Result<Weight> {
        let mut sum = Weight::default();
        freed::by(&self.transactions, snapshots)?.into_values().for_each(|bytes| sum += bytes);
        Ok(sum)
    }

    /// For each of `snapshots`, which are all of them, what deleting it with the older ones would free: the bytes of data, and
    /// those of one copy of the metadata.
    pub fn would_free_in_turn(&self, snapshots: &BTreeSet<SnapshotId>) -> Result<Vec<(Weight, u64)>> {
        let (mut data, mut metadata) =
            (freed::by(&self.transactions, snapshots)?, freed::metadata(&self.transactions)?);
        let (mut sum, ends) = ((Weight::default(), 0), snapshots.iter().skip(1).chain([&SnapshotId::END]));
        let add_up_to = |end: &SnapshotId| {
            let (later_data, later_metadata) = (data.split_off(end), metadata.split_off(end));
            std::mem::replace(&mut data, later_data).into_values().for_each(|bytes| sum.0 += bytes);
            sum.1 += std::mem::replace(&mut metadata, later_metadata).into_values().sum::<u64>();
            sum
        };
        Ok(ends.take(snapshots.len()).map(add_up_to).collect())
    }

    /// Begins to go back to `to`, and returns the name of the snapshot of the present. Nothing may have a file open.
    pub fn begin_rollback(&self, to: SnapshotId) -> Result<Vec<u8>> {
        self.refuse_replica()?;
        self.prepare()?;
        if self.transactions.view().tree().folders().is_used() {
            // Retagging does not reach a file without a name, so its tag would decide wrongly whether it is spared.
            self.orphans.free_unreferenced()?;
        }
        let (growth, patches) = self.rollback.plan(to)?;
        let begin = |txn: &mut Txn| {
            txn.expect_growth(growth);
            patches.iter().for_each(|(key, value)| txn.tree().put(Table::Patch.key().name(key), value));
            txn.tree().put(Table::Rollback.key(), &to);
            self.add(txn, Title::Dated("before-rollback-")).map(|(_, snapshot)| snapshot.name)
        };
        self.room.run(Need::Metadata, begin)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::ffi::OsStrExt;

    use proptest::prelude::*;

    use super::*;
    use crate::damage::{damaged, seeded};

    proptest! {
        #![proptest_config(seeded(1000))]
        #[test]
        fn a_damaged_name_is_one_file_name_or_is_refused_briefly(name in damaged(["monday", "a/b", "..", "a\n"])) {
            match choose_name(&Timeline::default(), Title::Given(&name), 0).map_err(|error| error.to_string()) {
                Ok(chosen) => {
                    let path = std::path::Path::new(std::ffi::OsStr::from_bytes(&chosen));
                    prop_assert!(chosen == name && name.len() <= MAX_NAME_LEN && path.file_name() == Some(path.as_os_str()));
                }
                Err(refusal) => prop_assert!(refusal.len() < 1200 && !refusal.contains(char::is_control)),
            }
        }
    }
}
