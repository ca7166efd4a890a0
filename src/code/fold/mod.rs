//! Long codes folded onto few slots.

pub mod catalogue;
mod cyclic;
pub(super) mod pairs;
mod search;
