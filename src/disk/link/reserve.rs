//! The reserve file of a disk. It only holds space, and is given up when the filesystem fills, so that accepted writes
//! still fit.

use super::{DiskResult, Link};
use crate::disk::{Area, DiskSpace};

pub(super) const RESERVE: &str = "reserve";

#[derive(Default)]
pub(super) struct ReserveFile {
    /// Unknown until the disk is first measured.
    pub len: Option<u64>,
    /// The free space that there was when it last could not be grown.
    refused_at: Option<u64>,
    /// Meanwhile the disk's free space is left as it was measured before, so that `df` does not dip.
    pub is_growing: bool,
}

impl Link {
    /// The length of the reserve file.
    pub fn reserve_len(&self) -> u64 {
        // A sparse file can claim any length.
        let DiskSpace { total, free, .. } = self.space();
        self.reserve.lock().len.unwrap_or(0).min(total.saturating_sub(free))
    }

    /// Whether it is worth trying to grow the reserve file to `len`. A disk that refused is left in peace until it has
    /// more room.
    pub fn can_grow_reserve(&self, len: u64) -> bool {
        let (DiskSpace { free, inodes, .. }, reserve) = (self.space(), self.reserve.lock());
        let held = reserve.len.unwrap_or(0);
        let has_inode = held > 0 || inodes.is_none_or(|inodes| inodes.free > 0);
        let fits = held < len && free > len - held && has_inode;
        fits && !self.profile.has_allowance && reserve.refused_at.is_none_or(|then| free > then + len)
    }

    /// Grows the reserve file to `len` if there is room.
    pub fn grow_reserve(&self, len: u64) -> DiskResult<()> {
        self.measure()?;
        if !self.can_grow_reserve(len) || self.fault().is_some() {
            return Ok(());
        }
        let name = Area::Root.file(RESERVE);
        self.reserve.lock().is_growing = true;
        let grown = self.timed(false, |medium| medium.allocate(&name, len));
        let (len, space) = (self.timed(false, |medium| medium.len(&name)), self.timed(false, |medium| medium.space()));
        let refused_at = grown.is_err().then(|| self.space().free);
        let mut reserve = self.reserve.lock();
        *reserve = ReserveFile { len: Some(len.unwrap_or(0)), refused_at, is_growing: false };
        *self.space.lock() = space?;
        grown
    }

    pub fn release_reserve(&self) -> DiskResult<()> {
        self.reserve.lock().len = Some(0);
        if self.profile.has_allowance { Ok(()) } else { self.remove(&Area::Root.file(RESERVE)) }
    }
}
