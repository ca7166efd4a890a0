//! Naming the files that damage has reached, in snapshots too.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use nix::errno::Errno;

use super::shown::path_of_snapshot;
use super::{Ino, extent, links, live, names};
use crate::error::{Error, Result};
use crate::meta::{Key, Lifetime, Search, SnapshotId, SnapshotView, Table, Tree};
use crate::store::{Pinned, SegmentId, Span, Transactions};

/// How many extents are looked at under one view.
const AT_A_TIME: usize = 4096;
/// The snapshots share this many names equally, and each has at least one.
const MAX_SNAPSHOT_PATHS: usize = 100_000;

/// Live bytes that cannot be read.
#[derive(Default)]
pub struct Harm {
    /// Each inode that is known to have some, with the first and the last snapshot in which it does.
    files: BTreeSet<(Ino, SnapshotId, SnapshotId)>,
    /// Those that are shared. Nothing lists their extents.
    shared: BTreeMap<SegmentId, Vec<Range<u32>>>,
}

impl Harm {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.shared.is_empty()
    }

    pub fn add(&mut self, other: Harm) {
        self.files.extend(other.files);
        other.shared.into_iter().for_each(|(segment, ranges)| self.shared.entry(segment).or_default().extend(ranges));
    }

    fn note(&mut self, Lifetime { key, first, last }: Lifetime) {
        self.files.extend(key.inode().map(|ino| (Ino(ino), first, last)));
    }

    fn reaches(&self, span: Span) -> bool {
        self.shared
            .get(&span.segment)
            .is_some_and(|ranges| ranges.iter().any(|range| span.within(range.clone()).is_some()))
    }

    /// The inodes that are harmed in a snapshot, or at the end of all of them.
    fn inodes(&self, at: SnapshotId) -> impl Iterator<Item = Ino> {
        let mut previous = None;
        let harmed = self.files.iter().filter(move |(_, first, last)| (*first..=*last).contains(&at));
        harmed.map(|(ino, ..)| *ino).filter(move |ino| previous.replace(*ino) != Some(*ino))
    }
}

pub struct Paths {
    transactions: Arc<Transactions>,
}

fn paths_in(tree: &Tree, snapshot: Option<SnapshotId>, ino: Ino) -> Result<Vec<Vec<u8>>> {
    match SnapshotView::of(tree, snapshot) {
        Err(Error::Posix(Errno::ESTALE)) => Ok(Vec::new()),
        files => files
            .and_then(|files| links::names(&files, ino)?.into_iter().map(|name| links::path(&files, name)).collect()),
    }
}

impl Paths {
    pub fn new(transactions: Arc<Transactions>) -> Paths {
        Paths { transactions }
    }

    /// What is live, and cannot be read without the `lost` parts of a stripe's data cells.
    pub fn harm(&self, stripe: &Pinned, lost: &[Range<u32>]) -> Result<Harm> {
        let (segment, ranges) = (stripe.segment, Vec::from_iter(lost.iter().filter_map(|lost| stripe.unpacked(lost))));
        let (view, mut harm) = (self.transactions.view(), Harm::default());
        for live in if ranges.is_empty() { Vec::new() } else { live::of_stripe(&view, segment)? } {
            for lost in ranges.iter().filter_map(|range| live.place.within(range.clone())) {
                let lost = live.part(lost.offset - live.place.offset, lost.len);
                match lost.file {
                    Some((ino, offset)) => {
                        let key = extent::key_at(view.tree(), ino, offset)?;
                        harm.note(Lifetime::of_present(view.tree(), key)?);
                    }
                    None => harm.shared.entry(lost.span.segment).or_default().push(lost.span.offset..lost.span.end()),
                }
            }
        }
        Ok(harm)
    }

    /// Looks through all extents, present and old, for those of the shared bytes.
    fn find_sharers(&self, harm: &mut Harm) -> Result<()> {
        let mut next = Some(Table::Extent.key());
        while let Some(from) = next.take() {
            let (view, mut hits, mut left) = (self.transactions.view(), Vec::<Key>::new(), AT_A_TIME);
            view.tree().scan(&Table::Extent.key(), &from, |rest, value| {
                let key = || Table::Extent.key().name(rest);
                hits.extend(harm.reaches(Span::of_extent(value)?).then(key));
                left -= 1;
                next = (left == 0).then(key);
                Ok(left > 0)
            })?;
            hits.into_iter().try_for_each(|key| Lifetime::of_present(view.tree(), key).map(|hit| harm.note(hit)))?;
        }
        let mut search = Search::within(SnapshotId::BEGINNING..SnapshotId::END).only(Table::Extent);
        while !search.is_over() {
            let view = self.transactions.view();
            for old in search.next(view.tree(), AT_A_TIME)? {
                if Span::of_entry(&old.key, old.value(view.tree())?.as_deref())?.is_some_and(|span| harm.reaches(span))
                {
                    harm.note(old);
                }
            }
        }
        Ok(())
    }

    /// Every path, from the root, of the files that have those bytes: the present ones in order, then each snapshot's.
    pub fn paths_of(&self, mut harm: Harm) -> Result<Vec<Vec<u8>>> {
        if harm.is_empty() {
            return Ok(Vec::new());
        } else if !harm.shared.is_empty() {
            self.find_sharers(&mut harm)?;
        }
        let (snapshots, stand_in, is_blank, is_linked) = {
            let view = self.transactions.view();
            let timeline = view.tree().timeline();
            (timeline.all().to_vec(), timeline.stand_in(), timeline.is_blank(), links::unlinked(view.tree())?.is_none())
        };
        let name = |snapshot: Option<SnapshotId>, most: usize| -> Result<Vec<Vec<u8>>> {
            let (mut inodes, mut paths) = (harm.inodes(snapshot.unwrap_or(SnapshotId::END)), Vec::new());
            while let Some(ino) = inodes.next().filter(|_| paths.len() < most) {
                paths.extend(paths_in(self.transactions.view().tree(), snapshot, ino)?);
            }
            Ok(paths)
        };
        let mut paths = if is_linked {
            name(stand_in, if is_blank { 0 } else { usize::MAX })?
        } else {
            self.walk(&harm.inodes(SnapshotId::END).collect())?
        };
        paths.sort();
        for (id, snapshot) in &snapshots {
            let (root, mut inside) =
                (path_of_snapshot(&snapshot.name), name(Some(*id), MAX_SNAPSHOT_PATHS.div_ceil(snapshots.len()))?);
            inside.sort();
            paths.extend(inside.into_iter().map(|path| [&root[..], &path].concat()));
        }
        Ok(paths)
    }

    /// Finds the paths of `inodes` where names are not linked, by listing every directory.
    fn walk(&self, inodes: &BTreeSet<Ino>) -> Result<Vec<Vec<u8>>> {
        let mut paths = Vec::new();
        names::walk(&self.transactions, Ino::ROOT, |path, ino, _| {
            paths.extend(inodes.contains(&ino).then(|| path.to_vec()));
            Ok(())
        })?;
        Ok(paths)
    }
}
