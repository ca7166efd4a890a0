//! The objects of a real bucket, through `object_store`, with the retries of each call.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, TryStreamExt, stream};
use nix::sys::signal::SigSet;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutPayload, RetryConfig};
use parking_lot::Mutex;
use tokio::runtime::Runtime;
use tokio::time::{Instant, sleep, timeout_at};

use super::wire::{Failure, LONGEST_ANSWER, Wire};
use super::{Address, Listing, Object, Objects, Part, Profile};
use crate::disk::{Hindrance, Traffic};
use crate::error::{Error, Result};
use crate::text::shown;

/// The requests of one call that are under way together.
const AT_ONCE: usize = 16;
const FIRST_PAUSE: Duration = Duration::from_millis(40);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A request that stalls is made again, so that a call has this many tries in its time.
const TRIES: u32 = 3;
/// A server that has never answered, and refuses the connection, does not hold up a command for longer than this.
const FIRST_CONTACT: Duration = Duration::from_secs(1);
/// For a command that gives no time of its own.
const USUAL_TIMEOUT: Duration = Duration::from_secs(30);

pub struct S3 {
    address: Address,
    endpoint: String,
    runtime: &'static Runtime,
    wire: Wire,
    store: Mutex<Arc<AmazonS3>>,
    timeout: Mutex<Duration>,
}

/// The threads that move the bytes of all connections. Signing and copying happen on the caller's own.
fn runtime() -> io::Result<&'static Runtime> {
    static RUNTIME: OnceLock<Runtime> = OnceLock::new();
    if let Some(runtime) = RUNTIME.get() {
        return Ok(runtime);
    }
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let threads = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(4));
    // They may start before the daemon takes over the signals, and a signal that reached one would end it unsaved.
    let block_signals = || SigSet::all().thread_block().unwrap_or_default();
    let runtime =
        builder.worker_threads(threads).thread_name("s3").on_thread_start(block_signals).enable_all().build()?;
    Ok(RUNTIME.get_or_init(|| runtime))
}

fn store(address: &Address, profile: &Profile, wire: &Wire) -> object_store::Result<Arc<AmazonS3>> {
    let builder = AmazonS3Builder::new()
        .with_endpoint(&profile.endpoint)
        .with_region(&profile.region)
        .with_bucket_name(&address.bucket)
        .with_access_key_id(&*profile.key_id)
        .with_secret_access_key(&*profile.secret)
        .with_http_connector(wire.clone())
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
        // The crate panics on an answer to a bulk delete that names another key.
        .with_disable_bulk_delete(true);
    profile.token.iter().fold(builder, |builder, token| builder.with_token(&**token)).build().map(Arc::new)
}

/// Whether another try may fare better.
fn may_pass(failure: &Failure) -> bool {
    match failure {
        Failure::Refused { status: 501 | 507, .. } | Failure::Hindered(_) => false,
        Failure::Refused { status: 400, code } => {
            ["RequestTimeout", "IncompleteBody", "XAmzContentSHA256Mismatch"].contains(&&**code)
        }
        Failure::Refused { status, .. } => matches!(status, 408 | 409 | 429 | 500..),
        Failure::Unreachable(_) | Failure::Broken(_) | Failure::Stalled | Failure::Garbled => true,
    }
}

/// Whether the server says that there is no such object, or no such bytes of it.
fn is_absence(failure: &Failure) -> bool {
    matches!(failure, Failure::Refused { status: 404 | 416, code } if code != "NoSuchBucket")
}

impl S3 {
    /// Makes no request.
    pub fn new(address: &Address, profile: &Profile) -> Result<S3> {
        let made = || -> std::result::Result<S3, Box<dyn std::error::Error>> {
            let wire = Wire::new(&profile.endpoint, USUAL_TIMEOUT / TRIES)?;
            Ok(S3 {
                address: address.clone(),
                endpoint: profile.endpoint.clone(),
                runtime: runtime()?,
                store: Mutex::new(store(address, profile, &wire)?),
                wire,
                timeout: Mutex::new(USUAL_TIMEOUT),
            })
        };
        made().map_err(|error| Error::Failed(format!("{} cannot be used: {error}", shown(&address.path()))))
    }

    fn store(&self) -> Arc<AmazonS3> {
        self.store.lock().clone()
    }

    fn path(&self, key: &str) -> Path {
        Path::from(format!("{}{key}", self.address.prefix))
    }

    /// Takes the keys that the profile has now, since they may have been changed while the pool is mounted.
    fn reload_keys(&self) {
        let profile = Profile::of(&self.address).ok().filter(|profile| profile.endpoint == self.endpoint);
        if let Some(store) = profile.and_then(|profile| store(&self.address, &profile, &self.wire).ok()) {
            *self.store.lock() = store;
        }
    }

    fn hindrance(&self, failure: &Failure) -> Option<Hindrance> {
        let (status, code) = match failure {
            Failure::Refused { status, code } => (*status, &**code),
            Failure::Hindered(hindrance) => return Some(*hindrance),
            _ => return None,
        };
        Some(match (status, code) {
            (_, "NoSuchBucket") => Hindrance::NoBucket,
            _ if status == 507 || code.ends_with("QuotaExceeded") => Hindrance::Quota,
            (_, "RequestTimeTooSkewed") => Hindrance::Clock,
            (401 | 403, _) if self.wire.is_clock_skewed() => Hindrance::Clock,
            (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken" | "AuthorizationHeaderMalformed") => Hindrance::Keys,
            _ => return None,
        })
    }

    /// Makes a request until it succeeds, fails for good, or the time is up.
    async fn retry<T>(
        &self,
        mut request: impl AsyncFnMut(Arc<AmazonS3>) -> std::result::Result<T, Failure>,
    ) -> std::result::Result<T, Failure> {
        let (began, timeout) = (Instant::now(), *self.timeout.lock());
        // The link's own deadline comes a little later, and could not say what the matter was.
        let deadline = began + timeout.mul_f64(0.95);
        let (mut pause, mut has_reloaded) = (FIRST_PAUSE, false);
        loop {
            let failure = match timeout_at(deadline, request(self.store())).await {
                Ok(Ok(done)) => return Ok(done),
                Ok(Err(failure)) => failure,
                Err(_) => return Err(Failure::Stalled),
            };
            let hindrance = self.hindrance(&failure);
            if hindrance == Some(Hindrance::Keys) && !std::mem::replace(&mut has_reloaded, true) {
                self.reload_keys();
                continue;
            }
            let is_absent = matches!(failure, Failure::Unreachable(_)) && !self.wire.has_answered();
            let deadline = if is_absent { deadline.min(began + FIRST_CONTACT) } else { deadline };
            if hindrance.is_some() || !may_pass(&failure) || Instant::now() + pause >= deadline {
                return Err(hindrance.map_or(failure, Failure::Hindered));
            }
            tracing::debug!("{}: {failure}, so the request is made again", shown(&self.address.path()));
            sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = (pause * 2).min(LONGEST_PAUSE).min(timeout / 8);
        }
    }

    fn finish<T>(&self, call: impl Future<Output = std::result::Result<T, Failure>>) -> io::Result<T> {
        self.runtime.block_on(call).map_err(|failure| match failure {
            Failure::Hindered(hindrance) => hindrance.into(),
            failure => io::Error::other(failure.to_string()),
        })
    }

    /// Says whether the object has all the bytes.
    async fn fill(&self, key: &str, offset: u64, buf: &mut [u8]) -> std::result::Result<bool, Failure> {
        let range = offset..offset + buf.len() as u64;
        let get = async |store: Arc<AmazonS3>| {
            let options = GetOptions { range: Some(range.clone().into()), ..GetOptions::default() };
            let found = store.get_opts(&self.path(key), options).await?;
            if found.range != range {
                return Ok(false);
            }
            let (mut chunks, mut rest) = (found.into_stream(), &mut *buf);
            while let Some(chunk) = chunks.try_next().await? {
                rest.split_off_mut(..chunk.len()).ok_or(Failure::Garbled)?.copy_from_slice(&chunk);
            }
            if rest.is_empty() { Ok(true) } else { Err(Failure::Garbled) }
        };
        self.retry(get).await.or_else(|failure| if is_absence(&failure) { Ok(false) } else { Err(failure) })
    }

    /// An object under `prefix`, which is a whole key's start. The marker of a folder is none.
    fn object(&self, prefix: &str, meta: ObjectMeta) -> Option<Object> {
        let key = meta.location.as_ref();
        let key = key.starts_with(prefix).then(|| &key[self.address.prefix.len()..])?;
        let age = self.wire.server_time().and_then(|now| now.duration_since(SystemTime::from(meta.last_modified)).ok());
        Some(Object { key: key.into(), len: meta.size, age })
    }
}

impl Objects for S3 {
    fn set_timeout(&self, timeout: Duration) {
        *self.timeout.lock() = timeout;
        self.wire.set_patience(timeout / TRIES);
    }

    fn traffic(&self) -> Traffic {
        self.wire.traffic()
    }

    fn put(&self, key: &str, bytes: Vec<u8>) -> io::Result<()> {
        let (path, payload) = (self.path(key), PutPayload::from(bytes));
        self.finish(self.retry(async |store| Ok(store.put(&path, payload.clone()).await.map(drop)?)))
    }

    fn create(&self, key: &str, bytes: Vec<u8>) -> io::Result<bool> {
        let (path, payload) = (self.path(key), PutPayload::from(bytes));
        self.finish(self.retry(async |store| {
            match store.put_opts(&path, payload.clone(), PutMode::Create.into()).await.map_err(Failure::from) {
                Ok(_) => Ok(true),
                Err(Failure::Refused { status: 304 | 412, .. }) => Ok(false),
                Err(Failure::Refused { status: 501, .. }) => Err(Failure::Hindered(Hindrance::Unconditional)),
                Err(failure) => Err(failure),
            }
        }))
    }

    fn exists(&self, key: &str) -> io::Result<bool> {
        let path = self.path(key);
        self.finish(self.retry(async |store| match store.head(&path).await.map_err(Failure::from) {
            Err(failure) if is_absence(&failure) => Ok(false),
            found => found.map(|_| true),
        }))
    }

    fn read(&self, mut parts: Vec<Part>) -> io::Result<()> {
        let requests = parts.iter_mut().flat_map(|Part { key, offset, buf }| {
            let (key, offsets) = (&**key, (*offset..).step_by(LONGEST_ANSWER));
            offsets.zip(buf.chunks_mut(LONGEST_ANSWER)).map(move |(offset, buf)| self.fill(key, offset, buf))
        });
        let filled = stream::iter(requests).buffer_unordered(AT_ONCE).try_all(async |is_filled| is_filled);
        if self.finish(filled)? { Ok(()) } else { Err(io::ErrorKind::NotFound.into()) }
    }

    fn list(&self, prefix: &str, after: &str, most: usize) -> io::Result<Listing> {
        let [prefix, offset] = [prefix, after].map(|key| format!("{}{key}", self.address.prefix));
        let offset = (!after.is_empty()).then_some(offset);
        self.finish(self.retry(async |store| {
            let mut page_token = None;
            // A server may give a page with nothing on it before the last.
            loop {
                let (offset, max_keys) = (offset.clone(), Some(most));
                let options = PaginatedListOptions { offset, max_keys, page_token, ..Default::default() };
                let page = store.list_paginated(Some(&prefix), options).await?;
                let objects = Vec::from_iter(page.result.objects.into_iter().filter_map(|o| self.object(&prefix, o)));
                page_token = page.page_token;
                if !objects.is_empty() || page_token.is_none() {
                    return Ok(Listing { objects, is_last: page_token.is_none() });
                }
            }
        }))
    }

    fn delete(&self, keys: &[String]) -> io::Result<()> {
        let delete = |key: &String| {
            let path = self.path(key);
            self.retry(async move |store| match store.delete(&path).await.map_err(Failure::from) {
                Err(failure) if is_absence(&failure) => Ok(()),
                deleted => deleted,
            })
        };
        self.finish(stream::iter(keys).map(delete).buffer_unordered(AT_ONCE).try_collect())
    }
}
