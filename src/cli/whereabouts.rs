//! `peelfs where`.

use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;

use super::output::{print, print_json, table};
use super::pool::PoolHandle;
use crate::daemon::{FileDisks, Request};
use crate::text::lossless;

/// Show the disks that hold the data of files
#[derive(clap::Args)]
#[command(
    after_help = "A directory has the disks of all the files below it.\n\nExample:\n  peelfs where /srv/pool/films/*"
)]
pub struct WhereArgs {
    /// A file or directory in a mounted pool
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Row {
    path: String,
    #[serde(flatten)]
    found: FileDisks,
}

pub fn run(WhereArgs { paths, json }: WhereArgs) -> Result<()> {
    let mut rows = Vec::new();
    for path in paths {
        let (pool, ino) = PoolHandle::of_file(&path)?;
        rows.push(Row { path: lossless(path.as_os_str().as_encoded_bytes()), found: pool.call(Request::Where(ino))? });
    }
    if json {
        return print_json(&rows);
    }
    let row = |Row { path, found }: Row| {
        let placement = if found.gathered {
            "gathered"
        } else if found.disks.is_empty() {
            "no data"
        } else {
            "striped"
        };
        vec![path, placement.into(), found.disks.join(", ")]
    };
    print(table(&["file", "placement", "disks"], 3, rows.into_iter().map(row)))
}
