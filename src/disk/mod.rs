//! Disks: the one trait behind all their I/O, their labels, health, deadlines and counters.
//!
//! A [`Medium`] is a place that holds files. A [`Link`] is one session with a medium: it runs the I/O on threads of
//! its own, so that a caller can walk away from a disk that hangs. A [`Disk`] is a member of the pool, with a link
//! while it is present.

mod allocate;
mod buf;
mod class;
mod dir;
mod drive;
mod hindrance;
mod ids;
mod keys;
mod label;
mod latency;
mod link;
mod lock;
mod medium;
mod member;
mod members;
mod meter;
mod paths;
mod presence;
mod profile;
mod quorum;
mod scheduler;
mod smart;
mod wipe;
mod workers;

pub use buf::{Buf, SECTOR};
pub use class::IoClass;
pub use dir::Directory;
pub use drive::{Drive, Nameplate, Volume};
pub use hindrance::Hindrance;
pub use ids::{CHECKSUM, Checksum, DiskId, PoolId, Serial, Serials};
pub use keys::Keys;
pub use label::{Found, Label, Position, Signature};
pub use latency::{OldestCalls, Timing};
pub use link::{Counters, DiskError, DiskResult, Link, Ticket};
pub use medium::{Area, DiskSpace, Inodes, Lessee, Medium, Name, NamePage, Service, Traffic};
pub use member::{Member, MemberState, Standing, Transition};
pub use members::{Disk, Disks};
pub use meter::{ClassTotals, Histogram, IoTotals, LATENCY_BOUNDS, Meter, Operation, Transfers, TransfersByKind};
pub use presence::{Absence, Condition, Health};
pub use profile::Profile;
pub use quorum::Quorum;
pub use scheduler::Lane;
pub use smart::{Smart, SmartAnswer};
pub use wipe::Wipe;
pub use workers::Workers;
