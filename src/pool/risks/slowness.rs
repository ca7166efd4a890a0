//! Noticing a disk that is much slower than its fellows.
//!
//! Disks get different work, so only reads or writes of about one length are compared. Syncs are not, since their time
//! depends on what was written before. Nor is a disk slow while it does what can be asked of a sound drive of its kind.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::finding::{Finding, RiskKind};
use crate::disk::{Disk, DiskId, Disks, Link, Transfers, TransfersByKind};
use crate::text::shown;
use crate::timeouts::{SEEK, SLOWNESS_PERIOD};

/// How many times as long a slow disk takes. A new hard drive can be nearly four times as fast as a sound old one.
const SLOW_FACTOR: f64 = 5.0;
/// The comparisons in a row that change a verdict, so that one stall or burst of other work does not.
const STREAK: u32 = 3;
/// The fewest calls that a comparison rests on.
const MIN_CALLS: u64 = 2;
/// The seconds for a call, and the bytes a second, that no fellow is taken to better: beside a hard drive, and an SSD.
const BEST_HARD_DRIVE: (f64, f64) = (SEEK.as_secs_f64(), 300e6);
const BEST_SSD: (f64, f64) = (0.002, 1e9);

/// What one disk has done in a period.
struct Contestant {
    filesystem: u64,
    is_ssd: bool,
    transfers: TransfersByKind,
}

/// The mean seconds of a disk's calls, and what its fellows would have taken for them.
#[derive(Clone, Copy)]
struct Comparison {
    own: f64,
    fellows: f64,
    is_slow: bool,
}

impl Contestant {
    fn of(disk: &Disk, link: &Link) -> Contestant {
        let drives = link.drives().unwrap_or_default();
        Contestant {
            filesystem: link.space().filesystem,
            is_ssd: !drives.is_empty() && drives.iter().all(|drive| !drive.is_rotational),
            transfers: disk.counters.meter.take_transfers(),
        }
    }

    fn compare(&self, all: &[Contestant]) -> Option<Comparison> {
        let fellows =
            || all.iter().filter(|other| other.filesystem != self.filesystem && (self.is_ssd || !other.is_ssd));
        let (access, rate) = if self.is_ssd { BEST_SSD } else { BEST_HARD_DRIVE };
        let (mut count, mut own, mut usual, mut allowed) = (0, 0.0, 0.0, 0.0);
        for (kind, Transfers { calls, bytes, seconds }) in self.transfers.into_iter().enumerate() {
            let theirs = fellows().map(|other| other.transfers[kind]).filter(|theirs| theirs.calls > 0);
            let mut means = Vec::from_iter(theirs.map(|theirs| theirs.seconds / theirs.calls as f64));
            means.sort_by(f64::total_cmp);
            let Some(median) = means.get(means.len() / 2) else { continue };
            count += calls;
            own += seconds;
            usual += median * calls as f64;
            allowed += (median * calls as f64).max(access * calls as f64 + bytes as f64 / rate);
        }
        let is_slow = own >= SLOW_FACTOR * allowed;
        (count >= MIN_CALLS).then(|| Comparison { own: own / count as f64, fellows: usual / count as f64, is_slow })
    }
}

#[derive(Default)]
struct Verdict {
    /// The last comparison that it lost, while it counts as slow.
    slow: Option<Comparison>,
    /// How many comparisons in a row have said otherwise.
    doubts: u32,
}

impl Verdict {
    fn note(&mut self, comparison: Comparison) {
        self.doubts = if comparison.is_slow == self.slow.is_some() { 0 } else { (self.doubts + 1) % STREAK };
        if self.doubts == 0 {
            self.slow = comparison.is_slow.then_some(comparison);
        }
    }
}

#[derive(Default)]
pub struct SlownessWatch {
    compared: Option<Instant>,
    verdicts: BTreeMap<DiskId, Verdict>,
}

impl SlownessWatch {
    pub fn look(&mut self, disks: &Disks) {
        if self.compared.is_some_and(|then| disks.clock.since(then) < SLOWNESS_PERIOD) {
            return;
        }
        self.compared = Some(disks.clock.now());
        let mut online = disks.online();
        // A bucket's speed is that of its network and its provider, and foretells nothing.
        online.retain(|(_, link)| !link.profile().is_costly());
        // A disk that comes back may be on another cable, or another drive.
        self.verdicts.retain(|id, _| online.iter().any(|(disk, _)| disk.id == *id));
        let all = Vec::from_iter(online.iter().map(|(disk, link)| Contestant::of(disk, link)));
        for ((disk, _), contestant) in online.iter().zip(&all) {
            contestant.compare(&all).inspect(|comparison| self.verdicts.entry(disk.id).or_default().note(*comparison));
        }
    }

    pub(super) fn finding(&self, disk: &Arc<Disk>) -> Option<Finding> {
        let Comparison { own, fellows, .. } = self.verdicts.get(&disk.id)?.slow?;
        let (path, own, fellows) = (shown(&disk.path()), own * 1000.0, fellows * 1000.0);
        let text =
            format!("{path} is much slower than the other disks: {own:.0} ms a call, where they take {fellows:.1} ms");
        Some(Finding::new(RiskKind::DiskSlow, Some(disk), text))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: u64 = 4096;
    const SHARD: u64 = 8 << 20;

    /// Which of some disks lose a comparison. Each is an SSD or not, and has read ten times this length in this many ms.
    fn slow(disks: &[(bool, u64, f64)]) -> Vec<usize> {
        let contestant = |(&(is_ssd, len, millis), filesystem)| {
            let mut transfers = TransfersByKind::default();
            transfers[if len == PAGE { 0 } else { 2 }] =
                Transfers { calls: 10, bytes: 10 * len, seconds: millis / 100.0 };
            Contestant { filesystem, is_ssd, transfers }
        };
        let all = Vec::from_iter(disks.iter().zip(0..).map(contestant));
        (0..all.len()).filter(|at| all[*at].compare(&all).is_some_and(|comparison| comparison.is_slow)).collect()
    }

    #[test]
    fn only_a_disk_that_is_slow_among_its_kind_at_the_same_work_is_named() {
        let (ssd, new, old, sick) =
            ((true, SHARD, 3.0), (false, SHARD, 32.0), (false, SHARD, 120.0), (false, SHARD, 700.0));
        assert_eq!(slow(&[ssd, new, new, old, sick]), [4]);
        assert_eq!(slow(&[new, sick]), [1]);
        assert_eq!(slow(&[(true, SHARD, 700.0), old, old]), [0]);
        let sound: [&[_]; 5] = [
            &[ssd, ssd, ssd, (false, SHARD, 200.0)],
            // An SSD in an enclosure claims to have platters.
            &[(false, SHARD, 3.0), old],
            // One seeks, while the others read from their caches.
            &[(false, PAGE, 0.2), (false, PAGE, 0.2), (false, PAGE, 15.0)],
            // One streams a film, while the others read pages.
            &[(false, PAGE, 10.0), (false, PAGE, 10.0), old],
            &[sick, sick, sick],
        ];
        sound.into_iter().for_each(|disks| assert!(slow(disks).is_empty(), "{disks:?}"));
    }

    #[test]
    fn a_verdict_changes_only_after_three_comparisons_in_a_row() {
        let mut verdict = Verdict::default();
        let mut note = |mark: char| {
            verdict.note(Comparison { own: 1.0, fellows: 0.1, is_slow: mark == 's' });
            if verdict.slow.is_some() { 's' } else { '.' }
        };
        assert_eq!("ss.sss..s....".chars().map(&mut note).collect::<String>(), ".....ssssss..");
    }
}
