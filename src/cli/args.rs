//! The commands and their arguments.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use super::pool::PoolArgs;
use super::secret::KeyFile;
use crate::daemon::UsageBy;

const MOUNT_HELP: &str = "\
Mount options:
  ro, allow_other, allow_root, nosuid, nodev, noexec, sync, dirsync, noatime
                     as for any filesystem
  index=DIR          where the index is kept (default: $PEELFS_STATE_DIR, /var/lib/peelfs
                     for root, or ~/.local/state/peelfs)
  cache=256M         memory for readahead and the index
  compress=off       compress what is written from now on: lz4, zstd, or zstd:LEVEL up to 19
  key_file=FILE      the key of an encrypted pool, instead of asking for it
  commit=5s          the longest that a change waits to become durable without fsync
  io_timeout=30s     a disk that does not answer for this long is faulted
  busy_poll=on       with off, many small requests take longer, and less processor time
  lease=5m           how long another machine waits for the buckets after a crash
  scrub=30d          the time between scrubs, or off; buckets are scrubbed only if this is given
  rebuild_after=15m  how long a disk is away before it is rebuilt on spare disks; with off,
                     nothing is rebuilt until `peelfs repair`
  keep_hourly=N, keep_daily=N, keep_weekly=N, keep_monthly=N
                     take a snapshot that often if anything has changed, and keep the last N;
                     a lower count than before takes effect after a day
  timezone=UTC       where the days, weeks and months of those snapshots begin
  snapshot_access=all
                     with owner, only root and the user who mounted the pool may enter .peelfs
  placement=striped  with one-disk, each file is later gathered onto one disk
  gather_after=1d    how long a file has to be unchanged for that
  wait=0s            how long to wait for disks that are not there yet
  on_event=PROGRAM   run when a disk goes, returns, stalls or may soon fail, rot is found,
                     data is lost, the pool fills up or a job ends
  smart=on           with off, smartctl is never run on the drives
  force              declare the missing disks gone for good, and write without them
  remount            change ro, nosuid, nodev or noexec of a pool that is mounted

`peelfs set` stores compress, commit, io_timeout, scrub, rebuild_after and the options for
snapshots and placement in the pool. An option overrides the stored value for this mount.

Example:
  peelfs mount -o allow_other '/mnt/disk*' /srv/pool";

/// Turns a few disks into one directory that survives the loss of any t of them.
///
/// A DISK is a directory, usually where a drive is mounted. Disks can also be joined by ':' or given as a quoted glob.
/// A DISK may also be a bucket: s3://[PROFILE@]BUCKET[/PREFIX][?size=2T].
/// A POOL is the mount point of a mounted pool, or the disks of one that is not mounted.
#[derive(Parser)]
#[command(name = "peelfs", version, max_term_width = 100)]
#[command(after_help = "Exit codes: 0 done, 1 failed, 2 bad usage, 3 degraded, 4 some data cannot be recovered.\n\n\
    Example:\n  peelfs create /mnt/disk{1..6}\n  peelfs mount /mnt/disk{1..6} /srv/pool")]
pub struct Cli {
    #[command(subcommand)]
    pub command: CliCommand,
}

#[derive(Subcommand)]
pub enum CliCommand {
    /// Make a pool in temporary directories, break it, and watch it heal
    #[command(after_help = "Example:\n  peelfs demo --disks 8")]
    Demo {
        /// How many disks the pool has
        #[arg(long, value_name = "N", default_value_t = 6, value_parser = clap::value_parser!(u8).range(2..=64))]
        disks: u8,
    },
    Plan(super::plan::PlanArgs),
    Code(super::code::CodeArgs),
    /// Make a pool on empty directories or buckets
    #[command(
        after_help = "Without --tolerate, 2 disks may fail, or 1 of fewer than 4.\n\nExample:\n  peelfs create --tolerate 2 /mnt/disk{1..6}"
    )]
    Create {
        #[command(flatten)]
        shape: ShapeArgs,
        /// Encrypt the pool, under a passphrase or a key file
        #[arg(long)]
        encrypt: bool,
        /// Its first key, instead of asking for a passphrase
        #[arg(long, value_name = "FILE", requires = "encrypt")]
        key_file: Option<PathBuf>,
        /// Empty directories, each on a drive of its own
        #[arg(value_name = "DISK", required = true)]
        disks: Vec<OsString>,
    },
    /// Mount a pool, and return once it answers
    #[command(after_help = MOUNT_HELP, override_usage = "peelfs mount [--foreground] [-o OPTION,...] <DISK>... <MOUNTPOINT>")]
    Mount(MountArgs),
    /// Unmount a pool, and return once everything is durable
    #[command(alias = "umount", after_help = "Example:\n  peelfs unmount /srv/pool")]
    Unmount {
        /// Unmount even if the last changes cannot be saved
        #[arg(long)]
        force: bool,
        /// Where the pool is mounted
        mountpoint: PathBuf,
    },
    /// Show the state of a pool, and what to do about it
    #[command(
        after_help = "Exits 0 if the pool is healthy, 3 if it is degraded, and 4 if data is lost. Without POOL, the highest code of any pool.\n\nExample:\n  peelfs status /srv/pool"
    )]
    Status {
        /// The mount point, or the disks of a pool that is not mounted [default: every mounted pool]
        pool: Vec<OsString>,
        /// Print JSON; without POOL, an array
        #[arg(long)]
        json: bool,
        /// Print Prometheus metrics
        #[arg(long, conflicts_with = "json")]
        prometheus: bool,
        #[command(flatten)]
        key: KeyFile,
    },
    Top(super::top::TopArgs),
    Iostat(super::iostat::IostatArgs),
    Web(super::web::WebArgs),
    /// Read and check every block, and mend what is damaged
    #[command(after_help = "Exits as `status` does afterwards.\n\nExample:\n  peelfs scrub /srv/pool")]
    Scrub {
        #[command(flatten)]
        target: PoolArgs,
        /// Start the scrub and return
        #[arg(long, group = "action")]
        detach: bool,
        /// Stop the scrub where it is
        #[arg(long, group = "action")]
        pause: bool,
        /// Take up a paused scrub, or start one, in the background
        #[arg(long, group = "action")]
        resume: bool,
    },
    /// Restore full redundancy, and finish any change of disks or layout
    #[command(after_help = "Exits as `status` does afterwards.\n\nExample:\n  peelfs repair /srv/pool")]
    Repair {
        #[command(flatten)]
        target: PoolArgs,
        /// Start the repair and return
        #[arg(long)]
        detach: bool,
    },
    /// Rehearse the loss of disks: rebuild them in memory, write nothing, and report the cost
    #[command(after_help = "Example:\n  peelfs drill /srv/pool --lose /mnt/disk3")]
    Drill {
        #[command(flatten)]
        target: PoolArgs,
        /// A disk to do without, by path or id; repeat it for more
        #[arg(long, value_name = "DISK", required = true)]
        lose: Vec<OsString>,
    },
    /// List each failure with what its repair cost
    #[command(after_help = "Example:\n  peelfs history /srv/pool")]
    History(PoolArgs),
    /// Add, remove or replace a disk, or take one offline and bring it back
    #[command(subcommand, after_help = "Example:\n  peelfs disk replace /srv/pool /mnt/disk3 /mnt/disk7")]
    Disk(DiskCommand),
    /// Move a mounted pool to another layout
    #[command(
        after_help = "Without --tolerate, the tolerance stays as it is.\n\nExample:\n  peelfs reshape /srv/pool --tolerate 3"
    )]
    Reshape {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        #[command(flatten)]
        shape: ShapeArgs,
    },
    /// Make a mounted pool hold what a new one on the same disks would, and gather its files now
    #[command(
        after_help = "Run it after a disk was added, replaced by a larger one, or cleared of other files. It also gathers the files with placement=one-disk, however new they are.\n\nExample:\n  peelfs rebalance /srv/pool"
    )]
    Rebalance {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// Start the rebalance and return
        #[arg(long)]
        detach: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// End an add, remove, replace, rebalance or reshape, and go back to the old disks and layout
    #[command(after_help = "Example:\n  peelfs cancel /srv/pool")]
    Cancel {
        /// Where the pool is mounted
        mountpoint: PathBuf,
    },
    /// Take, list, compare, hold and delete snapshots, or go back to one
    #[command(subcommand, after_help = "Example:\n  peelfs snapshot create /srv/pool before-upgrade")]
    Snapshot(super::snapshot::SnapshotCommand),
    /// Send what has changed since the last backup to another pool, here or over ssh
    #[command(
        after_help = "After an interruption, the same command goes on. To restore, run it the other way round, to an empty pool, and promote that.\n\nExample:\n  peelfs backup /srv/pool nas2:/srv/copy"
    )]
    Backup(super::backup::BackupArgs),
    /// Write a snapshot, or what has changed since an older one, as a stream for `receive`
    #[command(
        after_help = "The stream is not encrypted.\n\nExample:\n  peelfs send /srv/pool tuesday --from monday > tuesday.stream"
    )]
    Send(super::backup::SendArgs),
    /// Add the snapshot in a stream to a pool, which is then read-only until it is promoted
    #[command(after_help = "Example:\n  peelfs receive /srv/copy < tuesday.stream")]
    Receive(super::backup::ReceiveArgs),
    /// Make a pool that has received backups writable
    #[command(after_help = "Example:\n  peelfs promote /srv/copy")]
    Promote {
        /// Where the pool is mounted
        mountpoint: PathBuf,
    },
    /// Store settings of a mounted pool, or of a directory in it
    #[command(after_help = super::settings::SET_HELP)]
    Set {
        /// The mount point, or a directory in the pool
        path: PathBuf,
        /// A setting and its new value
        #[arg(value_name = "NAME=VALUE", required = true)]
        assignments: Vec<OsString>,
    },
    /// Show the settings that hold in a directory, and where each comes from
    #[command(after_help = "Example:\n  peelfs get /srv/pool/films")]
    Get {
        /// The mount point, or a directory in the pool
        path: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show what takes the space
    #[command(after_help = "Example:\n  peelfs usage /srv/pool --by snapshot")]
    Usage {
        /// The mount point, or a directory in the pool
        path: PathBuf,
        /// What each row is; snapshots are always those of the whole pool
        #[arg(long, value_enum, default_value = "folder")]
        by: UsageBy,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    Where(super::whereabouts::WhereArgs),
    /// Copy or move directories into a mounted pool, even from the drives that it lies on
    #[command(
        after_help = "Exits 1 if anything is left out. After an interruption, the same command goes on.\n\nExample:\n  peelfs import --move /mnt/disk{1..4} --to /srv/pool"
    )]
    Import(super::import::ImportArgs),
    Losses(super::losses::LossesArgs),
    /// Copy the files out of a pool, without FUSE and without writing to its disks
    #[command(
        after_help = "Exits 4 if some files cannot be recovered.\n\nExample:\n  peelfs extract '/mnt/disk*' --to /backup/rescued"
    )]
    Extract(super::extract::ExtractArgs),
    /// List, add or remove the keys of an encrypted pool
    #[command(subcommand, after_help = "Example:\n  peelfs key add /srv/pool")]
    Key(super::key::KeyCommand),
    /// Write the man pages and shell completions
    #[command(after_help = "Example:\n  peelfs manuals /usr/local/share")]
    Manuals {
        /// A `share` directory, under which they go to their usual places
        directory: PathBuf,
    },
}

#[derive(Args)]
pub struct ShapeArgs {
    /// How many disks may fail; 0 gives checksums and snapshots, and no redundancy
    #[arg(long, value_name = "T")]
    pub tolerate: Option<usize>,
    /// The most helpers that one repair reads [default: the most that fit, up to 6]
    #[arg(long, value_name = "R")]
    pub locality: Option<usize>,
}

#[derive(Args)]
pub struct MountArgs {
    /// Stay in the foreground, and log to standard error
    #[arg(long, short)]
    pub foreground: bool,
    /// Mount options, separated by commas
    #[arg(short = 'o', value_name = "OPTION,...")]
    pub options: Vec<OsString>,
    #[command(flatten)]
    pub key: KeyFile,
    /// The disks, and last the mount point
    #[arg(value_name = "PATH", required = true)]
    pub paths: Vec<OsString>,
}

#[derive(Subcommand)]
pub enum DiskCommand {
    /// Add a disk of any size, and move shards to it so that its space can be used
    #[command(after_help = "Example:\n  peelfs disk add /srv/pool /mnt/disk7")]
    Add {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// An empty directory, or s3://BUCKET?size=SIZE
        disk: PathBuf,
    },
    /// Move a disk's shards to the others, and drop it
    #[command(after_help = "Example:\n  peelfs disk remove /srv/pool /mnt/disk3")]
    Remove {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// Its path or id; it may be dead
        disk: OsString,
    },
    /// Let go of a disk, so that its drive can be unmounted
    #[command(after_help = "Example:\n  peelfs disk offline /srv/pool /mnt/disk3")]
    Offline {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// Its path or id
        disk: OsString,
    },
    /// Take back a disk that is offline or missing, and give it what it missed
    #[command(after_help = "Example:\n  peelfs disk online /srv/pool /mnt/disk3")]
    Online {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// Where the disk is now
        path: PathBuf,
    },
    /// Put a new disk in the place of another, which is copied if it still works
    #[command(after_help = "Example:\n  peelfs disk replace /srv/pool /mnt/disk3 /mnt/disk7")]
    Replace {
        /// Where the pool is mounted
        mountpoint: PathBuf,
        /// The path or id of the disk to drop; it may be dead
        old: OsString,
        /// An empty directory, or s3://BUCKET?size=SIZE
        new: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}
