//! Encoding and decoding the bytes of a whole stripe.

use super::error::Error;
use super::layout::{Layout, Step};
use super::planner::Plan;
use super::xor::xor;

/// A cell is used by two checks, and working through this much of each cell at a time keeps it in cache between
/// them. Shorter pieces lose more to the hardware prefetcher than they gain.
const PIECE: usize = 16 << 10;

impl Layout {
    /// Fills in the parity cells of a stripe from its [data cells](Self::data_cells).
    ///
    /// # Panics
    /// Unless there are `n` cells of one length.
    pub fn encode(&self, cells: &mut [impl AsMut<[u8]>]) {
        self.run(self.encoding(), cells);
    }

    /// Recovers the `lost` cells of a stripe from the others, and returns the plan that it followed.
    ///
    /// If some cannot be recovered, it still recovers the rest, and names them in [`Error::Unrecoverable`].
    ///
    /// # Panics
    /// Unless there are `n` cells of one length, and the lost ones are among them.
    pub fn decode(&self, cells: &mut [impl AsMut<[u8]>], lost: &[u32]) -> Result<Plan, Error> {
        let plan = self.plan(lost, lost, &|_| 0);
        self.run(&plan.steps, cells);
        if plan.unrecoverable.is_empty() { Ok(plan) } else { Err(Error::Unrecoverable(plan.unrecoverable)) }
    }

    fn run(&self, steps: &[Step], cells: &mut [impl AsMut<[u8]>]) {
        assert_eq!(cells.len(), self.n(), "a stripe has n cells");
        let mut cells: Vec<&mut [u8]> = cells.iter_mut().map(AsMut::as_mut).collect();
        let len = cells[0].len();
        assert!(cells.iter().all(|cell| cell.len() == len), "the cells of a stripe have one length");
        let mut spare: Vec<&[u8]> = Vec::new();
        for start in (0..len).step_by(PIECE) {
            let range = start..len.min(start + PIECE);
            for step in steps {
                let target = std::mem::take(&mut cells[step.cell as usize]);
                let mut sources = spare;
                sources.extend(step.helpers.iter().map(|&helper| &cells[helper as usize][range.clone()]));
                xor(&mut target[range.clone()], &sources);
                // Collecting in place keeps the allocation and ends the borrow.
                sources.clear();
                spare = sources.into_iter().map(|_| &[][..]).collect();
                cells[step.cell as usize] = target;
            }
        }
    }
}
