//! The paper's bounds, in exact arithmetic.

use std::fmt;

use num_bigint::{BigInt, BigUint};
use num_rational::BigRational;
use num_traits::ToPrimitive;

use super::error::{Error, check_parameters};
use super::layout::Layout;

/// An exact share of data in a stripe, k/n. It displays as a fraction in lowest terms.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(BigRational);

impl Rate {
    /// The nearest floating-point number.
    pub fn to_f64(&self) -> f64 {
        self.0.to_f64().unwrap_or(f64::NAN)
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Layout {
    /// The share of the cells that hold data.
    pub fn rate(&self) -> Rate {
        Rate(BigRational::new(self.k().into(), self.n().into()))
    }
}

/// The highest rate of a code that recovers any `t` cells one after another, each from at most `r` helpers.
///
/// The paper proves the bound for r ≥ 3, and reaches it. Its constructions reach the same formula for smaller r.
///
/// ```
/// assert_eq!(peelfs::code::rate_bound(6, 4)?.to_string(), "18/25");
/// # Ok::<(), peelfs::code::Error>(())
/// ```
pub fn rate_bound(r: usize, t: usize) -> Result<Rate, Error> {
    check_parameters(r, t)?;
    let (data, cells) = proportions(r, t);
    Ok(Rate(BigRational::new(data.into(), cells.into())))
}

/// The most data cells in such a code of `n` cells: the [rate bound](rate_bound) times `n`, rounded down.
///
/// ```
/// assert_eq!(peelfs::code::dimension_bound(3, 4, 50)?, 26);
/// # Ok::<(), peelfs::code::Error>(())
/// ```
pub fn dimension_bound(r: usize, t: usize, n: usize) -> Result<usize, Error> {
    Ok((rate_bound(r, t)?.0 * BigInt::from(n)).to_integer().to_usize().unwrap_or(n))
}

/// Tamo, Barg and Frolov's bound on the rate of a code in which each cell has `t` disjoint sets of `r` helpers.
///
/// Such a code recovers its lost cells all at once, and pays for that in rate. It obeys [`rate_bound`] too, which is
/// the tighter of the two for small `t`.
///
/// ```
/// use peelfs::code::{availability_bound, rate_bound};
///
/// assert_eq!(availability_bound(3, 2)?.to_string(), "9/14");
/// assert!(availability_bound(6, 10)? < rate_bound(6, 10)?);
/// # Ok::<(), peelfs::code::Error>(())
/// ```
pub fn availability_bound(r: usize, t: usize) -> Result<Rate, Error> {
    check_parameters(r, t)?;
    let product = |plus: usize| (1..=t).map(|j| BigInt::from(j * r + plus)).product();
    Ok(Rate(BigRational::new(product(0), product(1))))
}

/// The numerator and the denominator of the rate bound, not reduced.
fn proportions(r: usize, t: usize) -> (BigUint, BigUint) {
    let (mut power, mut sum) = (BigUint::from(1u8), BigUint::ZERO);
    for _ in 0..t.div_ceil(2) {
        sum += &power;
        power *= r;
    }
    let cells = &power + sum * 2u8 - t % 2;
    (power, cells)
}

/// The length of a rate-optimal code in which vertex 0 has `roots` cells. It is shortest with r+1 of them.
pub(super) fn optimal_length(r: usize, t: usize, roots: impl Into<BigUint>) -> BigUint {
    proportions(r, t).1 * roots.into() / if t % 2 == 1 { r + 1 } else { 2 }
}
