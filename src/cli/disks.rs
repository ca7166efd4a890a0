//! Lists of disks as people type them: one by one, joined by `:`, or as a glob.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::{Usage, glob};
use crate::bucket::{Address, is_bucket, split_list};
use crate::disk::Label;
use crate::pool::{absolute, medium};
use crate::text::shown;

/// The paths that `arguments` stand for. A name that exists is taken as it is, whatever characters it has.
pub fn expand(arguments: &[OsString]) -> Result<Vec<PathBuf>> {
    let exists = |name: &OsStr| Path::new(name).symlink_metadata().is_ok();
    let (mut paths, mut unmatched) = (Vec::new(), None);
    for argument in arguments {
        for name in if exists(argument) { vec![&**argument] } else { split_list(argument) } {
            if is_bucket(name) {
                Address::parse(name.as_ref()).map_err(|error| Usage(error.to_string()))?;
            }
            if is_bucket(name) || !glob::has_wildcard(name) || exists(name) {
                paths.push(name.into());
                continue;
            }
            let matches = glob::expand(name.as_ref())
                .map_err(|error| Usage(format!("{} is not a valid glob: {}", shown(name.as_ref()), error.msg)))?;
            unmatched = Some(name);
            paths.extend(matches.into_iter().filter(|path| !path.is_file()));
        }
    }
    match unmatched {
        _ if !paths.is_empty() => Ok(paths),
        Some(pattern) => bail!("no directory matches {}; check that the drives are mounted", shown(pattern.as_ref())),
        None => Err(Usage("no disk is named; name at least one directory".into()).into()),
    }
}

/// A note for a new disk whose directory has to be made, since that may be a typing error or an unmounted drive.
pub fn absence(path: &Path) -> Option<String> {
    (!is_bucket(path) && !path.exists())
        .then(|| format!("{} did not exist, so it was made on the drive that its parent is on", shown(path)))
}

/// The labels of the disks that `arguments` stand for, a disk at a time. No disk is locked.
pub fn labels(arguments: &[OsString]) -> Result<impl Iterator<Item = Label> + use<>> {
    let media = expand(arguments)?.iter().map(|path| medium(path)).collect::<Result<Vec<_>, _>>()?;
    Ok(media.into_iter().flat_map(|medium| medium.labels()))
}

/// The one new disk that `argument` stands for.
pub fn one(argument: &Path) -> Result<PathBuf> {
    match &expand(&[argument.into()])?[..] {
        [only] => Ok(absolute(only)),
        _ => Err(Usage(format!("{} names several disks; name one at a time", shown(argument))).into()),
    }
}
