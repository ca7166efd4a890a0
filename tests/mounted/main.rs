//! The built program on real mounts. These tests are one program, since each further one adds to the time of a build.

#[path = "../common/mod.rs"]
mod common;

mod aged;
mod backups;
mod compression;
mod disk_commands;
mod drives;
mod durability;
mod encryption;
mod failures;
mod folders;
mod health;
mod last_copy;
mod manual;
mod mounts;
mod operations;
mod placement;
mod pool;
mod posix;
mod programs;
mod reserve;
mod scheduler;
mod settings;
mod snapshots;
mod space;
mod stalls;
mod system;
mod upkeep;
mod watching;
