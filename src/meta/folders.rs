//! Folders: directories with settings of their own, and the bytes that are counted in each.
//!
//! Every inode has a [`FolderTag`], which names the innermost folder that it lies in. A folder's count is the sum of the
//! stored bytes of the inodes with its tag. `folder_counts.rs` keeps that true in every transaction, whatever it does to inodes.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};

use super::entries::decode;
use super::key::{Key, Table};
use super::timeline::SnapshotId;
use crate::error::{Error, Result};
use crate::text::parse_size;

const DAMAGED: Error = Error::Damaged("the table of folders");

/// The inode number of a folder's directory, or 0 for what lies in no folder.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FolderId(pub u64);

/// The last field of an inode. It is left out while it is the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FolderTag {
    pub folder: FolderId,
    /// The first snapshot that leaves the inode out. No old values are saved for that one or later ones.
    pub excluded_since: Option<SnapshotId>,
}

impl FolderTag {
    pub fn is_default(&self) -> bool {
        *self == FolderTag::default()
    }

    pub fn is_excluded(self) -> bool {
        self.excluded_since.is_some()
    }

    /// Reads a tag, or gives the default where the inode ends without one.
    pub fn or_default<'a, D: Deserializer<'a>>(rest: D) -> std::result::Result<FolderTag, D::Error> {
        Ok(FolderTag::deserialize(rest).unwrap_or_default())
    }
}

/// What this layer has to know of an inode. Its other fields are all varints, and are passed over.
#[derive(Default, Deserialize)]
pub(super) struct TaggedInode {
    _before: [u64; 6],
    pub(super) stored: u64,
    _after: [u64; 13],
    #[serde(deserialize_with = "FolderTag::or_default")]
    pub tag: FolderTag,
}

impl TaggedInode {
    pub fn of(value: Option<&[u8]>) -> Result<TaggedInode> {
        value.map_or(Ok(TaggedInode::default()), decode)
    }
}

/// The record of a folder.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Folder {
    /// The folder that its directory lies in.
    pub outer: FolderId,
    /// Its own settings by name, as they were typed.
    pub settings: BTreeMap<String, String>,
}

/// A folder's quota, and the bytes that count against it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub limit: u64,
    pub used: u64,
}

impl Quota {
    pub const SETTING: &str = "quota";

    pub fn left(self) -> u64 {
        self.limit.saturating_sub(self.used)
    }
}

struct LoadedFolder {
    record: Folder,
    limit: Option<u64>,
    /// Its own bytes and those of the folders inside it.
    total: u64,
}

/// The folders as they were when the last transaction ended, in memory, since every write has to know them.
#[derive(Default)]
pub struct Folders {
    is_used: bool,
    all: BTreeMap<FolderId, LoadedFolder>,
    /// The bytes of the inodes with each tag. A tag can outlast its folder for a while.
    counts: BTreeMap<FolderId, u64>,
    /// Whether a record has changed since the totals were summed up.
    is_stale: bool,
}

impl Folders {
    pub(super) const TABLES: [Table; 3] = [Table::HasFolders, Table::Folder, Table::FolderBytes];

    /// Follows a change to one of [`Folders::TABLES`]. [`Folders::sum_up`] comes after the last.
    pub(super) fn follow(&mut self, key: &Key, value: Option<&[u8]>) -> Result<()> {
        if key.after(Table::HasFolders).is_some() {
            self.is_used = value.is_some();
            return Ok(());
        }
        let rest = &mut &key[1..];
        let id = Some(FolderId(Key::take_number(rest)?)).filter(|id| id.0 > 0 && rest.is_empty()).ok_or(DAMAGED)?;
        if key.after(Table::Folder).is_some() {
            self.is_stale = true;
            match value.map(decode::<Folder>).transpose()? {
                Some(record) => {
                    let limit = record.settings.get(Quota::SETTING).and_then(|text| parse_size(text));
                    self.all.insert(id, LoadedFolder { record, limit, total: 0 })
                }
                None => self.all.remove(&id),
            };
            return Ok(());
        }
        let bytes = value.map_or(Ok(0), decode)?;
        let before = if bytes == 0 { self.counts.remove(&id) } else { self.counts.insert(id, bytes) };
        self.add(id, bytes.wrapping_sub(before.unwrap_or(0)));
        Ok(())
    }

    /// Adds `bytes`, modulo 2⁶⁴, to the totals of a folder and of those around it.
    fn add(&mut self, mut id: FolderId, bytes: u64) {
        for _ in 0..self.all.len() {
            let Some(folder) = self.all.get_mut(&id) else { break };
            (folder.total, id) = (folder.total.wrapping_add(bytes), folder.record.outer);
        }
    }

    pub(super) fn sum_up(&mut self) {
        if std::mem::take(&mut self.is_stale) {
            self.all.values_mut().for_each(|folder| folder.total = 0);
            self.counts.clone().into_iter().for_each(|(id, bytes)| self.add(id, bytes));
        }
    }

    /// Whether the pool has ever had a folder. If not, no inode has a tag, now or in any snapshot.
    pub fn is_used(&self) -> bool {
        self.is_used
    }

    pub fn get(&self, id: FolderId) -> Option<&Folder> {
        self.all.get(&id).map(|folder| &folder.record)
    }

    pub fn all(&self) -> impl Iterator<Item = (FolderId, &Folder)> {
        self.all.iter().map(|(id, folder)| (*id, &folder.record))
    }

    /// The bytes of the inodes that have this tag.
    pub fn own_bytes(&self, id: FolderId) -> u64 {
        self.counts.get(&id).copied().unwrap_or(0)
    }

    /// A folder, and then those around it. It ends even if the records form a loop, as they may just after a rollback.
    fn outwards(&self, id: FolderId) -> impl Iterator<Item = &LoadedFolder> {
        std::iter::successors(self.all.get(&id), |folder| self.all.get(&folder.record.outer)).take(self.all.len())
    }

    /// The value of a setting in a folder, which is its own or else that of the nearest one around it.
    pub fn setting(&self, id: FolderId, name: &str) -> Option<&str> {
        self.outwards(id).find_map(|folder| folder.record.settings.get(name)).map(String::as_str)
    }

    /// The quotas that hold in a folder, the innermost first.
    pub fn quotas(&self, id: FolderId) -> impl Iterator<Item = Quota> {
        self.outwards(id).filter_map(|folder| Some(Quota { limit: folder.limit?, used: folder.total }))
    }
}
