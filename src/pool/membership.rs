//! Changing a pool's disks and layout.
//!
//! Each change is checked and recorded here, which is quick. The repair job then moves the data.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::create::enlist;
use super::directories::MOST_DISKS;
use super::{NewDirectories, Pool, resolve};
use crate::code::{Layout, usable_bytes};
use crate::disk::{Disk, DiskId, Label, Lane, Medium, Standing};
use crate::error::{Error, Result, fail};
use crate::text::{count, shown, size};

/// A disk as a user names it: by its id, or by its last path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskName {
    typed: OsString,
    absolute: OsString,
}

impl DiskName {
    /// Resolves a relative path now, since the daemon has another working directory.
    pub fn new(typed: OsString) -> DiskName {
        DiskName {
            absolute: std::path::absolute(&typed).map_or_else(|_| typed.clone(), PathBuf::into_os_string),
            typed,
        }
    }
}

impl Pool {
    pub fn find_disk(&self, name: &DiskName) -> Result<DiskId> {
        let (disks, path) = (self.store.disks.all(), resolve(name.absolute.as_ref()));
        let by_id = disks.iter().find(|disk| name.typed == *disk.id.to_string());
        let by_path: Vec<_> = disks.iter().filter(|disk| resolve(&disk.path()) == path).collect();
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
        self.store.disks.get(id).ok_or_else(|| Error::Failed(format!("disk {id} has left the pool")))
    }

    /// Checks, and makes if need be, a directory that is to join the pool.
    pub fn new_directory(&self, path: PathBuf) -> Result<NewDirectories> {
        self.store.check_writable()?;
        // A disk that was dropped, or whose adding was cut short, holds nothing that is needed.
        let expelled = |label: &Label| self.store.is_foreign(label);
        NewDirectories::prepare(&[path], |label| {
            label.pool == self.id() && self.store.disks.get(label.disk).is_none() && !expelled(label)
        })
    }

    /// Labels a new disk. It must join the others in the same step that records it, or a commit in between could name
    /// shards on a disk that the pool does not list.
    fn admit(&self, medium: &Arc<dyn Medium>, random: &mut fastrand::Rng, least: u64) -> Result<Arc<Disk>> {
        self.store.check_writable()?;
        if self.store.disks.all().len() >= MOST_DISKS {
            fail!("a pool has at most {MOST_DISKS} disks; remove one first");
        }
        self.watch.lock().forget(&**medium);
        let (disk, link) = enlist(medium, &self.store.disks.all(), random, self.options.pace)?;
        let (path, free) = (shown(medium.path()), link.space().free);
        let labelled = if free < least {
            Err(Error::Failed(format!(
                "{path} has {} free, and needs {} to take over; use a larger disk",
                size(free),
                size(least)
            )))
        } else {
            let written =
                link.submit(Lane::Write, Label::wipe).wait().and_then(|()| self.store.write_label(disk.id, &link));
            written.map_err(|error| {
                Error::Failed(format!("{path} cannot be used ({error}); name a directory that you may write to"))
            })
        };
        labelled.inspect_err(|_| disk.disconnect(None))?;
        Ok(disk)
    }

    pub fn add_disk(&self, medium: &Arc<dyn Medium>) -> Result<()> {
        let mut changing = self.changing.lock();
        let new = self.admit(medium, &mut changing, 0)?;
        self.store.configure(|config| {
            self.store.disks.edit(|list| list.push(new));
            config.rebalance = true;
        })
    }

    pub fn replace_disk(&self, old: DiskId, medium: &Arc<dyn Medium>) -> Result<()> {
        let mut changing = self.changing.lock();
        let old = self.disk(old)?;
        if let Some(heir) =
            old.member().successor.and_then(|heir| self.store.disks.get(heir)).filter(|heir| heir.online().is_some())
        {
            fail!(
                "{} is already being replaced by {}; `peelfs repair` finishes that",
                shown(&old.path()),
                shown(&heir.path())
            );
        }
        // With other disks to spare, what the new one cannot take goes to them.
        let others = self.store.candidates().iter().filter(|other| other.disk.id != old.id).count();
        let held = self.store.redundancy(&[]).assigned.get(&old.id).copied().unwrap_or(0);
        let least = if others >= self.store.layout().width() { 0 } else { held + self.store.floor() };
        let new = self.admit(medium, &mut changing, least)?;
        self.store.configure(|_| {
            old.amend(|member| (member.leaving, member.successor) = (true, Some(new.id)));
            if old.online().is_some() {
                new.amend(|member| member.standing = Standing::Vacated);
            }
            self.store.disks.edit(|list| list.push(new));
        })
    }

    pub fn remove_disk(&self, id: DiskId) -> Result<()> {
        let _changing = self.changing.lock();
        self.store.check_writable()?;
        let (disk, layout) = (self.disk(id)?, self.store.layout());
        let path = shown(&disk.path());
        let staying = self.store.disks.all().iter().filter(|other| other.id != id && !other.is_leaving()).count();
        let mut others = self.store.candidates();
        others.retain(|other| other.disk.id != id);
        self.store.flush()?;
        let held = self.store.redundancy(&[]).assigned.get(&id).copied().unwrap_or(0);
        if staying < layout.width() {
            let smaller =
                Layout::for_disks(staying, Some(layout.t()), None).or_else(|_| Layout::for_disks(staying, None, None));
            let reshape = smaller.map(|to| {
                format!("first run `peelfs reshape` with `--tolerate {} --locality {}`, or ", to.t(), to.r())
            });
            fail!(
                "the layout needs {} and only {staying} would be left; {}use `peelfs disk replace`",
                count(layout.width(), "disk"),
                reshape.unwrap_or_default()
            );
        }
        if held > 0 && others.len() < layout.width() {
            fail!(
                "the shards of {path} need {} that work, and there are {}; reconnect or replace the others first",
                count(layout.width(), "other disk"),
                others.len()
            );
        }
        let (room, used) = (self.room(&layout, Some(id)), self.store.capacity().used);
        if held > 0 && room < used {
            fail!(
                "without {path} the pool holds {}, and {} is in use; delete files, add a disk, or use `peelfs disk replace`",
                size(room),
                size(used)
            );
        }
        self.store.configure(|_| disk.amend(|member| member.leaving = true))
    }

    /// The bytes of data that the disks would hold under `layout` if they were empty.
    fn room(&self, layout: &Layout, without: Option<DiskId>) -> u64 {
        let (assigned, reserve) = (self.store.redundancy(&[]).assigned, self.store.reserve());
        let candidates = self.store.candidates();
        let staying = candidates.iter().filter(|candidate| Some(candidate.disk.id) != without);
        let rooms: Vec<u64> = staying
            .map(|disk| (disk.free + assigned.get(&disk.disk.id).unwrap_or(&0)).saturating_sub(reserve))
            .collect();
        usable_bytes(layout, &rooms)
    }

    /// The layout that `create` would give the disks that work. Without `tolerate`, the tolerance stays as it is.
    pub fn choose_layout(&self, tolerate: Option<usize>, locality: Option<usize>) -> Result<Layout> {
        let disks = self.store.candidates().len();
        if locality.is_none() && self.store.disks.attendance().1 > 0 {
            fail!(
                "some disks are away, so the layout would be chosen for only {disks}; reconnect or replace them, or give --locality"
            );
        }
        Layout::for_disks(disks, tolerate.or(Some(self.store.layout().t())), locality)
            .map_err(|error| Error::Failed(error.to_string()))
    }

    /// A layout of the same tolerance that would hold noticeably more on these disks, and how much more.
    pub fn roomier_layout(&self) -> Option<(Layout, u64)> {
        let (now, wider) = (self.room(&self.store.layout(), None), self.choose_layout(None, None).ok()?);
        let gain = self.room(&wider, None).checked_sub(now).filter(|gain| *gain > now / 100)?;
        Some((wider, gain))
    }

    pub fn reshape(&self, layout: &Layout) -> Result<()> {
        let _changing = self.changing.lock();
        self.store.check_writable()?;
        layout.verify().map_err(|error| Error::Failed(error.to_string()))?;
        let unwell = self
            .store
            .disks
            .all()
            .into_iter()
            .find(|disk| disk.standing() == Standing::Active && disk.online().is_none());
        let (room, used) = (self.room(layout, None), self.store.capacity().used);
        if self.store.candidates().len() < layout.width() {
            fail!("this layout needs {} that work", count(layout.width(), "disk"));
        } else if room < used {
            fail!(
                "with this layout the pool holds {}, and {} is in use; delete files or add a disk first",
                size(room),
                size(used)
            );
        } else if let Some(disk) = unwell.filter(|_| self.store.disks.attendance().1 > layout.t()) {
            fail!(
                "more disks are away than the new layout tolerates; reconnect, replace or remove {} first",
                shown(&disk.path())
            );
        }
        let id = self.store.enrol(layout);
        self.store.configure(|config| (config.layout, config.tolerance) = (id, config.tolerance.min(layout.t() as u32)))
    }
}
