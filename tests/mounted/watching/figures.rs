//! The figures of I/O are true, are put down to the right work, and cost the drives nothing.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Stdio};
use std::time::Duration;

use serde_json::Value;

use crate::common::*;

/// `peelfs iostat --json`, for as long as it is wanted.
struct Iostat(Child, BufReader<ChildStdout>);

impl Iostat {
    fn start(rig: &Rig) -> Iostat {
        let mut command = rig.command();
        let mut child =
            command.args(["iostat", "mnt", "--json", "--interval", "200ms"]).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap());
        let mut iostat = Iostat(child, lines);
        iostat.until_idle();
        iostat
    }

    /// The lines from the last that was read until the pool has been idle for a second from now on.
    fn until_idle(&mut self) -> Vec<Value> {
        let (now, mut lines, mut idle) = (std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64(), Vec::new(), 0);
        while idle < 5 {
            let line: Value = serde_json::from_str(&(&mut self.1).lines().next().unwrap().unwrap()).unwrap();
            let is_idle = line["disks"]
                .as_array()
                .unwrap()
                .iter()
                .all(|disk| disk["calls"] == 0 && disk["oldest_call_ms"] == 0.0);
            idle = if is_idle && line["time"].as_f64() > Some(now) { idle + 1 } else { 0 };
            lines.push(line);
        }
        lines
    }
}

impl Drop for Iostat {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// The sum of `figure` over the lines, and over the disks whose path ends in `disk`.
fn sum(lines: &[Value], disk: &str, figure: impl Fn(&Value) -> f64) -> f64 {
    let disks = lines.iter().flat_map(|line| line["disks"].as_array().unwrap());
    disks.filter(|one| one["path"].as_str().unwrap().ends_with(disk)).map(figure).sum()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// The MiB that were read and written for users, rebuild, scrub and compaction. Rounding down to 3 leaves out the metadata.
fn by_class(lines: &[Value]) -> [[usize; 2]; 4] {
    ["users", "rebuild", "scrub", "compaction"].map(|class| {
        ["read_bytes", "written_bytes"]
            .map(|field| sum(lines, "", |disk| number(&disk["classes"][class][field])) as usize / (3 * MIB) * 3)
    })
}

#[test]
fn each_kind_of_work_is_counted_in_its_own_class() {
    let rig = Rig::mounted(6);
    let mut iostat = Iostat::start(&rig);
    write_synced(&rig.file("a"), &noise(1, 24 * MIB));
    assert_eq!(by_class(&iostat.until_idle()), [[0, 36], [0, 0], [0, 0], [0, 0]]);
    rig.peelfs(["scrub", "mnt"]).ok();
    assert_eq!(by_class(&iostat.until_idle()), [[0, 0], [0, 0], [36, 0], [0, 0]]);
    rig.destroy(2);
    rig.peelfs(["disk", "replace", "mnt", "d2", "d6"]).ok();
    let lines = iostat.until_idle();
    assert_eq!(by_class(&lines), [[0, 0], [18, 6], [0, 0], [0, 0]]);
    assert_eq!(sum(&lines, "d6", |disk| number(&disk["written_bytes"])) as usize / MIB, 6);

    // With two thirds of each stripe dead, they are compacted.
    let file = fs::File::options().write(true).open(rig.file("a")).unwrap();
    let punch = nix::fcntl::FallocateFlags::FALLOC_FL_PUNCH_HOLE | nix::fcntl::FallocateFlags::FALLOC_FL_KEEP_SIZE;
    (0..8).for_each(|third| nix::fcntl::fallocate(&file, punch, (3 * third * MIB) as i64, 2 * MIB as i64).unwrap());
    file.sync_all().unwrap();
    let mut lines = Vec::new();
    eventually("the stripes are compacted", || {
        lines.extend(iostat.until_idle());
        by_class(&lines)[3][1] >= 12
    });
    assert!(matches!(by_class(&lines), [[0, 0], [0, 0], [0, 0], [6..=24, 12]]), "{:?}", by_class(&lines));

    let history = rig.peelfs(["history", "mnt", "--json"]).ok().json();
    let theirs = number(&history[0]["reed_solomon_computed"]["read_bytes"]);
    assert_eq!(
        (theirs / number(&history[0]["rebuilt_bytes"]), number(&history[0]["read_bytes"]) / theirs),
        (4.0, 0.75)
    );
}

#[test]
fn disks_that_are_rebuilt_together_share_what_reed_solomon_would_read_also_after_a_mount() {
    let mut rig = Rig::bare(6);
    rig.create(&[]).ok();
    rig.mount("rebuild_after=off");
    rig.pull(0);
    rig.pull(1);
    (0..2).for_each(|disk| rig.wait_for_disk(disk, "missing"));
    write_synced(&rig.file("a"), &noise(1, 6 * MIB));
    (0..2).for_each(|disk| rig.put_back(disk));
    (0..2).for_each(|disk| rig.wait_for_disk(disk, "online"));
    rig.peelfs(["repair", "mnt"]).ok();
    rig.disks.reverse();
    rig.remount("");
    let history = rig.peelfs(["history", "mnt", "--json"]).ok().json();
    let ratio = |entry: &Value| number(&entry["reed_solomon_computed"]["read_bytes"]) / number(&entry["rebuilt_bytes"]);
    assert_eq!(Vec::from_iter(history.as_array().unwrap().iter().map(ratio)), [2.0, 2.0], "{history}");
}

#[test]
fn iostat_prints_tables_and_ends_with_its_count_its_reader_or_its_daemon() {
    let rig = Rig::mounted(3);
    let tables = rig.peelfs(["iostat", "mnt", "--count", "2", "--interval", "100ms"]).ok().out;
    assert_eq!((tables.matches("queue latency\n").count(), tables.matches(" online ").count()), (2, 6), "{tables}");
    assert_eq!(sh(&rig.path(""), &format!("{PEELFS} iostat mnt --json --interval 0.1 | head -n 1 | wc -l")), "1\n");
    assert!(rig.peelfs(["iostat", "mnt", "--interval", "0"]).exits(2).err.contains("at least 100ms"));
    let mut iostat = Iostat::start(&rig);
    rig.unmount();
    assert_eq!(iostat.0.wait().unwrap().code(), Some(1));
    rig.peelfs(["iostat", "mnt"]).refused(&["no pool is mounted"]);
}

/// The fields of the kernel's `stat` for a drive, as its `Documentation/block/stat.rst` has them.
fn kernel_counters(drive: &Path) -> Vec<f64> {
    let device = drive.metadata().unwrap().dev();
    let stat =
        fs::read_to_string(format!("/sys/dev/block/{}:{}/stat", libc::major(device), libc::minor(device))).unwrap();
    stat.split_whitespace().map(|field| field.parse().unwrap()).collect()
}

fn on_drives() -> Rig {
    let rig = Rig::bare(4);
    rig.disks.iter().for_each(|drive| rig.ext4(drive, 256));
    rig.create(&[]).ok();
    rig.mount("");
    rig
}

#[test]
#[ignore = "needs root: run tests/full"]
fn the_figures_agree_with_the_kernels_counters() {
    let rig = on_drives();
    let (mut iostat, web) = (Iostat::start(&rig), Web::of(&rig, &[]));
    let before = Vec::from_iter(rig.disks.iter().map(|drive| kernel_counters(drive)));
    write_synced(&rig.file("a"), &noise(1, 96 * MIB));
    rig.peelfs(["scrub", "mnt"]).ok();
    let lines = iostat.until_idle();
    for (at, drive) in rig.disks.iter().enumerate() {
        let kernel =
            Vec::from_iter(kernel_counters(drive).iter().zip(&before[at]).map(|(after, before)| after - before));
        let ours = |figure: &dyn Fn(&Value) -> f64| sum(&lines, &format!("d{at}"), figure);
        // The kernel also counts the journal of ext4.
        for (field, sectors) in [("read_bytes", kernel[2]), ("written_bytes", kernel[6])] {
            let share = ours(&|disk| number(&disk[field])) / (512.0 * sectors);
            println!("d{at}: {field} are {share:.4} of the kernel's {sectors} sectors");
            assert!((0.97..=1.0).contains(&share) && sectors > 90_000.0, "{field}: {share} of {sectors} sectors");
        }
        // A drive is busy only while one of its calls is under way, and a call only while its job is in the queue.
        let calls = ours(&|disk| number(&disk["latency_ms"]) * number(&disk["calls"]));
        let queued = |line: &Value| 1000.0 * number(&line["seconds"]) * number(&line["disks"][at]["queue"]);
        let queue: f64 = lines.iter().map(queued).sum();
        let mean_read = kernel[3] / kernel[0];
        println!("d{at}: calls took {calls:.0} ms, jobs {queue:.0} ms, and the kernel counts {} ms busy", kernel[9]);
        assert!(mean_read <= calls && 0.5 * kernel[9] <= calls && 0.9 * calls <= queue, "{calls} {queue} {kernel:?}");
    }
    let total = |name| web.samples(name, &[]).iter().sum::<f64>();
    eventually("the metrics agree with each other", || {
        total("disk_io_written_bytes_total") == total("disk_written_bytes_total")
            && total("disk_io_calls_total") == total("disk_latency_seconds_count")
    });
}

#[test]
#[ignore = "needs root: run tests/full"]
fn a_delay_shows_in_the_latency_of_its_disk() {
    let rig = on_drives();
    write_synced(&rig.file("a"), &noise(1, 8 * MIB));
    let (mut iostat, web) = (Iostat::start(&rig), Web::of(&rig, &[]));
    let gate = Gate::new(&rig, &rig.disks[1], |call| {
        if call.is_read { Verdict::Delay(Duration::from_millis(260)) } else { Verdict::Pass }
    });
    rig.peelfs(["scrub", "mnt"]).ok();
    let (lines, delays) = (iostat.until_idle(), gate.hindered() as f64);
    let time = sum(&lines, "d1", |disk| {
        number(&disk["classes"]["scrub"]["latency_ms"]) * number(&disk["classes"]["scrub"]["calls"])
    });
    assert!(delays > 0.0 && time >= 260.0 * delays, "{time} ms for {delays} delays");
    let reads =
        |bound: &str| web.samples("disk_latency_seconds_bucket", &["/d1\"", "\"read\"", &format!("le=\"{bound}\"")])[0];
    eventually("the histogram has them", || reads("+Inf") - reads("0.25") >= delays);
}

#[test]
#[ignore = "needs root: run tests/full"]
fn watching_asks_nothing_of_the_drives() {
    let rig = on_drives();
    fs::create_dir(rig.file("films")).unwrap();
    write_synced(&rig.file("films/a"), &noise(1, 8 * MIB));
    rig.peelfs(["snapshot", "create", "mnt", "one"]).ok();
    rig.remount("");
    Iostat::start(&rig);
    // What ext4 has put off would look like the work of the watchers. Freezing writes all of it.
    rig.disks.iter().for_each(|drive| drop(Frozen::new(&rig, drive)));
    let requests =
        || Vec::from_iter(rig.disks.iter().map(|drive| kernel_counters(drive)).map(|stat| (stat[0], stat[4])));
    let before = requests();
    let web = Web::of(&rig, &[]);
    assert_eq!(web.api("usage", "")["folders"][0]["name"], "films");
    assert!(web.api("history", "")["entries"].is_array() && web.api("peel", "")["stripe"].is_object());
    assert_eq!(web.samples("up", &[]), [1.0]);
    rig.peelfs(["iostat", "mnt", "--count", "2"]).ok();
    rig.peelfs(["status", "mnt", "--prometheus"]).ok();
    assert_eq!(requests(), before);
}
