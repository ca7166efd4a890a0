//! Reading and changing an inode's attributes.

use nix::errno::Errno;

use super::inode::MAX_FILE_LEN;
use super::punching::Punching;
use super::{Fs, Ino, Inode, Time, acl, extent, shown, xattr_table};
use crate::error::Result;
use crate::store::Need;

/// Attributes to change.
#[derive(Clone, Default)]
pub struct Attributes {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
    /// Whether to clear setuid and setgid.
    pub drop_privileges: bool,
}

impl Fs {
    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        shown::inode(self.transactions.view().tree(), ino)
    }

    pub fn set_attributes(&self, ino: Ino, change: &Attributes) -> Result<Inode> {
        self.prepare_change(&[ino])?;
        let mut punching = change.size.map(|size| self.shorten(ino, size)).transpose()?;
        self.room.run(punching.as_mut().map_or(Need::Metadata, Punching::next_need), |txn| {
            let mut inode =
                if change.size.is_some() { Inode::load_file(txn.tree(), ino) } else { Inode::load(txn.tree(), ino) }?;
            inode.ctime = self.now();
            if let Some(size) = change.size {
                if size > MAX_FILE_LEN {
                    return Err(Errno::EFBIG.into());
                }
                extent::punch(txn, ino, &mut inode, size..u64::MAX)?;
                (inode.size, inode.mtime) = (size, inode.ctime);
            }
            if change.drop_privileges {
                inode.drop_privileges();
            }
            if let Some(mode) = change.mode {
                inode.mode = mode & 0o7777;
                if let Some(old) = xattr_table::get(txn.tree(), ino, &inode, acl::ACCESS)? {
                    let new = acl::with_mode(&old, inode.mode)?;
                    xattr_table::put(txn.tree(), ino, &mut inode, acl::ACCESS, Some(&new))?;
                }
            }
            inode.uid = change.uid.unwrap_or(inode.uid);
            inode.gid = change.gid.unwrap_or(inode.gid);
            inode.atime = change.atime.unwrap_or(inode.atime);
            inode.mtime = change.mtime.unwrap_or(inode.mtime);
            inode.save(txn.tree(), ino);
            Ok(inode)
        })
    }
}
