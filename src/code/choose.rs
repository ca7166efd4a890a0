//! Chooses a layout for a number of disks.

use super::construct::moore;
use super::error::{Error, check_parameters};
use super::fold::pairs;
use super::layout::Layout;

const DEFAULT_LOCALITY: usize = 6;

impl Layout {
    /// The layout for a pool of `disks` disks. Its width is at most `disks`.
    pub fn for_disks(disks: usize, tolerate: Option<usize>, locality: Option<usize>) -> Result<Layout, Error> {
        let t = tolerate.unwrap_or(if disks < 4 { 1 } else { 2 });
        check_parameters(locality.unwrap_or(1), t)?;
        let build = |r: usize| match (r, t) {
            (1, _) => Layout::unfolded(1, t, moore::cycle(t + 1)).ok(),
            (_, 1) => Layout::unfolded(r, 1, moore::dipole(r)).ok(),
            (_, 2) => pairs::layout(r).ok(),
            (..=43, 3) => Layout::unfolded(r, 3, moore::complete_bipartite(r + 1)).ok(),
            _ => None,
        };
        let localities = locality.map_or(1..=DEFAULT_LOCALITY, |r| r..=r);
        let fitting = localities.rev().filter_map(build).find(|layout| layout.width() <= disks);
        fitting
            .ok_or_else(|| Error::Impossible(format!("no such layout fits {disks} disks; add disks or ask for less")))
    }
}
