//! The one error type of the storage engine.

use nix::errno::Errno;

/// Why an operation on a pool failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The request breaks a rule of POSIX. Nothing is wrong with the pool.
    #[error("{}", .0.desc())]
    Posix(Errno),
    /// The disks have no room for it. A program gets `ENOSPC`, so the text is seen only when a commit has no room, and
    /// then neither a deletion nor a new disk could be recorded.
    #[error("the drives are full; free some space on them, without touching the pool's own files")]
    NoSpace,
    /// The pool was opened read-only, or has too few disks to be written.
    #[error("the pool is read-only: it is mounted with `ro`, or `peelfs status` says why")]
    ReadOnly,
    /// Too many cells of a stripe are gone to recover the bytes.
    #[error("the data cannot be recovered from the disks that are present")]
    Lost,
    /// A copy was not made, because it would survive fewer losses than the one that it was to replace.
    #[error("too few disks work to store the data as safely as it is stored now; reconnect or replace the others")]
    Weaker,
    /// Bytes passed their checksum, or had none, and still make no sense.
    #[error("{0} is damaged")]
    Damaged(&'static str),
    /// Another process has the disk at this path.
    #[error("{0} is in use by another peelfs process; unmount the pool first, or wait for that command to end")]
    Busy(String),
    /// A process of another machine has the bucket at this path.
    #[error("{0} is in use by {1}, and only one machine can use a pool at a time; unmount it there first")]
    Leased(String, crate::disk::Lessee),
    /// A key is wrong, absent or out of place. The text names the cause and the remedy.
    #[error("{0}")]
    Key(String),
    /// Anything else. The text names the cause and the remedy.
    #[error("{0}")]
    Failed(String),
}

pub type Result<T> = std::result::Result<T, Error>;

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Error::Posix(errno)
    }
}

/// Returns early with an [`Error::Failed`].
macro_rules! fail {
    ($($arguments:tt)*) => {
        return Err($crate::error::Error::Failed(format!($($arguments)*)))
    };
}
pub(crate) use fail;
