//! The daemon's part in backups. A command only opens the link between two daemons, and the files pass it by.
//!
//! The connection of a [`BackupRequest::Receive`] itself becomes the link. The other two requests are handed the link's
//! descriptor, and keep their own connection for progress and the result.

use std::ffi::OsString;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use crossbeam_channel::RecvTimeoutError;
use nix::sys::socket::sockopt::{SndBuf, SndBufForce};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg, setsockopt};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::lines::{Reply, is_waiting, send};
use crate::backup::{BackupOrder, BackupReport, Backups, Throttled, Watch};
use crate::clock::Clock;
use crate::error::{Error, Result};
use crate::timeouts::{PROGRESS_PERIOD, REQUEST_TIMEOUT};
use crate::upkeep::Progress;

/// What a link holds, so that one end reads its disks while the other writes.
const LINK_BUFFER_LEN: usize = 2 << 20;

/// What `peelfs send` is to write.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SendOrder {
    pub snapshot: OsString,
    pub from: Option<OsString>,
    pub limit: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub enum BackupRequest {
    Receive,
    BackUp(BackupOrder),
    Send(SendOrder),
}

/// Gives the process at the other end of `stream` a descriptor of `link`.
pub(super) fn hand_over(stream: &UnixStream, link: &UnixStream) -> io::Result<()> {
    let rights = [ControlMessage::ScmRights(&[link.as_raw_fd()])];
    sendmsg::<()>(stream.as_raw_fd(), &[IoSlice::new(&[0])], &rights, MsgFlags::MSG_NOSIGNAL, None)?;
    Ok(())
}

fn take_over(stream: &UnixStream) -> io::Result<UnixStream> {
    stream.set_read_timeout(Some(REQUEST_TIMEOUT))?;
    let (mut byte, mut space) = ([0], nix::cmsg_space!(RawFd));
    let mut pieces = [IoSliceMut::new(&mut byte)];
    let message = recvmsg::<()>(stream.as_raw_fd(), &mut pieces, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let descriptors = message.cmsgs()?.flat_map(|control| match control {
        ControlMessageOwned::ScmRights(descriptors) => descriptors,
        _ => Vec::new(),
    });
    // SAFETY: the kernel has just made these descriptors for this call, so nothing else owns them.
    let mut links = Vec::from_iter(descriptors.map(|descriptor| unsafe { UnixStream::from_raw_fd(descriptor) }));
    links.pop().ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
}

/// Without the larger buffer a link is merely slower. Only root may pass the system's limit.
pub fn widen(link: &UnixStream) {
    let link = link.as_fd();
    let _ = setsockopt(&link, SndBufForce, &LINK_BUFFER_LEN).or_else(|_| setsockopt(&link, SndBuf, &LINK_BUFFER_LEN));
}

/// Runs `work` on a thread, and tells `progress` how it is doing until that returns false. `end` then hastens its end.
pub fn watch_over(
    job: &str,
    work: impl FnOnce(&Arc<Watch>) -> Result<BackupReport> + Send,
    mut progress: impl FnMut(Progress) -> bool,
    end: impl Fn(),
) -> Result<BackupReport> {
    let (watch, (sender, receiver), mut first) = (Arc::new(Watch::default()), crossbeam_channel::bounded(1), None);
    thread::scope(|scope| {
        let watch = &watch;
        let started =
            thread::Builder::new().name("backup".into()).spawn_scoped(scope, move || drop(sender.send(work(watch))));
        started.map_err(|error| Error::Failed(format!("no thread can be started for the request: {error}")))?;
        loop {
            match receiver.recv_timeout(PROGRESS_PERIOD) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Disconnected) => return Err(Error::Failed("the backup has ended early".into())),
                Err(RecvTimeoutError::Timeout) => {}
            }
            let (done_bytes, total_bytes) = watch.progress();
            // What an earlier run had sent is passed over at once, and says nothing of the rate.
            let seconds_left = (done_bytes > 0).then(|| *first.get_or_insert((Instant::now(), done_bytes)));
            let seconds_left = seconds_left.filter(|(_, then)| done_bytes > *then).map(|(began, then)| {
                (began.elapsed().as_secs_f64() * (total_bytes - done_bytes) as f64 / (done_bytes - then) as f64) as u64
            });
            if !progress(Progress { job: job.into(), done_bytes, total_bytes, seconds_left }) {
                watch.cancel();
                end();
            }
        }
    })
}

/// Writes the stream that `order` asks for.
pub fn send_stream(backups: &Backups, order: &SendOrder, sink: impl io::Write, watch: &Watch) -> Result<BackupReport> {
    let (from, mut sink) =
        (order.from.as_deref().map(OsStrExt::as_bytes), Throttled::new(sink, order.limit, Clock::default()));
    backups.sender.send(order.snapshot.as_bytes(), from, &mut sink, watch)
}

pub(super) fn answer(backups: &Backups, request: BackupRequest, stream: UnixStream) -> io::Result<()> {
    send(&stream, &Reply::Waiting)?;
    let job = match &request {
        BackupRequest::Receive => {
            let stream = Arc::new(stream);
            let link = stream.clone();
            // The source has been told of an error, and the log has it.
            let _ = backups.receiver.serve(&*stream, &*stream, Arc::new(move || _ = link.shutdown(Shutdown::Read)));
            return Ok(());
        }
        BackupRequest::BackUp(order) if order.verify => "verify",
        BackupRequest::BackUp(_) => "backup",
        BackupRequest::Send(_) => "send",
    };
    let link = take_over(&stream)?;
    widen(&link);
    let work = |watch: &Arc<Watch>| match &request {
        BackupRequest::BackUp(order) => backups.sender.back_up(order, (&mut &link, &mut &link), watch),
        BackupRequest::Send(order) => send_stream(backups, order, &link, watch),
        BackupRequest::Receive => unreachable!("it has been answered above"),
    };
    let progress = |progress: Progress| {
        is_waiting(&stream) && (progress.total_bytes == 0 || send(&stream, &Reply::Progress(progress)).is_ok())
    };
    let end = || _ = link.shutdown(Shutdown::Both);
    let result = watch_over(job, work, progress, end);
    end();
    send(&stream, &result.map_or_else(|error| Reply::Failed(error.to_string()), |report| Reply::Done(json!(report))))
}
