//! The names in a source that are not the user's files.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::rc::Rc;

use rustix::fs::OFlags;

use super::report::Reason;
use super::tree::{Node, list};
use crate::disk::{Area, Label};

/// The file in which a disk holds part of its reserve.
pub const RESERVE_FILE: &str = "reserve";

fn is_marker(name: &str) -> bool {
    Label::from_marker(name).is_some_and(|label| Label::marker(label.pool, label.disk).file == name)
}

/// Whether a directory with these names is the disk of a pool, even one whose labels are damaged or gone.
pub fn is_disk(names: &[OsString]) -> bool {
    let has = |wanted: &str| names.iter().any(|name| name == wanted);
    names.iter().filter_map(|name| name.to_str()).any(is_marker)
        || (Label::COPIES.into_iter().any(has) && has(Area::Journal.directory()))
}

/// Whether `name` would be the pool's in the directory of a disk.
pub fn is_part_of_disk(name: &OsStr) -> bool {
    name.to_str().is_some_and(|name| {
        Label::COPIES.contains(&name)
            || Area::NESTED.iter().any(|area| area.directory() == name)
            || name == RESERVE_FILE
            || is_marker(name)
    })
}

/// Whether `name` is like `snapraid.content`, `.snapraid.content.lock` or `snapraid.2-parity`.
fn is_snapraid(name: &str) -> bool {
    let name = name.strip_prefix('.').unwrap_or(name);
    let name = [".lock", ".tmp"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name);
    let is_parity =
        |end: &str| end.strip_suffix("parity").is_some_and(|level| matches!(level.as_bytes(), [] | [_, b'-']));
    name.starts_with("snapraid") && name.rsplit_once('.').is_some_and(|(_, end)| end == "content" || is_parity(end))
}

fn lost_and_found(node: &Node) -> Option<Reason> {
    match node.open(OFlags::DIRECTORY).and_then(|directory| list(&directory)) {
        Ok(names) if !names.is_empty() => Some(Reason::LostFound),
        Err(error) if error.kind() != io::ErrorKind::PermissionDenied => None,
        _ => Some(Reason::System),
    }
}

/// Why a name at the top of a source is not imported. `is_drive` says that the source is the root of a filesystem.
fn at_top(node: &Node, is_drive: bool) -> Option<Reason> {
    match node.name.to_str()? {
        "lost+found" if is_drive => lost_and_found(node),
        // The ways into the snapshots of ZFS and of another pool.
        ".zfs" | ".peelfs" if is_drive && node.stat().ok()?.is_directory() => Some(Reason::System),
        name if is_snapraid(name) && node.stat().ok()?.is_file() => Some(Reason::Snapraid),
        _ => None,
    }
}

/// Where a directory lies in its source.
#[derive(Clone, Copy)]
pub enum TreePosition {
    Top { is_drive: bool },
    Below,
}

/// A directory of a source, as it is now.
pub struct ExcludedListing {
    pub names: Vec<OsString>,
    pub excluded: Vec<(OsString, Reason)>,
}

impl ExcludedListing {
    pub fn of(directory: &Rc<File>, position: TreePosition) -> io::Result<ExcludedListing> {
        let (all, mut listing) = (list(directory)?, ExcludedListing { names: Vec::new(), excluded: Vec::new() });
        let is_disk = is_disk(&all);
        for name in all {
            let reason = match position {
                _ if is_disk && is_part_of_disk(&name) => Some(Reason::PoolDisk),
                TreePosition::Top { is_drive } => at_top(&Node::new(directory, &name), is_drive),
                TreePosition::Below => None,
            };
            match reason {
                Some(reason) => listing.excluded.push((name, reason)),
                None => listing.names.push(name),
            }
        }
        Ok(listing)
    }

    /// Whether it is a pool's disk, and holds nothing else.
    pub fn is_bare_disk(&self) -> bool {
        self.names.is_empty() && self.excluded.iter().any(|(_, reason)| *reason == Reason::PoolDisk)
    }
}
