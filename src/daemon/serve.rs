//! Serving a mount, from the first check to the last commit.

use std::ffi::OsString;
use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use crossbeam_channel::Receiver;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use sd_notify::NotifyState;

use super::alerts::{Alerts, is_executable};
use super::control::Control;
use super::mounts::unmount;
use super::{BusyDisks, Client, Mount, MountOptions, Notice};

use crate::disk::{Buf, Lessee, Medium};
use crate::error::Error;
use crate::pool::{KeySource, Names, Pool, PoolOptions, Schedule, enclosing_disk, media, resolve};
use crate::text::shown;
use crate::timed::within;
use crate::timeouts::{
    ARRIVAL_CHECK_PERIOD, BUSY_DISK_TIMEOUT, BUSY_NOTICE_DELAY, MAX_LEASE, MAX_LEASE_RETRY, PROBE_TIMEOUT,
    UNMOUNT_TIMEOUT, WAIT_NOTICE_DELAY,
};

/// How far the kernel reads ahead in a file. Its default of 128 KiB makes for many small requests.
const READAHEAD_KIB: &str = "2048";
/// The longest source in the table of mounts.
const MAX_SOURCE_LEN: usize = 1024;

/// Why the daemon ends.
enum ExitCause {
    Unmounted,
    Signal,
}

/// Opens a pool, waiting for a daemon that has been unmounted and is still writing, or for a lease to run out.
pub fn open_when_free(media: &[Arc<dyn Medium>], options: &PoolOptions) -> Result<Arc<Pool>> {
    open_or_wait(media, options, &crossbeam_channel::never(), &|warning| tracing::warn!("{warning}"))
}

fn open_or_wait(
    media: &[Arc<dyn Medium>],
    options: &PoolOptions,
    signals: &Receiver<ExitCause>,
    warn: &dyn Fn(String),
) -> Result<Arc<Pool>> {
    let (began, mut has_warned, mut zombie) = (Instant::now(), false, None);
    loop {
        let disk = match Pool::open(media, options.clone()) {
            Err(Error::Leased(disk, Lessee { name, left: Some(left) })) if began.elapsed() < 2 * MAX_LEASE => {
                if !std::mem::replace(&mut has_warned, true) {
                    let seconds = left.as_secs() + 1;
                    warn(format!(
                        "{disk} was last used by {name}, so this waits up to {seconds} s to see if it still is"
                    ));
                }
                let _ = sd_notify::notify(&[NotifyState::ExtendTimeoutUsec(60_000_000)]);
                pause(signals, (left / 20).min(MAX_LEASE_RETRY).max(remote_pause()).min(left))?;
                continue;
            }
            Err(Error::Busy(disk)) if began.elapsed() < BUSY_DISK_TIMEOUT => disk,
            Err(error @ Error::Busy(_)) => return Err(zombie.map_or(error.into(), anyhow::Error::msg)),
            opened => return Ok(opened?),
        };
        // The device of a daemon that is closing may already be another mount's, but only for a moment.
        if began.elapsed() > BUSY_NOTICE_DELAY {
            let busy = BusyDisks::of(media)?;
            // Nobody takes a zombie's connections off its socket, so it is not asked twice.
            zombie = zombie.or_else(|| busy.held_by_zombie());
            if zombie.is_none() {
                busy.refuse_if_served()?;
            }
        }
        if began.elapsed() > WAIT_NOTICE_DELAY && !std::mem::replace(&mut has_warned, true) {
            let seconds = BUSY_DISK_TIMEOUT.as_secs();
            warn(match &zombie {
                Some(cause) => format!("waiting up to {seconds} s: {cause}"),
                None => {
                    format!("waiting up to {seconds} s for another process to let go of {disk}; `lslocks` names it")
                }
            });
        }
        // Waiting in `flock` would hold some disks while waiting for others, and could not be ended by a signal.
        let is_billed = media.iter().any(|medium| medium.profile().is_billed);
        pause(signals, if is_billed { remote_pause() } else { Duration::from_millis(fastrand::u64(10..60)) })?;
    }
}

/// Waits between two tries at the disks, and fails if a signal tells the daemon to end.
fn pause(signals: &Receiver<ExitCause>, time: Duration) -> Result<()> {
    if signals.recv_timeout(time).is_ok() {
        bail!("stopped while waiting for the disks");
    }
    Ok(())
}

/// Each try costs requests. The pause differs, so that two who wait do not keep taking half of the disks each.
fn remote_pause() -> Duration {
    Duration::from_millis(fastrand::u64(200..700))
}

/// Checks the mount point, and clears a mount that a dead daemon left on it.
fn prepare_mountpoint(mountpoint: &Path, media: &[Arc<dyn Medium>], index: Option<&Path>) -> Result<()> {
    let point = shown(mountpoint);
    while let Some(mount) = Mount::at(mountpoint) {
        if !Client::has_died(&mount) {
            bail!("a pool is already mounted at {point}; unmount it first, or choose another mount point");
        }
        mount.clear()?;
    }
    match mountpoint.metadata() {
        Ok(stat) if stat.is_dir() => {}
        Ok(_) => bail!("the mount point {point} is not a directory; name an empty directory"),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("the mount point {point} does not exist; name it after the disks, and make it with mkdir")
        }
        Err(error) => bail!("the mount point {point} cannot be used: {error}"),
    }
    if let Some(disk) = enclosing_disk(mountpoint) {
        bail!(
            "the mount point {point} is inside the disk {}; name the disks, and last a directory outside them",
            shown(disk)
        );
    }
    for medium in media {
        let (disk, name) = (resolve(medium.path()), shown(medium.path()));
        if mountpoint.starts_with(&disk) {
            bail!("the mount point {point} is inside the disk {name}; choose a directory outside the disks");
        } else if disk.starts_with(mountpoint) {
            bail!("the disk {name} is inside the mount point {point}, which would hide it; choose another mount point");
        }
    }
    // Its drive may hang.
    let resolved = |index: PathBuf| within("probe", PROBE_TIMEOUT, move || resolve(&index));
    if let Some(index) = index.filter(|index| resolved(index.into()).unwrap_or(index.into()).starts_with(mountpoint)) {
        bail!("the index {} would be inside the mount point; give another with -o index=DIR", shown(index));
    }
    Ok(())
}

/// Says what to install or change if FUSE cannot be used.
fn check_fuse() -> Result<()> {
    match File::options().read(true).write(true).open("/dev/fuse") {
        Ok(_) => Ok(()),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            bail!("FUSE cannot be used: this user may not open /dev/fuse; run as root, or `chmod 666 /dev/fuse`")
        }
        Err(error) => bail!(
            "FUSE cannot be used: /dev/fuse: {error}; run `modprobe fuse`, or give the container `--device /dev/fuse --cap-add SYS_ADMIN`"
        ),
    }
}

fn check_hook(program: &Path) -> Result<()> {
    if !is_executable(program) {
        bail!("on_event={} is not a program that can be run; give the path of an executable file", shown(program));
    }
    Ok(())
}

fn prepare_process() -> Result<Receiver<ExitCause>> {
    // A thread that died alone would leave requests unanswered for ever. What was committed is safe.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        tracing::error!("peelfs has met a bug and stops; mount the pool again, and please report this");
        std::process::abort();
    }));
    if let Ok((_, most)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, most, most);
    }
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt only sets a parameter of the allocator, under the allocator's own lock.
    unsafe {
        // Each of many threads would keep freed memory in an arena of its own.
        libc::mallopt(libc::M_ARENA_MAX, 2);
        // fuser gives each thread a buffer of just over 16 MiB, and uses little of it. In a mapping of its own the rest
        // costs nothing, where a heap would clear it. Setting this also ends the raising of the next by the allocator.
        libc::mallopt(libc::M_MMAP_THRESHOLD, 16 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 32 << 20);
    }
    let signals = SigSet::from_iter([Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP]);
    signals.thread_block()?;
    let (sender, receiver) = crossbeam_channel::bounded(1);
    thread::Builder::new()
        .name("signals".into())
        .spawn(move || signals.wait().map(|_| sender.send(ExitCause::Signal)))?;
    Ok(receiver)
}

/// Opens the pool. While disks are missing it tries again until `wait` is over, without writing anything.
fn open(
    disks: &dyn Fn() -> Result<Vec<PathBuf>>,
    mountpoint: &Path,
    options: &PoolOptions,
    wait: Duration,
    signals: &Receiver<ExitCause>,
    warn: &dyn Fn(String),
) -> Result<Arc<Pool>> {
    let began = Instant::now();
    loop {
        let named = disks().and_then(|paths| Ok(media(&paths)?));
        let index = options.store.index.directory.as_deref();
        prepare_mountpoint(mountpoint, named.as_deref().unwrap_or_default(), index)?;
        if began.elapsed() >= wait || named.as_ref().is_ok_and(|media| Pool::is_complete(media, options)) {
            return open_or_wait(&named?, options, signals, warn);
        }
        let _ = sd_notify::notify(&[NotifyState::Status("waiting for disks")]);
        pause(signals, ARRIVAL_CHECK_PERIOD)?;
    }
}

fn warnings(pool: &Pool, options: &MountOptions) -> Vec<String> {
    let mut warnings = Vec::new();
    let away = pool.reporter.away();
    if !away.is_empty() {
        warnings.push(format!("the pool is degraded: {}; `peelfs status` says what to do", away.join(", ")));
    }
    if options.force && !away.is_empty() {
        warnings.push("`force` has declared the missing disks gone for good; replace them".into());
    }
    if let Some(reason) = pool.reporter.read_only_reason().filter(|_| !options.kernel.read_only) {
        warnings.push(format!("the pool is mounted read-only: {reason}"));
    }
    warnings.extend(pool.reporter.index_warning());
    warnings.extend(pool.reporter.schedule_warnings());
    warnings.extend(pool.settings.alerts_warning());
    warnings
}

/// Mounts the pool on the disks that `disks` lists, and serves it until it is unmounted or a signal comes.
pub fn serve(
    source: &[OsString],
    disks: &dyn Fn() -> Result<Vec<PathBuf>>,
    (names, key): (Names, KeySource),
    mountpoint: &Path,
    options: &MountOptions,
    notice: Arc<dyn Fn(Notice) + Send + Sync>,
) -> Result<()> {
    let signals = prepare_process()?;
    let mountpoint = resolve(mountpoint);
    check_fuse()?;
    options.on_event.as_deref().map(check_hook).transpose()?;
    let alerts = Alerts::new(options.on_event.clone(), &mountpoint);
    let mut pool_options = options.pool_options();
    let indexing = notice.clone();
    pool_options.store.index.progress = Some(Arc::new(move |done, total| {
        let _ = sd_notify::notify(&[
            NotifyState::Status("rebuilding the index"),
            NotifyState::ExtendTimeoutUsec(60_000_000),
        ]);
        indexing(Notice::Indexing(done, total));
    }));
    pool_options.events = alerts.sink();
    (pool_options.names, pool_options.key) = (Some(names), key);
    let pool =
        open(disks, &mountpoint, &pool_options, options.wait, &signals, &|warning| notice(Notice::Warning(warning)))?;
    // This is the last holder of the passphrase, which is overwritten as it goes.
    drop(pool_options);
    alerts.duty().into_iter().for_each(|duty| pool.reporter.add_duty("alert", duty));

    let mut source = source.iter().map(|disk| shown(disk.as_ref())).collect::<Vec<_>>().join(":");
    if source.len() > MAX_SOURCE_LEN || source.contains([',', '\\']) {
        source = "peelfs".into();
    }
    let mut control = None;
    let served = run(&pool, &source, &mountpoint, options, &signals, |listening| {
        control = Some(listening);
        warnings(&pool, options).into_iter().for_each(|warning| notice(Notice::Warning(warning)));
        notice(Notice::Ready);
    });
    let _ = sd_notify::notify(&[NotifyState::Stopping]);
    let collected = served.as_ref().map_or(Ok(()), Clone::clone);
    let closed = pool.close().and(collected).map_err(|error| format!("the last changes could not be saved: {error}"));
    alerts.drain();
    control.inspect(|control| control.end(closed.clone()));
    tracing::info!("{} is unmounted", shown(&mountpoint));
    served.and(closed.map_err(|message| anyhow!(message)))
}

/// Serves the mount until it ends. The inner result says whether the last stores into mappings were kept.
fn run(
    pool: &Arc<Pool>,
    source: &str,
    mountpoint: &Path,
    options: &MountOptions,
    signals: &Receiver<ExitCause>,
    ready: impl FnOnce(Arc<Control>),
) -> Result<Result<(), Error>> {
    let kernel = crate::fuse::KernelOptions { read_only: !pool.is_open_for_writing(), ..options.kernel.clone() };
    let session = crate::fuse::mount(pool.fs.clone(), source, mountpoint, &kernel).map_err(|error| {
        let cause = format!("FUSE cannot mount {}: {}", shown(mountpoint), error.to_string().trim().replace('\n', " "));
        if nix::unistd::geteuid().is_root() {
            anyhow!("{cause}; in a container, add `--cap-add SYS_ADMIN`")
        } else if cause.contains("user_allow_other") {
            anyhow!("{cause}; have root add a line `user_allow_other` there, or leave out allow_other and allow_root")
        } else {
            anyhow!("{cause}; install fuse3, and mount on a directory of your own")
        }
    })?;
    let mount = Mount::at(mountpoint).context("the mount is not in /proc/self/mountinfo")?;
    let control = Control::listen(pool.clone(), mount.clone(), options.clone(), session.connection()?)
        .context("the control socket cannot be opened")?;
    // Only root may, and without it reads are merely slower.
    let _ = std::fs::write(mount.in_sysfs().join("read_ahead_kb"), READAHEAD_KIB);
    Buf::give_way_beyond(options.cache.saturating_sub(MountOptions::default().cache) as usize);
    pool.start(Schedule::default())?;
    crate::bucket::remember_working_directory();
    std::env::set_current_dir("/")?;
    let mappings = session.mappings.clone();
    let connection = session.connection()?;
    let (sender, unmounted) = crossbeam_channel::bounded(1);
    thread::Builder::new().name("session".into()).spawn(move || {
        if let Err(error) = session.run() {
            tracing::error!("the connection to the kernel failed: {error}");
        }
        sender.send(ExitCause::Unmounted)
    })?;
    mountpoint.metadata().context("the mount does not answer")?;
    pool.settings.note_alerts(options.on_event.is_some());
    tracing::info!("{} is mounted", shown(mountpoint));
    let _ = sd_notify::notify(&[NotifyState::Ready, NotifyState::Status("mounted")]);
    ready(control.clone());

    let end = crossbeam_channel::select! { recv(signals) -> end => end, recv(unmounted) -> end => end };
    control.stop();
    if !matches!(end, Ok(ExitCause::Signal)) {
        return Ok(Ok(()));
    }
    let own_mounts = || Mount::all().into_iter().filter(|other| other.device == mount.device);
    // It only starts the write-back. What it misses, as when the mount is in another namespace, is collected anyway.
    let hasten = || _ = own_mounts().find_map(|mount| File::open(mount.point).ok()).map(nix::unistd::syncfs);
    let collected = mappings.close(hasten);
    // If it has been unmounted too, its device number may be another mount's by now.
    if unmounted.recv_timeout(UNMOUNT_TIMEOUT).is_err() && !connection.has_ended() {
        for mount in own_mounts().rev() {
            if let Err(error) = unmount(&mount.point, true) {
                tracing::warn!("{error}");
            }
        }
    }
    Ok(collected)
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    #[test]
    fn a_panic_in_any_thread_ends_the_process_loudly() {
        const CHILD: &str = "PEELFS_TEST_PANIC";
        if std::env::var_os(CHILD).is_some() {
            setrlimit(Resource::RLIMIT_CORE, 0, 0).unwrap();
            prepare_process().unwrap();
            let _ = thread::spawn(|| panic!("on purpose")).join();
            return;
        }
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        let ended = child.args(["--nocapture", "a_panic_in_any_thread"]).env(CHILD, "1").output().unwrap();
        assert_eq!(ended.status.signal(), Some(libc::SIGABRT));
        assert!(String::from_utf8_lossy(&ended.stderr).contains("on purpose"));
    }
}
