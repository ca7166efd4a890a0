//! The history: each failure, with what its repair cost. It is kept in the tree, so it lasts as long as the files do.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Event, Upkeep};
use crate::disk::{Disk, DiskId, Health};
use crate::error::Result;
use crate::meta::Table;
use crate::store::{Need, Store, Tally};

/// The oldest incidents go when there are more.
const MOST: usize = 1000;
/// An incident lists this many damaged files.
const MOST_FILES: usize = 100;
/// Rot that is found this soon after the last belongs to the same incident.
const SAME_ROT: i64 = 600;
/// Costs that reads add to an incident are saved no more often, so that reading does not keep the disks writing.
const SAVE_EVERY: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    Missing,
    Faulted,
    /// Bytes on a disk that works were damaged or gone.
    Rot,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incident {
    pub cause: Cause,
    pub disk: DiskId,
    pub path: Vec<u8>,
    /// In seconds from 1970.
    pub began: i64,
    /// When nothing was left to repair.
    pub ended: Option<i64>,
    pub tally: Tally,
    /// The paths that the tally's disks had.
    pub paths: BTreeMap<DiskId, Vec<u8>>,
    pub damaged: Vec<Vec<u8>>,
}

pub struct History {
    incidents: BTreeMap<u64, Incident>,
    unsaved: BTreeSet<u64>,
    saved: Instant,
    /// Each disk's count of checksum errors at the last look.
    errors: BTreeMap<DiskId, u64>,
}

impl History {
    pub(super) fn load(store: &Store) -> Result<History> {
        let incidents = store.view().tree().numbered(&Table::History.key())?.into_iter().collect();
        Ok(History { incidents, unsaved: BTreeSet::new(), saved: Instant::now(), errors: BTreeMap::new() })
    }

    fn last_of(&self, disk: DiskId) -> Option<(u64, &Incident)> {
        self.incidents
            .iter()
            .rev()
            .find(|(_, incident)| incident.disk == disk)
            .map(|(number, incident)| (*number, incident))
    }

    /// Makes sure that `disk` has an open incident for `cause`. Says whether it is a new one.
    fn open(&mut self, disk: &Disk, cause: Cause, now: i64) -> bool {
        let continues = |last: &Incident| match (last.cause, cause, last.ended) {
            (Cause::Rot, Cause::Rot, Some(ended)) => (0..SAME_ROT).contains(&now.saturating_sub(ended)),
            (Cause::Rot, Cause::Missing | Cause::Faulted, _) => false,
            (.., ended) => ended.is_none(),
        };
        let last = self.last_of(disk.id).filter(|(_, last)| continues(last)).map(|(number, _)| number);
        let number =
            last.unwrap_or_else(|| self.incidents.last_key_value().map_or(0, |(number, _)| number.saturating_add(1)));
        let (tally, paths, damaged) = Default::default();
        let new = Incident {
            cause,
            disk: disk.id,
            path: disk.member().path,
            began: now,
            ended: Some(now),
            tally,
            paths,
            damaged,
        };
        if self.incidents.entry(number).or_insert(new).ended.take().is_some() {
            self.unsaved.insert(number);
        }
        last.is_none()
    }
}

impl Upkeep {
    /// Every incident, the oldest first.
    pub fn history(&self) -> Vec<Incident> {
        self.chronicle(false);
        self.history.lock().incidents.values().cloned().collect()
    }

    pub(super) fn note_damage(&self, files: &[Vec<u8>]) {
        self.chronicle(false);
        let History { incidents, unsaved, .. } = &mut *self.history.lock();
        let files = &files[..files.len().min(MOST_FILES)];
        for (number, incident) in
            incidents.iter_mut().filter(|(_, incident)| incident.ended.is_none() && incident.damaged != files)
        {
            incident.damaged = files.iter().filter(|path| path.len() <= libc::PATH_MAX as usize).cloned().collect();
            unsaved.insert(*number);
        }
    }

    /// Brings the history up to date with the disks and the repairs. It is saved if `save`, or if that is due.
    pub fn chronicle(&self, mut save: bool) {
        let (mut history, now) = (self.history.lock(), self.fs.now().seconds);
        let (disks, charges) = (self.store.disks.all(), self.store.take_charges());
        for disk in &disks {
            let errors = disk.counters.checksum_errors.load(Relaxed);
            let rotten = errors > history.errors.insert(disk.id, errors).unwrap_or(0);
            // A read that merely went around a slow disk is no failure.
            let mended = charges
                .get(&disk.id)
                .and_then(|tally| tally.disks.get(&disk.id))
                .is_some_and(|(_, written)| *written > 0);
            let cause = match disk.health() {
                _ if self.store.disks.is_vacated(disk) => continue,
                Health::Missing => Cause::Missing,
                Health::Faulted => Cause::Faulted,
                Health::Online if rotten || mended => Cause::Rot,
                Health::Online => continue,
            };
            if history.open(disk, cause, now) {
                save = true;
                if cause == Cause::Rot {
                    self.announce(Event::rot_found(disk));
                }
            }
        }
        let History { incidents, unsaved, .. } = &mut *history;
        for (disk, tally) in charges {
            let open =
                incidents.iter_mut().rev().find(|(_, incident)| incident.disk == disk && incident.ended.is_none());
            if let Some((number, incident)) = open {
                incident.tally.add(&tally);
                incident.paths.extend(
                    disks
                        .iter()
                        .filter(|disk| tally.disks.contains_key(&disk.id))
                        .map(|disk| (disk.id, disk.member().path)),
                );
                unsaved.insert(*number);
            }
        }
        let may_be_over = |incident: &Incident| {
            let disk = self.store.disks.get(incident.disk);
            incident.ended.is_none()
                && disk.is_none_or(|disk| disk.health() == Health::Online || self.store.disks.is_vacated(&disk))
        };
        if self.jobs.lock().is_empty() && self.store.suspects.is_empty() && incidents.values().any(may_be_over) {
            let behind = self.store.redundancy(&[]).behind;
            for (number, incident) in incidents
                .iter_mut()
                .filter(|(_, incident)| may_be_over(incident) && !behind.contains_key(&incident.disk))
            {
                incident.ended = Some(now);
                unsaved.insert(*number);
                save = true;
            }
        }
        if !history.unsaved.is_empty() && (save || history.saved.elapsed() > SAVE_EVERY) && self.store.is_writable() {
            self.save_history(&mut history);
        }
    }

    fn save_history(&self, history: &mut History) {
        while history.incidents.len() > MOST {
            history.unsaved.extend(history.incidents.pop_first().map(|(number, _)| number));
        }
        let saved = self.store.transact(Need::Record, |txn| {
            for number in &history.unsaved {
                match history.incidents.get(number) {
                    Some(incident) => txn.tree().put(Table::History.at(*number), incident),
                    None => txn.tree().delete(Table::History.at(*number)),
                }
            }
            Ok(())
        });
        if saved.is_ok() {
            (history.unsaved, history.saved) = (BTreeSet::new(), Instant::now());
        }
    }
}
