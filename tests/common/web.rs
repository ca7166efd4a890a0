//! `peelfs web` on a port of its own, and a client for it.

use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::Value;

use super::{Rig, Started};

#[derive(Debug)]
pub struct HttpAnswer {
    pub code: u16,
    pub head: String,
    pub body: String,
}

/// Sends `request`, which lacks only the empty line at its end, to a server that closes the connection after it.
pub fn http(address: &str, request: &str) -> io::Result<HttpAnswer> {
    let mut stream = TcpStream::connect(address)?;
    stream.write_all(format!("{request}\r\n\r\n").as_bytes())?;
    let text = io::read_to_string(stream)?;
    let (head, body) = text.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok(HttpAnswer { code: head[9..12].parse().unwrap(), head: head.into(), body: body.into() })
}

pub struct Web {
    pub process: Started,
    /// `127.0.0.1:PORT`.
    pub address: String,
}

impl Web {
    /// Serves the rig's pool alone, since other tests have theirs mounted too. It starts inside it, and must not keep it busy.
    pub fn of(rig: &Rig, flags: &[&str]) -> Web {
        Web::start(rig.command().args(["web", ".", "--listen", "127.0.0.1:0"]).args(flags).current_dir(&rig.mnt))
    }

    pub fn start(command: &mut Command) -> Web {
        let (mut process, mut line) = (Started::new(command), String::new());
        BufReader::new(process.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        match line.strip_prefix("http://") {
            Some(rest) => Web { address: rest.trim_end_matches(['/', '\n']).into(), process },
            None => panic!("{:?}", process.finish()),
        }
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> HttpAnswer {
        http(&self.address, &format!("GET {path} HTTP/1.1\r\nHost: {}", self.address)).unwrap()
    }

    /// What the page is told about its first pool under `name`.
    #[track_caller]
    pub fn api(&self, name: &str, query: &str) -> Value {
        let json = |path: &str| serde_json::from_str::<Value>(&self.get(path).body).unwrap();
        let pool = json("/api/pools")[0].take();
        if name == "pools" { pool } else { json(&format!("/api/{name}?pool={}{query}", pool["key"].as_str().unwrap())) }
    }

    /// The values of the metric `name`, where the labels have each of `labels`.
    pub fn samples(&self, name: &str, labels: &[&str]) -> Vec<f64> {
        let (text, start) = (self.get("/metrics").body, format!("peelfs_{name}{{"));
        let lines =
            text.lines().filter(|line| line.starts_with(&start) && labels.iter().all(|label| line.contains(label)));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect()
    }
}
