//! Deciding whether a pool that has been opened may be written, and beginning to.

use super::Access;
use crate::code::Layout;
use crate::disk::Standing;
use crate::error::{Error, Result, fail};
use crate::store::{Labels, Store};
use crate::text::count;

/// How the reason begins for which a pool on full disks is read-only.
pub const NO_ROOM: &str = "its disks have too few free";

/// Begins to write if `access` asks for that. Returns why the pool cannot be written, if it cannot. A history that is
/// `behind` has lost its end.
pub(super) fn grant(store: &Store, access: Access, labels: Labels, behind: bool) -> Result<Option<String>> {
    Ok(match access {
        Access::Inspect | Access::Read => hindrance(store, behind),
        Access::Write => {
            hindrance(store, behind).or_else(|| begin(store, labels).err().map(|error| explain(store, &error)))
        }
        Access::Force => force(store, labels).map(|()| None)?,
    })
}

/// Why a store may not begin to write.
fn hindrance(store: &Store, behind: bool) -> Option<String> {
    let (present, absent) = store.disks.attendance();
    if !store.disks.may_begin() {
        let needed = ((present + absent) / 2 + 1).max((present + absent).saturating_sub(store.disks.tolerance()));
        return Some(format!(
            "only {present} of its {} work, and writing needs {needed}",
            count(present + absent, "disk")
        ));
    }
    behind.then(|| "the newest part of its journal is damaged on every disk that is present".into())
}

/// Why a store that had the disks for it could not begin to write.
fn explain(store: &Store, error: &Error) -> String {
    if *error != Error::NoSpace {
        return format!("it cannot be written: {error}");
    }
    let lacks_inodes =
        store.disks.online().iter().any(|(_, link)| link.space().inodes.is_some_and(|inodes| inodes.free < 2));
    format!("{NO_ROOM} {} for a new journal", if lacks_inodes { "inodes" } else { "bytes" })
}

fn begin(store: &Store, labels: Labels) -> Result<()> {
    for (disk, _) in store.disks.online().into_iter().filter(|(disk, _)| store.disks.is_vacated(disk)) {
        disk.amend(|member| member.standing = Standing::Active);
    }
    store.committer.begin(labels)
}

/// Begins to write with the disks that there are, and the history that they have.
fn force(store: &Store, mut labels: Labels) -> Result<()> {
    labels.floor = labels.floor.min(store.committer.position());
    for disk in store.disks.all().iter().filter(|disk| disk.link().is_none() && disk.standing() != Standing::Expelled) {
        disk.amend(|member| member.standing = Standing::Expelled);
        labels.expelled.push(disk.id);
    }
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
