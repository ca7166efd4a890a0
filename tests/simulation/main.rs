//! The engine on simulated disks that lose power, lie, fail, fill up and come back stale.
//!
//! Every run follows from one seed, which a failure prints. Only the threads of `stress` are not repeatable.
//!
//! ```text
//! cargo test --test simulation                                    # the fixed seeds
//! cargo test --test simulation -- --ignored                       # the longer runs of them
//! PEELFS_SIM_FOR=2h cargo test --test simulation -- --nocapture   # new seeds, for as long as asked
//! PEELFS_SIM_SEED=1234 cargo test --test simulation NAME          # one seed again
//! ```

mod audit;
mod backups;
mod bad_disks;
mod clock;
mod compaction;
mod controls;
mod costs;
mod cuts;
mod damage;
mod drive;
mod election;
mod filling;
mod folder_model;
mod folders;
mod forge;
mod gathering;
mod groups;
mod guard;
mod jobs;
mod keys;
mod less_safe;
mod loopback;
mod machine;
mod mishap;
mod mixed;
mod model;
mod operation;
mod oracle;
mod picture;
mod random;
mod recovery;
mod regressions;
mod rig;
mod schedules;
mod seeds;
mod server;
mod sharing;
mod snapshots;
mod storms;
mod stress;
mod takeover;
mod timeouts;
mod trial;
mod upgrade;
mod way_back;
mod workloads;
