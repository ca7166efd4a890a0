//! Reading the kernel's table of mounts, whose paths are any bytes.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use procfs_core::process::MountInfo;

/// The mounts in the namespace of a process. Their paths are still escaped: see [`unescape`].
pub fn mounts_of(process: impl Display) -> Vec<MountInfo> {
    let table = std::fs::read(format!("/proc/{process}/mountinfo")).unwrap_or_default();
    table.split(|byte| *byte == b'\n').filter_map(parse).collect()
}

/// The major and minor number of the filesystem that `file` is on. On btrfs, `stat` gives those of a subvolume instead.
pub fn device_of(file: &File) -> Option<(u32, u32)> {
    let facts = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", file.as_raw_fd())).ok()?;
    let id: i32 = facts.lines().find_map(|line| line.strip_prefix("mnt_id:"))?.trim().parse().ok()?;
    let mount = mounts_of("self").into_iter().find(|mount| mount.mnt_id == id)?;
    let (major, minor) = mount.majmin.split_once(':')?;
    major.parse().ok().zip(minor.parse().ok())
}

pub fn parse(line: &[u8]) -> Option<MountInfo> {
    // The parser takes only text, and splits it at any white space, so other bytes are escaped in the kernel's way.
    let escape = |byte: &u8| match byte {
        b' '..=b'~' => char::from(*byte).into(),
        _ => format!("\\{byte:03o}"),
    };
    MountInfo::from_line(&line.iter().map(escape).collect::<String>()).ok()
}

/// The kernel writes a byte that would end a field as a backslash and three octal digits.
pub fn unescape(field: impl AsRef<OsStr>) -> PathBuf {
    let mut pieces = field.as_ref().as_encoded_bytes().split(|byte| *byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for (digits, rest) in pieces.filter_map(|piece| piece.split_at_checked(3)) {
        bytes.push(digits.iter().fold(0, |byte: u8, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::damage::{damaged, seeded};

    #[test]
    fn a_mount_point_keeps_its_bytes() {
        let mount = parse(b"36 35 0:44 / /srv/a\\040b\r\xff\\134 rw - fuse.peelfs d0:d1 rw,user_id=0").unwrap();
        assert_eq!(unescape(&mount.mount_point).as_os_str().as_encoded_bytes(), b"/srv/a b\r\xff\\");
        assert_eq!(mount.fs_type, "fuse.peelfs");
    }

    proptest! {
        #![proptest_config(seeded(500))]
        #[test]
        fn any_path_reads_back_from_a_line_and_a_damaged_line_is_harmless(
            path in damaged(["/srv/a b\\040\n"]),
            line in damaged(["36 35 0:44 / /a\\040b rw shared:1 - fuse.peelfs d0:d1 rw,user_id=0"]),
        ) {
            let escape = |byte: &u8| if b" \t\n\\".contains(byte) { format!("\\{byte:03o}").into() } else { vec![*byte] };
            let sound = [b"36 35 0:44 / ", &Vec::from_iter(path.iter().flat_map(escape))[..], b" rw - ext4 d rw"].concat();
            prop_assert_eq!(unescape(parse(&sound).unwrap().mount_point).into_os_string().into_vec(), path);
            prop_assert!(parse(&line).is_none_or(|mount| unescape(mount.mount_point).as_os_str().len() < line.len()));
        }
    }
}
