//! Where each cell of a layout lies: in the segment, and in its shard.
//!
//! A shard is a table of checksums, then the slot's data cells, then its parity cells. The segment is the data cells
//! of slot 0, then those of slot 1, and so on. So a shard's data is one piece of the segment, its **column**, and is written and
//! read without being copied.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::ids::LayoutId;
use crate::code::{Layout, Plan};
use crate::disk::{CHECKSUM, SECTOR};

/// The bytes under one checksum. The last block of a cell may be shorter.
pub const BLOCK: usize = 16 << 10;
/// The blocks that readahead fetches at a time.
pub const PIECE: usize = 128;
/// The blocks that readahead fetches where a file has only scraps of a cell, which lie in their order.
pub const STRIP: usize = 16;
const MAX_PLANS: usize = 256;

pub struct Geometry {
    pub id: LayoutId,
    pub layout: Layout,
    /// The data cells in the order of the segment.
    pub data: Vec<u32>,
    /// The cells of each slot in the order of its shard.
    pub shards: Vec<Vec<u32>>,
    /// The slots that have data, those with the most first.
    pub columns: Vec<Column>,
    /// For each cell, its place in its shard.
    rank: Vec<usize>,
    /// For each cell, its place among the data cells, or among the parity cells taken slot by slot.
    roles: Vec<Role>,
    plans: Mutex<HashMap<[Vec<u32>; 2], Arc<Plan>>>,
}

/// The data cells of one slot.
#[derive(Clone)]
pub struct Column {
    pub slot: usize,
    /// Their places among all the data cells.
    pub cells: Range<usize>,
}

impl Column {
    /// The part of the packed segment that it holds.
    pub fn bytes(&self, cell: Cell) -> Range<usize> {
        self.cells.start * cell.0..self.cells.end * cell.0
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Data(usize),
    Parity(usize),
}

impl Geometry {
    pub fn new(id: LayoutId, layout: Layout) -> Geometry {
        let mut is_data = vec![false; layout.n()];
        layout.data_cells().iter().for_each(|&cell| is_data[cell as usize] = true);
        let (mut data, mut shards, mut parity) = (Vec::new(), Vec::new(), 0);
        let (mut rank, mut roles) = (vec![0; layout.n()], vec![Role::Data(0); layout.n()]);
        let mut columns = Vec::new();
        for slot in 0..layout.width() {
            let (mut cells, first) = (layout.cells_in_slot(slot).to_vec(), data.len());
            cells.sort_by_key(|&cell| (!is_data[cell as usize], cell));
            for (at, &cell) in cells.iter().enumerate() {
                rank[cell as usize] = at;
                if is_data[cell as usize] {
                    roles[cell as usize] = Role::Data(data.len());
                    data.push(cell);
                } else {
                    roles[cell as usize] = Role::Parity(parity);
                    parity += 1;
                }
            }
            shards.push(cells);
            columns.extend((data.len() > first).then_some(Column { slot, cells: first..data.len() }));
        }
        columns.sort_by_key(|column| std::cmp::Reverse(column.cells.len()));
        Geometry { id, layout, data, shards, columns, rank, roles, plans: Mutex::default() }
    }

    pub fn slot(&self, cell: u32) -> usize {
        self.layout.slots()[cell as usize] as usize
    }

    pub fn rank(&self, cell: u32) -> usize {
        self.rank[cell as usize]
    }

    pub fn role(&self, cell: u32) -> Role {
        self.roles[cell as usize]
    }

    /// The most cells in one slot.
    pub fn depth(&self) -> usize {
        self.shards.iter().map(Vec::len).max().unwrap_or(1)
    }

    pub fn cells_of(&self, slots: impl IntoIterator<Item = usize>) -> Vec<u32> {
        slots.into_iter().flat_map(|slot| &self.shards[slot]).copied().collect()
    }

    /// The length of the cells of a segment of `len` bytes.
    pub fn cell_for(&self, len: usize) -> Cell {
        Cell(len.div_ceil(self.layout.k()).next_multiple_of(SECTOR))
    }

    /// A plan for when every helper costs the same. A rebuild asks for the same few again and again.
    pub fn plan(&self, lost: &[u32], wanted: &[u32]) -> Arc<Plan> {
        let key = [lost.to_vec(), wanted.to_vec()];
        if let Some(plan) = self.plans.lock().get(&key) {
            return plan.clone();
        }
        let plan = Arc::new(self.layout.plan(lost, wanted, &|_| 1));
        let mut plans = self.plans.lock();
        if plans.len() >= MAX_PLANS {
            plans.clear();
        }
        plans.insert(key, plan.clone());
        plan
    }

    pub fn table_len(&self, slot: usize, cell: Cell) -> usize {
        (self.shards[slot].len() * cell.blocks() * CHECKSUM).next_multiple_of(SECTOR)
    }

    pub fn shard_len(&self, slot: usize, cell: Cell) -> usize {
        self.table_len(slot, cell) + self.shards[slot].len() * cell.0
    }

    /// The bytes of all the shards of a stripe.
    pub fn stripe_len(&self, cell: Cell) -> u64 {
        (0..self.shards.len()).map(|slot| self.shard_len(slot, cell) as u64).sum()
    }
}

/// The length of each cell of a stripe.
#[derive(Clone, Copy)]
pub struct Cell(pub usize);

impl Cell {
    pub fn blocks(self) -> usize {
        self.0.div_ceil(BLOCK)
    }

    /// The bytes of a cell that these blocks are.
    pub fn bytes(self, blocks: &Range<usize>) -> Range<usize> {
        blocks.start * BLOCK..(blocks.end * BLOCK).min(self.0)
    }

    /// The piece that `block` is in.
    pub fn piece(self, block: usize) -> Range<usize> {
        self.around(block, PIECE)
    }

    pub fn strip(self, block: usize) -> Range<usize> {
        self.around(block, STRIP)
    }

    fn around(self, block: usize, len: usize) -> Range<usize> {
        let start = block - block % len;
        start..(start + len).min(self.blocks())
    }
}
