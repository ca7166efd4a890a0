//! The HTTP clients that buckets share, and the certificates that each trusts.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::Path;

use parking_lot::Mutex;
use reqwest::Client;

use super::bundle;
use crate::error::{Error, Result};
use crate::text::shown;
use crate::timed::Timed;
use crate::timeouts::{AWS_FILE_TIMEOUT, IDLE_CONNECTION_TTL};

const MAX_BUNDLE_LEN: u64 = 4 << 20;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Trust {
    /// For an endpoint without TLS.
    Nobody,
    System,
    /// The text of a bundle. As in the AWS tools, it takes the place of the system's authorities.
    Bundle(Vec<u8>),
}

fn read_bundle(path: &Path) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    Timed::open(path, AWS_FILE_TIMEOUT)?.take(MAX_BUNDLE_LEN).read_to_end(&mut text)?;
    Ok(text)
}

fn build(trust: &Trust) -> io::Result<Client> {
    let builder = Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .pool_idle_timeout(IDLE_CONNECTION_TTL)
        .user_agent(concat!("peelfs/", env!("CARGO_PKG_VERSION")));
    let builder = match trust {
        Trust::Nobody => builder.tls_certs_only([]),
        Trust::System => builder,
        Trust::Bundle(text) => builder.tls_backend_preconfigured(bundle::trusting(text)?),
    };
    builder.build().map_err(io::Error::other)
}

/// Buckets that trust the same certificates share a client, since reading the system's takes a while.
fn shared(trust: Trust) -> io::Result<Client> {
    static CLIENTS: Mutex<BTreeMap<Trust, Client>> = Mutex::new(BTreeMap::new());
    let mut clients = CLIENTS.lock();
    let client = clients.get(&trust).cloned().map_or_else(|| build(&trust), Ok)?;
    clients.insert(trust, client.clone());
    Ok(client)
}

pub fn client(endpoint: &str, ca_bundle: Option<&Path>) -> Result<Client> {
    let is_secure = endpoint.starts_with("https:");
    match ca_bundle.filter(|_| is_secure) {
        Some(path) => read_bundle(path).and_then(|text| shared(Trust::Bundle(text))).map_err(|error| {
            Error::Failed(format!(
                "{} is no bundle of certificates: {error}; name a file of certificates in PEM format",
                shown(path)
            ))
        }),
        None => shared(if is_secure { Trust::System } else { Trust::Nobody })
            .map_err(|error| Error::Failed(format!("the system's certificates cannot be used: {error}"))),
    }
}
