//! Which seeds a test runs.

use std::env;
use std::time::Instant;

use crate::guard;

/// The one seed that is to be replayed, if any.
pub fn replayed() -> Option<u64> {
    env::var("PEELFS_SIM_SEED").ok().map(|seed| seed.parse().expect("PEELFS_SIM_SEED is a number"))
}

/// Runs the first `fixed` seeds, and then new ones until `PEELFS_SIM_FOR` is over.
pub fn each(fixed: u64, mut run: impl FnMut(u64) -> anyhow::Result<()>) {
    let time = env::var("PEELFS_SIM_FOR").ok();
    let time = time.map(|time| humantime::parse_duration(&time).expect("PEELFS_SIM_FOR is a time, such as 10m"));
    let began = Instant::now();
    let more = (u64::from(fastrand::u32(..))..).take_while(|_| time.is_some_and(|time| began.elapsed() < time));
    let mut run = |seed| guard::watched(format!("PEELFS_SIM_SEED={seed}"), || run(seed));
    match replayed() {
        Some(seed) => run(seed),
        None => (0..fixed).chain(more).for_each(run),
    }
}
