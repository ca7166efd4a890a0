//! The command line: arguments, tables, progress bars and JSON.

mod code;
mod plan;

use std::process::ExitCode;

use clap::Parser;

/// A request that cannot be met as it was typed. It ends the program with exit code 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(String);

#[derive(Parser)]
#[command(version, about)]
enum Command {
    Plan(plan::Args),
    Code(code::Args),
}

/// Runs the command in the program's arguments.
pub fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Plan(args) => plan::run(args),
        Command::Code(args) => code::run(args),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("peelfs: {error:#}");
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
