//! S3 buckets as disks.
//!
//! - An object of a file is only ever created, under a key that is never used again, and deleted. So a request that
//!   arrives late can neither overwrite nor delete what a later writer has stored.
//! - One process writes, under a [lease](lease::Lease). Nothing is synced or deleted before the server has said that
//!   no later lease exists. Clocks only decide when a lease may be taken over.
//! - A client is never made without an endpoint and keys, and asks no other host.

mod address;
pub(crate) mod aws_file;
mod bundle;
#[cfg(test)]
mod canned;
mod client;
mod election;
mod endpoint;
mod failure;
mod files;
mod holder;
mod lease;
mod medium;
mod objects;
mod piece;
mod profile;
mod record;
mod s3;
mod sightings;
mod usage;
mod wire;

pub use address::{Address, is_bucket, split_list};
pub(crate) use lease::DEFAULT_RENEWAL_INTERVAL;
pub use medium::Bucket;
pub use objects::{Listing, Object, ObjectRange, Objects};
pub use profile::{AwsProfile, remember_working_directory};
pub use s3::S3;
