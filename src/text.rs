//! File names are bytes. This turns them into text that can be printed anywhere.

use std::ffi::OsString;
use std::fmt::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::time::Duration;

use crate::timeouts::MAX_OPTION_DURATION;

/// Text for JSON and other quoted places. A byte that is not UTF-8 becomes `\xNN`, and so does a backslash before an
/// `x`, so that two names never look alike.
pub fn lossless(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(&chunk.valid().replace("\\x", "\\x5cx"));
        escape(&mut text, chunk.invalid());
    }
    text
}

/// Text for a terminal or a log: control characters, which could forge lines or drive the terminal, become `\xNN`.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            escape(&mut safe, character.encode_utf8(&mut [0; 4]).as_bytes());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// The name that was printed as `text` by [`lossless`] or [`shown_bytes`].
pub fn unescaped(mut text: &[u8]) -> OsString {
    let (mut bytes, digit) = (Vec::new(), |byte: &u8| char::from(*byte).to_digit(16));
    loop {
        let (byte, rest) = match text {
            [b'\\', b'x', high, low, rest @ ..] => match digit(high).zip(digit(low)) {
                Some((high, low)) => ((high * 16 + low) as u8, rest),
                None => (b'\\', &text[1..]),
            },
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(bytes),
        };
        bytes.push(byte);
        text = rest;
    }
}

/// A name as it appears in a message.
pub fn shown_bytes(name: &[u8]) -> String {
    printable(&lossless(name))
}

/// A path as it appears in a message.
pub fn shown(path: &Path) -> String {
    shown_bytes(path.as_os_str().as_bytes())
}

/// Text from [`lossless`] as one word of a shell's command, which stands for the bytes that it came from.
pub fn quoted(text: &str) -> String {
    if !text.is_empty() && text.chars().all(|character| character.is_alphanumeric() || "/._-:+@=,".contains(character))
    {
        return text.into();
    }
    // A backtick is escaped too, since messages put commands between them.
    if !text.contains("\\x") && !text.contains(|character: char| character.is_control() || character == '`') {
        return format!("'{}'", text.replace('\'', r"'\''"));
    }
    let escape = |piece: &str| printable(&piece.replace('\\', r"\\").replace('\'', r"\'").replace('`', r"\x60"));
    format!("$'{}'", text.split("\\x").map(escape).collect::<Vec<_>>().join("\\x"))
}

/// A path as one word of a shell's command.
pub fn quoted_path(path: &Path) -> String {
    quoted(&lossless(path.as_os_str().as_bytes()))
}

/// A size as it appears in a message.
pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// A size as people type it. A bare K, M, G or T is a power of two, as it is in other mount options.
pub fn parse_size(text: &str) -> Option<u64> {
    let binary = text.ends_with(['k', 'K', 'm', 'M', 'g', 'G', 't', 'T']);
    Some(if binary { format!("{text}iB") } else { text.into() }.parse::<bytesize::ByteSize>().ok()?.0)
}

/// A duration with a unit, or a number of seconds.
pub fn parse_duration(text: &str) -> Option<Duration> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    // humantime panics on a sum at the very end of what a `Duration` holds, which so few digits cannot reach.
    let is_short = text.len() <= 64 && text.split(|c: char| !c.is_ascii_digit()).all(|digits| digits.len() <= 11);
    seconds
        .or_else(|| is_short.then(|| humantime::parse_duration(text).ok())?)
        .filter(|duration| *duration <= MAX_OPTION_DURATION)
}

/// A time, given in seconds from 1970, as it appears in a message.
pub fn date(seconds: i64) -> String {
    // humantime prints the years 1970 to 9999.
    let since = Duration::from_secs(seconds.clamp(0, 253_402_300_799) as u64);
    humantime::format_rfc3339_seconds(std::time::UNIX_EPOCH + since).to_string()
}

/// "1 disk", "2 disks".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn escape(text: &mut String, bytes: &[u8]) {
    for byte in bytes {
        let _ = write!(text, "\\x{byte:02x}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_a_quoted_name_back() {
        for name in [&b""[..], b"/a-b", b"a b*", b"it's", b"a\\b", b"\\x41", b"\\\xff'a", b"`id`\n$x", b"\xffa\\"] {
            let script = format!("printf %s. {}", quoted(&lossless(name)));
            let printed = std::process::Command::new("bash").args(["-c", &script]).output().unwrap().stdout;
            assert_eq!(printed, [name, b"."].concat(), "{script}");
            assert_eq!(unescaped(shown_bytes(name).as_bytes()).as_bytes(), name);
        }
    }

    #[test]
    fn names_stay_distinct_and_harmless() {
        assert_eq!(lossless("é/a b\n".as_bytes()), "é/a b\n");
        assert_eq!(lossless(b"a\xff"), "a\\xff");
        assert_eq!(lossless(b"a\\xff"), "a\\x5cxff");
        assert_eq!(printable("a\n\x1b[2J\u{9b}"), "a\\x0a\\x1b[2J\\xc2\\x9b");
    }
}
