//! Warning before a failure: of a disk that stalls, is slow or reports bad sectors, and of a pool that fills up.
//!
//! A risk has cost no redundancy yet, so it does not make the pool degraded. Nothing here reads or writes a disk.

mod fill;
mod finding;
mod slowness;
mod smart;
mod stalls;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use self::fill::FillWatch;
pub use self::finding::RiskKind;
use self::finding::{Finding, RiskKey};
use self::slowness::SlownessWatch;
use self::smart::SmartWatch;
pub use self::stalls::StallRecord;
use self::stalls::StallWatch;
use crate::disk::{DiskId, Disks, Smart};
use crate::store::Store;
use crate::timeouts::RISK_EVENT_PAUSE;
use crate::upkeep::{Event, EventSink};

/// A risk as programs get it. A later daemon may know more names, so the name is text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Risk {
    pub name: String,
    /// The id of the disk that it is about.
    pub disk: Option<String>,
    pub text: String,
}

/// Decides which findings are events. One that comes and goes is told of once in `RISK_EVENT_PAUSE`.
#[derive(Default)]
struct Announcer {
    /// When each was last told of, and its severity then, unless it has ended since.
    told: BTreeMap<RiskKey, (Instant, Option<u64>)>,
}

impl Announcer {
    fn news(&mut self, mut findings: Vec<Finding>, now: Instant) -> Vec<Finding> {
        for (key, (_, severity)) in &mut self.told {
            severity.take_if(|_| findings.iter().all(|finding| finding.key() != *key));
        }
        findings.retain(|finding| {
            let is_news = self.told.get(&finding.key()).is_none_or(|(when, severity)| {
                *severity < Some(finding.severity) && now.saturating_duration_since(*when) >= RISK_EVENT_PAUSE
            });
            self.told.extend(is_news.then_some((finding.key(), (now, Some(finding.severity)))));
            is_news
        });
        findings
    }
}

/// Each watch has a lock of its own, under which it waits for nothing. The announcer's is taken before them.
pub struct Risks {
    disks: Arc<Disks>,
    events: EventSink,
    announcer: Mutex<Announcer>,
    stalls: Mutex<StallWatch>,
    slowness: Mutex<SlownessWatch>,
    smart: Option<SmartWatch>,
    fill: FillWatch,
}

impl Risks {
    pub(super) fn new(store: &Store, events: EventSink, reads_smart: bool) -> Risks {
        Risks {
            disks: store.disks.clone(),
            events,
            announcer: Mutex::default(),
            stalls: Mutex::default(),
            slowness: Mutex::default(),
            smart: reads_smart.then(SmartWatch::new),
            fill: FillWatch::new(store),
        }
    }

    /// It waits for nothing that a disk could hold up, so it goes on while the pool stands still.
    pub(super) fn look_at_disks(&self) {
        self.stalls.lock().look(&self.disks);
        self.slowness.lock().look(&self.disks);
        self.smart.iter().for_each(|smart| smart.look(&self.disks));
        self.announce(None);
    }

    pub(super) fn look_at_fill(&self) {
        self.announce(self.fill.look());
    }

    fn findings(&self) -> Vec<Finding> {
        let mut findings = Vec::new();
        for (disk, _) in self.disks.online() {
            findings.extend(self.stalls.lock().finding(&disk));
            findings.extend(self.slowness.lock().finding(&disk));
            findings.extend(self.smart.as_ref().and_then(|smart| smart.finding(&disk)));
        }
        findings.extend(self.fill.findings());
        findings
    }

    /// `passed` is a risk that came and went between two looks.
    fn announce(&self, passed: Option<Finding>) {
        let mut announcer = self.announcer.lock();
        let news = announcer.news(self.findings().into_iter().chain(passed).collect(), self.disks.clock.now());
        drop(announcer);
        for Finding { kind, disk, text, .. } in news {
            (self.events)(Event::of_risk(kind.name(), disk.as_deref(), text));
        }
    }

    pub fn all(&self) -> Vec<Risk> {
        let mut findings = self.findings();
        if findings.iter().any(|finding| finding.kind == RiskKind::PoolFull) {
            findings.retain(|finding| finding.kind != RiskKind::PoolNearlyFull);
        }
        let describe = |Finding { kind, disk, text, .. }| Risk {
            name: kind.name().into(),
            disk: disk.map(|disk| disk.id.to_string()),
            text,
        };
        findings.into_iter().map(describe).collect()
    }

    pub fn stalls(&self, disk: DiskId) -> StallRecord {
        self.stalls.lock().record(disk)
    }

    pub fn smart(&self, disk: DiskId) -> Vec<Smart> {
        self.smart.as_ref().map(|smart| smart.reports(disk)).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_risk_is_told_of_once_and_again_only_after_a_pause_if_it_has_returned_or_grown() {
        let (mut announcer, began) = (Announcer::default(), Instant::now());
        let looks = [(0, Some(1)), (1, Some(1)), (2, None), (3, Some(1)), (10, Some(1)), (30, Some(1)), (31, Some(2))];
        let told = looks.map(|(minute, severity)| {
            let finding = |severity| Finding { severity, ..Finding::new(RiskKind::PoolFull, None, String::new()) };
            announcer.news(Vec::from_iter(severity.map(finding)), began + Duration::from_secs(60 * minute)).len()
        });
        assert_eq!(told, [1, 0, 0, 0, 1, 0, 1]);
    }
}
