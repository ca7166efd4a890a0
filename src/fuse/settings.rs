//! What is asked of the kernel for a mount.

use fuser::{Config, InitFlags, KernelConfig, MountOption, SessionACL};

/// A read or write of up to this many bytes takes less time than getting it to the daemon does.
pub const SMALL: usize = 32 << 10;
/// So many threads may be at disks with a small read of their own. The others are enough for all other requests, of
/// which each that waits for a disk holds one.
pub const AT_DISKS: usize = 16;
pub const THREADS: usize = AT_DISKS + 8;
const MAX_REQUEST_LEN: u32 = 1 << 20;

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
    /// Whether threads always sleep between requests, which saves processor time and costs latency.
    pub no_busy_poll: bool,
}

impl KernelOptions {
    /// `source` is what the table of mounts shows.
    pub fn config(&self, source: &str) -> Config {
        let mut config = Config::default();
        // Reading never changes an access time, so that it never causes a write.
        config.mount_options = vec![
            MountOption::FSName(source.into()),
            MountOption::CUSTOM("subtype=peelfs".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ];
        let flags = [
            (self.read_only, MountOption::RO),
            (self.dev, MountOption::Dev),
            (self.suid, MountOption::Suid),
            (self.noexec, MountOption::NoExec),
            (self.sync, MountOption::Sync),
            (self.dirsync, MountOption::DirSync),
        ];
        config.mount_options.extend(flags.into_iter().filter_map(|(wanted, option)| wanted.then_some(option)));
        config.acl = match (self.allow_other, self.allow_root) {
            (true, _) => SessionACL::All,
            (false, true) => SessionACL::RootAndOwner,
            (false, false) => SessionACL::Owner,
        };
        config.n_threads = Some(THREADS);
        config
    }
}

pub fn negotiate(config: &mut KernelConfig) {
    // `FUSE_ASYNC_DIO` must not be among these. With it the kernel ends an asynchronous direct write without the
    // `fsync` that `O_DSYNC` calls for, and without dropping the old pages that a reader has cached meanwhile.
    let wanted = [
        InitFlags::FUSE_EXPORT_SUPPORT,
        InitFlags::FUSE_DONT_MASK,
        InitFlags::FUSE_DO_READDIRPLUS,
        InitFlags::FUSE_PARALLEL_DIROPS,
        InitFlags::FUSE_POSIX_ACL,
        InitFlags::FUSE_CACHE_SYMLINKS,
        InitFlags::FUSE_HANDLE_KILLPRIV_V2,
    ];
    // Each is asked for alone, since one that an older kernel lacks would fail them all.
    wanted.into_iter().for_each(|capability| _ = config.add_capabilities(capability));
    let _ = config.set_max_write(MAX_REQUEST_LEN);
    let _ = config.set_max_background(64);
}
