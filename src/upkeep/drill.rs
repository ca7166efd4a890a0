//! The drill: rebuilding disks in memory as if they were gone, to see what that costs.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::batch::{Batches, Manner};
use super::job::Job;
use super::{Assessor, Jobs, Report};
use crate::disk::{DiskId, Disks};
use crate::error::{Result, fail};
use crate::store::{Catalog, Order, Redundancy, Restorer, SegmentId, Store, Usage};

const MANNER: Manner = Manner { width: 3, rest: 0, longest: Duration::MAX };

pub struct Drill {
    pub report: Report,
    /// What a Reed-Solomon code of the same width and tolerance would read and rebuild. Computed, not measured.
    pub reed_solomon_read: u64,
    pub reed_solomon_rebuilt: u64,
}

/// What the drill found in one stripe.
struct Rehearsed {
    segment: SegmentId,
    holes: Vec<Range<u32>>,
    inconsistent: bool,
    reed_solomon: (u64, u64),
}

/// A drill changes nothing, so it runs on its caller's thread, beside the scheduler.
pub struct Driller {
    disks: Arc<Disks>,
    catalog: Arc<Catalog>,
    restorer: Arc<Restorer>,
    jobs: Arc<Jobs>,
    batches: Batches,
    assessor: Arc<Assessor>,
}

impl Driller {
    pub(super) fn new(store: &Store, jobs: Arc<Jobs>, batches: Batches, assessor: Arc<Assessor>) -> Driller {
        Driller {
            disks: store.disks.clone(),
            catalog: store.catalog.clone(),
            restorer: store.restorer.clone(),
            jobs,
            batches,
            assessor,
        }
    }

    /// Reads the helpers, decodes, and checks the result against the stripe's record.
    pub fn drill(&self, lose: &[DiskId]) -> Result<Drill> {
        let _running = self.jobs.enter()?;
        let (mut redundancy, job) = (Redundancy::of(&self.catalog, &self.disks, lose), self.jobs.start("drill"));
        let found = self.rehearse_all(lose, &job);
        let (mut report, found) = (self.jobs.end(&job), found?);
        if found.iter().any(|stripe| stripe.inconsistent) {
            fail!("some rebuilt shards do not match their checksums; run `peelfs scrub` while every disk is present");
        }
        let (read, rebuilt) =
            found.iter().fold((0, 0), |sum, stripe| (sum.0 + stripe.reed_solomon.0, sum.1 + stripe.reed_solomon.1));
        let rotten = found.into_iter().filter(|stripe| !stripe.holes.is_empty());
        redundancy.damage.extend(rotten.map(|stripe| (stripe.segment, stripe.holes)));
        report.damaged = self.assessor.damaged_files(&redundancy)?;
        Ok(Drill { report, reed_solomon_read: read, reed_solomon_rebuilt: rebuilt })
    }

    fn rehearse_all(&self, lose: &[DiskId], job: &Job) -> Result<Vec<Rehearsed>> {
        let (mut queue, mut found) = (VecDeque::from(self.catalog.usage()), Vec::new());
        job.expect(queue.iter().map(|usage| u64::from(usage.len)).sum());
        while !queue.is_empty() {
            self.jobs.check_running()?;
            found.extend(
                self.batches
                    .run(&mut queue, MANNER, || true, |usage| Ok(self.rehearse(usage, lose, job)))?
                    .into_iter()
                    .flatten(),
            );
        }
        Ok(found)
    }

    fn rehearse(&self, usage: Usage, lose: &[DiskId], job: &Job) -> Option<Rehearsed> {
        job.advance(usage.len.into());
        let stripe = self.catalog.stripe(usage.segment)?;
        let slots = stripe.places().into_iter().enumerate().filter(|(_, place)| lose.contains(&place.disk));
        let order = Order { rehearse: slots.map(|(slot, _)| slot).collect(), ..Order::default() };
        let outcome = (!order.rehearse.is_empty()).then(|| self.restorer.restore(&stripe, &order))?;
        job.record(&outcome);
        // Reed-Solomon reads as many shards as hold data, which together are the segment.
        let (layout, data) = (stripe.layout(), stripe.padded_len());
        let rebuilt = data * order.rehearse.len() as u64 / layout.width().saturating_sub(layout.t()).max(1) as u64;
        Some(Rehearsed {
            segment: usage.segment,
            holes: outcome.holes,
            inconsistent: outcome.inconsistent,
            reed_solomon: (data, rebuilt),
        })
    }
}
