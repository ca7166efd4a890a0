//! No cost follows the size of the pool: the work of each operation is counted at two sizes, ten times apart.
//!
//! Work is calls to the disks, and allocations, of which any visit to the index or to a stripe makes some. Without
//! threads all of it happens on the test's own, so the counts do not depend on time.

mod phantom;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use peelfs::clock::Clock;
use peelfs::disk::{Area, Buf, Directory, Medium, SECTOR, Serial};
use peelfs::fs::{Ino, Kind, NewNode};
use peelfs::pool::{Access, Pool, PoolOptions, State};
use peelfs::upkeep::Evacuate;
use phantom::{DISKS, Phantom, STRIPES_A_FILE, Shape};
use tempfile::TempDir;

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
    static ALLOCATED: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call is passed on to the system's allocator as it is.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        ALLOCATED.set(ALLOCATED.get() + layout.size() as u64);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

struct Large {
    root: TempDir,
    shape: Shape,
    disks: Vec<Arc<Phantom>>,
}

impl Large {
    fn new(files: u64) -> Large {
        let (root, shape) = (tempfile::tempdir_in("/dev/shm").unwrap(), Shape::new(files, 256, SECTOR));
        shape.create(root.path()).unwrap();
        Large { disks: (0..=DISKS).map(|disk| shape.disk(root.path(), disk)).collect(), root, shape }
    }

    fn mount(&self) -> Arc<Pool> {
        let mut options = PoolOptions::new(Access::Write);
        options.timing.clock = Clock::without_threads();
        (options.store.segment, options.store.index.cache) = (self.shape.segment_len() as usize, 16 << 20);
        options.store.index.directory = Some(self.root.path().join("index"));
        let media: Vec<Arc<dyn Medium>> = self.disks[..DISKS].iter().map(|disk| disk.clone() as _).collect();
        Pool::open(&media, options).unwrap()
    }

    /// Mounts it once its upgrade is done, and it has been closed cleanly.
    fn upgraded(&self) -> Arc<Pool> {
        let pool = self.mount();
        while pool.upkeep().take_turn() {}
        assert!(!pool.store().catalog.is_upgrading());
        pool.close().unwrap();
        self.mount()
    }

    fn work(&self, operation: impl FnOnce()) -> [u64; 3] {
        let now = || [self.disks.iter().map(|disk| disk.calls.load(Relaxed)).sum(), ALLOCATIONS.get(), ALLOCATED.get()];
        let (before, (), after) = (now(), operation(), now());
        std::array::from_fn(|kind| after[kind] - before[kind])
    }
}

fn write_small(pool: &Pool, name: &str) {
    let node = NewNode { kind: Kind::File, mode: 0o600, umask: 0, uid: 0, gid: 0, device: 0, target: b"" };
    let (file, _) = pool.fs.create(Ino::ROOT, Some(name.as_bytes()), node).unwrap();
    pool.fs.write(file, 0, &[1; 100], false).unwrap();
    pool.fs.sync().unwrap();
}

fn costs(files: u64) -> BTreeMap<&'static str, [u64; 3]> {
    let (large, mut costs) = (Large::new(files), BTreeMap::new());
    large.upgraded().close().unwrap();
    let mut mounted = None;
    // sled's own opening does follow its size, so of a mount only the calls count.
    costs.insert("mount", [large.work(|| mounted = Some(large.mount()))[0], 0, 0]);
    let pool = mounted.unwrap();
    let mut count = |name, operation: &dyn Fn()| costs.insert(name, large.work(operation));
    let (upkeep, state) = (pool.upkeep(), || pool.reporter.status().unwrap().state);

    count("what follows a mount", &|| while upkeep.take_turn() {});
    count("status", &|| assert_eq!(state(), State::Healthy));
    count("df", &|| assert_eq!(pool.fs.capacity().used, large.shape.stripes * large.shape.segment_len()));
    count("read", &|| assert_eq!(pool.fs.read(Ino(2), 0, 100).unwrap()[..], [0; 100]));
    count("fsync", &|| write_small(&pool, "small"));
    count("delete", &|| {
        pool.fs.remove(Ino::ROOT, &phantom::name(files - 1), false).and_then(|()| pool.fs.sync()).unwrap();
        assert!(pool.store().reclaimer.reclaim());
    });
    count("look for something to compact", &|| assert!(!upkeep.compactor.compact(true).unwrap()));
    count("compact", &|| {
        let clear = peelfs::fs::Allocate { clear: true, grow: false, check_room: false };
        pool.fs
            .allocate(Ino(2), 100, large.shape.segment_len() * 2 - 200, clear)
            .and_then(|()| pool.fs.sync())
            .unwrap();
        assert!(upkeep.compactor.compact(true).unwrap());
    });
    count("start a scrub", &|| {
        pool.jobs.start_scrub().unwrap();
        while pool.jobs.progress().iter().all(|job| job.done_bytes == 0) {
            upkeep.take_turn();
        }
        pool.jobs.pause_scrub().unwrap();
    });
    count("notice a lost disk", &|| {
        large.disks[0].is_pulled.store(true, Relaxed);
        pool.watcher.look(false);
        assert_eq!(state(), State::Degraded);
        assert!(!upkeep.repairer.outlook(&Evacuate::All).0);
    });
    count("catch a disk up", &|| {
        write_small(&pool, "missed");
        pool.store().committer.flush().unwrap();
        large.disks[0].is_pulled.store(false, Relaxed);
        pool.watcher.look(true);
        assert!(pool.jobs.catch_up().unwrap().rebuilt_bytes > 0 && state() == State::Healthy);
    });
    large.disks[1].is_pulled.store(true, Relaxed);
    pool.watcher.look(false);
    pool.membership.replace_disk(pool.store().disks.away()[0].id, &(large.disks[DISKS].clone() as _)).unwrap();
    count("start a rebuild", &|| {
        pool.jobs.start_repair().unwrap();
        while large.disks[DISKS].given() == 0 {
            upkeep.take_turn();
        }
    });
    pool.close().unwrap();
    costs
}

#[test]
fn ten_times_the_stripes_cost_no_more_work() {
    let (small, large) = (costs(40), costs(400));
    for (name, small) in small {
        // A scrub begins with the checkpoint, which is one of the things that it is for.
        let kinds = if name == "start a scrub" { 0..0 } else { 0..3 };
        for kind in kinds {
            let (what, slack) = [("calls", 10), ("allocations", 300), ("bytes allocated", 200_000)][kind];
            let (small, large) = (small[kind], large[name][kind]);
            assert!(large <= small + small / 2 + slack, "{name} takes {small} {what}, and then {large}");
        }
    }
}

#[test]
fn a_new_disk_gets_a_long_checkpoint_in_steps_with_commits_between() {
    let large = Large::new(800);
    let (pool, new) = (large.mount(), &large.disks[DISKS]);
    let files = |disk: usize, area: &str| {
        fs::read_dir(large.root.path().join(format!("{disk}/{area}"))).map_or(0, Iterator::count)
    };
    pool.membership.add_disk(&(new.clone() as _)).unwrap();
    write_small(&pool, "before");
    assert_eq!(files(DISKS, "checkpoint"), 0, "a commit waited for the copy");
    assert!(pool.store().committer.copy_checkpoint());
    write_small(&pool, "between");
    assert_eq!((files(DISKS, "checkpoint"), files(DISKS, "journal")), (1, 0));
    pool.close().unwrap();

    fs::remove_dir_all(large.root.path().join("index")).unwrap();
    let alone = Pool::open(&[new.clone() as _], PoolOptions::new(Access::Read)).unwrap();
    assert!(alone.fs.lookup(Ino::ROOT, b"between").is_ok() && alone.fs.lookup(Ino::ROOT, &phantom::name(799)).is_ok());
}

#[test]
fn a_large_pool_is_surveyed_only_where_it_may_have_changed() {
    let large = Large::new(40);
    let pool = large.upgraded();
    assert!(!pool.store().surveyor.is_due());
    // A crash, and a shard that goes with it.
    pool.store().close();
    large.disks[3].remove(&Area::Shards.file("0000010000000013.0")).unwrap();
    let pool = large.mount();
    assert!(pool.store().surveyor.is_due());
    let calls = large.work(|| while pool.upkeep().take_turn() {})[0];
    assert!(calls < 40 * STRIPES_A_FILE / 10, "{calls} calls");
    assert_eq!(pool.reporter.status().unwrap().tolerance.remaining, 1);
    pool.jobs.repair().unwrap();

    large.disks[2].is_pulled.store(true, Relaxed);
    pool.watcher.look(false);
    pool.close().unwrap();
    large.disks[2].is_pulled.store(false, Relaxed);
    let pool = large.mount();
    let before: Vec<_> = large.disks.iter().map(|disk| disk.calls.load(Relaxed)).collect();
    while pool.store().surveyor.is_due() {
        pool.store().surveyor.step();
    }
    let surveyed: Vec<_> = (0..DISKS).filter(|disk| large.disks[*disk].calls.load(Relaxed) > before[*disk]).collect();
    assert_eq!((surveyed, pool.reporter.status().unwrap().state), (vec![2], State::Healthy));
}

fn names_in(directory: &Path) -> usize {
    fs::read_dir(directory).unwrap().count()
}

#[test]
fn no_directory_or_listing_grows_with_the_shards() {
    let root = tempfile::tempdir().unwrap();
    let (shards, name) = (root.path().join("shards"), |serial: u64| format!("{}.1", Serial((1 << 40) + serial)));
    fs::create_dir(&shards).and_then(|()| fs::write(root.path().join("label.a"), [])).unwrap();
    (0..5_000).for_each(|old| fs::write(shards.join(name(old)), [7; SECTOR]).unwrap());
    let disk = Directory::new(root.path().into());
    disk.attach(true).unwrap();
    // The first of these are shards of format 1, which are written where they lie.
    for shard in (4_990..15_000).map(|serial| Area::Shards.file(name(serial))) {
        disk.write(&shard, 0, &[]).unwrap();
        disk.detach();
        disk.attach(true).unwrap();
    }
    let subdirectories: Vec<_> =
        fs::read_dir(&shards).unwrap().map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect();
    assert_eq!(subdirectories.iter().map(|path| names_in(path)).max(), Some(4096));
    let mut sector = Buf::dirty(SECTOR);
    assert_eq!((disk.read(&Area::Shards.file(name(4_999)), 0, &mut sector).unwrap(), sector[0]), (SECTOR, 7));

    fs::write(subdirectories[0].join("stranger"), []).unwrap();
    let (mut listed, mut next) = (Vec::new(), Some(0));
    while let Some(from) = next {
        let page = disk.list(Area::Shards, from).unwrap();
        assert!(page.names.len() < 7_000);
        listed.extend(page.names);
        next = page.next;
    }
    listed.sort_by_key(|name| (!name.ends_with("stranger"), name.clone()));
    assert!(listed[1..] == (0..15_000).map(name).collect::<Vec<_>>());
    listed.iter().for_each(|name| disk.remove(&Area::Shards.file(name)).unwrap());
    assert_eq!(names_in(&shards), 0);
}
