//! peelfs turns a few disks into one directory that survives the loss of any t of them.
//!
//! The library's only public part is [`code`]: the mathematics of the layouts, with no I/O.

#[doc(hidden)]
pub mod cli;
pub mod code;
