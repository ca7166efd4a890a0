//! Choosing the next file, ending a batch, and going on when the pool is full.
//!
//! A file that finds no room is passed over. Deleting others may make some, so a move goes over the sources again for
//! as long as that happens.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;

use super::Transfer;
use super::batch::Places;
use super::copier::{Candidate, Copier, Original};
use super::drives::{Drives, MAX_BATCH_LEN};
use super::failure::Failure;
use super::queue::Queue;
use super::report::Report;
use super::survey::Survey;
use super::tree::Node;
use crate::pool::Status;

/// The files of a batch, which bounds memory and the request that reads them back.
const MAX_BATCH_FILES: usize = 4096;

pub struct Scheduler<'a> {
    places: Places<'a>,
    copier: Copier<'a>,
    drives: Drives,
    /// Hears how many bytes are done.
    progress: &'a dyn Fn(u64),
    done: u64,
    batch: Vec<Candidate>,
    batch_len: u64,
    /// The bytes that the pool had room for as the batch began.
    room: u64,
    /// Whether a file may take less room than its length.
    compresses: bool,
    /// The length of the shortest file that found no room, since the last deletion.
    refused_len: Option<u64>,
    /// Whether this pass has passed a file over, and whether it has deleted one.
    has_postponed: bool,
    has_deleted: bool,
}

impl<'a> Scheduler<'a> {
    pub fn new(places: Places<'a>, status: &Status, progress: &'a dyn Fn(u64)) -> Scheduler<'a> {
        Scheduler {
            places,
            copier: Copier::new(places.target, places.staging, places.transfer),
            drives: Drives::new(places.sources, status),
            progress,
            done: 0,
            batch: Vec::new(),
            batch_len: 0,
            room: 0,
            compresses: status.compression.codec.is_some(),
            refused_len: None,
            has_postponed: false,
            has_deleted: false,
        }
    }

    /// Imports the files of `survey`.
    pub fn run(mut self, survey: &Survey, report: &mut Report) -> Result<()> {
        loop {
            (self.has_postponed, self.has_deleted, self.refused_len) = (false, false, None);
            self.room = self.places.pool.available()?;
            self.pass(survey, report)?;
            if !self.has_postponed {
                return Ok(());
            }
            if !(self.drives.await_freed(true) || self.has_deleted) {
                return Err(Failure::NoRoom.into_error());
            }
        }
    }

    fn pass(&mut self, survey: &Survey, report: &mut Report) -> Result<()> {
        let (sources, mut taken) = (self.places.sources, HashSet::new());
        let mut queues: BTreeMap<_, _> =
            (0..sources.len()).map(|source| (source, Queue::new(sources, source, survey))).collect();
        loop {
            let source = match self.places.transfer {
                Transfer::Move => self.drives.fullest(queues.keys().copied()),
                Transfer::Copy => queues.keys().next().copied(),
            };
            let Some(source) = source else { return self.settle(report) };
            match queues.get_mut(&source).and_then(|queue| queue.next(&mut taken, report)) {
                Some((node, original)) => self.take(&node, original, report)?,
                None => drop(queues.remove(&source)),
            }
        }
    }

    fn max_batch_len(&self) -> u64 {
        match self.places.transfer {
            Transfer::Move => self.drives.batch_len().min(self.room / 2),
            Transfer::Copy => MAX_BATCH_LEN,
        }
    }

    /// Whether it is worth trying to write a file with `len` bytes of data.
    fn may_fit(&self, len: u64) -> bool {
        self.refused_len.is_none_or(|refused| len < refused / 2) && (self.compresses || len <= self.room)
    }

    fn take(&mut self, node: &Node, original: Original, report: &mut Report) -> Result<()> {
        let (names, len) = (original.names.clone(), original.len);
        if self.batch.len() >= MAX_BATCH_FILES || (len > 0 && self.batch_len + len > self.max_batch_len()) {
            self.settle(report)?;
        }
        let (before, progress, mut read) = (self.done, self.progress, 0);
        let mut on_read = |bytes: u64| {
            read += bytes;
            progress(before + read);
        };
        let candidate = self.copier.find_existing(&original).and_then(|existing| {
            if existing.is_none() && !self.may_fit(len) {
                return Err(Failure::NoRoom);
            }
            self.copier.copy(node, original, existing, &mut on_read)
        });
        match candidate {
            Ok(candidate) => {
                self.drives.expect(&candidate.original);
                self.batch.push(candidate);
                self.batch_len += len;
            }
            Err(Failure::Stays(stay)) => self.places.leave(&names, &stay, report),
            Err(Failure::NoRoom) => {
                self.postpone(len);
                return self.settle(report);
            }
            Err(Failure::Fatal(error)) => return Err(error),
        }
        self.done += len;
        progress(self.done);
        Ok(())
    }

    fn postpone(&mut self, len: u64) {
        if self.may_fit(len) {
            self.refused_len = Some(len);
        }
        self.has_postponed = true;
    }

    fn settle(&mut self, report: &mut Report) -> Result<()> {
        if self.batch.is_empty() {
            return Ok(());
        }
        self.batch_len = 0;
        let settled = self.places.settle(std::mem::take(&mut self.batch), &mut self.drives, report)?;
        for original in settled.postponed {
            self.postpone(original.len);
            self.done -= original.len;
        }
        if settled.has_deleted {
            (self.has_deleted, self.refused_len) = (true, None);
            self.drives.await_freed(false);
        }
        self.room = self.places.pool.available()?;
        Ok(())
    }
}
