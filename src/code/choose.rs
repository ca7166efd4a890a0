//! Chooses a layout for a number of disks.

use std::collections::BTreeMap;

use num_traits::ToPrimitive;
use parking_lot::Mutex;

use super::construct::Construction;
use super::error::{Error, check_parameters};
use super::fold::{catalogue, pairs};
use super::layout::Layout;

/// The most cells in a pool's stripe. More would make the cells too small to read and write efficiently.
const MAX_STRIPE: usize = 2000;

/// The largest locality that is chosen without being asked for.
pub(crate) const DEFAULT_LOCALITY: usize = 6;

/// The largest locality of the layouts that a pool has beside its own. Each is stored in the pool, and larger ones are long.
const MAX_NARROWER_LOCALITY: usize = 24;

impl Layout {
    /// The layout for a pool of `disks` disks. It meets the [rate bound](super::rate_bound), has at most `disks`
    /// slots and 2,000 cells, and takes no search to find.
    ///
    /// The tolerance defaults to 2, or to 1 with fewer than 4 disks, and the locality to the largest up to 6 that
    /// fits. Of the layouts known, it takes the one with the fewest slots, unless a wider one fits whose stripe is
    /// shorter by a third or more. Later versions may know better layouts, so store the parts of the one you use.
    ///
    /// ```
    /// use peelfs::code::Layout;
    ///
    /// let folded = Layout::for_disks(8, Some(4), Some(2))?;
    /// assert_eq!((folded.width(), folded.n()), (8, 40));
    /// let petersen = Layout::for_disks(15, Some(4), Some(2))?;
    /// assert_eq!((petersen.width(), petersen.n()), (15, 15));
    /// # Ok::<(), peelfs::code::Error>(())
    /// ```
    pub fn for_disks(disks: usize, tolerate: Option<usize>, locality: Option<usize>) -> Result<Layout, Error> {
        let t = tolerate.unwrap_or(if disks < 4 { 1 } else { 2 });
        check_parameters(locality.unwrap_or(1), t)?;
        if disks <= t {
            let instead = if disks > 1 { format!(", or tolerate at most {}", disks - 1) } else { String::new() };
            let message = format!("tolerance {t} needs at least {} disks, not {disks}: add disks{instead}", t + 1);
            return Err(Error::Impossible(message));
        }
        let localities = locality.map_or(1..=DEFAULT_LOCALITY, |r| r..=r);
        let r = *localities.end();
        localities.rev().find_map(|r| fitting(disks, r, t)).ok_or_else(|| does_not_fit(disks, r, t))
    }

    /// Like [`Layout::for_disks`], but a tolerance of 0 may be asked for.
    pub(crate) fn for_pool(disks: usize, tolerate: Option<usize>, locality: Option<usize>) -> Result<Layout, Error> {
        match (tolerate, locality) {
            (Some(0), Some(_)) => Err(Error::Impossible("tolerance 0 repairs nothing; leave out --locality".into())),
            (Some(0), None) if disks > 0 => Ok(Layout::unprotected()),
            (None, _) if disks == 1 => Err(Error::Impossible(
                "redundancy needs at least 2 disks; name more disks, or give --tolerate 0 to do without".into(),
            )),
            _ => Layout::for_disks(disks, tolerate, locality),
        }
    }

    /// This layout, and then ever narrower ones that tolerate as many disks and read no more helpers.
    #[doc(hidden)]
    pub fn and_narrower(&self) -> Vec<Layout> {
        let mut layouts = vec![self.clone()];
        for narrow in (1..=self.r().min(MAX_NARROWER_LOCALITY)).rev().filter_map(|r| narrowest(r, self.t())) {
            if layouts.iter().all(|wide| narrow.width() < wide.width()) {
                layouts.push(narrow);
            }
        }
        layouts
    }
}

/// The layout with the fewest slots for these parameters, with its tolerance proved.
fn narrowest(r: usize, t: usize) -> Option<Layout> {
    static FOUND: Mutex<BTreeMap<(usize, usize), Option<Layout>>> = Mutex::new(BTreeMap::new());
    let find = || known(r, t).into_iter().find(|layout| layout.verify().is_ok());
    check_parameters(r, t).ok()?;
    FOUND.lock().entry((r, t)).or_insert_with(find).clone()
}

/// The layouts that a pool may use, narrowest first.
fn known(r: usize, t: usize) -> Vec<Layout> {
    let short = |construction: &Construction| {
        construction.length(r, t).and_then(|length| length.to_usize()).is_some_and(|length| length <= MAX_STRIPE)
    };
    let unfolded = [Construction::Moore, Construction::Merged].into_iter().find(short);
    let mut layouts: Vec<Layout> = catalogue::layouts(r, t).collect();
    if t == 2 && layouts.is_empty() && unfolded.is_some() {
        layouts.extend(pairs::layout(r).ok().filter(|layout| layout.n() <= MAX_STRIPE));
    }
    layouts.extend(unfolded.and_then(|construction| construction.build(r, t).ok()));
    layouts.sort_by_key(Layout::width);
    layouts
}

/// The layout with exactly these parameters for this many disks, if one fits.
pub(crate) fn fitting(disks: usize, r: usize, t: usize) -> Option<Layout> {
    check_parameters(r, t).ok()?;
    let fit = known(r, t).into_iter().filter(|layout| layout.width() <= disks);
    fit.reduce(|narrow, wide| if 3 * wide.n() <= 2 * narrow.n() { wide } else { narrow })
}

fn does_not_fit(disks: usize, r: usize, t: usize) -> Error {
    let cause = match known(r, t).first() {
        Some(layout) => format!("tolerance {t} with locality {r} needs {} disks, not {disks}", layout.width()),
        None => format!("no layout of up to {MAX_STRIPE} cells is known for tolerance {t} with locality {r}"),
    };
    // A mirror always fits, since there are more than t disks.
    let locality = (1..r).rev().find(|&r| fitting(disks, r, t).is_some()).unwrap_or(1);
    let tolerance = (1..t).rev().find(|&t| fitting(disks, r, t).is_some());
    let or = tolerance.map_or(String::new(), |t| format!(" or tolerance {t}"));
    Error::Impossible(format!("{cause}; locality {locality}{or} would fit"))
}
