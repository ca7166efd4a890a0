//! Finding out from their labels which of the named places are disks, and that they belong together.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::vetting::{Evidence, Labelled};
use super::{Access, KeySource, PoolOptions};
use crate::bucket::is_bucket;
use crate::clock::Clock;
use crate::crypto::KeyRing;
use crate::disk::{Disk, DiskError, Disks, Found, Hindrance, Keys, Label, Lane, Link, Medium, PoolId, Ticket, Timing};
use crate::error::{Error, Result, fail};
use crate::meta::{Recovered, recover_from};
use crate::text::shown;

/// Starts to attach a medium and read its label. One that is not a disk is let go again.
pub(super) fn inspect(link: &Arc<Link>, exclusive: bool) -> Ticket<Found> {
    link.submit(Lane::Watch, move |link| {
        link.timed(false, |medium| medium.attach(exclusive))?;
        let found = Label::read(link);
        if !matches!(found, Ok(Found::Disk { .. })) {
            link.medium().detach();
        }
        found
    })
}

/// The pool that the first labelled one of `media` belongs to, even if another process has it.
pub fn identify(media: &[Arc<dyn Medium>]) -> Option<PoolId> {
    media.iter().find_map(|medium| Some(medium.marker()?.pool))
}

pub fn of_different_pools(one: &Path, other: &Path) -> Error {
    Error::Failed(format!(
        "{} and {} belong to different pools; name the disks of one pool only",
        shown(one),
        shown(other)
    ))
}

pub(super) fn hindered(path: &Path, cause: Hindrance) -> Error {
    Error::Failed(format!("{} cannot be used: {cause}; {}", shown(path), cause.remedy()))
}

fn unreachable(bucket: &Path, error: &DiskError) -> Error {
    Error::Failed(format!("{} cannot be used: {error}; check its endpoint and the network", shown(bucket)))
}

/// Why a place cannot be a disk.
pub(super) fn unusable(medium: &dyn Medium, error: &DiskError) -> Error {
    let path = shown(medium.path());
    match error {
        DiskError::Busy => Error::Busy(path),
        DiskError::Leased(lessee) => Error::Leased(path, lessee.clone()),
        DiskError::Hindered(cause) => hindered(medium.path(), *cause),
        _ if medium.service().is_some() => unreachable(medium.path(), error),
        _ => Error::Failed(format!("{path} cannot be used ({error}); name a directory that you may write to")),
    }
}

/// The first fault of the machine that has stopped one of `disks`. It explains whatever fails after it.
pub(super) fn machine_fault(disks: &Disks) -> Option<Error> {
    let fault = |disk: &Arc<Disk>| {
        Some(hindered(&disk.path(), disk.condition().hindrance.filter(|cause| cause.is_machines())?))
    };
    disks.all().iter().find_map(fault)
}

/// Notes what kept `path` from being looked into, if anything, for those of `disks` that are absent and were last seen there.
pub(super) fn note_barrier(disks: &[Arc<Disk>], path: &Path, error: Option<&DiskError>) {
    let barrier = match error {
        // A shortage says nothing about the place, which may well be empty.
        Some(DiskError::Hindered(cause)) if cause.is_shortage() => return,
        Some(DiskError::Hindered(cause)) => Some(*cause),
        Some(DiskError::Leased(_) | DiskError::Busy) if is_bucket(path) => Some(Hindrance::TakenOver),
        _ => None,
    };
    for disk in disks.iter().filter(|disk| disk.path() == path) {
        disk.amend_absence(|absence| {
            absence.barrier = barrier;
            // Only the error tells a bucket that is out of reach from one that is empty.
            match error.filter(|_| is_bucket(path)) {
                Some(cause @ DiskError::Io(_)) => absence.fault = Some(cause.to_string()),
                Some(DiskError::NotFound) => absence.fault = None,
                _ => {}
            }
        });
    }
}

pub(super) struct Discovered {
    clock: Clock,
    /// The disks that were found, attached. There is at least one.
    pub labelled: Vec<Labelled>,
    /// The places that could not be looked into.
    pub unreadable: Vec<(PathBuf, DiskError)>,
}

pub(super) fn probe_link(medium: &Arc<dyn Medium>, timing: Timing) -> Arc<Link> {
    Link::new(medium.clone(), Arc::default(), timing)
}

/// Finds the disks among `media`.
pub(super) fn discover(media: &[Arc<dyn Medium>], options: &PoolOptions) -> Result<Discovered> {
    let (exclusive, is_forced) = (options.access != Access::Inspect, options.access == Access::Force);
    let inspections: Vec<_> =
        media.iter().map(|medium| inspect(&probe_link(medium, options.timing), exclusive)).collect();
    let conclude = |inspection: &Ticket<Found>| match inspection.wait() {
        // A bucket that takes no lease can still be read.
        Err(DiskError::Hindered(Hindrance::Quota | Hindrance::Keys)) if options.access == Access::Read => {
            inspect(&probe_link(inspection.link().medium(), options.timing), false).wait()
        }
        found => found,
    };
    let found: Vec<_> = inspections.iter().map(conclude).collect();
    let mut found = Vec::from_iter(media.iter().zip(found));
    // A disk that is known only by its marker gives way to those with labels.
    found.sort_by_key(|(_, found)| matches!(found, Ok(Found::Disk { label, .. }) if label.is_blank()));
    let mut labelled: Vec<Labelled> = Vec::new();
    let mut unreadable = Vec::new();
    for (medium, found) in found {
        let path = shown(medium.path());
        let (label, intact) = match found {
            Ok(Found::Disk { label, intact }) => (label, intact),
            Ok(Found::Nothing) | Err(DiskError::NotFound) => continue,
            Ok(Found::Newer { version, features }) => {
                fail!(
                    "{path} is in a newer format (version {version}, features {features:#x}) than this peelfs knows; upgrade peelfs"
                )
            }
            Err(error @ (DiskError::Busy | DiskError::Leased(_))) => return Err(unusable(&**medium, &error)),
            Err(DiskError::Hindered(cause)) if cause.is_shortage() || (is_forced && cause != Hindrance::NoBucket) => {
                return Err(hindered(medium.path(), cause));
            }
            Err(error) => {
                tracing::debug!("{path} cannot be read: {error}");
                unreadable.push((medium.path().to_owned(), error));
                continue;
            }
        };
        if let Some(Labelled { label: other, disk }) =
            labelled.iter().find(|other| other.label.pool != label.pool || other.label.disk == label.disk)
        {
            let first = shown(&disk.path());
            if label.is_blank() && !other.is_blank() {
                tracing::warn!("{path} has no sound label and does not go with {first}, so it is left alone");
                medium.detach();
                continue;
            } else if other.pool != label.pool {
                return Err(of_different_pools(&disk.path(), medium.path()));
            }
            fail!(
                "{first} and {path} are the same disk of the pool, so one is a copy; name only the one that was in use last"
            );
        }
        let disk = Disk::new(label.disk);
        disk.counters.checksum_errors.fetch_add((!intact).into(), Relaxed);
        disk.counters.damaged_label.store(!intact, Relaxed);
        disk.connect(Link::new(medium.clone(), disk.counters.clone(), options.timing));
        labelled.push(Labelled { label, disk });
    }
    if labelled.is_empty() {
        match unreadable.first() {
            Some((path, DiskError::Hindered(cause))) => return Err(hindered(path, *cause)),
            Some((path, error)) if is_bucket(path) => return Err(unreachable(path, error)),
            Some((path, error)) => fail!("{} cannot be read ({error}); check the path and its drive", shown(path)),
            None => fail!(
                "none of these is a disk of a pool; check that the drives are mounted, or make a pool with `peelfs create`"
            ),
        }
    }
    Ok(Discovered { clock: options.timing.clock, labelled, unreadable })
}

impl Discovered {
    pub fn pool(&self) -> PoolId {
        self.labelled[0].label.pool
    }

    pub fn disks(&self) -> Vec<Arc<Disk>> {
        self.labelled.iter().map(|one| one.disk.clone()).collect()
    }

    pub fn rings(&self) -> Vec<KeyRing> {
        self.labelled.iter().filter_map(|one| one.label.ring.clone()).collect()
    }

    /// Whether a key ring is needed. If the labels disagree, the journals beside the rings tell, or else the majority.
    fn is_encrypted(&self) -> bool {
        let (with, mut without): (Vec<_>, Vec<_>) = self.labelled.iter().partition(|one| one.label.ring.is_some());
        without.retain(|one| !one.label.is_blank());
        let has_plain_journal = |Labelled { disk, .. }: &&Labelled| {
            let recover = |link| recover_from(&Keys::Plain(self.pool()), &[(disk.clone(), link)], &BTreeMap::new());
            disk.online().is_some_and(|link| recover(link).is_ok())
        };
        with.len() >= without.len().max(1) && (without.is_empty() || !with.iter().all(has_plain_journal))
    }

    /// Whether a disk that is not here may have a key that these have missed. A change reaches at least half of them.
    pub fn may_lack_keys(&self) -> bool {
        let active = self.labelled.iter().filter_map(|one| one.label.signature).map(|it| it.active_disks).max();
        self.is_encrypted() && active.is_none_or(|active| active == 0 || 2 * self.rings().len() <= active as usize)
    }

    /// Unlocks the disks, and reads their newest history.
    pub fn open(&self, key: &KeySource) -> Result<(Arc<Disks>, Evidence, Recovered)> {
        let has_no_labels = self.labelled.iter().all(|one| one.label.is_blank() && one.label.ring.is_none());
        let keys_are_lost = || {
            let message = "none of these disks has a sound label, where an encrypted pool has its keys; name more disks, or run `peelfs key restore`";
            Error::Failed(message.into())
        };
        if has_no_labels && key.is_expected {
            return Err(keys_are_lost());
        }
        let rings = if self.is_encrypted() { self.rings() } else { Vec::new() };
        let disks = Disks::new(self.pool(), key.unlock(self.pool(), &rings)?, self.disks(), self.clock);
        let blame =
            |error| machine_fault(&disks).unwrap_or_else(|| if has_no_labels { keys_are_lost() } else { error });
        let (evidence, found) = Evidence::gather(&disks, self.labelled.clone()).map_err(blame)?;
        Ok((disks, evidence, found))
    }
}
