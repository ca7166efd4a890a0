//! Making the copy of one file in the staging directory, or finding the copy that an earlier run made.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::fs::{FileType, Mode, OFlags, mknodat, openat, symlinkat};

use super::Transfer;
use super::attributes::SourceAttributes;
use super::contents::{CHUNK_LEN, Contents};
use super::failure::{Attempt, ImportFailure};
use super::report::{Reason, Stay};
use super::source::SourceName;
use super::staging::Staging;
use super::tree::{Node, SourceTree, Stat};
use crate::fs::{Digester, FileDigest};

/// A file of the sources that is no directory, with all of its names there.
#[derive(Clone)]
pub struct Original {
    pub names: Vec<SourceName>,
    pub stat: Stat,
    /// The bytes of its data.
    pub len: u64,
}

/// A copy in the pool that has yet to be checked against its original.
pub struct CopyCandidate {
    pub original: Original,
    pub stat: Stat,
    /// Its name in the staging directory. One that was in the target already has none.
    pub staged: Option<Node>,
    /// Of the original's data, if the copy has to be read back.
    pub digest: Option<FileDigest>,
    /// An extended attribute that it lacks, since a pool does not store those.
    pub dropped: Option<String>,
}

pub struct Copier<'a> {
    target: &'a SourceTree,
    staging: &'a Staging,
    transfer: Transfer,
    buffer: Vec<u8>,
}

/// Hears of each further number of bytes that was read.
pub type OnRead<'a> = &'a mut dyn FnMut(u64);

impl<'a> Copier<'a> {
    pub fn new(target: &'a SourceTree, staging: &'a Staging, transfer: Transfer) -> Copier<'a> {
        Copier { target, staging, transfer, buffer: vec![0; CHUNK_LEN] }
    }

    /// What the target has under the names of `original`, which must all be one file.
    pub fn find_existing(&self, original: &Original) -> Attempt<Option<(Node, Stat)>> {
        let mut existing: Option<(Node, Stat)> = None;
        for name in &original.names {
            let node = self.target.node(&name.path).map_err(ImportFailure::of_write)?;
            let Some(stat) = node.find().map_err(ImportFailure::of_write)? else { continue };
            if self.target.is_foreign(&stat) || existing.get_or_insert((node, stat)).1.id != stat.id {
                return Err(Reason::Exists.into());
            }
        }
        Ok(existing)
    }

    /// Copies `original` from `node`, unless the target has an `existing` file, which then has to be its equal.
    pub fn copy(
        &mut self,
        node: &Node,
        original: Original,
        existing: Option<(Node, Stat)>,
        on_read: OnRead,
    ) -> Attempt<CopyCandidate> {
        let attributes = SourceAttributes::read(node, original.stat).map_err(Stay::of_source)?;
        let dropped = attributes.unsupported.clone();
        if let Some(name) = dropped.as_ref().filter(|_| self.transfer == Transfer::Move) {
            return Err(Reason::Attributes.because(format_args!("a pool does not store {name}")).into());
        }
        let contents = original.stat.is_file().then(|| Contents::open(node, &original.stat)).transpose()?;
        let is_compared = contents.is_some() && (existing.is_some() || self.transfer == Transfer::Move);
        let mut digester = is_compared.then(|| Digester::new(original.stat.size));
        let mut observe = |offset: u64, bytes: &[u8]| {
            digester.iter_mut().for_each(|digester| digester.update(offset, bytes));
            on_read(bytes.len() as u64);
        };
        let (stat, staged) = if let Some((copy, stat)) = existing {
            if !attributes.are_kept_by(
                &SourceAttributes::read(&copy, stat).map_err(|error| ImportFailure::of_pool(error, Reason::Exists))?,
            ) {
                return Err(Reason::Exists.into());
            }
            if let Some(contents) = contents {
                contents.read(&mut self.buffer, |offset, bytes| {
                    observe(offset, bytes);
                    Ok(())
                })?;
            }
            (stat, None)
        } else {
            let copy = self.staging.new_name();
            let made = match contents {
                Some(contents) => self.write_file(&copy, &attributes, contents, &mut observe),
                None => make_special(&copy, &attributes),
            };
            let stat = made.and_then(|()| attributes.give_to(&copy, self.staging.owner));
            (stat.inspect_err(|_| self.staging.discard(&copy))?, Some(copy))
        };
        Ok(CopyCandidate { original, stat, staged, digest: digester.map(Digester::finish), dropped })
    }

    fn write_file(
        &mut self,
        copy: &Node,
        attributes: &SourceAttributes,
        contents: Contents,
        observe: &mut dyn FnMut(u64, &[u8]),
    ) -> Attempt<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = openat(&copy.directory, &copy.name, flags, Mode::from_raw_mode(attributes.first_mode()));
        let (file, mut end) = (File::from(file.map_err(ImportFailure::of_write)?), 0);
        contents.read(&mut self.buffer, |offset, bytes| {
            observe(offset, bytes);
            end = offset + bytes.len() as u64;
            file.write_all_at(bytes, offset).map_err(ImportFailure::of_write)
        })?;
        if end < attributes.stat.size {
            file.set_len(attributes.stat.size).map_err(ImportFailure::of_write)
        } else {
            Ok(())
        }
    }
}

/// Makes a symlink, FIFO, socket or device.
fn make_special(copy: &Node, attributes: &SourceAttributes) -> Attempt<()> {
    let (stat, mode) = (&attributes.stat, Mode::from_raw_mode(attributes.first_mode()));
    match stat.kind {
        FileType::Symlink => symlinkat(&attributes.link, &copy.directory, &copy.name),
        kind => mknodat(&copy.directory, &copy.name, kind, mode, stat.device),
    }
    .map_err(ImportFailure::of_write)
}
