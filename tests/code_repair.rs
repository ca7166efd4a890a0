//! Decodes real bytes after losses, and holds the planner to what it promises.

use peelfs::code::Layout;

#[test]
fn two_lost_disks_are_recovered_on_every_count_of_disks() {
    let mut rng = fastrand::Rng::with_seed(1);
    for r in 1..30 {
        let layout = Layout::for_disks(r + 6, Some(2), Some(r)).unwrap();
        layout.verify().unwrap();
        assert_eq!(layout.k() * (r + 2), layout.n() * r);
        let mut stripe: Vec<Vec<u8>> = (0..layout.n()).map(|_| rng.u64(..).to_le_bytes().to_vec()).collect();
        layout.encode(&mut stripe);
        for slot in 1..layout.width() {
            let lost = [layout.cells_in_slot(0), layout.cells_in_slot(slot)].concat();
            let mut damaged = stripe.clone();
            lost.iter().for_each(|&cell| damaged[cell as usize].fill(0));
            let plan = layout.decode(&mut damaged, &lost).unwrap();
            assert!(plan.steps.iter().all(|step| step.helpers.len() <= r));
            assert_eq!(damaged, stripe);
        }
    }
}
