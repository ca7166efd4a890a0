//! The census: a walk over the files that are to be gathered, which counts those that are, and lists the rest.
//!
//! It reads only the metadata, so it starts no drive.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use roaring::RoaringTreemap;

use super::homes::{Backlog, Directory, Home, Waiting};
use super::ranges::Ranges;
use super::{GatherRule, PLACEMENT, parse_placement};
use crate::clock::Clock;
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::fs::stretches::{Stretch, stretches};
use crate::fs::{Ino, Inode, Kind, names};
use crate::meta::{FolderId, Tree};
use crate::store::{Catalog, Pinned, Transactions, View, Widths};

/// The names and stretches that one step looks at, though it finishes the file that it is in.
const STEP: u64 = 4096;
/// The most files that are listed, and ranges of clones that are remembered. Other files wait for the next census.
const MAX_WAITING: usize = 1 << 17;
const MAX_CLAIMS: usize = 1 << 19;
/// Gathered stripes are not compressed. So files stay striped if compression saves more than one part in this many, both of
/// themselves and of their directory.
const WORTH_COMPRESSING: u64 = 64;
/// A directory lies on one disk if no more than one part in this many of its gathered bytes is elsewhere.
const STRAYS: u64 = 10;

/// How much of what is to be gathered is. Bytes that clones share count once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GatheredShare {
    pub wanted: u64,
    /// The bytes of the files that are wholly on one disk.
    pub gathered: u64,
    /// The padding of the stripes that those lie in.
    pub padding: u64,
}

pub(super) fn gathered_folders(tree: &Tree) -> impl Iterator<Item = FolderId> {
    let asks = |value: &String| parse_placement(value) == Some(true);
    tree.folders().all().filter(move |(_, folder)| folder.settings.get(PLACEMENT).is_some_and(asks)).map(|(id, _)| id)
}

/// What a look at the stretches of a file has found.
#[derive(Default)]
struct Sighting {
    /// Its bytes, without those that a clone which was met earlier has too.
    size: u64,
    saved_by_compression: u64,
    /// Its bytes by the disk that they are gathered on, if any.
    by_home: BTreeMap<Option<DiskId>, u64>,
    /// The homes of the earlier clones.
    ties: Vec<Home>,
    has_clones: bool,
    /// Whether some bytes are not in a stripe yet, or are in a damaged one.
    is_unmovable: bool,
}

impl Sighting {
    /// Clones stay together. Any other file belongs where it has been gathered, unless a move of shards has scattered it.
    fn home(&self) -> Home {
        let gathered = || self.by_home.iter().filter_map(|(home, bytes)| Some((*bytes, (*home)?)));
        let most = gathered().max().filter(|(most, _)| 4 * most >= 3 * gathered().map(|(bytes, _)| bytes).sum::<u64>());
        self.ties.first().copied().unwrap_or(most.map_or(Home::Open, |(_, disk)| Home::Disk(disk)))
    }
}

/// The directory that is being listed.
struct Listing {
    ino: Ino,
    after: u64,
    names: VecDeque<(Vec<u8>, Ino, Kind)>,
    /// Where its files begin among those that wait.
    first: usize,
    size: u64,
    by_home: BTreeMap<DiskId, u64>,
    /// The files that compress, and the bytes that that saves.
    compressed: Vec<Ino>,
    saved: u64,
}

pub struct Census {
    clock: Clock,
    catalog: Arc<Catalog>,
    transactions: Arc<Transactions>,
    pub(super) rule: GatherRule,
    pub(super) widths: Arc<Widths>,
    directories: Vec<Ino>,
    listing: Option<Listing>,
    /// The inodes that have been met. A file with several names goes with the directory of the first.
    seen: RoaringTreemap,
    /// The home of the first file that was met with each range that clones share.
    claims: Ranges<Home>,
    pub(super) backlog: Backlog,
    pub share: GatheredShare,
    /// The names and stretches that it has looked at.
    pub work: u64,
    /// How soon the next file that is too new will have waited enough, and for how long the oldest that is listed has.
    pub next_due: Option<Duration>,
    pub longest_wait: Duration,
    /// The bytes of the files that are too new.
    pub(super) upcoming: u64,
}

/// The place among `widths` of the one that `stripe` has. Bytes of a layout that the pool has left count as of the widest.
pub(super) fn class_of(catalog: &Catalog, widths: &Widths, stripe: &Pinned) -> usize {
    let id = stripe.geometry.id;
    widths.position(id).or_else(|| widths.position(catalog.counterpart(id))).unwrap_or(0)
}

impl Census {
    pub fn new(
        clock: Clock,
        (catalog, transactions): (Arc<Catalog>, Arc<Transactions>),
        widths: Arc<Widths>,
        rule: GatherRule,
    ) -> Census {
        let folders = Vec::from_iter(gathered_folders(transactions.view().tree()).map(|folder| Ino(folder.0)));
        let directories = Vec::from_iter(rule.is_pool_wide.then_some(Ino::ROOT).into_iter().chain(folders));
        Census {
            clock,
            catalog,
            transactions,
            rule,
            seen: directories.iter().map(|ino| ino.0).collect(),
            directories,
            listing: None,
            claims: Ranges::new(),
            backlog: Backlog::new(widths.all().len()),
            widths,
            share: GatheredShare::default(),
            work: 0,
            next_due: None,
            longest_wait: Duration::ZERO,
            upcoming: 0,
        }
    }

    /// Whether it has found files to gather.
    pub fn has_backlog(&self) -> bool {
        !self.backlog.files.is_empty()
    }

    /// Goes on for a short while, and says whether there is more.
    pub fn step(&mut self) -> Result<bool> {
        let until = self.work + STEP;
        while self.work < until {
            self.work += 1;
            let Some(mut listing) = self.listing.take().or_else(|| self.enter_next()) else { return Ok(false) };
            if listing.names.is_empty() {
                listing.names = names::next(&self.transactions, listing.ino, &mut listing.after)?.into();
            }
            match listing.names.pop_front() {
                Some((_, ino, _)) if !self.seen.insert(ino.0) => {}
                Some((_, ino, Kind::Directory)) if !self.has_own_setting(ino) => self.directories.push(ino),
                Some((_, ino, Kind::File)) => self.count(ino, &mut listing)?,
                Some(_) => {}
                None => {
                    self.leave(listing)?;
                    continue;
                }
            }
            self.listing = Some(listing);
        }
        Ok(true)
    }

    fn has_own_setting(&self, directory: Ino) -> bool {
        let view = self.transactions.view();
        view.tree().folders().get(FolderId(directory.0)).is_some_and(|folder| folder.settings.contains_key(PLACEMENT))
    }

    fn enter_next(&mut self) -> Option<Listing> {
        let (ino, first) = (self.directories.pop()?, self.backlog.files.len());
        let (names, by_home, compressed) = Default::default();
        Some(Listing { ino, after: 0, names, first, size: 0, by_home, compressed, saved: 0 })
    }

    fn leave(&mut self, listing: Listing) -> Result<()> {
        // The subtitles of a film, or the cover of an album, would start other drives.
        if listing.saved <= listing.size / WORTH_COMPRESSING {
            for ino in &listing.compressed {
                self.sight(*ino)?.map(|(inode, sighting)| self.list(*ino, &inode, &sighting)).transpose()?;
            }
        }
        let (files, gathered) = (listing.first..self.backlog.files.len(), listing.by_home.values().sum::<u64>());
        let most = listing.by_home.iter().map(|(disk, bytes)| (*bytes, *disk)).max();
        let is_split = most.is_some_and(|(bytes, _)| gathered - bytes > gathered / STRAYS);
        let directory = Directory { files, home: most.map(|(_, disk)| disk), is_split };
        self.backlog.directories.extend((!directory.files.is_empty()).then_some(directory));
        Ok(())
    }

    /// Visits the stretches of a file, and returns how many there were.
    fn visit(
        transactions: &Transactions,
        ino: Ino,
        mut visit: impl FnMut(&View, &Stretch) -> Result<()>,
    ) -> Result<u64> {
        let (mut offset, mut count) = (0, 0);
        loop {
            let view = transactions.view();
            let page = stretches(&view, view.tree(), ino, offset)?;
            page.iter().try_for_each(|stretch| visit(&view, stretch))?;
            let Some(last) = page.last() else { return Ok(count) };
            (offset, count) = (last.end(), count + page.len() as u64);
        }
    }

    /// Looks at a file, unless it is empty or has gone.
    fn sight(&mut self, ino: Ino) -> Result<Option<(Inode, Sighting)>> {
        let inode = match Inode::load(self.transactions.view().tree(), ino) {
            Err(Error::Posix(Errno::ENOENT)) => return Ok(None),
            inode => inode?,
        };
        let (mut found, claims) = (Sighting::default(), &self.claims);
        self.work += Census::visit(&self.transactions, ino, |view, stretch| {
            let Stretch { share, stripe, home, .. } = stretch;
            found.size += u64::from(stretch.len());
            for (claimed, tie) in claims.within(share.span) {
                found.size -= u64::from(claimed.len);
                found.ties.extend((!found.ties.contains(&tie)).then_some(tie));
            }
            *found.by_home.entry(*home).or_default() += u64::from(stretch.len());
            found.has_clones |= share.files > 1;
            found.is_unmovable |= stripe.as_ref().is_none_or(|stripe| stripe.has_holes());
            if stripe.as_ref().is_some_and(|stripe| stripe.codec().is_some()) {
                let weight = view.weigh(share.place)?;
                found.saved_by_compression += weight.written.saturating_sub(weight.stored);
            }
            Ok(())
        })?;
        Ok((!found.by_home.is_empty()).then_some((inode, found)))
    }

    fn count(&mut self, ino: Ino, listing: &mut Listing) -> Result<()> {
        let Some((inode, sighting)) = self.sight(ino)? else { return Ok(()) };
        let Sighting { size, saved_by_compression, ref by_home, .. } = sighting;
        (self.share.wanted, listing.size) = (self.share.wanted + size, listing.size + size);
        if by_home.len() == 1 && !by_home.contains_key(&None) {
            self.share.gathered += size;
        }
        if let Home::Disk(home) = sighting.home() {
            *listing.by_home.entry(home).or_default() += size;
            *self.backlog.settled.entry(home).or_default() += size;
        }
        if saved_by_compression > inode.stored / WORTH_COMPRESSING {
            listing.saved += saved_by_compression;
            listing.compressed.extend((listing.compressed.len() < MAX_WAITING).then_some(ino));
            return Ok(());
        }
        self.list(ino, &inode, &sighting)
    }

    /// Whether a file that is not at home can be brought there now.
    fn may_move(&mut self, inode: &Inode, sighting: &Sighting) -> bool {
        let wait = self.rule.wait_of(inode, self.clock.wall());
        if !wait.is_zero() {
            self.next_due = Some(self.next_due.map_or(wait, |next| next.min(wait)));
            self.upcoming += sighting.size;
        }
        // A file with clones on two disks cannot be with both.
        let is_torn = sighting.ties.len() > 1 || (sighting.has_clones && self.claims.count() >= MAX_CLAIMS);
        wait.is_zero() && !sighting.is_unmovable && !is_torn && self.backlog.files.len() < MAX_WAITING
    }

    /// Adds a file to the backlog if it is due, and notes where its clones belong.
    fn list(&mut self, ino: Ino, inode: &Inode, sighting: &Sighting) -> Result<()> {
        let home = sighting.home();
        let is_home = |disk: Option<DiskId>| disk.is_some_and(|disk| home == Home::Disk(disk));
        let is_due = !sighting.by_home.keys().all(|disk| is_home(*disk)) && self.may_move(inode, sighting);
        let claim = if home == Home::Open && is_due { Home::With(self.backlog.files.len()) } else { home };
        let Census { catalog, widths, claims, backlog, share: total, .. } = self;
        let [mut bytes, mut at_home] = [(); 2].map(|()| vec![0; backlog.freed.len()]);
        self.work += Census::visit(&self.transactions, ino, |_, stretch| {
            let Stretch { share, stripe: Some(stripe), .. } = stretch else { return Ok(()) };
            let len: u32 = claims.gaps(share.span).iter().map(|gap| gap.len).sum();
            if share.files > 1 && claim != Home::Open && claims.count() < MAX_CLAIMS {
                claims.fill(share.span, claim);
            }
            total.padding += stripe.padding_of(len);
            if is_due && is_home(stretch.home) {
                at_home[class_of(catalog, widths, stripe)] += u64::from(len);
            } else if is_due {
                let class = class_of(catalog, widths, stripe);
                bytes[class] += u64::from(len);
                for (place, shard) in stripe.shards() {
                    *backlog.freed[class].entry(place.disk).or_default() +=
                        shard as f64 * f64::from(len) / f64::from(stripe.len);
                }
            }
            Ok(())
        })?;
        if is_due {
            let age = self.clock.wall().seconds.saturating_sub(inode.ctime.seconds).unsigned_abs();
            self.longest_wait = self.longest_wait.max(Duration::from_secs(age));
            let at_home = (matches!(home, Home::Disk(_)) && !sighting.has_clones).then(|| at_home.into());
            self.backlog.files.push(Waiting { ino, size: sighting.size, bytes: bytes.into(), at_home, home });
        }
        Ok(())
    }
}
