//! Buffers aligned for direct I/O. They are recycled, because clearing or faulting in fresh pages costs as much as hashing.

use std::ops::{Deref, DerefMut};

use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;
use procfs_core::FromRead;
use procfs_core::process::StatM;

/// Every read and write of a disk starts and ends on a multiple of this, in the file and in memory.
pub const SECTOR: usize = 4096;

/// Buffers up to this size come from the allocator.
const SMALL: usize = 32 << 10;
/// Larger buffers are rounded up to a multiple of this, and smaller ones to a power of two.
const STEP: usize = 8 << 20;
/// Buffers wait to be used again while they and those in use take less than the first of these, or they alone the second.
const MAX_MAPPED_BYTES: usize = 384 << 20;
const MIN_SPARE_BYTES: usize = 32 << 20;
/// What a daemon takes beside these buffers while little metadata is in memory.
const USUAL_OTHER_BYTES: usize = 48 << 20;
/// The size of a random read, and how many buffers of it wait to be used again.
const BLOCK: usize = 16 << 10;
const MAX_SPARE_BLOCKS: usize = 32;

static SPARE_BLOCKS: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());
static SPARE: Mutex<Spare> =
    Mutex::new(Spare { maps: Vec::new(), bytes: 0, in_use: 0, usual_other: None, displaced: 0 });

struct Spare {
    maps: Vec<MmapMut>,
    bytes: usize,
    in_use: usize,
    /// What the rest of the process may take, if that is limited, and by how much it has outgrown that.
    usual_other: Option<usize>,
    displaced: usize,
}

impl Spare {
    fn trim(&mut self) {
        while self.bytes > MAX_MAPPED_BYTES.saturating_sub(self.in_use + self.displaced).max(MIN_SPARE_BYTES) {
            self.bytes -= self.maps.remove(0).len();
        }
    }
}

/// A buffer that starts on a sector boundary.
pub struct Buf {
    memory: Allocation,
    len: usize,
}

enum Allocation {
    Heap { bytes: Vec<u8>, start: usize },
    Mapped(MmapMut),
}

impl Buf {
    /// A buffer that may hold anything from an earlier use.
    pub fn dirty(len: usize) -> Buf {
        let mapped = if len > SMALL { map(len.next_power_of_two().min(len.next_multiple_of(STEP))) } else { None };
        let memory = mapped.map(Allocation::Mapped).unwrap_or_else(|| {
            let spare = if len == BLOCK { SPARE_BLOCKS.lock().pop() } else { None };
            let bytes = spare.unwrap_or_else(|| vec![0; len + SECTOR]);
            let start = bytes.as_ptr().addr().wrapping_neg() % SECTOR;
            Allocation::Heap { bytes, start }
        });
        Buf { memory, len }
    }

    /// `bytes`, followed by zeros up to `len`.
    pub fn padded(bytes: &[u8], len: usize) -> Buf {
        let mut buf = Buf::dirty(len);
        buf[..bytes.len()].copy_from_slice(bytes);
        buf[bytes.len()..].fill(0);
        buf
    }

    /// `bytes`, followed by zeros up to the end of a sector.
    pub fn sectors(bytes: &[u8]) -> Buf {
        Buf::padded(bytes, bytes.len().next_multiple_of(SECTOR))
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// The bytes of all the large buffers that are in use.
    pub fn bytes_in_use() -> usize {
        SPARE.lock().in_use
    }

    /// The bytes by which large buffers should take less than usual, so that the process keeps its size.
    pub fn bytes_displaced() -> usize {
        SPARE.lock().displaced
    }

    /// Has large buffers give way from now on, whenever the rest of the process takes over `extra` bytes more than usual.
    pub fn give_way_beyond(extra: usize) {
        SPARE.lock().usual_other = Some(USUAL_OTHER_BYTES.saturating_add(extra));
    }

    /// Measures the memory of the rest of the process, which is mostly metadata.
    pub fn measure_other_memory() {
        let Some(usual) = SPARE.lock().usual_other else { return };
        let Ok(statm) = StatM::from_file("/proc/self/statm") else { return };
        let page =
            nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).ok().flatten().map_or(SECTOR, |len| len as usize);
        let spare = &mut *SPARE.lock();
        let accounted = usual.saturating_add(spare.bytes + spare.in_use);
        spare.displaced = (statm.resident as usize * page).saturating_sub(accounted);
        spare.trim();
    }

    /// Gives the spare buffers back to the kernel.
    pub fn release_spare() {
        let mut spare = SPARE.lock();
        spare.maps.clear();
        spare.bytes = 0;
    }
}

fn map(capacity: usize) -> Option<MmapMut> {
    let mut spare = SPARE.lock();
    if let Some(found) = spare.maps.iter().rposition(|map| map.len() == capacity) {
        (spare.bytes, spare.in_use) = (spare.bytes - capacity, spare.in_use + capacity);
        return Some(spare.maps.remove(found));
    }
    let map = MmapMut::map_anon(capacity).ok()?;
    spare.in_use += capacity;
    spare.trim();
    drop(spare);
    // Huge pages are only faster: without them everything works the same.
    let _ = map.advise(Advice::HugePage);
    Some(map)
}

impl Drop for Buf {
    fn drop(&mut self) {
        let empty = Allocation::Heap { bytes: Vec::new(), start: 0 };
        match std::mem::replace(&mut self.memory, empty) {
            Allocation::Heap { bytes, .. } if bytes.len() == BLOCK + SECTOR => {
                let mut spare = SPARE_BLOCKS.lock();
                if spare.len() < MAX_SPARE_BLOCKS {
                    spare.push(bytes);
                }
            }
            Allocation::Heap { .. } => {}
            Allocation::Mapped(map) => {
                let mut spare = SPARE.lock();
                (spare.bytes, spare.in_use) = (spare.bytes + map.len(), spare.in_use - map.len());
                spare.maps.push(map);
                spare.trim();
            }
        }
    }
}

impl Deref for Buf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Allocation::Heap { bytes, start } => &bytes[*start..][..self.len],
            Allocation::Mapped(map) => &map[..self.len],
        }
    }
}

impl DerefMut for Buf {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Allocation::Heap { bytes, start } => &mut bytes[*start..][..self.len],
            Allocation::Mapped(map) => &mut map[..self.len],
        }
    }
}
