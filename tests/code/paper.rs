//! The bounds, the constructions and the table of the paper by Balaji, Kini and Kumar.

use peelfs::code::{Construction, Error, Layout, availability_bound, dimension_bound, rate_bound};

use crate::support::{assert_peels, has_detour, stripe};

/// The paper's table for r=3 and t=4: n, and the most k.
const TABLE: [(usize, usize); 14] = [
    (43, 22),
    (44, 23),
    (45, 23),
    (46, 24),
    (47, 24),
    (48, 25),
    (49, 25),
    (50, 26),
    (51, 27),
    (52, 27),
    (53, 28),
    (54, 28),
    (55, 29),
    (56, 29),
];

/// Asserts the girth, and decodes seeded losses of t cells. They are connected, since scattered ones are easy.
fn assert_tolerant(code: &Layout) {
    assert_eq!(code.width(), code.n());
    code.verify().unwrap();
    let all: Vec<u32> = (0..code.n() as u32).collect();
    if code.n() <= 500 {
        assert!(all.iter().all(|&cell| !has_detour(code, cell, &all, code.t() - 1)));
    }
    let mut at = vec![Vec::new(); 2 * code.n() + 1];
    for (&(u, v), cell) in code.edges().iter().zip(0..) {
        at[u as usize].push(cell);
        at[v as usize].push(cell);
    }
    let (stripe, mut rng) = (stripe(code), fastrand::Rng::with_seed(11));
    for _ in 0..(200_000 / code.n()).clamp(5, 100) {
        let mut lost = vec![all[rng.usize(..all.len())]];
        for _ in 0..20 * code.t() {
            let (u, v) = code.edges()[lost[rng.usize(..lost.len())] as usize];
            let end = if rng.bool() { u } else { v };
            let next = *rng.choice(&at[end as usize]).unwrap();
            if lost.len() < code.t() && !lost.contains(&next) {
                lost.push(next);
            }
        }
        assert_peels(code, &stripe, &lost);
    }
}

/// Asserts the form that the paper proves every rate-optimal code to have, and that encoding climbs its layers.
fn assert_staircase(code: &Layout) {
    let (r, t, layers) = (code.r(), code.t(), code.layers());
    assert_eq!(layers.len(), t.div_ceil(2) + 1);
    let ends = |cell: u32| code.edges()[cell as usize];
    for (i, pair) in layers.windows(2).enumerate() {
        let [above, here] = pair else { unreachable!() };
        let row = |check: u32| here.checks.binary_search(&check).ok();
        let last = i + 2 == layers.len();
        // D(i) is the identity, except that for odd t the last has rows of weight r+1.
        let mut rows: Vec<usize> = above.cells.iter().map(|&cell| row(ends(cell).1).unwrap()).collect();
        let weight = if last && t % 2 == 1 { r + 1 } else { 1 };
        if weight > 1 {
            rows.sort_unstable();
        }
        assert!(rows.into_iter().eq((0..here.checks.len()).flat_map(|row| std::iter::repeat_n(row, weight))));
        // A(i+1) has columns of weight 1, C has columns of weight 2, and both fill each row up to r+1.
        let mut weights = vec![weight; here.checks.len()];
        for &cell in &here.cells {
            let rows: Vec<usize> = <[u32; 2]>::from(ends(cell)).into_iter().filter_map(row).collect();
            assert_eq!(rows.len(), if last { 2 } else { 1 });
            rows.into_iter().for_each(|row| weights[row] += 1);
        }
        assert!(weights.iter().all(|&weight| weight == r + 1));
    }

    let layer = |cell: u32| layers.iter().position(|layer| layer.cells.binary_search(&cell).is_ok()).unwrap();
    // The data is all in the deepest cells. For odd t those hold the parity of the last checks too.
    assert!(code.data_cells().iter().all(|&cell| layer(cell) == t / 2));
    assert!(code.encoding().is_sorted_by_key(|step| std::cmp::Reverse(layer(step.cell))));
    for step in code.encoding() {
        let from = (layer(step.cell) + 1).min(t / 2);
        assert!(step.helpers.len() == r && step.helpers.iter().all(|&helper| layer(helper) == from));
    }
}

fn assert_rate_optimal(code: &Layout, r: usize, t: usize) {
    assert_eq!((code.r(), code.t(), code.rate()), (r, t, rate_bound(r, t).unwrap()));
    assert_staircase(code);
    assert_tolerant(code);
}

#[test]
fn bounds_are_exact() {
    for (r, t, rate) in [(3, 1, "3/4"), (3, 2, "3/5"), (3, 3, "9/16"), (3, 4, "9/17"), (3, 5, "27/52"), (1, 9, "1/10")]
    {
        assert_eq!(rate_bound(r, t).unwrap().to_string(), rate);
    }
    // These differ by far less than a float can tell.
    assert!(rate_bound(10, 101).unwrap() < rate_bound(10, 100).unwrap());
    assert_eq!(availability_bound(2, 3).unwrap().to_string(), "16/35");
    assert!((3..50).all(|r| availability_bound(r, 10).unwrap() < rate_bound(r, 10).unwrap()));
    assert!(rate_bound(0, 2).is_err() && rate_bound(2, 0).is_err() && rate_bound(2, usize::MAX).is_err());
}

#[test]
fn moore_graphs_give_the_shortest_codes() {
    let codes = [
        (4, 1, 5, 4),
        (1, 6, 7, 1),
        (1, 7, 8, 1),
        (3, 2, 10, 6),
        (3, 3, 16, 9),
        (2, 4, 15, 6),
        (6, 4, 175, 126),
        (2, 5, 21, 8),
        (3, 5, 52, 27),
        (4, 5, 105, 64),
        (8, 5, 657, 512),
        (9, 5, 910, 729),
        (2, 7, 45, 16),
        (3, 7, 160, 81),
        (4, 7, 425, 256),
        (5, 7, 936, 625),
        (2, 11, 189, 64),
        (3, 11, 1456, 729),
        (4, 11, 6825, 4096),
        (5, 11, 23436, 15625),
    ];
    for (r, t, n, k) in codes {
        let code = Layout::shortest(r, t).unwrap();
        assert_eq!(code, Construction::Moore.build(r, t).unwrap());
        assert_eq!((code.n(), code.k(), code.girth()), (n, k, t + 1));
        assert_rate_optimal(&code, r, t);
    }
}

#[test]
fn merging_the_centre_of_a_polygon_gives_the_tolerances_between() {
    for (r, t, n) in
        [(3, 4, 51), (5, 4, 185), (7, 4, 455), (3, 6, 159), (4, 6, 424), (3, 8, 1449), (3, 9, 1452), (2, 10, 188)]
    {
        let code = Construction::Merged.build(r, t).unwrap();
        assert_eq!(code.n(), n);
        assert_rate_optimal(&code, r, t);
    }
}

#[test]
fn the_general_construction_is_rate_optimal() {
    for (r, t) in (1..=9).map(|t| (3, t)).chain([(4, 4), (4, 5), (4, 6), (5, 4), (6, 4), (6, 5), (10, 4)]) {
        assert_rate_optimal(&Construction::General.build(r, t).unwrap(), r, t);
    }
}

#[test]
fn the_search_fills_the_gaps_between_the_polygons() {
    for (r, t, longest) in [(3, 4, 51), (4, 4, 91), (6, 5, 602), (3, 8, 1449), (10, 4, 2000), (2, 12, 2000)] {
        let code = Layout::shortest(r, t).unwrap();
        assert!(code.n() <= longest, "r={r} t={t} has {} cells", code.n());
        assert_rate_optimal(&code, r, t);
    }
}

#[test]
fn codes_that_do_not_exist_or_are_too_long_are_refused() {
    // The paper draws this shape, but it would be a Moore graph of degree 4 and girth 7.
    assert!(matches!(Construction::Moore.build(3, 6), Err(Error::Impossible(_))));
    assert!(matches!(Construction::Moore.build(6, 5), Err(Error::Impossible(_))));
    assert!(matches!(Construction::Merged.build(3, 5), Err(Error::Impossible(_))));
    assert!(matches!(Layout::shortest(11, 11), Err(Error::TooLarge(message)) if message.contains("2125872")));
    assert!(matches!(Layout::shortest(1024, 1024), Err(Error::TooLarge(_))));
    assert!(matches!(Layout::of_length(3, 4, 4), Err(Error::Impossible(_))));
    assert!(matches!(Layout::of_length(3, 4, usize::MAX), Err(Error::TooLarge(_))));
}

/// The paper's integer program for t=4: the fewest checks m = a0 + a1 + p that n cells allow. The a(i) count the
/// cells of each layer, and p the checks outside the staircase.
fn fewest_checks(r: usize, n: usize) -> usize {
    let feasible = |a0: usize, a1: usize, p: usize| {
        let enough = |a2: usize| (r + 3) * a0 + (r + 2) * a1 + a2 + (r + 1) * p >= 3 * n;
        r * a0 >= a1 && (0..=n).any(|a2| r * a1 + (r + 1) * p >= 2 * a2 && enough(a2))
    };
    (0..=n).find(|&m| (0..=m).any(|a0| (0..=m - a0).any(|a1| feasible(a0, a1, m - a0 - a1)))).unwrap()
}

#[test]
fn the_integer_program_reproduces_the_table() {
    for (n, k) in TABLE {
        assert_eq!(n - fewest_checks(3, n), k);
        assert_eq!(dimension_bound(3, 4, n).unwrap(), k);
    }
}

#[test]
fn every_row_of_the_table_is_built() {
    for (n, k) in TABLE {
        let code = Layout::of_length(3, 4, n).unwrap();
        assert_eq!((code.n(), code.k()), (n, k));
        assert_tolerant(&code);
    }
}

#[test]
fn other_lengths_give_the_best_codes_too() {
    // All meet the bound but the last two, which are too short for their girth: 20 edges need 13 vertices.
    let codes = [
        (3, 1, 10, 7),
        (1, 3, 11, 2),
        (4, 2, 20, 13),
        (3, 3, 21, 11),
        (3, 4, 1020, 540),
        (3, 4, 1022, 541),
        (4, 2, 3, 1),
        (3, 4, 20, 8),
    ];
    for (r, t, n, k) in codes {
        let code = Layout::of_length(r, t, n).unwrap();
        assert_eq!((code.n(), code.k()), (n, k));
        assert_tolerant(&code);
    }
}

#[test]
fn the_girth_of_any_graph_agrees_with_the_papers_algorithm() {
    let mut rng = fastrand::Rng::with_seed(13);
    for _ in 0..500 {
        let vertices = rng.u32(2..40);
        let edge = |_| (rng.u32(..vertices), rng.u32(1..vertices));
        let edges: Vec<(u32, u32)> = (0..=vertices).map(edge).map(|(u, step)| (u, (u + step) % vertices)).collect();
        let code = Layout::from_graph(edges).unwrap();
        let all: Vec<u32> = (0..code.n() as u32).collect();
        let girth = (2..).find(|girth| all.iter().any(|&cell| has_detour(&code, cell, &all, girth - 1))).unwrap();
        assert_eq!((code.girth(), code.t()), (girth, girth - 1));
        assert_tolerant(&code);
    }
}
