//! Repair reports, as people read them.

use super::output::table;
use crate::disk::Traffic;
use crate::pool::{DiskTraffic, DrillReport, HistoryEntry, RebalanceReport, RepairReport};
use crate::text::{count, date, printable, size};

/// The columns that a table gets if it has buckets.
pub const TRAFFIC: [&str; 3] = ["requests", "fetched", "sent"];

pub fn traffic(traffic: Option<Traffic>) -> [String; 3] {
    let cells =
        |traffic: Traffic| [traffic.requests.to_string(), size(traffic.fetched_bytes), size(traffic.sent_bytes)];
    traffic.map_or(["-"; 3].map(String::from), cells)
}

pub fn ratio(read: u64, rebuilt: u64) -> String {
    if rebuilt == 0 { "-".into() } else { format!("{:.2}", read as f64 / rebuilt as f64) }
}

pub fn cost(report: &RepairReport) -> String {
    let (read, rebuilt) = (report.read_bytes, report.rebuilt_bytes);
    format!("{} rebuilt from {} read ({} bytes a byte)", size(rebuilt), size(read), ratio(read, rebuilt))
}

fn summary(report: &RepairReport) -> Vec<(&'static str, String)> {
    let mut lines = Vec::from_iter(report.checked_bytes.map(|checked| ("checked", size(checked))));
    lines.push(("repair", if report.rebuilt_bytes == 0 { "nothing was rebuilt".into() } else { cost(report) }));
    if report.max_helpers > 0 {
        lines.push((
            "peeling",
            format!(
                "at most {} a cell, {} deep",
                count(report.max_helpers as usize, "helper"),
                count(report.depth as usize, "step")
            ),
        ));
    }
    lines.push(("time", format!("{:.2} s", report.seconds)));
    lines
}

pub fn render_rebalance(RebalanceReport { report, gained_bytes }: &RebalanceReport) -> String {
    let moved =
        format!("{} of shards copied, {} of data rewritten", size(report.rebuilt_bytes), size(report.rewritten_bytes));
    let lines = [("gained", size(*gained_bytes)), ("moved", moved), ("time", format!("{:.2} s", report.seconds))];
    page(report, lines.into())
}

fn page(report: &RepairReport, mut lines: Vec<(&str, String)>) -> String {
    lines.extend(report.waiting.iter().map(|wait| ("waiting", printable(wait))));
    lines.extend(report.damaged_files.iter().map(|path| ("damaged", printable(path))));
    let mut text = lines.iter().map(|(label, value)| format!("{label:<9}{value}")).collect::<Vec<_>>().join("\n");
    let has_buckets = report.disks.iter().any(|disk| disk.traffic.is_some());
    if has_buckets || report.disks.iter().any(|disk| disk.read_bytes + disk.written_bytes > 0) {
        let header = Vec::from_iter(
            ["disk", "read to repair", "written"].into_iter().chain(TRAFFIC.into_iter().filter(|_| has_buckets)),
        );
        let row = |disk: &DiskTraffic| {
            let cells = [disk.path.clone(), size(disk.read_bytes), size(disk.written_bytes)];
            cells.into_iter().chain(traffic(disk.traffic)).take(header.len()).collect()
        };
        text = text + "\n\n" + &table(&header, 1, report.disks.iter().map(row));
    }
    text
}

pub fn render(report: &RepairReport) -> String {
    page(report, summary(report))
}

pub fn render_drill(drill: &DrillReport, lost: &str) -> String {
    let (mut lines, other) = (summary(&drill.report), &drill.reed_solomon_computed);
    let verdict = match drill.report.damaged_files.len() {
        0 => {
            let (read, per_byte) = (size(other.read_bytes), ratio(other.read_bytes, other.rebuilt_bytes));
            lines.push((
                "compare",
                format!("Reed-Solomon would read {read} ({per_byte} bytes a byte; computed, not measured)"),
            ));
            "every file would be readable".into()
        }
        files => format!("{} would be damaged", count(files, "file")),
    };
    let buckets = drill.report.disks.iter().filter_map(|disk| disk.traffic);
    if let Some(Traffic { requests, fetched_bytes, .. }) = buckets.reduce(Traffic::plus) {
        let (bytes, requests) = (size(fetched_bytes), count(requests as usize, "request"));
        lines.push(("buckets", format!("a repair would fetch {bytes} in {requests}, as this drill did")));
    }
    lines.insert(0, ("drill", format!("without {lost}, {verdict}")));
    page(&drill.report, lines)
}

pub fn render_history(entries: &[HistoryEntry]) -> String {
    if entries.is_empty() {
        return "no failures".into();
    }
    let row = |entry: &HistoryEntry| {
        let report = &entry.report;
        let what =
            [date(entry.began), entry.path.clone(), entry.cause.clone(), entry.ended.map_or("not yet".into(), date)];
        let cost = [
            size(report.rebuilt_bytes),
            size(report.read_bytes),
            ratio(report.read_bytes, report.rebuilt_bytes),
            report.max_helpers.to_string(),
        ];
        what.into_iter().chain(cost).chain([report.damaged_files.len().to_string()]).collect()
    };
    table(
        &["began", "disk", "failure", "repaired", "rebuilt", "read", "a byte", "helpers", "damaged files"],
        4,
        entries.iter().map(row),
    )
}
