//! Where a daemon listens, and connecting to it.
//!
//! Its socket is abstract, so it needs no directory that every user agrees on. The name says which pool and which mount
//! it serves, since when and where, and has a random part so that nobody can take it first. But anybody can give a
//! socket such a name, or fill its queue. So a name is only a hint, each end checks who the other is, and root's daemon
//! also listens on a private socket, in a directory that other users cannot enter.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder};
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use nix::errno::Errno;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, UnixCredentials, getsockopt};
use nix::unistd::geteuid;

use super::Mount;
use crate::disk::PoolId;
use crate::timeouts::STALE_SOCKET_AGE;

const PREFIX: &str = "peelfs/";
const PRIVATE_DIRECTORY: &str = "/run/peelfs";

/// Whether a command may believe, and give keys to, a process of this user.
pub fn is_trusted(uid: u32) -> bool {
    uid == 0 || uid == geteuid().as_raw()
}

/// Stands for a pool in the socket's name, which everybody can see. The id itself keys the checksums.
pub fn tag(pool: PoolId) -> String {
    blake3::hash(&pool.0).to_hex()[..16].into()
}

/// Stands for a mount point in this mount namespace.
pub fn place(mountpoint: &Path) -> String {
    let namespace = fs::read_link("/proc/self/ns/mnt").unwrap_or_default();
    let parts = [&namespace, mountpoint].map(|part| part.as_os_str().as_encoded_bytes());
    blake3::hash(&parts.concat()).to_hex()[..16].into()
}

/// The name of a daemon's socket, and what it says.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct SocketName {
    began: String,
    name: String,
    pub pool: String,
    pub device: String,
    /// Empty for a daemon of the first release.
    pub place: String,
    /// That of its mount, where the daemon knew it.
    pub serial: Option<u64>,
}

/// Fails with `EAGAIN` if the socket's queue stays full for `timeout`, which may be zero.
fn connect(to: &UnixAddr, timeout: Duration) -> io::Result<UnixStream> {
    let stream = UnixStream::from(socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?);
    stream.set_nonblocking(timeout.is_zero())?;
    // Linux applies this timeout to connecting too.
    stream.set_write_timeout(Some(timeout).filter(|timeout| !timeout.is_zero()))?;
    socket::connect(stream.as_raw_fd(), to)?;
    stream.set_nonblocking(false)?;
    stream.set_write_timeout(None)?;
    Ok(stream)
}

/// Removes the private sockets of daemons that were killed.
fn remove_stale_sockets() -> io::Result<()> {
    for path in fs::read_dir(PRIVATE_DIRECTORY)?.flatten().map(|entry| entry.path()) {
        let age = path.metadata().and_then(|stat| stat.modified()).ok().and_then(|made| made.elapsed().ok());
        if age.is_some_and(|age| age >= STALE_SOCKET_AGE)
            && connect(&UnixAddr::new(&path)?, Duration::ZERO)
                .is_err_and(|error| error.raw_os_error() == Some(Errno::ECONNREFUSED as i32))
        {
            // Another daemon that is starting may have removed it.
            let _ = fs::remove_file(path);
        }
    }
    Ok(())
}

impl SocketName {
    /// A new one, for a daemon that serves `pool` at `mount`.
    pub fn new(pool: PoolId, mount: &Mount) -> SocketName {
        let began = format!("{:020}", UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos());
        let (pool, device, place, serial) = (tag(pool), mount.device.clone(), place(&mount.point), mount.serial());
        let number = serial.map(|serial| serial.to_string()).unwrap_or_default();
        // An abstract name holds 107 bytes. With the longest device and serial number, this one has 101.
        let name = format!("{PREFIX}{pool}/{device}/{began}/{:08x}/{place}/{number}", fastrand::u32(..));
        SocketName { began, name, pool, device, place, serial }
    }

    /// Those in this network namespace, the newest first.
    pub fn all() -> Vec<SocketName> {
        // The table can skip a line when other sockets close while it is read.
        let table = [(); 2].map(|()| fs::read("/proc/net/unix").unwrap_or_default()).concat();
        let addresses: BTreeSet<_> = String::from_utf8_lossy(&table).lines().filter_map(SocketName::parse).collect();
        addresses.into_iter().rev().collect()
    }

    fn parse(line: &str) -> Option<SocketName> {
        let name = line.rsplit(' ').next()?.strip_prefix('@')?;
        let mut parts = name.strip_prefix(PREFIX)?.split('/').map(String::from);
        let (pool, device, began) = (parts.next()?, parts.next()?, parts.next()?);
        let (place, serial) = (parts.nth(1).unwrap_or_default(), parts.next().and_then(|part| part.parse().ok()));
        Some(SocketName { began, name: name.into(), pool, device, place, serial })
    }

    fn private_path(&self) -> PathBuf {
        Path::new(PRIVATE_DIRECTORY).join(&blake3::hash(self.name.as_bytes()).to_hex()[..32])
    }

    /// Opens the socket that has this name, and for root the private one, unless `/run` cannot be written.
    pub fn listen(&self) -> io::Result<Vec<UnixListener>> {
        let listen_privately = || {
            DirBuilder::new().recursive(true).mode(0o700).create(PRIVATE_DIRECTORY)?;
            remove_stale_sockets()?;
            UnixListener::bind(self.private_path())
        };
        let public = UnixListener::bind_addr(&SocketAddr::from_abstract_name(&self.name)?)?;
        let private = geteuid().is_root().then(listen_privately).and_then(Result::ok);
        Ok([public].into_iter().chain(private).collect())
    }

    /// Removes the private socket, if there is one.
    pub fn unlink(&self) {
        let _ = fs::remove_file(self.private_path());
    }

    /// Connects, and says who listens. Fails with `WouldBlock` if the queue stays full for `timeout`, which may be zero.
    pub fn connect(&self, timeout: Duration) -> io::Result<(UnixStream, UnixCredentials)> {
        let stream = connect(&UnixAddr::new(&self.private_path())?, Duration::ZERO)
            .or_else(|_| connect(&UnixAddr::new_abstract(self.name.as_bytes())?, timeout))?;
        let peer = getsockopt(&stream, PeerCredentials)?;
        Ok((stream, peer))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::damage::{damaged, seeded};

    proptest! {
        #![proptest_config(seeded(1000))]
        #[test]
        fn a_socket_is_known_only_by_the_parts_of_its_name(line in damaged(["0: 2 0 10000 1 01 77 @peelfs/ab/0:44/12/cd/ef/34"])) {
            if let Some(SocketName { name, pool, device, began, .. }) = SocketName::parse(&String::from_utf8_lossy(&line)) {
                let start = format!("{PREFIX}{pool}/{device}/{began}");
                prop_assert!(name.starts_with(&start));
            }
        }
    }
}
