//! The command line: arguments, tables, progress bars and JSON.
//!
//! Results go to standard output, and messages to standard error.

mod args;
mod backup;
mod bill;
mod code;
mod create;
mod demo;
mod disks;
mod exit;
mod extract;
mod glob;
mod import;
mod interrupt;
mod iostat;
mod jobs;
mod key;
mod live;
mod log;
mod losses;
mod manuals;
mod metrics;
mod mount;
mod output;
mod plan;
mod pool;
mod relist;
mod remote;
mod report;
mod secret;
mod settings;
mod snapshot;
mod status;
mod terminal;
mod top;
mod usage;
mod web;
mod whereabouts;

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::text::printable;
use args::{Cli, CliCommand};
use exit::{Exit, UsageError};

/// Runs the command in the program's arguments.
pub fn main() -> ExitCode {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    // For a line of fstab, `mount` runs `peelfs SOURCE MOUNTPOINT -o OPTIONS`. No command's name looks like a source.
    let is_source = |word: &[u8]| !word.starts_with(b"-") && word.iter().any(|byte| b"/:*?[".contains(byte));
    // For a remount the source comes from the table of mounts, which says `peelfs` where it cannot list the disks.
    if arguments.len() > 2 && (is_source(arguments[1].as_bytes()) || arguments[1] == "peelfs") {
        arguments.insert(1, "mount".into());
    }
    let exit = run(Cli::parse_from(arguments).command).unwrap_or_else(|error| {
        if error.chain().any(is_closed_pipe) {
            return Exit::Done;
        }
        let _ = writeln!(io::stderr(), "peelfs: {}", printable(&format!("{error:#}")));
        if error.is::<UsageError>() { Exit::Usage } else { Exit::Failed }
    });
    ExitCode::from(exit as u8)
}

fn is_closed_pipe(error: &(dyn std::error::Error + 'static)) -> bool {
    let from_json = || error.downcast_ref::<serde_json::Error>()?.io_error_kind();
    error.downcast_ref::<io::Error>().map(io::Error::kind).or_else(from_json) == Some(io::ErrorKind::BrokenPipe)
}

fn run(command: CliCommand) -> Result<Exit> {
    // A mount has a log of its own, and a message would land in the middle of the screen of `top`.
    if !matches!(command, CliCommand::Mount(_) | CliCommand::Top(_)) {
        log::as_messages();
    }
    let done = |()| Exit::Done;
    match command {
        CliCommand::Demo { disks } => demo::run(disks.into()).map(done),
        CliCommand::Plan(arguments) => plan::run(arguments).map(done),
        CliCommand::Code(arguments) => code::run(arguments).map(done),
        CliCommand::Create { shape, encrypt, key_file, disks } => {
            create::run(&shape, encrypt, key_file, &disks).map(done)
        }
        CliCommand::Key(command) => key::run(command).map(done),
        CliCommand::Mount(arguments) => mount::mount(arguments).map(done),
        CliCommand::Unmount { force, mountpoint } => mount::unmount(&mountpoint, force).map(done),
        CliCommand::Status { pool, json, prometheus, key } => status::run(&pool, json, prometheus, &key),
        CliCommand::Top(arguments) => top::run(arguments).map(done),
        CliCommand::Iostat(arguments) => iostat::run(arguments).map(done),
        CliCommand::Web(arguments) => web::run(arguments).map(done),
        CliCommand::Scrub { target, detach, pause, resume } => jobs::scrub(&target, detach, pause, resume),
        CliCommand::Repair { target, detach } => jobs::repair(&target, detach),
        CliCommand::Drill { target, lose } => jobs::drill(&target, lose),
        CliCommand::History(target) => jobs::history(&target).map(done),
        CliCommand::Disk(change) => jobs::disk(change),
        CliCommand::Reshape { mountpoint, shape } => jobs::reshape(&mountpoint, &shape),
        CliCommand::Rebalance { mountpoint, detach, json } => jobs::rebalance(&mountpoint, detach, json),
        CliCommand::Cancel { mountpoint } => jobs::cancel(&mountpoint),
        CliCommand::Snapshot(command) => snapshot::run(command).map(done),
        CliCommand::Backup(arguments) => backup::backup(arguments),
        CliCommand::Send(arguments) => backup::send(arguments).map(done),
        CliCommand::Receive(arguments) => backup::receive(arguments),
        CliCommand::Promote { mountpoint } => backup::promote(&mountpoint).map(done),
        CliCommand::Set { path, assignments } => settings::set(&path, &assignments).map(done),
        CliCommand::Get { path, json } => settings::get(&path, json).map(done),
        CliCommand::Usage { path, by, json } => usage::run(&path, by, json).map(done),
        CliCommand::Where(arguments) => whereabouts::run(arguments).map(done),
        CliCommand::Losses(arguments) => losses::run(arguments),
        CliCommand::Import(arguments) => import::run(arguments),
        CliCommand::Extract(arguments) => extract::run(arguments),
        CliCommand::Manuals { directory } => manuals::run(&directory).map(done),
    }
}
