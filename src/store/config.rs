//! The pool's own record: its disks, its layouts, and the changes to them that are under way.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Store;
use super::geometry::Geometry;
use crate::code::Layout;
use crate::disk::{Disk, Disks, Member};
use crate::error::{Error, Result};
use crate::meta::{Reach, Recovered, Table, Tree, decode};

const DAMAGED: Error = Error::Damaged("the pool's configuration");

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LayoutId(u32);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Config {
    /// The layout of new stripes. Upkeep moves every other stripe to it.
    pub layout: LayoutId,
    /// A narrower layout, used only while `force` has left too few disks for the real one.
    pub interim: Option<LayoutId>,
    /// How many disks may be missing. During a reshape it is the lesser of the two layouts' tolerances.
    pub tolerance: u32,
    /// Whether shards are to be moved until the disks have equal room.
    pub rebalance: bool,
}

/// A layout in full, so that how it was found is no part of the format.
#[derive(Serialize, Deserialize)]
struct StoredLayout {
    r: u32,
    t: u32,
    edges: Vec<(u32, u32)>,
    slots: Vec<u32>,
    data: Vec<u32>,
}

impl From<&Layout> for StoredLayout {
    fn from(layout: &Layout) -> Self {
        let (edges, slots, data) = (layout.edges().into(), layout.slots().into(), layout.data_cells().into());
        StoredLayout { r: layout.r() as u32, t: layout.t() as u32, edges, slots, data }
    }
}

fn members(disks: &Disks) -> Vec<Member> {
    disks.all().iter().map(|disk| disk.member()).collect()
}

pub fn format(tree: &mut Tree, disks: &Disks, layout: &Layout) {
    let config = Config { layout: LayoutId(0), interim: None, tolerance: layout.t() as u32, rebalance: false };
    tree.put(Table::Layout.at(0), &StoredLayout::from(layout));
    tree.put(Table::Config.key(), &(config, members(disks)));
    tree.settle(true);
}

/// Reads the record, and makes `disks` the disks that it lists: those not found are missing, and others are dropped.
pub fn load(tree: &Tree, disks: &Disks) -> Result<(Config, BTreeMap<LayoutId, Arc<Geometry>>)> {
    let (config, members): (Config, Vec<Member>) = tree.get(&Table::Config.key())?.ok_or(DAMAGED)?;
    let mut layouts = BTreeMap::new();
    for (id, StoredLayout { r, t, edges, slots, data }) in tree.numbered(&Table::Layout.key())? {
        let id = LayoutId(u32::try_from(id).map_err(|_| DAMAGED)?);
        let layout =
            Layout::from_parts(r as usize, t as usize, edges, slots, data).ok().filter(|layout| layout.k() > 0);
        layouts.insert(id, Arc::new(Geometry::new(id, layout.ok_or(DAMAGED)?)));
    }
    if ![config.layout].iter().chain(&config.interim).all(|id| layouts.contains_key(id)) {
        return Err(DAMAGED);
    }
    disks.set_tolerance(config.tolerance as usize);
    disks.edit(|list| {
        let found = std::mem::take(list);
        for member in members {
            let disk = found.iter().find(|disk| disk.id == member.id).cloned().unwrap_or_else(|| Disk::new(member.id));
            let present = disk.link().is_some();
            disk.amend(|known| {
                *known = Member { path: if present { known.path.clone() } else { member.path.clone() }, ..member }
            });
            list.push(disk);
        }
    });
    Ok((config, layouts))
}

impl Store {
    /// The disks that a history lists, found without opening its index.
    pub fn members(disks: &Disks, found: &Recovered) -> Result<Vec<Member>> {
        let value = found.first_value(disks, &Table::Config.key())?.ok_or(DAMAGED)?;
        Ok(decode::<(Config, Vec<Member>)>(&value)?.1)
    }

    pub fn config(&self) -> Config {
        self.config.lock().clone()
    }

    /// Changes the record, saves it with the disks as they now stand, and waits until every disk that works has it.
    pub fn configure(&self, change: impl FnOnce(&mut Config)) -> Result<()> {
        self.check_writable()?;
        let record = || {
            {
                let mut state = self.state.write();
                let mut config = self.config.lock();
                change(&mut config);
                self.disks.set_tolerance(config.tolerance as usize);
                state.tree.put(Table::Config.key(), &(&*config, members(&self.disks)));
                state.tree.settle(true);
                state.version += 1;
            }
            self.recount();
        };
        // A commit that counted on a disk must be found again with that disk on its list.
        self.commit_after(record, Reach::All)
    }

    /// The id of `layout`, which is saved with the next commit if it is new.
    pub fn enrol(&self, layout: &Layout) -> LayoutId {
        let mut state = self.state.write();
        let mut layouts = self.layouts.write();
        if let Some(known) = layouts.values().find(|known| known.layout == *layout) {
            return known.id;
        }
        let id = LayoutId(layouts.last_key_value().map_or(0, |(last, _)| last.0.wrapping_add(1)));
        layouts.insert(id, Arc::new(Geometry::new(id, layout.clone())));
        state.tree.put(Table::Layout.at(id.0.into()), &StoredLayout::from(layout));
        state.tree.settle(true);
        id
    }

    /// The layout that the pool is meant to have.
    pub fn layout(&self) -> Layout {
        self.geometry(self.config().layout).layout.clone()
    }

    pub(super) fn geometry(&self, id: LayoutId) -> Arc<Geometry> {
        self.layouts.read()[&id].clone()
    }
}
