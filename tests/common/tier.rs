//! Keeps the two tiers of tests apart.
//!
//! The first tier is plain `cargo test`, which must pass for an ordinary user who has installed only FUSE. The second
//! is `tests/full`: the tests marked `#[ignore]`, and the test programs that `cargo test` does not build. So that the
//! first stays that way, it is refused root's powers and other programs even on a machine that has them.

use std::env;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, Once};

/// All that the first tier may call: FUSE's helper, and what every Linux has.
const BASIC_PROGRAMS: &str = "fusermount3 bash sh find xargs grep sed tar gzip cmp \
    cat chmod cp cut dd df du env false head ln ls mkdir mkfifo mv rm rmdir seq sleep sort stat sync tail touch tr true truncate wc";

pub fn is_second_tier() -> bool {
    matches!(env!("CARGO_CRATE_NAME"), "advice" | "buckets")
        || env::args().any(|argument| argument == "--ignored" || argument == "--include-ignored")
}

fn find(program: &str) -> Option<PathBuf> {
    env::split_paths(&env::var_os("PATH")?).map(|directory| directory.join(program)).find(|path| path.is_file())
}

/// A directory of links to the basic programs.
static BASIC_PATH: LazyLock<PathBuf> = LazyLock::new(|| {
    let programs: Vec<_> = BASIC_PROGRAMS.split(' ').filter_map(find).collect();
    let name = format!("programs-{:.16}", blake3::hash(format!("{programs:?}").as_bytes()).to_hex());
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    fs::create_dir_all(&directory).unwrap();
    for program in programs {
        let linked = symlink(&program, directory.join(program.file_name().unwrap()));
        assert!(linked.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::AlreadyExists), "{linked:?}");
    }
    directory
});

/// In the first tier, hides all but the basic programs from `command`, and does not find it unless it is one.
pub fn confine(command: &mut Command) -> &mut Command {
    if is_second_tier() { command } else { command.env("PATH", &*BASIC_PATH) }
}

#[track_caller]
pub fn need_root() {
    assert!(is_second_tier(), "this test needs root, so mark it #[ignore = \"needs root: run tests/full\"]");
    assert!(nix::unistd::geteuid().is_root(), "this test mounts drives or acts as other users, so it must run as root");
}

/// Fails unless this user can mount a FUSE filesystem.
pub fn need_fuse() {
    static CHECKED: Once = Once::new();
    CHECKED.call_once_force(|_| {
        if let Err(error) = File::options().read(true).write(true).open("/dev/fuse") {
            panic!(
                "this test needs FUSE, and /dev/fuse cannot be opened: {error}. Install fuse3, and open the device to \
                 users (`chmod 666 /dev/fuse`) or run as root. A container needs `--device /dev/fuse --cap-add SYS_ADMIN`."
            );
        }
        let can_mount = nix::unistd::geteuid().is_root() || find("fusermount3").is_some();
        assert!(can_mount, "this test needs FUSE, and fusermount3 is missing. Install fuse3.");
    });
}
