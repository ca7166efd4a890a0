//! The server of a simulated bucket. It keeps its objects on a bay's drive, so whatever befalls a disk befalls it too.
//!
//! A request that fails may have been carried out, or may be later. Every lease looks as if it had run out long ago,
//! since safety must not rest on clocks.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use fastrand::Rng;
use peelfs::bucket::{Listing, Object, ObjectRange, Objects};
use peelfs::disk::{Area, Hindrance, Name, Traffic};

use crate::machine::{Bay, Port, strikes};

/// The most objects in a page of a listing.
const PAGE: usize = 7;
/// The most calls by which a request is late.
const LATEST: u32 = 60;
const FOLDERS: [(&str, Area); 4] = [
    ("checkpoint/", Area::Checkpoint),
    ("journal/", Area::Journal),
    ("labels/", Area::Root),
    ("shards/", Area::Shards),
];

/// What a server does with `If-None-Match`.
#[derive(Clone, Copy, Default)]
pub enum Conditional {
    #[default]
    Honoured,
    Ignored,
    Refused,
}

impl Conditional {
    pub const ALL: [Conditional; 3] = [Conditional::Honoured, Conditional::Ignored, Conditional::Refused];
}

/// What a bay has only as a bucket.
#[derive(Clone, Default)]
pub struct Remote {
    /// They are no part of the drive, since they stay when the bucket leaves its pool.
    leases: BTreeMap<String, Vec<u8>>,
    /// The requests that are still on their way, each with the calls that go by first.
    late: Vec<(u32, Change)>,
    /// Whether it never tells a writer that asks of a later lease.
    pub is_unfenced: bool,
    pub conditional: Conditional,
}

impl Remote {
    pub fn of_kind(kind: usize) -> Remote {
        Remote { conditional: Conditional::ALL[kind % Conditional::ALL.len()], ..Remote::default() }
    }

    /// How long the newest lease says that it lasts.
    pub fn lease_millis(&self) -> u64 {
        let (_, newest) = self.leases.iter().find(|(key, _)| key.starts_with("lease/f")).expect("it has a lease");
        serde_json::from_slice::<serde_json::Value>(newest).unwrap()["millis"].as_u64().unwrap()
    }
}

/// A key, and its new bytes unless it is deleted.
type Change = (String, Option<Vec<u8>>);

pub struct Server(pub Port);

/// The file that an object is a piece of.
pub fn file_of(object: &Name) -> Name {
    object.area.file(object.file.split('_').next().unwrap_or_default())
}

fn name_of(key: &str) -> Option<Name> {
    FOLDERS.iter().find_map(|(folder, area)| Some(area.file(key.strip_prefix(folder)?)))
}

fn area_of(key: &str) -> Area {
    name_of(key).map_or(Area::Root, |name| name.area)
}

fn remote(bay: &mut Bay) -> &mut Remote {
    bay.remote.as_mut().expect("only a bucket has a server")
}

fn apply(bay: &mut Bay, (key, bytes): Change) {
    match (name_of(&key), bytes) {
        (Some(name), bytes) => bay.drive().tamper(&name, bytes.as_deref()),
        (None, Some(bytes)) => drop(remote(bay).leases.insert(key, bytes)),
        (None, None) => drop(remote(bay).leases.remove(&key)),
    }
}

fn len(bay: &mut Bay, key: &str) -> Option<usize> {
    name_of(key).map_or(remote(bay).leases.get(key).map(Vec::len), |name| bay.drive.len(&name))
}

fn failure() -> io::Error {
    io::Error::other("the server does not answer")
}

fn change(bay: &mut Bay, rng: &mut Rng, change: Change) -> io::Result<()> {
    let (key, bytes) = &change;
    let grows = bytes.as_ref().filter(|_| name_of(key).is_some());
    if grows.is_some_and(|bytes| bay.taken() + bytes.len() > bay.room) {
        return Err(Hindrance::Quota.into());
    }
    if !strikes(bay, rng, area_of(key), bay.faults.write.max(bay.faults.sync)) {
        apply(bay, change);
        return Ok(());
    }
    match rng.u8(..3) {
        0 => apply(bay, change),
        1 => remote(bay).late.push((rng.u32(..LATEST), change)),
        _ => {}
    }
    Err(failure())
}

impl Server {
    fn call<T>(&self, key: &str, call: impl FnOnce(&mut Bay, &mut Rng) -> io::Result<T>) -> io::Result<T> {
        self.0.request(|bay, rng| {
            let late = &mut remote(bay).late;
            let due = Vec::from_iter(late.extract_if(.., |(calls, _)| *calls == 0));
            late.iter_mut().for_each(|(calls, _)| *calls -= 1);
            due.into_iter().for_each(|(_, change)| apply(bay, change));
            if bay.plugged && !strikes(bay, rng, area_of(key), bay.faults.other) {
                call(bay, rng)
            } else {
                Err(failure())
            }
        })
    }

    fn change(&self, key: &str, bytes: Option<Vec<u8>>) -> io::Result<()> {
        name_of(key).inspect(|name| self.0.touch(name));
        let is_new = |bay: &mut Bay| name_of(key).is_none() || bytes.is_none() || len(bay, key).is_none();
        let changed = self.call(key, |bay, rng| {
            assert!(is_new(bay), "{key} is stored twice");
            change(bay, rng, (key.into(), bytes.clone()))
        });
        // A renewal is all that an idle pool may write.
        name_of(key).inspect(|_| self.0.note_change());
        changed
    }
}

impl Objects for Server {
    fn set_timeout(&self, _: Duration) {}

    fn traffic(&self) -> Traffic {
        Traffic::default()
    }

    fn put(&self, key: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.change(key, Some(bytes))
    }

    fn create(&self, key: &str, bytes: Vec<u8>) -> io::Result<bool> {
        self.call(key, |bay, rng| match remote(bay).conditional {
            Conditional::Honoured => {
                let is_new = len(bay, key).is_none();
                is_new.then(|| apply(bay, (key.into(), Some(bytes))));
                Ok(is_new)
            }
            Conditional::Ignored => change(bay, rng, (key.into(), Some(bytes))).map(|()| true),
            Conditional::Refused => Err(io::ErrorKind::Unsupported.into()),
        })
    }

    fn exists(&self, key: &str) -> io::Result<bool> {
        self.call(key, |bay, _| Ok(len(bay, key).is_some() && !remote(bay).is_unfenced))
    }

    fn read(&self, parts: Vec<ObjectRange>) -> io::Result<()> {
        parts.into_iter().try_for_each(|ObjectRange { key, offset, buf, .. }| {
            name_of(&key).inspect(|name| self.0.touch(name));
            self.call(&key, |bay, rng| {
                if strikes(bay, rng, area_of(&key), bay.faults.read) {
                    return Err(failure());
                }
                len(bay, &key).filter(|len| *len >= offset as usize + buf.len()).ok_or(io::ErrorKind::NotFound)?;
                match name_of(&key) {
                    Some(name) => drop(bay.drive.read(&name, offset as usize, buf)),
                    None => buf.copy_from_slice(&remote(bay).leases[&key][..buf.len()]),
                }
                Ok(())
            })
        })
    }

    fn list(&self, prefix: &str, after: &str, most: usize) -> io::Result<Listing> {
        self.call(prefix, |bay, rng| {
            if strikes(bay, rng, area_of(prefix), bay.faults.list) {
                return Err(failure());
            }
            let mut keys = Vec::from_iter(remote(bay).leases.keys().cloned());
            for (folder, area) in FOLDERS.into_iter().filter(|(folder, _)| prefix.starts_with(folder)) {
                keys.extend(bay.drive.names(area).into_iter().map(|name| format!("{folder}{}", name.file)));
            }
            keys.retain(|key| key.starts_with(prefix) && **key > *after);
            let is_last = keys.len() <= most.min(PAGE);
            let object = |key: String| Object { len: len(bay, &key).unwrap() as u64, key, age: Some(Duration::MAX) };
            Ok(Listing { objects: keys.into_iter().take(most.min(PAGE)).map(object).collect(), is_last })
        })
    }

    fn delete(&self, keys: &[String]) -> io::Result<()> {
        keys.iter().try_for_each(|key| self.change(key, None))
    }
}
