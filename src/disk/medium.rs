//! The trait that all disk I/O goes through.

use std::io;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Drive, Label, Profile, Timing};

/// One of the directories of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Area {
    Root,
    Shards,
    Journal,
    Checkpoint,
}

impl Area {
    /// The areas below the root.
    pub const NESTED: [Area; 3] = [Area::Shards, Area::Journal, Area::Checkpoint];

    pub fn directory(self) -> &'static str {
        match self {
            Area::Root => ".",
            Area::Shards => "shards",
            Area::Journal => "journal",
            Area::Checkpoint => "checkpoint",
        }
    }

    pub fn file(self, name: impl ToString) -> Name {
        Name { area: self, file: name.to_string() }
    }
}

/// A file of a disk.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name {
    pub area: Area,
    pub file: String,
}

/// Some names of a listing, in no order.
#[derive(Clone, Debug, Default)]
pub struct NamePage {
    pub names: Vec<String>,
    /// Where the listing goes on, unless this is its end.
    pub next: Option<u64>,
}

/// The filesystem under a disk.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskSpace {
    pub total: u64,
    pub free: u64,
    /// Equal for disks that share their space.
    pub filesystem: u64,
    /// Absent where the filesystem makes inodes as it needs them.
    pub inodes: Option<Inodes>,
    pub read_only: bool,
    /// Whether a bucket's server has refused an object for its quota, and has not been seen to have room since.
    pub quota_full: bool,
    /// Whether a bucket's server keeps deleted objects as old versions.
    pub keeps_deleted: bool,
}

/// How many files a filesystem can hold.
#[derive(Clone, Copy, Debug)]
pub struct Inodes {
    pub total: u64,
    pub free: u64,
}

/// What has gone to and from a bucket, with every retry. The bytes are those of the bodies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub requests: u64,
    pub fetched_bytes: u64,
    pub sent_bytes: u64,
}

impl Traffic {
    pub fn plus(self, other: Traffic) -> Traffic {
        self.combine(other, u64::saturating_add)
    }

    pub fn since(self, earlier: Traffic) -> Traffic {
        self.combine(earlier, u64::saturating_sub)
    }

    fn combine(self, other: Traffic, each: fn(u64, u64) -> u64) -> Traffic {
        Traffic {
            requests: each(self.requests, other.requests),
            fetched_bytes: each(self.fetched_bytes, other.fetched_bytes),
            sent_bytes: each(self.sent_bytes, other.sent_bytes),
        }
    }
}

/// The process of another machine that has a bucket's lease.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{name}")]
pub struct Lessee {
    pub name: String,
    /// How long the lease lasts unless it is renewed. Absent once it has been seen to be.
    pub left: Option<Duration>,
}

impl From<Lessee> for io::Error {
    fn from(lessee: Lessee) -> io::Error {
        io::Error::new(io::ErrorKind::WouldBlock, lessee)
    }
}

/// A place that holds files.
///
/// Offsets, lengths and buffers are aligned to [`SECTOR`](super::SECTOR). A file's bytes are durable after
/// [`sync`](Medium::sync), and its name after [`sync_names`](Medium::sync_names). Until then a power cut may keep any
/// of the sectors written. Any call may fail or hang, and a read may return wrong bytes. No call grows with the pool.
pub trait Medium: Send + Sync {
    fn path(&self) -> &Path;

    fn profile(&self) -> &'static Profile {
        &Profile::DRIVE
    }

    /// The server behind it, if it is reached over a network.
    fn service(&self) -> Option<&dyn Service> {
        None
    }

    /// The least that is known of the disk that it holds, without attaching it.
    fn marker(&self) -> Option<Label> {
        Label::of_directory(self.path())
    }

    /// The sound copies of its label, without attaching it.
    fn labels(&self) -> Vec<Label> {
        Label::peek(self.path())
    }

    /// Starts to use the medium. Fails with `WouldBlock` if another process excludes this one.
    fn attach(&self, exclusive: bool) -> io::Result<()>;

    /// Lets go of the medium, without waiting for calls that hang. Later calls fail.
    fn detach(&self);

    /// Fails if the path no longer leads to what was attached, or `witness` is gone. Does not wake a sleeping drive.
    fn probe(&self, witness: &Name) -> io::Result<()>;

    fn space(&self) -> io::Result<DiskSpace>;

    /// The drives that it lies on, as far as they are known. Does not wake them.
    fn drives(&self) -> Vec<Drive> {
        Vec::new()
    }

    /// The page of an area's names that starts at `from`, where 0 is the first. Only the shards take more than one.
    fn list(&self, area: Area, from: u64) -> io::Result<NamePage>;

    fn len(&self, name: &Name) -> io::Result<u64>;

    /// Reads from the medium itself, not from a cache. Returns less than `buf` holds only at the end of the file.
    fn read(&self, name: &Name, offset: u64, buf: &mut [u8]) -> io::Result<usize>;

    /// Writes `parts` one after another. Only a write at offset 0 creates the file.
    fn write(&self, name: &Name, offset: u64, parts: &[&[u8]]) -> io::Result<()>;

    /// Makes a file that occupies `len` bytes, whose content does not matter.
    fn allocate(&self, name: &Name, len: u64) -> io::Result<()>;

    fn sync(&self, name: &Name) -> io::Result<()>;

    /// Makes it durable that these files of `area` exist, and that others have been removed from it. The removal of a
    /// shard may still be undone.
    fn sync_names(&self, area: Area, names: &[Name]) -> io::Result<()>;

    fn remove(&self, name: &Name) -> io::Result<()>;

    /// Hastens the return of the space of removed files, which some filesystems put off.
    fn settle(&self) -> io::Result<()>;
}

/// What a medium on a server has beyond its files: a lease that other machines compete for, a quota, and a bill.
pub trait Service {
    fn traffic(&self) -> Traffic;

    /// Tells it how long a call may take.
    fn set_timing(&self, timing: Timing);

    /// Leases a medium that has no label yet, so that no other process can claim it.
    fn attach_new(&self) -> io::Result<()>;

    /// Lets other machines have it, and goes on only to read.
    fn share(&self);

    /// Whether other machines may have it.
    fn is_shared(&self) -> bool;

    /// Says whether another machine may take it over within seconds. Until one does, it can be written as before.
    fn offer(&self, is_offered: bool);

    /// Tries a write, to find out whether a quota that was full has room again.
    fn retry_quota(&self) -> io::Result<()>;

    /// Makes sure that a shard which lies here stays from now on, though a request to delete it may still be on its way.
    fn adopt(&self, name: &Name) -> io::Result<()>;

    /// Removes those of these files that are there, with few requests.
    fn remove_all(&self, names: &[Name]) -> io::Result<()>;
}
