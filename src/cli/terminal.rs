//! Reading a line from the terminal without showing it, whatever its encoding.

use std::fs::File;
use std::io::{self, Read, Write};

use nix::sys::signal::{Signal, raise};
use nix::sys::termios::{LocalFlags, SetArg, SpecialCharacterIndices, tcgetattr, tcsetattr};

use crate::crypto::Passphrase;

const CTRL_C: u8 = 3;
const CTRL_D: u8 = 4;

/// Shows `prompt`, and returns the first `max` keys that are pressed before Enter.
pub fn read_hidden(prompt: &str, max: usize) -> io::Result<Passphrase> {
    let mut terminal = File::options().read(true).write(true).open("/dev/tty")?;
    let usual = tcgetattr(&terminal)?;
    let mut raw = usual.clone();
    // The kernel's own line editing cuts a line at 4,095 bytes, and its Ctrl-C would leave the echo off.
    raw.local_flags -= LocalFlags::ECHO | LocalFlags::ECHONL | LocalFlags::ICANON | LocalFlags::ISIG;
    raw.control_chars[SpecialCharacterIndices::VMIN as usize] = 1;
    raw.control_chars[SpecialCharacterIndices::VTIME as usize] = 0;
    tcsetattr(&terminal, SetArg::TCSANOW, &raw)?;
    let typed = terminal.write_all(prompt.as_bytes()).and_then(|()| read_keys(&terminal, max));
    tcsetattr(&terminal, SetArg::TCSANOW, &usual)?;
    terminal.write_all(b"\n")?;
    if typed.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {
        raise(Signal::SIGINT)?;
    }
    typed
}

fn read_keys(mut terminal: &File, max: usize) -> io::Result<Passphrase> {
    // With room for all of it, no copy is left behind as it grows.
    let (mut typed, mut key) = (Passphrase { given: Vec::with_capacity(max).into(), is_typed: true }, [0]);
    loop {
        terminal.read_exact(&mut key)?;
        match key[0] {
            b'\n' | b'\r' => return Ok(typed),
            CTRL_C => return Err(io::ErrorKind::Interrupted.into()),
            CTRL_D if typed.literal().is_empty() => return Err(io::ErrorKind::UnexpectedEof.into()),
            key if typed.given.len() < max => typed.given.push(key),
            // The rest of the line is read all the same, or the shell would get it.
            _ => {}
        }
    }
}
