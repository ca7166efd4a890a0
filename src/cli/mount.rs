//! `peelfs mount` and `peelfs unmount`.

use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use super::output::{self, Bar, warn};
use super::{Usage, args, disks};
use crate::daemon::{self, Client, Held, Mount, MountOptions, Notice, Request};

/// Shows what a starting daemon says.
fn show(bar: &Bar, notice: Notice) {
    match notice {
        Notice::Indexing(done, total) => bar.show("rebuilding the index", done, total),
        Notice::Warning(warning) => {
            bar.clear();
            warn(warning);
        }
        Notice::Ready | Notice::Failed(_) => bar.clear(),
    }
}

/// Passes it on to the command that waits for the mount.
fn pass_on(notice: Notice) {
    let _ = serde_json::to_string(&notice).map(|line| writeln!(std::io::stdout(), "{line}"));
}

pub fn mount(arguments: args::Mount) -> Result<()> {
    let options = MountOptions::parse(&arguments.options).map_err(Usage)?;
    if let Some(mountpoint) = arguments.paths.last().filter(|_| options.remount) {
        return daemon::remount(mountpoint.as_ref(), &arguments.options);
    }
    let Some((mountpoint, names)) = arguments.paths.split_last().filter(|(_, names)| !names.is_empty()) else {
        return Err(Usage(
            "name the disks and then the mount point, as in: peelfs mount /mnt/disk1 /mnt/disk2 /srv/pool".into(),
        )
        .into());
    };
    let serve = |notice| {
        output::log_as_daemon();
        let later = super::relist::names(names, mountpoint.as_ref());
        daemon::serve(names, &|| disks::expand(names), later, mountpoint.as_ref(), &options, notice)
    };
    let bar = Bar::default();
    if arguments.foreground {
        serve(Arc::new(move |notice| show(&bar, notice)))
    } else if daemon::is_detached() {
        // Without a terminal, it outlives the one that it was started from.
        nix::unistd::setsid()?;
        serve(Arc::new(pass_on)).inspect_err(|error| pass_on(Notice::Failed(format!("{error:#}"))))
    } else {
        daemon::spawn(|notice| show(&bar, notice))
    }
}

/// Fails unless every change so far is durable.
fn save(client: &Client) -> Result<()> {
    let remedy = "the last changes cannot be saved, so the pool stays mounted; reconnect its disks or free some space on their drives, or give them up with --force";
    client.call(&Request::Sync, |_| ()).map_err(|error| anyhow::anyhow!("{remedy} ({error})"))
}

pub fn unmount(mountpoint: &Path, force: bool) -> Result<()> {
    if Mount::at(mountpoint).is_none()
        && let Some(held) = Held::at(mountpoint)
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
