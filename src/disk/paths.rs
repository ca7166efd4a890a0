//! Where a file lies in the directory of a disk.
//!
//! A shard is made in a subdirectory of `shards/` that is named after the start of its serial, so that no directory
//! grows with the pool. Format 1 kept them in `shards/` itself, and those stay where they are.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{Dir, Mode, OFlags, openat};

use super::{Area, Name, NamePage, Serial};

/// The digits of a serial, and those of them that name its subdirectory, which so has room for 4,096 serials.
const DIGITS: usize = 16;
const PREFIX: usize = 13;
/// A page ends at this many names, and opening a subdirectory counts for this many.
const PAGE: usize = 2048;
const OPENING: usize = 128;

/// The subdirectory that a file is made in, if it is a shard.
pub fn subdirectory(name: &Name) -> Option<PathBuf> {
    let serial =
        name.file.get(..DIGITS).filter(|serial| name.area == Area::Shards && Serial::parse(serial).is_some())?;
    Some(Path::new(name.area.directory()).join(&serial[..PREFIX]))
}

/// Where a file is made.
pub fn usual(name: &Name) -> PathBuf {
    subdirectory(name).unwrap_or_else(|| name.area.directory().into()).join(&name.file)
}

/// Where format 1 put it, if that is another place.
pub fn former(name: &Name) -> Option<PathBuf> {
    subdirectory(name).map(|_| Path::new(name.area.directory()).join(&name.file))
}

fn text(name: &CStr) -> Option<String> {
    Some(name.to_string_lossy().into_owned()).filter(|name| name != "." && name != "..")
}

pub fn list(directory: File) -> io::Result<Vec<String>> {
    Dir::new(directory)?
        .filter_map(|entry| entry.map(|entry| text(entry.file_name())).map_err(Into::into).transpose())
        .collect()
}

/// The files in and below `shards`, from the kernel's position `from` in it. An empty subdirectory is given as a file,
/// and a stranger in one by its path, so that every name that is given can be removed.
pub fn list_shards(shards: File, from: u64) -> io::Result<NamePage> {
    let (mut entries, mut page, mut opened) = (Dir::new(shards)?, NamePage::default(), 0);
    entries.seek(from as i64)?;
    while let Some(entry) = entries.read().transpose()? {
        let Some(name) = text(entry.file_name()) else { continue };
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let is_prefix = name.len() == PREFIX && Serial::parse(&format!("{name:0<DIGITS$}")).is_some();
        let inside = match is_prefix.then(|| openat(entries.fd()?, &name, flags, Mode::empty())) {
            Some(Ok(subdirectory)) => list(subdirectory.into())?,
            None | Some(Err(rustix::io::Errno::NOENT | rustix::io::Errno::NOTDIR | rustix::io::Errno::LOOP)) => {
                Vec::new()
            }
            Some(Err(errno)) => return Err(errno.into()),
        };
        let belongs = |file: &str| subdirectory(&Area::Shards.file(file)).is_some_and(|own| own.ends_with(&name));
        page.names
            .extend(inside.iter().map(|file| if belongs(file) { file.clone() } else { format!("{name}/{file}") }));
        page.names.extend(inside.is_empty().then_some(name));
        opened += usize::from(is_prefix);
        if page.names.len() + opened * OPENING >= PAGE {
            page.next = Some(entry.offset() as u64);
            break;
        }
    }
    Ok(page)
}
