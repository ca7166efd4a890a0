//! Long codes folded onto few slots.

pub(super) mod pairs;
