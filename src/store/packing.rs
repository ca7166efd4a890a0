//! Between a segment as it was written and as its stripe holds it: compressed, and then encrypted.
//!
//! Both come before encoding, so repair and scrub work on the stored bytes and know of neither.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::frames::{Codec, Frames};
use super::geometry::Geometry;
use super::reader::Slice;
use super::stripe::Stripe;
use crate::crypto::Salt;
use crate::disk::{Buf, Keys};
use crate::error::Result;

/// What was done to a segment.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Packing {
    pub frames: Option<Frames>,
    pub salt: Option<Salt>,
}

impl Packing {
    /// The bytes that a segment of `len` bytes takes.
    pub fn packed_len(&self, len: usize) -> usize {
        self.frames.as_ref().map_or(len, |frames| frames.packed_len(len))
    }
}

/// A segment that is ready to be encoded.
pub struct Packed {
    /// With its padding.
    pub bytes: Arc<Buf>,
    /// As it was written.
    pub len: usize,
    pub packing: Packing,
    pub keys: Keys,
}

impl Packed {
    /// `segment` has zeros after its `len` bytes. `compression` is as [`Frames::compress`] takes it.
    pub fn new(
        segment: &Arc<Buf>,
        len: usize,
        compression: Option<(Codec, &dyn Fn() -> bool)>,
        keys: &Keys,
        geometry: &Geometry,
    ) -> Packed {
        let ((salt, keys), padded) = (keys.fresh(), |len| geometry.layout.k() * geometry.cell_for(len).0);
        let compress = |(codec, is_hurried)| Frames::compress(codec, &segment[..len], padded(len), is_hurried);
        let (frames, bytes) = match compression.and_then(compress) {
            Some((frames, mut bytes)) => {
                bytes.truncate(padded(frames.packed_len(len)));
                bytes[frames.packed_len(len)..].fill(0);
                keys.apply(0, &mut bytes);
                (Some(frames), Arc::new(bytes))
            }
            None if salt.is_some() => {
                let mut bytes = Buf::dirty(segment.len());
                keys.transcribe(0, segment, &mut bytes);
                (None, Arc::new(bytes))
            }
            None => (None, segment.clone()),
        };
        Packed { bytes, len, packing: Packing { frames, salt }, keys }
    }

    pub fn packed_len(&self) -> usize {
        self.packing.packed_len(self.len)
    }
}

impl Stripe {
    /// The bytes of its data cells that it takes to read `range` of its segment.
    pub(super) fn packed(&self, range: &Range<usize>) -> Range<usize> {
        self.packing.frames.as_ref().filter(|_| !range.is_empty()).map_or(range.clone(), |frames| frames.packed(range))
    }

    /// What `range` of its segment takes in it.
    pub(super) fn weight(&self, range: Range<usize>) -> u32 {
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
    pub(super) fn unpack(&self, range: &Range<usize>, stored: Vec<Slice>) -> Result<Vec<Slice>> {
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
