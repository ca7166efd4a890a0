//! Letting disks go: at the end of a replace or a remove, and when the new disk of a replace has failed.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::job::Job;
use super::wait::Wait;
use super::{Evacuate, Upkeep};
use crate::disk::{Disk, Label, Lane, Standing};
use crate::error::Result;
use crate::text::shown;

impl Upkeep {
    /// Undoes a replace whose new disk has failed while the old one works, and counts on the new disk of one whose old
    /// disk has failed.
    pub(super) fn review_replacements(&self, evacuate: &Evacuate) -> Result<()> {
        for old in self.store.disks.all().into_iter().filter(|disk| disk.is_leaving()) {
            let Some(new) = old.successor().and_then(|id| self.store.disks.get(id)) else { continue };
            // One that has not turned up since the mount may only not have been named.
            let has_failed = new.was_seen() || evacuate.covers(new.id) || new.standing() == Standing::Expelled;
            match (old.online().is_some(), new.online().is_some()) {
                (true, false) if has_failed => {
                    tracing::warn!("{} has failed, so {} stays in the pool", shown(&new.path()), shown(&old.path()));
                    self.store.configure(|_| {
                        old.amend(|member| (member.leaving, member.standing) = (false, Standing::Active));
                        new.amend(|member| member.leaving = true);
                    })?;
                }
                (false, true) if new.standing() == Standing::Vacated => {
                    self.store.configure(|_| new.amend(|member| member.standing = Standing::Active))?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Drops the disks that are leaving, and excuses those that are missing, once they hold nothing.
    pub(super) fn release_disks(&self, job: &Job, evacuate: &Evacuate, waits: &mut BTreeSet<Wait>) -> Result<()> {
        self.store.await_seals();
        self.store.flush()?;
        for disk in self.store.disks.all() {
            let is_empty = || !self.store.redundancy(&[]).assigned.contains_key(&disk.id);
            if disk.is_leaving() {
                if is_empty() && self.can_do_without(&disk) && self.drop_disk(&disk)? {
                    job.report.lock().departed.push((disk.id, disk.member().path));
                } else {
                    waits.insert(Wait::Needed(disk.id));
                }
            } else if self.may_excuse(&disk, evacuate) && is_empty() {
                self.store.configure(|_| disk.amend(|member| member.standing = Standing::Vacated))?;
            }
        }
        Ok(())
    }

    /// Whether the pool is as safe and as writable without a disk that no stripe names.
    fn can_do_without(&self, disk: &Disk) -> bool {
        let disks = &self.store.disks;
        let (present, absent) = disks.attendance();
        match disk.successor().and_then(|id| disks.get(id)) {
            _ if disk.online().is_none() => true,
            Some(successor) => successor.online().is_some(),
            None => absent == 0 || present > (absent + 1).max(disks.tolerance() + 1),
        }
    }

    /// Says whether it dropped the disk, which it does not if another has failed meanwhile.
    fn drop_disk(&self, disk: &Arc<Disk>) -> Result<bool> {
        let (disks, predecessor) = (&self.store.disks, self.store.disks.predecessor(disk.id));
        // The disks that stay must have the whole journal before they are the only ones that count.
        self.store.configure(|_| ())?;
        if !self.can_do_without(disk) {
            return Ok(false);
        }
        self.store.configure(|_| {
            let successor = disk.successor().and_then(|id| disks.get(id));
            if let Some(new) = successor.filter(|new| new.standing() == Standing::Vacated) {
                new.amend(|member| member.standing = Standing::Active);
            }
            predecessor.iter().for_each(|old| old.amend(|member| member.successor = None));
            disks.edit(|list| list.retain(|other| other.id != disk.id));
        })?;
        if let Some(link) = disk.online()
            && let Err(error) = link.submit(Lane::Write, Label::wipe).wait()
        {
            tracing::warn!("{} has left the pool, but could not be emptied: {error}", shown(&disk.path()));
        }
        disk.disconnect(None);
        if predecessor.is_some() {
            // It kept the shards that went to other disks too.
            self.survey();
        }
        Ok(true)
    }
}
