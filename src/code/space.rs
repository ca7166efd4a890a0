//! How much data fits on disks of different sizes.

use super::layout::Layout;

/// The data bytes that fit on disks with these free bytes, when each stripe puts its slots on different disks.
pub fn usable_bytes(layout: &Layout, free: &[u64]) -> u64 {
    let slots: Vec<usize> = (0..layout.width()).map(|slot| layout.cells_in_slot(slot).len()).collect();
    fill(slots, layout.k(), free)
}

/// The same for any stripe whose slots hold these numbers of cells, `k` of them data.
///
/// The j largest disks can take at best the j largest slots of every stripe, so the other disks must hold the other
/// slots. The tightest of these limits can be met.
pub fn fill(mut slots: Vec<usize>, k: usize, free: &[u64]) -> u64 {
    let mut free = free.to_vec();
    free.sort_unstable_by(|a, b| b.cmp(a));
    slots.sort_unstable_by(|a, b| b.cmp(a));
    let mut space: u128 = free.iter().map(|&bytes| u128::from(bytes)).sum();
    let mut cells: usize = slots.iter().sum();
    let mut usable = u128::MAX;
    for (j, slot) in slots.iter().enumerate() {
        usable = usable.min(space * k as u128 / cells as u128);
        space -= u128::from(free.get(j).copied().unwrap_or(0));
        cells -= slot;
    }
    u64::try_from(usable).unwrap_or(u64::MAX)
}
