//! Making a file really hold space, also where `fallocate` is missing (ext3, exFAT) or only sets the length (ZFS).

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};

const STEP: usize = 1 << 20;

/// Grows `file` until it occupies `len` bytes. After a failure it is no longer than it was.
pub fn allocate(file: &File, len: u64) -> io::Result<()> {
    let before = file.metadata()?;
    let grown = match fallocate(file, FallocateFlags::empty(), 0, len as i64) {
        Ok(()) if file.metadata()?.blocks() * 512 >= len => Ok(()),
        Ok(()) | Err(Errno::EOPNOTSUPP | Errno::ENOSYS | Errno::EINVAL) => {
            fill(file, if before.blocks() * 512 >= before.len() { before.len() } else { 0 }, len)
        }
        Err(errno) => Err(errno.into()),
    };
    grown.or_else(|error| file.set_len(before.len()).and(Err(error)))
}

/// Writes noise, which a filesystem can neither compress nor share.
fn fill(file: &File, from: u64, to: u64) -> io::Result<()> {
    let mut noise = vec![0; STEP];
    for offset in (from..to).step_by(STEP) {
        fastrand::fill(&mut noise);
        file.write_all_at(&noise[..STEP.min((to - offset) as usize)], offset)?;
    }
    file.sync_data()
}
