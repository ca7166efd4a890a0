//! A pool on a simulated machine, with the model beside it and a record of what the pool has promised.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use peelfs::code::Layout;
use peelfs::crypto::Cost;
use peelfs::disk::{DiskId, Timing};
use peelfs::error::Error;
use peelfs::fs::{Ino, Kind};
use peelfs::pool::{self, Access, KeySource, Pool, PoolOptions, State};
use peelfs::store::Codec;
use peelfs::upkeep::Evacuate;

use crate::audit::audit;
use crate::clock::MadeUpTime;
use crate::machine::{Filesystem, Image, Machine};
use crate::model::Model;
use crate::operation::{Noise, Operation};
use crate::picture::{self, Picture};
use crate::server::Remote;

/// What kind of pool to make.
#[derive(Clone, Debug)]
pub struct Setup {
    pub disks: usize,
    /// The blank disks that the machine has beside those of the pool.
    pub spares: usize,
    pub filesystem: Filesystem,
    /// The bytes of the first bays, where they differ from the filesystem's.
    pub sizes: Vec<usize>,
    /// A bit for each bay that is a bucket.
    pub buckets: u32,
    pub width: usize,
    pub t: usize,
    pub segment: usize,
    pub journal: u64,
    /// The most stripes of a pool that is surveyed at once.
    pub small: u64,
    pub index: Option<PathBuf>,
    pub threads: bool,
    pub timeout: Duration,
    /// Whether its users take snapshots and share bytes.
    pub sharing: bool,
    /// Whether they give directories settings of their own.
    pub folders: bool,
    pub codec: Option<Codec>,
    /// What opens it, if it is encrypted.
    pub key: Option<&'static str>,
}

impl Setup {
    /// Segments and a journal so small that a few writes fill them.
    pub fn tiny(width: usize, t: usize) -> Setup {
        Setup {
            disks: width,
            spares: 1,
            filesystem: Filesystem::ROOMY,
            sizes: Vec::new(),
            buckets: 0,
            width,
            t,
            segment: 48 << 10,
            journal: 96 << 10,
            small: u64::MAX,
            index: None,
            threads: false,
            // A stall that is staged lasts until its job ends, and is not meant to fault the disk.
            timeout: Duration::from_secs(3600),
            sharing: false,
            folders: false,
            codec: None,
            key: None,
        }
    }

    /// Compressed, encrypted or both, for three kinds of nine.
    pub fn packed(self, kind: u64) -> Setup {
        match kind % 9 {
            2 => Setup { codec: Some(Codec::Lz4), ..self },
            5 => Setup { key: Some("key"), ..self },
            8 => Setup { codec: Some(Codec::Zstd(1)), key: Some("key"), ..self },
            _ => self,
        }
    }

    pub fn options(&self, access: Access, seed: u64) -> PoolOptions {
        let mut options = PoolOptions { seed, ..PoolOptions::new(access) };
        if !self.threads {
            options.timing = Timing { timeout: self.timeout, ..MadeUpTime::own().timing() };
        }
        (options.store.segment, options.store.journal) = (self.segment, self.journal);
        // So few stripes are read or cached at a time that these pools are large to the catalog.
        (options.store.page, options.store.small, options.store.seed) = (2, self.small, seed);
        options.store.index.directory.clone_from(&self.index);
        (options.store.index.cache, options.store.codec) = (1 << 20, self.codec);
        if let Some(key) = self.key {
            let (ask, cost) = (Arc::new(move || Ok(Vec::from(key).into())), Cost { memory_kib: 8, passes: 1 });
            options.key = KeySource { ask, is_expected: true, cost, ..KeySource::default() };
        }
        options
    }

    pub fn open(&self, machine: &Machine, rng: &mut Rng) -> Result<Arc<Pool>> {
        Pool::open(&machine.media, self.options(Access::Write, rng.u64(..))).context("the pool does not open")
    }
}

/// What must hold if the power fails.
#[derive(Clone, Default)]
pub struct Promise {
    /// The filesystem is one of these: as it was at the last sync, or after any operation since.
    pub pictures: Vec<Arc<Picture>>,
    /// How many disks may be lost, counting those that are impaired.
    pub tolerance: usize,
    /// Disks that are away, behind or damaged.
    pub impaired: BTreeSet<usize>,
    /// Whether there may be damage that only a scrub finds.
    pub rotten: bool,
}

impl Promise {
    pub fn check(&self, pool: &Pool) -> Result<Picture> {
        audit(pool)?;
        let found = picture::take(&pool.fs)?;
        ensure!(
            self.pictures.iter().any(|picture| **picture == found),
            "the files are as they never were since the last sync, from which {:?} differ",
            picture::differences(&self.pictures[0], &found)
        );
        Ok(found)
    }
}

pub struct Rig {
    pub setup: Setup,
    pub machine: Machine,
    pub pool: Arc<Pool>,
    pub model: Model,
    pub rng: Rng,
    pub promise: Promise,
    /// Each moment that the machine recorded, with what had been promised by then.
    pub moments: Vec<(Image, Arc<Promise>)>,
    /// Whether the pool may refuse a change for want of room.
    pub cramped: bool,
}

impl Rig {
    pub fn new(setup: Setup, seed: u64) -> Result<Rig> {
        let mut rng = Rng::with_seed(seed);
        let mut image = Image::blank(setup.disks + setup.spares, setup.filesystem);
        for (at, bay) in image.0.iter_mut().enumerate() {
            bay.filesystem.bytes = setup.sizes.get(at).copied().unwrap_or(bay.filesystem.bytes);
            bay.room = bay.filesystem.bytes;
            bay.remote = (setup.buckets >> (at % 32) & 1 == 1).then(|| Remote::of_kind(seed as usize / 2 + at));
        }
        let machine = Machine::new(image, rng.u64(..));
        let layout =
            if setup.t == 0 { Layout::unprotected() } else { Layout::for_disks(setup.width, Some(setup.t), None)? };
        // A pool that is made on hard drives has its parity in the last slots.
        let now = MadeUpTime::own().clock().now();
        machine.lock().delay = (seed % 2 == 1).then(|| Box::new(move |_| now) as _);
        pool::create(&machine.media[..setup.disks], &layout, &setup.options(Access::Write, rng.u64(..)))?;
        machine.lock().delay = None;
        let pool = setup.open(&machine, &mut rng)?;
        let model = Model::new(picture::take(&pool.fs)?);
        let promise = Promise { pictures: vec![Arc::new(model.picture())], tolerance: setup.t, ..Promise::default() };
        Ok(Rig { setup, machine, pool, model, rng, promise, moments: Vec::new(), cramped: false })
    }

    /// The promise, to be changed. The moments so far stay under the old one.
    pub fn promise(&mut self) -> &mut Promise {
        if let moments = self.machine.take_moments()
            && !moments.is_empty()
        {
            let promise = Arc::new(self.promise.clone());
            self.moments.extend(moments.into_iter().map(|image| (image, promise.clone())));
        }
        &mut self.promise
    }

    /// Does `operation` to the pool and to the model, which must agree on whether it is allowed.
    pub fn perform(&mut self, operation: &Operation) -> Result<Option<Ino>> {
        self.promise();
        let refusals = self.model.refusals(operation);
        match operation.perform(&self.pool.fs) {
            Ok(made) if refusals.is_empty() => {
                self.model.apply(operation, made);
                self.promise.pictures.push(Arc::new(self.model.picture()));
                Ok(made)
            }
            Err(Error::Posix(errno)) if refusals.contains(&errno) => Ok(None),
            Err(Error::NoSpace) if self.cramped => Ok(None),
            Err(error) if self.model.allows(operation, &error) => Ok(None),
            outcome => bail!("{operation:?} gave {outcome:?}, and the model's refusals are {refusals:?}"),
        }
    }

    /// Does `count` random operations that write up to `longest` bytes.
    pub fn churn(&mut self, count: usize, longest: usize) -> Result<()> {
        for _ in 0..count {
            let operation = match self.setup.folders && self.rng.u8(..4) == 0 {
                true => Operation::random_of_folders(&mut self.rng, &self.model.nodes, longest),
                false => self.model.random(&mut self.rng, self.setup.sharing, longest),
            };
            self.perform(&operation)?;
        }
        Ok(())
    }

    /// Makes a file of `len` bytes in the root.
    pub fn file(&mut self, name: &str, len: usize) -> Result<Ino> {
        let ino =
            self.perform(&Operation::Create((Ino::ROOT, name.into()), Kind::File))?.context("no file was made")?;
        let noise = Noise::new(&mut self.rng, len);
        self.perform(&Operation::Write(ino, 0, noise))?;
        Ok(ino)
    }

    /// Notes that all that was done so far is durable, which holds from this very moment.
    fn acknowledge(&mut self) {
        let pictures = &mut self.promise().pictures;
        pictures.drain(..pictures.len() - 1);
        if self.machine.lock().moments.is_some() {
            self.moments.push((self.machine.image(), Arc::new(self.promise.clone())));
        }
    }

    pub fn sync(&mut self) -> Result<()> {
        match self.pool.store().committer.sync() {
            Err(Error::NoSpace) if self.cramped => {}
            synced => synced.map(|()| self.acknowledge()).context("fsync")?,
        }
        Ok(())
    }

    pub fn unmount(&mut self) -> Result<()> {
        self.pool.close().context("unmounting")?;
        self.acknowledge();
        Ok(())
    }

    /// Mounts the pool, and goes on from whatever was recovered.
    pub fn mount(&mut self) -> Result<()> {
        self.pool = self.setup.open(&self.machine, &mut self.rng)?;
        self.model = Model::new(self.promise.check(&self.pool)?);
        if self.pool.store().epoch.is_writable() {
            let recovered = Arc::new(self.model.picture());
            self.promise().pictures = vec![recovered];
        }
        Ok(())
    }

    pub fn remount(&mut self) -> Result<()> {
        self.unmount()?;
        self.mount()
    }

    /// Cuts the power and mounts again. The old pool is left with a machine that nobody looks at.
    pub fn crash(&mut self) -> Result<()> {
        self.pool.store().close();
        self.machine = Machine::new(self.machine.image().without_power(&mut self.rng), self.rng.u64(..));
        self.mount()
    }

    /// Compares the pool with the model, files that are only open included.
    pub fn verify(&self) -> Result<()> {
        audit(&self.pool)?;
        let differences = picture::differences(&picture::take(&self.pool.fs)?, &self.model.picture());
        ensure!(differences.is_empty(), "{differences:?} differ from the model");
        for ino in &self.model.open {
            ensure!(picture::read_node(&self.pool.fs, *ino)? == self.model.nodes[ino], "open {ino:?} differs");
        }
        Ok(())
    }

    pub fn disk_in(&self, bay: usize) -> Result<DiskId> {
        let disks = self.pool.store().disks.all();
        Ok(disks.iter().find(|disk| self.machine.bay_of(&disk.path()) == bay).context("the bay holds no member")?.id)
    }

    /// Picks a disk that is about to be harmed.
    pub fn victim(&mut self) -> usize {
        let members = self.pool.store().disks.all();
        let mut bays: Vec<_> = members.iter().map(|disk| self.machine.bay_of(&disk.path())).collect();
        bays.retain(|bay| !self.promise.impaired.contains(bay));
        let bay = bays[self.rng.usize(..bays.len())];
        self.promise().impaired.insert(bay);
        bay
    }

    pub fn unplug(&mut self, bay: usize) {
        self.machine.with(bay, |bay, rng| bay.unplug(rng));
    }

    /// Plugs every disk in, ends their faults, and lets the pool notice.
    pub fn reconnect(&mut self) {
        self.machine.lock().image.calm();
        self.machine.lock().image.0.iter_mut().for_each(|bay| bay.plugged = true);
        // One look finds that a disk has failed, and the next tries it again.
        (0..2).for_each(|_| self.pool.watcher.look(true));
    }

    /// Runs the repair job, after which every disk of the pool may be lost again.
    pub fn repair(&mut self) -> Result<()> {
        self.pool.upkeep().repair("repair", &Evacuate::Only(Vec::new())).context("repairing")?;
        if self.promise.rotten {
            self.pool.upkeep().scrub().context("scrubbing")?;
        }
        ensure_healthy(&self.pool)?;
        let tolerance = self.pool.store().config.layout().t();
        let promise = self.promise();
        (promise.impaired, promise.rotten, promise.tolerance) = (BTreeSet::new(), false, tolerance);
        self.sync()
    }
}

pub fn ensure_healthy(pool: &Pool) -> Result<()> {
    let status = pool.reporter.status()?;
    let whole = status.tolerance.remaining == status.tolerance.configured && !status.changing;
    ensure!(status.state == State::Healthy && whole, "the pool is not healthy: {status:?}");
    Ok(())
}
