//! The drives under a directory, as sysfs describes them.
//!
//! The kernel keeps these attributes from when it found the drive, so reading them does not wake one that sleeps.

use std::fmt;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::statfs::{BTRFS_SUPER_MAGIC, fstatfs};
use serde::{Deserialize, Serialize};

use crate::text::lossless;

/// Devices are not stacked deeper than this, so a loop of links cannot be followed for ever.
const MAX_DEPTH: usize = 16;

/// What is printed on a drive.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nameplate {
    pub model: Option<String>,
    pub serial: Option<String>,
}

impl fmt::Display for Nameplate {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match (&self.model, &self.serial) {
            (Some(model), Some(serial)) => write!(out, "{model}, serial {serial}"),
            (None, Some(serial)) => write!(out, "serial {serial}"),
            (model, None) => out.write_str(model.as_deref().unwrap_or_default()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Drive {
    /// Its directory in sysfs, which tells it from others for as long as it is connected.
    pub device: PathBuf,
    pub nameplate: Nameplate,
    /// Whether it has platters, or does not say.
    pub is_rotational: bool,
}

impl Drive {
    /// Its name under `/dev`. sysfs writes `!` for a slash.
    pub fn name(&self) -> String {
        self.device.file_name().unwrap_or_default().to_string_lossy().replace('!', "/")
    }

    fn attribute(&self, name: &str) -> Option<String> {
        fs::read_to_string(self.device.join(name)).ok()
    }

    /// How many reads and writes it has completed, for any program.
    pub fn requests(&self) -> Option<u64> {
        let stat = self.attribute("stat")?;
        let field = |at: usize| stat.split_whitespace().nth(at)?.parse::<u64>().ok();
        Some(field(0)?.wrapping_add(field(4)?))
    }

    /// Whether it has a request in hand, is being powered up for one, or does not tell.
    pub fn may_be_busy(&self) -> bool {
        let is_counted = self.attribute("queue/iostats").is_some_and(|flag| flag.trim() == "1");
        let has_none = self.attribute("inflight").is_some_and(|counts| counts.split_whitespace().eq(["0", "0"]));
        let is_resuming = self
            .attribute("device/power/runtime_status")
            .is_some_and(|state| ["suspending", "suspended", "resuming"].contains(&state.trim()));
        !is_counted || !has_none || is_resuming
    }
}

/// A filesystem. The subvolumes of a btrfs have device numbers of their own, though they share its drives and space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Volume {
    Device(u64),
    Btrfs(u128),
}

/// `struct btrfs_ioctl_fs_info_args`.
#[repr(C)]
struct BtrfsInfo {
    devices: [u64; 2],
    fsid: [u8; 16],
    rest: [u8; 992],
}

fn btrfs_id(directory: &File) -> Option<u128> {
    let request = nix::request_code_read!(0x94, 31, size_of::<BtrfsInfo>());
    let mut info = BtrfsInfo { devices: [0; 2], fsid: [0; 16], rest: [0; 992] };
    // SAFETY: BTRFS_IOC_FS_INFO writes one structure of this size through the pointer.
    let answered = unsafe { libc::ioctl(directory.as_raw_fd(), request, &raw mut info) } == 0;
    answered.then(|| u128::from_be_bytes(info.fsid))
}

impl Volume {
    pub fn of(directory: &File) -> io::Result<Volume> {
        let is_btrfs = fstatfs(directory).is_ok_and(|stat| stat.filesystem_type() == BTRFS_SUPER_MAGIC);
        match is_btrfs.then(|| btrfs_id(directory)).flatten() {
            Some(id) => Ok(Volume::Btrfs(id)),
            None => Ok(Volume::Device(directory.metadata()?.dev())),
        }
    }

    /// A number that is equal for directories which share their space.
    pub fn number(self) -> u64 {
        match self {
            Volume::Device(device) => device,
            Volume::Btrfs(id) => (id >> 64) as u64 ^ id as u64,
        }
    }

    /// The drives that it lies on, through partitions, device-mapper and md. There are none for a filesystem in memory
    /// or on the network.
    pub fn drives(self) -> Vec<Drive> {
        self.drives_in("/sys".as_ref())
    }

    fn drives_in(self, sysfs: &Path) -> Vec<Drive> {
        let tops = match self {
            Volume::Device(device) => {
                vec![sysfs.join(format!("dev/block/{}:{}", libc::major(device), libc::minor(device)))]
            }
            Volume::Btrfs(id) => {
                let hex = format!("{id:032x}");
                let uuid = [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-");
                entries(&sysfs.join("fs/btrfs").join(uuid).join("devices"))
            }
        };
        let mut devices: Vec<_> = tops.iter().flat_map(|top| lowest_devices(top, MAX_DEPTH)).collect();
        devices.sort();
        devices.dedup();
        devices
            .into_iter()
            .map(|device| Drive { nameplate: nameplate(&device), is_rotational: is_rotational(&device), device })
            .collect()
    }
}

fn entries(directory: &Path) -> Vec<PathBuf> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

fn lowest_devices(device: &Path, depth: usize) -> Vec<PathBuf> {
    let Ok(mut device) = fs::canonicalize(device) else { return Vec::new() };
    if device.join("partition").exists() {
        device.pop();
    }
    let lower = entries(&device.join("slaves"));
    if lower.is_empty() || depth == 0 {
        return vec![device];
    }
    lower.iter().flat_map(|lower| lowest_devices(lower, depth - 1)).collect()
}

fn is_rotational(device: &Path) -> bool {
    !fs::read(device.join("queue/rotational")).is_ok_and(|text| text.starts_with(b"0"))
}

fn nameplate(device: &Path) -> Nameplate {
    let attribute = |name: &str, header: usize| {
        let text = lossless(fs::read(device.join(name)).ok()?.get(header..)?);
        let text = text.trim_matches(|character: char| character.is_whitespace() || character == '\0');
        (!text.is_empty()).then(|| text.to_owned())
    };
    // An SD card has a name instead of a model. SCSI, SATA and USB drives give their serial number in a page of vital
    // product data, NVMe drives and SD cards on the controller, and virtio drives on the block device.
    let model = attribute("device/model", 0).or_else(|| attribute("device/name", 0));
    let serial =
        attribute("device/vpd_pg80", 4).or_else(|| attribute("device/serial", 0)).or_else(|| attribute("serial", 0));
    Nameplate { model, serial }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TREE: &str = r#"
        mkdir -p dev/block devices/{sda/{sda1,sda2,device},nvme0n1/device,vda,loop0,dm-{0,1,2}/slaves}
        cd devices
        touch sda/sda{1,2}/partition
        printf 'WDC WD40EFRX-68N\n' > sda/device/model
        printf '\0\200\0\024     WD-WCC7K1234567' > sda/device/vpd_pg80
        printf 'Samsung SSD 980   \n' > nvme0n1/device/model
        printf 'S64\377  \n' > nvme0n1/device/serial
        printf 'cloud-7' > vda/serial
        ln -s ../../sda/sda1 ../../sda/sda2 ../../nvme0n1 dm-0/slaves
        ln -s ../../dm-0 dm-1/slaves
        ln -s ../../dm-2 dm-2/slaves
        minor=0
        for device in sda sda/sda2 nvme0n1 vda loop0 dm-1 dm-2; do
            ln -s ../../devices/$device ../dev/block/8:$((minor++))
        done
        btrfs=../fs/btrfs/00112233-4455-6677-8899-aabbccddeeff/devices
        mkdir -p $btrfs
        ln -s "$PWD"/{sda/sda1,vda} $btrfs
    "#;

    #[test]
    fn drives_are_found_through_partitions_and_stacked_devices() {
        let sysfs = tempfile::tempdir().unwrap();
        assert!(std::process::Command::new("bash").args(["-ec", TREE]).current_dir(&sysfs).status().unwrap().success());
        let plates = |volume: Volume| -> Vec<_> {
            volume.drives_in(sysfs.path()).iter().map(|drive| drive.nameplate.to_string()).collect()
        };
        let (sata, nvme) = ("WDC WD40EFRX-68N, serial WD-WCC7K1234567", r"Samsung SSD 980, serial S64\xff");
        let expected: [&[&str]; 8] = [&[sata], &[sata], &[nvme], &["serial cloud-7"], &[""], &[nvme, sata], &[""], &[]];
        for (minor, expected) in (0..).zip(expected) {
            assert_eq!(plates(Volume::Device(libc::makedev(8, minor))), expected, "8:{minor}");
        }
        assert_eq!(plates(Volume::Btrfs(0x0011_2233_4455_6677_8899_aabb_ccdd_eeff)), [sata, "serial cloud-7"]);
    }
}
