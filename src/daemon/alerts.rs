//! Telling the operator of events: in the log, and through the program of `on_event`.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::unistd::Pid;

use crate::text::shown;
use crate::upkeep::{Event, EventSink};

/// Events past this many, waiting for the program, are only logged.
const MOST_WAITING: usize = 256;
/// A program that runs longer is killed, so that it cannot hold up the next alarm.
const LONGEST_RUN: Duration = Duration::from_secs(60);

enum Message {
    Event(Event),
    /// Dropped when all before it have been delivered.
    Barrier(#[expect(dead_code)] Sender<()>),
}

pub struct Alerts(Option<Sender<Message>>);

impl Alerts {
    /// Events go to `program` one at a time, in order, on a thread that nothing waits for.
    pub fn new(program: Option<PathBuf>, mountpoint: &Path) -> Alerts {
        Alerts(program.map(|program| {
            let (sender, receiver) = crossbeam_channel::bounded(MOST_WAITING);
            let mountpoint = shown(mountpoint);
            thread::spawn(move || {
                for message in receiver {
                    if let Message::Event(event) = message
                        && let Err(error) = run(&program, &mountpoint, &event)
                    {
                        tracing::warn!("{} failed: {error}", shown(&program));
                    }
                }
            });
            sender
        }))
    }

    pub fn sink(&self) -> EventSink {
        let sender = self.0.clone();
        Arc::new(move |event| {
            if event.alarming {
                tracing::warn!("{}", event.message)
            } else {
                tracing::info!("{}", event.message)
            }
            sender.iter().for_each(|sender| drop(sender.try_send(Message::Event(event.clone()))));
        })
    }

    /// Waits a little for the events that have not been delivered.
    pub fn drain(&self) {
        let (done, waiting) = crossbeam_channel::bounded(0);
        if self.0.as_ref().is_some_and(|sender| sender.try_send(Message::Barrier(done)).is_ok()) {
            let _ = waiting.recv_timeout(Duration::from_secs(2));
        }
    }
}

fn run(program: &Path, mountpoint: &str, event: &Event) -> std::io::Result<()> {
    let (id, path) = event.disk.as_ref().map(|(id, path)| (id.to_string(), shown(path))).unwrap_or_default();
    let variables = [
        ("PEELFS_EVENT", event.name),
        ("PEELFS_MESSAGE", &event.message),
        ("PEELFS_MOUNTPOINT", mountpoint),
        ("PEELFS_DISK", &path),
        ("PEELFS_DISK_ID", &id),
        ("PEELFS_JOB", event.job.unwrap_or_default()),
    ];
    let mut command = Command::new(program);
    command.arg(event.name).envs(variables).env_remove("NOTIFY_SOCKET").env_remove(super::background::DETACHED);
    // SAFETY: setting the signal mask is safe between fork and exec. The program would inherit the daemon's.
    unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) };
    let mut child = command.stdin(Stdio::null()).stdout(std::io::stderr()).process_group(0).spawn()?;
    let began = Instant::now();
    while began.elapsed() < LONGEST_RUN {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(std::io::Error::other(status.to_string())),
            None => thread::sleep(Duration::from_millis(10)),
        }
    }
    killpg(Pid::from_raw(child.id() as i32), Signal::SIGKILL)?;
    child.wait()?;
    Err(std::io::ErrorKind::TimedOut.into())
}
