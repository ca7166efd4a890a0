//! Whether a disk is there, and if it does not work, why.
//!
//! Jobs, alerts and the history act on this at any moment. So it changes in one step and is read in one: a disk that
//! goes from one condition to another is never seen in a third.

use std::sync::Arc;

use super::{Hindrance, Link};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Online,
    /// It is there but fails. It is never written, and read only when nothing else will do.
    Faulted,
    Missing,
}

impl Health {
    /// The word that programs get.
    pub fn name(self) -> &'static str {
        match self {
            Health::Online => "online",
            Health::Faulted => "faulted",
            Health::Missing => "missing",
        }
    }
}

/// What is known of a disk that has no link.
#[derive(Clone, Default)]
pub struct Absence {
    /// Why it was let go, if it failed rather than vanished.
    pub fault: Option<String>,
    /// What keeps the place where it was last seen from being looked into.
    pub barrier: Option<Hindrance>,
    /// Whether the operator has taken it offline. That is not recorded.
    pub is_offline: bool,
}

pub(super) enum Presence {
    /// The link may have failed.
    Linked(Arc<Link>),
    Absent(Absence),
}

/// A disk at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Condition {
    pub health: Health,
    /// What is wrong with a disk that is faulted, or with a bucket that is back while its quota is still full.
    pub fault: Option<String>,
    /// The cause of `fault`, if that is not an error of its drive.
    pub hindrance: Option<Hindrance>,
    pub is_offline: bool,
}

impl Condition {
    /// Whether only a fault of the machine keeps it from working, so that there is nothing to rebuild.
    pub fn is_blameless(&self) -> bool {
        self.hindrance.is_some_and(Hindrance::is_machines)
    }

    /// Whether it does not work, and the machine is not the cause.
    pub fn has_failed(&self) -> bool {
        self.health != Health::Online && !self.is_blameless()
    }
}

impl Presence {
    pub fn link(&self) -> Option<&Arc<Link>> {
        match self {
            Presence::Linked(link) => Some(link),
            Presence::Absent(_) => None,
        }
    }

    pub fn condition(&self) -> Condition {
        let (otherwise, fault, hindrance, is_offline) = match self {
            Presence::Linked(link) if link.fault().is_none() && link.space().quota_full => {
                let (fault, hindrance) = (Some(Hindrance::Quota.to_string()), Some(Hindrance::Quota));
                return Condition { health: Health::Online, fault, hindrance, is_offline: false };
            }
            Presence::Linked(link) => {
                // The link may fail between the two questions.
                let fault = link.fault();
                (Health::Online, fault.map(String::from), fault.and(link.hindrance()), false)
            }
            Presence::Absent(Absence { is_offline: true, .. }) => (Health::Missing, None, None, true),
            Presence::Absent(Absence { fault, barrier, .. }) => {
                (Health::Missing, barrier.map(|cause| cause.to_string()).or_else(|| fault.clone()), *barrier, false)
            }
        };
        Condition { health: if fault.is_some() { Health::Faulted } else { otherwise }, fault, hindrance, is_offline }
    }
}
