//! Taking, listing and deleting snapshots, and going back to one. Each is a change like any other, durable after a sync.

use std::collections::BTreeSet;
use std::sync::Arc;

use nix::errno::Errno;

use super::room::Room;
use super::{Fs, Linker, MAX_NAME_LEN, Orphans, Retagger, Rollback, Stepwise, folders, freed, tags};
use crate::clock::Clock;
use crate::error::{Error, Result, fail};
use crate::meta::{Snapshot, SnapshotId, Table, Timeline, Tree};
use crate::store::{Committer, Need, Transactions, Txn, Weight};
use crate::text::{date, shown_bytes, unescaped};

const MAX_SNAPSHOTS: usize = 65_536;

/// What a new snapshot is called.
#[derive(Clone, Copy)]
pub enum Title<'a> {
    Given(&'a [u8]),
    /// The time, after these words.
    Dated(&'a str),
    /// The time, for a snapshot that the schedule takes and expires.
    Scheduled,
}

pub struct Snapshots {
    transactions: Arc<Transactions>,
    committer: Arc<Committer>,
    room: Arc<Room>,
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

/// The key of a hold may go on with the name of a holder other than the operator.
fn is_held(tree: &Tree, id: SnapshotId) -> Result<bool> {
    tree.has_any(&Table::Hold.at(id.0.into()))
}

fn choose_name(timeline: &Timeline, title: Title, now: i64) -> Result<Vec<u8>> {
    let words = match title {
        Title::Given(name) if !super::directory::is_name(name) || name.iter().any(u8::is_ascii_control) => fail!(
            "`{}` cannot name a snapshot; choose a file name of up to {MAX_NAME_LEN} bytes, without a slash or control characters",
            shown(&name[..name.len().min(MAX_NAME_LEN)])
        ),
        Title::Given(name) if timeline.named(name).is_some() => {
            fail!("there is a snapshot `{}` already; choose another name, or delete that one", shown(name))
        }
        Title::Given(name) => return Ok(name.into()),
        Title::Dated(words) => words,
        Title::Scheduled => "",
    };
    // Samba reads the time from the name, so one that is taken gives way to the next second.
    let dated = |later: i64| date(now.saturating_add(later)).replace('T', "_").replace(':', "-").replace('Z', "");
    let mut names = (0..=MAX_SNAPSHOTS as i64).map(|later| format!("{words}{}", dated(later)).into_bytes());
    // After a burst of snapshots thousands of seconds are taken, which are too many to search the timeline for each.
    let first = format!("{words}{}", dated(0)).into_bytes();
    let all = timeline.all().iter().map(|(_, snapshot)| &snapshot.name);
    let taken: BTreeSet<_> = all.filter(|name| name.len() == first.len() && **name >= first).collect();
    names.find(|name| !taken.contains(name)).ok_or(Error::Damaged("the clock"))
}

impl Fs {
    pub fn snapshots(&self) -> Snapshots {
        Snapshots {
            transactions: self.transactions.clone(),
            committer: self.committer.clone(),
            room: self.room.clone(),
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

    fn prepare(&self) -> Result<()> {
        self.rollback.finish()?;
        while !self.linker.is_done() {
            self.linker.step()?;
        }
        while self.retagger.is_due() {
            self.room.run(Need::Metadata, tags::advance)?;
        }
        Ok(())
    }

    fn add(&self, txn: &mut Txn, title: Title) -> Result<Vec<u8>> {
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
        tree.put(
            Table::Snapshot.at(id.0.into()),
            &Snapshot { next_inode, name: name.clone(), created, bytes, is_scheduled, stored_bytes: Some(stored) },
        );
        tree.put(Table::NextSnapshot.key(), &id.next());
        Ok(name)
    }

    /// Returns its name.
    pub fn create(&self, title: Title) -> Result<Vec<u8>> {
        loop {
            self.prepare()?;
            if self.transactions.compresses() || folders::any_compresses(self.transactions.view().tree()) {
                // What the bytes in memory take is known only once they are sealed.
                self.committer.sync()?;
            }
            // A snapshot goes by the tags, and a folder's settings may have changed again meanwhile.
            let add = |txn: &mut Txn| (!tags::is_pending(txn.tree())?).then(|| self.add(txn, title)).transpose();
            if let Some(name) = self.room.run(Need::Metadata, add)? {
                return Ok(name);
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

    /// Ends holds. It works on a full pool, since deleting the snapshots may be the way back.
    pub fn release(&self, snapshots: &BTreeSet<SnapshotId>) -> Result<()> {
        self.transactions.run(Need::Nothing, |txn| {
            snapshots.iter().for_each(|id| txn.tree().delete(Table::Hold.at(id.0.into())));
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
                    fail!("the snapshot `{name}` is held, so none was deleted; `peelfs snapshot release` ends a hold");
                }
                tree.delete(Table::Snapshot.at(id.0.into()));
                tree.put(Table::Deleted.at(id.0.into()), &());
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
            self.add(txn, Title::Dated("before-rollback-"))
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
