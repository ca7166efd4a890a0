//! The command line: arguments, tables, progress bars and JSON.

use std::process::ExitCode;

/// A request that cannot be met as it was typed. It ends the program with exit code 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(String);

/// Runs the command in the program's arguments.
pub fn main() -> ExitCode {
    ExitCode::SUCCESS
}
