//! The source's end of a conversation: what it says, and how it learns why the target has stopped listening.

use std::io::{Read, Write};

use super::wire::{FrameError, FrameReader, FrameWriter, MAX_RECORDS_LEN, Message, RECORDS};
use crate::error::{Error, Result};
use crate::fs::{MAX_DATA_LEN, Record};
use crate::meta::encode;
use crate::store::Slice;

/// A frame is sent once its records take this much. The longest record, an extended attribute, still fits after that.
const FULL_RECORDS_LEN: usize = MAX_RECORDS_LEN / 2;
/// The most characters of a refusal that are passed on.
const MAX_REFUSAL_LEN: usize = 2000;

/// The records of the next frame.
#[derive(Default)]
struct Batch {
    /// One after another, as a list has them after its count.
    encoded: Vec<u8>,
    count: usize,
    data: Vec<Slice>,
    data_len: u64,
}

pub(super) struct TargetLink<'a> {
    writer: FrameWriter<&'a mut dyn Write>,
    /// Absent where the stream goes into a pipe or a file.
    reader: Option<FrameReader<&'a mut dyn Read>>,
    batch: Batch,
}

pub(super) fn unexpected() -> Error {
    Error::Failed("the target has answered out of turn".into())
}

impl<'a> TargetLink<'a> {
    pub fn new(sink: &'a mut dyn Write, source: Option<&'a mut dyn Read>) -> TargetLink<'a> {
        TargetLink { writer: FrameWriter::new(sink), reader: source.map(FrameReader::new), batch: Batch::default() }
    }

    pub fn sent_bytes(&self) -> u64 {
        self.writer.written()
    }

    /// The target's next message, if there is a target to answer.
    pub fn hear(&mut self) -> Result<Option<Message>> {
        match self.reader.as_mut().map(FrameReader::receive) {
            None => Ok(None),
            Some(Ok(Some((Message::Refused(why), _)))) => Err(Error::Failed(why.chars().take(MAX_REFUSAL_LEN).collect())),
            Some(Ok(Some((message, _)))) => Ok(Some(message)),
            Some(Err(FrameError::Refused(error))) => Err(error),
            Some(Ok(None) | Err(FrameError::Cut(_))) => Err(Error::Failed(
                "the link to the target has dropped; see that it can be reached and is mounted, and run this again to go on"
                    .into(),
            )),
        }
    }

    /// A write fails when the target has hung up, and its last words say why.
    fn explain(&mut self, written: std::io::Result<()>) -> Result<()> {
        written.or_else(|error| self.hear().and(Err(Error::Failed(format!("the stream cannot be written: {error}")))))
    }

    fn flush(&mut self) -> Result<()> {
        let Batch { encoded, count, data, .. } = std::mem::take(&mut self.batch);
        if count == 0 {
            return Ok(());
        }
        let message = [encode(&(RECORDS, count)), encoded].concat();
        let written = self.writer.send_encoded(&message, &Vec::from_iter(data.iter().map(|slice| &slice[..])));
        self.explain(written)
    }

    /// Sends a record with its bytes, soon.
    pub fn push(&mut self, record: &Record, bytes: Vec<Slice>) -> Result<()> {
        if self.batch.data_len + record.data_len() > MAX_DATA_LEN as u64 || self.batch.encoded.len() >= FULL_RECORDS_LEN
        {
            self.flush()?;
        }
        self.batch.encoded.extend(encode(record));
        self.batch.data.extend(bytes);
        (self.batch.count, self.batch.data_len) = (self.batch.count + 1, self.batch.data_len + record.data_len());
        Ok(())
    }

    /// Sends a message after the records so far, and returns the first answer.
    pub fn ask(&mut self, message: &Message) -> Result<Option<Message>> {
        self.flush()?;
        let written = self.writer.send(message);
        self.explain(written)?;
        self.hear()
    }
}
