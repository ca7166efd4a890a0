//! What a pool of 100 TiB costs beside one of 1 TiB, with the default options, and what very many files and extents do.
//!
//! Each stage runs in a process of its own, whose peak memory is reported. As root, caches are dropped before each.
//!
//! ```text
//! cargo bench --bench large_pool                  # 1 and 100 TiB; it needs 25 GiB in /var/tmp
//! cargo bench --bench large_pool -- stripes 1 10  # other sizes, in TiB
//! cargo bench --bench large_pool -- files 1 10    # millions of files, and of extents in one
//! ```

#[path = "../tests/scale/phantom.rs"]
mod phantom;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use peelfs::daemon::MountOptions;
use peelfs::disk::Medium;
use peelfs::fs::{Attributes, Ino, Kind, NewNode};
use peelfs::pool::{Pool, Schedule, State};
use phantom::{DISKS, Phantom, STRIPES_A_FILE, Shape};

const CELL: usize = 2 << 20;
/// The stripes that a scrub and a rebuild are watched for.
const WATCHED: u64 = 256;

type Stage = fn(&Bench);

const STRIPES: [(&str, Stage); 7] = [
    ("create", |bench| bench.shape.create(&bench.root).unwrap()),
    ("upgrade", upgrade),
    ("daily use", daily_use),
    ("crash", crash),
    ("recovery", recovery),
    ("scrub", scrub),
    ("rebuild", rebuild),
];
const FILES: [(&str, Stage); 6] = [
    ("create", |bench| Shape::new(1, 0, CELL).create(&bench.root).unwrap()),
    ("making files", make_files),
    ("deleting files", delete_files),
    ("making extents", |bench| make_extents(bench, &[b"a", b"b"])),
    ("truncating", truncate),
    ("deleting", delete_extents),
];

struct Bench {
    root: PathBuf,
    /// In TiB, or in millions.
    size: f64,
    shape: Shape,
    disks: Vec<Arc<Phantom>>,
}

impl Bench {
    fn mount(&self) -> Arc<Pool> {
        let options = MountOptions { index: Some(self.root.join("index")), ..MountOptions::default() }.pool_options();
        let media: Vec<Arc<dyn Medium>> = self.disks.iter().map(|disk| disk.clone() as _).collect();
        let pool = Pool::open(&media, options).unwrap();
        pool.start(Schedule { scrub: None, ..Schedule::default() }).unwrap();
        pool
    }

    fn count(&self) -> u64 {
        (self.size * 1e6) as u64
    }
}

fn report(name: &str, value: f64) {
    println!("{name}\t{value}");
}

fn seconds(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64()
}

fn timed<T>(name: &str, work: impl FnOnce() -> T) -> T {
    let (began, result) = (Instant::now(), work());
    report(&format!("{name}, s"), began.elapsed().as_secs_f64());
    result
}

/// Reports the median of the seconds that `round` returns.
fn median(name: &str, rounds: u64, round: impl FnMut(u64) -> f64) {
    let mut times: Vec<f64> = (0..rounds).map(round).collect();
    times.sort_by(f64::total_cmp);
    report(&format!("{name}, ms"), 1e3 * times[times.len() / 2]);
}

fn until(condition: impl Fn() -> bool) {
    while !condition() {
        sleep(Duration::from_millis(1));
    }
}

fn drop_caches() {
    nix::unistd::sync();
    // Without root, the figures are those of warm caches.
    let _ = fs::write("/proc/sys/vm/drop_caches", "3");
}

fn make(pool: &Pool, directory: Ino, name: &[u8], kind: Kind) -> Ino {
    let node = NewNode { kind, mode: 0o700, umask: 0, uid: 0, gid: 0, device: 0, target: b"" };
    pool.fs.create(directory, Some(name), node).unwrap().0
}

fn small_fsync(pool: &Pool, file: Ino) -> f64 {
    seconds(|| pool.fs.write(file, 0, &[1; 4096], false).and_then(|()| pool.fs.sync()).unwrap())
}

fn upgrade(bench: &Bench) {
    let pool = timed("first mount of format 1, with no index", || bench.mount());
    timed("the upgrade, in the background", || until(|| !pool.store().catalog.is_upgrading()));
    until(|| !pool.store().surveyor.is_due());
    pool.close().unwrap();
}

fn daily_use(bench: &Bench) {
    median("mount with a current index", 9, |_| {
        drop_caches();
        let (began, pool) = (Instant::now(), bench.mount());
        let took = began.elapsed().as_secs_f64();
        pool.close().unwrap();
        took
    });
    let pool = bench.mount();
    let file = make(&pool, Ino::ROOT, b"small", Kind::File);
    median("status", 201, |_| seconds(|| drop(pool.reporter.status().unwrap())));
    median("1,000 times df", 21, |_| seconds(|| (0..1000).for_each(|_| _ = std::hint::black_box(pool.fs.capacity()))));
    median("write 4 KiB and fsync", 201, |_| small_fsync(&pool, file));
    let (files, rounds) = (bench.shape.stripes / STRIPES_A_FILE, 21);
    median("delete a file of 3 GiB and fsync", rounds, |round| {
        let name = phantom::name(files - 1 - round * (files / 2 / rounds));
        seconds(|| pool.fs.remove(Ino::ROOT, &name, false).and_then(|()| pool.fs.sync()).unwrap())
    });
    until(|| !pool.store().catalog.shards().has_obsolete());
    bench.disks[0].is_pulled.store(true, Relaxed);
    let state = || pool.reporter.status().unwrap().state;
    report(
        "notice a lost disk, ms",
        1e3 * seconds(|| until(|| (pool.watcher.look(false), state()).1 == State::Degraded)),
    );
    median("status while degraded", 201, |_| seconds(|| assert_eq!(state(), State::Degraded)));
    pool.close().unwrap();
}

fn crash(bench: &Bench) {
    let pool = bench.mount();
    small_fsync(&pool, make(&pool, Ino::ROOT, b"last", Kind::File));
    std::process::exit(0);
}

fn recovery(bench: &Bench) {
    let runs = fs::read_dir(bench.root.join("1/checkpoint")).unwrap().map(|run| run.unwrap().path());
    let copy = |run: PathBuf| std::io::copy(&mut fs::File::open(run).unwrap(), &mut blake3::Hasher::new()).unwrap();
    report("the checkpoint, MB", timed("reading and hashing it", || runs.map(copy).sum::<u64>()) as f64 / 1e6);
    drop_caches();
    let pool = timed("mount after a crash", || bench.mount());
    timed("surveying all disks, in the background", || until(|| !pool.store().surveyor.is_due()));
    pool.close().unwrap();
}

fn scrub(bench: &Bench) {
    let pool = bench.mount();
    let read = || pool.reporter.status().unwrap().disks.iter().map(|disk| disk.read_bytes).sum::<u64>();
    let before = read();
    timed("until a scrub has read 10 MB", || {
        pool.jobs.start_scrub().unwrap();
        until(|| read() > before + 10_000_000);
    });
    until(|| pool.jobs.progress().iter().any(|job| job.done_bytes > WATCHED * bench.shape.segment_len()));
    pool.jobs.pause_scrub().unwrap();
    pool.close().unwrap();
}

fn rebuild(bench: &Bench) {
    bench.disks[0].is_pulled.store(true, Relaxed);
    let (pool, new) = (bench.mount(), bench.shape.disk(&bench.root, DISKS));
    let file = make(&pool, Ino::ROOT, b"beside", Kind::File);
    let mut slowest = 0.0_f64;
    std::thread::scope(|scope| {
        let replace = scope.spawn(|| {
            timed("until a replace has rebuilt a shard", || {
                pool.membership.replace_disk(pool.store().disks.away()[0].id, &(new.clone() as _)).unwrap();
                pool.jobs.start_repair().unwrap();
                until(|| new.given() > 0);
            });
            until(|| new.given() as u64 > WATCHED);
        });
        while !replace.is_finished() {
            slowest = slowest.max(small_fsync(&pool, file));
            sleep(Duration::from_millis(20));
        }
    });
    report("slowest fsync meanwhile, ms", 1e3 * slowest);
    pool.close().unwrap();
}

fn each(name: &str, bench: &Bench, work: impl FnOnce(&Pool)) {
    let pool = bench.mount();
    let took = seconds(|| (work(&pool), pool.fs.sync().unwrap()).1);
    report(&format!("{name}, µs each"), took / bench.size);
    pool.close().unwrap();
}

fn make_files(bench: &Bench) {
    each("make a file of 100 bytes", bench, |pool| {
        for directory in 0..bench.count() / 1000 {
            let directory = make(pool, Ino::ROOT, format!("d{directory}").as_bytes(), Kind::Directory);
            for file in 0..1000 {
                let file = make(pool, directory, format!("file{file}").as_bytes(), Kind::File);
                pool.fs.write(file, 0, &[1; 100], false).unwrap();
            }
        }
    });
}

fn delete_files(bench: &Bench) {
    each("delete a file", bench, |pool| {
        for directory in 0..bench.count() / 1000 {
            let directory = pool.fs.lookup(Ino::ROOT, format!("d{directory}").as_bytes()).unwrap().0;
            (0..1000).for_each(|file| pool.fs.remove(directory, format!("file{file}").as_bytes(), false).unwrap());
        }
    });
}

fn make_extents(bench: &Bench, names: &[&[u8]]) {
    each("make an extent in each of two files", bench, |pool| {
        for file in names.iter().map(|name| make(pool, Ino::ROOT, name, Kind::File)) {
            (0..bench.count()).for_each(|extent| pool.fs.write(file, extent * 8192, &[1; 100], false).unwrap());
        }
    });
}

fn truncate(bench: &Bench) {
    each("truncate one, an extent", bench, |pool| {
        let file = pool.fs.lookup(Ino::ROOT, b"a").unwrap().0;
        pool.fs.set_attributes(file, &Attributes { size: Some(0), ..Attributes::default() }).unwrap();
    });
}

fn delete_extents(bench: &Bench) {
    each("delete the other, an extent", bench, |pool| pool.fs.remove(Ino::ROOT, b"b", false).unwrap());
}

fn stages(suite: &str) -> &'static [(&'static str, Stage)] {
    if suite == "files" { &FILES } else { &STRIPES }
}

fn run_stage(suite: &str, size: f64, stage: usize, root: &Path) {
    let file_len = (Shape::new(1, 0, CELL).segment_len() * STRIPES_A_FILE) as f64;
    let files = if suite == "files" { 1 } else { (size * 2_f64.powi(40) / file_len) as u64 };
    let shape = Shape::new(files, 4 * WATCHED, CELL);
    let disks = (0..DISKS).map(|disk| shape.disk(root, disk)).collect();
    let (name, run) = stages(suite)[stage];
    run(&Bench { root: root.into(), size, shape, disks });
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<f64>().ok());
    if stage > 0 {
        report(&format!("most memory in {name}, MiB"), peak.unwrap() / 1024.0);
    }
}

fn measure(suite: &str, size: &str) -> Vec<(String, f64)> {
    let (root, mut found) = (tempfile::tempdir_in("/var/tmp").unwrap(), Vec::new());
    for stage in 0..stages(suite).len() {
        drop_caches();
        let mut command = Command::new(std::env::current_exe().unwrap());
        let output = command.args(["stage", suite, size, &stage.to_string()]).arg(root.path()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        for (name, value) in String::from_utf8(output.stdout).unwrap().lines().filter_map(|line| line.split_once('\t'))
        {
            eprintln!("{size}: {name}: {value}");
            found.push((name.into(), value.parse().unwrap()));
        }
    }
    found
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    let [suite, small, large] = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["stage", suite, size, stage, root] => {
            return run_stage(suite, size.parse().unwrap(), stage.parse().unwrap(), Path::new(root));
        }
        [suite @ ("stripes" | "files"), small, large] => [suite, small, large],
        [] => ["stripes", "1", "100"],
        _ => panic!("give `stripes` or `files`, and two sizes"),
    };
    let (unit, rows) = (if suite == "files" { "million" } else { "TiB" }, measure(suite, small));
    let rows = rows.into_iter().zip(measure(suite, large));
    println!("| | {small} {unit} | {large} {unit} | ratio |\n| --- | --- | --- | --- |");
    rows.for_each(|((name, small), (_, large))| {
        println!("| {name} | {small:.2} | {large:.2} | {:.2} |", large / small)
    });
}
