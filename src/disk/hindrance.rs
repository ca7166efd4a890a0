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
    #[error("the server refuses the keys")]
    Keys,
    #[error("the clocks of this machine and the server are too far apart")]
    Clock,
    #[error("the server has no such bucket")]
    NoBucket,
    #[error("the quota on the server is full")]
    Quota,
    #[error("its size is not known")]
    NoSize,
    #[error("the server does not list what it has just stored, so two machines could write at once")]
    /// Programs know it by the name that release 0.2 gave a server which cannot keep two machines apart.
    #[serde(rename = "unconditional")]
    Unconditional,
    #[error("another process has taken it over")]
    TakenOver,
}

impl From<Hindrance> for io::Error {
    fn from(hindrance: Hindrance) -> io::Error {
        io::Error::other(hindrance)
    }
}

impl Hindrance {
    pub fn of(error: &io::Error) -> Option<Hindrance> {
        if let Some(hindrance) = error.get_ref().and_then(|inner| inner.downcast_ref()) {
            return Some(*hindrance);
        }
        Some(match error.raw_os_error()? {
            libc::EROFS => Hindrance::ReadOnly,
            libc::EACCES => Hindrance::Permissions,
            libc::EMFILE => Hindrance::Descriptors,
            libc::ENFILE => Hindrance::SystemDescriptors,
            libc::ENOMEM => Hindrance::Memory,
            _ => return None,
        })
    }

    /// Whether another drive would fare no better. A filesystem may have turned read-only because its drive fails,
    /// and a bucket may have been deleted.
    pub fn is_machines(self) -> bool {
        !matches!(self, Hindrance::ReadOnly | Hindrance::NoBucket)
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
            Hindrance::Keys => "correct the keys and the region, or let them list, read, write and delete there",
            Hindrance::Clock => "set both clocks right",
            Hindrance::NoBucket => "check its name and the endpoint, or make the bucket on the server",
            Hindrance::Quota => "raise the quota, and keep the bucket's size below it",
            Hindrance::NoSize => "name it with the most that may be stored there, as in s3://BUCKET?size=2T",
            Hindrance::Unconditional => "use a server with strongly consistent listings",
            Hindrance::TakenOver => "unmount the pool on one of the two machines",
        }
    }
}
