//! `peelfs web`: one read-only page, and `/metrics`.
//!
//! It is a process of its own, and a client of the daemons like any command. No request of a browser reaches a daemon
//! as it is: it is answered from what `live` has fetched.

mod api;
mod hosts;
mod peeling;
mod routes;
mod server;

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use sd_notify::NotifyState;

use self::hosts::Hosts;
use self::routes::Site;
use super::live::Feeds;
use super::output::{print, warn};
use crate::text::shown;
use crate::timeouts::SAMPLE_PERIOD;

/// Serve a read-only page about pools, and their metrics at /metrics
#[derive(clap::Args)]
#[command(
    after_help = "It asks for no password: whoever can connect sees the page.\n\nExample:\n  peelfs web /srv/pool"
)]
pub struct WebArgs {
    /// Where the pools are mounted, or will be [default: every pool that you have mounted]
    #[arg(value_name = "MOUNTPOINT")]
    mountpoints: Vec<PathBuf>,
    /// Where to listen; with port 0, on any that is free
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:9476", value_parser = parse_address)]
    listen: SocketAddr,
    /// Also answer to this name, as a browser or a proxy sends it; repeat it for more
    #[arg(long, value_name = "NAME", value_parser = hosts::parse_name)]
    host: Vec<String>,
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or("give an address and a port, such as 127.0.0.1:9476, or 0.0.0.0:9476 for every network")
}

pub fn run(WebArgs { mountpoints, listen, host }: WebArgs) -> Result<()> {
    for point in &mountpoints {
        if point.metadata().map_or_else(|error| error.kind() == ErrorKind::NotFound, |stat| !stat.is_dir()) {
            bail!("{} is no directory; name where a pool is mounted, or nothing for every pool", shown(point));
        }
    }
    let listener = TcpListener::bind(listen)
        .map_err(|error| anyhow!("{listen} cannot be listened on: {error}; choose another with --listen"))?;
    let (address, feeds) = (listener.local_addr()?, Feeds::start(&mountpoints, SAMPLE_PERIOD)?);
    feeds.all().iter().filter_map(|feed| feed.session().err()).for_each(warn);
    if !address.ip().is_loopback() {
        warn(
            "the page asks for no password, so whoever can reach it sees the names of the disks, folders and snapshots",
        );
    }
    print(format_args!("http://{address}/"))?;
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    server::serve(listener, Site { feeds, hosts: Hosts::new(address.ip(), host) })
}
