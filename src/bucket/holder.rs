//! The process that holds a lease.

use std::fmt;
use std::time::Duration;

use nix::errno::Errno;
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use crate::text::printable;

const MAX_HOST_LEN: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    host: String,
    /// The boot and the namespace in which `pid` has a meaning.
    boot: String,
    pid: u32,
    /// A digest of the machine's id, which stays the same from boot to boot. Release 0.2 leaves it out.
    #[serde(default)]
    machine: String,
}

fn machine_digest() -> Option<String> {
    let id = std::fs::read_to_string("/etc/machine-id").ok().filter(|id| !id.trim().is_empty())?;
    let digest = blake3::derive_key("peelfs lease holder", id.trim().as_bytes());
    Some(blake3::Hash::from(digest).to_hex()[..32].into())
}

fn uptime() -> Option<Duration> {
    let text = std::fs::read_to_string("/proc/uptime").ok()?;
    Duration::try_from_secs_f64(text.split(' ').next()?.parse().ok()?).ok()
}

impl Holder {
    pub fn this_process() -> Holder {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
        let boot = boot.zip(std::fs::read_link("/proc/self/ns/pid").ok());
        Holder {
            host: nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into(),
            boot: boot.map(|(id, namespace)| format!("{} {}", id.trim(), namespace.display())).unwrap_or_default(),
            pid: std::process::id(),
            machine: machine_digest().unwrap_or_default(),
        }
    }

    pub fn is_on_this_machine(&self) -> bool {
        let ours = Holder::this_process();
        !self.boot.is_empty() && (&self.host, &self.boot) == (&ours.host, &ours.boot)
    }

    /// Whether it is known to have ended, given the `age` of its last renewal. This only saves a wait: it is fenced like
    /// any other.
    pub fn has_ended(&self, age: Option<Duration>) -> bool {
        let pid = i32::try_from(self.pid).ok().filter(|pid| *pid > 0 && self.is_on_this_machine());
        // A clone of this machine has its name and id too, but goes on renewing.
        let is_from_before_boot = age.zip(uptime()).is_some_and(|(age, uptime)| age > uptime);
        pid.is_some_and(|pid| nix::unistd::getpgid(Some(Pid::from_raw(pid))) == Err(Errno::ESRCH))
            || (is_from_before_boot && self.is_earlier_boot_of(&Holder::this_process()))
    }

    fn is_earlier_boot_of(&self, ours: &Holder) -> bool {
        let is_same_machine = !self.machine.is_empty() && (&self.host, &self.machine) == (&ours.host, &ours.machine);
        is_same_machine && self.boot.split(' ').next() != ours.boot.split(' ').next()
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match printable(&String::from_iter(self.host.chars().take(MAX_HOST_LEN))) {
            host if host.is_empty() => write!(f, "another machine"),
            host => write!(f, "{host} (process {})", self.pid),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_machine_in_another_boot_counts_as_rebooted() {
        let holder = |[host, machine, boot]: [&str; 3]| Holder {
            host: host.into(),
            machine: machine.into(),
            boot: boot.into(),
            pid: 1,
        };
        let ours = holder(["nas", "m", "now pid:1"]);
        assert!(holder(["nas", "m", "then pid:1"]).is_earlier_boot_of(&ours));
        for other in [["nas", "m", "now pid:2"], ["nas", "n", "then pid:1"], ["pc", "m", "then pid:1"]] {
            assert!(!holder(other).is_earlier_boot_of(&ours), "{other:?}");
        }
        assert!(!holder(["nas", "", "then"]).is_earlier_boot_of(&holder(["nas", "", "now"])));
        let clone = Holder { boot: "another".into(), ..Holder::this_process() };
        assert!(!clone.has_ended(Some(Duration::ZERO)) && !clone.has_ended(None));
    }
}
