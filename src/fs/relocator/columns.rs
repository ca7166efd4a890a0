//! Writing gathered stripes, in which each column holds bytes that belong on one disk, its **home**.

use std::collections::{BTreeMap, VecDeque};
use std::thread;

use parking_lot::Mutex;

use super::{Relocator, owners};
use crate::disk::{Buf, DiskId, IoClass, Lane, SECTOR};
use crate::error::{Error, Result};
use crate::fs::live::Live;
use crate::store::stripe::geometry::Cell;
use crate::store::{Credit, Homes, Located, Moved, Pinned, SegmentId, Width};

/// The stripes in flight, so that one is read while another is written. Each takes about three segments of memory.
const CONCURRENT: usize = 3;
/// The pieces that are read at a time.
const READ_AT_A_TIME: usize = 256;

/// Live bytes of a stripe, on their way into a column.
#[derive(Clone)]
pub struct Piece {
    pub stripe: Pinned,
    pub live: Live,
    /// About the bytes that moving it adds to the metadata.
    pub cost: u64,
}

impl Piece {
    pub fn len(&self) -> u64 {
        self.live.span.len.into()
    }
}

/// The first `len` bytes of `pieces`, or all if they have fewer.
pub fn first_bytes(pieces: &[Piece], mut len: u64) -> Vec<Piece> {
    let cut = |piece: &Piece| {
        let taken = piece.len().min(len);
        len -= taken;
        (taken > 0).then(|| Piece { live: piece.live.part(0, taken as u32), ..piece.clone() })
    };
    pieces.iter().map_while(cut).collect()
}

/// The shortest cell with which `len` bytes fit in a column of so many `cells`.
pub fn cell_holding(len: u64, cells: usize) -> u64 {
    len.div_ceil(cells as u64).next_multiple_of(SECTOR as u64)
}

/// A gathered stripe that is yet to be written.
pub struct Composition {
    width: Width,
    homes: Homes,
    len: usize,
    /// Each with its offset in the new segment.
    pieces: Vec<(Piece, u32)>,
}

impl Composition {
    /// Puts the pieces of each home into a column of `width`, the longest column first. They must fit with cells of `cell`
    /// bytes. What they leave empty, and any column without a home, is padding.
    pub fn new(width: &Width, cell: u64, columns: Vec<(DiskId, Vec<Piece>)>) -> Composition {
        let (geometry, cell) = (width.geometry.clone(), Cell(cell as usize));
        let (mut disks, mut pieces, len) = (BTreeMap::new(), Vec::new(), geometry.layout.k() * cell.0);
        assert!(columns.len() <= geometry.columns.len() && cell.0.is_multiple_of(SECTOR), "the columns make a stripe");
        for (column, (home, own)) in geometry.columns.iter().zip(columns) {
            let mut room = column.bytes(cell);
            disks.insert(column.slot, home);
            for piece in own {
                let (offset, len) = (room.start as u32, piece.len() as usize);
                assert!(len <= room.len(), "no piece lies over another");
                room.start += len;
                pieces.push((piece, offset));
            }
        }
        let padding = (len as u64 - pieces.iter().map(|(piece, _)| piece.len()).sum::<u64>()) as u32;
        Composition { width: width.clone(), homes: Homes { geometry, disks, padding }, len, pieces }
    }

    /// The bytes that it moves.
    pub fn moved(&self) -> u64 {
        self.len as u64 - self.padding()
    }

    pub fn padding(&self) -> u64 {
        self.homes.padding.into()
    }

    /// The stripes that it takes bytes from, some more than once.
    pub fn sources(&self) -> impl Iterator<Item = SegmentId> {
        self.pieces.iter().map(|(piece, _)| piece.stripe.segment)
    }

    /// About the bytes that it adds to the metadata.
    pub fn growth(&self) -> u64 {
        self.pieces.iter().map(|(piece, _)| piece.cost).sum()
    }
}

/// An order of `stripes` in which all drives are asked for about as much at any time. The columns of one stripe often
/// come from the same drive, which the others would wait for.
fn balanced_order(stripes: &[Composition]) -> VecDeque<usize> {
    let reads = |new: &Composition| {
        let mut reads = BTreeMap::<DiskId, u64>::new();
        for (disk, part) in new.pieces.iter().flat_map(|(piece, _)| piece.stripe.disks_of(&piece.live.place.range())) {
            *reads.entry(disk).or_default() += part.len() as u64;
        }
        reads
    };
    let (mut left, mut so_far) =
        (Vec::from_iter(stripes.iter().map(reads).enumerate()), BTreeMap::<DiskId, u64>::new());
    let next = || {
        // By how much it would raise the sum of the squares of what the drives have been asked for.
        let growth = |(disk, len): (&DiskId, &u64)| len * (2 * so_far.get(disk).unwrap_or(&0) + len);
        let (at, reads) = left.remove((0..left.len()).min_by_key(|at| left[*at].1.iter().map(growth).sum::<u64>())?);
        reads.into_iter().for_each(|(disk, len)| *so_far.entry(disk).or_default() += len);
        Some(at)
    };
    std::iter::from_fn(next).collect()
}

impl Relocator {
    /// Writes the stripes that `compose` gives, which it works out while no other bytes move. Returns the bytes that have moved.
    /// The stripes that they have left go with the commit after.
    pub(in crate::fs) fn gather(&self, compose: impl FnOnce() -> Result<Vec<Composition>>) -> Result<u64> {
        let _moving = self.moving.lock();
        let stripes = compose()?;
        if stripes.is_empty() {
            return Ok(0);
        }
        self.let_users_go_first()?;
        self.admit(stripes.iter().map(Composition::growth).sum())?;
        self.write_gathered(&stripes, Credit::None)
    }

    /// The stripes that `new` takes bytes from, each with how many, unless that is all that it has.
    fn takings(&self, new: &Composition) -> Result<Vec<(Pinned, Option<usize>)>> {
        let mut taken = BTreeMap::new();
        for (piece, _) in &new.pieces {
            taken.entry(piece.stripe.segment).or_insert((&piece.stripe, 0)).1 += piece.len();
        }
        let source = |(stripe, taken): (&Pinned, u64)| {
            let is_emptied = taken >= self.catalog.victims().usage_of(stripe)?.live.into();
            Ok((stripe.clone(), (!is_emptied).then_some(taken as usize)))
        };
        taken.into_values().map(source).collect()
    }

    /// The segment of `new`.
    fn read_pieces(&self, new: &Composition) -> Result<Buf> {
        let (mut bytes, mut gaps, mut end) = (Buf::dirty(new.len), Vec::new(), 0);
        let mut pieces = Vec::from_iter(&new.pieces);
        pieces.sort_by_key(|(_, offset)| *offset);
        for pieces in pieces.chunks(READ_AT_A_TIME) {
            let locate = |(piece, _): &&(Piece, u32)| Located::in_stripe(piece.stripe.clone(), piece.live.place);
            let located = pieces.iter().map(locate).collect::<Option<Vec<_>>>().ok_or(Error::Damaged("an extent"))?;
            for ((_, offset), slices) in pieces.iter().zip(self.reader.read(Lane::Upkeep, &located)?) {
                gaps.push(end..*offset as usize);
                end = *offset as usize;
                for slice in slices {
                    bytes[end..][..slice.len()].copy_from_slice(&slice);
                    end += slice.len();
                }
            }
        }
        gaps.into_iter().chain(std::iter::once(end..new.len)).for_each(|gap| bytes[gap].fill(0));
        Ok(bytes)
    }

    /// Writes `stripes`, syncs them together, and only then points the extents to them. Returns the bytes that have moved.
    /// If any fails, those that have not are kept, and the bytes of the others stay where they were.
    pub(super) fn write_gathered(&self, stripes: &[Composition], credit: Credit) -> Result<u64> {
        let sources = stripes.iter().map(|new| self.takings(new)).collect::<Result<Vec<_>>>()?;
        let _reservation = self.transactions.reserve(stripes.iter().map(Composition::growth).sum());
        let write = |at: usize| {
            let (new, from) = (&stripes[at], &sources[at]);
            let (bytes, owners) = (self.read_pieces(new)?, owners(new.pieces.iter().map(|(piece, _)| &piece.live)));
            let moved =
                Moved { bytes, len: new.len, owners, from, width: new.width.clone(), credit, homes: Some(&new.homes) };
            self.writer.write_successor(moved, stripes.len() > 1)
        };
        let (queue, done) = (Mutex::new(balanced_order(stripes)), Mutex::new(Vec::new()));
        let (take, class) = (|| queue.lock().pop_front(), IoClass::current());
        let work = || {
            let _class = class.enter();
            while let Some(at) = take() {
                let written = write(at);
                if written.is_err() {
                    queue.lock().clear();
                }
                done.lock().push(written.map(|written| (at, written)));
            }
        };
        thread::scope(|scope| {
            let others = if self.clock.has_threads() { CONCURRENT.min(stripes.len()).saturating_sub(1) } else { 0 };
            // With fewer threads it only takes longer.
            (0..others).for_each(|_| _ = thread::Builder::new().spawn_scoped(scope, work));
            work();
        });
        let done = done.into_inner();
        let mut failure = done.iter().find_map(|written| written.as_ref().err().cloned());
        let (numbers, written): (Vec<_>, Vec<_>) = done.into_iter().flatten().unzip();
        let mut moved = 0;
        for (at, successor) in numbers.into_iter().zip(self.writer.adopt_successors(written)) {
            let placed = Vec::from_iter(stripes[at].pieces.iter().map(|(piece, offset)| (piece.live, *offset)));
            match successor.and_then(|successor| self.point_to(&successor, &placed)) {
                Ok(()) => moved += stripes[at].moved(),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        failure.map_or(Ok(moved), Err)
    }
}
