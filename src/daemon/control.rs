//! The daemon's end of the control socket: one request a connection, as lines of JSON.
//!
//! The socket is abstract, so it leaves nothing behind and needs no directory that every user agrees on. Its name
//! says which pool and which mount it serves, since when and where, and has a random part so that nobody can take it
//! first. Anyone can connect to such a socket, so each end checks who the other is.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::requests::{Request, execute};
use super::{Mount, MountOptions, snapshots};
use crate::disk::PoolId;
use crate::error::Error;
use crate::fuse::Connection;
use crate::pool::Pool;
use crate::text::shown;
use crate::upkeep::Progress;

const PREFIX: &str = "peelfs/";
const LONGEST_REQUEST: u64 = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(10);

/// What a command can ask about the mount, where a [`Request`] is about the pool.
#[derive(Serialize, Deserialize)]
pub enum MountRequest {
    /// Answered with the mount point, or with null once the daemon is ending.
    Serving,
    /// Checks the options of a remount, and makes the pool writable unless they say `ro`.
    PrepareRemount(Vec<OsString>),
    /// The differences between two snapshots, or from one to now. They come in parts.
    Diff(OsString, Option<OsString>),
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Heard {
    Mount(MountRequest),
    Pool(Request),
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Progress(Progress),
    /// The request was heard, and its answer comes later.
    Waiting,
    /// Some items of a long answer.
    Part(Value),
    Done(Value),
    Failed(String),
}

/// Stands for a pool in the socket's name, which everybody can see. The id itself keys the checksums.
pub fn tag(pool: PoolId) -> String {
    blake3::hash(&pool.0).to_hex()[..16].into()
}

/// Stands for a mount point in this mount namespace.
pub fn place(mountpoint: &Path) -> String {
    let namespace = std::fs::read_link("/proc/self/ns/mnt").unwrap_or_default();
    let parts = [&namespace, mountpoint].map(|part| part.as_os_str().as_encoded_bytes());
    blake3::hash(&parts.concat()).to_hex()[..16].into()
}

/// The name of a daemon's socket, and what it says.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    began: String,
    pub name: String,
    pub pool: String,
    pub device: String,
    /// Empty for a daemon of the first release.
    pub place: String,
}

impl Address {
    /// Those in this network namespace, the newest first.
    pub fn all() -> Vec<Address> {
        // The table can skip a line when other sockets close while it is read.
        let table = [(); 2].map(|()| std::fs::read("/proc/net/unix").unwrap_or_default()).concat();
        let parse = |line: &str| {
            let name = line.rsplit(' ').next()?.strip_prefix('@')?;
            let mut parts = name.strip_prefix(PREFIX)?.split('/').map(String::from);
            let (pool, device, began) = (parts.next()?, parts.next()?, parts.next()?);
            Some(Address { began, name: name.into(), pool, device, place: parts.nth(1).unwrap_or_default() })
        };
        let addresses: BTreeSet<_> = String::from_utf8_lossy(&table).lines().filter_map(parse).collect();
        addresses.into_iter().rev().collect()
    }
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&[serde_json::to_vec(message)?, b"\n".into()].concat())
}

pub struct Control {
    pool: Arc<Pool>,
    mount: Mount,
    options: MountOptions,
    connection: Connection,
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
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
        let (device, place) = (&mount.device, place(&mount.point));
        let name = format!("{PREFIX}{}/{device}/{now:020}/{:016x}/{place}", tag(pool.id()), fastrand::u64(..));
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        let (is_stopping, remounting, ending) = Default::default();
        let control = Arc::new(Control { pool, mount, options, connection, is_stopping, remounting, ending });
        let shared = control.clone();
        thread::Builder::new().name("control".into()).spawn(move || {
            for stream in listener.incoming() {
                let Ok(stream) = stream.inspect_err(|_| thread::sleep(Duration::from_millis(100))) else { continue };
                // Other users get no thread, and nothing that they send is read.
                if getsockopt(&stream, PeerCredentials)
                    .is_ok_and(|peer| peer.uid() == 0 || peer.uid() == geteuid().as_raw())
                {
                    let control = shared.clone();
                    let _ = thread::Builder::new().name("client".into()).spawn(move || control.answer(stream));
                }
            }
        })?;
        Ok(control)
    }

    fn answer(&self, stream: UnixStream) -> io::Result<()> {
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut line = String::new();
        BufReader::new((&stream).take(LONGEST_REQUEST)).read_line(&mut line)?;
        let reply = match serde_json::from_str(&line) {
            Err(_) => Reply::Failed(
                "the daemon does not know this request; unmount and mount the pool to bring it up to this version"
                    .into(),
            ),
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
                send(&stream, &Reply::Waiting)?;
                let Some(result) = &ending.result else {
                    ending.waiting.push(stream);
                    return Ok(());
                };
                last_word(result)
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
        self.options.check_remount(lists)?;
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
    }
}
