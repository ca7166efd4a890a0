//! The objects that make up a file. Each write is a piece, and where pieces overlap the later one counts.

use std::ops::Range;

use super::Object;
use crate::disk::{Area, Name, Serial};

/// Counts the leases of a bucket. Each piece bears that of its writer.
pub type Term = u32;

/// No file is longer, so no sum of an offset and a length overflows.
const MAX_FILE_LEN: u64 = 1 << 48;

/// They sort in the order that they were written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Piece {
    pub term: Term,
    /// Counts the writes of a term.
    pub number: u64,
    pub offset: u64,
    pub len: u64,
}

/// What the keys of an area's pieces start with.
pub fn folder(area: Area) -> String {
    format!("{}/", if area == Area::Root { "labels" } else { area.directory() })
}

/// What the keys of one file's pieces start with.
pub fn key_prefix(name: &Name) -> String {
    format!("{}{}_", folder(name.area), name.file)
}

/// The serial that a shard's name starts with.
pub fn serial_of(file: &str) -> Option<Serial> {
    Serial::parse(file.split_once('.')?.0)
}

impl Piece {
    pub fn end(&self) -> u64 {
        self.offset + self.len
    }

    pub fn covers(&self, other: &Piece) -> bool {
        self > other && self.offset <= other.offset && other.end() <= self.end()
    }

    pub fn key(&self, name: &Name) -> String {
        format!("{}{:x}_{:x}_{:x}", key_prefix(name), self.term, self.number, self.offset)
    }

    /// Reads exactly what [`Piece::key`] writes. Any other object is somebody else's.
    pub fn parse(area: Area, object: &Object) -> Option<(Name, Piece)> {
        let mut words = object.key.strip_prefix(&folder(area))?.split('_');
        let name = area.file(words.next()?);
        let mut number = || u64::from_str_radix(words.next()?, 16).ok();
        let piece = Piece { term: number()?.try_into().ok()?, number: number()?, offset: number()?, len: object.len };
        let is_plain = name.file.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
        let is_ours = is_plain && (area != Area::Shards || serial_of(&name.file).is_some());
        (is_ours && piece.offset.max(piece.len) < MAX_FILE_LEN && piece.key(&name) == object.key)
            .then_some((name, piece))
    }
}

pub fn file_len(pieces: &[Piece]) -> u64 {
    pieces.iter().map(Piece::end).max().unwrap_or(0)
}

/// Which piece has each part of `range`, in the order of the file. `pieces` are sorted. What none has reads as zeros.
pub fn overlay(pieces: &[Piece], range: Range<u64>) -> Vec<(Range<u64>, Piece)> {
    let (mut found, mut gaps) = (Vec::new(), vec![range]);
    for piece in pieces.iter().rev() {
        let overlaps = |gap: &mut Range<u64>| gap.start.max(piece.offset) < gap.end.min(piece.end());
        for gap in Vec::from_iter(gaps.extract_if(.., overlaps)) {
            let part = gap.start.max(piece.offset)..gap.end.min(piece.end());
            gaps.extend([gap.start..part.start, part.end..gap.end].into_iter().filter(|rest| !rest.is_empty()));
            found.push((part, *piece));
        }
    }
    found.sort_by_key(|(part, _)| part.start);
    found
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_its_own_keys_are_read() {
        let parse = |key: &str| Piece::parse(Area::Shards, &Object { key: key.into(), len: 7, age: None });
        let piece = Piece { term: 26, number: 3, offset: 4096, len: 7 };
        assert_eq!(
            parse("shards/0000010000000002.4_1a_3_1000"),
            Some((Area::Shards.file("0000010000000002.4"), piece))
        );
        for end in ["", "_1a_3", "_1A_3_0", "_01_3_0", "_1_3_0_0", "_100000000_3_0", "_1_3_ffffffffffffffff", "/_1_3_0"]
        {
            assert_eq!(parse(&format!("shards/0000010000000002.4{end}")), None, "{end}");
        }
        assert_eq!(parse("shards/photo.jpg_1_3_0"), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn each_byte_comes_from_its_last_write(writes in prop::collection::vec((0..30u64, 0..20u64), 0..8), start in 0..50u64) {
            let pieces = Vec::from_iter((0..).zip(writes).map(|(number, (offset, len))| Piece { term: 1, number, offset, len }));
            let last = |at: u64| Some((at, *pieces.iter().rfind(|piece| (piece.offset..piece.end()).contains(&at))?));
            let found = overlay(&pieces, start..start + 20).into_iter().flat_map(|(part, piece)| part.map(move |at| (at, piece)));
            prop_assert_eq!(Vec::from_iter(found), Vec::from_iter((start..start + 20).filter_map(last)));
        }
    }
}
