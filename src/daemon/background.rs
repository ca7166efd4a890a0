//! Starting the daemon in the background.
//!
//! The command runs itself again, since a process with threads cannot safely fork, and hears through a pipe how the
//! mount is going.

use std::fs::{self, DirBuilder, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::process::{Child, ChildStdin, Command, Stdio};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use super::options::state_directory;
use crate::crypto::Passphrase;
use crate::pool::KeySource;

/// Set in the environment of the process that is to be the daemon.
pub(super) const DETACHED: &str = "PEELFS_DETACHED";
/// A longer log is set aside at the next mount, in place of the one before.
const MAX_LOG_LEN: u64 = 4 << 20;

/// What a daemon has to say while it starts.
#[derive(Serialize, Deserialize)]
pub enum Notice {
    /// The bytes done and the bytes in all of rebuilding the index.
    Indexing(u64, u64),
    Warning(String),
    /// It reads the key from its standard input, since it has no terminal: a byte that says whether it was typed, then the key.
    NeedsKey,
    Ready,
    Failed(String),
}

pub fn is_detached() -> bool {
    std::env::var_os(DETACHED).is_some()
}

/// Opening it can hang, and a process cannot end while one of its threads does. So only the daemon does that.
pub fn open_log() -> Option<File> {
    let directory = state_directory()?;
    DirBuilder::new().recursive(true).mode(0o700).create(&directory).ok()?;
    let path = directory.join("peelfs.log");
    if fs::metadata(&path).is_ok_and(|log| log.len() > MAX_LOG_LEN) {
        let _ = fs::rename(&path, directory.join("peelfs.log.old"));
    }
    // In a directory that others may write to, one of them could have put a pipe there, or a file that they hold a lease on.
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let log = File::options().append(true).create(true).mode(0o600).custom_flags(flags).open(path).ok()?;
    log.metadata().is_ok_and(|stat| stat.is_file() && super::is_trusted(stat.uid())).then_some(log)
}

fn reap(daemon: &mut Child) {
    super::process::await_exit(daemon.id() as i32);
    let _ = daemon.try_wait();
}

/// Runs this same command as a daemon, and returns once it is ready.
pub fn spawn(key: &KeySource, mut notice: impl FnMut(Notice)) -> Result<()> {
    let mut command =
        Command::new(std::env::current_exe().context("the program cannot find itself; is /proc mounted?")?);
    command.args(std::env::args_os().skip(1)).env(DETACHED, "1").stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut daemon = command.stderr(Stdio::null()).spawn().context("the daemon cannot be started")?;
    for line in daemon.stdout.take().into_iter().flat_map(|pipe| BufReader::new(pipe).lines()) {
        match serde_json::from_str(&line?)? {
            Notice::Ready => return Ok(()),
            Notice::NeedsKey => {
                let (pipe, key) = (daemon.stdin.take(), (key.ask)());
                // Without a key, the daemon ends on finding the pipe empty.
                let send = |(mut pipe, key): (ChildStdin, &Passphrase)| {
                    pipe.write_all(&[key.is_typed.into()]).and_then(|()| pipe.write_all(&key.given))
                };
                pipe.zip(key.as_ref().ok()).map(send).transpose()?;
                key.inspect_err(|_| reap(&mut daemon))?;
            }
            Notice::Failed(message) => {
                reap(&mut daemon);
                bail!(message);
            }
            other => notice(other),
        }
    }
    bail!("the daemon ended while it was starting ({}); mount with --foreground to see why", daemon.wait()?)
}
