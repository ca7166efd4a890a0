//! A machine with simulated disks: each is a [`Medium`] that can misbehave, and every change can be recorded as a
//! moment at which the power might have failed.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use nix::errno::Errno;
use parking_lot::{Mutex, MutexGuard};
use peelfs::disk::{Area, Medium, Name, SECTOR, Space};

use crate::drive::Drive;
use crate::guard::HUGE;

const CAPACITY: usize = 64 << 20;

/// What a disk does wrong, each with its chance.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    pub list: f32,
    pub read: f32,
    pub write: f32,
    pub sync: f32,
    /// A write succeeds, but lands in another place.
    pub misdirect: f32,
    /// A write succeeds, but lands nowhere, so that reads give what was there before.
    pub ignore: f32,
    /// The only directory in which it does so.
    pub only: Option<Area>,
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
    /// The bytes that other programs leave to the pool.
    pub room: usize,
    pub faults: Faults,
    attached: bool,
}

impl Bay {
    pub fn drive(&mut self) -> &mut Drive {
        Arc::make_mut(&mut self.drive)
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
    pub fn blank(disks: usize) -> Image {
        let bay =
            Bay { drive: Arc::default(), plugged: true, room: CAPACITY, faults: Faults::default(), attached: false };
        Image(vec![bay; disks])
    }

    pub fn without_power(&self, rng: &mut Rng) -> Image {
        let mut image = self.clone();
        image.0.iter_mut().for_each(|bay| bay.drive().lose_power(rng));
        image
    }

    /// Ends the faults of every disk, and gives it its room back. What they have done stays.
    pub fn calm(&mut self) {
        self.0.iter_mut().for_each(|bay| (bay.faults, bay.room) = (Faults::default(), CAPACITY));
    }
}

pub struct State {
    pub image: Image,
    /// The image after each change, if that is being recorded.
    pub moments: Option<Vec<Image>>,
    /// A kind of sync that succeeds and does nothing.
    pub omitted: Option<Barrier>,
    rng: Rng,
}

#[derive(Clone)]
pub struct Machine {
    state: Arc<Mutex<State>>,
    pub media: Vec<Arc<dyn Medium>>,
}

impl Machine {
    pub fn new(image: Image, seed: u64) -> Machine {
        let disks = image.0.len();
        let state = Arc::new(Mutex::new(State { image, moments: None, omitted: None, rng: Rng::with_seed(seed) }));
        let medium = |bay| Arc::new(Disk { state: state.clone(), bay, path: format!("/simulated/{bay}").into() }) as _;
        Machine { media: (0..disks).map(medium).collect(), state }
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

struct Disk {
    state: Arc<Mutex<State>>,
    bay: usize,
    path: PathBuf,
}

fn strikes(bay: &Bay, rng: &mut Rng, area: Area, chance: f32) -> bool {
    chance > 0.0 && bay.faults.only.is_none_or(|only| only == area) && rng.f32() < chance
}

impl Disk {
    fn call<T>(&self, call: impl FnOnce(&mut Bay, &mut Rng) -> Result<T, Errno>) -> io::Result<T> {
        let State { image, rng, .. } = &mut *self.state.lock();
        let bay = &mut image.0[self.bay];
        Ok(if bay.attached { call(bay, rng) } else { Err(Errno::EIO) }?)
    }

    fn changing(&self, change: impl FnOnce(&mut Bay, &mut Rng) -> Result<(), Errno>) -> io::Result<()> {
        let result = self.call(change);
        let State { image, moments, .. } = &mut *self.state.lock();
        moments.iter_mut().for_each(|moments| moments.push(image.clone()));
        result
    }

    fn syncing(&self, barrier: Barrier, sync: impl FnOnce(&mut Bay, &mut Rng) -> Result<(), Errno>) -> io::Result<()> {
        let omitted = self.state.lock().omitted == Some(barrier);
        self.changing(|bay, rng| if omitted { Ok(()) } else { sync(bay, rng) })
    }
}

fn write(bay: &mut Bay, rng: &mut Rng, name: &Name, offset: usize, data: &[u8]) -> Result<(), Errno> {
    let len = bay.drive.len(name).or((offset == 0).then_some(0)).ok_or(Errno::ENOENT)?;
    if strikes(bay, rng, name.area, bay.faults.write) {
        bay.drive().write(name, offset, &data[..rng.usize(..=data.len())]);
        return Err(Errno::EIO);
    }
    let fits = (len + bay.room.saturating_sub(bay.drive.used())).saturating_sub(offset);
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
        let bay = &mut self.state.lock().image.0[self.bay];
        bay.attached = bay.plugged;
        if bay.plugged { Ok(()) } else { Err(Errno::ENOENT.into()) }
    }

    fn detach(&self) {
        self.state.lock().image.0[self.bay].attached = false;
    }

    fn probe(&self, witness: &Name) -> io::Result<()> {
        let there = self.call(|bay, _| Ok(bay.drive.len(witness).is_some()));
        if there.unwrap_or(false) { Ok(()) } else { Err(Errno::ENOENT.into()) }
    }

    fn space(&self) -> io::Result<Space> {
        let free = self.call(|bay, _| Ok(bay.room.saturating_sub(bay.drive.used())))?;
        Ok(Space { total: CAPACITY as u64, free: free as u64, filesystem: self.bay as u64, inodes: None })
    }

    fn list(&self, area: Area) -> io::Result<Vec<String>> {
        self.call(|bay, rng| match strikes(bay, rng, area, bay.faults.list) {
            true => Err(Errno::EIO),
            false => Ok(bay.drive.names(area).into_iter().map(|name| name.file).collect()),
        })
    }

    fn len(&self, name: &Name) -> io::Result<u64> {
        self.call(|bay, _| bay.drive.len(name).map(|len| len as u64).ok_or(Errno::ENOENT))
    }

    fn read(&self, name: &Name, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        assert!(is_aligned(offset, buf), "a read of {name:?} would fail with direct I/O");
        // Large buffers are mapped, so the allocator never hears of them.
        assert!(buf.len() < HUGE, "{} bytes of {name:?} are read at once", buf.len());
        self.call(|bay, rng| match strikes(bay, rng, name.area, bay.faults.read) {
            true => Err(Errno::EIO),
            false => bay.drive.read(name, offset as usize, buf).ok_or(Errno::ENOENT),
        })
    }

    fn write(&self, name: &Name, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        assert!(parts.iter().all(|part| is_aligned(offset, part)), "a write of {name:?} would fail with direct I/O");
        self.changing(|bay, rng| write(bay, rng, name, offset as usize, &parts.concat()))
    }

    fn allocate(&self, name: &Name, len: u64) -> io::Result<()> {
        self.changing(|bay, rng| write(bay, rng, name, 0, &vec![0; len as usize]))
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

    fn sync_area(&self, area: Area) -> io::Result<()> {
        self.syncing(Barrier::Directory(area), |bay, rng| {
            if strikes(bay, rng, area, bay.faults.sync) {
                return Err(Errno::EIO);
            }
            bay.drive().sync_area(area);
            Ok(())
        })
    }

    fn remove(&self, name: &Name) -> io::Result<()> {
        self.changing(|bay, _| bay.drive().remove(name).ok_or(Errno::ENOENT))
    }

    fn settle(&self) -> io::Result<()> {
        self.call(|_, _| Ok(()))
    }
}

fn is_aligned(offset: u64, bytes: &[u8]) -> bool {
    bytes.is_empty() || (offset as usize | bytes.len() | bytes.as_ptr().addr()).is_multiple_of(SECTOR)
}
