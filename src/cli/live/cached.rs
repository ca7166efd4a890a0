//! An answer that many may want, and that is fetched for all of them at once, and only so often.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// How often an answer may be fetched.
#[derive(Clone, Copy)]
pub struct Pace {
    /// After a fetch there is a pause of this long, or of `rest` times as long as it took, up to `longest`.
    pub shortest: Duration,
    pub rest: u32,
    pub longest: Duration,
}

/// The outcome of a fetch, and when that ended.
pub struct Reading<T> {
    pub outcome: Result<T, String>,
    pub taken: Instant,
}

pub struct Cached<T> {
    pace: Pace,
    shared: Arc<(Mutex<CacheState<T>>, Condvar)>,
}

struct CacheState<T> {
    last: Option<Arc<Reading<T>>>,
    /// When the fetch began that is under way.
    fetching: Option<Instant>,
    not_before: Instant,
}

impl<T: Send + Sync + 'static> Cached<T> {
    pub fn new(pace: Pace) -> Cached<T> {
        let state = CacheState { last: None, fetching: None, not_before: Instant::now() };
        Cached { pace, shared: Arc::new((Mutex::new(state), Condvar::new())) }
    }

    /// Starts `fetch` on a thread of its own if one is due, and returns the newest reading that there is once the fetch
    /// has ended or taken as long as `wait`. So a fetch that hangs holds up only its first callers.
    pub fn get(
        &self,
        wait: Duration,
        fetch: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
    ) -> Option<Arc<Reading<T>>> {
        let (mut state, began) = (self.shared.0.lock(), Instant::now());
        if state.fetching.is_none() && began >= state.not_before {
            let (shared, Pace { shortest, rest, longest }) = (self.shared.clone(), self.pace);
            let work = move || {
                let (outcome, taken) = (fetch().map_err(|error| format!("{error:#}")), Instant::now());
                let pause = if outcome.is_ok() { ((taken - began) * rest).clamp(shortest, longest) } else { shortest };
                let last = Some(Arc::new(Reading { outcome, taken }));
                *shared.0.lock() = CacheState { last, fetching: None, not_before: taken + pause };
                shared.1.notify_all();
            };
            state.fetching = thread::Builder::new().name("fetch".into()).spawn(work).is_ok().then_some(began);
        }
        if let Some(since) = state.fetching {
            self.shared.1.wait_while_until(&mut state, |state| state.fetching == Some(since), since + wait);
        }
        state.last.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn many_callers_share_one_fetch_and_none_waits_for_one_that_hangs() {
        let cached = Cached::new(Pace { shortest: HOUR, rest: 1, longest: HOUR });
        let (finish, result) = crossbeam_channel::bounded(1);
        assert!(cached.get(Duration::ZERO, move || Ok(result.recv()?)).is_none());
        assert!(cached.get(Duration::ZERO, || Ok(2)).is_none());
        finish.send(1).unwrap();
        for _ in 0..3 {
            assert_eq!(cached.get(HOUR, || Ok(3)).unwrap().outcome, Ok(1));
        }
    }
}
