//! Disks that would fail together.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::disk::Drive;
use crate::text::shown;

/// A disk, and what it lies on.
pub struct FailureDomain {
    pub path: PathBuf,
    pub filesystem: u64,
    pub drives: Vec<Drive>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Device<'a> {
    Drive(&'a Path),
    /// One whose drives the kernel does not tell.
    Filesystem(u64),
}

/// A warning for each group of disks that are on one device.
pub fn shared_devices(disks: &[FailureDomain]) -> Vec<String> {
    let mut devices: BTreeMap<Device, Vec<String>> = BTreeMap::new();
    for disk in disks {
        let drives = disk.drives.iter().map(|drive| Device::Drive(&drive.device));
        for device in drives.chain(disk.drives.is_empty().then_some(Device::Filesystem(disk.filesystem))) {
            devices.entry(device).or_default().push(shown(&disk.path));
        }
    }
    let groups: BTreeSet<_> = devices.into_values().filter(|paths| paths.len() > 1).collect();
    let warn = |paths: Vec<String>| format!("{} are on the same device, so they will fail together", paths.join(", "));
    groups.into_iter().map(warn).collect()
}
