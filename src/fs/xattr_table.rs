//! The entries that hold extended attributes.

use super::{Ino, Inode};
use crate::error::Result;
use crate::meta::{Key, Map, Table, Tree};

fn key(ino: Ino, name: &[u8]) -> Key {
    Table::Xattr.at(ino.0).name(name)
}

pub(super) fn get(tree: &impl Map, ino: Ino, inode: &Inode, name: &[u8]) -> Result<Option<Vec<u8>>> {
    if inode.xattrs == 0 { Ok(None) } else { tree.get(&key(ino, name)) }
}

/// Sets or removes an attribute, and says whether it existed. The caller saves the inode.
pub(super) fn put(tree: &mut Tree, ino: Ino, inode: &mut Inode, name: &[u8], value: Option<&[u8]>) -> Result<bool> {
    let existed = get(tree, ino, inode, name)?.is_some();
    inode.xattrs = (inode.xattrs - u32::from(existed)).saturating_add(value.is_some().into());
    match value {
        Some(value) => tree.put(key(ino, name), value),
        None if existed => tree.delete(key(ino, name)),
        None => {}
    }
    Ok(existed)
}

pub(super) fn names(tree: &impl Map, ino: Ino, inode: &Inode) -> Result<Vec<Vec<u8>>> {
    let mut names = Vec::new();
    if inode.xattrs > 0 {
        tree.scan(&key(ino, b""), &key(ino, b""), |name, _| {
            names.push(name.to_vec());
            Ok(true)
        })?;
    }
    Ok(names)
}
