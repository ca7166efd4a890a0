//! An interval as tables.

use super::rates::{DiskInterval, Interval, Load};
use crate::cli::output::table;
use crate::disk::IoClass;
use crate::text::size;

const FIGURES: [&str; 5] = ["read/s", "written/s", "calls/s", "queue", "latency"];

fn time(millis: f64) -> String {
    match millis {
        ..10.0 => format!("{millis:.2} ms"),
        ..1000.0 => format!("{millis:.0} ms"),
        _ => format!("{:.1} s", millis / 1000.0),
    }
}

fn figures(load: Load, seconds: f64) -> [String; 5] {
    let rate = |bytes: u64| if bytes == 0 { "-".into() } else { size((bytes as f64 / seconds) as u64) };
    let latency = if load.calls == 0 { "-".into() } else { time(load.latency_ms) };
    let calls = format!("{:.0}", (load.calls as f64 / seconds).ceil());
    [rate(load.read_bytes), rate(load.written_bytes), calls, format!("{:.1}", load.queue), latency]
}

/// One row for a disk, and if it has done several classes of work, one more for each.
fn disk_rows(disk: &DiskInterval, seconds: f64) -> Vec<Vec<String>> {
    let row = |words: [&str; 3], load| words.map(String::from).into_iter().chain(figures(load, seconds)).collect();
    let mut classes = Vec::from_iter(IoClass::ALL.map(|class| (class.name(), disk.classes[class.name()])));
    classes.retain(|(_, load)| !load.is_idle());
    let work = match classes[..] {
        [] => "-",
        [(only, _)] => only,
        _ => "all",
    };
    let mut first: Vec<_> = row([&disk.path, if disk.stalled { "stalled" } else { &disk.state }, work], disk.all);
    if disk.oldest_call_ms >= disk.all.latency_ms.max(1000.0) {
        first.pop();
        first.push(format!(">{}", time(disk.oldest_call_ms)));
    }
    let parts = classes.iter().filter(|_| classes.len() > 1).map(|(name, load)| row(["", "", name], *load));
    [first].into_iter().chain(parts).collect()
}

pub fn disk_table(interval: &Interval) -> String {
    let rows = interval.disks.iter().flat_map(|disk| disk_rows(disk, interval.seconds));
    table(&[&["disk", "state", "work"][..], &FIGURES].concat(), 3, rows)
}

/// Each class of work, over all disks.
pub fn class_table(interval: &Interval) -> String {
    let row = |class: IoClass| {
        let load = Load::sum(interval.disks.iter().map(|disk| disk.classes[class.name()]));
        [class.name().to_owned()].into_iter().chain(figures(load, interval.seconds)).collect()
    };
    table(&[&["all disks"][..], &FIGURES].concat(), 1, IoClass::ALL.map(row))
}
