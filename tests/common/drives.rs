//! Drives of a rig's own, and ways to break them.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{MIB, Rig, eventually, is_mounted, need_root, run};

impl Rig {
    /// Mounts a tmpfs of `mib` MiB on `path`.
    pub fn tmpfs(&self, path: &Path, mib: usize) {
        self.mount_drive(path, &["-t", "tmpfs", "-o", &format!("size={mib}m"), "tmpfs"]);
    }

    /// Makes an ext4 of `mib` MiB in an image, and mounts it on `path`.
    pub fn ext4(&self, path: &Path, mib: usize) {
        self.format(path, mib, "mkfs.ext4 -q -b 4096 -m 0 -E lazy_itable_init=0,lazy_journal_init=1");
        self.attach(path, "");
    }

    /// Makes the image of `path`, of `mib` MiB, with the command line `mkfs`.
    pub fn format(&self, path: &Path, mib: usize, mkfs: &str) {
        need_root();
        let (image, mut words) = (path.with_extension("img"), mkfs.split(' '));
        File::create(&image).unwrap().set_len((mib * MIB) as u64).unwrap();
        run(Command::new(words.next().unwrap()).args(words).arg(&image)).ok();
    }

    /// Mounts the image of `path`. Its loop device goes when it is unmounted.
    pub fn attach(&self, path: &Path, options: &str) {
        self.mount_drive(path, &["-o", &format!("loop,{options}"), path.with_extension("img").to_str().unwrap()]);
    }

    pub fn attach_ext4(&self, path: &Path) {
        self.attach(path, "");
    }

    #[track_caller]
    pub fn detach(&self, drive: &Path) {
        eventually("the drive is let go", || run(Command::new("umount").arg(drive)).code == 0);
    }

    pub fn mount_drive(&self, path: &Path, arguments: &[&str]) {
        need_root();
        fs::create_dir_all(path).unwrap();
        run(Command::new("mount").args(arguments).arg(path)).ok();
        self.drives.borrow_mut().push(path.into());
    }

    /// Fails unless `path` is a drive that this rig mounted, so that breaking it cannot reach any other filesystem.
    #[track_caller]
    pub fn assert_own_drive(&self, path: &Path) {
        assert!(self.drives.borrow().iter().any(|drive| drive == path) && is_mounted(path));
        let device = |path: &Path| path.metadata().unwrap().dev();
        assert!(device(path) != device(self.directory.path()) && device(path) != device("/".as_ref()));
    }

    pub fn shut_down(&self, drive: &Path) {
        PowerSwitch::new(self, drive).cut();
    }

    pub fn power_up(&self, drive: &Path) {
        self.detach(drive);
        self.attach_ext4(drive);
    }
}

/// The power of an ext4 drive, which another thread can cut at the right moment.
pub struct PowerSwitch(File);

impl PowerSwitch {
    pub fn new(rig: &Rig, drive: &Path) -> PowerSwitch {
        rig.assert_own_drive(drive);
        PowerSwitch(File::open(drive).unwrap())
    }

    /// What the drive had not synced is lost, and all I/O fails.
    pub fn cut(&self) {
        const SHUTDOWN: libc::c_ulong = 0x8004_587d;
        const WITHOUT_FLUSH: u32 = 2;
        // SAFETY: the ioctl reads one u32 through the pointer.
        assert_eq!(unsafe { libc::ioctl(self.0.as_raw_fd(), SHUTDOWN as _, &WITHOUT_FLUSH) }, 0);
    }
}

/// A drive whose writes hang, until this is dropped.
pub struct Frozen(PathBuf);

impl Frozen {
    pub fn new(rig: &Rig, drive: &Path) -> Frozen {
        rig.assert_own_drive(drive);
        run(Command::new("fsfreeze").arg("-f").arg(drive)).ok();
        Frozen(drive.into())
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        run(Command::new("fsfreeze").arg("-u").arg(&self.0));
    }
}

/// A process that stands still, until this is dropped.
pub struct Stopped(Pid);

impl Stopped {
    pub fn new(process: Pid) -> Stopped {
        kill(process, Signal::SIGSTOP).unwrap();
        Stopped(process)
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        // It fails only if the process has been killed meanwhile.
        let _ = kill(self.0, Signal::SIGCONT);
    }
}
