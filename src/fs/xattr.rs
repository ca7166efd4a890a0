//! Extended attributes.

use nix::errno::Errno;

use super::inode::SETGID;
use super::shown::{self, Shown};
use super::xattr_table::{get, names, put};
use super::{Fs, Ino, Inode, Kind, acl};
use crate::error::Result;
use crate::store::Need;

pub(super) const MAX_VALUE_LEN: usize = 64 << 10;
/// The kernel cannot list more names than fit in this, and an inode that cannot be listed cannot be backed up.
pub(super) const MAX_LIST_LEN: usize = 64 << 10;
const NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

#[derive(Clone, Copy, Default)]
pub struct SetXattr {
    pub must_exist: bool,
    pub must_be_new: bool,
    /// Whether setting the access ACL clears setgid, as it does for a caller outside the file's group.
    pub drop_setgid: bool,
}

pub(super) fn check_name(name: &[u8]) -> Result<()> {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        Some([]) => Err(Errno::EINVAL.into()),
        None if name != acl::ACCESS && name != acl::DEFAULT => Err(Errno::EOPNOTSUPP.into()),
        _ => Ok(()),
    }
}

impl Fs {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        if shown::is_made_up(ino) {
            return Err(Errno::ENODATA.into());
        }
        let view = self.transactions.view();
        let shown = Shown::of(view.tree(), ino)?;
        Ok(get(&shown.files, shown.ino, &shown.inode()?, name)?.ok_or(Errno::ENODATA)?)
    }

    pub fn xattr_names(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        if shown::is_made_up(ino) {
            return Ok(Vec::new());
        }
        let view = self.transactions.view();
        let shown = Shown::of(view.tree(), ino)?;
        names(&shown.files, shown.ino, &shown.inode()?)
    }

    pub fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], how: SetXattr) -> Result<()> {
        self.prepare_change(&[ino])?;
        check_name(name)?;
        if value.len() > MAX_VALUE_LEN {
            return Err(Errno::E2BIG.into());
        }
        // Every disk holds a copy.
        self.room.run(Need::Room(value.len() * self.disks.all().len()), |txn| {
            let tree = txn.tree();
            let mut inode = Inode::load(tree, ino)?;
            let mut value = Some(value);
            if name == acl::ACCESS {
                // An ACL that says no more than the mode is not kept.
                let extended = acl::to_mode(value.unwrap_or_default(), &mut inode.mode)?;
                value = value.filter(|_| extended);
                inode.mode &= !if how.drop_setgid { SETGID } else { 0 };
            } else if name == acl::DEFAULT {
                acl::to_mode(value.unwrap_or_default(), &mut 0)?;
                if inode.kind != Kind::Directory {
                    return Err(Errno::EACCES.into());
                }
            }
            match put(tree, ino, &mut inode, name, value)? {
                true if how.must_be_new => return Err(Errno::EEXIST.into()),
                false if how.must_exist => return Err(Errno::ENODATA.into()),
                false if names(tree, ino, &inode)?.iter().map(|name| name.len() + 1).sum::<usize>() > MAX_LIST_LEN => {
                    return Err(Errno::ENOSPC.into());
                }
                _ => {}
            }
            inode.ctime = self.now();
            inode.save(tree, ino);
            Ok(())
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_name(name)?;
        self.prepare_change(&[ino])?;
        self.room.run(Need::Nothing, |txn| {
            let mut inode = Inode::load(txn.tree(), ino)?;
            // Removing an ACL that is not there succeeds.
            if !put(txn.tree(), ino, &mut inode, name, None)? && name != acl::ACCESS && name != acl::DEFAULT {
                return Err(Errno::ENODATA.into());
            }
            inode.ctime = self.now();
            inode.save(txn.tree(), ino);
            Ok(())
        })
    }
}
