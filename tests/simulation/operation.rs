//! What a user can do to a filesystem. Each operation is one transaction, so a crash may not divide it.

use fastrand::Rng;
use peelfs::error::Result;
use peelfs::fs::{Allocate, Attributes, Fs, Ino, Kind, NewNode, Rename, SetXattr, Stepwise, Time, Title};

use peelfs::meta::SnapshotId;

use crate::picture::{self, Node, Picture};

pub const MODE: u16 = 0o750;
pub const TARGET: &[u8] = b"../elsewhere";

/// A directory, and a name in it.
pub type Place = (Ino, String);

/// Bytes that are never zero. Those of an odd seed compress well.
#[derive(Clone, Copy, Debug)]
pub struct Noise {
    pub seed: u64,
    pub len: usize,
}

impl Noise {
    pub fn new(rng: &mut Rng, len: usize) -> Noise {
        Noise { seed: rng.u64(..), len }
    }

    pub fn bytes(self) -> Vec<u8> {
        let (mut rng, mut bytes) = (Rng::with_seed(self.seed), vec![0; self.len.next_multiple_of(8)]);
        bytes.as_chunks_mut().0.iter_mut().for_each(|word| *word = (rng.u64(..) | 0x0101_0101_0101_0101).to_le_bytes());
        if self.seed % 2 == 1 {
            bytes.chunks_exact_mut(64).for_each(|run| (1..8).for_each(|word| run.copy_within(..8, 8 * word)));
        }
        bytes.truncate(self.len);
        bytes
    }
}

#[derive(Clone, Debug)]
pub enum Operation {
    Create(Place, Kind),
    /// Makes a file without a name, and keeps it open.
    Temporary,
    /// Keeps an inode open, so that it outlives its last name.
    Open(Ino),
    Close(Ino),
    Write(Ino, usize, Noise),
    Truncate(Ino, usize),
    Punch(Ino, usize, usize),
    Chmod(Ino, u16),
    /// Sets the owner and the times to the values that take the most room.
    Stamp(Ino),
    Link(Ino, Place),
    /// `rmdir` if true.
    Remove(Place, bool),
    Rename(Place, Place, Rename),
    /// Without a value, removes the attribute.
    Xattr(Ino, String, Option<Noise>),
    /// Shares so many bytes, from a file and an offset to another.
    Copy((Ino, usize), (Ino, usize), usize),
    Snapshot,
    /// These name a snapshot by its root. A rollback is only begun, and the next change ends it.
    DeleteSnapshot(Ino),
    Rollback(Ino),
    /// Changes a setting of a directory. Retagging its files is only begun.
    Set(Ino, &'static str, Option<String>),
    /// A step of the work that those three leave.
    Step,
}

/// Each makes every picture longer.
const MAX_SNAPSHOTS: usize = 3;

impl Operation {
    /// Changes a folder's setting, or makes or fills a directory, so that there are some to change.
    pub fn random_of_folders(rng: &mut Rng, nodes: &Picture, longest: usize) -> Operation {
        let is_directory =
            |(ino, node): &(&Ino, &Node)| ino.snapshot().is_none() && node.kind == Kind::Directory && node.links > 0;
        let (&directory, node) =
            rng.choice(nodes.iter().filter(is_directory).collect::<Vec<_>>()).expect("there is a root");
        let (name, value) = match rng.u8(..10) {
            kind if kind < 3 || directory == Ino::ROOT => {
                let kind = if kind == 0 || directory == Ino::ROOT { Kind::Directory } else { Kind::File };
                return Operation::Create((directory, format!("n{}", rng.u8(..12))), kind);
            }
            3..6 => ("quota", rng.usize(1..3 * longest).to_string()),
            6 => ("compress", ["off", "lz4", "zstd:2"][rng.usize(..3)].into()),
            _ => ("snapshots", "off".into()),
        };
        Operation::Set(directory, name, Some(value).filter(|_| !node.settings.contains_key(name) || rng.u8(..4) == 0))
    }

    /// Like [`Operation::random`], with snapshots and shared bytes.
    pub fn random_sharing(rng: &mut Rng, nodes: &Picture, open: &[Ino], longest: usize) -> Operation {
        let files = nodes.iter().filter(|(_, node)| node.kind == Kind::File);
        let source = rng.choice(files.clone().filter(|(_, node)| !node.data.is_empty()).collect::<Vec<_>>());
        let target = rng.choice(files.filter(|(ino, _)| ino.snapshot().is_none()).collect::<Vec<_>>());
        let roots = picture::snapshots(nodes);
        match (rng.u8(..24), rng.choice(&roots).copied(), source.zip(target)) {
            (0..3, ..) if roots.len() < MAX_SNAPSHOTS => Operation::Snapshot,
            (2 | 3, Some(root), _) => Operation::DeleteSnapshot(root),
            (4, Some(root), _) if open.is_empty() && roots.len() <= MAX_SNAPSHOTS => Operation::Rollback(root),
            (5 | 6, ..) => Operation::Step,
            (7..11, _, Some(((from, source), (to, target)))) => {
                let start = if rng.bool() { 0 } else { rng.usize(..source.data.len()) };
                let (len, size) = (rng.usize(1..=2 * longest), target.data.len());
                let offset = [0, size, rng.usize(..=size + 100)][rng.usize(..3)].min(4 * longest);
                // The kernel refuses ranges of one file that overlap.
                let len = if from == to { len.min(start.abs_diff(offset)) } else { len };
                Operation::Copy((*from, start), (*to, offset), len)
            }
            _ => Operation::random(rng, nodes, open, longest),
        }
    }

    /// An operation on `nodes`, of which those in `open` are open. It may be one that has to be refused.
    pub fn random(rng: &mut Rng, nodes: &Picture, open: &[Ino], longest: usize) -> Operation {
        let nodes = &picture::of_moment(nodes, None);
        let pick = |rng: &mut Rng, kind: Kind| {
            rng.choice(nodes.iter().filter(|(_, node)| node.kind == kind).map(|(ino, _)| *ino).collect::<Vec<_>>())
        };
        let place = |rng: &mut Rng, taken: bool| {
            let directory = pick(rng, Kind::Directory).unwrap_or(Ino::ROOT);
            let name = rng.choice(nodes[&directory].entries.keys()).filter(|_| taken);
            (directory, name.map_or_else(|| format!("n{}", rng.u8(..12)), |name| String::from_utf8_lossy(name).into()))
        };
        let Some(file) = pick(rng, Kind::File) else { return Operation::Create(place(rng, false), Kind::File) };
        let any = rng.choice(nodes.keys().copied()).unwrap_or(file);
        let size = nodes[&file].data.len();
        let offset = [0, size, rng.usize(..=size), rng.usize(..=size + longest)][rng.usize(..4)].min(4 * longest);
        let len = if rng.bool() { rng.usize(1..=longest) } else { rng.usize(1..=longest.min(600)) };
        let (attribute, coin) = (format!("user.{}", rng.u8(..2)), rng.bool());
        match rng.u8(..32) {
            0..3 => Operation::Create(place(rng, false), Kind::File),
            3 => Operation::Create(place(rng, false), Kind::Directory),
            4 => Operation::Create(place(rng, false), [Kind::Directory, Kind::Symlink, Kind::Fifo][rng.usize(..3)]),
            5 => Operation::Temporary,
            6 if nodes[&any].links > 0 => Operation::Open(any),
            7 | 8 if !open.is_empty() => Operation::Close(open[rng.usize(..open.len())]),
            9 => Operation::Truncate(file, offset),
            10 | 11 => Operation::Punch(file, offset, len),
            12 => Operation::Chmod(any, rng.u16(..0o1000)),
            13 | 14 => Operation::Link(if coin { file } else { any }, place(rng, false)),
            15..18 => Operation::Remove(place(rng, true), rng.u8(..4) == 0),
            18..22 => {
                let whiteout = Rename::Whiteout { replace: len % 4 > 0, uid: 0, gid: 0 };
                let how = [
                    Rename::Replace,
                    if offset.is_multiple_of(2) { Rename::Replace } else { whiteout },
                    Rename::NoReplace,
                    Rename::Exchange,
                ][rng.usize(..4)];
                Operation::Rename(place(rng, true), place(rng, coin), how)
            }
            22 => Operation::Xattr(any, attribute, Some(Noise::new(rng, len % 3000))),
            23 => Operation::Xattr(any, attribute, None),
            _ => Operation::Write(file, offset, Noise::new(rng, len)),
        }
    }

    /// Returns the inode that it made, if any.
    pub fn perform(&self, fs: &Fs) -> Result<Option<Ino>> {
        let node = |kind| NewNode { kind, mode: MODE, umask: 0, uid: 0, gid: 0, device: 0, target: TARGET };
        let set = |ino: &Ino, change| fs.set_attributes(*ino, &change).map(drop);
        match self {
            Operation::Create((parent, name), kind) => {
                let (ino, _) = fs.create(*parent, Some(name.as_bytes()), node(*kind))?;
                fs.forget(ino, 1);
                return Ok(Some(ino));
            }
            Operation::Temporary => return Ok(Some(fs.create(Ino::ROOT, None, node(Kind::File))?.0)),
            Operation::Open(ino) => _ = fs.lookup(*ino, b".")?,
            Operation::Close(ino) => fs.forget(*ino, 1),
            Operation::Write(ino, offset, noise) => fs.write(*ino, *offset as u64, &noise.bytes(), false)?,
            Operation::Truncate(ino, size) => set(ino, Attributes { size: Some(*size as u64), ..Default::default() })?,
            Operation::Punch(ino, offset, len) => {
                let how = Allocate { clear: true, grow: false, check_room: false };
                fs.allocate(*ino, *offset as u64, *len as u64, how)?;
            }
            Operation::Chmod(ino, mode) => set(ino, Attributes { mode: Some(*mode), ..Default::default() })?,
            Operation::Stamp(ino) => {
                let (id, time) = (Some(u32::MAX - 1), Some(Time { seconds: i64::MAX, nanos: 999_999_999 }));
                set(ino, Attributes { uid: id, gid: id, atime: time, mtime: time, ..Default::default() })?;
            }
            Operation::Link(ino, (parent, name)) => {
                fs.link(*ino, *parent, name.as_bytes())?;
                fs.forget(*ino, 1);
            }
            Operation::Remove((parent, name), directory) => fs.remove(*parent, name.as_bytes(), *directory)?,
            Operation::Rename((from, old), (to, new), how) => {
                return fs.rename((*from, old.as_bytes()), (*to, new.as_bytes()), *how);
            }
            Operation::Xattr(ino, name, Some(value)) => {
                fs.set_xattr(*ino, name.as_bytes(), &value.bytes(), SetXattr::default())?;
            }
            Operation::Xattr(ino, name, None) => fs.remove_xattr(*ino, name.as_bytes())?,
            Operation::Copy((from, start), (to, offset), len) => {
                _ = fs.copy((*from, *start as u64), (*to, *offset as u64), *len as u64)?
            }
            Operation::Snapshot => return root_of(fs, &fs.snapshots().create(Title::Dated(""))?),
            Operation::DeleteSnapshot(root) => fs.snapshots().delete(&root.snapshot().into_iter().collect())?,
            Operation::Rollback(root) => {
                return root_of(fs, &fs.snapshots().begin_rollback(root.snapshot().unwrap_or(SnapshotId::END))?);
            }
            Operation::Set(directory, name, value) => {
                fs.set_folder(*directory, &[(name.to_string(), value.clone())].into())?
            }
            Operation::Step => {
                fs.pruner.step().and_then(|()| fs.rollback.step())?;
                fs.retagger.is_due().then(|| fs.retagger.step()).transpose()?;
            }
        }
        Ok(None)
    }
}

fn root_of(fs: &Fs, snapshot: &[u8]) -> Result<Option<Ino>> {
    Ok(Some(Ino::ROOT.in_snapshot(Some(fs.snapshots().find(snapshot)?))))
}
