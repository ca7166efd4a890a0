//! Layouts for pools: real bytes come back after every tolerated loss, and the planner keeps its promises.

use peelfs::code::{Error, Layout, Plan, catalogue, rate_bound, usable_bytes};

use crate::support::{assert_peels, has_detour, stripe};

/// Figures that the layouts must match or beat: t, disks, r, cells in a stripe, reads for each byte rebuilt.
const TARGETS: [(usize, usize, usize, usize, f64); 21] = [
    (2, 4, 2, 8, 1.50),
    (2, 5, 3, 25, 2.20),
    (2, 6, 4, 18, 3.00),
    (2, 7, 5, 49, 3.71),
    (2, 8, 6, 64, 4.25),
    (2, 9, 7, 81, 5.22),
    (2, 10, 8, 50, 6.00),
    (2, 11, 9, 121, 6.64),
    (2, 12, 10, 72, 7.50),
    (3, 6, 2, 54, 2.00),
    (3, 8, 3, 128, 2.62),
    (3, 11, 4, 275, 3.52),
    (3, 13, 5, 936, 4.36),
    (3, 14, 5, 504, 4.36),
    (3, 16, 6, 784, 5.16),
    (4, 8, 2, 40, 1.80),
    (4, 10, 3, 340, 2.82),
    (4, 11, 3, 187, 2.82),
    (4, 14, 4, 182, 3.69),
    (4, 19, 5, 703, 4.51),
    (4, 24, 6, 600, 5.56),
];

fn layout(disks: usize, t: usize, r: usize) -> Layout {
    Layout::for_disks(disks, Some(t), Some(r)).unwrap()
}

/// Every layout of the catalogue, got the way that a pool gets it.
fn catalogue() -> impl Iterator<Item = Layout> {
    catalogue::TEXT.lines().map(|line| {
        let numbers: Vec<usize> = line.split(' ').take(3).map(|number| number.parse().unwrap()).collect();
        let layout = layout(numbers[2], numbers[0], numbers[1]);
        assert_eq!(layout.width(), numbers[2], "no pool would use {line}");
        layout
    })
}

fn cells_of(layout: &Layout, slots: &[usize]) -> Vec<u32> {
    slots.iter().flat_map(|&slot| layout.cells_in_slot(slot)).copied().collect()
}

/// Decodes after losing `slots`, and after every loss of up to t slots that adds later ones to them.
fn survives_every_loss(layout: &Layout, stripe: &[[u8; 8]], slots: &mut Vec<usize>) {
    assert_peels(layout, stripe, &cells_of(layout, slots));
    if slots.len() < layout.t() {
        for slot in slots.last().map_or(0, |last| last + 1)..layout.width() {
            slots.push(slot);
            survives_every_loss(layout, stripe, slots);
            slots.pop();
        }
    }
}

fn assert_fit_for_a_pool(layout: &Layout) {
    layout.verify().unwrap();
    assert_eq!(layout.rate(), rate_bound(layout.r(), layout.t()).unwrap());
    survives_every_loss(layout, &stripe(layout), &mut Vec::new());
}

#[test]
fn catalogue_layouts_survive_every_loss_of_up_to_t_slots() {
    for layout in catalogue() {
        assert_fit_for_a_pool(&layout);
        for slot in 0..layout.width() {
            let data = layout.data_cells().iter().filter(|&&cell| layout.slots()[cell as usize] as usize == slot);
            assert_eq!(layout.cells_in_slot(slot).len() * layout.width(), layout.n());
            assert_eq!(data.count() * layout.width(), layout.k());
        }
    }
}

#[test]
fn formula_layouts_survive_every_loss_of_up_to_t_slots() {
    for disks in 3..=25 {
        assert_fit_for_a_pool(&layout(disks, 1, disks - 1));
        assert_fit_for_a_pool(&layout(disks, 2, disks - 2));
    }
    // The first locality with no perfect one-factorisation, a mirror, K(4,4) and the Petersen graph.
    for (disks, t, r) in [(29, 2, 24), (6, 5, 1), (16, 3, 3), (15, 4, 2)] {
        let layout = layout(disks, t, r);
        assert_eq!(layout.width(), disks);
        assert_fit_for_a_pool(&layout);
    }
}

#[test]
fn the_search_finds_the_short_catalogue_layouts_again() {
    let short: Vec<&str> = catalogue::TEXT.lines().filter(|line| line.matches('@').count() <= 9).collect();
    assert!(short.len() >= 5);
    for line in short {
        assert_eq!(catalogue::regenerate(line).as_deref(), Some(line));
    }
}

#[test]
fn layouts_meet_their_targets() {
    for (t, disks, r, cells, target) in TARGETS {
        let layout = layout(disks, t, r);
        assert!(layout.width() <= disks && (layout.n() <= cells || layout.width() < disks), "t={t} r={r}");
        let reads = |slot| layout.plan(layout.cells_in_slot(slot), layout.cells_in_slot(slot), &|_| 1).reads.len();
        let reads = (0..layout.width()).map(reads).sum::<usize>() as f64 / layout.n() as f64;
        assert!(reads <= target * 1.03, "t={t} r={r} on {disks} disks reads {reads:.2}");
    }
}

#[test]
fn defaults_follow_the_number_of_disks() {
    for (disks, t, r) in [(2, 1, 1), (3, 1, 2), (4, 2, 2), (6, 2, 4), (8, 2, 6), (24, 2, 6), (usize::MAX, 2, 6)] {
        let layout = Layout::for_disks(disks, None, None).unwrap();
        assert_eq!((layout.t(), layout.r()), (t, r));
    }
}

/// Follows a plan with only the cells that it says to read.
fn follow(plan: &Plan, stripe: &[[u8; 8]], lost: &[u32]) -> Vec<Option<[u8; 8]>> {
    let mut cells = vec![None; stripe.len()];
    for &cell in &plan.reads {
        assert!(!lost.contains(&cell));
        cells[cell as usize] = Some(stripe[cell as usize]);
    }
    for step in &plan.steps {
        let sum = step.helpers.iter().fold(0, |sum, &helper| sum ^ u64::from_le_bytes(cells[helper as usize].unwrap()));
        assert!(cells[step.cell as usize].replace(sum.to_le_bytes()).is_none());
    }
    cells
}

#[test]
fn past_t_losses_exactly_the_cells_on_no_lost_cycle_come_back() {
    let mut rng = fastrand::Rng::with_seed(3);
    let (mut cuts, mut hopeless) = (0, 0);
    for layout in [layout(6, 2, 4), layout(6, 3, 2), layout(8, 4, 2), layout(11, 4, 3), layout(52, 5, 3)] {
        let stripe = stripe(&layout);
        for _ in 0..300 {
            let share = 0.7 * rng.f64();
            let lost: Vec<u32> = (0..layout.n() as u32).filter(|_| rng.f64() < share).collect();
            let wanted: Vec<u32> = (0..layout.n() as u32).filter(|_| rng.bool()).collect();
            let prices: Vec<u32> = (0..layout.n()).map(|_| [0, 1, 1, 1, 50][rng.usize(..5)]).collect();
            let plan = layout.plan(&lost, &wanted, &|cell| prices[cell as usize]);
            let cells = follow(&plan, &stripe, &lost);
            for &cell in &wanted {
                let on_cycle = lost.contains(&cell) && has_detour(&layout, cell, &lost, lost.len());
                assert_eq!(plan.unrecoverable.contains(&cell), on_cycle);
                assert_eq!(cells[cell as usize], (!on_cycle).then_some(stripe[cell as usize]));
            }
            let used = |cell: &u32| wanted.contains(cell) || plan.steps.iter().any(|step| step.helpers.contains(cell));
            assert!(plan.steps.iter().map(|step| &step.cell).chain(&plan.reads).all(used));
            cuts += plan.steps.iter().filter(|step| step.helpers.len() > layout.r()).count();
            hopeless += plan.unrecoverable.len();
        }
    }
    assert!(cuts > 0 && hopeless > 0);
}

#[test]
fn decode_names_what_it_cannot_recover() {
    let layout = Layout::from_graph(vec![(0, 1), (0, 2), (1, 2), (2, 3), (0, 3), (1, 3)]).unwrap();
    let whole = stripe(&layout);
    let mut damaged = whole.clone();
    damaged[..4].fill([0; 8]);
    assert_eq!(layout.decode(&mut damaged, &[0, 1, 2, 3]), Err(Error::Unrecoverable(vec![0, 1, 2])));
    assert_eq!(damaged[3], whole[3]);
    assert!(layout.survives(&[0, 1, 3, 3]) && !layout.survives(&[0, 1, 2]));
}

#[test]
fn a_slow_disk_is_not_read_while_the_others_suffice() {
    for layout in [layout(6, 2, 4), layout(8, 3, 3)] {
        let stripe = stripe(&layout);
        let lost = layout.cells_in_slot(0);
        for slow in 1..layout.width() as u32 {
            let is_slow = |cell: u32| layout.slots()[cell as usize] == slow;
            for wanted in lost.chunks(1).chain([lost]) {
                let plan = layout.plan(lost, wanted, &|cell| if is_slow(cell) { 1000 } else { 1 });
                assert!(!plan.reads.iter().any(|&cell| is_slow(cell)));
                assert_eq!(follow(&plan, &stripe, lost)[wanted[0] as usize], Some(stripe[wanted[0] as usize]));
            }
        }
    }
}

#[test]
fn helpers_in_memory_decide_the_check() {
    let layout = layout(8, 2, 6);
    let cell = layout.data_cells()[0];
    for check in <[u32; 2]>::from(layout.edges()[cell as usize]) {
        let at_check = |other: u32| <[u32; 2]>::from(layout.edges()[other as usize]).contains(&check);
        let plan = layout.plan(&[cell], &[cell], &|other| u32::from(!at_check(other)));
        assert!(plan.reads.iter().all(|&other| at_check(other)));
        assert_eq!((plan.reads.len(), plan.depth), (6, 1));
    }
}

#[test]
fn cells_longer_than_a_piece_are_encoded_and_decoded_throughout() {
    let layout = layout(6, 2, 4);
    let mut rng = fastrand::Rng::with_seed(5);
    let mut whole: Vec<Vec<u8>> = (0..layout.n()).map(|_| (0..70_001).map(|_| rng.u8(..)).collect()).collect();
    layout.encode(&mut whole);
    let lost = cells_of(&layout, &[2, 5]);
    let mut damaged = whole.clone();
    lost.iter().for_each(|&cell| damaged[cell as usize].fill(0));
    layout.decode(&mut damaged, &lost).unwrap();
    assert!(damaged == whole);
}

#[test]
fn damaged_parts_are_refused_or_still_decode() {
    let good = layout(6, 2, 4);
    let parts = || (good.edges().to_vec(), good.slots().to_vec(), good.data_cells().to_vec());
    let (edges, slots, data) = parts();
    assert_eq!(Layout::from_parts(4, 2, edges, slots, data).as_ref(), Ok(&good));

    let mut rng = fastrand::Rng::with_seed(9);
    let (mut invalid, mut fragile) = (0, 0);
    for _ in 0..3000 {
        let (mut edges, mut slots, mut data) = parts();
        let (mut r, mut t) = (4, 2);
        let (at, value) = (rng.usize(..12), if rng.bool() { rng.u32(..20) } else { u32::MAX - rng.u32(..2) });
        match rng.u8(..8) {
            0 => edges[at].0 = value,
            1 => slots[at] = value,
            2 => data[at] = value,
            3 => edges.truncate(at),
            4 => slots.truncate(at),
            5 => data.truncate(at),
            6 => r = value as usize,
            _ => t = value as usize,
        }
        match Layout::from_parts(r, t, edges, slots, data) {
            Err(_) => invalid += 1,
            Ok(layout) if layout.verify().is_err() => fragile += 1,
            Ok(layout) => survives_every_loss(&layout, &stripe(&layout), &mut Vec::new()),
        }
    }
    assert!(invalid > 0 && fragile > 0);
}

#[test]
fn usable_space_is_limited_by_the_small_disks() {
    let layout = layout(4, 2, 2);
    assert_eq!(usable_bytes(&layout, &[100; 4]), 200);
    assert_eq!(usable_bytes(&layout, &[100, 100, 900, 900]), 200);
    assert_eq!(usable_bytes(&layout, &[100, 100, 100, 100, 900]), 266);
    assert_eq!(usable_bytes(&layout, &[50, 50, 100, 100, 100]), 200);
    assert_eq!(usable_bytes(&layout, &[100; 3]), 0);
    assert_eq!(usable_bytes(&layout, &[u64::MAX; 4]), u64::MAX);
}
