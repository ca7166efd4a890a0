//! The metrics of each disk.

use std::collections::BTreeSet;

use super::exposition::{Exposition, Labels};
use super::word;
use crate::disk::{ClassTotals, IoClass, Operation, Smart};
use crate::pool::{DiskSample, DiskStatus, DiskTraffic, IoSample, RiskKind, Status};

fn labels<'a>(id: &'a str, path: &'a str, more: &[(&'static str, &'a str)]) -> Labels<'a> {
    [&[("disk", id), ("path", path)], more].concat()
}

fn of<'a>(disk: &'a DiskStatus, more: &[(&'static str, &'a str)]) -> Labels<'a> {
    labels(&disk.id, &disk.path, more)
}

pub fn add_status(metrics: &mut Exposition, status: &Status) {
    let mut each = |name: &str, help: &str, value: fn(&DiskStatus) -> Option<u64>| {
        metrics.family(name, help, status.disks.iter().filter_map(|disk| Some((of(disk, &[]), value(disk)?))));
    };
    each("disk_online", "1 if the disk works.", |disk| Some(disk.is_online().into()));
    each("disk_offline", "1 if the operator has taken the disk offline.", |disk| Some(disk.offline.into()));
    each("disk_unnamed", "1 if the disk is there, and was not named.", |disk| Some(disk.unnamed.into()));
    each("disk_damaged_metadata", "1 if the disk's metadata is damaged.", |disk| Some(disk.damaged_metadata.into()));
    each("disk_shard_bytes", "Shards that belong on the disk.", |disk| Some(disk.shard_bytes));
    each("disk_behind_bytes", "Shards of the disk that are absent or damaged.", |disk| Some(disk.behind_bytes));
    each("disk_size_bytes", "The size of the disk's filesystem, or a bucket's allowance.", |disk| disk.size_bytes);
    each("disk_free_bytes", "Free space on the disk.", |disk| disk.free_bytes);
    each("disk_free_inodes", "Free inodes on the disk, where they have a limit.", |disk| disk.free_inodes);
    each("disk_read_bytes_total", "Bytes read from the disk since the mount.", |disk| Some(disk.read_bytes));
    each("disk_written_bytes_total", "Bytes written to the disk since the mount.", |disk| Some(disk.written_bytes));
    each("disk_read_errors_total", "Reads that failed since the mount.", |disk| Some(disk.read_errors));
    each("disk_write_errors_total", "Writes that failed since the mount.", |disk| Some(disk.write_errors));
    each("disk_checksum_errors_total", "Checksums that failed since the mount.", |disk| Some(disk.checksum_errors));
    each("disk_stalls_total", "Stalls of the disk since the mount.", |disk| Some(disk.stalls));
    each("disk_longest_stall_seconds", "The longest stall since the mount.", |disk| Some(disk.longest_stall_seconds));
    each("disk_requests_total", "Requests made to the bucket since the mount.", |disk| Some(disk.traffic?.requests));
    each("disk_fetched_bytes_total", "Bytes fetched from the bucket since the mount.", |disk| {
        Some(disk.traffic?.fetched_bytes)
    });
    each("disk_sent_bytes_total", "Bytes sent to the bucket since the mount.", |disk| Some(disk.traffic?.sent_bytes));

    for disk in &status.disks {
        let hindrance = word(disk.hindrance);
        let facts = of(disk, &[("state", &disk.state), ("role", &disk.role), ("hindrance", &hindrance)]);
        metrics.family("disk_info", "1, with the disk's state, role and hindrance.", [(facts, 1)]);
        let risk = |kind: RiskKind| (of(disk, &[("name", kind.name())]), u8::from(status.has_risk(kind, Some(disk))));
        metrics.family(
            "disk_risk",
            "1 while the disk is stalled, slow, or failing by SMART.",
            RiskKind::OF_DISKS.map(risk),
        );
        let drives = disk.drives.iter().map(|drive| {
            let [model, serial] = [&drive.model, &drive.serial].map(|text| text.as_deref().unwrap_or_default());
            (of(disk, &[("model", model), ("serial", serial)]), 1)
        });
        // Drives of one model that give no serial number look alike, and a sample may not be repeated.
        metrics.family(
            "disk_drive_info",
            "1 for each drive that the disk was last seen on.",
            BTreeSet::from_iter(drives),
        );
        disk.smart.iter().for_each(|smart| add_smart(metrics, of(disk, &[("device", &smart.device)]), smart));
    }

    let mut repair = |name: &str, help: &str, value: fn(&DiskTraffic) -> u64| {
        metrics.family(
            name,
            help,
            status.repair.disks.iter().map(|disk| (labels(&disk.id, &disk.path, &[]), value(disk))),
        );
    };
    repair("disk_repair_read_bytes_total", "Bytes of helpers read from the disk since the mount.", |disk| {
        disk.read_bytes
    });
    repair("disk_repair_written_bytes_total", "Rebuilt bytes written to the disk since the mount.", |disk| {
        disk.written_bytes
    });
}

fn add_smart(metrics: &mut Exposition, drive: Labels, smart: &Smart) {
    let mut add =
        |name, help, value: Option<i128>| metrics.family(name, help, value.map(|value| (drive.clone(), value)));
    add("disk_smart_timestamp_seconds", "When the drive's SMART data was read.", Some(smart.checked.into()));
    add("disk_smart_passed", "1 if the drive passes its own health check.", smart.passed.map(Into::into));
    add(
        "disk_smart_temperature_celsius",
        "The drive's temperature when it was read.",
        smart.temperature_celsius.map(Into::into),
    );
    add(
        "disk_smart_power_on_seconds",
        "How long the drive has run.",
        smart.power_on_hours.map(|hours| i128::from(hours) * 3600),
    );
    let signs = smart.signs.iter().map(|(name, count)| ([&drive[..], &[("name", name)]].concat(), count));
    metrics.family("disk_smart_signs", "SMART counts that foretell failure.", signs);
}

pub fn add_io(metrics: &mut Exposition, sample: &IoSample) {
    for DiskSample { id, path, oldest_call_seconds, totals, .. } in &sample.disks {
        let mut by_class = |name: &str, help: &str, value: fn(ClassTotals) -> f64| {
            let sample = |(class, totals): (IoClass, _)| (labels(id, path, &[("class", class.name())]), value(totals));
            metrics.family(name, help, IoClass::ALL.into_iter().zip(totals.classes).map(sample));
        };
        by_class("disk_io_read_bytes_total", "Bytes read, by class of work.", |class| class.read_bytes as f64);
        by_class("disk_io_written_bytes_total", "Bytes written, by class of work.", |class| class.written_bytes as f64);
        by_class("disk_io_calls_total", "Reads, writes and syncs, by class of work.", |class| class.calls as f64);
        by_class("disk_io_call_seconds_total", "The time that those calls took.", |class| class.call_seconds);
        by_class("disk_io_queued", "Jobs that wait or run now, by class of work.", |class| class.queued as f64);
        by_class("disk_io_queued_seconds_total", "Its rate is the mean length of the queue.", |class| {
            class.queued_seconds
        });
        let oldest = [(labels(id, path, &[]), oldest_call_seconds)];
        metrics.family("disk_oldest_call_seconds", "The age of the oldest call that is under way.", oldest);
        for (operation, histogram) in Operation::ALL.into_iter().zip(&totals.latencies) {
            let labels = labels(id, path, &[("operation", operation.name())]);
            metrics.histogram("disk_latency_seconds", "The time that calls to the disk took.", &labels, histogram);
        }
    }
}
