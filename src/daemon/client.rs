//! A command's end of the control socket.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Read};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, UnixCredentials, getsockopt};
use nix::unistd::{Pid, geteuid};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::control::{Address, MountRequest, Reply, send, tag};
use super::mounts::unmount;
use super::{DiffEntry, Mount, Request, process};
use crate::disk::PoolId;
use crate::text::shown;
use crate::upkeep::Progress;

/// How long a daemon that has closed its pool is given to leave the process table.
const EXIT_PATIENCE: Duration = Duration::from_secs(5);
/// How long a daemon is given to say whether it still serves its mount.
const ANSWER_PATIENCE: Duration = Duration::from_secs(5);
/// The same for one that is short of descriptors.
const SHORTAGE_PATIENCE: Duration = Duration::from_secs(2);
/// Anybody can name a socket like a daemon's, and leave its queue full.
const CONNECT_PATIENCE: Duration = Duration::from_secs(2);
/// Of a daemon that another user runs, which may be any program. One's own may have millions of damaged files to name.
const LONGEST_REPLY: u64 = 64 << 20;
/// `peelfs unmount` would not understand the daemon either.
const OTHER_VERSION: &str = "the daemon is of another version; `umount` the pool, and mount it again";

pub struct Client {
    pub mount: Mount,
    address: Address,
    pid: i32,
}

/// Connects to a socket, and says who holds it.
fn connect(address: &Address) -> Option<(UnixStream, UnixCredentials)> {
    let stream =
        UnixStream::from(socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None).ok()?);
    // Linux applies this timeout to connecting too.
    stream.set_write_timeout(Some(CONNECT_PATIENCE)).ok()?;
    socket::connect(stream.as_raw_fd(), &UnixAddr::new_abstract(address.name.as_bytes()).ok()?).ok()?;
    stream.set_write_timeout(None).ok()?;
    let peer = getsockopt(&stream, PeerCredentials).ok()?;
    Some((stream, peer))
}

/// Connects to a socket if it is held by whoever made the mount. Returns that process too.
fn connect_to_owner(address: &Address, mount: &Mount) -> Option<(UnixStream, i32)> {
    connect(address).filter(|(_, peer)| peer.uid() == mount.owner).map(|(stream, peer)| (stream, peer.pid()))
}

fn receive(reader: &mut BufReader<UnixStream>) -> Result<Reply> {
    let is_own = getsockopt(reader.get_ref(), PeerCredentials).is_ok_and(|peer| peer.uid() == geteuid().as_raw());
    let (mut line, longest) = (Vec::new(), if is_own { u64::MAX } else { LONGEST_REPLY });
    let len = reader.take(longest).read_until(b'\n', &mut line).unwrap_or(0) as u64;
    match line.last() {
        Some(b'\n') => serde_json::from_slice(&line).context(OTHER_VERSION),
        _ if len == longest => bail!("the daemon's answer is over 64 MiB long; ask it as the user whom it belongs to"),
        _ => bail!("the daemon ended without an answer; mount the pool again, and see its log for why"),
    }
}

/// The answer to [`MountRequest::Serving`], if one comes in time.
fn ask_serving(stream: UnixStream, patience: Duration) -> Option<Reply> {
    stream.set_read_timeout(Some(patience)).and_then(|()| send(&stream, &MountRequest::Serving)).ok()?;
    receive(&mut BufReader::new(stream)).ok()
}

fn is_dead(mount: &Mount, daemon: Option<&Client>) -> bool {
    daemon.map_or_else(|| mount.is_disconnected(), Client::is_zombie)
}

impl Client {
    /// A device number is used again as soon as it is unmounted, while its last daemon may still be closing. The serial
    /// number tells them apart. Without one the newest counts, unless the kernel says that the mount has no daemon.
    fn find(mount: &Mount) -> Option<Client> {
        let (serial, addresses) = (mount.serial(), Address::all());
        let newest = |agreement: Option<bool>| {
            let agrees = |address: &&Address| address.serial.zip(serial).map(|(its, ours)| its == ours) == agreement;
            addresses.iter().filter(|address| address.device == mount.device).filter(agrees).find_map(|address| {
                let (_, pid) = connect_to_owner(address, mount)?;
                Some(Client { pid, address: address.clone(), mount: mount.clone() })
            })
        };
        newest(Some(true))
            .or_else(|| newest(None).filter(|client| client.is_zombie() || !mount.is_plainly_disconnected()))
    }

    /// A daemon that was killed with a thread stuck in the kernel keeps its files open, and any call on its mount would hang.
    fn is_zombie(&self) -> bool {
        process::state(self.pid) == Some('Z')
    }

    /// The daemon at `address`, if it still serves a mount, though that may not be in this table of mounts.
    pub(super) fn if_serving(address: &Address) -> Option<Client> {
        let (stream, peer) = connect(address)?;
        if !geteuid().is_root() && peer.uid() != geteuid().as_raw() {
            return None;
        }
        let Reply::Done(point) = ask_serving(stream, ANSWER_PATIENCE)? else { return None };
        let point: OsString = serde_json::from_value(point).ok()?;
        let mount = Mount {
            point: point.into(),
            device: address.device.clone(),
            owner: peer.uid(),
            is_sync: false,
            is_read_only: false,
        };
        Some(Client { mount, address: address.clone(), pid: peer.pid() })
    }

    /// A daemon in another namespace of processes has no id here.
    pub(super) fn pid(&self) -> Option<Pid> {
        (self.pid > 0).then(|| Pid::from_raw(self.pid))
    }

    /// Whether the daemon of `mount` has gone without unmounting.
    pub fn has_died(mount: &Mount) -> bool {
        is_dead(mount, Client::find(mount).as_ref())
    }

    /// The daemon of `mount`.
    pub fn of_mount(mount: Mount) -> Result<Client> {
        let point = shown(&mount.point);
        if !geteuid().is_root() && geteuid().as_raw() != mount.owner {
            bail!("{point} was mounted by another user; run this as that user, or as root");
        }
        match Client::find(&mount) {
            found if is_dead(&mount, found.as_ref()) => {
                bail!("the daemon of {point} has died; `peelfs mount` clears the dead mount and mounts the pool again")
            }
            Some(client) => client.check_process().map(|()| client),
            None => bail!(
                "the daemon of {point} cannot be reached; run this in the network namespace that it was mounted in"
            ),
        }
    }

    /// The daemons that have `pool` mounted. There is more than one only if the pool was copied.
    pub fn of_pool(pool: PoolId) -> Vec<Client> {
        let pool = tag(pool);
        Mount::all().iter().filter_map(Client::find).filter(|client| client.address.pool == pool).collect()
    }

    fn ask(&self, request: &impl Serialize) -> Result<BufReader<UnixStream>> {
        let (stream, _) =
            connect_to_owner(&self.address, &self.mount).context("the daemon has ended; mount the pool again")?;
        let mut reader = BufReader::new(stream);
        if send(reader.get_ref(), request).is_ok() {
            return Ok(reader);
        }
        // The error is left out, since a broken pipe would pass for a closed standard output, which is no failure.
        reader.get_ref().set_read_timeout(Some(ANSWER_PATIENCE))?;
        match receive(&mut reader) {
            Ok(Reply::Failed(refusal)) => bail!(refusal),
            _ => bail!("the daemon does not take requests from this user"),
        }
    }

    /// Explains a daemon that would leave a command waiting in silence.
    fn check_process(&self) -> Result<()> {
        let (point, pid) = (shown(&self.mount.point), self.pid);
        if process::state(pid) == Some('T') {
            tracing::warn!("waiting for the daemon of {point}, which is stopped; let it go on with `kill -CONT {pid}`");
        } else if let Some(lack) = process::lack_of_descriptors(pid).filter(|_| !self.answers_promptly()) {
            // A request that waited in its queue would be carried out long after the operator had given it up.
            bail!("the daemon of {point} cannot answer: {lack}");
        }
        Ok(())
    }

    fn answers_promptly(&self) -> bool {
        connect_to_owner(&self.address, &self.mount)
            .and_then(|(stream, _)| ask_serving(stream, SHORTAGE_PATIENCE))
            .is_some()
    }

    pub fn call<T: DeserializeOwned>(&self, request: &impl Serialize, mut progress: impl FnMut(Progress)) -> Result<T> {
        let hear = |reply| {
            if let Reply::Progress(so_far) = reply {
                progress(so_far)
            }
        };
        serde_json::from_value(outcome(&mut self.ask(request)?, hear)?).context(OTHER_VERSION)
    }

    pub fn diff(&self, old: OsString, new: Option<OsString>) -> Result<Vec<DiffEntry>> {
        let mut parts = Vec::new();
        let hear = |reply| {
            if let Reply::Part(some) = reply {
                parts.push(serde_json::from_value::<Vec<_>>(some))
            }
        };
        outcome(&mut self.ask(&MountRequest::Diff(old, new))?, hear)?;
        Ok(parts.into_iter().collect::<Result<Vec<_>, _>>().context(OTHER_VERSION)?.into_iter().flatten().collect())
    }

    /// Unmounts, and returns when all is durable and the daemon has gone.
    pub fn unmount(&self) -> Result<()> {
        if let Some(other) =
            Mount::all().iter().find(|other| other.device == self.mount.device && other.point != self.mount.point)
        {
            bail!("the pool is also mounted at {}; `umount` that first", shown(&other.point));
        }
        self.end_after(|| unmount(&self.mount.point, false))
    }

    /// Like [`Client::unmount`], for a pool that has been unmounted here already.
    pub fn end(&self) -> Result<()> {
        self.end_after(|| Ok(()))
    }

    fn end_after(&self, unmount: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut reader = self.ask(&Request::AwaitEnd)?;
        if let Reply::Failed(refusal) = receive(&mut reader)? {
            bail!(refusal);
        }
        unmount()?;
        // A copy of the mount in another namespace, such as a container's, would keep the daemon for ever.
        if let Some(pid) = self.pid() {
            // It may have ended by itself.
            let _ = kill(pid, Signal::SIGTERM);
        }
        let ended = outcome(&mut reader, |_| ());
        let began = Instant::now();
        while process::state(self.pid).is_some_and(|state| state != 'Z') && began.elapsed() < EXIT_PATIENCE {
            std::thread::sleep(Duration::from_millis(2));
        }
        ended.map(drop)
    }
}

/// Gives `hear` the replies before the last.
fn outcome(reader: &mut BufReader<UnixStream>, mut hear: impl FnMut(Reply)) -> Result<Value> {
    loop {
        match receive(reader)? {
            Reply::Done(value) => return Ok(value),
            Reply::Failed(message) => bail!(message),
            reply => hear(reply),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use proptest::prelude::*;

    use super::*;
    use crate::damage::{damaged, seeded};

    const REPLIES: &str = "{\"Progress\":{\"job\":\"scrub\",\"done_bytes\":1,\"total_bytes\":2}}\n{\"Done\":[7]}\n";

    fn outcome_of(replies: &[u8]) -> Result<Value> {
        let (ours, mut theirs) = UnixStream::pair()?;
        std::thread::scope(|scope| {
            scope.spawn(move || theirs.write_all(replies));
            outcome(&mut BufReader::new(ours), |_| ())
        })
    }

    #[test]
    fn a_reply_that_is_cut_short_is_not_blamed_on_the_version() {
        assert_eq!(outcome_of(REPLIES.as_bytes()).unwrap()[0], 7);
        for len in 0..REPLIES.len() {
            assert!(outcome_of(&REPLIES.as_bytes()[..len]).unwrap_err().to_string().contains("without an answer"));
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]
        #[test]
        fn damaged_replies_are_a_success_only_if_one_says_so(replies in damaged([REPLIES, "{\"Failed\":\"why\"}\n"])) {
            prop_assert!(outcome_of(&replies).is_err() || String::from_utf8_lossy(&replies).contains("\"Done\""));
        }
    }
}
