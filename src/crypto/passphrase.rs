//! What a user knows or keeps to open a pool, and the spellings that count as the same key.

use std::fmt;

use icu_normalizer::{ComposingNormalizerBorrowed, DecomposingNormalizerBorrowed};
use zeroize::Zeroizing;

use super::keystrokes::{self, Reading};

type SecretBytes = Zeroizing<Vec<u8>>;

/// A passphrase or a key file, as it was given. It is never printed, and is overwritten when it is dropped.
#[derive(Clone)]
pub struct Passphrase {
    pub given: SecretBytes,
    /// Whether `given` holds the keys that were pressed on a terminal, rather than the contents of a file.
    pub is_typed: bool,
}

/// Bytes that a [`Passphrase`] may stand for.
pub(super) struct Spelling {
    pub bytes: SecretBytes,
    /// Whether it is what release 0.2 left of the keystrokes, which other keystrokes lead to as well.
    pub is_lossy: bool,
}

impl From<Vec<u8>> for Passphrase {
    fn from(contents: Vec<u8>) -> Passphrase {
        Passphrase { given: Zeroizing::new(contents), is_typed: false }
    }
}

impl fmt::Debug for Passphrase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a passphrase")
    }
}

fn without_line_end(bytes: &[u8]) -> SecretBytes {
    Zeroizing::new(bytes.strip_suffix(b"\r\n").or(bytes.strip_suffix(b"\n")).unwrap_or(bytes).to_vec())
}

/// `text` in UTF-8. The buffer never grows, since that would leave a copy behind.
fn encode<Text: Iterator<Item = char>>(text: impl Fn() -> Text) -> SecretBytes {
    let mut bytes = String::with_capacity(text().map(char::len_utf8).sum());
    text().for_each(|character| bytes.push(character));
    Zeroizing::new(bytes.into_bytes())
}

/// The text of a file that starts with a byte-order mark, in UTF-8.
fn decode_marked(file: &[u8]) -> Option<SecretBytes> {
    let (rest, unit): (_, fn([u8; 2]) -> u16) = match file {
        [0xef, 0xbb, 0xbf, rest @ ..] => return Some(without_line_end(str::from_utf8(rest).ok()?.as_bytes())),
        [0xff, 0xfe, rest @ ..] => (rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => (rest, u16::from_be_bytes),
        _ => return None,
    };
    let (pairs, []) = rest.as_chunks() else { return None };
    let text = || char::decode_utf16(pairs.iter().copied().map(unit));
    text().all(|character| character.is_ok()).then(|| without_line_end(&encode(|| text().flatten())))
}

impl Passphrase {
    /// The line that was typed, or the file without one line end.
    pub fn literal(&self) -> SecretBytes {
        if self.is_typed { keystrokes::line(&self.given, Reading::Exact) } else { without_line_end(&self.given) }
    }

    /// The bytes that a new key is made from. They do not depend on how an editor has saved the text.
    pub fn canonical(&self) -> SecretBytes {
        (!self.is_typed).then(|| decode_marked(&self.given)).flatten().unwrap_or_else(|| self.literal())
    }

    /// All that an existing key may have been made from, the likeliest first. Plain ASCII has only one spelling.
    pub(super) fn spellings(&self) -> Vec<Spelling> {
        let canonical = self.canonical();
        let mut exact = vec![canonical.clone(), self.literal()];
        if let Ok(text) = str::from_utf8(&canonical) {
            exact.push(encode(|| ComposingNormalizerBorrowed::new_nfc().normalize_iter(text.chars())));
            exact.push(encode(|| DecomposingNormalizerBorrowed::new_nfd().normalize_iter(text.chars())));
        }
        let lossy = self.is_typed.then(|| (keystrokes::line(&self.given, Reading::Lossy), true));
        let mut spellings: Vec<Spelling> = Vec::new();
        for (bytes, is_lossy) in exact.into_iter().map(|bytes| (bytes, false)).chain(lossy) {
            if spellings.iter().all(|known| known.bytes != bytes) {
                spellings.push(Spelling { bytes, is_lossy });
            }
        }
        spellings
    }

    /// What its owner may not see in it, and so may be why it opens nothing.
    pub(super) fn oddity(&self) -> Option<&'static str> {
        let bytes = self.canonical();
        let is_wide =
            |zero: usize| bytes.len() > 2 && bytes.chunks_exact(2).all(|pair| pair[zero] == 0 && pair != [0; 2]);
        if is_wide(0) || is_wide(1) {
            Some("it looks like UTF-16 without a byte-order mark, so save it as UTF-8")
        } else if str::from_utf8(&bytes).is_err() {
            self.is_typed.then_some("this terminal does not send UTF-8, so check its encoding")
        } else {
            (bytes.trim_ascii().len() < bytes.len())
                .then_some("it has a space or an empty line at one end, which counts")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_stands_for_its_text_however_it_was_saved_and_for_its_bytes() {
        let wide =
            |unit: fn(u16) -> [u8; 2]| Vec::from_iter("\u{feff}e\u{301}t\u{e9}\r\n".encode_utf16().flat_map(unit));
        for file in ["\u{feff}e\u{301}t\u{e9}\n".into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
            let spellings = Passphrase::from(file.clone()).spellings();
            let spellings = Vec::from_iter(spellings.iter().map(|spelling| &spelling.bytes[..]));
            let [text, nfc, nfd] = ["e\u{301}t\u{e9}", "\u{e9}t\u{e9}", "e\u{301}te\u{301}"].map(str::as_bytes);
            assert_eq!(spellings, [text, file.strip_suffix(b"\n").unwrap_or(&file), nfc, nfd]);
        }
        // Random bytes may start like a byte-order mark.
        for file in [&b"plain"[..], b"\xff\xfe\x00\xd8\x01\x00", b"\xfe\xffodd", b"\xef\xbb\xbf\xff"] {
            assert!(matches!(&Passphrase::from(file.to_vec()).spellings()[..], [only] if *only.bytes == file));
        }
    }
}
