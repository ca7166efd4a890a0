//! Waiting for what may never end: a call that hangs, or a socket, pipe or device whose other end never writes.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// Runs `work` on a thread called `name`, and leaves it behind after `timeout`.
pub fn within<T: Send + 'static>(
    name: &str,
    timeout: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let (sender, answer) = crossbeam_channel::bounded(1);
    std::thread::Builder::new().name(name.into()).spawn(move || _ = sender.send(work())).ok()?;
    answer.recv_timeout(timeout).ok()
}

/// A source whose reads together wait for no longer than `timeout`.
pub struct Timed<R> {
    source: R,
    began: Instant,
    timeout: Duration,
}

impl<R> Timed<R> {
    pub fn new(source: R, timeout: Duration) -> Timed<R> {
        Timed { source, began: Instant::now(), timeout }
    }
}

impl Timed<File> {
    pub fn open(path: &Path, timeout: Duration) -> io::Result<Timed<File>> {
        // Without the flag, opening a named pipe would itself wait for a writer.
        Ok(Timed::new(File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?, timeout))
    }
}

impl<R: Read + AsFd> Read for Timed<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let left = self.timeout.saturating_sub(self.began.elapsed()).try_into().unwrap_or(PollTimeout::MAX);
        if poll(&mut [PollFd::new(self.source.as_fd(), PollFlags::POLLIN)], left)? == 0 {
            let timeout = humantime::format_duration(self.timeout);
            return Err(io::Error::new(io::ErrorKind::TimedOut, format!("it did not end within {timeout}")));
        }
        self.source.read(buf)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::net::UnixStream;
    use std::thread;

    use super::*;

    const SHORT: Duration = Duration::from_millis(100);

    #[test]
    fn a_named_pipe_is_read_once_it_has_a_writer_and_given_up_without_one() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("pipe");
        nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
        let read = |timeout| io::read_to_string(Timed::open(&path, timeout)?);
        assert_eq!(read(SHORT).unwrap_err().to_string(), "it did not end within 100ms");
        thread::scope(|scope| {
            scope.spawn(|| {
                thread::sleep(SHORT);
                std::fs::write(&path, "late").unwrap();
            });
            assert_eq!(read(600 * SHORT).unwrap(), "late");
        });
    }

    #[test]
    fn a_trickle_gains_no_time() {
        let (reader, mut writer) = UnixStream::pair().unwrap();
        thread::spawn(move || (0..100).try_for_each(|_| writer.write_all(b".").map(|()| thread::sleep(SHORT / 4))));
        assert_eq!(io::read_to_string(Timed::new(reader, SHORT)).unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
