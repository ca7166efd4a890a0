//! A machine with simulated disks: each is a [`Medium`] that can misbehave, and every change can be recorded as a
//! moment at which the power might have failed. Calls are counted, so that something can happen just before any one.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use fastrand::Rng;
use nix::errno::Errno;
use parking_lot::{Mutex, MutexGuard};
use peelfs::bucket::{Address, Bucket};
use peelfs::clock::Clock;
use peelfs::disk::{Area, DiskSpace, Inodes, Medium, Name, NamePage, SECTOR};

use crate::clock::MadeUpTime;
use crate::drive::Drive;
use crate::guard::HUGE;
use crate::server::{Remote, Server};

/// The most shards in a page of a listing.
const PAGE: usize = 8;

/// The filesystem under a disk.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Filesystem {
    pub bytes: usize,
    pub inodes: usize,
    /// Whether a removed file keeps its space until the filesystem settles, as on btrfs.
    pub frees_late: bool,
    /// Whether it has `fallocate`.
    pub allocates: bool,
}

impl Filesystem {
    pub const ROOMY: Filesystem = Filesystem { bytes: 64 << 20, inodes: 1 << 20, frees_late: false, allocates: true };
    pub const SMALL: Filesystem = Filesystem { bytes: 3 << 20, ..Filesystem::ROOMY };
}

/// What a disk does wrong, each with its chance.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    pub list: f32,
    pub read: f32,
    pub write: f32,
    pub sync: f32,
    /// Asking for a file's length, and removing one.
    pub other: f32,
    /// A write succeeds, but lands in another place.
    pub misdirect: f32,
    /// A write succeeds, but lands nowhere, so that reads give what was there before.
    pub ignore: f32,
    /// The only directory in which it does so.
    pub only: Option<Area>,
    /// The calls to the disk after which all this passes, if it does.
    pub lasts: Option<u32>,
}

/// A kind of sync.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Barrier {
    File(Area),
    Directory(Area),
}

/// A disk and the place where it is plugged in.
#[derive(Clone)]
pub struct Bay {
    pub drive: Arc<Drive>,
    pub plugged: bool,
    /// Whether it will never be plugged in again.
    pub destroyed: bool,
    pub filesystem: Filesystem,
    /// The bytes that other programs leave to the pool.
    pub room: usize,
    /// The inodes that they leave.
    pub inodes: usize,
    pub faults: Faults,
    /// How often a shard that was there already has been written to.
    pub rewrites: usize,
    /// Present if the disk is a bucket.
    pub remote: Option<Remote>,
    /// The bytes of removed files that are not free yet.
    lingering: usize,
    attached: bool,
}

impl Bay {
    pub fn drive(&mut self) -> &mut Drive {
        Arc::make_mut(&mut self.drive)
    }

    pub fn taken(&self) -> usize {
        self.drive.used() + self.lingering
    }

    fn free(&self) -> usize {
        self.room.saturating_sub(self.taken())
    }

    fn free_inodes(&self) -> usize {
        self.inodes.saturating_sub(self.drive.count())
    }

    /// Leaves the disk as it is once the pool has given up its reserve and another program has taken that too.
    pub fn lose_reserve(&mut self) {
        self.drive().tamper(&Area::Root.file("reserve"), None);
        self.room = self.room.min(self.taken());
    }

    pub fn settle(&mut self) {
        self.lingering = 0;
    }

    /// Ends its faults, and gives it its room back. What they have done stays.
    pub fn calm(&mut self) {
        (self.faults, self.room, self.inodes) = (Faults::default(), self.filesystem.bytes, self.filesystem.inodes);
    }

    /// Pulls the disk out, with its power. What had it open does not work again.
    pub fn unplug(&mut self, rng: &mut Rng) {
        self.drive().lose_power(rng);
        (self.plugged, self.attached) = (false, false);
    }
}

/// All the disks at one moment.
#[derive(Clone)]
pub struct Image(pub Vec<Bay>);

impl Image {
    pub fn blank(disks: usize, filesystem: Filesystem) -> Image {
        let bay = Bay {
            drive: Arc::default(),
            plugged: true,
            destroyed: false,
            filesystem,
            room: filesystem.bytes,
            inodes: filesystem.inodes,
            faults: Faults::default(),
            rewrites: 0,
            remote: None,
            lingering: 0,
            attached: false,
        };
        Image(vec![bay; disks])
    }

    pub fn without_power(&self, rng: &mut Rng) -> Image {
        let mut image = self.clone();
        image.0.iter_mut().for_each(|bay| bay.drive().lose_power(rng));
        image.0.iter_mut().for_each(Bay::settle);
        image
    }

    pub fn calm(&mut self) {
        self.0.iter_mut().for_each(Bay::calm);
    }

    /// Plugs in every disk that is not destroyed.
    pub fn bring_back(&mut self) {
        self.0.iter_mut().for_each(|bay| bay.plugged = !bay.destroyed);
    }

    /// The bays whose disks hold something and are not destroyed.
    pub fn in_use(&self) -> Vec<usize> {
        (0..self.0.len()).filter(|bay| !self.0[*bay].destroyed && self.0[*bay].drive.count() > 0).collect()
    }
}

/// What is to happen before a call. It is told which bay the call goes to.
type Trap = Box<dyn FnOnce(usize) + Send>;

#[derive(Clone, Copy, Default)]
pub struct Calls {
    pub all: u64,
    /// Reads, writes and removals of shards.
    pub on_shards: u64,
    /// Those that change a disk, or try to.
    pub changing: u64,
}

pub struct State {
    pub image: Image,
    /// The image after each change, if that is being recorded.
    pub moments: Option<Vec<Image>>,
    /// A kind of sync that succeeds and does nothing.
    pub omitted: Option<Barrier>,
    pub calls: Calls,
    /// Whether the process is gone, so that none of its calls reaches a disk.
    pub halted: bool,
    /// Says until when a call that reaches the platters of a bay waits. With it, the disks are hard drives.
    pub delay: Option<Box<dyn FnMut(usize) -> Instant + Send>>,
    clock: Clock,
    traps: Vec<(u64, Trap)>,
    rng: Rng,
}

#[derive(Clone)]
pub struct Machine {
    state: Arc<Mutex<State>>,
    pub media: Vec<Arc<dyn Medium>>,
}

impl Machine {
    pub fn new(image: Image, seed: u64) -> Machine {
        let (moments, omitted, calls, halted, delay, traps) = Default::default();
        let (clock, rng) = (MadeUpTime::own().clock(), Rng::with_seed(seed));
        let state = Arc::new(Mutex::new(State { image, moments, omitted, calls, halted, delay, clock, traps, rng }));
        Machine::on(state)
    }

    /// Another machine, which reaches the same buckets.
    pub fn beside(&self) -> Machine {
        Machine::on(self.state.clone())
    }

    fn on(state: Arc<Mutex<State>>) -> Machine {
        let medium = |(at, bay): (usize, &Bay)| -> Arc<dyn Medium> {
            let port = Port { state: state.clone(), bay: at };
            if bay.remote.is_none() {
                return Arc::new(Disk { port, path: format!("/simulated/{at}").into() });
            }
            let address = Address::parse(format!("s3://simulated/{at}?size={}", bay.filesystem.bytes).as_ref());
            Arc::new(Bucket::new(&address.expect("the name is sound"), Arc::new(Server(port))))
        };
        let media = state.lock().image.0.iter().enumerate().map(medium).collect();
        Machine { media, state }
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn image(&self) -> Image {
        self.lock().image.clone()
    }

    pub fn with<T>(&self, bay: usize, change: impl FnOnce(&mut Bay, &mut Rng) -> T) -> T {
        let State { image, rng, .. } = &mut *self.lock();
        change(&mut image.0[bay], rng)
    }

    /// Lets `after` more calls go by, to whichever disks, and runs `trap` before the next.
    pub fn arm(&self, after: u64, trap: impl FnOnce(usize) + Send + 'static) {
        let mut state = self.lock();
        let at = state.calls.all + after;
        state.traps.push((at, Box::new(trap)));
    }

    pub fn disarm(&self) {
        let _dropped_without_the_lock = std::mem::take(&mut self.lock().traps);
    }

    pub fn record(&self) {
        self.lock().moments = Some(Vec::new());
    }

    /// The moments that were recorded since the last call.
    pub fn take_moments(&self) -> Vec<Image> {
        self.lock().moments.as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub fn bay_of(&self, path: &Path) -> usize {
        self.media.iter().position(|medium| medium.path() == path).expect("the pool only knows these paths")
    }
}

/// Where the calls to one bay come in.
pub struct Port {
    state: Arc<Mutex<State>>,
    bay: usize,
}

struct Disk {
    port: Port,
    path: PathBuf,
}

pub fn strikes(bay: &Bay, rng: &mut Rng, area: Area, chance: f32) -> bool {
    chance > 0.0 && bay.faults.only.is_none_or(|only| only == area) && rng.f32() < chance
}

impl Port {
    /// Counts a call, and springs the traps that wait for it.
    fn count(&self) {
        let due: Vec<_> = {
            let State { calls, traps, .. } = &mut *self.state.lock();
            calls.all += 1;
            traps.extract_if(.., |(at, _)| *at < calls.all).collect()
        };
        due.into_iter().for_each(|(_, trap)| trap(self.bay));
    }

    pub fn touch(&self, name: &Name) {
        self.state.lock().calls.on_shards += u64::from(name.area == Area::Shards);
    }

    pub fn request<T>(&self, call: impl FnOnce(&mut Bay, &mut Rng) -> io::Result<T>) -> io::Result<T> {
        self.count();
        let State { image, rng, halted, .. } = &mut *self.state.lock();
        let bay = &mut image.0[self.bay];
        match &mut bay.faults.lasts {
            Some(0) => bay.faults = Faults::default(),
            Some(calls) => *calls -= 1,
            None => {}
        }
        if *halted { Err(Errno::EIO.into()) } else { call(bay, rng) }
    }

    pub fn note_change(&self) {
        let State { image, moments, calls, .. } = &mut *self.state.lock();
        calls.changing += 1;
        moments.iter_mut().for_each(|moments| moments.push(image.clone()));
    }
}

impl Disk {
    fn await_platters(&self) {
        let mut state = self.port.state.lock();
        let (clock, until) = (state.clock, state.delay.as_mut().map(|delay| delay(self.port.bay)));
        drop(state);
        until.into_iter().for_each(|until| clock.wait(until, |_| false));
    }

    fn call<T>(&self, call: impl FnOnce(&mut Bay, &mut Rng) -> Result<T, Errno>) -> io::Result<T> {
        self.port.request(|bay, rng| Ok(if bay.attached { call(bay, rng) } else { Err(Errno::EIO) }?))
    }

    fn changing(&self, change: impl FnOnce(&mut Bay, &mut Rng) -> Result<(), Errno>) -> io::Result<()> {
        self.await_platters();
        let result = self.call(change);
        self.port.note_change();
        result
    }

    fn syncing(&self, barrier: Barrier, sync: impl FnOnce(&mut Bay, &mut Rng) -> Result<(), Errno>) -> io::Result<()> {
        let omitted = self.port.state.lock().omitted == Some(barrier);
        self.changing(|bay, rng| if omitted { Ok(()) } else { sync(bay, rng) })
    }
}

fn write(bay: &mut Bay, rng: &mut Rng, name: &Name, offset: usize, data: &[u8]) -> Result<(), Errno> {
    let len = bay.drive.len(name).or((offset == 0).then_some(0)).ok_or(Errno::ENOENT)?;
    match bay.drive.len(name) {
        None if bay.free_inodes() == 0 => return Err(Errno::ENOSPC),
        Some(_) if name.area == Area::Shards => bay.rewrites += 1,
        _ => {}
    }
    if strikes(bay, rng, name.area, bay.faults.write) {
        bay.drive().write(name, offset, &data[..rng.usize(..=data.len())]);
        return Err(Errno::EIO);
    }
    let fits = (len + bay.free()).saturating_sub(offset);
    if fits < data.len() {
        bay.drive().write(name, offset, &data[..fits]);
        return Err(Errno::ENOSPC);
    }
    let misdirected = strikes(bay, rng, name.area, bay.faults.misdirect);
    if misdirected || strikes(bay, rng, name.area, bay.faults.ignore) {
        bay.drive().write(name, offset, &[]);
    } else {
        bay.drive().write(name, offset, data);
    }
    if misdirected && let Some(victim) = rng.choice(bay.drive.all_names()) {
        let len = bay.drive.len(&victim).unwrap_or(0);
        let at = if rng.bool() { offset.min(len) } else { rng.usize(..=len / SECTOR) * SECTOR };
        bay.drive().write(&victim, at, &data[..data.len().min(len - at)]);
    }
    Ok(())
}

impl Medium for Disk {
    fn path(&self) -> &Path {
        &self.path
    }

    fn attach(&self, _: bool) -> io::Result<()> {
        self.port.count();
        let bay = &mut self.port.state.lock().image.0[self.port.bay];
        bay.attached = bay.plugged;
        if bay.plugged { Ok(()) } else { Err(Errno::ENOENT.into()) }
    }

    fn detach(&self) {
        self.port.state.lock().image.0[self.port.bay].attached = false;
    }

    fn probe(&self, witness: &Name) -> io::Result<()> {
        let there = self.call(|bay, _| Ok(bay.drive.len(witness).is_some()));
        if there.unwrap_or(false) { Ok(()) } else { Err(Errno::ENOENT.into()) }
    }

    fn space(&self) -> io::Result<DiskSpace> {
        self.call(|bay, _| {
            let (total, free) = (bay.filesystem.bytes as u64, bay.free() as u64);
            let inodes = Inodes { total: bay.filesystem.inodes as u64, free: bay.free_inodes() as u64 };
            Ok(DiskSpace {
                total,
                free,
                filesystem: self.port.bay as u64,
                inodes: Some(inodes),
                ..DiskSpace::default()
            })
        })
    }

    fn drives(&self) -> Vec<peelfs::disk::Drive> {
        let drive =
            peelfs::disk::Drive { device: self.path.clone(), nameplate: Default::default(), is_rotational: true };
        Vec::from_iter(self.port.state.lock().delay.is_some().then_some(drive))
    }

    fn list(&self, area: Area, from: u64) -> io::Result<NamePage> {
        self.call(|bay, rng| match strikes(bay, rng, area, bay.faults.list) {
            true => Err(Errno::EIO),
            false => Ok(page(bay.drive.names(area), from, if area == Area::Shards { PAGE } else { usize::MAX })),
        })
    }

    fn len(&self, name: &Name) -> io::Result<u64> {
        self.call(|bay, rng| match strikes(bay, rng, name.area, bay.faults.other) {
            true => Err(Errno::EIO),
            false => bay.drive.len(name).map(|len| len as u64).ok_or(Errno::ENOENT),
        })
    }

    fn read(&self, name: &Name, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        assert!(is_aligned(offset, buf), "a read of {name:?} would fail with direct I/O");
        // Large buffers are mapped, so the allocator never hears of them.
        assert!(buf.len() < HUGE, "{} bytes of {name:?} are read at once", buf.len());
        self.await_platters();
        self.port.touch(name);
        self.call(|bay, rng| match strikes(bay, rng, name.area, bay.faults.read) {
            true => Err(Errno::EIO),
            false => bay.drive.read(name, offset as usize, buf).ok_or(Errno::ENOENT),
        })
    }

    fn write(&self, name: &Name, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        assert!(parts.iter().all(|part| is_aligned(offset, part)), "a write of {name:?} would fail with direct I/O");
        self.port.touch(name);
        self.changing(|bay, rng| write(bay, rng, name, offset as usize, &parts.concat()))
    }

    fn allocate(&self, name: &Name, len: u64) -> io::Result<()> {
        self.changing(|bay, rng| match bay.filesystem.allocates {
            true => write(bay, rng, name, 0, &vec![0; len as usize]),
            false => write(bay, rng, name, 0, &[]).and(Err(Errno::EOPNOTSUPP)),
        })
    }

    fn sync(&self, name: &Name) -> io::Result<()> {
        self.syncing(Barrier::File(name.area), |bay, rng| {
            if strikes(bay, rng, name.area, bay.faults.sync) {
                bay.drive().drop_unsynced(name, rng);
                // A filesystem that allocates late only finds out now that it is full.
                return Err(if rng.bool() { Errno::EIO } else { Errno::ENOSPC });
            }
            bay.drive().sync(name).ok_or(Errno::ENOENT)
        })
    }

    fn sync_names(&self, area: Area, names: &[Name]) -> io::Result<()> {
        self.syncing(Barrier::Directory(area), |bay, rng| {
            if strikes(bay, rng, area, bay.faults.sync) {
                return Err(Errno::EIO);
            }
            bay.drive().sync_names(area, names);
            Ok(())
        })
    }

    fn remove(&self, name: &Name) -> io::Result<()> {
        self.port.touch(name);
        self.changing(|bay, rng| {
            if strikes(bay, rng, name.area, bay.faults.other) {
                return Err(Errno::EIO);
            }
            if bay.filesystem.frees_late {
                bay.lingering += bay.drive.len(name).unwrap_or(0);
            }
            bay.drive().remove(name).ok_or(Errno::ENOENT)
        })
    }

    fn settle(&self) -> io::Result<()> {
        self.call(|bay, _| {
            bay.settle();
            Ok(())
        })
    }
}

/// As in ext4, names come in the order of their hashes, and a hash says where to go on.
fn page(names: Vec<Name>, from: u64, most: usize) -> NamePage {
    let hashed = names.into_iter().map(|name| (BuildHasherDefault::<DefaultHasher>::new().hash_one(&name), name.file));
    let mut rest: Vec<_> = hashed.filter(|(hash, _)| *hash >= from).collect();
    rest.sort();
    NamePage {
        next: rest.get(most).map(|(hash, _)| *hash),
        names: rest.into_iter().take(most).map(|(_, name)| name).collect(),
    }
}

fn is_aligned(offset: u64, bytes: &[u8]) -> bool {
    bytes.is_empty() || (offset as usize | bytes.len() | bytes.as_ptr().addr()).is_multiple_of(SECTOR)
}
