//! What differs between two moments, found from the old values that were saved between them.

use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

use super::links::{self, LinkName};
use super::{Fs, Ino, Inode, Kind};
use crate::error::{Result, fail};
use crate::meta::{Key, Map, Search, SnapshotId, SnapshotView, Table, Tree};
use crate::store::Transactions;

const AT_A_TIME: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Change {
    Removed,
    Added,
    Renamed,
    Modified,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Difference {
    /// From the root, as it is at the second moment unless it was removed.
    pub path: Vec<u8>,
    pub change: Change,
    /// The path that it was renamed from.
    pub from: Option<Vec<u8>>,
    /// The size of a regular file at each of the two moments, if it has this name then.
    pub sizes: [Option<u64>; 2],
}

/// Two snapshots, of which either may be now.
#[derive(Clone, Copy)]
struct Pair([Option<SnapshotId>; 2]);

/// The inodes that may differ, and those of them whose extents or attributes do.
#[derive(Default)]
struct Touched {
    inodes: RoaringTreemap,
    rewritten: RoaringTreemap,
}

impl Pair {
    fn moments(self, tree: &Tree) -> Result<[SnapshotView<'_>; 2]> {
        Ok([SnapshotView::of(tree, self.0[0])?, SnapshotView::of(tree, self.0[1])?])
    }

    fn touched(self, transactions: &Transactions) -> Result<Touched> {
        let (mut touched, mut ends) = (Touched::default(), self.0.map(|id| id.unwrap_or(SnapshotId::END)));
        ends.sort();
        let mut search = Search::between(ends[0], ends[1]);
        while !search.is_over() {
            let view = transactions.view();
            let [one, other] = self.moments(view.tree())?;
            for key in search.next(view.tree(), AT_A_TIME)?.into_iter().map(|old| old.key) {
                let ino = key.inode().unwrap_or_default();
                touched.inodes.insert(ino);
                let is_content = key.after(Table::Extent).or(key.after(Table::Xattr)).is_some();
                if is_content && !touched.rewritten.contains(ino) && one.bytes(&key)? != other.bytes(&key)? {
                    touched.rewritten.insert(ino);
                }
            }
        }
        let mut next = transactions.view().tree().timeline().get(ends[0]).map(|earlier| earlier.next_inode);
        while let Some(first) = next.take() {
            let (view, mut left) = (transactions.view(), AT_A_TIME);
            let later = SnapshotView::of(view.tree(), Some(ends[1]).filter(|id| *id != SnapshotId::END))?;
            later.scan(&Table::Inode.key(), &Table::Inode.at(first), |mut rest, _| {
                let ino = Key::take_number(&mut rest)?;
                touched.inodes.insert(ino);
                left -= 1;
                next = ino.checked_add(1).filter(|_| left == 0);
                Ok(left > 0)
            })?;
        }
        Ok(touched)
    }

    fn compare(self, tree: &Tree, ino: Ino, is_rewritten: bool) -> Result<Vec<Difference>> {
        let [old, new] = &self.moments(tree)?;
        let inodes: [Option<Inode>; 2] = [old.get(&Table::Inode.at(ino.0))?, new.get(&Table::Inode.at(ino.0))?];
        // No snapshot will have what is in such a folder now.
        if !new.is_past() && inodes[1].as_ref().is_some_and(|inode| inode.tag.is_excluded()) {
            return Ok(Vec::new());
        }
        let sizes = inodes.map(|inode| inode.filter(|inode| inode.kind == Kind::File).map(|inode| inode.size));
        let (before, after) = (links::names(old, ino)?, links::names(new, ino)?);
        let paths = |files, names: &[LinkName], except: &[LinkName]| -> Result<Vec<Vec<u8>>> {
            let except: std::collections::BTreeSet<_> = except.iter().collect();
            names.iter().filter(|name| !except.contains(name)).map(|name| links::path(files, name.clone())).collect()
        };
        let (mut gone, mut found) = (paths(old, &before, &after)?.into_iter(), Vec::new());
        for (path, from) in paths(new, &after, &before)?.into_iter().map(|path| (path, gone.next())) {
            let (change, sizes) =
                if from.is_some() { (Change::Renamed, sizes) } else { (Change::Added, [None, sizes[1]]) };
            found.push(Difference { path, change, from, sizes });
        }
        found.extend(gone.map(|path| Difference {
            path,
            change: Change::Removed,
            from: None,
            sizes: [sizes[0], None],
        }));

        let is_in_both = ino == Ino::ROOT || !(before.is_empty() || after.is_empty());
        if is_in_both && (is_rewritten || traits(&Inode::load(old, ino)?) != traits(&Inode::load(new, ino)?)) {
            let all = if ino == Ino::ROOT { vec![b"/".into()] } else { paths(new, &after, &[])? };
            found.extend(all.into_iter().map(|path| Difference { path, change: Change::Modified, from: None, sizes }));
        }
        Ok(found)
    }
}

/// What counts as a change of an inode. A directory's time follows its names, which are listed themselves.
fn traits(inode: &Inode) -> impl PartialEq + use<> {
    (inode.mode, inode.uid, inode.gid, inode.size, (inode.kind != Kind::Directory).then_some(inode.mtime))
}

impl Fs {
    /// Gives `found` the differences from snapshot `old` to `new`, or to now, some at a time and in no order.
    pub fn diff(
        &self,
        old: SnapshotId,
        new: Option<SnapshotId>,
        mut found: impl FnMut(Vec<Difference>) -> Result<()>,
    ) -> Result<()> {
        if new.is_none() && self.transactions.view().tree().timeline().is_blank() {
            fail!("the pool has no files to compare until its first backup is whole");
        }
        let pair = Pair([Some(old), new.or(self.transactions.view().tree().timeline().stand_in())]);
        let (touched, mut some) = (pair.touched(&self.transactions)?, Vec::new());
        for ino in &touched.inodes {
            some.extend(pair.compare(self.transactions.view().tree(), Ino(ino), touched.rewritten.contains(ino))?);
            if some.len() >= AT_A_TIME {
                found(std::mem::take(&mut some))?;
            }
        }
        found(some)
    }
}
