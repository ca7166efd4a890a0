//! The key ring: a slot for each key of the pool. Every label has a copy.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::slot::Slot;
use super::{Cipher, Cost, Passphrase, random};
use crate::error::{Error, Result, fail};

const MAX_KEYS: usize = 8;
/// Release 0.2 adds a key while any number up to [`MAX_KEYS`] is free, whatever greater ones the ring has.
const MAX_SLOTS: usize = 2 * MAX_KEYS;
/// Labels are untrusted, so they can ask for no more work than this, nor for more tries. A slot that is not on most of
/// the disks can ask only for the default cost.
const MAX_COST: Cost = Cost { memory_kib: 1 << 20, passes: 16 };
const MAX_TRIES: usize = 3 * MAX_KEYS;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRing {
    /// Counts its changes, above the last epoch that it was renewed in.
    pub revision: u64,
    slots: Vec<Slot>,
    /// By the master key, so that a ring which somebody has changed is not copied to the other disks.
    tag: [u8; 32],
    /// With a tag of their own, since release 0.2 neither reads nor keeps them.
    notes: Option<Box<(Notes, [u8; 32])>>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Notes {
    /// The greatest number that a key has had.
    last_number: u32,
    /// The keys that release 0.2 did not make, and that no lossy spelling may therefore open.
    exact: BTreeSet<u32>,
    /// The keys whose file was last seen in the pool itself.
    inside: BTreeSet<u32>,
}

/// What anybody may know of a key.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct KeyInfo {
    pub number: u32,
    /// In seconds from 1970.
    pub added: i64,
    /// Whether its file was last seen in the pool itself, from where it cannot open the pool.
    pub inside: bool,
}

/// What a passphrase has opened.
pub struct Unlocked {
    pub master: Cipher,
    /// The newest ring that is the master key's.
    pub ring: KeyRing,
    pub number: u32,
    /// Whether release 0.2 made the key from only a part of what was typed, so that other words open it too.
    pub is_lossy: bool,
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("a ring can be encoded")
}

/// The slots of `rings` that are worth trying. Those on the most disks come first, so a few disks cannot use up the tries.
fn candidates(rings: &[KeyRing]) -> Vec<&Slot> {
    let mut slots: Vec<(&Slot, usize)> = Vec::new();
    for slot in rings.iter().flat_map(|ring| ring.slots.iter().take(MAX_SLOTS)) {
        if slots.iter().all(|(known, _)| *known != slot) {
            let has_it = |ring: &&KeyRing| ring.slots.iter().take(MAX_SLOTS).any(|other| other == slot);
            slots.push((slot, rings.iter().filter(has_it).count()));
        }
    }
    slots.retain(|(slot, disks)| slot.costs_at_most(if 2 * disks > rings.len() { MAX_COST } else { Cost::default() }));
    slots.sort_by_key(|(_, disks)| Reverse(*disks));
    slots.into_iter().map(|(slot, _)| slot).take(MAX_TRIES).collect()
}

/// Tries `passphrase` on one slot after another, and yields those that it opens.
fn open<'a>(rings: &'a [KeyRing], passphrase: &Passphrase) -> impl Iterator<Item = Result<Unlocked>> + use<'a> {
    let spellings = passphrase.spellings();
    let try_slot = move |slot: &Slot| {
        for spelling in &spellings {
            let Some(master) = slot.open(&spelling.bytes)? else { continue };
            // A key that only the older rings have was removed.
            let ring = KeyRing::newest(rings, &master).filter(|ring| ring.slots.contains(slot));
            let (number, is_lossy) = (slot.number, spelling.is_lossy);
            let ring = ring.filter(|ring| !(is_lossy && ring.notes().exact.contains(&number)));
            return Ok(ring.map(|ring| Unlocked { master, ring, number, is_lossy }));
        }
        Ok(None)
    };
    candidates(rings).into_iter().filter_map(move |slot| try_slot(slot).transpose())
}

fn wrong_key(passphrase: &Passphrase) -> Error {
    let oddity = passphrase.oddity().map(|oddity| format!(" ({oddity})")).unwrap_or_default();
    Error::Key(format!("that is no key of this pool; give one of its passphrases or key files{oddity}"))
}

impl KeyRing {
    /// A new master key, and the ring in which `passphrase` wraps it.
    pub fn create(passphrase: &Passphrase, cost: Cost, now: i64) -> Result<(Cipher, KeyRing)> {
        let master = Cipher::new(Zeroizing::new(random()));
        let empty = KeyRing { revision: 0, slots: Vec::new(), tag: [0; 32], notes: None };
        let (ring, _) = empty.with(&master, passphrase, cost, now)?;
        Ok((master, ring))
    }

    /// Opens the pool whose disks have `rings`, one each.
    pub fn unlock(rings: &[KeyRing], passphrase: &Passphrase) -> Result<Unlocked> {
        open(rings, passphrase).next().unwrap_or_else(|| Err(wrong_key(passphrase)))
    }

    /// The master key, and the number of every key that `passphrase` is, since it may have been added twice.
    pub fn identify(&self, passphrase: &Passphrase) -> Result<(Cipher, Vec<u32>)> {
        let mut opened = open(std::slice::from_ref(self), passphrase).collect::<Result<Vec<_>>>()?;
        let numbers = opened.iter().map(|opened| opened.number).collect();
        Ok((opened.pop().ok_or_else(|| wrong_key(passphrase))?.master, numbers))
    }

    /// The ring with the greatest revision of those that `master` has signed, without notes that it has not.
    pub fn newest<'a>(rings: impl IntoIterator<Item = &'a KeyRing>, master: &Cipher) -> Option<KeyRing> {
        let checked = |ring: &KeyRing| {
            let notes = ring.notes.clone().filter(|signed| signed.1 == ring.tag_of_notes(master, &signed.0));
            KeyRing { notes, ..ring.clone() }
        };
        let signed = rings.into_iter().filter(|ring| ring.tag == ring.tag(master));
        signed.map(checked).max_by_key(|ring| (ring.revision, ring.notes.is_some()))
    }

    fn tag(&self, master: &Cipher) -> [u8; 32] {
        master.tag(b"key ring", &encode(&(self.revision, &self.slots)))
    }

    fn tag_of_notes(&self, master: &Cipher, notes: &Notes) -> [u8; 32] {
        master.tag(b"key notes", &encode(&(self.tag, notes)))
    }

    fn notes(&self) -> Notes {
        let mut notes = self.notes.clone().unwrap_or_default().0;
        notes.last_number = self.slots.iter().map(|slot| slot.number).fold(notes.last_number, u32::max);
        notes
    }

    pub fn keys(&self) -> Vec<KeyInfo> {
        let inside = self.notes().inside;
        let describe = |&Slot { number, added, .. }| KeyInfo { number, added, inside: inside.contains(&number) };
        self.slots.iter().map(describe).collect()
    }

    /// Whether every key of `other` is in this ring too.
    pub fn has_keys_of(&self, other: &KeyRing) -> bool {
        other.slots.iter().all(|slot| self.slots.contains(slot))
    }

    /// The next revision, with `change` made to it.
    fn revised(&self, master: &Cipher, change: impl FnOnce(&mut KeyRing, &mut Notes)) -> KeyRing {
        let (mut ring, mut notes) = (self.clone(), self.notes());
        change(&mut ring, &mut notes);
        for numbers in [&mut notes.exact, &mut notes.inside] {
            numbers.retain(|number| ring.slots.iter().any(|slot| slot.number == *number));
        }
        ring.revision = ring.revision.saturating_add(1);
        ring.tag = ring.tag(master);
        let tag = ring.tag_of_notes(master, &notes);
        KeyRing { notes: Some(Box::new((notes, tag))), ..ring }
    }

    /// A ring of these keys that counts as newer than any ring of an epoch before this one.
    pub fn renewed(&self, master: &Cipher, epoch: u32) -> KeyRing {
        self.revised(master, |ring, _| ring.revision = ring.revision.max(u64::from(epoch) << 32))
    }

    /// The keys of a saved ring, as newer than `current` and than any change that was made in `epoch`.
    pub fn restored(&self, master: &Cipher, epoch: u32, current: Option<&KeyRing>) -> KeyRing {
        self.revised(master, |ring, notes| {
            let current = current.unwrap_or(self);
            ring.revision = ring.revision.max(current.revision).max(u64::from(epoch) << 32 | 1 << 31);
            notes.last_number = notes.last_number.max(current.notes().last_number);
        })
    }

    /// The ring with one more key, and its number, which no key has had before.
    pub fn with(&self, master: &Cipher, passphrase: &Passphrase, cost: Cost, now: i64) -> Result<(KeyRing, u32)> {
        let Some(number) = self.notes().last_number.checked_add(1).filter(|_| self.slots.len() < MAX_KEYS) else {
            fail!("a pool has at most {MAX_KEYS} keys; make room with `peelfs key remove`");
        };
        let slot = Slot::new(number, now, master, &passphrase.canonical(), cost, random())?;
        let add = |ring: &mut KeyRing, notes: &mut Notes| {
            ring.slots.push(slot);
            notes.exact.insert(number);
            notes.last_number = number;
        };
        Ok((self.revised(master, add), number))
    }

    /// The ring with a new key in place of the `old` ones, and its number.
    pub fn replacing(
        &self,
        master: &Cipher,
        old: &[u32],
        new: &Passphrase,
        cost: Cost,
        now: i64,
    ) -> Result<(KeyRing, u32)> {
        self.revised(master, |ring, _| ring.slots.retain(|slot| !old.contains(&slot.number)))
            .with(master, new, cost, now)
    }

    pub fn without(&self, master: &Cipher, number: u32) -> Result<KeyRing> {
        let ring = self.revised(master, |ring, _| ring.slots.retain(|slot| slot.number != number));
        if ring.slots.len() == self.slots.len() {
            fail!("there is no key {number}; `peelfs key list` gives their numbers");
        } else if ring.slots.is_empty() {
            fail!("the last key cannot be removed, since nothing would open the pool; first run `peelfs key add`");
        }
        Ok(ring)
    }

    /// Notes whether the file of these keys lies in the pool itself.
    pub fn locating(&self, master: &Cipher, numbers: &[u32], is_inside: bool) -> KeyRing {
        self.revised(master, |_, notes| {
            notes.inside.retain(|number| !numbers.contains(number));
            notes.inside.extend(numbers.iter().filter(|_| is_inside));
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use proptest::prelude::*;

    use super::*;
    use crate::damage::{damaged, seeded};

    const CHEAP: Cost = Cost { memory_kib: 8, passes: 1 };

    fn file(contents: &str) -> Passphrase {
        Vec::from(contents).into()
    }

    fn opens(rings: &[&KeyRing], key: &Passphrase) -> Option<KeyRing> {
        KeyRing::unlock(&Vec::from_iter(rings.iter().copied().cloned()), key).ok().map(|found| found.ring)
    }

    /// A ring as release 0.2 made it. Unlike one that is created, it is the same in each run.
    fn old_ring(key: &[u8]) -> KeyRing {
        let master = Cipher::new(Zeroizing::new([7; 32]));
        let slots = vec![Slot::new(1, 0, &master, key, CHEAP, [1; 16]).unwrap()];
        let ring = KeyRing { revision: 1, slots, tag: [0; 32], notes: None };
        KeyRing { tag: ring.tag(&master), ..ring }
    }

    #[test]
    fn the_newest_true_ring_says_which_keys_open() {
        let [first, second] = ["first", "other"].map(file);
        let (master, one) = KeyRing::create(&first, CHEAP, 0).unwrap();
        let both = one.with(&master, &second, CHEAP, 0).unwrap().0;
        let other = both.without(&master, 1).unwrap();
        assert_eq!(opens(&[&both, &other], &second), Some(other.clone()));
        assert_eq!((opens(&[&other, &both], &first), opens(&[&one], &second)), (None, None));

        let stripped = KeyRing { slots: other.slots.clone(), revision: 9, ..both.clone() };
        let mut dear = both.clone();
        dear.slots[0].cost = Cost { memory_kib: u32::MAX, passes: u32::MAX };
        for forged in [stripped, dear, KeyRing { notes: other.notes, ..both.clone() }] {
            assert!([&first, &second].iter().all(|key| opens(&[&both, &forged], key) == Some(both.clone())));
        }
    }

    #[test]
    fn a_few_disks_can_neither_use_up_the_tries_nor_make_them_slow() {
        let (master, ring) = KeyRing::create(&file("key"), CHEAP, 0).unwrap();
        let crowded = |disk: u8| {
            let slot = |number| Slot::new(number, 0, &master, b"other", CHEAP, [disk; 16]).unwrap();
            KeyRing { revision: u64::MAX, slots: (1..=8).map(slot).collect(), ..ring.clone() }
        };
        let [a, b, c] = [1, 2, 3].map(crowded);
        assert_eq!(opens(&[&a, &b, &c, &ring, &ring, &ring, &ring], &file("key")).as_ref(), Some(&ring));
        let mut slow = ring.clone();
        slow.slots[0].cost = MAX_COST;
        assert_eq!(candidates(&[slow, ring.clone()]), [&ring.slots[0]]);
    }

    #[test]
    fn no_number_is_used_twice() {
        let (master, mut ring) = KeyRing::create(&file("key"), CHEAP, 0).unwrap();
        for expected in 2..20 {
            let (added, number) = ring.with(&master, &file("other"), CHEAP, 0).unwrap();
            assert_eq!(number, expected);
            ring = added.without(&master, number).unwrap().renewed(&master, expected);
        }
    }

    #[test]
    fn only_a_key_of_release_0_2_opens_with_a_lossy_spelling() {
        let typed = Passphrase { is_typed: true, ..file("a\tb") };
        assert!(KeyRing::unlock(&[old_ring(b"ab")], &typed).unwrap().is_lossy);
        assert!(!KeyRing::unlock(&[old_ring(b"a\tb")], &typed).unwrap().is_lossy);
        assert_eq!(opens(&[&KeyRing::create(&file("ab"), CHEAP, 0).unwrap().1], &typed), None);
    }

    static RING: LazyLock<KeyRing> = LazyLock::new(|| old_ring(b"key"));

    proptest! {
        #![proptest_config(seeded(1000))]
        #[test]
        fn a_damaged_ring_neither_opens_nor_hides_a_sound_one(bytes in damaged(postcard::to_stdvec(&*RING))) {
            let Ok(ring) = postcard::from_bytes::<KeyRing>(&bytes) else { return Ok(()) };
            let is_sound = KeyRing { notes: None, ..ring.clone() } == *RING;
            prop_assert_eq!(opens(&[&ring], &file("key")).is_some(), is_sound);
            prop_assert_eq!(opens(&[&ring, &RING], &file("key")), Some(RING.clone()));
        }
    }
}
