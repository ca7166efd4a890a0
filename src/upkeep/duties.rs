//! What a mounted pool was asked to do by itself, and whether it does. Status is not green while one has lapsed.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Event, EventSink};

pub trait Duty: Send + Sync {
    /// If it is not being done, a sentence with the cause and the remedy. It must not wait for the scheduler, which may
    /// be what is stuck.
    fn lapse(&self) -> Option<String>;
}

impl<F: Fn() -> Option<String> + Send + Sync> Duty for F {
    fn lapse(&self) -> Option<String> {
        self()
    }
}

/// A duty that is not being done, as programs get it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lapse {
    pub name: String,
    pub text: String,
}

/// The name of a duty, and of the event that its lapse is.
pub const BACKUP_OVERDUE: &str = "backup-overdue";
/// The duties whose lapse is an event.
const SCHEDULES: [&str; 3] = ["snapshot", "scrub", BACKUP_OVERDUE];

pub struct Duties {
    events: EventSink,
    all: Mutex<Vec<(&'static str, Arc<dyn Duty>)>>,
    /// The schedules that had lapsed at the last look.
    announced: Mutex<BTreeSet<&'static str>>,
}

impl Duties {
    pub(super) fn new(events: EventSink) -> Duties {
        Duties { events, all: Mutex::default(), announced: Mutex::default() }
    }

    /// Programs match on `name`, so it never changes.
    pub fn add(&self, name: &'static str, duty: Arc<dyn Duty>) {
        self.all.lock().push((name, duty));
    }

    pub fn lapses(&self) -> Vec<Lapse> {
        let all = self.all.lock().clone();
        all.iter().filter_map(|(name, duty)| Some(Lapse { name: (*name).into(), text: duty.lapse()? })).collect()
    }

    /// Raises an event for each schedule that has lapsed since the last call.
    pub(super) fn announce(&self) {
        let (mut announced, all) = (self.announced.lock(), self.all.lock().clone());
        for (name, duty) in all.iter().filter(|(name, _)| SCHEDULES.contains(name)) {
            match duty.lapse() {
                Some(text) if announced.insert(name) => (self.events)(match *name {
                    BACKUP_OVERDUE => Event::of_backup(name, text),
                    _ => Event::schedule_missed(name, text),
                }),
                Some(_) => {}
                None => _ = announced.remove(name),
            }
        }
    }
}

/// Tells for how long some work has been seen to be due.
#[derive(Default)]
pub(super) struct Lateness(Mutex<Option<i64>>);

impl Lateness {
    /// The seconds up to `now` for which every call has had `is_due`.
    pub fn seconds(&self, is_due: bool, now: i64) -> i64 {
        let mut since = self.0.lock();
        *since = is_due.then(|| since.map_or(now, |since| since.min(now)));
        since.map_or(0, |since| now.saturating_sub(since))
    }

    pub fn reset(&self) {
        self.0.lock().take();
    }
}
