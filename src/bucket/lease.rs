//! The right to write to a bucket.
//!
//! A lease is an object that is named after its term, and is taken by storing that of a later term, which an
//! [`Election`] lets only one process do. Whoever takes over does that first and reads the bucket afterwards. A holder
//! writes first and looks for the next term afterwards. So either the successor sees the write, or the holder sees the
//! successor, whatever the clocks say and however long either is paused.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Objects;
use super::election::Election;
use super::files::Files;
use super::holder::Holder;
use super::piece::Term;
use super::record::{self, LeaseRecord, Newest, key};
use super::sightings::{self, Sighting};
use super::usage::{BucketTotals, BucketUsage};
use crate::disk::{Hindrance, Lessee, SECTOR};
use crate::timeouts::{DEFAULT_LEASE, MAX_LEASE, MIN_LEASE, STALE_LEASE_AGE};

/// A lease is renewed this often within its length.
const RENEWALS: u32 = 3;
pub const DEFAULT_RENEWAL_INTERVAL: Duration = Duration::from_secs(DEFAULT_LEASE.as_secs() / RENEWALS as u64);

#[derive(Clone, Default)]
enum LeaseStanding {
    #[default]
    Free,
    Held(Term, LeaseRecord),
    /// Another process has taken a later term.
    Lost,
    /// Another process has taken a later term, and has written.
    Superseded,
    /// The lease has been deleted.
    Gone,
}

#[derive(Default)]
struct LeaseState {
    standing: LeaseStanding,
    /// The last term that was held here and not released.
    unreleased: Option<Term>,
    /// The newest term that this process has held, or seen to be over.
    last_known: Term,
    /// The length that the mount asks for, and the one that the bucket has otherwise.
    chosen_length: Option<Duration>,
    default_length: Duration,
    /// Whether another process may have it within seconds.
    is_offered: bool,
    /// Why the last renewal failed, for all its retries.
    failing: Option<io::Error>,
    /// Counts the times that it was given up, so that a take which was under way does not outlast that.
    partings: u64,
}

pub struct Lease {
    objects: Arc<dyn Objects>,
    files: Arc<Files>,
    usage: Arc<BucketUsage>,
    /// The size that the operator has given.
    size: Option<u64>,
    token: u64,
    state: Mutex<LeaseState>,
    /// Held while a lease is written, so that a renewal does not undo a release.
    writing: Mutex<()>,
}

impl LeaseState {
    fn length(&self) -> Duration {
        self.chosen_length.unwrap_or(self.default_length)
    }

    /// The length to write into the lease.
    fn millis(&self) -> u64 {
        if self.is_offered { MIN_LEASE } else { self.length() }.as_millis() as u64
    }
}

impl Lease {
    pub fn new(objects: Arc<dyn Objects>, files: Arc<Files>, usage: Arc<BucketUsage>, size: Option<u64>) -> Lease {
        let state = Mutex::new(LeaseState { default_length: DEFAULT_LEASE, ..LeaseState::default() });
        Lease { objects, files, usage, size, token: fastrand::u64(1..), state, writing: Mutex::default() }
    }

    pub fn set_length(&self, length: Option<Duration>) {
        self.state.lock().chosen_length = length.map(|length| length.clamp(MIN_LEASE, MAX_LEASE));
    }

    /// From the next renewal on, an offered lease runs out within seconds. It is not released, so it still serves if
    /// nobody takes it. Says whether that is a change.
    pub fn set_offered(&self, is_offered: bool) -> bool {
        std::mem::replace(&mut self.state.lock().is_offered, is_offered) != is_offered
    }

    pub fn renewal_interval(&self) -> Duration {
        self.state.lock().length() / RENEWALS
    }

    /// Fails with `WouldBlock` unless the lease is over.
    fn check_over(&self, Newest { term, age, record }: &Newest) -> io::Result<()> {
        if record.released || record.token == self.token || record.holder.has_ended(*age) {
            return Ok(());
        }
        let Some(Sighting { is_alive, unchanged_for }) = sightings::note((*term, record.token), record.renewals) else {
            return Ok(());
        };
        // The age may come from two clocks of the server, so a renewal is given its time all the same.
        let (age, length) = (age.unwrap_or_default(), record.length());
        let by_watching = length.saturating_sub(unchanged_for);
        let left = length.saturating_sub(age).clamp(by_watching.saturating_sub(length / 2), by_watching);
        match Some(left).filter(|left| !left.is_zero() && age < STALE_LEASE_AGE) {
            None => Ok(()),
            Some(_) if record.holder.is_on_this_machine() => Err(io::ErrorKind::WouldBlock.into()),
            Some(left) => Err(Lessee { name: record.holder.to_string(), left: (!is_alive).then_some(left) }.into()),
        }
    }

    /// Checks that nobody holds the lease, and learns the bucket's size and how full it is.
    fn look(&self) -> io::Result<Option<Newest>> {
        let newest = record::read_newest(&*self.objects)?;
        newest.as_ref().map(|newest| self.check_over(newest)).transpose()?;
        let (handed_on, is_exact) = match &newest {
            Some(Newest { record, .. }) if record.totals.size > 0 => (record.totals, record.released),
            _ => (self.usage.totals(), false),
        };
        self.state.lock().last_known = newest.as_ref().map_or(Term::MAX, |newest| newest.term);
        self.usage.start(BucketTotals { size: self.size.unwrap_or(handed_on.size), ..handed_on }, is_exact);
        Ok(newest)
    }

    /// For a process that only reads, checks that nobody holds the lease, and learns the bucket's size.
    pub fn check_free(&self) -> io::Result<()> {
        self.look().map(drop)
    }

    /// For a process without the lease, fails if another has written since. That is why a file may be gone.
    pub fn check_unwritten(&self) -> io::Result<()> {
        let is_written = self.term().is_err() && self.files.labelled_in()? > Some(self.state.lock().last_known);
        if is_written { Err(Hindrance::TakenOver.into()) } else { Ok(()) }
    }

    /// The term of the bucket's labels. Fails if there are none, unless it `is_joining`, or if another process has
    /// written since this one lost its lease: what this one knows of the pool is then out of date for good.
    fn check_labels(&self, is_joining: bool) -> io::Result<Term> {
        let labelled = self.files.labelled_in()?;
        let mut state = self.state.lock();
        if state.unreleased.is_some_and(|ours| labelled > Some(ours)) {
            state.standing = LeaseStanding::Superseded;
            return Err(Hindrance::TakenOver.into());
        }
        labelled.or(is_joining.then_some(0)).ok_or(io::ErrorKind::NotFound.into())
    }

    pub fn take(&self, is_joining: bool) -> io::Result<()> {
        let _writing = self.writing.lock();
        let (standing, partings) = self.standing();
        match standing {
            LeaseStanding::Held(..) => Ok(()),
            LeaseStanding::Superseded => Err(Hindrance::TakenOver.into()),
            LeaseStanding::Free | LeaseStanding::Lost | LeaseStanding::Gone => self.take_next(is_joining, partings),
        }
    }

    fn standing(&self) -> (LeaseStanding, u64) {
        let state = self.state.lock();
        (state.standing.clone(), state.partings)
    }

    fn take_next(&self, is_joining: bool, partings: u64) -> io::Result<()> {
        let (labelled, before) = (self.check_labels(is_joining)?, self.look()?);
        let totals = self.usage.totals();
        if totals.size == 0 {
            return Err(Hindrance::NoSize.into());
        }
        // If leases were deleted, the pieces to come must still count as later than those that are there.
        let mut state = self.state.lock();
        let last = before.as_ref().map(|before| before.term).max(state.unreleased).unwrap_or(0).max(labelled);
        if let Some(before) = before.as_ref().filter(|_| !is_joining) {
            state.default_length = before.record.default_length();
        }
        let (millis, default_millis) = (state.millis(), state.default_length.as_millis() as u64);
        drop(state);
        let (holder, token) = (Holder::this_process(), self.token);
        let record = LeaseRecord { holder, token, millis, default_millis, totals, ..LeaseRecord::default() };
        let (term, record) = Election { objects: &*self.objects, before: before.as_ref(), last }.run(record)?;
        // Its predecessor may have written since the first look.
        if self.state.lock().unreleased.is_some()
            && let Err(error) = self.check_labels(is_joining)
        {
            return self.write_release(term, record).and(Err(error));
        }
        if let Some(before) = before.filter(|before| before.record.follows_release) {
            // One that stays takes a sector, and does no harm.
            let _ = self.objects.delete(&[key(before.term)]);
        }
        let mut state = self.state.lock();
        state.last_known = term;
        if state.partings != partings {
            drop(state);
            return self.write_release(term, record).and(Err(io::Error::other("it has been let go")));
        }
        (state.standing, state.unreleased, state.failing) = (LeaseStanding::Held(term, record), Some(term), None);
        Ok(())
    }

    /// The term that this process has, as far as it knows.
    pub fn term(&self) -> io::Result<Term> {
        match self.state.lock().standing {
            LeaseStanding::Held(term, _) => Ok(term),
            LeaseStanding::Lost | LeaseStanding::Superseded => Err(Hindrance::TakenOver.into()),
            LeaseStanding::Free | LeaseStanding::Gone => {
                Err(io::Error::other("this mount has no lease on it, and only a new mount takes one"))
            }
        }
    }

    /// Whether it was never taken, or has been given up.
    pub fn is_free(&self) -> bool {
        matches!(self.state.lock().standing, LeaseStanding::Free)
    }

    /// Fails unless all that was stored before this call will be seen by whoever has the lease next.
    pub fn confirm(&self) -> io::Result<()> {
        let term = self.term()?;
        if self.objects.exists(&key(term + 1))? {
            self.replace_held(term, LeaseStanding::Lost);
        }
        // Once the lease is released, the next may come and go.
        if self.term()? != term {
            return Err(Hindrance::TakenOver.into());
        }
        self.state.lock().failing = None;
        Ok(())
    }

    fn replace_held(&self, term: Term, standing: LeaseStanding) {
        let mut state = self.state.lock();
        if matches!(state.standing, LeaseStanding::Held(held, _) if held == term) {
            state.standing = standing;
        }
    }

    /// Fails if the last renewal has shown that the bucket cannot be used. Makes no request.
    pub fn health(&self) -> io::Result<()> {
        let state = self.state.lock();
        match (&state.standing, &state.failing) {
            (LeaseStanding::Lost | LeaseStanding::Superseded, _) => Err(Hindrance::TakenOver.into()),
            (LeaseStanding::Gone, _) => Err(io::ErrorKind::NotFound.into()),
            (LeaseStanding::Held(..), Some(error)) => match Hindrance::of(error) {
                Some(hindrance) if !hindrance.is_shortage() => Err(hindrance.into()),
                Some(_) => Ok(()),
                None => Err(io::Error::other(error.to_string())),
            },
            _ => Ok(()),
        }
    }

    /// Shows others that the holder is alive. One that has lost the lease takes it again, if nothing was written.
    pub fn renew(&self) {
        let _writing = self.writing.lock();
        let (standing, partings) = self.standing();
        let renewed = match standing {
            LeaseStanding::Held(term, record) => self.write_renewal(term, record),
            LeaseStanding::Lost => self.take_next(false, partings),
            LeaseStanding::Free | LeaseStanding::Superseded | LeaseStanding::Gone => Ok(()),
        };
        self.state.lock().failing = renewed.err();
    }

    /// Whether the lease of `term` is there, and no later one. Two reads cost a sixth of a listing, so they come first.
    fn is_newest(&self, term: Term) -> io::Result<bool> {
        Ok(!self.objects.exists(&key(term + 1))? && record::read(&*self.objects, term, SECTOR as u64, &mut [0])?)
    }

    fn write_renewal(&self, term: Term, last: LeaseRecord) -> io::Result<()> {
        match if self.is_newest(term)? { Some(term) } else { record::newest_term(&*self.objects)? } {
            Some(newest) if newest == term => {}
            Some(newest) if newest > term => self.replace_held(term, LeaseStanding::Lost),
            _ => self.replace_held(term, LeaseStanding::Gone),
        }
        let state = self.state.lock();
        let (millis, is_offered) = (state.millis(), state.is_offered);
        drop(state);
        if self.term().is_err() || (is_offered && last.millis == millis) {
            return Ok(());
        }
        let record = LeaseRecord { renewals: last.renewals + 1, millis, totals: self.usage.totals(), ..last };
        let stored = self.objects.put(&key(term), record.encode());
        // A renewal that has failed may have been stored, so its count is used up. Its length is written again.
        self.replace_held(
            term,
            LeaseStanding::Held(term, LeaseRecord { millis: if stored.is_ok() { millis } else { 0 }, ..record }),
        );
        stored
    }

    /// Stops using the lease at once. Returns the rest of releasing it, which may hang, if that is worth trying.
    pub fn give_up(self: &Arc<Self>) -> Option<impl FnOnce() + Send + use<>> {
        let mut state = self.state.lock();
        let left = if matches!(state.standing, LeaseStanding::Superseded) {
            LeaseStanding::Superseded
        } else {
            LeaseStanding::Free
        };
        (state.partings, state.is_offered) = (state.partings + 1, false);
        let failing = state.failing.take();
        let LeaseStanding::Held(term, record) = std::mem::replace(&mut state.standing, left) else { return None };
        sightings::note_abandoned((term, self.token));
        if failing.is_some() {
            return None;
        }
        let lease = self.clone();
        Some(move || {
            let _writing = lease.writing.lock();
            // If this fails, the next holder waits for the lease to run out.
            if lease.write_release(term, record).is_ok() {
                lease.state.lock().unreleased.take_if(|unreleased| *unreleased == term);
            }
        })
    }

    fn write_release(&self, term: Term, record: LeaseRecord) -> io::Result<()> {
        self.objects.put(&key(term), LeaseRecord { released: true, totals: self.usage.totals(), ..record }.encode())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::bucket::canned::Canned;
    use crate::bucket::{Listing, Object};
    use crate::damage::{damaged, seeded};

    const HELD: &str = r#"{"holder":{"host":"h","boot":"b","pid":7},"token":5,"renewals":1,"millis":30000,
        "released":false,"follows_release":true,"size":1000000,"used":[1,2,3,4]}"#;

    fn lease(bytes: Vec<u8>) -> Lease {
        let len = bytes.len() as u64;
        let list = move |_: &str| Listing { objects: vec![Object { key: key(1), len, age: None }], is_last: true };
        let (objects, usage) = (Arc::new(Canned { list, bytes }), Arc::new(BucketUsage::default()));
        Lease::new(objects.clone(), Arc::new(Files::new(objects, usage.clone())), usage, None)
    }

    proptest! {
        #![proptest_config(seeded(1000))]
        #[test]
        fn a_damaged_lease_counts_as_held_but_not_for_long(bytes in damaged([HELD])) {
            let lease = lease(bytes);
            let mut newest = record::read_newest(&*lease.objects)?.unwrap();
            // An earlier case must not count as an earlier look at the same lease.
            newest.record.token = lease.token.wrapping_add(1);
            let refusal = lease.check_over(&newest).unwrap_err();
            let Lessee { name, left } = refusal.get_ref().and_then(|inner| inner.downcast_ref()).unwrap();
            prop_assert!(left.is_some_and(|left| left <= MAX_LEASE) && name.len() < 600 && !name.contains(char::is_control));
        }

        #[test]
        fn damaged_totals_give_no_more_room_than_the_size(used in damaged(["1,2,3,4"])) {
            let lease = lease(HELD.replace("false", "true").replace("1,2,3,4", &String::from_utf8_lossy(&used)).into());
            if lease.check_free().is_ok() {
                let BucketTotals { size, used } = lease.usage.totals();
                prop_assert!(used.iter().all(|used| lease.usage.free() <= size.saturating_sub(*used)));
            }
        }
    }
}
