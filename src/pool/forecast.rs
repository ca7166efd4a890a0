//! What the pool would hold with another layout, without a disk, or after a rebalance.

use std::sync::Arc;

use crate::code::Layout;
use crate::disk::{DiskId, Disks};
use crate::error::{Error, Result, fail};
use crate::store::{Balance, Catalog, Configuration, Space, Store};

pub struct Forecast {
    disks: Arc<Disks>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
}

/// The flags of `reshape` that ask for `layout`.
pub fn flags_for(layout: &Layout) -> String {
    match layout.t() {
        0 => "--tolerate 0".into(),
        t => format!("--tolerate {t} --locality {}", layout.r()),
    }
}

impl Forecast {
    pub(super) fn new(store: &Store) -> Forecast {
        Forecast {
            disks: store.disks.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
        }
    }

    /// The bytes of data that the disks would hold under `layout` if they had no stripes.
    pub fn capacity(&self, layout: &Layout, without: Option<DiskId>) -> u64 {
        let (reserve, candidates) = (self.space.reserve(), self.space.candidates());
        let staying = candidates.iter().filter(|candidate| Some(candidate.disk.id) != without);
        let room = |free: u64, disk| (free + self.catalog.share(disk).total()).saturating_sub(reserve);
        self.space.fit_with(layout, &Vec::from_iter(staying.map(|one| room(one.free, one.disk.id))))
    }

    /// What the pool holds and what it would under `layout`, if that is less and still enough for its data.
    pub fn shrinkage(&self, layout: &Layout) -> Option<(u64, u64)> {
        let (now, then) = (self.capacity(&self.config.layout(), None), self.capacity(layout, None));
        (then < now - now / 1000 && then >= self.catalog.sums().used_bytes()).then_some((now, then))
    }

    /// The layout with the most tolerance up to `t`, and at least 1, that holds the data on `disks` disks.
    pub fn fitting_layout(&self, disks: usize, t: usize, without: Option<DiskId>) -> Option<Layout> {
        let mut layouts = (1..=t.min(disks)).rev().filter_map(|t| Layout::for_disks(disks, Some(t), None).ok());
        layouts.find(|layout| self.capacity(layout, without) >= self.catalog.sums().used_bytes())
    }

    /// The end of a refusal to reshape to the tolerance `t`, if there is a choice that would be granted.
    pub(super) fn other_choice(&self, t: usize) -> String {
        let choice = self.fitting_layout(self.space.candidates().len(), t.max(self.config.t()), None);
        choice.map(|layout| format!(", or reshape with `{}`, which fits", flags_for(&layout))).unwrap_or_default()
    }

    /// The layout that `create` would give the disks that work. Without `tolerate`, the tolerance stays as it is.
    pub fn choose_layout(&self, tolerate: Option<usize>, locality: Option<usize>) -> Result<Layout> {
        let (disks, t) = (self.space.candidates().len(), tolerate.unwrap_or(self.config.t()));
        if locality.is_none() && self.disks.quorum().absent > 0 {
            fail!(
                "some disks are away, so the layout would be chosen for only {disks}; reconnect or replace them, or give --locality"
            );
        }
        Layout::for_pool(disks, Some(t), locality).map_err(|error| {
            let (error, other) = (error.to_string(), self.other_choice(t));
            // The code's own suggestions count the disks, and not the bytes.
            let cause = error.split([';', ':']).next().filter(|_| error.contains(" needs "));
            Error::Failed(cause.map_or(error.clone(), |cause| format!("{cause}; add disks first{other}")))
        })
    }

    /// The layout that `create` would choose at the pool's tolerance, if it has a greater locality than the pool's.
    fn wider_layout(&self) -> Option<Layout> {
        let own = self.config.layout();
        self.choose_layout(None, None).ok().filter(|wider| wider.r() > own.r())
    }

    /// The layout that a rebalance would leave the pool with, and the bytes that it would gain if they are worth it.
    pub fn rebalanced(&self) -> (Layout, u64) {
        let balance = Balance::of(&self.space, &self.catalog);
        let (own, ideal) = (self.config.layout(), balance.ideal());
        let wider = (!self.config.get().shaping.is_locality_fixed).then(|| self.wider_layout()).flatten();
        let wider = wider.map(|wider| (balance.ideal_with(&wider), wider));
        let (ideal, layout) = wider.filter(|(more, _)| *more > ideal + balance.negligible()).unwrap_or((ideal, own));
        (layout, balance.noticeable_gain(ideal))
    }

    /// A layout that would hold noticeably more than the locality that was chosen allows, and how much more.
    pub fn roomier_layout(&self) -> Option<(Layout, u64)> {
        let wider = self.wider_layout().filter(|_| self.config.get().shaping.is_locality_fixed)?;
        let now = self.capacity(&self.config.layout(), None);
        let gain = self.capacity(&wider, None).checked_sub(now).filter(|gain| *gain > now / 100)?;
        Some((wider, gain))
    }
}
