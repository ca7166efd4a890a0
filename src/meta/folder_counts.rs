//! Keeping the bytes that are counted in each folder true, in every transaction.

use std::collections::BTreeMap;

use super::folders::{FolderId, TaggedInode};
use super::key::Table;
use super::tree::Tree;
use crate::error::Result;

/// Brings the counts up to date with what the open transaction has done to inodes, and drops the folders of those that it
/// has deleted.
pub fn count(tree: &mut Tree) -> Result<()> {
    if !tree.folders().is_used() {
        return Ok(());
    }
    let mut growths = BTreeMap::<FolderId, i128>::new();
    for changed in tree.changed_keys_in(Table::Inode) {
        let before = TaggedInode::of(tree.value_before(&changed)?.as_deref())?;
        let after = TaggedInode::of(tree.bytes(&changed.key)?.as_deref())?;
        if (before.tag.folder, before.stored) != (after.tag.folder, after.stored) {
            *growths.entry(before.tag.folder).or_default() -= i128::from(before.stored);
            *growths.entry(after.tag.folder).or_default() += i128::from(after.stored);
        }
        let deleted = changed.is_absent.then(|| changed.key.inode()).flatten();
        if let Some(inode) = deleted.filter(|inode| tree.folders().get(FolderId(*inode)).is_some()) {
            tree.delete(Table::Folder.at(inode));
        }
    }
    for (id, growth) in growths.into_iter().filter(|(id, growth)| id.0 > 0 && *growth != 0) {
        // A count that is damaged must not keep files from being deleted.
        match (i128::from(tree.folders().own_bytes(id)) + growth).clamp(0, u64::MAX.into()) as u64 {
            0 => tree.delete(Table::FolderBytes.at(id.0)),
            bytes => tree.put(Table::FolderBytes.at(id.0), &bytes),
        }
    }
    Ok(())
}
