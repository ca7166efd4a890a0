//! What this process has seen of leases that it does not hold.
//!
//! Each command on a mounted pool names its bucket afresh, so this outlasts any one use of a bucket.

use std::num::NonZeroUsize;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use clru::CLruCache;
use parking_lot::Mutex;

use super::piece::Term;

/// A lease's term and token.
pub type LeaseId = (Term, u64);

const MAX_LEASES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

static SEEN: LazyLock<Mutex<CLruCache<LeaseId, SeenLease>>> = LazyLock::new(|| Mutex::new(CLruCache::new(MAX_LEASES)));

#[derive(Clone, Copy)]
enum SeenLease {
    /// With so many renewals, since then.
    Held(u64, Instant),
    /// It was this process's, which could not tell the server that it is over.
    Abandoned,
}

pub struct Sighting {
    /// Whether it has been renewed since the look before.
    pub is_alive: bool,
    pub unchanged_for: Duration,
}

/// Notes a look at a lease, unless it is known to be over.
pub fn note(lease: LeaseId, renewals: u64) -> Option<Sighting> {
    let mut seen = SEEN.lock();
    let (is_alive, since) = match seen.get(&lease) {
        Some(SeenLease::Abandoned) => return None,
        Some(SeenLease::Held(before, since)) if *before == renewals => (false, *since),
        before => (before.is_some(), Instant::now()),
    };
    seen.put(lease, SeenLease::Held(renewals, since));
    Some(Sighting { is_alive, unchanged_for: since.elapsed() })
}

pub fn note_abandoned(lease: LeaseId) {
    SEEN.lock().put(lease, SeenLease::Abandoned);
}
