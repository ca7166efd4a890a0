//! Which bytes a pool owes its users.
//!
//! A byte is fully redundant once it has been synced at a moment when status said healthy with the full tolerance.
//! From then on it must be readable whenever at most t disks are destroyed and the others are back. Any other byte
//! may be lost with a disk, but is never wrong. Names and attributes are never lost once they are synced.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Result, bail};
use peelfs::error::Error;
use peelfs::fs::{Fs, Ino};

use crate::model::Model;
use crate::operation::Operation;
use crate::picture::{self, Node, Picture};

pub type Ranges = BTreeMap<Ino, Vec<Range<usize>>>;

pub struct Oracle {
    synced: Model,
    /// The operations since, with the inodes that they made. A crash keeps the first so many.
    since: Vec<(Operation, Option<Ino>)>,
    /// The bytes that have not been fully redundant yet.
    fresh: Ranges,
    /// Fresh bytes that were lost at a mount, which leaves open which write they were from.
    unknown: Ranges,
}

/// A state that the pool may rightly be in.
pub struct Verdict {
    pub picture: Picture,
    pub lost: Ranges,
}

/// What is true of some bytes is true of them wherever `operation` has shared them.
fn follow(all: &mut Ranges, operation: &Operation, made: Option<Ino>) {
    let mut carry = |from: Option<Ino>, to: Option<Ino>| {
        for (ino, ranges) in all.clone().into_iter().filter(|(ino, _)| ino.snapshot() == from.and_then(Ino::snapshot)) {
            let there = all.entry(ino.in_snapshot(to.and_then(Ino::snapshot))).or_default();
            there.extend(ranges.into_iter().filter(|range| !there.contains(range)).collect::<Vec<_>>());
        }
    };
    match *operation {
        Operation::Snapshot => carry(None, made),
        Operation::Rollback(root) => {
            carry(None, made);
            carry(Some(root), None);
        }
        Operation::Copy((from, start), (to, offset), len) => {
            let cut =
                all.get(&from).into_iter().flatten().map(|range| range.start.max(start)..range.end.min(start + len));
            for range in cut.filter(|range| !range.is_empty()).collect::<Vec<_>>() {
                all.entry(to).or_default().push(range.start - start + offset..range.end - start + offset);
            }
        }
        _ => {}
    }
}

impl Oracle {
    pub fn new(model: &Model) -> Oracle {
        Oracle { synced: model.clone(), since: Vec::new(), fresh: Ranges::new(), unknown: Ranges::new() }
    }

    pub fn performed(&mut self, operation: &Operation, made: Option<Ino>) {
        if let Operation::Write(ino, offset, noise) = operation {
            self.fresh.entry(*ino).or_default().push(*offset..offset + noise.len);
        }
        [&mut self.fresh, &mut self.unknown].into_iter().for_each(|ranges| follow(ranges, operation, made));
        self.since.push((operation.clone(), made));
    }

    pub fn synced(&mut self) {
        self.since.drain(..).for_each(|(operation, made)| self.synced.apply(&operation, made));
    }

    /// Notes that all that is synced is fully redundant.
    pub fn certify(&mut self) {
        assert!(self.since.is_empty(), "only what is synced can be fully redundant");
        self.fresh.clear();
    }

    /// Goes on from what a mount has recovered.
    pub fn recovered(&mut self, verdict: Verdict) -> Model {
        verdict.lost.into_iter().for_each(|(ino, ranges)| self.unknown.entry(ino).or_default().extend(ranges));
        (self.synced, self.since) = (Model::new(verdict.picture), Vec::new());
        self.synced.clone()
    }

    pub fn is_unknown(&self, ino: Ino) -> bool {
        self.unknown.contains_key(&ino)
    }

    /// The files whose bytes are not all known. The caller has to empty them.
    pub fn take_unknown(&mut self) -> Vec<Ino> {
        std::mem::take(&mut self.unknown).into_keys().collect()
    }

    /// Reads everything. Fresh bytes may be lost only if some disk is `harmed`.
    pub fn judge(&self, fs: &Fs, harmed: bool) -> Result<Verdict> {
        let mut lost = Ranges::new();
        let found = picture::take_with(fs, &mut |ino, size| match picture::read(fs, ino, 0..size) {
            Err(Error::Lost) => self.read_in_pieces(fs, ino, size, harmed, lost.entry(ino).or_default()),
            whole => Ok(whole?),
        })?;
        let agrees = |model: &Model| {
            let mut named = model.nodes.iter().filter(|(_, node)| node.links > 0);
            let same = |(ino, node): (&Ino, &Node)| {
                let skipped: Vec<_> = [&lost, &self.unknown].into_iter().filter_map(|all| all.get(ino)).collect();
                named.next().is_some_and(|(its, expected)| its == ino && is_same(node, expected, &skipped))
            };
            found.iter().all(same) && named.next().is_none()
        };
        let (mut model, mut since) = (self.synced.clone(), self.since.iter());
        while !agrees(&model) {
            let Some((operation, made)) = since.next() else {
                let differences = picture::differences(&self.synced.picture(), &found);
                bail!("the files are as they never were since the last sync, from which {differences:?} differ");
            };
            model.apply(operation, *made);
        }
        Ok(Verdict { picture: model.picture(), lost })
    }

    fn read_in_pieces(
        &self,
        fs: &Fs,
        ino: Ino,
        size: usize,
        harmed: bool,
        lost: &mut Vec<Range<usize>>,
    ) -> Result<Vec<u8>> {
        let fresh = self.fresh.get(&ino).map_or(&[][..], Vec::as_slice);
        let edges = fresh.iter().flat_map(|range| [range.start, range.end]).chain([0, size]);
        let edges = Vec::from_iter(edges.filter(|edge| *edge <= size).collect::<BTreeSet<_>>());
        let mut data = Vec::new();
        for piece in edges.windows(2).map(|edges| edges[0]..edges[1]) {
            match picture::read(fs, ino, piece.clone()) {
                Err(Error::Lost) if !fresh.iter().any(|range| range.contains(&piece.start)) => {
                    bail!("bytes in {piece:?} were fully redundant, and are lost")
                }
                Err(Error::Lost) if !harmed => bail!("bytes in {piece:?} are lost, though no disk is"),
                Err(Error::Lost) => {
                    data.resize(piece.end, 0);
                    lost.push(piece);
                }
                bytes => data.extend(bytes?),
            }
        }
        Ok(data)
    }
}

fn is_same(found: &Node, expected: &Node, skipped: &[&Vec<Range<usize>>]) -> bool {
    if skipped.is_empty() {
        return found == expected;
    }
    let blank = |node: &Node| {
        let mut data = Vec::clone(&node.data);
        for range in skipped.iter().copied().flatten() {
            data.iter_mut().take(range.end).skip(range.start).for_each(|byte| *byte = 0);
        }
        Node { data: Arc::new(data), ..node.clone() }
    };
    blank(found) == blank(expected)
}
