//! Comparing the shards on a disk with the catalog: noticing those that are missing, and having garbage swept.
//!
//! A small pool is surveyed at once whenever there is a reason. In a large one each disk is surveyed in the background,
//! a page at a time, and only if it has been away, has been found to lack a shard, or the pool was not closed cleanly.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use roaring::RoaringTreemap;

use crate::disk::{Disk, DiskError, DiskId, Disks, Lane, Link, Serial};
use crate::error::Result;
use crate::store::catalog::obsolete::ShardVerdict;
use crate::store::stripe::{parse_shard_name, shard_name};
use crate::store::{Catalog, Epoch, Members, Pinned, Place, Reclaimer, SegmentId, Version, Walk};
use crate::text::shown;

/// The most files of no stripe that one step removes.
const SWEPT_AT_A_TIME: usize = 1024;

/// How many shards of each disk of a large pool are looked for at a mount.
const SAMPLES: u64 = 4;
/// The most disks that share one walk over the stripes. Each takes about two bytes of memory a shard.
const MAX_DISKS_PER_ROUND: usize = 8;

/// The surveys of some disks. They list their files, tick off those of each stripe, and sweep what is left.
struct Round {
    surveys: Vec<Survey>,
    walk: Walk,
    /// When a shard had last moved as it began.
    last_move: Version,
}

struct Survey {
    disk: Arc<Disk>,
    link: Arc<Link>,
    listing: Option<u64>,
    /// The serials of the files that are not ticked off, by slot.
    files: BTreeMap<usize, RoaringTreemap>,
    outcome: SurveyOutcome,
    /// The disks on which the shards belong that this one has old copies of.
    heirs: BTreeSet<DiskId>,
    has_found_loss: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum SurveyOutcome {
    Failed,
    /// Every missing shard is known, and some old files are left.
    Complete,
    Tidy,
}

/// A disk that needs no survey for as long as it has this link.
struct Surveyed {
    link: Weak<Link>,
    outcome: SurveyOutcome,
    /// They hold until the next shard moves.
    heirs: Option<(Version, BTreeSet<DiskId>)>,
}

pub struct Surveyor {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    catalog: Arc<Catalog>,
    reclaimer: Arc<Reclaimer>,
    /// The most stripes of a pool that is surveyed at once.
    small: u64,
    surveyed: Mutex<BTreeMap<DiskId, Surveyed>>,
    /// Held for the length of a step in the background.
    current: Mutex<Option<Round>>,
}

impl Round {
    fn of(catalog: &Catalog, disks: impl IntoIterator<Item = (Arc<Disk>, Arc<Link>)>) -> Round {
        let survey = |(disk, link)| {
            let (files, heirs) = Default::default();
            Survey { disk, link, listing: Some(0), files, outcome: SurveyOutcome::Tidy, heirs, has_found_loss: false }
        };
        let surveys = disks.into_iter().map(survey).collect();
        Round { surveys, walk: Walk::of(Members::All), last_move: catalog.shards().last_move() }
    }
}

impl Survey {
    fn note(&mut self, found: ShardVerdict) {
        if found == ShardVerdict::Left {
            self.outcome = SurveyOutcome::Complete;
        }
    }

    /// The slots of the files that were listed for `serial`.
    fn tick_off(&mut self, serial: Serial) -> Vec<usize> {
        self.files.iter_mut().filter_map(|(slot, serials)| serials.remove(serial.0).then_some(*slot)).collect()
    }
}

impl Surveyor {
    /// The `tidy` disks are known to hold what the catalog says, and nothing else.
    pub(in crate::store) fn new(
        disks: Arc<Disks>,
        epoch: Arc<Epoch>,
        catalog: Arc<Catalog>,
        reclaimer: Arc<Reclaimer>,
        small: u64,
        tidy: &BTreeSet<DiskId>,
    ) -> Surveyor {
        let online = disks.online().into_iter().filter(|(disk, _)| tidy.contains(&disk.id));
        let surveyed = online.map(|(disk, link)| {
            (disk.id, Surveyed { link: Arc::downgrade(&link), outcome: SurveyOutcome::Tidy, heirs: None })
        });
        Surveyor {
            surveyed: Mutex::new(surveyed.collect()),
            current: Mutex::default(),
            disks,
            epoch,
            catalog,
            reclaimer,
            small,
        }
    }

    /// Whether the pool has so few stripes that visiting them all is no long job.
    pub fn is_small(&self) -> bool {
        self.catalog.sums().stripe_count() <= self.small
    }

    /// What a mount does: it surveys a small pool, and of a large one looks for a few shards on each disk.
    pub fn glance(&self) -> Result<()> {
        if self.is_small() {
            self.survey_if_small();
            return Ok(());
        }
        let (census, newest) = (self.catalog.census(), self.catalog.sums().newest());
        for (disk, link) in self.disks.online() {
            let is_here = |place: &Place| place.disk == disk.id && place.stored;
            let groups = census.iter().filter(|(_, group)| group.shards.iter().any(|(place, _)| is_here(place)));
            let Some((members, _)) = groups.max_by_key(|(_, group)| group.stripes) else { continue };
            let mut walk = Walk::of(*members);
            for left in (1..=SAMPLES).rev() {
                let Some(stripe) = self.catalog.next(&mut walk, 1)?.pop() else { continue };
                if let Some(slot) = stripe.places().iter().position(is_here) {
                    // An error is counted against the disk, and says nothing about the shard.
                    let _ = self.note_if_absent(disk.id, &link, &stripe, slot);
                }
                walk = walk.after(SegmentId(stripe.segment.0 + newest.0.saturating_sub(stripe.segment.0) / left));
            }
        }
        Ok(())
    }

    /// Surveys every disk that works, if the pool is small.
    pub fn survey_if_small(&self) {
        self.survey_at_once(self.disks.online());
    }

    pub fn survey_one_if_small(&self, disk: &Arc<Disk>) {
        self.survey_at_once(disk.online().map(|link| (disk.clone(), link)));
    }

    fn survey_at_once(&self, disks: impl IntoIterator<Item = (Arc<Disk>, Arc<Link>)>) {
        if !self.is_small() {
            return;
        }
        let mut round = Round::of(&self.catalog, disks);
        while !round.surveys.is_empty() {
            self.advance(&mut round);
        }
        self.reclaimer.reclaim();
    }

    /// Has every disk that works surveyed again: at once, or else in the background.
    pub fn survey_all(&self) {
        self.survey_again(|_| true);
    }

    /// Like [`Surveyor::survey_all`], but in a large pool only the `chosen` disks, and those whose survey failed.
    pub fn survey_again(&self, chosen: impl Fn(DiskId) -> bool) {
        let mut current = self.current.lock();
        current.iter_mut().for_each(|round| round.surveys.retain(|survey| !chosen(survey.disk.id)));
        self.surveyed.lock().retain(|disk, known| !chosen(*disk) && known.outcome != SurveyOutcome::Failed);
        drop(current);
        self.survey_if_small();
    }

    /// What came of the survey of a disk, if that still holds.
    fn outcome(&self, disk: DiskId, link: &Arc<Link>) -> Option<SurveyOutcome> {
        let surveyed = self.surveyed.lock();
        let known = surveyed.get(&disk).filter(|known| known.link.as_ptr() == Arc::as_ptr(link))?;
        Some(known.outcome).filter(|_| !self.catalog.shards().has_lost_shards(disk))
    }

    fn unsurveyed(&self) -> impl Iterator<Item = (Arc<Disk>, Arc<Link>)> {
        self.disks.online().into_iter().filter(|(disk, link)| self.outcome(disk.id, link).is_none())
    }

    /// The disks that work, and may lack shards that the catalog takes them to have.
    pub fn unvouched(&self) -> Vec<Arc<Disk>> {
        let online = self.disks.online().into_iter();
        online
            .filter(|(disk, link)| self.outcome(disk.id, link) < Some(SurveyOutcome::Complete))
            .map(|(disk, _)| disk)
            .collect()
    }

    pub fn has_failed_on(&self, disk: &Disk) -> bool {
        disk.online().is_some_and(|link| self.outcome(disk.id, &link) == Some(SurveyOutcome::Failed))
    }

    /// The disks on which the shards belong that `disk` has old copies of, if that is known.
    pub fn heirs(&self, disk: &Disk) -> Option<BTreeSet<DiskId>> {
        self.outcome(disk.id, &disk.online()?).filter(|outcome| *outcome >= SurveyOutcome::Complete)?;
        let (last_move, heirs) = self.surveyed.lock().get(&disk.id)?.heirs.clone()?;
        (last_move == self.catalog.shards().last_move()).then_some(heirs)
    }

    /// What a survey finds is held in memory until it is committed, so none goes on while the pool cannot be written.
    pub fn is_due(&self) -> bool {
        self.epoch.is_writable() && self.unsurveyed().next().is_some()
    }

    /// Does one step of the surveys that are due, and says whether it found a shard to be gone.
    pub fn step(&self) -> bool {
        let mut current = self.current.lock();
        let round =
            current.get_or_insert_with(|| Round::of(&self.catalog, self.unsurveyed().take(MAX_DISKS_PER_ROUND)));
        round.surveys.retain(|survey| survey.link.fault().is_none() && self.disks.get(survey.disk.id).is_some());
        let has_found_loss = self.advance(round);
        current.take_if(|round| round.surveys.is_empty());
        has_found_loss
    }

    /// The disks that hold what the catalog says, and nothing else.
    pub(in crate::store) fn tidy(&self) -> BTreeSet<DiskId> {
        let online = self.disks.online().into_iter().filter(|_| !self.catalog.shards().has_obsolete());
        online
            .filter(|(disk, link)| self.outcome(disk.id, link) == Some(SurveyOutcome::Tidy))
            .map(|(disk, _)| disk.id)
            .collect()
    }

    /// Does one step, and says whether it found a shard to be gone. A survey that has ended leaves the round.
    fn advance(&self, Round { surveys, walk, last_move }: &mut Round) -> bool {
        let is_listing = surveys.iter().any(|survey| survey.listing.is_some());
        let stripes = (!is_listing && !walk.is_over()).then(|| self.catalog.next(walk, usize::MAX));
        let mut has_found_loss = false;
        surveys.retain_mut(|survey| {
            let stepped = match &stripes {
                Some(Ok(stripes)) => self.compare(survey, stripes),
                Some(Err(error)) => Err(error.clone()),
                None if is_listing => survey.listing.map_or(Ok(()), |from| self.list(survey, from)),
                None => self.sweep(survey),
            };
            has_found_loss |= std::mem::take(&mut survey.has_found_loss);
            if let Err(error) = &stepped {
                tracing::warn!("the shards on {} cannot be surveyed: {error}", shown(&survey.disk.path()));
                survey.outcome = SurveyOutcome::Failed;
            } else if !walk.is_over() || survey.files.values().any(|serials| !serials.is_empty()) {
                return true;
            }
            let (link, heirs) = (Arc::downgrade(&survey.link), Some((*last_move, std::mem::take(&mut survey.heirs))));
            self.catalog.shards().note_surveyed(survey.disk.id);
            self.surveyed.lock().insert(survey.disk.id, Surveyed { link, outcome: survey.outcome, heirs });
            false
        });
        has_found_loss
    }

    fn list(&self, survey: &mut Survey, from: u64) -> Result<()> {
        let page = survey.link.submit(Lane::Upkeep, move |link| link.list_shards(from)).wait()?;
        // An output becomes a stripe before it stops being an output. So whatever else was listed is met among the
        // stripes from now on, or is obsolete, or will never be named.
        let outputs = self.catalog.outputs.all();
        for (serial, slot) in page.names.iter().filter_map(|name| parse_shard_name(name)) {
            if !outputs.contains(&serial) {
                survey.files.entry(slot).or_default().insert(serial.0);
            }
        }
        survey.listing = page.next;
        Ok(())
    }

    fn compare(&self, survey: &mut Survey, stripes: &[Pinned]) -> Result<()> {
        for stripe in stripes {
            let mut listed = survey.tick_off(stripe.serial);
            for slot in 0..stripe.width() {
                let place = stripe.place(slot);
                if place.disk == survey.disk.id && listed.extract_if(.., |listed| *listed == slot).count() == 0 {
                    survey.has_found_loss |= self.note_if_absent(place.disk, &survey.link, stripe, slot)?;
                }
            }
            for slot in listed {
                survey.heirs.extend(stripe.places().get(slot).map(|place| place.disk));
                survey.note(self.reclaimer.sweep(&survey.disk, stripe.serial, slot, Some(stripe))?);
            }
        }
        Ok(())
    }

    /// Asks a disk for a shard, since one that was not listed may have been written since. Says whether it has gone.
    fn note_if_absent(&self, disk: DiskId, link: &Arc<Link>, stripe: &Pinned, slot: usize) -> Result<bool> {
        let _claim = stripe.claim();
        let (place, name) = (stripe.place(slot), shard_name(stripe.serial, slot));
        if place.disk != disk || !place.stored {
            return Ok(false);
        }
        match link.submit(Lane::Upkeep, move |link| link.len(&name)).wait() {
            Err(DiskError::NotFound) => {
                self.catalog.shards().set_place(stripe, slot, Place { stored: false, suspect: false, ..place }, false)
            }
            len => return Ok(len.map(|_| false)?),
        }
        Ok(true)
    }

    fn sweep(&self, survey: &mut Survey) -> Result<()> {
        let serials: BTreeSet<u64> = survey.files.values().flatten().take(SWEPT_AT_A_TIME).collect();
        for serial in serials.into_iter().map(Serial) {
            for slot in survey.tick_off(serial) {
                survey.note(self.reclaimer.sweep(&survey.disk, serial, slot, None)?);
            }
        }
        Ok(())
    }
}
