//! Choosing a home for each file that waits to be gathered. There is no I/O here.
//!
//! Bytes keep the width of their stripe, so each disk gets back about the room that it gives, however full it is. The bytes
//! of one width are a **class**. A stripe has one column on a disk at most, so with 4 columns a disk can be the home of a
//! quarter of a class: any more would have nothing to lie beside.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::disk::DiskId;
use crate::fs::Ino;

/// Padding may always take one part in this many of the files that it finishes.
pub const PADDING_PER_FILE: u64 = 64;
/// A disk takes on what it gets back, and one part in this many of its room.
const ROOM_SHARE: f64 = 4.0;
/// A directory that a few disks can take fills each this near to its limit.
const NEARLY_FULL: f64 = 0.95;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Home {
    Open,
    Disk(DiskId),
    /// That of the file with this place in the backlog, of which it is a clone.
    With(usize),
}

pub struct Waiting {
    pub ino: Ino,
    pub size: u64,
    /// Those of its bytes that have to move, by class.
    pub bytes: Box<[u64]>,
    /// If it has a home that it may give up, the bytes that are there already, and would then have to move too.
    pub at_home: Option<Box<[u64]>>,
    pub home: Home,
}

pub struct Directory {
    /// The places of its files in the backlog.
    pub files: Range<usize>,
    /// The disk that has most of its gathered files, and whether others have many too.
    pub home: Option<DiskId>,
    pub is_split: bool,
}

/// What a census has found to do.
pub struct Backlog {
    pub files: Vec<Waiting>,
    pub directories: Vec<Directory>,
    /// By class, the bytes of shards that each disk gets back once the files have moved.
    pub freed: Vec<BTreeMap<DiskId, f64>>,
    /// The bytes of the files that each disk is the home of already.
    pub settled: BTreeMap<DiskId, u64>,
}

/// The bytes of each class that a disk is to be the home of.
struct Load {
    disk: DiskId,
    bytes: Vec<f64>,
    /// The most that it has room for, and the most that other disks can put columns beside.
    room: Vec<f64>,
    partnered: Vec<f64>,
}

impl Load {
    /// The classes that `more` has bytes of, each with what the load would then be.
    fn with<'a>(&'a self, more: &'a [f64]) -> impl Iterator<Item = (usize, f64)> {
        more.iter()
            .enumerate()
            .filter(|(_, bytes)| **bytes > 0.0)
            .map(|(class, bytes)| (class, self.bytes[class] + bytes))
    }

    fn limit(&self, class: usize) -> f64 {
        self.room[class].min(self.partnered[class])
    }

    /// How near to its limits `more` would bring it, which are at 1.
    fn fullness(&self, more: &[f64]) -> f64 {
        self.with(more).map(|(class, bytes)| bytes / self.limit(class)).fold(0.0, f64::max)
    }

    /// The bytes of `more` that would have nothing to lie beside, if there is room for it at all.
    fn excess(&self, more: &[f64]) -> Option<f64> {
        let excess = |(class, bytes): (usize, f64)| {
            (bytes <= self.room[class]).then(|| (bytes - self.partnered[class]).clamp(0.0, more[class]))
        };
        self.with(more).map(excess).sum()
    }
}

fn add(sum: &mut [f64], more: &[f64]) {
    sum.iter_mut().zip(more).for_each(|(sum, more)| *sum += more);
}

fn emptiest(loads: &[Load], more: &[f64]) -> Option<usize> {
    (0..loads.len()).min_by(|a, b| loads[*a].fullness(more).total_cmp(&loads[*b].fullness(more)))
}

impl Backlog {
    pub fn new(classes: usize) -> Backlog {
        let (files, directories, settled) = Default::default();
        Backlog { files, directories, freed: vec![BTreeMap::new(); classes], settled }
    }

    /// The bytes of each file by class, with those of its clones.
    fn weights(&self) -> Vec<Vec<f64>> {
        let mut weights = vec![vec![0.0; self.freed.len()]; self.files.len()];
        for (at, file) in self.files.iter().enumerate() {
            let leader = if let Home::With(leader) = file.home { leader } else { at };
            add(&mut weights[leader], &Vec::from_iter(file.bytes.iter().map(|bytes| *bytes as f64)));
        }
        weights
    }

    /// A load of nothing for each disk, and the bytes of all `weights` by class.
    fn loads(&self, weights: &[Vec<f64>], rooms: &BTreeMap<DiskId, i128>, shares: &[f64]) -> (Vec<Load>, Vec<f64>) {
        let mut totals = vec![0.0; shares.len()];
        weights.iter().for_each(|weight| add(&mut totals, weight));
        let load = |(disk, room): (&DiskId, &i128)| {
            let own =
                |freed: &BTreeMap<DiskId, f64>| freed.get(disk).unwrap_or(&0.0) + (*room).max(0) as f64 / ROOM_SHARE;
            let partnered = totals.iter().zip(shares).map(|(total, share)| total * share).collect();
            Load { disk: *disk, bytes: vec![0.0; shares.len()], room: self.freed.iter().map(own).collect(), partnered }
        };
        let mut loads = Vec::from_iter(rooms.iter().map(load));
        // Between equal disks, the one with the fewest files is taken.
        loads.sort_by_key(|load| self.settled.get(&load.disk));
        (loads, totals)
    }

    /// Has files give up their homes where more waits for one disk than others can be put beside, as it does once stripes have
    /// more columns than there were homes. Those that have the least at home go first.
    fn leave_crowded_homes(&mut self, rooms: &BTreeMap<DiskId, i128>, shares: &[f64], mut patience: f64) {
        let weights = self.weights();
        let (mut loads, mut order) = (self.loads(&weights, rooms, shares).0, Vec::from_iter(0..self.files.len()));
        order.sort_by_key(|at| {
            self.files[*at].at_home.as_ref().map(|bytes| std::cmp::Reverse(bytes.iter().sum::<u64>()))
        });
        for at in order {
            let file = &mut self.files[at];
            let Some(load) = loads.iter_mut().find(|load| file.home == Home::Disk(load.disk)) else { continue };
            // A file counts as gathered only when all of it is, and the padding for a small rest is always worth it.
            let left: f64 = weights[at].iter().sum();
            let stripes: f64 = weights[at].iter().zip(shares).map(|(bytes, share)| bytes / share).sum();
            let is_nearly_done = stripes <= (file.size / PADDING_PER_FILE) as f64;
            let stuck = load
                .excess(&weights[at])
                .map(|excess| if excess > 0.0 && !is_nearly_done { left.max(file.size as f64) } else { 0.0 });
            match (stuck.filter(|stuck| *stuck <= patience), &file.at_home) {
                (None, Some(at_home)) => {
                    file.bytes.iter_mut().zip(at_home).for_each(|(bytes, more)| *bytes += more);
                    file.home = Home::Open;
                }
                (stuck, _) => {
                    patience -= stuck.unwrap_or(0.0);
                    add(&mut load.bytes, &weights[at]);
                }
            }
        }
    }

    /// Gives every file one of the disks in `rooms`. `shares` has the part of a stripe that its longest column is, by class.
    ///
    /// A directory goes to one disk if that fits. It also does if that leaves it, together with all others, no more than
    /// `patience` bytes that have to wait for more files to lie beside. Any other is dealt out in runs of files.
    pub fn choose_homes(&mut self, rooms: &BTreeMap<DiskId, i128>, shares: &[f64], mut patience: f64) {
        self.leave_crowded_homes(rooms, shares, patience);
        let weights = self.weights();
        let (mut loads, totals) = self.loads(&weights, rooms, shares);
        for (file, weight) in self.files.iter_mut().zip(&weights) {
            match loads.iter_mut().find(|load| file.home == Home::Disk(load.disk)) {
                Some(load) => add(&mut load.bytes, weight),
                None if matches!(file.home, Home::Disk(_)) => file.home = Home::Open,
                None => {}
            }
        }

        let describe = |directory: &Directory| {
            let files = Vec::from_iter(directory.files.clone().filter(|at| self.files[*at].home == Home::Open));
            let mut weight = vec![0.0; shares.len()];
            files.iter().for_each(|at| add(&mut weight, &weights[*at]));
            (directory.home, directory.is_split, files, weight)
        };
        let (mut directories, mut loose) = (Vec::from_iter(self.directories.iter().map(describe)), Vec::new());
        directories
            .sort_by_key(|(home, _, _, weight)| std::cmp::Reverse((home.is_some(), weight.iter().sum::<f64>() as u64)));
        for (home, is_split, files, weight) in directories {
            let chosen = loads.iter().position(|load| Some(load.disk) == home).or_else(|| emptiest(&loads, &weight));
            let excess = chosen.and_then(|at| loads[at].excess(&weight)).filter(|excess| *excess <= patience);
            match chosen.zip(excess).filter(|_| !is_split) {
                Some((at, excess)) => {
                    patience -= excess;
                    add(&mut loads[at].bytes, &weight);
                    files.iter().for_each(|file| self.files[*file].home = Home::Disk(loads[at].disk));
                }
                None => loose.push((files, chosen.is_some_and(|at| !is_split && loads[at].fullness(&weight) <= 2.0))),
            }
        }

        // A run ends where the disk is as full as all would be if the bytes were spread evenly, unless the directory is
        // small enough for a few disks.
        let level = |class: usize| totals[class] / loads.iter().map(|load| load.limit(class)).sum::<f64>();
        let levels = Vec::from_iter((0..shares.len()).map(level));
        loose.sort_by_key(|(_, is_small)| !is_small);
        for (files, is_small) in loose {
            let mut current = None::<usize>;
            for file in files {
                let weight = &weights[file];
                let level = |class: usize| if is_small { NEARLY_FULL } else { levels[class] };
                let has_room =
                    |load: &Load| load.with(weight).all(|(class, bytes)| bytes <= level(class) * load.limit(class));
                current = current.filter(|at| has_room(&loads[*at])).or_else(|| emptiest(&loads, weight));
                if let Some(load) = current.map(|at| &mut loads[at]) {
                    add(&mut load.bytes, weight);
                    self.files[file].home = Home::Disk(load.disk);
                }
            }
        }
        for at in 0..self.files.len() {
            if let Home::With(leader) = self.files[at].home {
                self.files[at].home = self.files[leader].home;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The disks that each directory gets, of six with four columns, if they have files of these sizes.
    fn homes(directories: &[Vec<u64>], patience: f64) -> (Vec<Vec<DiskId>>, BTreeMap<DiskId, u64>) {
        let mut backlog = Backlog::new(1);
        for sizes in directories {
            let files = backlog.files.len()..backlog.files.len() + sizes.len();
            backlog.directories.push(Directory { files, home: None, is_split: false });
            let waiting = |size: &u64| Waiting {
                ino: Ino(2),
                size: *size,
                bytes: [*size].into(),
                at_home: None,
                home: Home::Open,
            };
            backlog.files.extend(sizes.iter().map(waiting));
        }
        backlog.choose_homes(&(0..6).map(|disk| (DiskId(disk), 1 << 40)).collect(), &[0.25], patience);
        let mut loads = BTreeMap::new();
        let mut disks = |directory: &Directory| {
            let mut disks = Vec::new();
            for file in &backlog.files[directory.files.clone()] {
                let Home::Disk(disk) = file.home else { panic!("a file has no home") };
                *loads.entry(disk).or_default() += file.size;
                disks.extend((!disks.contains(&disk)).then_some(disk));
            }
            disks
        };
        (backlog.directories.iter().map(&mut disks).collect(), loads)
    }

    #[test]
    fn directories_stay_whole_while_every_byte_has_others_to_lie_beside() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..100 {
            let mut directory = || Vec::from_iter((0..rng.usize(5..12)).map(|_| rng.u64(500..1000)));
            let directories = Vec::from_iter((0..12).map(|_| directory()));
            let (homes, loads) = homes(&directories, 0.0);
            assert!(homes.iter().all(|disks| disks.len() == 1));
            assert!(loads.values().all(|load| *load <= loads.values().sum::<u64>() / 4));
        }
    }

    #[test]
    fn a_directory_that_is_too_large_is_dealt_out_unless_it_may_wait() {
        let (disks, loads) = homes(&[vec![100; 60]], 0.0);
        assert_eq!((disks[0].len(), Vec::from_iter(loads.into_values())), (6, vec![1000; 6]));
        assert_eq!(homes(&[vec![100; 60]], 4500.0).0[0].len(), 1);
        // The last just misses fitting beside any other.
        let crowded = [vec![vec![15; 10]; 6], vec![vec![10; 11]]].concat();
        assert_eq!(Vec::from_iter(homes(&crowded, 0.0).0.iter().map(Vec::len)), [1, 1, 1, 1, 1, 1, 2]);
    }
}
