//! Reading: the cache, hedged reads, and working out what is lost from its helpers.

mod cache;
mod cached;
pub(super) mod reader;
pub(super) mod solve;
pub(super) mod suspects;
pub(super) mod tally;
