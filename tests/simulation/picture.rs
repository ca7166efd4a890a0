//! All that a user can see of a filesystem, in a form that can be compared.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use peelfs::fs::{Fs, Ino, Kind, path_of_snapshot};
use peelfs::meta::SnapshotId;

/// An inode. No written byte is ever zero, so the zeros of `data` are exactly its holes.
#[derive(Clone, PartialEq)]
pub struct Node {
    pub kind: Kind,
    pub mode: u16,
    pub links: u32,
    /// The bytes of a file, or the target of a symlink.
    pub data: Arc<Vec<u8>>,
    pub stored: u64,
    pub xattrs: BTreeMap<Vec<u8>, Arc<Vec<u8>>>,
    pub entries: BTreeMap<Vec<u8>, Ino>,
    /// Of a directory.
    pub parent: Ino,
    /// Those that a directory of now has of its own.
    pub settings: BTreeMap<String, String>,
    /// Whether it is a directory whose contents its snapshot leaves out.
    pub is_left_out: bool,
}

/// Every inode that has a name, now or in a snapshot.
pub type Picture = BTreeMap<Ino, Node>;

/// The roots of the snapshots, the oldest first.
pub fn snapshots(picture: &Picture) -> Vec<Ino> {
    picture.keys().copied().filter(|ino| *ino != Ino::ROOT && ino.in_snapshot(None) == Ino::ROOT).collect()
}

pub fn of_moment(picture: &Picture, snapshot: Option<SnapshotId>) -> Picture {
    picture.iter().filter(|(ino, _)| ino.snapshot() == snapshot).map(|(ino, node)| (*ino, node.clone())).collect()
}

/// The named inodes of one moment, as they would be in another.
pub fn carried(picture: &Picture, from: Option<SnapshotId>, to: Option<SnapshotId>) -> Picture {
    let carry = |(ino, mut node): (Ino, Node)| {
        node.entries.values_mut().for_each(|child| *child = child.in_snapshot(to));
        if node.kind == Kind::Directory {
            let all_snapshots = to.map_or(Ino::ROOT, |_| Ino(2).in_snapshot(Some(SnapshotId::END)));
            node.parent = if ino.in_snapshot(None) == Ino::ROOT { all_snapshots } else { node.parent.in_snapshot(to) };
        }
        (ino.in_snapshot(to), node)
    };
    of_moment(picture, from).into_iter().filter(|(_, node)| node.links > 0).map(carry).collect()
}

/// Gets the bytes of a file, given its size.
pub type Reader<'a> = &'a mut dyn FnMut(Ino, usize) -> Result<Vec<u8>>;

pub fn read(fs: &Fs, ino: Ino, range: Range<usize>) -> peelfs::error::Result<Vec<u8>> {
    Ok(fs.read(ino, range.start as u64, range.len())?.to_vec())
}

pub fn read_node(fs: &Fs, ino: Ino) -> Result<Node> {
    read_node_with(fs, ino, &mut |ino, size| Ok(read(fs, ino, 0..size + 1)?))
}

fn read_node_with(fs: &Fs, ino: Ino, reader: Reader) -> Result<Node> {
    let inode = fs.inode(ino)?;
    let data = match inode.kind {
        Kind::File => reader(ino, inode.size as usize)?,
        Kind::Symlink => fs.read_link(ino)?,
        _ => Vec::new(),
    };
    let mut xattrs = BTreeMap::new();
    for name in fs.xattr_names(ino)? {
        xattrs.insert(name.clone(), Arc::new(fs.xattr(ino, &name)?));
    }
    let (mut entries, mut listed) = (BTreeMap::new(), Vec::new());
    fs.list(ino, 0, |entry| {
        listed.push((entry.name.to_vec(), entry.ino, entry.kind));
        true
    })?;
    for (name, child, kind) in listed {
        let (found, inode) = fs.lookup(ino, &name)?;
        fs.forget(found, 1);
        ensure!((found, inode.kind) == (child, kind), "a lookup and the listing disagree");
        ensure!(entries.insert(name, child).is_none(), "a name is listed twice");
    }
    let (kind, mode, links, stored, parent) = (inode.kind, inode.mode, inode.links, inode.stored, inode.parent);
    let (settings, is_left_out) = (fs.own_settings(ino), ino.snapshot().is_some() && inode.tag.is_excluded());
    Ok(Node { kind, mode, links, data: Arc::new(data), stored, xattrs, entries, parent, settings, is_left_out })
}

pub fn take(fs: &Fs) -> Result<Picture> {
    take_with(fs, &mut |ino, size| Ok(read(fs, ino, 0..size + 1)?))
}

pub fn take_with(fs: &Fs, reader: Reader) -> Result<Picture> {
    let (mut picture, mut next) = (Picture::new(), vec![Ino::ROOT]);
    next.extend(fs.snapshots().all().into_iter().map(|(id, _)| Ino::ROOT.in_snapshot(Some(id))));
    while let Some(ino) = next.pop() {
        let node = read_node_with(fs, ino, reader).with_context(|| format!("reading {ino:?}"))?;
        next.extend(node.entries.values().filter(|child| !picture.contains_key(child)));
        picture.insert(ino, node);
    }
    Ok(picture)
}

/// The inodes that are not the same in both.
pub fn differences(one: &Picture, other: &Picture) -> Vec<Ino> {
    let only_other = other.keys().filter(|ino| !one.contains_key(ino));
    one.keys().filter(|ino| one.get(ino) != other.get(ino)).chain(only_other).copied().collect()
}

/// Every path of now, with its inode.
pub fn paths(picture: &Picture) -> BTreeMap<String, Ino> {
    paths_below(picture, vec![(String::new(), Ino::ROOT)])
}

/// The same with those in the snapshots of `fs`.
pub fn all_paths(picture: &Picture, fs: &Fs) -> BTreeMap<String, Ino> {
    let roots = fs.snapshots().all().into_iter().map(|(id, snapshot)| {
        (String::from_utf8_lossy(&path_of_snapshot(&snapshot.name)).into(), Ino::ROOT.in_snapshot(Some(id)))
    });
    paths_below(picture, roots.chain([(String::new(), Ino::ROOT)]).collect())
}

fn paths_below(picture: &Picture, mut next: Vec<(String, Ino)>) -> BTreeMap<String, Ino> {
    let mut paths = BTreeMap::new();
    while let Some((path, directory)) = next.pop() {
        for (name, ino) in &picture[&directory].entries {
            let path = format!("{path}/{}", String::from_utf8_lossy(name));
            paths.insert(path.clone(), *ino);
            next.push((path, *ino));
        }
    }
    paths
}
