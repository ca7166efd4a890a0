//! The status in Prometheus's text format. Names are only ever added.

use std::collections::BTreeSet;
use std::fmt::Write;

use crate::disk::{Nameplate, Traffic};
use crate::pool::{DiskStatus, State, Status};

type MetricLabels<'a> = Vec<(&'static str, &'a str)>;

#[derive(Default)]
struct Metrics<'a> {
    /// The pool whose samples are being added.
    pool: MetricLabels<'a>,
    /// Each name with its text. The format wants a family in one piece, however many pools there are.
    families: Vec<(String, String)>,
}

impl<'a> Metrics<'a> {
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (MetricLabels<'a>, u64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let at = self.families.iter().position(|(known, _)| known == name).unwrap_or_else(|| {
            self.families.push((name.into(), format!("# HELP peelfs_{name} {help}\n# TYPE peelfs_{name} {kind}\n")));
            self.families.len() - 1
        });
        for (labels, value) in samples {
            let escape = |value: &str| value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            let labels: Vec<_> =
                self.pool.iter().chain(&labels).map(|(name, value)| format!("{name}=\"{}\"", escape(value))).collect();
            let _ = writeln!(self.families[at].1, "peelfs_{name}{{{}}} {value}", labels.join(","));
        }
    }

    fn single(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [(Vec::new(), value)]);
    }
}

pub fn render(statuses: &[Status]) -> String {
    let mut metrics = Metrics::default();
    statuses.iter().for_each(|status| add_pool(&mut metrics, status));
    metrics.families.into_iter().map(|(_, text)| text).collect()
}

fn add_pool<'a>(metrics: &mut Metrics<'a>, status: &'a Status) {
    metrics.pool = vec![("pool", &*status.id), ("mountpoint", status.mountpoint.as_deref().unwrap_or_default())];
    let states = [("healthy", State::Healthy), ("degraded", State::Degraded), ("data-loss", State::DataLoss)];
    metrics.family(
        "state",
        "1 for the state that the pool is in.",
        states.map(|(name, state)| (vec![("state", name)], (status.state == state).into())),
    );
    metrics.single("lapses", "Things that were asked for and are not happening.", status.lapses.len() as u64);
    metrics.single("writable", "1 if the pool can be written.", status.writable.into());
    metrics.single("tolerance_configured", "Disks that the layout may lose.", status.tolerance.configured as u64);
    metrics.single("tolerance_remaining", "Disks that may still fail.", status.tolerance.remaining as u64);
    metrics.single("capacity_bytes", "File data that the pool can hold.", status.capacity.total_bytes);
    metrics.single("used_bytes", "File data that the pool holds.", status.capacity.used_bytes);
    metrics.single("stranded_bytes", "File data that a rebalance would make room for.", status.capacity.stranded_bytes);
    metrics.single("uncompressed_bytes", "That file data as it was written.", status.compression.uncompressed_bytes);
    metrics.single("snapshots", "Snapshots that exist.", status.snapshots.count as u64);
    metrics.single("snapshot_held_bytes", "File data that only snapshots hold.", status.snapshots.held_bytes);
    metrics.single("damaged_files", "Files that cannot be read in full.", status.damaged_files.len() as u64);
    metrics.single(
        "repair_rebuilt_bytes_total",
        "Bytes worked out from helpers since the mount.",
        status.repair.rebuilt_bytes,
    );
    metrics.single("repair_read_bytes_total", "Bytes of helpers read since the mount.", status.repair.read_bytes);
    let last_scrub = status.scrub.last_ended.map(|ended| (Vec::new(), ended.max(0) as u64));
    metrics.family("last_scrub_timestamp_seconds", "When the last scrub ended.", last_scrub);

    let mut jobs: Vec<_> = status.jobs.iter().collect();
    jobs.sort_by_key(|job| &job.job);
    jobs.dedup_by_key(|job| &job.job);
    metrics.family(
        "job_done_bytes",
        "What a running job has done.",
        jobs.iter().map(|job| (vec![("name", &*job.job)], job.done_bytes)),
    );
    metrics.family(
        "job_size_bytes",
        "What a running job has to do in all.",
        jobs.iter().map(|job| (vec![("name", &*job.job)], job.total_bytes)),
    );

    let mut by_disk = |name: &str, help: &str, value: fn(&DiskStatus) -> u64| {
        metrics.family(
            name,
            help,
            status.disks.iter().map(|disk| (vec![("disk", &*disk.id), ("path", &*disk.path)], value(disk))),
        );
    };
    by_disk("disk_online", "1 if the disk works.", |disk| (disk.state == "online").into());
    by_disk("disk_shard_bytes", "Shards that belong on the disk.", |disk| disk.shard_bytes);
    by_disk("disk_behind_bytes", "Shards of the disk that are absent or damaged.", |disk| disk.behind_bytes);
    by_disk("disk_read_bytes_total", "Bytes read from the disk since the mount.", |disk| disk.read_bytes);
    by_disk("disk_written_bytes_total", "Bytes written to the disk since the mount.", |disk| disk.written_bytes);
    by_disk("disk_read_errors_total", "Reads that failed since the mount.", |disk| disk.read_errors);
    by_disk("disk_write_errors_total", "Writes that failed since the mount.", |disk| disk.write_errors);
    by_disk("disk_checksum_errors_total", "Checksums that failed since the mount.", |disk| disk.checksum_errors);

    let mut by_bucket = |name: &str, help: &str, value: fn(Traffic) -> u64| {
        let sample =
            |disk: &'a DiskStatus| Some((vec![("disk", &*disk.id), ("path", &*disk.path)], value(disk.traffic?)));
        if status.disks.iter().any(|disk| disk.traffic.is_some()) {
            metrics.family(name, help, status.disks.iter().filter_map(sample));
        }
    };
    by_bucket("disk_requests_total", "Requests made to the bucket since the mount.", |traffic| traffic.requests);
    by_bucket("disk_fetched_bytes_total", "Bytes fetched from the bucket since the mount.", |traffic| {
        traffic.fetched_bytes
    });
    by_bucket("disk_sent_bytes_total", "Bytes sent to the bucket since the mount.", |traffic| traffic.sent_bytes);

    let drives = status.disks.iter().flat_map(|disk| {
        let labels = |drive: &'a Nameplate| {
            let [model, serial] = [&drive.model, &drive.serial].map(|text| text.as_deref().unwrap_or_default());
            vec![("disk", &*disk.id), ("path", &*disk.path), ("model", model), ("serial", serial)]
        };
        disk.drives.iter().map(labels)
    });
    // Drives of one model that give no serial number look alike, and a sample may not be repeated.
    let drives = BTreeSet::from_iter(drives).into_iter().map(|labels| (labels, 1));
    metrics.family("disk_drive_info", "1 for each drive that the disk was last seen on.", drives);
}
