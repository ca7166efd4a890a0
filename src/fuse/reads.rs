//! Reads.
//!
//! Handing a small read to the disk's own thread and back takes as long as a fast drive does. So one at a time is done
//! on the thread that got the request. If that hangs, its reply is taken from it and sent by a read that goes around.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use fuser::ReplyData;
use parking_lot::Mutex;

use super::convert::errno;
use crate::error::Result;
use crate::fs::{Fs, Ino};
use crate::store::Slice;

/// A read or write of up to this many bytes takes less time than getting it to the daemon does.
pub const SMALL: usize = 32 << 10;
const PATIENCE: Duration = Duration::from_millis(200);

pub struct Reads {
    fs: Arc<Fs>,
    /// Set while a request's own thread is at a disk.
    at_disk: AtomicBool,
    waiting: Mutex<Option<(Read, Instant)>>,
    /// Whether there has been such a read since the last rescue. The first says so through the channel.
    used: AtomicBool,
    first_use: (Sender<()>, Receiver<()>),
}

pub struct Read {
    pub file: Ino,
    pub offset: u64,
    pub len: usize,
    pub reply: ReplyData,
}

impl Read {
    fn answer(self, result: Result<Slice>) {
        match result {
            Ok(bytes) => self.reply.data(&bytes),
            Err(error) => self.reply.error(errno(error)),
        }
    }
}

impl Reads {
    pub fn new(fs: Arc<Fs>) -> Arc<Reads> {
        let (at_disk, waiting, used) = Default::default();
        Arc::new(Reads { fs, at_disk, waiting, used, first_use: crossbeam_channel::bounded(1) })
    }

    pub fn answer(&self, read: Read) {
        if read.len > SMALL || self.at_disk.swap(true, Ordering::Acquire) {
            return self.answer_safely(read);
        }
        let Read { file, offset, len, .. } = read;
        *self.waiting.lock() = Some((read, Instant::now()));
        if !self.used.swap(true, Ordering::SeqCst) {
            // If the channel is full, the news is in it already.
            let _ = self.first_use.0.try_send(());
        }
        let result = self.fs.read_here(file, offset, len);
        let waiting = self.waiting.lock().take();
        self.at_disk.store(false, Ordering::Release);
        if let Some((read, _)) = waiting {
            read.answer(result);
        }
    }

    fn answer_safely(&self, read: Read) {
        let result = self.fs.read(read.file, read.offset, read.len);
        read.answer(result);
    }

    /// Answers for a thread that has been at a disk for too long. It must be called again several times a second, or,
    /// if it returns a channel, when that has news.
    pub fn rescue(&self) -> Option<&Receiver<()>> {
        let overdue = self.waiting.lock().take_if(|(_, since)| since.elapsed() > PATIENCE);
        if let Some((read, _)) = overdue {
            self.answer_safely(read);
        }
        let is_unused = !self.used.swap(false, Ordering::SeqCst) && self.waiting.lock().is_none();
        is_unused.then_some(&self.first_use.1)
    }
}
