//! What a command can ask about snapshots, and the answers as programs get them. Fields are only ever added.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::error::{Error, Result, fail};
use crate::fs::{Change, Difference, Fs, HIDDEN_NAME, Ino, Occasion, Title, Traced};
use crate::pool::Pool;
use crate::text::lossless;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum SnapshotRequest {
    /// Answered with its name, and whether a file keeps it from being reached.
    Create(Option<OsString>),
    List,
    Delete(Vec<OsString>),
    /// Answered with the bytes that deleting these would free.
    WouldFree(Vec<OsString>),
    /// Answered with what those bytes take once compressed.
    WouldFreeStored(Vec<OsString>),
    /// Answered with how many snapshots these names and ranges stand for.
    Count(Vec<OsString>),
    Hold(Vec<OsString>),
    Release(Vec<OsString>),
}

#[derive(Serialize, Deserialize)]
pub struct SnapshotEntry {
    pub name: String,
    /// In seconds from 1970.
    pub created: i64,
    pub unique_bytes: u64,
    pub total_bytes: u64,
    pub scheduled: bool,
    /// The unique and the total bytes once compressed, as `df` counts. A daemon of release 0.2 does not say.
    pub unique_stored_bytes: Option<u64>,
    pub total_stored_bytes: Option<u64>,
    #[serde(default)]
    pub held: bool,
    /// When it arrived, if another pool took it.
    #[serde(default)]
    pub received: Option<i64>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DiffEntry {
    pub path: String,
    pub change: Change,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// The size of a regular file at the first moment and at the second, where it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub old_bytes: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub new_bytes: Option<u64>,
}

pub(super) fn explain_room(error: Error) -> Error {
    match error {
        Error::NoSpace => {
            Error::Failed("the pool has no room to record that; delete a snapshot or files, or add a disk".into())
        }
        other => other,
    }
}

/// Goes back to a snapshot on a pool that is not mounted. Returns the name of the one that was taken of the present.
pub fn roll_back(pool: &Pool, to: &[u8]) -> Result<Vec<u8>> {
    let to = pool.fs.snapshots().find(to)?;
    if let Some(reason) = pool.reporter.read_only_reason() {
        fail!("the pool cannot be written, since {reason}; `peelfs status` of its disks says what to do");
    }
    let present = pool.fs.snapshots().begin_rollback(to).map_err(explain_room)?;
    pool.fs.sync()?;
    if let Err(error) = pool.fs.rollback.finish().and_then(|()| pool.fs.finish_retagging()) {
        tracing::warn!("the next mount does what is left of the rollback: {error}");
    }
    Ok(present)
}

fn is_covered(fs: &Fs) -> bool {
    fs.lookup(Ino::ROOT, HIDDEN_NAME).is_ok_and(|(ino, _)| {
        fs.forget(ino, 1);
        ino.snapshot().is_none()
    })
}

pub(super) fn answer(fs: &Fs, request: &SnapshotRequest) -> Result<Value> {
    let snapshots = fs.snapshots();
    let find = |words: &[OsString]| -> Result<BTreeSet<_>> {
        let selected = words.iter().map(|word| snapshots.select(word.as_bytes())).collect::<Result<Vec<_>>>()?;
        Ok(selected.into_iter().flatten().collect())
    };
    let describe = |Traced { id, snapshot, provenance }| {
        let unique = snapshots.would_free(&BTreeSet::from([id]))?;
        Ok(SnapshotEntry {
            name: lossless(&snapshot.name),
            created: snapshot.created,
            unique_bytes: unique.written,
            unique_stored_bytes: Some(unique.stored),
            total_stored_bytes: Some(snapshots.stored_bytes_in(&snapshot)),
            total_bytes: snapshot.bytes,
            scheduled: provenance.occasion == Occasion::Schedule
                || (provenance.occasion == Occasion::Backup && provenance.arrived.is_some()),
            received: provenance.arrived,
            held: snapshots.is_held(id)?,
        })
    };
    Ok(match request {
        SnapshotRequest::Create(name) => {
            let name = snapshots.create(name.as_ref().map_or(Title::Dated(""), |name| Title::Given(name.as_bytes())));
            let name = name.map_err(explain_room)?;
            fs.sync()?;
            json!((lossless(&name), is_covered(fs)))
        }
        SnapshotRequest::List => json!(snapshots.traced()?.into_iter().map(describe).collect::<Result<Vec<_>>>()?),
        SnapshotRequest::Delete(names) => {
            snapshots.delete(&find(names)?).and_then(|()| fs.sync()).map(|()| Value::Null)?
        }
        SnapshotRequest::Hold(names) => {
            snapshots.hold(&find(names)?).map_err(explain_room).and_then(|()| fs.sync()).map(|()| Value::Null)?
        }
        SnapshotRequest::Release(names) => {
            snapshots.release(&find(names)?).and_then(|()| fs.sync()).map(|()| Value::Null)?
        }
        SnapshotRequest::Count(names) => json!(find(names)?.len()),
        SnapshotRequest::WouldFree(names) => json!(snapshots.would_free(&find(names)?)?.written),
        SnapshotRequest::WouldFreeStored(names) => json!(snapshots.would_free(&find(names)?)?.stored),
    })
}

/// Gives `part` the differences some at a time, since all of them might not fit in the daemon's memory.
pub(super) fn diff(fs: &Fs, old: &OsString, new: Option<&OsString>, part: impl Fn(Value) -> Result<()>) -> Result<()> {
    let find = |name: &OsString| fs.snapshots().find(name.as_bytes());
    let describe = |Difference { path, change, from, sizes: [old_bytes, new_bytes] }| DiffEntry {
        path: lossless(&path),
        change,
        from: from.as_deref().map(lossless),
        old_bytes,
        new_bytes,
    };
    fs.diff(find(old)?, new.map(find).transpose()?, |some| part(json!(Vec::from_iter(some.into_iter().map(describe)))))
}
