//! The catalog as compaction uses it: which stripes are worth copying out.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Catalog;
use super::tables::{DEAD, Rank};
use crate::error::Result;
use crate::meta::Tree;
use crate::store::stripe::Stripe;
use crate::store::stripe::segment::Count;
use crate::store::stripe::weight::Weight;
use crate::store::{SegmentId, Usage};

/// The most stripes that compaction chooses among.
const MAX_VICTIMS: usize = 1024;

pub struct Victims<'a>(&'a Catalog);

impl Catalog {
    pub fn victims(&self) -> Victims<'_> {
        Victims(self)
    }
}

impl Victims<'_> {
    /// Some of the stripes with live bytes that `choose` accepts, the emptiest first. If it accepts a stripe, it must
    /// accept those that are as full and shorter.
    pub fn emptiest(&self, choose: impl Fn(&Usage) -> bool) -> Result<Vec<Usage>> {
        let usage = |(stripe, live): (&Arc<Stripe>, Count)| (stripe.segment, Usage::of(stripe, live));
        let recounted: BTreeMap<_, _> = self.0.ledger.read().recounted().map(usage).collect();
        let (mut found, mut next) = (Vec::new(), Some(Rank::first(DEAD + 1)));
        while let Some(from) = next.take().filter(|_| found.len() < MAX_VICTIMS) {
            let tree = self.0.tree.read();
            let Some(rank) = from.find(&tree)? else { break };
            next = rank.successor();
            if !recounted.contains_key(&rank.segment)
                && !self.is_costly(rank.segment)
                && let Some(stripe) = self.0.stripe_in(&tree, rank.segment)?
            {
                match Usage::of(&stripe, self.0.live_in(&tree, rank.segment)?) {
                    usage if choose(&usage) => found.push(usage),
                    _ => next = rank.fullness.checked_add(1).map(Rank::first),
                }
            }
        }
        found.extend(recounted.into_values().filter(&choose));
        found.retain(|usage| usage.live > 0 && !self.is_costly(usage.segment));
        found.sort_by_key(|usage| ((u64::from(usage.packed_live) << 16) / u64::from(usage.packed_len), usage.live));
        Ok(found)
    }

    pub fn usage_of(&self, stripe: &Stripe) -> Result<Usage> {
        Ok(Usage::of(stripe, self.0.live_in(&self.0.tree.read(), stripe.segment)?))
    }

    /// Notes that compacting a stripe would add more metadata than it frees. Its dead bytes no longer count as free.
    pub fn note_costly(&self, usage: &Usage) {
        self.0.ledger.write().note_costly(usage);
    }

    pub fn is_costly(&self, segment: SegmentId) -> bool {
        self.0.ledger.read().is_costly(segment)
    }

    /// Lets compaction weigh the costly stripes again, as it must once a snapshot has gone.
    pub fn reconsider_costly(&self) {
        self.0.ledger.write().reconsider_all();
    }

    /// Corrects what the live bytes of `stripe` take. The caller has weighed them under this lock of the tree.
    pub fn correct_weight(&self, tree: &Tree, stripe: &Stripe, live: Weight) -> Result<()> {
        let count = self.0.live_in(tree, stripe.segment)?;
        if live.written > 0 && u64::from(count.bytes) == live.written && u64::from(count.packed) != live.stored {
            self.0.track(tree, [stripe.segment])?;
            self.0.ledger.write().set_packed(stripe, live.stored as u32);
            self.0.versions.advance();
        }
        Ok(())
    }
}
