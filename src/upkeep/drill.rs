//! The drill: rebuilding disks in memory as if they were gone, to see what that costs.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::batch::{BATCH, Batches, Manner};
use super::job::Job;
use super::{Assessor, Jobs, Report};
use crate::disk::{DiskId, Disks, IoClass};
use crate::error::{Result, fail};
use crate::fs::{Harm, Paths};
use crate::store::{Catalog, Members, Order, Redundancy, Restorer, SegmentId, Store, Walk};

const MANNER: Manner = Manner { width: 3, rest: 0, stripes: BATCH, longest: Duration::MAX };

pub struct Drill {
    pub report: Report,
    /// What a Reed-Solomon code of the same width and tolerance would read and rebuild. Computed, not measured.
    pub reed_solomon_read: u64,
    pub reed_solomon_rebuilt: u64,
}

/// What the drill has found in some stripes.
#[derive(Default)]
struct Rehearsed {
    damaged: Harm,
    inconsistent: bool,
    reed_solomon_read: u64,
    reed_solomon_rebuilt: u64,
}

impl Rehearsed {
    fn add(&mut self, other: Rehearsed) {
        self.damaged.add(other.damaged);
        self.inconsistent |= other.inconsistent;
        self.reed_solomon_read += other.reed_solomon_read;
        self.reed_solomon_rebuilt += other.reed_solomon_rebuilt;
    }
}

/// A drill changes nothing, so it runs on its caller's thread, beside the scheduler.
pub struct Driller {
    disks: Arc<Disks>,
    catalog: Arc<Catalog>,
    restorer: Arc<Restorer>,
    paths: Paths,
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
            paths: Paths::new(store.transactions.clone()),
            jobs,
            batches,
            assessor,
        }
    }

    /// Reads the helpers, decodes, and checks the result against the stripe's record.
    pub fn drill(&self, lose: &[DiskId]) -> Result<Drill> {
        let (_running, _class) = (self.jobs.enter()?, IoClass::Rebuild.enter());
        let (redundancy, job) = (Redundancy::of(&self.catalog, &self.disks, lose), self.jobs.start("drill"));
        let found = self.rehearse_all(lose, &job);
        let (mut report, Rehearsed { mut damaged, inconsistent, reed_solomon_read, reed_solomon_rebuilt }) =
            (self.jobs.end(&job), found?);
        if inconsistent {
            fail!("some rebuilt shards do not match their checksums; run `peelfs scrub` while every disk is present");
        }
        damaged.add(self.assessor.harm(&redundancy)?);
        report.damaged = self.paths.paths_of(damaged)?;
        Ok(Drill { report, reed_solomon_read, reed_solomon_rebuilt })
    }

    fn rehearse_all(&self, lose: &[DiskId], job: &Job) -> Result<Rehearsed> {
        let (mut walk, mut found) = (Walk::of(Members::All).until(self.catalog.sums().newest()), Rehearsed::default());
        job.expect(self.catalog.sums().sealed_bytes());
        let mut queue = VecDeque::new();
        while !walk.is_over() || !queue.is_empty() {
            self.jobs.check_running()?;
            if queue.is_empty() {
                queue.extend(self.catalog.next(&mut walk, usize::MAX)?.iter().map(|stripe| stripe.segment));
            }
            let batch = self.batches.run(&mut queue, MANNER, || true, |segment| self.rehearse(segment, lose, job))?;
            batch.into_iter().for_each(|stripe| found.add(stripe));
        }
        Ok(found)
    }

    fn rehearse(&self, segment: SegmentId, lose: &[DiskId], job: &Job) -> Result<Rehearsed> {
        let Some(stripe) = self.catalog.stripe(segment)? else { return Ok(Rehearsed::default()) };
        job.advance(stripe.len.into());
        let slots = stripe.places().into_iter().enumerate().filter(|(_, place)| lose.contains(&place.disk));
        let order = Order { rehearse: slots.map(|(slot, _)| slot).collect(), ..Order::default() };
        if order.rehearse.is_empty() {
            return Ok(Rehearsed::default());
        }
        let outcome = self.restorer.restore(&stripe, &order);
        job.record(&outcome);
        // Reed-Solomon reads as many shards as hold data, which together are the segment.
        let (layout, data) = (stripe.layout(), stripe.padded_len());
        let rebuilt = data * order.rehearse.len() as u64 / layout.width().saturating_sub(layout.t()).max(1) as u64;
        Ok(Rehearsed {
            damaged: self.paths.harm(&stripe, &outcome.holes)?,
            inconsistent: outcome.inconsistent,
            reed_solomon_read: data,
            reed_solomon_rebuilt: rebuilt,
        })
    }
}
