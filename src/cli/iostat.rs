//! `peelfs iostat`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::live::{Interval, disk_table};
use super::pool::PoolHandle;
use super::status;
use crate::daemon::Request;
use crate::pool::IoSample;
use crate::text::{date, parse_duration};
use crate::timeouts::MIN_SAMPLE_PERIOD;

/// Print each disk's rate, queue and latency, by class of work, at intervals
#[derive(clap::Args)]
#[command(after_help = "Example:\n  peelfs iostat /srv/pool --interval 10s --count 6")]
pub struct IostatArgs {
    /// Where the pool is mounted
    mountpoint: PathBuf,
    /// The time that each report covers
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_interval)]
    interval: Duration,
    /// End after this many reports [default: go on until Ctrl-C]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Print a line of JSON for each interval
    #[arg(long)]
    json: bool,
}

pub fn parse_interval(text: &str) -> Result<Duration, String> {
    let least = humantime::format_duration(MIN_SAMPLE_PERIOD);
    parse_duration(text)
        .filter(|time| *time >= MIN_SAMPLE_PERIOD)
        .ok_or(format!("give a time of at least {least}, such as 5s"))
}

fn render(interval: &Interval) -> String {
    let jobs: String = interval.jobs.iter().map(|job| format!("job {}\n", status::job(job))).collect();
    format!("{}\n{}\n{jobs}", date(interval.time as i64), disk_table(interval))
}

pub fn run(IostatArgs { mountpoint, interval, count, json }: IostatArgs) -> Result<()> {
    let pool = PoolHandle::mounted(&mountpoint)?;
    let (mut due, mut last) = (Instant::now(), pool.call::<IoSample>(Request::Io)?);
    for _ in 0..count.unwrap_or(u64::MAX) {
        // Reports that were missed, as while the command was stopped, are not made up for.
        due = (due + interval).max(Instant::now() + interval / 2);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        let sample = pool.call(Request::Io)?;
        let interval = Interval::between(&last, &sample);
        // A closed pipe has to end this command, so it does not go through `print`.
        writeln!(io::stdout(), "{}", if json { serde_json::to_string(&interval)? } else { render(&interval) })?;
        last = sample;
    }
    Ok(())
}
