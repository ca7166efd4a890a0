//! What answers each request. No path of a request ever names a file.

use std::sync::Arc;

use bytes::Bytes;
use http::header::{self, HeaderName, HeaderValue};
use http::request::Parts;
use http::{Method, Response, StatusCode};
use serde_json::{Value, json};

use super::api;
use super::hosts::Hosts;
use crate::cli::live::Feeds;

const TEXT: &str = "text/plain;charset=utf-8";
const SCRIPT: &str = "text/javascript;charset=utf-8";
const FILES: [(&str, &str, &str); 11] = [
    ("/", "text/html;charset=utf-8", include_str!("page/index.html")),
    ("/style.css", "text/css;charset=utf-8", include_str!("page/style.css")),
    ("/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/main.js", SCRIPT, include_str!("page/main.js")),
    ("/dom.js", SCRIPT, include_str!("page/dom.js")),
    ("/health.js", SCRIPT, include_str!("page/health.js")),
    ("/plots.js", SCRIPT, include_str!("page/plots.js")),
    ("/space.js", SCRIPT, include_str!("page/space.js")),
    ("/backups.js", SCRIPT, include_str!("page/backups.js")),
    ("/history.js", SCRIPT, include_str!("page/history.js")),
    ("/layout.js", SCRIPT, include_str!("page/layout.js")),
];
/// The browser lets the page load nothing from elsewhere, and run no script that is not one of `FILES`.
const POLICY: &str = concat!(
    "default-src 'none';script-src 'self';style-src 'self';img-src 'self';connect-src 'self';",
    "base-uri 'none';form-action 'none';frame-ancestors 'none';require-trusted-types-for 'script'"
);
const HEADERS: [(HeaderName, &str); 5] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
    (header::REFERRER_POLICY, "no-referrer"),
    (header::ALLOW, "GET, HEAD"),
];

pub struct Site {
    pub feeds: Arc<Feeds>,
    pub hosts: Hosts,
}

fn response(status: StatusCode, kind: &'static str, body: impl Into<Bytes>) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let headers = HEADERS.into_iter().chain([(header::CONTENT_TYPE, kind)]);
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

impl Site {
    fn is_addressed(&self, request: &Parts) -> bool {
        let hosts = Vec::from_iter(request.headers.get_all(header::HOST).iter().map(HeaderValue::to_str));
        matches!(hosts[..], [Ok(host)] if self.hosts.allows(host))
            && request.uri.authority().is_none_or(|target| self.hosts.allows(target.as_str()))
    }

    /// The JSON at `/api/{name}`. The page's parameters are numbers in hex, so none is escaped.
    fn json(&self, name: &str, query: &str) -> Option<Value> {
        let parameter = |name: &str| query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        let feeds = self.feeds.all();
        if name == "pools" {
            return Some(feeds.iter().map(|feed| api::pool(feed)).collect());
        }
        let feed = feeds.iter().find(|feed| parameter("pool") == Some(&api::key(feed)))?;
        let answer = match name {
            "io" => Ok(api::io(feed, parameter("after").and_then(|number| number.parse().ok()).unwrap_or(0))),
            "usage" => api::usage(feed),
            "history" => api::history(feed),
            "peel" => api::peel(feed, &Vec::from_iter(parameter("lose").unwrap_or_default().split(','))),
            _ => return None,
        };
        Some(answer.unwrap_or_else(|error| json!({ "error": error })))
    }

    pub fn answer(&self, request: &Parts) -> Response<Bytes> {
        let (path, query) = (request.uri.path(), request.uri.query().unwrap_or_default());
        if !self.is_addressed(request) {
            response(
                StatusCode::FORBIDDEN,
                TEXT,
                "the page does not answer to this name; start it with --host NAME to add one\n",
            )
        } else if ![Method::GET, Method::HEAD].contains(&request.method) {
            response(StatusCode::METHOD_NOT_ALLOWED, TEXT, "the page changes nothing\n")
        } else if let Some((_, kind, text)) = FILES.iter().find(|(name, ..)| *name == path) {
            response(StatusCode::OK, kind, *text)
        } else if path == "/metrics" {
            response(StatusCode::OK, "text/plain;version=0.0.4;charset=utf-8", api::metrics(&self.feeds.all()))
        } else if let Some(json) = path.strip_prefix("/api/").and_then(|name| self.json(name, query)) {
            response(StatusCode::OK, "application/json", json.to_string())
        } else {
            response(StatusCode::NOT_FOUND, TEXT, "there is only the page at /, and /metrics\n")
        }
    }
}
