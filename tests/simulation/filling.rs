//! The ways in which users fill a pool: with bytes, and with changes that only grow its metadata.

use anyhow::{Result, bail};
use peelfs::fs::{Ino, Rename};

use crate::operation::{Noise, Operation};
use crate::trial::Trial;

/// Enough files that their long names outgrow the reserve of a small disk.
const MANY: usize = 2000;
/// The length of the files that get holes.
const HOLED: usize = 8192;
/// More files than any small disk takes.
const ENDLESS: usize = 20_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Filling {
    Data,
    /// Files that are synced one by one, and so make small stripes.
    SyncedFiles,
    LongNames,
    Holes,
    /// Modes, owners and times.
    Attributes,
    Xattrs,
}

impl Filling {
    pub const ALL: [Filling; 6] = {
        use Filling::*;
        [Data, SyncedFiles, LongNames, Holes, Attributes, Xattrs]
    };
}

type Files = Vec<(Ino, String)>;

impl Trial {
    /// Fills the pool until it refuses data, and then does all that it still allows.
    pub fn fill(&mut self, how: Filling) -> Result<()> {
        self.tell(format!("filling with {how:?}"));
        self.crowded = true;
        let empty = match how {
            Filling::LongNames | Filling::Attributes => MANY,
            Filling::Xattrs => MANY / 4,
            _ => 0,
        };
        let empty: Files = (0..empty).filter_map(|_| self.file(0).transpose()).collect::<Result<_>>()?;
        let full = match how {
            Filling::SyncedFiles => self.write_until_full(&[30_000, 900], 1)?,
            Filling::Holes => self.write_until_full(&[HOLED], 64)?,
            _ => self.write_until_full(&[100_000, 5_000], 8)?,
        };
        let noise = Noise::new(&mut self.rig.rng, 3000);
        let changes = |(ino, name): (Ino, String)| match how {
            Filling::Data | Filling::SyncedFiles => Vec::new(),
            Filling::LongNames => {
                vec![Operation::Rename(
                    (Ino::ROOT, name.clone()),
                    (Ino::ROOT, format!("{name:_<240}")),
                    Rename::Replace,
                )]
            }
            Filling::Holes => (1..HOLED).step_by(32).map(|at| Operation::Punch(ino, at, 1)).collect(),
            Filling::Attributes => vec![Operation::Chmod(ino, 0o777), Operation::Stamp(ino)],
            Filling::Xattrs => vec![Operation::Xattr(ino, "user.filling".into(), Some(noise))],
        };
        let files = if how == Filling::Holes { full } else { empty };
        let mut refusals = 0;
        for (done, operation) in files.into_iter().flat_map(changes).enumerate() {
            refusals += usize::from(!self.perform(&operation)?);
            if done % 256 == 0 {
                self.sync()?;
            }
            if refusals == 20 {
                break;
            }
        }
        self.sync().map(drop)
    }

    /// Writes files of each length until one is refused, with a sync after every `batch`.
    fn write_until_full(&mut self, lengths: &[usize], batch: usize) -> Result<Files> {
        let mut files = Files::new();
        for len in lengths {
            while let Some(file) = self.file(*len)? {
                files.push(file);
                if files.len().is_multiple_of(batch) {
                    self.sync()?;
                    self.rig.chores();
                }
                if files.len() == ENDLESS {
                    bail!("the pool never fills");
                }
            }
        }
        Ok(files)
    }
}
