//! Expanding a mount's list of disks again, after the daemon has left the directory that it was started in.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::disks::expand;
use crate::bucket::{is_bucket, split_list};
use crate::pool::{Names, resolve};

const WILDCARDS: &[u8] = b"*?[";

/// What `name` stands for, seen from the directory `base`.
fn matches(base: &Path, name: &Path) -> Vec<PathBuf> {
    if is_bucket(name) {
        return vec![name.into()];
    } else if !name.as_os_str().as_bytes().iter().any(|byte| WILDCARDS.contains(byte)) || base.join(name).exists() {
        return vec![base.join(name)];
    }
    // A list cannot quote a colon, so odd characters of the directory match any, and the wrong matches are dropped.
    let plain = |byte: &u8| if *byte == b':' || WILDCARDS.contains(byte) { b'?' } else { *byte };
    let pattern = PathBuf::from(OsString::from_vec(base.as_os_str().as_bytes().iter().map(plain).collect())).join(name);
    // A glob that matches nothing now may match later.
    let mut paths = expand(&[pattern.into()]).unwrap_or_default();
    paths.retain(|path| name.is_absolute() || path.starts_with(base));
    paths
}

pub fn names(arguments: &[OsString], mountpoint: &Path) -> Names {
    let (base, mountpoint) = (std::env::current_dir().unwrap_or_default(), resolve(mountpoint));
    let split = |argument: &OsString| -> Vec<PathBuf> {
        if Path::new(argument).symlink_metadata().is_ok() {
            return vec![argument.into()];
        }
        split_list(argument).into_iter().map(PathBuf::from).collect()
    };
    let names: Vec<_> = arguments.iter().flat_map(split).collect();
    Arc::new(move || {
        let paths = names.iter().flat_map(|name| matches(&base, name));
        paths.filter(|path| !resolve(path).starts_with(&mountpoint)).collect()
    })
}
