//! A command's end of the control socket.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{Pid, geteuid};
use serde_json::Value;

use super::control::{PREFIX, Reply, send, tag};
use super::mounts::unmount;
use super::{Mount, Request};
use crate::disk::PoolId;
use crate::text::shown;
use crate::upkeep::Progress;

/// How long a daemon that has closed its pool is given to leave the process table.
const EXIT_PATIENCE: Duration = Duration::from_secs(5);

pub struct Client {
    pub mount: Mount,
    socket: String,
    pid: i32,
}

/// The sockets of daemons that have served `device`, the newest first. A device number is used again as soon as it is
/// unmounted, while its last daemon may still be closing.
fn sockets(device: &str) -> Vec<String> {
    // The table can skip a line when other sockets close while it is read.
    let table = [(); 2].map(|()| std::fs::read("/proc/net/unix").unwrap_or_default()).concat();
    let parse = |line: &str| {
        let name = line.rsplit(' ').next()?.strip_prefix('@')?;
        let mut parts = name.strip_prefix(PREFIX)?.split('/');
        (parts.nth(1)? == device).then_some((parts.next()?.to_owned(), name.to_owned()))
    };
    let sockets: BTreeSet<_> = String::from_utf8_lossy(&table).lines().filter_map(parse).collect();
    sockets.into_iter().rev().map(|(_, name)| name).collect()
}

/// Connects to `socket` if it is held by whoever made the mount. Returns that process too.
fn connect(socket: &str, mount: &Mount) -> Option<(UnixStream, i32)> {
    let stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(socket).ok()?).ok()?;
    let peer = getsockopt(&stream, PeerCredentials).ok().filter(|peer| peer.uid() == mount.owner)?;
    Some((stream, peer.pid()))
}

fn receive(reader: &mut impl BufRead) -> Result<Reply> {
    let mut line = String::new();
    if reader.read_line(&mut line).unwrap_or(0) == 0 {
        bail!("the daemon ended without an answer; its log says why");
    }
    serde_json::from_str(&line).context("the daemon is of another version; unmount and mount the pool")
}

impl Client {
    fn find(mount: &Mount) -> Option<Client> {
        sockets(&mount.device)
            .into_iter()
            .find_map(|socket| Some(Client { pid: connect(&socket, mount)?.1, socket, mount: mount.clone() }))
    }

    /// Whether the daemon of `mount` has gone without unmounting. One that was killed with a thread stuck in the kernel
    /// keeps its files open, and any call on its mount would hang.
    pub fn has_died(mount: &Mount) -> bool {
        match Client::find(mount) {
            Some(client) => process_state(client.pid) == Some('Z'),
            None => matches!(nix::sys::statfs::statfs(&mount.point), Err(Errno::ENOTCONN | Errno::ECONNABORTED)),
        }
    }

    /// The daemon of `mount`.
    pub fn of_mount(mount: Mount) -> Result<Client> {
        let point = shown(&mount.point);
        if !geteuid().is_root() && geteuid().as_raw() != mount.owner {
            bail!("{point} was mounted by another user; run this as that user, or as root");
        }
        match Client::find(&mount) {
            _ if Client::has_died(&mount) => {
                bail!("the daemon of {point} has died; `peelfs mount` clears the dead mount and mounts the pool again")
            }
            Some(client) => Ok(client),
            None => bail!(
                "the daemon of {point} cannot be reached; run this in the network namespace that it was mounted in"
            ),
        }
    }

    /// The daemons that have `pool` mounted. There is more than one only if the pool was copied.
    pub fn of_pool(pool: PoolId) -> Vec<Client> {
        let prefix = format!("{PREFIX}{}/", tag(pool));
        Mount::all().iter().filter_map(Client::find).filter(|client| client.socket.starts_with(&prefix)).collect()
    }

    fn ask(&self, request: &Request) -> Result<BufReader<UnixStream>> {
        let (stream, _) = connect(&self.socket, &self.mount).context("the daemon has ended; mount the pool again")?;
        send(&stream, request).context("the daemon does not take requests from this user")?;
        Ok(BufReader::new(stream))
    }

    pub fn call(&self, request: &Request, progress: impl FnMut(Progress)) -> Result<Value> {
        outcome(&mut self.ask(request)?, progress)
    }

    /// Unmounts, and returns when all is durable and the daemon has gone.
    pub fn unmount(&self) -> Result<()> {
        if let Some(other) =
            Mount::all().iter().find(|other| other.device == self.mount.device && other.point != self.mount.point)
        {
            bail!("the pool is also mounted at {}; `umount` that first", shown(&other.point));
        }
        let mut reader = self.ask(&Request::AwaitEnd)?;
        receive(&mut reader)?;
        unmount(&self.mount.point, false)?;
        // A copy of the mount in another namespace, such as a container's, would keep the daemon for ever. One in
        // another namespace of processes has no id here.
        if self.pid > 0 {
            let _ = kill(Pid::from_raw(self.pid), Signal::SIGTERM);
        }
        let ended = outcome(&mut reader, |_| ());
        let began = Instant::now();
        while process_state(self.pid).is_some_and(|state| state != 'Z') && began.elapsed() < EXIT_PATIENCE {
            std::thread::sleep(Duration::from_millis(2));
        }
        ended.map(drop)
    }
}

fn outcome(reader: &mut impl BufRead, mut progress: impl FnMut(Progress)) -> Result<Value> {
    loop {
        match receive(reader)? {
            Reply::Progress(so_far) => progress(so_far),
            Reply::Waiting => {}
            Reply::Done(value) => return Ok(value),
            Reply::Failed(message) => bail!(message),
        }
    }
}

/// The letter that `ps` shows for a process's state, if the process exists.
fn process_state(pid: i32) -> Option<char> {
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    String::from_utf8_lossy(&stat).rsplit(')').next()?.trim_start().chars().next()
}
