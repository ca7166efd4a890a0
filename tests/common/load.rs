//! Programs that keep a mount busy while a test does something to it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::{KIB, MIB, eventually, noise};

/// The files that a writer keeps. Each step replaces one of them.
const FILES: usize = 7;

fn contents(step: usize) -> Vec<u8> {
    noise(step as u64, [3 * KIB, 2 * MIB + 5, 100, 300 * KIB, 40 * KIB][step % 5])
}

/// Replaces files one after another, as careful programs do: write, fsync, rename, fsync.
pub struct Busy {
    directory: PathBuf,
    steps: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<io::Result<()>>>,
}

/// What a writer was told is durable.
pub struct Synced {
    directory: PathBuf,
    steps: usize,
}

impl Busy {
    pub fn start(directory: &Path) -> Busy {
        fs::create_dir(directory).unwrap();
        let mut busy = Busy { directory: directory.into(), steps: Arc::default(), stop: Arc::default(), thread: None };
        let (directory, steps, stop) = (busy.directory.clone(), busy.steps.clone(), busy.stop.clone());
        busy.thread = Some(thread::spawn(move || {
            for step in (0..).take_while(|_| !stop.load(Relaxed)) {
                let mut file = File::create(directory.join("next"))?;
                file.write_all(&contents(step))?;
                file.sync_all()?;
                fs::rename(directory.join("next"), directory.join((step % FILES).to_string()))?;
                File::open(&directory)?.sync_all()?;
                steps.store(step + 1, Relaxed);
                thread::sleep(Duration::from_millis(2));
            }
            Ok(())
        }));
        busy
    }

    /// Waits for this many more steps.
    #[track_caller]
    pub fn wait_for(&self, steps: usize) {
        let goal = self.steps.load(Relaxed) + steps;
        eventually("the writer goes on", || {
            self.steps.load(Relaxed) >= goal || self.thread.as_ref().unwrap().is_finished()
        });
        assert!(self.steps.load(Relaxed) >= goal, "the writer failed");
    }

    fn end(&mut self) -> (io::Result<()>, Synced) {
        self.stop.store(true, Relaxed);
        let result = self.thread.take().unwrap().join().unwrap();
        (result, Synced { directory: self.directory.clone(), steps: self.steps.load(Relaxed) })
    }

    /// Stops a writer that must have met no error.
    #[track_caller]
    pub fn stop(mut self) -> Synced {
        let (result, synced) = self.end();
        result.unwrap();
        synced
    }

    /// Stops a writer whose mount has died.
    pub fn finish(mut self) -> Synced {
        self.end().1
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

impl Synced {
    /// Each file is as its last acknowledged step left it, or as the one step that was in progress did.
    #[track_caller]
    pub fn verify(&self) {
        for step in self.steps.saturating_sub(FILES)..self.steps {
            let found = fs::read(self.directory.join((step % FILES).to_string())).unwrap();
            assert!(
                found == contents(step) || (step + FILES == self.steps && found == contents(self.steps)),
                "step {step} is lost"
            );
        }
    }
}

/// Reads a file past the kernel's cache, until it is dropped.
pub struct Spinning(Arc<AtomicBool>, Option<JoinHandle<()>>);

impl Spinning {
    pub fn start(path: &Path) -> Spinning {
        let file = std::os::unix::fs::OpenOptionsExt::custom_flags(File::options().read(true), libc::O_DIRECT)
            .open(path)
            .unwrap();
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let read = move || {
            while !stopped.load(Relaxed) && file.read_at(&mut [0; 4096], 0).is_ok() {
                thread::sleep(Duration::from_micros(200));
            }
        };
        Spinning(stop, Some(thread::spawn(read)))
    }
}

impl Drop for Spinning {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
        let _ = self.1.take().map(JoinHandle::join);
    }
}
