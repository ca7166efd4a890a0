//! The pool's own record: its disks, its layouts, and the changes to them that are under way.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::LayoutId;
use super::stripe::geometry::Geometry;
use crate::code::Layout;
use crate::disk::{Disk, DiskId, Disks, Member};
use crate::error::{Error, Result};
use crate::meta::{Key, Recovered, Table, Tree, decode};

const DAMAGED: Error = Error::Damaged("the pool's configuration");

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Config {
    /// The widest layout of new stripes. Upkeep rewrites the stripes that have neither it nor one of its narrower kin.
    pub layout: LayoutId,
    /// A narrower layout, used only while `force` has left too few disks for the real one.
    pub interim: Option<LayoutId>,
    /// How many disks may be missing. During a reshape it is the lesser of the two layouts' tolerances.
    pub tolerance: u32,
    /// Whether shards are to be moved until the disks have equal room.
    pub rebalance: bool,
    /// It has an entry of its own, which a reader of the format may ignore.
    #[serde(skip)]
    pub undo: Undo,
    /// It has an entry of its own too.
    #[serde(skip)]
    pub shaping: Shaping,
    /// Whether the pool has used a feature that release 0.2 must be kept from. The record's key tells.
    #[serde(skip)]
    pub is_of_format_3: bool,
}

/// What the operator has asked of the stripes' widths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shaping {
    /// Whether the locality was chosen, so that a rebalance may not raise it.
    pub is_locality_fixed: bool,
    /// What that was before the reshape under way, for a cancel.
    pub was_locality_fixed: bool,
    pub widening: Widening,
}

/// Which of the narrower stripes have yet to be rewritten.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Widening {
    #[default]
    None,
    /// As many as it takes for the pool to hold what a new one would, as `rebalance` asks.
    ForRoom,
    /// All for which there is room, as `reshape` asks. A widening for room follows.
    All,
}

/// What a cancel has to know about the changes that are under way. A program that ignores it may have ended them
/// since, so each part holds only while its change is unfinished.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Undo {
    /// The layout that the pool had before the reshape.
    pub layout: Option<LayoutId>,
    /// The disks that the rebalance is for.
    pub added: Vec<DiskId>,
    /// The disks that are leaving because the change that brought them was given up.
    pub rejected: Vec<DiskId>,
}

/// A layout in full, so that how it was found is no part of the format.
#[derive(PartialEq, Serialize, Deserialize)]
struct StoredLayout {
    r: u32,
    t: u32,
    edges: Vec<(u32, u32)>,
    slots: Vec<u32>,
    data: Vec<u32>,
}

impl StoredLayout {
    fn into_layout(self) -> Option<Layout> {
        if self == StoredLayout::from(&Layout::unprotected()) {
            return Some(Layout::unprotected());
        }
        Layout::from_parts(self.r as usize, self.t as usize, self.edges, self.slots, self.data).ok()
    }
}

impl From<&Layout> for StoredLayout {
    fn from(layout: &Layout) -> Self {
        let (edges, slots, data) = (layout.edges().into(), layout.slots().into(), layout.data_cells().into());
        StoredLayout { r: layout.r() as u32, t: layout.t() as u32, edges, slots, data }
    }
}

pub struct Configuration {
    disks: Arc<Disks>,
    config: Mutex<Config>,
    was_of_format_1: bool,
    /// The entry of [`Config::shaping`] as the tree has it, with the layout that it holds for. It is locked after the record.
    saved_shaping: Mutex<Option<(LayoutId, Shaping)>>,
    /// It is locked after the other two.
    layouts: RwLock<Layouts>,
}

#[derive(Default)]
struct Layouts {
    all: BTreeMap<LayoutId, Arc<Geometry>>,
    /// The pool's own, and then its narrower kin.
    family: Vec<Arc<Geometry>>,
    /// Those that the tree lacks. Writing begins with a change of the record, which saves them.
    unsaved: Vec<Arc<Geometry>>,
}

/// `layout` with the data cells that suit these disks. With data in every slot, one stripe keeps all of them busy.
fn arranged(layout: &Layout, disks: &Disks) -> Layout {
    if disks.has_platters() { layout.with_parity_last() } else { layout.clone() }
}

impl Layouts {
    /// A pool keeps the choice of data cells that it has for a code, so that no stripe is rewritten only for that.
    fn find_or_add(&mut self, layout: &Layout, disks: &Disks) -> Arc<Geometry> {
        if let Some(known) = self.all.values().find(|known| known.layout.is_same_code(layout)) {
            return known.clone();
        }
        self.add(arranged(layout, disks))
    }

    fn add(&mut self, layout: Layout) -> Arc<Geometry> {
        let mut ids = (0..=u32::MAX).map(LayoutId);
        let id = ids.find(|id| !self.all.contains_key(id)).expect("memory holds fewer layouts than there are ids");
        let geometry = Arc::new(Geometry::new(id, layout));
        self.all.insert(id, geometry.clone());
        self.unsaved.push(geometry.clone());
        geometry
    }

    fn set_own(&mut self, id: LayoutId, disks: &Disks) {
        if self.family.first().is_none_or(|own| own.id != id) {
            let own = self.all[&id].clone();
            let narrower = own.layout.and_narrower().split_off(1);
            self.family =
                [own].into_iter().chain(narrower.iter().map(|layout| self.find_or_add(layout, disks))).collect();
        }
    }

    fn save(&mut self, tree: &mut Tree) {
        for new in self.unsaved.drain(..) {
            tree.put(Table::Layout.at(new.id.0.into()), &StoredLayout::from(&new.layout));
        }
    }
}

/// The record's key names the format. A program of an earlier format finds no record, and so refuses the pool even if every
/// label that would have told it is gone.
fn key(format: u64) -> Key {
    Table::Config.at(format)
}

fn key_of_format_1() -> Key {
    Table::Config.key()
}

fn save(tree: &mut Tree, config: &Config, disks: &Disks) {
    let members: Vec<Member> = disks.all().iter().map(|disk| disk.member()).collect();
    tree.put(key(if config.is_of_format_3 { 3 } else { 2 }), &(config, members));
    if config.is_of_format_3 {
        tree.delete(key(2));
    }
    tree.delete(key_of_format_1());
    tree.end_transaction(true);
}

impl Configuration {
    /// Puts the record of a new pool into `tree`.
    pub(super) fn format(tree: &mut Tree, disks: &Disks, layout: &Layout) {
        tree.put(Table::Layout.at(0), &StoredLayout::from(&arranged(layout, disks)));
        save(
            tree,
            &Config {
                layout: LayoutId(0),
                interim: None,
                tolerance: layout.t() as u32,
                rebalance: false,
                undo: Undo::default(),
                shaping: Shaping::default(),
                is_of_format_3: false,
            },
            disks,
        );
    }

    /// Reads the record, and makes `disks` the disks that it lists: those not found are missing, and others are dropped.
    pub(super) fn load(tree: &Tree, disks: Arc<Disks>) -> Result<Configuration> {
        let (of_format_1, of_format_3) = (tree.get(&key_of_format_1())?, tree.get(&key(3))?);
        let (was_of_format_1, is_of_format_3) = (of_format_1.is_some(), of_format_3.is_some());
        let record = of_format_1.or(of_format_3).or(tree.get(&key(2))?);
        let (mut config, members): (Config, Vec<Member>) = record.ok_or(DAMAGED)?;
        config.is_of_format_3 = is_of_format_3;
        config.undo = tree.get(&Table::Undo.key())?.unwrap_or_default();
        let mut layouts = Layouts::default();
        for (id, stored) in tree.numbered::<StoredLayout>(&Table::Layout.key())? {
            let id = LayoutId(u32::try_from(id).map_err(|_| DAMAGED)?);
            layouts.all.insert(id, Arc::new(Geometry::new(id, stored.into_layout().ok_or(DAMAGED)?)));
        }
        if ![config.layout].iter().chain(&config.interim).all(|id| layouts.all.contains_key(id)) {
            return Err(DAMAGED);
        }
        config.undo.layout.take_if(|id| !layouts.all.contains_key(id));
        layouts.set_own(config.layout, &disks);
        let saved_shaping = Mutex::new(tree.get(&Table::Shaping.key())?);
        disks.set_tolerance(config.tolerance as usize);
        disks.edit(|list| {
            let found = std::mem::take(list);
            for member in members {
                let disk =
                    found.iter().find(|disk| disk.id == member.id).cloned().unwrap_or_else(|| Disk::new(member.id));
                disk.load(member);
                list.push(disk);
            }
        });
        let (config, layouts) = (Mutex::new(config), RwLock::new(layouts));
        Ok(Configuration { disks, config, was_of_format_1, saved_shaping, layouts })
    }

    /// Takes up [`Config::shaping`], or works it out if a release that knows nothing of it chose the layout. To such a
    /// release, stripes of `other_layouts` are a reshape under way.
    pub(super) fn load_shaping(&self, has_other_layouts: bool) {
        let own = self.layout();
        let config = &mut *self.config.lock();
        let saved = self.saved_shaping.lock().filter(|(layout, _)| *layout == config.layout);
        config.shaping = saved.map(|(_, shaping)| shaping).unwrap_or_else(|| {
            let disks = self.disks.all().iter().filter(|disk| !disk.is_leaving()).count();
            let is_locality_fixed =
                Layout::for_pool(disks, Some(own.t()), None).is_ok_and(|usual| usual.r() != own.r());
            let widening = if has_other_layouts { Widening::All } else { Widening::None };
            Shaping { is_locality_fixed, was_locality_fixed: true, widening }
        });
    }

    /// The disks that a history lists, found without opening its index.
    pub fn members(disks: &Disks, found: &Recovered) -> Result<Vec<Member>> {
        let value = found.first_value(disks, Table::Config)?.ok_or(DAMAGED)?;
        Ok(decode::<(Config, Vec<Member>)>(&value)?.1)
    }

    /// Whether the pool was of format 1 when it was opened.
    pub fn was_of_format_1(&self) -> bool {
        self.was_of_format_1
    }

    pub fn get(&self) -> Config {
        self.config.lock().clone()
    }

    /// Changes the record, and puts it into `tree` with the disks as they then stand.
    pub(super) fn change(&self, tree: &mut Tree, change: impl FnOnce(&mut Config)) {
        let mut config = self.config.lock();
        let before = config.undo.clone();
        change(&mut config);
        let Config { undo, rebalance, .. } = &mut *config;
        undo.added.retain(|id| *rebalance && self.disks.get(*id).is_some());
        undo.rejected.retain(|id| self.disks.get(*id).is_some_and(|disk| disk.is_leaving()));
        if *undo != before && *undo == Undo::default() {
            tree.delete(Table::Undo.key());
        } else if *undo != before {
            tree.put(Table::Undo.key(), undo);
        }
        let shaping = (config.layout, config.shaping);
        if self.saved_shaping.lock().replace(shaping) != Some(shaping) {
            tree.put(Table::Shaping.key(), &shaping);
        }
        let layouts = &mut *self.layouts.write();
        layouts.set_own(config.layout, &self.disks);
        layouts.save(tree);
        self.disks.set_tolerance(config.tolerance as usize);
        save(tree, &config, &self.disks);
    }

    /// The id of `layout`, which is put into `tree` if it is new.
    pub(super) fn add_layout(&self, tree: &mut Tree, layout: &Layout) -> LayoutId {
        let mut layouts = self.layouts.write();
        let id = layouts.find_or_add(layout, &self.disks).id;
        layouts.save(tree);
        tree.end_transaction(true);
        id
    }

    /// The code of `geometry` with its data in the fewest slots, which is put into `tree` if it is new.
    pub(super) fn with_parity_last(&self, tree: &mut Tree, geometry: &Geometry) -> Arc<Geometry> {
        let (wanted, mut layouts) = (geometry.layout.with_parity_last(), self.layouts.write());
        if let Some(known) = layouts.all.values().find(|known| known.layout == wanted) {
            return known.clone();
        }
        let new = layouts.add(wanted);
        layouts.save(tree);
        tree.end_transaction(true);
        new
    }

    /// The layout of new stripes that has the same code as `id`, or else `id`.
    pub(super) fn counterpart(&self, id: LayoutId) -> LayoutId {
        let Layouts { all, family, .. } = &*self.layouts.read();
        let is_alike =
            |own: &&Arc<Geometry>| own.id == id || all.get(&id).is_some_and(|it| it.layout.is_same_code(&own.layout));
        family.iter().find(is_alike).map_or(id, |own| own.id)
    }

    pub(super) fn geometry(&self, id: LayoutId) -> Option<Arc<Geometry>> {
        self.layouts.read().all.get(&id).cloned()
    }

    fn own_geometry(&self) -> Arc<Geometry> {
        self.layouts.read().family[0].clone()
    }

    /// Whether stripes of a layout may stay: it is the pool's own, or as tolerant and neither wider nor of more helpers.
    pub fn allows(&self, id: LayoutId) -> bool {
        let own = &self.own_geometry().layout;
        let is_kin = |other: &Layout| other.t() == own.t() && other.r() <= own.r() && other.width() <= own.width();
        self.geometry(id).is_some_and(|other| is_kin(&other.layout))
    }

    /// The layout that the pool is meant to have.
    pub fn layout(&self) -> Layout {
        self.own_geometry().layout.clone()
    }

    pub fn layout_of(&self, id: LayoutId) -> Option<Layout> {
        self.geometry(id).map(|geometry| geometry.layout.clone())
    }

    /// How many disks that layout may lose.
    pub fn t(&self) -> usize {
        self.own_geometry().layout.t()
    }

    /// How many disks its own layout puts a stripe on.
    pub fn width(&self) -> usize {
        self.own_geometry().layout.width()
    }

    /// The interim layout, while too few disks are left for the pool's own.
    fn interim(&self) -> Option<Arc<Geometry>> {
        let own = &self.own_geometry().layout;
        let interim = self.config.lock().interim;
        self.geometry(interim.filter(|_| self.disks.receivers().len() + own.t() < own.width())?)
    }

    /// The layouts that new stripes may get, the widest first.
    pub(super) fn writing_geometries(&self) -> Vec<Arc<Geometry>> {
        self.interim().map_or_else(|| self.layouts.read().family.clone(), |interim| vec![interim])
    }

    /// The widest layout that new stripes may get.
    pub(super) fn widest_geometry(&self) -> Arc<Geometry> {
        self.interim().unwrap_or_else(|| self.own_geometry())
    }

    /// Whether new stripes get the pool's own layout, and not an interim one.
    pub fn writes_own_layout(&self) -> bool {
        self.interim().is_none()
    }

    /// How many disks any stripe could lose if it was written now.
    pub fn margin(&self) -> usize {
        let layout = &self.widest_geometry().layout;
        layout.t().saturating_sub(layout.width().saturating_sub(self.disks.receivers().len()))
    }
}
