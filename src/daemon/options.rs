//! Mount options.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use nix::unistd::geteuid;

use crate::fuse::KernelOptions;
use crate::meta::IndexOptions;
use crate::pool::{Access, PoolOptions, PoolSetting, SettingValues};
use crate::text::{parse_duration, parse_size, shown_bytes};
use crate::timeouts::{MAX_IMPLIED_LEASE, MAX_LEASE, MIN_LEASE};

const MIN_CACHE_LEN: u64 = 1 << 20;
/// Options that are meant for `mount` or systemd, or that ask for what is done anyway.
const IGNORED: [&str; 23] = [
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "_netdev",
    "default_permissions",
    "atime",
    "noatime",
    "relatime",
    "norelatime",
    "strictatime",
    "nostrictatime",
    "diratime",
    "nodiratime",
    "lazytime",
    "nolazytime",
    "silent",
    "loud",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountOptions {
    pub kernel: KernelOptions,
    pub index: Option<PathBuf>,
    pub cache: u64,
    /// The options that override settings of the pool: as they were typed, by name, and laid over the defaults.
    pub overrides: BTreeMap<String, String>,
    pub values: SettingValues,
    pub key_file: Option<PathBuf>,
    /// The length of a bucket's lease, as `lease` gives it and as an `io_timeout` that was named implies it.
    pub lease: Option<Duration>,
    pub implied_lease: Option<Duration>,
    pub on_event: Option<PathBuf>,
    pub smart: bool,
    pub force: bool,
    /// Whether a mount that exists is to be changed.
    pub remount: bool,
    /// How long to wait for disks that are not there yet.
    pub wait: Duration,
}

impl Default for MountOptions {
    fn default() -> Self {
        // As on any filesystem that root mounts. Other users are not allowed these.
        let root = geteuid().is_root();
        MountOptions {
            kernel: KernelOptions { dev: root, suid: root, ..KernelOptions::default() },
            index: None,
            cache: 256 << 20,
            overrides: BTreeMap::new(),
            values: SettingValues::default(),
            key_file: None,
            smart: true,
            lease: None,
            implied_lease: None,
            on_event: None,
            force: false,
            remount: false,
            wait: Duration::ZERO,
        }
    }
}

/// Where indexes and the log are kept.
pub fn state_directory() -> Option<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let usual = || match geteuid().is_root() {
        true => Some("/var/lib/peelfs".into()),
        false => Some(
            variable("XDG_STATE_HOME").or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("peelfs"),
        ),
    };
    variable("PEELFS_STATE_DIR").or_else(usual).and_then(|path| std::path::absolute(path).ok())
}

fn split(lists: &[OsString]) -> impl Iterator<Item = &[u8]> {
    lists.iter().flat_map(|list| list.as_bytes().split(|byte| *byte == b',')).filter(|option| !option.is_empty())
}

impl MountOptions {
    /// Reads lists of options that are separated by commas. A later one overrides an earlier.
    pub fn parse(lists: &[OsString]) -> Result<MountOptions, String> {
        let mut options = MountOptions::default();
        split(lists).try_for_each(|option| options.apply(option))?;
        let is_owner = |option: &&[u8]| option.starts_with(b"user_id=") || option.starts_with(b"group_id=");
        if let Some(option) = split(lists).find(is_owner).filter(|_| !options.remount) {
            let option = shown_bytes(option);
            return Err(format!("the mount option `{option}` is set by the kernel; leave it out"));
        }
        if options.force && options.kernel.read_only {
            return Err("`force` changes the pool, so it cannot go with `ro`; leave one of them out".into());
        }
        Ok(options)
    }

    /// Refuses a remount with `lists` that would change what a daemon with these options cannot. The pool's settings
    /// have the values `in_force`.
    pub fn check_remount(&self, in_force: SettingValues, lists: &[OsString]) -> Result<(), String> {
        let present = MountOptions { values: in_force, ..self.clone() };
        for option in split(lists) {
            let mut changed = present.clone();
            changed.apply(option)?;
            let KernelOptions { read_only, dev, suid, noexec, .. } = self.kernel;
            changed.kernel = KernelOptions { read_only, dev, suid, noexec, ..changed.kernel };
            (changed.remount, changed.wait, changed.implied_lease) = (self.remount, self.wait, self.implied_lease);
            changed.overrides.clone_from(&self.overrides);
            // `mount` repeats what the table of mounts shows, and there `allow_root` is `allow_other`.
            if changed != present && !(option == b"allow_other" && self.kernel.allow_root) {
                let option = shown_bytes(option);
                return Err(format!("a remount cannot change to `{option}`; unmount the pool, and mount it with that"));
            }
        }
        Ok(())
    }

    fn apply(&mut self, option: &[u8]) -> Result<(), String> {
        let mut halves = option.splitn(2, |byte| *byte == b'=');
        self.set(&shown_bytes(halves.next().unwrap_or_default()), halves.next().map(OsStr::from_bytes))
    }

    fn set(&mut self, name: &str, value: Option<&OsStr>) -> Result<(), String> {
        let text = shown_bytes(value.unwrap_or_default().as_bytes());
        let wrong = |wanted: &str| format!("the mount option `{name}={text}` needs {wanted}");
        let path = |wanted| value.and_then(|path| std::path::absolute(path).ok()).ok_or_else(|| wrong(wanted));
        if let Some(setting) = PoolSetting::named(name) {
            (setting.apply)(&mut self.values, &text).ok_or_else(|| wrong(setting.choices))?;
            if name == "io_timeout" {
                self.implied_lease = Some(self.values.io_timeout.min(MAX_IMPLIED_LEASE));
            }
            self.overrides.insert(name.into(), text);
            return Ok(());
        }
        let kernel = &mut self.kernel;
        match (name, value) {
            ("ro" | "rw", None) => kernel.read_only = name == "ro",
            ("dev" | "nodev", None) => kernel.dev = name == "dev",
            ("suid" | "nosuid", None) => kernel.suid = name == "suid",
            ("exec" | "noexec", None) => kernel.noexec = name == "noexec",
            ("sync" | "async", None) => kernel.sync = name == "sync",
            ("dirsync", None) => kernel.dirsync = true,
            ("allow_other", None) => kernel.allow_other = true,
            ("allow_root", None) => kernel.allow_root = true,
            ("busy_poll", _) if text == "on" || text == "off" => kernel.no_busy_poll = text == "off",
            ("smart", _) if text == "on" || text == "off" => self.smart = text == "on",
            ("busy_poll" | "smart", _) => return Err(wrong("on or off")),
            ("force", None) => self.force = true,
            ("index", _) => self.index = Some(path("a directory")?),
            ("key_file", _) => self.key_file = Some(path("the path of a file")?),
            ("on_event", _) => self.on_event = Some(path("the path of a program")?),
            ("cache", _) => {
                self.cache = parse_size(&text)
                    .filter(|size| *size >= MIN_CACHE_LEN)
                    .ok_or_else(|| wrong("a size of at least 1M, such as 256M"))?
            }
            ("lease", _) => {
                let lease = parse_duration(&text).filter(|lease| (MIN_LEASE..=MAX_LEASE).contains(lease));
                self.lease = Some(lease.ok_or_else(|| wrong("a duration from 3s to 30m"))?)
            }
            ("wait", _) => self.wait = parse_duration(&text).ok_or_else(|| wrong("a duration, such as 30s"))?,
            ("remount", None) => self.remount = true,
            // `mount` copies these from the table of mounts for a remount.
            ("user_id" | "group_id", Some(_)) => {}
            ("comment" | "user", _) => {}
            (_, None) if IGNORED.contains(&name) => {}
            _ if name.starts_with("x-") || name.starts_with("X-") => {}
            _ => {
                let option = if value.is_some() { format!("{name}={text}") } else { name.into() };
                return Err(format!("unknown mount option `{option}`; `peelfs mount --help` lists them"));
            }
        }
        Ok(())
    }

    pub fn pool_options(&self) -> PoolOptions {
        let mut options = PoolOptions::new(match (self.kernel.read_only, self.force) {
            (true, _) => Access::Read,
            (false, true) => Access::Force,
            (false, false) => Access::Write,
        });
        (options.timing.timeout, options.overrides) = (self.values.io_timeout, self.overrides.clone());
        // Only root may send a drive such commands.
        options.reads_smart = self.smart && geteuid().is_root();
        options.timing.lease = self.lease.or(self.implied_lease);
        // The rest is left for segments being written, and for sled, which takes several times what it is given.
        options.store.cache = self.cache / 2;
        options.store.index = IndexOptions {
            directory: self.index.clone().or_else(state_directory),
            cache: self.cache / 16,
            progress: None,
            timeout: Some(self.values.io_timeout),
        };
        options
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::damage::{damaged, seeded};
    use crate::timeouts::MAX_OPTION_DURATION;

    fn parse(list: &str) -> Result<MountOptions, String> {
        MountOptions::parse(&[list.into()])
    }

    #[test]
    fn values_are_read_as_people_type_them() {
        for (text, bytes) in [("256M", 256 << 20), ("1.5g", 3 << 29), ("64MiB", 64 << 20), ("100 MB", 100_000_000)] {
            assert_eq!(parse(&format!("cache={text}")).unwrap().cache, bytes);
        }
        for (text, millis) in [("5", 5000), ("500ms", 500), ("1m30s", 90_000), ("2 hours", 7_200_000), ("0.5", 500)] {
            assert_eq!(parse(&format!("commit={text}")).unwrap().values.schedule.commit, Duration::from_millis(millis));
        }
        for name in ["commit", "io_timeout", "scrub", "rebuild_after", "wait"] {
            assert!(parse(&format!("{name}=100years")).is_ok() && parse(&format!("{name}=100years 1s")).is_err());
        }
        assert_eq!(parse("scrub=off").unwrap().values.schedule.scrub, None);
        assert_eq!(parse("defaults,nofail,x-systemd.after=a.mount,ro,rw"), Ok(MountOptions::default()));
    }

    #[test]
    fn a_bad_option_is_named() {
        for bad in [
            "cach=1G",
            "cache=lots",
            "cache=1",
            "commit=0",
            "lease=2s",
            "lease=31m",
            "scrub=",
            "index=",
            "ro=1",
            "compress=zstd:0",
            "compress=gzip",
            "keep_daily=-1",
            "io_timeout=1e30",
            "wait=18446744073709551615s 1000ms",
        ] {
            assert!(parse(bad).unwrap_err().contains(bad), "{bad}");
        }
    }

    const LISTS: [&str; 4] =
        ["commit=1s 1000ms,wait=2h", "cache=1.5G,compress=zstd:3", "keep_daily=7,key_file=/k", "io_timeout=9,scrub=3d"];

    proptest! {
        #![proptest_config(seeded(2000))]
        #[test]
        fn damaged_options_are_refused_on_one_line_or_are_in_range(list in damaged(LISTS)) {
            let lists = [OsStr::from_bytes(&list).to_owned()];
            match MountOptions::parse(&lists) {
                Err(refusal) => prop_assert!(!refusal.contains(char::is_control)),
                Ok(ref options @ MountOptions { values: SettingValues { schedule, io_timeout, .. }, wait, cache, .. }) => {
                    let times = [schedule.commit, io_timeout, schedule.scrub.unwrap_or(MAX_OPTION_DURATION)];
                    prop_assert!(times.iter().all(|time| !time.is_zero() && *time <= MAX_OPTION_DURATION));
                    prop_assert!(wait <= MAX_OPTION_DURATION && cache >= MIN_CACHE_LEN);
                    prop_assert_eq!(options.check_remount(options.values.clone(), &lists), Ok(()));
                }
            }
        }
    }
}
