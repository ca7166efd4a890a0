//! `peelfs backup`, `send`, `receive` and `promote`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Result, anyhow, bail};

use super::output::{Bar, print, print_json, tell, warn};
use super::pool::PoolHandle;
use super::remote::{Target, open_receiver, refuse};
use super::secret::KeyFile;
use super::{Exit, UsageError};
use crate::backup::wire::{FrameReader, Message};
use crate::backup::{BackupOrder, BackupReport};
use crate::daemon::{BackupRequest, Client, Mount, Request, SendOrder, send_stream, watch_over, widen};
use crate::pool::{Access, Status};
use crate::text::{count, parse_duration, parse_size, printable, shown, shown_bytes, size};

/// The bytes that are passed on at a time.
const RELAY_LEN: usize = 256 << 10;

#[derive(clap::Args)]
pub struct BackupArgs {
    /// Where the pool to back up is mounted
    mountpoint: PathBuf,
    /// Where the pool to receive it is mounted: an empty one, or an earlier backup
    #[arg(value_name = "[HOST:]MOUNTPOINT")]
    target: OsString,
    /// The command that reaches HOST, with any options [default: ssh]
    #[arg(long, value_name = "COMMAND")]
    ssh: Option<OsString>,
    /// Send nothing, but read and compare the last snapshot that both pools have
    #[arg(long)]
    verify: bool,
    /// The most bytes to send in a second, such as 10M
    #[arg(long, value_name = "RATE", value_parser = rate)]
    limit: Option<u64>,
    /// Send only this snapshot, instead of a new one and those before it
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
    /// Have status warn if this target gets no backup for so long, or never with off; it is remembered [default: 2d]
    #[arg(long, value_name = "TIME", value_parser = overdue)]
    overdue: Option<u64>,
    /// Give this target up: stop warning of it, and free the snapshot that is held for it
    #[arg(long, conflicts_with_all = ["verify", "limit", "snapshot", "overdue", "json"])]
    forget: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
#[command(override_usage = "peelfs send [OPTIONS] <POOL>... <SNAPSHOT> > STREAM")]
pub struct SendArgs {
    /// The mount point, or the disks of a pool that is not mounted
    #[arg(required = true)]
    pool: Vec<OsString>,
    /// The snapshot to send
    snapshot: OsString,
    /// Send only what has changed since this older snapshot, which the receiver must have
    #[arg(long, value_name = "SNAPSHOT")]
    from: Option<OsString>,
    /// The most bytes to write in a second, such as 10M
    #[arg(long, value_name = "RATE", value_parser = rate)]
    limit: Option<u64>,
    #[command(flatten)]
    key: KeyFile,
}

#[derive(clap::Args)]
pub struct ReceiveArgs {
    /// Where the pool is mounted: an empty one, or an earlier backup
    mountpoint: PathBuf,
    /// Answer a `peelfs backup` on standard output; this is what it runs over ssh
    #[arg(long)]
    serve: bool,
    /// Read no stream, but give up a snapshot that has arrived in part, and free its space
    #[arg(long, conflicts_with = "serve")]
    abort: bool,
}

fn rate(text: &str) -> Result<u64, &'static str> {
    let bytes = parse_size(text.strip_suffix("/s").unwrap_or(text));
    bytes.filter(|bytes| *bytes > 0).ok_or("give the bytes of a second, such as 500K or 10M")
}

fn overdue(text: &str) -> Result<u64, &'static str> {
    let seconds = if text == "off" { Some(0) } else { parse_duration(text).map(|time| time.as_secs().max(1)) };
    seconds.ok_or("give a duration, such as 2d, or off")
}

pub fn backup(arguments: BackupArgs) -> Result<Exit> {
    let BackupArgs { mountpoint, target, ssh, verify, limit, snapshot, overdue, forget, json } = arguments;
    let target = Target::parse(&target)?;
    if !mountpoint.exists() && matches!(Target::parse(mountpoint.as_os_str()), Ok(Target::Remote { .. })) {
        bail!(UsageError("the source must be mounted on this machine; run the command on the one that has it".into()));
    }
    let source = Client::of_mount(Mount::expected_at(&mountpoint)?)?;
    if forget {
        return source.call(&Request::ForgetTarget(target.name()), |_| ()).map(|()| Exit::Done);
    } else if matches!(&target, Target::Local(path) if Mount::at(path).is_some_and(|it| it.device == source.mount.device))
    {
        bail!(UsageError(format!("{} is the source itself; name another pool as the target", shown(&mountpoint))));
    }
    let order =
        BackupOrder { target: target.name(), snapshot: snapshot.map(OsString::into_vec), verify, limit, overdue };
    let (link, _tunnel) = target.connect(ssh.as_deref())?;
    source.mount.write_pages();
    let bar = Bar::default();
    let report = source.transfer(BackupRequest::BackUp(order), link, |progress| bar.show_job(&progress))?;
    bar.clear();
    report.warnings.iter().for_each(warn);
    if json {
        print_json(&report)?;
    } else {
        print(if verify { comparison(&report) } else { summary(&report) })?;
    }
    if report.differing_files > 0 {
        bail!(
            "the two pools differ in {}; scrub both, then write each such file afresh in the source, back up and compare again",
            count(report.differing_files as usize, "file")
        );
    }
    Ok(Exit::Done)
}

fn summary(report: &BackupReport) -> String {
    let (name, sent) = (printable(&report.snapshot), size(report.sent_bytes));
    let mut lines = vec![match report.sent_snapshots.len() {
        0 => format!("the target has {name} already"),
        1 => format!("sent {name}: {sent}"),
        all => format!("sent {name} and {} before it: {sent}", count(all - 1, "snapshot")),
    }];
    lines.extend(report.left_out.iter().map(|path| format!("left out: {}", printable(path))));
    lines.join("\n")
}

fn comparison(report: &BackupReport) -> String {
    let mut lines =
        Vec::from_iter(report.differences.iter().map(|it| format!("{} {}", it.problem, printable(&it.path))));
    let outcome =
        if report.differing_files == 0 { "all the same".into() } else { format!("{} not", report.differing_files) };
    let files = count(report.verified_files as usize, "file");
    lines.push(format!("compared {files} of {}: {outcome}", printable(&report.snapshot)));
    lines.join("\n")
}

/// One of the standard streams, without the buffer that would hold back the end of a frame.
fn unbuffered(stream: impl AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}

/// Passes bytes on until `source` ends. It says which of the two failed: true for the source.
fn relay(mut source: impl Read, mut sink: impl Write) -> Result<(), (bool, io::Error)> {
    let mut buffer = vec![0; RELAY_LEN];
    loop {
        match source.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(len) => sink.write_all(&buffer[..len]).map_err(|error| (false, error))?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err((true, error)),
        }
    }
}

pub fn send(SendArgs { pool, snapshot, from, limit, key }: SendArgs) -> Result<()> {
    if io::stdout().is_terminal() {
        bail!(UsageError("a stream is not for a terminal; send it into a pipe or a file".into()));
    }
    let (order, output, bar) = (SendOrder { snapshot, from, limit }, unbuffered(io::stdout())?, Bar::default());
    let report = match &PoolHandle::reach(&pool, Access::Read, key.source())? {
        PoolHandle::Opened(pool) => {
            let progress = |progress| {
                bar.show_job(&progress);
                true
            };
            watch_over("send", |watch| send_stream(&pool.backups, &order, &output, watch), progress, || ())?
        }
        // The daemon does not get the output itself, which may be a file of its own pool.
        PoolHandle::Mounted(client) => thread::scope(|scope| {
            let (ours, theirs) = UnixStream::pair()?;
            let relaying = scope.spawn(move || relay(ours, output));
            let report = client.transfer(BackupRequest::Send(order), theirs, |progress| bar.show_job(&progress));
            match relaying.join() {
                // The cause is left out of the chain, since a closed pipe would pass for success.
                Ok(Err((_, error))) => Err(anyhow!("the stream cannot be written: {error}")),
                _ => report,
            }
        })?,
    };
    bar.clear();
    report.left_out.iter().for_each(|path| tell(format_args!("left out: {path}")));
    Ok(())
}

/// Passes standard input to `link` on a thread that is left behind if the daemon stops listening.
fn feed(link: &UnixStream, on_progress: impl Fn(u64) + Send + 'static) -> Result<()> {
    struct Counted<F>(File, u64, F);
    impl<F: Fn(u64)> Read for Counted<F> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            let len = self.0.read(buffer)?;
            self.1 += len as u64;
            self.2(self.1);
            Ok(len)
        }
    }
    widen(link);
    let (input, link) = (Counted(unbuffered(io::stdin())?, 0, on_progress), link.try_clone()?);
    thread::Builder::new().spawn(move || {
        if let Err((true, error)) = relay(input, &link) {
            warn(format_args!("the stream cannot be read: {error}"));
        }
        link.shutdown(Shutdown::Write)
    })?;
    Ok(())
}

/// Joins the standard streams to the daemon, for a `peelfs backup` at their other end, which reports all errors.
fn serve(mountpoint: &Path) -> Result<Exit> {
    let output = unbuffered(io::stdout())?;
    match open_receiver(mountpoint) {
        Ok(link) => feed(&link, |_| ()).map(|()| if relay(&link, output).is_ok() { Exit::Done } else { Exit::Failed }),
        Err(error) => refuse(output, &error).map(|()| Exit::Failed).map_err(|_| error),
    }
}

pub fn receive(ReceiveArgs { mountpoint, serve: is_serving, abort }: ReceiveArgs) -> Result<Exit> {
    if abort {
        if !PoolHandle::mounted(&mountpoint)?.call(Request::AbandonArrival)? {
            tell("no snapshot had arrived in part");
        }
        return Ok(Exit::Done);
    } else if io::stdin().is_terminal() {
        bail!(UsageError("a stream does not come from a terminal; give it through a pipe or from a file".into()));
    } else if is_serving {
        return serve(&mountpoint);
    }
    let (link, bar) = (open_receiver(&mountpoint)?, std::sync::Arc::new(Bar::default()));
    let (total, shown_bar) = (unbuffered(io::stdin())?.metadata()?.len(), bar.clone());
    // The length of a pipe is not known, and `send` shows the progress there.
    feed(&link, move |done| {
        if done < total {
            shown_bar.show("receive", done, total)
        }
    })?;
    let (mut answers, mut is_whole) = (FrameReader::new(&link), false);
    let outcome = loop {
        match answers.receive() {
            Ok(Some((Message::Stored(name), _))) => {
                bar.clear();
                is_whole = true;
                print(shown_bytes(&name))?;
            }
            Ok(Some((Message::Refused(why), _))) => break Err(anyhow!(why)),
            Ok(Some(_)) => is_whole = false,
            Ok(None) if is_whole => break Ok(Exit::Done),
            _ => break Err(anyhow!("the daemon has ended before the stream did")),
        }
    };
    bar.clear();
    outcome
}

pub fn promote(mountpoint: &Path) -> Result<()> {
    let pool = PoolHandle::mounted(mountpoint)?;
    let before: Status = pool.call(Request::Status)?;
    if !pool.call(Request::Promote)? {
        tell(format_args!("{} is no backup, so nothing has changed", shown(mountpoint)));
    } else if let Some(replica) = before.replica.filter(|replica| replica.unfinished) {
        let files = replica.snapshot.map_or("no files".into(), |name| format!("the files of `{}`", printable(&name)));
        warn(format_args!(
            "the pool has {files}, since the next snapshot had arrived only in part; if this is a restore, repeat it before you change anything"
        ));
    }
    Ok(())
}
