//! All that a file has besides its data: reading it, comparing it, and giving it to a copy.

use std::collections::BTreeMap;
use std::ffi::{CString, OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{AtFlags, FileType, Gid, Mode, Timespec, Timestamps, Uid, chmodat, chownat, readlinkat, utimensat};

use super::failure::{Attempt, ImportFailure};
use super::report::Reason;
use super::tree::{Node, Stat, Timestamp};
use crate::text::shown_bytes;

pub const ACCESS_ACL: &str = "system.posix_acl_access";
pub const DEFAULT_ACL: &str = "system.posix_acl_default";
/// The extended attributes that a pool stores.
const STORED: [&str; 5] = ["user.", "trusted.", "security.", ACCESS_ACL, DEFAULT_ACL];
/// Those that say how the source's filesystem stores a file, and so mean nothing elsewhere.
const IGNORED: [&str; 3] = ["btrfs.", "bcachefs", "trusted.SGI_"];
/// Under SELinux, the policy labels the files of a FUSE mount, and may refuse any other label.
const SELINUX_LABEL: &str = "security.selinux";

#[derive(Clone)]
pub struct SourceAttributes {
    pub stat: Stat,
    /// Where it leads, if it is a symlink.
    pub link: CString,
    xattrs: BTreeMap<OsString, Vec<u8>>,
    /// An extended attribute that a pool does not store, such as an NFSv4 ACL.
    pub unsupported: Option<String>,
}

fn has_prefix(name: &OsStr, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| name.as_bytes().starts_with(prefix.as_bytes()))
}

pub fn set_mode(node: &Node, mode: u32) -> io::Result<()> {
    Ok(chmodat(&node.directory, &node.name, Mode::from_raw_mode(mode), AtFlags::empty())?)
}

pub fn set_times(node: &Node, atime: Timestamp, mtime: Timestamp) -> io::Result<()> {
    let time = |(tv_sec, nanos): Timestamp| Timespec { tv_sec, tv_nsec: nanos.into() };
    let times = Timestamps { last_access: time(atime), last_modification: time(mtime) };
    Ok(utimensat(&node.directory, &node.name, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}

fn not_kept(error: impl Into<io::Error>) -> ImportFailure {
    ImportFailure::of_pool(error, Reason::Attributes)
}

impl SourceAttributes {
    /// Of `node`, which was found to be `stat`.
    pub fn read(node: &Node, stat: Stat) -> io::Result<SourceAttributes> {
        let mut attributes =
            SourceAttributes { stat, link: CString::default(), xattrs: BTreeMap::new(), unsupported: None };
        if stat.kind == FileType::Symlink {
            attributes.link = readlinkat(&node.directory, &node.name, Vec::new())?;
        }
        let path = node.path();
        let names = match xattr::list(&path) {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => return Ok(attributes),
            names => names?,
        };
        for name in names.filter(|name| !has_prefix(name, &IGNORED)) {
            if !has_prefix(&name, &STORED) {
                attributes.unsupported = Some(shown_bytes(name.as_bytes()));
            } else if let Some(value) = xattr::get(&path, &name)? {
                attributes.xattrs.insert(name, value);
            }
        }
        Ok(attributes)
    }

    fn compared_xattrs(&self) -> impl Iterator<Item = (&OsString, &Vec<u8>)> {
        self.xattrs.iter().filter(|(name, _)| *name != SELINUX_LABEL)
    }

    /// Whether `copy` has all that `stat` would show of these, except for the access time.
    fn is_shown_by(&self, copy: &Stat) -> bool {
        let facts = |stat: &Stat| {
            let mode = (stat.kind != FileType::Symlink).then_some(stat.mode);
            (stat.kind, mode, stat.owner, stat.mtime, stat.device, stat.is_file().then_some(stat.size))
        };
        facts(&self.stat) == facts(copy)
    }

    /// Whether `copy`, which is no directory, has lost nothing of these.
    pub fn are_kept_by(&self, copy: &SourceAttributes) -> bool {
        self.is_shown_by(&copy.stat) && self.link == copy.link && self.compared_xattrs().eq(copy.compared_xattrs())
    }

    /// Whether the directory `copy` has lost nothing of these. Times do not count, since moving files changes them,
    /// and neither do the owner's permissions, which an interrupted move may have left widened.
    pub fn are_kept_by_directory(&self, copy: &SourceAttributes) -> bool {
        /// An access ACL has a version, and then the owner's entry.
        const OWNER_ENTRY_END: usize = 12;
        fn facts(attributes: &SourceAttributes) -> impl PartialEq {
            let xattrs = attributes
                .compared_xattrs()
                .map(|(name, value)| (name, value.get(if name == ACCESS_ACL { OWNER_ENTRY_END } else { 0 }..)));
            (attributes.stat.owner, attributes.stat.mode & !0o700, xattrs.collect::<Vec<_>>())
        }
        facts(self) == facts(copy)
    }

    /// Gives `copy`, which has the owner `made_by`, this owner and these extended attributes. A change of owner
    /// clears capabilities, so it comes first, and the access ACL may take away the right to set others.
    pub fn set_owner_and_xattrs(&self, copy: &Node, made_by: (u32, u32)) -> Attempt<()> {
        let (uid, gid) = self.stat.owner;
        if made_by != (uid, gid) {
            let (uid, gid) = (Some(Uid::from_raw(uid)), Some(Gid::from_raw(gid)));
            chownat(&copy.directory, &copy.name, uid, gid, AtFlags::SYMLINK_NOFOLLOW).map_err(not_kept)?;
        }
        let others = self.xattrs.iter().filter(|(name, _)| *name != ACCESS_ACL);
        for (name, value) in others.chain(self.xattrs.get_key_value(OsStr::new(ACCESS_ACL))) {
            match xattr::set(copy.path(), name, value).map_err(not_kept) {
                Err(ImportFailure::Stays(_)) if name == SELINUX_LABEL => {}
                set => set?,
            }
        }
        Ok(())
    }

    /// The mode to make a copy with. It is the final one where that saves a call.
    pub fn first_mode(&self) -> u32 {
        self.stat.mode & 0o777 | if self.xattrs.is_empty() { 0 } else { 0o600 }
    }

    /// Gives all of these to `copy`, which was made with [`SourceAttributes::first_mode`] and has its data.
    pub fn give_to(&self, copy: &Node, made_by: (u32, u32)) -> Attempt<Stat> {
        self.set_owner_and_xattrs(copy, made_by)?;
        // Setuid and setgid come after the owner, whose change would clear them.
        if self.stat.kind != FileType::Symlink && self.stat.mode != self.first_mode() {
            set_mode(copy, self.stat.mode).map_err(not_kept)?;
        }
        set_times(copy, self.stat.atime, self.stat.mtime).map_err(not_kept)?;
        let stat = copy.stat().map_err(not_kept)?;
        if self.is_shown_by(&stat) { Ok(stat) } else { Err(Reason::Attributes.into()) }
    }
}
