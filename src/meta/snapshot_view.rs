//! Reading the tables of the filesystem as they are now, or as a snapshot has them.

use std::iter::Peekable;
use std::slice;

use nix::errno::Errno;
use serde::de::DeserializeOwned;

use super::entries::decode;
use super::key::{Key, Table};
use super::old::{self, Old};
use super::timeline::SnapshotId;
use super::tree::Tree;
use crate::error::Result;

/// A scan reads the old values of this many keys ahead at first, and then of more and more.
const FIRST_LOOKAHEAD: usize = 4;
const MAX_LOOKAHEAD: usize = 256;

/// What can be read like a [`Tree`].
pub trait Map {
    fn get<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<T>>;

    fn scan(&self, prefix: &Key, from: &Key, visit: impl FnMut(&[u8], &[u8]) -> Result<bool>) -> Result<()>;
}

impl Map for Tree {
    fn get<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<T>> {
        Tree::get(self, key)
    }

    fn scan(&self, prefix: &Key, from: &Key, visit: impl FnMut(&[u8], &[u8]) -> Result<bool>) -> Result<()> {
        Tree::scan(self, prefix, from, visit)
    }
}

#[derive(Clone)]
pub struct SnapshotView<'a> {
    tree: &'a Tree,
    /// With the first inode that it does not have.
    snapshot: Option<(SnapshotId, u64)>,
    end: Option<Key>,
    /// Whether the patches of the rollback under way lie over it.
    is_patched: bool,
}

/// The end of a key, and the value or absence that takes the place of its present one.
type Overlaid = (Vec<u8>, Option<Vec<u8>>);

/// The ends of some keys with the old values that a snapshot has of them, and the key at which the look stopped.
#[derive(Default)]
struct Look {
    values: Vec<Overlaid>,
    stop: Option<Vec<u8>>,
}

impl<'a> SnapshotView<'a> {
    /// Without a snapshot it is now. One that was deleted is an error, since its old values may have gone.
    pub fn of(tree: &'a Tree, snapshot: Option<SnapshotId>) -> Result<SnapshotView<'a>> {
        let find = |id| tree.timeline().get(id).map(|snapshot| (id, snapshot.next_inode)).ok_or(Errno::ESTALE);
        Ok(SnapshotView { tree, snapshot: snapshot.map(find).transpose()?, end: None, is_patched: false })
    }

    /// This view under the patches of the rollback that is under way: values of keys that come before any others.
    pub fn patched(self) -> SnapshotView<'a> {
        SnapshotView { is_patched: true, ..self }
    }

    pub fn is_past(&self) -> bool {
        self.snapshot.is_some()
    }

    /// Whether this is a snapshot that may leave some folders out. What it reads of their keys means nothing.
    pub fn may_exclude(&self) -> bool {
        self.is_past() && self.tree.folders().is_used()
    }

    /// Tells a scan that the snapshot has no key from `end` on, which spares it passing over all that came later.
    pub fn ending_at(&self, end: Key) -> SnapshotView<'a> {
        SnapshotView { end: Some(end), ..self.clone() }
    }

    /// The bytes of a value.
    pub fn bytes(&self, key: &Key) -> Result<Option<Vec<u8>>> {
        if self.is_patched
            && let Some(value) = self.tree.get(&Table::Patch.key().name(key))?
        {
            return Ok(value);
        }
        let old = match self.snapshot {
            Some((_, next_inode)) if key.inode().is_none_or(|inode| inode >= next_inode) => return Ok(None),
            Some((id, _)) => old::find(self.tree, key, id, |old| (old.last >= id).then(|| old.value.map(Vec::from)))?,
            None => None,
        };
        old.flatten().map_or_else(|| self.tree.bytes(key), Ok)
    }

    fn look(
        &self,
        id: SnapshotId,
        (prefix, from): (&Key, &Key),
        keys: usize,
        is_in: impl Fn(&[u8]) -> bool,
    ) -> Result<Look> {
        let (mut look, mut current, mut left) = (Look::default(), None, keys);
        self.tree.scan(&old::below(prefix), &old::below(from), |rest, entry| {
            let old = Old::parse(rest, entry)?;
            if current.as_deref() != Some(old.rest) {
                if !is_in(old.rest) || left == 0 {
                    look.stop = is_in(old.rest).then(|| old.rest.into());
                    return Ok(false);
                }
                (current, left) = (Some(old.rest.to_vec()), left - 1);
            }
            if (old.first..=old.last).contains(&id) {
                look.values.push((old.rest.into(), old.value.map(Vec::from)));
            }
            Ok(true)
        })?;
        Ok(look)
    }
}

impl Map for SnapshotView<'_> {
    fn get<T: DeserializeOwned>(&self, key: &Key) -> Result<Option<T>> {
        let is_plain = !self.is_past() && !self.is_patched;
        if is_plain { self.tree.get(key) } else { self.bytes(key)?.map(|bytes| decode(&bytes)).transpose() }
    }

    fn scan(&self, prefix: &Key, from: &Key, mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>) -> Result<()> {
        if !self.is_patched {
            return self.scan_unpatched(prefix, from, visit);
        }
        let mut patches = Vec::<Overlaid>::new();
        self.tree.scan(&Table::Patch.key().name(prefix), &Table::Patch.key().name(from), |rest, value| {
            patches.push((rest.into(), decode(value)?));
            Ok(true)
        })?;
        let (mut patches, mut goes_on) = (patches.iter().peekable(), true);
        let mut give = |rest: &[u8], value: Option<&[u8]>| -> Result<bool> {
            goes_on = goes_on && value.map_or(Ok(true), |value| visit(rest, value))?;
            Ok(goes_on)
        };
        self.scan_unpatched(prefix, from, |rest, value| overlay(&mut patches, rest, value, &mut give))?;
        patches.try_for_each(|(rest, value)| give(rest, value.as_deref()).map(drop))
    }
}

/// Gives an entry of a scan to `give`, after the entries of `over` that come before it. One with its key takes its place.
fn overlay(
    over: &mut Peekable<slice::Iter<Overlaid>>,
    rest: &[u8],
    value: &[u8],
    give: &mut impl FnMut(&[u8], Option<&[u8]>) -> Result<bool>,
) -> Result<bool> {
    while let Some((earlier, value)) = over.next_if(|(key, _)| &key[..] < rest) {
        give(earlier, value.as_deref())?;
    }
    give(rest, over.next_if(|(key, _)| key == rest).map_or(Some(value), |(_, own)| own.as_deref()))
}

impl SnapshotView<'_> {
    fn scan_unpatched(
        &self,
        prefix: &Key,
        from: &Key,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let Some((id, next_inode)) = self.snapshot else { return self.tree.scan(prefix, from, visit) };
        let newer = Key::from(&prefix[..1]).number(next_inode);
        let end = self.end.as_ref().map_or(&newer, |end| end.min(&newer));
        let is_in = |rest: &[u8]| prefix.iter().chain(rest).lt(end.iter());
        let (mut from, mut keys) = (from.clone(), FIRST_LOOKAHEAD);
        loop {
            let Look { values, stop } = self.look(id, (prefix, &from), keys, is_in)?;
            let (mut old, mut goes_on) = (values.iter().peekable(), true);
            let mut give = |rest: &[u8], value: Option<&[u8]>| -> Result<bool> {
                goes_on = goes_on && value.map_or(Ok(true), |value| visit(rest, value))?;
                Ok(goes_on)
            };
            self.tree.scan(prefix, &from, |rest, value| {
                if !is_in(rest) || stop.as_deref().is_some_and(|stop| rest >= stop) {
                    return Ok(false);
                }
                overlay(&mut old, rest, value, &mut give)
            })?;
            old.try_for_each(|(rest, value)| give(rest, value.as_deref()).map(drop))?;
            match stop.map(|stop| prefix.clone().name(&stop)) {
                Some(stop) if goes_on && stop > from => (from, keys) = (stop, (4 * keys).min(MAX_LOOKAHEAD)),
                _ => return Ok(()),
            }
        }
    }
}
