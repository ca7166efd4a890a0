//! Taking, listing and deleting snapshots, and going back to one. Each is a change like any other, durable after a sync.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::room::Room;
use super::{Fs, Linker, MAX_NAME_LEN, Rollback, Stepwise, freed};
use crate::clock::Clock;
use crate::error::{Error, Result, fail};
use crate::meta::{Snapshot, SnapshotId, Table, Timeline};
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
    rollback: Arc<Rollback>,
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
            rollback: self.rollback.clone(),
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

    /// Whether a snapshot would be taken without first doing long work.
    pub fn is_ready(&self) -> bool {
        self.linker.is_done() && !self.rollback.is_due()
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
        Ok(())
    }

    fn add(&self, txn: &mut Txn, title: Title) -> Result<Vec<u8>> {
        let (Weight { written: bytes, stored }, created) = (txn.bytes_of_files(), self.clock.wall().seconds);
        let tree = txn.tree();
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
        self.prepare()?;
        if self.transactions.compresses() {
            // What the bytes in memory take is known only once they are sealed.
            self.committer.sync()?;
        }
        self.room.run(Need::Metadata, |txn| self.add(txn, title))
    }

    /// Deletes all of them or none. Their space comes free as the pruner works.
    pub fn delete(&self, snapshots: &BTreeSet<SnapshotId>) -> Result<()> {
        if self.transactions.view().tree().timeline().rollback().is_some_and(|to| snapshots.contains(&to)) {
            self.rollback.finish()?;
        }
        self.transactions.run(Need::Nothing, |txn| {
            let tree = txn.tree();
            for id in snapshots {
                tree.delete(Table::Snapshot.at(id.0.into()));
                tree.put(Table::Deleted.at(id.0.into()), &());
            }
            Ok(())
        })
    }

    /// The bytes that deleting all of these would free.
    pub fn would_free(&self, snapshots: &BTreeSet<SnapshotId>) -> Result<Weight> {
        freed::by(&self.transactions, snapshots)
    }

    /// Begins to go back to `to`, and returns the name of the snapshot of the present. Nothing may have a file open.
    pub fn begin_rollback(&self, to: SnapshotId) -> Result<Vec<u8>> {
        self.prepare()?;
        let growth = self.rollback.growth(to)?;
        let begin = |txn: &mut Txn| {
            txn.expect_growth(growth);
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
