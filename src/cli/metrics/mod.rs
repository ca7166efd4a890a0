//! The status and the I/O of pools as Prometheus metrics. Names are only ever added.
//!
//! Every figure of the status has a metric, which the test below sees to.

mod backups;
mod disks;
mod exposition;

use std::collections::BTreeMap;

use serde::Serialize;

use self::exposition::Exposition;
use crate::pool::{IoSample, RiskKind, Shape, State, Status};
use crate::upkeep::Progress;

pub enum Scrape<'a> {
    Answered(&'a Status, Option<&'a IoSample>),
    /// The mount point of a pool whose daemon has gone, or does not answer.
    Silent(&'a str),
}

pub fn render<'a>(pools: impl IntoIterator<Item = Scrape<'a>>) -> String {
    let mut metrics = Exposition::default();
    for pool in pools {
        let (mountpoint, is_up) = match pool {
            Scrape::Answered(status, _) => (status.mountpoint.as_deref().unwrap_or_default(), true),
            Scrape::Silent(mountpoint) => (mountpoint, false),
        };
        // The id of a silent pool is not known, and the series has to stay the same.
        metrics.begin_pool(&[("mountpoint", mountpoint)]);
        metrics.flag("up", "1 if the pool answers.", is_up);
        if let Scrape::Answered(status, io) = pool {
            metrics.begin_pool(&[("pool", &status.id), ("mountpoint", mountpoint)]);
            for add in [add_health, add_layouts, add_space, add_snapshots, add_upkeep, add_buckets, disks::add_status] {
                add(&mut metrics, status);
            }
            backups::add(&mut metrics, status);
            io.inspect(|io| disks::add_io(&mut metrics, io));
        }
    }
    metrics.into_text()
}

/// The word that stands for `value` in JSON, or none for null.
fn word(value: impl Serialize) -> String {
    serde_json::to_value(value).ok().and_then(|value| value.as_str().map(Into::into)).unwrap_or_default()
}

fn add_health(metrics: &mut Exposition, status: &Status) {
    let states = [("healthy", State::Healthy), ("degraded", State::Degraded), ("data-loss", State::DataLoss)];
    let states = states.map(|(name, state)| (vec![("state", name)], u8::from(status.state == state)));
    metrics.family("state", "1 for the state that the pool is in.", states);
    let [version, codec] = [&status.version, &status.compression.codec].map(|text| text.as_deref().unwrap_or_default());
    let cause = word(status.read_only_cause);
    let facts = vec![("version", version), ("codec", codec), ("read_only_cause", &cause)];
    metrics.family("info", "1, with the daemon's release, the codec, and why the pool is read-only.", [(facts, 1)]);
    metrics.optional("daemon_pid", "The process that serves the pool.", status.pid);
    metrics.flag("sound", "1 if the pool would be healthy but for its lapses.", status.is_sound);
    metrics.single("lapses", "Things that were asked for and are not happening.", status.lapses.len());
    let lapses = BTreeMap::from_iter(status.lapses.iter().map(|lapse| (vec![("name", &*lapse.name)], 1)));
    metrics.family("lapse", "1 for each thing that was asked for and is not happening.", lapses);
    let risk = |kind: RiskKind| (vec![("name", kind.name())], u8::from(status.has_risk(kind, None)));
    metrics.family("risk", "1 while the pool is nearly full, or full.", RiskKind::OF_POOLS.map(risk));
    metrics.single("risks", "Warnings before a failure, of the pool and its disks.", status.risks.len());
    metrics.single("warnings", "Warnings in the status.", status.warnings.len());
    metrics.single("actions", "Things that the status says to do.", status.actions.len());
    metrics.flag("writable", "1 if the pool can be written.", status.writable);
    metrics.flag("encrypted", "1 if the pool is encrypted.", status.encrypted);
    metrics.single("tolerance_configured", "Disks that the layout may lose.", status.tolerance.configured);
    metrics.single("tolerance_remaining", "Disks that may still fail.", status.tolerance.remaining);
    metrics.single("damaged_files", "Files that cannot be read in full.", status.damaged_files.len());
}

fn add_layouts(metrics: &mut Exposition, status: &Status) {
    let Shape { r, t, n, k, width } = status.layout;
    metrics.single("layout_locality", "The most helpers of a repair, in the widest stripes.", r);
    metrics.single("layout_tolerance", "Disks that the widest stripes may lose.", t);
    metrics.single("layout_cells", "Cells of the widest stripes.", n);
    metrics.single("layout_data_cells", "Data cells of the widest stripes.", k);
    metrics.single("layout_width", "Disks that one of the widest stripes lies on.", width);
    for one in &status.widths {
        let Shape { r, t, n, k, width } = one.layout;
        let values = [width, r, t, n, k].map(|number| number.to_string());
        let labels = || ["width", "r", "t", "n", "k"].into_iter().zip(values.iter().map(String::as_str)).collect();
        metrics.family(
            "width_written_bytes",
            "File data that has gone into such stripes.",
            [(labels(), one.written_bytes)],
        );
        metrics.family("width_free_bytes", "File data that would go into such stripes.", [(labels(), one.free_bytes)]);
    }
}

fn add_space(metrics: &mut Exposition, Status { capacity, compression, placement, .. }: &Status) {
    metrics.single("capacity_bytes", "File data that the pool can hold.", capacity.total_bytes);
    metrics.single("used_bytes", "File data that the pool holds.", capacity.used_bytes);
    metrics.single("metadata_bytes", "File data that would fit in place of the metadata.", capacity.metadata_bytes);
    metrics.single("stranded_bytes", "File data that a rebalance would make room for.", capacity.stranded_bytes);
    metrics.single("uncompressed_bytes", "The used bytes as they were written.", compression.uncompressed_bytes);
    metrics.single("compression_ratio", "Those bytes over the used bytes.", compression.ratio);
    if let Some(placement) = placement {
        metrics.single("placement_wanted_bytes", "File data with placement=one-disk.", placement.wanted_bytes);
        metrics.single("placement_gathered_bytes", "The part of it in files on one disk.", placement.gathered_bytes);
    }
}

fn add_snapshots(metrics: &mut Exposition, Status { snapshots, schedule, .. }: &Status) {
    metrics.single("snapshots", "Snapshots that exist.", snapshots.count);
    metrics.single("snapshot_held_bytes", "File data that only snapshots hold.", snapshots.held_bytes);
    metrics.optional("snapshot_held_stored_bytes", "That data once compressed.", snapshots.held_stored_bytes);
    metrics.flag("snapshot_freeing", "1 while deleted snapshots hold space.", snapshots.freeing);
    metrics.optional(
        "snapshot_newest_timestamp_seconds",
        "When the newest snapshot was taken.",
        snapshots.newest_created,
    );
    if let Some(keep) = schedule {
        let counts = [
            ("hourly", keep.keep_hourly),
            ("daily", keep.keep_daily),
            ("weekly", keep.keep_weekly),
            ("monthly", keep.keep_monthly),
        ];
        let counts = counts.map(|(period, count)| (vec![("period", period), ("timezone", &keep.timezone)], count));
        metrics.family("snapshot_keep", "Scheduled snapshots that are kept.", counts);
    }
}

fn add_upkeep(metrics: &mut Exposition, status @ Status { scrub, repair, .. }: &Status) {
    metrics.single(
        "repair_rebuilt_bytes_total",
        "Bytes worked out from helpers since the mount.",
        repair.rebuilt_bytes,
    );
    metrics.single("repair_read_bytes_total", "Bytes of helpers read since the mount.", repair.read_bytes);
    metrics.single("repair_rewritten_bytes_total", "Bytes that repairs put into new stripes.", repair.rewritten_bytes);
    metrics.single("repair_seconds_total", "The time that repairs took since the mount.", repair.seconds);
    metrics.single("repair_max_helpers", "The most helpers that one cell took.", repair.max_helpers);
    metrics.single("repair_depth", "The longest chain of cells that each needed the one before.", repair.depth);
    metrics.optional(
        "last_scrub_timestamp_seconds",
        "When the last scrub ended.",
        scrub.last_ended.map(|ended| ended.max(0)),
    );
    metrics.single("last_scrub_mended_bytes", "What the last scrub mended.", scrub.last_mended_bytes);
    metrics.flag("last_scrub_skipped_buckets", "1 if the last scrub left out the buckets.", scrub.last_skipped_buckets);
    metrics.flag("scrub_unfinished", "1 while a scrub has begun and not ended.", scrub.unfinished);
    metrics.flag("scrub_paused", "1 while a scrub is paused.", scrub.paused);
    metrics.flag("changing", "1 while a change of disks or layout has yet to finish.", status.changing);
    metrics.single("waiting", "Things that upkeep has to hold back.", status.waiting.len());
    // Several drills may run at once, and a sample may not be repeated.
    let jobs = BTreeMap::from_iter(status.jobs.iter().rev().map(|job| (&*job.job, job)));
    let mut each = |name: &str, help: &str, value: fn(&Progress) -> Option<u64>| {
        metrics.family(name, help, jobs.iter().filter_map(|(name, job)| Some((vec![("name", *name)], value(job)?))));
    };
    each("job_done_bytes", "What a running job has done.", |job| Some(job.done_bytes));
    each("job_size_bytes", "What a running job has to do in all.", |job| Some(job.total_bytes));
    each("job_left_seconds", "About how long a running job will still take.", |job| job.seconds_left);
}

fn add_buckets(metrics: &mut Exposition, status: &Status) {
    let daily = status.traffic_per_day;
    metrics.optional(
        "daily_requests",
        "Requests to buckets in a day, at the rate so far.",
        daily.map(|day| day.requests),
    );
    metrics.optional(
        "daily_fetched_bytes",
        "Bytes fetched from buckets in such a day.",
        daily.map(|day| day.fetched_bytes),
    );
    metrics.optional("daily_sent_bytes", "Bytes sent to buckets in such a day.", daily.map(|day| day.sent_bytes));
    metrics.optional("traffic_seconds", "The time over which that rate was taken.", status.traffic_seconds);
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// A status in which nothing is null or empty.
    const SAMPLE: &str = include_str!("sample.json");
    /// A status has these only since it shares the type of a job's report. It leaves them out, or repeats its own.
    const NOT_OF_A_STATUS: [&str; 6] = [
        "/repair/checked_bytes",
        "/repair/waiting",
        "/repair/damaged_files",
        "/repair/disks/0/requests",
        "/repair/disks/0/fetched_bytes",
        "/repair/disks/0/sent_bytes",
    ];

    /// Each number, flag and list under `value`, by its JSON pointer, with another value for it.
    fn changes(value: &Value, pointer: &str) -> Vec<(String, Value)> {
        let below = |(key, value): (String, &Value)| changes(value, &format!("{pointer}/{key}"));
        match value {
            Value::Bool(flag) => vec![(pointer.into(), json!(!flag))],
            Value::Number(number) => {
                vec![(pointer.into(), number.as_i64().map_or(json!(0.25), |number| json!(number + 1)))]
            }
            Value::Array(items) => [vec![(pointer.into(), json!([]))], below(("0".into(), &items[0]))].concat(),
            Value::Object(fields) => fields.iter().map(|(key, value)| (key.clone(), value)).flat_map(below).collect(),
            Value::String(_) | Value::Null => Vec::new(),
        }
    }

    #[test]
    fn every_figure_of_the_status_has_a_metric() {
        let status: Status = serde_json::from_str(SAMPLE).unwrap();
        // JSON could leave out a field that is empty, and this cannot.
        let fields = format!("{status:#?}");
        let empty =
            Vec::from_iter(fields.lines().filter(|line| ["None,", "[],", "{},"].iter().any(|end| line.ends_with(end))));
        assert!(empty.is_empty(), "give these values in sample.json: {empty:?}");

        let text = |json: &Value| render([Scrape::Answered(&serde_json::from_value(json.clone()).unwrap(), None)]);
        let (sample, mut unseen) = (json!(status), Vec::new());
        for (pointer, value) in changes(&sample, "") {
            let mut changed = sample.clone();
            *changed.pointer_mut(&pointer).unwrap() = value;
            unseen.extend((text(&changed) == text(&sample)).then_some(pointer));
        }
        unseen.sort_by_key(|pointer| NOT_OF_A_STATUS.iter().position(|other| other == pointer));
        assert_eq!(unseen, NOT_OF_A_STATUS, "no metric changes with the first of these");
    }
}
