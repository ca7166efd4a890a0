//! Whether reads, writes and rebuilds keep separate, slow drives busy at once.
//!
//! Each disk is a directory in memory behind a simulated drive: one head, 150 MB/s, and 8 ms for each seek and sync. A
//! file's sync is free if nothing was written since the last: on ext4, XFS and btrfs that one has done all the writing.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use peelfs::code::Layout;
use peelfs::disk::{Area, Buf, Directory, DiskId, DiskSpace, Medium, Name, NamePage};
use peelfs::fs::{Ino, Kind, NewNode};
use peelfs::pool::{Access, Pool, PoolOptions, create};
use peelfs::upkeep::Evacuate;

const BYTES_A_SECOND: f64 = 150e6;
const SEEK: Duration = Duration::from_millis(8);
const MIB: usize = 1 << 20;
const FILE: usize = 3072 * MIB;

struct Drive {
    directory: Directory,
    head: Mutex<Head>,
}

struct Head {
    at: Option<(Name, u64)>,
    /// When the work that it has been given ends.
    free: Instant,
    busy: Duration,
    fetched: usize,
    /// Whether anything was written since the last sync of a file, and when the last sync ends.
    has_written: bool,
    synced: Instant,
}

impl Drive {
    fn new(path: &Path) -> Arc<Drive> {
        std::fs::create_dir(path).unwrap();
        let head = Mutex::new(Head {
            at: None,
            free: Instant::now(),
            busy: Duration::ZERO,
            fetched: 0,
            has_written: false,
            synced: Instant::now(),
        });
        Arc::new(Drive { directory: Directory::new(path.into()), head })
    }

    /// Runs `call`, and returns when the drive would have finished it.
    fn work<T>(&self, place: Option<(&Name, u64, usize)>, call: impl FnOnce() -> T) -> T {
        let mut head = self.head.lock();
        let mut time = SEEK;
        if let Some((name, offset, len)) = place {
            // Passing over a gap takes as long as reading it, until a seek is quicker.
            let ahead = head.at.as_ref().filter(|at| at.0 == *name).and_then(|at| offset.checked_sub(at.1));
            let transfer = |bytes: u64| Duration::from_secs_f64(bytes as f64 / BYTES_A_SECOND);
            time = ahead.map_or(SEEK, |gap| transfer(gap).min(SEEK)) + transfer(len as u64);
        }
        head.at = place.map(|(name, offset, len)| (name.clone(), offset + len as u64));
        head.free = head.free.max(Instant::now()) + time;
        head.busy += time;
        head.synced = if place.is_none() { head.free } else { head.synced };
        let done = head.free;
        drop(head);
        let result = call();
        sleep(done.saturating_duration_since(Instant::now()));
        result
    }
}

impl Medium for Drive {
    fn path(&self) -> &Path {
        self.directory.path()
    }
    fn attach(&self, exclusive: bool) -> io::Result<()> {
        self.directory.attach(exclusive)
    }
    fn detach(&self) {
        self.directory.detach();
    }
    fn probe(&self, witness: &Name) -> io::Result<()> {
        self.directory.probe(witness)
    }
    fn space(&self) -> io::Result<DiskSpace> {
        // Room enough for the stripes that real drives get.
        self.directory.space().map(|space| DiskSpace { total: 4 << 40, free: 4 << 40, inodes: None, ..space })
    }
    fn list(&self, area: Area, from: u64) -> io::Result<NamePage> {
        self.directory.list(area, from)
    }
    fn len(&self, name: &Name) -> io::Result<u64> {
        self.directory.len(name)
    }
    fn read(&self, name: &Name, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        self.head.lock().fetched += buf.len();
        self.work(Some((name, offset, buf.len())), || self.directory.read(name, offset, buf))
    }
    fn write(&self, name: &Name, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let len = parts.iter().map(|part| part.len()).sum();
        self.head.lock().has_written = true;
        self.work(Some((name, offset, len)), || self.directory.write(name, offset, parts))
    }
    fn allocate(&self, name: &Name, len: u64) -> io::Result<()> {
        self.directory.allocate(name, len)
    }
    fn sync(&self, name: &Name) -> io::Result<()> {
        let has_written = std::mem::take(&mut self.head.lock().has_written);
        if !has_written {
            // The sync that covers it may not have ended.
            let free = self.head.lock().synced;
            sleep(free.saturating_duration_since(Instant::now()));
            return self.directory.sync(name);
        }
        self.work(None, || self.directory.sync(name))
    }
    fn sync_names(&self, area: Area, names: &[Name]) -> io::Result<()> {
        self.work(None, || self.directory.sync_names(area, names))
    }
    fn remove(&self, name: &Name) -> io::Result<()> {
        self.directory.remove(name)
    }
    fn settle(&self) -> io::Result<()> {
        self.directory.settle()
    }
}

fn measure(name: &str, drives: &[Arc<Drive>], bytes: usize, load: impl FnOnce()) {
    for mut head in drives.iter().map(|drive| drive.head.lock()) {
        (head.busy, head.fetched) = (Duration::ZERO, 0);
    }
    let began = Instant::now();
    load();
    let seconds = began.elapsed().as_secs_f64();
    let busy: Vec<_> =
        drives.iter().map(|drive| format!("{:.0}%", 100.0 * drive.head.lock().busy.as_secs_f64() / seconds)).collect();
    let fetched = drives.iter().map(|drive| drive.head.lock().fetched).sum::<usize>() as f64 / bytes as f64;
    println!("| {name} | {seconds:.2} | {:.0} | {fetched:.2} | {} |", bytes as f64 / seconds / 1e6, busy.join(" "));
}

/// A pool on `count` drives with stripes on 6, and an empty file.
fn pool_in(root: &Path, count: usize) -> (Arc<Pool>, Vec<Arc<Drive>>, Ino) {
    let drives: Vec<_> = (0..count).map(|disk| Drive::new(&root.join(disk.to_string()))).collect();
    let media: Vec<Arc<dyn Medium>> = drives.iter().map(|drive| drive.clone() as _).collect();
    let options = PoolOptions::new(Access::Write);
    create(&media, &Layout::for_disks(6, None, None).unwrap(), &options).unwrap();
    let pool = Pool::open(&media, options).unwrap();
    let file = new_file(&pool, "large");
    (pool, drives, file)
}

fn new_file(pool: &Pool, name: &str) -> Ino {
    let node = NewNode { kind: Kind::File, mode: 0o600, umask: 0, uid: 0, gid: 0, device: 0, target: b"" };
    pool.fs.create(Ino::ROOT, Some(name.as_bytes()), node).unwrap().0
}

fn read(pool: &Pool, file: Ino, chunk: &[u8], len: usize) {
    (0..len).step_by(MIB).for_each(|at| assert!(pool.fs.read(file, at as u64, MIB).unwrap()[..] == *chunk));
}

fn write(pool: &Pool, file: Ino, chunk: &[u8], len: usize) {
    (0..len).step_by(MIB).for_each(|at| pool.fs.write(file, at as u64, chunk, false).unwrap());
    pool.store().committer.sync().unwrap();
}

/// Takes the last drive away, and returns its id and the bytes that it held.
fn kill_last(pool: &Pool, drives: &mut Vec<Arc<Drive>>) -> (DiskId, usize) {
    let (dead, _) = pool.store().disks.online().pop().unwrap();
    dead.disconnect(Default::default());
    drives.retain(|drive| drive.path() != dead.path());
    (dead.id, pool.store().catalog.share(dead.id).total() as usize)
}

fn rebuild(pool: &Pool, bytes: usize) {
    assert!(pool.upkeep().repair("repair", &Evacuate::All).unwrap().tally.rebuilt >= bytes as u64 * 99 / 100);
}

fn main() {
    let mut chunk = vec![0; MIB];
    fastrand::fill(&mut chunk);
    println!("| | s | MB/s | bytes fetched a byte | each drive busy |\n| --- | --- | --- | --- | --- |");
    streams(&chunk);
    six_drives(&chunk);
    twelve_drives(&chunk);
}

/// Runs `work` on each of `files`, all at once.
fn together(files: &[Ino], work: impl Fn(Ino) + Sync) {
    std::thread::scope(|scope| files.iter().for_each(|file| drop(scope.spawn(|| work(*file)))));
}

fn streams(chunk: &[u8]) {
    const STREAMS: usize = 8;
    let root = tempfile::tempdir_in("/dev/shm").unwrap();
    let (pool, mut drives, _) = pool_in(root.path(), 6);
    let (files, len) = (Vec::from_iter((0..STREAMS).map(|file| new_file(&pool, &file.to_string()))), FILE / STREAMS);
    measure("8 streams write + fsync", &drives, FILE, || together(&files, |file| write(&pool, file, chunk, len)));
    measure("8 streams read", &drives, FILE, || together(&files, |file| read(&pool, file, chunk, len)));
    measure("read one of their files", &drives, len, || read(&pool, files[0], chunk, len));
    (0..2).for_each(|_| _ = kill_last(&pool, &mut drives));
    measure("another, with 2 drives gone", &drives, len, || read(&pool, files[1], chunk, len));
    measure("8 streams read, with 2 drives gone", &drives, FILE, || {
        together(&files, |file| read(&pool, file, chunk, len))
    });
    pool.close().unwrap();
}

fn twelve_drives(chunk: &[u8]) {
    let root = tempfile::tempdir_in("/dev/shm").unwrap();
    let (pool, mut drives, file) = pool_in(root.path(), 12);
    write(&pool, file, chunk, 2 * FILE);
    let (_, held) = kill_last(&pool, &mut drives);
    measure("rebuild into the free space of 12 drives", &drives, held, || rebuild(&pool, held));
    pool.close().unwrap();
}

fn six_drives(chunk: &[u8]) {
    let root = tempfile::tempdir_in("/dev/shm").unwrap();
    let (pool, mut drives, file) = pool_in(root.path(), 6);
    measure("write + fsync", &drives, FILE, || write(&pool, file, chunk, FILE));
    measure("read", &drives, FILE, || read(&pool, file, chunk, FILE));

    let (dead, held) = kill_last(&pool, &mut drives);
    measure("read every survivor in full", &drives, held, || {
        let read_all = |drive: &Drive| {
            for name in drive.list(Area::Shards, 0).unwrap().names.iter().map(|name| Area::Shards.file(name)) {
                drive.read(&name, 0, &mut Buf::dirty(drive.len(&name).unwrap() as usize)).unwrap();
            }
        };
        std::thread::scope(|scope| drives.iter().for_each(|drive| drop(scope.spawn(|| read_all(drive)))));
    });
    let new = Drive::new(&root.path().join("new"));
    pool.membership.replace_disk(dead, &(new.clone() as _)).unwrap();
    drives.push(new);
    measure("rebuild onto the last drive", &drives, held, || rebuild(&pool, held));
    pool.close().unwrap();
}
