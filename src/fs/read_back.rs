//! Reading files back from the disks, for a caller who is about to delete the originals.
//!
//! Every byte comes from a shard. No segment in memory answers, and no block that was cached before the call.

use nix::errno::Errno;
use serde::{Deserialize, Serialize};

use super::digest::{Digester, FileDigest};
use super::shown::Shown;
use super::{Fs, Ino, Seek, extent};
use crate::disk::Lane;
use crate::error::{Error, Result};
use crate::store::{Located, Reader};

/// The bytes that are fetched ahead while as many are hashed.
const WINDOW_LEN: u64 = 16 << 20;
const CACHE_LEN: usize = 6 * WINDOW_LEN as usize;

/// What the disks hold of one file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ReadBack {
    /// `is_whole` says that none of its stripes lacks a shard or has known damage.
    Read {
        digest: FileDigest,
        is_whole: bool,
    },
    /// Some of it is in no stripe, since the disks have no room for one.
    Unsealed,
    Failed(String),
}

/// Extents that are read together: where each is stored, and its file's index and offset.
#[derive(Default)]
struct Window {
    located: Vec<Located>,
    owners: Vec<(usize, u64)>,
    len: u64,
}

/// A file that is being read, or the answer for one that cannot be.
type ReadProgress = std::result::Result<(Digester, bool), ReadBack>;

struct ReadBackRun {
    reader: Reader,
    files: Vec<ReadProgress>,
    /// The window whose reads have been started, and the one that is being gathered.
    ahead: Window,
    next: Window,
}

fn failed(error: Error) -> ReadBack {
    ReadBack::Failed(error.to_string())
}

impl ReadBackRun {
    /// Starts to read the window that was gathered, and hashes the one before it.
    fn advance(&mut self) {
        self.reader.read_ahead(&self.next.located, 1);
        let due = std::mem::replace(&mut self.ahead, std::mem::take(&mut self.next));
        for (located, (file, mut offset)) in due.located.iter().zip(due.owners) {
            let Ok((digester, is_whole)) = &mut self.files[file] else { continue };
            match self.reader.read(Lane::Read, std::slice::from_ref(located)) {
                Ok(slices) => {
                    for slice in slices.iter().flatten() {
                        digester.update(offset, slice);
                        offset += slice.len() as u64;
                    }
                    *is_whole &= self.reader.is_whole(located);
                }
                Err(error) => self.files[file] = Err(failed(error)),
            }
        }
    }
}

impl Fs {
    /// Seals and commits all that has been written, and then reads each of `files` from its shards.
    pub fn read_back(&self, files: &[Ino]) -> Result<Vec<ReadBack>> {
        match self.committer.flush() {
            Err(Error::NoSpace) => return Ok(vec![ReadBack::Unsealed; files.len()]),
            flushed => flushed?,
        }
        let reader = self.reader.with_empty_cache(CACHE_LEN);
        let mut reading = ReadBackRun { reader, files: Vec::new(), ahead: Window::default(), next: Window::default() };
        for (index, ino) in files.iter().enumerate() {
            let size = Shown::file(self.transactions.view().tree(), *ino).map(|(_, size)| size);
            reading.files.push(size.map(|size| (Digester::new(size), true)).map_err(failed));
            if let Err(answer) = self.gather(*ino, index, &mut reading) {
                reading.files[index] = Err(answer);
            }
        }
        reading.advance();
        reading.advance();
        let answer = |(digester, is_whole): (Digester, bool)| ReadBack::Read { digest: digester.finish(), is_whole };
        Ok(reading.files.into_iter().map(|file| file.map_or_else(|answer| answer, answer)).collect())
    }

    /// Puts the extents of the file `ino` into windows, and reads those that fill up.
    fn gather(&self, ino: Ino, index: usize, reading: &mut ReadBackRun) -> std::result::Result<(), ReadBack> {
        let mut offset = 0;
        loop {
            self.activity.note();
            let start = match self.seek(ino, offset, Seek::Data) {
                Err(Error::Posix(Errno::ENXIO)) => return Ok(()),
                start => start.map_err(failed)?,
            };
            {
                let (view, window) = (self.transactions.view(), &mut reading.next);
                let (Shown { files, ino }, size) = Shown::file(view.tree(), ino).map_err(failed)?;
                offset = size.min(start + WINDOW_LEN - window.len);
                for extent in extent::places(&view, &files, ino, &(start..offset)).map_err(failed)? {
                    window.located.push(view.locate_sealed(extent.span).map_err(failed)?.ok_or(ReadBack::Unsealed)?);
                    window.owners.push((index, extent.start));
                    window.len += u64::from(extent.span.len);
                }
            }
            if reading.next.len >= WINDOW_LEN {
                reading.advance();
            }
        }
    }
}
