//! `peelfs key`.
//!
//! The command itself opens the key ring and signs the next one, so no passphrase is ever sent to a daemon.

use std::ffi::OsString;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use clap::{Args, Subcommand};
use serde::Serialize;

use super::output::{print, print_json, table, tell, warn};
use super::pool::PoolArgs;
use super::pool::PoolHandle;
use super::secret::{self, KeyFile};
use super::{UsageError, disks};
use crate::clock::Clock;
use crate::crypto::{Cipher, Cost, KeyInfo, KeyRing, Passphrase};
use crate::daemon::{Mount, MountOptions, Request};
use crate::disk::{DiskId, Label, PoolId};
use crate::pool::{
    Access, KeySource, PoolOptions, RingChange, enclosing_disk, is_stored_in, media, resolve, restore_keys,
};
use crate::text::{date, shown};

#[derive(Subcommand)]
pub enum KeyCommand {
    /// List the keys of a pool, which takes none of them, and mark the one that is given
    #[command(after_help = "Example:\n  peelfs key list /srv/pool")]
    List {
        #[command(flatten)]
        target: PoolArgs,
        /// Ask for a passphrase, and mark its key
        #[arg(long, conflicts_with = "key_file")]
        ask: bool,
    },
    /// Let one more passphrase or key file open a pool, and print its number
    #[command(after_help = "Example:\n  peelfs key add /srv/pool --new-key-file /etc/peelfs/pool.key")]
    Add(NewKey),
    /// Replace the key that is given by a new one, and print its number
    #[command(after_help = "Example:\n  peelfs key change /srv/pool")]
    Change {
        #[command(flatten)]
        new: NewKey,
        /// Even if only key files that lie in the pool itself are left
        #[arg(long)]
        force: bool,
    },
    /// Remove a key, unless it is the last
    #[command(after_help = "Example:\n  peelfs key remove /srv/pool 1")]
    Remove {
        /// The mount point, or the disks of a pool that is not mounted
        #[arg(required = true)]
        pool: Vec<OsString>,
        /// As `key list` shows it
        number: u32,
        #[command(flatten)]
        key: KeyFile,
        /// Even if only key files that lie in the pool itself are left
        #[arg(long)]
        force: bool,
    },
    /// Save the key ring, without which no key opens the pool, to a new file
    #[command(after_help = "Example:\n  peelfs key save /srv/pool --to pool.ring")]
    Save {
        /// The mount point, or the disks of a pool that is not mounted
        #[arg(required = true)]
        pool: Vec<OsString>,
        /// The file to make
        #[arg(long, value_name = "FILE")]
        to: PathBuf,
        #[command(flatten)]
        key: KeyFile,
    },
    /// Put a saved key ring back on the disks, given one of its keys
    #[command(after_help = "Example:\n  peelfs key restore /mnt/disk* --from pool.ring")]
    Restore {
        /// The disks of a pool that is not mounted
        #[arg(required = true)]
        disks: Vec<OsString>,
        /// What `key save` made, or a copy of any disk's label.a
        #[arg(long, value_name = "FILE")]
        from: PathBuf,
        #[command(flatten)]
        key: KeyFile,
        /// Even if the disks have keys that the file lacks
        #[arg(long)]
        force: bool,
    },
}

#[derive(Args)]
pub struct NewKey {
    /// The mount point, or the disks of a pool that is not mounted
    #[arg(required = true)]
    pool: Vec<OsString>,
    #[command(flatten)]
    key: KeyFile,
    /// The new key, instead of asking for it; - is standard input
    #[arg(long, value_name = "FILE")]
    new_key_file: Option<PathBuf>,
}

pub fn run(command: KeyCommand) -> Result<()> {
    match command {
        KeyCommand::List { target, ask } => list(&target, ask),
        KeyCommand::Add(new) => add(&new, false, false),
        KeyCommand::Change { new, force } => add(&new, true, force),
        KeyCommand::Remove { pool, number, key, force } => remove(&pool, number, &key, force),
        KeyCommand::Save { pool, to, key } => save(&pool, &to, &key),
        KeyCommand::Restore { disks, from, key, force } => restore(&disks, &from, &key, force),
    }
}

fn ring_of(pool: &PoolHandle) -> Result<(PoolId, KeyRing)> {
    pool.call(Request::KeyRing)
}

fn lies_in(pool: &PoolHandle, file: &Path) -> bool {
    matches!(pool, PoolHandle::Mounted(client) if is_stored_in(file, &client.mount.point))
}

/// A pool whose keys are to change, and the key that allows it.
struct Editor {
    pool: PoolHandle,
    master: Cipher,
    /// The numbers of the key that was given.
    given: Vec<u32>,
    is_typed: bool,
    /// Whether that key came from inside the pool. Of a pipe it is not known.
    is_inside: Option<bool>,
}

impl Editor {
    /// If `thorough`, it tries every slot, to find a key that was added twice.
    fn open(names: &[OsString], key: &KeyFile, source: KeySource, thorough: bool) -> Result<Editor> {
        let pool = PoolHandle::reach_trusted(names, Access::WriteIfUpgraded, source.clone())?;
        let (ring, passphrase) = (ring_of(&pool)?.1, (source.ask)()?);
        let (master, given) = match thorough {
            true => ring.identify(&passphrase)?,
            false => source.open(&[ring]).map(|opened| (opened.master, vec![opened.number]))?,
        };
        let file = key.key_file.as_deref().map(secret::resolve_dash).filter(|file| file.is_file());
        let is_inside = file.map(|file| lies_in(&pool, file)).or(passphrase.is_typed.then_some(false));
        Ok(Editor { pool, master, given, is_typed: passphrase.is_typed, is_inside })
    }

    /// Makes the ring that `edit` returns the pool's. If another command has changed the keys meanwhile, it starts over.
    fn change<T>(&self, force: bool, edit: impl Fn(&KeyRing) -> Result<(KeyRing, T)>) -> Result<T> {
        loop {
            let old =
                KeyRing::newest([&ring_of(&self.pool)?.1], &self.master).context("the pool has another master key")?;
            let located = self.is_inside.map_or(old.clone(), |inside| old.locating(&self.master, &self.given, inside));
            let (ring, result) = edit(&located)?;
            let has_lost_keys = !ring.has_keys_of(&old);
            if !force && has_lost_keys && ring.keys().iter().all(|key| key.inside) {
                bail!(
                    "only key files that lie in the pool itself would be left, and nothing could open it after an unmount; give a copy that lies outside, or add --force"
                );
            }
            match self.pool.call(Request::SetKeyRing { replaces: old.revision, ring })? {
                RingChange::Outdated => continue,
                RingChange::NotEverywhere if has_lost_keys => {
                    tell("the disks that are away keep that key until they are back")
                }
                RingChange::NotEverywhere | RingChange::Everywhere => {}
            }
            return Ok(result);
        }
    }
}

/// Adds a key. If it `replaces` the one that is given, both happen in one step.
fn add(NewKey { pool, key, new_key_file }: &NewKey, replaces: bool, force: bool) -> Result<()> {
    let new_file = new_key_file.as_deref();
    if [key.key_file.as_deref(), new_file].iter().all(|file| file.is_some_and(secret::is_dash)) {
        return Err(
            UsageError("standard input can give only one of the two keys; name a file for the other".into()).into()
        );
    }
    let editor = Editor::open(pool, key, key.source(), replaces)?;
    let (master, new) = (&editor.master, secret::new_key(new_file, "--new-key-file")?);
    let is_inside = new_file.is_some_and(|file| lies_in(&editor.pool, secret::resolve_dash(file)));
    let number = editor.change(force, |ring| {
        let old = if replaces { &editor.given[..] } else { &[] };
        let (ring, number) = ring.replacing(master, old, &new, Cost::default(), Clock::default().wall().seconds)?;
        Ok((ring.locating(master, &[number], is_inside), number))
    })?;
    if is_inside {
        warn("the new key file lies in the pool itself, where it cannot be read to open the pool; keep a copy outside");
    } else if new_file.is_some_and(|file| enclosing_disk(&resolve(secret::resolve_dash(file))).is_some()) {
        warn("the new key file lies on a disk of a pool, and would be lost or stolen with it; move it off that disk");
    }
    print(number)
}

fn remove(pool: &[OsString], number: u32, key: &KeyFile, force: bool) -> Result<()> {
    let editor = Editor::open(pool, key, key.source_asking("A passphrase that stays"), true)?;
    let stays = editor.change(force, |ring| {
        let ring = ring.without(&editor.master, number)?;
        let stays = ring.keys().iter().any(|key| editor.given.contains(&key.number));
        if editor.is_typed && !stays {
            bail!("that passphrase is key {number} itself; type one that stays, to show that the pool will still open");
        }
        Ok((ring, stays))
    })?;
    if !stays {
        warn("the key that was given is the one that was removed; check that you have another with `peelfs key list`");
    }
    Ok(())
}

/// The newest ring in the labels of unmounted disks, which takes no key.
fn peek_ring(names: &[OsString]) -> Result<Option<KeyRing>> {
    if names.iter().any(|name| Mount::at(name.as_ref()).is_some()) {
        return Ok(None);
    }
    let labels: Vec<_> = disks::labels(names, MountOptions::default().values.io_timeout)?.collect();
    let agree = labels.iter().all(|label| label.pool == labels[0].pool && label.ring.is_some());
    Ok(labels.into_iter().filter_map(|label| label.ring).max_by_key(|ring| ring.revision).filter(|_| agree))
}

#[derive(Serialize)]
struct ListedKey {
    #[serde(flatten)]
    key: KeyInfo,
    given: bool,
}

fn list(PoolArgs { pool, json, key }: &PoolArgs, ask: bool) -> Result<()> {
    let source = key.source();
    let ring = match peek_ring(pool)? {
        Some(ring) => ring,
        None => ring_of(&PoolHandle::reach(pool, Access::Inspect, source.clone())?)?.1,
    };
    let identify = |passphrase: Passphrase| Ok(ring.identify(&passphrase)?.1);
    let given = (ask || key.key_file.is_some())
        .then(|| (source.ask)().and_then(identify).inspect_err(|error| warn(error)).ok());
    let given = given.flatten().unwrap_or_default();
    let keys = Vec::from_iter(ring.keys().into_iter().map(|key| ListedKey { key, given: given.contains(&key.number) }));
    if *json {
        return print_json(&keys);
    }
    let row = |ListedKey { key, given }: &ListedKey| {
        let notes = [given.then_some("the key given"), key.inside.then_some("its file lies in the pool")];
        vec![key.number.to_string(), date(key.added), Vec::from_iter(notes.into_iter().flatten()).join(", ")]
    };
    print(table(&["key", "added", ""], 3, keys.iter().map(row)))
}

fn save(names: &[OsString], to: &Path, key: &KeyFile) -> Result<()> {
    let pool = PoolHandle::reach_trusted(names, Access::Inspect, key.source())?;
    let (id, ring) = ring_of(&pool)?;
    if lies_in(&pool, to) {
        bail!("{} is in the pool itself, which cannot be opened without the keys; save them somewhere else", shown(to));
    }
    let label = Label { ring: Some(ring), ..Label::new(id, DiskId(0)) };
    let saved = File::options().write(true).create_new(true).mode(0o600).open(to).and_then(|mut file| {
        let written = file.write_all(&label.encode()).and_then(|()| file.sync_all());
        written.inspect_err(|_| _ = std::fs::remove_file(to))?;
        std::path::absolute(to)?.parent().map_or(Ok(()), |directory| File::open(directory)?.sync_all())
    });
    saved.map_err(|error| {
        anyhow!("the keys cannot be saved to {} ({error}); name a file that does not exist yet", shown(to))
    })
}

fn restore(names: &[OsString], from: &Path, key: &KeyFile, force: bool) -> Result<()> {
    if let Some(point) = names.iter().find(|name| Mount::at(name.as_ref()).is_some()) {
        let point = shown(point.as_ref());
        return Err(UsageError(format!(
            "{point} is mounted; unmount the pool, and name its disks to restore the keys"
        ))
        .into());
    }
    let read = File::open(from).and_then(Label::from_file).map_err(|error| error.to_string());
    let saved =
        read.and_then(|found| found.label().ok_or("it is damaged, or something else".into())).map_err(|cause| {
            anyhow!("{} is no saved key ring ({cause}); give a file that `peelfs key save` made", shown(from))
        })?;
    let options =
        PoolOptions { key: key.source(), ..PoolOptions::new(if force { Access::Force } else { Access::Write }) };
    restore_keys(&media(&disks::expand(names)?)?, &saved, &options)?;
    print(format_args!("the pool has the keys of {} again", shown(from)))
}
