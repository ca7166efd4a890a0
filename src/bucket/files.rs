//! The files of a bucket: finding their pieces, reading them, and adding and deleting pieces.
//!
//! A listing tells which pieces a file has. That is remembered, since only the holder of the lease changes it, and is
//! asked again when a piece turns out to be gone.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use clru::CLruCache;
use parking_lot::Mutex;

use super::piece::{self, Piece, file_len, folder, key_prefix, overlay, serial_of};
use super::usage::BucketUsage;
use super::{ObjectRange, Objects};
use crate::disk::{Area, Hindrance, Name, NamePage, Serial};

/// The most objects that a server gives at a time.
const PAGE: usize = 1000;
/// The search for a shard lists this many objects, since those after it are likely to be wanted next.
const NEIGHBOURS: usize = 64;
/// No call lists more objects than this.
const MAX_LISTED: usize = 256 * PAGE;
const MAX_REMEMBERED: NonZeroUsize = NonZeroUsize::new(8192).unwrap();

/// Files with their pieces, which are sorted.
pub type Listed = BTreeMap<Name, Vec<Piece>>;

pub struct Files {
    objects: Arc<dyn Objects>,
    usage: Arc<BucketUsage>,
    memory: Mutex<KnownFiles>,
}

struct KnownFiles {
    files: CLruCache<Name, Remembered>,
    /// Counts changes, so that a listing does not undo one that came after it began.
    clock: u64,
}

#[derive(Default)]
struct Remembered {
    /// Empty if they are not known.
    pieces: Vec<Piece>,
    changed: u64,
}

impl KnownFiles {
    fn change(&mut self, name: &Name, change: impl FnOnce(&mut Vec<Piece>)) {
        self.clock += 1;
        let mut pieces = self.files.pop(name).unwrap_or_default().pieces;
        change(&mut pieces);
        self.files.put(name.clone(), Remembered { pieces, changed: self.clock });
    }
}

fn bytes_of<'a>(pieces: impl IntoIterator<Item = &'a Piece>) -> u64 {
    pieces.into_iter().fold(0, |sum, piece| sum.saturating_add(piece.len))
}

fn is_over_quota(error: &io::Error) -> bool {
    Hindrance::of(error) == Some(Hindrance::Quota)
}

impl Files {
    pub fn new(objects: Arc<dyn Objects>, usage: Arc<BucketUsage>) -> Files {
        Files { objects, usage, memory: Mutex::new(KnownFiles { files: CLruCache::new(MAX_REMEMBERED), clock: 0 }) }
    }

    pub fn forget(&self) {
        self.memory.lock().files.clear();
    }

    /// Lists the files whose keys start with `prefix` and come after `after`, `page` objects at a time. If it may `stop`,
    /// it does after the first shard that it has seen the end of, and returns the serial that comes next.
    fn list(
        &self,
        area: Area,
        prefix: &str,
        after: &str,
        page: usize,
        stop: bool,
    ) -> io::Result<(Listed, Option<Serial>)> {
        let (began, mut listed, mut after) = (self.memory.lock().clock, Listed::new(), after.to_owned());
        let (mut seen, disorder) = (0, || io::Error::other("the server lists objects out of order"));
        while seen < MAX_LISTED {
            let listing = self.objects.list(prefix, &after, page)?;
            // A server may give more than it is asked for, or begin at the start each time.
            seen += listing.objects.len().max(page);
            if listing.objects.iter().any(|object| object.key < after && Piece::parse(area, object).is_some()) {
                return Err(disorder());
            }
            for (name, piece) in listing.objects.iter().filter_map(|object| Piece::parse(area, object)) {
                listed.entry(name).or_default().push(piece);
            }
            let serial = |entry: Option<(&Name, _)>| serial_of(&entry?.0.file);
            let (first, last) = (serial(listed.first_key_value()), serial(listed.last_key_value()));
            let next = last.filter(|_| stop && first != last && !listing.is_last);
            if listing.is_last || next.is_some() {
                listed.retain(|name, _| next.is_none() || serial_of(&name.file) != next);
                self.remember(&mut listed, began);
                return Ok((listed, next));
            }
            after = listing.objects.into_iter().next_back().filter(|last| last.key > after).ok_or_else(disorder)?.key;
        }
        Err(io::Error::other(format!(
            "{} holds too many objects, so those of other programs have to be deleted",
            folder(area)
        )))
    }

    fn remember(&self, listed: &mut Listed, began: u64) {
        let files = &mut self.memory.lock().files;
        for (name, pieces) in listed {
            pieces.sort_unstable();
            pieces.dedup();
            let changed = files.peek(name).map_or(0, |known| known.changed);
            if changed <= began {
                files.put(name.clone(), Remembered { pieces: pieces.clone(), changed });
            }
        }
    }

    /// The files of an area, from the serial `from` on if they are shards.
    pub fn in_area(&self, area: Area, from: u64) -> io::Result<(Listed, Option<Serial>)> {
        let first = if from == 0 { String::new() } else { Serial(from).to_string() };
        let after = if from == 0 { String::new() } else { format!("{}{first}", folder(area)) };
        let mark = self.usage.mark(area);
        let (listed, next) = self.list(area, &folder(area), &after, PAGE, area == Area::Shards)?;
        let range = (&*first, next.map(|next| next.to_string()));
        self.usage.recount(area, mark, range, bytes_of(listed.values().flatten()));
        Ok((listed, next))
    }

    pub fn page(&self, area: Area, from: u64) -> io::Result<NamePage> {
        let (listed, next) = self.in_area(area, from)?;
        Ok(NamePage { names: listed.into_keys().map(|name| name.file).collect(), next: next.map(|next| next.0) })
    }

    /// The pieces that the server has of a file now.
    pub fn ask(&self, name: &Name) -> io::Result<Vec<Piece>> {
        let pieces = self.list(name.area, &key_prefix(name), "", PAGE, false)?.0.remove(name).unwrap_or_default();
        if pieces.is_empty() {
            self.memory.lock().change(name, Vec::clear);
        }
        Ok(pieces)
    }

    /// The pieces of a file, as they are remembered if they are.
    pub fn find(&self, name: &Name) -> io::Result<Vec<Piece>> {
        let known = self.memory.lock().files.get(name).map(|known| known.pieces.clone()).unwrap_or_default();
        if !known.is_empty() {
            return Ok(known);
        } else if name.area != Area::Shards {
            return self.ask(name);
        }
        let folder = folder(name.area);
        let after = format!("{folder}{}", name.file);
        let (mut listed, _) = self.list(name.area, &folder, &after, NEIGHBOURS, true)?;
        Ok(listed.remove(name).unwrap_or_default())
    }

    pub fn read(&self, name: &Name, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        match self.read_pieces(name, &self.find(name)?, offset, buf) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.read_pieces(name, &self.ask(name)?, offset, buf)
            }
            read => read,
        }
    }

    fn read_pieces(&self, name: &Name, pieces: &[Piece], offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        if pieces.is_empty() {
            return Err(io::ErrorKind::NotFound.into());
        }
        let len = file_len(pieces).saturating_sub(offset).min(buf.len() as u64);
        let (mut parts, mut rest, mut at) = (Vec::new(), &mut buf[..len as usize], offset);
        for (range, piece) in overlay(pieces, offset..offset + len) {
            let (hole, after) = rest.split_at_mut((range.start - at) as usize);
            let (buf, after) = after.split_at_mut((range.end - range.start) as usize);
            hole.fill(0);
            parts.push(ObjectRange {
                key: piece.key(name),
                object_len: piece.len,
                offset: range.start - piece.offset,
                buf,
            });
            (rest, at) = (after, range.end);
        }
        rest.fill(0);
        self.objects.read(parts).map(|()| len as usize)
    }

    /// Stores a piece. Returns the older ones that it is known to cover.
    pub fn add(&self, name: &Name, piece: Piece, bytes: Vec<u8>) -> io::Result<Vec<Piece>> {
        if !self.usage.begin(name.area, piece.len) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let stored = self.objects.put(&piece.key(name), bytes);
        let mut covered = Vec::new();
        self.memory.lock().change(name, |pieces| {
            if stored.is_err() {
                pieces.clear();
            } else if !pieces.is_empty() {
                covered.extend(pieces.extract_if(.., |old| piece.covers(old)));
                pieces.binary_search(&piece).err().inspect(|at| pieces.insert(*at, piece));
            }
        });
        self.usage.end(name, piece.len, stored.is_ok().then_some(piece.len as i64));
        if stored.as_ref().is_err_and(is_over_quota) {
            self.usage.note_refusal(piece.len);
        }
        stored.map(|()| covered)
    }

    /// If the server's quota has refused an object, finds out whether one of that length fits now. What it stores for
    /// that is a shard of no stripe, so a survey removes one that a crash leaves.
    pub fn retry_quota(&self, term: piece::Term, number: u64) -> io::Result<()> {
        let Some(len) = self.usage.refused_len() else { return Ok(()) };
        let key = Piece { term, number, offset: 0, len }.key(&Area::Shards.file(format!("{}.0", Serial(0))));
        match self.objects.put(&key, vec![0; len as usize]) {
            Err(error) if is_over_quota(&error) => Ok(()),
            stored => stored.and_then(|()| self.objects.delete(&[key])).map(|()| self.usage.forget_refusal()),
        }
    }

    pub fn delete(&self, doomed: &Listed) -> io::Result<()> {
        let keys = doomed.iter().flat_map(|(name, pieces)| pieces.iter().map(|piece| piece.key(name)));
        doomed.keys().for_each(|name| _ = self.usage.begin(name.area, 0));
        let deleted = self.objects.delete(&Vec::from_iter(keys));
        for (name, pieces) in doomed {
            let is_left = |piece: &Piece| deleted.is_ok() && pieces.binary_search(piece).is_err();
            self.memory.lock().change(name, |known| known.retain(is_left));
            self.usage.end(name, 0, deleted.is_ok().then(|| 0i64.saturating_sub_unsigned(bytes_of(pieces))));
        }
        deleted
    }

    /// The last term in which a label was written. Every writer begins with that.
    pub fn labelled_in(&self) -> io::Result<Option<piece::Term>> {
        Ok(self.in_area(Area::Root, 0)?.0.values().flatten().map(|piece| piece.term).max())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::bucket::canned::Canned;
    use crate::bucket::{Listing, Object};
    use crate::damage::{damaged, seeded};

    fn files(list: impl Fn(&str) -> Listing + Send + Sync + 'static) -> Files {
        Files::new(Arc::new(Canned { list, bytes: Vec::new() }), Arc::default())
    }

    #[test]
    fn pages_that_are_too_long_do_not_raise_the_limit() {
        let pages = Arc::new(Mutex::new(0));
        let given = pages.clone();
        let endless = files(move |after| {
            *given.lock() += 1;
            let object = |_| Object { key: format!("{after}x"), len: 1, age: None };
            Listing { objects: (0..MAX_LISTED / 4).map(object).collect(), is_last: false }
        });
        assert!(endless.page(Area::Journal, 0).is_err_and(|error| error.to_string().contains("too many")));
        assert_eq!(*pages.lock(), 4);
    }

    fn objects() -> impl Strategy<Value = Vec<(Vec<u8>, u64)>> {
        let keys = (1..4).map(|serial| format!("shards/{}.0_1_2_10", Serial(serial)));
        prop::collection::vec((damaged(keys), prop::sample::select(&[0, 9, 20, 1 << 47, u64::MAX][..])), 0..12)
    }

    proptest! {
        #![proptest_config(seeded(500))]
        #[test]
        fn a_walk_ends_and_reads_stay_in_their_buffer_whatever_is_listed(objects in objects(), is_last: bool) {
            let files = files(move |_| {
                let object = |(key, len): &(Vec<u8>, u64)| Object { key: String::from_utf8_lossy(key).into(), len: *len, age: None };
                Listing { objects: objects.iter().map(object).collect(), is_last }
            });
            let mut next = Some(0);
            while let Some(from) = next && let Ok(page) = files.page(Area::Shards, from) {
                prop_assert!(page.next.is_none_or(|next| next > from));
                for name in page.names {
                    prop_assert!(files.read(&Area::Shards.file(name), 8, &mut [0; 24])? <= 24);
                }
                next = page.next;
            }
        }
    }
}
