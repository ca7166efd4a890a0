//! Who the caller is, and when a file loses setuid and setgid. The kernel leaves clearing them to us.

use std::sync::LazyLock;

use fuser::Request;

use crate::error::Result;
use crate::fs::{Attributes, Fs, Ino, Inode, Kind};

const SETUID: u16 = 0o4000;
const SETGID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

pub fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// Whether the caller is root, or the user who mounted the pool.
pub fn is_owner(request: &Request) -> bool {
    static MOUNTER: LazyLock<u32> = LazyLock::new(|| nix::unistd::geteuid().as_raw());
    is_root(request) || request.uid() == Some(*MOUNTER)
}

/// Whether the caller is neither root nor in `group`. A request names only the main group, so the others are looked up.
pub fn is_outsider(request: &Request, group: u32) -> bool {
    let supplementary = || {
        let status = std::fs::read(format!("/proc/{}/status", request.pid())).ok()?;
        let status = String::from_utf8_lossy(&status);
        let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"))?;
        Some(groups.split_whitespace().any(|id| id.parse() == Ok(group)))
    };
    !is_root(request) && request.gid() != Some(group) && supplementary() != Some(true)
}

/// Whether a write may change the mode. Its answer cannot tell the kernel so.
pub fn is_privileged(inode: &Inode) -> bool {
    inode.kind != Kind::Directory && inode.mode & (SETUID | SETGID) != 0
}

/// Clears the bits before a change to the contents whose request has no flag that asks for it.
pub fn drop_unasked(fs: &Fs, request: &Request, file: Ino) -> Result<()> {
    if !is_root(request) && is_privileged(&fs.inode(file)?) {
        fs.set_attributes(file, &Attributes { drop_privileges: true, ..Attributes::default() })?;
    }
    Ok(())
}

/// Adds to a `setattr` what the kernel does for other filesystems.
///
/// A request that changes nothing comes before a write to a privileged file, and also from `chown(-1, -1)`, which the
/// kernel passes on for anybody. So it takes a privilege only at the word of the owner, and others' writes do so later.
pub fn complete(request: &Request, inode: &Inode, mut change: Attributes) -> Attributes {
    let Attributes { mode, uid, gid, size, atime, mtime, .. } = change;
    let empty = (mode, uid, gid, size, atime, mtime) == (None, None, None, None, None, None);
    if !is_privileged(inode) || is_root(request) {
        return change;
    }
    change.drop_privileges |= empty && request.uid() == Some(inode.uid);
    // Setgid without group execute grants nothing, and only members of the group keep it.
    let inert = inode.mode & (SETGID | GROUP_EXECUTE) == SETGID;
    if inert && mode.is_none() && (empty || change.drop_privileges) && is_outsider(request, inode.gid) {
        change.mode = Some(inode.mode & !SETGID & !if change.drop_privileges { SETUID } else { 0 });
    }
    change
}
