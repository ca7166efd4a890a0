//! Connections. Each carries one request and has a deadline, and the oldest gives way when there are too many. So
//! clients that are slow or many take a bounded amount of memory, and do not shut out the next.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::Result;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use super::routes::Site;
use crate::timeouts::{ACCEPT_RETRY, WEB_CONNECTION_TIMEOUT};

const MAX_CONNECTIONS: usize = 256;
/// The threads that work out answers. Some of those wait briefly for a daemon.
const MAX_THREADS: usize = 16;
const MAX_HEAD_LEN: usize = 64 << 10;
/// The niceness of this process, so that the pool comes first when both want the processor.
const NICENESS: i32 = 10;

async fn converse(stream: TcpStream, site: Arc<Site>) {
    let answer = |request: http::Request<Incoming>| {
        let (site, (head, _)) = (site.clone(), request.into_parts());
        // Nothing is worked out for a client that has gone while it waited for a thread.
        let waiting = Arc::new(());
        let client = Arc::downgrade(&waiting);
        async move {
            let _waiting = waiting;
            let work = move || if client.strong_count() > 0 { site.answer(&head) } else { Default::default() };
            tokio::task::spawn_blocking(work).await.map(|response| response.map(Full::new))
        }
    };
    let mut http = http1::Builder::new();
    http.keep_alive(false).half_close(true).max_buf_size(MAX_HEAD_LEN);
    // A failure concerns only this client.
    let _ =
        tokio::time::timeout(WEB_CONNECTION_TIMEOUT, http.serve_connection(TokioIo::new(stream), service_fn(answer)))
            .await;
}

/// Serves until the process is ended.
pub fn serve(listener: std::net::TcpListener, site: Site) -> Result<()> {
    // On Linux this holds for the calling thread and those that it starts. It fails only for one that is nicer already.
    let _ = rustix::process::setpriority_process(None, NICENESS);
    listener.set_nonblocking(true)?;
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(MAX_THREADS).build()?;
    runtime.block_on(async {
        let (listener, site) = (TcpListener::from_std(listener)?, Arc::new(site));
        let mut connections = VecDeque::<JoinHandle<()>>::new();
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            connections.retain(|connection| !connection.is_finished());
            if connections.len() >= MAX_CONNECTIONS {
                connections.pop_front().inspect(JoinHandle::abort);
            }
            connections.push_back(tokio::spawn(converse(stream, site.clone())));
            // The one that has given way closes its socket only when it gets a turn.
            tokio::task::yield_now().await;
        }
    })
}
