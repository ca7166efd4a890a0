//! A link from a source to a target on one thread. The target gets its turn whenever the source waits for an answer.

use std::cell::RefCell;
use std::io::{self, Read, Write};
use std::sync::Arc;

use peelfs::backup::wire::{FrameReader, FrameWriter, Message};
use peelfs::backup::{BackupOrder, BackupReport};
use peelfs::error::Result;
use peelfs::meta::encode;
use peelfs::pool::Pool;

/// A message and its data.
pub type Frame = (Message, Vec<u8>);

/// The frames of a stream, with each record in one of its own, so that a cut can fall between any two.
pub fn frames(stream: &[u8]) -> Vec<Frame> {
    let (mut reader, mut all) = (FrameReader::new(stream), Vec::new());
    while let Some((message, mut data)) = reader.receive().unwrap() {
        let Message::Records(records) = message else {
            all.push((message, Vec::new()));
            continue;
        };
        for record in records {
            let own = data.split_off(..record.data_len() as usize).unwrap();
            all.push((Message::Records(vec![record]), own.to_vec()));
        }
    }
    all
}

pub fn stream(frames: &[Frame]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = FrameWriter::new(&mut bytes);
    frames.iter().for_each(|(message, data)| writer.send_encoded(&encode(message), &[data]).unwrap());
    bytes
}

/// Gives a pool a stream, and returns how that ended and the answers.
pub fn receive(target: &Pool, stream: &[u8]) -> (Result<()>, Vec<Frame>) {
    let mut answers = Vec::new();
    (target.backups.receiver.serve(stream, &mut answers, Arc::new(|| ())), frames(&answers))
}

struct Loopback<'a> {
    target: &'a Pool,
    said: Vec<u8>,
    answers: Vec<Frame>,
    /// How many bytes of the answers the source has read.
    heard: usize,
    /// The bytes that the target gets before the link drops.
    budget: usize,
}

impl Loopback<'_> {
    /// Lets the target hear the last request. For the end of a snapshot that is all from its beginning.
    fn take_turn(&mut self) {
        let said = frames(&self.said);
        let begins = |(message, _): &Frame| !matches!(message, Message::Records(_) | Message::End);
        let request = &said[said.iter().rposition(begins).unwrap()..];
        let bytes = stream(request);
        if let [(Message::Begin(_), _), ..] = request {
            let (_, mut answers) = receive(self.target, &bytes[..bytes.len().min(self.budget)]);
            if bytes.len() > self.budget {
                return;
            }
            self.budget -= bytes.len();
            // A header alone is a stream that is cut, and a whole one is told where to go on once more.
            self.answers.extend(if request.len() == 1 { answers.drain(..).next() } else { answers.pop() });
        } else {
            self.answers.extend(receive(self.target, &bytes).1);
        }
    }
}

struct End<'a, 'b>(&'a RefCell<Loopback<'b>>);

impl Write for End<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.borrow_mut().said.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for End<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let link = &mut *self.0.borrow_mut();
        if link.heard == stream(&link.answers).len() {
            link.take_turn();
        }
        let len = (&stream(&link.answers)[link.heard..]).read(buffer)?;
        link.heard += len;
        Ok(len)
    }
}

/// Runs a backup over a link that drops once the target has had `budget` bytes of snapshots.
pub fn back_up(source: &Pool, target: &Pool, order: &BackupOrder, budget: usize) -> Result<BackupReport> {
    let link = RefCell::new(Loopback { target, said: Vec::new(), answers: Vec::new(), heard: 0, budget });
    source.backups.sender.back_up(order, (&mut End(&link), &mut End(&link)), &Arc::default())
}
