//! The bytes between two pools, or in a file: a preamble, and then frames that each hold a message. docs/format.md fixes them.
//!
//! Each checksum covers all that came before it, so a frame that is lost, repeated or from another stream fails too.
//! Nothing is allocated for a length, or waited for, until a checksum has borne it out.

use std::io::{self, ErrorKind, IoSlice, Read, Write};

use serde::{Deserialize, Serialize};

use crate::disk::PoolId;
use crate::error::{Error, Result, fail};
use crate::fs::{Base, Cursor, InodeDigest, MAX_DATA_LEN, Record, SnapshotUid, StreamHeader};
use crate::meta::encode;

const MAGIC: [u8; 8] = *b"peelfs\0s";
const VERSION: u32 = 1;
const PREAMBLE_LEN: usize = 12;
/// The lengths of the message and of the data, and a checksum.
const HEAD_LEN: usize = 12;
const MAX_MESSAGE_LEN: usize = 4 << 20;
/// A record takes far more memory than its shortest encoding, so a message of them has a lower limit.
pub const MAX_RECORDS_LEN: usize = 256 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub enum Message {
    /// Begins a snapshot. The answer is [`Message::Ready`].
    Begin(Box<StreamHeader>),
    /// The frame's data is that of these records.
    Records(Vec<Record>),
    /// Ends a snapshot. The answer is [`Message::Stored`].
    End,
    /// The snapshots of the source, the newest first. The answer is [`Message::Common`].
    Offer {
        snapshots: Vec<SnapshotUid>,
        is_to_verify: bool,
    },
    /// Asks for the digests of a snapshot. The answer is [`Message::Digests`], as often as it takes.
    Verify(Base),
    /// The target's id, the first of the offered snapshots that it has, the one that has arrived in part, and the name of the
    /// one that it shows, if a stream would not start from that.
    Common {
        pool: PoolId,
        base: Option<Base>,
        unfinished: Option<SnapshotUid>,
        ahead: Option<Vec<u8>>,
    },
    /// How far an earlier stream has come.
    Ready(Cursor),
    /// The snapshot is durable, under this name.
    Stored(Vec<u8>),
    Digests {
        digests: Vec<InodeDigest>,
        is_last: bool,
    },
    /// Why the target goes no further.
    Refused(String),
}

/// The first byte of an encoded [`Message::Records`].
pub(super) const RECORDS: u8 = 1;

pub struct FrameWriter<W> {
    sink: W,
    sum: crc32fast::Hasher,
    written: u64,
}

impl<W: Write> FrameWriter<W> {
    pub fn new(sink: W) -> FrameWriter<W> {
        FrameWriter { sink, sum: crc32fast::Hasher::new(), written: 0 }
    }

    /// The bytes that it has written.
    pub fn written(&self) -> u64 {
        self.written
    }

    pub fn send(&mut self, message: &Message) -> io::Result<()> {
        self.send_encoded(&encode(message), &[])
    }

    /// Writes a frame whose data is these pieces.
    pub fn send_encoded(&mut self, message: &[u8], data: &[&[u8]]) -> io::Result<()> {
        let mut head = if self.written == 0 { [&MAGIC[..], &VERSION.to_le_bytes()].concat() } else { Vec::new() };
        let lengths = [message.len(), data.iter().map(|piece| piece.len()).sum()];
        head.extend(lengths.iter().flat_map(|len| (*len as u32).to_le_bytes()));
        self.sum.update(&head);
        head.extend(self.sum.clone().finalize().to_le_bytes());
        [message].iter().chain(data).for_each(|piece| self.sum.update(piece));
        let tail = self.sum.clone().finalize().to_le_bytes();
        let (first, last) = ([&head[..], message], [&tail[..]]);
        let mut pieces = Vec::from_iter(first.iter().chain(data).chain(&last).map(|piece| IoSlice::new(piece)));
        let mut pieces = &mut pieces[..];
        while !pieces.is_empty() {
            match self.sink.write_vectored(pieces) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(len) => {
                    self.written += len as u64;
                    IoSlice::advance_slices(&mut pieces, len);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.sink.flush()
    }
}

/// Why no frame was read.
#[derive(Debug)]
pub enum FrameError {
    /// The stream ended, or failed, after this many bytes.
    Cut(u64),
    Refused(Error),
}

impl From<Error> for FrameError {
    fn from(error: Error) -> FrameError {
        FrameError::Refused(error)
    }
}

pub struct FrameReader<R> {
    source: R,
    sum: crc32fast::Hasher,
    read: u64,
    /// It only grows, so that it is not cleared for each frame.
    buffer: Vec<u8>,
}

fn check_preamble(preamble: &[u8; PREAMBLE_LEN]) -> Result<()> {
    match preamble.strip_prefix(&MAGIC).and_then(|rest| rest.try_into().ok()).map(u32::from_le_bytes) {
        Some(VERSION) => Ok(()),
        Some(version) => {
            fail!(
                "the stream is of version {version}, and this release reads {VERSION}; use a newer release at this end"
            )
        }
        None => fail!(
            "what arrives is no stream of peelfs; give it the output of `peelfs send`, and over ssh, see that the login prints nothing"
        ),
    }
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|byte| bytes[at + byte]))
}

impl<R: Read> FrameReader<R> {
    pub fn new(source: R) -> FrameReader<R> {
        FrameReader { source, sum: crc32fast::Hasher::new(), read: 0, buffer: Vec::new() }
    }

    /// The bytes that it has read.
    pub fn read(&self) -> u64 {
        self.read
    }

    /// Reads `len` bytes into the buffer.
    fn fill(&mut self, len: usize) -> std::result::Result<(), FrameError> {
        self.buffer.resize(self.buffer.len().max(len), 0);
        let mut done = 0;
        while done < len {
            match self.source.read(&mut self.buffer[done..len]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Ok(0) | Err(_) => return Err(FrameError::Cut(self.read)),
                Ok(read) => (done, self.read) = (done + read, self.read + read as u64),
            }
        }
        Ok(())
    }

    /// Checks the first `len` bytes of the buffer against the checksum that follows them.
    fn check(&mut self, len: usize) -> Result<()> {
        self.sum.update(&self.buffer[..len]);
        if self.sum.clone().finalize() != word(&self.buffer, len) {
            let (start, end) = (self.read - len as u64 - 4, self.read);
            fail!("the stream is damaged between its bytes {start} and {end}; send it again");
        }
        Ok(())
    }

    /// The next message and its data, or `None` if the stream ends between two frames. Streams may follow each other.
    pub fn receive(&mut self) -> std::result::Result<Option<(Message, &[u8])>, FrameError> {
        let start = self.read;
        match self.fill(HEAD_LEN) {
            Err(FrameError::Cut(at)) if at == start => return Ok(None),
            filled => filled?,
        }
        // No frame has lengths that look like the magic.
        if start == 0 || self.buffer.starts_with(&MAGIC) {
            check_preamble(&std::array::from_fn(|at| self.buffer[at]))?;
            self.sum.reset();
            self.sum.update(&self.buffer[..PREAMBLE_LEN]);
            self.fill(HEAD_LEN)?;
        }
        self.check(HEAD_LEN - 4)?;
        let refuse = |fault: &str| Error::Failed(format!("the stream is refused, since a frame {fault}"));
        let (message_len, data_len) = (word(&self.buffer, 0) as usize, word(&self.buffer, 4) as usize);
        if message_len > MAX_MESSAGE_LEN || data_len > MAX_DATA_LEN {
            return Err(refuse("is past the limit of 4 MiB for its message, or of 1 MiB for its data").into());
        }
        self.fill(message_len + data_len + 4)?;
        self.check(message_len + data_len)?;
        let (message, data) = self.buffer[..message_len + data_len].split_at(message_len);
        match message.first() {
            Some(&RECORDS) if message_len > MAX_RECORDS_LEN => Err(refuse("has over 256 KiB of records").into()),
            // Any other first byte of a longer encoding could stand for records too.
            Some(first @ ..0x80) if *first == RECORDS || data.is_empty() => match postcard::take_from_bytes(message) {
                Ok((message, [])) => Ok(Some((message, data))),
                _ => Err(refuse("holds no message that this release knows").into()),
            },
            _ => Err(refuse("holds no message that this release knows").into()),
        }
    }
}

/// Sends a message from the target to the source.
pub(super) fn answer(writer: &mut FrameWriter<impl Write>, message: &Message) -> Result<()> {
    writer.send(message).map_err(|error| Error::Failed(format!("the link to the source has dropped: {error}")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::Ino;

    fn count_frames(stream: &[u8]) -> std::result::Result<usize, FrameError> {
        let (mut reader, mut count) = (FrameReader::new(stream), 0);
        while reader.receive()?.is_some() {
            count += 1;
        }
        Ok(count)
    }

    #[test]
    fn every_flipped_bit_and_every_lost_frame_is_noticed() {
        let records = encode(&Message::Records(vec![Record::Data { ino: Ino(2), offset: 0, len: 5 }]));
        let (mut writer, mut ends) = (FrameWriter::new(Vec::new()), Vec::new());
        for _ in 0..3 {
            writer.send_encoded(&records, &[b"ab", b"cde"]).unwrap();
            ends.push(writer.written() as usize);
        }
        let stream = writer.sink;
        assert_eq!((count_frames(&stream).unwrap(), count_frames(&stream.repeat(2)).unwrap()), (3, 6));
        for (at, bit) in (0..stream.len()).flat_map(|at| (0..8).map(move |bit| (at, bit))) {
            let mut damaged = stream.clone();
            damaged[at] ^= 1 << bit;
            assert!(matches!(count_frames(&damaged), Err(FrameError::Refused(_))), "{at}");
        }
        for len in (1..stream.len()).filter(|len| !ends.contains(len)) {
            assert!(matches!(count_frames(&stream[..len]), Err(FrameError::Cut(at)) if at == len as u64));
        }
        assert!(count_frames(&[&stream[..ends[0]], &stream[ends[1]..]].concat()).is_err());
    }
}
