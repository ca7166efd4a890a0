//! Whether an import will fit.

use super::Transfer;
use super::drives::drive_of;
use super::report::Estimate;
use super::source::Source;
use super::survey::SourceSurvey;
use crate::code::Layout;
use crate::code::space::{Mixer, total};
use crate::mountinfo::device_of;
use crate::pool::{Shape, Status};

/// About what a name and its inode take on every disk. Each disk keeps as much again in its reserve.
const METADATA_LEN: u64 = 200;
/// Checksums and the padding of each batch's last stripe add up to one part in this many.
const OVERHEAD_SHARE: u64 = 64;

/// The bytes of file data that disks with these `rooms` hold.
fn capacity(layout: &Shape, rooms: &[u64]) -> u64 {
    let widest = Layout::for_pool(layout.width, Some(layout.t), Some(layout.r).filter(|_| layout.t > 0));
    widest.map_or(0, |widest| total(&Mixer::new(&widest.and_narrower(), rooms).mix(rooms)))
}

/// The room that the pool gains as the sources leave its drives. A file is copied before it is deleted, so the room of
/// the largest may come too late to be of use.
fn gain(sources: &[Source], survey: &SourceSurvey, pool: &Status) -> u64 {
    let disks: Vec<_> = pool.disks.iter().filter(|disk| disk.role == "active").collect();
    let drives: Vec<_> = disks.iter().map(|disk| drive_of(disk)).collect();
    let largest = (0..sources.len()).max_by_key(|source| survey.totals[*source].max_freed_bytes);
    let mut rooms: Vec<u64> = disks.iter().map(|disk| disk.free_bytes.unwrap_or(0)).collect();
    let sharers = |drive| drives.iter().filter(|other| **other == drive).count() as u64;
    for (room, drive) in rooms.iter_mut().zip(&drives).filter(|(_, drive)| drive.is_some()) {
        *room /= sharers(*drive);
    }
    let before = capacity(&pool.layout, &rooms);
    for (index, (source, totals)) in sources.iter().zip(&survey.totals).enumerate() {
        let drive = device_of(&source.tree.root);
        let freed = totals.freed_bytes - if largest == Some(index) { totals.max_freed_bytes } else { 0 };
        for (room, _) in rooms.iter_mut().zip(&drives).filter(|(_, own)| drive.is_some() && **own == drive) {
            *room = room.saturating_add(freed / sharers(drive));
        }
    }
    capacity(&pool.layout, &rooms).saturating_sub(before)
}

/// Compares what `survey` has found with the `available` bytes of the pool.
pub fn estimate(
    sources: &[Source],
    survey: &SourceSurvey,
    pool: &Status,
    available: u64,
    transfer: Transfer,
) -> Estimate {
    let files: u64 = survey.totals.iter().map(|totals| totals.files - totals.present_files).sum();
    let data: u64 = survey.totals.iter().map(|totals| totals.bytes - totals.present_bytes).sum();
    let per_disk = 2 * METADATA_LEN * (files + survey.directories.len() as u64);
    let needed_bytes =
        data + data / OVERHEAD_SHARE + per_disk * (pool.disks.len() * pool.layout.k) as u64 / pool.layout.n as u64;
    let room_bytes = available.saturating_add(if transfer == Transfer::Move { gain(sources, survey, pool) } else { 0 });
    Estimate { fits: needed_bytes <= room_bytes, needed_bytes, room_bytes }
}
