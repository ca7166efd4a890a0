//! The files of one moment as a backup sees them: without what lies in the directories that it leaves out.

use std::cell::RefCell;
use std::collections::HashMap;

use crate::error::Result;
use crate::fs::{Ino, Inode, Kind, LeftOut, links};
use crate::meta::{Map, SnapshotId, SnapshotView, Table, Tree};

/// The most directories of which it is remembered whether they are open.
const MAX_REMEMBERED: usize = 1 << 16;

pub struct Scope {
    /// Without one it is the files of now.
    pub(super) snapshot: Option<SnapshotId>,
    pub(super) left_out: LeftOut,
    open: RefCell<HashMap<Ino, bool>>,
}

impl Scope {
    pub fn of(snapshot: SnapshotId, left_out: LeftOut) -> Scope {
        Scope { snapshot: Some(snapshot), left_out, open: RefCell::default() }
    }

    pub(super) fn now() -> Scope {
        Scope { snapshot: None, left_out: LeftOut::new(), open: RefCell::default() }
    }

    pub(super) fn files<'a>(&self, tree: &'a Tree) -> Result<SnapshotView<'a>> {
        SnapshotView::of(tree, self.snapshot)
    }

    /// Whether the names in a directory are sent: neither it nor any above it is left out, by backups or by snapshots.
    pub(super) fn is_open(&self, tree: &Tree, mut directory: Ino) -> Result<bool> {
        let (files, mut open, mut chain) = (self.files(tree)?, self.open.borrow_mut(), Vec::new());
        let is_open = loop {
            if let Some(known) = open.get(&directory) {
                break *known;
            }
            chain.push(directory);
            let is_left_out = self.left_out.contains(&directory) || chain.len() > links::MAX_DEPTH;
            match files.get(&Table::Inode.at(directory.0))? {
                Some(Inode { kind: Kind::Directory, links: 1.., tag, .. }) if is_left_out || tag.is_excluded() => {
                    break false;
                }
                Some(Inode { kind: Kind::Directory, .. }) if directory == Ino::ROOT => break true,
                Some(Inode { kind: Kind::Directory, links: 1.., parent, .. }) => directory = parent,
                _ => break false,
            }
        };
        if open.len() > MAX_REMEMBERED {
            open.clear();
        }
        open.extend(chain.into_iter().map(|directory| (directory, is_open)));
        Ok(is_open)
    }

    /// An inode, if it has a name in an open directory.
    pub(super) fn inode(&self, tree: &Tree, ino: Ino) -> Result<Option<Inode>> {
        let files = self.files(tree)?;
        let Some(inode) = files.get::<Inode>(&Table::Inode.at(ino.0))?.filter(|inode| inode.links > 0) else {
            return Ok(None);
        };
        let mut has_name = ino == Ino::ROOT || (self.left_out.is_empty() && !tree.folders().is_used());
        if !has_name {
            links::directories(&files, ino, |directory| {
                has_name = self.is_open(tree, directory)?;
                Ok(!has_name)
            })?;
        }
        Ok(match inode.kind {
            _ if !has_name => None,
            _ if !inode.tag.is_excluded() => Some(inode),
            Kind::Directory => Some(inode.emptied()),
            _ => None,
        })
    }
}
