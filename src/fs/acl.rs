//! POSIX ACLs. The kernel enforces them. Keeping them in step with the mode, and inheriting them, is left to us.
//!
//! An ACL is stored as the kernel passes it: a version, then eight bytes an entry, each a tag, permissions and an id.

use nix::errno::Errno;

use crate::error::Result;

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const ENTRY: usize = 8;
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// Where the permissions are that the mode's three digits stand for, each with that digit's shift.
fn digits(acl: &[u8]) -> Result<[(usize, u16); 3]> {
    let entries = acl.strip_prefix(&VERSION).filter(|entries| entries.len() % ENTRY == 0).ok_or(Errno::EINVAL)?;
    let find = |tag: u8| {
        entries
            .chunks(ENTRY)
            .position(|entry| entry[..2] == [tag, 0])
            .map(|at| VERSION.len() + at * ENTRY + 2)
            .ok_or(Errno::EINVAL)
    };
    Ok([(find(OWNER)?, 6), (find(MASK).or(find(GROUP))?, 3), (find(OTHER)?, 0)])
}

/// Sets the permission bits of `mode` from `acl`, and says whether the ACL holds more than they do.
pub fn to_mode(acl: &[u8], mode: &mut u16) -> Result<bool> {
    *mode = digits(acl)?.iter().fold(*mode & !0o777, |mode, (at, shift)| mode | u16::from(acl[*at] & 7) << shift);
    Ok(acl.len() > VERSION.len() + 3 * ENTRY)
}

/// `acl` after a `chmod`.
pub fn with_mode(acl: &[u8], mode: u16) -> Result<Vec<u8>> {
    let mut changed = acl.to_vec();
    digits(acl)?.iter().for_each(|(at, shift)| changed[*at] = (mode >> shift & 7) as u8);
    Ok(changed)
}

/// Limits a new inode's `mode` by its directory's default ACL, and returns its access ACL if it needs one.
pub fn inherit(default: &[u8], mode: &mut u16) -> Result<Option<Vec<u8>>> {
    let mut allowed = *mode;
    let extended = to_mode(default, &mut allowed)?;
    *mode &= allowed;
    extended.then(|| with_mode(default, *mode)).transpose()
}
