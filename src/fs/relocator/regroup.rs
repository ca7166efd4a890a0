//! Regrouping: making a gathered stripe out of the columns of older ones, with every byte staying on its disk.
//!
//! Deleting a file leaves a dead column in each of its stripes. Their other columns make fewer stripes only if they lie on
//! enough different disks, since a stripe has one column on a disk at most.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::columns::{Composition, Piece, cell_holding, first_bytes};
use super::{Relocator, Unmovable};
use crate::disk::{DiskId, SECTOR};
use crate::error::{Error, Result};
use crate::fs::live;
use crate::store::stripe::geometry::Cell;
use crate::store::{Credit, Pinned, SegmentId, Usage, Width};

/// The most stripes, and pieces of them, that are looked at to fill the columns of one.
const MAX_STRIPES: usize = 256;
const MAX_PIECES: usize = 1 << 16;
/// At least this many are, to tell which disks have the most.
const MIN_STRIPES: usize = 32;
/// Rooms that differ by this many shards count as equal.
const SLACK_SHARDS: i128 = 4;

/// The live bytes of a gathered stripe, by the disk that they lie on.
struct Source {
    stripe: Pinned,
    columns: BTreeMap<DiskId, Vec<Piece>>,
}

fn len_of(pieces: &[Piece]) -> u64 {
    pieces.iter().map(Piece::len).sum()
}

/// The bytes that some sources have on each disk.
#[derive(Clone, Default)]
struct Supply(BTreeMap<DiskId, u64>);

impl Supply {
    fn add(&mut self, source: &Source) {
        source.columns.iter().for_each(|(home, pieces)| *self.0.entry(*home).or_default() += len_of(pieces));
    }

    /// The disks, those with the most first.
    fn ranked(&self) -> Vec<(DiskId, u64)> {
        let mut ranked = Vec::from_iter(self.0.clone());
        ranked.sort_by_key(|(_, len)| std::cmp::Reverse(*len));
        ranked
    }

    /// A home for each column of `width` that can fill it with cells of `cell` bytes. Those of the `first` source are preferred, so
    /// that it is emptied. The rest are those with the most, which would otherwise be left with nothing to lie beside.
    fn filling(&self, first: &Source, width: &Width, cell: Cell) -> Option<Vec<DiskId>> {
        let mut left = self.ranked();
        left.sort_by_key(|(home, _)| std::cmp::Reverse(first.columns.get(home).map(|own| len_of(own))));
        let choose = |len: usize| Some(left.remove(left.iter().position(|(_, supply)| *supply >= len as u64)?).0);
        width.geometry.columns.iter().map(|column| column.bytes(cell).len()).map(choose).collect()
    }

    /// The longest cell with which every column of `width` can be filled.
    fn longest_cell(&self, width: &Width) -> Cell {
        let (ranked, columns) = (self.ranked(), width.geometry.columns.iter().enumerate());
        let cells = columns.map(|(at, column)| ranked.get(at).map_or(0, |(_, len)| *len as usize / column.cells.len()));
        Cell(cells.fold(width.cell.0, usize::min))
    }

    /// The homes by column and the shortest cell, if one stripe of `width` holds it all.
    fn fitting(&self, width: &Width) -> Option<(Vec<DiskId>, u64)> {
        let (homes, columns) = (self.ranked(), &width.geometry.columns);
        let cell = homes.iter().zip(columns).map(|((_, len), column)| cell_holding(*len, column.cells.len())).max()?;
        let fits = homes.len() <= columns.len() && cell <= width.cell.0 as u64;
        fits.then(|| (homes.into_iter().map(|(home, _)| home).collect(), cell))
    }
}

fn pieces_on<'a>(sources: impl IntoIterator<Item = &'a Source>, home: DiskId) -> impl Iterator<Item = &'a Piece> {
    sources.into_iter().filter_map(move |source| source.columns.get(&home)).flatten()
}

impl Relocator {
    /// Reads what is live of the gathered stripes among `segments`, until there is enough to empty the first into full
    /// columns. A stripe is passed over if it has bytes on a disk that is not among `homes`, or has lost some.
    fn read_sources(
        &self,
        segments: impl Iterator<Item = SegmentId>,
        (width, homes): (&Width, &BTreeSet<DiskId>),
        credit: Credit,
    ) -> Result<Vec<Source>> {
        let (mut sources, mut supply, mut count) = (Vec::<Source>::new(), Supply::default(), 0);
        for segment in segments.take(MAX_STRIPES) {
            let Some(stripe) = self.catalog.stripe(segment)?.filter(|it| it.is_gathered() && !it.has_holes()) else {
                continue;
            };
            let view = self.transactions.view();
            let owners = view.owners(segment)?;
            let live = live::of_owners(&view, segment, &owners)?;
            let costs = live::costs_of_moving(view.tree(), &live);
            drop(view);
            let growth = costs.iter().sum::<u64>().saturating_sub(live::owners_len(&owners));
            let mut columns = BTreeMap::<_, Vec<_>>::new();
            for (live, cost) in live.iter().zip(costs) {
                for (home, part) in stripe.disks_of(&live.place.range()) {
                    let live = live.part(part.start as u32 - live.place.offset, part.len() as u32);
                    columns.entry(home).or_default().push(Piece { stripe: stripe.clone(), live, cost });
                }
            }
            if live.is_empty()
                || !columns.keys().all(|home| homes.contains(home))
                || (credit == Credit::InPlace && self.is_costly(&stripe, growth)?)
            {
                continue;
            }
            sources.push(Source { stripe, columns });
            supply.add(&sources[sources.len() - 1]);
            count += live.len();
            let empties_first = |chosen: Vec<DiskId>| {
                sources[0].columns.keys().filter(|home| chosen.contains(home)).count()
                    >= sources[0].columns.len().min(chosen.len())
            };
            let is_enough = supply.filling(&sources[0], width, width.cell).is_some_and(empties_first);
            if count >= MAX_PIECES || (is_enough && sources.len() >= MIN_STRIPES) {
                break;
            }
        }
        Ok(sources)
    }

    /// A stripe without padding out of `sources`. It is a full one, unless they have too little, or one journal could not
    /// record the move.
    fn fill_columns(&self, sources: &[Source], width: &Width) -> Option<Composition> {
        let (mut supply, columns) = (Supply::default(), &width.geometry.columns);
        sources.iter().for_each(|source| supply.add(source));
        let affordable = |home: DiskId| {
            let mut budget = Some(self.space.journal_len() / columns.len() as u64);
            let is_affordable = |piece: &&Piece| {
                budget = budget.and_then(|budget| budget.checked_sub(piece.cost));
                budget.is_some()
            };
            (home, Vec::from_iter(pieces_on(sources, home).take_while(is_affordable).cloned()))
        };
        let offered = Vec::from_iter(
            supply.filling(sources.first()?, width, supply.longest_cell(width))?.into_iter().map(affordable),
        );
        let cells = offered.iter().zip(columns).map(|((_, pieces), column)| len_of(pieces) / column.cells.len() as u64);
        let cell = cells.fold(width.cell.0 as u64, u64::min) / SECTOR as u64 * SECTOR as u64;
        let cut = offered
            .iter()
            .zip(columns)
            .map(|((home, pieces), column)| (*home, first_bytes(pieces, cell * column.cells.len() as u64)));
        (cell > 0).then(|| Composition::new(width, cell, cut.collect()))
    }

    /// A stripe that has all of some `sources`, and takes less room than they do.
    fn join_columns(&self, sources: &[Source], width: &Width) -> Option<Composition> {
        (0..sources.len()).find_map(|first| {
            let (mut joined, mut supply, mut growth) = (Vec::new(), Supply::default(), 0);
            for source in &sources[first..] {
                let (mut more, cost) = (supply.clone(), source.columns.values().flatten().map(|piece| piece.cost));
                more.add(source);
                let cost: u64 = cost.sum();
                if more.fitting(width).is_some() && growth + cost <= self.space.journal_len() {
                    (supply, growth) = (more, growth + cost);
                    joined.push(source);
                }
            }
            let (homes, cell) = supply.fitting(width)?;
            let freed: u64 = joined.iter().map(|source| source.stripe.stored_len()).sum();
            let gains = freed > width.geometry.stripe_len(Cell(cell as usize))
                || (self.space.is_short_of_inodes() && joined.len() > 1);
            let column = |home| (home, pieces_on(joined.iter().copied(), home).cloned().collect());
            gains.then(|| Composition::new(width, cell, homes.into_iter().map(column).collect()))
        })
    }

    /// Writes one stripe of `width` out of `victims` if that leads to more room, and says whether it did.
    ///
    /// This ends: a stripe without padding leaves fewer live bytes in stripes that have dead ones, and any other frees
    /// room at once.
    pub(super) fn regroup_for_room(&self, unmovable: &mut Unmovable, victims: &[Usage], width: &Width) -> Result<bool> {
        let homes = self.space.candidates().iter().map(|candidate| candidate.disk.id).collect();
        // A stripe that is full would be cut and joined again without end.
        let victims = victims.iter().filter(|usage| usage.reclaimable() > 0 || usage.is_short(width.segment_len()));
        let dead: u64 = victims.clone().map(|usage| u64::from(usage.reclaimable())).sum();
        let sources =
            self.read_sources(victims.clone().map(|usage| usage.segment), (width, &homes), Credit::InPlace)?;
        let have_dead = BTreeSet::from_iter(victims.filter(|usage| usage.reclaimable() > 0).map(|usage| usage.segment));
        let is_progress = |new: &Composition| {
            let segment = width.segment_len() as u64;
            dead >= segment && (new.moved() == segment || new.sources().all(|source| have_dead.contains(&source)))
        };
        let filled = self.fill_columns(&sources, width).filter(is_progress);
        for new in filled.into_iter().chain(self.join_columns(&sources, width)) {
            self.let_users_go_first()?;
            match self.write_gathered(std::slice::from_ref(&new), Credit::InPlace) {
                Ok(_) => return Ok(true),
                Err(Error::NoSpace | Error::Weaker) => {}
                Err(Error::Lost | Error::Damaged(_)) => {
                    unmovable.extend(new.sources().map(|segment| (segment, self.clock.now())));
                    return Ok(false);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(false)
    }

    /// If the first stripe of `queue` is a gathered one, tries to fill a new one from the queue. Returns the bytes that have
    /// moved, or `None` if an ordinary stripe has to take them.
    pub(super) fn regroup_queue(&self, queue: &mut VecDeque<SegmentId>, credit: Credit) -> Result<Option<usize>> {
        let first = queue.front().map_or(Ok(None), |segment| self.catalog.stripe(*segment))?;
        let Some(first) = first.filter(|first| first.is_gathered()) else { return Ok(None) };
        let width = self.committer.for_gathering(&self.writer.successor_width(&first, credit));
        // Stripes are rewritten to put room to use, so nothing stays on a disk that has much less than the others.
        let candidates = self.space.candidates();
        let Some(last) = candidates.get(width.geometry.layout.width() - 1) else { return Ok(None) };
        let least = last.room.min(last.room / 2) - SLACK_SHARDS * i128::from(self.space.shard_len());
        let homes = candidates.iter().filter(|one| one.room >= least).map(|one| one.disk.id).collect();
        let sources = self.read_sources(queue.iter().copied(), (&width, &homes), credit)?;
        let is_first = sources.first().is_some_and(|source| source.stripe.segment == first.segment);
        let is_long = |new: &Composition| is_first && new.moved() >= width.segment_len() as u64 / 8;
        let Some(new) = self.fill_columns(&sources, &width).filter(is_long) else { return Ok(None) };
        self.admit(new.growth())?;
        let moved = match self.write_gathered(&[new], credit) {
            Err(Error::NoSpace | Error::Lost | Error::Damaged(_)) => return Ok(None),
            moved => moved?,
        };
        while queue.front().map_or(Ok(false), |segment| self.catalog.is_dead(*segment))? {
            queue.pop_front();
        }
        Ok(Some(moved as usize))
    }
}
