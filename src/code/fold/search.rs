//! Anneals the wiring, shifts and slots of a cyclic layout until any t slots form a forest.
//!
//! The energy is the number of independent cycles, summed over one set of t slots from each rotation. Once it is
//! zero, the same moves look for a layout that rebuilds a slot from fewer reads.

use fastrand::Rng;

use super::cyclic::{CyclicShape, Orbit};
use crate::code::construct::skeleton::Skeleton;
use crate::code::forest::Forest;
use crate::code::graph::Edge;

/// How many moves to try for each orbit: to reach a valid layout, and then to lower its reads.
const ANNEALING: usize = 15_000;
const POLISHING: usize = 2_000;

/// The chance of accepting one more cycle, at the first move and at the last.
const HOT: f64 = 0.02;
const COLD: f64 = 0.002;

/// The orbits of a layout of this shape, if this seed finds one.
pub fn search(shape: CyclicShape, seed: u64) -> Option<Vec<Orbit>> {
    let mut search = FoldSearch::new(shape, seed);
    let moves = ANNEALING * search.orbits.len();
    for step in 0..moves {
        if search.energy == 0 {
            return Some(search.polish());
        }
        let heat = HOT + (COLD - HOT) * step as f64 / moves as f64;
        let mut slack = 0;
        while search.rng.f64() < heat {
            slack += 1;
        }
        search.try_move(slack);
    }
    None
}

struct FoldSearch {
    shape: CyclicShape,
    rng: Rng,
    orbits: Vec<Orbit>,
    /// The orbits from this one on are the wiring. Those before are the trees, which need no shifts.
    first_wire: usize,
    /// The cells of each slot, in the order of their orbits.
    slots: Vec<Vec<Edge>>,
    /// Sets of t slots with their cycles. Those with cycles come first.
    losses: Vec<(Vec<u32>, u32)>,
    energy: u32,
    forest: Forest,
}

impl FoldSearch {
    fn new(shape: CyclicShape, seed: u64) -> FoldSearch {
        let mut rng = Rng::with_seed(seed);
        let Skeleton { tree, wiring, vertices } = Skeleton::new(shape.r, shape.t, shape.roots);
        let first_wire = tree.len();
        let mut orbits: Vec<Orbit> =
            tree.into_iter().chain(wiring).map(|ends| Orbit { ends, shift: 0, slot: rng.u32(..shape.width) }).collect();
        orbits[first_wire..].iter_mut().for_each(|orbit| orbit.shift = rng.u32(..shape.order));
        let slots = vec![vec![(0, 0); orbits.len() * (shape.order / shape.width) as usize]; shape.width as usize];
        let losses = rotation_classes(shape.width, shape.t).into_iter().map(|set| (set, 0)).collect();
        let forest = Forest::new(vertices * shape.order as usize);
        let mut search = FoldSearch { shape, rng, orbits, first_wire, slots, losses, energy: 0, forest };
        for index in 0..search.orbits.len() {
            search.set(index, search.orbits[index]);
        }
        search.measure(u32::MAX);
        search
    }

    fn set(&mut self, index: usize, orbit: Orbit) {
        self.orbits[index] = orbit;
        let (width, per_slot) = (self.shape.width as usize, (self.shape.order / self.shape.width) as usize);
        for (i, (edge, slot)) in self.shape.cells(orbit).enumerate() {
            self.slots[slot as usize][index * per_slot + i / width] = edge;
        }
    }

    /// Takes on the energy of the present orbits, unless it is above `limit`. Most moves fail within a few sets.
    fn measure(&mut self, limit: u32) -> bool {
        let mut energy = 0;
        let mut fatal = Vec::new();
        for (index, (set, _)) in self.losses.iter().enumerate() {
            self.forest.truncate(0);
            let mut cycles = 0;
            for &slot in set {
                cycles += self.slots[slot as usize].iter().filter(|&&edge| !self.forest.add(edge)).count() as u32;
            }
            energy += cycles;
            if energy > limit {
                return false;
            }
            if cycles > 0 {
                fatal.push(index);
            }
        }
        for (front, index) in fatal.into_iter().enumerate() {
            self.losses.swap(front, index);
        }
        self.energy = energy;
        true
    }

    /// Makes a random change, and keeps it if it adds at most `slack` to the energy. Returns how to undo it.
    fn try_move(&mut self, slack: u32) -> Option<[(usize, Orbit); 2]> {
        let count = self.orbits.len() as u32;
        let i = self.rng.u32(..count) as usize;
        let j = self.rng.u32(self.first_wire as u32..count) as usize;
        let undo = [(j, self.orbits[j]), (i, self.orbits[i])];
        let [(_, mut other), (_, mut orbit)] = undo;
        let (slot, shift) = (self.rng.u32(..self.shape.width), self.rng.u32(..self.shape.order));
        match self.rng.u32(..4) {
            _ if i < self.first_wire => orbit.slot = slot,
            0 => orbit.slot = slot,
            1 => orbit.shift = shift,
            2 => (orbit.slot, orbit.shift) = (slot, shift),
            _ if i == j => return None,
            _ => {
                if self.shape.t.is_multiple_of(2) && self.rng.bool() {
                    orbit = self.reversed(orbit);
                }
                // The far ends trade places, and each keeps the slots that it had.
                let order = self.shape.order;
                let turn = order + orbit.slot - other.slot;
                (orbit.ends.1, other.ends.1) = (other.ends.1, orbit.ends.1);
                (orbit.shift, other.shift) = ((other.shift + turn) % order, (orbit.shift + 2 * order - turn) % order);
            }
        }
        self.set(j, other);
        self.set(i, orbit);
        if orbit != undo[1].1 && self.measure(self.energy + slack) {
            return Some(undo);
        }
        undo.into_iter().for_each(|(index, orbit)| self.set(index, orbit));
        None
    }

    /// An orbit's cells, described from its other end.
    fn reversed(&self, Orbit { ends: (a, b), shift, slot }: Orbit) -> Orbit {
        let back = (self.shape.order - shift) % self.shape.order;
        Orbit { ends: (b, a), shift: back, slot: (slot + back) % self.shape.width }
    }

    /// Wanders among valid layouts, never to one that takes more reads.
    fn polish(mut self) -> Vec<Orbit> {
        let mut fewest = self.reads();
        for _ in 0..POLISHING * self.orbits.len() {
            if let Some(undo) = self.try_move(0) {
                match self.reads() {
                    reads if reads <= fewest => fewest = reads,
                    _ => undo.into_iter().for_each(|(index, orbit)| self.set(index, orbit)),
                }
            }
        }
        self.orbits
    }

    fn reads(&self) -> usize {
        self.shape.reads(&self.orbits)
    }
}

/// One set of `size` slots from each class of sets that differ by a rotation: the first in dictionary order.
fn rotation_classes(width: u32, size: usize) -> Vec<Vec<u32>> {
    let mut sets = vec![vec![0]];
    for last in 0..size - 1 {
        let extend =
            |set: &Vec<u32>| (set[last] + 1..width).map(|slot| [&set[..], &[slot]].concat()).collect::<Vec<_>>();
        sets = sets.iter().flat_map(extend).collect();
    }
    sets.retain(|set| {
        (1..size).all(|start| {
            (0..size).map(|i| (set[(start + i) % size] + width - set[start]) % width).ge(set.iter().copied())
        })
    });
    sets
}
