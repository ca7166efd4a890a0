//! `peelfs extract`.

use std::ffi::OsString;
use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, chown};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::output::{Bar, print, tell, warn};
use super::secret::KeyFile;
use super::{Exit, UsageError, disks};
use crate::daemon::{Mount, open_when_free};
use crate::fs::{Fs, Ino};
use crate::pool::{Access, ExtractOptions, PoolOptions, extract, media, resolve};
use crate::text::{count, shown, shown_bytes, size, unescaped};

#[derive(clap::Args)]
pub struct ExtractArgs {
    /// The disks that are left
    #[arg(value_name = "DISK", required = true)]
    disks: Vec<OsString>,
    /// An empty or new directory
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
    /// Copy the files as this snapshot has them
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
    /// Copy only this folder or file, named from the pool's root; repeat it for more
    #[arg(long, value_name = "PATH")]
    only: Vec<PathBuf>,
    /// Go on in a directory that an earlier extract has partly filled
    #[arg(long)]
    resume: bool,
    /// Keep damaged files too, with holes where they cannot be read
    #[arg(long)]
    keep_partial: bool,
    #[command(flatten)]
    key: KeyFile,
}

/// A path in the pool, as it was typed or as a command has printed it.
fn path_in_pool(fs: &Fs, top: Ino, typed: &Path) -> PathBuf {
    let is_name = |part: &Component| !matches!(part, Component::RootDir | Component::CurDir);
    let readings: [PathBuf; 2] = [typed.into(), unescaped(typed.as_os_str().as_encoded_bytes()).into()];
    let [literal, printed]: [PathBuf; 2] = readings.map(|path| path.components().filter(is_name).collect());
    let as_typed = ExtractOptions { only: vec![literal.clone()], keep_partial: false };
    if as_typed.check(fs, top).is_ok() { literal } else { printed }
}

pub fn run(ExtractArgs { disks: names, to, snapshot, only, resume, keep_partial, key }: ExtractArgs) -> Result<Exit> {
    if let Some(point) = names.iter().find(|name| Mount::at(name.as_ref()).is_some()) {
        let point = shown(point.as_ref());
        return Err(UsageError(format!(
            "{point} is a mounted pool; copy from it with cp, or unmount it and extract its disks"
        ))
        .into());
    }
    let to = &*to;
    let (media, target) = (media(&disks::of_pool(&names)?)?, shown(to));
    if let Some(disk) = media.iter().find(|disk| resolve(to).starts_with(resolve(disk.path()))) {
        bail!(
            "{target} is inside the disk {}, which must not be written to; choose another directory",
            shown(disk.path())
        );
    }
    if !resume && fs::read_dir(to).is_ok_and(|entries| entries.flatten().any(|entry| entry.file_name() != "lost+found"))
    {
        bail!("{target} is not empty; name an empty or new directory, or go on in it with --resume");
    }
    let pool = open_when_free(&media, &PoolOptions { key: key.source(), ..PoolOptions::new(Access::Inspect) })?;
    let snapshots = pool.fs.snapshots();
    let snapshot = snapshot.map(|name| snapshots.find(name.as_encoded_bytes())).transpose()?;
    let top = Ino::ROOT.in_snapshot(snapshot);
    let options =
        ExtractOptions { keep_partial, only: only.iter().map(|path| path_in_pool(&pool.fs, top, path)).collect() };
    options.check(&pool.fs, top)?;
    // Until it is filled, nobody else may put a symlink where a file is about to be.
    let made = DirBuilder::new().recursive(true).mode(0o700).create(to).and_then(|()| {
        // An earlier run has given it to the owner of the pool's root. Some filesystems have no owners.
        let _ = chown(to, Some(nix::unistd::geteuid().as_raw()), None);
        fs::set_permissions(to, PermissionsExt::from_mode(0o700))
    });
    made.with_context(|| format!("{target} cannot be used; name a directory of your own"))?;
    if let Some(reason) = pool.reporter.read_only_reason() {
        warn(format_args!(
            "{reason}, so the last changes may be absent unless the pool was unmounted with all its disks"
        ));
    }
    let (bar, total) = (Bar::default(), snapshots.bytes_in(snapshot)?);
    let extracted = extract(&pool.fs, top, to, &options, &|done| bar.show("extract", done, total))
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
    if extracted.ran_out_of_room {
        tell(format_args!("peelfs: {target} is full; make room there, and run this again with --resume"));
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
