//! `peelfs plan`: the layouts that fit some disks, beside other codes and programs on the same disks.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use comfy_table::{CellAlignment, Table, presets};
use serde::Serialize;

use super::bill::{Bill, Prices};
use super::{UsageError, status};
use crate::bucket::{Address, is_bucket};
use crate::code::Layout;
use crate::code::choose::{DEFAULT_LOCALITY, fitting};
use crate::code::space::{Footprint, total};
use crate::disk::Hindrance;
use crate::pool::{MAX_DISKS, Shape};
use crate::store::mix_of_new_pool;
use crate::text::{count, parse_size, shown, size};

/// The table's reach, where no option says otherwise.
const MAX_TOLERANCE: usize = 11;
const MAX_MIRROR_TOLERANCE: usize = 4;
const MAX_LOCALITY: usize = 64;
/// The most disks of parity that SnapRAID and raidz have.
const MAX_SNAPRAID_PARITY: usize = 6;
const MAX_RAIDZ_PARITY: usize = 3;

/// A disk's size, and its free bytes.
type PlannedDisk = (u64, u64);

/// Compare the layouts that fit some disks
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  peelfs plan --sizes 4TB,8TB,12TB,16TB
  peelfs plan --disks 8
  peelfs plan --sizes 1T,1T,1T --prices store=0.023,fetch=0.09,put=0.005,get=0.0004
  peelfs plan --tolerate 3 '/mnt/disk*'")]
pub struct PlanArgs {
    /// Plan for this many disks of one size
    #[arg(long = "disks", value_name = "N", conflicts_with = "paths", required_unless_present_any = ["paths", "sizes"])]
    count: Option<usize>,
    /// Plan for empty disks of these sizes; 4TB is as drives are sold, and 4T is 4 TiB
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = disk_size, conflicts_with_all = ["paths", "count"])]
    sizes: Vec<u64>,
    /// Plan for these directories and their free space; nothing is written to them
    #[arg(value_name = "DISK")]
    paths: Vec<OsString>,
    /// Show only layouts that survive the loss of this many disks, at every locality
    #[arg(long, value_name = "T")]
    tolerate: Option<usize>,
    /// Show only layouts that repair from this many helpers
    #[arg(long, value_name = "R")]
    locality: Option<usize>,
    /// Estimate a month of buckets: store and fetch are the prices of a GiB, put and get those of 1,000 requests
    #[arg(long, value_name = "NAME=PRICE,...", value_parser = Prices::parse)]
    prices: Option<Prices>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn disk_size(text: &str) -> Result<u64, &'static str> {
    let size = parse_size(text.trim()).filter(|size| (2 << 20..=1 << 55).contains(size));
    size.ok_or("a disk has a size such as 4TB or 500G, from 2M to 32768T")
}

#[derive(Serialize)]
struct PlanReport {
    disks: usize,
    free_bytes: Option<u64>,
    choices: Vec<LayoutChoice>,
    #[serde(skip_serializing_if = "Option::is_none")]
    month: Option<Bill>,
}

#[derive(Serialize)]
struct LayoutChoice {
    t: usize,
    r: usize,
    n: usize,
    k: usize,
    width: usize,
    /// Whether `create` picks it, given the same disks and options.
    default: bool,
    #[serde(flatten)]
    cost: RepairCost,
    /// The share of the ways to lose t+1 of a stripe's disks that destroy none of it.
    survival: f64,
    survival_sampled: bool,
    /// Reed-Solomon with the same tolerance over all the disks.
    reed_solomon: RepairCost,
    /// Reed-Solomon with the same tolerance in stripes of r data disks.
    reed_solomon_same_helpers: RepairCost,
    /// What the others hold with as many disks of parity, before their filesystems take a share.
    snapraid_bytes: Option<u64>,
    raidz_bytes: Option<u64>,
    /// The widths of its stripes, each with the data that it gets.
    #[serde(skip)]
    mix: Vec<(Shape, u64)>,
}

#[derive(Serialize)]
struct RepairCost {
    /// The share of the disks' space that holds data.
    usable: f64,
    usable_bytes: Option<u64>,
    /// The bytes read for each byte rebuilt when one disk is lost.
    reads: f64,
}

impl RepairCost {
    fn new(rate: f64, reads: f64, free: &[u64], usable_bytes: impl Fn() -> u64) -> RepairCost {
        let usable_bytes = (!free.is_empty()).then(usable_bytes);
        let total: f64 = free.iter().map(|&bytes| bytes as f64).sum();
        RepairCost { usable: usable_bytes.map_or(rate, |bytes| bytes as f64 / total.max(1.0)), usable_bytes, reads }
    }

    fn reed_solomon(k: usize, t: usize, free: &[u64]) -> RepairCost {
        let usable_bytes = || Footprint::new(vec![1; k + t], k).usable_bytes(free);
        RepairCost::new(k as f64 / (k + t) as f64, if t == 0 { 0.0 } else { k as f64 }, free, usable_bytes)
    }

    fn space(&self) -> String {
        let percent = format!("{:.0}%", 100.0 * self.usable);
        self.usable_bytes.map_or(percent.clone(), |bytes| format!("{} {percent}", size(bytes)))
    }
}

/// Runs the command.
pub fn run(args: PlanArgs) -> anyhow::Result<()> {
    if args.sizes.len() > MAX_DISKS {
        return Err(UsageError(format!(
            "{} sizes are given, and a pool has at most {MAX_DISKS} disks",
            args.sizes.len()
        ))
        .into());
    }
    let rooms = match args.paths.is_empty() {
        true => args.sizes.iter().map(|size| (*size, *size)).collect(),
        false => free_space(&super::disks::expand(&args.paths)?)?,
    };
    let mut free = Vec::from_iter(rooms.iter().map(|(_, free)| *free));
    free.sort_unstable();
    let disks = args.count.unwrap_or(free.len());
    let default = Layout::for_pool(disks, args.tolerate, args.locality);
    let layouts = layouts(disks, &args);
    if let (Err(error), true) = (&default, layouts.is_empty()) {
        return Err(UsageError(error.to_string()).into());
    }
    let choice = |layout: &Layout| {
        let (t, r, survival) = (layout.t(), layout.r(), layout.survival());
        let mix = mix_of(layout, &rooms);
        // Both give whole disks to parity. SnapRAID's must be the largest, and raidz takes each as the smallest.
        let data = &free[..free.len().saturating_sub(t)];
        LayoutChoice {
            t,
            r,
            n: layout.n(),
            k: layout.k(),
            width: layout.width(),
            default: default.as_ref() == Ok(layout),
            cost: RepairCost::new(layout.rate().to_f64(), layout.reads_per_rebuilt_byte(), &free, || {
                total(&Vec::from_iter(mix.iter().map(|(_, bytes)| *bytes)))
            }),
            survival: survival.share,
            survival_sampled: survival.sampled,
            reed_solomon: RepairCost::reed_solomon(disks - t, t, &free),
            reed_solomon_same_helpers: RepairCost::reed_solomon(r.max(1), t, &free),
            snapraid_bytes: Some(total(data)).filter(|_| !free.is_empty() && (1..=MAX_SNAPRAID_PARITY).contains(&t)),
            raidz_bytes: data
                .first()
                .map(|least| least * data.len() as u64)
                .filter(|_| (1..=MAX_RAIDZ_PARITY).contains(&t)),
            mix,
        }
    };
    let free_bytes = free.iter().copied().reduce(u64::saturating_add);
    let month = args.prices.map(|prices| bill(prices, &args.paths, disks, free_bytes)).transpose()?;
    let report = PlanReport { disks, free_bytes, choices: layouts.iter().map(choice).collect(), month };
    let text = if args.json { serde_json::to_string_pretty(&report)? } else { table(&report) };
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

/// The bill for the buckets among `names`. Without names, all the `disks` are taken for buckets.
fn bill(prices: Prices, names: &[OsString], disks: usize, bytes: Option<u64>) -> anyhow::Result<Bill> {
    if names.is_empty() {
        return Ok(Bill::new(prices, disks, bytes));
    }
    let buckets = measure(&Vec::from_iter(super::disks::expand(names)?.into_iter().filter(|path| is_bucket(path))))?;
    Ok(Bill::new(prices, buckets.len(), buckets.iter().map(|(.., (size, _))| *size).reduce(u64::saturating_add)))
}

fn layouts(disks: usize, args: &PlanArgs) -> Vec<Layout> {
    if args.tolerate == Some(0) {
        return Vec::from_iter(Layout::for_pool(disks, args.tolerate, args.locality));
    }
    let mut layouts = Vec::new();
    for t in args.tolerate.map_or(1..=MAX_TOLERANCE, |t| t..=t) {
        let localities = args.locality.map_or(1..=MAX_LOCALITY, |r| r..=r);
        let mut fit: Vec<Layout> = localities.filter_map(|r| fitting(disks, r, t)).collect();
        if args.tolerate.is_none() {
            // An overview: the small localities, the largest, and no endless mirrors.
            let largest = fit.last().map(Layout::r);
            fit.retain(|layout| layout.r() <= DEFAULT_LOCALITY || Some(layout.r()) == largest);
            fit.retain(|layout| layout.r() > 1 || t <= MAX_MIRROR_TOLERANCE);
        }
        layouts.append(&mut fit);
    }
    layouts
}

fn mix_of(layout: &Layout, rooms: &[PlannedDisk]) -> Vec<(Shape, u64)> {
    let mix = if rooms.is_empty() { Vec::new() } else { mix_of_new_pool(layout, rooms) };
    mix.into_iter().map(|(width, bytes)| (Shape::from(&width.geometry.layout), bytes)).collect()
}

/// The widths of the stripes of a new pool on these disks, each with the data that it gets, if the disks can be measured.
pub fn mix_on(layout: &Layout, paths: &[PathBuf]) -> Option<Vec<(Shape, u64)>> {
    Some(mix_of(layout, &shares(&measure(paths).ok()?)))
}

fn measure(paths: &[PathBuf]) -> anyhow::Result<Vec<Measured>> {
    let mut disks: Vec<Measured> = Vec::new();
    for path in paths {
        let disk = if is_bucket(path) { measure_bucket(path) } else { measure_directory(path) }?;
        if disks.iter().any(|(other, ..)| *other == disk.0) {
            return Err(UsageError(format!("{} is named twice; name each disk once", shown(path))).into());
        }
        disks.push(disk);
    }
    Ok(disks)
}

/// How many of `disks` are on this filesystem.
fn sharing(disks: &[Measured], device: Option<u64>) -> u64 {
    disks.iter().filter(|disk| disk.1.is_some() && disk.1 == device).count().max(1) as u64
}

/// The room of each disk. Directories on one filesystem get equal shares of its space.
fn shares(disks: &[Measured]) -> Vec<PlannedDisk> {
    disks
        .iter()
        .map(|&(_, device, (size, free))| (size / sharing(disks, device), free / sharing(disks, device)))
        .collect()
}

fn free_space(paths: &[PathBuf]) -> anyhow::Result<Vec<PlannedDisk>> {
    let disks = measure(paths)?;
    let shared = disks.iter().filter(|disk| sharing(&disks, disk.1) > 1).count();
    if shared > 0 {
        eprintln!("peelfs: {shared} of the disks share a filesystem, so they share its space and would fail together");
    }
    Ok(shares(&disks))
}

/// A disk's one true name, its filesystem if it has one, and its room.
type Measured = (PathBuf, Option<u64>, PlannedDisk);

fn measure_bucket(path: &Path) -> anyhow::Result<Measured> {
    let address = Address::parse(path).map_err(|error| UsageError(error.to_string()))?;
    let size = address.size.ok_or_else(|| UsageError(format!("{}: {}", shown(path), Hindrance::NoSize.remedy())))?;
    Ok((address.path(), None, (size, size)))
}

fn measure_directory(path: &Path) -> anyhow::Result<Measured> {
    let (name, home) = locate(path)?;
    let context = || format!("cannot measure {}", shown(path));
    let space = nix::sys::statvfs::statvfs(&home).with_context(context)?;
    let bytes = |blocks: u64| blocks.saturating_mul(space.fragment_size());
    // One that may not be opened can still be measured.
    let volume = std::fs::File::open(&home).and_then(|home| crate::disk::Volume::of(&home));
    let filesystem = volume.map(|volume| volume.number()).or_else(|_| home.metadata().map(|stat| stat.dev()));
    Ok((name, Some(filesystem.with_context(context)?), (bytes(space.blocks()), bytes(space.blocks_available()))))
}

/// A disk's one true name, and the directory to measure: itself, or its parent if `create` would have to make it.
fn locate(path: &Path) -> anyhow::Result<(PathBuf, PathBuf)> {
    let absolute = std::path::absolute(path).with_context(|| format!("cannot find {}", shown(path)))?;
    let found = match (absolute.canonicalize(), absolute.parent(), absolute.file_name()) {
        (Ok(name), ..) => Some((name.clone(), name)),
        (_, Some(parent), Some(last)) => parent.canonicalize().ok().map(|parent| (parent.join(last), parent)),
        _ => None,
    };
    let hint = || UsageError(format!("{} is not a directory; name each drive by where it is mounted", shown(path)));
    Ok(found.filter(|(_, home)| home.is_dir()).ok_or_else(hint)?)
}

fn table(report: &PlanReport) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header([
        "",
        "\ntolerate",
        "\nwidest stripe",
        "\nusable",
        "\nlocality",
        "\nreads",
        "one\nmore",
        "\ncells",
        "RS\nusable",
        "RS\nreads",
        "narrow RS\nusable",
    ]);
    for choice in &report.choices {
        // Rounded down, so that it never promises what is not so.
        let survival = (choice.survival * 1000.0).floor().min(999.0) / 10.0;
        table.add_row([
            if choice.default { "*" } else { "" }.into(),
            choice.t.to_string(),
            status::stripe(&choice.shape()),
            choice.cost.space(),
            choice.r.to_string(),
            format!("{:.2}", choice.cost.reads),
            format!("{}{survival:.1}%", if choice.survival_sampled { "~" } else { "" }),
            choice.n.to_string(),
            choice.reed_solomon.space(),
            choice.reed_solomon.reads.to_string(),
            choice.reed_solomon_same_helpers.space(),
        ]);
    }
    for column in table.column_iter_mut() {
        column.set_cell_alignment(CellAlignment::Right);
        column.set_padding((0, 2));
    }
    let free = report.free_bytes.map_or(" of one size".into(), |bytes| format!(" with {} free", size(bytes)));
    let summary =
        report.choices.iter().find(|choice| choice.default).and_then(LayoutChoice::summary).unwrap_or_default();
    let month = report.month.as_ref().map(|bill| format!("\n\n{}", bill.render())).unwrap_or_default();
    format!("{}{free}\n\n{summary}{}\n\n{KEY}{month}", count(report.disks, "disk"), table.trim_fmt())
}

impl LayoutChoice {
    fn shape(&self) -> Shape {
        Shape { r: self.r, t: self.t, n: self.n, k: self.k, width: self.width }
    }

    /// What it holds beside the others, if the sizes of the disks are known.
    fn summary(&self) -> Option<String> {
        let stripes = status::mix(&self.mix).unwrap_or_else(|| status::stripe(&self.shape()));
        let mut text =
            format!("peelfs    {}, if {} may fail ({stripes})\n", size(self.cost.usable_bytes?), count(self.t, "disk"));
        for (name, bytes) in [("SnapRAID".into(), self.snapraid_bytes), (format!("raidz{}", self.t), self.raidz_bytes)]
        {
            text.extend(bytes.map(|bytes| format!("{name:<10}{} (computed)\n", size(bytes))));
        }
        Some(text + "\n")
    }
}

const KEY: &str = "\
*          what `peelfs create` picks; --tolerate and --locality pick another
tolerate   any this many disks may fail
usable     what fits; on disks of different sizes, stripes get narrower as the smaller ones fill
locality   the most helpers read to repair a block
reads      bytes read for each byte rebuilt when one disk fails
one more   how often a stripe survives one failure more among its disks (RS: never)
RS         Reed-Solomon in stripes over all the disks, with the same tolerance
narrow RS  Reed-Solomon in stripes so narrow that it reads `locality` helpers";
