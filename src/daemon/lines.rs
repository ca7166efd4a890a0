//! What both ends of the control socket share: the daemon's replies, each a line of JSON.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::upkeep::Progress;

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

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&[serde_json::to_vec(message)?, b"\n".into()].concat())
}

/// Whether a client that has sent its request is still there.
pub fn is_waiting(stream: &UnixStream) -> bool {
    // A hang-up is reported without being asked for.
    poll(&mut [PollFd::new(stream.as_fd(), PollFlags::empty())], PollTimeout::ZERO) != Ok(1)
}
