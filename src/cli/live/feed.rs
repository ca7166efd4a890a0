//! What is known of the pool at a mount point, through unmounts, crashes and new mounts.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::unistd::geteuid;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::cached::{Cached, Pace, Reading};
use super::rates::Interval;
use crate::cli::status::distinct_mounts;
use crate::daemon::{Client, Mount, Request, UsageBy, UsageReport};
use crate::fs::Ino;
use crate::pool::{Exposure, HistoryEntry, IoSample, Status, actions, resolve};
use crate::text::{lossless, shown};
use crate::timeouts::{
    EXPOSURE_PAUSE, FETCH_WAIT, MAX_STATUS_PAUSE, MAX_USAGE_PAUSE, SAMPLE_PERIOD, SAMPLE_SILENCE, STATUS_PAUSE,
    USAGE_PAUSE,
};

/// The intervals that are kept for plots.
const KEPT_INTERVALS: usize = 120;
/// A pool that has gone is still shown, so there has to be an end to them.
const MAX_POOLS: usize = 256;
const STATUS_PACE: Pace = Pace { shortest: STATUS_PAUSE, rest: 20, longest: MAX_STATUS_PAUSE };
/// Adding up the folders visits every file.
const USAGE_PACE: Pace = Pace { shortest: USAGE_PAUSE, rest: 500, longest: MAX_USAGE_PAUSE };

/// One daemon, and its answers so far. They end with it.
pub struct Session {
    client: Client,
    status: Cached<Status>,
    history: Cached<Vec<HistoryEntry>>,
    usage: Cached<UsageReport>,
    /// When the last question about a loss was answered. It is held during one.
    exposed: Mutex<Instant>,
}

impl Session {
    fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T> {
        self.client.call(&request, |_| ())
    }

    pub fn status(self: &Arc<Self>, wait: Duration) -> Option<Arc<Reading<Status>>> {
        let session = self.clone();
        self.status.get(wait, move || {
            let status = session.call(Request::Status)?;
            Ok(Status { actions: actions(&status), ..status })
        })
    }

    pub fn history(self: &Arc<Self>) -> Option<Arc<Reading<Vec<HistoryEntry>>>> {
        let session = self.clone();
        self.history.get(FETCH_WAIT, move || session.call(Request::History))
    }

    /// By folder and by snapshot.
    pub fn usage(self: &Arc<Self>) -> Option<Arc<Reading<UsageReport>>> {
        let session = self.clone();
        self.usage.get(FETCH_WAIT, move || {
            let ask = |by| session.call::<UsageReport>(Request::Usage { directory: Ino::ROOT.0, by });
            Ok(UsageReport { folders: ask(UsageBy::Folder)?.folders, ..ask(UsageBy::Snapshot)? })
        })
    }

    /// The answers differ, so they are not kept. Those who ask take turns, and give up if there are too many.
    pub fn exposure(&self, lost: Vec<String>) -> Result<Exposure> {
        let mut exposed = self.exposed.try_lock_for(FETCH_WAIT).context("too many are asking at once")?;
        thread::sleep(EXPOSURE_PAUSE.saturating_sub(exposed.elapsed()));
        let answer = self.call(Request::Exposure(lost));
        *exposed = Instant::now();
        answer
    }
}

pub struct Feed {
    point: PathBuf,
    state: Mutex<FeedState>,
}

struct FeedState {
    /// The daemon, or why there is none.
    session: Result<Arc<Session>, String>,
    sample: Option<Arc<IoSample>>,
    /// When the request for a sample was sent that has no answer yet.
    asked: Option<Instant>,
    /// The newest comes last. Each has its number, which goes on counting over mounts.
    intervals: VecDeque<(u64, Arc<Interval>)>,
}

impl Feed {
    /// Starts to take a sample every `period`, for as long as the process runs.
    fn start(point: PathBuf, period: Duration) -> Result<Arc<Feed>> {
        let session = Err(format!("the daemon of {} has not answered yet", shown(&point)));
        let state = FeedState { session, sample: None, asked: None, intervals: VecDeque::new() };
        let (feed, (sampled, first)) =
            (Arc::new(Feed { point, state: Mutex::new(state) }), crossbeam_channel::bounded(1));
        let own = feed.clone();
        thread::Builder::new().name("feed".into()).spawn(move || {
            loop {
                let began = Instant::now();
                own.take_sample();
                let _ = sampled.try_send(());
                thread::sleep(period.saturating_sub(began.elapsed()));
            }
        })?;
        let _ = first.recv_timeout(FETCH_WAIT);
        Ok(feed)
    }

    fn connect(&self) -> Result<Arc<Session>> {
        let Some(mount) = Mount::all().into_iter().rfind(|mount| mount.point == self.point) else {
            bail!("no pool is mounted at {}", shown(&self.point));
        };
        Ok(Arc::new(Session {
            client: Client::of_mount(mount)?,
            status: Cached::new(STATUS_PACE),
            history: Cached::new(STATUS_PACE),
            usage: Cached::new(USAGE_PACE),
            exposed: Mutex::new(Instant::now()),
        }))
    }

    fn take_sample(&self) {
        let mut state = self.state.lock();
        state.asked = Some(Instant::now());
        let (known, previous) = (state.session.clone().ok(), state.sample.clone());
        drop(state);
        let ask = |session: Arc<Session>| Ok((Arc::new(session.call::<IoSample>(Request::Io)?), session));
        // If the daemon has gone, looking for it again tells why, or finds the next.
        let continued = known.and_then(|session| ask(session).ok());
        let previous = previous.filter(|_| continued.is_some());
        let answer: Result<_> = continued.map_or_else(|| self.connect().and_then(ask), Ok);
        let state = &mut *self.state.lock();
        (state.sample, state.session) = match answer {
            Ok((sample, session)) => (Some(sample), Ok(session)),
            Err(error) => (None, Err(format!("{error:#}"))),
        };
        state.asked = None;
        if let Some((old, new)) = previous.zip(state.sample.as_ref()) {
            let number = state.intervals.back().map_or(1, |(number, _)| number + 1);
            state.intervals.push_back((number, Arc::new(Interval::between(&old, new))));
            state.intervals.drain(..state.intervals.len().saturating_sub(KEPT_INTERVALS));
        }
    }

    /// As the status has it.
    pub fn mountpoint(&self) -> String {
        lossless(self.point.as_os_str().as_encoded_bytes())
    }

    /// The daemon, or a sentence on why it does not answer.
    pub fn session(&self) -> Result<Arc<Session>, String> {
        let state = self.state.lock();
        match state.asked.map(|asked| asked.elapsed()).filter(|silence| *silence > SAMPLE_SILENCE) {
            Some(_) => Err(format!("the daemon of {} does not answer", shown(&self.point))),
            None => state.session.clone(),
        }
    }

    pub fn sample(&self) -> Option<Arc<IoSample>> {
        self.state.lock().sample.clone()
    }

    /// The intervals that are kept, the oldest first, each with its number.
    pub fn intervals(&self) -> Vec<(u64, Arc<Interval>)> {
        self.state.lock().intervals.iter().cloned().collect()
    }
}

/// The pools at some mount points, or else all that this user has had mounted since the process began.
pub struct Feeds {
    feeds: Mutex<Vec<Arc<Feed>>>,
    period: Duration,
}

impl Feeds {
    pub fn start(points: &[PathBuf], period: Duration) -> Result<Arc<Feeds>> {
        let feeds = Arc::new(Feeds { feeds: Mutex::default(), period });
        points.iter().try_for_each(|point| feeds.add(resolve(point)))?;
        // A working directory in a pool would keep that from being unmounted.
        std::env::set_current_dir("/")?;
        if points.is_empty() {
            feeds.discover();
            let own = feeds.clone();
            thread::Builder::new().name("discover".into()).spawn(move || {
                loop {
                    thread::sleep(SAMPLE_PERIOD);
                    own.discover();
                }
            })?;
        }
        Ok(feeds)
    }

    fn add(&self, point: PathBuf) -> Result<()> {
        let known = self.all();
        if known.len() < MAX_POOLS && known.iter().all(|feed| feed.point != point) {
            let feed = Feed::start(point, self.period)?;
            self.feeds.lock().push(feed);
        }
        Ok(())
    }

    /// Another user's daemon may be any program, so it is asked only if it is named.
    fn discover(&self) {
        for mount in distinct_mounts().into_iter().filter(|mount| mount.owner == geteuid().as_raw()) {
            // Without a thread for it, it is found again at the next look.
            let _ = self.add(mount.point);
        }
    }

    pub fn all(&self) -> Vec<Arc<Feed>> {
        self.feeds.lock().clone()
    }
}
