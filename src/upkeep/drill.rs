//! The drill: rebuilding disks in memory as if they were gone, to see what that costs.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::job::Manner;
use super::{Report, Upkeep};
use crate::disk::DiskId;
use crate::error::{Result, fail};
use crate::store::Order;

const MANNER: Manner = Manner { width: 3, rest: 0 };

pub struct Drill {
    pub report: Report,
    /// What a Reed-Solomon code of the same width and tolerance would read and rebuild. Computed, not measured.
    pub reed_solomon_read: u64,
    pub reed_solomon_rebuilt: u64,
}

impl Upkeep {
    /// Reads the helpers, decodes, and checks the result against the stripe's record. Writes nothing.
    pub fn drill(&self, lose: &[DiskId]) -> Result<Drill> {
        let (read, rebuilt, mismatches) = (AtomicU64::new(0), AtomicU64::new(0), AtomicU64::new(0));
        let mut redundancy = self.store.redundancy(lose);
        let rotten = parking_lot::Mutex::new(Vec::new());
        let mut report = self.run_job("drill", |job| {
            let stripes = self.store.view().usage();
            job.expect(stripes.iter().map(|usage| u64::from(usage.len)).sum());
            self.work_through(&stripes, MANNER, |usage| {
                job.advance(usage.len.into());
                let Some(stripe) = self.store.view().stripe(usage.segment) else { return Ok(()) };
                let slots = stripe.places().into_iter().enumerate().filter(|(_, place)| lose.contains(&place.disk));
                let order = Order { rehearse: slots.map(|(slot, _)| slot).collect(), ..Order::default() };
                if !order.rehearse.is_empty() {
                    let outcome = self.store.restore(&stripe, &order);
                    job.record(&outcome);
                    mismatches.fetch_add(outcome.inconsistent.into(), Relaxed);
                    rotten.lock().extend((!outcome.holes.is_empty()).then_some((usage.segment, outcome.holes)));
                    // Reed-Solomon reads as many shards as hold data, which together are the segment.
                    let (layout, data) = (stripe.layout(), stripe.padded_len());
                    read.fetch_add(data, Relaxed);
                    rebuilt.fetch_add(
                        data * order.rehearse.len() as u64 / layout.width().saturating_sub(layout.t()).max(1) as u64,
                        Relaxed,
                    );
                }
                Ok(())
            })
        })?;
        if mismatches.into_inner() > 0 {
            fail!("some rebuilt shards do not match their checksums; run `peelfs scrub` while every disk is present");
        }
        redundancy.damage.extend(rotten.into_inner());
        report.damaged = self.damaged_files(&redundancy)?;
        Ok(Drill { report, reed_solomon_read: read.into_inner(), reed_solomon_rebuilt: rebuilt.into_inner() })
    }
}
