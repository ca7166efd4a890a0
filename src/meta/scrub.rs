//! Checking every disk's copy of the journal and the checkpoint, a step at a time.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::Journal;
use super::run::FRAMES_A_STEP;
use crate::disk::{DiskId, Serial};
use crate::error::{Error, Result};

/// A check that is under way. Runs that are merged meanwhile are checked in their new form.
#[derive(Default)]
pub struct MetadataScrub {
    /// The run and the frame of it that come next, once the journals are done.
    next: Option<(Serial, u64)>,
    is_over: bool,
    skips_buckets: bool,
    disks: BTreeMap<DiskId, Checked>,
}

#[derive(Clone, Copy, Default)]
pub struct Checked {
    pub bytes: u64,
    pub wrong: u64,
    has_gaps: bool,
}

impl Checked {
    fn add(&mut self, bytes: u64, wrong: u64) {
        (self.bytes, self.wrong) = (self.bytes + bytes, self.wrong + wrong);
    }
}

impl MetadataScrub {
    pub fn new(skips_buckets: bool) -> MetadataScrub {
        MetadataScrub { skips_buckets, ..MetadataScrub::default() }
    }

    pub fn is_over(&self) -> bool {
        self.is_over
    }

    /// What it has found on each disk.
    pub fn findings(&self) -> &BTreeMap<DiskId, Checked> {
        &self.disks
    }

    /// Does one step, and mends what is wrong if `write`. No checkpoint may be written meanwhile.
    pub fn step(&mut self, journal: &Journal, write: bool) -> Result<()> {
        let mut replicas = journal.replicas_by_disk();
        replicas.retain(|_, replica| !(self.skips_buckets && replica.link.profile().is_billed));
        if self.next.is_none() {
            for (disk, replica) in &replicas {
                let found = journal.log().map_or(Ok((0, 0)), |log| replica.scrub(&log, write).wait());
                let (has_gaps, (bytes, wrong)) = (found.is_err(), found.unwrap_or_default());
                self.disks.insert(*disk, Checked { bytes, wrong, has_gaps });
            }
        }
        self.disks.iter_mut().for_each(|(disk, checked)| checked.has_gaps |= !replicas.contains_key(disk));
        replicas.retain(|disk, _| self.disks.contains_key(disk));
        let ((serial, frame), mut left) = (self.next.unwrap_or_default(), FRAMES_A_STEP);
        for run in journal.runs().into_iter().filter(|run| run.serial >= serial) {
            let first = if run.serial == serial { frame } else { 0 };
            let frames = first..run.frames().min(first + left);
            for (disk, replica) in &replicas {
                let checked = self.disks.entry(*disk).or_default();
                match run.mend(journal.disks(), &replica.link, frames.clone(), write) {
                    Ok(wrong) => checked.add(run.file_len_of(&frames), wrong),
                    Err(error @ Error::Damaged(_)) => return Err(error),
                    Err(error) => {
                        tracing::debug!("cannot mend the checkpoint: {error}");
                        checked.has_gaps = true;
                    }
                }
            }
            if frames.end < run.frames() {
                self.next = Some((run.serial, frames.end));
                return Ok(());
            }
            left -= frames.end.saturating_sub(first);
        }
        for (disk, replica) in replicas.iter().filter(|(disk, _)| !self.disks[disk].has_gaps) {
            replica.link.counters().damaged_metadata.store(self.disks[disk].wrong > 0 && !write, Relaxed);
        }
        self.is_over = true;
        Ok(())
    }
}
