//! `peelfs demo`: the main job from end to end, in temporary directories, with this very program as the daemon.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::thread::sleep;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;
use parking_lot::Mutex;

use super::output::print;
use super::pool::PoolHandle;
use super::{UsageError, report, status};
use crate::code::Layout;
use crate::daemon::{Client, Mount, Request, SnapshotRequest};
use crate::disk::Area;
use crate::pool::{Access, DiskName, NewDisks, PoolOptions, RepairReport, State, Status, create, resolve};
use crate::text::{count, size};
use crate::timeouts::PROCESS_CHECK_PERIOD;

const LARGE_FILES: usize = 3;
const LARGE: usize = 32 << 20;
const SMALL_FILES: usize = 500;

/// What has to be cleaned up, however the demo ends.
struct DemoStage {
    directory: Option<tempfile::TempDir>,
    daemon: Option<Child>,
}

impl DemoStage {
    fn clear(&mut self) {
        if let Some(mut daemon) = self.daemon.take() {
            let _ = kill(Pid::from_raw(daemon.id() as i32), Signal::SIGTERM);
            let _ = daemon.wait();
        }
        if let Some(directory) = self.directory.take() {
            Mount::at(&directory.path().join("pool")).inspect(|dead| drop(dead.clear()));
        }
    }
}

struct Demo {
    stage: Arc<Mutex<DemoStage>>,
    root: PathBuf,
    disks: Vec<PathBuf>,
    mountpoint: PathBuf,
}

fn contents(file: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(file as u64);
    let mut bytes = vec![0; if file < LARGE_FILES { LARGE } else { random.usize(1..20_000) }];
    random.fill(&mut bytes);
    bytes
}

fn step(label: &str, text: impl std::fmt::Display) -> Result<()> {
    print(format_args!("{label:<9}{text}"))
}

fn name(disk: &Path) -> String {
    disk.file_name().unwrap_or_default().to_string_lossy().into()
}

pub fn run(disks: usize) -> Result<()> {
    let layout = Layout::for_disks(disks, None, None).map_err(|error| UsageError(error.to_string()))?;
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;
    let directory = tempfile::Builder::new()
        .prefix("peelfs-demo-")
        .tempdir()
        .context("no temporary directory can be made; set TMPDIR")?;
    let root = resolve(directory.path());
    let stage = Arc::new(Mutex::new(DemoStage { directory: Some(directory), daemon: None }));
    let interrupted = stage.clone();
    std::thread::spawn(move || {
        let signal = signals.wait();
        let mut stage = interrupted.lock();
        stage.clear();
        std::process::exit(128 + signal.map_or(0, |signal| signal as i32));
    });
    let mut demo = Demo {
        stage,
        disks: (1..=disks).map(|disk| root.join(format!("disk{disk}"))).collect(),
        mountpoint: root.join("pool"),
        root,
    };
    let result = demo.perform(&layout);
    demo.stage.lock().clear();
    result
}

impl Demo {
    fn perform(&mut self, layout: &Layout) -> Result<()> {
        fs::create_dir(&self.mountpoint)?;
        create(&NewDisks::prepare(&self.disks, |_| false)?.media, layout, &PoolOptions::new(Access::Write))?;
        self.mount()?;
        step("create", format_args!("a pool of {}", status::layout(&layout.into(), self.disks.len())))?;
        let mut bytes = 0;
        for file in 0..LARGE_FILES + SMALL_FILES {
            let contents = contents(file);
            File::create(self.path(file))?.write_all(&contents)?;
            bytes += contents.len() as u64;
        }
        step("write", format_args!("{}, {}", count(LARGE_FILES + SMALL_FILES, "file"), size(bytes)))?;
        self.delete_and_restore()?;

        self.unmount()?;
        self.rot()?;
        self.mount()?;
        self.verify()?;
        let scrub: RepairReport = self.pool()?.call(Request::Scrub(crate::daemon::ScrubAction::Run))?;
        let status = self.status()?;
        ensure!(
            status.repair.rebuilt_bytes > 0 && scrub.damaged_files.is_empty() && status.state == State::Healthy,
            "the rot was not healed"
        );
        step(
            "rot",
            format_args!(
                "a block of {} is garbled: every byte reads back right, and the block is healed",
                name(&self.disks[0])
            ),
        )?;

        let last = self.disks.len() - 1;
        let report = self.pull_and_replace(last..last + 1)?;
        let (read, rebuilt) = (report.read_bytes, report.rebuilt_bytes);
        let reed_solomon = self.disks.len().min(layout.width()) - layout.t();
        step(
            "",
            format_args!(
                "at most {} a cell; Reed-Solomon would read {reed_solomon} bytes a byte (computed)",
                count(report.max_helpers as usize, "helper")
            ),
        )?;
        ensure!(read > 0 && rebuilt > 0, "the rebuild read nothing");
        if layout.t() > 1 {
            self.pull_and_replace(0..layout.t())?;
        }
        step("status", status::headline(&self.status()?))?;
        self.unmount()
    }

    fn delete_and_restore(&self) -> Result<()> {
        let (name, file) = ("before", self.path(LARGE_FILES));
        self.pool()?.call::<serde_json::Value>(Request::Snapshot(SnapshotRequest::Create(Some(name.into()))))?;
        fs::remove_file(&file)?;
        let kept = Path::new(".peelfs/snapshots").join(name).join(file.strip_prefix(&self.mountpoint)?);
        fs::copy(self.mountpoint.join(&kept), &file)?;
        self.verify()?;
        step("snapshot", format_args!("a file is deleted, and copied back from {}", kept.display()))
    }

    /// Deletes disks under the mounted pool, reads everything, and rebuilds them. Returns the last rebuild's report.
    fn pull_and_replace(&mut self, pulled: std::ops::Range<usize>) -> Result<RepairReport> {
        // After a fresh mount, the kernel has nothing cached that could answer for the disks.
        self.unmount()?;
        self.mount()?;
        // The daemon may add a file to a disk while it is being deleted.
        let delete = |disk| fs::remove_dir_all(disk).or_else(|_| fs::remove_dir_all(disk));
        self.disks[pulled.clone()].iter().try_for_each(delete)?;
        let status = self.status()?;
        self.verify()?;
        let names = self.disks[pulled.clone()].iter().map(|disk| name(disk)).collect::<Vec<_>>().join(" and ");
        step("pull", format_args!("{names} deleted: every byte reads back right ({})", status::headline(&status)))?;
        let mut last = RepairReport::default();
        for disk in &self.disks[pulled] {
            last = self.pool()?.call(Request::Replace(DiskName::new(disk.into()), disk.into()))?;
            step("replace", format_args!("{}: {}", name(disk), report::cost(&last)))?;
        }
        Ok(last)
    }

    fn path(&self, file: usize) -> PathBuf {
        self.mountpoint.join(format!("file{file}"))
    }

    fn verify(&self) -> Result<()> {
        for file in 0..LARGE_FILES + SMALL_FILES {
            ensure!(fs::read(self.path(file))? == contents(file), "file{file} did not read back as it was written");
        }
        Ok(())
    }

    /// Flips bytes in the middle of the first disk's largest shard.
    fn rot(&self) -> Result<()> {
        let subdirectories = fs::read_dir(self.disks[0].join(Area::Shards.directory()))?.flatten();
        let shards = subdirectories.flat_map(|directory| fs::read_dir(directory.path())).flatten().flatten();
        let largest = shards
            .max_by_key(|shard| shard.metadata().map_or(0, |stat| stat.len()))
            .context("the disk has no shard")?;
        let file = File::options().read(true).write(true).open(largest.path())?;
        let (mut bytes, middle) = ([0; 64], file.metadata()?.len() / 2);
        file.read_exact_at(&mut bytes, middle)?;
        file.write_all_at(&bytes.map(|byte| !byte), middle)?;
        Ok(file.sync_all()?)
    }

    fn pool(&self) -> Result<PoolHandle> {
        PoolHandle::mounted(&self.mountpoint)
    }

    fn status(&self) -> Result<Status> {
        self.pool()?.call(Request::Status)
    }

    fn mount(&self) -> Result<()> {
        let log = self.root.join("log");
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["mount", "--foreground", "-o", "scrub=off"])
            .args(&self.disks)
            .arg(&self.mountpoint)
            .process_group(0);
        command
            .env("PEELFS_STATE_DIR", self.root.join("state"))
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(&log)?);
        let mut stage = self.stage.lock();
        let daemon = stage.daemon.insert(command.spawn()?);
        while self.pool().is_err() {
            if daemon.try_wait()?.is_some() {
                stage.daemon = None;
                let log = fs::read_to_string(log)?;
                bail!("{}", log.lines().last().unwrap_or("the daemon ended").trim_start_matches("peelfs: "));
            }
            // A daemon in the foreground tells only systemd that it is ready.
            sleep(PROCESS_CHECK_PERIOD);
        }
        Ok(())
    }

    fn unmount(&self) -> Result<()> {
        Client::of_mount(Mount::at(&self.mountpoint).context("the pool is not mounted")?)?.unmount()?;
        self.stage.lock().daemon.take().map(|mut daemon| daemon.wait()).transpose()?;
        Ok(())
    }
}
