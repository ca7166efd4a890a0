//! Receiving one snapshot, from its header to the moment at which it is shown.

use std::collections::BTreeSet;

use roaring::RoaringTreemap;

use super::apply::{Applier, check_inode, drop_xattrs, invalid};
use super::delta::Touched;
use super::record::FolderSettings;
use super::replica::{Stage, received_folders, stage};
use super::{Base, Cursor, Record, Scope, StreamHeader};
use crate::disk::PoolId;
use crate::error::{Error, Result, fail};
use crate::fs::holds::{self, Holder};
use crate::fs::names::NAME_ROOM;
use crate::fs::provenance::{self, MAX_LEFT_OUT, Provenance};
use crate::fs::room::Room;
use crate::fs::snapshots;
use crate::fs::tags::SNAPSHOTS;
use crate::fs::{
    FOLDER_SETTINGS, Fs, Ino, Inode, Kind, LeftOut, Occasion, SettingChanges, Title, Traced, directory, folders,
};
use crate::meta::{Map, Replica, Snapshot, SnapshotId, SnapshotView, Table, Tree};
use crate::store::{Need, Txn};
use crate::text::shown_bytes;

/// A stream may use up half of the inode numbers, so that a promoted pool always has some left.
const MAX_NEXT_INODE: u64 = Ino::END.0 / 2;
const MAX_FOLDERS: usize = 1 << 16;
const MAX_SETTING_LEN: usize = 64;
/// The last second of the year 9999.
const MAX_CREATED: i64 = 253_402_300_799;
/// The most records that one transaction takes.
const AT_A_TIME: usize = 256;
/// The room that each record asks for, beside its data.
const RECORD_ROOM: usize = 256;

fn check_header(header: &StreamHeader) -> Result<()> {
    let lists = header.base.iter().map(|base| &base.left_out).chain([&header.left_out]);
    let fault = match header {
        _ if !snapshots::is_name(&header.name) => "its snapshot has a name that none can have",
        _ if header.next_inode > MAX_NEXT_INODE => "its inode numbers are past the limit of 2^39",
        _ if !(0..=MAX_CREATED).contains(&header.created) => "its snapshot is dated outside the years 1970 to 9999",
        _ if header.folders.len() > MAX_FOLDERS => "it has more than 65,536 folders",
        _ if header.occasion == Occasion::Demotion => "its snapshot is of a kind that is never sent",
        _ if lists.clone().any(|list| list.len() > MAX_LEFT_OUT) => "it leaves out more than 4,096 folders",
        _ if lists.flatten().any(|ino| !(2..MAX_NEXT_INODE).contains(&ino.0)) => "it leaves out what is no folder",
        _ => return Ok(()),
    };
    Err(invalid(fault))
}

/// The settings that this release knows, with values that a folder could have stored.
fn usable(folders: &FolderSettings) -> FolderSettings {
    let mut folders = folders.clone();
    for (ino, settings) in &mut folders {
        settings.retain(|name, value| {
            let known = FOLDER_SETTINGS.iter().find(|setting| setting.name == name);
            let is_stored = |it: &folders::FolderSetting| (it.accepts)(value) && it.default != Some(value.as_str());
            let is_in_place = *ino != Ino::ROOT || ![SNAPSHOTS, provenance::BACKUP].contains(&name.as_str());
            value.len() <= MAX_SETTING_LEN && known.is_some_and(is_stored) && is_in_place
        });
    }
    folders.retain(|ino, settings| !settings.is_empty() && (Ino::ROOT..Ino::END).contains(ino));
    folders
}

/// Whether one of `folders` is above a directory.
fn lies_in(files: &impl Map, mut directory: Ino, folders: &LeftOut) -> Result<bool> {
    let mut seen = BTreeSet::new();
    while seen.insert(directory)
        && let Some(Inode { kind: Kind::Directory, parent, .. }) = files.get(&Table::Inode.at(directory.0))?
    {
        if folders.contains(&parent) {
            return Ok(true);
        }
        directory = parent;
    }
    Ok(false)
}

/// How a record shares a transaction with its neighbours.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Company {
    /// It adds little beside its data, and is admitted beforehand like a write.
    Adds,
    /// It may cut up many shared ranges, so its transaction is measured.
    Changes,
    Alone,
}

fn company(record: &Record) -> Company {
    match record {
        Record::Clone { .. } => Company::Alone,
        Record::Unlink { .. } | Record::Remove { .. } | Record::Hole { .. } => Company::Changes,
        Record::Inode { is_new: false, .. } => Company::Changes,
        _ => Company::Adds,
    }
}

/// A snapshot that is being received. Dropping it leaves what has arrived for a later stream to go on from.
pub struct Arrival<'a> {
    fs: &'a Fs,
    room: Room,
    header: StreamHeader,
    fingerprint: [u8; 16],
    applier: Applier,
    /// How far the files have come, and how far this stream has.
    cursor: Cursor,
    heard: Cursor,
    /// The name of the snapshot, if an earlier stream has brought all of it.
    arrived_as: Option<Vec<u8>>,
}

impl Fs {
    /// The settings of the folders, as a stream carries them.
    pub fn folder_settings(&self) -> Result<FolderSettings> {
        let view = self.transactions.view();
        if view.tree().timeline().replica().is_some() {
            return received_folders(view.tree());
        }
        Ok(view.tree().folders().all().map(|(id, folder)| (Ino(id.0), folder.settings.clone())).collect())
    }

    /// Refuses a stream that takes the base for something else than it is here.
    fn check_base(&self, own: &Traced, base: &Base, left_out: &LeftOut) -> Result<()> {
        if !own.provenance.lacks.is_subset(&base.left_out) {
            fail!(
                "the stream counts on a folder that the target was sent `{}` without; bring the target up to date with `peelfs backup`",
                shown_bytes(&own.snapshot.name)
            );
        }
        self.taken_in(own.id, base, left_out)?.into_iter().try_for_each(|ino| self.check_empty(own.id, ino))
    }

    /// The folders that `base` is without, and that a stream which leaves out `left_out` may fill. One inside a folder that stays
    /// left out is not among them: a sender that never got it merely does not know of it.
    fn taken_in(&self, own: SnapshotId, base: &Base, left_out: &LeftOut) -> Result<Vec<Ino>> {
        let (staying, mut taken_in) = (&base.left_out & left_out, Vec::new());
        for &folder in base.left_out.difference(left_out) {
            let view = self.transactions.view();
            if !lies_in(&SnapshotView::of(view.tree(), Some(own))?, folder, &staying)? {
                taken_in.push(folder);
            }
        }
        Ok(taken_in)
    }

    /// Refuses to fill or remove a directory that the sender takes to be empty in `base`, if it is not so here.
    fn check_empty(&self, base: SnapshotId, folder: Ino) -> Result<()> {
        let mut is_empty = true;
        directory::list(&SnapshotView::of(self.transactions.view().tree(), Some(base))?, folder, 0, |_| {
            is_empty = false;
            Ok(false)
        })?;
        if is_empty { Ok(()) } else { Err(self.own_files(base, folder)) }
    }

    fn own_files(&self, base: SnapshotId, ino: Ino) -> Error {
        super::apply::own_files_at(&shown_bytes(&self.path_in(base, ino).unwrap_or("a folder".into())))
    }

    /// Refuses extended attributes for a folder that this pool's snapshots leave out, since they could not show them.
    fn check_takes_xattrs(&self, base: SnapshotId, folder: Ino) -> Result<()> {
        let inode: Option<Inode> = self.transactions.view().tree().get(&Table::Inode.at(folder.0))?;
        if inode.is_some_and(|inode| inode.tag.is_excluded()) {
            fail!(
                "the target has a folder of its own with snapshots=off at {}, which cannot take the source's extended attributes; give it that setting in the source too, and release and delete the source's snapshots that were taken without it, or name an empty pool",
                shown_bytes(&self.path_in(base, folder).unwrap_or("a folder".into()))
            );
        }
        Ok(())
    }

    /// Readies the pool for the records that follow `header`, and makes it a replica if it is none.
    pub fn begin_arrival(&self, header: StreamHeader) -> Result<Arrival<'_>> {
        check_header(&header)?;
        let (all, replica, fingerprint) = (self.snapshots().traced()?, self.replica(), header.fingerprint());
        let find = |uid| all.iter().rev().find(|traced| traced.provenance.uid == uid);
        let may_have_unknown_names = header.base.as_ref().is_some_and(|base| !base.left_out.is_empty());
        let applier = Applier { base: None, next_inode: header.next_inode, may_have_unknown_names };
        let (room, cursor) = (self.room.of_the_pool(), Cursor::default());
        let mut arrival =
            Arrival { fs: self, room, header, fingerprint, applier, cursor, heard: cursor, arrived_as: None };
        let header = &arrival.header;
        match find(header.uid) {
            Some(own) if replica.is_some_and(|replica| replica.shown == Some(own.id)) => {
                return Ok(Arrival { cursor: Cursor::END, arrived_as: Some(own.snapshot.name.clone()), ..arrival });
            }
            Some(own) => fail!("the target has the snapshot `{}` already", shown_bytes(&own.snapshot.name)),
            None => {}
        }
        let base = match header.base.as_ref().map(|base| (base, find(base.uid))) {
            Some((base, Some(own))) if self.can_start_from(own.id)? => {
                self.check_base(own, base, &header.left_out).map(|()| Some(own))?
            }
            Some(_) => fail!(
                "the stream is for another base: the target lacks the snapshot that it starts from; receive the earlier streams first, or send one from the target's newest snapshot"
            ),
            None => None,
        };
        self.epoch.check_writable()?;
        arrival.applier.base = match replica {
            Some(_) => self.check_receptive(base).map(|()| base.map(|base| base.id))?,
            None => self.demote(header.source, base)?.shown,
        };
        let stage = stage(self.transactions.view().tree())?;
        match stage {
            Some(Stage::Applying { fingerprint: begun, cursor, .. }) if begun == fingerprint => arrival.cursor = cursor,
            _ => self.start_from(arrival.applier.base, Some(arrival.stage(cursor)))?,
        }
        if arrival.cursor == cursor {
            arrival.prepare()?;
        }
        Ok(arrival)
    }
}

impl Arrival<'_> {
    /// How far earlier streams have come. Records up to there are passed over.
    pub fn cursor(&self) -> Cursor {
        self.cursor
    }

    pub fn source(&self) -> PoolId {
        self.header.source
    }

    fn stage(&self, cursor: Cursor) -> Stage {
        Stage::Applying { fingerprint: self.fingerprint, uid: self.header.uid, cursor }
    }

    /// Comes before the first record, and may be repeated. It keeps the stream's inode numbers from being given out, and lets
    /// snapshots into the empty folders that the stream is to fill.
    fn prepare(&self) -> Result<()> {
        let bases = self.applier.base.zip(self.header.base.as_ref());
        let taken_in =
            bases.map_or(Ok(Vec::new()), |(own, base)| self.fs.taken_in(own, base, &self.header.left_out))?;
        let (mut reopened, view) = (Vec::new(), self.fs.transactions.view());
        for ino in &taken_in {
            let inode: Option<Inode> =
                SnapshotView::of(view.tree(), self.applier.base)?.get(&Table::Inode.at(ino.0))?;
            reopened.extend(inode.filter(|inode| inode.tag.folder.0 == ino.0 && inode.tag.is_excluded()).map(|_| *ino));
        }
        drop(view);
        self.room.run(Need::Metadata, |txn| {
            let (tree, changes) = (txn.tree(), SettingChanges::from([(SNAPSHOTS.into(), None)]));
            let next: u64 = tree.get(&Table::NextInode.key())?.ok_or(Error::Damaged("the count of inodes"))?;
            tree.put(Table::NextInode.key(), &next.max(self.header.next_inode));
            reopened.iter().try_for_each(|ino| folders::record(tree, *ino, &changes))
        })?;
        self.fs.retag_whole_tree()?;
        // The base shows such a folder without its extended attributes, and the stream goes by that.
        reopened.into_iter().try_for_each(|ino| {
            self.room.run(Need::Metadata, |txn| {
                let mut inode = Inode::load(txn.tree(), ino)?;
                drop_xattrs(txn.tree(), ino, &mut inode).map(|()| inode.save(txn.tree(), ino))
            })
        })
    }

    /// Applies the next records of the stream. `data` is the bytes of those that have any, one after another.
    pub fn apply(&mut self, records: &[Record], mut data: &[u8]) -> Result<()> {
        let mut due = Vec::new();
        for record in records {
            if std::mem::replace(&mut self.heard, record.cursor()) >= record.cursor() {
                return Err(invalid("its records are out of order"));
            }
            self.check_spares_own_files(record)?;
            if let (Record::Xattr { ino, .. }, Some(own)) = (record, self.applier.base)
                && self.header.left_out.contains(ino)
            {
                self.fs.check_takes_xattrs(own, *ino)?;
            }
            let own = usize::try_from(record.data_len()).ok().and_then(|len| data.split_off(..len));
            due.push((record, own.ok_or_else(|| invalid("a record has more data than its frame"))?));
        }
        if !data.is_empty() {
            return Err(invalid("a frame has more data than its records"));
        }
        let mut due = &due[..];
        loop {
            due = &due[due.partition_point(|(record, _)| record.cursor() <= self.cursor)..];
            let Some(kind) = due.first().map(|(first, _)| company(first)) else { return Ok(()) };
            let most = if kind == Company::Alone { 1 } else { AT_A_TIME };
            let batch = &due[..due.iter().take(most).take_while(|(record, _)| company(record) == kind).count()];
            let need = if kind == Company::Adds { Need::Room(self.room_for(batch)) } else { Need::Metadata };
            self.cursor = self.room.run(need, |txn| self.apply_some(txn, batch))?;
        }
    }

    /// Refuses a record that would remove or replace what this pool has in the folders that the sender's base lacks.
    fn check_spares_own_files(&self, record: &Record) -> Result<()> {
        let (Some(Base { left_out, .. }), Some(base)) = (&self.header.base, self.applier.base) else { return Ok(()) };
        match *record {
            Record::Remove { ino } if left_out.contains(&ino) => self.fs.check_empty(base, ino),
            Record::Inode { ino, is_new: true, .. } if !left_out.is_empty() => {
                let view = self.fs.transactions.view();
                let inode: Option<Inode> = SnapshotView::of(view.tree(), Some(base))?.get(&Table::Inode.at(ino.0))?;
                let is_named = inode.is_some_and(|inode| inode.links > 0);
                let is_own = is_named && Scope::of(base, left_out.clone()).inode(view.tree(), ino)?.is_none();
                drop(view);
                if is_own { Err(self.fs.own_files(base, ino)) } else { Ok(()) }
            }
            _ => Ok(()),
        }
    }

    fn room_for(&self, batch: &[(&Record, &[u8])]) -> usize {
        let room = |(record, data): &(&Record, &[u8])| match record {
            // Every disk holds a copy.
            Record::Xattr { value: Some(value), .. } => RECORD_ROOM + value.len() * self.fs.disks.all().len(),
            _ => RECORD_ROOM + data.len(),
        };
        batch.iter().map(room).sum::<usize>().max(NAME_ROOM)
    }

    /// Applies records until the transaction has enough, and saves and returns how far that is.
    fn apply_some(&self, txn: &mut Txn, batch: &[(&Record, &[u8])]) -> Result<Cursor> {
        let mut cursor = self.cursor;
        for (record, data) in batch {
            cursor = self.applier.apply(txn, record, data, cursor)?;
            if cursor < record.cursor() || txn.released_count() >= AT_A_TIME {
                break;
            }
        }
        txn.tree().put(Table::Receiving.key(), &self.stage(cursor));
        Ok(cursor)
    }

    fn check_tree(&self) -> Result<()> {
        let (transactions, mut reached) = (&self.fs.transactions, RoaringTreemap::new());
        let touched = Touched::between(transactions, self.applier.base, None)?.inodes;
        touched.iter().try_for_each(|ino| check_inode(transactions.view().tree(), Ino(ino), &mut reached))
    }

    /// Takes the snapshot and shows it. Returns its number and its name.
    fn record_snapshot(&self, txn: &mut Txn, before: Replica) -> Result<(SnapshotId, Vec<u8>)> {
        let StreamHeader { source, uid, ref left_out, ref name, created, occasion, ref folders, .. } = self.header;
        let (id, snapshot) = self.fs.snapshots().add(txn, Title::Received(name))?;
        let (tree, arrived) = (txn.tree(), Some(snapshot.created));
        let (lacks, unwanted) = (left_out.clone(), LeftOut::new());
        tree.put(Table::Snapshot.at(id.0.into()), &Snapshot { created, ..snapshot.clone() });
        tree.put(provenance::key(id), &Provenance { uid, occasion, arrived, lacks, unwanted, sent_without: None });
        // What was shown is kept as the base until the front end has forgotten it.
        tree.put(Table::Replica.key(), &Replica { source, shown: Some(id), base: before.shown, ..before });
        tree.delete(Table::Receiving.key());
        holds::set(tree, Holder::Source(source), &BTreeSet::from([id]))?;
        save_folders(tree, usable(folders), left_out)?;
        Ok((id, snapshot.name))
    }

    /// Checks the files that the stream has made, and durably shows them. Returns the name of their snapshot.
    pub fn finish(self) -> Result<Vec<u8>> {
        let (fs, snapshots) = (self.fs, self.fs.snapshots());
        if let Some(name) = self.arrived_as {
            return fs.sync().map(|()| name);
        }
        let before = fs.replica().ok_or(Error::Damaged("the record of a replica"))?;
        self.check_tree()?;
        fs.retag_whole_tree()?;
        // What the bytes in memory take is known only once they are sealed.
        fs.sync()?;
        // The schedule of an empty pool has taken snapshots of nothing, whose names the sender's may need.
        snapshots
            .delete_unheld(|traced| traced.snapshot.is_scheduled && traced.snapshot.next_inode <= Ino::ROOT.0 + 1)?;
        let (id, name) = self.room.run(Need::Metadata, |txn| self.record_snapshot(txn, before))?;
        let expired = fs.expire_changes(before.shown, id);
        fs.start_from(Some(id), None)?;
        fs.delete_stand_ins()?;
        fs.sync().and(expired).map(|()| name)
    }
}

/// The pool's own folders inside those that are `left_out` keep their settings, since the sender may not know of them.
fn save_folders(tree: &mut Tree, folders: FolderSettings, left_out: &LeftOut) -> Result<()> {
    let before = received_folders(tree)?;
    for ino in before.keys().filter(|ino| !folders.contains_key(ino)) {
        if !lies_in(tree, *ino, left_out)? {
            tree.delete(Table::ReceivedFolder.at(ino.0));
        }
    }
    for (ino, settings) in folders.iter().filter(|(ino, settings)| before.get(ino) != Some(settings)) {
        tree.put(Table::ReceivedFolder.at(ino.0), settings);
    }
    Ok(())
}
