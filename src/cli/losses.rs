//! `peelfs losses`: which files are whole, once more disks are gone than the pool tolerates.

use std::collections::{BTreeMap, BTreeSet};
use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Serialize;

use super::Exit;
use super::output::{print, print_json, warn};
use super::pool::{PoolArgs, PoolHandle};
use crate::daemon::{FileFate, Request};
use crate::pool::Access;
use crate::text::{count, printable, shown, size, unescaped};

const MAX_ON_TERMINAL: usize = 20;

/// Show which files are whole on the disks that are left, and list the others
#[derive(clap::Args)]
#[command(
    after_help = "Exits 4 if some files cannot be read in full.\n\nExample:\n  peelfs losses '/mnt/disk*' --list lost.txt"
)]
pub struct LossesArgs {
    #[command(flatten)]
    target: PoolArgs,
    /// Write the names of the files that are not whole to FILE, one a line, as `rsync --files-from` reads them
    #[arg(long, value_name = "FILE")]
    list: Option<PathBuf>,
    /// End each name of the list with a zero byte instead, as `rsync --from0` expects
    #[arg(long, requires = "list")]
    null: bool,
    /// Read the files that seem whole, to find rot too; that takes as long as copying them
    #[arg(long)]
    verify: bool,
}

#[derive(Default, Serialize)]
struct Files<'a> {
    bytes: u64,
    paths: Vec<&'a str>,
}

#[derive(Default, Serialize)]
struct Losses<'a> {
    whole: Files<'a>,
    lost: Files<'a>,
    verified: bool,
}

/// The directories that `path` lies in, the outermost first, each ending in a slash.
fn directories(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(at, _)| &path[..=at])
}

/// The whole files in as few entries as can be: a directory that has lost nothing stands for all that is below it. Each has its
/// count of files and their bytes.
fn summary(fates: &[FileFate]) -> BTreeMap<&str, (usize, u64)> {
    let harmed =
        BTreeSet::from_iter(fates.iter().filter(|file| !file.is_whole).flat_map(|file| directories(&file.path)));
    let mut entries = BTreeMap::<_, (usize, u64)>::new();
    for FileFate { path, bytes, .. } in fates.iter().filter(|file| file.is_whole) {
        let (files, sum) =
            entries.entry(directories(path).find(|outer| !harmed.contains(outer)).unwrap_or(path)).or_default();
        (*files, *sum) = (*files + 1, sum.saturating_add(*bytes));
    }
    entries
}

/// Each name begins with `./`, so that none is taken for a comment or an option.
fn write_list(file: &Path, paths: &[&str], null: bool) -> Result<()> {
    let is_awkward = |name: &[u8]| !null && name.iter().any(|byte| b"\n\r".contains(byte));
    let (mut list, mut awkward) = (Vec::new(), 0);
    for path in paths {
        let name = unescaped(path.as_bytes()).into_encoded_bytes();
        awkward += usize::from(is_awkward(&name));
        let name = if is_awkward(&name) { printable(path).into_bytes() } else { name };
        list.extend([b".", &name[..], if null { b"\0" } else { b"\n" }].concat());
    }
    if awkward > 0 {
        warn(format_args!(
            "line breaks are written as escapes in {} of the list, unlike with --null",
            count(awkward, "name")
        ));
    }
    std::fs::write(file, list).with_context(|| format!("{} cannot be written", shown(file)))
}

pub fn run(LossesArgs { target, list, null, verify }: LossesArgs) -> Result<Exit> {
    let mut fates: Vec<FileFate> =
        PoolHandle::reach(&target.pool, Access::Inspect, target.key.source())?.call(Request::Fates { verify })?;
    fates.sort_by(|a, b| a.path.cmp(&b.path));
    let mut losses = Losses { verified: verify, ..Losses::default() };
    for file in &fates {
        let files = if file.is_whole { &mut losses.whole } else { &mut losses.lost };
        files.bytes = files.bytes.saturating_add(file.bytes);
        files.paths.push(&file.path);
    }
    list.as_ref().map(|file| write_list(file, &losses.lost.paths, null)).transpose()?;
    let exit = if losses.lost.paths.is_empty() { Exit::Done } else { Exit::DataLoss };
    if target.json {
        return print_json(&losses).map(|()| exit);
    }
    let amount = |files: usize, bytes: u64| format!("{} ({})", count(files, "file"), size(bytes));
    let listed = match &list {
        Some(file) => format!(", listed in {}", shown(file)),
        None if exit == Exit::Done => String::new(),
        None => ", which --list FILE names".into(),
    };
    print(format_args!("lost     {}{listed}", amount(losses.lost.paths.len(), losses.lost.bytes)))?;
    let proof = if verify { "read and checked" } else { "unless they have rot, which --verify finds" };
    print(format_args!("whole    {}, {proof}", amount(losses.whole.paths.len(), losses.whole.bytes)))?;
    let (entries, most) = (summary(&fates), if std::io::stdout().is_terminal() { MAX_ON_TERMINAL } else { usize::MAX });
    for (path, (files, bytes)) in entries.iter().take(if exit == Exit::Done { 0 } else { most }) {
        let amount = if path.ends_with('/') { amount(*files, *bytes) } else { format!("({})", size(*bytes)) };
        print(format_args!("         {}  {amount}", printable(path)))?;
    }
    if let Some(more @ 1..) = entries.len().checked_sub(most) {
        print(format_args!("         and {more} more, which are listed when the output goes to a file or a pipe"))?;
    }
    Ok(exit)
}
