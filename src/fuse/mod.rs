//! FUSE: translating the kernel's requests, calling [`Fs`](crate::fs::Fs), and replying. Only this module names fuser.

mod convert;
mod handlers;
mod holes;
mod privileges;

use std::io;
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, MountOption, SessionACL};

use crate::fs::Fs;

/// Requests that wait for a disk each hold a thread.
const THREADS: usize = 8;

/// The options that the kernel acts on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KernelOptions {
    pub read_only: bool,
    pub allow_other: bool,
    pub allow_root: bool,
    pub dev: bool,
    pub suid: bool,
    pub noexec: bool,
    pub sync: bool,
    pub dirsync: bool,
}

/// A filesystem that is mounted, and waits to be served.
pub struct Session(fuser::Session<handlers::Handlers>);

/// Mounts `fs`. `source` is what the table of mounts shows.
pub fn mount(fs: Arc<Fs>, source: &str, mountpoint: &Path, options: &KernelOptions) -> io::Result<Session> {
    let mut config = Config::default();
    // Reading never changes an access time, so that it never causes a write.
    config.mount_options = vec![
        MountOption::FSName(source.into()),
        MountOption::CUSTOM("subtype=peelfs".into()),
        MountOption::DefaultPermissions,
        MountOption::NoAtime,
    ];
    let flags = [
        (options.read_only, MountOption::RO),
        (options.dev, MountOption::Dev),
        (options.suid, MountOption::Suid),
        (options.noexec, MountOption::NoExec),
        (options.sync, MountOption::Sync),
        (options.dirsync, MountOption::DirSync),
    ];
    config.mount_options.extend(flags.into_iter().filter_map(|(wanted, option)| wanted.then_some(option)));
    config.acl = match (options.allow_other, options.allow_root) {
        (true, _) => SessionACL::All,
        (false, true) => SessionACL::RootAndOwner,
        (false, false) => SessionACL::Owner,
    };
    config.n_threads = Some(THREADS);
    let holes = holes::Holes::new(fs.clone());
    let handlers = handlers::Handlers::new(fs, holes.clone(), options.sync || options.dirsync);
    let session = fuser::Session::new(handlers, mountpoint, &config)?;
    holes.kernel.get_or_init(|| session.notifier());
    Ok(Session(session))
}

impl Session {
    /// Serves requests until the filesystem is unmounted.
    pub fn run(self) -> io::Result<()> {
        self.0.run()
    }
}
