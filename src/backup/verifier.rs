//! Comparing a snapshot in two pools. Each reads its own disks, and only digests travel.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::io::Write;

use serde::{Deserialize, Serialize};

use super::Watch;
use super::link::{TargetLink, unexpected};
use super::wire::{FrameWriter, Message, answer};
use crate::error::Result;
use crate::fs::{Base, Fs, Ino, InodeDigest, Scope};
use crate::meta::SnapshotId;
use crate::text::lossless;

/// The target sends its digests after this much reading, so that the two pools read side by side.
const BYTES_AT_A_TIME: u64 = 16 << 20;
const DIGESTS_AT_A_TIME: usize = 1024;
/// The most differences that are named.
const MAX_NAMED: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mismatch {
    pub path: String,
    /// `differs`, `missing`, `extra`, `unreadable-in-source` or `unreadable-in-target`.
    pub problem: String,
}

/// What a comparison has found.
#[derive(Default)]
pub(super) struct Findings {
    pub files: u64,
    pub differing: u64,
    pub named: Vec<Mismatch>,
}

/// The target's part: sends the digests of the snapshot that `base` names.
pub(super) fn tell(fs: &Fs, base: Base, writer: &mut FrameWriter<impl Write>) -> Result<()> {
    let own = fs.snapshots().traced()?.into_iter().rfind(|traced| traced.provenance.uid == base.uid);
    let delta = fs.delta(None, Scope::of(own.ok_or(nix::errno::Errno::ESTALE)?.id, base.left_out))?;
    let (writer, waiting, told) = (RefCell::new(writer), RefCell::new(Vec::new()), Cell::new(0));
    let flush = |is_last| answer(&mut writer.borrow_mut(), &Message::Digests { digests: waiting.take(), is_last });
    let progress = |done: u64| {
        if done.saturating_sub(told.get()) < BYTES_AT_A_TIME && waiting.borrow().len() < DIGESTS_AT_A_TIME {
            return Ok(());
        }
        told.set(done);
        flush(false)
    };
    let mut add = |digest| {
        waiting.borrow_mut().push(digest);
        Ok(())
    };
    delta.digests(&mut add, &progress)?;
    flush(true)
}

/// The digests of the target, as they come.
struct Theirs<'a, 'b> {
    link: &'a mut TargetLink<'b>,
    waiting: VecDeque<InodeDigest>,
    has_ended: bool,
}

impl Theirs<'_, '_> {
    fn take_in(&mut self, message: Option<Message>) -> Result<()> {
        let Some(Message::Digests { digests, is_last }) = message else { return Err(unexpected()) };
        (self.waiting, self.has_ended) = (digests.into(), is_last);
        Ok(())
    }

    /// The next one, unless it comes after `own`.
    fn next_up_to(&mut self, own: Option<InodeDigest>) -> Result<Option<InodeDigest>> {
        while self.waiting.is_empty() && !self.has_ended {
            let message = self.link.hear()?;
            self.take_in(message)?;
        }
        let is_due =
            |next: &InodeDigest| own.is_none_or(|own| (next.is_of_names, next.ino) <= (own.is_of_names, own.ino));
        Ok(self.waiting.front().is_some_and(is_due).then(|| self.waiting.pop_front()).flatten())
    }
}

/// The source's part: compares its snapshot `own` with the target's that `base` names.
pub(super) fn compare(fs: &Fs, own: SnapshotId, base: Base, link: &mut TargetLink, watch: &Watch) -> Result<Findings> {
    let delta = fs.delta(None, Scope::of(own, base.left_out.clone()))?;
    watch.expect(delta.weight());
    let first = link.ask(&Message::Verify(base))?;
    let (mut theirs, mut findings) = (Theirs { link, waiting: VecDeque::new(), has_ended: false }, Findings::default());
    theirs.take_in(first)?;
    let (mut files, mut named) = (0, BTreeSet::new());
    let mut note = |ino: Ino, problem: &str| {
        if named.len() >= MAX_NAMED {
            findings.differing += 1;
        } else if named.insert(ino) {
            let path = fs.path_in(own, ino).map_or(format!("inode {}", ino.0), |path| lossless(&path));
            findings.differing += 1;
            findings.named.push(Mismatch { path, problem: problem.into() });
        }
    };
    let mut match_up = |own: Option<InodeDigest>| {
        files += u64::from(own.is_some_and(|own| !own.is_of_names));
        // Only a directory with names has a digest of them.
        let alone = |one: InodeDigest, problem| if one.is_of_names { "differs" } else { problem };
        while let Some(other) = theirs.next_up_to(own)? {
            let Some(own) = own.filter(|own| (own.is_of_names, own.ino) == (other.is_of_names, other.ino)) else {
                note(other.ino, alone(other, "extra"));
                continue;
            };
            match (own.digest, other.digest) {
                (None, _) => note(own.ino, "unreadable-in-source"),
                (_, None) => note(own.ino, "unreadable-in-target"),
                (ours, theirs) if ours != theirs => note(own.ino, "differs"),
                _ => {}
            }
            return Ok(());
        }
        own.into_iter().for_each(|own| note(own.ino, alone(own, "missing")));
        Ok(())
    };
    delta.digests(&mut |digest| match_up(Some(digest)), &|done| watch.reach(done))?;
    match_up(None)?;
    Ok(Findings { files, ..findings })
}
