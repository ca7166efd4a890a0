//! Reshaping: rewriting the stripes that cannot stay as they are.
//!
//! Those are the stripes of a layout that the pool has left, the narrow ones after `reshape` has asked for a wider layout,
//! and those with a shard that no disk has room for.

use std::sync::Arc;

use super::job::Job;
use super::rewrite::{Rewrite, Rewriter, Selection};
use super::wait::Wait;
use crate::disk::{Disk, Disks};
use crate::error::Result;
use crate::store::{Catalog, Committer, Config, Configuration, LayoutId, Store, Widening};

const WORK: &str = "the reshape";

/// A reshape that is under way.
pub struct Reshape {
    layout: LayoutId,
    /// Whether it widens the narrow stripes.
    widens: bool,
    /// Whether it rewrites stripes that the rebuild found no room for.
    helps_rebuild: bool,
    rewrite: Rewrite,
}

impl Reshape {
    /// Whether the rebuild may now get further.
    pub fn has_helped_rebuild(&self) -> bool {
        self.helps_rebuild && self.rewrite.has_written
    }
}

pub struct Reshaper {
    disks: Arc<Disks>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    committer: Arc<Committer>,
    rewriter: Arc<Rewriter>,
}

impl Reshaper {
    pub fn new(store: &Store, rewriter: Arc<Rewriter>) -> Reshaper {
        Reshaper {
            disks: store.disks.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            committer: store.committer.clone(),
            rewriter,
        }
    }

    /// Whether the stripes of a layout have to go.
    fn is_foreign(&self, layout: LayoutId) -> bool {
        !self.config.allows(layout)
    }

    fn has_foreign_stripes(&self) -> bool {
        self.catalog.sums().layouts().into_keys().any(|layout| self.is_foreign(layout))
    }

    /// Whether narrow stripes are to be widened, as they also are once a pool has disks enough to leave an interim layout.
    fn widens(&self, config: &Config) -> bool {
        config.shaping.widening == Widening::All
            || config.interim.is_some_and(|interim| self.catalog.sums().layouts().contains_key(&interim))
    }

    pub fn is_unfinished(&self) -> bool {
        let config = self.config.get();
        self.config.writes_own_layout()
            && (config.tolerance as usize != self.config.t() || self.has_foreign_stripes() || self.widens(&config))
    }

    /// Begins one, unless the pool is too short of disks for its own layout. If the rebuild `lacks_room` for some shards,
    /// their stripes are rewritten too. A replace is left to wait, since its old disk is to stay whole.
    pub fn begin(&self, job: &Job, lacks_room: bool) -> Result<Option<Reshape>> {
        if !self.config.writes_own_layout() {
            return Ok(None);
        }
        let config = self.config.get();
        self.rewriter.settle()?;
        let (mut layouts, widens) = (self.catalog.sums().layouts(), self.widens(&config));
        layouts.retain(|layout, _| self.is_foreign(*layout) || (widens && *layout != config.layout));
        job.expect(
            layouts.values().fold(0, |sum: u64, len| sum.saturating_add(*len)).min(self.catalog.sums().live_bytes()),
        );
        let (all_of, to_widen) = layouts.into_keys().partition(|layout| self.is_foreign(*layout));

        let is_in_replace = |disk: &Disk| disk.successor().is_some() || self.disks.predecessor(disk.id).is_some();
        let unplaced = self.disks.all().into_iter().filter(|disk| lacks_room && !is_in_replace(disk));
        let (leaving, staying): (Vec<_>, Vec<_>) = unplaced.partition(|disk| disk.is_leaving());
        // A bucket whose quota is full still shows room, so the new stripe would be fetched and sent there in vain.
        let is_overfull = |disk: &&Arc<Disk>| {
            disk.online().is_some_and(|link| !link.space().quota_full) && self.catalog.share(disk.id).owed > 0
        };
        let selection = Selection {
            all_of,
            to_widen,
            overfull: staying.iter().filter(is_overfull).map(|disk| disk.id).collect(),
            undrained: leaving.iter().map(|disk| disk.id).collect(),
            ..Selection::default()
        };
        let rewrite = self.rewriter.begin(WORK, selection);
        Ok(Some(Reshape { layout: config.layout, widens, helps_rebuild: lacks_room, rewrite }))
    }

    /// Does one batch, and says whether there may be more.
    pub fn advance(&self, reshape: &mut Reshape, job: &Job) -> Result<bool> {
        self.rewriter.advance(&mut reshape.rewrite, job)
    }

    /// Gives the pool the tolerance of its layout if no stripe is left to rewrite, and otherwise says what those wait for.
    pub fn finish(&self, reshape: &Reshape) -> Result<Option<Wait>> {
        self.rewriter.settle()?;
        let (config, t, wait) = (self.config.get(), self.config.t() as u32, reshape.rewrite.wait);
        if config.layout != reshape.layout || (self.widens(&config) && !reshape.widens) {
            // Whoever has changed the layout again asks for another reshape.
            return Ok(None);
        } else if self.has_foreign_stripes() {
            return Ok(wait.or(Some(Wait::Lost(WORK))));
        } else if reshape.widens && wait.is_some() {
            return Ok(wait);
        }
        let is_rebalance = config.shaping.widening == Widening::ForRoom;
        let has_undo = config.undo.layout.is_some() && !is_rebalance;
        if config.tolerance != t || config.interim.is_some() || has_undo || reshape.widens {
            self.committer.configure(|now| {
                if now.layout == reshape.layout && now.shaping == config.shaping {
                    (now.tolerance, now.interim) = (t, None);
                    now.undo.layout.take_if(|_| now.shaping.widening != Widening::ForRoom);
                    now.shaping.widening = now.shaping.widening.min(Widening::ForRoom);
                }
            })?;
        }
        Ok(None)
    }
}
