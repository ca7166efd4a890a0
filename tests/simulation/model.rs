//! A filesystem so simple that it is plainly right.

use std::sync::Arc;

use nix::errno::Errno;
use peelfs::error::Error;
use peelfs::fs::{Ino, Kind, Rename};

use crate::folder_model::{as_snapshot, folder_of, may_have_crossed, rolled_back};
use crate::operation::{MODE, Operation, Place, TARGET};
use crate::picture::{self, Node, Picture};

#[derive(Clone)]
pub struct Model {
    /// The inodes that have a name or are open.
    pub nodes: Picture,
    pub open: Vec<Ino>,
}

impl Model {
    pub fn new(nodes: Picture) -> Model {
        Model { nodes, open: Vec::new() }
    }

    pub fn picture(&self) -> Picture {
        self.nodes.iter().filter(|(_, node)| node.links > 0).map(|(ino, node)| (*ino, node.clone())).collect()
    }

    pub fn random(&self, rng: &mut fastrand::Rng, sharing: bool, longest: usize) -> Operation {
        let random = if sharing { Operation::random_sharing } else { Operation::random };
        random(rng, &self.nodes, &self.open, longest)
    }

    fn find(&self, (directory, name): &Place) -> Option<Ino> {
        self.nodes[directory].entries.get(name.as_bytes()).copied()
    }

    fn is_directory(&self, ino: Ino) -> bool {
        self.nodes[&ino].kind == Kind::Directory
    }

    fn contains(&self, outer: Ino, inner: Ino) -> bool {
        outer == inner || self.nodes[&outer].entries.values().any(|child| self.contains(*child, inner))
    }

    /// Whether a name cannot go from one directory to the other. One that has been removed lies in no folder for sure.
    fn is_border(&self, from: Ino, to: Ino) -> bool {
        self.nodes[&to].links == 0 || folder_of(&self.nodes, from) != folder_of(&self.nodes, to)
    }

    /// Whether `operation` may meet `error`, although it need not. `folders.rs` checks when exactly a quota refuses.
    pub fn allows(&self, operation: &Operation, error: &Error) -> bool {
        match (operation, error) {
            (Operation::Write(..) | Operation::Copy(..) | Operation::Link(..), Error::Posix(Errno::EDQUOT)) => {
                self.nodes.values().any(|node| node.settings.contains_key("quota"))
            }
            (Operation::Rollback(root), Error::Failed(text)) if text.contains("across the border") => {
                let [now, then] = [None, root.snapshot()].map(|at| picture::carried(&self.nodes, at, None));
                may_have_crossed(&now, &then)
            }
            _ => false,
        }
    }

    /// The rules that `operation` breaks. POSIX lets a filesystem name any of them.
    pub fn refusals(&self, operation: &Operation) -> Vec<Errno> {
        let gone = |place: &Place| (self.nodes[&place.0].links == 0, Errno::ENOENT);
        let taken = |place: &Place| (self.find(place).is_some(), Errno::EEXIST);
        let removal = |ino: Ino, directory: bool| {
            vec![
                (self.is_directory(ino) && !directory, Errno::EISDIR),
                (!self.is_directory(ino) && directory, Errno::ENOTDIR),
                (!self.nodes[&ino].entries.is_empty(), Errno::ENOTEMPTY),
            ]
        };
        let absent = vec![(true, Errno::ENOENT)];
        let rules = match operation {
            Operation::Create(place, _) => vec![gone(place), taken(place)],
            Operation::Link(ino, place) => {
                let has_name = |(directory, node): (&Ino, &Node)| {
                    node.entries.values().any(|child| child == ino) && !self.is_border(*directory, place.0)
                };
                let crosses = self.nodes[ino].links > 0 && !self.nodes.iter().any(has_name);
                vec![gone(place), taken(place), (self.is_directory(*ino), Errno::EPERM), (crosses, Errno::EXDEV)]
            }
            Operation::Remove(place, directory) => self.find(place).map_or(absent, |ino| removal(ino, *directory)),
            Operation::Rename(from, to, how) => match (self.find(from), self.find(to), how) {
                (None, ..) | (_, None, Rename::Exchange) => absent,
                (_, Some(_), Rename::NoReplace | Rename::Whiteout { replace: false, .. }) => vec![taken(to)],
                (Some(source), Some(target), _) if source == target => Vec::new(),
                (Some(source), target, _) => {
                    let mut rules = vec![gone(to), (self.contains(source, to.0), Errno::EINVAL)];
                    rules.push((self.is_border(from.0, to.0), Errno::EXDEV));
                    rules.extend(target.into_iter().flat_map(|target| match how {
                        Rename::Exchange => vec![(self.contains(target, from.0), Errno::EINVAL)],
                        _ => removal(target, self.is_directory(source)),
                    }));
                    rules
                }
            },
            Operation::Xattr(ino, name, None) => {
                vec![(!self.nodes[ino].xattrs.contains_key(name.as_bytes()), Errno::ENODATA)]
            }
            _ => Vec::new(),
        };
        rules.into_iter().filter(|(broken, _)| *broken).map(|(_, errno)| errno).collect()
    }

    fn node(&mut self, ino: Ino) -> &mut Node {
        self.nodes.get_mut(&ino).expect("operations are made for this model")
    }

    fn attach(&mut self, (directory, name): &Place, ino: Ino) {
        self.node(*directory).entries.insert(name.clone().into(), ino);
        self.node(ino).links += 1;
        if self.is_directory(ino) {
            self.node(*directory).links += 1;
            (self.node(ino).links, self.node(ino).parent) = (self.node(ino).links + 1, *directory);
        }
    }

    fn detach(&mut self, (directory, name): &Place) -> Option<Ino> {
        let ino = self.node(*directory).entries.remove(name.as_bytes())?;
        let subdirectory = u32::from(self.is_directory(ino));
        self.node(*directory).links -= subdirectory;
        self.node(ino).links -= 1 + subdirectory;
        Some(ino)
    }

    fn edit(&mut self, ino: Ino, change: impl FnOnce(&mut Vec<u8>)) {
        let node = self.node(ino);
        change(Arc::make_mut(&mut node.data));
        node.stored = node.data.iter().filter(|byte| **byte != 0).count() as u64;
    }

    fn make(&mut self, made: Option<Ino>, kind: Kind) -> Ino {
        let ino = made.expect("an inode was made");
        let (mode, data) = match kind {
            Kind::Symlink => (0o777, TARGET.to_vec()),
            Kind::CharDevice => (0, Vec::new()),
            _ => (MODE, Vec::new()),
        };
        let (xattrs, entries, parent, settings, is_left_out) = Default::default();
        let node = Node {
            kind,
            mode,
            links: 0,
            data: Arc::new(data),
            stored: 0,
            xattrs,
            entries,
            parent,
            settings,
            is_left_out,
        };
        assert!(self.nodes.insert(ino, node).is_none(), "{ino:?} was handed out while it was in use");
        ino
    }

    /// Follows an operation that succeeded, and that `made` this inode.
    pub fn apply(&mut self, operation: &Operation, made: Option<Ino>) {
        match operation {
            Operation::Create(place, kind) => {
                let ino = self.make(made, *kind);
                self.attach(place, ino);
            }
            Operation::Temporary => {
                let ino = self.make(made, Kind::File);
                self.open.push(ino);
            }
            Operation::Open(ino) => self.open.push(*ino),
            Operation::Close(ino) => drop(self.open.iter().position(|open| open == ino).map(|at| self.open.remove(at))),
            Operation::Write(ino, offset, noise) => self.edit(*ino, |data| {
                data.resize(data.len().max(offset + noise.len), 0);
                data[*offset..][..noise.len].copy_from_slice(&noise.bytes());
            }),
            Operation::Truncate(ino, size) => self.edit(*ino, |data| data.resize(*size, 0)),
            Operation::Punch(ino, offset, len) => {
                self.edit(*ino, |data| data.iter_mut().skip(*offset).take(*len).for_each(|byte| *byte = 0));
            }
            Operation::Chmod(ino, mode) => self.node(*ino).mode = *mode,
            Operation::Stamp(_) => {}
            Operation::Link(ino, place) => self.attach(place, *ino),
            Operation::Remove(place, _) => drop(self.detach(place)),
            Operation::Rename(from, to, _) if self.find(from) == self.find(to) => {}
            Operation::Rename(from, to, how) => {
                let (source, target) = (self.detach(from), self.detach(to));
                source.into_iter().for_each(|source| self.attach(to, source));
                target.into_iter().filter(|_| *how == Rename::Exchange).for_each(|target| self.attach(from, target));
                if let Rename::Whiteout { .. } = how {
                    let whiteout = self.make(made, Kind::CharDevice);
                    self.attach(from, whiteout);
                }
            }
            Operation::Xattr(ino, name, Some(value)) => {
                self.node(*ino).xattrs.insert(name.clone().into(), Arc::new(value.bytes()));
            }
            Operation::Xattr(ino, name, None) => drop(self.node(*ino).xattrs.remove(name.as_bytes())),
            Operation::Copy((from, start), (to, offset), len) => {
                let bytes: Vec<u8> = self.nodes[from].data.iter().skip(*start).take(*len).copied().collect();
                self.edit(*to, |data| {
                    data.resize(if bytes.is_empty() { data.len() } else { data.len().max(offset + bytes.len()) }, 0);
                    data.iter_mut().skip(*offset).zip(bytes).for_each(|(old, new)| *old = new);
                });
            }
            Operation::Snapshot => {
                self.nodes.extend(picture::carried(&as_snapshot(&self.nodes), None, made.and_then(Ino::snapshot)))
            }
            Operation::DeleteSnapshot(root) => self.nodes.retain(|ino, _| ino.snapshot() != root.snapshot()),
            Operation::Rollback(root) => {
                self.apply(&Operation::Snapshot, made);
                let [now, then] = [None, root.snapshot()].map(|at| picture::carried(&self.nodes, at, None));
                self.nodes.retain(|ino, _| ino.snapshot().is_some());
                self.nodes.extend(rolled_back(&now, &then));
            }
            Operation::Set(ino, name, Some(value)) => {
                drop(self.node(*ino).settings.insert(name.to_string(), value.clone()))
            }
            Operation::Set(ino, name, None) => drop(self.node(*ino).settings.remove(*name)),
            Operation::Step => {}
        }
        self.nodes.retain(|ino, node| node.links > 0 || self.open.contains(ino));
    }
}
