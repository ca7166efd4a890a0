//! A reader of undamaged pools that follows docs/format.md, and shares no code with peelfs.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::cipher::{AES_256, DecryptingKey, DecryptionContext, UnboundCipherKey};

const SECTOR: usize = 4096;
const BLOCK: usize = 16_384;
const FRAME: usize = 262_144;

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn take(&mut self, len: usize) -> &'a [u8] {
        self.0.split_off(..len).unwrap()
    }

    fn uint(&mut self) -> usize {
        let byte = usize::from(self.take(1)[0]);
        if byte < 128 { byte } else { (byte - 128) | self.uint() << 7 }
    }

    fn bytes(&mut self) -> &'a [u8] {
        let len = self.uint();
        self.take(len)
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.uint()).map(|_| item(self)).collect()
    }

    /// Reads fields that are not needed. `u` is a uint, an int or a bool, `b` bytes, and `(…)` a list or an opt.
    fn skip(&mut self, fields: &str) {
        let Some((first, rest)) = fields.split_at_checked(1) else { return };
        let (inner, rest) = if first == "(" {
            let mut depth = 1;
            let end = rest.find(|c| {
                depth += i32::from(c == '(') - i32::from(c == ')');
                depth == 0
            });
            (&rest[..end.unwrap()], &rest[end.unwrap() + 1..])
        } else {
            ("", rest)
        };
        match first {
            "u" => _ = self.uint(),
            "b" => _ = self.bytes(),
            "d" => _ = self.take(16),
            _ => _ = self.list(|cursor| cursor.skip(inner)),
        }
        self.skip(rest);
    }
}

/// The fields of each table's values. `d` is a digest of 16 bytes.
const TABLES: [(u8, &str); 52] = [
    (1, "u(u)uu(ubuu(u))"),
    (2, "uu(uu)(u)(u)"),
    // It goes on, as `packing` says.
    (3, "uuu(uud)u(uu)"),
    (4, "u"),
    (5, "(uuu)"),
    (6, "(uuu)b"),
    (7, "uuu(u)u"),
    (8, "uuuu(uuu)"),
    (9, ""),
    (10, ""),
    (11, "u(u)"),
    (12, "uuu(uu)"),
    (13, "u"),
    (14, "uu"),
    (16, "u"),
    (17, "uuuuuuuuuuuuuuuuuuuu"),
    (18, "uu"),
    (19, "uub"),
    (20, "uuuu"),
    (21, "b"),
    (22, "b"),
    (23, ""),
    (24, ""),
    (25, "(uu)"),
    (26, "u"),
    (27, "ubuuu"),
    (28, "u(b)"),
    (29, ""),
    (30, ""),
    (31, "u"),
    (32, "(uuu)(uuuu)u"),
    (33, "uubu(u)uuuu(uuu)(ub)(b)"),
    (34, "(u)(u)(u)"),
    (35, "((b)(b))"),
    (36, "uu"),
    (37, "uuu"),
    (38, "uuuu"),
    (39, "u"),
    (40, "(uuuu)(uuuu)(uuuu)(uuuu)uuuuuu"),
    (41, "uuuu(uuuuu)u"),
    (42, "u"),
    (43, ""),
    (44, "uu"),
    (48, "b"),
    (49, ""),
    (50, ""),
    (51, ""),
    (52, "u(bb)"),
    (53, "u"),
    (54, "u"),
    (55, "(b)"),
    (64, "du(u)(u)(u)((u))"),
];

fn key(table: u8, number: usize) -> Vec<u8> {
    let digits: Vec<u8> = number.to_be_bytes().into_iter().skip_while(|digit| *digit == 0).collect();
    [&[table, digits.len() as u8], &digits[..]].concat()
}

type Key = [u8; 32];

fn derive(key: &Key, purpose: u8, detail: &[u8]) -> Key {
    blake3::keyed_hash(key, &[&[purpose], detail].concat()).into()
}

fn decrypt(key: &Key, bytes: &[u8]) -> Vec<u8> {
    let (key, mut bytes) = (UnboundCipherKey::new(&AES_256, &derive(key, 1, &[])).unwrap(), bytes.to_vec());
    DecryptingKey::ctr(key).unwrap().decrypt(&mut bytes, DecryptionContext::Iv128([0; 16].into())).unwrap();
    bytes
}

/// The master key, from the key ring in a label's `body`.
fn unlock(body: &[u8], ring: &mut Cursor, passphrase: &[u8]) -> Key {
    let all = ring.0;
    ring.skip("u");
    let open = |slot: &mut Cursor| {
        slot.skip("uu");
        let (params, mut key) =
            (argon2::Params::new(slot.uint() as u32, slot.uint() as u32, 1, None).unwrap(), [0; 32]);
        let argon2 = argon2::Argon2::new(argon2::Algorithm::Argon2id, argon2::Version::V0x13, params);
        argon2.hash_password_into(passphrase, slot.take(16), &mut key).unwrap();
        let (key, mut wrapped) =
            (LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).unwrap()), slot.bytes().to_vec());
        let master = key.open_in_place(Nonce::assume_unique_for_key([0; 12]), Aad::empty(), &mut wrapped);
        master.ok().map(|master| Key::try_from(&*master).unwrap())
    };
    let master = ring.list(open).into_iter().flatten().next().unwrap();
    let ring_tag = tag(&master, b"key ring", &all[..all.len() - ring.0.len()]);
    assert_eq!(ring_tag, ring.take(32));
    if ring.0.is_empty() {
        return master;
    }
    let signed_since = |start: &[u8], rest: &Cursor| start[..start.len() - rest.0.len()].to_vec();
    ring.list(|notes| {
        let start = notes.0;
        notes.skip("u(u)(u)");
        assert_eq!(tag(&master, b"key notes", &[&ring_tag[..], &signed_since(start, notes)].concat()), notes.take(32));
    });
    let before = [&body[..body.len() - all.len()], &[1], &signed_since(all, ring)].concat();
    ring.list(|signature| {
        let start = signature.0;
        signature.skip("u");
        assert_eq!(
            tag(&master, b"label", &[before.clone(), signed_since(start, signature)].concat()),
            signature.take(32)
        );
    });
    master
}

fn tag(key: &Key, identity: &[u8], bytes: &[u8]) -> Key {
    blake3::keyed_hash(&derive(&derive(key, 2, &[]), 3, identity), bytes).into()
}

/// Whether its codec is zstd and the sizes of its frames, and its salt.
type Packing<'a> = (Option<(bool, &'a [u8])>, Option<&'a [u8]>);

/// The end of a stripe's record, which is absent in version 1.
fn packing<'a>(record: &mut Cursor<'a>) -> Packing<'a> {
    if record.0.is_empty() {
        return (None, None);
    }
    let frames = |frames: &mut Cursor<'a>| (frames.list(Cursor::uint).len() == 1, frames.bytes());
    (record.list(frames).pop(), record.list(|salt| salt.take(16)).pop())
}

fn decompress(is_zstd: bool, sizes: &[u8], mut stored: Cursor, len: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    for size in sizes.iter().map(|size| usize::from(*size)) {
        let len = (len - bytes.len()).min(32_768);
        if size == 255 {
            bytes.extend(stored.take(len));
            continue;
        }
        let (exact, rest) = stored.take((size + 1) * 128).split_first_chunk().unwrap();
        let frame = &rest[..u16::from_le_bytes(*exact).into()];
        bytes.extend(if is_zstd {
            zstd::bulk::decompress(frame, len).unwrap()
        } else {
            lz4_flex::decompress(frame, len).unwrap()
        });
    }
    bytes
}

#[derive(Clone, Default)]
pub struct Pool {
    id: Vec<u8>,
    master: Option<Key>,
    /// Those of the journal's records, the runs and the stripes.
    pub salts: Vec<Vec<u8>>,
    /// How many labels have the flag of format 3.
    pub flagged: usize,
    disks: BTreeMap<usize, PathBuf>,
    map: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Pool {
    fn check(&self, key: Option<Key>, serial: usize, position: usize, bytes: &[u8]) -> [u8; 32] {
        let identity = [serial, position].map(|number| (number as u64).to_le_bytes()).concat();
        let plain = || blake3::keyed_hash(&[&self.id[..], &identity].concat().try_into().unwrap(), bytes).into();
        key.map_or_else(plain, |key| tag(&key, &identity, bytes))
    }

    /// A record's payload or a run's content.
    fn decrypt(&mut self, stored: &[u8]) -> Vec<u8> {
        let Some(master) = self.master else { return stored.into() };
        self.salts.push(stored[..16].into());
        decrypt(&derive(&master, 0, &stored[..16]), &stored[16..])
    }

    fn apply(&mut self, mut entries: Cursor) {
        while !entries.0.is_empty() {
            let key = entries.bytes().to_vec();
            match entries.list(Cursor::bytes).pop() {
                Some(value) => self.map.insert(key, value.to_vec()),
                None => self.map.remove(&key),
            };
        }
    }

    pub fn open(disks: &[PathBuf]) -> Pool {
        Pool::open_with(disks, None)
    }

    pub fn open_with(disks: &[PathBuf], passphrase: Option<&[u8]>) -> Pool {
        let mut pool = Pool::default();
        for disk in disks {
            let label = fs::read(disk.join("label.a")).unwrap();
            let flags = u64::from_le_bytes(label[16..24].try_into().unwrap());
            assert_eq!((&label[..8], flags & !2), (&b"peelfs\0\0"[..], passphrase.is_some().into()));
            pool.flagged += usize::from(flags & 2 != 0);
            assert!(matches!(label[8..12], [1 | 2, 0, 0, 0]));
            let end = 24 + u32::from_le_bytes(label[12..16].try_into().unwrap()) as usize;
            assert_eq!(blake3::hash(&label[..end]).as_bytes(), &label[end..end + 32]);
            let mut body = Cursor(&label[24..end]);
            pool.id = body.take(16).into();
            pool.disks.insert(body.uint(), disk.clone());
            body.skip(if label[8] == 1 { "uuu(u)" } else { "uuu(u)u" });
            pool.master = pool.master.or_else(|| Some(unlock(&label[24..end], &mut body, passphrase?)));
            assert!(body.0.is_empty() || (pool.master.is_some() && pool.disks.len() > 1));
        }
        let journals = disks.iter().flat_map(|disk| fs::read_dir(disk.join("journal")).unwrap().flatten());
        let newest = journals.max_by_key(|file| (file.file_name(), file.metadata().unwrap().len())).unwrap();
        let serial = usize::from_str_radix(newest.file_name().to_str().unwrap(), 16).unwrap();
        let (journal, mut offset) = (fs::read(newest.path()).unwrap(), 0);
        while journal.get(offset + 64..offset + 72).is_some_and(|len| len != [0; 8]) {
            let record = &journal[offset..];
            let end = 72 + u64::from_le_bytes(record[64..72].try_into().unwrap()) as usize;
            assert_eq!(pool.check(pool.master, serial, offset, &record[32..end]), record[..32]);
            let payload = pool.decrypt(&record[72..end]);
            let mut payload = Cursor(&payload);
            if offset == 0 {
                for (serial, len, digest) in payload.list(|run| (run.uint(), run.uint(), run.take(32))) {
                    let mut content = Vec::new();
                    for (index, frame) in
                        fs::read(disks[0].join(format!("checkpoint/{serial:016x}"))).unwrap().chunks(FRAME).enumerate()
                    {
                        let piece = &frame[32..frame.len().min(32 + len - content.len())];
                        assert_eq!(pool.check(pool.master, serial, index, piece), frame[..32]);
                        content.extend(piece);
                    }
                    assert_eq!(blake3::hash(&content).as_bytes(), digest);
                    let entries = pool.decrypt(&content);
                    pool.apply(Cursor(&entries));
                }
            }
            pool.apply(payload);
            offset += end.next_multiple_of(SECTOR);
        }
        for (key, value) in &pool.map {
            let mut value = Cursor(value);
            value.skip(TABLES.iter().find(|(table, _)| *table == key[0]).unwrap().1);
            if key[0] == 4 && !value.0.is_empty() {
                value.skip("u");
            } else if key[0] == 17 && !value.0.is_empty() {
                value.skip("u(u)");
            } else if key[0] == 27 && !value.0.is_empty() {
                value.skip("(u)");
            } else if key[0] == 3 {
                pool.salts.extend(packing(&mut value).1.map(Vec::from));
            }
            assert!(value.0.is_empty(), "table {} has more than its description says", key[0]);
        }
        pool
    }

    fn under(&self, prefix: Vec<u8>) -> impl Iterator<Item = (usize, Cursor<'_>)> {
        let number = |digits: &[u8]| digits[1..].iter().fold(0, |number, digit| number << 8 | usize::from(*digit));
        self.map.iter().filter_map(move |(key, value)| Some((number(key.strip_prefix(&prefix[..])?), Cursor(value))))
    }

    fn segment(&self, segment: usize) -> Vec<u8> {
        let Some(mut stripe) = self.map.get(&key(3, segment)).map(|value| Cursor(value)) else {
            return self
                .under(key(6, segment))
                .flat_map(|(_, mut tail)| (tail.skip("(uuu)"), tail.bytes().to_vec()).1)
                .collect();
        };
        let (serial, mut layout, len) = (stripe.uint(), Cursor(&self.map[&key(2, stripe.uint())]), stripe.uint());
        layout.skip("uu");
        let (edges, slots, data) =
            (layout.list(|edge| [edge.uint(), edge.uint()]), layout.list(Cursor::uint), layout.list(Cursor::uint));
        let shards = stripe.list(|shard| (shard.uint(), shard.uint(), shard.take(16)));
        stripe.skip("u(uu)");
        let (frames, salt) = packing(&mut stripe);
        let own_key = self.master.map(|master| derive(&master, 0, salt.unwrap()));
        let frame = |(at, size): (usize, &u8)| {
            if *size == 255 { (len - at).min(32_768) } else { (usize::from(*size) + 1) * 128 }
        };
        let packed = frames.map_or(len, |(_, sizes)| (0..).step_by(32_768).zip(sizes).map(frame).sum());
        let cell_len = packed.div_ceil(data.len()).next_multiple_of(SECTOR);
        let (mut bytes, mut sums) = (Vec::new(), BTreeMap::new());
        for (slot, (disk, _, digest)) in shards.into_iter().enumerate() {
            let mut cells: Vec<_> = (0..edges.len()).filter(|cell| slots[*cell] == slot).collect();
            cells.sort_by_key(|cell| !data.contains(cell));
            let (shards, name) = (self.disks[&disk].join("shards"), format!("{serial:016x}.{slot}"));
            let shard =
                fs::read(shards.join(&name[..13]).join(&name)).or_else(|_| fs::read(shards.join(&name))).unwrap();
            let (table, body) = shard.split_at((cells.len() * cell_len.div_ceil(BLOCK) * 32).next_multiple_of(SECTOR));
            assert_eq!((&blake3::hash(table).as_bytes()[..16], body.len()), (digest, cells.len() * cell_len));
            let mut table = Cursor(table);
            for (cell, content) in cells.into_iter().zip(body.chunks(cell_len)) {
                for (block, content) in content.chunks(BLOCK).enumerate() {
                    assert_eq!(self.check(own_key, serial, cell << 32 | block, content), table.take(32));
                }
                for vertex in edges[cell] {
                    sums.entry(vertex)
                        .or_insert_with(|| vec![0; cell_len])
                        .iter_mut()
                        .zip(content)
                        .for_each(|(sum, byte)| *sum ^= byte);
                }
                bytes.extend_from_slice(if data.contains(&cell) { content } else { &[] });
            }
        }
        assert!(sums.values().flatten().all(|byte| *byte == 0));
        let bytes = own_key.map(|key| decrypt(&key, &bytes)).unwrap_or(bytes);
        frames.map(|(is_zstd, sizes)| decompress(is_zstd, sizes, Cursor(&bytes), len)).unwrap_or(bytes)
    }

    /// The pool as a snapshot has it.
    pub fn in_snapshot(&self, name: &str) -> Pool {
        let is_it = |(_, record): &(usize, Cursor)| {
            let mut record = Cursor(record.0);
            (record.uint(), record.bytes()).1 == name.as_bytes()
        };
        let (number, mut map) = (self.under(vec![27]).find(is_it).unwrap().0, self.map.clone());
        for (key, old) in self.map.iter().filter(|(key, _)| key[0] == 28) {
            let ((key, first), mut old) = (key[1..].split_last_chunk::<5>().unwrap(), Cursor(old));
            if (!u32::from_be_bytes(first[1..].try_into().unwrap()) as usize..=old.uint()).contains(&number) {
                match old.list(Cursor::bytes).pop() {
                    Some(value) => map.insert(key.into(), value.into()),
                    None => map.remove(key),
                };
            }
        }
        let pool = Pool { map: map.clone(), ..self.clone() };
        for (ino, _) in pool.under(vec![17]).filter(|(ino, _)| pool.tag(*ino).1) {
            map.retain(|other, _| !other.starts_with(&key(18, ino)));
        }
        Pool { map, ..pool }
    }

    /// The folder of an inode, and whether snapshots leave it out.
    fn tag(&self, ino: usize) -> (usize, bool) {
        let mut inode = Cursor(&self.map[&key(17, ino)]);
        inode.skip(&"u".repeat(20));
        if inode.0.is_empty() { (0, false) } else { (inode.uint(), inode.uint() == 1) }
    }

    /// The number that the key of the config names.
    pub fn format(&self) -> usize {
        self.under(vec![1]).map(|(format, _)| format).sum()
    }

    /// The settings of a directory as `NAME=VALUE`, and the bytes that are counted in the folder that it lies in, or is.
    pub fn folder(&self, path: &str) -> (Vec<String>, usize) {
        let ino = self.find(path).unwrap();
        let mut record = Cursor(self.map.get(&key(52, ino)).map_or(&[0, 0], |record| record));
        record.skip("u");
        let settings = record.list(|one| String::from_utf8([one.bytes(), one.bytes()].join(&b'=')).unwrap());
        (settings, self.map.get(&key(53, self.tag(ino).0)).map_or(0, |count| Cursor(count).uint()))
    }

    pub fn find(&self, path: &str) -> Option<usize> {
        let step =
            |directory, name: &str| Some(Cursor(self.map.get(&[key(18, directory), name.into()].concat())?).uint());
        path.split('/').try_fold(1, step)
    }

    /// The bytes that an extent names, wherever they now lie.
    fn bytes(&self, segment: usize, range: std::ops::Range<usize>) -> Vec<u8> {
        let (mut bytes, mut at) = (Vec::new(), range.start);
        let mut take = |segment, range: std::ops::Range<usize>| {
            bytes.extend(if range.is_empty() { Vec::new() } else { self.segment(segment)[range].into() })
        };
        for (end, mut shared) in self.under(key(12, segment)) {
            let start = end - shared.uint();
            shared.skip("uu");
            let (from, to) = (start.max(at), end.min(range.end));
            if let Some((place, offset)) = shared.list(|place| (place.uint(), place.uint())).pop().filter(|_| from < to)
            {
                take(segment, at..from);
                take(place, offset + from - start..offset + to - start);
                at = to;
            }
        }
        take(segment, at..range.end);
        bytes
    }

    pub fn read(&self, path: &str) -> Vec<u8> {
        let ino = self.find(path).unwrap();
        let mut inode = Cursor(&self.map[&key(17, ino)]);
        inode.skip("uuuuu");
        let mut file = vec![0; inode.uint()];
        for (end, mut extent) in self.under(key(20, ino)) {
            let (kind, segment, offset, len) = (extent.uint(), extent.uint(), extent.uint(), extent.uint());
            assert_eq!(kind, 0);
            file[end - len..end].copy_from_slice(&self.bytes(segment, offset..offset + len));
        }
        file
    }
}
