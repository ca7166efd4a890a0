//! Carrying a snapshot from one pool to another, as the records that turn an earlier one into it. There is no I/O with
//! the other pool here.
//!
//! A file has the same inode number in both pools, so a record names inodes and never a path.
//!
//! - The sender finds the [`Delta`] between two [`Scope`]s, and an `Outbox` adds the bytes of its files.
//! - The receiver is a **replica**: its users are shown its last whole snapshot, while [`Arrival`] changes the files of
//!   now underneath. Each transaction also saves how far the stream has come, so any may be the last.

mod apply;
mod arrival;
mod clones;
mod delta;
mod digests;
mod outbox;
mod record;
mod replica;
mod scope;

pub use arrival::Arrival;
pub use delta::Delta;
pub use digests::InodeDigest;
pub use outbox::MAX_DATA_LEN;
pub use record::{Base, Cursor, InodeFields, Record, StreamHeader};
pub use replica::ReplicaState;
pub use scope::Scope;
