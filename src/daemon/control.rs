//! The daemon's end of the control socket: one request a connection, as lines of JSON.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::address::{SocketName, is_trusted};
use super::backups::{self, BackupRequest};
use super::lines::{Reply, is_waiting, send};
use super::requests::{Request, execute};
use super::{Mount, MountOptions, snapshots};
use crate::error::Error;
use crate::fuse::Connection;
use crate::pool::Pool;
use crate::text::shown;
use crate::timed::Timed;
use crate::timeouts::{ACCEPT_RETRY, REQUEST_TIMEOUT};

const MAX_REQUEST_LEN: u64 = 1 << 20;
/// Each has a thread, until its request is answered.
const MAX_CLIENTS: usize = 256;
/// With more, none may wait for a job. So room is left to watch the jobs, to stop them, and to unmount.
const MAX_JOB_CLIENTS: usize = MAX_CLIENTS / 2;

/// What a command can ask about the mount, where a [`Request`] is about the pool.
#[derive(Serialize, Deserialize)]
pub enum MountRequest {
    /// Answered with the mount point, or with null once the daemon is ending.
    Serving,
    /// Checks the options of a remount, and makes the pool writable unless they say `ro`.
    PrepareRemount(Vec<OsString>),
    /// The differences between two snapshots, or from one to now. They come in parts.
    Diff(OsString, Option<OsString>),
    /// Answered with [`Reply::Waiting`], and then as `backups.rs` says.
    Backup(BackupRequest),
}

#[derive(Deserialize)]
#[serde(untagged)]
pub(crate) enum Heard {
    Mount(MountRequest),
    Pool(Request),
}

/// Reads a request, or gives the reason to refuse it.
pub(crate) fn hear(source: impl Read) -> io::Result<Result<Heard, &'static str>> {
    let mut line = Vec::new();
    if BufReader::new(source.take(MAX_REQUEST_LEN + 1)).read_until(b'\n', &mut line)? as u64 > MAX_REQUEST_LEN {
        return Ok(Err("the request is longer than the 1 MiB that a daemon takes; name fewer things at a time"));
    }
    let unknown = "the daemon does not know this request; unmount and mount the pool to bring it up to this version";
    Ok(serde_json::from_slice(&line).or(Err(unknown)))
}

fn too_many() -> Reply {
    Reply::Failed("the daemon has too many commands at once; wait for some of them, or their jobs, to end".into())
}

fn too_late() -> Reply {
    Reply::Failed("the daemon that was asked is ending, and has done nothing; run this again".into())
}

pub struct Control {
    address: SocketName,
    pool: Arc<Pool>,
    mount: Mount,
    options: MountOptions,
    connection: Connection,
    clients: AtomicUsize,
    is_stopping: AtomicBool,
    remounting: Mutex<()>,
    ending: Mutex<Ending>,
}

#[derive(Default)]
struct Ending {
    waiting: Vec<UnixStream>,
    /// How the closing of the pool went, once it has.
    result: Option<Result<(), String>>,
}

fn last_word(result: &Result<(), String>) -> Reply {
    result.clone().map_or_else(Reply::Failed, |()| Reply::Done(Value::Null))
}

impl Control {
    pub fn listen(
        pool: Arc<Pool>,
        mount: Mount,
        options: MountOptions,
        connection: Connection,
    ) -> io::Result<Arc<Control>> {
        let address = SocketName::new(pool.id(), &mount);
        let listeners = address.listen()?;
        let (clients, is_stopping, remounting, ending) = Default::default();
        let control =
            Arc::new(Control { address, pool, mount, options, connection, clients, is_stopping, remounting, ending });
        for listener in listeners {
            let control = control.clone();
            thread::Builder::new().name("control".into()).spawn(move || control.accept(&listener))?;
        }
        Ok(control)
    }

    fn accept(self: &Arc<Self>, listener: &UnixListener) {
        for stream in listener.incoming() {
            let Ok(stream) = stream.inspect_err(|_| thread::sleep(ACCEPT_RETRY)) else { continue };
            // Other users get no thread, and nothing that they send is read.
            if getsockopt(&stream, PeerCredentials).is_ok_and(|peer| is_trusted(peer.uid())) {
                self.admit(stream);
            }
        }
    }

    /// An error in answering concerns only its client, which has gone or sees the connection end.
    fn admit(self: &Arc<Self>, stream: UnixStream) {
        if self.clients.fetch_update(Relaxed, Relaxed, |count| (count < MAX_CLIENTS).then_some(count + 1)).is_err() {
            let _ = send(&stream, &too_many());
            return;
        }
        let control = self.clone();
        let serve = move || {
            let _ = control.answer(stream);
            control.clients.fetch_sub(1, Relaxed);
        };
        if thread::Builder::new().name("client".into()).spawn(serve).is_err() {
            self.clients.fetch_sub(1, Relaxed);
        }
    }

    fn answer(&self, stream: UnixStream) -> io::Result<()> {
        let reply = match hear(Timed::new(&stream, REQUEST_TIMEOUT))? {
            // Its command has given up on a daemon that was stopped or stuck, and has said that it failed.
            _ if !is_waiting(&stream) => return Ok(()),
            Err(refusal) => Reply::Failed(refusal.into()),
            Ok(Heard::Pool(request)) if request.adds_job() && self.clients.load(Relaxed) > MAX_JOB_CLIENTS => {
                too_many()
            }
            Ok(Heard::Mount(MountRequest::Backup(_))) if self.clients.load(Relaxed) > MAX_JOB_CLIENTS => too_many(),
            Ok(Heard::Mount(MountRequest::Backup(_))) if self.connection.has_ended() => too_late(),
            Ok(Heard::Mount(MountRequest::Backup(request))) => {
                return backups::answer(&self.pool.backups, request, stream);
            }
            Ok(Heard::Mount(MountRequest::Serving)) => {
                let is_serving = !self.is_stopping.load(Relaxed) && !self.connection.has_ended();
                Reply::Done(json!(is_serving.then_some(self.mount.point.as_os_str())))
            }
            Ok(Heard::Mount(MountRequest::PrepareRemount(lists))) => last_word(&self.prepare_remount(&lists)),
            Ok(Heard::Mount(MountRequest::Diff(old, new))) => {
                let part = |some| send(&stream, &Reply::Part(some)).map_err(|error| Error::Failed(error.to_string()));
                last_word(&snapshots::diff(&self.pool.fs, &old, new.as_ref(), part).map_err(|error| error.to_string()))
            }
            Ok(Heard::Pool(Request::AwaitEnd)) => {
                let mut ending = self.ending.lock();
                // Each unmount that finds the pool in use leaves a connection behind.
                ending.waiting.retain(is_waiting);
                if ending.waiting.len() >= MAX_CLIENTS {
                    return send(&stream, &too_many());
                }
                send(&stream, &Reply::Waiting)?;
                let Some(result) = &ending.result else {
                    ending.waiting.push(stream);
                    return Ok(());
                };
                last_word(result)
            }
            // It may be meant for another pool, whose mount has got the device number since. These two do no harm.
            Ok(Heard::Pool(request))
                if self.connection.has_ended() && !matches!(request, Request::Sync | Request::Status) =>
            {
                too_late()
            }
            // A job goes on when its client has gone.
            Ok(Heard::Pool(request)) => execute(&self.pool, Some(&self.mount.point), &request, |progress| {
                drop(send(&stream, &Reply::Progress(progress)))
            })
            .map_or_else(|error| Reply::Failed(error.to_string()), Reply::Done),
        };
        send(&stream, &reply)
    }

    fn prepare_remount(&self, lists: &[OsString]) -> Result<(), String> {
        self.options.check_remount(self.pool.settings.in_force(), lists)?;
        if MountOptions::parse(lists)?.kernel.read_only {
            return Ok(());
        }
        let _remounting = self.remounting.lock();
        if self.is_stopping.load(Relaxed) {
            return Err("the daemon is ending; mount the pool again".into());
        }
        self.pool.make_writable().map_err(|error| format!("{} stays read-only: {error}", shown(&self.mount.point)))
    }

    /// Notes that the daemon is ending. It waits for a remount, so that the pool does not begin to write as it closes.
    pub fn stop(&self) {
        self.is_stopping.store(true, Relaxed);
        drop(self.remounting.lock());
    }

    /// Tells those who wait how the closing of the pool went.
    pub fn end(&self, result: Result<(), String>) {
        let mut ending = self.ending.lock();
        ending.waiting.drain(..).for_each(|stream| drop(send(&stream, &last_word(&result))));
        ending.result = Some(result);
        self.address.unlink();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::crypto::{Cost, KeyRing};
    use crate::daemon::SnapshotRequest;
    use crate::damage::{damaged, seeded};

    fn requests() -> [String; 4] {
        let (_, ring) = KeyRing::create(&b"key".to_vec().into(), Cost { memory_kib: 8, passes: 1 }, 0).unwrap();
        [
            json!(Request::SetKeyRing { replaces: u64::MAX, ring }),
            json!(MountRequest::Diff("old".into(), Some("new".into()))),
            json!(Request::Snapshot(SnapshotRequest::Delete(vec!["one".into(), "two".into()]))),
            json!(Request::Reshape { tolerate: Some(2), locality: None }),
        ]
        .map(|request| format!("{request}\n"))
    }

    #[test]
    fn a_request_is_understood_and_an_endless_one_is_refused() {
        assert!(requests().iter().all(|line| hear(line.as_bytes()).unwrap().is_ok()));
        assert!(hear(io::repeat(b' ')).unwrap().is_err_and(|refusal| refusal.contains("1 MiB")));
        assert!(hear(io::repeat(b'[').take(MAX_REQUEST_LEN)).unwrap().is_err());
    }

    proptest! {
        #![proptest_config(seeded(1000))]
        #[test]
        fn a_damaged_request_gets_an_answer_and_one_cut_short_is_refused(line in damaged(requests().into_iter().skip(1))) {
            let heard = hear(&line[..]);
            prop_assert!(heard.is_ok());
            if !line.contains(&b'}') {
                prop_assert!(heard?.is_err());
            }
        }
    }
}
