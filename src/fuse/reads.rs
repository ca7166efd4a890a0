//! Reads.
//!
//! Handing a small read to the disk's own thread and back takes as long as a fast drive does. So it is done on the
//! thread that got the request, while that leaves threads for other requests. If it hangs, its reply is taken
//! from it and sent by a hedged read.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender};
use fuser::ReplyData;
use parking_lot::Mutex;

use super::convert::errno;
use super::settings::{AT_DISKS, SMALL};
use crate::disk::Workers;
use crate::error::Result;
use crate::fs::{Fs, Ino};
use crate::store::Slice;
use crate::timeouts::HANDOVER_DELAY;

pub struct Reads {
    fs: Arc<Fs>,
    at_disks: Mutex<[AtDisk; AT_DISKS]>,
    /// Whether there has been such a read since the last rescue. The first says so through the channel.
    used: AtomicBool,
    first_use: (Sender<()>, Receiver<()>),
    /// They make overdue reads again, side by side, since one may wait for a drive that is starting.
    rescuers: Workers,
}

/// The place of one thread that reads for itself.
#[derive(Default)]
enum AtDisk {
    #[default]
    Free,
    Reading(Read, Instant),
    /// Its reply has been taken from it.
    Overdue,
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
        let (at_disks, used) = Default::default();
        Arc::new(Reads {
            fs,
            at_disks,
            used,
            first_use: crossbeam_channel::bounded(1),
            rescuers: Workers::new("rescue", AT_DISKS),
        })
    }

    pub fn answer(&self, read: Read) {
        let Read { file, offset, len, .. } = read;
        let mut at_disks = self.at_disks.lock();
        let Some(place) = at_disks.iter().position(|place| matches!(place, AtDisk::Free)).filter(|_| len <= SMALL)
        else {
            drop(at_disks);
            return self.answer_safely(read);
        };
        at_disks[place] = AtDisk::Reading(read, Instant::now());
        drop(at_disks);
        if !self.used.swap(true, Ordering::SeqCst) {
            // If the channel is full, the news is in it already.
            let _ = self.first_use.0.try_send(());
        }
        let result = self.fs.read_here(file, offset, len);
        let place = std::mem::take(&mut self.at_disks.lock()[place]);
        if let AtDisk::Reading(read, _) = place {
            read.answer(result);
        }
    }

    fn answer_safely(&self, read: Read) {
        let result = self.fs.read(read.file, read.offset, read.len);
        read.answer(result);
    }

    /// Answers for the threads that have been at a disk for too long. It must be called again several times a second, or,
    /// if it returns a channel, when that has news.
    pub fn rescue(self: &Arc<Self>) -> Option<&Receiver<()>> {
        while let Some(read) = self.take_overdue() {
            let reads = self.clone();
            self.rescuers.run(move || reads.answer_safely(read));
        }
        let is_reading = |place: &AtDisk| matches!(place, AtDisk::Reading(..));
        let is_unused = !self.used.swap(false, Ordering::SeqCst) && !self.at_disks.lock().iter().any(is_reading);
        is_unused.then_some(&self.first_use.1)
    }

    fn take_overdue(&self) -> Option<Read> {
        let mut at_disks = self.at_disks.lock();
        let is_overdue =
            |place: &&mut AtDisk| matches!(place, AtDisk::Reading(_, since) if since.elapsed() > HANDOVER_DELAY);
        match std::mem::replace(at_disks.iter_mut().find(is_overdue)?, AtDisk::Overdue) {
            AtDisk::Reading(read, _) => Some(read),
            AtDisk::Free | AtDisk::Overdue => None,
        }
    }
}
