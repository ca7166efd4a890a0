//! What a pool's buckets would cost, at prices that the user gives. docs/buckets.md lists the requests behind each item.

use std::time::Duration;

use serde::Serialize;

use crate::bucket::DEFAULT_RENEWAL_INTERVAL;
use crate::text::{count, size};

const MONTH: Duration = Duration::from_secs(30 * 86_400);
/// Services bill by the GiB, and call it a GB.
const GIB: f64 = (1 << 30) as f64;
const MAX_PRICE: f64 = 1e9;

#[derive(Clone, Copy, Default)]
pub struct Prices {
    /// Of a GiB that is stored for a month, and of one that is fetched.
    store: f64,
    fetch: f64,
    /// Of 1,000 writes or listings, and of 1,000 reads.
    put: f64,
    get: f64,
}

impl Prices {
    pub fn parse(text: &str) -> Result<Prices, &'static str> {
        const FORM: &str = "prices are written as store=0.023,fetch=0.09,put=0.005,get=0.0004";
        let mut prices = Prices::default();
        for item in text.split(',') {
            let (name, number) = item.split_once('=').ok_or(FORM)?;
            let price = match name.trim() {
                "store" => &mut prices.store,
                "fetch" => &mut prices.fetch,
                "put" => &mut prices.put,
                "get" => &mut prices.get,
                _ => return Err(FORM),
            };
            *price = number.trim().parse().ok().filter(|price| (0.0..=MAX_PRICE).contains(price)).ok_or(FORM)?;
        }
        Ok(prices)
    }
}

/// Amounts in the currency of the prices.
#[derive(Serialize)]
pub struct Bill {
    buckets: usize,
    /// A month of renewing the leases.
    idle: f64,
    /// A month in which something changes between any two commits, at each of several values of `commit`.
    always_changing: Vec<CommitCost>,
    /// A month of storing, and one scrub, when the buckets are full. Both need their sizes.
    storage: Option<f64>,
    scrub: Option<f64>,
    #[serde(skip)]
    bytes: u64,
}

#[derive(Serialize)]
struct CommitCost {
    commit_seconds: u64,
    cost: f64,
}

impl Bill {
    /// For so many `buckets`, which hold `bytes` in all if that is known.
    pub fn new(prices: Prices, buckets: usize, bytes: Option<u64>) -> Bill {
        let each = |interval: Duration, gets: f64| {
            buckets as f64 * MONTH.div_duration_f64(interval) * (prices.put + gets * prices.get) / 1000.0
        };
        let commits =
            |commit_seconds| CommitCost { commit_seconds, cost: each(Duration::from_secs(commit_seconds), 1.0) };
        let at = |price: f64| bytes.map(|bytes| bytes as f64 / GIB * price);
        Bill {
            buckets,
            idle: each(DEFAULT_RENEWAL_INTERVAL, 2.0),
            always_changing: [5, 60, 600].map(commits).into(),
            storage: at(prices.store),
            scrub: at(prices.fetch),
            bytes: bytes.unwrap_or(0),
        }
    }

    pub fn render(&self) -> String {
        let commits = |CommitCost { commit_seconds, cost }: &CommitCost| {
            let commit = humantime::format_duration(Duration::from_secs(*commit_seconds));
            (*cost, format!("more, if files change all the time, with commit={commit}"))
        };
        let items = [(self.idle, "for being mounted".into())]
            .into_iter()
            .chain(self.always_changing.iter().map(commits))
            .chain(self.storage.map(|cost| (cost, format!("more, for storing {} when full", size(self.bytes)))))
            .chain(self.scrub.map(|cost| (cost, "more, for each scrub when full".into())));
        let lines = items.map(|(cost, what)| format!("\n{cost:>10.2}  {what}"));
        format!("a month of {} at these prices (estimated){}", count(self.buckets, "bucket"), String::from_iter(lines))
    }
}
