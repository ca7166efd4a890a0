//! Giving each term of a lease to at most one process, on any server that lists what it has just stored.
//!
//! A candidate stores a *claim* to the term under a key of its own, lists the claims, and then lists the leases. It gives
//! way to any other claim to that term, and to any new lease. Of two candidates, the one that lists later sees the other's
//! claim, or else the lease for which that claim was removed.
//!
//! - A candidate that has crashed cannot be told from one that is paused, so its term is skipped. A skipped term gets a
//!   lease too, which nobody holds, since each holder looks only for the term after its own.
//! - Release 0.2 makes no claims, and relies on `If-None-Match`. Where the server honours that header, leases are created
//!   with it. Where it does not, a [`BARRIER`] keeps that release from ever holding one.

use std::io;

use super::objects::pages;
use super::piece::Term;
use super::record::{self, BARRIER, LeaseRecord, Newest, key};
use super::{Object, Objects};
use crate::disk::Hindrance;
use crate::timeouts::CLAIM_TIMEOUT;

/// The keys of claims sort after those of all leases.
const CLAIMS: &str = "lease/next-";
const CLAIMS_PER_PAGE: usize = 100;
const MAX_PAGES: usize = 100;

struct TermClaim {
    term: Term,
    /// The token of the candidate's lease.
    token: u64,
    object: Object,
}

impl TermClaim {
    /// A key that is never used again, so that a late request cannot delete a later claim.
    fn new_key(term: Term, token: u64) -> String {
        format!("{CLAIMS}{term:x}-{token:x}-{:x}", fastrand::u64(..))
    }

    fn parse(object: Object) -> Option<TermClaim> {
        let mut numbers = object.key.strip_prefix(CLAIMS)?.split('-').map(|word| u64::from_str_radix(word, 16).ok());
        let (term, token) = (numbers.next()??.try_into().ok()?, numbers.next()??);
        Some(TermClaim { term, token, object })
    }
}

fn list_claims(objects: &dyn Objects) -> io::Result<Vec<TermClaim>> {
    let mut claims = Vec::new();
    for page in pages(objects, CLAIMS, String::new(), [CLAIMS_PER_PAGE; MAX_PAGES].into_iter()) {
        claims.extend(page?.into_iter().take(10 * CLAIMS_PER_PAGE).filter_map(TermClaim::parse));
    }
    Ok(claims)
}

fn lost() -> io::Error {
    io::ErrorKind::WouldBlock.into()
}

pub struct Election<'a> {
    pub objects: &'a dyn Objects,
    /// The newest lease, which has been found to be over.
    pub before: Option<&'a Newest>,
    /// The greatest term that is known to have been used.
    pub last: Term,
}

impl Election<'_> {
    /// Stores `record` as the lease of a new term, and returns both. Fails with `WouldBlock` if another may have won.
    pub fn run(&self, record: LeaseRecord) -> io::Result<(Term, LeaseRecord)> {
        let term = self.unclaimed_term(record.token)?;
        let follows_release = self.before.is_some_and(|before| before.record.released && before.term + 1 == term);
        let (record, claim) = (LeaseRecord { follows_release, ..record }, TermClaim::new_key(term, record.token));
        let mut spent = vec![claim.clone()];
        let won = self.contest(term, &claim, &record).map(|overtaken| spent.extend(overtaken));
        // A claim that stays makes the next candidate skip a term, and does no other harm.
        let _ = self.objects.delete(&spent);
        won.map(|()| (term, record))
    }

    fn unclaimed_term(&self, token: u64) -> io::Result<Term> {
        let claims = list_claims(self.objects)?;
        let is_fresh = |claim: &TermClaim| claim.object.age.is_some_and(|age| age < CLAIM_TIMEOUT);
        if claims.iter().any(|claim| claim.term > self.last && claim.token != token && is_fresh(claim)) {
            return Err(lost());
        }
        let mut terms = self.last.saturating_add(1)..BARRIER;
        let term = terms.find(|term| claims.iter().all(|claim| claim.term != *term));
        term.ok_or_else(|| io::Error::other("it has been leased as often as it can be"))
    }

    /// Returns the keys of the other claims that can no longer win.
    fn contest(&self, term: Term, claim: &str, record: &LeaseRecord) -> io::Result<Vec<String>> {
        let is_conditional = self.store_claim(claim)?;
        if !is_conditional {
            let barrier = LeaseRecord { released: true, totals: record.totals, ..LeaseRecord::default() };
            self.objects.put(&key(BARRIER), barrier.encode())?;
        }
        let (own, others): (Vec<_>, Vec<_>) =
            list_claims(self.objects)?.into_iter().partition(|listed| listed.object.key == claim);
        let is_unchanged = record::newest_term(self.objects)? == self.before.map(|before| before.term);
        if !is_unchanged || others.iter().any(|other| other.term == term) {
            return Err(lost());
        } else if own.is_empty() {
            return Err(Hindrance::Unconditional.into());
        }
        (self.last + 1..=term).try_for_each(|term| self.store_lease(term, record, is_conditional))?;
        match record::read_newest(self.objects)? {
            Some(newest) if (newest.term, newest.record.token) == (term, record.token) => {
                Ok(others.into_iter().filter(|other| other.term < term).map(|other| other.object.key).collect())
            }
            Some(newest) if newest.term >= term => Err(lost()),
            _ => Err(Hindrance::Unconditional.into()),
        }
    }

    /// Says whether the server honours `If-None-Match`, which it shows by refusing the claim a second time.
    fn store_claim(&self, claim: &str) -> io::Result<bool> {
        let create = || self.objects.create(claim, Vec::new());
        match create().and_then(|is_new| Ok(!is_new || !create()?)) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                self.objects.put(claim, Vec::new()).map(|()| false)
            }
            is_conditional => is_conditional,
        }
    }

    /// A lease that is there already may be from an earlier try of the same request, so only reading it tells who has won.
    /// If it is that of a skipped term, its holder is fenced by the next.
    fn store_lease(&self, term: Term, record: &LeaseRecord, is_conditional: bool) -> io::Result<()> {
        match is_conditional {
            true => self.objects.create(&key(term), record.encode()).map(drop),
            false => self.objects.put(&key(term), record.encode()),
        }
    }
}
