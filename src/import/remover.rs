//! Deleting from the sources. Nothing else does.

use std::io;
use std::path::Path;

use rustix::fs::{AtFlags, unlinkat};
use rustix::io::Errno;

use super::Transfer;
use super::attributes::{SourceAttributes, set_mode};
use super::contents::{CHUNK_LEN, Contents};
use super::copier::Original;
use super::failure::Attempt;
use super::report::{ImportReport, Reason, Stay};
use super::source::{Source, SourceName};
use super::survey::SourceDirectory;
use super::tree::{Node, SourceTree, Stat};
use crate::fs::{Digester, FileDigest};

/// Removes `node`, also from a directory that its owner has made read-only.
fn unlink(node: &Node, flags: AtFlags) -> io::Result<()> {
    let unlink = || unlinkat(&node.directory, &node.name, flags);
    match unlink() {
        Err(Errno::ACCESS) => {
            let (directory, mode) = (Node::of_directory(&node.directory), Stat::of(&node.directory)?.mode);
            set_mode(&directory, mode | 0o200).map_err(|_| Errno::ACCESS)?;
            let unlinked = unlink();
            set_mode(&directory, mode).and(unlinked.map_err(Into::into))
        }
        unlinked => Ok(unlinked?),
    }
}

fn node_of(sources: &[Source], name: &SourceName) -> Result<Node, Stay> {
    sources[name.source].tree.node(&name.path).map_err(Stay::of_source)
}

/// Fails unless each name of `original` is still the file that was read, and nobody has that open for writing. Writers
/// are kept out for as long as the result lives.
pub fn check_unchanged(sources: &[Source], original: &Original) -> Result<Option<Contents>, Stay> {
    let mut lease = None;
    for name in &original.names {
        let node = node_of(sources, name)?;
        if original.stat.is_file() && lease.is_none() {
            lease = Some(Contents::open(&node, &original.stat)?);
        }
        if !node.stat_afresh().map_err(Stay::of_source)?.is_unchanged_since(&original.stat) {
            return Err(Reason::Changed.into());
        }
    }
    Ok(lease)
}

/// Reads `original` again, and fails unless it still has `digest`.
fn check_digest(sources: &[Source], original: &Original, digest: FileDigest) -> Attempt<()> {
    let contents = Contents::open(&node_of(sources, &original.names[0])?, &original.stat)?;
    let mut digester = Digester::new(original.stat.size);
    contents.read(&mut vec![0; original.stat.size.clamp(1, CHUNK_LEN as u64) as usize], |offset, bytes| {
        digester.update(offset, bytes);
        Ok(())
    })?;
    if digester.finish() == digest { Ok(()) } else { Err(Reason::Changed.into()) }
}

/// Deletes the names of `original`, whose copy is durable and was found to have `digest`, unless it has changed since.
pub fn remove_file(sources: &[Source], original: &Original, digest: Option<FileDigest>) -> Attempt<()> {
    if let Some(digest) = digest.filter(|_| !sources[original.names[0].source].has_exact_times) {
        check_digest(sources, original, digest)?;
    }
    let _lease = check_unchanged(sources, original)?;
    for name in &original.names {
        let node = node_of(sources, name)?;
        // Deleting one hard link changes the ctime of the others.
        if original.names.len() > 1 && !node.stat_afresh().map_err(Stay::of_source)?.has_contents_of(&original.stat) {
            return Err(Reason::Changed.into());
        }
        unlink(&node, AtFlags::empty()).map_err(|error| Reason::Undeletable.because(error))?;
    }
    Ok(())
}

/// Fails unless the target's directory at `path` has all that the source's has.
fn check_directory(source: &SourceTree, target: &SourceTree, path: &Path, transfer: Transfer) -> Result<(), Stay> {
    let read = |tree: &SourceTree| tree.node(path).and_then(|node| SourceAttributes::read(&node, node.stat()?));
    let original = read(source).map_err(Stay::of_source)?;
    let copy = read(target).map_err(|error| Reason::Unwritable.because(error))?;
    match &original.unsupported {
        Some(name) if transfer == Transfer::Move => {
            Err(Reason::Attributes.because(format_args!("a pool does not store {name}")))
        }
        _ if copy.stat.is_directory() && original.are_kept_by_directory(&copy) => Ok(()),
        _ => Err(Reason::Attributes.because("the directory in the pool has others")),
    }
}

/// Lists the names in one branch of a directory that came after it was copied. Says whether it is empty.
fn list_newcomers(source: &Source, path: &Path, report: &mut ImportReport) -> Result<bool, Stay> {
    let (_, listing) = source.list(path).map_err(Stay::of_source)?;
    for name in &listing.names {
        let full_path = source.tree.full_path(&path.join(name));
        if !report.lists_within(&full_path) {
            report.leave(full_path, Reason::Changed);
        }
    }
    Ok(listing.names.is_empty() && listing.excluded.is_empty())
}

/// Lists each of `directories` whose attributes the target lacks. A move removes the others if they are empty, except
/// for the sources themselves.
pub fn finish_directories(
    sources: &[Source],
    target: &SourceTree,
    directories: &[SourceDirectory],
    transfer: Transfer,
    report: &mut ImportReport,
) {
    for SourceDirectory { path, branches } in directories.iter().rev() {
        for &source in branches {
            let (source, is_top) = (&sources[source], path.parent().is_none());
            let mut finish = || {
                let is_empty = transfer == Transfer::Move && list_newcomers(source, path, report)?;
                if !is_top {
                    check_directory(&source.tree, target, path, transfer)?;
                }
                if !is_top && is_empty {
                    let removed = source.tree.node(path).and_then(|node| unlink(&node, AtFlags::REMOVEDIR));
                    removed.map_err(|error| Reason::Undeletable.because(error))?;
                }
                Ok::<(), Stay>(())
            };
            if let Err(stay) = finish() {
                report.leave(source.tree.full_path(path), stay);
            }
        }
    }
}
