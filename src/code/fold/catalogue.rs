//! The search's results, kept so that choosing a layout takes no time.
//!
//! A line of `catalogue.txt` is `t r width order roots seed`, a colon, and the orbits as `from-to+shift@slot`. The
//! numbers before the colon are all that the search needs to find the orbits again.

use std::fmt::Write;

use super::cyclic::{CyclicShape, Orbit};
use super::search::search;
use crate::code::construct::skeleton::fewest_roots;
use crate::code::layout::Layout;

/// The catalogue, a layout a line.
pub const TEXT: &str = include_str!("catalogue.txt");

/// The layouts with these parameters.
pub(in crate::code) fn layouts(r: usize, t: usize) -> impl Iterator<Item = Layout> {
    TEXT.lines().filter_map(move |line| {
        let (recipe, orbits) = line.split_once(':')?;
        let (shape, _) = parse_recipe(recipe).filter(|(shape, _)| (shape.r, shape.t) == (r, t))?;
        shape.lift(&orbits.split_whitespace().map(parse_orbit).collect::<Option<Vec<Orbit>>>()?).ok()
    })
}

/// Searches again from a line's own seed, and returns the line that results.
pub fn regenerate(line: &str) -> Option<String> {
    let (shape, seed) = parse_recipe(line.split(':').next()?)?;
    Some(format_line(shape, seed, &search(shape, seed)?))
}

/// Given `t r width order roots seeds`, tries that many seeds, and returns the line with the fewest reads.
pub fn discover(recipe: &str) -> Option<String> {
    let (shape, seeds) = parse_recipe(recipe)?;
    let found = (0..seeds).filter_map(|seed| Some((seed, search(shape, seed)?)));
    found.min_by_key(|(_, orbits)| shape.reads(orbits)).map(|(seed, orbits)| format_line(shape, seed, &orbits))
}

fn parse_recipe(recipe: &str) -> Option<(CyclicShape, u64)> {
    let numbers: Vec<u16> = recipe.split_whitespace().map(|number| number.parse().ok()).collect::<Option<_>>()?;
    let [t, r, width, order, roots, seed] = numbers[..] else { return None };
    let shape = CyclicShape { t: t.into(), r: r.into(), width: width.into(), order: order.into(), roots: roots.into() };
    let divisible = order.is_multiple_of(width) && shape.roots.is_multiple_of(fewest_roots(shape.r, shape.t));
    (divisible && t >= 2 && width > t && ![r, order, roots].contains(&0)).then_some((shape, seed.into()))
}

fn parse_orbit(text: &str) -> Option<Orbit> {
    let mut numbers = text.split(['-', '+', '@']).map(|number| number.parse().ok());
    let mut next = || numbers.next().flatten();
    Some(Orbit { ends: (next()?, next()?), shift: next()?, slot: next()? })
}

fn format_line(CyclicShape { t, r, width, order, roots }: CyclicShape, seed: u64, orbits: &[Orbit]) -> String {
    let mut line = format!("{t} {r} {width} {order} {roots} {seed}:");
    for Orbit { ends: (from, to), shift, slot } in orbits {
        _ = write!(line, " {from}-{to}+{shift}@{slot}");
    }
    line
}
