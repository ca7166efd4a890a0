//! Becoming a replica, and ceasing to be one.
//!
//! A replica's users cannot change it, and are shown one snapshot in place of the files of now. Those files equal that
//! snapshot unless the pool has a [`Stage`]. The caller sees to it that only one thread at a time receives or promotes.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use serde::{Deserialize, Serialize};

use super::Cursor;
use super::record::FolderSettings;
use crate::disk::PoolId;
use crate::error::{Result, fail};
use crate::fs::provenance::{self, Occasion, Provenance};
use crate::fs::rollback::ChangedInode;
use crate::fs::{FrontEnd, Fs, Ino, Inode, Kind, SettingChanges, SnapshotUid, Title, Traced, folders, snapshots, tags};
use crate::meta::{Key, Map, Replica, Search, SnapshotId, SnapshotView, Table, Tree, decode, encode};
use crate::store::Need;
use crate::text::shown_bytes;
use crate::timeouts::{LAST_CLOSE_CHECK_PERIOD, LAST_CLOSE_TIMEOUT};

/// The most old values that are read under one view.
const AT_A_TIME: usize = 1024;

/// What is being done to the files of now.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Stage {
    /// They are being put back to some snapshot.
    Reverting,
    /// They are those of the replica's base, with a stream applied up to the cursor.
    Applying { fingerprint: [u8; 16], uid: SnapshotUid, cursor: Cursor },
}

pub(super) fn stage(tree: &Tree) -> Result<Option<Stage>> {
    tree.get(&Table::Receiving.key())
}

pub struct ReplicaState {
    /// The pool that sent what it shows.
    pub source: PoolId,
    /// Absent until the first snapshot is whole.
    pub shown: Option<Traced>,
    /// The snapshot that has arrived in part.
    pub unfinished: Option<SnapshotUid>,
}

/// The settings that the last stream brought for its folders.
pub(super) fn received_folders(tree: &Tree) -> Result<FolderSettings> {
    Ok(tree.numbered(&Table::ReceivedFolder.key())?.into_iter().map(|(ino, settings)| (Ino(ino), settings)).collect())
}

/// Gives the folders the settings that were received for them, in place of any others.
fn adopt_folders(tree: &mut Tree) -> Result<()> {
    let (received, mut all) = (received_folders(tree)?, BTreeMap::<Ino, SettingChanges>::new());
    for (id, folder) in tree.folders().all().filter(|(id, _)| id.0 != Ino::ROOT.0) {
        all.insert(Ino(id.0), folder.settings.keys().map(|name| (name.clone(), None)).collect());
    }
    for (ino, settings) in received {
        tree.delete(Table::ReceivedFolder.at(ino.0));
        all.entry(ino).or_default().extend(settings.into_iter().map(|(name, value)| (name, Some(value))));
    }
    for (ino, changes) in all {
        if let Some(Inode { kind: Kind::Directory, links: 1.., .. }) = tree.get(&Table::Inode.at(ino.0))? {
            folders::record(tree, ino, &changes)?;
        }
    }
    Ok(())
}

impl Fs {
    /// Whether users' changes are refused because the pool receives backups. It takes no lock.
    pub fn is_replica(&self) -> bool {
        self.is_replica.load(SeqCst)
    }

    pub fn set_front_end(&self, front_end: Weak<dyn FrontEnd>) {
        *self.front_end.lock() = Some(front_end);
    }

    fn front_end(&self) -> Option<Arc<dyn FrontEnd>> {
        self.front_end.lock().as_ref()?.upgrade()
    }

    pub(super) fn replica(&self) -> Option<Replica> {
        self.transactions.view().tree().timeline().replica()
    }

    pub fn replica_state(&self) -> Result<Option<ReplicaState>> {
        let view = self.transactions.view();
        let Some(Replica { source, shown, .. }) = view.tree().timeline().replica() else { return Ok(None) };
        let shown = shown.map(|id| snapshots::trace(view.tree(), self.disks.pool, id)).transpose()?;
        let unfinished = match stage(view.tree())? {
            Some(Stage::Applying { uid, .. }) => Some(uid),
            _ => None,
        };
        Ok(Some(ReplicaState { source, shown, unfinished }))
    }

    /// Whether a stream may start from `snapshot`, which the files would first be put back to. One from before the pool
    /// became a replica must be whole: without folders that it leaves out, or files that were deleted while open.
    pub fn can_start_from(&self, snapshot: SnapshotId) -> Result<bool> {
        let view = self.transactions.view();
        let is_settled = |replica: Replica| snapshot >= replica.since || replica.shown == Some(snapshot);
        let Some(replica) = view.tree().timeline().replica().filter(|replica| !is_settled(*replica)) else {
            return Ok(true);
        };
        let mut is_whole = replica.shown.is_some() && !view.tree().folders().is_used();
        SnapshotView::of(view.tree(), Some(snapshot))?.scan(&Table::Orphan.key(), &Table::Orphan.key(), |_, _| {
            is_whole = false;
            Ok(false)
        })?;
        Ok(is_whole)
    }

    /// Refuses a pool that has files which a stream from `base`, or from nothing, would destroy.
    pub fn check_receptive(&self, base: Option<&Traced>) -> Result<()> {
        match (self.replica(), base) {
            (Some(Replica { shown: Some(_), .. }), None) => fail!(
                "the target is a backup that has no snapshot in common with the source; back up to a new, empty pool"
            ),
            (Some(_), _) => Ok(()),
            (None, None) if self.transactions.view().tree().has_any(&Table::Listing.at(Ino::ROOT.0))? => {
                fail!("the target has files of its own, which a backup would replace; name an empty pool")
            }
            (None, None) => Ok(()),
            (None, Some(base)) if self.has_inodes_since(base)? || !self.is_as_in(base.id)? => fail!(
                "the target has files of its own: it has changed since `{}`, the last snapshot that both pools have; name an empty pool, or give up the changes with `peelfs snapshot rollback` to that snapshot",
                shown_bytes(&base.snapshot.name)
            ),
            (None, Some(_)) => Ok(()),
        }
    }

    /// Whether it has a file that is newer than `base`, even where snapshots do not look. The sender may have given
    /// the same number to another.
    fn has_inodes_since(&self, base: &Traced) -> Result<bool> {
        let (view, mut has_one) = (self.transactions.view(), false);
        view.tree().scan(&Table::Inode.key(), &Table::Inode.at(base.snapshot.next_inode), |_, value| {
            has_one = decode::<Inode>(value)?.links > 0;
            Ok(!has_one)
        })?;
        Ok(has_one)
    }

    /// Waits a little for programs to let go of the files that they may still change.
    fn await_last_close(&self) -> Result<()> {
        let began = self.clock.now();
        loop {
            self.orphans.free_unreferenced()?;
            let has_orphans = self.transactions.view().tree().has_any(&Table::Orphan.key())?;
            if !has_orphans && !self.front_end().is_some_and(|front_end| front_end.has_writers()) {
                return Ok(());
            } else if self.clock.since(began) >= LAST_CLOSE_TIMEOUT {
                fail!("programs have files of the target open for writing; stop them, and run this again");
            }
            self.clock.sleep(LAST_CLOSE_CHECK_PERIOD);
        }
    }

    /// Makes a replica of a pool that is empty, or unchanged since `base`. Returns its record.
    pub(super) fn demote(&self, source: PoolId, base: Option<&Traced>) -> Result<Replica> {
        // A pool that is in use is refused here, without its users noticing.
        self.check_receptive(base)?;
        self.await_last_close()?;
        self.snapshots().prepare()?;
        self.is_replica.store(true, SeqCst);
        let demote = || {
            self.await_last_close()?;
            self.check_receptive(base)?;
            self.committer.upgrade_to_format_3()?;
            let snapshots = self.snapshots();
            // A rollback, or a folder's settings, may have changed entries without changing any file.
            let has_changed = base.map_or(Ok(false), |base| snapshots.has_changed_since(base.id))?;
            self.room.of_the_pool().run(Need::Metadata, |txn| {
                let (since, mut shown) = (tags::next_snapshot(txn.tree())?, base.map(|base| base.id));
                if let Some(base) = base.filter(|_| has_changed) {
                    let provenance = Provenance { occasion: Occasion::Demotion, ..base.provenance.clone() };
                    shown = Some(snapshots.add(txn, Title::Dated("before-backup-"))?.0);
                    txn.tree().put(provenance::key(since), &provenance);
                }
                if let Some(base) = base.filter(|base| base.is_own_backup()) {
                    // From now on it is part of a backup, which only the counts thin out.
                    let provenance = Provenance { arrived: Some(self.clock.wall().seconds), ..base.provenance.clone() };
                    txn.tree().put(provenance::key(base.id), &provenance);
                }
                let replica = Replica { source, shown, base: shown, since };
                txn.tree().put(Table::Replica.key(), &replica);
                let own = txn.tree().folders().all().map(|(id, folder)| (id, folder.settings.clone()));
                for (id, settings) in Vec::from_iter(own) {
                    txn.tree().put(Table::ReceivedFolder.at(id.0), &settings);
                }
                Ok(replica)
            })
        };
        demote().inspect_err(|_| self.is_replica.store(false, SeqCst))
    }

    /// Makes the files of now those of `base`, or none at all, and leaves the pool in the stage `next`.
    pub(super) fn start_from(&self, base: Option<SnapshotId>, next: Option<Stage>) -> Result<()> {
        let Some(replica) = self.replica() else { return Ok(()) };
        let is_there = base == replica.shown && stage(self.transactions.view().tree())?.is_none();
        let enter = |stage: Option<Stage>| {
            self.transactions.run(Need::Promised, |txn| {
                SnapshotView::of(txn.tree(), base)?;
                txn.tree().put(Table::Replica.key(), &Replica { base, ..replica });
                txn.tree().set(Table::Receiving.key(), stage.as_ref().map(encode));
                Ok(())
            })
        };
        if !is_there {
            enter(Some(Stage::Reverting))?;
            // Going back to what is shown only frees room, and is the way back from a full pool.
            let need = if base == replica.shown { Need::Promised } else { Need::Metadata };
            let mut left = Some(ChangedInode::since(self.transactions.view().tree(), base)?);
            while let Some(changed) = left {
                left = self.room.of_the_pool().run(need, |txn| {
                    let mut changed = changed.clone();
                    Ok((!changed.restore_some(txn)?).then_some(changed))
                })?;
            }
        }
        enter(next)
    }

    /// Gives up a snapshot that has arrived in part, and frees its room. Says whether there was one.
    pub fn abandon_arrival(&self) -> Result<bool> {
        let is_unfinished = stage(self.transactions.view().tree())?.is_some();
        if let Some(replica) = self.replica().filter(|_| is_unfinished) {
            self.start_from(replica.shown, None)?;
        }
        Ok(is_unfinished)
    }

    /// Makes a replica writable, with the files that it shows. Says whether the pool was one.
    pub fn promote(&self) -> Result<bool> {
        if self.replica().is_none() {
            return Ok(false);
        }
        self.abandon_arrival()?;
        self.transactions.run(Need::Promised, |txn| {
            txn.tree().delete(Table::Replica.key());
            adopt_folders(txn.tree())
        })?;
        self.is_replica.store(false, SeqCst);
        self.delete_stand_ins()?;
        Ok(true)
    }

    /// Deletes the snapshot that was taken as the pool became a replica, once it is no longer shown.
    pub(super) fn delete_stand_ins(&self) -> Result<()> {
        self.snapshots().delete_unheld(|traced| traced.provenance.occasion == Occasion::Demotion)
    }

    /// Brings the tags up to date, which nothing else does while the pool has a stage.
    pub(super) fn retag_whole_tree(&self) -> Result<()> {
        while tags::is_pending(self.transactions.view().tree())? {
            self.room.of_the_pool().run(Need::Metadata, tags::advance)?;
        }
        Ok(())
    }

    /// Tells the front end of all that it may remember from the snapshot `old`, now that `new` is shown.
    pub(super) fn expire_changes(&self, old: Option<SnapshotId>, new: SnapshotId) -> Result<()> {
        let Some(front_end) = self.front_end() else { return Ok(()) };
        let mut expired = roaring::RoaringTreemap::new();
        let mut expire = |key: &Key| -> Result<()> {
            let ino = key.inode().map(Ino).filter(|ino| *ino == Ino::ROOT || self.is_referenced(*ino));
            let Some(ino) = ino else { return Ok(()) };
            if let Some(mut name) = key.after(Table::Entry) {
                Key::take_number(&mut name)?;
                front_end.expire_name(ino, name);
            }
            if expired.insert(ino.0) {
                front_end.expire_inode(ino);
            }
            Ok(())
        };
        if let Some(mut search) = old.map(|old| Search::between(old, new)) {
            while !search.is_over() {
                let changed = search.next(self.transactions.view().tree(), AT_A_TIME)?;
                changed.iter().try_for_each(|old| expire(&old.key))?;
            }
        } else {
            expire(&Table::Inode.at(Ino::ROOT.0))?;
            let mut after = 0;
            while let names = self.next_names(Ino::ROOT, &mut after)?
                && !names.is_empty()
            {
                names.iter().for_each(|(name, ..)| front_end.expire_name(Ino::ROOT, name));
            }
        }
        front_end.await_expiry();
        Ok(())
    }
}
