//! The source's part of a backup: which snapshots to send, and which to hold meanwhile.
//!
//! The last snapshot that the target is known to have, and those that it is to get, are durably held before a byte is
//! sent. So whichever of them the target has after a crash, the source has it too.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::sync::Arc;

use parking_lot::Mutex;

use super::ledger::Ledger;
use super::link::{TargetLink, unexpected};
use super::order::{BackupOrder, BackupReport, explain};
use super::verifier;
use super::wire::Message;
use super::{Throttled, Watch};
use crate::clock::Clock;
use crate::disk::PoolId;
use crate::error::{Error, Result, fail};
use crate::fs::{Base, Cursor, Delta, Fs, Holder, LeftOut, MAX_LEFT_OUT, Occasion, Record, Scope, SnapshotUid};
use crate::fs::{MAX_NAME_LEN, Snapshots, StreamHeader, Title, Traced};
use crate::meta::SnapshotId;
use crate::store::{Epoch, Store};
use crate::text::{lossless, shown_bytes};

/// A snapshot of the source, with the directories that the target has or gets it without.
#[derive(Clone)]
struct Step {
    traced: Traced,
    left_out: LeftOut,
}

impl Step {
    fn scope(&self) -> Scope {
        Scope::of(self.traced.id, self.left_out.clone())
    }

    fn as_base(&self) -> Base {
        Base { uid: self.traced.provenance.uid, left_out: self.left_out.clone() }
    }
}

/// What the target has said of itself.
struct Peer {
    pool: PoolId,
    common: Option<Step>,
    unfinished: Option<SnapshotUid>,
    /// The name of the snapshot that it shows, unless that is the common one.
    ahead: Option<Vec<u8>>,
}

pub struct Sender {
    id: PoolId,
    fs: Arc<Fs>,
    epoch: Arc<Epoch>,
    ledger: Arc<Ledger>,
    clock: Clock,
    /// Held from taking a snapshot until it is held, and while those that nobody holds are deleted.
    taking: Mutex<()>,
}

impl Sender {
    pub(super) fn new(store: &Store, fs: Arc<Fs>, ledger: Arc<Ledger>) -> Sender {
        let (id, epoch, clock) = (store.disks.pool, store.epoch.clone(), store.disks.clock);
        Sender { id, fs, epoch, ledger, clock, taking: Mutex::default() }
    }

    /// A snapshot as it is sent now. A folder is left out of old snapshots too, and of those that were taken while it was.
    fn step(&self, traced: Traced) -> Result<Step> {
        let left_out = &(&self.fs.folders_without_backup()? | &traced.provenance.unwanted) | &traced.provenance.lacks;
        if left_out.len() > MAX_LEFT_OUT {
            fail!("more than {MAX_LEFT_OUT} folders have backup=off or snapshots=off, which is past the limit");
        }
        Ok(Step { traced, left_out })
    }

    fn find(&self, name: &[u8]) -> Result<Traced> {
        let snapshots = self.fs.snapshots();
        snapshots.trace(snapshots.find(name)?)
    }

    fn delta(&self, base: Option<&Step>, step: &Step) -> Result<Delta<'_>> {
        self.fs.delta(base.map(Step::scope), step.scope())
    }

    /// Sends one snapshot, whose weight comes after the work that is `done`. Returns its name in the target, if that says.
    fn transfer(
        &self,
        link: &mut TargetLink,
        (base, step): (Option<&Step>, &Step),
        mut delta: Delta,
        (watch, done): (&Watch, u64),
    ) -> Result<Option<Vec<u8>>> {
        let Traced { id, snapshot, provenance } = &step.traced;
        let header = StreamHeader {
            source: self.id,
            base: base.map(Step::as_base),
            uid: provenance.uid,
            left_out: step.left_out.clone(),
            name: snapshot.name.clone(),
            created: snapshot.created.max(0),
            occasion: if provenance.occasion == Occasion::Demotion { Occasion::Backup } else { provenance.occasion },
            next_inode: snapshot.next_inode,
            folders: self.fs.folder_settings()?,
        };
        let after = match link.ask(&Message::Begin(Box::new(header)))? {
            Some(Message::Ready(cursor)) => cursor,
            Some(_) => return Err(unexpected()),
            None => Cursor::default(),
        };
        let unreadable = |record: &Record, error: Error| {
            let path = shown_bytes(&self.fs.path_in(*id, record.subject()).unwrap_or("a file".into()));
            let name = shown_bytes(&snapshot.name);
            Error::Failed(format!(
                "{path} cannot be read in the snapshot `{name}` ({error}); reconnect the source's disks, or delete the file and the snapshots that have it"
            ))
        };
        let mut deliver =
            |record: Record, bytes: Result<_>| link.push(&record, bytes.map_err(|error| unreadable(&record, error))?);
        delta.deliver(after, &mut deliver, &|weight| watch.reach(done.saturating_add(weight)))?;
        let stored_as = match link.ask(&Message::End)? {
            Some(Message::Stored(name)) => Some(name),
            Some(_) => return Err(unexpected()),
            None => None,
        };
        // Only a later `send --from` needs it, and the receiver refuses that if it guesses wrongly.
        let _ = self.fs.snapshots().note_sent(*id, &step.left_out);
        Ok(stored_as)
    }

    /// Writes the stream of `snapshot` to `sink`: all of it, or what has changed since the snapshot `from`.
    pub fn send(
        &self,
        snapshot: &[u8],
        from: Option<&[u8]>,
        sink: &mut dyn Write,
        watch: &Watch,
    ) -> Result<BackupReport> {
        let mut send = || {
            let (step, mut base) = (self.step(self.find(snapshot)?)?, None);
            if let Some(from) = from {
                let now = self.step(self.find(from)?)?;
                if now.traced.id >= step.traced.id {
                    fail!("`{}` is not older than the snapshot to send; give --from an earlier one", shown_bytes(from));
                }
                let left_out = now.traced.provenance.sent_without.clone().unwrap_or(now.left_out);
                base = Some(Step { left_out, ..now });
            }
            // The receiver must not get a snapshot that this pool could still lose.
            self.sync_if_writable()?;
            let (mut link, delta) = (TargetLink::new(sink, None), self.delta(base.as_ref(), &step)?);
            watch.expect(delta.weight());
            self.transfer(&mut link, (base.as_ref(), &step), delta, (watch, 0))?;
            let sent_snapshots = vec![lossless(&step.traced.snapshot.name)];
            Ok(BackupReport { sent_snapshots, ..self.report(&step, &link) })
        };
        send().map_err(|error| explain("source", error))
    }

    fn sync_if_writable(&self) -> Result<()> {
        if self.epoch.is_writable() { self.fs.sync() } else { Ok(()) }
    }

    fn report(&self, step: &Step, link: &TargetLink) -> BackupReport {
        let paths = step.left_out.iter().filter_map(|ino| self.fs.path_in(step.traced.id, *ino));
        let left_out = BTreeSet::from_iter(paths.map(|path| lossless(&path))).into_iter().collect();
        let snapshot = lossless(&step.traced.snapshot.name);
        BackupReport { snapshot, sent_bytes: link.sent_bytes(), left_out, ..BackupReport::default() }
    }

    /// Carries out `order` with the target that `source` and `sink` lead to, and remembers how it went.
    pub fn back_up(
        &self,
        order: &BackupOrder,
        (source, sink): (&mut dyn Read, &mut dyn Write),
        watch: &Arc<Watch>,
    ) -> Result<BackupReport> {
        self.ledger.begin(order, watch.clone())?;
        let mut sink = Throttled::new(sink, order.limit, self.clock);
        let mut link = TargetLink::new(&mut sink, Some(source));
        let result =
            if order.verify { self.verify(order, &mut link, watch) } else { self.update(order, &mut link, watch) };
        // The link of a backup that is cancelled is closed under it.
        let result = result.map_err(|error| watch.check().err().unwrap_or_else(|| explain("source", error)));
        self.ledger.end(order, &result);
        // The target has what it has, whether or not this pool can still record that.
        let _ = self.sync_if_writable();
        result
    }

    /// Asks which of the snapshots up to `last` the target has.
    fn greet(&self, link: &mut TargetLink, last: SnapshotId, is_to_verify: bool) -> Result<Peer> {
        let mut all = self.fs.snapshots().traced()?;
        all.retain(|traced| traced.id <= last);
        let snapshots = all.iter().rev().map(|traced| traced.provenance.uid).collect();
        let Some(Message::Common { pool, base, unfinished, ahead }) =
            link.ask(&Message::Offer { snapshots, is_to_verify })?
        else {
            return Err(unexpected());
        };
        let common = base.map(|Base { uid, left_out }| -> Result<Step> {
            let traced = all.into_iter().rfind(|traced| traced.provenance.uid == uid).ok_or_else(unexpected)?;
            Ok(Step { left_out: &left_out | &traced.provenance.lacks, traced })
        });
        Ok(Peer { pool, common: common.transpose()?, unfinished, ahead })
    }

    fn verify(&self, order: &BackupOrder, link: &mut TargetLink, watch: &Watch) -> Result<BackupReport> {
        let named = order.snapshot.as_deref().map(|name| self.find(name)).transpose()?.map(|traced| traced.id);
        let peer = self.greet(link, named.unwrap_or(SnapshotId::END), true)?;
        let Some(step) = peer.common.filter(|step| named.is_none_or(|id| id == step.traced.id)) else {
            fail!("the target has no such snapshot of the source to compare; run the backup without --verify first");
        };
        let found = verifier::compare(&self.fs, step.traced.id, step.as_base(), link, watch)?;
        let (verified_files, differing_files, differences) = (found.files, found.differing, found.named);
        Ok(BackupReport { verified_files, differing_files, differences, ..self.report(&step, link) })
    }

    /// Durably makes `held` the snapshots that are kept for a target, and deletes those of earlier backups that nobody
    /// needs. A pool that cannot be written deletes none, and so can be restored from without holds.
    fn hold(&self, snapshots: &Snapshots, target: PoolId, held: &BTreeSet<SnapshotId>) -> Result<()> {
        if self.epoch.is_writable() {
            snapshots.set_holds(Holder::Target(target), held)?;
            snapshots.delete_unheld(Traced::is_own_backup)?;
        }
        self.sync_if_writable()
    }

    /// Takes the snapshot that the backup ends with, unless one is named or the pool is a replica. Returns the snapshots
    /// to send, in order.
    fn plan(&self, named: Option<Traced>, peer: &Peer) -> Result<Vec<Step>> {
        let (snapshots, _taking) = (self.fs.snapshots(), self.taking.lock());
        let (base, is_named) = (peer.common.as_ref().map(|step| step.traced.id), named.is_some());
        let last = match (named, self.fs.replica_state()?) {
            (Some(named), _) => named,
            (None, None) => self.find(&snapshots.create(Title::Backup)?)?,
            (None, Some(state)) => {
                state.shown.ok_or(Error::Failed("the source has yet to get a whole snapshot".into()))?
            }
        };
        let mut due = snapshots.traced()?;
        due.retain(|traced| Some(traced.id) > base && traced.id <= last.id);
        let begun = due.iter().find(|traced| Some(traced.provenance.uid) == peer.unfinished).map(|traced| traced.id);
        // Those of backups to other targets are of no interest, and those before the one that has begun would undo it.
        let is_history = |it: &Traced| !is_named && !it.is_own_backup() && it.provenance.occasion != Occasion::Demotion;
        due.retain(|it| it.id == last.id || Some(it.id) == begun || (Some(it.id) > begun && is_history(it)));
        self.hold(&snapshots, peer.pool, &base.into_iter().chain(due.iter().map(|traced| traced.id)).collect())?;
        due.into_iter().map(|traced| self.step(traced)).collect()
    }

    fn update(&self, order: &BackupOrder, link: &mut TargetLink, watch: &Watch) -> Result<BackupReport> {
        let named = order.snapshot.as_deref().map(|name| self.find(name)).transpose()?;
        let mut peer = self.greet(link, named.as_ref().map_or(SnapshotId::END, |named| named.id), false)?;
        let mut warnings = Vec::new();
        if self.ledger.meet(&order.target, peer.pool) {
            warnings.push("another pool was the target before, and a snapshot stays held for it; if that pool is gone for good, release the snapshot".into());
        }
        let steps = self.plan(named, &peer)?;
        if let Some(name) = peer.ahead.as_ref().filter(|_| !steps.is_empty()) {
            warnings.push(format!(
                "the target showed the snapshot `{}`, which the source lacks; if its files are still wanted, hold it in the target, and copy them from there",
                shown_bytes(&name[..name.len().min(MAX_NAME_LEN)])
            ));
        }
        let sent = self.send_all(link, &mut peer, &steps, watch, &mut warnings);
        // Whatever has failed, the target has the last common snapshot or the next one.
        let common = peer.common.as_ref().map(|step| step.traced.id);
        let next = steps.iter().map(|step| step.traced.id).find(|id| Some(*id) > common);
        let (snapshots, _taking) = (self.fs.snapshots(), self.taking.lock());
        let held = self.hold(&snapshots, peer.pool, &common.into_iter().chain(next).collect());
        sent.and(held)?;
        if self.epoch.is_writable() && !steps.is_empty() {
            // If the target once sent to this pool, the two now have a later snapshot in common than the last that came.
            snapshots.set_holds(Holder::Source(peer.pool), &BTreeSet::new())?;
        }
        let sent_snapshots = steps.iter().map(|step| lossless(&step.traced.snapshot.name)).collect();
        Ok(BackupReport { sent_snapshots, warnings, ..self.report(&peer.common.ok_or_else(unexpected)?, link) })
    }

    /// Sends each of `steps`, and keeps `peer` up to date.
    fn send_all(
        &self,
        link: &mut TargetLink,
        peer: &mut Peer,
        steps: &[Step],
        watch: &Watch,
        warnings: &mut Vec<String>,
    ) -> Result<()> {
        // Only the first delta is kept, since there may be thousands.
        let (mut first, mut total, mut done) = (None, 0_u64, 0_u64);
        for (base, step) in [peer.common.as_ref()].into_iter().chain(steps.iter().map(Some)).zip(steps) {
            watch.check()?;
            let delta = self.delta(base, step)?;
            total = total.saturating_add(delta.weight());
            first.get_or_insert(delta);
        }
        watch.expect(total);
        for step in steps {
            let delta = first.take().map_or_else(|| self.delta(peer.common.as_ref(), step), Ok)?;
            let (weight, name) = (delta.weight(), &step.traced.snapshot.name);
            let stored_as = self.transfer(link, (peer.common.as_ref(), step), delta, (watch, done))?;
            if let Some(other) = stored_as.filter(|stored_as| stored_as != name) {
                let (name, other) = (shown_bytes(name), shown_bytes(&other));
                warnings.push(format!("the target had another snapshot `{name}`, so it calls this one `{other}`"));
            }
            (peer.common, done) = (Some(step.clone()), done.saturating_add(weight));
        }
        Ok(())
    }
}
