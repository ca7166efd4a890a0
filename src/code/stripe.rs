//! Encoding and decoding the bytes of a whole stripe.

use std::ops::Range;

use super::error::Error;
use super::layout::{Layout, Step};
use super::planner::Plan;
use super::xor::xor_streaming;

/// A cell is used by two checks, and working through this much of each cell at a time keeps it in cache between
/// them. Shorter pieces lose more to the hardware prefetcher than they gain.
pub(crate) const PIECE: usize = 16 << 10;

/// A stripe of no more bytes than this is likely to be in the processor's cache.
const CACHED: usize = 1 << 20;
/// One of more bytes than this will not stay there, so the cells that are worked out are written past it.
const UNCACHED: usize = 16 << 20;

/// The bytes of a cell. Only those that are to be worked out need to be writable.
pub(crate) enum CellBytes<'a> {
    Given(&'a [u8]),
    Writable(&'a mut [u8]),
}

impl CellBytes<'_> {
    fn get(&self) -> &[u8] {
        match self {
            CellBytes::Given(bytes) => bytes,
            CellBytes::Writable(bytes) => bytes,
        }
    }
}

fn writable(cells: &mut [impl AsMut<[u8]>]) -> Vec<CellBytes<'_>> {
    cells.iter_mut().map(|cell| CellBytes::Writable(cell.as_mut())).collect()
}

#[repr(align(64))]
struct AlignedPiece([u8; PIECE]);

/// The latest piece of each cell that is written past the cache, for the later steps and the visitor. It is empty
/// for a stripe that is not, whose steps may be so short that looking here would slow them.
struct Made(Vec<Option<Box<AlignedPiece>>>);

impl Made {
    fn new(steps: &[Step], cells: usize) -> Made {
        let mut made = Made(Vec::from_iter((0..cells).map(|_| None)));
        steps.iter().for_each(|step| made.put_back(step.cell, Box::new(AlignedPiece([0; PIECE]))));
        made
    }

    fn take(&mut self, cell: u32) -> Option<Box<AlignedPiece>> {
        self.0.get_mut(cell as usize)?.take()
    }

    fn put_back(&mut self, cell: u32, piece: Box<AlignedPiece>) {
        self.0[cell as usize] = Some(piece);
    }

    /// The bytes of `cell` in `range`, which is the piece in hand.
    fn piece<'a>(&'a self, cells: &'a [CellBytes], cell: u32, range: &Range<usize>) -> &'a [u8] {
        match self.0.get(cell as usize) {
            Some(Some(piece)) => &piece.0[..range.len()],
            _ => &cells[cell as usize].get()[range.clone()],
        }
    }
}

/// For each of `steps`, the pieces to fetch while it runs on the first piece.
///
/// The first steps touch only new cells and the last ones none. So that the memory is never idle, each fetches an even
/// share, far enough ahead for all to be in time.
fn prefetches(steps: &[Step], cells: &[CellBytes], is_streamed: bool) -> Vec<Vec<*const u8>> {
    let (mut order, mut is_touched, mut touched) = (Vec::new(), vec![false; cells.len()], Vec::new());
    for step in steps {
        is_touched[step.cell as usize] |= is_streamed;
        let new = step.helpers.iter().chain([&step.cell]).map(|cell| *cell as usize);
        order.extend(new.filter(|cell| !std::mem::replace(&mut is_touched[*cell], true)));
        touched.push(order.len());
    }
    let before = |step: usize| step * order.len() / steps.len();
    let lead =
        touched.iter().enumerate().map(|(step, touched)| touched.saturating_sub(before(step))).max().unwrap_or(0);
    let address = |at: usize| cells[order[at % order.len()]].get().as_ptr().wrapping_add(at / order.len() * PIECE);
    (0..steps.len()).map(|step| (lead + before(step)..lead + before(step + 1)).map(address).collect()).collect()
}

impl Layout {
    /// Fills in the parity cells of a stripe from its [data cells](Self::data_cells).
    ///
    /// # Panics
    /// Unless there are `n` cells of one length.
    pub fn encode(&self, cells: &mut [impl AsMut<[u8]>]) {
        self.encode_visiting(writable(cells), |_, _, _| ());
    }

    /// The encoder. It shows `visit` each [`PIECE`] of every cell, with the numbers of the cell and the piece, just
    /// after it has used or made that piece.
    pub(crate) fn encode_visiting(&self, cells: Vec<CellBytes>, visit: impl FnMut(u32, usize, &[u8])) {
        self.run(self.encoding(), cells, visit);
    }

    /// Recovers the `lost` cells of a stripe from the others, and returns the plan that it followed.
    ///
    /// If some cannot be recovered, it still recovers the rest, and names them in [`Error::Unrecoverable`].
    ///
    /// # Panics
    /// Unless there are `n` cells of one length, and the lost ones are among them.
    pub fn decode(&self, cells: &mut [impl AsMut<[u8]>], lost: &[u32]) -> Result<Plan, Error> {
        let plan = self.plan(lost, lost, &|_| 0);
        self.run(&plan.steps, writable(cells), |_, _, _| ());
        if plan.unrecoverable.is_empty() { Ok(plan) } else { Err(Error::Unrecoverable(plan.unrecoverable)) }
    }

    fn run(&self, steps: &[Step], mut cells: Vec<CellBytes>, mut visit: impl FnMut(u32, usize, &[u8])) {
        assert_eq!(cells.len(), self.n(), "a stripe has n cells");
        let len = cells[0].get().len();
        assert!(cells.iter().all(|cell| cell.get().len() == len), "the cells of a stripe have one length");
        let is_streamed = len * cells.len() > UNCACHED && len >= 4 * PIECE;
        let mut next = if len * cells.len() > CACHED { prefetches(steps, &cells, is_streamed) } else { Vec::new() };
        let mut made = if is_streamed { Made::new(steps, cells.len()) } else { Made(Vec::new()) };
        let (mut spare, mut visited): (Vec<&[u8]>, _) = (Vec::new(), vec![usize::MAX; cells.len()]);
        for (piece, start) in (0..len).step_by(PIECE).enumerate() {
            let range = start..len.min(start + PIECE);
            let mut visit_once = |cell: u32, cells: &[CellBytes], made: &Made| {
                if std::mem::replace(&mut visited[cell as usize], piece) != piece {
                    visit(cell, piece, made.piece(cells, cell, &range));
                }
            };
            for (at, step) in steps.iter().enumerate() {
                let CellBytes::Writable(target) =
                    std::mem::replace(&mut cells[step.cell as usize], CellBytes::Given(&[]))
                else {
                    panic!("a cell that is to be worked out is writable");
                };
                let mut own = made.take(step.cell);
                let mut sources = spare;
                sources.extend(step.helpers.iter().map(|&helper| made.piece(&cells, helper, &range)));
                let next = next.get_mut(at).map_or(&mut [][..], Vec::as_mut_slice);
                match &mut own {
                    Some(own) => {
                        xor_streaming(&mut own.0[..range.len()], &sources, next, Some(&mut target[range.clone()]))
                    }
                    None => xor_streaming(&mut target[range.clone()], &sources, next, None),
                }
                next.iter_mut().for_each(|address| *address = address.wrapping_add(PIECE));
                // Collecting in place keeps the allocation and ends the borrow.
                sources.clear();
                spare = sources.into_iter().map(|_| &[][..]).collect();
                cells[step.cell as usize] = CellBytes::Writable(target);
                if let Some(own) = own {
                    made.put_back(step.cell, own);
                }
                [&step.cell].into_iter().chain(&step.helpers).for_each(|cell| visit_once(*cell, &cells, &made));
            }
            (0..cells.len() as u32).for_each(|cell| visit_once(cell, &cells, &made));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stripe_that_is_written_past_the_cache_is_right_and_is_shown_as_it_is() {
        for (disks, t, skew) in [(6, 2, 0), (6, 2, 1), (14, 4, 0)] {
            let layout = Layout::for_disks(disks, Some(t), Some(4)).unwrap();
            let len = (UNCACHED / layout.n()).next_multiple_of(PIECE) + 4160;
            let mut memory = vec![0; len * layout.n() + 128];
            fastrand::Rng::with_seed(1).fill(&mut memory);
            let start = memory.as_ptr().align_offset(64) + skew;
            let mut cells: Vec<&mut [u8]> = memory[start..].chunks_exact_mut(len).collect();
            let mut shown = vec![Vec::new(); layout.n()];
            layout
                .encode_visiting(writable(&mut cells), |cell, _, bytes| shown[cell as usize].extend_from_slice(bytes));
            assert!(cells == shown);
            let mut sum = vec![0; len];
            for step in layout.encoding() {
                crate::code::xor(&mut sum, &Vec::from_iter(step.helpers.iter().map(|cell| &*cells[*cell as usize])));
                assert!(sum == cells[step.cell as usize]);
            }
            let lost = Vec::from_iter((0..t).flat_map(|slot| layout.cells_in_slot(slot)).copied());
            lost.iter().for_each(|cell| cells[*cell as usize].fill(0));
            layout.decode(&mut cells, &lost).unwrap();
            assert!(cells == shown);
        }
    }
}
