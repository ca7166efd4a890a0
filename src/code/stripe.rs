//! Encoding and decoding the bytes of a whole stripe.

use super::error::Error;
use super::layout::{Layout, Step};
use super::planner::Plan;
use super::xor::xor_fetching;

/// A cell is used by two checks, and working through this much of each cell at a time keeps it in cache between
/// them. Shorter pieces lose more to the hardware prefetcher than they gain.
pub(crate) const PIECE: usize = 16 << 10;

/// A stripe of no more bytes than this is likely to be in the processor's cache.
const CACHED: usize = 1 << 20;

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

/// For each of `steps`, the pieces to fetch while it runs on the first piece.
///
/// The first steps touch only new cells and the last ones none. So that the memory is never idle, each fetches an even
/// share, far enough ahead for all to be in time.
fn prefetches(steps: &[Step], cells: &[CellBytes]) -> Vec<Vec<*const u8>> {
    let (mut order, mut is_touched, mut touched) = (Vec::new(), vec![false; cells.len()], Vec::new());
    for step in steps {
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
        let (mut spare, mut visited): (Vec<&[u8]>, _) = (Vec::new(), vec![usize::MAX; cells.len()]);
        let mut next = if len * cells.len() > CACHED { prefetches(steps, &cells) } else { Vec::new() };
        for (piece, start) in (0..len).step_by(PIECE).enumerate() {
            let range = start..len.min(start + PIECE);
            let mut visit_once = |cell: u32, cells: &[CellBytes]| {
                if std::mem::replace(&mut visited[cell as usize], piece) != piece {
                    visit(cell, piece, &cells[cell as usize].get()[range.clone()]);
                }
            };
            for (at, step) in steps.iter().enumerate() {
                let CellBytes::Writable(target) =
                    std::mem::replace(&mut cells[step.cell as usize], CellBytes::Given(&[]))
                else {
                    panic!("a cell that is to be worked out is writable");
                };
                let mut sources = spare;
                sources.extend(step.helpers.iter().map(|&helper| &cells[helper as usize].get()[range.clone()]));
                let next = next.get_mut(at).map_or(&mut [][..], Vec::as_mut_slice);
                xor_fetching(&mut target[range.clone()], &sources, next);
                next.iter_mut().for_each(|address| *address = address.wrapping_add(PIECE));
                // Collecting in place keeps the allocation and ends the borrow.
                sources.clear();
                spare = sources.into_iter().map(|_| &[][..]).collect();
                cells[step.cell as usize] = CellBytes::Writable(target);
                [&step.cell].into_iter().chain(&step.helpers).for_each(|cell| visit_once(*cell, &cells));
            }
            (0..cells.len() as u32).for_each(|cell| visit_once(cell, &cells));
        }
    }
}
