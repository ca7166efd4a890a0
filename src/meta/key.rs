//! Keys: a table, then numbers in a form that sorts as they do, then perhaps a name.

use std::cmp::Ordering;
use std::ops::Deref;

use crate::error::{Error, Result};

/// The first byte of a key. The values are part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Table {
    Config = 1,
    Layout = 2,
    Stripe = 3,
    Live = 4,
    Owners = 5,
    Tail = 6,
    Totals = 7,
    Group = 8,
    GroupMember = 9,
    Fullness = 10,
    Surveyed = 11,
    Shared = 12,
    Held = 13,
    HeldSaving = 14,
    NextInode = 16,
    Inode = 17,
    Entry = 18,
    Listing = 19,
    Extent = 20,
    Xattr = 21,
    Target = 22,
    Orphan = 23,
    Link = 24,
    Linked = 25,
    NextSnapshot = 26,
    Snapshot = 27,
    Old = 28,
    Lifetime = 29,
    Deleted = 30,
    Rollback = 31,
    Scrub = 32,
    History = 33,
    Undo = 34,
    Drives = 35,
    Skipped = 36,
    Lineage = 37,
    Shaping = 38,
    DiskSize = 39,
    Coverage = 40,
    Keep = 41,
    Offline = 42,
    OfflineIncident = 43,
    Comparison = 44,
    Setting = 48,
    Alerts = 49,
    Hold = 50,
    HasFolders = 51,
    Folder = 52,
    FolderBytes = 53,
    Retag = 54,
    Patch = 55,
    Provenance = 64,
    Replica = 65,
    Receiving = 66,
    ReceivedFolder = 67,
    BackupTarget = 68,
}

/// The most bytes that a key holds in itself. Only one with a long name has more.
const SHORT: usize = 30;

/// It sorts as its bytes do. Searching is mostly comparing keys, so short ones do that without a pointer or a loop.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key(Form);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Form {
    /// With zeros after its end.
    Short {
        len: u8,
        bytes: [u8; SHORT],
    },
    Long(Vec<u8>),
}

impl Deref for Key {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Form::Short { len, bytes } => &bytes[..usize::from(*len)],
            Form::Long(bytes) => bytes,
        }
    }
}

impl From<&[u8]> for Key {
    #[inline]
    fn from(bytes: &[u8]) -> Key {
        Key(Form::Short { len: 0, bytes: [0; SHORT] }).name(bytes)
    }
}

impl Ord for Key {
    #[inline]
    fn cmp(&self, other: &Key) -> Ordering {
        let (Form::Short { len, bytes }, Form::Short { len: other_len, bytes: others }) = (&self.0, &other.0) else {
            return self[..].cmp(&other[..]);
        };
        let head = |bytes: &[u8; SHORT]| bytes.first_chunk().map(|head| u128::from_be_bytes(*head));
        let tail = |bytes: &[u8; SHORT]| bytes.last_chunk().map(|tail| u128::from_be_bytes(*tail));
        head(bytes).cmp(&head(others)).then_with(|| (tail(bytes), len).cmp(&(tail(others), other_len)))
    }
}

impl PartialOrd for Key {
    #[inline]
    fn partial_cmp(&self, other: &Key) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Table {
    /// Those that a snapshot has its own view of. Each key starts with an inode, whose own table comes last.
    pub const OF_FILES: [Table; 8] = [
        Table::Entry,
        Table::Listing,
        Table::Extent,
        Table::Xattr,
        Table::Target,
        Table::Orphan,
        Table::Link,
        Table::Inode,
    ];

    #[inline]
    pub fn key(self) -> Key {
        Key::from(&[self as u8][..])
    }

    pub fn at(self, number: u64) -> Key {
        self.key().number(number)
    }
}

impl Key {
    /// Appends a count of bytes, then that many bytes of the number, the most significant first.
    #[inline]
    pub fn number(mut self, number: u64) -> Key {
        let skipped = number.leading_zeros() as usize / 8;
        // A copy of a fixed length is quicker, and all that it adds after the end is zeros.
        if let Form::Short { len, bytes } = &mut self.0
            && let Some([count, digits @ ..]) = bytes[usize::from(*len)..].first_chunk_mut::<9>()
        {
            (*count, *digits) = (8 - skipped as u8, number.unbounded_shl(8 * skipped as u32).to_be_bytes());
            *len += 1 + *count;
            return self;
        }
        self.name(&[8 - skipped as u8]).name(&number.to_be_bytes()[skipped..])
    }

    #[inline]
    pub fn name(mut self, name: &[u8]) -> Key {
        match &mut self.0 {
            Form::Short { len, bytes } if usize::from(*len) + name.len() <= SHORT => {
                bytes[usize::from(*len)..][..name.len()].copy_from_slice(name);
                *len += name.len() as u8;
            }
            _ => self.0 = Form::Long([&self[..], name].concat()),
        }
        self
    }

    /// The parts after the table, if it is in this one.
    pub fn after(&self, table: Table) -> Option<&[u8]> {
        self.strip_prefix(&[table as u8])
    }

    /// The inode that it belongs to, if it is in one of [`Table::OF_FILES`].
    pub fn inode(&self) -> Option<u64> {
        Key::take_number(&mut Table::OF_FILES.into_iter().find_map(|table| self.after(table))?).ok()
    }

    /// The inode whose folder decides whether snapshots have this key. That is [`Key::inode`], except that a link goes with
    /// the other two entries of its name, and so with the directory.
    pub fn owner(&self) -> Option<u64> {
        let Some(mut rest) = self.after(Table::Link) else { return self.inode() };
        Key::take_number(&mut rest).and_then(|_| Key::take_number(&mut rest)).ok()
    }

    /// Takes a number from the front of what is left of a key.
    pub fn take_number(rest: &mut &[u8]) -> Result<u64> {
        let parsed = rest
            .split_first()
            .filter(|(len, _)| **len <= 8)
            .and_then(|(len, rest)| rest.split_at_checked(usize::from(*len)));
        let (digits, after) = parsed.ok_or(Error::Damaged("a metadata key"))?;
        if digits.first() == Some(&0) {
            return Err(Error::Damaged("a metadata key"));
        }
        *rest = after;
        Ok(digits.iter().fold(0, |number, digit| number << 8 | u64::from(*digit)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_sort_and_read_back() {
        let numbers = [0, 1, 255, 256, 65_535, 65_536, 1 << 40, u64::MAX];
        assert!(numbers.map(|number| Table::Inode.at(number)).is_sorted());
        for number in numbers {
            assert_eq!(Key::take_number(&mut &Table::Inode.at(number)[1..]), Ok(number));
            for before in (0..SHORT + 2).map(|len| vec![7; len]) {
                let whole = [&before, &Table::Inode.at(number)[1..]].concat();
                assert_eq!(Key::from(&before[..]).number(number), Key::from(&whole[..]));
            }
        }
    }

    #[test]
    fn keys_compare_as_their_bytes_do_whatever_their_length() {
        let mut strings = vec![Vec::new()];
        for len in 1..SHORT + 4 {
            strings.push(vec![0; len]);
            for (at, byte) in (0..len).flat_map(|at| [(at, 1), (at, 0xff)]) {
                strings.push([vec![0; at], vec![byte], vec![0; len - at - 1]].concat());
            }
        }
        let in_halves = |bytes: &[u8]| Key::from(&bytes[..bytes.len() / 2]).name(&bytes[bytes.len() / 2..]);
        for one in &strings {
            let key = in_halves(one);
            assert_eq!(key[..], one[..]);
            for other in &strings {
                let other_key = Key::from(&other[..]);
                assert_eq!((key.cmp(&other_key), key == other_key), (one.cmp(other), one == other));
            }
        }
    }
}
