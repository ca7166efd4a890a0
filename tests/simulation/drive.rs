//! What one simulated disk holds, and what is left of that when the power fails.
//!
//! Sectors are shared between copies, so a drive can be copied at every write.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;
use peelfs::disk::{Area, Name, SECTOR};

/// `None` reads as zeros.
type Sector = Option<Arc<[u8; SECTOR]>>;

const ZEROS: [u8; SECTOR] = [0; SECTOR];
/// A drive whose own sectors are this small can tear one of the pool's.
const SMALL_SECTOR: usize = 512;

#[derive(Clone, Default)]
struct File {
    current: Arc<Vec<Sector>>,
    durable: Arc<Vec<Sector>>,
    /// The sectors written since the last sync, in order.
    pending: Vec<(usize, Sector)>,
}

#[derive(Clone, Default)]
pub struct Drive {
    files: BTreeMap<Name, Arc<File>>,
    /// Files that were made since their directory was synced.
    unnamed: BTreeSet<Name>,
    /// Files that were removed since their directory was synced.
    removed: BTreeMap<Name, Arc<File>>,
}

fn put(sectors: &mut Arc<Vec<Sector>>, at: usize, sector: Sector) {
    let sectors = Arc::make_mut(sectors);
    sectors.resize(sectors.len().max(at + 1), None);
    sectors[at] = sector;
}

fn bytes(sector: &Sector) -> &[u8; SECTOR] {
    sector.as_deref().unwrap_or(&ZEROS)
}

impl File {
    /// Keeps each pending sector with the chance `luck`, whatever their order.
    fn lose_power(&mut self, rng: &mut Rng, luck: f32) {
        for (at, sector) in std::mem::take(&mut self.pending) {
            if rng.f32() < luck {
                put(&mut self.durable, at, sector);
            } else if luck > 0.0 && rng.u8(..4) == 0 {
                let mut torn = self.durable.get(at).map_or(ZEROS, |old| *bytes(old));
                let kept = rng.usize(..SECTOR / SMALL_SECTOR) * SMALL_SECTOR;
                torn[..kept].copy_from_slice(&bytes(&sector)[..kept]);
                put(&mut self.durable, at, Some(Arc::new(torn)));
            }
        }
        self.current = self.durable.clone();
    }
}

impl Drive {
    pub fn names(&self, area: Area) -> Vec<Name> {
        self.files.keys().filter(|name| name.area == area).cloned().collect()
    }

    pub fn all_names(&self) -> Vec<Name> {
        self.files.keys().cloned().collect()
    }

    pub fn len(&self, name: &Name) -> Option<usize> {
        Some(self.files.get(name)?.current.len() * SECTOR)
    }

    pub fn count(&self) -> usize {
        self.files.len()
    }

    pub fn used(&self) -> usize {
        self.files.values().map(|file| file.current.len() * SECTOR).sum()
    }

    pub fn read(&self, name: &Name, offset: usize, buf: &mut [u8]) -> Option<usize> {
        let sectors = self.files.get(name)?.current.get(offset / SECTOR..).unwrap_or_default();
        buf.chunks_mut(SECTOR).zip(sectors).for_each(|(chunk, sector)| chunk.copy_from_slice(bytes(sector)));
        Some(buf.len().min(sectors.len() * SECTOR))
    }

    pub fn contents(&self, name: &Name) -> Vec<u8> {
        self.files[name].current.iter().map(|sector| &bytes(sector)[..]).collect::<Vec<_>>().concat()
    }

    /// Writes whole sectors, and makes the file if there is none.
    pub fn write(&mut self, name: &Name, offset: usize, data: &[u8]) {
        if !self.files.contains_key(name) {
            self.unnamed.insert(name.clone());
        }
        let file = Arc::make_mut(self.files.entry(name.clone()).or_default());
        for (at, chunk) in (offset / SECTOR..).zip(data.as_chunks::<SECTOR>().0) {
            let sector = (*chunk != ZEROS).then(|| Arc::new(*chunk));
            put(&mut file.current, at, sector.clone());
            file.pending.push((at, sector));
        }
    }

    pub fn sync(&mut self, name: &Name) -> Option<()> {
        let file = Arc::make_mut(self.files.get_mut(name)?);
        file.durable = file.current.clone();
        file.pending.clear();
        Some(())
    }

    /// What a failed fsync does: the bytes are dropped, so that the next fsync has nothing to complain of.
    pub fn drop_unsynced(&mut self, name: &Name, rng: &mut Rng) {
        if let Some(file) = self.files.get_mut(name) {
            let luck = rng.f32() / 2.0;
            Arc::make_mut(file).lose_power(rng, luck);
        }
    }

    /// Shards lie in many directories, so only those that are named are made durable.
    pub fn sync_names(&mut self, area: Area, names: &[Name]) {
        self.unnamed.retain(|name| name.area != area || (area == Area::Shards && !names.contains(name)));
        self.removed.retain(|name, _| name.area != area);
    }

    pub fn remove(&mut self, name: &Name) -> Option<()> {
        let file = self.files.remove(name)?;
        if !self.unnamed.remove(name) {
            self.removed.insert(name.clone(), file);
        }
        Some(())
    }

    /// Changes a file on the medium itself, behind the pool's back. Without `data` the file vanishes.
    pub fn tamper(&mut self, name: &Name, data: Option<&[u8]>) {
        self.files.remove(name);
        if let Some(data) = data {
            let mut data = data.to_vec();
            data.resize(data.len().next_multiple_of(SECTOR), 0);
            self.write(name, 0, &data);
            self.sync(name);
        }
        self.unnamed.remove(name);
    }

    /// Flips one bit in about a third of the files.
    pub fn rot(&mut self, rng: &mut Rng) {
        self.rot_among(self.all_names(), rng);
    }

    pub fn rot_among(&mut self, names: Vec<Name>, rng: &mut Rng) {
        for name in names {
            let mut data = self.contents(&name);
            if !data.is_empty() && rng.u8(..3) == 0 {
                let at = rng.usize(..data.len());
                data[at] ^= 1 << rng.u8(..8);
                self.tamper(&name, Some(&data));
            }
        }
    }

    /// Keeps any part of what was not synced. Bytes, new names and removals each have a luck of their own.
    pub fn lose_power(&mut self, rng: &mut Rng) {
        let [sectors, names, removals] = [(); 3].map(|()| [0.0, 0.5, 0.9, 1.0][rng.usize(..4)]);
        for name in std::mem::take(&mut self.unnamed) {
            if rng.f32() >= names {
                self.files.remove(&name);
            }
        }
        for (name, file) in std::mem::take(&mut self.removed) {
            if rng.f32() >= removals {
                self.files.entry(name).or_insert(file);
            }
        }
        for file in self.files.values_mut().filter(|file| !file.pending.is_empty()) {
            Arc::make_mut(file).lose_power(rng, sectors);
        }
    }
}
