//! Keys: a table, then numbers in a form that sorts as they do, then perhaps a name.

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
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key(pub(super) Vec<u8>);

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

    pub fn key(self) -> Key {
        let mut bytes = Vec::with_capacity(16);
        bytes.push(self as u8);
        Key(bytes)
    }

    pub fn at(self, number: u64) -> Key {
        self.key().number(number)
    }
}

impl Key {
    /// Appends a count of bytes, then that many bytes of the number, the most significant first.
    pub fn number(mut self, number: u64) -> Key {
        let skipped = number.leading_zeros() as usize / 8;
        self.0.push(8 - skipped as u8);
        self.0.extend(&number.to_be_bytes()[skipped..]);
        self
    }

    pub fn name(mut self, name: &[u8]) -> Key {
        self.0.extend(name);
        self
    }

    /// The parts after the table, if it is in this one.
    pub fn after(&self, table: Table) -> Option<&[u8]> {
        self.0.strip_prefix(&[table as u8])
    }

    /// The inode that it belongs to, if it is in one of [`Table::OF_FILES`].
    pub fn inode(&self) -> Option<u64> {
        Key::take_number(&mut Table::OF_FILES.into_iter().find_map(|table| self.after(table))?).ok()
    }

    pub fn size(&self) -> usize {
        self.0.len()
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
        assert!(numbers.map(|number| Table::Inode.at(number).0).is_sorted());
        for number in numbers {
            assert_eq!(Key::take_number(&mut &Table::Inode.at(number).0[1..]), Ok(number));
        }
    }
}
