//! Moving in: `peelfs import` keeps everything, whatever interrupts it.

mod fidelity;
mod fixture;
mod interruptions;
mod leftovers;
mod refusals;
mod room;
