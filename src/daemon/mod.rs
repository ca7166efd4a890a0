//! The daemon: the life of the process that serves a mount, its control socket, and its alerts.

mod address;
mod alerts;
mod background;
mod backups;
mod client;
pub(crate) mod control;
mod held;
mod lines;
mod mounts;
mod options;
mod owner;
mod process;
mod remount;
mod replies;
mod requests;
mod serve;
mod settings;
mod snapshots;
mod usage;
mod whereabouts;

pub use address::is_trusted;
pub use background::{Notice, is_detached, open_log, spawn};
pub use backups::{BackupRequest, SendOrder, send_stream, watch_over, widen};
pub use client::Client;
pub use held::HeldMount;
pub use mounts::Mount;
pub use options::MountOptions;
pub use owner::BusyDisks;
pub use remount::remount;
pub use requests::{Request, ScrubAction, execute};
pub use serve::{open_when_free, serve};
pub use settings::SettingEntry;
pub use snapshots::{DiffEntry, SnapshotEntry, SnapshotRequest, roll_back};
pub use usage::{FilesUsage, FolderUsage, SnapshotUsage, UsageBy, UsageReport, UserUsage};
pub use whereabouts::{FileDisks, FileFate};
