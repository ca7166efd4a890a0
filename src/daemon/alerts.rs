//! Telling the operator of events: in the log, and through the program of `on_event`.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::thread;

use crossbeam_channel::Sender;
use nix::errno::Errno;
use nix::sys::signal::{SigSet, Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;
use parking_lot::Mutex;

use crate::text::shown;
use crate::timed::within;
use crate::timeouts::{HOOK_TIMEOUT, LAST_ALERT_TIMEOUT};
use crate::upkeep::{Duty, Event, EventSink};

/// Events past this many, waiting for the program, are only logged.
const MAX_WAITING: usize = 256;

enum Message {
    Event(Event),
    /// Dropped when all before it have been delivered.
    Barrier(#[expect(dead_code)] Sender<()>),
}

/// The program of `on_event`, and what it has failed to deliver.
struct Hook {
    program: PathBuf,
    mountpoint: String,
    /// The last event that was not delivered, and why. An alarm is not displaced by news that is none.
    undelivered: Mutex<Option<(Event, String)>>,
}

pub fn is_executable(program: &Path) -> bool {
    program.metadata().is_ok_and(|stat| stat.is_file() && stat.permissions().mode() & 0o111 != 0)
}

impl Hook {
    fn note_undelivered(&self, event: Event, cause: String) {
        let mut undelivered = self.undelivered.lock();
        if event.alarming || undelivered.as_ref().is_none_or(|(last, _)| !last.alarming) {
            *undelivered = Some((event, cause));
        }
    }

    /// Says whether the program took it.
    fn try_deliver(&self, event: Event) -> bool {
        let Err(error) = run(&self.program, &self.mountpoint, &event) else { return true };
        tracing::warn!("{} failed: {error}", shown(&self.program));
        self.note_undelivered(event, error.to_string());
        false
    }

    /// A program may well succeed at ignoring one event and fail at sending another. So it counts as working only once
    /// it has taken the event that it failed on. That comes first, to keep the order.
    fn deliver(&self, event: Event) {
        let missed = self.undelivered.lock().clone();
        if let Some((missed, _)) = missed
            && self.try_deliver(missed.clone())
        {
            self.undelivered.lock().take_if(|(last, _)| last.message == missed.message);
        }
        self.try_deliver(event);
    }
}

impl Duty for Hook {
    fn lapse(&self) -> Option<String> {
        let undelivered = self.undelivered.lock().clone();
        let cause = match undelivered {
            Some((event, cause)) => format!("has failed on `{}` ({cause})", event.name),
            None if is_executable(&self.program) => return None,
            None => "cannot be run".into(),
        };
        Some(format!(
            "no alert is sent, since {} {cause}; mend it, and give it an event with `peelfs repair`",
            shown(&self.program)
        ))
    }
}

pub struct Alerts(Option<(Sender<Message>, Arc<Hook>)>);

impl Alerts {
    /// Events go to `program` one at a time, in order, on a thread that nothing waits for.
    pub fn new(program: Option<PathBuf>, mountpoint: &Path) -> Alerts {
        Alerts(program.map(|program| {
            let (sender, receiver) = crossbeam_channel::bounded(MAX_WAITING);
            let hook = Arc::new(Hook { program, mountpoint: shown(mountpoint), undelivered: Mutex::default() });
            let shared = hook.clone();
            thread::spawn(move || {
                for message in receiver {
                    if let Message::Event(event) = message {
                        shared.deliver(event);
                    }
                }
            });
            (sender, hook)
        }))
    }

    /// What tells the status that alerts are not being sent.
    pub fn duty(&self) -> Option<Arc<dyn Duty>> {
        self.0.as_ref().map(|(_, hook)| hook.clone() as Arc<dyn Duty>)
    }

    pub fn sink(&self) -> EventSink {
        let queue = self.0.clone();
        Arc::new(move |event| {
            if event.alarming {
                tracing::warn!("{}", event.message)
            } else {
                tracing::info!("{}", event.message)
            }
            if let Some((sender, hook)) = &queue
                && sender.try_send(Message::Event(event.clone())).is_err()
            {
                hook.note_undelivered(event, "too many were waiting for it".into());
            }
        })
    }

    /// Waits a little for the events that have not been delivered.
    pub fn drain(&self) {
        let (done, waiting) = crossbeam_channel::bounded(0);
        if self.0.as_ref().is_some_and(|(sender, _)| sender.try_send(Message::Barrier(done)).is_ok()) {
            let _ = waiting.recv_timeout(LAST_ALERT_TIMEOUT);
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
    let pid = Pid::from_raw(child.id() as i32);
    // It is not reaped yet, so its id cannot become another process's before it is killed.
    let await_exit =
        move || while waitid(Id::Pid(pid), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT) == Err(Errno::EINTR) {};
    if within("hook", HOOK_TIMEOUT, await_exit).is_none() {
        killpg(pid, Signal::SIGKILL)?;
        child.wait()?;
        return Err(std::io::ErrorKind::TimedOut.into());
    }
    let status = child.wait()?;
    if status.success() { Ok(()) } else { Err(std::io::Error::other(status.to_string())) }
}
