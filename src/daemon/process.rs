//! What the kernel tells of a daemon's process, for when the daemon itself cannot say.

use procfs_core::FromRead;
use procfs_core::process::{LimitValue, Limits};

use crate::disk::Hindrance;

/// The letter that `ps` shows for a process's state, if the process exists.
pub fn state(pid: i32) -> Option<char> {
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    String::from_utf8_lossy(&stat).rsplit(')').next()?.trim_start().chars().next()
}

/// If a process has no descriptor left for a connection, that cause and its remedy.
pub fn lack_of_descriptors(pid: i32) -> Option<String> {
    let limit = Limits::from_file(format!("/proc/{pid}/limits")).ok()?.max_open_files;
    let (LimitValue::Value(soft), LimitValue::Value(hard)) = (limit.soft_limit, limit.hard_limit) else { return None };
    // The limit is on a descriptor's number, and may have been lowered below some that are open.
    let entries = std::fs::read_dir(format!("/proc/{pid}/fd")).ok()?;
    let numbers = entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse::<u64>().ok());
    let is_full = numbers.filter(|number| *number < soft).count() as u64 >= soft;
    let (cause, raised) = (Hindrance::Descriptors, if soft < hard { hard } else { hard.saturating_mul(2) });
    is_full.then(|| format!("{cause}; as root, raise its limit with `prlimit --pid {pid} --nofile={raised}`"))
}
