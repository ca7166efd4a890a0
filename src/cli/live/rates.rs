//! What a pool's disks did between two samples, as programs get it. Fields are only ever added.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::clock::Clock;
use crate::disk::{ClassTotals, IoClass};
use crate::pool::{DiskSample, IoSample};
use crate::upkeep::Progress;

#[derive(Clone, Serialize)]
pub struct Interval {
    /// When it ended, in seconds from 1970, and how long it was.
    pub time: f64,
    pub seconds: f64,
    pub disks: Vec<DiskInterval>,
    pub jobs: Vec<Progress>,
}

#[derive(Clone, Serialize)]
pub struct DiskInterval {
    pub id: String,
    pub path: String,
    pub state: String,
    pub stalled: bool,
    /// The age of the oldest call that was under way at the end. A call that hangs shows in no latency.
    pub oldest_call_ms: f64,
    #[serde(flatten)]
    pub all: Load,
    pub classes: BTreeMap<&'static str, Load>,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Load {
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub calls: u64,
    /// The mean time of those calls at the disk, or 0 without any.
    pub latency_ms: f64,
    /// The mean number of jobs that waited or ran.
    pub queue: f64,
}

fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}

impl Load {
    fn between(old: &ClassTotals, new: &ClassTotals, seconds: f64) -> Load {
        let calls = new.calls.saturating_sub(old.calls);
        Load {
            read_bytes: new.read_bytes.saturating_sub(old.read_bytes),
            written_bytes: new.written_bytes.saturating_sub(old.written_bytes),
            calls,
            latency_ms: rounded(1000.0 * (new.call_seconds - old.call_seconds).max(0.0) / calls.max(1) as f64),
            queue: rounded((new.queued_seconds - old.queued_seconds).max(0.0) / seconds),
        }
    }

    pub fn sum(loads: impl IntoIterator<Item = Load>) -> Load {
        let (mut sum, mut millis) = (Load::default(), 0.0);
        for load in loads {
            sum.read_bytes = sum.read_bytes.saturating_add(load.read_bytes);
            sum.written_bytes = sum.written_bytes.saturating_add(load.written_bytes);
            sum.calls = sum.calls.saturating_add(load.calls);
            sum.queue += load.queue;
            millis += load.latency_ms * load.calls as f64;
        }
        Load { latency_ms: rounded(millis / sum.calls.max(1) as f64), queue: rounded(sum.queue), ..sum }
    }

    pub fn is_idle(&self) -> bool {
        self.calls == 0 && self.queue < 0.05
    }
}

impl Interval {
    /// The interval that has just ended with `new`. Both samples are of one daemon.
    pub fn between(old: &IoSample, new: &IoSample) -> Interval {
        let seconds = (new.seconds - old.seconds).max(1e-6);
        let describe = |disk: &DiskSample| {
            let before = old.disks.iter().find(|old| old.id == disk.id).map(|old| old.totals).unwrap_or_default();
            let load = |class: IoClass| {
                (
                    class.name(),
                    Load::between(&before.classes[class as usize], &disk.totals.classes[class as usize], seconds),
                )
            };
            let classes = BTreeMap::from(IoClass::ALL.map(load));
            DiskInterval {
                id: disk.id.clone(),
                path: disk.path.clone(),
                state: disk.state.clone(),
                stalled: disk.is_stalled,
                oldest_call_ms: rounded(1000.0 * disk.oldest_call_seconds),
                all: Load::sum(classes.values().copied()),
                classes,
            }
        };
        let now = Clock::default().wall();
        Interval {
            time: rounded(now.seconds as f64 + f64::from(now.nanos) / 1e9),
            seconds: rounded(seconds).max(0.001),
            disks: new.disks.iter().map(describe).collect(),
            jobs: new.jobs.clone(),
        }
    }
}
