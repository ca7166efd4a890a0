//! `peelfs status`.

use std::fmt::Write;

use anyhow::Result;

use super::args::Target;
use super::output::{print, print_json, table, wants_colour};
use super::pool::Handle;
use super::{Exit, metrics, report};
use crate::daemon::Request;
use crate::fs::Time;
use crate::pool::{Access, DiskStatus, NO_ROOM, Shape, State, Status};
use crate::text::{count, date, printable, size};

pub fn run(target: &Target, prometheus: bool) -> Result<Exit> {
    let status: Status = Handle::reach(&target.pool, Access::Inspect)?.call(Request::Status)?;
    match (target.json, prometheus) {
        (true, _) => print_json(&status),
        (_, true) => print(metrics::render(&status).trim_end()),
        _ => print(render(&status, wants_colour(&std::io::stdout())).trim_end()),
    }?;
    Ok(exit(status.state))
}

pub fn exit(state: State) -> Exit {
    match state {
        State::Healthy => Exit::Done,
        State::Degraded => Exit::Degraded,
        State::DataLoss => Exit::DataLoss,
    }
}

/// A word as a shell needs it.
pub fn quoted(word: &str) -> String {
    let plain = word.chars().all(|character| character.is_alphanumeric() || "/._-:+@=,".contains(character));
    if plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

pub fn layout(shape: &Shape, disks: usize) -> String {
    let usable = (100 * shape.k + shape.n / 2) / shape.n;
    let spread = if disks == shape.width { String::new() } else { format!(", stripes on {}", shape.width) };
    format!("any {} of {disks} disks{spread}, repairs from {}, {usable}% usable", shape.t, count(shape.r, "helper"))
}

/// A time in its largest unit.
pub fn roughly(seconds: u64) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (unit, name) = units.into_iter().find(|(unit, _)| seconds >= *unit).unwrap_or((1, "second"));
    count((seconds / unit) as usize, name)
}

pub fn headline(status: &Status) -> String {
    let margin = match (status.tolerance.remaining, status.state) {
        (0, _) => "no more disks may fail".into(),
        (remaining, State::Healthy) => format!("{} may fail", count(remaining, "disk")),
        (remaining, _) => format!("{} may fail", count(remaining, "more disk")),
    };
    match status.state {
        State::Healthy => format!("healthy: {margin}"),
        State::Degraded => format!("degraded: {margin}"),
        State::DataLoss => format!("data loss: {} cannot be read in full", count(status.damaged_files.len(), "file")),
    }
}

fn scrub(status: &Status) -> String {
    let scrub = &status.scrub;
    let last = scrub.last_ended.map_or("never".into(), |ended| {
        let found = if scrub.last_mended_bytes == 0 {
            "clean".into()
        } else {
            format!("mended {}", size(scrub.last_mended_bytes))
        };
        match u64::try_from(Time::now().seconds.saturating_sub(ended)) {
            Ok(seconds) => format!("{found}, {} ago", roughly(seconds)),
            Err(_) => format!("{found}, dated {}, which is in the future", date(ended)),
        }
    });
    match (scrub.paused, scrub.unfinished) {
        (true, _) => format!("paused (last: {last})"),
        (_, true) => format!("under way (last: {last})"),
        _ => last,
    }
}

fn disk_action(status: &Status, disk: &DiskStatus, pool: &str) -> Option<String> {
    let shared_path = status.disks.iter().filter(|other| other.path == disk.path).count() > 1;
    let (path, name) = (&disk.path, if shared_path { disk.id.clone() } else { quoted(&disk.path) });
    let replace = format!("peelfs disk replace {pool} {name} NEW");
    let working = status.disks.iter().filter(|disk| disk.state == "online").count();
    let remedy = if working >= status.layout.width {
        format!("rebuild it on the others: peelfs repair {pool}")
    } else {
        replace.clone()
    };
    Some(match (&*disk.state, &*disk.role, &disk.fault) {
        _ if disk.offline => format!("{path} is offline. When it is ready: peelfs disk online {pool} {}", quoted(path)),
        (_, "leaving", _) => return None,
        (_, "vacated", _) => {
            format!("{path} is gone, and was rebuilt on the others. Reconnect it, or: peelfs disk remove {pool} {name}")
        }
        (_, "expelled", _) => format!("{path} was declared gone for good. Replace it: {replace}"),
        ("missing", ..) if status.read_only_reason.is_some() => {
            format!("{path} is missing. Reconnect it, and name it with the other disks.")
        }
        ("missing", ..) => format!("{path} is missing. Reconnect it, or: {remedy}"),
        (_, _, Some(fault)) => format!("{path} is faulted ({fault}). Check the drive, or: {remedy}"),
        _ if disk.behind_bytes > 0 && status.jobs.is_empty() => {
            format!("{path} lacks or has damage in {}. Run: peelfs repair {pool}", size(disk.behind_bytes))
        }
        _ if disk.damaged_metadata && status.jobs.is_empty() => {
            format!("{path} has damage in its copy of the metadata. Run: peelfs repair {pool}")
        }
        _ => return None,
    })
}

pub fn actions(status: &Status) -> Vec<String> {
    let pool = status.mountpoint.as_deref().map_or("MOUNTPOINT".into(), quoted);
    let mut actions: Vec<_> = status.disks.iter().filter_map(|disk| disk_action(status, disk, &pool)).collect();
    if let Some(reason) = status.read_only_reason.as_ref().filter(|reason| reason.starts_with(NO_ROOM)) {
        let forced = "or mount it once with -o force, which rewrites the metadata while only one other disk has it";
        let whole = status.disks.iter().all(|disk| disk.state == "online");
        let remedy = if whole { forced } else { "or reconnect the missing disks" };
        actions.push(format!("The pool is read-only: {reason}. Free some on them and mount it again, {remedy}."));
    } else if let Some(reason) = &status.read_only_reason {
        actions.push(format!(
            "The pool is read-only: {reason}. If what is missing is gone for good, mount it with -o force."
        ));
    }
    if status.changing && status.jobs.is_empty() && status.waiting.is_empty() {
        actions.push(format!("A change of disks or layout is unfinished. Run: peelfs repair {pool}"));
    }
    if !status.damaged_files.is_empty() {
        actions.push(
            "Reconnect any missing disks. Failing that, delete the damaged files and restore them from a backup."
                .into(),
        );
    }
    actions
}

pub fn render(status: &Status, colour: bool) -> String {
    let mut text = String::new();
    let mut line = |label: &str, value: &str| _ = writeln!(text, "{label:<9}{value}");
    let shade = match status.state {
        State::Healthy => 32,
        State::Degraded => 33,
        State::DataLoss => 31,
    };
    let headline = if colour { format!("\x1b[1;{shade}m{}\x1b[0m", headline(status)) } else { headline(status) };
    line("pool", &format!("{}    {headline}", printable(status.mountpoint.as_deref().unwrap_or("(not mounted)"))));
    line("layout", &layout(&status.layout, status.disks.iter().filter(|disk| disk.role != "leaving").count()));
    line("space", &format!("{} of {}", size(status.capacity.used_bytes), size(status.capacity.total_bytes)));
    if status.mountpoint.is_some() && !status.writable {
        line("access", "read-only");
    }
    line("scrub", &scrub(status));
    for job in &status.jobs {
        let left = job.seconds_left.map(|seconds| format!(", about {} left", roughly(seconds))).unwrap_or_default();
        let share = u128::from(job.done_bytes) * 100 / u128::from(job.total_bytes.max(1));
        line("job", &format!("{}: {share}% of {}{left}", job.job, size(job.total_bytes)));
    }
    if status.repair.rebuilt_bytes > 0 {
        line("repairs", &format!("{} since the mount", report::cost(&status.repair)));
    }
    actions(status).iter().for_each(|action| line("action", &printable(action)));
    status.waiting.iter().for_each(|wait| line("waiting", &printable(wait)));
    status.warnings.iter().for_each(|warning| line("warning", &printable(warning)));
    status.damaged_files.iter().for_each(|path| line("damaged", &printable(path)));
    let row = |disk: &DiskStatus| {
        let state = if disk.offline { "offline" } else { &disk.state };
        let state = if disk.role == "active" { state.into() } else { format!("{state}, {}", disk.role) };
        let errors = format!("{}/{}/{}", disk.read_errors, disk.write_errors, disk.checksum_errors);
        vec![
            disk.path.clone(),
            disk.id.clone(),
            state,
            size(disk.shard_bytes),
            disk.free_bytes.map_or("-".into(), size),
            errors,
        ]
    };
    text + "\n"
        + &table(
            &["disk", "id", "state", "shards", "free", "errors read/write/checksum"],
            3,
            status.disks.iter().map(row),
        )
}
