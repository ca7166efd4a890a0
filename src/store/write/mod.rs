//! Writing: gathering bytes in memory, and sealing them into stripes.

pub(super) mod sealer;
pub(super) mod unsealed;
mod waiters;
pub(super) mod writer;
