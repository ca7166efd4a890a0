//! Runs the search for folded layouts.
//!
//! `cargo run --release --example catalogue` finds every layout of the catalogue again from its seed, and rewrites
//! `src/code/fold/catalogue.txt`. With the arguments `T R WIDTH ORDER ROOTS SEEDS` it tries that many seeds on a new
//! shape, and prints a line to add. ORDER is a multiple of WIDTH. ROOTS is a multiple of R+1 for odd T, and even for
//! even T with odd R.

use anyhow::Context;
use peelfs::code::catalogue;

fn main() -> anyhow::Result<()> {
    let recipe = std::env::args().skip(1).collect::<Vec<_>>().join(" ");
    if !recipe.is_empty() {
        let hint = "found no layout; give T R WIDTH ORDER ROOTS SEEDS, and try more seeds, roots or width";
        println!("{}", catalogue::discover(&recipe).context(hint)?);
        return Ok(());
    }
    let mut text = String::new();
    for line in catalogue::TEXT.lines() {
        let recipe = line.split(':').next().unwrap_or(line);
        eprintln!("{recipe}");
        text += &catalogue::regenerate(line).with_context(|| format!("the seed of `{recipe}` finds no layout"))?;
        text += "\n";
    }
    Ok(std::fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/src/code/fold/catalogue.txt"), text)?)
}
