//! One stripe without some disks: its graph, and the order in which its cells are worked out again.

use serde::Serialize;

use crate::cli::code::{Drawing, MAX_SVG_CELLS};
use crate::code::Layout;

#[derive(Serialize)]
pub struct Peeling {
    /// Absent if the graph is too large to draw.
    drawing: Option<Drawing>,
    /// For each slot, the position of its disk. There is none if the pool has fewer disks than slots.
    disks: Vec<Option<usize>>,
    /// For each cell, its slot.
    slots: Vec<u32>,
    data_cells: Vec<u32>,
    steps: Vec<PeelStep>,
    unrecoverable: Vec<u32>,
    reads: usize,
}

#[derive(Serialize)]
struct PeelStep {
    cell: u32,
    helpers: Vec<u32>,
}

/// Gives the first disks a slot each. A pool may have more, and then the stripe is one that the lost disks hit hardest.
fn place(width: usize, is_lost: &[bool]) -> Vec<Option<usize>> {
    let mut beyond = (width..is_lost.len()).filter(|disk| is_lost[*disk]);
    let disk = |slot: usize| Some(if *is_lost.get(slot)? { slot } else { beyond.next().unwrap_or(slot) });
    let mut disks = Vec::from_iter((0..width).rev().map(disk));
    disks.reverse();
    disks
}

/// `is_lost` has an entry for each disk of the pool. The plan is the one that a rebuild would make.
pub fn of(layout: &Layout, is_lost: &[bool]) -> Peeling {
    let disks = place(layout.width(), is_lost);
    let slots = (0..layout.width()).filter(|slot| disks[*slot].is_none_or(|disk| is_lost[disk]));
    let lost = Vec::from_iter(slots.flat_map(|slot| layout.cells_in_slot(slot)).copied());
    let plan = layout.plan(&lost, &lost, &|_| 1);
    Peeling {
        drawing: (layout.n() <= MAX_SVG_CELLS).then(|| Drawing::of(layout, 360.0)),
        disks,
        slots: layout.slots().into(),
        data_cells: layout.data_cells().into(),
        steps: plan.steps.into_iter().map(|step| PeelStep { cell: step.cell, helpers: step.helpers }).collect(),
        unrecoverable: plan.unrecoverable,
        reads: plan.reads.len(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lost_disks_get_slots_where_there_are_more_disks_than_slots() {
        assert_eq!(place(3, &[false, false, true, false, true]), [Some(0), Some(4), Some(2)]);
        assert_eq!(place(3, &[true, false]), [Some(0), Some(1), None]);
    }
}
