//! The private directory in the target where copies are made, until each is whole and gets its final name.
//!
//! It has no default ACL and no setgid bit, so what is made in it inherits nothing. Its lock keeps a second import out.
//! All that an interrupted import leaves behind lies in it.

use std::cell::Cell;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::rc::Rc;

use anyhow::{Context, Result, bail};
use nix::unistd::{getegid, geteuid};
use rustix::fs::{AtFlags, FlockOperation, Mode, OFlags, flock, mkdirat, openat, unlinkat};
use rustix::io::Errno;

use super::attributes::{DEFAULT_ACL, set_mode};
use super::failure::{Attempt, ImportFailure};
use super::tree::{Node, SourceTree, Stat, list};
use crate::text::shown;

pub const NAME: &str = ".peelfs-import";
/// The file with the [notes on directories](super::directories). It is made first and removed last, and so marks the
/// directory as an import's.
const NOTES: &str = "directories.peelfs";
const COPY_PREFIX: &str = "copy-";

pub struct Staging {
    node: Node,
    directory: Rc<File>,
    next_number: Cell<u64>,
    /// The user and group of what is made in it.
    pub owner: (u32, u32),
}

fn is_copy(name: &OsStr) -> bool {
    name.to_str().and_then(|name| name.strip_prefix(COPY_PREFIX)).is_some_and(|number| number.parse::<u64>().is_ok())
}

/// Removes a file or an empty directory.
fn remove(node: &Node) -> io::Result<()> {
    match unlinkat(&node.directory, &node.name, AtFlags::empty()) {
        Err(Errno::ISDIR) => Ok(unlinkat(&node.directory, &node.name, AtFlags::REMOVEDIR)?),
        removed => Ok(removed?),
    }
}

impl Staging {
    /// Makes it, or takes over that of an interrupted import and removes the unfinished copies. Also opens its notes.
    pub fn open(target: &SourceTree) -> Result<(Staging, File)> {
        let (node, name) = (Node::new(&target.root, NAME), shown(&target.full_path(NAME.as_ref())));
        match mkdirat(&node.directory, NAME, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(errno) => return Err(ImportFailure::of_write(errno).into_error()),
        }
        let owner = (geteuid().as_raw(), getegid().as_raw());
        let in_the_way =
            || format!("{name} is not from an import of yours; let its owner finish theirs, or give it another name");
        let directory = Rc::new(node.open(OFlags::DIRECTORY).with_context(in_the_way)?);
        if flock(&directory, FlockOperation::NonBlockingLockExclusive).is_err() {
            bail!("another import into {} is running; wait until that one has ended", shown(&target.path));
        }
        let (names, stat) = (list(&directory)?, Stat::of(&directory)?);
        let is_marked =
            names.iter().any(|name| name == NOTES) && names.iter().all(|name| name == NOTES || is_copy(name));
        if stat.owner.0 != owner.0 || target.is_foreign(&stat) || !(names.is_empty() || is_marked) {
            bail!(in_the_way());
        }
        let staging = Staging { node, directory, next_number: Cell::new(0), owner };
        let notes = staging.prepare().map_err(|error| ImportFailure::of_write(error).into_error())?;
        Ok((staging, notes))
    }

    fn prepare(&self) -> io::Result<File> {
        self.remove_copies()?;
        let itself = Node::of_directory(&self.directory);
        xattr::remove(itself.path(), DEFAULT_ACL)?;
        set_mode(&itself, 0o700)?;
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::APPEND | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        Ok(openat(&self.directory, NOTES, flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    /// A name that is not in use.
    pub fn new_name(&self) -> Node {
        Node::new(&self.directory, format!("{COPY_PREFIX}{}", self.next_number.replace(self.next_number.get() + 1)))
    }

    /// Removes a copy that is not wanted, if it was made at all. What is left goes at the end, or with the next run.
    pub fn discard(&self, copy: &Node) {
        let _ = remove(copy);
    }

    pub fn remove_copies(&self) -> io::Result<()> {
        let names = list(&self.directory)?.into_iter().filter(|name| is_copy(name));
        names.into_iter().try_for_each(|name| remove(&Node::new(&self.directory, name)))
    }

    /// Removes it, at the end of an import.
    pub fn remove(self) -> Attempt<()> {
        let removed = self.remove_copies().and_then(|()| remove(&Node::new(&self.directory, NOTES)));
        removed.and_then(|()| remove(&self.node)).map_err(ImportFailure::of_write)
    }
}
