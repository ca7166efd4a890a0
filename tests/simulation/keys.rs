//! Changing the keys of an encrypted pool while the power fails and disks are away.

use std::sync::mpsc::channel;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use peelfs::crypto::{Cipher, Cost, KeyRing, Passphrase, Unlocked};
use peelfs::disk::{Found, Label, Link};
use peelfs::pool::{Access, Pool, RingChange};

use crate::machine::{Faults, Image, Machine};
use crate::rig::{Rig, Setup};
use crate::seeds;

const KEYS: [&str; 2] = ["old", "new"];
pub const CHEAP: Cost = Cost { memory_kib: 8, passes: 1 };

fn key(word: &str) -> Passphrase {
    Vec::from(word).into()
}

/// Opens the ring with a key, and gives the pool the ring that `edit` makes of it.
fn change(pool: &Pool, word: &str, edit: impl Fn(&KeyRing, &Cipher) -> Result<KeyRing>) -> Result<()> {
    let Unlocked { master, ring, .. } = KeyRing::unlock(&[pool.key_manager.ring()?], &key(word))?;
    ensure!(pool.key_manager.set_ring(ring.revision, &edit(&ring, &master)?)? != RingChange::Outdated);
    Ok(())
}

fn add_new(pool: &Pool) -> Result<()> {
    change(pool, "old", |ring, master| Ok(ring.with(master, &key("new"), CHEAP, 0)?.0))
}

fn remove_old(pool: &Pool) -> Result<()> {
    change(pool, "new", |ring, master| Ok(ring.without(master, 1)?))
}

/// Which of the keys open the disks that are plugged in.
fn working(rig: &Rig, image: &Image) -> Result<[bool; 2]> {
    let opens = |key| {
        let options = Setup { key: Some(key), ..rig.setup.clone() }.options(Access::Read, 0);
        match Pool::open(&Machine::new(image.clone(), 0).media, options) {
            Err(peelfs::error::Error::Key(_)) => Ok(false),
            opened => rig.promise.check(&*opened?).map(|_| true),
        }
    };
    Ok([opens(KEYS[0])?, opens(KEYS[1])?])
}

fn without(mut image: Image, bays: &[usize]) -> Image {
    image.0.iter_mut().enumerate().for_each(|(at, bay)| bay.plugged = !bays.contains(&at));
    image
}

/// After a cut the keys are as `before` or as `after`, and a writable mount settles which, whatever disks come later.
fn cut_everywhere(rig: &Rig, [before, after]: [[bool; 2]; 2], rng: &mut Rng) -> Result<()> {
    for moment in rig.machine.take_moments() {
        let image = without(moment.without_power(rng), &rng.choose_multiple(0..5, 2));
        let found = working(rig, &image)?;
        ensure!(found == before || found == after, "{found:?} open the pool");
        let machine = Machine::new(image, 0);
        Setup { key: Some(KEYS[usize::from(!found[0])]), ..rig.setup.clone() }.open(&machine, rng)?.close()?;
        ensure!(working(rig, &without(machine.image(), &[]))? == found, "a disk brought other keys back");
    }
    for _ in 0..10 {
        let image = without(rig.machine.image().without_power(rng), &rng.choose_multiple(0..5, 2));
        ensure!(working(rig, &image)? == after, "a change that had returned is undone");
    }
    Ok(())
}

#[test]
fn a_change_of_keys_survives_a_cut_at_any_moment_and_reaches_disks_that_were_away() {
    seeds::each(6, |seed| {
        let (mut rig, rng) =
            (Rig::new(Setup { key: Some("old"), ..Setup::tiny(5, 2) }, seed)?, &mut Rng::with_seed(seed));
        rig.file("file", 0)?;
        rig.remount()?;
        let away = rng.choose_multiple(0..5, seed as usize % 3);
        for (change, outcomes) in [(0, [[true, false], [true, true]]), (1, [[true, true], [false, true]])] {
            away.iter().for_each(|bay| rig.unplug(*bay));
            rig.look();
            rig.machine.record();
            match change {
                0 => add_new(&rig.pool)?,
                _ => remove_old(&rig.pool)?,
            }
            cut_everywhere(&rig, outcomes, rng)?;
            rig.reconnect();
            rig.pool.store().committer.configure(|_| ())?;
            for bay in &away {
                let others = Vec::from_iter((0..5).filter(|other| other != bay));
                ensure!(
                    working(&rig, &without(rig.machine.image(), &others))? == outcomes[1],
                    "{bay} has the old keys"
                );
            }
            rig.machine.take_moments();
        }
        Ok(())
    });
}

#[test]
fn a_disk_whose_epoch_failed_mounts_have_raised_brings_no_old_key_back() -> Result<()> {
    let rig = &mut Rig::new(Setup { key: Some("old"), ..Setup::tiny(3, 1) }, 0)?;
    rig.unmount()?;
    for _ in 0..3 {
        (0..2).for_each(|bay| rig.machine.with(bay, |bay, _| bay.faults = Faults { write: 1.0, ..Faults::default() }));
        let pool = rig.setup.open(&rig.machine, &mut rig.rng)?;
        ensure!(!pool.store().epoch.is_writable() && pool.close().is_ok());
    }
    rig.machine.lock().image.calm();
    rig.unplug(2);
    rig.mount()?;
    add_new(&rig.pool)?;
    remove_old(&rig.pool)?;
    rig.unmount()?;
    ensure!(working(rig, &without(rig.machine.image(), &[]))? == [false, true]);
    Ok(())
}

#[test]
fn making_a_mount_writable_keeps_the_key_that_opened_it() -> Result<()> {
    let rig = &mut Rig::new(Setup { key: Some("old"), ..Setup::tiny(3, 1) }, 0)?;
    rig.remount()?;
    rig.machine.record();
    add_new(&rig.pool)?;
    let mut cuts = rig.machine.take_moments().into_iter().map(|moment| moment.without_power(&mut Rng::with_seed(0)));
    let image = cuts.find(|image| working(rig, image).is_ok_and(|found| found[1])).expect("the key was added");
    ensure!(working(rig, &without(image.clone(), &[0]))? == [true, false], "only the first disk is to have it");

    let machine = Machine::new(image, 0);
    let pool = Pool::open(&machine.media, Setup { key: Some("new"), ..rig.setup.clone() }.options(Access::Read, 0))?;
    machine.with(0, |bay, rng| bay.unplug(rng));
    pool.make_writable()?;
    pool.close()?;
    ensure!(working(rig, &machine.image())? == [true, true]);
    Ok(())
}

#[test]
fn a_disk_that_joins_during_a_change_of_keys_gets_it() -> Result<()> {
    let rig = &mut Rig::new(Setup { key: Some("old"), ..Setup::tiny(2, 1) }, 0)?;
    let options = rig.setup.options(Access::Read, 0);
    let revision = |bay: usize| {
        let link =
            Link::new(Machine::new(rig.machine.image(), 0).media[bay].clone(), Default::default(), options.timing);
        link.medium().attach(false).ok()?;
        let Ok(Found::Disk { label, intact: true }) = Label::read(&link) else { return None };
        label.ring.map(|ring| ring.revision)
    };
    let ((begin, begun), (end, ended)) = (channel(), channel::<()>());
    thread::scope(|scope| {
        // A commit that is under way holds the new disk up between its label and the list of disks.
        let committer = &rig.pool.store().committer;
        scope.spawn(move || committer.configure(|_| _ = (begin.send(()), ended.recv())));
        begun.recv()?;
        let adding = scope.spawn(|| rig.ask_to_add(2));
        while revision(2).is_none() && !adding.is_finished() {
            thread::sleep(Duration::from_millis(1));
        }
        let added = add_new(&rig.pool);
        drop(end);
        adding.join().expect("adding does not panic")?;
        added
    })?;
    ensure!(revision(2) == revision(0), "the new disk has the old keys");
    Ok(())
}

#[test]
fn a_key_is_replaced_in_one_step() {
    seeds::each(2, |seed| {
        let rig = Rig::new(Setup { key: Some("old"), ..Setup::tiny(5, 2) }, seed)?;
        rig.machine.record();
        change(&rig.pool, "old", |ring, master| Ok(ring.replacing(master, &[1], &key("new"), CHEAP, 0)?.0))?;
        cut_everywhere(&rig, [[true, false], [false, true]], &mut Rng::with_seed(seed))
    });
}

#[test]
fn only_a_newer_ring_of_the_pool_itself_is_taken() -> Result<()> {
    let rig = Rig::new(Setup { key: Some("old"), ..Setup::tiny(2, 1) }, 0)?;
    let (key_manager, before) = (&rig.pool.key_manager, rig.pool.key_manager.ring()?);
    add_new(&rig.pool)?;
    let now = key_manager.ring()?;
    let (other_master, other) = KeyRing::create(&key("old"), CHEAP, 0)?;
    ensure!(key_manager.set_ring(before.revision, &before)? == RingChange::Outdated);
    for ring in [before, other.renewed(&other_master, 99)] {
        ensure!(key_manager.set_ring(now.revision, &ring).is_err() && key_manager.ring()? == now);
    }
    Ok(())
}
