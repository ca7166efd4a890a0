//! A pool of six disks that lists any number of full stripes, and holds none of their bytes.
//!
//! Its metadata is real, and is written in format 1. Its shards are made up behind the disk trait: their data is zeros.
//! Whatever the pool writes afterwards is stored for real, apart from copies of those shards.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use peelfs::code::Layout;
use peelfs::disk::{Area, CHECKSUM, Directory, DiskSpace, Medium, Name, NamePage, PoolId, SECTOR, Serial};
use peelfs::meta::encode;
use serde::Serialize;

pub const DISKS: usize = 6;
pub const STRIPES_A_FILE: u64 = 128;
const POOL: PoolId = PoolId(*b"a phantom's pool");
const EPOCH: u64 = 1 << 40;
const FIRST: u64 = EPOCH + 16;
const BLOCK: usize = 16 << 10;
const FRAME: usize = (256 << 10) - CHECKSUM;
const PAGE: u64 = 2048;

#[derive(Clone)]
pub struct Shape {
    pub stripes: u64,
    /// How many of the oldest can be read. The checksums of the others would take as long to make as their data.
    pub sound: u64,
    pub cell: usize,
    layout: Layout,
}

impl Shape {
    pub fn new(files: u64, sound: u64, cell: usize) -> Shape {
        Shape { stripes: files * STRIPES_A_FILE, sound, cell, layout: Layout::for_disks(DISKS, None, None).unwrap() }
    }

    pub fn segment_len(&self) -> u64 {
        (self.layout.k() * self.cell) as u64
    }

    fn table_len(&self, slot: usize) -> usize {
        (self.layout.cells_in_slot(slot).len() * self.cell.div_ceil(BLOCK) * CHECKSUM).next_multiple_of(SECTOR)
    }

    fn shard_len(&self, slot: usize) -> usize {
        self.table_len(slot) + self.layout.cells_in_slot(slot).len() * self.cell
    }

    fn table(&self, stripe: u64, slot: usize) -> Vec<u8> {
        let (mut cells, mut table) = (self.layout.cells_in_slot(slot).to_vec(), Vec::new());
        cells.sort_by_key(|cell| (!self.layout.data_cells().contains(cell), *cell));
        for cell in cells {
            for block in 0..self.cell.div_ceil(BLOCK) {
                let zeros = &[0; BLOCK][..BLOCK.min(self.cell - block * BLOCK)];
                table.extend(POOL.checksum(Serial(FIRST + stripe), u64::from(cell) << 32 | block as u64, zeros));
            }
        }
        table.resize(self.table_len(slot), 0);
        table
    }

    /// Writes the pool into the directories `0` to `5` of `root`.
    pub fn create(&self, root: &Path) -> io::Result<()> {
        let disks: Vec<PathBuf> = (0..DISKS).map(|disk| root.join(disk.to_string())).collect();
        let (run, journal) = (Serial(EPOCH + 1), Serial(EPOCH + 2));
        let mut checkpoint =
            Checkpoint { serial: run, files: Vec::new(), bytes: Vec::new(), hasher: blake3::Hasher::new() };
        for disk in &disks {
            ["journal", "checkpoint"].iter().try_for_each(|area| fs::create_dir_all(disk.join(area)))?;
            checkpoint.files.push(File::create(disk.join(format!("checkpoint/{run}")))?);
        }
        self.write_stripes(&mut checkpoint, &disks)?;
        self.write_files(&mut checkpoint)?;
        checkpoint.write_frame(checkpoint.bytes.len())?;

        let runs = encode(&[(run, checkpoint.hasher.count(), checkpoint.hasher.finalize().as_bytes())][..]);
        let record = [&[0; CHECKSUM][..], &(runs.len() as u64).to_le_bytes(), &runs].concat();
        for (id, disk) in (1_u32..).zip(&disks) {
            let body = encode(&(POOL, id, 1_u32, journal, 1_u64, 0_u8));
            let label = [&b"peelfs\0\0\x01\0\0\0"[..], &(body.len() as u32).to_le_bytes(), &[0; 8], &body].concat();
            for copy in ["label.a", "label.b"] {
                fs::write(disk.join(copy), padded(&[&label, blake3::hash(&label).as_bytes()]))?;
            }
            fs::write(disk.join(format!("id-{POOL}-{id:08x}")), [])?;
            fs::write(
                disk.join(format!("journal/{journal}")),
                padded(&[&POOL.checksum(journal, 0, &record), &record]),
            )?;
        }
        Ok(())
    }

    fn write_stripes(&self, checkpoint: &mut Checkpoint, disks: &[PathBuf]) -> io::Result<()> {
        let (layout, len) = (&self.layout, self.segment_len());
        let members: Vec<_> =
            (1_u32..).zip(disks).map(|(id, disk)| (id, disk.as_os_str().as_bytes(), [0_u8; 3])).collect();
        checkpoint.put(key(1, &[]), &(0_u8, 0_u8, layout.t(), false, members))?;
        checkpoint.put(key(2, &[0]), &(layout.r(), layout.t(), layout.edges(), layout.slots(), layout.data_cells()))?;
        for stripe in 0..self.stripes {
            let shard = |slot: usize| {
                let digest = (stripe < self.sound).then(|| blake3::hash(&self.table(stripe, slot)));
                let digest: [u8; 16] = std::array::from_fn(|at| digest.map_or(0, |digest| digest.as_bytes()[at]));
                ((stripe as usize + slot) % DISKS + 1, true, digest)
            };
            let shards: Vec<_> = (0..DISKS).map(shard).collect();
            checkpoint.put(key(3, &[FIRST + stripe]), &(FIRST + stripe, 0_u8, len, shards, 1_u8, 0_u8))?;
        }
        (0..self.stripes).try_for_each(|stripe| checkpoint.put(key(4, &[FIRST + stripe]), &len))?;
        let owner = |stripe: u64| (1_u8, 2 + stripe / STRIPES_A_FILE, stripe % STRIPES_A_FILE * len, len);
        (0..self.stripes).try_for_each(|stripe| checkpoint.put(key(5, &[FIRST + stripe, 0]), &owner(stripe)))
    }

    fn write_files(&self, checkpoint: &mut Checkpoint) -> io::Result<()> {
        let (files, len) = (self.stripes / STRIPES_A_FILE, self.segment_len());
        let inode = |kind: u64, links: u64, size: u64, parent: u64, last: u64| {
            ([kind, 0o755, 0, 0, links, size, size], [(1_700_000_000_i64, 0_u8); 4], [0, 1, 0, parent, last])
        };
        checkpoint.put(key(16, &[]), &(2 + files))?;
        checkpoint.put(key(17, &[1]), &inode(1, 2, 0, 1, files))?;
        (0..files)
            .try_for_each(|file| checkpoint.put(key(17, &[2 + file]), &inode(0, 1, len * STRIPES_A_FILE, 0, 0)))?;
        (0..files).try_for_each(|file| checkpoint.put([key(18, &[1]), name(file)].concat(), &(2 + file, 1 + file)))?;
        (0..files).try_for_each(|file| checkpoint.put(key(19, &[1, 1 + file]), &(2 + file, 0_u8, name(file))))?;
        let end = |stripe: u64| key(20, &[2 + stripe / STRIPES_A_FILE, (stripe % STRIPES_A_FILE + 1) * len]);
        (0..self.stripes).try_for_each(|stripe| checkpoint.put(end(stripe), &(0_u8, FIRST + stripe, 0_u8, len)))
    }

    /// The disk in the directory `number` of `root`. One after the first six starts empty.
    pub fn disk(&self, root: &Path, number: usize) -> Arc<Phantom> {
        let path = root.join(number.to_string());
        fs::create_dir_all(&path).unwrap();
        let (changes, calls, is_pulled) = Default::default();
        Arc::new(Phantom { directory: Directory::new(path), shape: self.clone(), number, changes, calls, is_pulled })
    }
}

/// The name of one of the files, which lie in the root.
pub fn name(file: u64) -> Vec<u8> {
    format!("old{file:07}").into()
}

fn key(table: u8, numbers: &[u64]) -> Vec<u8> {
    let mut key = vec![table];
    for number in numbers {
        let digits = &number.to_be_bytes()[number.leading_zeros() as usize / 8..];
        key.push(digits.len() as u8);
        key.extend(digits);
    }
    key
}

fn padded(parts: &[&[u8]]) -> Vec<u8> {
    let mut bytes = parts.concat();
    bytes.resize(bytes.len().next_multiple_of(SECTOR), 0);
    bytes
}

struct Checkpoint {
    serial: Serial,
    files: Vec<File>,
    bytes: Vec<u8>,
    hasher: blake3::Hasher,
}

impl Checkpoint {
    fn put(&mut self, key: Vec<u8>, value: &impl Serialize) -> io::Result<()> {
        self.bytes.extend(encode(&(key, Some(encode(value)))));
        if self.bytes.len() > FRAME { self.write_frame(FRAME) } else { Ok(()) }
    }

    fn write_frame(&mut self, len: usize) -> io::Result<()> {
        let (piece, at) = (self.bytes.drain(..len).collect::<Vec<u8>>(), self.hasher.count() / FRAME as u64);
        let frame = padded(&[&POOL.checksum(self.serial, at, &piece), &piece]);
        self.hasher.update(&piece);
        self.files.iter_mut().try_for_each(|file| file.write_all(&frame))
    }
}

pub struct Phantom {
    directory: Directory,
    shape: Shape,
    number: usize,
    /// The made-up shards that have been written or removed, by stripe and slot.
    changes: Mutex<BTreeMap<(u64, usize), bool>>,
    pub calls: AtomicU64,
    pub is_pulled: AtomicBool,
}

impl Phantom {
    fn call(&self) -> io::Result<&Directory> {
        self.calls.fetch_add(1, Relaxed);
        if self.is_pulled.load(Relaxed) { Err(io::ErrorKind::NotFound.into()) } else { Ok(&self.directory) }
    }

    /// The stripe and the slot, if `name` is that of a made-up shard.
    fn made_up(&self, name: &Name) -> Option<(u64, usize)> {
        let (serial, slot) = name.file.split_once('.').filter(|_| name.area == Area::Shards)?;
        let stripe = Serial::parse(serial)?.0.checked_sub(FIRST).filter(|stripe| *stripe < self.shape.stripes)?;
        Some((stripe, slot.parse().ok()?))
    }

    fn has(&self, (stripe, slot): (u64, usize)) -> bool {
        self.changes.lock().get(&(stripe, slot)).copied().unwrap_or((stripe as usize + slot) % DISKS == self.number)
    }

    fn find(&self, shard: (u64, usize)) -> io::Result<usize> {
        if self.has(shard) { Ok(self.shape.shard_len(shard.1)) } else { Err(io::ErrorKind::NotFound.into()) }
    }

    /// How many made-up shards it has been given.
    pub fn given(&self) -> usize {
        self.changes.lock().values().filter(|is_there| **is_there).count()
    }
}

impl Medium for Phantom {
    fn path(&self) -> &Path {
        self.directory.path()
    }

    fn attach(&self, exclusive: bool) -> io::Result<()> {
        self.call()?.attach(exclusive)
    }

    fn detach(&self) {
        self.directory.detach();
    }

    fn probe(&self, witness: &Name) -> io::Result<()> {
        self.call()?.probe(witness)
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let space = self.call()?.space()?;
        Ok(DiskSpace { total: 64 << 40, free: 32 << 40, filesystem: self.number as u64, inodes: None, ..space })
    }

    fn list(&self, area: Area, from: u64) -> io::Result<NamePage> {
        let directory = self.call()?;
        if area != Area::Shards || from >= self.shape.stripes {
            return directory.list(area, 0);
        }
        let shards =
            (from..self.shape.stripes.min(from + PAGE)).flat_map(|stripe| (0..DISKS).map(move |slot| (stripe, slot)));
        let names =
            shards.filter(|shard| self.has(*shard)).map(|(stripe, slot)| format!("{}.{slot}", Serial(FIRST + stripe)));
        Ok(NamePage { names: names.collect(), next: Some(from + PAGE) })
    }

    fn len(&self, name: &Name) -> io::Result<u64> {
        let directory = self.call()?;
        self.made_up(name).map_or_else(|| directory.len(name), |shard| Ok(self.find(shard)? as u64))
    }

    fn read(&self, name: &Name, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        let directory = self.call()?;
        let Some(shard @ (stripe, slot)) = self.made_up(name) else { return directory.read(name, offset, buf) };
        let len = self.find(shard)?.saturating_sub(offset as usize).min(buf.len());
        buf.fill(0);
        if offset == 0 {
            buf.iter_mut().zip(self.shape.table(stripe, slot)).for_each(|(byte, entry)| *byte = entry);
        }
        Ok(len)
    }

    fn write(&self, name: &Name, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let directory = self.call()?;
        let Some(shard) = self.made_up(name) else { return directory.write(name, offset, parts) };
        self.changes.lock().insert(shard, true);
        Ok(())
    }

    fn allocate(&self, name: &Name, len: u64) -> io::Result<()> {
        self.call()?.allocate(name, len)
    }

    fn sync(&self, name: &Name) -> io::Result<()> {
        let directory = self.call()?;
        self.made_up(name).map_or_else(|| directory.sync(name), |shard| self.find(shard).map(drop))
    }

    fn sync_names(&self, area: Area, names: &[Name]) -> io::Result<()> {
        let real: Vec<_> = names.iter().filter(|name| self.made_up(name).is_none()).cloned().collect();
        if real.is_empty() && !names.is_empty() { self.call().map(drop) } else { self.call()?.sync_names(area, &real) }
    }

    fn remove(&self, name: &Name) -> io::Result<()> {
        let directory = self.call()?;
        let Some(shard) = self.made_up(name) else { return directory.remove(name) };
        self.find(shard)?;
        self.changes.lock().insert(shard, false);
        Ok(())
    }

    fn settle(&self) -> io::Result<()> {
        self.call().map(drop)
    }
}
