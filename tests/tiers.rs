//! The split between `cargo test` and `tests/full`. This program runs last, and ends with a list of what is left.

mod common;

use std::io::Write;
use std::panic::catch_unwind;
use std::path::Path;
use std::process::Command;

use common::*;

#[test]
fn the_first_tier_is_refused_root_and_other_programs() {
    // Every Linux has `uname`, but it is not on the first tier's list.
    let attempts: [fn(); 3] =
        [need_root, || drop(run(&mut Command::new("uname"))), || drop(sh(Path::new("/"), "uname || true"))];
    for attempt in attempts {
        assert_eq!(catch_unwind(attempt).is_ok(), is_second_tier());
    }
    assert_eq!(sh(Path::new("/"), "seq 2"), "1\n2\n");
}

#[test]
fn each_test_program_that_is_left_out_is_run_by_the_second_tier() {
    let (manifest, script) = (include_str!("../Cargo.toml"), include_str!("full"));
    let steps: Vec<_> = script.lines().filter_map(|line| line.strip_prefix("#   ")).collect();
    for table in manifest.split("[[test]]").skip(1).filter(|table| table.contains("test = false")) {
        let name = table.split('"').nth(1).unwrap();
        assert!(script.contains(&format!("cargo test --locked --test {name}")), "tests/full does not run `{name}`");
    }
    // What `println` prints is captured.
    let left = format!("\nLeft to `tests/full`, which needs root and installs programs:\n  {}\n\n", steps.join("\n  "));
    std::io::stdout().write_all(left.as_bytes()).unwrap();
}
