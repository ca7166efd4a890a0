//! Changing a pool's disks and layout.
//!
//! Each change is checked and recorded here, which is quick. The repair job then moves the data.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::create::enlist;
use super::discover::unusable;
use super::places::MAX_DISKS;
use super::{Forecast, NewDisks, PoolOptions, Watcher, absolute, flags_for, medium, resolve};
use crate::code::Layout;
use crate::disk::{Absence, Disk, DiskError, DiskId, Disks, Label, Medium, Standing, Transition, Wipe};
use crate::error::{Error, Result, fail};
use crate::store::{Catalog, Committer, Configuration, Epoch, Reclaimer, Shaping, Space, Store, Widening};
use crate::text::{count, shown, size, unescaped};
use crate::upkeep::Repairer;

/// A disk as a user names it: by its id, or by its last path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskName {
    typed: OsString,
    absolute: OsString,
}

impl DiskName {
    /// Resolves a relative path now, since the daemon has another working directory.
    pub fn new(typed: OsString) -> DiskName {
        DiskName { absolute: absolute(typed.as_ref()).into(), typed }
    }
}

pub struct Membership {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    config: Arc<Configuration>,
    catalog: Arc<Catalog>,
    space: Arc<Space>,
    reclaimer: Arc<Reclaimer>,
    committer: Arc<Committer>,
    repairer: Arc<Repairer>,
    watcher: Arc<Watcher>,
    forecast: Forecast,
    /// Held while the pool's disks or layout are changed. It keeps the source of new ids.
    changing: Mutex<fastrand::Rng>,
}

impl Membership {
    pub(super) fn new(
        store: &Store,
        repairer: Arc<Repairer>,
        watcher: Arc<Watcher>,
        options: &PoolOptions,
    ) -> Membership {
        Membership {
            disks: store.disks.clone(),
            epoch: store.epoch.clone(),
            config: store.config.clone(),
            catalog: store.catalog.clone(),
            space: store.space.clone(),
            reclaimer: store.reclaimer.clone(),
            committer: store.committer.clone(),
            repairer,
            watcher,
            forecast: Forecast::new(store),
            changing: Mutex::new(fastrand::Rng::with_seed(options.seed)),
        }
    }

    /// The path of a disk that is in the pool and is not leaving it.
    pub fn staying_path(&self, id: DiskId) -> Option<PathBuf> {
        self.disks.get(id).filter(|disk| !disk.is_leaving()).map(|disk| disk.path())
    }

    /// Every disk, with its last path.
    pub fn paths(&self) -> Vec<(DiskId, PathBuf)> {
        self.disks.all().iter().map(|disk| (disk.id, disk.path())).collect()
    }

    pub fn online_paths(&self) -> Vec<PathBuf> {
        self.disks.online().iter().map(|(disk, _)| disk.path()).collect()
    }

    pub fn find_disk(&self, name: &DiskName) -> Result<DiskId> {
        let (disks, path) = (self.disks.all(), resolve(name.absolute.as_ref()));
        let by_id = disks.iter().find(|disk| name.typed == *disk.id.to_string());
        // `status` prints some bytes of a path as escapes.
        let printed = resolve(unescaped(name.absolute.as_encoded_bytes()).as_ref());
        let by_path: Vec<_> = disks.iter().filter(|disk| [&path, &printed].contains(&&resolve(&disk.path()))).collect();
        match (by_id, &by_path[..]) {
            (Some(disk), _) | (None, &[disk]) => Ok(disk.id),
            (None, []) => fail!(
                "{} is not a disk of this pool; `peelfs status` shows their paths and ids",
                shown(name.typed.as_ref())
            ),
            (None, _) => fail!(
                "more than one disk was last seen at {}; name it by the id that `peelfs status` shows",
                shown(&path)
            ),
        }
    }

    fn disk(&self, id: DiskId) -> Result<Arc<Disk>> {
        self.disks.get(id).ok_or_else(|| Error::Failed(format!("disk {id} has left the pool")))
    }

    /// Checks, and makes if need be, a place that is to join the pool.
    pub fn new_disk(&self, path: PathBuf) -> Result<NewDisks> {
        self.epoch.check_writable()?;
        let label = medium(&path)?.marker().filter(|label| label.pool == self.disks.pool);
        match label.and_then(|label| self.disks.get(label.disk)) {
            Some(disk) if disk.standing() == Standing::Expelled => {
                fail!(
                    "{} was declared gone for good, so the pool never reads it again; use an empty directory, or empty this one",
                    shown(&path)
                )
            }
            Some(disk) if disk.link().is_none() => fail!(
                "{} is already a disk of this pool; take it back with `peelfs disk online MOUNTPOINT {}`",
                shown(&path),
                crate::text::quoted_path(&path)
            ),
            _ => {}
        }
        // A disk that was dropped, or whose adding was cut short, holds nothing that is needed.
        let expelled = |label: &Label| self.epoch.is_foreign(label);
        NewDisks::prepare(&[path], |label| {
            label.pool == self.disks.pool && self.disks.get(label.disk).is_none() && !expelled(label)
        })
    }

    /// Labels a new disk. It must join the others in the same step that records it, or a commit in between could name
    /// shards on a disk that the pool does not list.
    fn admit(&self, medium: &Arc<dyn Medium>, random: &mut fastrand::Rng, least: u64) -> Result<Arc<Disk>> {
        self.epoch.check_writable()?;
        if self.disks.all().len() >= MAX_DISKS {
            fail!("a pool has at most {MAX_DISKS} disks; remove one first");
        }
        let (disk, link) =
            self.watcher.hand_over(&**medium, || enlist(medium, &self.disks.all(), random, self.watcher.timing()))?;
        let (path, free) = (shown(medium.path()), link.space().free);
        let labelled = if free < least {
            Err(Error::Failed(format!(
                "{path} has {} free, and needs {} to take over; use a larger disk",
                size(free),
                size(least)
            )))
        } else {
            let mut wiped = Ok(Some(Wipe::default()));
            while let Ok(Some(wipe)) = wiped {
                wiped = self.reclaimer.wipe(&disk, wipe);
            }
            let written = wiped.and_then(|_| self.epoch.write_label(disk.id, &link));
            // Whatever is wrong with a new directory, another one will do.
            let plain =
                |error: DiskError| if medium.service().is_some() { error } else { DiskError::Io(error.to_string()) };
            written.map_err(|error| unusable(&**medium, &plain(error)))
        };
        labelled.inspect_err(|_| disk.disconnect(Absence::default()))?;
        Ok(disk)
    }

    pub fn add_disk(&self, medium: &Arc<dyn Medium>) -> Result<()> {
        let mut changing = self.changing.lock();
        self.epoch.joining(|| {
            let new = self.admit(medium, &mut changing, 0)?;
            self.committer.configure(|config| {
                config.undo.added.push(new.id);
                self.disks.edit(|list| list.push(new));
                config.rebalance = true;
            })
        })
    }

    pub fn replace_disk(&self, old: DiskId, medium: &Arc<dyn Medium>) -> Result<()> {
        let mut changing = self.changing.lock();
        let old = self.disk(old)?;
        let earlier = old.successor().and_then(|heir| self.disks.get(heir));
        if let Some(heir) = earlier.as_ref().filter(|heir| heir.online().is_some() && !heir.is_leaving()) {
            fail!(
                "{} is already being replaced by {}; let that end, or first undo it with `peelfs cancel`",
                shown(&old.path()),
                shown(&heir.path())
            );
        }
        // With other disks to spare, what the new one cannot take goes to them.
        let others = self.space.candidates().iter().filter(|other| other.disk.id != old.id).count();
        let held: u64 = earlier.iter().chain([&old]).map(|disk| self.catalog.share(disk.id).total()).sum();
        let least = if others >= self.config.layout().width() { 0 } else { held + self.space.floor_with(held) };
        self.epoch.joining(|| {
            let new = self.admit(medium, &mut changing, least)?;
            self.committer.configure(|config| {
                old.transit(Transition::Replace(new.id));
                let (counted, other) = if old.online().is_some() { (&old, &new) } else { (&new, &old) };
                counted.transit(Transition::Activate);
                other.transit(Transition::Vacate);
                // What an earlier replace moved to a disk that has failed has to be moved again.
                if let Some(earlier) = earlier {
                    earlier.transit(Transition::Remove);
                    earlier.transit(Transition::Vacate);
                    config.undo.rejected.push(earlier.id);
                }
                self.disks.edit(|list| list.push(new));
            })
        })
    }

    pub fn remove_disk(&self, id: DiskId) -> Result<()> {
        let _changing = self.changing.lock();
        self.epoch.check_writable()?;
        let (disk, layout) = (self.disk(id)?, self.config.layout());
        let path = shown(&disk.path());
        let mut staying = self.disks.all();
        staying.retain(|other| other.id != id && !other.is_leaving());
        let vacated = staying.iter().filter(|other| self.disks.is_vacated(other)).count();
        let staying = staying.len();
        let mut others = self.space.candidates();
        others.retain(|other| other.disk.id != id);
        self.committer.flush()?;
        let held = self.catalog.share(id).total();
        if staying < layout.width() {
            let smaller = self.forecast.fitting_layout(staying, layout.t(), Some(id));
            let reshape = smaller.map(|to| format!("first run `peelfs reshape` with `{}`, or ", flags_for(&to)));
            fail!(
                "the layout needs {} and only {staying} would be left; {}use `peelfs disk replace`",
                count(layout.width(), "disk"),
                reshape.unwrap_or_default()
            );
        }
        // Nothing misses a disk that is vacated, so every later stripe would lack a shard unnoticed.
        let is_needed = held > 0 || (staying - vacated < layout.width() && !self.disks.is_vacated(&disk));
        if is_needed && others.len() < layout.width() {
            fail!(
                "without {path} the layout needs {} that work, and there are {}; reconnect or replace the others first",
                count(layout.width(), "other disk"),
                others.len()
            );
        }
        let (room, used) = (self.forecast.capacity(&layout, Some(id)), self.catalog.sums().used_bytes());
        if held > 0 && room < used {
            fail!(
                "without {path} the pool holds {}, and {} is in use; delete files, add a disk, or use `peelfs disk replace`",
                size(room),
                size(used)
            );
        }
        self.committer.configure(|_| disk.transit(Transition::Remove))
    }

    /// Has the pool hold what a new one on its disks would.
    pub fn rebalance(&self) -> Result<()> {
        let _changing = self.changing.lock();
        self.epoch.check_writable()?;
        if let Some(disk) = self.disks.away().first() {
            fail!("a rebalance needs every disk; reconnect or replace {} before it", shown(&disk.path()));
        }
        self.committer.flush()?;
        let is_changing = self.repairer.is_reshaping() || self.disks.all().iter().any(|disk| disk.is_leaving());
        let layout = if is_changing { self.config.layout() } else { self.forecast.rebalanced().0 };
        layout.verify().map_err(|error| Error::Failed(error.to_string()))?;
        let id = self.committer.add_layout(&layout);
        self.committer.configure(|config| {
            if !is_changing {
                config.undo.layout = Some(std::mem::replace(&mut config.layout, id)).filter(|old| *old != id);
                config.shaping.was_locality_fixed = config.shaping.is_locality_fixed;
            }
            config.shaping.widening = config.shaping.widening.max(Widening::ForRoom);
        })
    }

    /// Has the pool move to `layout`. Unless its locality `is_locality_fixed`, a later rebalance may raise that.
    pub fn reshape(&self, layout: &Layout, is_locality_fixed: bool) -> Result<()> {
        let _changing = self.changing.lock();
        self.epoch.check_writable()?;
        layout.verify().map_err(|error| Error::Failed(error.to_string()))?;
        let unwell =
            self.disks.all().into_iter().find(|disk| disk.standing() == Standing::Active && disk.online().is_none());
        let (room, used) = (self.forecast.capacity(layout, None), self.catalog.sums().used_bytes());
        if self.space.candidates().len() < layout.width() {
            fail!("this layout needs {} that work", count(layout.width(), "disk"));
        } else if room < used {
            fail!(
                "with this layout the pool holds {}, and {} is in use; delete files or add a disk first{}",
                size(room),
                size(used),
                self.forecast.other_choice(layout.t())
            );
        } else if let Some(disk) = unwell.filter(|_| self.disks.quorum().absent > layout.t()) {
            fail!(
                "more disks are away than the new layout tolerates; reconnect or replace {} first",
                shown(&disk.path())
            );
        }
        let id = self.committer.add_layout(layout);
        let is_reshaping = self.repairer.is_reshaping();
        self.committer.configure(|config| {
            config.undo.layout = config.undo.layout.filter(|_| is_reshaping).or(Some(config.layout));
            let was_locality_fixed = config.shaping.was_locality_fixed;
            let was_locality_fixed = if is_reshaping { was_locality_fixed } else { config.shaping.is_locality_fixed };
            config.shaping = Shaping { is_locality_fixed, was_locality_fixed, widening: Widening::All };
            (config.layout, config.tolerance) = (id, config.tolerance.min(layout.t() as u32));
        })
    }
}
