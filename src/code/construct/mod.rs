//! Rate-optimal codes with a slot for each cell.

mod colouring;
mod field;
mod general;
mod lift;
pub(super) mod moore;
mod polygon;
pub(super) mod skeleton;

use std::fmt;

use num_bigint::BigUint;
use num_traits::ToPrimitive;

use self::field::{Field, characteristic};
use self::polygon::Polygon;
use super::bounds::optimal_length;
use super::error::{Error, MAX_CELLS, check_parameters};
use super::graph::Edge;
use super::layers::in_layers;
use super::layout::Layout;

/// A way to build a code that meets the [rate bound](super::rate_bound). It displays as its name in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Construction {
    /// A Moore graph, which is the shortest code possible: any r for t ≤ 3, any t for r=1, the Petersen and
    /// Hoffman-Singleton graphs for t=4 at r=2 and 6, and the generalised polygons for t = 5, 7 and 11 where r is a
    /// prime power.
    Moore,
    /// A generalised polygon with an edge merged into vertex 0 (t = 4, 6 and 10), or a larger ball (t = 8 and 9).
    /// It needs r to be a prime power.
    Merged,
    /// A seeded search among cyclic lifts, for any r and t from 2. It takes up to a few seconds.
    Lift,
    /// The paper's expansion of a coloured base graph by an auxiliary graph, for any r from 3. Its codes are long.
    General,
}

impl fmt::Display for Construction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Construction::Moore => "moore",
            Construction::Merged => "merged",
            Construction::Lift => "lift",
            Construction::General => "general",
        })
    }
}

impl Construction {
    /// Builds the code, with vertices and cells numbered layer by layer.
    ///
    /// One of more than [`MAX_CELLS`] cells is refused with [`Error::TooLarge`].
    ///
    /// ```
    /// let code = peelfs::code::Construction::Merged.build(3, 4)?;
    /// assert_eq!((code.n(), code.k(), code.girth()), (51, 27, 5));
    /// # Ok::<(), peelfs::code::Error>(())
    /// ```
    pub fn build(self, r: usize, t: usize) -> Result<Layout, Error> {
        check_parameters(r, t)?;
        let edges = if self == Construction::Lift && t > 1 {
            within_limit(r, t, &optimal_length(r, t, r + 1), false)?;
            lift(r, t, MAX_CELLS).ok_or_else(|| {
                Error::TooLarge(format!("the search found no code for r={r}, t={t} within {MAX_CELLS} cells"))
            })?
        } else {
            let length = self.length(r, t).ok_or_else(|| self.unavailable(r, t))?;
            within_limit(r, t, &length, self != Construction::General || Polygon::beyond(t).is_some())?;
            self.edges(r, t).ok_or_else(|| self.unavailable(r, t))?
        };
        Layout::unfolded(r, t, in_layers(&edges))
    }

    /// The number of cells, if the construction applies and a formula gives it.
    pub(super) fn length(self, r: usize, t: usize) -> Option<BigUint> {
        let polygon = Polygon::beyond(t).filter(|_| t >= 4 && characteristic(r).is_some());
        // How many cells a cycle of the polygon has to spare.
        let spare = polygon.map(|polygon| polygon.girth() - 1 - t);
        let roots = match self {
            Construction::Moore if r == 1 || t <= 3 || matches!((r, t), (2 | 6, 4)) || spare == Some(0) => r + 1,
            Construction::Merged => *[2 * r, (r + 1) * r, 2 * r * r].get(spare?.checked_sub(1)?)?,
            Construction::General if r >= 3 && t <= 3 => r + 1,
            Construction::General if r >= 3 => return Some(general::length(r, t)),
            _ => return None,
        };
        Some(optimal_length(r, t, roots))
    }

    fn edges(self, r: usize, t: usize) -> Option<Vec<Edge>> {
        Some(match (self, r, t) {
            // For t up to 3 the general construction ends at its base graph, which is the Moore graph.
            (_, _, 1) => moore::dipole(r),
            (_, _, 2) => moore::complete(r + 2),
            (_, _, 3) => moore::complete_bipartite(r + 1),
            (Construction::General, ..) => general::edges(r, t)?,
            (Construction::Moore, 1, _) => moore::cycle(t + 1),
            (Construction::Moore, 2, 4) => moore::petersen(),
            (Construction::Moore, 6, 4) => moore::hoffman_singleton(),
            _ => {
                let polygon = Polygon::beyond(t)?;
                polygon::merge(polygon.edges(&Field::new(r)?), polygon.girth() - 1 - t)
            }
        })
    }

    fn unavailable(self, r: usize, t: usize) -> Error {
        let needs = match self {
            Construction::Moore => "t <= 3, r = 1, t = 4 with r = 2 or 6, or t = 5, 7 or 11 with r a prime power",
            Construction::Merged => "t = 4, 6, 8, 9 or 10 with r a prime power",
            Construction::Lift => "t >= 2",
            Construction::General => "r >= 3",
        };
        Error::Impossible(format!("the {self} construction has no code for r={r}, t={t}: it needs {needs}"))
    }
}

impl Layout {
    /// The shortest rate-optimal code that any [`Construction`] gives, with a slot for each cell.
    ///
    /// ```
    /// let petersen = peelfs::code::Layout::shortest(2, 4)?;
    /// assert_eq!((petersen.n(), petersen.k()), (15, 6));
    /// # Ok::<(), peelfs::code::Error>(())
    /// ```
    pub fn shortest(r: usize, t: usize) -> Result<Layout, Error> {
        check_parameters(r, t)?;
        // Each is shorter than the next, where it applies.
        let formulas = [Construction::Moore, Construction::Merged, Construction::General];
        let known = formulas.into_iter().find_map(|construction| Some((construction, construction.length(r, t)?)));
        if let Some((Construction::Moore, _)) = known {
            return Construction::Moore.build(r, t);
        }
        let to_beat = known.as_ref().and_then(|(_, length)| length.to_usize()).unwrap_or(usize::MAX);
        match (lift(r, t, MAX_CELLS.min(to_beat - 1)), known) {
            (Some(edges), _) => Layout::unfolded(r, t, in_layers(&edges)),
            (None, Some((construction, _))) => construction.build(r, t),
            (None, None) => Err(too_large(r, t, &general::length(r, t), false)),
        }
    }
}

/// The shortest lift found of at most `most` cells.
fn lift(r: usize, t: usize, most: usize) -> Option<Vec<Edge>> {
    let base = optimal_length(r, t, skeleton::fewest_roots(r, t)).to_usize()?;
    // A wire must avoid some r^(t-1) vertices, so far below that size the search is hopeless.
    let hopeful = r.checked_pow(t as u32).is_some_and(|walks| walks / 32 <= most);
    hopeful.then(|| lift::search(r, t, (most / base) as u32))?
}

fn within_limit(r: usize, t: usize, length: &BigUint, exact: bool) -> Result<(), Error> {
    if *length > BigUint::from(MAX_CELLS) { Err(too_large(r, t, length, exact)) } else { Ok(()) }
}

fn too_large(r: usize, t: usize, length: &BigUint, exact: bool) -> Error {
    let digits = length.to_string();
    let size = match digits.len() {
        ..=24 if exact => digits,
        ..=24 => format!("at least {digits}"),
        len => format!("at least {}.{}e{}", &digits[..1], &digits[1..3], len - 1),
    };
    Error::TooLarge(format!(
        "the construction for r={r}, t={t} would give {size} cells, past the limit of {MAX_CELLS}; lower r or t"
    ))
}
