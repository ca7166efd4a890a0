//! Gathering each file onto one disk, its **home**, for `placement=one-disk`.
//!
//! Files are written into ordinary stripes. Later a [`Census`] finds those that are not at home, `homes.rs` chooses a disk for
//! each, and a [`Composer`] puts files of different homes side by side into new stripes, a column each. Those have parity as
//! any other, and the relocator writes them as it does for compaction. No plan is stored: a file's home is where it lies.

mod census;
mod composer;
mod homes;
mod ranges;

use std::time::Duration;

pub use census::{Census, GatheredShare};
pub use composer::{Composer, Composing, Haste};

use super::{Inode, Time};
use crate::meta::Tree;

/// The name of the setting, of a pool and of a folder.
pub const PLACEMENT: &str = "placement";
pub const PLACEMENT_CHOICES: &str = "striped or one-disk";

/// Whether a value of the setting asks for gathering, if it is one.
pub fn parse_placement(text: &str) -> Option<bool> {
    matches!(text, "striped" | "one-disk").then_some(text == "one-disk")
}

/// Whether a folder of its own accord has its files gathered.
pub fn has_gathered_folders(tree: &Tree) -> bool {
    census::gathered_folders(tree).next().is_some()
}

/// Which files are gathered.
#[derive(Clone, Copy)]
pub struct GatherRule {
    /// Whether the pool's own setting asks for it. A folder's comes first.
    pub is_pool_wide: bool,
    /// How long a file has to be unchanged.
    pub delay: Duration,
    /// When the operator last asked for it. Files that are older need not wait.
    pub asked: Option<Time>,
}

impl GatherRule {
    /// How much longer a file has to stay unchanged. One whose change is dated far ahead is not kept waiting for that date.
    fn wait_of(&self, inode: &Inode, now: Time) -> Duration {
        let age = now.seconds.saturating_sub(inode.ctime.seconds);
        if self.asked.is_some_and(|asked| inode.ctime <= asked) {
            Duration::ZERO
        } else {
            self.delay.saturating_sub(Duration::from_secs(age.unsigned_abs()))
        }
    }
}
