//! Lists of disks as people type them: one by one, joined by `:`, or as a glob.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use super::{Usage, glob};
use crate::text::shown;

/// The paths that `arguments` stand for. A name that exists is taken as it is, whatever characters it has.
pub fn expand(arguments: &[OsString]) -> Result<Vec<PathBuf>> {
    let exists = |name: &OsStr| Path::new(name).symlink_metadata().is_ok();
    let (mut paths, mut unmatched) = (Vec::new(), None);
    for argument in arguments {
        let listed =
            argument.as_bytes().split(|byte| *byte == b':').filter(|name| !name.is_empty()).map(OsStr::from_bytes);
        for name in if exists(argument) { vec![&**argument] } else { listed.collect() } {
            if !glob::has_wildcard(name) || exists(name) {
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
    (!path.exists())
        .then(|| format!("{} did not exist, so it was made on the drive that its parent is on", shown(path)))
}

/// The one new disk that `argument` stands for.
pub fn one(argument: &Path) -> Result<PathBuf> {
    match &expand(&[argument.into()])?[..] {
        [only] => Ok(std::path::absolute(only)?),
        _ => Err(Usage(format!("{} names several disks; name one at a time", shown(argument))).into()),
    }
}
