//! Which seeds a test runs.

use std::ops::Range;
use std::sync::Mutex;
use std::time::Instant;
use std::{env, panic, thread};

use anyhow::Result;

use crate::guard;

/// The one seed that is to be replayed, if any.
pub fn replayed() -> Option<u64> {
    env::var("PEELFS_SIM_SEED").ok().map(|seed| seed.parse().expect("PEELFS_SIM_SEED is a number"))
}

/// The `fixed` seeds, and then new ones until `PEELFS_SIM_FOR` is over. A replay has only its own seed.
fn seeds(fixed: Range<u64>) -> Box<dyn Iterator<Item = u64> + Send> {
    let time = env::var("PEELFS_SIM_FOR").ok();
    let time = time.map(|time| humantime::parse_duration(&time).expect("PEELFS_SIM_FOR is a time, such as 10m"));
    let began = Instant::now();
    let more = (u64::from(fastrand::u32(..))..).take_while(move |_| time.is_some_and(|time| began.elapsed() < time));
    match replayed() {
        Some(seed) => Box::new([seed].into_iter()),
        None => Box::new(fixed.chain(more)),
    }
}

fn watched(seed: u64, run: impl FnOnce() -> Result<()>) {
    guard::watched(format!("PEELFS_SIM_SEED={seed}"), run);
}

/// Runs the first `fixed` seeds, and then new ones until `PEELFS_SIM_FOR` is over.
pub fn each(fixed: u64, mut run: impl FnMut(u64) -> Result<()>) {
    seeds(0..fixed).for_each(|seed| watched(seed, || run(seed)));
}

/// Like [`each`], with a thread for each core. Returns each thread's tally of what its runs reached.
pub fn in_parallel<T: Default + Send>(fixed: Range<u64>, run: impl Fn(u64, &mut T) -> Result<()> + Sync) -> Vec<T> {
    let (seeds, test) = (Mutex::new(seeds(fixed)), thread::current());
    let next = || seeds.lock().unwrap().next();
    let work = || {
        let mut tally = T::default();
        std::iter::from_fn(next).for_each(|seed| watched(seed, || run(seed, &mut tally)));
        tally
    };
    thread::scope(|scope| {
        let spawn = |_| thread::Builder::new().name(test.name().unwrap_or("a test").into()).spawn_scoped(scope, work);
        let threads: Vec<_> = (0..thread::available_parallelism().map_or(1, usize::from)).map(spawn).collect();
        threads
            .into_iter()
            .map(|thread| thread.unwrap().join().unwrap_or_else(|why| panic::resume_unwind(why)))
            .collect()
    })
}
