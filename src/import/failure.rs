//! The ways in which importing one name can fail, by what is to happen next.

use std::io;

use anyhow::anyhow;
use rustix::io::Errno;

use super::report::{Reason, Stay};

pub enum ImportFailure {
    /// The name stays in its source, and the import goes on.
    Stays(Stay),
    /// The name is tried again once there is more room.
    NoRoom,
    /// The import ends.
    Fatal(anyhow::Error),
}

pub type Attempt<T> = Result<T, ImportFailure>;

impl From<Stay> for ImportFailure {
    fn from(stay: Stay) -> ImportFailure {
        ImportFailure::Stays(stay)
    }
}

impl From<Reason> for ImportFailure {
    fn from(reason: Reason) -> ImportFailure {
        ImportFailure::Stays(reason.into())
    }
}

impl ImportFailure {
    /// For an error of the pool. One that concerns only this name gives `reason`.
    pub fn of_pool(error: impl Into<io::Error>, reason: Reason) -> ImportFailure {
        let error = error.into();
        match error.raw_os_error() {
            Some(libc::ENOSPC | libc::EDQUOT) => ImportFailure::NoRoom,
            Some(libc::EEXIST) => Reason::Exists.into(),
            Some(libc::EIO | libc::EROFS | libc::ENOTCONN | libc::ECONNABORTED) => ImportFailure::Fatal(anyhow!(
                "the pool cannot be written: {error}; bring it back to health, and run this again"
            )),
            _ => reason.because(error).into(),
        }
    }

    /// For an error of the pool while a copy is being made.
    pub fn of_write(error: impl Into<io::Error>) -> ImportFailure {
        ImportFailure::of_pool(error, Reason::Unwritable)
    }

    /// For an error of the pool while a copy is being renamed or linked.
    pub fn of_naming(errno: Errno) -> ImportFailure {
        if errno != Errno::XDEV {
            return ImportFailure::of_write(errno);
        }
        let cause = "it would cross the border of a folder with settings; import into that folder by itself, or remove its settings for now";
        Reason::Unwritable.because(cause).into()
    }

    /// The error that ends the import, where it cannot go on without the step that failed.
    pub fn into_error(self) -> anyhow::Error {
        match self {
            ImportFailure::Stays(stay) => anyhow!("the import cannot keep its notes in the target: {}", stay.text),
            ImportFailure::NoRoom => anyhow!(
                "the pool has no room for the rest; free some on its drives, where snapshots may hold deleted files, or add a disk, and run this again"
            ),
            ImportFailure::Fatal(error) => error,
        }
    }
}
