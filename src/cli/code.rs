//! `peelfs code`: builds a code and shows it.

mod describe;
mod draw;
mod edge_list;

use std::io::{BufWriter, Write};
use std::path::PathBuf;

pub use self::draw::{Drawing, MAX_SVG_CELLS};
use super::UsageError;
use crate::code::{Construction, Error, Layout};

/// Build an erasure code and show its graph
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  peelfs code --tolerate 4 --locality 6
  peelfs code --tolerate 3 --locality 3 --disks 8 --format svg > layout.svg
  peelfs code --tolerate 4 --locality 3 --length 50 --format json
  peelfs code --graph edges.csv")]
pub struct CodeArgs {
    /// How many cells may be lost, or with --disks how many disks
    #[arg(long, value_name = "T", required_unless_present_any = ["graph", "disks"])]
    tolerate: Option<usize>,
    /// The most helpers that the repair of a cell may read
    #[arg(long, value_name = "R", required_unless_present_any = ["graph", "disks"])]
    locality: Option<usize>,
    /// Show the layout that `create` picks for this many disks
    #[arg(long, value_name = "N", group = "source")]
    disks: Option<usize>,
    /// Search for the code of exactly this many cells that holds the most data (up to 10000)
    #[arg(long, value_name = "N", group = "source")]
    length: Option<usize>,
    /// Use this construction, and not the one that gives the shortest code
    #[arg(long, value_name = "NAME", group = "source")]
    construction: Option<ConstructionName>,
    /// Show the code of the graph in this file, an edge a line (- for standard input)
    #[arg(long, value_name = "FILE", group = "source", conflicts_with_all = ["tolerate", "locality"])]
    graph: Option<PathBuf>,
    /// What to print
    #[arg(long, default_value = "text")]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum ConstructionName {
    /// A Moore graph: the shortest possible, where one exists
    Moore,
    /// A generalised polygon with its centre merged into one vertex
    Merged,
    /// A seeded search among cyclic lifts
    Lift,
    /// The paper's expansion of a base graph by an auxiliary graph
    General,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    Dot,
    Svg,
}

/// Runs the command.
pub fn run(args: CodeArgs) -> anyhow::Result<()> {
    let layout = match &args.graph {
        Some(path) => edge_list::read(path)?,
        None => build(&args).map_err(|error| UsageError(error.to_string()))?,
    };
    let mut out = BufWriter::new(std::io::stdout().lock());
    match args.format {
        Format::Text => describe::text(&layout, &mut out)?,
        Format::Json => describe::json(&layout, &mut out)?,
        Format::Dot => draw::dot(&layout, &mut out)?,
        Format::Svg if layout.n() > draw::MAX_SVG_CELLS => {
            let (n, limit) = (layout.n(), draw::MAX_SVG_CELLS);
            return Err(
                UsageError(format!("{n} cells are past the limit of {limit} for a picture; use --format dot")).into()
            );
        }
        Format::Svg => draw::svg(&layout, &mut out)?,
    }
    Ok(out.flush()?)
}

fn build(args: &CodeArgs) -> Result<Layout, Error> {
    if let Some(disks) = args.disks {
        return Layout::for_disks(disks, args.tolerate, args.locality);
    }
    // Without --disks, clap has required both.
    let (r, t) = (args.locality.unwrap_or(0), args.tolerate.unwrap_or(0));
    match (args.length, args.construction) {
        (Some(n), _) => Layout::of_length(r, t, n),
        (_, Some(ConstructionName::Moore)) => Construction::Moore.build(r, t),
        (_, Some(ConstructionName::Merged)) => Construction::Merged.build(r, t),
        (_, Some(ConstructionName::Lift)) => Construction::Lift.build(r, t),
        (_, Some(ConstructionName::General)) => Construction::General.build(r, t),
        (None, None) => Layout::shortest(r, t),
    }
}
