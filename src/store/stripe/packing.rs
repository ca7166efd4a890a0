//! Between a segment as it was written and as its stripe holds it: compressed, and then encrypted.
//!
//! Both come before encoding, so repair and scrub work on the stored bytes and know of neither.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::frames::{FrameCodecs, Frames};
use super::geometry::Geometry;
use crate::crypto::Salt;
use crate::disk::{Buf, Keys};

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
    /// `segment` has zeros after its `len` bytes. `codecs` and `is_hurried` are as [`Frames::compress`] takes them.
    pub fn new(
        segment: &Arc<Buf>,
        len: usize,
        (codecs, is_hurried): (&FrameCodecs, &dyn Fn() -> bool),
        keys: &Keys,
        geometry: &Geometry,
    ) -> Packed {
        let ((salt, keys), padded) = (keys.fresh(), |len| geometry.layout.k() * geometry.cell_for(len).0);
        let (frames, bytes) = match Frames::compress(codecs, &segment[..len], padded(len), is_hurried) {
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
