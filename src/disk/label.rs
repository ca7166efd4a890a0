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

use super::{Area, Buf, CHECKSUM, DiskError, DiskId, DiskResult, Link, Name, PoolId, Serial};
use crate::crypto::KeyRing;

const MAGIC: &[u8; 8] = b"peelfs\0\0";
/// The version of everything on the disks. A label of any version up to this one is read, and only this one is written.
const VERSION: u32 = 2;
/// The one feature flag that this program understands: the body ends with a key ring.
const ENCRYPTED: u64 = 1;
const HEADER: usize = 24;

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

impl Label {
    pub const COPIES: [&str; 2] = ["label.a", "label.b"];
    pub const LONGEST: usize = 32 << 10;

    pub fn new(pool: PoolId, disk: DiskId) -> Label {
        Label {
            pool,
            disk,
            epoch: 0,
            floor: Position::default(),
            expelled: Vec::new(),
            origin: Serial::default(),
            ring: None,
        }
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

    /// The same for the disk at `path`, without attaching it.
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
            let mut bytes = Vec::new();
            let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path.join(copy));
            file.and_then(|file| file.take(Label::LONGEST as u64).read_to_end(&mut bytes)).ok()?;
            if let Found::Disk { label, .. } = Label::decode(&bytes) { Some(label) } else { None }
        };
        Label::COPIES.into_iter().filter_map(read).collect()
    }

    pub fn encode(&self) -> Buf {
        let (body, features) = match &self.ring {
            Some(ring) => (postcard::to_stdvec(&(self, ring)), ENCRYPTED),
            None => (postcard::to_stdvec(self), 0),
        };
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
            if !matches!((version, features), (1..=VERSION, 0) | (2.., ENCRYPTED)) || version > VERSION {
                return Some(Found::Newer { version, features });
            }
            let origin: &[u8] = if version == 1 { &[0] } else { &[] };
            let body = [body, origin].concat();
            let (label, rest) = postcard::take_from_bytes(&body).ok()?;
            let ring = if features == ENCRYPTED { Some(postcard::from_bytes(rest).ok()?) } else { None };
            Some(Found::Disk { label: Label { ring, ..label }, intact: true })
        };
        parse().unwrap_or(Found::Nothing)
    }

    pub fn read(link: &Link) -> DiskResult<Found> {
        let names = link.list(Area::Root)?;
        let marked = names.iter().find_map(|name| Label::from_marker(name));
        let mut copies = Vec::new();
        let mut present = false;
        for name in Label::COPIES.into_iter().filter(|copy| names.iter().any(|name| name == copy)) {
            present = true;
            let mut buf = Buf::dirty(Label::LONGEST);
            match link.read(&Area::Root.file(name), 0, &mut buf).map(|_| Label::decode(&buf)) {
                // The marker exposes a label that was written to the wrong disk.
                Ok(Found::Disk { label, .. }) if marked.as_ref().is_none_or(|marked| marked.ids() == label.ids()) => {
                    copies.push(label);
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
            link.write(&name, 0, &[&bytes])?;
            link.sync_new(&name)?;
        }
        link.counters().damaged_label.store(false, std::sync::atomic::Ordering::Relaxed);
        Ok(())
    }
}
