//! Checking, mending and moving whole shards, and finding out which ones a disk has.

pub(super) mod examine;
mod image;
pub(super) mod restorer;
pub(super) mod survey;
