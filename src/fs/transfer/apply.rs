//! Making the change that one record asks for. Records come from another machine, so nothing in them is trusted.
//!
//! Each leaves every count right: of links, bytes and extended attributes. What only the whole can show, that each inode
//! has a name and can be reached from the root, is checked at the end of the stream by [`check_inode`].

use std::ops::Range;

use roaring::RoaringTreemap;

use super::{Cursor, InodeFields, Record};
use crate::error::{Error, Result};
use crate::fs::directory::{self, NameEntry, is_name};
use crate::fs::extent::{self, Extent, Load};
use crate::fs::inode::MAX_FILE_LEN;
use crate::fs::names::MAX_TARGET_LEN;
use crate::fs::xattr::{self, MAX_LIST_LEN, MAX_VALUE_LEN};
use crate::fs::{Ino, Inode, Kind, MAX_NAME_LEN, acl, links, tags, xattr_table};
use crate::meta::{Map, SnapshotId, SnapshotView, Table, Tree};
use crate::store::Txn;

/// The parent of a directory that has no name at the moment.
const DETACHED: Ino = Ino(0);
/// No more extended attributes than this have names that can be listed.
const MAX_XATTRS: u32 = (MAX_LIST_LEN / b"user.a\0".len()) as u32;

/// The error for a stream that breaks a rule.
pub(super) fn invalid(fault: impl std::fmt::Display) -> Error {
    Error::Failed(format!("the stream is refused, since {fault}"))
}

fn ensure(holds: bool, ino: Ino, fault: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(invalid(format_args!("inode {} {fault}", ino.0))) }
}

fn find(files: &impl Map, ino: Ino) -> Result<Inode> {
    files.get(&Table::Inode.at(ino.0))?.ok_or_else(|| invalid(format_args!("inode {} does not exist", ino.0)))
}

/// The refusal of a stream that would change what a former source has kept in `place`.
pub(super) fn own_files_at(place: &str) -> Error {
    Error::Failed(format!(
        "the target has files of its own at {place}, which backups used to leave out; set backup=off on that folder of the source again, and on none around it, or name an empty pool"
    ))
}

/// No old values are saved for what snapshots leave out, so a change to that could not be taken back.
fn check_included(inode: &Inode) -> Result<()> {
    if inode.tag.is_excluded() { Err(own_files_at("a folder with snapshots=off")) } else { Ok(()) }
}

/// An inode of this kind, whose contents may be changed.
fn open(tree: &Tree, ino: Ino, kind: Kind) -> Result<Inode> {
    let inode = find(tree, ino)?;
    ensure(inode.kind == kind, ino, "is of the wrong kind")?;
    check_included(&inode).map(|()| inode)
}

fn range_in(ino: Ino, inode: &Inode, offset: u64, len: u64) -> Result<Range<u64>> {
    let end = offset.saturating_add(len);
    ensure(len > 0 && end <= inode.size, ino, "is given an empty range, or one past its end").map(|()| offset..end)
}

/// Makes a hole of as much of `range` as one transaction takes. Returns where that ends.
fn punch_some(txn: &mut Txn, ino: Ino, inode: &mut Inode, range: Range<u64>) -> Result<u64> {
    let end = extent::step_end(txn.tree(), ino, &range, Load::new(true))?;
    extent::punch(txn, ino, inode, range.start..end).map(|()| end)
}

pub(super) fn drop_xattrs(tree: &mut Tree, ino: Ino, inode: &mut Inode) -> Result<()> {
    let names = xattr_table::names(tree, ino, inode)?;
    names.iter().try_for_each(|name| xattr_table::put(tree, ino, inode, name, None).map(drop))
}

fn unlink(tree: &mut Tree, parent: Ino, name: &[u8]) -> Result<()> {
    let mut outer = open(tree, parent, Kind::Directory)?;
    let entry = if is_name(name) { directory::find(tree, parent, name)? } else { None };
    let entry = entry.ok_or_else(|| invalid(format_args!("directory {} lacks a name that is to go", parent.0)))?;
    let mut inode = Inode::load(tree, entry.ino)?;
    directory::delete(tree, parent, name, entry);
    if inode.kind == Kind::Directory {
        (inode.parent, outer.links) = (DETACHED, outer.links.saturating_sub(1));
        outer.save(tree, parent);
    } else {
        inode.links = inode.links.saturating_sub(1);
    }
    inode.save(tree, entry.ino);
    // A file that keeps other names takes its tag from those, once the stream has ended.
    let mut other = None;
    if tree.folders().is_used() {
        links::directories(tree, entry.ino, |directory| Ok(other.replace(directory).is_some()))?;
    }
    other.into_iter().for_each(|directory| tags::enqueue(tree, directory));
    Ok(())
}

fn link(tree: &mut Tree, parent: Ino, name: &[u8], ino: Ino) -> Result<()> {
    let (mut outer, mut inode) = (open(tree, parent, Kind::Directory)?, find(tree, ino)?);
    ensure(is_name(name), ino, "is given a name that no file can have")?;
    ensure(directory::find(tree, parent, name)?.is_none(), ino, "is given a name that is taken")?;
    let count = if inode.kind == Kind::Directory {
        let is_free = ino != Ino::ROOT && ino != parent && inode.parent == DETACHED;
        ensure(is_free, ino, "is a directory, and is given a second name")?;
        inode.parent = parent;
        &mut outer.links
    } else {
        check_included(&inode)?;
        &mut inode.links
    };
    *count = count.checked_add(1).ok_or_else(|| invalid("an inode has too many links"))?;
    directory::put(tree, parent, name, NameEntry { ino, position: outer.next_position()? }, inode.kind);
    outer.save(tree, parent);
    inode.save(tree, ino);
    tags::name_added(tree, ino, parent)
}

fn check_fields(ino: Ino, fields: &InodeFields) -> Result<()> {
    let InodeFields { kind, mode, size, atime, mtime, ctime, born, target, .. } = fields;
    ensure(*mode <= 0o7777, ino, "has a mode past 7777")?;
    let is_time = [atime, mtime, ctime, born].iter().all(|time| time.nanos < 1_000_000_000);
    ensure(is_time, ino, "has a time whose nanoseconds make a second or more")?;
    let is_sound = match kind {
        Kind::File => *size <= MAX_FILE_LEN && target.is_empty(),
        Kind::Symlink => {
            (1..=MAX_TARGET_LEN).contains(&target.len()) && *size == target.len() as u64 && !target.contains(&0)
        }
        _ => *size == 0 && target.is_empty(),
    };
    ensure(is_sound, ino, "has a size or a symlink's target that is past the limit of its kind")
}

fn set_xattr(tree: &mut Tree, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Result<()> {
    let mut inode = find(tree, ino)?;
    check_included(&inode)?;
    let is_name = name.len() <= MAX_NAME_LEN && !name.contains(&0) && xattr::check_name(name).is_ok();
    ensure(is_name, ino, "has an extended attribute with a name that none can have")?;
    if let Some(value) = value {
        ensure(value.len() <= MAX_VALUE_LEN, ino, "has an extended attribute of more than 64 KiB")?;
        let is_acl = name == acl::ACCESS || name == acl::DEFAULT;
        ensure(!is_acl || acl::to_mode(value, &mut 0).is_ok(), ino, "has a malformed ACL")?;
    }
    xattr_table::put(tree, ino, &mut inode, name, value)?;
    // The new ones may come before the old ones have gone.
    ensure(inode.xattrs <= 2 * MAX_XATTRS, ino, "has too many extended attributes")?;
    inode.save(tree, ino);
    Ok(())
}

/// What the records of one stream are applied under.
pub(super) struct Applier {
    pub base: Option<SnapshotId>,
    pub next_inode: u64,
    /// Whether the sender's base lacks some folders, in which a file may have names that it does not know of.
    pub may_have_unknown_names: bool,
}

impl Applier {
    /// Does as much of `record` as one transaction takes, and returns where the stream is then. `at` is where it was.
    /// A clone must be the first change of its transaction, since snapshots get their old values only as that ends.
    pub fn apply(&self, txn: &mut Txn, record: &Record, data: &[u8], at: Cursor) -> Result<Cursor> {
        let ino = record.subject();
        ensure((Ino::ROOT.0..self.next_inode).contains(&ino.0), ino, "is outside the numbers of its snapshot")?;
        let rest = |range: Range<u64>| range.start.max(at.offset_in(ino))..range.end;
        let is_done = match *record {
            Record::Unlink { ref name, .. } => unlink(txn.tree(), ino, name).map(|()| true)?,
            Record::Remove { .. } => self.remove(txn, ino)?,
            Record::Inode { is_new, ref fields, .. } => self.set_fields(txn, ino, is_new, fields)?,
            Record::Xattr { ref name, ref value, .. } => {
                set_xattr(txn.tree(), ino, name, value.as_deref()).map(|()| true)?
            }
            Record::Hole { offset, len, .. } | Record::Data { offset, len, .. } | Record::Clone { offset, len, .. } => {
                let mut inode = open(txn.tree(), ino, Kind::File)?;
                let range = rest(range_in(ino, &inode, offset, len)?);
                let skipped = range.start - offset;
                let end = match *record {
                    Record::Hole { .. } => punch_some(txn, ino, &mut inode, range)?,
                    Record::Clone { is_in_base, from, from_offset, .. } => {
                        let is_earlier = from < ino || (from == ino && from_offset.saturating_add(len) <= offset);
                        let is_there = if is_in_base { self.base.is_some() } else { is_earlier };
                        ensure(is_there, ino, "is to share bytes that have not arrived")?;
                        let source = (self.base.filter(|_| is_in_base), from, from_offset.saturating_add(skipped));
                        share_some(txn, (ino, &mut inode), range, source)?
                    }
                    _ => extent::write(txn, ino, &mut inode, range.start, &data[skipped as usize..])
                        .map(|()| range.end)?,
                };
                inode.save(txn.tree(), ino);
                return Ok(Cursor::in_file(ino, end));
            }
            Record::Check { stored, xattrs, .. } => {
                let inode = find(txn.tree(), ino)?;
                let is_same = inode.tag.is_excluded() || (inode.stored, inode.xattrs) == (stored, xattrs);
                ensure(is_same, ino, "has not come out as the sender has it").map(|()| true)?
            }
            Record::Link { ref name, ino: child, .. } => link(txn.tree(), ino, name, child).map(|()| true)?,
        };
        Ok(if is_done { record.cursor() } else { at })
    }

    /// Says whether the inode has gone, or has more extents than one transaction takes.
    fn remove(&self, txn: &mut Txn, ino: Ino) -> Result<bool> {
        let mut inode = find(txn.tree(), ino)?;
        if inode.kind == Kind::Directory {
            let is_free = inode.parent == DETACHED && !txn.tree().has_any(&Table::Listing.at(ino.0))?;
            ensure(is_free && ino != Ino::ROOT, ino, "is to go, and still has or holds a name")?;
        } else if inode.links > 0 {
            return ensure(self.may_have_unknown_names, ino, "is to go, and still has a name").map(|()| true);
        }
        if inode.xattrs > 0 || inode.kind != Kind::Directory {
            check_included(&inode)?;
        }
        if inode.stored > 0 && punch_some(txn, ino, &mut inode, 0..u64::MAX)? < u64::MAX {
            inode.save(txn.tree(), ino);
            return Ok(false);
        }
        drop_xattrs(txn.tree(), ino, &mut inode)?;
        if inode.kind == Kind::Symlink {
            txn.tree().delete(Table::Target.at(ino.0));
        }
        txn.tree().delete(Table::Inode.at(ino.0));
        Ok(true)
    }

    /// Says whether they are set, or the file has more extents past its new end than one transaction takes.
    fn set_fields(&self, txn: &mut Txn, ino: Ino, is_new: bool, fields: &InodeFields) -> Result<bool> {
        check_fields(ino, fields)?;
        let mut inode = if is_new && ino != Ino::ROOT {
            ensure(txn.tree().bytes(&Table::Inode.at(ino.0))?.is_none(), ino, "is new, and exists already")?;
            let links = if fields.kind == Kind::Directory { 2 } else { 0 };
            Inode { links, parent: DETACHED, ..Inode::new(fields.kind, 0, 0, 0, fields.born) }
        } else {
            find(txn.tree(), ino)?
        };
        ensure(inode.kind == fields.kind, ino, "is of the wrong kind")?;
        // Snapshots do have the inode of a folder that they leave out.
        if inode.kind != Kind::Directory || inode.tag.folder.0 != ino.0 {
            check_included(&inode)?;
        }
        if is_new {
            drop_xattrs(txn.tree(), ino, &mut inode)?;
        }
        if fields.size < inode.size && punch_some(txn, ino, &mut inode, fields.size..u64::MAX)? < u64::MAX {
            inode.save(txn.tree(), ino);
            return Ok(false);
        }
        if fields.kind == Kind::Symlink {
            txn.tree().put(Table::Target.at(ino.0), &fields.target);
        }
        fields.laid_over(ino, inode).save(txn.tree(), ino);
        Ok(true)
    }
}

/// Gives `range` of a file as many bytes of another as one transaction takes. Returns where those end.
fn share_some(
    txn: &mut Txn,
    (ino, inode): (Ino, &mut Inode),
    range: Range<u64>,
    (snapshot, from, start): (Option<SnapshotId>, Ino, u64),
) -> Result<u64> {
    let len = extent::step_end(txn.tree(), ino, &range, Load::new(true))? - range.start;
    let files = SnapshotView::of(txn.tree(), snapshot)?;
    let source = find(&files, from)?;
    ensure(source.kind == Kind::File, from, "is of the wrong kind")?;
    check_included(&source)?;
    let end = extent::step_end(&files, from, &range_in(from, &source, start, len)?, Load::new(true))?;
    let (extents, len) = (extent::map(&files, from, &(start..end))?, end - start);
    extent::punch(txn, ino, inode, range.start..range.start + len)?;
    for extent in extents {
        extent::share(txn, ino, inode, Extent { start: extent.start - start + range.start, ..extent })?;
    }
    Ok(range.start + len)
}

/// Refuses an inode that a stream has left without a way to it. `reached` has directories that are known to have one.
pub(super) fn check_inode(tree: &Tree, ino: Ino, reached: &mut RoaringTreemap) -> Result<()> {
    let Some(inode) = tree.get::<Inode>(&Table::Inode.at(ino.0))? else { return Ok(()) };
    ensure(inode.links > 0, ino, "is left without a name")?;
    let names_len: usize = xattr_table::names(tree, ino, &inode)?.iter().map(|name| name.len() + 1).sum();
    ensure(names_len <= MAX_LIST_LEN, ino, "has extended attributes whose names take more than 64 KiB")?;
    let (mut chain, mut directory) = (RoaringTreemap::new(), ino);
    while inode.kind == Kind::Directory && directory != Ino::ROOT && !reached.contains(directory.0) {
        ensure(directory != DETACHED && chain.insert(directory.0), ino, "cannot be reached from the root")?;
        directory = Inode::load(tree, directory)?.parent;
    }
    *reached |= chain;
    Ok(())
}
