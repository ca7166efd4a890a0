//! Encoding and decoding the bytes of a whole stripe.

use super::error::Error;
use super::layout::{Layout, Step};
use super::planner::Plan;
use super::xor::xor;

/// A cell is used by two checks. Working through this many bytes of the stripe at a time keeps it in the
/// second-level cache between them.
const WORKING_SET: usize = 256 << 10;

/// Shorter runs than a page defeat the hardware prefetcher.
const MIN_PIECE: usize = 4096;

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
        let plan = self.plan(lost, lost, &|_| 1);
        self.run(&plan.steps, cells);
        if plan.unrecoverable.is_empty() { Ok(plan) } else { Err(Error::Unrecoverable(plan.unrecoverable)) }
    }

    fn run(&self, steps: &[Step], cells: &mut [impl AsMut<[u8]>]) {
        assert_eq!(cells.len(), self.n(), "a stripe has n cells");
        let mut cells: Vec<&mut [u8]> = cells.iter_mut().map(AsMut::as_mut).collect();
        let len = cells[0].len();
        assert!(cells.iter().all(|cell| cell.len() == len), "the cells of a stripe have one length");
        let piece = (WORKING_SET / self.n()).next_multiple_of(MIN_PIECE).max(MIN_PIECE);
        for start in (0..len).step_by(piece) {
            let range = start..len.min(start + piece);
            for step in steps {
                let target = std::mem::take(&mut cells[step.cell as usize]);
                let sources: Vec<&[u8]> = step.helpers.iter().map(|&h| &cells[h as usize][range.clone()]).collect();
                xor(&mut target[range.clone()], &sources);
                cells[step.cell as usize] = target;
            }
        }
    }
}
