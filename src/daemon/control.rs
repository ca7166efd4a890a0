//! The daemon's end of the control socket: one request a connection, as lines of JSON.
//!
//! The socket is abstract, so it leaves nothing behind and needs no directory that every user agrees on. Its name
//! says which pool and which mount it serves and since when, and ends in a random part so that nobody can take it
//! first. Anyone can connect to such a socket, so each end checks who the other is.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::requests::{Request, execute};
use crate::disk::PoolId;
use crate::pool::Pool;
use crate::upkeep::Progress;

pub const PREFIX: &str = "peelfs/";
const LONGEST_REQUEST: u64 = 1 << 20;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Progress(Progress),
    /// The request was heard, and its answer comes later.
    Waiting,
    Done(Value),
    Failed(String),
}

/// Stands for a pool in the socket's name, which everybody can see. The id itself keys the checksums.
pub fn tag(pool: PoolId) -> String {
    blake3::hash(&pool.0).to_hex()[..16].into()
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&[serde_json::to_vec(message)?, b"\n".into()].concat())
}

pub struct Control {
    pool: Arc<Pool>,
    mountpoint: PathBuf,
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
    pub fn listen(pool: Arc<Pool>, mountpoint: &Path, device: &str) -> io::Result<Arc<Control>> {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
        let name = format!("{PREFIX}{}/{device}/{now:020}/{:016x}", tag(pool.id()), fastrand::u64(..));
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        let control = Arc::new(Control { pool, mountpoint: mountpoint.into(), ending: Mutex::default() });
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
            Ok(Request::AwaitEnd) => {
                let mut ending = self.ending.lock();
                send(&stream, &Reply::Waiting)?;
                let Some(result) = &ending.result else {
                    ending.waiting.push(stream);
                    return Ok(());
                };
                last_word(result)
            }
            // A job goes on when its client has gone.
            Ok(request) => execute(&self.pool, Some(&self.mountpoint), &request, |progress| {
                drop(send(&stream, &Reply::Progress(progress)))
            })
            .map_or_else(|error| Reply::Failed(error.to_string()), Reply::Done),
        };
        send(&stream, &reply)
    }

    /// Tells those who wait how the closing of the pool went.
    pub fn end(&self, result: Result<(), String>) {
        let mut ending = self.ending.lock();
        ending.waiting.drain(..).for_each(|stream| drop(send(&stream, &last_word(&result))));
        ending.result = Some(result);
    }
}
