//! Finding out from their labels which of the named places are disks, and that they belong together.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Access, PoolOptions};
use crate::disk::{Disk, DiskError, Disks, Found, Label, Lane, Link, Medium, Pace, PoolId, Ticket};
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
    media.iter().find_map(|medium| {
        std::fs::read_dir(medium.path())
            .ok()?
            .find_map(|entry| Label::from_marker(entry.ok()?.file_name().to_str()?))
            .map(|label| label.pool)
    })
}

pub(super) fn probe_link(medium: &Arc<dyn Medium>, pace: Pace) -> Arc<Link> {
    Link::new(medium.clone(), Arc::default(), pace)
}

/// The disks among `media`, attached, and the newest of what their labels say.
pub(super) fn discover(media: &[Arc<dyn Medium>], options: &PoolOptions) -> Result<(Arc<Disks>, Labels)> {
    let exclusive = options.access != Access::Inspect;
    let inspections: Vec<_> =
        media.iter().map(|medium| inspect(&probe_link(medium, options.pace), exclusive)).collect();
    let found: Vec<_> = inspections.iter().map(Ticket::wait).collect();
    let mut labelled: Vec<(Label, Arc<Disk>)> = Vec::new();
    let mut unreadable = None;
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
            Err(DiskError::Busy) => return Err(Error::Busy(path)),
            Err(error) => {
                tracing::debug!("{path} cannot be read: {error}");
                unreadable
                    .get_or_insert(format!("{path} cannot be read ({error}); check its permissions and its drive"));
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
            fail!("{first} and {path} are the same disk of the pool, so one is a copy; name only one of them");
        }
        let disk = Disk::new(label.disk);
        disk.counters.checksum_errors.fetch_add((!intact).into(), Relaxed);
        disk.counters.damaged_label.store(!intact, Relaxed);
        disk.connect(Link::new(medium.clone(), disk.counters.clone(), options.pace));
        labelled.push((label, disk));
    }
    let Some((first, _)) = labelled.first() else {
        let nothing =
            "none of these is a disk of a pool; check that the drives are mounted, or make a pool with `peelfs create`";
        return Err(Error::Failed(unreadable.unwrap_or_else(|| nothing.into())));
    };
    let disks = Disks::new(first.pool, labelled.iter().map(|(_, disk)| disk.clone()).collect());
    let mut labels = Labels::default();
    for (label, _) in labelled {
        (labels.epoch, labels.floor) = (labels.epoch.max(label.epoch), labels.floor.max(label.floor));
        labels.expelled.extend(label.expelled);
    }
    labels.expelled.sort();
    labels.expelled.dedup();
    refuse_expelled(&disks, |disk| labels.expelled.contains(&disk.id))?;
    Ok((disks, labels))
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
