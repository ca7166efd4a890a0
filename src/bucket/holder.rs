//! The process that holds a lease.

use std::fmt;

use nix::errno::Errno;
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use crate::text::printable;

const LONGEST_HOST: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    host: String,
    /// The boot and the namespace in which `pid` has a meaning.
    boot: String,
    pid: u32,
}

impl Holder {
    pub fn this_process() -> Holder {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
        let boot = boot.zip(std::fs::read_link("/proc/self/ns/pid").ok());
        Holder {
            host: nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into(),
            boot: boot.map(|(id, namespace)| format!("{} {}", id.trim(), namespace.display())).unwrap_or_default(),
            pid: std::process::id(),
        }
    }

    pub fn is_on_this_machine(&self) -> bool {
        let ours = Holder::this_process();
        !self.boot.is_empty() && (&self.host, &self.boot) == (&ours.host, &ours.boot)
    }

    /// Whether it is known to have ended. This only saves a wait: it is fenced like any other.
    pub fn has_ended(&self) -> bool {
        let pid = i32::try_from(self.pid).ok().filter(|pid| *pid > 0 && self.is_on_this_machine());
        pid.is_some_and(|pid| nix::unistd::getpgid(Some(Pid::from_raw(pid))) == Err(Errno::ESRCH))
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match printable(&String::from_iter(self.host.chars().take(LONGEST_HOST))) {
            host if host.is_empty() => write!(f, "another machine"),
            host => write!(f, "{host} (process {})", self.pid),
        }
    }
}
