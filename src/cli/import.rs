//! `peelfs import`.

use std::path::PathBuf;

use anyhow::Result;

use super::Exit;
use super::interrupt::Farewell;
use super::output::{Bar, print, print_json, tell, warn};
use crate::import::{Import, ImportReport, Transfer};
use crate::text::{count, shown, size};

#[derive(clap::Args)]
pub struct ImportArgs {
    /// Directories whose contents are merged, such as the branches of mergerfs
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<PathBuf>,
    /// A directory in a mounted pool; it is made if need be
    #[arg(long, value_name = "DIRECTORY")]
    to: PathBuf,
    /// Delete each file from its source, once its copy has been read back from the disks
    #[arg(long = "move")]
    moves: bool,
    /// Change nothing, and say whether it will fit and which names clash
    #[arg(long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn show(report: &ImportReport, transfer: Transfer) -> Result<()> {
    for (label, names) in [("skipped", &report.skipped), ("left   ", &report.left)] {
        names.iter().try_for_each(|(path, stay)| print(format_args!("{label}  {}: {}", shown(path), stay.text)))?;
    }
    let verb = match (transfer, report.estimate.is_some()) {
        (Transfer::Copy, false) => "copied",
        (Transfer::Move, false) => "moved",
        (Transfer::Copy, true) => "would copy",
        (Transfer::Move, true) => "would move",
    };
    let present = match report.present_files {
        0 => String::new(),
        files => format!(", of which the pool had {files} already"),
    };
    print(format_args!("{verb} {} ({}){present}", count(report.files as usize, "file"), size(report.bytes)))?;
    let Some(estimate) = report.estimate else { return Ok(()) };
    print(format_args!(
        "it {}: it needs {}, and the pool {} room for {}",
        if estimate.fits { "fits" } else { "does not fit" },
        size(estimate.needed_bytes),
        if transfer == Transfer::Move { "will have" } else { "has" },
        size(estimate.room_bytes)
    ))
}

pub fn run(ImportArgs { sources, to, moves, dry_run, json }: ImportArgs) -> Result<Exit> {
    let transfer = if moves { Transfer::Move } else { Transfer::Copy };
    let import = Import::new(&sources, &to, transfer)?;
    if moves && import.is_encrypted() {
        warn("a key file that lies in a source is moved too, and cannot open the pool from inside it");
    }
    if moves && !import.has_redundancy() {
        warn("the pool has no redundancy, so a disk that fails will take moved files with it");
    }
    let bar = Bar::default();
    let progress = |done, total| bar.show("import", done, total);
    let report = if dry_run {
        import.dry_run(&progress)?
    } else {
        let _farewell = Farewell::new("nothing is lost, and the same command goes on from here");
        import.run(&progress)?
    };
    bar.clear();
    if json { print_json(&report) } else { show(&report, transfer) }?;
    report.warnings.iter().for_each(warn);
    if let Some(cause) = &report.stopped {
        tell(format_args!("peelfs: {cause}"));
    } else if !report.left.is_empty() {
        tell(format_args!(
            "peelfs: {} cannot be imported as things stand; see to what is listed, and run this again",
            count(report.left.len(), "name")
        ));
    }
    Ok(if report.is_complete() { Exit::Done } else { Exit::Failed })
}
