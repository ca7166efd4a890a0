//! Repair reports, as programs get them. Fields are only ever added.

use serde::{Deserialize, Serialize};

use crate::disk::{DiskId, Disks, Traffic};
use crate::store::Tally;
use crate::text::lossless;
use crate::upkeep::{Cause, Drill, Incident, Report};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RepairReport {
    pub rebuilt_bytes: u64,
    pub read_bytes: u64,
    pub max_helpers: u32,
    pub depth: u32,
    pub seconds: f64,
    pub disks: Vec<DiskTraffic>,
    pub damaged_files: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checked_bytes: Option<u64>,
    /// The bytes of data that went into new stripes.
    #[serde(default)]
    pub rewritten_bytes: u64,
    /// What the job had to leave undone, and why.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub waiting: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DiskTraffic {
    pub id: String,
    pub path: String,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// For a bucket, all that went to and from it while the job ran.
    #[serde(flatten)]
    pub traffic: Option<Traffic>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DrillReport {
    #[serde(flatten)]
    pub report: RepairReport,
    pub reed_solomon_computed: Computed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RebalanceReport {
    #[serde(flatten)]
    pub report: RepairReport,
    /// By how much the pool's size has grown.
    pub gained_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Computed {
    pub read_bytes: u64,
    pub rebuilt_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HistoryEntry {
    /// `missing`, `faulted`, `rot` or `offline`.
    pub cause: String,
    pub id: String,
    pub path: String,
    /// In seconds from 1970.
    pub began: i64,
    pub ended: Option<i64>,
    #[serde(flatten)]
    pub report: RepairReport,
    /// A daemon of release 0.2 does not say.
    #[serde(default)]
    pub reed_solomon_computed: Option<Computed>,
}

fn describe(tally: &Tally, paths: &[(DiskId, Vec<u8>)], damaged: &[Vec<u8>]) -> RepairReport {
    let traffic = |(id, path): &(DiskId, Vec<u8>)| {
        let (read_bytes, written_bytes) = tally.disks.get(id).copied().unwrap_or_default();
        DiskTraffic { id: id.to_string(), path: lossless(path), read_bytes, written_bytes, traffic: None }
    };
    RepairReport {
        rebuilt_bytes: tally.rebuilt,
        read_bytes: tally.read(),
        max_helpers: tally.max_helpers,
        depth: tally.depth,
        seconds: tally.micros as f64 / 1e6,
        disks: paths.iter().map(traffic).collect(),
        damaged_files: damaged.iter().map(|path| lossless(path)).collect(),
        checked_bytes: None,
        rewritten_bytes: 0,
        waiting: Vec::new(),
    }
}

pub fn of_tally(disks: &Disks, tally: &Tally, departed: &[(DiskId, Vec<u8>)], damaged: &[Vec<u8>]) -> RepairReport {
    let mut paths: Vec<_> = disks.all().iter().map(|disk| (disk.id, disk.member().path)).collect();
    paths.extend(departed.iter().filter(|(id, _)| tally.disks.contains_key(id)).cloned());
    describe(tally, &paths, damaged)
}

pub fn of_job(disks: &Disks, report: &Report) -> RepairReport {
    let Report { tally, departed, damaged, seconds, waiting, traffic, rewritten, .. } = report;
    let mut described = of_tally(disks, tally, departed, damaged);
    for disk in &mut described.disks {
        disk.traffic = traffic.iter().find(|(id, _)| id.to_string() == disk.id).map(|(_, traffic)| *traffic);
    }
    RepairReport { seconds: *seconds, waiting: waiting.clone(), rewritten_bytes: *rewritten, ..described }
}

pub fn of_drill(disks: &Disks, drill: &Drill) -> DrillReport {
    let reed_solomon_computed =
        Computed { read_bytes: drill.reed_solomon_read, rebuilt_bytes: drill.reed_solomon_rebuilt };
    DrillReport { report: of_job(disks, &drill.report), reed_solomon_computed }
}

pub fn of_incident(incident: Incident) -> HistoryEntry {
    let mut paths: Vec<_> = incident.paths.into_iter().collect();
    paths.sort_by(|a, b| a.1.cmp(&b.1));
    let cause = match incident.cause {
        Cause::Missing => "missing",
        Cause::Faulted => "faulted",
        Cause::Rot => "rot",
        Cause::Offline => "offline",
    };
    HistoryEntry {
        cause: cause.into(),
        id: incident.disk.to_string(),
        path: lossless(&incident.path),
        began: incident.began,
        ended: incident.ended,
        report: describe(&incident.tally, &paths, &incident.damaged),
        reed_solomon_computed: Some(Computed {
            read_bytes: incident.tally.reed_solomon_read,
            rebuilt_bytes: incident.tally.rebuilt,
        }),
    }
}
