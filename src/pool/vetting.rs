//! Deciding what to believe of the labels, so that a few disks cannot spoil the others (invariant 12).
//!
//! What a label says is copied to every disk at the next writable mount. So it counts only if the journal bears it out,
//! or more disks say it than may fail. A label that says anything else is damaged, and is written afresh. A disk that
//! proves to hold another history is never overwritten: the pool is refused, with that disk named.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::disk::{Disk, DiskId, Disks, Label, Position, Quorum, Serial, Standing};
use crate::error::{Error, Result, fail};
use crate::meta::{Recovered, recover_from};
use crate::store::{Configuration, Labels, Lineage, Store};
use crate::text::shown;

/// How many epochs a few disks may be ahead of the others. Only mounts that fail before their journal put them there.
const MAX_LEAD: u32 = 256;
/// More records than any journal has.
const MAX_RECORDS: u64 = 1 << 32;

/// A disk that is present, with its label.
#[derive(Clone)]
pub(super) struct Labelled {
    pub label: Label,
    pub disk: Arc<Disk>,
}

impl Labelled {
    fn note_damage(&self, what: &str) {
        if !self.disk.counters.damaged_label.swap(true, Relaxed) {
            self.disk.counters.checksum_errors.fetch_add(1, Relaxed);
            tracing::warn!("the label of {} is not believed, since {what}", shown(&self.disk.path()));
        }
    }
}

/// What the disks that are present say of the pool's history.
pub(super) struct Evidence {
    labelled: Vec<Labelled>,
    /// The end of the newest history, and the disks that have its journal.
    position: Position,
    holders: Vec<DiskId>,
    is_broken: bool,
    journals: BTreeMap<DiskId, BTreeSet<Serial>>,
}

pub(super) struct Verdict {
    pub labels: Labels,
    /// Whether the history has lost its end.
    pub is_behind: bool,
}

fn two_copies(one: &Labelled, other: &Labelled) -> Error {
    Error::Failed(format!(
        "{} and {} are from two copies of the pool that have gone separate ways; name the disks of one copy only",
        shown(&one.disk.path()),
        shown(&other.disk.path())
    ))
}

impl Evidence {
    /// Reads the newest history, after blanking the labels that are forged.
    pub fn gather(disks: &Disks, mut labelled: Vec<Labelled>) -> Result<(Evidence, Recovered)> {
        for one in labelled.iter_mut().filter(|one| one.label.is_forged(disks.keys.cipher())) {
            one.note_damage("it does not go with the pool's encryption");
            one.label = Label::new(disks.pool, one.disk.id);
        }
        let sound = labelled.iter().filter(|one| !one.label.is_blank());
        let epochs = sound.map(|one| (one.disk.id, one.label.epoch)).collect();
        let found = recover_from(&disks.keys, &disks.online(), &epochs)?;
        let Recovered { position, holders, broken, journals, .. } = &found;
        let (holders, journals) = (holders.clone(), journals.clone());
        Ok((Evidence { labelled, position: *position, holders, is_broken: *broken, journals }, found))
    }

    /// Weighs it against `store`, which was opened on the newest history. Disks that must not be used together are an error.
    pub fn judge(&self, store: &Store) -> Result<Verdict> {
        let judge = Judge { evidence: self, disks: &store.disks, lineage: store.epoch.lineage() };
        let expelled = judge.expelled();
        self.refuse_expelled(&expelled)?;
        judge.refuse_forked()?;
        judge.refuse_newer_copy()?;
        let floor = judge.floor();
        let is_behind = self.is_broken || self.position < floor;
        Ok(Verdict { labels: Labels::new(judge.epoch(), floor, expelled), is_behind })
    }

    fn refuse_expelled(&self, expelled: &[DiskId]) -> Result<()> {
        let present = self.labelled.iter().filter(|one| expelled.contains(&one.disk.id));
        let paths: Vec<_> = present.map(|one| shown(&one.disk.path())).collect();
        match paths.len() {
            0 => Ok(()),
            all if all == self.labelled.len() => fail!(
                "these disks were forced apart and have different histories; name only the disks of the part that you want"
            ),
            _ => fail!(
                "{} was declared gone for good by a mount with `force`; leave it out, or empty it and use it as a new disk",
                paths.join(", ")
            ),
        }
    }

    fn journals_of(&self, one: &Labelled) -> impl Iterator<Item = Serial> {
        self.journals.get(&one.disk.id).into_iter().flatten().copied()
    }

    /// The newest epoch that a disk knows of.
    fn epoch_of(&self, one: &Labelled) -> u32 {
        self.journals_of(one).map(Serial::epoch).fold(one.label.epoch, u32::max)
    }
}

struct Judge<'a> {
    evidence: &'a Evidence,
    /// As the newest history lists them.
    disks: &'a Disks,
    lineage: Lineage,
}

impl Judge<'_> {
    fn labelled(&self) -> impl Iterator<Item = &Labelled> {
        self.evidence.labelled.iter()
    }

    /// The disks whose word counts in a vote. Once an encrypted pool's labels are signed, anybody could have written one
    /// that is not.
    fn witnesses(&self) -> impl Iterator<Item = &Labelled> {
        let is_signed =
            self.disks.keys.cipher().is_some() && self.lineage.has_epoch(self.evidence.position.journal.epoch());
        self.labelled().filter(move |one| !one.label.is_blank() && (!is_signed || one.label.signature.is_some()))
    }

    fn is_active(&self, one: &Labelled) -> bool {
        self.disks.get(one.disk.id).is_some_and(|disk| disk.standing() == Standing::Active)
    }

    /// The disks that are gone for good. Those that the pool still lists, or that are present, come first.
    fn expelled(&self) -> Vec<DiskId> {
        let mut votes = BTreeMap::<DiskId, usize>::new();
        for one in self.witnesses() {
            BTreeSet::from_iter(&one.label.expelled).into_iter().for_each(|id| *votes.entry(*id).or_default() += 1);
        }
        let needed = self.disks.tolerance().min(self.witnesses().count() / 2) + 1;
        let members = self.disks.all().into_iter().filter(|disk| disk.standing() == Standing::Expelled);
        let mut believed: BTreeSet<_> = members.map(|disk| disk.id).collect();
        believed.extend(votes.iter().filter(|(_, votes)| **votes >= needed).map(|(id, _)| *id));
        let is_present = |id: &DiskId| self.labelled().any(|one| one.disk.id == *id);
        for one in self.labelled() {
            let mut accused = Vec::from_iter(one.label.expelled.iter().filter(|id| !believed.contains(id)).copied());
            let is_alone = !accused.is_empty();
            accused.retain(is_present);
            let proven = self.given_up_by(one, accused);
            if is_alone && proven.is_empty() {
                one.note_damage("it alone calls some disks gone for good");
            }
            believed.extend(proven);
        }
        let mut expelled = Vec::from_iter(believed);
        expelled.sort_by_key(|id| (!is_present(id), self.disks.get(*id).is_none()));
        expelled.truncate(Label::MAX_EXPELLED);
        expelled
    }

    /// Those of `accused` that the history on one disk has indeed given up.
    fn given_up_by(&self, one: &Labelled, mut accused: Vec<DiskId>) -> Vec<DiskId> {
        let Some(link) = one.disk.online().filter(|_| !accused.is_empty()) else { return Vec::new() };
        let own = recover_from(&self.disks.keys, &[(one.disk.clone(), link)], &BTreeMap::new());
        let Ok(members) = own.and_then(|own| Configuration::members(self.disks, &own)) else { return Vec::new() };
        accused.retain(|id| {
            members.iter().all(|member| member.id != *id || member.state.standing() == Standing::Expelled)
        });
        accused
    }

    /// Refuses a disk that has a journal with commits which the newest history never had.
    fn refuse_forked(&self) -> Result<()> {
        let epoch = self.evidence.position.journal.epoch();
        let (holders, others): (Vec<_>, Vec<_>) =
            self.labelled().partition(|one| self.evidence.holders.contains(&one.disk.id));
        // Of an epoch that release 0.2 began, only the labels have the first serial.
        let origins =
            Vec::from_iter(holders.iter().map(|one| one.label.origin).filter(|origin| origin.epoch() == epoch));
        let has_other_origin = |label: &Label| {
            let is_comparable = [label.origin, label.floor.journal].iter().all(|serial| serial.epoch() == epoch);
            is_comparable && !self.lineage.has_epoch(epoch) && !origins.is_empty() && !origins.contains(&label.origin)
        };
        let is_forked = |one: &&Labelled| {
            (self.lineage.excludes(one.label.floor) || has_other_origin(&one.label))
                && self.evidence.journals_of(one).any(|journal| journal >= one.label.floor.journal)
        };
        others
            .into_iter()
            .find(is_forked)
            .zip(holders.first())
            .map_or(Ok(()), |(one, other)| Err(two_copies(one, other)))
    }

    /// Refuses a newest history that the other disks would have to know of. An epoch begins on all but t disks.
    fn refuse_newer_copy(&self) -> Result<()> {
        let (epoch, t) = (self.evidence.position.journal.epoch(), self.disks.tolerance());
        let active = self.labelled().filter(|one| self.is_active(one));
        let (aware, mut unaware): (Vec<_>, Vec<_>) = active.partition(|one| self.evidence.epoch_of(one) >= epoch);
        unaware.retain(|one| !one.label.is_blank());
        match aware.first() {
            Some(one) if aware.len() <= t && unaware.len() > t => Err(two_copies(one, unaware[0])),
            _ => Ok(()),
        }
    }

    /// The last position that is known to have been acknowledged.
    ///
    /// A commit is on t+1 disks. So a floor past the end of the history is false if all but t disks are here to deny it.
    /// They must also be more than half, since half of the disks can go on alone, unless the disk itself denies it too: it has
    /// the journal of this history and no later one, and its floor is of an epoch that the others never saw.
    fn floor(&self) -> Position {
        let is_possible = |Label { floor, epoch, .. }: &Label| {
            floor.journal.epoch() <= *epoch && floor.records <= MAX_RECORDS && !self.lineage.excludes(*floor)
        };
        let (possible, impossible): (Vec<_>, Vec<_>) = self.labelled().partition(|one| is_possible(&one.label));
        let (past, within): (Vec<_>, Vec<_>) =
            possible.into_iter().partition(|one| one.label.floor > self.evidence.position);
        let deniers = Vec::from_iter(within.iter().filter(|one| self.is_active(one) && !one.label.is_blank()));
        let Quorum { present, absent, .. } = self.disks.quorum();
        // A disk that this history does not count on may have joined in a later one.
        let outsiders = past.iter().filter(|one| !self.is_active(one)).count();
        let others = (present + absent).saturating_sub(deniers.len()) + outsiders;
        let is_false = |one: &&Labelled| {
            let is_unheard_of = deniers.iter().all(|denier| denier.label.epoch < one.label.floor.journal.epoch());
            let is_self_denied = is_unheard_of
                && self.evidence.holders.contains(&one.disk.id)
                && self.evidence.journals_of(one).all(|journal| journal <= self.evidence.position.journal);
            others <= self.disks.tolerance() && deniers.len() + usize::from(is_self_denied) > others
        };
        let (refuted, believed): (Vec<_>, Vec<_>) = past.into_iter().partition(is_false);
        impossible.iter().chain(&refuted).for_each(|one| one.note_damage("it names a commit that the pool never made"));
        within.iter().chain(&believed).map(|one| one.label.floor).max().unwrap_or_default()
    }

    /// The last epoch in which serials may have been handed out.
    fn epoch(&self) -> u32 {
        let mut claims = Vec::from_iter(self.witnesses().map(|one| self.evidence.epoch_of(one)));
        claims.sort_unstable();
        let agreed = claims.into_iter().nth_back(self.disks.tolerance()).unwrap_or(0);
        let certain = agreed.max(self.evidence.position.journal.epoch());
        let is_credible = |epoch: &u32| epoch.saturating_sub(certain) <= MAX_LEAD;
        for one in self.labelled().filter(|one| !is_credible(&one.label.epoch)) {
            one.note_damage("it counts far more mounts than the other disks");
        }
        let named = self.evidence.journals.values().flatten().map(|journal| journal.epoch());
        self.labelled().map(|one| one.label.epoch).chain(named).filter(is_credible).fold(certain, u32::max)
    }
}
