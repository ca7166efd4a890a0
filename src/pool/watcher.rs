//! Noticing disks that go and come back.
//!
//! Only the places that were named are ever looked at. A look at a disk that is present costs no I/O.

mod buckets;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use self::buckets::{BucketWatch, LeaseWatch, retry_pause};
use super::buckets::is_same_bucket;
use super::discover::{hindered, inspect, note_barrier, probe_link, unusable};
use super::naming::Naming;
use super::places::disk_path;
use super::{Access, PoolOptions, medium, resolve};
use crate::clock::Clock;
use crate::disk::{
    Absence, Area, Condition, Disk, DiskError, DiskId, Disks, Found, Health, Hindrance, Label, Lane, Link, Medium,
    Service, Standing, Ticket, Timing, Transition,
};
use crate::error::{Result, fail};
use crate::fs::Relocator;
use crate::store::{Committer, Epoch, Space, Store, Surveyor};
use crate::text::shown;
use crate::timeouts::{FIRST_DISK_RETRY, MAX_DISK_RETRY, STRANGER_RETRY, WATCH_TIMEOUT};
use crate::upkeep::{Event, EventSink, Upkeep};

/// A glob that keeps matching new directories adds no more places than this.
const MAX_PLACES: usize = 1024;

pub struct Watcher {
    disks: Arc<Disks>,
    epoch: Arc<Epoch>,
    space: Arc<Space>,
    surveyor: Arc<Surveyor>,
    committer: Arc<Committer>,
    relocator: Arc<Relocator>,
    upkeep: Arc<Upkeep>,
    events: EventSink,
    /// It is locked last.
    timing: Mutex<Timing>,
    /// Whether a disk that comes back is locked against other processes.
    exclusive: bool,
    /// Whether a bucket that comes back is leased. A pool that had too few disks to begin leaves it to other machines.
    leases: bool,
    naming: Naming,
    watch: Mutex<Watch>,
}

struct Watch {
    clock: Clock,
    /// The named places that are not a disk of the pool just now.
    places: Vec<WatchedPath>,
    disks: BTreeMap<DiskId, Watched>,
    leases: LeaseWatch,
    /// Whether something has been announced since a look last ended.
    has_changed: bool,
}

struct WatchedPath {
    link: Arc<Link>,
    inspection: Option<Ticket<Found>>,
    added: Instant,
    not_before: Instant,
}

struct Watched {
    probe: Option<Ticket<()>>,
    /// What was last announced.
    health: Health,
    tried: Instant,
    retry: Duration,
    bucket: BucketWatch,
}

impl WatchedPath {
    fn new(medium: &Arc<dyn Medium>, timing: Timing) -> WatchedPath {
        WatchedPath {
            link: probe_link(medium, timing),
            inspection: None,
            added: timing.clock.now(),
            not_before: timing.clock.now(),
        }
    }
}

impl Watch {
    fn new(media: &[Arc<dyn Medium>], disks: &Disks, timing: Timing) -> Watch {
        let links: Vec<_> = disks.all().iter().filter_map(|disk| disk.link()).collect();
        let unused = media.iter().filter(|medium| links.iter().all(|link| !Arc::ptr_eq(link.medium(), medium)));
        let places = unused.map(|medium| WatchedPath::new(medium, timing)).collect();
        Watch { clock: timing.clock, places, disks: BTreeMap::new(), leases: LeaseWatch::default(), has_changed: false }
    }

    fn has(&self, path: &Path) -> bool {
        self.places.iter().any(|place| place.link.medium().path() == path)
    }

    /// Starts to look at a place, unless that is done already.
    fn add(&mut self, medium: &Arc<dyn Medium>, timing: Timing) {
        if !self.has(medium.path()) {
            self.places.push(WatchedPath::new(medium, timing));
        }
    }

    /// Lets go of the places at `path`, and returns them.
    fn vacate(&mut self, path: &Path) -> Vec<Arc<dyn Medium>> {
        let vacate = |place: WatchedPath| {
            // What it finds no longer matters, but it must not attach the medium afterwards.
            place.inspection.iter().for_each(|inspection| _ = inspection.wait());
            place.link.medium().detach();
            place.link.medium().clone()
        };
        self.places.extract_if(.., |place| place.link.medium().path() == path).map(vacate).collect()
    }

    fn of(&mut self, disk: DiskId) -> &mut Watched {
        let new = Watched {
            probe: None,
            health: Health::Online,
            tried: self.clock.now(),
            retry: FIRST_DISK_RETRY,
            bucket: BucketWatch::default(),
        };
        self.disks.entry(disk).or_insert(new)
    }
}

/// Whether a bucket is seen to hold `disk` no more. One that does not answer is faulted, and has to show its label again.
fn is_emptied(link: &Arc<Link>, disk: DiskId) -> bool {
    match link.submit(Lane::Watch, |link| link.list(Area::Root)).wait() {
        Ok(names) => names.iter().filter_map(|name| Label::from_marker(name)).all(|label| label.disk != disk),
        Err(error) => {
            link.fail(&error);
            matches!(error, DiskError::NotFound | DiskError::Hindered(Hindrance::NoBucket))
        }
    }
}

impl Watcher {
    pub(super) fn new(
        store: &Store,
        relocator: Arc<Relocator>,
        upkeep: Arc<Upkeep>,
        media: &[Arc<dyn Medium>],
        options: &PoolOptions,
    ) -> Watcher {
        Watcher {
            disks: store.disks.clone(),
            epoch: store.epoch.clone(),
            space: store.space.clone(),
            surveyor: store.surveyor.clone(),
            committer: store.committer.clone(),
            relocator,
            upkeep,
            events: options.events.clone(),
            timing: Mutex::new(options.timing),
            exclusive: options.access != Access::Inspect,
            leases: options.access != Access::Inspect && (store.epoch.has_begun() || store.disks.quorum().may_begin()),
            naming: Naming::new(options.names.clone()),
            watch: Mutex::new(Watch::new(media, &store.disks, options.timing)),
        }
    }

    /// What a new link to a disk goes by.
    pub(super) fn timing(&self) -> Timing {
        *self.timing.lock()
    }

    /// Changes how long a call to any disk may take.
    pub(super) fn set_timeout(&self, timeout: Duration) {
        self.timing.lock().timeout = timeout;
        self.disks.all().iter().filter_map(|disk| disk.link()).for_each(|link| link.set_timeout(timeout));
    }

    /// Runs `work` while no disk is taken back.
    pub(super) fn while_still<T>(&self, work: impl FnOnce() -> T) -> T {
        let _watch = self.watch.lock();
        work()
    }

    /// Lets go of every disk and named place.
    pub(super) fn release(&self) {
        self.disks.all().iter().for_each(|disk| disk.disconnect(Absence::default()));
        self.watch.lock().places.drain(..).for_each(|place| place.link.medium().detach());
    }

    /// Stops looking at a place, and keeps away from it while `attach` makes it a new disk.
    pub(super) fn hand_over<T>(&self, medium: &dyn Medium, attach: impl FnOnce() -> T) -> T {
        let mut watch = self.watch.lock();
        // A bucket that was emptied shows that only at its next renewal. Its old disk must not touch the new one.
        let namesake = |disk: &&Arc<Disk>| medium.service().is_some() && is_same_bucket(&disk.path(), medium.path());
        for disk in self.disks.all().iter().filter(namesake) {
            // Its profile may lead to another server by now, while its link still has the old one.
            if disk.link().is_some_and(|link| is_emptied(&link, disk.id)) {
                disk.disconnect(Absence::default());
            }
        }
        watch.vacate(medium.path());
        attach()
    }

    /// Whether the next mount will find a disk at `path`, if it is given the same names as this one.
    pub fn is_named(&self, path: &Path) -> bool {
        self.naming.covers(path)
    }

    /// Closes every descriptor of a disk, and stops looking for it.
    pub(super) fn let_go(&self, disk: &Disk) -> Result<()> {
        let (mut watch, link) = (self.watch.lock(), disk.link());
        disk.disconnect(Absence { is_offline: true, ..Absence::default() });
        watch.of(disk.id).probe = None;
        // The place stays named, for whichever disk is missed later.
        for medium in watch.vacate(&disk.path()).iter().chain(link.as_ref().map(|link| link.medium())) {
            watch.add(medium, self.timing());
        }
        self.conclude(watch, &[]);
        // A call that is under way keeps its file open.
        if link.is_some_and(|link| !link.await_idle(None)) {
            fail!(
                "{} is offline, but a call to its drive hangs and keeps it busy; unmount it with `umount -l`",
                shown(&disk.path())
            );
        }
        Ok(())
    }

    /// Connects the member that `medium` holds, whether or not that place was named.
    pub(super) fn take_back(&self, medium: &Arc<dyn Medium>) -> Result<()> {
        let mut watch = self.watch.lock();
        // The disk may have moved there since the last look.
        self.probe_disks(&mut watch);
        let is_there = |disk: &Arc<Disk>| disk.link().is_some() && resolve(&disk.path()) == resolve(medium.path());
        let (returned, outcome) = match self.disks.all().into_iter().find(is_there) {
            Some(disk) if disk.online().is_some() => {
                fail!("{} is online already; `peelfs repair` gives it anything that it lacks", shown(medium.path()))
            }
            Some(faulted) => (self.retry_faulted(&mut watch, true), Ok(faulted)),
            None => {
                let places = watch.vacate(medium.path());
                let found = self.identify(medium).inspect_err(|_| {
                    medium.detach();
                    places.iter().for_each(|place| watch.add(place, self.timing()));
                });
                let is_connected = |disk: &Arc<Disk>| {
                    // A link that has failed may still hold the place where the disk was.
                    let Condition { fault, hindrance, is_offline, .. } = disk.condition();
                    disk.disconnect(Absence { fault, barrier: hindrance, is_offline });
                    self.connect(disk, medium)
                };
                (found.clone().into_iter().filter(is_connected).collect(), found)
            }
        };
        self.conclude(watch, &returned);
        let Condition { fault, hindrance, .. } = outcome?.condition();
        hindrance.map_or(Ok(()), |cause| Err(hindered(medium.path(), cause)))?;
        match fault {
            Some(cause) => fail!("{} does not work ({cause}); check its drive, or replace it", shown(medium.path())),
            None => Ok(()),
        }
    }

    fn inspect(&self, link: &Arc<Link>) -> Ticket<Found> {
        inspect(link, if link.service().is_some() { self.leases || self.epoch.has_begun() } else { self.exclusive })
    }

    /// Attaches `medium`, and returns the member that it holds if the pool lacks that one.
    fn identify(&self, medium: &Arc<dyn Medium>) -> Result<Arc<Disk>> {
        let path = shown(medium.path());
        let label = match self.inspect(&probe_link(medium, self.timing())).wait() {
            Ok(Found::Disk { label, .. }) if label.pool == self.disks.pool => label,
            Ok(Found::Disk { .. } | Found::Newer { .. }) => {
                fail!("{path} is a disk of another pool; check which drive is mounted there")
            }
            Ok(Found::Nothing) | Err(DiskError::NotFound) => {
                fail!(
                    "{path} holds no disk of a pool; mount the drive there, or use `peelfs disk replace` for a new one"
                )
            }
            Err(DiskError::Busy) => {
                fail!(
                    "{path} is in use, by this pool at another path or by another pool; check which drive is mounted there"
                )
            }
            Err(error) if medium.service().is_some() => return Err(unusable(&**medium, &error)),
            Err(DiskError::Hindered(cause)) => return Err(hindered(medium.path(), cause)),
            Err(error) => fail!("{path} cannot be read ({error}); check the path and its drive"),
        };
        match self.disks.get(label.disk) {
            Some(disk) if disk.online().is_some() => {
                fail!("{path} is a copy of {}, which is online; leave the copy out", shown(&disk.path()))
            }
            disk if self.epoch.is_foreign(&label)
                || disk.as_ref().is_some_and(|disk| disk.standing() == Standing::Expelled) =>
            {
                fail!(
                    "{path} has another history than the pool, as after a mount with `force`; leave it out, and use `peelfs disk replace`"
                )
            }
            Some(disk) => Ok(disk),
            None => fail!("{path} has left the pool; `peelfs disk add` takes it as a new disk"),
        }
    }

    /// Looks at every disk and named place once. If `eager`, it tries faulted disks again whether or not that is due.
    pub fn look(&self, eager: bool) {
        // Another look may be waiting for a disk that hangs.
        let timeout = if eager { self.timing().timeout } else { 4 * WATCH_TIMEOUT };
        let Some(mut watch) = self.watch.try_lock_for(timeout) else { return };
        self.probe_disks(&mut watch);
        let mut returned = self.retry_faulted(&mut watch, eager);
        returned.extend(self.inspect_places(&mut watch, eager));
        for (disk, link) in self.disks.online() {
            watch.of(disk.id).bucket.retry_quota(&link, eager);
        }
        self.conclude(watch, &returned);
    }

    /// Ends a look: announces what has changed, and takes up the disks that have `returned`.
    fn conclude(&self, mut watch: MutexGuard<Watch>, returned: &[Arc<Disk>]) {
        self.announce_changes(&mut watch);
        let changed = std::mem::take(&mut watch.has_changed);
        watch.leases.review(&self.disks, self.timing());
        drop(watch);
        for disk in returned {
            let path = shown(&disk.path());
            // One that came back while the pool could not be written is taken up now too.
            let activate = |_: &mut _| {
                let online = self.disks.online().into_iter().map(|(disk, _)| disk);
                online.filter(|disk| self.disks.is_vacated(disk)).for_each(|disk| disk.transit(Transition::Activate));
            };
            // The metadata that it has missed may fit only once the shards of deleted files have gone.
            if self.epoch.is_writable() && disk.online().is_some_and(|link| link.space().quota_full) {
                self.surveyor.survey_one_if_small(disk);
            }
            // This records its path and standing, and starts to give it the journal.
            let configured =
                if self.epoch.is_writable() { self.committer.configure_promptly(activate) } else { Ok(()) };
            match configured {
                Ok(()) => self.surveyor.survey_one_if_small(disk),
                Err(error) => tracing::warn!("{path} is back, but could not be brought up to date: {error}"),
            }
        }
        if !returned.is_empty() {
            self.relocator.retry_unmovable();
        }
        if changed {
            self.space.recount();
        }
        self.upkeep.note_look(changed || !returned.is_empty());
    }

    fn probe_disks(&self, watch: &mut Watch) {
        let (pool, disks) = (self.disks.pool, self.disks.all());
        watch.disks.retain(|id, _| disks.iter().any(|disk| disk.id == *id));
        for (id, link) in disks.iter().filter_map(|disk| Some((disk.id, disk.link()?))) {
            link.is_hung();
            let probe = move |link: &Link| Label::probe(link, pool, id).and_then(|()| link.measure());
            watch.of(id).probe.get_or_insert_with(|| link.submit(Lane::Watch, probe));
        }
        let deadline = self.disks.clock.now() + WATCH_TIMEOUT;
        for disk in &disks {
            let watched = watch.of(disk.id);
            let Some(probe) = watched.probe.clone().filter(|probe| !probe.link().is_hung()) else { continue };
            let Some(outcome) = probe.wait_until(deadline) else { continue };
            watched.probe = None;
            let current = disk.link().is_some_and(|link| Arc::ptr_eq(&link, probe.link()));
            match outcome {
                Err(error @ (DiskError::NotFound | DiskError::Io(_))) if current => {
                    // Letting go of it lets the operator unmount the drive.
                    let failing = error != DiskError::NotFound;
                    disk.counters.read_errors.fetch_add(failing.into(), Relaxed);
                    disk.disconnect(Absence { fault: failing.then(|| error.to_string()), ..Absence::default() });
                    watch.add(probe.link().medium(), self.timing());
                }
                Err(DiskError::Hindered(cause @ Hindrance::NoBucket)) if current => {
                    disk.disconnect(Absence { barrier: Some(cause), ..Absence::default() });
                    watch.add(probe.link().medium(), self.timing());
                }
                _ => {}
            }
        }
        self.space.recount();
    }

    /// Gives a disk a new link, if it takes a label through it.
    fn connect(&self, disk: &Disk, medium: &Arc<dyn Medium>) -> bool {
        let link = Link::new(medium.clone(), disk.counters.clone(), self.timing());
        let ids = (self.disks.pool, disk.id);
        let check = move |link: &Link| match Label::read(link)? {
            Found::Disk { label, .. } if label.ids() == ids => link.measure(),
            _ => Err(DiskError::NotFound),
        };
        let works = link.submit(Lane::Watch, check).wait();
        self.epoch.joining(|| {
            if let Err(error) = works
                .and_then(|()| if self.epoch.has_begun() { self.epoch.write_label(disk.id, &link) } else { Ok(()) })
            {
                link.fail(error);
            }
            disk.connect(link);
        });
        disk.online().is_some()
    }

    fn retry_faulted(&self, watch: &mut Watch, eager: bool) -> Vec<Arc<Disk>> {
        let mut disks = self.disks.all();
        if eager {
            // A disk is tried again only once its fault has been announced and its calls have ended. The operator may
            // have seen the fault in status before either.
            self.announce_changes(watch);
            let deadline = self.disks.clock.now() + self.timing().timeout / 3;
            for (disk, link) in disks.iter().filter_map(|disk| Some((disk, disk.link()?))) {
                if link.fault().is_some() && !link.is_hung() && link.await_idle(Some(deadline)) {
                    watch.of(disk.id).probe = None;
                }
            }
        }
        disks.retain(|disk| {
            let Some(old) = disk.link().filter(|link| link.fault().is_some() && link.is_idle()) else { return false };
            let watched = watch.of(disk.id);
            let eager = eager || old.hindrance().is_some_and(|cause| cause.is_shortage());
            let retry = if old.profile().is_billed {
                // A full quota takes a label, and then refuses the whole commit that is sent again. So it is never urgent.
                watched.bucket.pause(
                    self.timing(),
                    !self.disks.quorum().may_continue() && old.hindrance() != Some(Hindrance::Quota),
                )
            } else {
                watched.retry
            };
            if watched.probe.is_some()
                || watched.health == Health::Online
                || (!eager && self.disks.clock.since(watched.tried) < retry)
            {
                return false;
            }
            (watched.tried, watched.retry) = (self.disks.clock.now(), (watched.retry * 2).min(MAX_DISK_RETRY));
            self.connect(disk, old.medium())
        });
        disks
    }

    fn inspect_places(&self, watch: &mut Watch, eager: bool) -> Vec<Arc<Disk>> {
        let is_sought = |disk: &Arc<Disk>| disk.link().is_none() && !disk.is_offline();
        let (sought, settled): (Vec<_>, Vec<_>) = self.disks.all().into_iter().partition(is_sought);
        if !sought.is_empty() {
            // Even a glance at the place of a disk that is offline could keep its drive from being unmounted.
            let is_free = |path: &Path| settled.iter().all(|disk| disk.path() != path);
            // Nothing would ever lift a barrier from a place that another disk has now.
            settled.iter().for_each(|disk| note_barrier(&sought, &disk.path(), None));
            for name in self.naming.list(WATCH_TIMEOUT).unwrap_or_default() {
                let path = disk_path(&name);
                if is_free(&path) && !watch.has(&path) && watch.places.len() < MAX_PLACES {
                    // A bucket whose keys have been taken away stays missing.
                    medium(&name).iter().for_each(|medium| watch.add(medium, self.timing()));
                }
            }
            let is_due =
                |place: &WatchedPath| (eager || place.not_before <= self.disks.clock.now()) && place.link.is_idle();
            for place in watch.places.iter_mut().filter(|place| is_due(place) && is_free(place.link.medium().path())) {
                place.inspection.get_or_insert_with(|| self.inspect(&place.link));
            }
        }
        let (deadline, mut returned) = (self.disks.clock.now() + WATCH_TIMEOUT, Vec::new());
        watch.places.retain_mut(|place| {
            let Some(found) = place.inspection.as_ref().and_then(|inspection| inspection.wait_until(deadline)) else {
                return true;
            };
            place.inspection = None;
            if place.link.profile().is_billed {
                place.not_before = self.disks.clock.now() + retry_pause(self.timing(), place.added);
            }
            let label = if let Ok(Found::Disk { label, .. }) = &found { Some(label) } else { None };
            let wanted = |disk: &Arc<Disk>| is_sought(disk) && disk.standing() != Standing::Expelled;
            let ours = label.filter(|label| label.pool == self.disks.pool && !self.epoch.is_foreign(label));
            let disk = ours.and_then(|label| self.disks.get(label.disk)).filter(wanted);
            // The disk that is there stays as it was until it is connected, or it would count as missing meanwhile.
            let mut others = self.disks.all();
            others.retain(|other| disk.as_ref().is_none_or(|disk| disk.id != other.id));
            note_barrier(&others, place.link.medium().path(), found.as_ref().err());
            if label.is_none() {
                return true;
            }
            if self.epoch.has_begun() && place.link.service().is_some_and(Service::is_shared) {
                // It was looked into before the pool became writable. The next look takes its lease.
                return true;
            }
            match disk {
                Some(disk) => {
                    returned.extend(self.connect(&disk, place.link.medium()).then_some(disk));
                    false
                }
                None => {
                    tracing::debug!("{} is not a disk that the pool is missing", shown(place.link.medium().path()));
                    place.link.medium().detach();
                    place.not_before = self.disks.clock.now() + STRANGER_RETRY;
                    true
                }
            }
        });
        returned
    }

    fn announce_changes(&self, watch: &mut Watch) {
        let mut changed = false;
        for disk in self.disks.all() {
            let (watched, Condition { health, fault, hindrance, is_offline }) = (watch.of(disk.id), disk.condition());
            changed |= disk.online().is_some_and(|link| watched.bucket.note_quota(&link));
            let was = std::mem::replace(&mut watched.health, health);
            if was == health {
                continue;
            }
            watched.bucket.note_health(was, health, self.timing());
            changed = true;
            watched.tried = self.disks.clock.now();
            (self.events)(match (health, fault) {
                (Health::Online, _) => Event::disk_returned(&disk),
                _ if is_offline => Event::disk_offline(&disk),
                _ if was != Health::Online || disk.standing() == Standing::Expelled => continue,
                _ if self.disks.is_vacated(&disk) => continue,
                (_, Some(cause)) => Event::disk_faulted(&disk, &cause, hindrance),
                (_, None) => Event::disk_missing(&disk),
            });
        }
        watch.has_changed |= changed;
    }
}
