//! Upkeep: scrub, repair, compaction and drills, as jobs that can be stopped and taken up again.
//!
//! What a job is to achieve is recorded in the pool before it starts, and each step is safe alone. So after a crash
//! the job is simply run again.

mod drill;
mod event;
mod history;
mod job;
mod repair;
mod replace;
mod reshape;
mod scrub;
mod tidy;
mod wait;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

pub use drill::Drill;
pub use event::{Event, EventSink};
pub use history::{Cause, Incident};
pub use job::{Progress, Report};
pub use repair::Evacuate;
pub use scrub::{LastScrub, ScrubState};

use crate::error::Result;
use crate::fs::Fs;
use crate::store::{Redundancy, Store};

pub struct Upkeep {
    fs: Arc<Fs>,
    store: Arc<Store>,
    events: EventSink,
    jobs: Mutex<Vec<Arc<job::Job>>>,
    /// Shared by the jobs that run.
    running: RwLock<()>,
    stopping: AtomicBool,
    /// Each is held by its job, and keeps the last report for those who waited.
    scrubbing: Mutex<Option<Report>>,
    repairing: Mutex<Option<Report>>,
    scrub: Mutex<ScrubState>,
    history: Mutex<history::History>,
    /// How many files were damaged when that was last looked at.
    damaged: Mutex<usize>,
    /// What the last repair had to leave undone.
    waits: Mutex<std::collections::BTreeSet<wait::Wait>>,
    metadata_tried: Mutex<Option<std::time::Instant>>,
}

impl Upkeep {
    pub fn new(fs: Arc<Fs>, events: EventSink) -> Result<Upkeep> {
        Ok(Upkeep {
            scrub: Mutex::new(ScrubState::load(&fs)?),
            history: Mutex::new(history::History::load(&fs.store)?),
            store: fs.store.clone(),
            fs,
            events,
            jobs: Mutex::default(),
            running: RwLock::default(),
            stopping: AtomicBool::new(false),
            scrubbing: Mutex::default(),
            repairing: Mutex::default(),
            damaged: Mutex::default(),
            waits: Mutex::default(),
            metadata_tried: Mutex::default(),
        })
    }

    pub fn announce(&self, event: Event) {
        (self.events)(event);
    }

    /// Ends every job at its next step, and waits for that.
    pub fn stop(&self) {
        self.stopping.store(true, Relaxed);
        drop(self.running.write());
    }

    /// The paths of the files that cannot be read in full.
    pub fn damaged_files(&self, redundancy: &Redundancy) -> Result<Vec<Vec<u8>>> {
        self.fs.paths_of(&self.fs.owners_of(&redundancy.damage)?)
    }

    /// Looks for damaged files, and raises the alarm if there are more than there were.
    pub fn assess(&self) -> Result<Vec<Vec<u8>>> {
        let files = self.damaged_files(&self.store.redundancy(&[]))?;
        if files.len() > std::mem::replace(&mut *self.damaged.lock(), files.len()) {
            self.announce(Event::data_lost(files.len()));
        }
        self.note_damage(&files);
        Ok(files)
    }
}
