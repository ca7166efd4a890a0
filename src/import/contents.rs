//! Reading the data of a source file, without its holes, and telling whether a program may be writing to it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::errno::Errno;
use rustix::fs::{Advice, OFlags, SeekFrom, fadvise, fstatfs, seek};

use super::failure::Attempt;
use super::report::{Reason, Stay};
use super::tree::{Node, Stat};
use crate::timeouts::FILE_TIME_TICK;

/// The length of one read and write, which is that of FUSE's longest request.
pub const CHUNK_LEN: usize = 1 << 20;
/// From Linux's `fcntl.h`, since the libc crate has it for only some targets.
const F_SETSIG: libc::c_int = 10;
/// What `statfs` calls NFS, CIFS and SMB2.
const REMOTE_MAGICS: [u32; 3] = [0x6969, 0xff53_4d42, 0xfe53_4d42];

/// A source file that is open for reading.
pub struct Contents {
    file: File,
    stat: Stat,
}

/// The bytes of data in the file `node`, which was found to be `stat`. Its blocks do not tell where it is compressed.
pub fn data_len(node: &Node, stat: &Stat) -> u64 {
    let without_holes = || {
        let (contents, mut data, mut len) = (Contents { file: node.open(OFlags::empty()).ok()?, stat: *stat }, 0..0, 0);
        while data.end < stat.size {
            data = contents.next_data(data.end).ok()?;
            len += data.end - data.start;
        }
        Some(len)
    };
    match stat.is_file() {
        false => 0,
        true if stat.allocated >= stat.size => stat.size,
        true => without_holes().unwrap_or(stat.size),
    }
}

impl Contents {
    /// Opens the file that was found to be `stat`, unless it has changed or is open for writing. Until
    /// [`Contents::let_writers_in`], a program that opens it for writing has to wait.
    pub fn open(node: &Node, stat: &Stat) -> Result<Contents, Stay> {
        let file = node.open(OFlags::empty()).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => Reason::Busy.into(),
            _ => Stay::of_source(error),
        })?;
        let contents = Contents { file, stat: *stat };
        // A waiting writer is announced by a signal. SIGURG is ignored by default, where SIGIO would end the process.
        let lease =
            contents.control(F_SETSIG, libc::SIGURG).and_then(|_| contents.control(libc::F_SETLEASE, libc::F_RDLCK));
        // Where leases are not to be had, the file's times alone tell of a change.
        if lease == Err(Errno::EAGAIN) && !contents.is_remote() {
            return Err(Reason::Busy.into());
        }
        match Stat::of(&contents.file).map_err(Stay::of_source)?.is_unchanged_since(stat) {
            true => Ok(contents),
            false => Err(Reason::Changed.into()),
        }
    }

    /// Whether it is on NFS or SMB, which also refuse a lease whenever their server has not granted one.
    fn is_remote(&self) -> bool {
        fstatfs(&self.file).is_ok_and(|filesystem| REMOTE_MAGICS.contains(&(filesystem.f_type as u32)))
    }

    fn control(&self, command: libc::c_int, argument: libc::c_int) -> nix::Result<libc::c_int> {
        // SAFETY: the descriptor is open, and the commands for leases and their signal take an integer and no pointer.
        Errno::result(unsafe { libc::fcntl(self.file.as_raw_fd(), command, argument) })
    }

    /// Gives up the lease, at a time from which any write changes the file's ctime.
    fn let_writers_in(&self) {
        let ctime = UNIX_EPOCH.checked_add(Duration::new(self.stat.ctime.0.max(0) as u64, self.stat.ctime.1));
        let age = ctime.and_then(|ctime| SystemTime::now().duration_since(ctime).ok());
        std::thread::sleep(FILE_TIME_TICK.saturating_sub(age.unwrap_or(FILE_TIME_TICK)));
        // It fails if there was no lease.
        let _ = self.control(libc::F_SETLEASE, libc::F_UNLCK);
    }

    /// The next range from `offset` on that may hold data. It is empty if there is none.
    fn next_data(&self, offset: u64) -> Result<Range<u64>, Stay> {
        let size = self.stat.size;
        let data = seek(&self.file, SeekFrom::Data(offset));
        match data.and_then(|start| Ok(start..seek(&self.file, SeekFrom::Hole(start))?)) {
            Ok(data) if data.start >= offset && !data.is_empty() => Ok(data.start.min(size)..data.end.min(size)),
            Err(rustix::io::Errno::NXIO) => Ok(size..size),
            // The filesystem does not tell where its holes are.
            Ok(_) | Err(rustix::io::Errno::INVAL | rustix::io::Errno::OPNOTSUPP) => Ok(offset..size),
            Err(errno) => Err(Stay::of_source(errno)),
        }
    }

    /// Gives `take` each chunk of the data with its offset, in order.
    pub fn read(self, buffer: &mut [u8], mut take: impl FnMut(u64, &[u8]) -> Attempt<()>) -> Attempt<()> {
        self.let_writers_in();
        if self.stat.size > buffer.len() as u64 {
            // It only widens the readahead.
            let _ = fadvise(&self.file, 0, None, Advice::Sequential);
        }
        let unreadable = |error: io::Error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Reason::Changed.into(),
            _ => Stay::of_source(error),
        };
        let mut offset = 0;
        while offset < self.stat.size {
            let data = self.next_data(offset)?;
            for start in data.clone().step_by(buffer.len()) {
                let len = (data.end - start).min(buffer.len() as u64) as usize;
                self.file.read_exact_at(&mut buffer[..len], start).map_err(unreadable)?;
                take(start, &buffer[..len])?;
            }
            offset = data.end;
        }
        // A file that goes on past its size has grown, or its filesystem makes sizes up.
        let is_longer = self.file.read_at(&mut buffer[..1], self.stat.size).is_ok_and(|len| len > 0);
        if is_longer { Err(Reason::Changed.into()) } else { Ok(()) }
    }
}
