//! `placement=one-disk` on a real mount: gathering, `where`, and what is left past the tolerance.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::common::*;

/// Twelve seasons of five episodes, by their paths in the pool. Some names are not UTF-8.
fn write_library(rig: &Rig) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut films = BTreeMap::new();
    for number in 0..60 {
        let season = Path::new("tv").join(format!("season {}", number / 5));
        let path = season.join(OsStr::from_bytes(&[format!("{number} caf").as_bytes(), b"\xe9"].concat()));
        fs::create_dir_all(rig.file(season)).unwrap();
        let bytes = noise(number as u64, 200 * KIB + number * 3001);
        fs::write(rig.file(&path), &bytes).unwrap();
        films.insert(path, bytes);
    }
    films
}

fn whereabouts(rig: &Rig, path: &Path) -> Value {
    rig.peelfs([OsStr::new("where"), rig.file(path).as_os_str(), OsStr::new("--json")]).ok().json()[0].clone()
}

/// The number of the one disk that has `path`.
fn home(rig: &Rig, path: &Path) -> usize {
    let found = whereabouts(rig, path);
    assert!(found["gathered"] == true && found["disks"].as_array().unwrap().len() == 1, "{found}");
    rig.disks.iter().position(|disk| disk.to_str() == found["disks"][0].as_str()).unwrap()
}

fn is_mostly_gathered(rig: &Rig) -> bool {
    let placement = &rig.status()["placement"];
    placement["gathered_bytes"].as_f64().unwrap() > 0.9 * placement["wanted_bytes"].as_f64().unwrap()
}

#[test]
fn a_gathered_file_is_read_from_one_disk_and_outlives_all_the_others() {
    let rig = Rig::bare(6);
    fs::write(rig.path("key"), "secret").unwrap();
    rig.create(&["--encrypt", "--key-file", "key"]).ok();
    rig.mount("key_file=key");
    let films = write_library(&rig);
    write_synced(&rig.file("striped"), &noise(99, MIB));
    assert!(rig.status()["placement"].is_null());
    rig.peelfs(["set", "mnt/tv", "placement=mirrored"]).refused(&["striped or one-disk"]);
    rig.peelfs(["set", "mnt/tv", "placement=one-disk"]).ok();
    assert_eq!(rig.status()["placement"]["gathered_bytes"], 0);
    assert!(rig.peelfs(["rebalance", "mnt"]).ok().out.contains("gathered 100% of"));
    let striped = whereabouts(&rig, Path::new("striped"));
    assert!(striped["gathered"] == false && !striped["disks"].as_array().unwrap().is_empty(), "{striped}");
    let homes = BTreeMap::from_iter(films.keys().map(|film| (film, home(&rig, film.parent().unwrap()))));
    assert_eq!(BTreeSet::from_iter(homes.values()).len(), 6);

    let expected = snapshot(&rig.mnt);
    rig.remount("key_file=key");
    let read_bytes = || Vec::from_iter((0..6).map(|disk| rig.disk_status(disk)["read_bytes"].as_u64()));
    for (film, bytes) in films.iter().step_by(7) {
        let before = read_bytes();
        assert!(fs::read(rig.file(film)).unwrap() == *bytes);
        let after = read_bytes();
        assert!((0..6).all(|disk| disk == homes[film] || after[disk] == before[disk]), "{before:?} {after:?}");
    }
    rig.unmount();
    [0, 1].into_iter().for_each(|disk| rig.destroy(disk));
    rig.mount("ro,key_file=key");
    assert_same(&snapshot(&rig.mnt), &expected);
    rig.unmount();

    [2, 3, 4].into_iter().for_each(|disk| rig.destroy(disk));
    rig.delete_index();
    let (whole, lost): (Vec<_>, Vec<_>) = films.iter().partition(|(film, _)| homes[film] == 5);
    rig.on_disks(&["extract", "--key-file", "key", "--to", "saved"]).exits(4);
    rig.mount("ro,key_file=key");
    for (film, bytes) in &whole {
        assert!(
            fs::read(rig.file(film)).unwrap() == **bytes && fs::read(rig.path("saved").join(film)).unwrap() == **bytes
        );
    }
    assert!(lost.iter().all(|(film, _)| fs::read(rig.file(film)).is_err() && !rig.path("saved").join(film).exists()));

    let report = rig.peelfs(["losses", "mnt", "--verify", "--list", "lost"]).exits(4).out;
    assert!(report.contains(&format!("whole    {} files", whole.len())), "{report}");
    assert_eq!(report.matches("/tv/season").count(), whole.len() / 5, "{report}");
    rig.unmount();
    rig.on_disks(&["losses", "--key-file", "key", "--list", "lost0", "--null"]).exits(4);
    let names = lost.iter().map(|(film, _)| film.as_os_str().as_bytes()).chain([&b"striped"[..]]);
    let names = BTreeSet::from_iter(names.map(|name| [b"./", name].concat()).chain([Vec::new()]));
    for (list, end) in [("lost", b'\n'), ("lost0", 0)] {
        let list = fs::read(rig.path(list)).unwrap();
        assert_eq!(BTreeSet::from_iter(list.split(|byte| *byte == end).map(Vec::from)), names);
    }

    // Rot on the last disk cannot be mended, and only reading finds it.
    garble_all(&rig.disks[5].join("shards"));
    let count_whole = |flags: &[&str]| {
        let report = rig.on_disks(&[&["losses", "--key-file", "key", "--json"], flags].concat()).exits(4).json();
        report["whole"]["paths"].as_array().unwrap().len()
    };
    assert_eq!([count_whole(&[]), count_whole(&["--verify"])], [whole.len(), 0]);
}

#[test]
fn upkeep_gathers_files_once_they_have_been_left_alone() {
    let rig = Rig::mounted(6);
    let films = write_library(&rig);
    rig.peelfs(["set", "mnt", "placement=one-disk", "gather_after=1s"]).ok();
    eventually("the files are gathered", || {
        // Gathering waits for the drives to spin.
        write_synced(&rig.file("log"), b"");
        is_mostly_gathered(&rig)
    });
    assert!(rig.peelfs(["status", "mnt"]).ok().out.contains("is in files that lie on one disk each"));
    assert!(films.iter().all(|(film, bytes)| fs::read(rig.file(film)).unwrap() == *bytes));
    assert!(rig.peelfs(["losses", "mnt"]).ok().out.starts_with("lost     0 files"));
}
