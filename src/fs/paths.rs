//! Walking the whole tree, and naming the files that damage has reached.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::relocator::live_extents;
use super::{Ino, Kind};
use crate::error::Result;
use crate::store::{SegmentId, Span, Transactions};

/// How many names are listed under one view.
const NAMES_AT_A_TIME: usize = 1024;

pub struct Paths {
    transactions: Arc<Transactions>,
}

impl Paths {
    pub fn new(transactions: Arc<Transactions>) -> Paths {
        Paths { transactions }
    }

    /// The next few names of a directory after position `after`, which it advances. None at the end.
    pub fn next_names(&self, directory: Ino, after: &mut u64) -> Result<Vec<(Vec<u8>, Ino, Kind)>> {
        let mut names = Vec::new();
        super::names::list(self.transactions.view().tree(), directory, *after, |entry| {
            names.push((entry.name.to_vec(), entry.ino, entry.kind));
            *after = entry.position;
            Ok(names.len() < NAMES_AT_A_TIME)
        })?;
        Ok(names)
    }

    /// The inodes with bytes in these parts of a segment.
    pub fn owners_of(&self, segment: SegmentId, ranges: &[Range<u32>]) -> Result<BTreeSet<Ino>> {
        let live = if ranges.is_empty() { Vec::new() } else { live_extents(&self.transactions.view(), segment)? };
        let is_hit =
            |span: Span| ranges.iter().any(|range| range.start < span.offset + span.len && span.offset < range.end);
        Ok(live.into_iter().filter(|(_, extent)| is_hit(extent.span)).map(|(ino, _)| ino).collect())
    }

    /// Every path, from the root, of these inodes, in order.
    pub fn paths_of(&self, inodes: &BTreeSet<Ino>) -> Result<Vec<Vec<u8>>> {
        let (mut paths, mut seen) = (Vec::new(), BTreeSet::from([Ino::ROOT]));
        let mut directories = if inodes.is_empty() { Vec::new() } else { vec![(Ino::ROOT, Vec::new())] };
        while let Some((directory, path)) = directories.pop() {
            let mut after = 0;
            while let names = self.next_names(directory, &mut after)?
                && !names.is_empty()
            {
                for (name, ino, kind) in names {
                    let path = || [&path[..], b"/", &name].concat();
                    if kind == Kind::Directory && seen.insert(ino) {
                        directories.push((ino, path()));
                    } else if inodes.contains(&ino) {
                        paths.push(path());
                    }
                }
            }
        }
        paths.sort();
        Ok(paths)
    }
}
