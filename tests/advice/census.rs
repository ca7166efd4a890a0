//! No remedy without a test.
//!
//! A message gives its remedy after a semicolon, or as a command in backticks. Each such string in `src` must be quoted
//! by a test of this directory or of `tests/buckets`, in words that no other message has.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::common::walk;

/// Words of the messages that no test follows, and why.
const EXEMPT: [(&str, &str); 10] = [
    ("if it stays silent, kill it", "it takes half a minute, so a unit test gives the wait a shorter timeout"),
    ("snapshots; delete some first", "the simulator takes that many, which would take minutes here"),
    ("has met a bug", "no input is known to cause it"),
    ("the daemon has ended; mount", "it has to end between two connections of one command"),
    ("the daemon is ending; mount", "it has to begin to end between two connections of one command"),
    ("too few disks took the journal", "the disks have to fail a write and not be faulted for it"),
    ("a disk failed (", "it has to fail inside one step of a command"),
    ("as safely as it is stored now", "each caller turns it into a wait"),
    ("the next mount rebuilds it", "it asks for nothing"),
    ("Reed-Solomon would read", "it asks for nothing"),
];
/// The compiler sees to the actions, and a report has no remedies.
const LEFT_OUT: [&str; 3] = ["src/pool/advice.rs", "src/cli/report.rs", file!()];

/// The source of each file under `directory`, without its comments and unit tests.
fn sources(directory: &str) -> Vec<String> {
    let mut paths = walk(&Path::new(env!("CARGO_MANIFEST_DIR")).join(directory));
    paths.retain(|path| {
        path.extension().is_some_and(|end| end == "rs") && !LEFT_OUT.iter().any(|file| path.ends_with(file))
    });
    let code = |text: String| {
        let lines = text.lines().take_while(|line| *line != "mod tests {").map(str::trim_start);
        lines.filter(|line| !line.starts_with("//")).collect::<Vec<_>>().join("\n")
    };
    paths.iter().map(|path| code(fs::read_to_string(path).unwrap())).collect()
}

/// The string literals of Rust source, with the names taken out of their braces.
fn literals(source: &str) -> Vec<String> {
    let source = source.replace("\\\n", "").replace(r"\\", "").replace("\\\"", "").replace("'\"'", "");
    let unnamed = |literal: &str| {
        literal
            .split('{')
            .map(|piece| piece.split_once('}').map_or(piece, |(_, rest)| rest))
            .collect::<Vec<_>>()
            .join("{}")
    };
    source.split('"').skip(1).step_by(2).map(unnamed).collect()
}

fn has_remedy(message: &str) -> bool {
    message.contains("`peelfs ") || message.split_once("; ").is_some_and(|(_, rest)| rest.contains(char::is_lowercase))
}

#[test]
fn every_remedy_is_quoted_by_a_test() {
    let mut messages: BTreeSet<_> = sources("src").iter().flat_map(|source| literals(source)).collect();
    // Those of several lines are help.
    messages.retain(|message| has_remedy(message) && !message.contains('\n'));
    assert!(messages.len() > 100, "the messages were not found");
    let tests = ["tests/advice", "tests/buckets"].map(sources).concat().concat();
    let quotes = tests.split('"').chain(tests.split('\'')).filter(|quote| quote.len() >= 10 && quote.contains(' '));
    let only_one_with = |words: &str| {
        let mut found = messages.iter().filter(|message| message.contains(words));
        found.next().filter(|_| found.next().is_none())
    };
    let mut known: BTreeSet<_> = quotes.filter_map(only_one_with).collect();
    for (words, _) in EXEMPT {
        assert!(only_one_with(words).is_some_and(|message| known.insert(message)), "`{words}` needs no exemption");
    }
    let untested: Vec<_> = messages.iter().filter(|message| !known.contains(message)).collect();
    assert!(untested.is_empty(), "follow these in a test that quotes them: {untested:#?}");
}
