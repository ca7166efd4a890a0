//! The label, which makes a directory a disk of a pool.
//!
//! It is kept twice and the copies are written one after the other, so a power cut spoils at most one. An empty file
//! repeats the two ids in its name, so that a disk whose labels have rotted or been deleted is still known, and can be
//! healed.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Area, Buf, CHECKSUM, Checksum, DiskError, DiskId, DiskResult, Link, Name, PoolId, SECTOR, Serial};
use crate::crypto::{Cipher, KeyRing};

const MAGIC: &[u8; 8] = b"peelfs\0\0";
/// The version of everything on the disks. A label of any version up to this one is read, and only this one is written.
const VERSION: u32 = 2;
/// The feature flag for a body that ends with a key ring.
const ENCRYPTED: u64 = 1;
/// The feature flag for a pool that may have folders with settings, or held snapshots.
const FORMAT_3: u64 = 2;
const HEADER: usize = 24;
/// A label fits in a sector. Release 0.2 could be led to write far longer ones, whose keys must still be read.
const MAX_LEN: usize = 1 << 20;

/// A place in a pool's history: a journal, and a count of its records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub journal: Serial,
    pub records: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub pool: PoolId,
    pub disk: DiskId,
    /// The last time that the pool was opened for writing with this disk.
    pub epoch: u32,
    /// A position that was acknowledged. A history that ends before it has lost something.
    pub floor: Position,
    /// Disks that `force` declared gone for good.
    pub expelled: Vec<DiskId>,
    /// The first serial of the epoch. A label of version 1 has none.
    pub origin: Serial,
    #[serde(skip)]
    pub ring: Option<KeyRing>,
    /// Only a label with a ring has one, and none that release 0.2 wrote.
    #[serde(skip)]
    pub signature: Option<Signature>,
    /// Whether release 0.2 has to be kept out. The metadata says so too, so this is never believed or copied.
    #[serde(skip)]
    pub is_of_format_3: bool,
}

/// What shows that a holder of the master key wrote a label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature {
    /// How many active disks the pool had, or 0 if that was not known. Without a key, nothing else tells.
    pub active_disks: u32,
    tag: Checksum,
}

/// What a directory turned out to be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Found {
    /// Not a disk.
    Nothing,
    /// A disk. Unless it is `intact`, a copy of its label is damaged or behind.
    Disk { label: Label, intact: bool },
    /// A disk in a format that this program does not know.
    Newer { version: u32, features: u64 },
}

impl Found {
    pub fn label(self) -> Option<Label> {
        if let Found::Disk { label, .. } = self { Some(label) } else { None }
    }
}

impl Label {
    pub const COPIES: [&str; 2] = ["label.a", "label.b"];
    /// The most expelled disks that a label lists, so that it fits in a sector.
    pub const MAX_EXPELLED: usize = 400;

    pub fn new(pool: PoolId, disk: DiskId) -> Label {
        Label {
            pool,
            disk,
            epoch: 0,
            floor: Position::default(),
            expelled: Vec::new(),
            origin: Serial::default(),
            ring: None,
            signature: None,
            is_of_format_3: false,
        }
    }

    /// Whether it tells nothing of the pool's history, as when the disk is known only by its marker.
    pub fn is_blank(&self) -> bool {
        self.epoch == 0
    }

    fn tag(&self, master: &Cipher, active_disks: u32) -> Checksum {
        let signed = postcard::to_stdvec(&(self, &self.ring, active_disks));
        master.tag(b"label", &signed.expect("a label has nothing that cannot be encoded"))
    }

    pub fn signed(self, master: &Cipher, active_disks: u32) -> Label {
        Label { signature: Some(Signature { active_disks, tag: self.tag(master, active_disks) }), ..self }
    }

    /// Whether it cannot be of a pool with this master key, or of one without any.
    pub fn is_forged(&self, master: Option<&Cipher>) -> bool {
        let is_wrong = |(master, signature): (_, Signature)| signature.tag != self.tag(master, signature.active_disks);
        !self.is_blank()
            && (self.ring.is_some() != master.is_some() || master.zip(self.signature).is_some_and(is_wrong))
    }

    /// The empty file that names a disk.
    pub fn marker(pool: PoolId, disk: DiskId) -> Name {
        Area::Root.file(format!("id-{pool}-{disk}"))
    }

    /// The least that is known of a disk from the name of its marker.
    pub fn from_marker(name: &str) -> Option<Label> {
        let (pool, disk) = name.strip_prefix("id-")?.split_once('-')?;
        let pool = PoolId(u128::from_str_radix(pool, 16).ok()?.to_be_bytes());
        Some(Label::new(pool, DiskId(u32::from_str_radix(disk, 16).ok()?)))
    }

    /// What the name of its marker tells of the disk at `path`, without attaching it.
    pub fn of_directory(path: &Path) -> Option<Label> {
        let has_journal =
            || path.join(Area::Journal.directory()).read_dir().is_ok_and(|mut names| names.next().is_some());
        if !Label::COPIES.iter().any(|copy| path.join(copy).exists()) && !has_journal() {
            return None;
        }
        path.read_dir().ok()?.find_map(|entry| Label::from_marker(entry.ok()?.file_name().to_str()?))
    }

    /// The sound copies of the label at `path`, without attaching it.
    pub fn peek(path: &Path) -> Vec<Label> {
        let read = |copy: &str| {
            let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path.join(copy));
            file.and_then(Label::from_file).ok()?.label()
        };
        Label::COPIES.into_iter().filter_map(read).collect()
    }

    /// Reads one copy from a file, a pipe or their like.
    pub fn from_file(file: impl Read) -> std::io::Result<Found> {
        let mut bytes = Vec::new();
        file.take(MAX_LEN as u64).read_to_end(&mut bytes)?;
        Ok(Label::decode(&bytes))
    }

    /// Reads one copy through `read`, which fills a buffer from the start of the file.
    pub fn fetch<E>(mut read: impl FnMut(&mut [u8]) -> Result<usize, E>) -> Result<Found, E> {
        let mut buf = Buf::padded(&[], SECTOR);
        read(&mut buf)?;
        let len = HEADER + u32::from_le_bytes(std::array::from_fn(|at| buf[12 + at])) as usize + CHECKSUM;
        if buf.starts_with(MAGIC) && len > SECTOR && len <= MAX_LEN {
            buf = Buf::padded(&[], len.next_multiple_of(SECTOR));
            read(&mut buf)?;
        }
        Ok(Label::decode(&buf))
    }

    pub fn encode(&self) -> Buf {
        let (body, features) = match &self.ring {
            Some(ring) => (postcard::to_stdvec(&(self, ring, self.signature)), ENCRYPTED),
            None => (postcard::to_stdvec(self), 0),
        };
        let features = features | if self.is_of_format_3 { FORMAT_3 } else { 0 };
        let body = body.expect("a label has nothing that cannot be encoded");
        let length = (body.len() as u32).to_le_bytes();
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes(), &length, &features.to_le_bytes(), &body].concat();
        bytes.extend(blake3::hash(&bytes).as_bytes());
        Buf::sectors(&bytes)
    }

    /// Parses one copy. Damage gives [`Found::Nothing`].
    pub fn decode(bytes: &[u8]) -> Found {
        let parse = || {
            let (version, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
            let (length, rest) = rest.split_first_chunk()?;
            let (features, rest) = rest.split_first_chunk()?;
            let (body, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
            if blake3::hash(&bytes[..HEADER + body.len()]) != *rest.first_chunk::<CHECKSUM>()? {
                return None;
            }
            let (version, features) = (u32::from_le_bytes(*version), u64::from_le_bytes(*features));
            let known = if version == 1 { 0 } else { ENCRYPTED | FORMAT_3 };
            if !(1..=VERSION).contains(&version) || features & !known != 0 {
                return Some(Found::Newer { version, features });
            }
            let (is_of_format_3, features) = (features & FORMAT_3 != 0, features & ENCRYPTED);
            // What an earlier release left out reads as zeros: the origin, or the ring's notes and the signature.
            let left_out: &[u8] = match (version, features) {
                (1, _) => &[0],
                (_, ENCRYPTED) => &[0, 0],
                _ => &[],
            };
            let body = [body, left_out].concat();
            let (label, rest) = postcard::take_from_bytes(&body).ok()?;
            let (ring, signature) =
                if features == ENCRYPTED { Some(postcard::from_bytes(rest).ok()?) } else { None }.unzip();
            Some(Found::Disk {
                label: Label { ring, signature: signature.flatten(), is_of_format_3, ..label },
                intact: true,
            })
        };
        parse().unwrap_or(Found::Nothing)
    }

    pub fn read(link: &Link) -> DiskResult<Found> {
        let names = link.list(Area::Root)?;
        let markers: Vec<_> = names.iter().filter_map(|name| Label::from_marker(name)).collect();
        let mut marked = markers.first().cloned();
        let mut copies = Vec::new();
        let mut present = false;
        for name in Label::COPIES.into_iter().filter(|copy| names.iter().any(|name| name == copy)) {
            present = true;
            match Label::fetch(|buf| link.read(&Area::Root.file(name), 0, buf)) {
                Ok(Found::Disk { label, .. })
                    if markers.is_empty() || markers.iter().any(|marker| marker.ids() == label.ids()) =>
                {
                    copies.push(label);
                }
                // The marker exposes a label that was written to the wrong disk. Its keys are good on any of the pool's.
                Ok(Found::Disk { label, .. }) => {
                    marked
                        .iter_mut()
                        .filter(|marked| marked.pool == label.pool)
                        .for_each(|marked| marked.ring = label.ring.clone());
                }
                Ok(newer @ Found::Newer { .. }) => return Ok(newer),
                Err(error @ DiskError::Hindered(_)) => return Err(error),
                Err(error) if name == Label::COPIES[1] && copies.is_empty() => return Err(error),
                _ => {}
            }
        }
        // A marker alone is what is left of a disk that was emptied, and that stays unwritten.
        let present = present || (marked.is_some() && !link.list(Area::Journal)?.is_empty());
        let intact = marked.is_some() && matches!(&copies[..], [a, b] if a == b);
        let best = copies
            .into_iter()
            .max_by_key(|label| (label.epoch, label.floor, label.ring.as_ref().map(|ring| ring.revision)));
        Ok(best.or(marked.filter(|_| present)).map_or(Found::Nothing, |label| Found::Disk { label, intact }))
    }

    /// Fails if the disk is no longer there. It reads nothing, so a drive that sleeps stays asleep.
    pub fn probe(link: &Link, pool: PoolId, disk: DiskId) -> DiskResult<()> {
        let probe = |witness: Name| link.timed(false, |medium| medium.probe(&witness));
        probe(Label::marker(pool, disk)).or_else(|_| probe(Area::Root.file(Label::COPIES[0])))
    }

    pub fn ids(&self) -> (PoolId, DiskId) {
        (self.pool, self.disk)
    }

    pub fn write(&self, link: &Link) -> DiskResult<()> {
        let bytes = self.encode();
        link.write(&Label::marker(self.pool, self.disk), 0, &[])?;
        for copy in Label::COPIES {
            let name = Area::Root.file(copy);
            overwrite(link, &name, &bytes)?;
        }
        link.counters().damaged_label.store(false, std::sync::atomic::Ordering::Relaxed);
        Ok(())
    }

    /// Overwrites both copies with zeros, since the keys in a file that is only unlinked can be recovered.
    pub fn erase(link: &Link) -> DiskResult<()> {
        let names = if link.profile().overwrites { link.list(Area::Root)? } else { Vec::new() };
        for copy in Label::COPIES.into_iter().filter(|copy| names.iter().any(|name| name == copy)) {
            match overwrite(link, &Area::Root.file(copy), &[]) {
                // Only a filesystem that writes elsewhere runs out of room for this, and there it is no use.
                Ok(()) | Err(DiskError::Full) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Durably writes one copy of a label, and zeros over the rest of a longer one, where a removed key would stay.
fn overwrite(link: &Link, name: &Name, bytes: &[u8]) -> DiskResult<()> {
    let old_len = if link.profile().overwrites { link.timed(false, |medium| medium.len(name)).unwrap_or(0) } else { 0 };
    let len = bytes.len().max(old_len.min(MAX_LEN as u64) as usize).next_multiple_of(SECTOR);
    link.write(name, 0, &[&Buf::padded(bytes, len)])?;
    link.sync_new(name)
}
