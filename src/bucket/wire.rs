//! One HTTP request to a bucket's server: counting it, noticing that it has stalled, and checking that the answer is
//! one of S3.
//!
//! No proxy is used and no redirect is followed.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderValue, Method, StatusCode, header};
use http_body_util::{BodyExt, StreamBody};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpRequestBody, HttpResponse, HttpResponseBody, HttpService,
};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout, timeout_at};

use super::failure::Failure;
use crate::disk::Traffic;
use crate::timeouts::MAX_CLOCK_SKEW;

/// A body is sent in slices of this size, so that a slow link is seen to move.
const SLICE: usize = 64 << 10;
/// What has been sent may still lie in buffers on the way, so each of these adds once more to a request's time.
const BUFFERED: usize = 1 << 20;
/// No answer is longer, but for bytes before the range that was asked for. A range of a file is asked for in parts below this.
pub const MAX_ANSWER_LEN: usize = 32 << 20;
const MAX_REFUSAL_LEN: usize = 16 << 10;

/// Goes with a request for a range, so that the range can be cut out of an answer that has the whole object.
#[derive(Clone)]
pub struct Wanted {
    pub range: Range<u64>,
    pub object_len: u64,
}

/// Goes with the answer to a listing, if more pages follow.
#[derive(Clone)]
pub struct Truncated;

#[derive(Clone, Debug)]
pub struct Wire {
    client: reqwest::Client,
    state: Arc<Mutex<WireState>>,
}

#[derive(Debug)]
struct WireState {
    traffic: Traffic,
    /// How long a request may make no progress.
    stall_timeout: Duration,
    has_answered: bool,
    /// The server's time at its last answer.
    date: Option<SystemTime>,
    /// Whether the last deletion has only hidden its object.
    is_versioned: bool,
}

impl Wire {
    pub fn new(client: reqwest::Client, stall_timeout: Duration) -> Wire {
        let state = WireState {
            traffic: Traffic::default(),
            stall_timeout,
            has_answered: false,
            date: None,
            is_versioned: false,
        };
        Wire { client, state: Arc::new(Mutex::new(state)) }
    }

    pub fn set_stall_timeout(&self, stall_timeout: Duration) {
        self.state.lock().stall_timeout = stall_timeout;
    }

    pub fn traffic(&self) -> Traffic {
        self.state.lock().traffic
    }

    pub fn has_answered(&self) -> bool {
        self.state.lock().has_answered
    }

    pub fn is_versioned(&self) -> bool {
        self.state.lock().is_versioned
    }

    pub fn server_time(&self) -> Option<SystemTime> {
        self.state.lock().date
    }

    pub fn is_clock_skewed(&self) -> bool {
        let skew = |date| SystemTime::now().duration_since(date).unwrap_or_else(|ahead| ahead.duration());
        self.server_time().is_some_and(|date| skew(date) > MAX_CLOCK_SKEW)
    }

    /// A body that notes in `moved` when the connection last took some of it, and how much in all.
    fn outgoing(&self, body: HttpRequestBody, moved: Arc<Mutex<(Instant, usize)>>) -> reqwest::Body {
        let state = self.state.clone();
        let slices = |bytes: Bytes| {
            let starts = (0..bytes.len()).step_by(SLICE);
            stream::iter(starts.map(move |at| Ok::<_, HttpError>(bytes.slice(at..bytes.len().min(at + SLICE)))))
        };
        reqwest::Body::wrap_stream(body.into_data_stream().map_ok(slices).try_flatten().inspect_ok(move |slice| {
            let mut moved = moved.lock();
            *moved = (Instant::now(), moved.1 + slice.len());
            state.lock().traffic.sent_bytes += slice.len() as u64;
        }))
    }

    async fn send(&self, request: HttpRequest) -> Result<reqwest::Response, Failure> {
        let ((head, body), moved) = (request.into_parts(), Arc::new(Mutex::new((Instant::now(), 0))));
        let mut request = self.client.request(head.method, head.uri.to_string()).headers(head.headers);
        // The crate's `is_empty` says the opposite for a payload.
        if body.content_length() > 0 {
            request = request.body(self.outgoing(body, moved.clone()));
        }
        self.state.lock().traffic.requests += 1;
        let (mut answer, stall_timeout) = (pin!(request.send()), self.state.lock().stall_timeout);
        loop {
            let last_moved @ (when, sent) = *moved.lock();
            match timeout_at(when + stall_timeout * (1 + sent / BUFFERED) as u32, &mut answer).await {
                Ok(answer) => return Ok(answer?),
                Err(_) if *moved.lock() == last_moved => return Err(Failure::Stalled),
                Err(_) => {}
            }
        }
    }

    /// The next bytes of an answer, of which `so_far` have come.
    async fn receive(&self, answer: &mut reqwest::Response, so_far: usize) -> Result<Option<Bytes>, Failure> {
        let stall_timeout = self.state.lock().stall_timeout;
        let bytes = timeout(stall_timeout, answer.chunk()).await.map_err(|_| Failure::Stalled)??;
        let len = bytes.as_ref().map_or(0, Bytes::len);
        self.state.lock().traffic.fetched_bytes += len as u64;
        if so_far + len > MAX_ANSWER_LEN { Err(Failure::Garbled) } else { Ok(bytes) }
    }

    /// An answer's body, which is cut off soon after `max_len` bytes.
    async fn text(&self, mut answer: reqwest::Response, max_len: usize) -> Result<Vec<u8>, Failure> {
        let mut text = Vec::new();
        while text.len() < max_len
            && let Some(bytes) = self.receive(&mut answer, text.len()).await?
        {
            text.extend_from_slice(&bytes);
        }
        Ok(text)
    }

    /// The bytes in `range` of an answer's body, as they come.
    fn body(&self, answer: reqwest::Response, range: Range<u64>) -> HttpResponseBody {
        let Range { start, end } = range;
        let next = move |(wire, mut answer, at): (Wire, reqwest::Response, u64)| async move {
            let so_far = at.saturating_sub(start) as usize;
            let bytes = if at < end { wire.receive(&mut answer, so_far).await? } else { None };
            Ok::<_, HttpError>(bytes.map(|bytes| {
                let within = |edge: u64| edge.saturating_sub(at).min(bytes.len() as u64) as usize;
                (bytes.slice(within(start)..within(end)), (wire, answer, at + bytes.len() as u64))
            }))
        };
        let frames = stream::try_unfold((self.clone(), answer, 0), next).map(|bytes| bytes.map(http_body::Frame::data));
        HttpResponseBody::new(StreamBody::new(frames))
    }

    async fn listing(&self, answer: reqwest::Response) -> Result<HttpResponse, Failure> {
        let text = self.text(answer, usize::MAX).await?;
        let is_truncated = is_truncated(&String::from_utf8_lossy(&text)).ok_or(Failure::Garbled)?;
        let mut response = HttpResponse::new(text.into());
        if is_truncated {
            response.extensions_mut().insert(Truncated);
        }
        Ok(response)
    }

    /// The answer to a write or a deletion. A web server that has taken the endpoint's place answers those with a page.
    async fn receipt(&self, mut answer: reqwest::Response) -> Result<HttpResponse, Failure> {
        let mut response = HttpResponse::new(Vec::new().into());
        *response.headers_mut() = std::mem::take(answer.headers_mut());
        let text = String::from_utf8_lossy(&self.text(answer, MAX_REFUSAL_LEN).await?).to_ascii_lowercase();
        if text.trim().is_empty() || text.contains("<putobjectresponse") { Ok(response) } else { Err(Failure::Garbled) }
    }

    /// HTTP lets a server answer a request for a range with the whole object, and some leave out the status of a part.
    fn object(&self, mut answer: reqwest::Response, wanted: Option<Wanted>) -> Result<HttpResponse, Failure> {
        let (mut status, len, mut kept) = (answer.status(), answer.content_length(), 0..u64::MAX);
        let mut headers = std::mem::take(answer.headers_mut());
        match (wanted, headers.get(header::CONTENT_RANGE)) {
            (_, Some(range)) if overflows(range) => return Err(Failure::Garbled),
            (None, _) => {}
            (Some(_), Some(_)) => status = StatusCode::PARTIAL_CONTENT,
            // Only its length tells the object from a web page, whose bytes would pass for damage.
            (Some(Wanted { range, object_len }), None) if status == StatusCode::OK && len == Some(object_len) => {
                let text = format!("bytes {}-{}/{object_len}", range.start, range.end.saturating_sub(1));
                headers.insert(header::CONTENT_RANGE, text.try_into().map_err(|_| Failure::Garbled)?);
                (status, kept) = (StatusCode::PARTIAL_CONTENT, range);
            }
            (Some(_), None) => return Err(Failure::Garbled),
        }
        let mut response = HttpResponse::new(self.body(answer, kept));
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }

    fn note(&self, method: &Method, answer: &reqwest::Response) {
        let field = |name: &str| answer.headers().get(name).and_then(|value| value.to_str().ok());
        let mut state = self.state.lock();
        (state.has_answered, state.date) = (true, field("date").and_then(|date| httpdate::parse_http_date(date).ok()));
        if method == Method::DELETE && answer.status().is_success() {
            // A bucket whose versioning is suspended keeps only the marker, which has no version.
            let has_version = field("x-amz-version-id").is_some_and(|version| version != "null");
            state.is_versioned = has_version && field("x-amz-delete-marker") == Some("true");
        }
    }

    pub async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, Failure> {
        let wants_listing = request.uri().query().is_some_and(|query| query.contains("list-type="));
        let (method, wanted) = (request.method().clone(), request.extensions().get::<Wanted>().cloned());
        let answer = self.send(request).await?;
        self.note(&method, &answer);
        match answer.status() {
            status if !status.is_success() => {
                Err(Failure::refusal(status.as_u16(), &self.text(answer, MAX_REFUSAL_LEN).await?))
            }
            _ if wants_listing => self.listing(answer).await,
            _ if method == Method::GET => self.object(answer, wanted),
            _ => self.receipt(answer).await,
        }
    }
}

/// Whether more pages follow this one, unless it is no whole listing. The crate would read any page of a web server as a
/// listing of nothing, and any page without a token as the last. The disk would then pass for emptied.
fn is_truncated(text: &str) -> Option<bool> {
    let value = |name: &str| Some(text.split_once(&format!("<{name}>"))?.1.split('<').next()?.trim());
    let has_token = || value("NextContinuationToken").is_some_and(|token| !token.is_empty());
    let is_truncated = value("IsTruncated").map_or_else(has_token, |word| !word.eq_ignore_ascii_case("false"));
    text.contains("</ListBucketResult>").then_some(is_truncated)
}

/// The crate adds one to the end of a range without a check.
fn overflows(range: &HeaderValue) -> bool {
    range.to_str().is_ok_and(|range| range.contains(&u64::MAX.to_string()))
}

#[async_trait::async_trait]
impl HttpService for Wire {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        Ok(self.exchange(request).await?)
    }
}

impl HttpConnector for Wire {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}
