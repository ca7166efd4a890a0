//! `peelfs set` and `peelfs get`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Result;

use super::UsageError;
use super::output::{print, print_json, table, warn};
use super::pool::PoolHandle;
use crate::daemon::{Request, SettingEntry};
use crate::text::{lossless, printable};

pub const SET_HELP: &str = "\
Settings of the pool, for which PATH is the mount point:
  compress, keep_hourly, keep_daily, keep_weekly, keep_monthly, timezone, snapshot_access,
  placement, gather_after, scrub, rebuild_after, commit, io_timeout
                     as the mount options, which override them; see `peelfs mount --help`

Settings of a directory, and of all that is below it:
  quota=SIZE|off     the most bytes of file data
  compress=CODEC     off, lz4, zstd, or zstd:LEVEL, for what is written from now on
  placement=striped|one-disk
                     with one-disk, each file is later gathered onto one disk
  snapshots=on|off   with off, snapshots leave it out, and a rollback leaves it alone
  backup=on|off      with off, backups leave it out

NAME=inherit removes a setting.

Example:
  peelfs set /srv/pool compress=lz4 keep_daily=14
  peelfs set /srv/pool/timemachine quota=1T snapshots=off";

pub fn set(path: &Path, words: &[OsString]) -> Result<()> {
    let split = |word: &OsString| {
        let word = lossless(word.as_bytes());
        let refusal = || UsageError(format!("`{}` has no value; write NAME=VALUE, or NAME=inherit", printable(&word)));
        word.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or_else(refusal)
    };
    let assignments = words.iter().map(split).collect::<Result<_, _>>()?;
    let (pool, directory) = PoolHandle::of_directory(path)?;
    pool.call::<Vec<String>>(Request::Set { directory, assignments })?.into_iter().for_each(warn);
    Ok(())
}

pub fn get(path: &Path, json: bool) -> Result<()> {
    let (pool, directory) = PoolHandle::of_directory(path)?;
    let all: BTreeMap<String, SettingEntry> = pool.call(Request::Get { directory })?;
    if json {
        return print_json(&all);
    }
    print(table(&["setting", "value", "from"], 3, all.into_iter().map(|(name, it)| vec![name, it.value, it.from])))
}
