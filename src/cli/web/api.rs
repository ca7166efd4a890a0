//! What the page is told of a pool. This JSON is for the page of the same release alone, and may change.

use std::sync::Arc;

use serde_json::{Value, json};

use super::peeling;
use crate::cli::live::{Feed, Reading};
use crate::cli::metrics::{self, Scrape};
use crate::cli::status;
use crate::pool::Status;
use crate::timeouts::{FETCH_WAIT, STALE_STATUS};

/// The most damaged files, and the most folders, that the page names.
const MAX_NAMES: usize = 100;

type Answer = Result<Value, String>;

/// Stands for a mount point in a URL.
pub fn key(feed: &Feed) -> String {
    blake3::hash(feed.mountpoint().as_bytes()).to_hex()[..16].into()
}

fn outcome<T>(reading: &Option<Arc<Reading<T>>>) -> Result<&T, String> {
    reading.as_ref().ok_or("the daemon is still working it out")?.outcome.as_ref().map_err(Clone::clone)
}

/// Gives the status to `describe`, unless there is none that can pass for the present one.
fn with_status<T>(feed: &Feed, describe: impl FnOnce(&Status) -> T) -> Result<T, String> {
    let session = feed.session()?;
    let reading = session.status(FETCH_WAIT);
    let is_stale = reading.as_ref().is_none_or(|reading| reading.taken.elapsed() > STALE_STATUS);
    // After a long time without a visitor, the old one may be far from true.
    let reading = if is_stale { session.status(4 * FETCH_WAIT) } else { reading };
    outcome(&reading.filter(|reading| reading.taken.elapsed() <= STALE_STATUS)).map(describe)
}

pub fn pool(feed: &Feed) -> Value {
    let described = with_status(feed, |status| {
        let (mut brief, damaged) = (status.clone(), status.damaged_files.len());
        brief.damaged_files.truncate(MAX_NAMES);
        brief.repair.damaged_files.clear();
        json!({
            "status": brief,
            "damaged": damaged,
            "headline": status::headline(status),
            "facts": status::facts(status),
            "conditions": Vec::from_iter(status.disks.iter().map(|disk| status::condition(status, disk))),
        })
    });
    let (report, error) = described.map_or_else(|error| (None, Some(error)), |report| (Some(report), None));
    json!({ "key": key(feed), "mountpoint": feed.mountpoint(), "report": report, "error": error })
}

/// The intervals that came after the one numbered `after`. A page that has outlived an earlier server may know a number
/// that has not come yet, and gets them all.
pub fn io(feed: &Feed, after: u64) -> Value {
    let all = feed.intervals();
    let last = all.last().map_or(0, |(number, _)| *number);
    let new = all.iter().filter(|(number, _)| *number > after || after > last).map(|(_, interval)| interval);
    json!({ "last": last, "intervals": Vec::from_iter(new) })
}

pub fn usage(feed: &Feed) -> Answer {
    let reading = feed.session()?.usage();
    let report = outcome(&reading)?;
    let folders = report.folders.as_deref().unwrap_or_default();
    let (largest, others) = folders.split_at(folders.len().min(MAX_NAMES));
    Ok(json!({
        "age": reading.as_ref().map(|reading| reading.taken.elapsed().as_secs()),
        "pool": report.pool,
        "folders": largest,
        "other_folders": others.len(),
        "other_bytes": others.iter().fold(0, |sum: u64, folder| sum.saturating_add(folder.usage.bytes)),
        "snapshots": report.snapshots,
    }))
}

pub fn history(feed: &Feed) -> Answer {
    outcome(&feed.session()?.history()).map(|entries| json!({ "entries": entries }))
}

/// What the loss of the disks with the ids in `lose` would do.
pub fn peel(feed: &Feed, lose: &[&str]) -> Answer {
    let mut disks = with_status(feed, |status| status.disks.clone())?;
    disks.retain(|disk| disk.role != "vacated");
    let is_lost = Vec::from_iter(disks.iter().map(|disk| !disk.is_online() || lose.contains(&&*disk.id)));
    let lost = disks.iter().zip(&is_lost).filter(|(_, is_lost)| **is_lost).map(|(disk, _)| disk.id.clone());
    let exposure = feed.session()?.exposure(lost.collect()).map_err(|error| format!("{error:#}"))?;
    let describe = |(disk, is_lost): (&crate::pool::DiskStatus, _)| json!({ "id": disk.id, "path": disk.path, "away": !disk.is_online(), "lost": is_lost });
    Ok(json!({
        "disks": Vec::from_iter(disks.iter().zip(&is_lost).map(describe)),
        "stored_bytes": exposure.stored_bytes,
        "exposed_bytes": exposure.exposed_bytes,
        "stripe": exposure.layout().map(|layout| peeling::of(&layout, &is_lost)),
    }))
}

pub fn metrics(feeds: &[Arc<Feed>]) -> String {
    let pools =
        Vec::from_iter(feeds.iter().map(|feed| (feed.mountpoint(), with_status(feed, Status::clone), feed.sample())));
    metrics::render(pools.iter().map(|(point, status, io)| match status {
        Ok(status) => Scrape::Answered(status, io.as_deref()),
        Err(_) => Scrape::Silent(point),
    }))
}
