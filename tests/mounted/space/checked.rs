//! Random calls of every kind, each checked against a model, on a pool that is filled and freed again and again.
//!
//! `PEELFS_SIM_FOR` runs it for longer with new seeds, and `PEELFS_SIM_SEED` repeats the calls of one.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::{Defer, clone_range, map, open, pool_on, punch, read_direct};
use crate::common::*;

const WRITERS: usize = 3;
const MAX_LEN: usize = 600 * KIB;

struct Checked {
    path: PathBuf,
    file: File,
    model: Vec<u8>,
    rng: Rng,
}

impl Checked {
    /// A range that starts and ends on a page boundary or not, and may lie behind the end of the file.
    fn range(&mut self) -> (usize, usize) {
        let (offset, longest) = (self.rng.usize(..MAX_LEN / 2), 1 << self.rng.u8(4..18));
        let len = self.rng.usize(1..longest);
        if self.rng.bool() { (offset, len) } else { (offset & !4095, len.next_multiple_of(4096)) }
    }

    fn put(&mut self, offset: usize, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.model.resize(self.model.len().max(offset + bytes.len()), 0);
            self.model[offset..][..bytes.len()].copy_from_slice(bytes);
        }
    }

    fn write_through(&mut self, flags: i32, (offset, len): (usize, usize)) -> io::Result<()> {
        let (file, bytes) =
            (File::options().write(true).custom_flags(flags).open(&self.path)?, noise(self.rng.u64(..), len));
        let offset = if flags & libc::O_APPEND != 0 { self.model.len() } else { offset };
        file.write_at(&bytes, offset as u64).map(|written| self.put(offset, &bytes[..written]))
    }

    /// A page that finds no room is lost and reported. Each byte is then the old one or the new.
    fn store(&mut self, (offset, len): (usize, usize)) -> io::Result<()> {
        let range = offset.min(self.model.len())..(offset + len).min(self.model.len());
        if range.is_empty() {
            return Ok(());
        }
        let (mut pages, bytes) = (map(&self.file), noise(self.rng.u64(..), range.len()));
        pages[range.clone()].copy_from_slice(&bytes);
        let flushed = pages.flush();
        drop(pages);
        if flushed.is_ok() {
            self.put(offset, &bytes);
        } else {
            self.file = open(&self.path);
            let kept = read_direct(&self.path);
            assert!(range.clone().all(|at| [self.model[at], bytes[at - offset]].contains(&kept[at])));
            self.put(offset, &kept[range]);
        }
        flushed
    }

    fn clone_within(&mut self, (offset, len): (usize, usize)) -> io::Result<()> {
        let from = self.rng.usize(..=self.model.len());
        let len = len.min(self.model.len() - from).min(from.abs_diff(offset));
        let copied = clone_range((&self.file, from), (&self.file, offset), len)?;
        self.put(offset, &self.model.clone()[from..][..copied]);
        Ok(())
    }

    fn call(&mut self, kind: u8, range @ (offset, len): (usize, usize)) -> io::Result<()> {
        match kind {
            0..4 => self.write_through(0, range),
            4 => self.write_through(libc::O_DIRECT, range),
            5 if self.model.len() < MAX_LEN => self.write_through(libc::O_APPEND, range),
            5 | 6 => self.file.set_len(2 * offset as u64).map(|()| self.model.resize(2 * offset, 0)),
            7 => punch(&self.file, offset, len)
                .map(|()| self.model.iter_mut().skip(offset).take(len).for_each(|byte| *byte = 0)),
            8 => self.clone_within(range),
            _ => self.store(range),
        }
    }

    /// Makes one call, and says whether it was refused.
    fn step(&mut self) -> bool {
        let (kind, range) = (self.rng.u8(..10), self.range());
        let result = self.call(kind, range);
        assert!(result.as_ref().err().is_none_or(|error| error.raw_os_error() == Some(libc::ENOSPC)), "{result:?}");
        let found = if self.rng.u8(..4) == 0 { read_direct(&self.path) } else { fs::read(&self.path).unwrap() };
        let wrong = found.iter().zip(&self.model).position(|(found, model)| found != model);
        assert_eq!((found.len(), wrong), (self.model.len(), None), "after call {kind} on {range:?}: {result:?}");
        result.is_err()
    }
}

/// Returns the counts of calls, and of those that were refused.
fn run_seed(seed: u64, fills: usize) -> (usize, usize) {
    let rig = pool_on(Rig::tmpfs, &[6; 6]);
    let paths: Vec<_> = (0..WRITERS).map(|number| rig.file(format!("checked{number}"))).collect();
    let (is_over, calls, refusals) = (AtomicBool::new(false), AtomicUsize::new(0), AtomicUsize::new(0));
    let mut rng = Rng::with_seed(seed);
    let begin = |path: &PathBuf| {
        File::create(path).unwrap();
        Checked { path: path.clone(), file: open(path), model: Vec::new(), rng: rng.fork() }
    };
    let mut files: Vec<_> = paths.iter().map(begin).collect();
    thread::scope(|scope| {
        let _end = Defer(|| is_over.store(true, SeqCst));
        for checked in &mut files {
            scope.spawn(|| {
                let _end = Defer(|| is_over.store(true, SeqCst));
                while !is_over.load(SeqCst) {
                    refusals.fetch_add(checked.step().into(), SeqCst);
                    calls.fetch_add(1, SeqCst);
                }
            });
        }
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                paths.iter().for_each(|path| drop(fs::read(path).unwrap()));
                thread::sleep(Duration::from_millis(1));
            }
        });
        for fill in 0..fills {
            let mut filler = File::create(rig.file("filler")).unwrap();
            let has_snapshot = fill % 2 == 1 && rig.peelfs(["snapshot", "create", "mnt", "held"]).code == 0;
            let enough = refusals.load(SeqCst) + 15;
            while refusals.load(SeqCst) < enough && !is_over.load(SeqCst) {
                let _ = filler.write(&[1; 32 * KIB]);
            }
            if has_snapshot {
                rig.peelfs(["snapshot", "delete", "mnt", "held"]).ok();
            }
            drop(filler);
            fs::remove_file(rig.file("filler")).unwrap();
        }
    });
    let models: Vec<_> = files.into_iter().map(|checked| checked.model).collect();
    rig.remount("");
    assert!(paths.iter().zip(models).all(|(path, model)| fs::read(path).unwrap() == model));
    (calls.into_inner(), refusals.into_inner())
}

#[test]
#[ignore = "needs root: run tests/full"]
fn checked_writers_go_on_after_each_refusal() {
    let variable = |name| std::env::var(name).ok();
    let end = variable("PEELFS_SIM_FOR").map(|time| Instant::now() + humantime::parse_duration(&time).unwrap());
    let mut seed = variable("PEELFS_SIM_SEED").map_or(1, |seed| seed.parse().unwrap());
    loop {
        println!("seed {seed}");
        let (calls, refusals) = run_seed(seed, 8);
        println!("{calls} calls, {refusals} refused");
        if end.is_none_or(|end| Instant::now() > end) {
            break;
        }
        seed = fastrand::u64(..);
    }
}
