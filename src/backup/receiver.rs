//! The target's end of a conversation. All that it hears is untrusted, and nothing that it hears can delete or change a snapshot.

use std::io::{Read, Write};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::ledger::Ledger;
use super::order::explain;
use super::verifier;
use super::wire::{FrameError, FrameReader, FrameWriter, Message, answer};
use crate::disk::PoolId;
use crate::error::{Error, Result, fail};
use crate::fs::{Arrival, Base, Fs, SnapshotUid};
use crate::store::{Epoch, Store};
use crate::text::shown_bytes;
use crate::timeouts::LAST_CLOSE_CHECK_PERIOD;

/// Makes the reads of a conversation fail.
pub type Interrupt = Arc<dyn Fn() + Send + Sync>;

pub struct Receiver {
    id: PoolId,
    fs: Arc<Fs>,
    epoch: Arc<Epoch>,
    ledger: Arc<Ledger>,
    /// Held while the files of now are changed: for the length of one snapshot, or of a promotion.
    turn: Mutex<()>,
    /// Ends the conversation that has the turn.
    interrupt: Mutex<Option<Interrupt>>,
}

/// The right to change the files of now.
struct Turn<'a> {
    receiver: &'a Receiver,
    _held: MutexGuard<'a, ()>,
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.receiver.interrupt.lock().take();
    }
}

fn cut(at: u64) -> Error {
    Error::Failed(format!("the stream is cut after {at} bytes; send it again, and what has arrived is passed over"))
}

impl Receiver {
    pub(super) fn new(store: &Store, fs: Arc<Fs>, ledger: Arc<Ledger>) -> Receiver {
        let (id, epoch) = (store.disks.pool, store.epoch.clone());
        Receiver { id, fs, epoch, ledger, turn: Mutex::default(), interrupt: Mutex::default() }
    }

    /// Whoever comes later goes first, since a link can drop without a word, and its conversation would wait for ever.
    fn take_turn(&self, interrupt: Option<Interrupt>) -> Turn<'_> {
        loop {
            if let Some(earlier) = self.interrupt.lock().take() {
                earlier();
            }
            if let Some(held) = self.turn.try_lock_for(LAST_CLOSE_CHECK_PERIOD) {
                *self.interrupt.lock() = interrupt;
                return Turn { receiver: self, _held: held };
            }
        }
    }

    /// Makes a replica writable. Says whether the pool was one.
    pub fn promote(&self) -> Result<bool> {
        let _turn = self.take_turn(None);
        let promote = || {
            let was_replica = self.fs.promote()?;
            self.fs.sync()?;
            match self.fs.finish_retagging() {
                // Status tells of it, and the pool does the rest when it has room.
                Ok(()) | Err(Error::NoSpace) => Ok(was_replica),
                Err(error) => Err(error),
            }
        };
        promote().map_err(|error| explain("pool", error))
    }

    /// Gives up a snapshot that has arrived in part. Says whether there was one.
    pub fn abandon(&self) -> Result<bool> {
        let _turn = self.take_turn(None);
        let abandon = || self.fs.abandon_arrival().and_then(|had_one| self.fs.sync().map(|()| had_one));
        abandon().map_err(|error| explain("pool", error))
    }

    /// Answers all that comes from `source`, until it ends or is refused. A refusal is also written to `sink`.
    pub fn serve(&self, source: impl Read, sink: impl Write, interrupt: Interrupt) -> Result<()> {
        let mut writer = FrameWriter::new(sink);
        let served = self.converse(&mut FrameReader::new(source), &mut writer, interrupt);
        served.map_err(|error| explain("target", error)).inspect_err(|error| {
            tracing::warn!("a backup was not received: {}", crate::text::printable(&error.to_string()));
            // The source may have gone.
            let _ = writer.send(&Message::Refused(error.to_string()));
        })
    }

    fn converse(
        &self,
        reader: &mut FrameReader<impl Read>,
        writer: &mut FrameWriter<impl Write>,
        interrupt: Interrupt,
    ) -> Result<()> {
        let mut current: Option<(Arrival, Turn)> = None;
        loop {
            let heard = match reader.receive() {
                Ok(heard) => heard,
                Err(FrameError::Cut(at)) => return Err(cut(at)),
                Err(FrameError::Refused(error)) => return Err(error),
            };
            match (heard, current.take()) {
                (None, None) if writer.written() > 0 => return Ok(()),
                (None, _) => return Err(cut(reader.read())),
                (Some((Message::Records(records), data)), Some((mut arrival, turn))) => {
                    arrival.apply(&records, data)?;
                    current = Some((arrival, turn));
                }
                (Some((Message::End, _)), Some((arrival, turn))) => {
                    let (source, name) = (arrival.source(), arrival.finish()?);
                    self.ledger.swap_roles(source)?;
                    drop(turn);
                    tracing::info!("the snapshot {} has arrived", shown_bytes(&name));
                    answer(writer, &Message::Stored(name))?;
                }
                (Some((Message::Begin(header), _)), None) => {
                    let turn = self.take_turn(Some(interrupt.clone()));
                    let arrival = self.fs.begin_arrival(*header)?;
                    answer(writer, &Message::Ready(arrival.cursor()))?;
                    current = Some((arrival, turn));
                }
                (Some((Message::Offer { snapshots, is_to_verify }, _)), None) => {
                    answer(writer, &self.find_common(&snapshots, is_to_verify)?)?
                }
                (Some((Message::Verify(base), _)), None) => verifier::tell(&self.fs, base, writer)?,
                (Some(_), _) => fail!("the stream is refused, since its messages are out of order"),
            }
        }
    }

    fn find_common(&self, offered: &[SnapshotUid], is_to_verify: bool) -> Result<Message> {
        let (all, mut common) = (self.fs.snapshots().traced()?, None);
        let by_uid = std::collections::BTreeMap::from_iter(all.iter().map(|traced| (traced.provenance.uid, traced)));
        for own in offered.iter().filter_map(|uid| by_uid.get(uid)) {
            if is_to_verify || self.fs.can_start_from(own.id)? {
                common = Some(*own);
                break;
            }
        }
        if !is_to_verify {
            self.epoch.check_writable()?;
            self.fs.check_receptive(common)?;
            // The source lets go of older snapshots once it has heard this.
            self.fs.sync()?;
        }
        let base = common.map(|own| Base { uid: own.provenance.uid, left_out: own.provenance.lacks.clone() });
        let (shown, unfinished) =
            self.fs.replica_state()?.map_or((None, None), |state| (state.shown, state.unfinished));
        let ahead = shown.filter(|shown| common.is_none_or(|own| own.provenance.uid != shown.provenance.uid));
        Ok(Message::Common { pool: self.id, base, unfinished, ahead: ahead.map(|shown| shown.snapshot.name) })
    }
}
