//! The disks of a pool, and the rule for when there are enough of them to write.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::presence::Presence;
use super::quorum::Quorum;
use super::{
    Absence, Condition, Counters, DiskId, DiskResult, Keys, Lane, Link, Member, PoolId, Profile, Standing, Traffic,
    Transition,
};
use crate::clock::Clock;
use crate::crypto::KeyRing;

pub struct Disk {
    pub id: DiskId,
    pub counters: Arc<Counters>,
    member: Mutex<Member>,
    presence: RwLock<Presence>,
    /// For a bucket, the traffic of the media that it has let go of, and that of its own when it was connected.
    traffic: Mutex<Option<(Traffic, Traffic)>>,
    seen: AtomicBool,
}

impl Disk {
    pub fn new(id: DiskId) -> Arc<Disk> {
        Arc::new(Disk {
            id,
            counters: Arc::default(),
            member: Mutex::new(Member::new(id)),
            presence: RwLock::new(Presence::Absent(Absence::default())),
            traffic: Mutex::new(None),
            seen: AtomicBool::new(false),
        })
    }

    pub fn member(&self) -> Member {
        self.member.lock().clone()
    }

    /// Takes up what the pool has recorded of it. One that is connected keeps the path at which it was found.
    pub fn load(&self, recorded: Member) {
        let is_connected = self.link().is_some();
        let member = &mut *self.member.lock();
        *member = if is_connected { Member { state: recorded.state, ..member.clone() } } else { recorded };
    }

    pub fn transit(&self, transition: Transition) {
        let state = &mut self.member.lock().state;
        *state = state.after(transition);
    }

    pub fn standing(&self) -> Standing {
        self.member.lock().state.standing()
    }

    pub fn is_leaving(&self) -> bool {
        self.member.lock().state.is_leaving()
    }

    pub fn successor(&self) -> Option<DiskId> {
        self.member.lock().state.successor()
    }

    /// Whether it has been present at any time since the pool was opened.
    pub fn was_seen(&self) -> bool {
        self.seen.load(Relaxed)
    }

    /// Whether the operator has taken it offline. That lasts until it is connected again.
    pub fn is_offline(&self) -> bool {
        self.condition().is_offline
    }

    pub fn path(&self) -> PathBuf {
        OsString::from_vec(self.member.lock().path.clone()).into()
    }

    pub fn connect(&self, link: Arc<Link>) {
        self.member.lock().path = link.medium().path().as_os_str().as_bytes().to_vec();
        self.replace(Presence::Linked(link));
        self.seen.store(true, Relaxed);
    }

    fn replace(&self, new: Presence) -> Presence {
        let (so_far, start) = (self.traffic(), new.link().and_then(|link| Some(link.service()?.traffic())));
        *self.traffic.lock() = so_far.or(start).map(|_| (so_far.unwrap_or_default(), start.unwrap_or_default()));
        std::mem::replace(&mut self.presence.write(), new)
    }

    /// What has gone to and from it while it was connected, if it is a bucket.
    pub fn traffic(&self) -> Option<Traffic> {
        let (earlier, start) = (*self.traffic.lock())?;
        Some(
            earlier.plus(self.link().and_then(|link| Some(link.service()?.traffic())).unwrap_or_default().since(start)),
        )
    }

    /// Lets go of the disk.
    pub fn disconnect(&self, absence: Absence) {
        if let Presence::Linked(link) = self.replace(Presence::Absent(absence)) {
            link.fail("disconnected");
            link.medium().detach();
        }
    }

    /// Changes what is known of it, unless it has a link.
    pub fn amend_absence(&self, change: impl FnOnce(&mut Absence)) {
        if let Presence::Absent(absence) = &mut *self.presence.write() {
            change(absence);
        }
    }

    pub fn condition(&self) -> Condition {
        self.presence.read().condition()
    }

    /// The link, even if it has failed.
    pub fn link(&self) -> Option<Arc<Link>> {
        self.presence.read().link().cloned()
    }

    /// The link, if it works.
    pub fn online(&self) -> Option<Arc<Link>> {
        self.link().filter(|link| link.fault().is_none())
    }
}

pub struct Disks {
    pub pool: PoolId,
    pub keys: Keys,
    pub clock: Clock,
    /// What every label that is written has, if the pool is encrypted.
    ring: RwLock<Option<KeyRing>>,
    list: RwLock<Vec<Arc<Disk>>>,
    tolerance: AtomicUsize,
}

impl Disks {
    pub fn new(pool: PoolId, (keys, ring): (Keys, Option<KeyRing>), list: Vec<Arc<Disk>>, clock: Clock) -> Arc<Disks> {
        Arc::new(Disks {
            pool,
            keys,
            clock,
            ring: RwLock::new(ring),
            list: RwLock::new(list),
            tolerance: AtomicUsize::new(0),
        })
    }

    pub fn ring(&self) -> Option<KeyRing> {
        self.ring.read().clone()
    }

    /// Takes the newest of `rings` that is of this pool's master key, unless its own is newer.
    pub fn adopt_ring(&self, rings: impl IntoIterator<Item = KeyRing>) {
        let mut own = self.ring.write();
        let rings = Vec::from_iter(rings.into_iter().chain(own.clone()));
        *own = self.keys.cipher().and_then(|master| KeyRing::newest(&rings, master));
    }

    pub fn all(&self) -> Vec<Arc<Disk>> {
        self.list.read().clone()
    }

    pub fn get(&self, id: DiskId) -> Option<Arc<Disk>> {
        self.list.read().iter().find(|disk| disk.id == id).cloned()
    }

    /// The profiles of the disks that are connected.
    pub fn profiles(&self) -> Vec<&'static Profile> {
        self.list.read().iter().filter_map(|disk| Some(disk.link()?.profile())).collect()
    }

    /// The disk that `id` is replacing.
    pub fn predecessor(&self, id: DiskId) -> Option<Arc<Disk>> {
        self.list.read().iter().find(|disk| disk.successor() == Some(id)).cloned()
    }

    /// Whether the pool does without a disk, because it went missing and was rebuilt on the others.
    pub fn is_vacated(&self, disk: &Disk) -> bool {
        disk.standing() == Standing::Vacated && !disk.is_leaving() && self.predecessor(disk.id).is_none()
    }

    /// Whether the operator has given a disk up. Any other may yet come back.
    pub fn is_gone_for_good(&self, id: DiskId) -> bool {
        self.get(id).is_none_or(|disk| disk.standing() == Standing::Expelled)
    }

    /// The disks that the pool counts on, and that do not work.
    pub fn away(&self) -> Vec<Arc<Disk>> {
        self.all().into_iter().filter(|disk| disk.online().is_none() && !self.is_vacated(disk)).collect()
    }

    /// The disks that take new shards. One that is being replaced takes them again while its successor is away.
    pub fn receivers(&self) -> Vec<(Arc<Disk>, Arc<Link>)> {
        let has_lost_successor =
            |disk: &Disk| disk.successor().and_then(|id| self.get(id)).is_some_and(|new| new.online().is_none());
        let mut online = self.online();
        online.retain(|(disk, _)| !self.is_vacated(disk) && (!disk.is_leaving() || has_lost_successor(disk)));
        online
    }

    pub fn edit(&self, change: impl FnOnce(&mut Vec<Arc<Disk>>)) {
        change(&mut self.list.write());
    }

    /// The disks that work, with their links.
    pub fn online(&self) -> Vec<(Arc<Disk>, Arc<Link>)> {
        self.list.read().iter().filter_map(|disk| Some((disk.clone(), disk.online()?))).collect()
    }

    /// Runs `job` on every disk that works, all at once, and waits for the outcomes.
    pub fn each<T: Clone + Send + 'static>(
        &self,
        lane: Lane,
        job: impl Fn(DiskId, &Link) -> DiskResult<T> + Clone + Send + 'static,
    ) -> Vec<(Arc<Disk>, DiskResult<T>)> {
        let submit = |(disk, link): (Arc<Disk>, Arc<Link>)| {
            let (id, job) = (disk.id, job.clone());
            (disk, link.submit(lane, move |link| job(id, link)))
        };
        let tickets: Vec<_> = self.online().into_iter().map(submit).collect();
        tickets.into_iter().map(|(disk, ticket)| (disk, ticket.wait())).collect()
    }

    /// How many disks may be missing while the pool is written. Every commit is on one more than that.
    pub fn tolerance(&self) -> usize {
        self.tolerance.load(Relaxed)
    }

    pub fn set_tolerance(&self, tolerance: usize) {
        self.tolerance.store(tolerance, Relaxed);
    }

    pub fn quorum(&self) -> Quorum {
        let list = self.list.read();
        let active = list.iter().filter(|disk| disk.standing() == Standing::Active);
        let (present, absent) = active.fold((0, 0), |(present, absent), disk| match disk.online() {
            Some(_) => (present + 1, absent),
            None => (present, absent + 1),
        });
        Quorum { present, absent, tolerance: self.tolerance() }
    }

    /// Whether some disk has a drive to itself that `is_so`, and none bills what is read unasked.
    fn has_own_drive(&self, is_so: impl Fn(&Link) -> bool) -> bool {
        let online = self.online();
        let sharers = |link: &Link| {
            online.iter().filter(|(_, other)| other.space().filesystem == link.space().filesystem).count()
        };
        online.iter().any(|(_, link)| is_so(link) && sharers(link) == 1) && !self.is_billed()
    }

    /// Whether it pays to spare seeks.
    pub fn has_hard_drives(&self) -> bool {
        self.has_own_drive(Link::seeks)
    }

    /// Like [`Disks::has_hard_drives`], by the drives' own word alone, for a choice that lasts.
    pub fn has_platters(&self) -> bool {
        self.has_own_drive(|link| link.drives().is_some_and(|drives| drives.iter().any(|drive| drive.is_rotational)))
    }

    /// Whether what is tried again may cost money.
    pub fn is_billed(&self) -> bool {
        self.profiles().iter().any(|profile| profile.is_billed)
    }
}
