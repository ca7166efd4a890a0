//! Checks on codes that use nothing of the library's own graph algorithms.

use peelfs::code::{Layout, Plan};

/// Random data, encoded. Every check of the graph, vertex 0's too, is asserted to hold.
pub fn stripe(layout: &Layout) -> Vec<[u8; 8]> {
    let mut rng = fastrand::Rng::with_seed(7);
    let mut cells: Vec<[u8; 8]> = (0..layout.n()).map(|_| rng.u64(..).to_le_bytes()).collect();
    let before = cells.clone();
    layout.encode(&mut cells);
    assert!(layout.data_cells().iter().all(|&cell| cells[cell as usize] == before[cell as usize]));
    let mut sums = vec![0; 2 * layout.n() + 1];
    for (&(u, v), &cell) in layout.edges().iter().zip(&cells) {
        sums[u as usize] ^= u64::from_le_bytes(cell);
        sums[v as usize] ^= u64::from_le_bytes(cell);
    }
    assert!(sums.iter().all(|&sum| sum == 0), "a check does not XOR to zero");
    cells
}

/// Destroys the lost cells, and asserts that peeling brings back their bytes.
pub fn assert_peels(layout: &Layout, stripe: &[[u8; 8]], lost: &[u32]) -> Plan {
    let mut damaged = stripe.to_vec();
    lost.iter().for_each(|&cell| damaged[cell as usize] = [0xEE; 8]);
    let plan = layout.decode(&mut damaged, lost).unwrap();
    assert!(damaged == stripe, "wrong bytes after losing {lost:?}");
    assert!(plan.steps.iter().all(|step| step.helpers.len() <= layout.r()), "too many helpers for {lost:?}");
    plan
}

/// The paper's own test: whether the ends of `cell` are joined by a path of at most `limit` of the `others`.
pub fn has_detour(layout: &Layout, cell: u32, others: &[u32], limit: usize) -> bool {
    let (start, goal) = layout.edges()[cell as usize];
    let mut distance = vec![usize::MAX; 2 * layout.n() + 1];
    distance[start as usize] = 0;
    for steps in 0..limit {
        let mut grew = false;
        for &other in others.iter().filter(|&&other| other != cell) {
            let (u, v) = layout.edges()[other as usize];
            for (from, to) in [(u as usize, v as usize), (v as usize, u as usize)] {
                if distance[from] == steps && distance[to] == usize::MAX {
                    (distance[to], grew) = (steps + 1, true);
                }
            }
        }
        if !grew {
            break;
        }
    }
    distance[goal as usize] != usize::MAX
}
