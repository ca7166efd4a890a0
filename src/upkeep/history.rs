//! The history: each failure, with what its repair cost. It is kept in the tree, so it lasts as long as the files do.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Event, EventSink, Jobs};
use crate::clock::Clock;
use crate::disk::{Disk, DiskId, Disks, Health};
use crate::error::Result;
use crate::meta::Table;
use crate::store::{Catalog, Costs, Need, Redundancy, Store, Suspects, Tally, Transactions};
use crate::timeouts::HISTORY_SAVE_PERIOD;

/// The oldest incidents go when there are more.
const MAX_INCIDENTS: usize = 1000;
/// An incident lists this many damaged files.
const MAX_FILES: usize = 100;
/// Rot that is found this soon after the last belongs to the same incident.
const SAME_ROT: i64 = 600;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    Missing,
    Faulted,
    /// Bytes on a disk that works were damaged or gone.
    Rot,
    /// The operator took the disk offline. Release 0.2 knows no such cause, so it is stored as `Missing` and a note.
    Offline,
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

/// The incidents, by number.
struct Book {
    incidents: BTreeMap<u64, Incident>,
    unsaved: BTreeSet<u64>,
    saved: Instant,
    /// Each disk's count of checksum errors at the last look.
    errors: BTreeMap<DiskId, u64>,
    /// The disks that a fault of the machine held up, until they have what they missed. That is no failure of theirs.
    excused: BTreeSet<DiskId>,
}

impl Book {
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
            (Cause::Rot, Cause::Missing | Cause::Faulted | Cause::Offline, _) => false,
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

pub struct History {
    disks: Arc<Disks>,
    catalog: Arc<Catalog>,
    suspects: Arc<Suspects>,
    costs: Arc<Costs>,
    transactions: Arc<Transactions>,
    jobs: Arc<Jobs>,
    events: EventSink,
    clock: Clock,
    book: Mutex<Book>,
}

impl History {
    pub(super) fn load(store: &Store, jobs: Arc<Jobs>, events: EventSink) -> Result<History> {
        let view = store.transactions.view();
        let mut incidents: BTreeMap<u64, Incident> = view.tree().numbered(&Table::History.key())?.into_iter().collect();
        for (number, ()) in view.tree().numbered(&Table::OfflineIncident.key())? {
            incidents.entry(number).and_modify(|incident| incident.cause = Cause::Offline);
        }
        let comparisons: BTreeMap<u64, (u64, u64)> =
            view.tree().numbered(&Table::Comparison.key())?.into_iter().collect();
        drop(view);
        let layout = store.config.layout();
        for (number, Incident { tally, .. }) in &mut incidents {
            // Release 0.2 records none, so its repairs are taken to have been of one disk, in the layout of now.
            let estimate = tally.rebuilt.saturating_mul((layout.k() * layout.width()) as u64) / layout.n() as u64;
            let recorded = comparisons.get(number).filter(|(rebuilt, _)| *rebuilt == tally.rebuilt);
            tally.reed_solomon_read = recorded.map_or(estimate, |(_, read)| *read);
        }
        Ok(History {
            disks: store.disks.clone(),
            catalog: store.catalog.clone(),
            suspects: store.suspects.clone(),
            costs: store.costs.clone(),
            transactions: store.transactions.clone(),
            jobs,
            events,
            clock: store.disks.clock,
            book: Mutex::new(Book {
                incidents,
                unsaved: BTreeSet::new(),
                saved: store.disks.clock.now(),
                errors: BTreeMap::new(),
                excused: BTreeSet::new(),
            }),
        })
    }

    /// Every incident, the oldest first.
    pub fn incidents(&self) -> Vec<Incident> {
        self.update(false);
        self.book.lock().incidents.values().cloned().collect()
    }

    pub(super) fn note_damage(&self, files: &[Vec<u8>]) {
        self.update(false);
        let Book { incidents, unsaved, .. } = &mut *self.book.lock();
        let files = &files[..files.len().min(MAX_FILES)];
        for (number, incident) in
            incidents.iter_mut().filter(|(_, incident)| incident.ended.is_none() && incident.damaged != files)
        {
            incident.damaged = files.iter().filter(|path| path.len() <= libc::PATH_MAX as usize).cloned().collect();
            unsaved.insert(*number);
        }
    }

    /// Brings the history up to date with the disks and the repairs. It is saved if `save`, or if that is due.
    pub fn update(&self, save: bool) {
        let (book, now) = (&mut *self.book.lock(), self.clock.wall().seconds);
        let behind = (!book.excused.is_empty() && self.jobs.is_empty())
            .then(|| Redundancy::of(&self.catalog, &self.disks, &[]).behind);
        let charges = self.costs.take_charges();
        let opened = self.open_incidents(book, &charges, now);
        book.excused.retain(|disk| behind.as_ref().is_none_or(|behind| behind.contains_key(disk)));
        self.add_charges(book, charges);
        let closed = self.close_incidents(book, now);
        if !book.unsaved.is_empty() && (save || opened || closed || self.clock.since(book.saved) > HISTORY_SAVE_PERIOD)
        {
            self.save(book);
        }
    }

    /// Says whether there was a new one.
    fn open_incidents(&self, book: &mut Book, charges: &BTreeMap<DiskId, Tally>, now: i64) -> bool {
        let mut opened = false;
        for disk in self.disks.all() {
            let errors = disk.counters.checksum_errors.load(Relaxed);
            let rotten = errors > book.errors.insert(disk.id, errors).unwrap_or(0);
            // A read that was merely hedged, for a slow disk, is no failure.
            let mended = charges
                .get(&disk.id)
                .and_then(|tally| tally.disks.get(&disk.id))
                .is_some_and(|(_, written)| *written > 0);
            let condition = disk.condition();
            let cause = match condition.health {
                _ if self.disks.is_vacated(&disk) => continue,
                _ if condition.is_blameless() => {
                    book.excused.insert(disk.id);
                    continue;
                }
                Health::Missing if condition.is_offline => Cause::Offline,
                Health::Missing => Cause::Missing,
                Health::Faulted => Cause::Faulted,
                Health::Online if rotten || (mended && !book.excused.contains(&disk.id)) => Cause::Rot,
                Health::Online => continue,
            };
            if book.open(&disk, cause, now) {
                opened = true;
                if cause == Cause::Rot {
                    (self.events)(Event::rot_found(&disk));
                }
            }
        }
        opened
    }

    fn add_charges(&self, book: &mut Book, charges: BTreeMap<DiskId, Tally>) {
        for (disk, tally) in charges {
            let open =
                book.incidents.iter_mut().rev().find(|(_, incident)| incident.disk == disk && incident.ended.is_none());
            if let Some((number, incident)) = open {
                incident.tally.add(&tally);
                incident
                    .paths
                    .extend(tally.disks.keys().filter_map(|id| Some((*id, self.disks.get(*id)?.member().path))));
                book.unsaved.insert(*number);
            }
        }
    }

    /// Ends those that have nothing left to repair, and says whether there were any.
    fn close_incidents(&self, book: &mut Book, now: i64) -> bool {
        let is_back_or_excused = |disk: Arc<Disk>| disk.online().is_some() || self.disks.is_vacated(&disk);
        let may_be_over = |incident: &Incident| {
            incident.ended.is_none() && self.disks.get(incident.disk).is_none_or(is_back_or_excused)
        };
        if !self.jobs.is_empty() || !self.suspects.is_empty() || !book.incidents.values().any(may_be_over) {
            return false;
        }
        let (behind, mut closed) = (Redundancy::of(&self.catalog, &self.disks, &[]).behind, false);
        for (number, incident) in &mut book.incidents {
            if may_be_over(incident) && !behind.contains_key(&incident.disk) {
                (incident.ended, closed) = (Some(now), true);
                book.unsaved.insert(*number);
            }
        }
        closed
    }

    /// On a pool that is read-only or full, the incidents stay in memory until a later try.
    fn save(&self, book: &mut Book) {
        while book.incidents.len() > MAX_INCIDENTS {
            book.unsaved.extend(book.incidents.pop_first().map(|(number, _)| number));
        }
        let saved = self.transactions.run(Need::Record, |txn| {
            for number in &book.unsaved {
                let (note, comparison) = (Table::OfflineIncident.at(*number), Table::Comparison.at(*number));
                match book.incidents.get(number) {
                    Some(Incident { tally, .. }) => {
                        txn.tree().put(comparison, &(tally.rebuilt, tally.reed_solomon_read))
                    }
                    None => txn.tree().delete(comparison),
                }
                match book.incidents.get(number) {
                    Some(incident) if incident.cause == Cause::Offline => {
                        txn.tree()
                            .put(Table::History.at(*number), &Incident { cause: Cause::Missing, ..incident.clone() });
                        txn.tree().put(note, &());
                    }
                    Some(incident) => txn.tree().put(Table::History.at(*number), incident),
                    None => [Table::History.at(*number), note].into_iter().for_each(|key| txn.tree().delete(key)),
                }
            }
            Ok(())
        });
        if saved.is_ok() {
            (book.unsaved, book.saved) = (BTreeSet::new(), self.clock.now());
        }
    }
}
