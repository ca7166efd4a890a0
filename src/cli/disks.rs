//! Lists of disks as people type them: one by one, joined by `:`, or as a glob.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use nix::sys::signal::SigSet;

use super::{UsageError, glob};
use crate::bucket::{Address, is_bucket, split_list};
use crate::disk::{Area, Label, Timing};
use crate::pool::{absolute, medium};
use crate::text::shown;

fn exists(name: &OsStr) -> bool {
    Path::new(name).symlink_metadata().is_ok()
}

/// Whether `argument` is one path or glob, whatever colons it has.
fn is_whole(argument: &OsStr) -> bool {
    let has_matches = || glob::expand(argument.as_ref()).is_ok_and(|paths| !paths.is_empty());
    exists(argument) || (split_list(argument).len() > 1 && glob::has_wildcard(argument) && has_matches())
}

/// The paths that `arguments` stand for. A name that exists is taken as it is, whatever characters it has.
pub fn expand(arguments: &[OsString]) -> Result<Vec<PathBuf>> {
    expand_with(arguments, is_whole)
}

/// Like [`expand`], for the disks of a pool that exists. An argument with colons whose parts name no disk is the path of
/// one that is absent. Its parts could clash with those of another, as in `usb-0:1` and `usb-0:2`.
pub fn of_pool(arguments: &[OsString]) -> Result<Vec<PathBuf>> {
    let may_be_disk = |name: &OsStr| {
        let is_absent = |file| Path::new(name).join(file).try_exists().is_ok_and(|exists| !exists);
        let mut signs = Label::COPIES.into_iter().chain([Area::Journal.directory()]);
        is_bucket(name) || glob::has_wildcard(name) || !signs.all(is_absent)
    };
    expand_with(arguments, |argument| {
        let names = split_list(argument);
        is_whole(argument) || (names.len() > 1 && !names.into_iter().any(may_be_disk))
    })
}

fn expand_with(arguments: &[OsString], is_whole: impl Fn(&OsStr) -> bool) -> Result<Vec<PathBuf>> {
    let (mut paths, mut unmatched) = (Vec::new(), None);
    for argument in arguments {
        for name in if is_whole(argument) { vec![&**argument] } else { split_list(argument) } {
            if is_bucket(name) {
                Address::parse(name.as_ref()).map_err(|error| UsageError(error.to_string()))?;
            }
            if is_bucket(name) || !glob::has_wildcard(name) || exists(name) {
                paths.push(name.into());
                continue;
            }
            let matches = glob::expand(name.as_ref())
                .map_err(|error| UsageError(format!("{} is not a valid glob: {}", shown(name.as_ref()), error.msg)))?;
            unmatched = Some(name);
            paths.extend(matches.into_iter().filter(|path| !path.is_file()));
        }
    }
    match unmatched {
        _ if !paths.is_empty() => Ok(paths),
        Some(pattern) => bail!("no directory matches {}; check that the drives are mounted", shown(pattern.as_ref())),
        None => Err(UsageError("no disk is named; name at least one directory".into()).into()),
    }
}

/// A note for a new disk whose directory has to be made, since that may be a typing error or an unmounted drive.
pub fn absence(path: &Path) -> Option<String> {
    (!is_bucket(path) && !path.exists())
        .then(|| format!("{} did not exist, so it was made on the drive that its parent is on", shown(path)))
}

/// The labels of the disks that `arguments` stand for, as they come. No disk is locked, and a bucket that does not
/// answer within `timeout` holds up no other.
pub fn labels(arguments: &[OsString], timeout: Duration) -> Result<impl Iterator<Item = Label> + use<>> {
    let media = expand(arguments)?.iter().map(|path| medium(path)).collect::<Result<Vec<_>, _>>()?;
    let (buckets, drives): (Vec<_>, Vec<_>) = media.into_iter().partition(|medium| medium.service().is_some());
    let (sender, fetched) = crossbeam_channel::unbounded();
    for bucket in buckets {
        let sender = sender.clone();
        bucket.service().inspect(|service| service.set_timing(Timing { timeout, ..Timing::default() }));
        // It may outlast the start of a daemon, whose signals it must leave alone.
        std::thread::Builder::new()
            .spawn(move || SigSet::all().thread_block().map(|()| sender.send(bucket.labels())))?;
    }
    Ok(drives.into_iter().flat_map(|drive| drive.labels()).chain(fetched.into_iter().flatten()))
}

/// Whether every label of the drives has a key ring, or without drives the first label that a bucket gives.
pub fn look_encrypted(arguments: &[OsString], timeout: Duration) -> bool {
    let paths = expand(arguments).unwrap_or_default();
    let mut found = Vec::from_iter(paths.iter().filter(|path| !is_bucket(path)).flat_map(|path| Label::peek(path)));
    if found.is_empty() {
        found.extend(labels(arguments, timeout).into_iter().flatten().next());
    }
    !found.is_empty() && found.iter().all(|label| label.ring.is_some())
}

/// The one new disk that `argument` stands for.
pub fn one(argument: &Path) -> Result<PathBuf> {
    match &expand(&[argument.into()])?[..] {
        [only] => Ok(absolute(only)),
        _ => Err(UsageError(format!("{} names several disks; name one at a time", shown(argument))).into()),
    }
}
