//! Deciding whether a pool that has been opened may be written, and beginning to.

use super::Access;
use super::discover::machine_fault;
use super::status::ReadOnlyCause;
use super::vetting::Verdict;
use crate::code::Layout;
use crate::disk::{Disks, Label, Quorum, Serial, Standing, Transition};
use crate::error::{Error, Result, fail};
use crate::store::{Labels, Store};
use crate::text::count;

/// Why a pool cannot be written.
#[derive(Clone)]
pub(super) struct ReadOnly {
    pub cause: ReadOnlyCause,
    pub reason: String,
}

impl ReadOnly {
    fn for_too_few(disks: &Disks) -> ReadOnly {
        let quorum @ Quorum { present, absent, .. } = disks.quorum();
        let needed = quorum.needed();
        let reason = format!(
            "only {present} of its {} can be used, and writing needs {needed}",
            count(present + absent, "disk")
        );
        ReadOnly { cause: ReadOnlyCause::Disks, reason }
    }

    /// For a pool that was being written, and goes on by itself when they return.
    pub fn for_lost_disks() -> ReadOnly {
        ReadOnly { cause: ReadOnlyCause::Disks, reason: "too few of its disks can be used".into() }
    }

    /// For a pool that had too few disks at the mount. Some may have come since.
    pub fn since_the_mount(disks: &Disks) -> ReadOnly {
        if !disks.quorum().may_begin() {
            return ReadOnly::for_too_few(disks);
        }
        ReadOnly { cause: ReadOnlyCause::Mount, reason: "too few of its disks could be written at the mount".into() }
    }
}

/// Begins to write if `access` asks for that. Returns why the pool cannot be written, if it cannot.
pub(super) fn grant(store: &Store, access: Access, verdict: Verdict) -> Result<Option<ReadOnly>> {
    let Verdict { labels, is_behind: behind } = verdict;
    Ok(match access {
        _ if access != Access::Force && labels.epoch >= Serial::LAST_EPOCH => {
            Some(ReadOnly { cause: ReadOnlyCause::Age, reason: "it has been mounted as often as it can be".into() })
        }
        Access::Inspect | Access::Read => obstacle(store, behind),
        Access::WriteIfUpgraded if store.config.was_of_format_1() => obstacle(store, behind),
        Access::Write | Access::WriteIfUpgraded => {
            obstacle(store, behind).or_else(|| begin(store, labels).err().map(|error| explain(store, &error)))
        }
        Access::Force => force(store, labels).map(|()| None)?,
    })
}

/// Why a store may not begin to write.
fn obstacle(store: &Store, behind: bool) -> Option<ReadOnly> {
    if !store.disks.quorum().may_begin() {
        return Some(ReadOnly::for_too_few(&store.disks));
    }
    let reason = "the newest part of its journal is damaged on every disk that is present".into();
    behind.then_some(ReadOnly { cause: ReadOnlyCause::Journal, reason })
}

/// Why a store that seemed to have the disks for it could not begin to write.
fn explain(store: &Store, error: &Error) -> ReadOnly {
    if !store.disks.quorum().may_begin() {
        return ReadOnly::for_too_few(&store.disks);
    } else if *error != Error::NoSpace {
        return ReadOnly { cause: ReadOnlyCause::Mount, reason: format!("it could not be written ({error})") };
    }
    let lacks_inodes =
        store.disks.online().iter().any(|(_, link)| link.space().inodes.is_some_and(|inodes| inodes.free < 2));
    let reason =
        format!("its disks have too few free {} for a new journal", if lacks_inodes { "inodes" } else { "bytes" });
    ReadOnly { cause: ReadOnlyCause::Room, reason }
}

fn begin(store: &Store, labels: Labels) -> Result<()> {
    for (disk, _) in store.disks.online().into_iter().filter(|(disk, _)| store.disks.is_vacated(disk)) {
        disk.transit(Transition::Activate);
    }
    store.committer.begin(labels)
}

/// Begins to write with the disks that there are, and the history that they have.
fn force(store: &Store, mut labels: Labels) -> Result<()> {
    // A disk that only the machine keeps from being read is not gone, and may have the newest commits.
    machine_fault(&store.disks).map_or(Ok(()), Err)?;
    labels.floor = labels.floor.min(store.committer.position());
    for disk in store.disks.all().iter().filter(|disk| disk.link().is_none() && disk.standing() != Standing::Expelled) {
        disk.transit(Transition::Expel);
        labels.expelled.insert(0, disk.id);
    }
    labels.expelled.truncate(Label::MAX_EXPELLED);
    begin(store, labels)?;
    let (present, layout) = (store.space.candidates().len(), store.config.layout());
    if present + layout.t() < layout.width() {
        match Layout::for_disks(present, None, None) {
            Ok(interim) => {
                let interim = store.committer.add_layout(&interim);
                store.committer.configure(|config| config.interim = Some(interim))?;
            }
            Err(_) if present > 0 => {
                tracing::warn!("one disk cannot hold a stripe: replace the others before writing files")
            }
            Err(error) => fail!("{error}"),
        }
    }
    Ok(())
}
