//! Getting a key from the user: from a file, from systemd, or on the terminal. Never from arguments or the environment.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, Once, OnceLock};

use super::{output, terminal};
use crate::crypto::Passphrase;
use crate::error::{Error, Result};
use crate::pool::KeySource;
use crate::text::shown;
use crate::timed::Timed;
use crate::timeouts::KEY_FILE_TIMEOUT;

const MAX_LEN: usize = 64 << 10;
/// One byte more than the longest key with a line end.
const MAX_READ: usize = MAX_LEN + 3;
/// The name of the credential that systemd can give a service.
const CREDENTIAL: &str = "peelfs.key";

#[derive(Clone, Default, clap::Args)]
pub struct KeyFile {
    /// The key of an encrypted pool, instead of asking for it; - is standard input
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
}

/// Keeps this process from leaving a core dump, and others of its user from reading its memory.
fn protect() -> Result<()> {
    super::log::silence_libraries();
    nix::sys::prctl::set_dumpable(false)
        .map_err(|errno| Error::Key(format!("core dumps cannot be turned off: {errno}")))
}

/// All that `source` gives, if that is not too much to be a key.
pub fn read(mut source: impl Read) -> io::Result<Passphrase> {
    protect().map_err(io::Error::other)?;
    // It is read straight into its place, since `read_to_end` would leave copies behind.
    let (mut key, mut len) = (Passphrase::from(vec![0; MAX_READ]), 0);
    while len < MAX_READ {
        match source.read(&mut key.given[len..]) {
            Ok(0) => break,
            Ok(more) => len += more,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    key.given.truncate(len);
    Ok(key)
}

/// Standard input without its buffer, which would keep a copy of a key.
pub fn unbuffered_stdin() -> io::Result<File> {
    io::stdin().as_fd().try_clone_to_owned().map(File::from)
}

/// Whether `path` stands for standard input. A file that really has the name `-` is still read.
pub fn is_dash(path: &Path) -> bool {
    path == Path::new("-") && !path.exists()
}

/// A path by which to find out where a key file lies.
pub fn resolve_dash(path: &Path) -> &Path {
    if is_dash(path) { Path::new("/dev/stdin") } else { path }
}

fn wrong_length() -> Error {
    Error::Key(format!("the key is empty or too long; give one of 1 to {MAX_LEN} bytes"))
}

fn checked(key: Passphrase) -> Result<Passphrase> {
    let fits = key.given.len() < MAX_READ && (1..=MAX_LEN).contains(&key.literal().len());
    if fits { Ok(key) } else { Err(wrong_length()) }
}

/// The `prompt` is for a terminal that is named as `-`.
fn from_file(path: &Path, prompt: &str) -> Result<Passphrase> {
    let unreadable =
        |error| Error::Key(format!("the key file {} cannot be read ({error}); check its path", shown(path)));
    let file = match is_dash(path) {
        true if io::stdin().is_terminal() => return from_terminal(prompt, "a file"),
        true => unbuffered_stdin().map(|stdin| Timed::new(stdin, KEY_FILE_TIMEOUT)),
        false => Timed::open(path, KEY_FILE_TIMEOUT),
    };
    checked(file.and_then(read).map_err(unreadable)?)
}

fn from_terminal(prompt: &str, flag: &str) -> Result<Passphrase> {
    protect()?;
    match terminal::read_hidden(&format!("{prompt}: "), MAX_READ) {
        Ok(typed) => checked(typed),
        Err(_) => Err(Error::Key(format!("no passphrase was typed on a terminal; give the key with {flag}"))),
    }
}

/// Asks whoever is at the console, or logged in as root.
fn from_systemd(prompt: &str) -> Result<Passphrase> {
    let mut command = Command::new("systemd-ask-password");
    command.args(["--timeout=600", "--id=peelfs", &format!("{prompt}:")]).stdin(Stdio::null()).stdout(Stdio::piped());
    let answer = command.spawn().and_then(|mut child| {
        let key = child.stdout.take().map(read).transpose()?;
        Ok(key.filter(|_| child.wait().is_ok_and(|status| status.success())))
    });
    let unanswered =
        || Error::Key("systemd got no passphrase; start the pool again and type it, or give key_file=".into());
    checked(answer.ok().flatten().ok_or_else(unanswered)?)
}

/// A key that is to open a pool from now on. On a terminal it is typed twice.
pub fn new_key(file: Option<&Path>, flag: &str) -> Result<Passphrase> {
    const PROMPT: &str = "New passphrase";
    let key = file.map_or_else(|| from_terminal(PROMPT, flag), |path| from_file(path, PROMPT))?;
    if key.is_typed && from_terminal("The same again", flag)?.canonical() != key.canonical() {
        return Err(Error::Key("the two passphrases differ; try again".into()));
    }
    // A file may hold nothing but a byte-order mark.
    if key.canonical().is_empty() { Err(wrong_length()) } else { Ok(key) }
}

/// A source that calls `get` and `warn` at most once each. The key is overwritten when its last clone is dropped.
pub fn once(
    is_expected: bool,
    get: impl Fn() -> Result<Passphrase> + Send + Sync + 'static,
    warn: fn(&str),
) -> KeySource {
    let (key, warned) = (OnceLock::new(), Once::new());
    KeySource {
        ask: Arc::new(move || key.get_or_init(&get).clone()),
        warn: Arc::new(move |warning| warned.call_once(|| warn(warning))),
        is_expected,
        ..KeySource::default()
    }
}

impl KeyFile {
    fn path(&self) -> Option<PathBuf> {
        let credential = || Some(Path::new(&std::env::var_os("CREDENTIALS_DIRECTORY")?).join(CREDENTIAL));
        self.key_file.clone().or_else(|| credential().filter(|path| path.exists()))
    }

    pub fn source(&self) -> KeySource {
        self.source_asking("Passphrase of the pool")
    }

    /// A source that asks with `prompt` if there is no file.
    pub fn source_asking(&self, prompt: &str) -> KeySource {
        let (path, prompt) = (self.path(), prompt.to_owned());
        let is_expected = path.is_some();
        let get = move || match &path {
            Some(path) => from_file(path, &prompt),
            // systemd sets this for all that it starts.
            None if File::open("/dev/tty").is_err() && std::env::var_os("INVOCATION_ID").is_some() => {
                from_systemd(&prompt)
            }
            None => from_terminal(&prompt, "--key-file"),
        };
        once(is_expected, get, |warning| output::warn(warning))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::damage::seeded;

    proptest! {
        #![proptest_config(seeded(300))]
        #[test]
        fn a_key_loses_one_line_end_and_is_never_cut_to_fit(len in prop::sample::select(&[0, MAX_LEN - 2, MAX_LEN][..]), end in "[k\r\n]{0,5}") {
            let file = "k".repeat(len) + &end;
            let key = file.strip_suffix("\r\n").or(file.strip_suffix('\n')).unwrap_or(&file);
            let found = checked(read(file.as_bytes())?).ok().map(|key| key.canonical());
            prop_assert!(found == (1..=MAX_LEN).contains(&key.len()).then(|| key.as_bytes().to_vec().into()));
        }
    }
}
