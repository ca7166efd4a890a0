//! `peelfs extract`.

use std::ffi::OsString;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::output::{Bar, print, tell, warn};
use super::secret::KeyFile;
use super::{Exit, disks};
use crate::daemon::open_when_free;
use crate::fs::Ino;
use crate::pool::{Access, PoolOptions, extract, media, resolve};
use crate::text::{count, shown, shown_bytes, size};

pub fn run(
    names: &[OsString],
    to: &Path,
    snapshot: Option<OsString>,
    keep_partial: bool,
    key: &KeyFile,
) -> Result<Exit> {
    let (media, target) = (media(&disks::of_pool(names)?)?, shown(to));
    if let Some(disk) = media.iter().find(|disk| resolve(to).starts_with(resolve(disk.path()))) {
        bail!(
            "{target} is inside the disk {}, which must not be written to; choose another directory",
            shown(disk.path())
        );
    }
    if fs::read_dir(to).is_ok_and(|entries| entries.flatten().any(|entry| entry.file_name() != "lost+found")) {
        bail!("{target} is not empty; name an empty or new directory");
    }
    let pool = open_when_free(&media, &PoolOptions { key: key.source(), ..PoolOptions::new(Access::Inspect) })?;
    let snapshots = pool.fs.snapshots();
    let snapshot = snapshot.map(|name| snapshots.find(name.as_encoded_bytes())).transpose()?;
    // Until it is filled, nobody else may put a symlink where a file is about to be.
    let made = DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(to)
        .and_then(|()| fs::set_permissions(to, PermissionsExt::from_mode(0o700)));
    made.with_context(|| format!("{target} cannot be used; name a directory of your own"))?;
    if let Some(reason) = pool.reporter.read_only_reason() {
        warn(format_args!(
            "{reason}, so the last changes may be absent unless the pool was unmounted with all its disks"
        ));
    }
    let (bar, total) = (Bar::default(), snapshots.bytes_in(snapshot)?);
    let extracted =
        extract(&pool.fs, Ino::ROOT.in_snapshot(snapshot), to, keep_partial, &|done| bar.show("extract", done, total))
            .with_context(|| format!("{target} cannot be written"))?;
    bar.clear();
    let is_stale = pool.reporter.is_taken_over() && !extracted.damaged.is_empty();
    pool.close()?;
    if is_stale {
        bail!(
            "another machine has changed the pool meanwhile, so some files were not saved; unmount it there, and extract it again"
        );
    }
    print(format_args!("saved {} ({}) in {target}", count(extracted.files as usize, "file"), size(extracted.bytes)))?;
    for path in &extracted.damaged {
        print(format_args!("damaged  {}", shown_bytes(path)))?;
    }
    for (path, cause) in &extracted.failed {
        print(format_args!("failed   {}: {cause}", shown_bytes(path)))?;
    }
    if !extracted.damaged.is_empty() {
        let kept = if keep_partial {
            "they have holes where data is lost"
        } else {
            "--keep-partial saves what is left of them"
        };
        tell(format_args!(
            "peelfs: {} cannot be recovered from these disks; {kept}",
            count(extracted.damaged.len(), "file")
        ));
        return Ok(Exit::DataLoss);
    }
    Ok(if extracted.failed.is_empty() { Exit::Done } else { Exit::Failed })
}
