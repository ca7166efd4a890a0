//! Answering `set` and `get`, for the pool and for its folders. Fields of the answers are only ever added.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, fail};
use crate::fs::{FOLDER_SETTINGS, Ino, SettingChanges};
use crate::pool::{POOL_SETTINGS, Pool, PoolSetting, SettingSource, SettingValues};
use crate::text::{lossless, printable, size};
use crate::timeouts::MIN_STORED_TIMEOUT;

/// The value that removes a setting.
const INHERIT: &str = "inherit";

#[derive(Serialize, Deserialize)]
pub struct SettingEntry {
    pub value: String,
    /// `default`, `pool`, `mount`, or the path of a directory.
    pub from: String,
}

/// Sorts assignments into those for the pool and those for a folder, and refuses all if one is bad.
fn parse(assignments: &[(String, String)], is_root: bool) -> Result<[SettingChanges; 2]> {
    let (mut of_pool, mut of_folder) = (SettingChanges::new(), SettingChanges::new());
    for (name, text) in assignments {
        let value = (text != INHERIT).then(|| text.clone());
        let (for_pool, for_folder) = (PoolSetting::named(name), FOLDER_SETTINGS.iter().find(|it| it.name == name));
        let (name, mut values) = (printable(name), SettingValues::default());
        let (changes, is_accepted, choices) = match (for_pool, for_folder) {
            (Some(it), _) if is_root => (&mut of_pool, (it.apply)(&mut values, text).is_some(), it.choices),
            (_, Some(it)) => (&mut of_folder, (it.accepts)(text), it.choices),
            (Some(_), None) => fail!("`{name}` is a setting of the whole pool; set it on the mount point"),
            (None, None) => {
                let pool = POOL_SETTINGS.map(|setting| setting.name).join(", ");
                let folder = FOLDER_SETTINGS.map(|setting| setting.name).join(", ");
                fail!("there is no setting `{name}`; a pool has {pool}, and a folder has {folder}")
            }
        };
        if value.is_some() && !is_accepted {
            fail!("`{name}={}` cannot be set; give {choices}, or {INHERIT}", printable(text));
        } else if values.io_timeout < MIN_STORED_TIMEOUT {
            fail!("a stored io_timeout is at least 1s; give a shorter one as a mount option");
        }
        changes.insert(name, value);
    }
    Ok([of_pool, of_folder])
}

/// Fails for a directory that has no settings, and cannot get any.
fn check_present(directory: Ino) -> Result<()> {
    if directory.snapshot().is_some() {
        fail!("snapshots have no settings; name a directory outside .peelfs");
    }
    Ok(())
}

/// Changes settings of `directory`, and returns warnings once they are durable and hold for all its files.
pub(super) fn set(pool: &Pool, directory: Ino, assignments: &[(String, String)]) -> Result<Vec<String>> {
    check_present(directory)?;
    let [of_pool, of_folder] = parse(assignments, directory == Ino::ROOT)?;
    let mut warnings = Vec::new();
    if !of_folder.is_empty() {
        pool.fs.set_folder(directory, &of_folder).map_err(super::snapshots::explain_room)?;
    }
    if !of_pool.is_empty() {
        pool.settings.set(&of_pool).map_err(super::snapshots::explain_room)?;
    }
    if !of_folder.is_empty() {
        match pool.fs.finish_retagging() {
            Err(Error::NoSpace) => warnings.push(crate::upkeep::RETAG_WAITS.into()),
            finished => finished?,
        }
        pool.fs.sync()?;
    }
    for setting in of_pool.keys().filter_map(|name| PoolSetting::named(name)) {
        if let (text, SettingSource::Mount) = pool.settings.get(setting)? {
            let name = setting.name;
            warnings.push(format!("this mount's option {name}={text} comes first; leave it out at the next mount"));
        }
    }
    if let Some(quota) = pool.fs.own_quota(directory).filter(|quota| quota.used > quota.limit) {
        warnings.push(format!("the folder holds {} already, so nothing can be added to it", size(quota.used)));
    }
    Ok(warnings)
}

/// A path from the pool's root as the user sees it.
fn mounted_path(mountpoint: Option<&Path>, inside: &[u8]) -> String {
    let point = mountpoint.map_or(&[][..], |point| point.as_os_str().as_encoded_bytes());
    lossless(&[point, inside].concat())
}

/// Every setting as it is in `directory`, by name.
pub(super) fn get(pool: &Pool, mountpoint: Option<&Path>, directory: Ino) -> Result<BTreeMap<String, SettingEntry>> {
    check_present(directory)?;
    let mut all = BTreeMap::new();
    for setting in &POOL_SETTINGS {
        let (value, source) = pool.settings.get(setting)?;
        let from = match source {
            SettingSource::Default => "default",
            SettingSource::Pool => "pool",
            SettingSource::Mount => "mount",
        };
        all.insert(setting.name.to_owned(), SettingEntry { value, from: from.into() });
    }
    for setting in &FOLDER_SETTINGS {
        let entry = match pool.fs.folder_setting(directory, setting.name)? {
            Some((value, path)) => Some(SettingEntry { value, from: mounted_path(mountpoint, &path) }),
            None => setting.default.map(|value| SettingEntry { value: value.into(), from: "default".into() }),
        };
        all.extend(entry.map(|entry| (setting.name.to_owned(), entry)));
    }
    Ok(all)
}
