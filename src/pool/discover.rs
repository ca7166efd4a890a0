//! Finding out from their labels which of the named places are disks, and that they belong together.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Access, PoolOptions};
use crate::bucket::is_bucket;
use crate::disk::{Disk, DiskError, Disks, Found, Hindrance, Label, Lane, Link, Medium, Pace, PoolId, Ticket};
use crate::error::{Error, Result, fail};
use crate::store::Labels;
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
        _ if medium.is_remote() => unreachable(medium.path(), error),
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
    /// The disks that were found, attached.
    pub disks: Arc<Disks>,
    /// The newest of what their labels say.
    pub labels: Labels,
    /// The places that could not be looked into.
    pub unreadable: Vec<(PathBuf, DiskError)>,
}

pub(super) fn probe_link(medium: &Arc<dyn Medium>, pace: Pace) -> Arc<Link> {
    Link::new(medium.clone(), Arc::default(), pace)
}

/// Finds the disks among `media`.
pub(super) fn discover(media: &[Arc<dyn Medium>], options: &PoolOptions) -> Result<Discovered> {
    let (exclusive, is_forced) = (options.access != Access::Inspect, options.access == Access::Force);
    let inspections: Vec<_> =
        media.iter().map(|medium| inspect(&probe_link(medium, options.pace), exclusive)).collect();
    let conclude = |inspection: &Ticket<Found>| match inspection.wait() {
        // A bucket that takes no lease can still be read.
        Err(DiskError::Hindered(Hindrance::Quota | Hindrance::Keys)) if options.access == Access::Read => {
            inspect(&probe_link(inspection.link().medium(), options.pace), false).wait()
        }
        found => found,
    };
    let found: Vec<_> = inspections.iter().map(conclude).collect();
    let mut labelled: Vec<(Label, Arc<Disk>)> = Vec::new();
    let mut unreadable = Vec::new();
    for (medium, found) in media.iter().zip(found) {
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
        if let Some((other, disk)) =
            labelled.iter().find(|(other, _)| other.pool != label.pool || other.disk == label.disk)
        {
            let first = shown(&disk.path());
            if other.pool != label.pool {
                fail!("{first} and {path} belong to different pools; name the disks of one pool only");
            }
            fail!(
                "{first} and {path} are the same disk of the pool, so one is a copy; name only the one that was in use last"
            );
        }
        let disk = Disk::new(label.disk);
        disk.counters.checksum_errors.fetch_add((!intact).into(), Relaxed);
        disk.counters.damaged_label.store(!intact, Relaxed);
        disk.connect(Link::new(medium.clone(), disk.counters.clone(), options.pace));
        labelled.push((label, disk));
    }
    let Some((first, _)) = labelled.first() else {
        match unreadable.first() {
            Some((path, DiskError::Hindered(cause))) => return Err(hindered(path, *cause)),
            Some((path, error)) if is_bucket(path) => return Err(unreachable(path, error)),
            Some((path, error)) => fail!("{} cannot be read ({error}); check the path and its drive", shown(path)),
            None => fail!(
                "none of these is a disk of a pool; check that the drives are mounted, or make a pool with `peelfs create`"
            ),
        }
    };
    if options.key.is_expected && labelled.iter().all(|(label, _)| *label == Label::new(label.pool, label.disk)) {
        fail!(
            "the labels hold the keys, and none of these disks has a sound one; name more disks, or put a saved label.a back"
        );
    }
    let keys = options.key.unlock(first.pool, &super::rings(labelled.iter().map(|(label, _)| label)))?;
    let disks = Disks::new(first.pool, keys, labelled.iter().map(|(_, disk)| disk.clone()).collect());
    let mut labels = Labels::default();
    labelled.iter().for_each(|(label, _)| labels.absorb(label));
    refuse_expelled(&disks, |disk| labels.expelled.contains(&disk.id))?;
    refuse_forked(&labels, &labelled)?;
    Ok(Discovered { disks, labels, unreadable })
}

/// `labels` is the newest of what those of `labelled` say.
pub(super) fn refuse_forked(labels: &Labels, labelled: &[(Label, Arc<Disk>)]) -> Result<()> {
    let (others, ours): (Vec<_>, Vec<_>) = labelled.iter().partition(|(label, _)| labels.is_forked_from(label));
    match others.first().zip(ours.iter().max_by_key(|(label, _)| label.floor)) {
        Some(((_, one), (_, other))) => fail!(
            "{} and {} are from two copies of the pool that have both been written to; name the disks of one copy only",
            shown(&one.path()),
            shown(&other.path())
        ),
        None => Ok(()),
    }
}

pub(super) fn refuse_expelled(disks: &Disks, is_expelled: impl Fn(&Disk) -> bool) -> Result<()> {
    let present: Vec<_> = disks.all().into_iter().filter(|disk| disk.link().is_some()).collect();
    let expelled: Vec<_> = present.iter().filter(|disk| is_expelled(disk)).map(|disk| shown(&disk.path())).collect();
    match expelled.len() {
        0 => Ok(()),
        all if all == present.len() => fail!(
            "these disks were forced apart and have different histories; name only the disks of the part that you want"
        ),
        _ => fail!(
            "{} was declared gone for good by a mount with `force`; leave it out, or empty it and use it as a new disk",
            expelled.join(", ")
        ),
    }
}
