//! A command's end of the control socket.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::address::{SocketName, tag};
use super::backups::{BackupRequest, hand_over};
use super::control::MountRequest;
use super::lines::{Reply, send};
use super::mounts::unmount;
use super::replies::{OTHER_VERSION, Replies, Timeouts};
use super::{DiffEntry, Mount, Request, SnapshotRequest, process};
use crate::backup::BackupReport;
use crate::disk::PoolId;
use crate::text::shown;
use crate::timeouts::{ANSWER_TIMEOUT, CONNECT_TIMEOUT, QUERY_TIMEOUT, SILENCE_TIMEOUT};
use crate::upkeep::Progress;

pub struct Client {
    pub mount: Mount,
    address: SocketName,
    pid: i32,
}

/// The answer to [`MountRequest::Serving`], if one comes in time.
fn ask_serving(stream: UnixStream, timeout: Duration) -> Option<Reply> {
    send(&stream, &MountRequest::Serving).ok()?;
    Replies::new(stream, Timeouts { silence: timeout, answer: Some(timeout) }, |_| false).receive().ok()
}

fn is_dead(mount: &Mount, daemon: Option<&Client>) -> bool {
    daemon.map_or_else(|| mount.is_disconnected(), Client::is_zombie)
}

impl Client {
    /// The newest daemon with the device number of `mount` and a socket of the user who made it. `agreement` says
    /// whether it has the mount's serial number, or that one of the two is not known. It waits for no socket, and notes
    /// in `was_full` if it had to pass one by.
    fn newest(mount: &Mount, addresses: &[SocketName], agreement: Option<bool>, was_full: &mut bool) -> Option<Client> {
        let serial = mount.serial();
        let agrees = |address: &&SocketName| address.serial.zip(serial).map(|(its, ours)| its == ours) == agreement;
        addresses.iter().filter(|address| address.device == mount.device).filter(agrees).find_map(|address| {
            let connected = address.connect(Duration::ZERO);
            let (_, peer) = connected.inspect_err(|error| *was_full |= error.kind() == ErrorKind::WouldBlock).ok()?;
            let client = Client { pid: peer.pid(), address: address.clone(), mount: mount.clone() };
            (peer.uid() == mount.owner).then_some(client)
        })
    }

    /// A device number is used again as soon as it is unmounted, while its last daemon may still be closing. The serial
    /// number tells them apart. Without one the newest counts, unless the kernel says that the mount has no daemon.
    fn find(mount: &Mount) -> Option<Client> {
        let (began, addresses) = (Instant::now(), SocketName::all());
        loop {
            let mut was_full = false;
            let mut newest = |agreement| Client::newest(mount, &addresses, agreement, &mut was_full);
            let found = newest(Some(true))
                .or_else(|| newest(None).filter(|client| client.is_zombie() || !mount.is_plainly_disconnected()));
            // Anybody can leave the queue of a socket full, so one is waited for only if a daemon is yet to be found.
            if found.is_some() || !was_full || began.elapsed() > CONNECT_TIMEOUT || mount.is_plainly_disconnected() {
                return found;
            }
        }
    }

    /// The daemon of another user's mount. That mount is not touched, since a call to it could hang for good.
    pub fn of_foreign_mount(mount: &Mount) -> Option<Client> {
        let addresses = SocketName::all();
        [Some(true), None].into_iter().find_map(|agreement| Client::newest(mount, &addresses, agreement, &mut false))
    }

    /// Connects to the daemon again, if its socket is still held by whoever made the mount.
    fn connect(&self) -> Option<UnixStream> {
        let (stream, peer) = self.address.connect(CONNECT_TIMEOUT).ok()?;
        (peer.uid() == self.mount.owner).then_some(stream)
    }

    /// A daemon that was killed with a thread stuck in the kernel keeps its files open, and any call on its mount would hang.
    fn is_zombie(&self) -> bool {
        process::state(self.pid) == Some('Z')
    }

    /// The process of a daemon of `pool` that has been killed and cannot end, if its user `is_believed`.
    pub(super) fn zombie_of(pool: PoolId, is_believed: impl Fn(u32) -> bool) -> Option<i32> {
        let addresses = SocketName::all().into_iter().filter(|address| address.pool == tag(pool));
        let mut peers = addresses.filter_map(|address| Some(address.connect(Duration::ZERO).ok()?.1));
        peers.find(|peer| is_believed(peer.uid()) && process::state(peer.pid()) == Some('Z')).map(|peer| peer.pid())
    }

    /// The daemon at `address`, if its user `is_believed` and it still serves a mount, though that may not be in this
    /// table of mounts.
    pub(super) fn if_serving(address: &SocketName, is_believed: impl Fn(u32) -> bool) -> Option<Client> {
        let (stream, peer) = address.connect(Duration::ZERO).ok().filter(|(_, peer)| is_believed(peer.uid()))?;
        let Reply::Done(point) = ask_serving(stream, ANSWER_TIMEOUT)? else { return None };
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

    /// The daemons that say they have `pool` mounted, of the users who are believed.
    pub(super) fn of_pool(pool: PoolId, is_believed: impl Fn(u32) -> bool) -> Vec<Client> {
        let (pool, mounts) = (tag(pool), Mount::all());
        let believed = mounts.iter().filter(|mount| is_believed(mount.owner));
        believed.filter_map(Client::find).filter(|client| client.address.pool == pool).collect()
    }

    /// Sends a request, whose whole answer may take as long as `timeout` if there is one.
    fn ask(&self, request: &impl Serialize, timeout: Option<Duration>) -> Result<Replies<'_>> {
        let stream = self.connect().context("the daemon has ended; mount the pool again")?;
        stream.set_write_timeout(Some(SILENCE_TIMEOUT))?;
        let sent = send(&stream, request);
        let timeouts = Timeouts { silence: SILENCE_TIMEOUT, answer: timeout };
        let mut replies = Replies::new(stream, timeouts, |timeout| self.answers_within(timeout));
        match sent.map_err(|error| (error.kind(), replies.receive())) {
            Ok(()) => Ok(replies),
            Err((_, Ok(Reply::Failed(refusal)))) => bail!(refusal),
            Err((ErrorKind::WouldBlock, Err(silence))) => Err(silence),
            // The error is left out, since a broken pipe would pass for a closed standard output, which is no failure.
            Err(_) => bail!("the daemon does not take requests from this user"),
        }
    }

    /// Explains a daemon that would leave a command waiting in silence.
    fn check_process(&self) -> Result<()> {
        let (point, pid) = (shown(&self.mount.point), self.pid);
        if process::state(pid) == Some('T') {
            tracing::warn!("waiting for the daemon of {point}, which is stopped; let it go on with `kill -CONT {pid}`");
        } else if let Some(lack) = process::lack_of_descriptors(pid).filter(|_| !self.answers_within(CONNECT_TIMEOUT)) {
            bail!("the daemon of {point} cannot answer: {lack}");
        }
        Ok(())
    }

    fn answers_within(&self, timeout: Duration) -> bool {
        self.connect().and_then(|stream| ask_serving(stream, timeout)).is_some()
    }

    /// Asks about the mount itself, which is quick.
    pub(super) fn call_mount(&self, request: &MountRequest) -> Result<()> {
        self.ask(request, Some(QUERY_TIMEOUT))?.outcome(|_| ()).map(drop)
    }

    pub fn call<T: DeserializeOwned>(&self, request: &Request, mut progress: impl FnMut(Progress)) -> Result<T> {
        let is_query = matches!(
            request,
            Request::Status | Request::History | Request::Io | Request::Snapshot(SnapshotRequest::List)
        );
        let hear = |reply| {
            if let Reply::Progress(so_far) = reply {
                progress(so_far)
            }
        };
        serde_json::from_value(self.ask(request, is_query.then_some(QUERY_TIMEOUT))?.outcome(hear)?)
            .context(OTHER_VERSION)
    }

    /// Asks for the daemon's part in a backup, and waits until it is ready for that.
    fn begin_transfer(&self, request: BackupRequest) -> Result<Replies<'_>> {
        let mut replies = self.ask(&MountRequest::Backup(request), None)?;
        match replies.receive()? {
            Reply::Waiting => Ok(replies),
            Reply::Failed(refusal) => bail!(refusal),
            _ => bail!(OTHER_VERSION),
        }
    }

    /// A link at whose other end the daemon receives backups.
    pub fn open_receiver(&self) -> Result<UnixStream> {
        let link = self.begin_transfer(BackupRequest::Receive)?.stream().try_clone()?;
        link.set_read_timeout(None)?;
        link.set_write_timeout(None)?;
        Ok(link)
    }

    /// Has the daemon send through `link`, which it closes at the end.
    pub fn transfer(
        &self,
        request: BackupRequest,
        link: UnixStream,
        mut progress: impl FnMut(Progress),
    ) -> Result<BackupReport> {
        let mut replies = self.begin_transfer(request)?;
        // A daemon that has gone is noticed below, and a broken pipe would pass for a closed standard output.
        let _ = hand_over(replies.stream(), &link);
        drop(link);
        let hear = |reply| {
            if let Reply::Progress(so_far) = reply {
                progress(so_far)
            }
        };
        serde_json::from_value(replies.outcome(hear)?).context(OTHER_VERSION)
    }

    pub fn diff(&self, old: OsString, new: Option<OsString>) -> Result<Vec<DiffEntry>> {
        let mut parts = Vec::new();
        let hear = |reply| {
            if let Reply::Part(some) = reply {
                parts.push(serde_json::from_value::<Vec<_>>(some))
            }
        };
        self.ask(&MountRequest::Diff(old, new), None)?.outcome(hear)?;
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
        let mut replies = self.ask(&Request::AwaitEnd, None)?;
        if let Reply::Failed(refusal) = replies.receive()? {
            bail!(refusal);
        }
        unmount()?;
        // A copy of the mount in another namespace, such as a container's, would keep the daemon for ever.
        if let Some(pid) = self.pid() {
            // It may have ended by itself.
            let _ = kill(pid, Signal::SIGTERM);
        }
        let ended = replies.outcome(|_| ());
        process::await_exit(self.pid);
        ended.map(drop)
    }
}
