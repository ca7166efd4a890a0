//! What the filesystem asks of whoever serves it, when its files change without a program's doing.

use super::Ino;

/// Whoever serves the files to programs, and may remember them.
pub trait FrontEnd: Send + Sync {
    /// Whether a program may have changes that the filesystem has yet to get.
    fn has_writers(&self) -> bool;

    /// Drops what it remembers of an inode's attributes and contents.
    fn expire_inode(&self, ino: Ino);

    /// Drops what it remembers of a name, or of its absence.
    fn expire_name(&self, directory: Ino, name: &[u8]);

    /// Waits until all of that has been dropped.
    fn await_expiry(&self);
}
