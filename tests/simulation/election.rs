//! Machines that take one bucket from each other, with their requests interleaved at random and some of them late.
//!
//! Each takes the lease, lists the journal, and then writes and syncs. Every lease looks as if it had run out. One of the
//! machines may follow the steps of release 0.2, and each may reach the bucket through another kind of server.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use parking_lot::{Condvar, Mutex, MutexGuard};
use peelfs::bucket::{Address, Bucket, Listing, Object, ObjectRange, Objects};
use peelfs::disk::{Area, Hindrance, Medium, Service, Traffic};
use serde_json::{Value, json};

use crate::seeds;
use crate::server::Conditional;

const MACHINES: usize = 3;
const MOUNTS: usize = 4;
/// The most objects in a page, so that a listing is no snapshot.
const PAGE: usize = 2;

/// Objects that the server hides, to show that the test fails without them.
#[derive(Clone, Copy, PartialEq)]
enum Hidden {
    OthersClaims,
    Barrier,
    SkippedTerms,
    AllClaims,
}

enum Change {
    Put(Vec<u8>),
    Create(Vec<u8>),
    Delete,
}

struct World {
    rng: Rng,
    hidden: Option<Hidden>,
    /// The machine whose turn it is, those that have not ended, and how many requests a turn has on average.
    turn: usize,
    running: Vec<usize>,
    turn_len: u32,
    /// One request in so many fails.
    failures: u32,
    objects: BTreeMap<String, Vec<u8>>,
    late: Vec<(String, Change)>,
    /// The term in which each file of the journal was sent.
    terms: BTreeMap<String, u32>,
    mounts: Vec<Mount>,
}

/// The files of the journal that a holder of the lease has found, has sent, and has been told are synced.
#[derive(Default)]
struct Mount {
    is_old: bool,
    found: BTreeSet<String>,
    sent: Vec<String>,
    synced: Vec<String>,
}

impl World {
    fn apply(&mut self, key: String, change: Change) -> bool {
        match change {
            Change::Create(_) if self.objects.contains_key(&key) => return false,
            Change::Put(bytes) | Change::Create(bytes) => self.objects.insert(key, bytes),
            Change::Delete => self.objects.remove(&key),
        };
        true
    }

    fn pass_turn(&mut self) {
        self.turn = self.rng.choice(&self.running).copied().unwrap_or_default();
    }

    fn check(&self) -> Result<()> {
        let term = |mount: &Mount| mount.sent.first().and_then(|file| self.terms.get(file));
        let writers = Vec::from_iter(self.mounts.iter().filter_map(|mount| Some((term(mount)?, mount))));
        for (at, (term, mount)) in writers.iter().enumerate() {
            ensure!(writers[..at].iter().all(|(other, _)| other != term), "two machines have written in term {term}");
            for (later, successor) in writers.iter().filter(|(later, _)| later > term) {
                let is_handed_on = mount.synced.iter().all(|file| successor.found.contains(file));
                ensure!(is_handed_on, "a synced write is lost between the terms {term} and {later}");
            }
        }
        Ok(())
    }
}

/// One machine's way to the bucket.
#[derive(Clone)]
struct Client {
    shared: Arc<(Mutex<World>, Condvar)>,
    machine: usize,
    conditional: Conditional,
    claims: Arc<Mutex<Vec<String>>>,
}

impl Client {
    fn world(&self) -> MutexGuard<'_, World> {
        let mut world = self.shared.0.lock();
        self.shared.1.wait_while(&mut world, |world| world.turn != self.machine);
        world
    }

    /// Lets other machines and late requests go first, or not.
    fn request(&self) -> MutexGuard<'_, World> {
        let mut world = self.world();
        let turn_len = world.turn_len;
        if world.rng.u32(..turn_len) == 0 {
            world.pass_turn();
            self.shared.1.notify_all();
            self.shared.1.wait_while(&mut world, |world| world.turn != self.machine);
        }
        let at = world.rng.usize(..40);
        if at < world.late.len() {
            let (key, change) = world.late.swap_remove(at);
            world.apply(key, change);
        }
        world
    }

    fn change(&self, key: &str, change: Change) -> io::Result<bool> {
        let world = &mut *self.request();
        if let Some([file, term, ..]) =
            key.strip_prefix("journal/").map(|key| Vec::from_iter(key.split('_'))).as_deref()
        {
            world.terms.insert(file.to_string(), u32::from_str_radix(term, 16).unwrap());
        }
        if world.rng.u32(..world.failures) > 0 {
            return Ok(world.apply(key.into(), change));
        }
        match world.rng.u8(..4) {
            0 => _ = world.apply(key.into(), change),
            1 => {}
            _ => world.late.push((key.into(), change)),
        }
        Err(io::Error::other("the server does not answer"))
    }
}

impl Objects for Client {
    fn set_timeout(&self, _: Duration) {}

    fn traffic(&self) -> Traffic {
        Traffic::default()
    }

    fn put(&self, key: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.change(key, Change::Put(bytes)).map(drop)
    }

    fn create(&self, key: &str, bytes: Vec<u8>) -> io::Result<bool> {
        self.claims.lock().push(key.into());
        match self.conditional {
            Conditional::Honoured => self.change(key, Change::Create(bytes)),
            Conditional::Ignored => self.change(key, Change::Put(bytes)),
            Conditional::Refused => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    fn exists(&self, key: &str) -> io::Result<bool> {
        let world = self.request();
        let is_skipped = |bytes: &Vec<u8>| world.objects.values().filter(|other| *other == bytes).count() > 1;
        let hides = world.hidden == Some(Hidden::SkippedTerms);
        Ok(world.objects.get(key).is_some_and(|bytes| !(hides && is_skipped(bytes))))
    }

    fn read(&self, parts: Vec<ObjectRange>) -> io::Result<()> {
        parts.into_iter().try_for_each(|ObjectRange { key, buf, .. }| {
            buf.copy_from_slice(&self.request().objects.get(&key).ok_or(io::ErrorKind::NotFound)?[..buf.len()]);
            Ok(())
        })
    }

    fn list(&self, prefix: &str, after: &str, most: usize) -> io::Result<Listing> {
        let world = self.request();
        let is_hidden = |key: &String| match world.hidden {
            Some(Hidden::OthersClaims) => key.starts_with("lease/next-") && !self.claims.lock().contains(key),
            Some(Hidden::AllClaims) => key.starts_with("lease/next-"),
            Some(Hidden::Barrier) => key == "lease/00000000",
            _ => false,
        };
        let mut listed =
            world.objects.iter().filter(|(key, _)| key.starts_with(prefix) && ***key > *after && !is_hidden(key));
        let object = |(key, bytes): (&String, &Vec<u8>)| Object {
            key: key.clone(),
            len: bytes.len() as u64,
            age: Some(Duration::MAX),
        };
        let page = if prefix.starts_with("lease/") { most.min(PAGE) } else { most };
        Ok(Listing { objects: listed.by_ref().take(page).map(object).collect(), is_last: listed.next().is_none() })
    }

    fn delete(&self, keys: &[String]) -> io::Result<()> {
        keys.iter().try_for_each(|key| self.change(key, Change::Delete).map(drop))
    }
}

fn bucket(objects: Client) -> Bucket {
    Bucket::new(&Address::parse("s3://contested?size=1G".as_ref()).unwrap(), Arc::new(objects))
}

/// One mount of this release. It ends with a release of the lease or with a crash.
fn mount(client: &Client, mount: &mut Mount, files: [String; 2], releases: bool) -> io::Result<()> {
    let bucket = bucket(client.clone());
    bucket.attach_new()?;
    mount.found.extend(bucket.list(Area::Journal, 0)?.names);
    for file in files {
        let name = Area::Journal.file(&file);
        mount.sent.push(file.clone());
        bucket.write(&name, 0, &[b"record"])?;
        bucket.sync(&name)?;
        mount.synced.push(file);
    }
    // This renews the lease.
    bucket.probe(&Area::Root.file("label.a"))?;
    releases.then(|| bucket.detach());
    Ok(())
}

/// The requests that release 0.2 makes for such a mount.
fn mount_as_0_2(client: &Client, mount: &mut Mount, files: [String; 2], releases: bool) -> io::Result<()> {
    let key = |term: u32| format!("lease/{:08x}", u32::MAX - term);
    let refused = || io::Error::other("refused");
    let newest = || -> io::Result<Option<(u32, Value)>> {
        let term = |object: Object| u32::from_str_radix(&object.key["lease/".len()..], 16).ok();
        let Some(term) = client.list("lease/", "", 4)?.objects.into_iter().find_map(term) else { return Ok(None) };
        let bytes = client.request().objects.get(&key(u32::MAX - term)).cloned().unwrap_or_default();
        Ok(Some((u32::MAX - term, serde_json::from_slice(&bytes).unwrap_or_default())))
    };
    let (last, before) = newest()?.unwrap_or_default();
    let (term, token) = (last.checked_add(1).ok_or_else(refused)?, client.world().rng.u64(1..));
    let record = |released: bool| {
        let record = json!({
            "holder": {"host": "old", "boot": "", "pid": 1}, "token": token, "renewals": 0, "millis": 30_000,
            "released": released, "follows_release": before["released"] == true, "size": 1 << 30, "used": [0, 0, 0, 0],
        });
        format!("{:4096}", record.to_string()).into_bytes()
    };
    let is_new = client.create(&key(term), record(false))?;
    newest()?.filter(|(newest, record)| *newest == term && record["token"] == token).ok_or_else(refused)?;
    if is_new && client.create(&key(term), record(false))? {
        return client.put(&key(term), record(true));
    }
    if before["follows_release"] == true {
        client.delete(&[key(last)])?;
    }
    let file_of = |object: Object| object.key["journal/".len()..].split('_').next().map(String::from);
    mount.found.extend(client.list("journal/", "", 1000)?.objects.into_iter().filter_map(file_of));
    for file in files {
        mount.sent.push(file.clone());
        client.put(&format!("journal/{file}_{term:x}_0_0"), b"record".into())?;
        if client.exists(&key(term + 1))? {
            return Err(refused());
        }
        mount.synced.push(file);
    }
    if releases { client.put(&key(term), record(true)) } else { Ok(()) }
}

fn run_machine(client: &Client, is_old: bool) {
    for number in 0..MOUNTS {
        let (mut done, releases) = (Mount { is_old, ..Mount::default() }, client.world().rng.u8(..4) > 0);
        let files = ["a", "b"].map(|file| format!("{}-{number}-{file}", client.machine));
        let _refused_or_fenced = if is_old { mount_as_0_2 } else { mount }(client, &mut done, files, releases);
        client.world().mounts.push(done);
    }
    let mut world = client.world();
    world.running.retain(|machine| *machine != client.machine);
    world.pass_turn();
    client.shared.1.notify_all();
}

fn client(seed: u64, hidden: Option<Hidden>) -> Client {
    let mut rng = Rng::with_seed(seed);
    let (turn_len, failures) = ([2, 6, 16, 40][rng.usize(..4)], [12, 40, u32::MAX][rng.usize(..3)]);
    let (objects, late, terms, mounts) = Default::default();
    let running = Vec::from_iter(0..MACHINES);
    let world = World { rng, hidden, turn: 0, running, turn_len, failures, objects, late, terms, mounts };
    let shared = Arc::new((Mutex::new(world), Condvar::new()));
    Client { shared, machine: 0, conditional: Conditional::Honoured, claims: Arc::default() }
}

/// Returns how many writes this release and release 0.2 have synced.
fn contest(seed: u64, hidden: Option<Hidden>) -> Result<[usize; 2]> {
    use Conditional::*;
    // Release 0.2 overwrites leases on a server that ignores the condition, so no machine may then rely on that.
    let kinds =
        [[Honoured; 3], [Ignored; 3], [Refused; 3], [Honoured, Ignored, Refused], [Honoured, Honoured, Ignored]]
            [seed as usize % 5];
    let first = client(seed, hidden);
    std::thread::scope(|scope| {
        for (machine, conditional) in kinds.into_iter().enumerate() {
            let client = Client { machine, conditional, claims: Arc::default(), ..first.clone() };
            scope.spawn(move || run_machine(&client, machine == 0 && seed % 2 == 1));
        }
    });
    let world = first.shared.0.lock();
    let synced = |is_old| world.mounts.iter().filter(|it| it.is_old == is_old).map(|it| it.synced.len()).sum();
    world.check().map(|()| [false, true].map(synced))
}

#[test]
fn each_term_has_one_holder_and_each_holder_finds_what_was_synced_before() {
    let mut synced = [[0; 2]; 5];
    seeds::each(300, |seed| {
        let sums = synced[seed as usize % 5].iter_mut().zip(contest(seed, None)?);
        sums.for_each(|(sum, writes)| *sum += writes);
        Ok(())
    });
    let has_contested = synced.iter().all(|[new, _]| *new > 90) && synced[0][1] > 25;
    assert!(has_contested || seeds::replayed().is_some(), "only {synced:?}");
}

#[test]
fn leaving_out_any_part_of_the_election_is_caught() {
    for (hidden, harm) in [
        (Hidden::OthersClaims, "two machines have written"),
        (Hidden::Barrier, "two machines have written"),
        (Hidden::SkippedTerms, "a synced write is lost"),
    ] {
        let is_caught = |seed| contest(seed, Some(hidden)).is_err_and(|error| error.to_string().contains(harm));
        assert!((0..5000).any(is_caught), "nothing showed that {harm}");
    }
}

#[test]
fn a_server_that_does_not_list_what_it_has_just_stored_is_refused() {
    for conditional in Conditional::ALL {
        let client = Client { conditional, ..client(0, Some(Hidden::AllClaims)) };
        let mut world = client.world();
        (world.running, world.failures) = (vec![0], u32::MAX);
        drop(world);
        let refusal = bucket(client.clone()).attach_new().unwrap_err();
        assert_eq!(Hindrance::of(&refusal), Some(Hindrance::Unconditional));
        assert!(client.world().objects.keys().all(|key| key == "lease/00000000"));
        client.world().hidden = None;
        bucket(client).attach_new().unwrap();
    }
}
