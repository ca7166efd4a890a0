//! From a file to the stripes and the disks that its bytes lie on.

use super::{Ino, extent};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::meta::Map;
use crate::store::{Located, Pinned, Shared, View};

/// The extents that are looked at under one view, and about their bytes.
const PAGE: usize = 256;
const PAGE_BYTES: u64 = 64 << 20;

/// Bytes of a file that lie together in one segment, and if that is a gathered stripe, on one disk.
pub struct Stretch {
    /// Their offset in the file.
    pub start: u64,
    pub share: Shared,
    /// Absent while the segment is in memory or in the journal.
    pub stripe: Option<Pinned>,
    /// Their disk, if the stripe is a gathered one.
    pub home: Option<DiskId>,
}

impl Stretch {
    pub fn len(&self) -> u32 {
        self.share.span.len
    }

    pub fn end(&self) -> u64 {
        self.start + u64::from(self.len())
    }
}

/// The next few stretches of a file from `offset` on, in order. There are none at its end.
pub fn stretches(view: &View, files: &impl Map, ino: Ino, offset: u64) -> Result<Vec<Stretch>> {
    let (mut extents, mut bytes, mut found) = (Vec::new(), 0, Vec::new());
    extent::scan(files, ino, offset, |extent| {
        extents.extend(extent.within(&(offset..u64::MAX)));
        bytes += u64::from(extent.span.len);
        extents.len() < PAGE && bytes < PAGE_BYTES
    })?;
    for extent in extents {
        for share in view.shares(extent.span)? {
            let start = extent.at(share.span).start;
            match view.locate(share.place)? {
                Located::Memory(_) => found.push(Stretch { start, share, stripe: None, home: None }),
                Located::Striped(stripe, range) if stripe.is_gathered() => {
                    for (disk, part) in stripe.disks_of(&range) {
                        let (skipped, len) = ((part.start - range.start) as u32, part.len() as u32);
                        let (span, place) = (share.span.part(skipped, len), share.place.part(skipped, len));
                        let (start, share) = (start + u64::from(skipped), Shared { span, place, ..share });
                        found.push(Stretch { start, share, stripe: Some(stripe.clone()), home: Some(disk) });
                    }
                }
                Located::Striped(stripe, _) => found.push(Stretch { start, share, stripe: Some(stripe), home: None }),
            }
        }
    }
    // Callers go on from the end of the last, and would otherwise never be done.
    if found.last().is_some_and(|last| last.end() <= offset) { Err(Error::Damaged("an extent")) } else { Ok(found) }
}
