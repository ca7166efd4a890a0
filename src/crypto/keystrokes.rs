//! Turning the keys that were pressed at a prompt into the line that they spell.

use zeroize::Zeroizing;

const ESCAPE: u8 = 0x1b;
const REPLACEMENT: &[u8] = "\u{fffd}".as_bytes();

/// How keystrokes are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    /// Every byte counts, apart from the keys that edit the line.
    Exact,
    /// As release 0.2 read them. It dropped control characters, and put U+FFFD for bytes that are not UTF-8.
    Lossy,
}

fn as_char(bytes: &[u8]) -> Option<char> {
    str::from_utf8(bytes).ok()?.chars().next()
}

/// Takes one character off the front of `keys`.
fn take<'a>(keys: &mut &'a [u8], reading: Reading) -> Option<&'a [u8]> {
    let len = match keys.first()? {
        0xc2..=0xdf => 2,
        0xe0..=0xef => 3,
        0xf0..=0xf4 => 4,
        _ => 1,
    };
    let len = len.min(keys.len());
    match reading {
        _ if as_char(&keys[..len]).is_some() => keys.split_off(..len),
        Reading::Exact => keys.split_off(..1),
        Reading::Lossy => keys.split_off(..len).map(|_| REPLACEMENT),
    }
}

/// The line that is left after Backspace, Ctrl-U and Ctrl-W have done their work. Arrow keys and their like do nothing.
pub fn line(mut keys: &[u8], reading: Reading) -> Zeroizing<Vec<u8>> {
    let mut line: Vec<&[u8]> = Vec::new();
    while let Some(key) = take(&mut keys, reading) {
        match key {
            [0x08 | 0x7f] => _ = line.pop(),
            [0x15] => line.clear(),
            [0x17] => {
                while line.pop_if(|last| as_char(last).is_some_and(char::is_whitespace)).is_some() {}
                while line.pop_if(|last| *last != b" ").is_some() {}
            }
            [0x04] => {}
            [ESCAPE] => {
                if matches!(take(&mut keys, reading), Some(b"[" | b"O")) {
                    while take(&mut keys, reading).is_some_and(|key| !matches!(key, [0x40..=0x7e])) {}
                }
            }
            _ if reading == Reading::Lossy && as_char(key).is_some_and(char::is_control) => {}
            _ => line.push(key),
        }
    }
    Zeroizing::new(line.concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keystrokes_are_read_as_typed_and_as_release_0_2_did() {
        let cases: [(&[u8], &[u8], &str); 8] = [
            (b"a\tb", b"a\tb", "ab"),
            (b"caf\xe9 noir", b"caf\xe9 noir", "caf\u{fffd}oir"),
            (b"caf\xe9", b"caf\xe9", "caf\u{fffd}"),
            (b"\xd0\xc1\xd2\xcf\xcc\xd8", b"\xd0\xc1\xd2\xcf\xcc\xd8", "\u{fffd}\u{fffd}\u{fffd}"),
            ("n\u{e9}\x7fo\x08a".as_bytes(), b"na", "na"),
            (b"one two  \x17three", b"one three", "one three"),
            (b"no\x15y\x1b[1;5De\x1bOAs\x04", b"yes", "yes"),
            (b"\xff\x7f\xfc", b"\xfc", "\u{fffd}"),
        ];
        for (keys, exact, lossy) in cases {
            assert_eq!(*line(keys, Reading::Exact), exact);
            assert_eq!(*line(keys, Reading::Lossy), lossy.as_bytes());
        }
    }
}
