//! Gathering files onto one disk each: how much is, at what cost, and that it lasts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use peelfs::code::Layout;
use peelfs::disk::DiskId;
use peelfs::error::Error;
use peelfs::fs::{Ino, Kind};
use peelfs::pool::Schedule;
use peelfs::store::Codec;

use crate::audit::audit;
use crate::clock::MadeUpTime;
use crate::operation::{Noise, Operation};
use crate::picture;
use crate::rig::{Rig, Setup};
use crate::seeds;

const MIB: usize = 1 << 20;
const HOUR: Duration = Duration::from_secs(3600);

impl Rig {
    fn set(&self, name: &str, value: &str) -> peelfs::error::Result<()> {
        self.pool.settings.set(&[(name.into(), Some(value.into()))].into())
    }

    pub fn ask_to_gather(&self) -> peelfs::error::Result<()> {
        self.set("placement", "one-disk").and_then(|()| self.pool.membership.rebalance())
    }
}

/// A pool of films. The model is left out, since it would keep a picture for each write.
struct Library {
    rig: Rig,
    /// Each with its directory and its bytes.
    films: BTreeMap<Ino, (Ino, Arc<Vec<u8>>)>,
}

impl Library {
    /// On disks of these many MiB, with two more of the last size as spares.
    fn new(sizes: &[usize], t: usize, seed: u64, packed: impl Fn(Setup) -> Setup) -> Result<Library> {
        let (disks, sizes) =
            (sizes.len(), sizes.iter().chain(sizes.last()).chain(sizes.last()).map(|size| size * MIB).collect());
        let setup = Setup { sizes, spares: 2, segment: 8 * MIB, journal: MIB as u64, ..Setup::tiny(disks, t) };
        Ok(Library { rig: Rig::new(packed(setup), seed)?, films: BTreeMap::new() })
    }

    fn make(&mut self, parent: Ino, kind: Kind) -> Result<Ino> {
        let name = format!("{:x}", self.rig.rng.u64(..));
        Operation::Create((parent, name), kind).perform(&self.rig.pool.fs)?.context("nothing was made")
    }

    fn write(&mut self, parent: Ino, bytes: Vec<u8>) -> Result<Ino> {
        let film = self.make(parent, Kind::File)?;
        for (at, chunk) in bytes.chunks(256 << 10).enumerate() {
            self.rig.pool.fs.write(film, at as u64 * (256 << 10), chunk, false)?;
        }
        self.films.insert(film, (parent, bytes.into()));
        Ok(film)
    }

    /// Adds `count` films of about `len` bytes that do not compress, so many to a directory.
    fn add(&mut self, count: usize, together: usize, len: usize) -> Result<Vec<Ino>> {
        let (mut parent, mut films) = (Ino::ROOT, Vec::new());
        for number in 0..count {
            if number % together == 0 {
                parent = self.make(Ino::ROOT, Kind::Directory)?;
            }
            let mut bytes = vec![0; self.rig.rng.usize(len / 2..len * 3 / 2)];
            self.rig.rng.fill(&mut bytes);
            films.push(self.write(parent, bytes)?);
        }
        self.rig.seal()?;
        Ok(films)
    }

    fn delete(&mut self, film: Ino) -> Result<()> {
        self.films.remove(&film);
        Ok(Operation::Truncate(film, 0).perform(&self.rig.pool.fs).map(drop)?)
    }

    /// Returns the bytes that it has rewritten.
    fn gather(&self) -> Result<u64> {
        self.rig.ask_to_gather()?;
        Ok(self.rig.pool.jobs.repair()?.rewritten_bytes)
    }

    fn home(&self, film: Ino) -> Option<DiskId> {
        let found = self.rig.pool.fs.whereabouts(film).ok().filter(|found| !found.is_scattered)?;
        found.disks.first().copied()
    }

    fn homes(&self) -> BTreeMap<Ino, DiskId> {
        self.films.keys().filter_map(|film| Some((*film, self.home(*film)?))).collect()
    }

    fn bytes(&self) -> f64 {
        self.films.values().map(|(_, bytes)| bytes.len() as f64).sum()
    }

    fn share(&self) -> f64 {
        self.homes().keys().map(|film| self.films[film].1.len() as f64).sum::<f64>() / self.bytes()
    }

    /// The bytes of all shards.
    fn stored(&self) -> Result<f64> {
        Ok(self.rig.status()?.disks.iter().map(|disk| disk.shard_bytes as f64).sum())
    }

    fn written(&self) -> Result<f64> {
        Ok(self.rig.status()?.disks.iter().map(|disk| disk.written_bytes as f64).sum())
    }

    fn verify(&self) -> Result<()> {
        audit(&self.rig.pool)?;
        for (film, (_, bytes)) in &self.films {
            ensure!(picture::read(&self.rig.pool.fs, *film, 0..bytes.len())? == **bytes, "{film:?} has changed");
        }
        Ok(())
    }

    /// Lets upkeep do all that is due.
    fn rest(&self) -> Result<()> {
        for _ in 0..3 {
            self.rig.pool.store().disks.clock.sleep(Duration::from_secs(2));
            (0..2000).for_each(|_| _ = self.rig.pool.upkeep().take_turn());
        }
        Ok(())
    }
}

#[test]
fn nine_tenths_are_gathered_in_three_percent_more_space_and_written_about_once() {
    seeds::each(10, |seed| {
        let (sizes, t): (&[usize], _) = match seed % 10 {
            0 | 1 => (&[48; 6], 2),
            2 | 3 => (&[16, 32, 48, 64, 64, 64], 2),
            4 => (&[64; 8], 3),
            5 => (&[32, 64, 64], 1),
            6 => (&[48; 10], 2),
            7 => (&[48, 64], 0),
            8 => (&[64, 64], 1),
            _ => (&[24, 40, 40, 64, 80], 1),
        };
        let mut library =
            Library::new(sizes, t, seed, |setup| Setup { key: (seed % 3 == 0).then_some("key"), ..setup })?;
        let (count, room) = (10 * sizes.len(), library.rig.status()?.capacity.total_bytes as usize);
        library.add(count, [1, 5, count][seed as usize / 2 % 3], room * 4 / 5 / count)?;
        let (stored, written) = (library.stored()?, library.written()?);
        library.gather()?;
        let (share, space) = (library.share(), library.stored()? / stored);
        let (writes, status) = ((library.written()? - written) / stored, library.rig.status()?);
        let size = status.capacity.total_bytes as f64 / room as f64;
        println!(
            "{sizes:?}, t={t}: {share:.3} gathered, in {space:.3} of the space, {writes:.2} writes, {size:.3} of the size"
        );
        ensure!(share > 0.9 && space <= 1.03 && writes < 1.35 && size > 0.97 && library.rig.is_healthy());
        let placement = status.placement.context("status has no share")?;
        ensure!((placement.gathered_bytes as f64 / placement.wanted_bytes as f64 - share).abs() < 1e-9);
        let (homes, again) = (library.homes(), library.gather()?);
        ensure!((again as f64) < library.bytes() / 30.0, "a second rebalance has moved {again} bytes");
        ensure!(homes.iter().all(|(film, home)| library.home(*film) == Some(*home)));
        library.verify()
    });
}

#[test]
fn a_directory_shares_a_disk_and_each_survivor_has_its_files_whole() -> Result<()> {
    let mut library = Library::new(&[48; 6], 2, 2, |setup| setup)?;
    library.add(60, 5, MIB / 2)?;
    library.gather()?;
    let homes = library.homes();
    let of_directories = BTreeSet::from_iter(homes.iter().map(|(film, home)| (library.films[film].0, *home)));
    ensure!((homes.len(), of_directories.len()) == (60, 12));

    // A late episode joins its season.
    let (first, (season, _)) =
        library.films.first_key_value().map(|(ino, film)| (*ino, film.clone())).context("none")?;
    let late = library.write(season, vec![1; 100_000])?;
    library.gather()?;
    ensure!(library.home(late) == library.home(first));

    let homes = library.homes();
    let bays = Vec::from_iter((0..6).map(|bay| library.rig.disk_in(bay)));
    library.rig.close()?;
    for (survivor, disk) in bays.into_iter().enumerate() {
        let (mut image, disk) = (library.rig.machine.image(), disk?);
        image.0.iter_mut().enumerate().for_each(|(at, bay)| bay.plugged = at == survivor);
        let pool = library.rig.inspect(image)?;
        for (film, (_, bytes)) in library.films.iter().filter(|(film, _)| homes[film] == disk) {
            ensure!(picture::read(&pool.fs, *film, 0..bytes.len())? == **bytes);
        }
        let own = homes.values().filter(|home| **home == disk).count();
        ensure!(own >= 5 && pool.reporter.unreadable_files()?.len() == homes.len() - own);
    }
    Ok(())
}

#[test]
fn a_full_pool_gets_the_room_of_deleted_films_back_and_the_others_stay_gathered() {
    seeds::each(3, |seed| {
        let sizes: &[usize] = [&[48; 6][..], &[16, 32, 48, 64, 64, 64], &[32; 9]][seed as usize % 3];
        let mut library = Library::new(sizes, 2, seed, |setup| setup)?;
        let room = library.rig.status()?.capacity.total_bytes as usize;
        let films = library.add(80, 1, room * 9 / 10 / 80)?;
        library.gather()?;
        films.iter().step_by(10).try_for_each(|film| library.delete(*film))?;
        let (before, filler) = (library.share(), library.make(Ino::ROOT, Kind::File)?);
        let (promised, mut end) = (library.rig.pool.fs.capacity().free as f64, 0);
        loop {
            match Operation::Write(filler, end, Noise { seed, len: 100_000 }).perform(&library.rig.pool.fs) {
                Err(Error::NoSpace) => break,
                written => end += written.map(|_| 100_000)?,
            }
        }
        let (share, missing) = (library.share(), (promised - end as f64) / room as f64);
        println!("{sizes:?}: {share:.3} of {before:.3} stay gathered, and {missing:.3} of the size is missing");
        ensure!(
            before > 0.9
                && missing < 0.03
                && share > before - 0.1
                && library.rig.pool.fs.capacity().free < room as u64 / 100
        );
        library.verify()
    });
}

#[test]
fn columns_that_cannot_be_regrouped_still_give_their_room_to_a_user() -> Result<()> {
    let mut library = Library::new(&[32; 6], 2, 1, |setup| setup)?;
    let films = Vec::from_iter((0..4).map(|_| library.write(Ino::ROOT, vec![7; 24 * MIB])));
    library.gather()?;
    ensure!(library.share() == 1.0);
    library.delete(films.into_iter().next().context("none")??)?;
    library.rig.compact()?;
    ensure!(library.share() == 1.0, "an idle pool has scattered files");
    let free = library.rig.pool.fs.capacity().free as usize;
    library.write(Ino::ROOT, vec![8; free - 3 * MIB])?;
    library.verify()
}

#[test]
fn files_stay_gathered_or_are_gathered_again_as_disks_and_layouts_change() {
    seeds::each(5, |seed| {
        let mut library = Library::new(if seed % 5 >= 3 { &[48; 7] } else { &[48; 6] }, 2, seed, |setup| setup)?;
        if seed % 5 >= 3 {
            library.rig.pool.membership.reshape(&Layout::for_disks(6, Some(2), None)?, true)?;
        }
        library.add(70, 5, MIB)?;
        library.gather()?;
        let (rig, before) = (&library.rig, library.homes());
        rig.pool.schedule(Schedule { rebuild_after: None, ..Schedule::default() })?;
        let kept = match seed % 5 {
            0 => rig.ask_to_add(6).map(|()| true),
            1 => {
                rig.machine.with(0, |bay, rng| bay.unplug(rng));
                rig.look();
                rig.ask_to_replace(0, 6).map(|()| true)
            }
            2 => rig.ask_to_reshape(6, 1).map(|()| false),
            3 => rig.ask_to_remove(0).map(|()| false),
            _ => rig.ask_to_reshape(7, 2).map(|()| false),
        }?;
        rig.run_repair(false)?;
        ensure!(!kept || library.homes().len() == before.len(), "files have been scattered");
        library.rest()?;
        println!("{seed}: {:.3} are gathered", library.share());
        ensure!(library.share() > 0.9 && rig.is_healthy() && library.stored()? < 1.6 * library.bytes());
        library.verify()
    });
}

#[test]
fn new_disks_become_homes_once_stripes_have_more_columns_than_there_were_homes() {
    seeds::each(2, |seed| {
        let mut library = Library::new(&[48; 6], 2, seed, |setup| setup)?;
        library.add(80, 4, 3 * MIB / 4)?;
        library.gather()?;
        for bay in [6, 7] {
            library.rig.ask_to_add(bay)?;
            library.rig.run_repair(false)?;
        }
        library.gather()?;
        let widened = library.share();
        library.rig.ask_to_reshape(8, 1)?;
        library.rig.run_repair(false)?;
        println!("{widened:.3} are gathered as 6+2, and {:.3} as 7+1", library.share());
        ensure!(widened > 0.9 && library.share() > 0.9);
        library.verify()
    });
}

#[test]
fn a_rebalance_goes_on_gathering_after_a_mount_unless_it_is_cancelled() {
    seeds::each(2, |seed| {
        let (mut library, is_cancelled) = (Library::new(&[48; 6], 2, seed, |setup| setup)?, seed % 2 == 0);
        library.add(60, 5, 3 * MIB / 2)?;
        library.rig.ask_to_gather()?;
        ensure!(library.rig.begin_repair()?);
        let so_far = library.share();
        ensure!(so_far < 0.8);
        if is_cancelled {
            library.rig.ask_to_cancel()?;
        } else {
            library.rig.abandon();
            library.rig.open()?;
        }
        library.rig.pool.schedule(Schedule::default())?;
        library.rest()?;
        let share = library.share();
        ensure!(if is_cancelled { share == so_far } else { share > 0.9 } && library.rig.is_healthy(), "{share}");
        library.verify()
    });
}

#[test]
fn snapshots_and_clones_stay_shared() -> Result<()> {
    let mut library = Library::new(&[48; 6], 2, 3, |setup| setup)?;
    let films = library.add(60, 5, MIB / 2)?;
    let mut clones = Vec::new();
    for film in films.iter().step_by(3) {
        let (elsewhere, bytes) = (library.make(Ino::ROOT, Kind::Directory)?, library.films[film].1.clone());
        let clone = library.make(elsewhere, Kind::File)?;
        Operation::Copy((*film, 0), (clone, 0), bytes.len()).perform(&library.rig.pool.fs)?;
        library.films.insert(clone, (elsewhere, bytes));
        clones.push((*film, clone));
    }
    let root = Operation::Snapshot.perform(&library.rig.pool.fs)?.context("no snapshot")?;
    let (stored, used) = (library.stored()?, library.rig.pool.fs.capacity().used);
    let moved = library.gather()?;
    ensure!(library.share() == 1.0 && moved == used && library.rig.pool.fs.capacity().used == used);
    ensure!(library.stored()? <= 1.03 * stored && library.gather()? == 0);
    ensure!(clones.iter().all(|(film, clone)| library.home(*film) == library.home(*clone)));
    for film in films {
        let (old, bytes) = (film.in_snapshot(root.snapshot()), &library.films[&film].1);
        ensure!(
            library.home(old) == library.home(film)
                && picture::read(&library.rig.pool.fs, old, 0..bytes.len())? == **bytes
        );
    }
    library.verify()
}

#[test]
fn only_folders_that_ask_are_gathered_and_text_stays_compressed() -> Result<()> {
    let mut library = Library::new(&[48; 6], 2, 4, |setup| Setup { codec: Some(Codec::Zstd(1)), ..setup })?;
    let films = library.add(60, 10, MIB / 2)?;
    let (left_out, season) = (library.films[&films[0]].0, library.films[&films[10]].0);
    library.rig.pool.fs.set_folder(left_out, &[("placement".into(), Some("striped".into()))].into())?;
    let (subtitles, logs) = (library.write(season, vec![b'a'; 50_000])?, library.make(Ino::ROOT, Kind::Directory)?);
    let log = library.write(logs, vec![b'b'; 4 * MIB])?;
    library.gather()?;
    let homes = library.homes();
    ensure!(films[..10].iter().chain([&log]).all(|file| !homes.contains_key(file)));
    ensure!(homes.len() == 51 && homes[&subtitles] == homes[&films[10]], "{homes:?}");
    library.verify()
}

#[test]
fn upkeep_waits_a_day_and_for_the_drives_to_spin_and_then_leaves_them_alone() -> Result<()> {
    let mut library = Library::new(&[48; 6], 2, 5, |setup| setup)?;
    library.rig.close()?;
    // Drives that take time to answer count as hard drives, which may sleep.
    let clock = MadeUpTime::own().clock();
    library.rig.machine.lock().delay = Some(Box::new(move |_| clock.now()));
    library.rig.open()?;
    let pass = |hours: u32| {
        clock.sleep(hours * HOUR);
        MadeUpTime::own().set_date(clock.wall().seconds + i64::from(hours) * 3600);
    };
    library.rig.pool.schedule(Schedule { scrub: None, ..Schedule::default() })?;
    library.rig.set("placement", "one-disk")?;
    let films = library.add(60, 5, MIB / 2)?;
    let wake = |library: &mut Library| -> Result<()> {
        library.make(Ino::ROOT, Kind::Directory)?;
        library.rig.checkpoint()?;
        library.rest()
    };
    pass(23);
    wake(&mut library)?;
    ensure!(library.share() == 0.0);

    let bytes = library.films[&films[0]].1.clone();
    library.rig.pool.fs.write(films[0], 0, &bytes[..10_000], false)?;
    library.rig.checkpoint()?;
    let calls = |library: &Library| library.rig.machine.lock().calls.on_shards;
    pass(2);
    let before = calls(&library);
    library.rest()?;
    ensure!(library.share() == 0.0 && calls(&library) == before, "the drives were started");
    wake(&mut library)?;
    ensure!(library.share() > 0.9 && library.home(films[0]).is_none());

    films.iter().skip(1).step_by(10).try_for_each(|film| library.delete(*film))?;
    for _ in 0..3 {
        pass(100);
        wake(&mut library)?;
    }
    let before = calls(&library);
    pass(100);
    wake(&mut library)?;
    ensure!(calls(&library) == before, "an idle pool goes on rewriting");
    library.verify()
}
