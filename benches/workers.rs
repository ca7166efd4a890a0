//! The disks' worker threads beside two thread-pool crates, taking turns.
//!
//! The load is that of a small read: one caller hands over a job that blocks for a moment, and waits for it.

use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use peelfs::disk::Workers;

/// As many as a disk has for reads.
const THREADS: usize = 8;
const JOBS: u32 = 2000;
const ROUNDS: usize = 9;
const READ: Duration = Duration::from_micros(20);

type Submit = Box<dyn Fn(Box<dyn FnOnce() + Send>)>;
type Maker = fn() -> Submit;

fn processor_micros() -> i64 {
    let usage = getrusage(UsageWho::RUSAGE_SELF).unwrap();
    (usage.user_time() + usage.system_time()).num_microseconds()
}

fn thread_count() -> usize {
    std::fs::read_dir("/proc/self/task").unwrap().count()
}

/// The microseconds that a job takes, by the clock and of the processor.
fn turn(submit: &Submit) -> [f64; 2] {
    let (sender, done) = channel();
    let (began, used) = (Instant::now(), processor_micros());
    for _ in 0..JOBS {
        let sender = sender.clone();
        submit(Box::new(move || {
            std::thread::sleep(READ);
            sender.send(()).unwrap();
        }));
        done.recv().unwrap();
    }
    [began.elapsed().as_micros() as f64, (processor_micros() - used) as f64].map(|total| total / f64::from(JOBS))
}

fn main() {
    let makers: [(&str, Maker); 3] = [
        ("peelfs", || {
            let workers = Workers::new("bench", THREADS);
            Box::new(move |job| workers.run(job))
        }),
        ("rayon", || {
            let pool = rayon::ThreadPoolBuilder::new().num_threads(THREADS).build().unwrap();
            Box::new(move |job| pool.spawn(job))
        }),
        ("threadpool", || {
            let pool = threadpool::ThreadPool::new(THREADS);
            Box::new(move |job| pool.execute(job))
        }),
    ];
    let pools = makers.map(|(name, make)| {
        let before = thread_count();
        let submit = make();
        turn(&submit);
        (name, submit, thread_count() - before)
    });
    let rounds: Vec<_> = (0..ROUNDS).map(|_| pools.each_ref().map(|(_, submit, _)| turn(submit))).collect();
    println!("| | time a job, as a ratio | processor time, as a ratio | threads |\n| --- | --- | --- | --- |");
    for (at, (name, _, threads)) in pools.iter().enumerate() {
        let [time, processor] = [0, 1].map(|figure| {
            let mut ratios: Vec<f64> = rounds.iter().map(|round| round[at][figure] / round[0][figure]).collect();
            ratios.sort_by(f64::total_cmp);
            ratios[ROUNDS / 2]
        });
        println!("| {name} | {time:.2} | {processor:.2} | {threads} |");
    }
}
