//! Turning a segment into the bytes of its shards.

use std::ops::Range;
use std::sync::Arc;

use super::geometry::{BLOCK, Cell, Geometry, Role};
use super::{Digest, block_checksum};
use crate::code::{self, CellBytes};
use crate::disk::{Buf, CHECKSUM, Keys, Serial};

// The encoder shows each block as it finishes with it, so that it is hashed while it is in the processor's cache.
const _: () = assert!(code::PIECE == BLOCK);

/// Bytes for a disk's thread to write.
pub type ShardPiece = (Arc<Buf>, Range<usize>);

/// A shard: its table, its data cells and its parity cells.
pub struct Encoded {
    pub pieces: [ShardPiece; 3],
    pub digest: Digest,
}

/// The shard of each slot. `data` is the segment, padded to whole cells.
pub fn encode(keys: &Keys, serial: Serial, geometry: &Geometry, cell: Cell, data: &Arc<Buf>) -> Vec<Encoded> {
    let layout = &geometry.layout;
    let mut parity = Buf::dirty((layout.n() - layout.k()) * cell.0);
    let mut tables: Vec<Buf> =
        (0..layout.width()).map(|slot| Buf::padded(&[], geometry.table_len(slot, cell))).collect();
    let mut outputs: Vec<&mut [u8]> = parity.chunks_mut(cell.0).collect();
    let bytes_of = |of: u32| match geometry.role(of) {
        Role::Data(at) => CellBytes::Given(&data[at * cell.0..][..cell.0]),
        Role::Parity(at) => CellBytes::Writable(std::mem::take(&mut outputs[at])),
    };
    layout.encode_visiting((0..layout.n() as u32).map(bytes_of).collect(), |of, block, bytes| {
        let entry = (geometry.rank(of) * cell.blocks() + block) * CHECKSUM;
        tables[geometry.slot(of)][entry..][..CHECKSUM].copy_from_slice(&block_checksum(keys, serial, of, block, bytes));
    });

    let (parity, mut data_at, mut parity_at) = (Arc::new(parity), 0, 0);
    let shard = |(table, cells): (Buf, &Vec<u32>)| {
        let data_len = cells.iter().filter(|cell| matches!(geometry.role(**cell), Role::Data(_))).count() * cell.0;
        let (digest, table_len, parity_len) = (super::digest(&table), table.len(), cells.len() * cell.0 - data_len);
        let pieces = [
            (Arc::new(table), 0..table_len),
            (data.clone(), data_at..data_at + data_len),
            (parity.clone(), parity_at..parity_at + parity_len),
        ];
        (data_at, parity_at) = (data_at + data_len, parity_at + parity_len);
        Encoded { pieces, digest }
    };
    tables.into_iter().zip(&geometry.shards).map(shard).collect()
}
