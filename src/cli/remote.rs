//! Reaching the target of a backup: a daemon of this machine, or one of another through ssh.

use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use anyhow::{Context, Result};

use super::UsageError;
use crate::backup::wire::{FrameWriter, Message};
use crate::daemon::{Client, Mount};
use crate::pool::resolve;
use crate::text::{lossless, shown_bytes};
use crate::timeouts::{SSH_EXIT_TIMEOUT, SSH_PROBE_PERIOD};

/// ssh gives up after this many probes without an answer.
const SSH_PROBES: u32 = 8;

#[derive(Debug, PartialEq, Eq)]
pub enum Target {
    Local(PathBuf),
    Remote { host: OsString, path: OsString },
}

/// One word of a POSIX shell's command, which stands for these bytes.
fn shell_word(bytes: &[u8]) -> Vec<u8> {
    [b"'", &bytes.split(|byte| *byte == b'\'').collect::<Vec<_>>().join(&br"'\''"[..])[..], b"'"].concat()
}

impl Target {
    /// As for scp, a colon before the first slash ends the name of a host, and an IPv6 address stands in brackets.
    pub fn parse(word: &OsStr) -> Result<Target> {
        let (bytes, mut depth) = (word.as_bytes(), 0);
        let end = bytes.iter().position(|byte| {
            depth += i32::from(*byte == b'[') - i32::from(*byte == b']');
            *byte == b'/' || (*byte == b':' && depth == 0)
        });
        let Some(colon) = end.filter(|end| bytes[*end] == b':') else { return Ok(Target::Local(word.into())) };
        let host = Vec::from_iter(bytes[..colon].iter().copied().filter(|byte| !b"[]".contains(byte)));
        let path = &bytes[colon + 1..];
        if host.first().is_none_or(|first| *first == b'-') || path.is_empty() || path.starts_with(b"//") {
            let word = shown_bytes(bytes);
            return Err(UsageError(format!(
                "`{word}` is no target; give the mount point of a pool, or HOST:MOUNTPOINT"
            ))
            .into());
        }
        Ok(Target::Remote { host: OsString::from_vec(host), path: OsStr::from_bytes(path).into() })
    }

    /// What the source knows it by.
    pub fn name(&self) -> String {
        match self {
            Target::Local(path) => lossless(resolve(path).as_os_str().as_bytes()),
            Target::Remote { host, path } => {
                let (host, path) = (lossless(host.as_bytes()), PathBuf::from_iter(Path::new(path).components()));
                let host = if host.contains(':') { format!("[{host}]") } else { host };
                format!("{host}:{}", lossless(path.as_os_str().as_bytes()))
            }
        }
    }

    /// A link to the target's daemon. If there is none to be had, the link says why, so that the source remembers it.
    pub fn connect(&self, ssh: Option<&OsStr>) -> Result<(UnixStream, Option<Tunnel>)> {
        let connected = match self {
            Target::Local(path) => open_receiver(path).map(|link| (link, None)),
            Target::Remote { host, path } => Tunnel::open(ssh, host, path).map(|(link, it)| (link, Some(it))),
        };
        connected.or_else(|error| {
            let (ours, theirs) = UnixStream::pair()?;
            refuse(theirs, &error)?;
            Ok((ours, None))
        })
    }
}

/// A link to the daemon of the pool that is mounted at `mountpoint`, which then receives.
pub fn open_receiver(mountpoint: &Path) -> Result<UnixStream> {
    let client = Client::of_mount(Mount::expected_at(mountpoint)?)?;
    // What programs have stored into mappings counts as files of its own.
    client.mount.write_pages();
    client.open_receiver()
}

/// Tells a source why no daemon answers it.
pub fn refuse(sink: impl std::io::Write, error: &anyhow::Error) -> std::io::Result<()> {
    FrameWriter::new(sink).send(&Message::Refused(format!("the target cannot be used: {error:#}")))
}

/// A running ssh. It ends when its link has been closed.
pub struct Tunnel(Child);

impl Tunnel {
    fn open(ssh: Option<&OsStr>, host: &OsStr, path: &OsStr) -> Result<(UnixStream, Tunnel)> {
        let ssh = ssh.unwrap_or("ssh".as_ref()).as_bytes();
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(OsStr::from_bytes(&[b"exec ", ssh, b" \"$@\""].concat())).arg("ssh");
        // Without probes, a link that drops in silence would be waited for for hours. The user's own options come first, and win.
        let program = ssh.split(u8::is_ascii_whitespace).next().unwrap_or_default();
        if program == b"ssh" || program.ends_with(b"/ssh") {
            command.arg(format!("-oServerAliveInterval={}", SSH_PROBE_PERIOD.as_secs()));
            command.arg(format!("-oServerAliveCountMax={SSH_PROBES}")).arg("-T");
        }
        let remote = [b"peelfs receive --serve -- ", &shell_word(path.as_bytes())[..]].concat();
        let (ours, theirs) = UnixStream::pair()?;
        command.arg(host).arg(OsStr::from_bytes(&remote));
        command.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs));
        Ok((ours, Tunnel(command.spawn().context("ssh cannot be run")?)))
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        let began = std::time::Instant::now();
        while matches!(self.0.try_wait(), Ok(None)) && began.elapsed() < SSH_EXIT_TIMEOUT {
            std::thread::sleep(crate::timeouts::PROCESS_CHECK_PERIOD);
        }
        // Neither does anything to a child that has ended.
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_colon_before_the_first_slash_names_a_host() {
        let parse = |word: &str| Target::parse(word.as_ref()).ok();
        let remote = |host: &str, path: &str| Some(Target::Remote { host: host.into(), path: path.into() });
        assert_eq!(parse("ann@nas:/srv/a:b"), remote("ann@nas", "/srv/a:b"));
        assert_eq!(parse("ann@[::1]:copy"), remote("ann@::1", "copy"));
        assert_eq!(parse("./a:b"), Some(Target::Local("./a:b".into())));
        assert!(["-oProxyCommand=id:/a", ":/a", "nas:", "s3://bucket"].iter().all(|word| parse(word).is_none()));
        assert_eq!(parse("nas:/srv//copy/").unwrap().name(), "nas:/srv/copy");
    }

    #[test]
    fn a_shell_reads_any_path_back() {
        let path = b"a b'$(id)\"\\\n\xff*";
        let script = [b"printf %s ", &shell_word(path)[..]].concat();
        assert_eq!(Command::new("/bin/sh").arg("-c").arg(OsStr::from_bytes(&script)).output().unwrap().stdout, path);
    }
}
