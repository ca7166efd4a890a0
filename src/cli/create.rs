//! `peelfs create`.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;

use anyhow::Result;

use super::args::Shape;
use super::output::{print, tell, warn};
use super::{Usage, disks, status};
use crate::code::Layout;
use crate::pool::{Access, NewDirectories, PoolOptions, create, directories, shared_devices};
use crate::text::shown;

pub fn run(shape: &Shape, names: &[OsString]) -> Result<()> {
    let paths = disks::expand(names)?;
    directories(&paths)?;
    let layout =
        Layout::for_disks(paths.len(), shape.tolerate, shape.locality).map_err(|error| Usage(error.to_string()))?;
    let notes: Vec<_> = paths.iter().filter_map(|path| disks::absence(path)).collect();
    let new = NewDirectories::prepare(&paths, |_| false)?;
    create(&new.media, &layout, &PoolOptions::new(Access::Write))?;
    notes.iter().for_each(tell);
    shared_devices(paths.iter().filter_map(|path| Some((path.as_path(), path.metadata().ok()?.dev()))))
        .iter()
        .for_each(warn);
    let names: Vec<_> = names.iter().map(|name| status::quoted(&shown(name.as_ref()))).collect();
    print(format_args!("created a pool that survives the loss of {}", status::layout(&(&layout).into(), paths.len())))?;
    print(format_args!("mount it with: peelfs mount {} MOUNTPOINT", names.join(" ")))
}
