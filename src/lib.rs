//! peelfs turns a few disks into one directory that survives the loss of any t of them.
//!
//! The library's only public part is [`code`]: the mathematics of the layouts, with no I/O.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("peelfs needs a 64-bit Linux");

pub mod code;

// The program, its tests and its benchmarks use these. They may change in any release.
#[doc(hidden)]
pub mod backup;
#[doc(hidden)]
pub mod bucket;
#[doc(hidden)]
pub mod cli;
#[doc(hidden)]
pub mod clock;
#[doc(hidden)]
pub mod crypto;
#[doc(hidden)]
pub mod daemon;
#[doc(hidden)]
pub mod disk;
#[doc(hidden)]
pub mod error;
#[doc(hidden)]
pub mod fs;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
#[doc(hidden)]
pub mod meta;
#[doc(hidden)]
pub mod pool;
#[doc(hidden)]
pub mod store;
#[doc(hidden)]
pub mod upkeep;

#[cfg(test)]
mod damage;
mod fuse;
mod import;
mod mountinfo;
mod streams;
mod text;
mod timed;
mod timeouts;
mod wakeup;
