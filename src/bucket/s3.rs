//! The objects of a real bucket, through `object_store`, with the retries of each call.

use std::collections::VecDeque;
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

use super::client::client;
use super::failure::Failure;
use super::wire::{MAX_ANSWER_LEN, Truncated, Wanted, Wire};
use super::{Address, AwsProfile, Listing, Object, ObjectRange, Objects};
use crate::disk::{Hindrance, Link, Traffic};
use crate::error::{Error, Result};
use crate::text::shown;
use crate::timeouts::{DEFAULT_IO_TIMEOUT, FIRST_CONTACT_TIMEOUT, FIRST_REQUEST_RETRY, MAX_REQUEST_RETRY};

/// The requests of one call that are under way together.
const AT_ONCE: usize = 16;
/// A request that stalls is made again, so that a call has this many tries in its time.
const TRIES: u32 = 3;
/// A longer range is asked for in parts. An answer that has the whole object may run on for a little past its range.
const MAX_RANGE_LEN: usize = MAX_ANSWER_LEN - (1 << 20);
/// So many objects that the server cannot give are remembered.
const MAX_UNREADABLE: usize = 64;
/// A server may give pages with nothing on them before the last, but no more than this in a row.
const MAX_EMPTY_PAGES: usize = 1000;
/// Of a key or a page's token in a listing. They go into the next request, and the crate panics on too long a URL.
const MAX_MARKER_LEN: usize = 4096;

type Answer<T> = std::result::Result<T, Failure>;

pub struct S3 {
    address: Address,
    endpoint: String,
    runtime: &'static Runtime,
    wire: Wire,
    store: Mutex<Arc<AmazonS3>>,
    timeout: Mutex<Duration>,
    /// The keys of objects that have failed while the server worked. Each is tried only once at a time.
    unreadable: Mutex<VecDeque<String>>,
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

fn store(address: &Address, profile: &AwsProfile, wire: &Wire) -> object_store::Result<Arc<AmazonS3>> {
    let builder = AmazonS3Builder::new()
        // In this style the crate takes the URL as it is, wherever that has the bucket's name.
        .with_virtual_hosted_style_request(true)
        .with_endpoint(&profile.bucket_url)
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

impl S3 {
    /// Makes no request.
    pub fn new(address: &Address, profile: &AwsProfile) -> Result<S3> {
        let wire = Wire::new(client(&profile.endpoint, profile.ca_bundle.as_deref())?, DEFAULT_IO_TIMEOUT / TRIES);
        let made = || -> std::result::Result<S3, Box<dyn std::error::Error>> {
            Ok(S3 {
                address: address.clone(),
                endpoint: profile.endpoint.clone(),
                runtime: runtime()?,
                store: Mutex::new(store(address, profile, &wire)?),
                wire,
                timeout: Mutex::new(DEFAULT_IO_TIMEOUT),
                unreadable: Mutex::default(),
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
        let profile = AwsProfile::of(&self.address).ok().filter(|profile| profile.endpoint == self.endpoint);
        if let Some(store) = profile.and_then(|profile| store(&self.address, &profile, &self.wire).ok()) {
            *self.store.lock() = store;
        }
    }

    /// Makes a request once. Even an answer that keeps trickling in is given up in the end.
    async fn once<T>(&self, request: impl Future<Output = Answer<T>>) -> Answer<T> {
        let end = Instant::now() + *self.timeout.lock() * Link::MAX_REMOTE_TIMEOUTS;
        timeout_at(end, request).await.unwrap_or(Err(Failure::Stalled))
    }

    /// Makes a request until it succeeds, fails for good, or the time is up. A try is not cut short while it moves.
    async fn retry<T>(&self, mut request: impl AsyncFnMut(Arc<AmazonS3>) -> Answer<T>) -> Answer<T> {
        let (began, timeout) = (Instant::now(), *self.timeout.lock());
        let (mut pause, mut has_reloaded, mut tries) = (FIRST_REQUEST_RETRY, false, 0);
        loop {
            let failure = match timeout_at(began + timeout * Link::MAX_REMOTE_TIMEOUTS, request(self.store())).await {
                Ok(Ok(done)) => return Ok(done),
                Ok(Err(failure)) => failure,
                Err(_) => return Err(Failure::Stalled),
            };
            tries += 1;
            let hindrance = failure.hindrance(self.wire.is_clock_skewed());
            if hindrance == Some(Hindrance::Keys) && !std::mem::replace(&mut has_reloaded, true) {
                self.reload_keys();
                continue;
            }
            let is_absent = matches!(failure, Failure::Unreachable(_)) && !self.wire.has_answered();
            let is_late =
                began.elapsed() + pause >= if is_absent { timeout.min(FIRST_CONTACT_TIMEOUT) } else { timeout };
            if hindrance.is_some() || !failure.may_pass() || ((is_late || failure.is_about_request()) && tries >= TRIES)
            {
                return Err(hindrance.map_or(failure, Failure::Hindered));
            }
            tracing::debug!("{}: {failure}, so the request is made again", shown(&self.address.path()));
            sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = (pause * 2).min(MAX_REQUEST_RETRY).min(timeout / 8);
        }
    }

    fn finish<T>(&self, call: impl Future<Output = Answer<T>>) -> io::Result<T> {
        Ok(self.runtime.block_on(call)?)
    }

    /// Whether a listing has the object. Unlike a status, a listing cannot be from anything but the service.
    async fn is_listed(&self, store: &AmazonS3, key: &str) -> Answer<bool> {
        Ok(self.page(store, key, "", 1).await?.objects.iter().any(|object| object.key == key))
    }

    /// Turns the service's word that an object is absent into `None`.
    async fn unless_absent<T>(&self, store: &AmazonS3, key: &str, answer: Answer<T>) -> Answer<Option<T>> {
        match answer {
            Err(failure) if failure.is_absence() => Ok(None),
            Err(failure) if failure.suggests_absence() && !self.is_listed(store, key).await? => Ok(None),
            answer => answer.map(Some),
        }
    }

    /// Tells an object that the server cannot give, like a bad sector, from a server that fails.
    async fn blame(&self, key: &str, failure: Failure) -> Failure {
        let is_refused =
            matches!(failure, Failure::Refused { .. } | Failure::Archived | Failure::Broken(_) | Failure::Garbled);
        if !is_refused || self.once(self.is_listed(&self.store(), key)).await.is_err() {
            return failure;
        }
        let mut unreadable = self.unreadable.lock();
        if !unreadable.iter().any(|other| other == key) {
            tracing::warn!("{}/{key} cannot be read: {failure}", shown(&self.address.path()));
        }
        unreadable.retain(|other| other != key);
        unreadable.push_front(key.into());
        unreadable.truncate(MAX_UNREADABLE);
        Failure::Unreadable(failure.to_string())
    }

    /// Says whether the object has all the bytes.
    async fn fill(&self, key: &str, wanted: Wanted, buf: &mut [u8]) -> Answer<bool> {
        let mut get = async |store: Arc<AmazonS3>| {
            let mut options = GetOptions { range: Some(wanted.range.clone().into()), ..GetOptions::default() };
            options.extensions.insert(wanted.clone());
            let found = store.get_opts(&self.path(key), options).await.map_err(Failure::from);
            let found = self.unless_absent(&store, key, found).await?;
            let Some(found) = found.filter(|found| found.range == wanted.range) else { return Ok(false) };
            let (mut chunks, mut rest) = (found.into_stream(), &mut *buf);
            while let Some(chunk) = chunks.try_next().await? {
                rest.split_off_mut(..chunk.len()).ok_or(Failure::Garbled)?.copy_from_slice(&chunk);
            }
            if rest.is_empty() { Ok(true) } else { Err(Failure::Garbled) }
        };
        let is_known_to_fail = self.unreadable.lock().iter().any(|other| other == key);
        match if is_known_to_fail { self.once(get(self.store())).await } else { self.retry(get).await } {
            Ok(is_filled) => {
                self.unreadable.lock().retain(|other| other != key);
                Ok(is_filled)
            }
            Err(failure) => Err(self.blame(key, failure).await),
        }
    }

    /// The first page of a listing that has objects, or else the last.
    async fn page(&self, store: &AmazonS3, prefix: &str, after: &str, most: usize) -> Answer<Listing> {
        let [prefix, offset] = [prefix, after].map(|key| format!("{}{key}", self.address.prefix));
        let (offset, mut page_token) = ((!after.is_empty()).then_some(offset), None);
        for _ in 0..=MAX_EMPTY_PAGES {
            let (offset, max_keys) = (offset.clone(), Some(most));
            let options = PaginatedListOptions { offset, max_keys, page_token, ..Default::default() };
            let page = store.list_paginated(Some(&prefix), options).await?;
            let keys = page.result.objects.iter().map(|object| object.location.as_ref());
            if keys.chain(page.page_token.as_deref()).any(|marker| marker.len() > MAX_MARKER_LEN) {
                return Err(Failure::Garbled);
            }
            let is_last = page.result.extensions.get::<Truncated>().is_none();
            let objects = Vec::from_iter(page.result.objects.into_iter().filter_map(|o| self.object(&prefix, o)));
            if !objects.is_empty() || is_last {
                return Ok(Listing { objects, is_last });
            }
            page_token = Some(page.page_token.filter(|token| !token.is_empty()).ok_or(Failure::Garbled)?);
        }
        Err(Failure::Endless)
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
        self.wire.set_stall_timeout(timeout / TRIES);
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
                Err(failure) => Err(failure),
            }
        }))
    }

    /// It asks with `GET`, since the answer to a `HEAD` has no body that would show whose it is.
    fn exists(&self, key: &str) -> io::Result<bool> {
        let path = self.path(key);
        self.finish(self.retry(async |store| match store.get(&path).await.map_err(Failure::from) {
            Err(failure) if failure.is_absence() => Ok(false),
            // Either a proxy has answered in the server's place, or the listing lags. Neither shows that it is absent.
            Ok(_) => self.is_listed(&store, key).await?.then_some(true).ok_or(Failure::Garbled),
            // Amazon answers 403 for an absent object if the keys may list only some prefixes.
            Err(Failure::Refused { status: 403 | 404, .. } | Failure::Archived) => self.is_listed(&store, key).await,
            Err(failure) => Err(failure),
        }))
    }

    fn read(&self, mut parts: Vec<ObjectRange>) -> io::Result<()> {
        let requests = parts.iter_mut().flat_map(|ObjectRange { key, object_len, offset, buf }| {
            let (key, object_len, offsets) = (&**key, *object_len, (*offset..).step_by(MAX_RANGE_LEN));
            offsets.zip(buf.chunks_mut(MAX_RANGE_LEN)).map(move |(offset, buf)| {
                self.fill(key, Wanted { range: offset..offset + buf.len() as u64, object_len }, buf)
            })
        });
        let filled = stream::iter(requests).buffer_unordered(AT_ONCE).try_all(async |is_filled| is_filled);
        if self.finish(filled)? { Ok(()) } else { Err(io::ErrorKind::NotFound.into()) }
    }

    fn list(&self, prefix: &str, after: &str, most: usize) -> io::Result<Listing> {
        self.finish(self.retry(async |store| self.page(&store, prefix, after, most).await))
    }

    fn delete(&self, keys: &[String]) -> io::Result<()> {
        let delete = async |key: &String| {
            let once = async |store: Arc<AmazonS3>| {
                let deleted = store.delete(&self.path(key)).await.map_err(Failure::from);
                self.unless_absent(&store, key, deleted).await.map(drop)
            };
            self.retry(once).await
        };
        self.finish(stream::iter(keys).map(delete).buffer_unordered(AT_ONCE).try_collect())
    }

    fn keeps_deleted(&self) -> bool {
        self.wire.is_versioned()
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader, Write};
    use std::net::{TcpListener, TcpStream};
    use std::sync::LazyLock;

    use proptest::prelude::*;

    use super::*;
    use crate::damage::{damaged, seeded};

    const OBJECT: &str =
        "<Contents><Key>p/lease/1</Key><Size>7</Size><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>";
    const MORE: &str = "<IsTruncated>true</IsTruncated><NextContinuationToken>next</NextContinuationToken>";
    const RANGE: &str = "HTTP/1.1 206 Partial Content\r\nContent-Range: bytes 2-5/9\r\nContent-Length: 4\r\n\
        Date: Thu, 01 Jan 2026 00:00:00 GMT\r\n\r\n<..>";
    const REFUSAL: &str = "HTTP/1.1 400 Bad Request\r\n\r\n<Error><Code>Bad</Code><Message>why</Message></Error>";

    /// A server on this machine that gives its answers in turn, and then the last again and again.
    struct Server {
        endpoint: String,
        answers: Arc<Mutex<Vec<Vec<u8>>>>,
    }

    impl Server {
        fn start() -> Server {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let server =
                Server { endpoint: format!("http://{}", listener.local_addr().unwrap()), answers: Arc::default() };
            let answers = server.answers.clone();
            let answer = move |mut stream: TcpStream| {
                BufReader::new(&stream).lines().map_while(io::Result::ok).find(String::is_empty);
                let mut answers = answers.lock();
                let mut next = if answers.len() > 1 { answers.remove(0) } else { answers[0].clone() };
                drop(answers);
                if let Some(end) = next.iter().position(|byte| *byte == b'\n') {
                    next.splice(end..end, *b"\nConnection: close\r");
                }
                // The client may have had enough.
                let _ = stream.write_all(&next);
            };
            std::thread::spawn(move || listener.incoming().flatten().for_each(answer));
            server
        }

        fn giving(&self, answers: &[&[u8]], timeout: Duration) -> S3 {
            *self.answers.lock() = answers.iter().map(|answer| answer.to_vec()).collect();
            let [key_id, secret] = ["id", "secret"].map(|word| String::from(word).into());
            let (endpoint, bucket_url, region) = (self.endpoint.clone(), format!("{}/b", self.endpoint), "r".into());
            let profile = AwsProfile { endpoint, bucket_url, ca_bundle: None, region, key_id, secret, token: None };
            let s3 = S3::new(&Address::parse("s3://b/p".as_ref()).unwrap(), &profile).unwrap();
            s3.set_timeout(timeout);
            // However short the pauses between tries are, the server has time for each.
            s3.wire.set_stall_timeout(DEFAULT_IO_TIMEOUT);
            s3
        }
    }

    const SHORT: Duration = Duration::from_millis(10);

    fn page(text: impl AsRef<[u8]>) -> Vec<u8> {
        [b"HTTP/1.1 200 OK\r\n\r\n<ListBucketResult>", text.as_ref(), b"</ListBucketResult>"].concat()
    }

    fn read(s3: &S3) -> io::Result<[u8; 4]> {
        let mut buf = [0; 4];
        s3.read(vec![ObjectRange { key: "k".into(), object_len: 9, offset: 2, buf: &mut buf }]).map(|()| buf)
    }

    #[test]
    fn a_listing_may_have_empty_pages_but_must_end_and_say_so() {
        let server = Server::start();
        let list = |answers: &[&[u8]], timeout| {
            let listing = server.giving(answers, timeout).list("lease/", "", 4);
            listing.map(|listing| listing.objects.len()).map_err(|error| error.to_string())
        };
        assert_eq!(list(&[&page(MORE), &page(MORE), &page(OBJECT)], DEFAULT_IO_TIMEOUT), Ok(1));
        assert_eq!(list(&[&page(MORE)], DEFAULT_IO_TIMEOUT), Err(Failure::Endless.to_string()));
        let long = "x".repeat(70_000);
        let broken_off = "<IsTruncated>true</IsTruncated>".into();
        for text in [MORE.replace("next", &long), OBJECT.replace("/1", &format!("/{long}")), broken_off] {
            assert_eq!(list(&[&page(text)], 10 * SHORT), Err(Failure::Garbled.to_string()));
        }
    }

    #[test]
    fn only_the_range_that_was_asked_for_is_taken() {
        let server = Server::start();
        assert_eq!(&read(&server.giving(&[RANGE.as_bytes()], DEFAULT_IO_TIMEOUT)).unwrap(), b"<..>");
        let (longer, shorter) = (RANGE.replace(": 4", ": 5") + ".", RANGE.replace(": 4", ": 3"));
        for answer in [longer, shorter, RANGE.replace("2-5", "1-4"), RANGE.replace("-5", &format!("-{}", u64::MAX))] {
            assert!(read(&server.giving(&[answer.as_bytes()], SHORT)).is_err(), "{answer}");
        }
    }

    #[test]
    fn a_listing_ends_where_it_says_whatever_its_token() {
        let server = Server::start();
        for (end, is_last) in [
            ("<IsTruncated>false</IsTruncated><NextContinuationToken>next</NextContinuationToken>", true),
            ("<IsTruncated>false</IsTruncated><NextContinuationToken></NextContinuationToken>", true),
            ("<IsTruncated>true</IsTruncated>", false),
            ("<IsTruncated> True </IsTruncated><NextContinuationToken/>", false),
            ("<NextContinuationToken>next</NextContinuationToken>", false),
        ] {
            let listing = server.giving(&[&page(format!("{OBJECT}{end}"))], SHORT).list("lease/", "", 4).unwrap();
            assert_eq!((listing.objects.len(), listing.is_last), (1, is_last), "{end}");
        }
    }

    fn answer(status: u16, body: &str) -> Vec<u8> {
        format!("HTTP/1.1 {status} Status\r\nETag: \"0\"\r\nContent-Length: {}\r\n\r\n{body}", body.len()).into()
    }

    fn error(status: u16, code: &str, message: &str) -> Vec<u8> {
        answer(status, &format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>"))
    }

    #[test]
    fn a_range_is_cut_out_of_the_whole_object_but_not_out_of_a_web_page() {
        let server = Server::start();
        for whole in [answer(200, "01<..>678"), RANGE.replace("206 Partial Content", "200 OK").into()] {
            assert_eq!(&read(&server.giving(&[&whole], SHORT)).unwrap(), b"<..>");
        }
        let s3 = server.giving(&[&answer(200, "<html>Welcome</html>")], SHORT);
        assert_eq!(read(&s3).unwrap_err().kind(), io::ErrorKind::Other);
        assert!(s3.put("k", vec![0]).is_err() && s3.delete(&["k".into()]).is_err() && s3.exists("k").is_err());
    }

    #[test]
    fn only_the_service_can_say_that_an_object_is_absent() {
        let server = Server::start();
        let exists = |answers: &[&[u8]]| server.giving(answers, SHORT).exists("lease/1").ok();
        assert_eq!(exists(&[&error(404, "NoSuchKey", "")]), Some(false));
        for bare in [answer(404, ""), answer(404, "<html>Not Found</html>"), answer(403, ""), answer(416, "")] {
            assert_eq!(exists(&[&bare]), None);
            let s3 = server.giving(&[&bare], SHORT);
            for error in [read(&s3).unwrap_err(), s3.delete(&["k".into()]).unwrap_err()] {
                assert!(error.kind() == io::ErrorKind::Other && Hindrance::of(&error).is_none(), "{error}");
            }
            let passing = server.giving(&[&bare, &bare, RANGE.as_bytes()], DEFAULT_IO_TIMEOUT);
            assert_eq!(&read(&passing).unwrap(), b"<..>");
        }
        assert_eq!(exists(&[&answer(404, ""), &page(OBJECT)]), Some(true));
        assert_eq!(exists(&[&answer(404, ""), &page("")]), Some(false));
        assert_eq!(exists(&[&error(403, "AccessDenied", ""), &page("")]), Some(false));
    }

    #[test]
    fn refusals_are_told_apart_as_the_services_word_them() {
        let server = Server::start();
        for (refusal, cause) in [
            (error(403, "AccessDenied", "Forbidden: Bucket size quota is reached"), Hindrance::Quota),
            (error(403, "AccessDenied", "Cannot upload files, storage cap exceeded."), Hindrance::Quota),
            (error(400, "XMinioAdminBucketQuotaExceeded", ""), Hindrance::Quota),
            (error(403, "AccessDenied", "Access Denied"), Hindrance::Keys),
            (error(400, "ExpiredToken", ""), Hindrance::Keys),
            (error(301, "PermanentRedirect", ""), Hindrance::Keys),
        ] {
            let failed = server.giving(&[&refusal], SHORT).put("k", Vec::new()).unwrap_err();
            assert_eq!(Hindrance::of(&failed), Some(cause));
        }
        for refusal in [error(501, "NotImplemented", ""), error(400, "NotImplemented", ""), answer(501, "")] {
            let failed = server.giving(&[&refusal], SHORT).create("k", Vec::new()).unwrap_err();
            assert_eq!(failed.kind(), io::ErrorKind::Unsupported);
        }
        let archived = read(&server.giving(&[&error(403, "InvalidObjectState", ""), &page("")], SHORT)).unwrap_err();
        assert!(archived.kind() == io::ErrorKind::InvalidData && archived.to_string().contains("archive class"));
    }

    /// Damage anywhere seldom hits the key and leaves the rest to be read, so half of it is to the key alone.
    fn damaged_pages() -> impl Strategy<Value = Vec<u8>> {
        let with_key = |key: Vec<u8>| OBJECT.replace("p/lease/1", &String::from_utf8_lossy(&key)).into_bytes();
        prop_oneof![damaged([OBJECT, MORE]), damaged(["p/lease/00000001"]).prop_map(with_key)]
    }

    proptest! {
        #![proptest_config(seeded(150))]
        #[test]
        fn a_damaged_listing_gives_an_error_or_short_keys_under_its_prefix(text in damaged_pages()) {
            static SERVER: LazyLock<Server> = LazyLock::new(Server::start);
            let s3 = SERVER.giving(&[&page(text), &page("")], SHORT);
            for Object { key, .. } in s3.list("lease/", "", 4).map(|listing| listing.objects).unwrap_or_default() {
                prop_assert!(key.starts_with("lease/") && key.len() <= MAX_MARKER_LEN);
            }
        }

        #[test]
        fn a_damaged_answer_gives_bytes_of_its_body_or_a_short_error(answer in damaged([RANGE, REFUSAL])) {
            static SERVER: LazyLock<Server> = LazyLock::new(Server::start);
            match read(&SERVER.giving(&[&answer, REFUSAL.as_bytes()], SHORT)).map_err(|error| error.to_string()) {
                Ok(bytes) => prop_assert!(answer.windows(4).any(|sent| sent == bytes)),
                Err(error) => prop_assert!(error.len() < 200 && !error.contains("why"), "{}", error),
            }
        }
    }
}
