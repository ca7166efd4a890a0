//! What can keep a disk from being used although nothing says that its drive has failed.

use std::io;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "kebab-case")]
pub enum Hindrance {
    #[error("its filesystem is read-only")]
    ReadOnly,
    #[error("permission is denied")]
    Permissions,
    #[error("peelfs has run out of file descriptors")]
    Descriptors,
    #[error("the machine has run out of file descriptors")]
    SystemDescriptors,
    #[error("the machine has run out of memory")]
    Memory,
}

impl Hindrance {
    pub fn of(error: &io::Error) -> Option<Hindrance> {
        Some(match error.raw_os_error()? {
            libc::EROFS => Hindrance::ReadOnly,
            libc::EACCES => Hindrance::Permissions,
            libc::EMFILE => Hindrance::Descriptors,
            libc::ENFILE => Hindrance::SystemDescriptors,
            libc::ENOMEM => Hindrance::Memory,
            _ => return None,
        })
    }

    /// Whether another drive would fare no better. A filesystem may have turned read-only because its drive fails.
    pub fn is_machines(self) -> bool {
        self != Hindrance::ReadOnly
    }

    /// Whether it strikes every disk alike, and may pass by itself.
    pub fn is_shortage(self) -> bool {
        matches!(self, Hindrance::Descriptors | Hindrance::SystemDescriptors | Hindrance::Memory)
    }

    pub fn remedy(self) -> &'static str {
        match self {
            Hindrance::ReadOnly => "make its filesystem writable",
            Hindrance::Permissions => "let the user who runs peelfs read and write it, and all that is in it",
            Hindrance::Descriptors => "raise its limit on open files (ulimit -n, prlimit, or LimitNOFILE in systemd)",
            Hindrance::SystemDescriptors => "raise the sysctl fs.file-max",
            Hindrance::Memory => "free some memory",
        }
    }
}
