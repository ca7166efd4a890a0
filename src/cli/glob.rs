//! Expanding a glob, where the pattern and the names that it meets may be any bytes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern, PatternError};

pub fn has_wildcard(name: &OsStr) -> bool {
    name.as_bytes().iter().any(|byte| b"*?[".contains(byte))
}

/// The matcher takes only text, so each byte that is not UTF-8 becomes a character of its own, from a private plane.
fn as_text(name: &OsStr) -> String {
    let stand_in = |byte: &u8| char::from_u32(0x10_ff00 + u32::from(*byte));
    let chunks = name.as_bytes().utf8_chunks();
    chunks.flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().filter_map(stand_in))).collect()
}

/// What is in `directory` and matches, in order. As in a shell, one that cannot be listed has nothing.
fn children(directory: &Path, pattern: &Pattern) -> Vec<PathBuf> {
    let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
    let names =
        Path::new(".").join(directory).read_dir().into_iter().flatten().flatten().map(|entry| entry.file_name());
    let mut paths: Vec<_> =
        names.filter(|name| pattern.matches_with(&as_text(name), options)).map(|name| directory.join(name)).collect();
    paths.sort();
    paths
}

/// `directory`, and the directories at any depth below it.
fn descendants(directory: &Path, pattern: &Pattern) -> Vec<PathBuf> {
    let below = children(directory, pattern).into_iter().filter(|path| path.is_dir() && !path.is_symlink());
    [directory.into()].into_iter().chain(below.flat_map(|path| descendants(&path, pattern))).collect()
}

pub fn expand(pattern: &Path) -> Result<Vec<PathBuf>, PatternError> {
    expand_in(Path::new(""), pattern)
}

/// Expands a pattern that may be relative to `base`, whose own characters are taken as they are.
pub fn expand_in(base: &Path, pattern: &Path) -> Result<Vec<PathBuf>, PatternError> {
    let mut paths = vec![base.to_owned()];
    for part in pattern {
        if has_wildcard(part) {
            let (step, pattern) = (if part == "**" { descendants } else { children }, Pattern::new(&as_text(part))?);
            paths = paths.iter().flat_map(|path| step(path, &pattern)).collect();
        } else {
            paths.iter_mut().for_each(|path| path.push(part));
            paths.retain(|path| path.symlink_metadata().is_ok());
        }
    }
    paths.retain(|path| !path.as_os_str().is_empty());
    Ok(paths)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_patterns_may_be_any_bytes() {
        let root = tempfile::tempdir().unwrap();
        let path = |name: &[u8]| root.path().join(OsStr::from_bytes(name));
        for name in [&b"d1/a/pool"[..], "dé/pool".as_bytes(), b"d\xfe", b"d\xff/pool", b".d/pool"] {
            std::fs::create_dir_all(path(name)).unwrap();
        }
        let cases: [(&[u8], &[&[u8]]); 5] = [
            (b"d?", &[b"d1", "dé".as_bytes(), b"d\xfe", b"d\xff"]),
            (b"*\xff", &[b"d\xff"]),
            (b"*/pool", &["dé/pool".as_bytes(), b"d\xff/pool"]),
            (b"d[0-9]/**/pool", &[b"d1/a/pool"]),
            (b"e*", &[]),
        ];
        for (pattern, expected) in cases {
            assert_eq!(expand(&path(pattern)).unwrap(), Vec::from_iter(expected.iter().map(|name| path(name))));
        }
    }
}
