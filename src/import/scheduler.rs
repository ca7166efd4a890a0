//! Choosing the next file, ending a batch, and going on when the pool is full.
//!
//! A file that finds no room waits, and is tried again as soon as deleting others has made enough. Only so many are
//! kept in memory for that, so a move also goes over the sources again for as long as it gets further.

use std::collections::HashSet;

use anyhow::Result;

use super::Transfer;
use super::batch::Places;
use super::copier::{Copier, CopyCandidate, Original};
use super::drives::{Drives, MAX_BATCH_LEN};
use super::failure::ImportFailure;
use super::queue::ImportQueue;
use super::report::{ImportReport, Stay};
use super::survey::SourceSurvey;
use super::tree::Node;
use crate::pool::Status;

/// The files of a batch, which bounds memory and the request that reads them back.
const MAX_BATCH_FILES: usize = 4096;
/// The files of one source that wait for room.
const MAX_WAITING: usize = 1024;

pub struct ImportScheduler<'a> {
    places: Places<'a>,
    copier: Copier<'a>,
    drives: Drives,
    /// Hears how many bytes are done.
    progress: &'a dyn Fn(u64),
    done: u64,
    batch: Vec<CopyCandidate>,
    batch_len: u64,
    /// The bytes that the pool had room for as the batch began.
    room: u64,
    /// Whether a file that is longer than `room` is tried all the same.
    doubts_room: bool,
    /// Whether a file may take less room than its length.
    compresses: bool,
    /// By source, the files that found no room, the shortest first.
    waiting: Vec<Vec<Original>>,
    /// The length of the shortest file that found no room, since the last deletion.
    refused_len: Option<u64>,
    /// Whether this pass has passed a file over that is not among the `waiting`.
    has_dropped: bool,
    /// The batches of which something was deleted.
    deletions: u64,
}

impl<'a> ImportScheduler<'a> {
    pub fn new(places: Places<'a>, status: &Status, progress: &'a dyn Fn(u64)) -> ImportScheduler<'a> {
        ImportScheduler {
            places,
            copier: Copier::new(places.target, places.staging, places.transfer),
            drives: Drives::new(places.sources, status),
            progress,
            done: 0,
            batch: Vec::new(),
            batch_len: 0,
            room: 0,
            compresses: status.compression.codec.is_some(),
            doubts_room: false,
            waiting: vec![Vec::new(); places.sources.len()],
            refused_len: None,
            has_dropped: false,
            deletions: 0,
        }
    }

    /// Imports the files of `survey`.
    pub fn run(mut self, survey: &SourceSurvey, report: &mut ImportReport) -> Result<()> {
        loop {
            let deletions = self.deletions;
            (self.has_dropped, self.refused_len, self.room) = (false, None, self.places.pool.available()?);
            self.pass(survey, report)?;
            if self.waiting.iter().all(Vec::is_empty) && !self.has_dropped {
                return Ok(());
            }
            self.waiting.iter_mut().for_each(Vec::clear);
            if self.places.transfer == Transfer::Copy {
                return Err(ImportFailure::NoRoom.into_error());
            }
            let may_have_room = self.drives.await_freed(true) || self.deletions > deletions;
            // The pool's figure is an estimate, so only a write that it refuses ends a move.
            if std::mem::replace(&mut self.doubts_room, !may_have_room) && !may_have_room {
                return Err(ImportFailure::NoRoom.into_error());
            }
        }
    }

    fn pass(&mut self, survey: &SourceSurvey, report: &mut ImportReport) -> Result<()> {
        let (sources, mut taken) = (self.places.sources, HashSet::new());
        let mut queues: Vec<_> =
            (0..sources.len()).map(|source| Some(ImportQueue::new(sources, source, survey))).collect();
        loop {
            let mut ready =
                (0..sources.len()).filter(|source| queues[*source].is_some() || self.retryable(*source).is_some());
            let source = match self.places.transfer {
                Transfer::Move => self.drives.fullest(ready),
                Transfer::Copy => ready.next(),
            };
            let Some(source) = source else {
                if self.batch.is_empty() {
                    return Ok(());
                }
                self.settle(report)?;
                continue;
            };
            if let Some(index) = self.retryable(source) {
                let original = self.waiting[source].remove(index);
                let first = &original.names[0];
                match sources[first.source].tree.node(&first.path) {
                    Ok(node) => self.take(&node, original, report)?,
                    Err(error) => self.places.leave(&original.names, &Stay::of_source(error), report),
                }
            } else if let Some((node, original)) =
                queues[source].as_mut().and_then(|queue| queue.next(&mut taken, report))
            {
                self.take(&node, original, report)?;
            } else {
                queues[source] = None;
            }
        }
    }

    /// The index of the longest of the waiting files of `source` that may fit now.
    fn retryable(&self, source: usize) -> Option<usize> {
        let may_fit = |original: &Original| original.len <= self.room && self.may_fit(original.len);
        self.waiting[source].partition_point(may_fit).checked_sub(1)
    }

    fn max_batch_len(&self, next: &Original) -> u64 {
        match self.places.transfer {
            Transfer::Move => self.drives.batch_len(next.names[0].source).min(self.room / 8 * 7),
            Transfer::Copy => MAX_BATCH_LEN,
        }
    }

    /// Whether it is worth trying to write a file with `len` bytes of data.
    fn may_fit(&self, len: u64) -> bool {
        self.refused_len.is_none_or(|refused| len < refused / 2)
            && (self.compresses || self.doubts_room || len <= self.room)
    }

    fn take(&mut self, node: &Node, original: Original, report: &mut ImportReport) -> Result<()> {
        let len = original.len;
        if self.batch.len() >= MAX_BATCH_FILES || (len > 0 && self.batch_len + len > self.max_batch_len(&original)) {
            self.settle(report)?;
        }
        let (before, progress, mut read) = (self.done, self.progress, 0);
        let mut on_read = |bytes: u64| {
            read += bytes;
            progress(before + read);
        };
        let candidate = self.copier.find_existing(&original).and_then(|existing| {
            if existing.is_none() && !self.may_fit(len) {
                return Err(ImportFailure::NoRoom);
            }
            self.copier.copy(node, original.clone(), existing, &mut on_read)
        });
        match candidate {
            Ok(candidate) => {
                self.drives.expect(&candidate.original);
                self.batch.push(candidate);
                self.batch_len += len;
            }
            Err(ImportFailure::Stays(stay)) => self.places.leave(&original.names, &stay, report),
            Err(ImportFailure::NoRoom) => {
                self.postpone(original);
                return self.settle(report);
            }
            Err(ImportFailure::Fatal(error)) => return Err(error),
        }
        self.done += len;
        progress(self.done);
        Ok(())
    }

    fn postpone(&mut self, original: Original) {
        if self.may_fit(original.len) {
            self.refused_len = Some(original.len);
        }
        let waiting = &mut self.waiting[original.names[0].source];
        if waiting.len() < MAX_WAITING {
            waiting.insert(waiting.partition_point(|other| other.len < original.len), original);
        } else {
            self.has_dropped = true;
        }
    }

    fn settle(&mut self, report: &mut ImportReport) -> Result<()> {
        if self.batch.is_empty() {
            return Ok(());
        }
        self.batch_len = 0;
        let settled = self.places.settle(std::mem::take(&mut self.batch), &mut self.drives, report)?;
        for original in settled.postponed {
            self.done -= original.len;
            self.postpone(original);
        }
        if settled.has_deleted {
            (self.deletions, self.refused_len) = (self.deletions + 1, None);
            self.drives.await_freed(false);
        }
        self.room = self.places.pool.available()?;
        Ok(())
    }
}
