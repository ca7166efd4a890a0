//! Long work on the metadata, in steps.

use crate::error::Result;

/// Work on the metadata that is too long for one transaction, and that any step may be the last of.
pub trait Stepwise: Send + Sync {
    fn is_due(&self) -> bool;

    fn step(&self) -> Result<()>;
}
