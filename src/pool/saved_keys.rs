//! Putting a saved key ring back on the disks.

use std::sync::Arc;

use super::discover::{Discovered, discover};
use super::vetting::{Evidence, Labelled};
use super::{Access, PoolOptions};
use crate::crypto::KeyRing;
use crate::disk::{Disks, Keys, Label, Lane, Medium, Standing};
use crate::error::{Result, fail};
use crate::store::Configuration;
use crate::text::shown;

/// Makes the keys of the `saved` label the pool's, on however few disks there are. Unless the access is
/// [`Access::Force`], no key that these or the other disks may have is given up for them, and none that was removed comes back.
pub fn restore_keys(media: &[Arc<dyn Medium>], saved: &Label, options: &PoolOptions) -> Result<()> {
    let found = discover(media, &PoolOptions { access: Access::Write, ..options.clone() });
    let restored = found.and_then(|found| restore(found, saved, options));
    media.iter().for_each(|medium| medium.detach());
    restored
}

fn restore(found: Discovered, saved: &Label, options: &PoolOptions) -> Result<()> {
    let Some(ring) = saved.ring.as_ref().filter(|_| saved.pool == found.pool()) else {
        fail!("that file holds no keys of this pool; give one that was saved from these disks");
    };
    let unlocked = options.key.open(std::slice::from_ref(ring))?;
    let (master, current) = (Arc::new(unlocked.master), found.rings());
    let disks = Disks::new(saved.pool, (Keys::Secret(master.clone()), None), found.disks(), options.timing.clock);
    // Only the pool's own master key can read its journal.
    let history = Evidence::gather(&disks, found.labelled.clone())?.1;
    let (epoch, mut members) = (history.position.journal.epoch(), Configuration::members(&disks, &history)?);
    members.retain(|member| member.state.standing() == Standing::Active);
    // A change of keys reaches at least half of the disks.
    let has_ring = |one: &&Labelled| KeyRing::newest(one.label.ring.as_slice(), &master).is_some();
    let witnesses = found.labelled.iter().filter(has_ring).filter(|one| members.iter().any(|it| it.id == one.disk.id));
    let knows_newest = 2 * witnesses.count() > members.len() || members.iter().all(|it| disks.get(it.id).is_some());
    let current = KeyRing::newest(&current, &master);
    if options.access != Access::Force && current.as_ref().is_some_and(|current| !unlocked.ring.has_keys_of(current)) {
        fail!(
            "the disks have keys that were added after that file was saved; open the pool with one, or give them up with --force"
        );
    }
    if options.access != Access::Force && !knows_newest {
        fail!("other disks may have newer keys than these; name all the disks, or give those keys up with --force");
    }
    if options.access != Access::Force && current.as_ref().is_some_and(|current| !current.has_keys_of(&unlocked.ring)) {
        fail!("that file has keys that were removed after it was saved; to let them open the pool again, use --force");
    }
    let ring = Some(unlocked.ring.restored(&master, epoch, current.as_ref()));
    let write = |Labelled { label, disk }: Labelled| {
        let label = match label.signature {
            _ if label.is_blank() || label.is_forged(Some(&master)) => {
                Label { epoch, ring: ring.clone(), ..Label::new(disks.pool, disk.id) }.signed(&master, 0)
            }
            Some(signature) => Label { ring: ring.clone(), ..label }.signed(&master, signature.active_disks),
            // Nothing that it says has been checked.
            None => Label { ring: ring.clone(), ..label },
        };
        let written = disk.link()?.submit(Lane::Watch, move |link| label.write(link)).wait();
        written.err().map(|error| format!("{} ({error})", shown(&disk.path())))
    };
    let failed: Vec<_> = found.labelled.into_iter().filter_map(write).collect();
    if !failed.is_empty() {
        fail!("the keys cannot be written to {}; make its drive writable, or leave it out", failed.join(", "));
    }
    Ok(())
}
