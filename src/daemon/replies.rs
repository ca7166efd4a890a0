//! Reading a daemon's replies, without waiting for ever for one that has fallen silent.

use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::unistd::geteuid;
use serde_json::Value;

use super::lines::Reply;

/// Of a daemon that another user runs, which may be any program. One's own may have millions of damaged files to name.
const MAX_REPLY_LEN: u64 = 64 << 20;
/// `peelfs unmount` would not understand the daemon either.
pub const OTHER_VERSION: &str = "the daemon is of another version; `umount` the pool, and mount it again";

/// How long a command waits.
#[derive(Clone, Copy)]
pub struct Timeouts {
    /// For a daemon that gives no sign of life.
    pub silence: Duration,
    /// For the whole answer. A job has no such limit.
    pub answer: Option<Duration>,
}

/// The replies to one request.
pub struct Replies<'a> {
    reader: BufReader<UnixStream>,
    timeouts: Timeouts,
    began: Instant,
    /// Asks on another connection whether the daemon runs, and waits for at most the time that it is given.
    ping: Box<dyn Fn(Duration) -> bool + 'a>,
}

impl<'a> Replies<'a> {
    pub fn new(stream: UnixStream, timeouts: Timeouts, ping: impl Fn(Duration) -> bool + 'a) -> Replies<'a> {
        Replies { reader: BufReader::new(stream), timeouts, began: Instant::now(), ping: Box::new(ping) }
    }

    pub fn receive(&mut self) -> Result<Reply> {
        let peer = getsockopt(self.reader.get_ref(), PeerCredentials)?;
        let max_len = if peer.uid() == geteuid().as_raw() { u64::MAX } else { MAX_REPLY_LEN };
        let (mut line, mut heard, step) = (Vec::new(), Instant::now(), self.timeouts.silence / 6);
        self.reader.get_ref().set_read_timeout(Some(step))?;
        loop {
            let before = line.len();
            let read = (&mut self.reader).take(max_len - before as u64).read_until(b'\n', &mut line);
            if !read.is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                break;
            }
            if line.len() > before || (self.ping)(step) {
                heard = Instant::now();
            }
            let is_late = self.timeouts.answer.is_some_and(|timeout| self.began.elapsed() >= timeout);
            if is_late || heard.elapsed() >= self.timeouts.silence {
                bail!(
                    "the daemon (process {}) has not answered for {} s; see its log, and if it stays silent, kill it and mount the pool again",
                    peer.pid(),
                    if is_late { self.began } else { heard }.elapsed().as_secs()
                );
            }
        }
        match line.last() {
            Some(b'\n') => serde_json::from_slice(&line).context(OTHER_VERSION),
            _ if line.len() as u64 == max_len => {
                bail!("the daemon's answer is over 64 MiB long; ask it as the user whom it belongs to")
            }
            _ => bail!("the daemon ended without an answer; mount the pool again, and see its log for why"),
        }
    }

    pub fn stream(&self) -> &UnixStream {
        self.reader.get_ref()
    }

    /// The result of the request. Gives `hear` the replies before the last.
    pub fn outcome(&mut self, mut hear: impl FnMut(Reply)) -> Result<Value> {
        loop {
            match self.receive()? {
                Reply::Done(value) => return Ok(value),
                Reply::Failed(message) => bail!(message),
                reply => hear(reply),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::io::Write;

    use proptest::prelude::*;

    use super::*;
    use crate::damage::{damaged, seeded};

    const REPLIES: &str = "{\"Progress\":{\"job\":\"scrub\",\"done_bytes\":1,\"total_bytes\":2}}\n{\"Done\":[7]}\n";
    const SHORT: Duration = Duration::from_millis(30);

    fn outcome_of(replies: &[u8]) -> Result<Value> {
        let (ours, mut theirs) = UnixStream::pair()?;
        std::thread::scope(|scope| {
            scope.spawn(move || theirs.write_all(replies));
            Replies::new(ours, Timeouts { silence: SHORT, answer: None }, |_| true).outcome(|_| ())
        })
    }

    #[test]
    fn a_reply_that_is_cut_short_is_not_blamed_on_the_version() {
        assert_eq!(outcome_of(REPLIES.as_bytes()).unwrap()[0], 7);
        for len in 0..REPLIES.len() {
            assert!(outcome_of(&REPLIES.as_bytes()[..len]).unwrap_err().to_string().contains("without an answer"));
        }
    }

    #[test]
    fn a_job_is_waited_for_while_its_daemon_lives_and_a_query_only_so_long() {
        for (is_alive, answer, is_answered) in [(true, None, true), (false, None, false), (true, Some(SHORT), false)] {
            let ((ours, theirs), pings) = (UnixStream::pair().unwrap(), Cell::new(0));
            // The answer comes after four times the silence that is borne, and in two pieces.
            let ping = |_| {
                let (start, end) = REPLIES.as_bytes().split_at(9);
                match pings.replace(pings.get() + 1) {
                    24 => (&theirs).write_all(start).unwrap(),
                    26 => (&theirs).write_all(end).unwrap(),
                    _ => {}
                }
                is_alive
            };
            match Replies::new(ours, Timeouts { silence: SHORT, answer }, ping).outcome(|_| ()) {
                Ok(value) => assert!(is_answered && value[0] == 7),
                Err(error) => assert!(!is_answered && error.to_string().contains("has not answered")),
            }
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
