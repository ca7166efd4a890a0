//! Making a new pool.

use std::sync::Arc;

use super::PoolOptions;
use super::discover::{hindered, unusable};
use crate::code::Layout;
use crate::disk::{Condition, Disk, DiskError, DiskId, Disks, Lane, Link, Medium, PoolId, Timing, Wipe};
use crate::error::{Error, Result, fail};
use crate::fs::{Fs, Relocator};
use crate::meta::Recovered;
use crate::store::{Labels, Store};
use crate::text::{shown, size};

/// A disk with less free space than this could hold little but the journal.
const SMALLEST_DISK: u64 = 2 << 20;

/// Attaches a medium as a disk with an id that none of `others` has. Nothing is written yet.
pub(super) fn enlist(
    medium: &Arc<dyn Medium>,
    others: &[Arc<Disk>],
    random: &mut fastrand::Rng,
    timing: Timing,
) -> Result<(Arc<Disk>, Arc<Link>)> {
    let mut id = DiskId(random.u32(..));
    while others.iter().any(|other| other.id == id) {
        id = DiskId(random.u32(..));
    }
    let (disk, path) = (Disk::new(id), shown(medium.path()));
    let link = Link::new(medium.clone(), disk.counters.clone(), timing);
    match link
        .submit(Lane::Watch, |link| {
            link.timed(false, |medium| {
                medium.service().map_or_else(|| medium.attach(true), |service| service.attach_new())
            })
            .and_then(|()| link.measure())
        })
        .wait()
    {
        Ok(()) if link.space().free >= SMALLEST_DISK => {}
        Ok(()) => {
            medium.detach();
            fail!("{path} has {} free, and a disk needs at least {}", size(link.space().free), size(SMALLEST_DISK));
        }
        Err(error) => return Err(unusable(&**medium, &error)),
    }
    disk.connect(link.clone());
    Ok((disk, link))
}

/// Makes a pool on `media`, which hold nothing. If it fails, they hold nothing again.
pub fn create(media: &[Arc<dyn Medium>], layout: &Layout, options: &PoolOptions) -> Result<PoolId> {
    layout.verify().map_err(|error| Error::Failed(error.to_string()))?;
    if media.len() < layout.width() {
        fail!("this layout needs {} disks", layout.width());
    }
    let mut random = fastrand::Rng::with_seed(options.seed);
    let pool = PoolId(random.u128(..).to_le_bytes());
    let disks =
        Disks::new(pool, options.key.create(pool, options.timing.clock.wall())?, Vec::new(), options.timing.clock);
    let enlisted = media.iter().try_for_each(|medium| {
        let (disk, _) = enlist(medium, &disks.all(), &mut random, options.timing)?;
        disks.edit(|list| list.push(disk));
        Ok(())
    });
    let created = enlisted.and_then(|()| {
        format(&disks, layout, options).inspect_err(|_| {
            for medium in media {
                let _ = super::discover::probe_link(medium, options.timing).submit(Lane::Write, Wipe::all).wait();
            }
        })
    });
    media.iter().for_each(|medium| medium.detach());
    created.map(|()| disks.pool)
}

fn format(disks: &Arc<Disks>, layout: &Layout, options: &PoolOptions) -> Result<()> {
    let store = Store::open(disks.clone(), Recovered::default(), Some(layout), options.store.clone())?;
    let formatted = store.committer.begin(Labels::default()).and_then(|()| {
        if options.is_locality_fixed {
            store.committer.configure(|config| config.shaping.is_locality_fixed = true)?;
        }
        Fs::new(&store, Arc::new(Relocator::new(&store)))
            .format(nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw())?;
        store.finish()
    });
    store.close();
    for disk in disks.all() {
        let Condition { hindrance, fault, .. } = disk.condition();
        if let Some(cause) = hindrance {
            return Err(hindered(&disk.path(), cause));
        } else if let Some((link, cause)) = disk.link().zip(fault) {
            return Err(unusable(&**link.medium(), &DiskError::Io(cause)));
        }
    }
    formatted
}
