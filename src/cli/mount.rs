//! `peelfs mount` and `peelfs unmount`.

use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use super::output::{Bar, warn};
use super::secret::{self, KeyFile};
use super::{UsageError, args, disks};
use crate::crypto::Passphrase;
use crate::daemon::{self, Client, HeldMount, Mount, MountOptions, Notice, Request};
use crate::error::Error;
use crate::pool::absolute;
use crate::text::shown;

/// Shows what a starting daemon says.
fn show(bar: &Bar, notice: Notice) {
    match notice {
        Notice::Indexing(done, total) => bar.show("rebuilding the index", done, total),
        Notice::Warning(warning) => {
            bar.clear();
            warn(warning);
        }
        Notice::NeedsKey | Notice::Ready | Notice::Failed(_) => bar.clear(),
    }
}

/// Passes it on to the command that waits for the mount.
fn pass_on(notice: Notice) {
    let _ = serde_json::to_string(&notice).map(|line| writeln!(std::io::stdout(), "{line}"));
}

/// The key that the command which waits for the mount has read or asked for.
fn await_key() -> crate::error::Result<Passphrase> {
    pass_on(Notice::NeedsKey);
    let key = secret::unbuffered_stdin().and_then(|mut pipe| {
        let mut is_typed = [0];
        pipe.read_exact(&mut is_typed)?;
        Ok(Passphrase { is_typed: is_typed == [1], ..secret::read(pipe)? })
    });
    key.map_err(|_| Error::Key("no key was given".into()))
}

pub fn mount(arguments: args::MountArgs) -> Result<()> {
    let options = MountOptions::parse(&arguments.options).map_err(UsageError)?;
    if let Some(mountpoint) = arguments.paths.last().filter(|_| options.remount) {
        return daemon::remount(mountpoint.as_ref(), &arguments.options);
    }
    let Some((mountpoint, names)) = arguments.paths.split_last().filter(|(_, names)| !names.is_empty()) else {
        return Err(UsageError(
            "name the disks and then the mount point, as in: peelfs mount /mnt/disk1 /mnt/disk2 /srv/pool".into(),
        )
        .into());
    };
    let key = KeyFile { key_file: arguments.key.key_file.or(options.key_file.clone()) }
        .source_asking(&format!("Passphrase of the peelfs pool at {}", shown(&absolute(mountpoint.as_ref()))));
    let serve = |key, notice| {
        super::log::as_daemon();
        let later = super::relist::names(names, mountpoint.as_ref());
        daemon::serve(names, &|| disks::of_pool(names), (later, key), mountpoint.as_ref(), &options, notice)
    };
    let bar = Bar::default();
    if arguments.foreground {
        // Until the daemon takes over the signals, one of them ends a wait for the passphrase.
        disks::look_encrypted(names, options.values.io_timeout).then(&*key.ask).transpose()?;
        serve(key, Arc::new(move |notice| show(&bar, notice)))
    } else if daemon::is_detached() {
        // Without a terminal, it outlives the one that it was started from.
        nix::unistd::setsid()?;
        serve(
            secret::once(key.is_expected, await_key, |warning| pass_on(Notice::Warning(warning.into()))),
            Arc::new(pass_on),
        )
        .inspect_err(|error| pass_on(Notice::Failed(format!("{error:#}"))))
    } else {
        daemon::spawn(&key, |notice| show(&bar, notice))
    }
}

/// Fails unless every change so far is durable.
fn save(client: &Client) -> Result<()> {
    let remedy = "the last changes cannot be saved, so the pool stays mounted; reconnect its disks or free some space on their drives, or give them up with --force";
    client.call(&Request::Sync, |_| ()).map_err(|error| anyhow::anyhow!("{remedy} ({error})"))
}

pub fn unmount(mountpoint: &Path, force: bool) -> Result<()> {
    if Mount::at(mountpoint).is_none()
        && let Some(held) = HeldMount::at(mountpoint)
    {
        let client = held.into_client()?;
        if !force {
            save(&client)?;
        }
        return client.end();
    }
    let mount = Mount::expected_at(mountpoint)?;
    if Client::has_died(&mount) {
        warn("the daemon had died, so changes since its last commit are lost");
        return mount.clear();
    }
    let client = Client::of_mount(mount)?;
    if !force {
        client.mount.await_pages();
        save(&client)?;
    }
    client.unmount()
}
