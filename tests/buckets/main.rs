//! Buckets as disks, on real mounts and a real Ceph. As root:
//!
//! ```text
//! tests/buckets/gateway cargo test --test buckets
//! ```

mod changes;
mod commands;
#[path = "../common/mod.rs"]
mod common;
mod cost;
mod crashes;
mod fencing;
mod fixture;
mod frozen;
mod healing;
mod keys;
mod lease;
mod messages;
mod network;
#[allow(dead_code, reason = "only its shell is used here")]
#[path = "../advice/operator.rs"]
mod operator;
mod services;
mod space;
mod trouble;
