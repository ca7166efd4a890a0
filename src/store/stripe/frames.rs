//! Compression: a segment is cut into frames, which are compressed each alone, so that a read decodes little.
//!
//! Extents and counts go by the segment as it was written. Only its stripe knows of frames.

use std::cell::RefCell;
use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::disk::Buf;
use crate::error::{Error, Result};

pub const FRAME: usize = 32 << 10;
/// A compressed frame is padded to these, so that its length takes one byte of the stripe's record.
const UNIT: usize = FRAME / 256;
/// The length of a frame that is stored as it is.
const RAW: u8 = u8::MAX;
/// A compressed frame starts with its exact length.
const PREFIX: usize = 2;
/// After a frame that does not compress, the next is tried only if this many bytes at its end do.
const SAMPLE: usize = 1536;

/// The later ones compress more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Codec {
    Lz4,
    /// With its level.
    Zstd(u8),
}

impl Codec {
    /// The values of the setting `compress`, in words.
    pub const CHOICES: &str = "off, lz4, zstd, or zstd:1 to zstd:19";
    pub const LEVELS: std::ops::RangeInclusive<u8> = 1..=19;

    /// The codec that takes the place of a slow one while a commit is kept waiting.
    const HURRIED: Codec = Codec::Zstd(3);

    pub fn is_slow(self) -> bool {
        self > Codec::HURRIED
    }

    pub fn parse(text: &str) -> Option<Codec> {
        match text {
            "lz4" => Some(Codec::Lz4),
            "zstd" => Some(Codec::Zstd(1)),
            _ => {
                text.strip_prefix("zstd:")?.parse().ok().filter(|level| Codec::LEVELS.contains(level)).map(Codec::Zstd)
            }
        }
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Codec::Lz4 => f.write_str("lz4"),
            Codec::Zstd(level) => write!(f, "zstd:{level}"),
        }
    }
}

/// How each frame of a segment is to be compressed. Folders with different settings share segments, and so can share a
/// frame, which then gets the strongest codec that any of its bytes asks for.
#[derive(Default)]
pub struct FrameCodecs(Vec<Option<Codec>>);

impl FrameCodecs {
    /// One codec for all of a segment of `len` bytes.
    pub fn all(codec: Option<Codec>, len: usize) -> FrameCodecs {
        FrameCodecs(vec![codec; len.div_ceil(FRAME)])
    }

    /// Asks for `codec` for a range of the segment.
    pub fn ask(&mut self, range: Range<usize>, codec: Option<Codec>) {
        if codec.is_some() {
            let frames = range.start / FRAME..range.end.div_ceil(FRAME);
            self.0.resize(self.0.len().max(frames.end), None);
            self.0[frames].iter_mut().for_each(|own| *own = codec.max(*own));
        }
    }

    /// That of the frame with the byte at `offset`.
    pub fn at(&self, offset: usize) -> Option<Codec> {
        self.0.get(offset / FRAME).copied().flatten()
    }
}

/// How a segment was compressed.
#[derive(Clone, Serialize, Deserialize)]
pub struct Frames {
    pub codec: Codec,
    /// For each frame, one less than the units that it takes.
    sizes: Vec<u8>,
}

thread_local! {
    /// Making one takes longer than decoding a frame.
    static ZSTD: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

/// Compresses a frame into `output`, which has room for any, and returns the bytes that it took there.
type Encoder = Box<dyn FnMut(&[u8], &mut [u8]) -> Option<usize>>;

fn encoder(codec: Codec) -> Option<Encoder> {
    let Codec::Zstd(level) = codec else {
        return Some(Box::new(|frame, output| lz4_flex::compress_into(frame, output).ok()));
    };
    let mut zstd = zstd::bulk::Compressor::new(level.into()).ok()?;
    Some(Box::new(move |frame, output| zstd.compress_to_buffer(frame, output).ok()))
}

/// Whether the bytes come about as evenly as random ones do, which is several times as quick to tell as trying a codec.
/// Repeats make them less even, and counting makes them more so.
fn is_like_noise(sample: &[u8]) -> bool {
    let mut counts = [0_u32; 256];
    sample.iter().for_each(|byte| counts[usize::from(*byte)] += 1);
    let squares = counts.iter().map(|count| count * count).sum::<u32>() as usize;
    // Pearson's chi-squared, which for noise is 255 with a deviation of 23.
    (165..345).contains(&(256 * squares / sample.len() - sample.len()))
}

impl Frames {
    /// Compresses `segment`, unless no frame of it gets shorter. The buffer has `room` bytes, and zeros after the frames
    /// are left to the caller. Once it `is_hurried`, the remaining frames get a quick level in place of a slow one.
    pub fn compress(
        codecs: &FrameCodecs,
        segment: &[u8],
        room: usize,
        is_hurried: &dyn Fn() -> bool,
    ) -> Option<(Frames, Buf)> {
        let codec = codecs.0.iter().copied().max().flatten()?;
        let (mut encode, mut scratch) = (encoder(codec)?, vec![0; 2 * FRAME]);
        let (mut sizes, mut packed, mut done) = (Vec::new(), None::<Buf>, 0);
        let (mut in_use, mut strongest) = (codec, codec);
        for frame in segment.chunks(FRAME) {
            if strongest.is_slow() && is_hurried() {
                strongest = Codec::HURRIED;
            }
            // The frames of a stripe may differ in their level, but not in their format.
            let wanted = codecs.at(sizes.len() * FRAME).map(|own| own.max(Codec::Zstd(1)).min(strongest));
            if let Some(wanted) = wanted.filter(|wanted| *wanted != in_use) {
                (encode, in_use) = (encoder(wanted)?, wanted);
            }
            let sample = &frame[frame.len().saturating_sub(SAMPLE)..];
            let is_promising = wanted.is_some()
                && (sizes.last() != Some(&RAW)
                    || (!is_like_noise(sample) && encode(sample, &mut scratch).is_some_and(|len| len < sample.len())));
            let len = if is_promising { encode(frame, &mut scratch[PREFIX..]) } else { None };
            let padded = |len: usize| (PREFIX + len).next_multiple_of(UNIT);
            let stored = match len.filter(|len| padded(*len) < frame.len() - frame.len() / 32) {
                Some(len) => {
                    scratch[..PREFIX].copy_from_slice(&(len as u16).to_le_bytes());
                    scratch[PREFIX + len..padded(len)].fill(0);
                    sizes.push((padded(len) / UNIT - 1) as u8);
                    // Until now the frames lay where they do in the segment, so data that does not compress is not copied.
                    packed.get_or_insert_with(|| {
                        let mut packed = Buf::dirty(room);
                        packed[..done].copy_from_slice(&segment[..done]);
                        packed
                    });
                    &scratch[..padded(len)]
                }
                None => {
                    sizes.push(RAW);
                    frame
                }
            };
            packed.iter_mut().for_each(|packed| packed[done..][..stored.len()].copy_from_slice(stored));
            done += stored.len();
        }
        packed.map(|packed| (Frames { codec, sizes }, packed))
    }

    /// Whether these can be the frames of a segment of `len` bytes.
    pub fn fit(&self, len: usize) -> bool {
        let has_level = if let Codec::Zstd(level) = self.codec { Codec::LEVELS.contains(&level) } else { true };
        has_level && self.sizes.len() == len.div_ceil(FRAME) && self.packed_len(len) <= len
    }

    /// Where a frame is stored.
    fn start(&self, frame: usize) -> usize {
        self.sizes[..frame].iter().map(|size| u32::from(*size) + 1).sum::<u32>() as usize * UNIT
    }

    /// The bytes that a segment of `len` bytes takes.
    pub fn packed_len(&self, len: usize) -> usize {
        self.packed(&(0..len)).end
    }

    /// What the bytes before `offset` take, of a segment of `len` bytes. Those of one frame take the same each.
    pub fn weight(&self, offset: usize, len: usize) -> usize {
        let frame = offset.min(len - 1) / FRAME;
        let whole = (len - frame * FRAME).min(FRAME);
        let stored = ((usize::from(self.sizes[frame]) + 1) * UNIT).min(whole);
        self.start(frame) + (offset.min(len) - frame * FRAME) * stored / whole
    }

    /// The stored bytes that it takes to read `range` of the segment, which is not empty.
    pub fn packed(&self, range: &Range<usize>) -> Range<usize> {
        let (first, last) = (range.start / FRAME, (range.end - 1) / FRAME);
        let start = self.start(first) + if self.sizes[first] == RAW { range.start % FRAME } else { 0 };
        start..if self.sizes[last] == RAW { self.start(last) + range.end - last * FRAME } else { self.start(last + 1) }
    }

    /// The bytes of the segment that cannot be read without `packed`, if there are any.
    pub fn unpacked(&self, packed: &Range<usize>) -> Option<Range<usize>> {
        let (mut start, mut found) = (0, None::<Range<usize>>);
        for (frame, size) in self.sizes.iter().enumerate() {
            let stored = start..start + (usize::from(*size) + 1) * UNIT;
            let hit = stored.start.max(packed.start)..stored.end.min(packed.end);
            if !hit.is_empty() {
                let within = if *size == RAW { hit.start - start..hit.end - start } else { 0..FRAME };
                found =
                    Some(found.map_or(frame * FRAME + within.start, |found| found.start)..frame * FRAME + within.end);
            }
            start = stored.end;
        }
        found
    }

    /// Whether the bytes of `range` are stored as they are.
    pub fn is_raw(&self, range: &Range<usize>) -> bool {
        self.sizes[range.start / FRAME..range.end.div_ceil(FRAME)].iter().all(|size| *size == RAW)
    }

    /// Decodes a frame, which must fill `output` exactly, and cannot pass its end.
    fn decode(&self, stored: &[u8], output: &mut [u8]) -> Result<()> {
        let decoded = stored.split_first_chunk().and_then(|(len, rest)| {
            let bytes = rest.get(..u16::from_le_bytes(*len).into())?;
            match self.codec {
                Codec::Lz4 => lz4_flex::decompress_into(bytes, output).ok(),
                Codec::Zstd(_) => ZSTD.with_borrow_mut(|zstd| zstd.decompress_to_buffer(bytes, output).ok()),
            }
        });
        if decoded == Some(output.len()) { Ok(()) } else { Err(Error::Damaged("a compressed frame")) }
    }

    /// Fills `output` with `range` of a segment of `len` bytes, from the bytes that [`Frames::packed`] names.
    pub fn decompress(&self, mut packed: &[u8], range: Range<usize>, len: usize, output: &mut [u8]) -> Result<()> {
        for frame in range.start / FRAME..range.end.div_ceil(FRAME) {
            let whole = frame * FRAME..len.min((frame + 1) * FRAME);
            let wanted = whole.start.max(range.start)..whole.end.min(range.end);
            let (output, size) = (&mut output[wanted.start - range.start..][..wanted.len()], self.sizes[frame]);
            let stored;
            (stored, packed) = packed.split_at(if size == RAW { wanted.len() } else { (usize::from(size) + 1) * UNIT });
            if size == RAW {
                output.copy_from_slice(stored);
            } else if wanted == whole {
                self.decode(stored, output)?;
            } else {
                LAST.with_borrow_mut(|last| last.copy(self, stored, whole.len(), wanted.start - whole.start, output))?;
            }
        }
        Ok(())
    }
}

/// The frame that a thread last wanted a part of. Small files and small pieces of one frame tend to be read in a row.
#[derive(Default)]
struct Last {
    codec: Option<Codec>,
    stored: Vec<u8>,
    decoded: Vec<u8>,
}

thread_local! {
    static LAST: RefCell<Last> = RefCell::default();
}

impl Last {
    fn copy(&mut self, frames: &Frames, stored: &[u8], len: usize, from: usize, output: &mut [u8]) -> Result<()> {
        if (self.codec, &self.stored[..], self.decoded.len()) != (Some(frames.codec), stored, len) {
            self.codec = None;
            self.decoded.resize(len, 0);
            frames.decode(stored, &mut self.decoded)?;
            stored.clone_into(&mut self.stored);
            self.codec = Some(frames.codec);
        }
        output.copy_from_slice(&self.decoded[from..][..output.len()]);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Frames of noise and of text, and a last one that is short.
    fn sample(rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut bytes = Vec::new();
        for _ in 0..rng.usize(1..12) {
            let (len, most) = (rng.usize(1..3 * FRAME), if rng.bool() { 3 } else { u8::MAX });
            bytes.extend(std::iter::repeat_with(|| rng.u8(..=most)).take(len));
        }
        bytes
    }

    #[test]
    fn any_range_reads_back_from_just_the_bytes_that_it_is_said_to_need() {
        let (mut rng, mut compressed) = (fastrand::Rng::with_seed(1), 0);
        for codec in [Codec::Lz4, Codec::Zstd(1)].repeat(20) {
            let segment = sample(&mut rng);
            let Some((frames, packed)) =
                Frames::compress(&FrameCodecs::all(Some(codec), segment.len()), &segment, segment.len(), &|| false)
            else {
                continue;
            };
            assert!(frames.fit(segment.len()) && frames.packed_len(segment.len()) < segment.len());
            compressed += 1;
            for _ in 0..50 {
                let (start, lost) = (rng.usize(..segment.len()), rng.usize(..frames.packed_len(segment.len())));
                let range = start..segment.len().min(start + (1 << rng.u8(..18)));
                let (needed, mut output) = (frames.packed(&range), vec![0; range.len()]);
                frames.decompress(&packed[needed.clone()], range.clone(), segment.len(), &mut output).unwrap();
                assert!(output == segment[range.clone()]);
                let harmed = frames.unpacked(&(lost..lost + 1)).unwrap();
                assert_eq!(needed.contains(&lost), harmed.start < range.end && range.start < harmed.end);
            }
        }
        assert!(compressed > 20);
    }

    #[test]
    fn damaged_sizes_are_refused_or_stay_within_the_segment() {
        let (mut rng, mut outcomes) = (fastrand::Rng::with_seed(4), std::collections::BTreeSet::new());
        for codec in [Codec::Lz4, Codec::Zstd(1)].repeat(10) {
            let segment = sample(&mut rng);
            let Some((sound, packed)) =
                Frames::compress(&FrameCodecs::all(Some(codec), segment.len()), &segment, segment.len(), &|| false)
            else {
                continue;
            };
            for _ in 0..50 {
                let (mut frames, mut len, at) = (sound.clone(), segment.len(), rng.usize(..sound.sizes.len()));
                match rng.u8(..4) {
                    0 => frames.sizes.truncate(at),
                    1 => len = rng.usize(1..=len),
                    _ => frames.sizes[at] = rng.choice([0, RAW - 1, RAW]).unwrap(),
                }
                if !frames.fit(len) {
                    outcomes.insert(None);
                    continue;
                }
                let (start, whole) = (rng.usize(..len), frames.packed_len(len));
                let (needed, mut output) = (frames.packed(&(start..len)), vec![0; len - start]);
                assert!(needed.end <= whole && frames.weight(start, len) <= whole);
                outcomes.insert(Some(frames.decompress(&packed[needed], start..len, len, &mut output).is_ok()));
            }
        }
        assert_eq!(outcomes.len(), 3);
    }

    #[test]
    fn a_hurry_changes_the_level_of_the_later_frames_only() {
        let line = |number: usize| format!("{} {number}\n", number * 7919 % 1000).into_bytes();
        let segment: Vec<u8> = (0..).flat_map(line).take(4 * FRAME).collect();
        let compress = |codec, calm_frames: usize| {
            let asked = std::cell::Cell::new(0);
            Frames::compress(&FrameCodecs::all(Some(codec), segment.len()), &segment, segment.len(), &|| {
                asked.replace(asked.get() + 1) >= calm_frames
            })
            .unwrap()
        };
        let [(slow, _), (quick, _), (mixed, packed)] =
            [compress(Codec::Zstd(19), 4), compress(Codec::HURRIED, 4), compress(Codec::Zstd(19), 2)];
        assert!(slow.sizes[2..] != quick.sizes[2..] && mixed.sizes == [&slow.sizes[..2], &quick.sizes[2..]].concat());
        let mut output = vec![0; segment.len()];
        mixed.decompress(&packed, 0..segment.len(), segment.len(), &mut output).unwrap();
        assert!(output == segment);
    }

    #[test]
    fn noise_is_told_from_what_a_codec_can_shorten() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut noise = |len, most| Vec::from_iter(std::iter::repeat_with(|| rng.u8(..=most)).take(len));
        assert!((0..1000).filter(|_| is_like_noise(&noise(SAMPLE, u8::MAX))).count() > 990);
        let counting = (0..SAMPLE).map(|at| at as u8).collect();
        for sample in [noise(SAMPLE, 200), noise(SAMPLE / 2, u8::MAX).repeat(2), counting, vec![0; SAMPLE]] {
            assert!(!is_like_noise(&sample));
        }
    }

    #[test]
    fn a_frame_cannot_decode_to_more_or_less_than_its_length() {
        let mut rng = fastrand::Rng::with_seed(2);
        for codec in [Codec::Lz4, Codec::Zstd(1)] {
            let (frames, mut encode, mut stored) =
                (Frames { codec, sizes: Vec::new() }, encoder(codec).unwrap(), vec![0; 4 << 20]);
            for len in [FRAME - 1, FRAME + 1, 1 << 20, FRAME] {
                let taken = encode(&vec![1; len], &mut stored[PREFIX..]).unwrap();
                stored[..PREFIX].copy_from_slice(&(taken as u16).to_le_bytes());
                assert_eq!(frames.decode(&stored, &mut [0; FRAME]).is_ok(), len == FRAME);
            }
            for _ in 0..2000 {
                let mut garbled = stored[..256].to_vec();
                garbled[rng.usize(..40)] = rng.u8(..);
                let _ = frames.decode(&garbled, &mut [0; FRAME]);
            }
        }
    }
}
