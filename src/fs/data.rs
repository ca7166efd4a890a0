//! The contents of regular files.

use std::ops::Range;

use nix::errno::Errno;

use super::extent::{Extent, Load};
use super::inode::MAX_FILE_LEN;
use super::punching::Punching;
use super::shown::Shown;
use super::{Fs, Ino, Inode, extent, quota, sorter};
use crate::disk::{Buf, Lane};
use crate::error::{Error, Result};
use crate::store::{Need, Slice, Txn};

/// The most transactions of one copy, since it cannot be interrupted.
const COPY_STEPS: usize = 32;

/// What `fallocate` is to do.
#[derive(Clone, Copy)]
pub struct Allocate {
    /// Whether the range reads as zeros afterwards.
    pub clear: bool,
    /// Whether the file grows to the end of the range.
    pub grow: bool,
    /// Whether to fail unless the pool could hold the range.
    pub check_room: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

fn range(offset: u64, len: u64) -> Result<Range<u64>> {
    Ok(offset..offset.checked_add(len).filter(|end| *end <= MAX_FILE_LEN).ok_or(Errno::EFBIG)?)
}

impl Fs {
    /// Up to `len` bytes from `offset`, fewer only at the end of the file.
    pub fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Slice> {
        self.read_through(Lane::Read, ino, offset, len)
    }

    /// Like [`Fs::read`], on this very thread, which hangs if the disk does.
    pub fn read_here(&self, ino: Ino, offset: u64, len: usize) -> Result<Slice> {
        self.read_through(Lane::Here, ino, offset, len)
    }

    fn read_through(&self, lane: Lane, ino: Ino, offset: u64, len: usize) -> Result<Slice> {
        self.activity.note();
        let (size, range, extents, located) = {
            let view = self.transactions.view();
            let (Shown { files, ino }, size) = Shown::file(view.tree(), ino)?;
            let range = offset.min(size)..offset.saturating_add(len as u64).min(size);
            let extents = extent::places(&view, &files, ino, &range)?;
            let located = extents.iter().map(|extent| view.locate(extent.span)).collect::<Result<Vec<_>>>()?;
            (size, range, extents, located)
        };
        let len = (range.end - range.start) as usize;
        self.readahead.follow((ino, size), &range, &located);
        let slices = self.reader.read(lane, &located)?;
        if let [only] = &slices[..]
            && let [whole] = &only[..]
            && whole.len() == len
        {
            return Ok(whole.clone());
        }
        let (mut buf, mut done) = (Buf::dirty(len), 0);
        for (extent, slices) in extents.iter().zip(slices) {
            let start = (extent.start - range.start) as usize;
            buf.get_mut(done..start).ok_or(Error::Damaged("an extent"))?.fill(0);
            done = start;
            for slice in slices {
                buf[done..][..slice.len()].copy_from_slice(&slice);
                done += slice.len();
            }
        }
        buf[done..].fill(0);
        Ok(buf.into())
    }

    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8], drop_privileges: bool) -> Result<()> {
        self.within_quota(|| self.write_with(Need::Room(bytes.len()), ino, offset, bytes, drop_privileges))
    }

    /// Writes pages of a mapping. The program has been told that they are written, so they may use part of the reserve,
    /// and no quota refuses them.
    pub fn write_back(&self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write_with(Need::Accepted(bytes.len()), ino, offset, bytes, false)
    }

    /// Makes a write that stands in for pages of a mapping, and so may use the reserve. It may use more of that if it
    /// `has_begun`: some of its bytes are in the file already, and refusing it would garble that.
    pub fn finish_write(
        &self,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        drop_privileges: bool,
        has_begun: bool,
    ) -> Result<()> {
        let need = if has_begun { Need::Rest(bytes.len()) } else { Need::Accepted(bytes.len()) };
        self.write_with(need, ino, offset, bytes, drop_privileges)
    }

    fn write_with(&self, need: Need, ino: Ino, offset: u64, bytes: &[u8], drop_privileges: bool) -> Result<()> {
        self.prepare_change(&[ino])?;
        let (range, len) = (range(offset, bytes.len() as u64)?, bytes.len() as u64);
        if bytes.is_empty() {
            return Ok(());
        }
        let is_scattered = self.room.run(need, |txn| {
            let mut inode = Inode::load_file(txn.tree(), ino)?;
            if let (Need::Room(_), tree) = (need, &*txn.tree()) {
                quota::check(tree, inode.tag, len, || Ok(len.saturating_sub(extent::stored_in(tree, ino, &range)?)))?;
            }
            extent::write(txn, ino, &mut inode, offset, bytes)?;
            inode.modified(self.now());
            if drop_privileges {
                inode.drop_privileges();
            }
            inode.save(txn.tree(), ino);
            Ok(txn.is_scattered())
        })?;
        if is_scattered {
            sorter::sort(&self.transactions);
        }
        Ok(())
    }

    /// Nothing is ever written in place, so no space can be set aside for a range. It is only checked.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, how: Allocate) -> Result<()> {
        self.activity.note();
        self.prepare_change(&[ino])?;
        let range = range(offset, len)?;
        if how.check_room {
            let mut stored = 0;
            for step in self.steps(ino, &range)? {
                stored += extent::stored_in(self.transactions.view().tree(), ino, &step)?;
            }
            let (tag, growth) = (self.inode(ino)?.tag, len.saturating_sub(stored));
            self.within_quota(|| quota::check(self.transactions.view().tree(), tag, growth, || Ok(growth)))?;
            self.room.check(growth)?;
        }
        let mut steps = if how.clear { self.steps(ino, &range)? } else { Vec::new() };
        let mut punching = Punching::admit(self, ino, &steps, Need::Metadata)?;
        let last = steps.pop();
        for step in steps {
            self.room.run(punching.next_need(), |txn| {
                let mut inode = Inode::load_file(txn.tree(), ino)?;
                extent::punch(txn, ino, &mut inode, step.clone())?;
                inode.modified(self.now());
                inode.save(txn.tree(), ino);
                Ok(())
            })?;
        }
        self.room.run(punching.next_need(), |txn| {
            let mut inode = Inode::load_file(txn.tree(), ino)?;
            if let Some(last) = &last {
                extent::punch(txn, ino, &mut inode, last.clone())?;
            }
            if how.grow {
                inode.size = inode.size.max(range.end);
            }
            inode.modified(self.now());
            inode.save(txn.tree(), ino);
            Ok(())
        })
    }

    /// Cuts `range` into pieces that each hold no more extents than one transaction takes.
    fn steps(&self, ino: Ino, range: &Range<u64>) -> Result<Vec<Range<u64>>> {
        let (mut steps, mut start) = (Vec::new(), range.start);
        while start < range.end {
            let view = self.transactions.view();
            let end = extent::step_end(view.tree(), ino, &(start..range.end), Load::new(view.has_shares()))?;
            steps.push(start..end);
            start = end;
        }
        Ok(steps)
    }

    /// Shortens a file until one transaction can take it to `size`, from its end, so that a crash leaves a prefix of
    /// it. Returns the room for that transaction.
    pub(super) fn shorten(&self, ino: Ino, size: u64) -> Result<Punching<'_>> {
        let inode = Inode::load_file(self.transactions.view().tree(), ino)?;
        if size >= inode.size || inode.stored == 0 {
            return Punching::admit(self, ino, &[], Need::Metadata);
        }
        let mut steps = self.steps(ino, &(size..inode.size))?;
        steps.reverse();
        let mut punching = Punching::admit(self, ino, &steps, Need::Nothing)?;
        steps.pop();
        for step in steps {
            self.room.run(punching.next_need(), |txn| {
                let mut inode = Inode::load_file(txn.tree(), ino)?;
                extent::punch(txn, ino, &mut inode, step.start..u64::MAX)?;
                inode.size = inode.size.min(step.start);
                inode.modified(self.now());
                inode.save(txn.tree(), ino);
                Ok(())
            })?;
        }
        Ok(punching)
    }

    /// The first offset from `offset` on that holds data, or that is in a hole. The end of the file is a hole.
    pub fn seek(&self, ino: Ino, offset: u64, what: Seek) -> Result<u64> {
        let view = self.transactions.view();
        let (Shown { files, ino }, size) = Shown::file(view.tree(), ino)?;
        if offset >= size {
            return Err(Errno::ENXIO.into());
        }
        let (mut data, mut hole) = (None, offset);
        extent::scan(&files, ino, offset, |extent| {
            data.get_or_insert(extent.start.max(offset));
            let joined = extent.start <= hole;
            if joined {
                hole = extent.end();
            }
            joined && what == Seek::Hole
        })?;
        Ok(if what == Seek::Hole { hole } else { data.ok_or(Errno::ENXIO)? })
    }

    /// Lets a file share up to `len` bytes of another, or of itself, with their holes, and returns how many. An error
    /// after some were shared ends it early.
    pub fn copy(&self, (from, from_offset): (Ino, u64), (to, to_offset): (Ino, u64), len: u64) -> Result<u64> {
        self.prepare_change(&[to])?;
        let len = len.min(self.inode(from)?.size.saturating_sub(from_offset));
        range(to_offset, len)?;
        let mut done = 0;
        for _ in 0..COPY_STEPS {
            let step =
                |txn: &mut Txn| self.share_some(txn, (from, from_offset + done), (to, to_offset + done), len - done);
            match if done < len { self.within_quota(|| self.room.run(Need::Metadata, step)) } else { Ok(0) } {
                Err(error) if done == 0 => return Err(error),
                Ok(0) | Err(_) => break,
                Ok(shared) => done += shared,
            }
        }
        Ok(done)
    }

    /// Shares as many of the bytes as one transaction takes.
    fn share_some(&self, txn: &mut Txn, (from, start): (Ino, u64), (to, offset): (Ino, u64), len: u64) -> Result<u64> {
        let len = extent::step_end(txn.tree(), to, &(offset..offset + len), Load::new(true))? - offset;
        let (Shown { files, ino }, size) = Shown::file(txn.tree(), from)?;
        let end = extent::step_end(&files, ino, &(start..size.clamp(start, start + len)), Load::new(true))?;
        let (extents, len) = (extent::map(&files, ino, &(start..end))?, end - start);
        if len > 0 {
            let mut inode = Inode::load_file(txn.tree(), to)?;
            let (tree, shared) = (&*txn.tree(), extents.iter().map(|extent| u64::from(extent.span.len)).sum::<u64>());
            let growth = || Ok(shared.saturating_sub(extent::stored_in(tree, to, &(offset..offset + len))?));
            quota::check(tree, inode.tag, shared, growth)?;
            extent::punch(txn, to, &mut inode, offset..offset + len)?;
            for extent in extents {
                extent::share(txn, to, &mut inode, Extent { start: extent.start - start + offset, ..extent })?;
            }
            inode.size = inode.size.max(offset + len);
            inode.modified(self.now());
            inode.save(txn.tree(), to);
        }
        Ok(len)
    }
}
