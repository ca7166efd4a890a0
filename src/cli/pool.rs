//! Reaching the pool that a command names: through its daemon if it is mounted, and otherwise by opening it.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use serde::de::DeserializeOwned;

use super::UsageError;
use super::disks::of_pool;
use super::interrupt::Farewell;
use super::output::Bar;
use super::secret::KeyFile;
use crate::daemon::{BusyDisks, Client, HeldMount, Mount, Request, ScrubAction, execute, is_trusted, open_when_free};
use crate::error::Error;
use crate::pool::{Access, KeySource, Pool, PoolOptions, identify, media, resolve};
use crate::text::shown;

#[derive(clap::Args)]
pub struct PoolArgs {
    /// The mount point, or the disks of a pool that is not mounted
    #[arg(required = true)]
    pub pool: Vec<OsString>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub key: KeyFile,
}

pub enum PoolHandle {
    Mounted(Client),
    Opened(Arc<Pool>),
}

fn is_forbidden(path: &Path) -> bool {
    path.read_dir().is_err_and(|error| error.kind() == std::io::ErrorKind::PermissionDenied)
}

/// What to say if the command for `request` is interrupted, since the daemon carries on without it.
fn farewell(request: &Request, mountpoint: &Path) -> Option<String> {
    let pool = crate::text::quoted_path(mountpoint);
    let (cancel, watch) =
        (format!("to undo it: peelfs cancel {pool}"), format!("to see how far it is: peelfs status {pool}"));
    let (job, remedy) = match request {
        Request::Add(_) => ("add", cancel),
        Request::Remove(_) => ("remove", cancel),
        Request::Replace(..) => ("replace", cancel),
        Request::Reshape { .. } => ("reshape", cancel),
        Request::Scrub(ScrubAction::Run) => ("scrub", format!("to pause it: peelfs scrub {pool} --pause")),
        Request::Repair { detach: false } | Request::Online(_) => ("repair", watch),
        Request::Drill(_) => ("drill", watch),
        Request::Cancel => ("cancel", watch),
        _ => return None,
    };
    Some(format!("the {job} goes on in the background; {remedy}"))
}

impl PoolHandle {
    /// The pool that is mounted at `mountpoint`.
    pub fn mounted(mountpoint: &Path) -> Result<PoolHandle> {
        Ok(PoolHandle::Mounted(Client::of_mount(Mount::expected_at(mountpoint)?)?))
    }

    /// The mounted pool that a directory lies in, and the directory's inode number.
    pub fn of_directory(path: &Path) -> Result<(PoolHandle, u64)> {
        PoolHandle::around(path, true)
    }

    /// Like [`PoolHandle::of_directory`], for a file of any kind.
    pub fn of_file(path: &Path) -> Result<(PoolHandle, u64)> {
        PoolHandle::around(path, false)
    }

    fn around(path: &Path, wants_directory: bool) -> Result<(PoolHandle, u64)> {
        // A mount whose daemon has died is explained, where `stat` would only fail.
        let resolved = resolve(path);
        resolved.ancestors().find_map(Mount::at).map(Client::of_mount).transpose()?;
        let found = match path.metadata() {
            Ok(stat) if stat.is_dir() || !wants_directory => {
                Mount::of_device(stat.dev()).map(|mount| (mount, stat.ino())).ok_or("it is in no mounted pool".into())
            }
            Ok(_) => Err("it is no directory".into()),
            Err(error) => Err(error.to_string()),
        };
        match found {
            Ok((mount, ino)) => Ok((PoolHandle::Mounted(Client::of_mount(mount)?), ino)),
            Err(cause) => bail!("{}: {cause}; name the mount point of a pool, or a directory in it", shown(path)),
        }
    }

    /// The pool at a mount point or on some disks. One that is not mounted is opened with its index in memory.
    pub fn reach(names: &[OsString], access: Access, key: KeySource) -> Result<PoolHandle> {
        if let [only] = names
            && Mount::at(only.as_ref()).is_some()
        {
            return PoolHandle::mounted(only.as_ref());
        }
        if let Some(point) = names.iter().find(|name| Mount::at(name.as_ref()).is_some()) {
            return Err(UsageError(format!(
                "{} is a mount point; name it alone, without disks",
                shown(point.as_ref())
            ))
            .into());
        }
        let (media, options) = (media(&of_pool(names)?)?, PoolOptions { key, ..PoolOptions::new(access) });
        let opened = Pool::open(&media, options.clone());
        let is_local = media.len() == 1 && media[0].service().is_none();
        match opened {
            Err(Error::Leased(..)) => open_when_free(&media, &options).map(PoolHandle::Opened),
            Err(Error::Busy(_)) => match BusyDisks::of(&media)?.daemon()? {
                Some(client) => Ok(PoolHandle::Mounted(client)),
                None => open_when_free(&media, &options).map(PoolHandle::Opened),
            },
            Err(_) if is_local && identify(&media).is_none() && !is_forbidden(media[0].path()) => {
                HeldMount::refuse_at(media[0].path())?;
                match resolve(media[0].path())
                    .ancestors()
                    .find(|outer| media[0].path().exists() && Mount::at(outer).is_some())
                {
                    Some(point) => PoolHandle::mounted(point),
                    None => bail!(
                        "{} is neither a mounted pool nor a disk of one; name the mount point, or the pool's disks",
                        shown(media[0].path())
                    ),
                }
            }
            opened => Ok(PoolHandle::Opened(opened?)),
        }
    }

    /// Like [`PoolHandle::reach`], for a command that tries a key on what the daemon sends, or relies on it for keys. It refuses that of another user.
    pub fn reach_trusted(names: &[OsString], access: Access, key: KeySource) -> Result<PoolHandle> {
        let handle = PoolHandle::reach(names, access, key)?;
        if let PoolHandle::Mounted(Client { mount, .. }) = &handle
            && !is_trusted(mount.owner)
        {
            bail!("another user's program serves {}, and is given no key; run this as that user", shown(&mount.point));
        }
        Ok(handle)
    }

    pub fn is_mounted(&self) -> bool {
        matches!(self, PoolHandle::Mounted(_))
    }

    /// Carries out a request, with a progress bar if it takes a while.
    pub fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        let bar = Bar::default();
        match self {
            PoolHandle::Mounted(client) => {
                let _farewell = farewell(&request, &client.mount.point).and_then(|message| Farewell::new(&message));
                client.call(&request, |progress| bar.show_job(&progress))
            }
            PoolHandle::Opened(pool) => {
                Ok(serde_json::from_value(execute(pool, None, &request, |progress| bar.show_job(&progress))?)?)
            }
        }
    }
}

impl Drop for PoolHandle {
    fn drop(&mut self) {
        // Each request has committed its own work, so nothing depends on this.
        if let PoolHandle::Opened(pool) = self
            && let Err(error) = pool.close()
        {
            super::output::warn(format_args!("the pool was not closed cleanly: {error}"));
        }
    }
}
