//! `peelfs status`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fmt::Write;
use std::io::IsTerminal;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use crossbeam_channel::Receiver;
use nix::unistd::geteuid;

use super::metrics::Scrape;
use super::output::{print, print_json, table, tell, wants_colour};
use super::pool::PoolHandle;
use super::secret::KeyFile;
use super::{Exit, metrics, report};
use crate::backup::{BackupState, BackupStatus, ReplicaStatus};
use crate::clock::Clock;
use crate::daemon::{Client, Mount, Request, is_trusted};
use crate::disk::Hindrance;
use crate::pool::{Access, DiskStatus, IoSample, RiskKind, ScheduleStatus, Shape, State, Status, actions};
use crate::text::{count, date, lossless, printable, quoted, shown, size};
use crate::timeouts::FOREIGN_POOLS_TIMEOUT;
use crate::upkeep::Progress;

const MAX_DAMAGED_ON_TERMINAL: usize = 20;

/// A pool's status, and for metrics its I/O if its daemon tells that.
type Answer = (Status, Option<IoSample>);

pub fn run(pool: &[OsString], json: bool, prometheus: bool, key: &KeyFile) -> Result<Exit> {
    let (answers, silent) = match pool {
        [] => of_every_mount(prometheus),
        names => (vec![ask(&PoolHandle::reach(names, Access::Inspect, key.source())?, prometheus)?], Vec::new()),
    };
    let statuses = Vec::from_iter(answers.iter().map(|(status, _)| status));
    if json && pool.is_empty() {
        print_json(&statuses)?;
    } else if json {
        statuses.iter().try_for_each(print_json)?;
    } else if prometheus {
        let answered = answers.iter().map(|(status, io)| Scrape::Answered(status, io.as_ref()));
        print(metrics::render(answered.chain(silent.iter().map(|point| Scrape::Silent(point)))).trim_end())?;
    } else if !statuses.is_empty() {
        let colour = wants_colour(&std::io::stdout());
        print(statuses.iter().map(|status| render(status, colour)).collect::<Vec<_>>().join("\n\n").trim_end())?;
    }
    let reached = if silent.is_empty() { Exit::Done } else { Exit::Failed };
    Ok(statuses.iter().map(|status| exit(status.state)).fold(reached, Exit::max))
}

fn ask(pool: &PoolHandle, with_io: bool) -> Result<Answer> {
    let status: Status = pool.call(Request::Status)?;
    let io = (with_io && pool.is_mounted()).then(|| pool.call(Request::Io).ok()).flatten();
    Ok((Status { actions: actions(&status), ..status }, io))
}

/// Asks another user's daemon on a thread that can be left behind, since it may be any program.
fn ask_foreign(mount: Mount, with_io: bool) -> Receiver<Result<Answer>> {
    let (sender, answer) = crossbeam_channel::bounded(1);
    let work = move || {
        let client = Client::of_foreign_mount(&mount).context("its daemon has died, or cannot be reached");
        drop(sender.send(client.and_then(|client| ask(&PoolHandle::Mounted(client), with_io))));
    };
    // Without a thread, no answer comes.
    let _ = std::thread::Builder::new().spawn(work);
    answer
}

/// One mount of each pool, in the order of their mount points.
pub fn distinct_mounts() -> Vec<Mount> {
    let (mut mounts, mut devices) = (Mount::all(), BTreeSet::new());
    // A bind mount shows the same pool again.
    mounts.retain(|mount| devices.insert(mount.device.clone()));
    mounts.sort_by(|a, b| a.point.cmp(&b.point));
    mounts
}

/// The answer of each pool that gives one, and the mount points of the rest, which must not hide the others.
fn of_every_mount(with_io: bool) -> (Vec<Answer>, Vec<String>) {
    let mounts = distinct_mounts();
    if mounts.is_empty() {
        tell("peelfs: no pool is mounted; to see one that is not, name its disks");
    }
    let (mut answers, mut silent) = (Vec::new(), Vec::new());
    let is_foreign = |mount: &Mount| geteuid().is_root() && !is_trusted(mount.owner);
    let asked =
        Vec::from_iter(mounts.iter().map(|mount| is_foreign(mount).then(|| ask_foreign(mount.clone(), with_io))));
    let deadline = Instant::now() + FOREIGN_POOLS_TIMEOUT;
    for (mount, answer) in mounts.into_iter().zip(asked) {
        let point = shown(&mount.point);
        if !geteuid().is_root() && geteuid().as_raw() != mount.owner {
            tell(format_args!("peelfs: {point} is left out, since another user mounted it"));
            continue;
        }
        let late = |_| Err(anyhow!("this pool of another user is slow to answer; name it to wait for it"));
        let status = match answer {
            Some(answer) => answer.recv_deadline(deadline).unwrap_or_else(late),
            None => Client::of_mount(mount.clone()).and_then(|client| ask(&PoolHandle::Mounted(client), with_io)),
        };
        match status {
            Ok(answer) => answers.push(answer),
            Err(error) => {
                tell(format_args!("peelfs: {point}: {error:#}"));
                silent.push(lossless(mount.point.as_os_str().as_encoded_bytes()));
            }
        }
    }
    (answers, silent)
}

pub fn exit(state: State) -> Exit {
    match state {
        State::Healthy => Exit::Done,
        State::Degraded => Exit::Degraded,
        State::DataLoss => Exit::DataLoss,
    }
}

/// The disks' worth of data and of parity in a stripe. From t = 3 they need not be whole.
fn shares(shape: &Shape) -> [f64; 2] {
    let data = (10.0 * (shape.width * shape.k) as f64 / shape.n as f64).round();
    [data / 10.0, (10.0 * shape.width as f64 - data) / 10.0]
}

/// "4 data + 2 parity".
pub fn stripe(shape: &Shape) -> String {
    let [data, parity] = shares(shape);
    format!("{data} data + {parity} parity")
}

/// What the stripes of a pool of `disks` disks are like, if `shape` is that of the widest.
pub fn layout(shape: &Shape, disks: usize) -> String {
    match shape.t {
        0 => {
            format!("no redundancy: {} without parity, so a disk that fails takes files with it", count(disks, "disk"))
        }
        t => format!("{}, any {t} of {disks} disks may fail, repairs from {}", stripe(shape), count(shape.r, "helper")),
    }
}

/// How the pool's size is shared among the widths of stripes, unless nearly all of it has one.
pub fn mix(widths: &[(Shape, u64)]) -> Option<String> {
    let total = widths.iter().fold(0, |sum: u64, (_, bytes)| sum.saturating_add(*bytes));
    let is_mixed = widths.first().is_some_and(|(_, widest)| total - widest > total / 50);
    let describe =
        |(shape, bytes): &(Shape, u64)| format!("{} as {}+{}", size(*bytes), shares(shape)[0], shares(shape)[1]);
    let parts = widths.iter().filter(|(_, bytes)| *bytes > total / 200).map(describe);
    is_mixed.then(|| parts.collect::<Vec<_>>().join(", "))
}

/// A time in its largest unit.
pub fn roughly(seconds: u64) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (unit, name) = units.into_iter().find(|(unit, _)| seconds >= *unit).unwrap_or((1, "second"));
    count((seconds / unit) as usize, name)
}

/// The risks in a few words, as they follow the state.
fn caveat(status: &Status) -> String {
    let describe =
        |(kind, what): (RiskKind, &str)| match status.risks.iter().filter(|risk| risk.name == kind.name()).count() {
            0 => None,
            _ if RiskKind::OF_POOLS.contains(&kind) => Some(format!("the pool is {what}")),
            1 => Some(format!("1 disk is {what}")),
            disks => Some(format!("{disks} disks are {what}")),
        };
    let words = [
        (RiskKind::DiskStalled, "stalled"),
        (RiskKind::DiskFailing, "showing signs of failure"),
        (RiskKind::DiskSlow, "slow"),
        (RiskKind::PoolFull, "full"),
        (RiskKind::PoolNearlyFull, "nearly full"),
    ];
    let risks = Vec::from_iter(words.into_iter().filter_map(describe)).join(" and ");
    if risks.is_empty() { risks } else { format!(", but {risks}") }
}

pub fn headline(status: &Status) -> String {
    let margin = match (status.tolerance.remaining, status.state) {
        (0, _) if status.tolerance.configured == 0 => "no redundancy, so no disk may fail".into(),
        (0, _) => "no more disks may fail".into(),
        (remaining, State::Healthy) => format!("{} may fail", count(remaining, "disk")),
        (remaining, _) => format!("{} may fail", count(remaining, "more disk")),
    };
    let files = count(status.damaged_files.len(), "file");
    let lapses = Vec::from_iter(status.lapses.iter().map(|lapse| &*lapse.name)).join(", ");
    match (status.state, status.disks.iter().filter(|disk| disk.unnamed).count()) {
        (State::Healthy, _) => format!("healthy: {margin}{}", caveat(status)),
        (State::Degraded, 0) if !lapses.is_empty() => format!("degraded: {margin} (not happening: {lapses})"),
        (State::Degraded, 0) => format!("degraded: {margin}{}", caveat(status)),
        (State::Degraded, unnamed) => format!("degraded: {margin}, with {} not named", count(unnamed, "disk")),
        (State::DataLoss, 0) => format!("data loss: {files} cannot be read in full"),
        (State::DataLoss, unnamed) => {
            format!("{files} cannot be read in full, with {} not named", count(unnamed, "disk"))
        }
    }
}

fn space(Status { capacity, snapshots, .. }: &Status) -> String {
    let mut text = format!("{} of {}", size(capacity.used_bytes), size(capacity.total_bytes));
    if snapshots.count > 0 || snapshots.freeing {
        let freeing = if snapshots.freeing { " and deleted ones, which are being freed" } else { "" };
        text += &format!(
            ", with {} held by {}{freeing}",
            size(snapshots.held_stored_bytes.unwrap_or(snapshots.held_bytes)),
            count(snapshots.count, "snapshot")
        );
    }
    if capacity.metadata_bytes > capacity.total_bytes / 16 {
        text += &format!(", and metadata in place of {}", size(capacity.metadata_bytes));
    }
    text
}

/// How much is gathered, if any file is to be.
pub fn gathered(status: &Status) -> Option<String> {
    let placement = status.placement.as_ref()?;
    let share = (u128::from(placement.gathered_bytes) * 100).checked_div(placement.wanted_bytes.into())?;
    Some(format!("{share}% of {} is in files that lie on one disk each", size(placement.wanted_bytes)))
}

/// What is done to the data, if anything.
fn data(Status { compression, encrypted, .. }: &Status) -> Option<String> {
    let mut facts = Vec::from_iter(encrypted.then(|| "encrypted".to_owned()));
    if compression.codec.is_some() || compression.ratio > 1.0 {
        let (from, codec) = (size(compression.uncompressed_bytes), compression.codec.as_deref().unwrap_or("off"));
        facts.push(format!("compressed {:.2}x from {from} (compress={codec})", compression.ratio));
    }
    (!facts.is_empty()).then(|| facts.join(", "))
}

fn scrub(status: &Status) -> String {
    let scrub = &status.scrub;
    let last = scrub.last_ended.map_or("never".into(), |ended| {
        let found = if scrub.last_mended_bytes == 0 {
            "clean".into()
        } else {
            format!("mended {}", size(scrub.last_mended_bytes))
        };
        let found = if scrub.last_skipped_buckets { format!("{found}, without the buckets") } else { found };
        match u64::try_from(Clock::default().wall().seconds.saturating_sub(ended)) {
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

/// The schedule, and the age of the newest snapshot.
fn snapshots(Status { schedule, snapshots, .. }: &Status) -> Option<String> {
    let ScheduleStatus { keep_hourly, keep_daily, keep_weekly, keep_monthly, timezone } = schedule.as_ref()?;
    let rules = [(keep_hourly, "hourly"), (keep_daily, "daily"), (keep_weekly, "weekly"), (keep_monthly, "monthly")];
    let kept =
        Vec::from_iter(rules.iter().filter(|(count, _)| **count > 0).map(|(count, name)| format!("{count} {name}")));
    let schedule =
        if kept.is_empty() { "no schedule".into() } else { format!("keeps {} ({timezone})", kept.join(", ")) };
    let age = |created: i64| match u64::try_from(Clock::default().wall().seconds.saturating_sub(created)) {
        Ok(seconds) => format!("the newest is {} old", roughly(seconds)),
        Err(_) => format!("the newest is dated {}, which is in the future", date(created)),
    };
    Some(format!("{schedule}, {}", snapshots.newest_created.map_or("none taken".into(), age)))
}

/// How long ago a time was, or its date if it is in the future.
fn ago(time: i64) -> String {
    let seconds = u64::try_from(Clock::default().wall().seconds.saturating_sub(time));
    seconds.map_or_else(|_| format!("at {}", date(time)), |seconds| format!("{} ago", roughly(seconds)))
}

fn backup(backup: &BackupStatus) -> String {
    let last =
        backup.last_success.map_or("none has ended yet".into(), |ended| format!("the last ended {}", ago(ended)));
    let state = match backup.state {
        BackupState::Ok => String::new(),
        BackupState::Failed => "failed, ".into(),
        BackupState::Overdue => "overdue, ".into(),
        BackupState::Running => {
            format!("at {} of {}, ", size(backup.done_bytes.unwrap_or(0)), size(backup.total_bytes.unwrap_or(0)))
        }
    };
    let compared = backup.last_verified.map(|time| format!(", compared {}", ago(time))).unwrap_or_default();
    format!("to {}: {state}{last}{compared}", printable(&backup.target))
}

fn replica(replica: &ReplicaStatus) -> String {
    let shown = replica.snapshot.as_deref().map_or("no snapshot yet".into(), printable);
    let arrived = replica.arrived.map(|time| format!(", which arrived {}", ago(time))).unwrap_or_default();
    let next = if replica.unfinished { ", and has a part of the next" } else { "" };
    format!("read-only until it is promoted: it shows {shown}{arrived}{next}")
}

/// A disk's state in a word or two. Only an error of its drive is called a fault.
pub fn condition(status: &Status, disk: &DiskStatus) -> String {
    let state = match disk.hindrance {
        Some(Hindrance::ReadOnly) => "read-only",
        Some(Hindrance::Permissions) => "no permission",
        Some(Hindrance::Descriptors | Hindrance::SystemDescriptors | Hindrance::Memory) => "held up",
        Some(Hindrance::Keys) => "keys refused",
        Some(Hindrance::Clock) => "clock skewed",
        Some(Hindrance::NoBucket) => "no bucket",
        Some(Hindrance::Quota) => "quota full",
        Some(Hindrance::NoSize | Hindrance::Unconditional) => "unusable",
        Some(Hindrance::TakenOver) => "taken over",
        None if disk.offline => "offline",
        None if disk.unnamed => "not named",
        None if status.has_risk(RiskKind::DiskStalled, Some(disk)) => "stalled",
        None if status.has_risk(RiskKind::DiskFailing, Some(disk)) => "online, failing",
        None if status.has_risk(RiskKind::DiskSlow, Some(disk)) => "online, slow",
        None => &disk.state,
    };
    if disk.role == "active" { state.into() } else { format!("{state}, {}", disk.role) }
}

fn disk_table(status @ Status { disks, .. }: &Status) -> String {
    let has_drives = disks.iter().any(|disk| !disk.drives.is_empty());
    let mut header = vec!["disk", "id", "state"];
    header.extend(has_drives.then_some("drive"));
    let numbers = header.len();
    header.extend(["shards", "free", "errors read/write/checksum"]);
    let has_buckets = disks.iter().any(|disk| disk.traffic.is_some());
    header.extend(report::TRAFFIC.iter().filter(|_| has_buckets));
    let row = |disk: &DiskStatus| {
        let mut row = vec![disk.path.clone(), disk.id.clone(), condition(status, disk)];
        row.extend(has_drives.then(|| disk.drives.iter().map(ToString::to_string).collect::<Vec<_>>().join("; ")));
        let errors = format!("{}/{}/{}", disk.read_errors, disk.write_errors, disk.checksum_errors);
        row.extend([size(disk.shard_bytes), disk.free_bytes.map_or("-".into(), size), errors]);
        row.extend(report::traffic(disk.traffic).into_iter().filter(|_| has_buckets));
        row
    };
    table(&header, numbers, disks.iter().map(row))
}

/// "scrub: 40% of 2.0 TiB, about 3 hours left".
pub fn job(job: &Progress) -> String {
    let left = job.seconds_left.map(|seconds| format!(", about {} left", roughly(seconds))).unwrap_or_default();
    let share = u128::from(job.done_bytes) * 100 / u128::from(job.total_bytes.max(1));
    format!("{}: {share}% of {}{left}", job.job, size(job.total_bytes))
}

fn smart(status: &Status) -> Option<String> {
    let reports = Vec::from_iter(status.disks.iter().flat_map(|disk| &disk.smart));
    let age = Clock::default().wall().seconds.saturating_sub(reports.iter().map(|report| report.checked).min()?);
    let failing = reports.iter().filter(|report| report.severity() > 0).count();
    let drives = count(reports.len(), "drive");
    Some(format!("{failing} of {drives} with signs of failure, read at most {} ago", roughly(age.max(1) as u64)))
}

/// The lines that describe the pool, each with its label.
pub fn facts(status: &Status) -> Vec<(&'static str, String)> {
    let mut lines = Vec::new();
    let mut line = |label, value: &str| lines.push((label, value.to_owned()));
    line("layout", &layout(&status.layout, status.disks.iter().filter(|disk| disk.role != "leaving").count()));
    line("space", &space(status));
    let widths = status.widths.iter().map(|one| (one.layout.clone(), one.written_bytes.saturating_add(one.free_bytes)));
    mix(&Vec::from_iter(widths)).inspect(|mix| line("widths", &format!("when full, {mix}")));
    if let gain @ 1.. = status.capacity.stranded_bytes {
        let point = status.mountpoint.as_deref().map_or("MOUNTPOINT".into(), quoted);
        line("stranded", &format!("there is room for {} more after `peelfs rebalance {point}`", size(gain)));
    }
    data(status).inspect(|data| line("data", data));
    gathered(status).inspect(|share| line("gathered", share));
    if status.mountpoint.is_some() && !status.writable {
        line("access", "read-only");
    }
    status.replica.as_ref().inspect(|it| line("replica", &replica(it)));
    line("scrub", &scrub(status));
    snapshots(status).inspect(|snapshots| line("snapshot", snapshots));
    status.backups.iter().for_each(|it| line("backup", &backup(it)));
    status.version.as_ref().inspect(|version| line("daemon", &printable(&format!("peelfs {version}"))));
    if let Some(time) = status.traffic_seconds.map(roughly) {
        let [requests, fetched, sent] = report::traffic(status.traffic_per_day);
        line(
            "buckets",
            &format!(
                "{requests} requests, {fetched} fetched and {sent} sent a day, at the rate of the {time} since the mount"
            ),
        );
    }
    smart(status).inspect(|smart| line("smart", smart));
    for disk in status.disks.iter().filter(|disk| disk.stalls > 0) {
        let (path, times) = (printable(&disk.path), count(disk.stalls as usize, "time"));
        line(
            "stalls",
            &format!("{path} has stalled {times} since the mount, for up to {} s", disk.longest_stall_seconds),
        );
    }
    if status.repair.rebuilt_bytes > 0 {
        line("repairs", &format!("{} since the mount", report::cost(&status.repair)));
    }
    lines
}

pub fn render(status: &Status, colour: bool) -> String {
    let mut text = String::new();
    let mut line = |label: &str, value: &str| _ = writeln!(text, "{label:<9}{value}");
    let shade = match status.state {
        State::Healthy if status.risks.is_empty() => 32,
        State::Healthy | State::Degraded => 33,
        State::DataLoss => 31,
    };
    let headline = if colour { format!("\x1b[1;{shade}m{}\x1b[0m", headline(status)) } else { headline(status) };
    line("pool", &format!("{}    {headline}", printable(status.mountpoint.as_deref().unwrap_or("(not mounted)"))));
    facts(status).iter().for_each(|(label, value)| line(label, value));
    status.jobs.iter().for_each(|running| line("job", &job(running)));
    status.actions.iter().for_each(|action| line("action", &printable(&action.text)));
    status.waiting.iter().for_each(|wait| line("waiting", &printable(wait)));
    status.warnings.iter().for_each(|warning| line("warning", &printable(warning)));
    // A terminal would scroll all the above away.
    let listed = if std::io::stdout().is_terminal() { MAX_DAMAGED_ON_TERMINAL } else { usize::MAX };
    let mut damaged: String =
        status.damaged_files.iter().take(listed).map(|path| format!("\ndamaged  {}", printable(path))).collect();
    if let Some(more @ 1..) = status.damaged_files.len().checked_sub(listed) {
        damaged += &format!("\ndamaged  and {more} more, which are listed when the output goes to a file or a pipe");
    }
    format!("{text}\n{}{}{damaged}", disk_table(status), if damaged.is_empty() { "" } else { "\n" })
}
