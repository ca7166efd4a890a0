//! Expanding a mount's list of disks again, after the daemon has left the directory that it was started in.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::glob;
use crate::bucket::{is_bucket, split_list};
use crate::pool::{Names, resolve};

/// What `name` stands for, seen from the directory `base`.
fn matches(base: &Path, name: &Path) -> Vec<PathBuf> {
    if is_bucket(name) {
        return vec![name.into()];
    } else if !glob::has_wildcard(name.as_os_str()) || base.join(name).exists() {
        return vec![base.join(name)];
    }
    // A glob that matches nothing now may match later.
    glob::expand_in(base, name).unwrap_or_default().into_iter().filter(|path| !path.is_file()).collect()
}

pub fn names(arguments: &[OsString], mountpoint: &Path) -> Names {
    let (base, mountpoint) = (std::env::current_dir().unwrap_or_default(), resolve(mountpoint));
    // An argument with colons that does not exist is a list, or the path of a disk that has yet to turn up.
    let readings = |argument: &OsString| -> Vec<PathBuf> {
        let parts = split_list(argument);
        if Path::new(argument).symlink_metadata().is_ok() {
            return vec![argument.into()];
        }
        let whole = (parts.len() > 1 && !parts.iter().any(is_bucket)).then_some(&**argument);
        parts.into_iter().chain(whole).map(PathBuf::from).collect()
    };
    let names: Vec<_> = arguments.iter().flat_map(readings).collect();
    Arc::new(move || {
        let paths = names.iter().flat_map(|name| matches(&base, name));
        paths.filter(|path| !resolve(path).starts_with(&mountpoint)).collect()
    })
}
