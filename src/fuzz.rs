//! The bodies of the fuzz targets in `.fuzz/`. Each gives its input valid checksums, so that it reaches the parser.
//!
//! A target panics on a fault, and otherwise returns whether the parser accepted the input. The inputs that are kept in
//! `tests/fuzz/` run as a test.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use serde::Deserialize;
use tempfile::TempDir;

use crate::backup::wire::{FrameReader, FrameWriter, Message};
use crate::bucket::aws_file::{self, AwsFile};
use crate::clock::Clock;
use crate::code::Layout;
use crate::crypto::{Cost, KeyRing};
use crate::daemon::MountOptions;
use crate::daemon::control::{Heard, MountRequest, hear};
use crate::disk::{Area, Buf, Directory, Disk, DiskId, Disks, Found, Keys, Label, Link, Medium, Name, Timing};
use crate::disk::{PoolId, Serial};
use crate::fs::{Ino, Kind};
use crate::meta::record::Record;
use crate::meta::run::{Run, merge};
use crate::meta::{self, Changes, Entries, Table};
use crate::pool::{self, Access, Pool, PoolOptions};
use crate::store::stripe::{self, Stripe, encode::encode, frames::Frames, geometry::Geometry, shard};

const POOL: PoolId = PoolId([7; 16]);

/// The keys of an encrypted pool.
static SECRET: LazyLock<Keys> = LazyLock::new(|| {
    let (master, _) = KeyRing::create(&b"key".to_vec().into(), Cost { memory_kib: 8, passes: 1 }, 0).unwrap();
    Keys::Secret(Arc::new(master))
});

/// The start of an input that becomes files on a disk. In postcard's encoding, three zeros are a plain, undamaged disk.
#[derive(Deserialize)]
struct Storage {
    is_encrypted: bool,
    /// Offsets in each file, and the bits to invert there after its checksums have been made.
    flips: Vec<(u32, u8)>,
    truncate_to: Option<u32>,
}

impl Storage {
    fn keys(&self) -> Keys {
        if self.is_encrypted { SECRET.clone() } else { Keys::Plain(POOL) }
    }

    fn is_sound(&self) -> bool {
        self.flips.is_empty() && self.truncate_to.is_none()
    }
}

/// A pool's only disk, in a temporary directory.
struct Scratch {
    disks: Arc<Disks>,
    link: Arc<Link>,
    directory: TempDir,
}

impl Scratch {
    fn new(keys: Keys) -> Scratch {
        let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        // A directory without a label is never written to.
        std::fs::write(directory.path().join(Label::COPIES[0]), "").unwrap();
        let medium = Directory::new(directory.path().into());
        medium.attach(true).unwrap();
        let timing = Timing { clock: Clock::without_threads(), ..Timing::default() };
        let (disk, link) = (Disk::new(DiskId(1)), Link::new(Arc::new(medium), Arc::default(), timing));
        disk.connect(link.clone());
        Scratch { disks: Disks::new(POOL, (keys, None), vec![disk], timing.clock), link, directory }
    }

    /// Damages the only file of an area as `storage` says.
    fn damage(&self, name: &Name, storage: &Storage) {
        let mut path = self.directory.path().join(name.area.directory());
        while !path.join(&name.file).exists() {
            path = path.read_dir().unwrap().next().unwrap().unwrap().path();
        }
        path.push(&name.file);
        let mut bytes = std::fs::read(&path).unwrap();
        for &(at, bits) in &storage.flips {
            bytes.get_mut(at as usize).into_iter().for_each(|byte| *byte ^= bits);
        }
        bytes.truncate(storage.truncate_to.map_or(usize::MAX, |len| len as usize));
        std::fs::write(path, bytes).unwrap();
    }
}

/// A byte of version, a byte of feature flags, and the body of a label.
pub fn label(input: &[u8]) -> bool {
    let _ = (Label::decode(input), Label::from_marker(&String::from_utf8_lossy(input)));
    let [version, features, body @ ..] = input else { return false };
    let header = [u32::from(*version), body.len() as u32, u32::from(*features), 0].map(u32::to_le_bytes);
    let mut bytes = [b"peelfs\0\0", header.as_flattened(), body].concat();
    bytes.extend(blake3::hash(&bytes).as_bytes());
    let Found::Disk { label, .. } = Label::decode(&bytes) else { return false };
    assert_eq!(Label::decode(&label.encode()).label().as_ref(), Some(&label));

    let master = SECRET.cipher().unwrap();
    assert!(label.is_forged(Some(master)) || label.is_blank() || label.signature.is_none(), "a signature was forged");
    if let Some(ring) = &label.ring {
        assert!(KeyRing::newest([ring], master).is_none(), "a ring was forged");
        let _ = (ring.keys(), ring.has_keys_of(ring), ring.restored(master, label.epoch, None));
    }
    true
}

/// The entries of `payloads`, the later over the earlier, unless one is malformed.
fn entries_of<'a>(payloads: impl IntoIterator<Item = &'a [u8]>) -> Option<Changes> {
    let entries = payloads.into_iter().flat_map(Entries);
    entries.map(|entry| entry.ok().map(|(key, value)| (key.into(), value.map(<[u8]>::to_vec)))).collect()
}

/// A [`Storage`], and a list of the payloads of a journal's records.
pub fn journal(input: &[u8]) -> bool {
    let Ok((storage, payloads)) = postcard::from_bytes::<(Storage, Vec<&[u8]>)>(input) else { return false };
    let Some((first, later)) = payloads.split_first().filter(|_| payloads.len() <= 16) else { return false };
    let (scratch, name) = (Scratch::new(storage.keys()), Area::Journal.file(Serial(1)));
    let (mut offset, mut heads) = (0, vec![[0; 32]]);
    for payload in &payloads {
        let record = Record::new(&scratch.disks.keys, Serial(1), offset, heads[heads.len() - 1], payload);
        scratch.link.write(&name, offset, &[&record.bytes]).unwrap();
        offset = record.end();
        heads.push(record.checksum());
    }
    scratch.damage(&name, &storage);
    let Ok(found) = meta::recover(&scratch.disks) else { return false };

    // Whatever the damage, what was recovered is some first records, whole.
    let count = found.position.records as usize;
    let (runs, first) = postcard::take_from_bytes::<Vec<Run>>(first).unwrap();
    assert!(found.head == heads[count] && found.runs == runs);
    assert!(Some(&found.changes) == entries_of([first].into_iter().chain(later[..count - 1].iter().copied())).as_ref());
    assert!(count == payloads.len() || !storage.is_sound() || payloads[count].is_empty(), "a sound record was dropped");
    let _ = (found.first_value(&scratch.disks, Table::Inode), runs.iter().map(Run::file_len).max());
    true
}

/// A [`Storage`], the length of a value that goes first so that the rest may lie across two frames, and a list of runs.
pub fn run(input: &[u8]) -> bool {
    let Ok((storage, filler, runs)) = postcard::from_bytes::<(Storage, Option<u8>, Vec<&[u8]>)>(input) else {
        return false;
    };
    let filler = filler.map(|short| (&b""[..], Some(vec![0; (256 << 10) - 64 - usize::from(short)])));
    let filler = filler.map_or(Vec::new(), |entry| meta::encode(&entry));
    let contents: Vec<_> = runs.iter().take(4).map(|run| [&filler, *run].concat()).collect();
    let scratch = Scratch::new(storage.keys());
    let store = |(serial, content): (u64, &Vec<u8>)| {
        let stored = scratch.disks.keys.encrypt(content);
        let run = Run::of(Serial(serial), &stored);
        if run.len > 0 {
            run.write(&scratch.disks.keys, &scratch.link, &stored).unwrap();
            scratch.damage(&run.name(), &storage);
        }
        run
    };
    let runs: Vec<Run> = (1..).zip(&contents).map(store).collect();
    let mut found = Vec::new();
    let merged = merge(&scratch.disks, &runs, &BTreeMap::new(), |(key, value)| {
        found.push((key.into(), value.map(<[u8]>::to_vec)));
        Ok(true)
    });

    let is_sorted = |run: &Vec<u8>| Entries(run).flatten().is_sorted_by(|one, next| one.0 < next.0);
    let expected = entries_of(contents.iter().map(Vec::as_slice)).filter(|_| contents.iter().all(is_sorted));
    match merged {
        Ok(()) => assert!(Some(found) == expected.map(Vec::from_iter), "a merge gave other entries than its runs have"),
        Err(_) => assert!(expected.is_none() || !storage.is_sound(), "sound runs were refused"),
    }
    merged.is_ok()
}

/// A [`Storage`], a slot, a segment's length, a range of it, its table of compressed frames, and its stored bytes.
pub fn shard(input: &[u8]) -> bool {
    static GEOMETRY: LazyLock<Arc<Geometry>> =
        LazyLock::new(|| Arc::new(Geometry::new(Default::default(), Layout::for_disks(4, Some(2), None).unwrap())));
    type Head = (Storage, u8, u32, [u32; 2], Option<Frames>);
    let Ok(((storage, slot, len, ends, frames), stored)) = postcard::take_from_bytes::<Head>(input) else {
        return false;
    };
    let size = len as usize;
    if !(1..=256 << 10).contains(&size) || frames.as_ref().is_some_and(|frames| !frames.fit(size)) {
        return false;
    }
    let (geometry, serial, keys) = (GEOMETRY.clone(), Serial(1), storage.keys());
    let packing = stripe::packing::Packing { frames: frames.clone(), salt: None };
    let (slot, cell) = (usize::from(slot) % geometry.shards.len(), geometry.cell_for(packing.packed_len(size)));
    let room = geometry.layout.k() * cell.0;
    let stored = Arc::new(Buf::padded(&stored[..stored.len().min(room)], room));
    let encoded = encode(&keys, serial, &geometry, cell, &stored);
    let place = stripe::Place { disk: DiskId(1), stored: true, suspect: false };
    let shards = encoded.iter().map(|shard| (place, shard.digest)).collect();
    let record = stripe::StripeRecord {
        serial,
        layout: geometry.id,
        len,
        shards,
        owner_lists: 0,
        holes: Vec::new(),
        packing,
        gathered: None,
    };
    let stripe = Stripe::new(Default::default(), geometry.clone(), record, keys.clone());

    let (scratch, name) = (Scratch::new(keys), stripe::shard_name(serial, slot));
    let written = encoded[slot].pieces.iter().map(|(buf, range)| &buf[range.clone()]).collect::<Vec<_>>().concat();
    shard::write_shard(&scratch.link, &name, &encoded[slot].pieces, false).unwrap();
    scratch.damage(&name, &storage);
    let (table, cells) = (shard::read_table(&scratch.link, &stripe, slot).unwrap(), &geometry.shards[slot]);
    assert_eq!(table.intact, written.starts_with(&table.bytes));
    for (part, &of) in
        shard::read_cells(&scratch.link, &stripe, &table.bytes, cells, &(0..cell.blocks())).iter().zip(cells)
    {
        assert!(part.bad.is_empty() || !storage.is_sound(), "a sound block was refused");
        for block in (0..cell.blocks()).filter(|block| !part.is_bad(*block)).map(|block| block..block + 1) {
            assert!(*part.bytes(cell, &block) == written[stripe.cell_offset(of)..][cell.bytes(&block)], "rot passed");
        }
    }

    let Some(frames) = frames else { return table.intact };
    let decompress = |range: std::ops::Range<usize>| {
        let mut output = vec![0; range.len()];
        frames.decompress(&stored[frames.packed(&range)], range, size, &mut output).map(|()| output)
    };
    let [one, other] = ends.map(|end| end as usize % size);
    let range = one.min(other)..one.max(other) + 1;
    assert!(frames.weight(range.start, size) <= frames.weight(range.end, size));
    let (part, _) = (decompress(range.clone()), frames.unpacked(&range));
    let Ok(whole) = decompress(0..size) else { return false };
    assert!(part.is_ok_and(|part| part == whole[range]), "a part reads differently from the whole");
    table.intact
}

/// An AWS config or credentials file.
pub fn aws_file(input: &[u8]) -> bool {
    let text = aws_file::decode(input);
    let wide: Vec<u8> = "\u{feff}".encode_utf16().chain(text.encode_utf16()).flat_map(u16::to_be_bytes).collect();
    let (file, as_utf_16) = (AwsFile::parse(&text), AwsFile::parse(&aws_file::decode(&wide)));
    assert!(file.section("default") == as_utf_16.section("default"), "the encoding changes the settings");
    let longer = AwsFile::parse(&format!("{}\n[last]\nregion = kept\n", *text));
    assert_eq!(*longer.section("last").unwrap()["region"], "kept", "a section is harmed by what stands before it");
    file.section("default").is_some_and(|settings| !settings.is_empty())
}

/// A request, as it arrives on the control socket.
pub fn control(input: &[u8]) -> bool {
    let line_of = |heard: &Heard| match heard {
        Heard::Mount(request) => serde_json::to_vec(request).unwrap(),
        Heard::Pool(request) => serde_json::to_vec(request).unwrap(),
    };
    let Ok(heard) = hear(input).unwrap() else { return false };
    let line = line_of(&heard);
    assert_eq!(hear(&line[..]).unwrap().map(|again| line_of(&again)), Ok(line));
    if let Heard::Mount(MountRequest::PrepareRemount(lists)) = heard {
        let _ = MountOptions::parse(&lists);
    }
    true
}

/// Visits all that a pool shows below `directory`, and checks that its counts of links agree with its names.
fn check_tree(pool: &Pool, directory: Ino, names: &mut BTreeMap<Ino, u32>) {
    let (mut after, mut subdirectories) = (0, 0);
    while let listed = pool.fs.next_names(directory, &mut after).unwrap()
        && !listed.is_empty()
    {
        for (_, ino, kind) in listed {
            let (inode, count) = (pool.fs.inode(ino).unwrap(), names.entry(ino).or_default());
            *count += 1;
            assert!(inode.kind == kind && pool.fs.xattr_names(ino).unwrap().len() == inode.xattrs as usize);
            match kind {
                Kind::Directory => {
                    assert!(*count == 1 && inode.parent == directory, "a directory has several names");
                    subdirectories += 1;
                    check_tree(pool, ino, names);
                }
                Kind::File => assert!(inode.stored <= inode.size && pool.fs.read(ino, 0, 1 << 16).is_ok()),
                Kind::Symlink => assert_eq!(pool.fs.read_link(ino).unwrap().len() as u64, inode.size),
                _ => {}
            }
        }
    }
    assert_eq!(pool.fs.inode(directory).unwrap().links, 2 + subdirectories);
}

/// Messages of a backup, one after another. Each gets a frame, with as much data as its records ask for. An empty pool
/// receives them, and is then promoted.
pub fn stream(input: &[u8]) -> bool {
    let mut raw = FrameReader::new(input);
    while let Ok(Some(_)) = raw.receive() {}
    let (mut rest, mut stream) = (input, Vec::new());
    let mut writer = FrameWriter::new(&mut stream);
    while let Ok((message, after)) = postcard::take_from_bytes::<Message>(rest) {
        let records = if let Message::Records(records) = &message { &records[..] } else { &[] };
        let len = records.iter().fold(0, |sum: u64, record| sum.saturating_add(record.data_len())).min(1 << 16);
        writer.send_encoded(&rest[..rest.len() - after.len()], &[&vec![7; len as usize]]).unwrap();
        rest = after;
    }
    if stream.is_empty() {
        return false;
    }
    let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let media: [Arc<dyn Medium>; 1] = [Arc::new(Directory::new(directory.path().into()))];
    let timing = Timing { clock: Clock::without_threads(), ..Timing::default() };
    let options = PoolOptions { timing, seed: 1, ..PoolOptions::new(Access::Write) };
    pool::create(&media, &Layout::unprotected(), &options).unwrap();
    let pool = Pool::open(&media, options).unwrap();
    let is_accepted = pool.backups.receiver.serve(&stream[..], std::io::sink(), Arc::new(|| ())).is_ok();
    for is_promoted in [false, true] {
        let mut names = BTreeMap::new();
        if is_promoted {
            pool.backups.receiver.promote().unwrap();
        }
        check_tree(&pool, Ino::ROOT, &mut names);
        for (inode, count) in names.iter().map(|(ino, count)| (pool.fs.inode(*ino).unwrap(), count)) {
            assert!(inode.kind == Kind::Directory || inode.links == *count, "a file miscounts its names");
        }
        let inodes = pool.store().transactions.view().tree().numbered::<()>(&Table::Inode.key()).unwrap();
        assert!(!is_promoted || inodes.len() == names.len() + 1, "an inode cannot be reached");
    }
    pool.store().close();
    is_accepted
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use proptest::prelude::*;

    use super::*;
    use crate::damage::{damaged, seeded};

    proptest! {
        #![proptest_config(seeded(400))]
        #[test]
        fn a_damaged_stream_with_sound_checksums_leaves_a_sound_pool(
            input in damaged([&include_bytes!("../tests/fuzz/stream/seed-increment-and-comparison")[..]])
        ) {
            stream(&input);
        }
    }

    #[test]
    fn each_target_accepts_its_seeds_and_passes_what_fuzzing_has_found() {
        type Target = fn(&[u8]) -> bool;
        let targets: [(&str, Target); 7] = [
            ("label", label),
            ("journal", journal),
            ("run", run),
            ("shard", shard),
            ("aws_file", aws_file),
            ("control", control),
            ("stream", stream),
        ];
        for (name, target) in targets {
            let mut seeds = 0;
            for entry in Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz").join(name).read_dir().unwrap() {
                let entry = entry.unwrap();
                println!("{:?}", entry.path());
                let is_seed = entry.file_name().as_encoded_bytes().starts_with(b"seed-");
                assert!(target(&std::fs::read(entry.path()).unwrap()) || !is_seed, "a seed was refused");
                seeds += usize::from(is_seed);
            }
            assert!(seeds > 0 && !target(&[]), "{name}");
        }
    }
}
