//! Writing the pool's format by hand, so that nonsense can be given a valid checksum.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::{Result, ensure};
use fastrand::Rng;
use peelfs::disk::{Area, CHECKSUM, Name, PoolId, SECTOR, Serial};
use peelfs::fs::{Ino, Kind};
use peelfs::meta::{Entries, SnapshotId, encode, recover};

use crate::machine::Image;
use crate::operation::{Noise, Operation};
use crate::picture::Picture;
use crate::rig::{Rig, Setup};

/// The bytes of entries in a full frame of a run.
const FRAME: usize = (256 << 10) - CHECKSUM;

/// A small pool with something in every table.
#[derive(Clone)]
pub struct Specimen {
    pub setup: Setup,
    pub image: Image,
    pub id: PoolId,
    /// The files as the checkpoint has them, and as the journal's last record does.
    pub pictures: [Picture; 2],
    pub entries: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    /// The first serial that is not in use.
    next: u64,
    cells: u32,
}

impl Specimen {
    pub fn new() -> Result<Specimen> {
        let mut rig = Rig::new(Setup::tiny(5, 2), 0)?;
        let (file, value) = (rig.file("file", 60_000)?, Noise::new(&mut rig.rng, 30));
        let root = |name: &str| (Ino::ROOT, name.to_string());
        let directory = rig.perform(&Operation::Create(root("directory"), Kind::Directory))?.unwrap_or_default();
        for operation in [
            Operation::Create(root("symlink"), Kind::Symlink),
            Operation::Create((directory, "fifo".into()), Kind::Fifo),
            Operation::Create((directory, "inner".into()), Kind::Directory),
            Operation::Link(file, (directory, "link".into())),
            Operation::Punch(file, 1_000, 9_000),
            Operation::Snapshot,
            Operation::Punch(file, 20_000, 2_000),
            Operation::Snapshot,
            Operation::Copy((file, 30_000), (file, 50_000), 4_000),
            Operation::DeleteSnapshot(Ino::ROOT.in_snapshot(Some(SnapshotId(2)))),
            Operation::Xattr(file, "user.0".into(), Some(value)),
            Operation::Temporary,
        ] {
            rig.perform(&operation)?;
        }
        rig.pool.store().committer.flush()?;
        rig.pool.relocator().compact(|usage| usage.reclaimable() > 0)?;
        rig.unplug(0);
        rig.pool.watcher.look(true);
        rig.pool.upkeep().history.update(true);
        rig.reconnect();
        rig.repair()?;
        rig.pool.upkeep().scrub()?;
        rig.pool.upkeep().scrubber.prepare()?;
        let doomed = rig.perform(&Operation::Snapshot)?.unwrap_or_default();
        rig.perform(&Operation::DeleteSnapshot(doomed))?;
        rig.pool.store().committer.checkpoint()?;
        let checkpointed = rig.model.picture();
        rig.file("tail", 300)?;
        rig.sync()?;
        rig.pool.store().committer.catch_up();

        let (image, history) = (rig.machine.image(), recover(&rig.pool.store().disks)?);
        let mut entries = BTreeMap::new();
        for run in &history.runs {
            for entry in Entries(&image.0[0].drive.contents(&run.name())[CHECKSUM..][..run.len as usize]) {
                let (key, value) = entry?;
                entries.insert(key.to_vec(), value.map(<[u8]>::to_vec));
            }
        }
        entries.extend(history.changes.into_iter().map(|(key, value)| (key.to_vec(), value)));
        entries.retain(|_, value| value.is_some());
        let (id, cells, pictures) =
            (rig.pool.id(), rig.pool.store().config.layout().n() as u32, [checkpointed, rig.model.picture()]);
        Ok(Specimen { setup: rig.setup, image, id, pictures, entries, next: history.position.journal.0 + 100, cells })
    }

    /// Puts a file on every disk of the pool.
    fn plant(&mut self, name: &Name, bytes: &[u8]) {
        self.image.0[..self.setup.disks].iter_mut().for_each(|bay| bay.drive().tamper(name, Some(bytes)));
    }

    /// Writes a run of these bytes, and returns a list of runs that names it.
    pub fn forge_run(&mut self, payload: &[u8]) -> Vec<u8> {
        let serial = Serial(self.next);
        let frame = |(at, frame): (usize, &[u8])| [&self.id.checksum(serial, at as u64, frame), frame].concat();
        let file: Vec<u8> = payload.chunks(FRAME).enumerate().flat_map(frame).collect();
        self.plant(&Area::Checkpoint.file(serial), &file);
        encode(&[(serial, payload.len() as u64, blake3::hash(payload).as_bytes())][..])
    }

    /// Writes the newest journal, with one record for each payload.
    pub fn forge_journal(&mut self, payloads: &[&[u8]]) {
        let (serial, mut file, mut previous) = (Serial(self.next + 1), Vec::new(), [0; CHECKSUM]);
        for payload in payloads {
            let covered = [&previous[..], &(payload.len() as u64).to_le_bytes(), payload].concat();
            previous = self.id.checksum(serial, file.len() as u64, &covered);
            file.extend([&previous[..], &covered].concat());
            file.resize(file.len().next_multiple_of(SECTOR), 0);
        }
        self.plant(&Area::Journal.file(serial), &file);
    }

    /// Makes `entries` the pool's whole map: in a run, or else in the journal.
    pub fn forge_entries(&mut self, in_run: bool) {
        let entries = self.encoded_entries();
        let payload = if in_run { self.forge_run(&entries) } else { [&[0], &entries[..]].concat() };
        self.forge_journal(&[&payload]);
    }

    pub fn encoded_entries(&self) -> Vec<u8> {
        self.entries.iter().flat_map(|entry| encode(&entry)).collect()
    }

    /// Changes the bytes that the checksum of a disk's labels covers.
    pub fn forge_label(&mut self, bay: usize, change: impl FnOnce(&mut Vec<u8>)) {
        let drive = self.image.0[bay].drive();
        let old = drive.contents(&Area::Root.file("label.a"));
        let mut body = old[24..][..usize::from(old[12])].to_vec();
        change(&mut body);
        let label = [&old[..12], &(body.len() as u32).to_le_bytes(), &old[16..24], &body].concat();
        let label = [&label[..], blake3::hash(&label).as_bytes()].concat();
        ["label.a", "label.b"].iter().for_each(|copy| drive.tamper(&Area::Root.file(copy), Some(&label)));
    }

    /// Changes the first block of a shard, and its checksum to match. A cell of this pool is one sector.
    pub fn forge_shard(&mut self, bay: usize, rng: &mut Rng) -> Result<()> {
        let drive = self.image.0[bay].drive();
        let names = drive.names(Area::Shards);
        let name = &names[rng.usize(..names.len())];
        let (serial, mut bytes) = (Serial::parse(&name.file[..16]).unwrap_or_default(), drive.contents(name));
        let sum = |cell: u32, shard: &[u8]| self.id.checksum(serial, u64::from(cell) << 32, &shard[SECTOR..][..SECTOR]);
        let cells: Vec<u32> = (0..self.cells).filter(|cell| sum(*cell, &bytes) == bytes[..CHECKSUM]).collect();
        ensure!(cells.len() == 1, "the first block of {name:?} belongs to {cells:?}");
        rng.fill(&mut bytes[SECTOR..][..SECTOR]);
        let checksum = sum(cells[0], &bytes);
        bytes[..CHECKSUM].copy_from_slice(&checksum);
        drive.tamper(name, Some(&bytes));
        Ok(())
    }
}

/// Where the numbers are in `bytes`, if they are nothing but postcard's numbers.
pub fn numbers(bytes: &[u8]) -> Vec<Range<usize>> {
    let mut start = 0;
    let ends = (1..=bytes.len()).filter(|end| bytes[end - 1] < 0x80 || *end == bytes.len());
    ends.map(|end| std::mem::replace(&mut start, end)..end).collect()
}

/// Spoils some bytes, most often by putting an extreme number in place of one of postcard's.
pub fn mangle(bytes: &mut Vec<u8>, rng: &mut Rng) {
    const EXTREMES: [u64; 10] = [0, 0, 1, 2, 1 << 16, 1 << 26, u32::MAX as u64, 1 << 45, i64::MAX as u64, u64::MAX];
    let Some(Range { start: at, end }) = rng.choice(numbers(bytes)) else { return bytes.push(rng.u8(..)) };
    match rng.u8(..10) {
        0 => bytes.truncate(at),
        1 => bytes.insert(at, rng.u8(..)),
        2 => bytes[rng.usize(at..end)] ^= 1 << rng.u8(..8),
        3 => bytes[at] = bytes[at].wrapping_add(if rng.bool() { 1 } else { 255 }),
        4 => bytes[at] = rng.u8(..12),
        _ => drop(bytes.splice(at..end, encode(&EXTREMES[rng.usize(..EXTREMES.len())]))),
    }
}
