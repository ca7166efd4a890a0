//! The paper's constructions.

pub(super) mod moore;
