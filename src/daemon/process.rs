//! What the kernel tells of a daemon's process, for when the daemon itself cannot say.

use std::time::Instant;

use procfs_core::FromRead;
use procfs_core::process::{LimitValue, Limits};

use crate::disk::Hindrance;
use crate::timeouts::{EXIT_TIMEOUT, PROCESS_CHECK_PERIOD};

/// The letter that `ps` shows for a process's state, if the process exists.
pub fn state(pid: i32) -> Option<char> {
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    String::from_utf8_lossy(&stat).rsplit(')').next()?.trim_start().chars().next()
}

/// Gives a process time to exit. This polls, since neither `wait` nor a pidfd tells of a process that has ended but for a
/// thread which hangs on a drive.
pub fn await_exit(pid: i32) {
    let began = Instant::now();
    while state(pid).is_some_and(|state| state != 'Z') && began.elapsed() < EXIT_TIMEOUT {
        std::thread::sleep(PROCESS_CHECK_PERIOD);
    }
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
