//! Journal records, and finding the newest history on a set of disks.
//!
//! A journal is one file with the same bytes on every disk. Its first record names the runs of a checkpoint and holds
//! every change since, so one journal and its runs are the whole map. A journal has one writer, ever, and a record
//! starts on a sector of its own, so a torn write cannot harm the records before it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::entries::{Changes, Entries};
use super::key::Table;
use super::run::{Run, merge};
use crate::disk::{Area, Buf, CHECKSUM, Checksum, Disk, DiskError, DiskId, DiskResult, Disks, Keys, Lane, Link};
use crate::disk::{Position, SECTOR, Serial};
use crate::error::{Error, Result};

/// The record's checksum, the checksum of the one before it, and the length of its payload.
const HEADER: usize = 2 * CHECKSUM + 8;
/// The longest payload.
pub const MAX_PAYLOAD_LEN: usize = 1 << 30;
/// How much of a journal is read at a time.
const WINDOW: usize = 256 << 10;
const MAX_RUNS: usize = 64;
/// A longer record is checked in pieces of this size first, so that a false length claims no memory.
const MAX_UNCHECKED: usize = 4 << 20;
/// The most bytes of one disk that are read in vain: for records that fail their checksum, and again in the search
/// for records past the end.
const MAX_WASTED: usize = 2 * MAX_PAYLOAD_LEN;
/// A disk gets a label before a journal, so only an old label that was put back is behind it, and not by this many epochs.
const MAX_EPOCHS_PAST_LABEL: u32 = 1 << 16;

/// A record as it lies in the file, padded to a sector.
#[derive(Clone)]
pub struct Record {
    pub offset: u64,
    pub bytes: Arc<Buf>,
}

impl Record {
    pub fn new(keys: &Keys, journal: Serial, offset: u64, previous: Checksum, payload: &[u8]) -> Record {
        let payload = &*keys.encrypt(payload);
        let end = HEADER + payload.len();
        let mut buf = Buf::dirty(end.next_multiple_of(SECTOR));
        buf[CHECKSUM..2 * CHECKSUM].copy_from_slice(&previous);
        buf[2 * CHECKSUM..HEADER].copy_from_slice(&(payload.len() as u64).to_le_bytes());
        buf[HEADER..end].copy_from_slice(payload);
        buf[end..].fill(0);
        let checksum = keys.checksum(journal, offset, &buf[CHECKSUM..end]);
        buf[..CHECKSUM].copy_from_slice(&checksum);
        Record { offset, bytes: Arc::new(buf) }
    }

    pub fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }

    pub fn checksum(&self) -> Checksum {
        std::array::from_fn(|at| self.bytes[at])
    }
}

/// The history that the disks hold.
#[derive(Default)]
pub struct Recovered {
    pub position: Position,
    /// The checksum of the last record.
    pub head: Checksum,
    pub runs: Vec<Run>,
    pub changes: Changes,
    /// The disks that held the first record, and so had synced every run.
    pub holders: Vec<DiskId>,
    /// Whether records follow one that no disk has whole. A record is only written once the one before it is
    /// acknowledged, so that is damage and not a power cut.
    pub broken: bool,
    /// The names of each disk's journals, readable or not.
    pub journals: BTreeMap<DiskId, BTreeSet<Serial>>,
}

impl Recovered {
    /// The first value of `table`, which must sort before every other.
    pub fn first_value(&self, disks: &Disks, table: Table) -> Result<Option<Vec<u8>>> {
        let mut first = None;
        merge(disks, &self.runs, &self.changes, |(found, value)| {
            first = value.filter(|_| found.starts_with(&table.key())).map(<[u8]>::to_vec);
            Ok(value.is_none())
        })?;
        Ok(first)
    }
}

/// One disk's copy of a journal.
struct Copy {
    disk: DiskId,
    link: Arc<Link>,
    keys: Keys,
    journal: Serial,
    len: u64,
    window: (u64, Arc<Buf>),
    /// Whether a read has failed since this was last cleared.
    unreadable: bool,
    wasted: Arc<Wasted>,
}

/// What counts towards [`MAX_WASTED`], for all the journals of a disk.
#[derive(Default)]
struct Wasted {
    on_records: AtomicUsize,
    past_the_end: AtomicUsize,
}

struct Parsed {
    checksum: Checksum,
    previous: Checksum,
    payload: Vec<u8>,
    /// Of all of it, with its padding.
    len: u64,
}

impl Copy {
    fn bytes(&mut self, offset: u64, len: usize) -> Option<&[u8]> {
        let end = offset.checked_add(len as u64).filter(|end| *end <= self.len)?;
        if offset < self.window.0 || end > self.window.0 + self.window.1.len() as u64 {
            let name = Area::Journal.file(self.journal);
            let read = |len: usize| {
                let name = name.clone();
                let job = move |link: &Link| {
                    let mut buf = Buf::dirty(len.next_multiple_of(SECTOR));
                    link.read(&name, offset, &mut buf).map(|_| Arc::new(buf))
                };
                self.link.submit(Lane::Read, job).wait().ok()
            };
            // A bad sector further on must not hide this record.
            let window = read(len.max(WINDOW.min((self.len - offset) as usize))).or_else(|| read(len));
            self.unreadable |= window.is_none();
            self.window = (offset, window?);
        }
        Some(&self.window.1[(offset - self.window.0) as usize..][..len])
    }

    /// Whether the record of `len` bytes at `offset` passes its checksum.
    fn check_in_pieces(&mut self, offset: u64, len: usize) -> Option<bool> {
        let checksum: Checksum = *self.bytes(offset, CHECKSUM)?.first_chunk()?;
        let mut hasher = self.keys.hasher(self.journal, offset);
        for start in (0..len).step_by(MAX_UNCHECKED) {
            let piece = self.bytes(offset + start as u64, MAX_UNCHECKED.min(len - start))?;
            hasher.update(&piece[if start == 0 { CHECKSUM } else { 0 }..]);
        }
        Some(hasher.finalize() == checksum)
    }

    /// The record at `offset`, if it is sound. Otherwise what was read for it is added to `wasted`.
    fn read_record(&mut self, offset: u64, wasted: &AtomicUsize) -> Option<Parsed> {
        let len = u64::from_le_bytes(*self.bytes(offset, HEADER)?.last_chunk()?);
        let len = HEADER + usize::try_from(len).ok().filter(|len| (1..=MAX_PAYLOAD_LEN).contains(len))?;
        (offset + len as u64 <= self.len).then_some(())?;
        let record = self.parse(offset, len);
        wasted.fetch_add(if record.is_none() { len } else { 0 }, Relaxed);
        record
    }

    fn parse(&mut self, offset: u64, len: usize) -> Option<Parsed> {
        let (keys, journal) = (self.keys.clone(), self.journal);
        (len <= MAX_UNCHECKED || self.check_in_pieces(offset, len)?).then_some(())?;
        let (checksum, covered) = self.bytes(offset, len)?.split_first_chunk()?;
        (keys.checksum(journal, offset, covered) == *checksum).then_some(())?;
        Some(Parsed {
            checksum: *checksum,
            previous: *covered.first_chunk()?,
            payload: keys.decrypt(&covered[HEADER - CHECKSUM..])?,
            len: len.next_multiple_of(SECTOR) as u64,
        })
    }

    fn record(&mut self, offset: u64) -> Option<Parsed> {
        let wasted = self.wasted.clone();
        if wasted.on_records.load(Relaxed) > MAX_WASTED {
            self.unreadable = true;
            return None;
        }
        self.read_record(offset, &wasted.on_records)
    }

    /// Whether a sound record lies somewhat after `end`.
    fn has_record_after(&mut self, end: u64) -> bool {
        let wasted = self.wasted.clone();
        (end..self.len.min(end + MAX_PAYLOAD_LEN as u64 / 16))
            .step_by(SECTOR)
            .skip(1)
            .take_while(|_| wasted.past_the_end.fetch_add(SECTOR, Relaxed) <= MAX_WASTED)
            .any(|offset| self.read_record(offset, &wasted.past_the_end).is_some())
    }
}

/// Reads the newest journal that has a first record, taking each record from any disk that has it whole.
pub fn recover(disks: &Disks) -> Result<Recovered> {
    recover_from(&disks.keys, &disks.online(), &BTreeMap::new())
}

/// Recovers from some disks. It passes over a journal that at most half of them have, if its name is far past the
/// `epochs` in their own labels.
pub fn recover_from(
    keys: &Keys,
    disks: &[(Arc<Disk>, Arc<Link>)],
    epochs: &BTreeMap<DiskId, u32>,
) -> Result<Recovered> {
    let mut journals: BTreeMap<Serial, Vec<Copy>> = BTreeMap::new();
    let mut names = BTreeMap::new();
    let list = |link: &Link| {
        let sized = |journal| match link.len(&Area::Journal.file(journal)) {
            Err(DiskError::NotFound) => Ok((journal, 0)),
            len => Ok((journal, len?)),
        };
        link.list(Area::Journal)?
            .iter()
            .filter_map(|name| Serial::parse(name))
            .map(sized)
            .collect::<DiskResult<Vec<_>>>()
    };
    let listings: Vec<_> = disks.iter().map(|(_, link)| link.submit(Lane::Read, list)).collect();
    for ((disk, link), listing) in disks.iter().zip(listings) {
        let Ok(listing) = listing.wait() else {
            // A disk whose journal is unknown must not count towards the disks that vouch for this history.
            link.fail("its journal cannot be listed");
            continue;
        };
        names.insert(disk.id, listing.iter().map(|(journal, _)| *journal).collect());
        let wasted = Arc::<Wasted>::default();
        for (journal, len) in listing {
            let window = (0, Arc::new(Buf::dirty(0)));
            journals.entry(journal).or_default().push(Copy {
                disk: disk.id,
                link: link.clone(),
                keys: keys.clone(),
                journal,
                len,
                window,
                unreadable: false,
                wasted: wasted.clone(),
            });
        }
    }
    journals.values_mut().for_each(|copies| copies.sort_by_key(|copy| copy.link.profile().request_cost));
    let is_stray = |copy: &Copy| {
        epochs.get(&copy.disk).is_some_and(|epoch| copy.journal.epoch().saturating_sub(*epoch) > MAX_EPOCHS_PAST_LABEL)
    };
    journals.retain(|_, copies| 2 * copies.len() > disks.len() || !copies.iter().all(is_stray));
    for (journal, mut copies) in journals.into_iter().rev() {
        if let Some(recovered) = replay(journal, &mut copies)? {
            return Ok(Recovered { journals: names, ..recovered });
        }
    }
    Err(Error::Failed("none of these disks has a readable journal; connect more of the pool's disks".into()))
}

fn replay(journal: Serial, copies: &mut [Copy]) -> Result<Option<Recovered>> {
    let mut found = Recovered { position: Position { journal, records: 0 }, ..Recovered::default() };
    found.holders = copies.iter_mut().filter_map(|copy| copy.record(0).map(|_| copy.disk)).collect();
    let mut offset = 0;
    loop {
        // Every copy has just been read, and none has a first record.
        if found.holders.is_empty() && copies.iter().all(|copy| !copy.unreadable) {
            break;
        }
        copies.iter_mut().for_each(|copy| copy.unreadable = false);
        let follows = |record: &Parsed| offset == 0 || record.previous == found.head;
        let next =
            copies.iter_mut().enumerate().find_map(|(at, copy)| Some((at, copy.record(offset).filter(follows)?)));
        let Some((at, record)) = next else { break };
        // Stay with the copy that worked.
        copies.swap(0, at);
        let mut payload = &record.payload[..];
        if offset == 0 {
            let runs = postcard::take_from_bytes::<Vec<Run>>(payload).ok().filter(|(runs, _)| runs.len() <= MAX_RUNS);
            (found.runs, payload) = runs.ok_or(Error::Damaged("the journal's list of runs"))?;
        }
        for entry in Entries(payload) {
            let (key, value) = entry?;
            found.changes.insert(key.into(), value.map(<[u8]>::to_vec));
        }
        found.head = record.checksum;
        found.position.records += 1;
        offset += record.len;
    }
    // What a disk could not read may be the only copy present of a commit, so it cannot vouch that the history ends here.
    copies.iter().filter(|copy| copy.unreadable).for_each(|copy| copy.link.fail("its journal cannot be read"));
    found.broken = copies.iter_mut().any(|copy| copy.has_record_after(offset));
    if offset == 0 && found.broken {
        copies.iter().for_each(|copy| _ = copy.link.counters().checksum_errors.fetch_add(1, Relaxed));
        return Err(Error::Damaged("the start of the journal, on every disk that is present,"));
    }
    Ok((offset > 0).then_some(found))
}
