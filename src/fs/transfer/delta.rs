//! Finding the records that turn one moment's files into another's, from the old values that were saved between them.
//!
//! Only the inodes that have such values are looked at, and of those only the names and extents that do. So the work
//! follows the change. The exception is a directory that is left out at just one of the two moments: all below it is visited.

use std::collections::BTreeSet;
use std::ops::Range;

use roaring::RoaringTreemap;

use super::clones::Clones;
use super::{InodeFields, Record, Scope};
use crate::error::{Error, Result};
use crate::fs::extent::{self, Extent, Load};
use crate::fs::{Fs, Ino, Inode, Kind, directory, xattr_table};
use crate::meta::{Key, Map, Search, SnapshotId, SnapshotView, Table, Tree};
use crate::store::{Span, Transactions};

/// The most entries that are read under one view.
const AT_A_TIME: usize = 1024;
/// What an inode counts for in a measure of progress, beside its data: about the bytes of its records.
const INODE_WEIGHT: u64 = 100;

/// What may differ between two moments.
#[derive(Default)]
pub(super) struct Touched {
    pub inodes: RoaringTreemap,
    /// The positions in directories, and the ends of extents, each after its inode and in order. Those of inodes
    /// that only one of the moments has are not listed.
    positions: Vec<(u64, u64)>,
    ends: Vec<(u64, u64)>,
}

impl Touched {
    /// From the snapshot `old`, or from nothing, to the snapshot `new`, or to now.
    pub fn between(transactions: &Transactions, old: Option<SnapshotId>, new: Option<SnapshotId>) -> Result<Touched> {
        let (mut touched, mut next) = (Touched::default(), Some(Ino::ROOT.0));
        if let Some(old) = old {
            let mut search = Search::between(old, new.unwrap_or(SnapshotId::END));
            while !search.is_over() {
                let view = transactions.view();
                let files = SnapshotView::of(view.tree(), new)?;
                search.next(view.tree(), AT_A_TIME)?.iter().try_for_each(|old| touched.note(&files, &old.key))?;
            }
            let view = transactions.view();
            next = Some(view.tree().timeline().get(old).ok_or(nix::errno::Errno::ESTALE)?.next_inode);
        }
        while let Some(first) = next.take() {
            let (view, mut left) = (transactions.view(), AT_A_TIME);
            SnapshotView::of(view.tree(), new)?.scan(&Table::Inode.key(), &Table::Inode.at(first), |mut rest, _| {
                let ino = Key::take_number(&mut rest)?;
                touched.inodes.insert(ino);
                left -= 1;
                next = ino.checked_add(1).filter(|_| left == 0);
                Ok(left > 0)
            })?;
        }
        touched.positions.sort_unstable();
        touched.ends.sort_unstable();
        Ok(touched)
    }

    fn note(&mut self, new: &SnapshotView, key: &Key) -> Result<()> {
        let ino = key.inode().unwrap_or_default();
        self.inodes.insert(ino);
        for (table, list) in [(Table::Listing, &mut self.positions), (Table::Extent, &mut self.ends)] {
            if let Some(mut rest) = key.after(table)
                && new.bytes(&Table::Inode.at(ino))?.is_some()
            {
                list.push((Key::take_number(&mut rest)?, Key::take_number(&mut rest)?));
            }
        }
        Ok(())
    }
}

/// The part of a sorted list that is about `ino`.
fn about(list: &[(u64, u64)], ino: Ino) -> &[(u64, u64)] {
    &list[list.partition_point(|(of, _)| *of < ino.0)..list.partition_point(|(of, _)| *of <= ino.0)]
}

/// A range of a file that is otherwise than it was, with its new bytes unless it has become a hole.
type Piece = (Range<u64>, Option<Span>);

/// The pieces in which two lists of extents differ. Bytes are never overwritten, so the same span is the same bytes.
fn differences(old: &[Extent], new: &[Extent]) -> Vec<Piece> {
    let cuts = BTreeSet::from_iter(old.iter().chain(new).flat_map(|extent| [extent.start, extent.end()]));
    let mut pieces = Vec::<Piece>::new();
    for range in cuts.iter().zip(cuts.iter().skip(1)).map(|(start, end)| *start..*end) {
        let [was, is] = [old, new].map(|extents| {
            let extent = extents.get(extents.partition_point(|extent| extent.end() <= range.start));
            Some(extent?.within(&range)?.span)
        });
        match (pieces.last_mut().filter(|(last, _)| last.end == range.start), is) {
            _ if was == is => {}
            (Some((last, None)), None) => last.end = range.end,
            (Some((last, Some(span))), Some(next)) if (span.segment, span.end()) == (next.segment, next.offset) => {
                (last.end, span.len) = (range.end, span.len + next.len)
            }
            _ => pieces.push((range, is)),
        }
    }
    pieces
}

/// Takes each record in order, and with one of data or of a clone, the span of its bytes.
pub(super) type Visit<'a> = &'a mut dyn FnMut(Record, Option<Span>) -> Result<()>;

/// Takes each share of a delta's weight as it is done.
pub(super) type Advance<'a> = &'a mut dyn FnMut(u64);

/// The value of a listing: an inode, its kind and its name.
type Listed = (Ino, Kind, Vec<u8>);

/// The difference between two [`Scope`]s.
pub struct Delta<'a> {
    pub(super) fs: &'a Fs,
    /// Without one, everything is new.
    pub(super) base: Option<Scope>,
    pub(super) new: Scope,
    touched: Touched,
    /// Those of the touched inodes that are directories at either moment.
    directories: RoaringTreemap,
    clones: Clones,
    weight: u64,
}

impl Fs {
    /// `base` is older than `new`.
    pub fn delta(&self, base: Option<Scope>, new: Scope) -> Result<Delta<'_>> {
        let mut delta = Delta::unmeasured(self, base, new)?;
        delta.measure()?;
        Ok(delta)
    }

    /// Whether the files of now are as `snapshot` has them, as far as snapshots have them at all.
    pub(super) fn is_as_in(&self, snapshot: SnapshotId) -> Result<bool> {
        const DIFFERS: Error = Error::Posix(nix::errno::Errno::EEXIST);
        let mut delta = Delta::unmeasured(self, Some(Scope::of(snapshot, BTreeSet::new())), Scope::now())?;
        match delta.walk(&mut |_, _| Err(DIFFERS), &mut |_| ()) {
            Err(error) if error == DIFFERS => Ok(false),
            walked => walked.map(|()| true),
        }
    }
}

impl<'a> Delta<'a> {
    pub(super) fn unmeasured(fs: &'a Fs, base: Option<Scope>, new: Scope) -> Result<Delta<'a>> {
        let touched = Touched::between(&fs.transactions, base.as_ref().and_then(|base| base.snapshot), new.snapshot)?;
        let (directories, clones) = Default::default();
        let mut delta = Delta { fs, base, new, touched, directories, clones, weight: 0 };
        delta.find_directories()?;
        Ok(delta)
    }

    /// The work of sending it, in about bytes. Clones count in full.
    pub fn weight(&self) -> u64 {
        self.weight
    }

    /// Has shared bytes read for each file that has them.
    pub(super) fn forget_clones(&mut self) {
        self.clones = Clones::default();
    }

    /// Whether a directory is open in the base, and in the new scope.
    fn openness(&self, tree: &Tree, directory: Ino) -> Result<[bool; 2]> {
        let was_open = self.base.as_ref().map_or(Ok(false), |base| base.is_open(tree, directory))?;
        Ok([was_open, self.new.is_open(tree, directory)?])
    }

    /// Lists the touched directories, and touches all that lies in one which is open at only one of the moments.
    fn find_directories(&mut self) -> Result<()> {
        let mut inodes = std::mem::take(&mut self.touched.inodes);
        if let Some(base) = &self.base {
            inodes.extend(base.left_out.symmetric_difference(&self.new.left_out).map(|ino| ino.0));
        }
        for ino in &inodes {
            let view = self.fs.transactions.view();
            for scope in self.base.iter().chain([&self.new]) {
                if let Some(Inode { kind: Kind::Directory, .. }) =
                    scope.files(view.tree())?.get(&Table::Inode.at(ino))?
                {
                    self.directories.insert(ino);
                }
            }
        }
        let mut queue = if self.base.is_some() { self.directories.clone() } else { RoaringTreemap::new() };
        while let Some(directory) = queue.max().inspect(|last| _ = queue.remove(*last)).map(Ino) {
            let scope = match (self.openness(self.fs.transactions.view().tree(), directory)?, &self.base) {
                ([true, false], Some(base)) => base,
                ([false, true], _) => &self.new,
                _ => continue,
            };
            let mut subdirectories = Vec::new();
            self.list(scope, directory, &mut |_, (ino, kind, _)| {
                inodes.insert(ino.0);
                subdirectories.extend((kind == Kind::Directory).then_some(ino.0));
                Ok(())
            })?;
            queue.extend(subdirectories.into_iter().filter(|ino| self.directories.insert(*ino)));
        }
        self.touched.inodes = inodes;
        Ok(())
    }

    /// Adds up the weight, and notes the changed bytes that other extents have too.
    fn measure(&mut self) -> Result<()> {
        let (mut clones, mut weight) = (Clones::default(), 0_u64);
        for ino in self.touched.inodes.iter().map(Ino) {
            weight = weight.saturating_add(INODE_WEIGHT);
            let [old, Some(new)] = self.inodes(ino)? else { continue };
            self.pieces(ino, old.as_ref(), &new, &mut |(range, span)| {
                let Some(span) = span else { return Ok(()) };
                weight = weight.saturating_add(span.len.into());
                clones.note(&self.fs.transactions.view(), ino, Extent { start: range.start, span })
            })?;
        }
        (self.clones, self.weight) = (clones, weight);
        Ok(())
    }

    fn inodes(&self, ino: Ino) -> Result<[Option<Inode>; 2]> {
        let view = self.fs.transactions.view();
        let old = self.base.as_ref().map_or(Ok(None), |base| base.inode(view.tree(), ino))?;
        Ok([old, self.new.inode(view.tree(), ino)?])
    }

    /// Visits all the names that `scope` has in a directory, each after its position. No view is held meanwhile.
    fn list(&self, scope: &Scope, directory: Ino, visit: &mut dyn FnMut(u64, Listed) -> Result<()>) -> Result<()> {
        let mut after = 0;
        loop {
            let (view, mut names) = (self.fs.transactions.view(), Vec::new());
            let files = scope.files(view.tree())?;
            let end = Inode::load(&files, directory)?.last_position.saturating_add(1);
            directory::list(&files.ending_at(Table::Listing.at(directory.0).number(end)), directory, after, |entry| {
                names.push((entry.position, (entry.ino, entry.kind, entry.name.to_vec())));
                Ok(names.len() < AT_A_TIME)
            })?;
            drop(view);
            let next = names.get(AT_A_TIME - 1).map(|(position, _)| *position);
            names.into_iter().try_for_each(|(position, listed)| visit(position, listed))?;
            let Some(next) = next else { return Ok(()) };
            after = next;
        }
    }

    /// Visits the names that `own` has in a directory, and `other` does not.
    fn names_only_in(
        &self,
        [own, other]: [Option<&Scope>; 2],
        directory: Ino,
        visit: &mut dyn FnMut(u64, Listed) -> Result<()>,
    ) -> Result<()> {
        let is_open = |scope: &Scope| scope.is_open(self.fs.transactions.view().tree(), directory);
        let (own, other) = match (own, other) {
            (Some(own), _) if !is_open(own)? => return Ok(()),
            (Some(own), Some(other)) if is_open(other)? => (own, other),
            (Some(own), _) => return self.list(own, directory, visit),
            (None, _) => return Ok(()),
        };
        for (_, position) in about(&self.touched.positions, directory) {
            let (view, key) = (self.fs.transactions.view(), Table::Listing.at(directory.0).number(*position));
            let listed: Option<Listed> = own.files(view.tree())?.get(&key)?;
            let is_same = listed == other.files(view.tree())?.get(&key)?;
            drop(view);
            listed.filter(|_| !is_same).map_or(Ok(()), |listed| visit(*position, listed))?;
        }
        Ok(())
    }

    /// The ranges of a file of both moments that its changed extents cover, in order.
    fn changed_ranges(&self, base: &Scope, ino: Ino, size: u64) -> Result<Vec<Range<u64>>> {
        let mut ranges = Vec::new();
        for (_, end) in about(&self.touched.ends, ino) {
            let view = self.fs.transactions.view();
            for scope in [base, &self.new] {
                let value = scope.files(view.tree())?.bytes(&Table::Extent.at(ino.0).number(*end))?;
                let span = value.as_deref().map(Span::of_extent).transpose()?;
                ranges.extend(span.map(|span| end.saturating_sub(span.len.into())..size.min(*end)));
            }
        }
        ranges.retain(|range| !range.is_empty());
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, range| {
            next.start <= range.end && {
                range.end = range.end.max(next.end);
                true
            }
        });
        Ok(ranges)
    }

    /// Visits in order the pieces of a file that have changed. No view is held meanwhile.
    fn pieces(
        &self,
        ino: Ino,
        old: Option<&Inode>,
        new: &Inode,
        visit: &mut dyn FnMut(Piece) -> Result<()>,
    ) -> Result<()> {
        let base = self.base.as_ref().zip(old.filter(|old| old.kind == Kind::File));
        let ranges = match base {
            _ if new.kind != Kind::File => return Ok(()),
            Some((base, _)) => self.changed_ranges(base, ino, new.size)?,
            None => Vec::from_iter((new.stored > 0).then_some(0..new.size)),
        };
        for mut range in ranges {
            while !range.is_empty() {
                let view = self.fs.transactions.view();
                let extents = |(scope, inode): (&Scope, &Inode)| {
                    let end = Table::Extent.at(ino.0).number(inode.size.saturating_add(1));
                    scope.files(view.tree()).map(|files| files.ending_at(end))
                };
                let (before, after) = (base.map(extents).transpose()?, extents((&self.new, new))?);
                let mut step = range.clone();
                for files in before.iter().chain([&after]) {
                    step.end = extent::step_end(files, ino, &step, Load::new(true))?;
                }
                let old = before.map_or(Ok(Vec::new()), |files| extent::map(&files, ino, &step))?;
                let pieces = differences(&old, &extent::map(&after, ino, &step)?);
                drop(view);
                pieces.into_iter().try_for_each(&mut *visit)?;
                range.start = step.end;
            }
        }
        Ok(())
    }

    fn fields(&self, scope: &Scope, ino: Ino, inode: &Inode) -> Result<InodeFields> {
        let target = match inode.kind {
            Kind::Symlink => scope.files(self.fs.transactions.view().tree())?.get(&Table::Target.at(ino.0))?,
            _ => None,
        };
        Ok(InodeFields::of(ino, inode, target.unwrap_or_default()))
    }

    fn xattrs(&self, ino: Ino, sides: [Option<(&Scope, &Inode)>; 2], visit: Visit) -> Result<()> {
        let mut names = BTreeSet::new();
        for (scope, inode) in sides.into_iter().flatten().filter(|(_, inode)| inode.xattrs > 0) {
            names.extend(xattr_table::names(&scope.files(self.fs.transactions.view().tree())?, ino, inode)?);
        }
        for (number, name) in (0..).zip(names) {
            let [old, value] = sides.map(|side| {
                let Some((scope, inode)) = side else { return Ok(None) };
                xattr_table::get(&scope.files(self.fs.transactions.view().tree())?, ino, inode, &name)
            });
            if old? != value.clone()? {
                visit(Record::Xattr { ino, number, name, value: value? }, None)?;
            }
        }
        Ok(())
    }

    fn walk_inode(&self, ino: Ino, clones: &mut Clones, visit: Visit, advance: Advance) -> Result<()> {
        let [mut old, new] = self.inodes(ino)?;
        if old.take_if(|old| new.as_ref().is_none_or(|new| new.kind != old.kind)).is_some() {
            visit(Record::Remove { ino }, None)?;
        }
        let Some(new) = new else { return Ok(()) };
        let (base, fields, mut has_changed) =
            (self.base.as_ref().zip(old.as_ref()), self.fields(&self.new, ino, &new)?, false);
        let change: Visit = &mut |record, span| {
            has_changed = true;
            visit(record, span)
        };
        if base.map(|(base, old)| self.fields(base, ino, old)).transpose()?.as_ref() != Some(&fields) {
            change(Record::Inode { ino, is_new: old.is_none(), fields }, None)?;
        }
        self.xattrs(ino, [base, Some((&self.new, &new))], change)?;
        self.pieces(ino, old.as_ref(), &new, &mut |(range, span)| {
            let Some(span) = span else {
                return change(Record::Hole { ino, offset: range.start, len: range.end - range.start }, None);
            };
            for (record, span) in clones.records(ino, Extent { start: range.start, span }) {
                change(record, Some(span))?;
                advance(span.len.into());
            }
            Ok(())
        })?;
        if has_changed && !new.tag.is_excluded() {
            visit(Record::Check { ino, stored: new.stored, xattrs: new.xattrs }, None)?;
        }
        Ok(())
    }

    /// Gives `visit` every record in order, and tells `advance` of each share of the weight that is done.
    pub(super) fn walk(&mut self, visit: Visit, advance: Advance) -> Result<()> {
        let mut clones = std::mem::take(&mut self.clones);
        if let Some(base) = &self.base {
            clones.search(&self.fs.transactions, base, &self.touched.inodes)?;
        }
        let (base, new) = (self.base.as_ref(), Some(&self.new));
        for directory in self.directories.iter().map(Ino) {
            self.names_only_in([base, new], directory, &mut |number, (_, _, name)| {
                visit(Record::Unlink { directory, number, name }, None)
            })?;
        }
        for ino in self.touched.inodes.iter().map(Ino) {
            self.walk_inode(ino, &mut clones, visit, advance)?;
            advance(INODE_WEIGHT);
        }
        for directory in self.directories.iter().map(Ino) {
            self.names_only_in([new, base], directory, &mut |number, (ino, _, name)| {
                visit(Record::Link { directory, number, name, ino }, None)
            })?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::SegmentId;

    #[test]
    fn exactly_the_bytes_that_differ_are_in_a_piece() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let [old, new] = [(); 2].map(|()| {
                let (mut extents, mut start) = (Vec::new(), rng.u64(..3));
                while start < 30 {
                    let (offset, len) = (start as u32 + rng.u32(..2), rng.u32(1..8));
                    extents.push(Extent { start, span: Span { segment: SegmentId(rng.u64(..2)), offset, len } });
                    start += u64::from(len) + rng.u64(..2) * rng.u64(..4);
                }
                extents
            });
            let pieces = differences(&old, &new);
            assert!(pieces.windows(2).all(|two| two[0].0.end <= two[1].0.start));
            for at in 0..40 {
                let byte = |extents: &[Extent]| extents.iter().find_map(|it| Some(it.within(&(at..at + 1))?.span));
                let sent = pieces.iter().find(|(range, _)| range.contains(&at));
                let sent = sent.map(|(range, span)| span.map(|span| span.part((at - range.start) as u32, 1)));
                assert_eq!(sent, (byte(&old) != byte(&new)).then(|| byte(&new)));
            }
        }
    }
}
