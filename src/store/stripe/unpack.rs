//! From the bytes that a stripe stores back to those of its segment.

use std::ops::Range;

use super::Stripe;
use super::slice::Slice;
use crate::disk::Buf;
use crate::error::Result;

impl Stripe {
    /// The bytes of its data cells that it takes to read `range` of its segment.
    pub(in crate::store) fn packed(&self, range: &Range<usize>) -> Range<usize> {
        self.packing.frames.as_ref().filter(|_| !range.is_empty()).map_or(range.clone(), |frames| frames.packed(range))
    }

    /// What `range` of its segment takes in it.
    pub(in crate::store) fn weight(&self, range: Range<usize>) -> u32 {
        let before =
            |offset| self.packing.frames.as_ref().map_or(offset, |frames| frames.weight(offset, self.len as usize));
        (before(range.end) - before(range.start)) as u32
    }

    /// The bytes of its segment that cannot be read without these of its data cells.
    pub fn unpacked(&self, lost: &Range<u32>) -> Option<Range<u32>> {
        let Some(frames) = &self.packing.frames else { return Some(lost.clone()) };
        frames.unpacked(&(lost.start as usize..lost.end as usize)).map(|range| range.start as u32..range.end as u32)
    }

    /// `range` of its segment, from the bytes that [`Stripe::packed`] names.
    pub(in crate::store) fn unpack(&self, range: &Range<usize>, stored: Vec<Slice>) -> Result<Vec<Slice>> {
        let frames = self.packing.frames.as_ref().filter(|frames| !range.is_empty() && !frames.is_raw(range));
        let stored = match stored.len() {
            _ if self.packing.salt.is_none() && frames.is_none() => return Ok(stored),
            1 if self.packing.salt.is_none() => stored[0].clone(),
            _ => {
                let (packed, mut done) = (self.packed(range), 0);
                let mut joined = Buf::dirty(packed.len());
                for slice in stored {
                    self.keys.transcribe((packed.start + done) as u64, &slice, &mut joined[done..][..slice.len()]);
                    done += slice.len();
                }
                joined.into()
            }
        };
        let Some(frames) = frames else { return Ok(vec![stored]) };
        let mut output = Buf::dirty(range.len());
        frames.decompress(&stored, range.clone(), self.len as usize, &mut output)?;
        Ok(vec![output.into()])
    }
}
