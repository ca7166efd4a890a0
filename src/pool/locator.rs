//! Finding out whether a missing disk still lies where it was last seen, and only was not named.
//!
//! What is found is for advice alone. The pool never uses a place that the operator did not name.

use std::collections::BTreeMap;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

use crate::disk::{Disk, DiskId, Label, PoolId};
use crate::timeouts::PROBE_TIMEOUT;

#[derive(Default)]
pub struct Locator {
    /// The looks that have not ended, so that a place which hangs holds only one thread.
    stuck: Mutex<BTreeMap<DiskId, JoinHandle<()>>>,
}

impl Locator {
    pub fn is_at_last_path(&self, pool: PoolId, disk: &Disk) -> bool {
        let mut stuck = self.stuck.lock();
        stuck.retain(|_, look| !look.is_finished());
        if stuck.contains_key(&disk.id) {
            return false;
        }
        let (path, ids, (sender, answer)) = (disk.path(), (pool, disk.id), crossbeam_channel::bounded(1));
        // Nobody hears an answer that comes late.
        let look = move || _ = sender.send(Label::of_directory(&path).is_some_and(|label| label.ids() == ids));
        let Ok(look) = thread::Builder::new().name("locator".into()).spawn(look) else { return false };
        answer.recv_timeout(PROBE_TIMEOUT).inspect_err(|_| _ = stuck.insert(disk.id, look)) == Ok(true)
    }
}
