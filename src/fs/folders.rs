//! The settings that a directory can have of its own, and that hold for everything below it.
//!
//! To add one, give it a row in [`FOLDER_SETTINGS`], and look it up by an inode's tag where it takes effect.

use std::collections::BTreeMap;

use nix::errno::Errno;

use super::extent::COMPRESS;
use super::gathering::{PLACEMENT, PLACEMENT_CHOICES, parse_placement};
use super::provenance::BACKUP;
use super::tags::{self, SNAPSHOTS};
use super::{Fs, Ino, Inode, Kind, LeftOut, Stepwise, links, provenance};
use crate::error::{Result, fail};
use crate::meta::{FolderId, Quota, Table, Tree};
use crate::store::{Codec, Need};
use crate::text::{parse_size, shown_bytes};

pub struct FolderSetting {
    pub name: &'static str,
    /// What holds where no folder says otherwise, unless the pool has a setting of this name. Setting it is the same as
    /// inheriting: a folder cannot opt out of the quota of one around it, or back into snapshots.
    pub default: Option<&'static str>,
    /// The values that it takes, in words.
    pub choices: &'static str,
    pub accepts: fn(&str) -> bool,
}

pub const FOLDER_SETTINGS: [FolderSetting; 5] = [
    FolderSetting {
        name: COMPRESS,
        default: None,
        choices: Codec::CHOICES,
        accepts: |text| text == "off" || Codec::parse(text).is_some(),
    },
    FolderSetting {
        name: PLACEMENT,
        default: None,
        choices: PLACEMENT_CHOICES,
        accepts: |text| parse_placement(text).is_some(),
    },
    FolderSetting {
        name: Quota::SETTING,
        default: Some("off"),
        choices: "a size, such as 500G, or off",
        accepts: |text| text == "off" || parse_size(text).is_some_and(|size| (1..=i64::MAX as u64).contains(&size)),
    },
    FolderSetting {
        name: SNAPSHOTS,
        default: Some("on"),
        choices: "on or off",
        accepts: |text| text == "on" || text == "off",
    },
    FolderSetting {
        name: BACKUP,
        default: Some("on"),
        choices: "on or off",
        accepts: |text| text == "on" || text == "off",
    },
];

/// New values of some settings, by name. One without a value is to be inherited.
pub type SettingChanges = BTreeMap<String, Option<String>>;

/// Whether any folder has its bytes compressed.
pub(super) fn any_compresses(tree: &Tree) -> bool {
    tree.folders().all().any(|(_, folder)| folder.settings.get(COMPRESS).is_some_and(|text| text != "off"))
}

/// The bytes of the files that snapshots leave out. Those that clones share count for each.
pub(super) fn excluded_bytes(tree: &Tree) -> u64 {
    let folders = tree.folders();
    let excluded = folders.all().filter(|(id, _)| folders.setting(*id, SNAPSHOTS).is_some());
    excluded.fold(0, |sum, (id, _)| sum.saturating_add(folders.own_bytes(id)))
}

fn load_directory(tree: &Tree, directory: Ino) -> Result<Inode> {
    let inode = Some(Inode::load(tree, directory)?).filter(|inode| inode.links > 0).ok_or(Errno::ENOENT)?;
    if inode.kind == Kind::Directory { Ok(inode) } else { Err(Errno::ENOTDIR.into()) }
}

/// The nearest directory, from `directory` up, that has its own value of a setting, and that value.
fn source(tree: &Tree, directory: Ino, name: &str) -> Result<Option<(Ino, String)>> {
    let own = |ino: Ino| Some((ino, tree.folders().get(FolderId(ino.0))?.settings.get(name)?.clone()));
    Ok(tags::ancestry(tree, directory)?.into_iter().find_map(own))
}

pub(super) fn record(tree: &mut Tree, directory: Ino, changes: &SettingChanges) -> Result<()> {
    let (inode, id) = (load_directory(tree, directory)?, FolderId(directory.0));
    match changes.get(SNAPSHOTS).and_then(Option::as_deref) {
        Some("off") if directory == Ino::ROOT => {
            fail!("snapshots cannot leave out the whole pool; name a directory in it")
        }
        Some("on") => {
            if let Some((outer, _)) = source(tree, inode.parent, SNAPSHOTS)? {
                let outer = shown_bytes(&links::path_of_directory(tree, outer)?);
                fail!("snapshots leave out all that is in the pool's {outer}; set snapshots=on there first");
            }
        }
        _ => {}
    }
    match (changes.get(BACKUP).and_then(Option::as_deref), directory == Ino::ROOT) {
        (Some("off"), true) => fail!("backups cannot leave out the whole pool; give the setting to a directory in it"),
        (Some("on"), false) => {
            if let Some((outer, _)) = source(tree, inode.parent, BACKUP)? {
                let outer = shown_bytes(&links::path_of_directory(tree, outer)?);
                fail!("backups leave out all that is in the pool's {outer}; set backup=on there first");
            }
        }
        _ => {}
    }
    let before = tree.folders().get(id).cloned();
    let mut folder = before.clone().unwrap_or_default();
    for (name, value) in changes {
        let default = FOLDER_SETTINGS.iter().find(|setting| setting.name == name).and_then(|setting| setting.default);
        match value.as_deref().filter(|value| Some(*value) != default) {
            Some(value) => folder.settings.insert(name.clone(), value.into()),
            None => folder.settings.remove(name),
        };
    }
    if before.is_none() && directory != Ino::ROOT {
        folder.outer = tags::folder_of(tree, inode.parent)?;
    }
    let after = Some(folder).filter(|folder| !folder.settings.is_empty());
    let [was, is] = [&before, &after].map(|folder| folder.as_ref().map(|it| it.settings.contains_key(SNAPSHOTS)));
    if was != is {
        tags::enqueue(tree, directory);
        tree.put(Table::HasFolders.key(), &());
    }
    match after {
        Some(folder) => tree.put(Table::Folder.at(id.0), &folder),
        None if before.is_some() => tree.delete(Table::Folder.at(id.0)),
        None => {}
    }
    Ok(())
}

impl Fs {
    /// Changes a directory's own settings to values that [`FOLDER_SETTINGS`] accepts. They hold for the files that it has
    /// already once [`Fs::finish_retagging`] or the [`Retagger`](super::Retagger) is done.
    pub fn set_folder(&self, directory: Ino, changes: &SettingChanges) -> Result<()> {
        self.snapshots().refuse_replica()?;
        self.prepare_change(&[directory])?;
        // A pool that would be left as it is, or would refuse the change, stays open to release 0.2.
        if self.transactions.rehearse(|txn| record(txn.tree(), directory, changes))? > 0 {
            while !self.linker.is_done() {
                self.linker.step()?;
            }
            self.committer.upgrade_to_format_3()?;
        }
        self.room.run(Need::Metadata, |txn| record(txn.tree(), directory, changes))
    }

    /// Gives every inode the tag of the folder that it lies in, in steps between which others go on.
    pub fn finish_retagging(&self) -> Result<()> {
        while self.retagger.is_due() {
            self.room.of_the_pool().run(Need::Metadata, tags::advance_unless_receiving)?;
        }
        Ok(())
    }

    /// The value that a setting has in `directory`, if a folder gives it one, and that folder's path from the root.
    pub fn folder_setting(&self, directory: Ino, name: &str) -> Result<Option<(String, Vec<u8>)>> {
        let view = self.transactions.view();
        // A replica's folders get their settings when it is promoted.
        if view.tree().timeline().replica().is_some() {
            return Ok(None);
        }
        load_directory(view.tree(), directory)?;
        let found = source(view.tree(), directory, name)?;
        found.map(|(ino, value)| Ok((value, links::path_of_directory(view.tree(), ino)?))).transpose()
    }

    /// The folders that have `backup=off`. A replica may have that setting from its time in use, which counts only for as long as
    /// its source has it too.
    pub fn folders_without_backup(&self) -> Result<LeftOut> {
        let mut folders = provenance::folders_with(self.transactions.view().tree(), &[BACKUP]);
        if self.is_replica() {
            let received = self.folder_settings()?;
            folders.retain(|ino| received.get(ino).is_some_and(|settings| settings.contains_key(BACKUP)));
        }
        Ok(folders)
    }

    /// The settings that a directory has of its own.
    pub fn own_settings(&self, directory: Ino) -> BTreeMap<String, String> {
        let view = self.transactions.view();
        view.tree().folders().get(FolderId(directory.0)).map(|folder| folder.settings.clone()).unwrap_or_default()
    }
}
