//! The catalog as the write path uses it: transactions count bytes, the writer adds stripes, and a commit saves both.

use super::Catalog;
use super::obsolete::Obsolete;
use super::records::DAMAGED;
use super::tables::{self, Rank};
use crate::error::Result;
use crate::meta::Tree;
use crate::store::SegmentId;
use crate::store::stripe::Stripe;
use crate::store::stripe::segment::Summary;
use crate::store::stripe::weight::Turned;
use crate::store::version::Version;

pub struct CatalogChanges<'a>(&'a Catalog);

impl Catalog {
    pub(in crate::store) fn changes(&self) -> CatalogChanges<'_> {
        CatalogChanges(self)
    }
}

impl CatalogChanges<'_> {
    /// Changes counts of live bytes that are tracked, as a transaction ends.
    pub(in crate::store) fn adjust(&self, changes: &[Turned]) {
        let mut ledger = self.0.ledger.write();
        changes.iter().for_each(|change| ledger.adjust(*change));
    }

    /// Adds a stripe whose shards are durable. With `keep`, it stays until [`Self::let_go`] even if it is dead.
    pub(in crate::store) fn insert(&self, stripe: Stripe, summary: Summary, keep: bool) {
        let mut ledger = self.0.ledger.write();
        ledger.insert(stripe, summary, keep);
        self.0.versions.advance();
    }

    pub(in crate::store) fn let_go(&self, segment: SegmentId) {
        let mut ledger = self.0.ledger.write();
        ledger.let_go(segment);
        self.0.versions.advance();
    }

    /// Saves the counts of live bytes, which must be those of the captured `version`, and drops dead stripes.
    pub(in crate::store) fn save_counts(&self, tree: &mut Tree, version: Version) {
        let mut ledger = self.0.ledger.write();
        for stripe in ledger.save_counts(tree) {
            self.0.obsolete.lock().add(Obsolete { stripe, copy: None, version, is_confirmed: true });
        }
    }

    /// Saves the records of stripes that are new or have changed. A new one takes the place of its tails.
    pub(in crate::store) fn save_records(&self, tree: &mut Tree) {
        self.0.ledger.write().save_records(tree);
    }

    /// Lists a page of the stripes of format 1, and returns the bytes of their segments. No commit may be under way.
    pub(in crate::store) fn upgrade_page(&self, tree: &mut Tree) -> Result<u64> {
        let mut ledger = self.0.ledger.write();
        let Some(first) = ledger.totals().unlisted else { return Ok(0) };
        let stripes = self.0.records.counted_page(tree, first, self.0.page)?;
        for (stripe, live) in &stripes {
            let group = ledger.groups().id_of(stripe).ok_or(DAMAGED)?;
            tables::list_in_group(tree, group, stripe.segment, true);
            Rank::of(stripe, *live).list(tree, true);
        }
        let last = stripes.last().filter(|_| stripes.len() == self.0.page);
        ledger.set_unlisted(last.and_then(|(stripe, _)| stripe.segment.successor()));
        self.0.versions.advance();
        Ok(stripes.iter().map(|(stripe, _)| u64::from(stripe.len)).sum())
    }
}
