//! The names that the page answers to.
//!
//! Any site can point a name of its own at this machine, and a browser then lets it read what comes back (DNS
//! rebinding). Such a request has that name in its `Host` header.

use std::net::IpAddr;

use http::uri::Authority;

pub struct Hosts {
    is_loopback: bool,
    names: Vec<String>,
}

/// The host in `NAME[:PORT]`, in the one spelling that is compared.
pub fn parse_name(text: &str) -> Result<String, &'static str> {
    let authority = text.parse::<Authority>().ok().filter(|_| !text.contains('@'));
    let name =
        authority.map(|authority| authority.host().trim_end_matches('.').trim_matches(['[', ']']).to_ascii_lowercase());
    name.filter(|name| !name.is_empty()).ok_or("give a name alone, such as nas.example.org")
}

impl Hosts {
    /// For a server that listens on `address`, and has been given `names` by [`parse_name`].
    pub fn new(address: IpAddr, mut names: Vec<String>) -> Hosts {
        names.push("localhost".into());
        let own = nix::unistd::gethostname().ok().and_then(|name| parse_name(name.to_str()?).ok());
        if let Some(own) = own.filter(|_| !address.is_loopback()) {
            names.extend([format!("{own}.local"), own]);
        }
        Hosts { is_loopback: address.is_loopback(), names }
    }

    /// The port does not matter, since a tunnel may change it.
    pub fn allows(&self, header: &str) -> bool {
        parse_name(header).is_ok_and(|name| {
            self.names.contains(&name) || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback() || !self.is_loopback)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_and_known_names_are_answered() {
        let [near, open] =
            [[127, 0, 0, 1], [0; 4]].map(|ip| Hosts::new(ip.into(), vec![parse_name("NAS.example").unwrap()]));
        for header in ["localhost", "LocalHost.:80", "127.0.0.1:9476", "[::1]:1", "nas.example:443"] {
            assert!(near.allows(header) && open.allows(header), "{header}");
        }
        for header in
            ["", "other.example", "localhost.other.example", "127.0.0.1.other.example", "a@localhost", "localhost/x"]
        {
            assert!(!near.allows(header) && !open.allows(header), "{header}");
        }
        assert!(!near.allows("192.0.2.7:9476") && open.allows("192.0.2.7:9476"));
    }
}
