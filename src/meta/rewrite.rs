//! The way back for a pool whose disks have no room for another journal.
//!
//! The whole map is merged in memory and written to one disk at a time. A disk without room for it first gives up its
//! journal and checkpoint, but only while enough others hold a history at least as long. So a crash at any point
//! leaves the old map or the new one, on as many disks as a commit needs.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::entries::{self, Changes};
use super::record::recover_from;
use super::replica::{Log, Replica};
use super::run::{self, Run};
use crate::disk::{Area, Disk, DiskId, DiskResult, Disks, Keys, Lane, Link, Position, SECTOR, Serials, Standing};
use crate::error::{Error, Result};

const AREAS: [Area; 2] = [Area::Journal, Area::Checkpoint];
/// A run and a journal.
const FILES: u64 = 2;

pub struct MetadataRewrite {
    keys: Keys,
    content: Arc<Vec<u8>>,
    log: Arc<Log>,
    /// Those with the shortest history first.
    holders: Vec<CopyHolder>,
    copies: usize,
}

struct CopyHolder {
    disk: Arc<Disk>,
    replica: Arc<Replica>,
    /// How far the history goes that this disk alone can give.
    position: Position,
    room: FreeSpace,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum FreeSpace {
    Beside,
    Instead,
    Nowhere,
}

/// Where a disk has room for `needed` bytes of new metadata: beside the old, or instead of it.
fn room(link: &Link, needed: u64) -> DiskResult<FreeSpace> {
    link.await_freed()?;
    let (space, reserve) = (link.space(), link.reserve_len());
    let fits = |bytes: u64, files: u64| {
        let files = files + u64::from(reserve > 0);
        (space.free + reserve).saturating_add(bytes) >= needed
            && space.inodes.is_none_or(|inodes| inodes.free + files >= FILES)
    };
    let (mut bytes, mut files) = (0_u64, 0);
    for area in AREAS {
        for name in link.list(area)? {
            (bytes, files) = (bytes.saturating_add(link.len(&area.file(name))?), files + 1);
        }
    }
    Ok(match (fits(0, 0), fits(bytes, files)) {
        (true, _) => FreeSpace::Beside,
        (false, true) => FreeSpace::Instead,
        (false, false) => FreeSpace::Nowhere,
    })
}

/// The end of the history that is whole and durable on one disk.
fn position(keys: &Keys, disk: &Arc<Disk>, link: &Arc<Link>) -> Option<Position> {
    let found = recover_from(keys, &[(disk.clone(), link.clone())], &BTreeMap::new()).ok()?;
    let journal = Area::Journal.file(found.position.journal);
    link.submit(Lane::Journal, move |link| link.sync_new(&journal)).wait().ok()?;
    found.runs.iter().all(|run| run.is_whole_on(keys, link)).then_some(found.position)
}

/// The journals go first, so that none is left without its runs.
fn clear(link: &Link) -> DiskResult<()> {
    for area in AREAS {
        link.list(area)?.into_iter().try_for_each(|name| link.remove(&area.file(name)))?;
        link.sync_area(area)?;
    }
    link.await_freed()
}

impl MetadataRewrite {
    /// Merges `changes` into `runs`, and looks at what the disks hold. Fails, with nothing written, unless enough of
    /// them could take the result.
    pub fn plan(
        disks: &Disks,
        serials: &Serials,
        runs: &[Run],
        changes: &Changes,
        replicas: BTreeMap<DiskId, Arc<Replica>>,
        copies: usize,
    ) -> Result<MetadataRewrite> {
        let mut content = Vec::new();
        run::merge(disks, runs, changes, |entry| {
            if entry.1.is_some() {
                entries::push(&mut content, entry);
            }
            Ok(true)
        })?;
        if disks.keys.cipher().is_some() {
            content = disks.keys.encrypt(&content).into_owned();
        }
        let run = Run::of(serials.next(), &content);
        let needed = run.file_len() + SECTOR as u64;
        let holder = |(id, replica): (DiskId, Arc<Replica>)| {
            let disk = disks.get(id)?;
            let room = replica.link.submit(Lane::Journal, move |link| room(link, needed)).wait().ok()?;
            let position = position(&disks.keys, &disk, &replica.link).unwrap_or_default();
            Some(CopyHolder { disk, replica, position, room })
        };
        let mut holders: Vec<_> = replicas.into_iter().filter_map(holder).collect();
        holders.sort_by_key(|holder| (holder.room != FreeSpace::Beside, holder.position));
        let log = Log::new(serials.next(), vec![run]);
        let rewrite = MetadataRewrite { keys: disks.keys.clone(), content: Arc::new(content), log, holders, copies };

        let mut positions = rewrite.positions();
        for at in 0..positions.len() {
            if rewrite.may_write(at, &positions) {
                positions[at] = rewrite.end();
            }
        }
        let quorum = (disks.tolerance() + 1).min(disks.quorum().present);
        if rewrite.voters(&positions, rewrite.end()).count() >= quorum { Ok(rewrite) } else { Err(Error::NoSpace) }
    }

    /// The new journal. It needs its first record before [`MetadataRewrite::run`].
    pub fn log(&self) -> Arc<Log> {
        self.log.clone()
    }

    fn end(&self) -> Position {
        Position { journal: self.log.serial, records: 1 }
    }

    fn positions(&self) -> Vec<Position> {
        self.holders.iter().map(|holder| holder.position).collect()
    }

    /// The holders that count towards a commit and have come as far as `least`.
    fn voters(&self, positions: &[Position], least: Position) -> impl Iterator<Item = usize> {
        let counts = |holder: &CopyHolder| holder.disk.standing() == Standing::Active && holder.disk.online().is_some();
        (0..positions.len()).filter(move |at| counts(&self.holders[*at]) && positions[*at] >= least)
    }

    fn may_write(&self, at: usize, positions: &[Position]) -> bool {
        match self.holders[at].room {
            FreeSpace::Beside => true,
            FreeSpace::Instead => {
                // A disk that gave no history may only have failed to read it.
                let least = positions[at].max(Position { records: 1, ..Position::default() });
                self.voters(positions, least).filter(|other| *other != at).count() >= self.copies
            }
            FreeSpace::Nowhere => false,
        }
    }

    /// Writes the new map to every disk that can take it. Says whether no disk is left with the old one.
    pub fn run(&mut self) -> bool {
        let mut cleared = 0;
        for at in 0..self.holders.len() {
            if !self.may_write(at, &self.positions()) {
                continue;
            }
            let (end, CopyHolder { replica, room, position, .. }) = (self.end(), &mut self.holders[at]);
            if *room == FreeSpace::Instead {
                (*position, cleared) = (Position::default(), cleared + 1);
                let emptied = replica.link.submit(Lane::Journal, clear).wait();
                replica.discredit();
                if emptied.is_err() {
                    continue;
                }
            }
            let (keys, run, content) = (self.keys.clone(), self.log.runs[0], self.content.clone());
            let written = replica.link.submit(Lane::Write, move |link| run.write(&keys, link, &content)).wait();
            match written.map(|()| replica.credit(&run)).and_then(|()| replica.push(&self.log).wait()) {
                Ok(()) => *position = end,
                Err(error) => tracing::warn!("a disk did not take the rewritten metadata: {error}"),
            }
        }
        cleared == self.holders.len()
    }
}
