//! Digests of all that a snapshot has, by which two pools compare it. Every byte is read from the disks.

use serde::{Deserialize, Serialize};

use super::{Cursor, Delta, Record};
use crate::error::Result;
use crate::fs::provenance::short_hash;
use crate::fs::{Digester, Ino};
use crate::meta::encode;
use crate::store::Slice;

/// They come in ascending order: first one for each inode, and then one for the names of each directory that has any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InodeDigest {
    pub is_of_names: bool,
    pub ino: Ino,
    /// Absent if some of the file cannot be read.
    pub digest: Option<[u8; 16]>,
}

/// A digest that is being worked out. It does not depend on how a pool has cut up the data, or numbered the names.
struct Summer {
    subject: (bool, Ino),
    /// Takes the fields, the extended attributes, and where data begins and ends.
    facts: blake3::Hasher,
    contents: Digester,
    data_end: Option<u64>,
    names: u128,
    is_readable: bool,
}

impl Summer {
    fn new(subject: (bool, Ino)) -> Summer {
        let (facts, contents) = (blake3::Hasher::new(), Digester::new(0));
        Summer { subject, facts, contents, data_end: None, names: 0, is_readable: true }
    }

    fn add(&mut self, record: Record, bytes: Result<Vec<Slice>>) {
        match record {
            Record::Inode { ref fields, .. } => {
                self.contents = Digester::new(fields.size);
                self.facts.update(&encode(&record));
            }
            Record::Xattr { .. } => _ = self.facts.update(&encode(&record)),
            Record::Data { mut offset, len, .. } => {
                if self.data_end != Some(offset) {
                    self.facts.update(&encode(&(u8::MAX, self.data_end, offset)));
                }
                (self.data_end, self.is_readable) = (Some(offset + len), self.is_readable && bytes.is_ok());
                for slice in bytes.unwrap_or_default() {
                    self.contents.update(offset, &slice);
                    offset += slice.len() as u64;
                }
            }
            Record::Link { name, ino, .. } => {
                self.names = self.names.wrapping_add(u128::from_le_bytes(short_hash(&(name, ino))))
            }
            // A delta from nothing has none of the first three, and one without clones none of the fourth.
            Record::Unlink { .. } | Record::Remove { .. } | Record::Hole { .. } | Record::Clone { .. } => {}
            Record::Check { .. } => {}
        }
    }

    fn finish(self) -> InodeDigest {
        let all = (*self.facts.finalize().as_bytes(), self.contents.finish(), self.data_end, self.names);
        InodeDigest {
            is_of_names: self.subject.0,
            ino: self.subject.1,
            digest: self.is_readable.then(|| short_hash(&all)),
        }
    }
}

impl Delta<'_> {
    /// Gives `visit` the digests of a delta from nothing. `progress` is as for [`Delta::deliver`].
    pub fn digests(
        mut self,
        visit: &mut dyn FnMut(InodeDigest) -> Result<()>,
        progress: &dyn Fn(u64) -> Result<()>,
    ) -> Result<()> {
        self.forget_clones();
        let mut current: Option<Summer> = None;
        let mut add = |record: Record, bytes| {
            let subject = (matches!(record, Record::Link { .. }), record.subject());
            current.take_if(|summer| summer.subject != subject).map_or(Ok(()), |done| visit(done.finish()))?;
            current.get_or_insert_with(|| Summer::new(subject)).add(record, bytes);
            Ok(())
        };
        self.deliver(Cursor::default(), &mut add, progress)?;
        current.map_or(Ok(()), |last| visit(last.finish()))
    }
}
