//! Runs: the sorted, write-once files that make up a checkpoint. Every disk holds every run.
//!
//! A run is a string of entries cut into frames, each under its own checksum, so that copies with damage in
//! different places still give one whole run.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::entries::{self, Changes, Entries, Entry};
use crate::disk::{Area, Buf, CHECKSUM, Checksum, DiskError, DiskResult, Disks, Keys, Lane, Link, Name};
use crate::disk::{SECTOR, Serial, Ticket};
use crate::error::{Error, Result};

const FRAME: usize = 256 << 10;
/// The bytes of entries in a full frame.
const PAYLOAD: usize = FRAME - CHECKSUM;
/// The most frames that are written between two syncs, or checked or copied while a checkpoint has to wait.
pub const FRAMES_A_STEP: u64 = 64;
/// No entry is longer, so a damaged length cannot make a reader gather a whole run.
const MAX_ENTRY_LEN: usize = 2 << 20;
const DAMAGED: Error = Error::Damaged("the checkpoint");

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub serial: Serial,
    /// The bytes of its content: its entries, and if they are encrypted, their salt before them.
    pub len: u64,
    /// BLAKE3 of its content.
    pub digest: Checksum,
}

impl Run {
    pub fn of(serial: Serial, content: &[u8]) -> Run {
        Run { serial, len: content.len() as u64, digest: blake3::hash(content).into() }
    }

    /// Writes the run's `content` to one disk and makes it durable.
    pub fn write(self, keys: &Keys, link: &Link, content: &[u8]) -> DiskResult<()> {
        for (at, payload) in (0..).zip(content.chunks(PAYLOAD)) {
            link.write(&self.name(), at * FRAME as u64, &[&frame(keys, self.serial, at, payload)])?;
        }
        link.sync_new(&self.name())
    }

    /// Whether this disk alone can give every frame.
    pub fn is_whole_on(self, keys: &Keys, link: &Arc<Link>) -> bool {
        (0..self.frames()).all(|frame| self.read_frame(keys, link, frame).is_some())
    }

    pub fn name(&self) -> Name {
        Area::Checkpoint.file(self.serial)
    }

    pub fn frames(&self) -> u64 {
        self.len.div_ceil(PAYLOAD as u64)
    }

    fn payload(&self, frame: u64) -> usize {
        (self.len - frame * PAYLOAD as u64).min(PAYLOAD as u64) as usize
    }

    pub fn file_len(&self) -> u64 {
        self.len.saturating_add(self.frames() * CHECKSUM as u64).checked_next_multiple_of(SECTOR as u64).unwrap_or(0)
    }

    /// The bytes of the file that these frames are.
    pub fn file_len_of(&self, frames: &Range<u64>) -> u64 {
        self.file_len().min(frames.end * FRAME as u64).saturating_sub(frames.start * FRAME as u64)
    }

    /// One disk's copy of a frame, if it is sound.
    fn read_frame(self, keys: &Keys, link: &Arc<Link>, frame: u64) -> Option<Arc<Buf>> {
        self.try_frame(keys, link, frame).ok().flatten()
    }

    /// One disk's copy of a frame: `None` if it is damaged, and an error if it could not be read.
    fn try_frame(self, keys: &Keys, link: &Arc<Link>, frame: u64) -> DiskResult<Option<Arc<Buf>>> {
        let keys = keys.clone();
        let job = move |link: &Link| {
            let end = CHECKSUM + self.payload(frame);
            let mut buf = Buf::dirty(end.next_multiple_of(SECTOR));
            let read = link.read(&self.name(), frame * FRAME as u64, &mut buf)?;
            let sound = buf[..CHECKSUM] == keys.checksum(self.serial, frame, &buf[CHECKSUM..end]);
            if !sound && read > 0 {
                link.counters().damaged_metadata.store(true, Relaxed);
                link.counters().checksum_errors.fetch_add(1, Relaxed);
            }
            Ok((sound && read == buf.len()).then(|| Arc::new(buf)))
        };
        link.submit(Lane::Read, job).wait()
    }

    /// A sound frame from any disk. Failing and slow disks are asked last, and buckets after drives.
    fn find_frame(self, disks: &Disks, frame: u64) -> Result<Arc<Buf>> {
        let mut links: Vec<_> = disks.all().iter().filter_map(|disk| disk.link()).collect();
        links.sort_by_cached_key(|link| (link.fault().is_some(), link.is_slow(), link.profile().request_cost));
        let mut failure = Error::Damaged("every copy of the checkpoint");
        for link in &links {
            match self.try_frame(&disks.keys, link, frame) {
                Ok(Some(found)) => return Ok(found),
                Ok(None) | Err(DiskError::NotFound) => {}
                Err(error) => {
                    failure = Error::Failed(format!("the checkpoint cannot be read ({error}); check the drives"))
                }
            }
        }
        Err(failure)
    }

    /// Checks one disk's copy of `frames`, and puts right what is wrong or absent. Returns the bytes that needed it.
    pub fn mend(self, disks: &Disks, link: &Arc<Link>, frames: Range<u64>, write: bool) -> Result<u64> {
        let mut wrong = 0;
        for frame in frames.filter(|frame| self.read_frame(&disks.keys, link, *frame).is_none()) {
            let buf = self.find_frame(disks, frame)?;
            wrong += buf.len() as u64;
            if write {
                link.submit(Lane::Write, move |link| link.write(&self.name(), frame * FRAME as u64, &[&buf])).wait()?;
            }
        }
        if write && self.len > 0 {
            link.submit(Lane::Write, move |link| link.sync_new(&self.name())).wait()?;
        }
        Ok(wrong)
    }
}

fn frame(keys: &Keys, run: Serial, at: u64, payload: &[u8]) -> Buf {
    Buf::sectors(&[&keys.checksum(run, at, payload), payload].concat())
}

impl From<DiskError> for Error {
    fn from(error: DiskError) -> Self {
        match error {
            DiskError::Full => Error::NoSpace,
            DiskError::Hindered(cause) => Error::Failed(format!("a disk cannot be used: {cause}; {}", cause.remedy())),
            error => Error::Failed(format!("a disk failed ({error}); `peelfs status` names it")),
        }
    }
}

/// Reads the entries of a run in order.
struct RunReader<'a> {
    disks: &'a Disks,
    run: Run,
    next_frame: u64,
    /// Those of the run, once its salt has been read.
    keys: Keys,
    hasher: blake3::Hasher,
    bytes: Vec<u8>,
    /// Where the entry that it is at ends in `bytes`, and where its key and value are.
    used: usize,
    head: Option<(Range<usize>, Option<Range<usize>>)>,
}

impl RunReader<'_> {
    fn head(&self) -> Option<Entry<'_>> {
        self.head.clone().map(|(key, value)| (&self.bytes[key], value.map(|value| &self.bytes[value])))
    }

    fn advance(&mut self) -> Result<()> {
        loop {
            let mut entries = Entries(&self.bytes[self.used..]);
            if let Some(Ok((key, value))) = entries.next() {
                let start = |part: &[u8]| part.as_ptr().addr() - self.bytes.as_ptr().addr();
                let range = |part: &[u8]| start(part)..start(part) + part.len();
                (self.head, self.used) = (Some((range(key), value.map(range))), self.bytes.len() - entries.0.len());
                return Ok(());
            }
            self.head = None;
            self.bytes.drain(..std::mem::take(&mut self.used));
            if self.next_frame == self.run.frames() || self.bytes.len() > MAX_ENTRY_LEN {
                let whole = self.bytes.is_empty() && self.hasher.finalize() == self.run.digest;
                return if whole { Ok(()) } else { Err(DAMAGED) };
            }
            let frame = self.run.find_frame(self.disks, self.next_frame)?;
            let payload = &frame[CHECKSUM..][..self.run.payload(self.next_frame)];
            let (salt_len, known) = (self.disks.keys.salt_len(), self.bytes.len());
            let (salt, hidden) =
                payload.split_at_checked(if self.next_frame == 0 { salt_len } else { 0 }).ok_or(DAMAGED)?;
            if self.next_frame == 0 {
                self.keys = self.disks.keys.salted(salt.try_into().ok()).ok_or(DAMAGED)?;
            }
            self.bytes.extend(hidden);
            self.keys.apply(self.hasher.count().saturating_sub(salt_len as u64), &mut self.bytes[known..]);
            self.hasher.update(payload);
            self.next_frame += 1;
        }
    }
}

/// Calls `visit` with every key of `runs` (the oldest first) and `changes` in order, each with its newest value,
/// until it returns false.
pub fn merge(
    disks: &Disks,
    runs: &[Run],
    changes: &Changes,
    mut visit: impl FnMut(Entry) -> Result<bool>,
) -> Result<()> {
    let open = |run: &Run| {
        let (hasher, bytes) = (blake3::Hasher::new(), Vec::new());
        let mut reader =
            RunReader { disks, run: *run, next_frame: 0, keys: disks.keys.clone(), hasher, bytes, used: 0, head: None };
        reader.advance().map(|()| reader)
    };
    let mut readers = runs.iter().rev().map(open).collect::<Result<Vec<_>>>()?;
    let (mut changes, mut key) =
        (changes.iter().map(|(key, value)| (&key[..], value.as_deref())).peekable(), Vec::new());
    loop {
        let heads = changes.peek().copied().into_iter().chain(readers.iter().filter_map(RunReader::head));
        // Of equal keys `min_by_key` gives the first, which is the newest.
        let Some(entry) = heads.min_by_key(|(key, _)| *key) else { return Ok(()) };
        if !visit(entry)? {
            return Ok(());
        }
        entry.0.clone_into(&mut key);
        changes.next_if(|(next, _)| *next == key);
        for reader in readers.iter_mut().filter(|reader| reader.head().is_some_and(|(head, _)| head == key)) {
            reader.advance()?;
            if reader.head().is_some_and(|(head, _)| *head <= *key) {
                return Err(Error::Damaged("the order of the checkpoint"));
            }
        }
    }
}

/// Writes a run to several disks at once. A disk that fails drops out.
pub struct RunWriter {
    /// Those of the pool, and those of this run.
    keys: Keys,
    own_keys: Keys,
    serial: Serial,
    hasher: blake3::Hasher,
    bytes: Vec<u8>,
    frames: u64,
    /// Each disk's last write.
    writes: Vec<Ticket<()>>,
}

impl RunWriter {
    pub fn new(disks: &Disks, serial: Serial) -> RunWriter {
        let writes = disks.online().iter().map(|(_, link)| link.submit(Lane::Write, |_| Ok(()))).collect();
        let (salt, own_keys) = disks.keys.fresh();
        let bytes = salt.map(Vec::from).unwrap_or_default();
        RunWriter {
            keys: disks.keys.clone(),
            own_keys,
            serial,
            hasher: blake3::Hasher::new(),
            bytes,
            frames: 0,
            writes,
        }
    }

    pub fn push(&mut self, entry: Entry) {
        entries::push(&mut self.bytes, entry);
        while self.bytes.len() >= PAYLOAD {
            self.write_frame(PAYLOAD);
        }
    }

    fn then(&mut self, job: impl Fn(&Link, &Name) -> DiskResult<()> + Clone + Send + 'static) {
        for write in self.writes.iter_mut().filter(|write| write.wait().is_ok()) {
            let (job, name) = (job.clone(), Area::Checkpoint.file(self.serial));
            *write = write.link().submit(Lane::Write, move |link| job(link, &name));
        }
    }

    fn write_frame(&mut self, len: usize) {
        let (salt_len, done) = (self.keys.salt_len(), self.hasher.count());
        let hidden = &mut self.bytes[if done == 0 { salt_len } else { 0 }..len];
        self.own_keys.apply(done.saturating_sub(salt_len as u64), hidden);
        let payload = &self.bytes[..len];
        self.hasher.update(payload);
        let frame = Arc::new(frame(&self.keys, self.serial, self.frames, payload));
        let offset = self.frames * FRAME as u64;
        self.then(move |link, name| link.write(name, offset, &[&frame]));
        self.bytes.drain(..len);
        self.frames += 1;
        if self.frames.is_multiple_of(FRAMES_A_STEP) {
            self.then(Link::sync);
        }
    }

    /// Returns the run, and the links on which it is durable.
    pub fn finish(mut self) -> (Run, Vec<Arc<Link>>) {
        if !self.bytes.is_empty() {
            self.write_frame(self.bytes.len());
        }
        self.then(Link::sync_new);
        let holders =
            self.writes.iter().filter(|write| write.wait().is_ok()).map(|write| write.link().clone()).collect();
        (Run { serial: self.serial, len: self.hasher.count(), digest: self.hasher.finalize().into() }, holders)
    }
}
