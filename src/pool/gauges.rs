//! The answers to those who watch a pool. They come from memory, and wait for no disk and no transaction.

use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::risks::Risks;
use crate::code::Layout;
use crate::disk::{Disk, Disks, IoTotals};
use crate::store::{Catalog, Configuration, Reach, Store};
use crate::text::lossless;
use crate::upkeep::{Jobs, Progress};

/// The totals of a pool's I/O at one moment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct IoSample {
    /// The time since the pool was opened.
    pub seconds: f64,
    pub disks: Vec<DiskSample>,
    pub jobs: Vec<Progress>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskSample {
    pub id: String,
    pub path: String,
    /// As in the status.
    pub state: String,
    pub is_stalled: bool,
    /// The age of the oldest call that is under way.
    pub oldest_call_seconds: f64,
    pub totals: IoTotals,
}

/// What the loss of some disks would mean.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exposure {
    /// The bytes of data in all stripes, and in those that would lack more shards than they tolerate.
    pub stored_bytes: u64,
    pub exposed_bytes: u64,
    /// The arguments of [`Layout::from_parts`] for the widest stripes.
    layout: LayoutParts,
}

type LayoutParts = (usize, usize, Vec<(u32, u32)>, Vec<u32>, Vec<u32>);

impl Exposure {
    /// The layout of the widest stripes, unless they have no parity.
    pub fn layout(&self) -> Option<Layout> {
        let (r, t, edges, slots, data) = self.layout.clone();
        (t > 0).then(|| Layout::from_parts(r, t, edges, slots, data).ok())?
    }
}

pub struct Gauges {
    disks: Arc<Disks>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    jobs: Arc<Jobs>,
    risks: Arc<Risks>,
    opened: Instant,
}

impl Gauges {
    pub(super) fn new(store: &Store, jobs: Arc<Jobs>, risks: Arc<Risks>) -> Gauges {
        let (disks, config, catalog) = (store.disks.clone(), store.config.clone(), store.catalog.clone());
        Gauges { opened: disks.clock.now(), disks, config, catalog, jobs, risks }
    }

    pub fn io(&self) -> IoSample {
        let now = self.disks.clock.now();
        let sample = |disk: &Arc<Disk>| {
            let oldest = disk.link().map(|link| link.oldest_calls()).unwrap_or_default();
            DiskSample {
                id: disk.id.to_string(),
                path: lossless(&disk.member().path),
                state: disk.condition().health.name().into(),
                is_stalled: self.risks.stalls(disk.id).now.is_some(),
                oldest_call_seconds: oldest.at_work.max(oldest.after_rest).as_secs_f64(),
                totals: disk.counters.meter.totals(now),
            }
        };
        IoSample {
            seconds: now.saturating_duration_since(self.opened).as_secs_f64(),
            disks: self.disks.all().iter().map(sample).collect(),
            jobs: self.jobs.progress(),
        }
    }

    /// `lost` are the ids of disks that are taken to be gone, beside those that are.
    pub fn exposure(&self, lost: &[String]) -> Exposure {
        let mut ids = Vec::from_iter(self.disks.all().iter().map(|disk| disk.id));
        ids.retain(|id| lost.contains(&id.to_string()));
        let (reach, layout) = (Reach::of(&self.disks, &ids), self.config.layout());
        let (mut stored_bytes, mut exposed_bytes) = (0_u64, 0_u64);
        for (_, group) in self.catalog.census() {
            let is_exposed = reach.unreadable(&group) > self.catalog.t_of(group.layout);
            stored_bytes = stored_bytes.saturating_add(group.len);
            exposed_bytes = exposed_bytes.saturating_add(if is_exposed { group.len } else { 0 });
        }
        let layout = (layout.r(), layout.t(), layout.edges().into(), layout.slots().into(), layout.data_cells().into());
        Exposure { stored_bytes, exposed_bytes, layout }
    }
}
