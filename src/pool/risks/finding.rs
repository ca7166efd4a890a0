//! The kinds of risk, and what a watch says of one.

use std::sync::Arc;

use crate::disk::{Disk, DiskId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RiskKind {
    DiskStalled,
    DiskSlow,
    DiskFailing,
    PoolNearlyFull,
    PoolFull,
}

impl RiskKind {
    pub const OF_DISKS: [RiskKind; 3] = [RiskKind::DiskStalled, RiskKind::DiskSlow, RiskKind::DiskFailing];
    pub const OF_POOLS: [RiskKind; 2] = [RiskKind::PoolNearlyFull, RiskKind::PoolFull];

    /// It names the event too. Programs match on it, so it never changes.
    pub fn name(self) -> &'static str {
        match self {
            RiskKind::DiskStalled => "disk-stalled",
            RiskKind::DiskSlow => "disk-slow",
            RiskKind::DiskFailing => "disk-failing",
            RiskKind::PoolNearlyFull => "pool-nearly-full",
            RiskKind::PoolFull => "pool-full",
        }
    }
}

/// A risk as one of the watches sees it.
pub(super) struct Finding {
    pub kind: RiskKind,
    pub disk: Option<Arc<Disk>>,
    pub text: String,
    /// A rise of this is news, even while the risk lasts.
    pub severity: u64,
}

impl Finding {
    pub fn new(kind: RiskKind, disk: Option<&Arc<Disk>>, text: String) -> Finding {
        Finding { kind, disk: disk.cloned(), text, severity: 0 }
    }

    pub fn key(&self) -> RiskKey {
        (self.kind, self.disk.as_ref().map(|disk| disk.id))
    }
}

pub(super) type RiskKey = (RiskKind, Option<DiskId>);
