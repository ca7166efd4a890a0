//! Which disks the data of files lies on, and whether they still give it.

use std::collections::BTreeSet;

use nix::errno::Errno;

use super::shown::Shown;
use super::stretches::stretches;
use super::{Fs, Ino, Kind, Seek, names};
use crate::disk::DiskId;
use crate::error::{Error, Result};

/// The bytes that are read at a time.
const READ: usize = 1 << 20;

#[derive(Default)]
pub struct Whereabouts {
    /// The disks that a healthy read of the data goes to.
    pub disks: BTreeSet<DiskId>,
    /// Whether some of it is in no stripe yet. The journal that carries it is on every disk.
    pub is_unsealed: bool,
    /// Whether some file of it is not gathered.
    pub is_scattered: bool,
}

impl Fs {
    fn add_whereabouts(&self, file: Ino, found: &mut Whereabouts) -> Result<()> {
        let (mut offset, mut homes) = (0, BTreeSet::new());
        loop {
            let view = self.transactions.view();
            let (Shown { files, ino }, _) = Shown::file(view.tree(), file)?;
            let page = stretches(&view, &files, ino, offset)?;
            for stretch in &page {
                let parts = stretch.stripe.iter().flat_map(|stripe| stripe.disks_of(&stretch.share.place.range()));
                found.disks.extend(parts.map(|(disk, _)| disk));
                found.is_unsealed |= stretch.stripe.is_none();
                homes.insert(stretch.home);
            }
            let Some(last) = page.last() else { break };
            offset = last.end();
        }
        found.is_scattered |= homes.len() > 1 || homes.contains(&None);
        Ok(())
    }

    /// Those of a file, or of all the files below a directory.
    pub fn whereabouts(&self, ino: Ino) -> Result<Whereabouts> {
        let mut found = Whereabouts::default();
        match self.inode(ino)?.kind {
            Kind::File => self.add_whereabouts(ino, &mut found)?,
            Kind::Directory => self.visit_files(ino, |_, file| self.add_whereabouts(file, &mut found))?,
            _ => {}
        }
        Ok(found)
    }

    /// Reads all the data of a file, and says whether every byte could be had.
    pub fn is_readable(&self, file: Ino) -> Result<bool> {
        let mut offset = 0;
        loop {
            offset = match self.seek(file, offset, Seek::Data) {
                Err(Error::Posix(Errno::ENXIO)) => return Ok(true),
                data => data?,
            };
            match self.read(file, offset, READ) {
                Err(Error::Lost | Error::Damaged(_)) => return Ok(false),
                read => offset += read?.len().max(1) as u64,
            }
        }
    }

    /// Visits each name of a regular file below `top`, with its path from there. One that is deleted meanwhile is passed over.
    pub fn visit_files(&self, top: Ino, mut visit: impl FnMut(&[u8], Ino) -> Result<()>) -> Result<()> {
        names::walk(&self.transactions, top, |path, ino, kind| match kind {
            Kind::File => super::usage::unless_gone(visit(path, ino)).map(drop),
            _ => Ok(()),
        })
    }
}
