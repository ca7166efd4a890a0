//! Adding the bytes of files to a delta's records. Reads run a window ahead, across files, so that small files are fetched
//! together and every disk is kept busy.

use super::{Cursor, Delta, Record};
use crate::disk::Lane;
use crate::error::Result;
use crate::fs::{Fs, Ino, links};
use crate::meta::{SnapshotId, SnapshotView};
use crate::store::{Located, Reader, Slice, Span};

/// The most bytes that travel beside one record.
pub const MAX_DATA_LEN: usize = 1 << 20;
/// A window ends at this many bytes, or records.
const WINDOW_LEN: u64 = 16 << 20;
const WINDOW_RECORDS: usize = 16 << 10;
const CACHE_LEN: usize = 6 * WINDOW_LEN as usize;

/// Takes each record with its bytes, or with the reason why those cannot be read.
pub type Deliver<'a> = &'a mut dyn FnMut(Record, Result<Vec<Slice>>) -> Result<()>;

#[derive(Default)]
struct Window {
    /// Each with the weight that is done once it has been delivered.
    records: Vec<(Record, u64)>,
    /// One for each record of data.
    located: Vec<Located>,
    len: u64,
}

struct Outbox<'a, 'b> {
    fs: &'a Fs,
    /// It has a cache of its own, so a backup reads the disks, and does not push users' blocks out.
    reader: Reader,
    /// The window whose reads have been started, and the one that is being gathered.
    ahead: Window,
    next: Window,
    deliver: Deliver<'b>,
    progress: &'a dyn Fn(u64) -> Result<()>,
}

impl Outbox<'_, '_> {
    /// Queues a record, unless the receiver is past it. One of data is cut up as its bytes lie.
    fn add(&mut self, record: Record, span: Option<Span>, after: Cursor, weight: u64) -> Result<()> {
        match (record, span) {
            (record, _) if record.cursor() <= after => {
                if self.next.records.is_empty() && self.ahead.records.is_empty() {
                    (self.progress)(weight)?;
                }
            }
            (Record::Data { ino, offset, .. }, Some(span)) => {
                let mut done = after.offset_in(ino).saturating_sub(offset) as u32;
                while done < span.len {
                    let view = self.fs.transactions.view();
                    for share in view.shares(span.part(done, (span.len - done).min(MAX_DATA_LEN as u32)))? {
                        let (offset, len) = (offset + u64::from(done), u64::from(share.span.len));
                        done += share.span.len;
                        self.next.located.push(view.locate(share.place)?);
                        self.next.records.push((Record::Data { ino, offset, len }, weight + u64::from(done)));
                        self.next.len += len;
                    }
                    drop(view);
                    self.advance_if_full()?;
                }
            }
            (record, _) => {
                if let Record::Xattr { value: Some(value), .. } = &record {
                    self.next.len += value.len() as u64;
                }
                self.next.records.push((record, weight));
            }
        }
        self.advance_if_full()
    }

    fn advance_if_full(&mut self) -> Result<()> {
        if self.next.len >= WINDOW_LEN || self.next.records.len() >= WINDOW_RECORDS { self.advance() } else { Ok(()) }
    }

    /// Starts to read the window that was gathered, and delivers the one before it.
    fn advance(&mut self) -> Result<()> {
        self.fs.activity.note();
        self.reader.read_ahead(&self.next.located, 1);
        let due = std::mem::replace(&mut self.ahead, std::mem::take(&mut self.next));
        let mut located = due.located.chunks(1);
        for (record, weight) in due.records {
            let read = |located| self.reader.read(Lane::Read, located).map(|mut all| all.pop().unwrap_or_default());
            let bytes = (record.data_len() > 0).then(|| located.next()).flatten().map_or(Ok(Vec::new()), read);
            (self.deliver)(record, bytes)?;
            (self.progress)(weight)?;
        }
        Ok(())
    }
}

impl Delta<'_> {
    /// Delivers the records that lie past `after`, in order. `progress` is told how much of the weight is done, and can
    /// end the work with an error.
    pub fn deliver(&mut self, after: Cursor, deliver: Deliver, progress: &dyn Fn(u64) -> Result<()>) -> Result<()> {
        let (fs, weight, (ahead, next)) = (self.fs, std::cell::Cell::new(0_u64), Default::default());
        let mut outbox = Outbox { fs, reader: fs.reader.with_empty_cache(CACHE_LEN), ahead, next, deliver, progress };
        self.walk(&mut |record, span| outbox.add(record, span, after, weight.get()), &mut |done| {
            weight.set(weight.get().saturating_add(done))
        })?;
        outbox.advance()?;
        outbox.advance()?;
        progress(weight.get())
    }
}

impl Fs {
    /// A path that an inode has in a snapshot, for a message.
    pub fn path_in(&self, snapshot: SnapshotId, ino: Ino) -> Option<Vec<u8>> {
        let view = self.transactions.view();
        let files = SnapshotView::of(view.tree(), Some(snapshot)).ok()?;
        if ino == Ino::ROOT {
            Some(b"/".into())
        } else {
            links::path(&files, links::names(&files, ino).ok()?.pop()?).ok()
        }
    }
}
