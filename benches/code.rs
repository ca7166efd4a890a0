//! Encoding, peeling, planning and hashing on one core. Throughput is in bytes of data, or of cells rebuilt.

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use peelfs::code::Layout;

const BLOCK: usize = 16 << 10;

fn layouts() -> impl Iterator<Item = (String, Layout)> {
    [(6, 2, 4), (8, 3, 3), (14, 4, 4), (24, 4, 6)].into_iter().map(|(disks, t, r)| {
        (format!("{disks} disks t={t} r={r}"), Layout::for_disks(disks, Some(t), Some(r)).unwrap())
    })
}

fn stripe(layout: &Layout) -> Vec<Vec<u8>> {
    let mut stripe = vec![vec![0; BLOCK]; layout.n()];
    stripe.iter_mut().for_each(|cell| fastrand::fill(cell));
    layout.encode(&mut stripe);
    stripe
}

fn encoding(c: &mut Criterion) {
    let mut group = c.benchmark_group("encode");
    for (name, layout) in layouts() {
        let mut stripe = stripe(&layout);
        group.throughput(Throughput::Bytes((layout.k() * BLOCK) as u64));
        group.bench_function(name, |b| b.iter(|| layout.encode(black_box(&mut stripe))));
    }
}

fn peeling(c: &mut Criterion) {
    let mut group = c.benchmark_group("peel");
    for (name, layout) in layouts() {
        let mut stripe = stripe(&layout);
        for slots in [1, layout.t()] {
            let lost: Vec<u32> = (0..slots).flat_map(|slot| layout.cells_in_slot(slot)).copied().collect();
            group.throughput(Throughput::Bytes((lost.len() * BLOCK) as u64));
            group.bench_function(format!("{name}, {slots} lost"), |b| {
                b.iter(|| layout.decode(black_box(&mut stripe), &lost).unwrap())
            });
        }
    }
}

fn planning(c: &mut Criterion) {
    let mut group = c.benchmark_group("plan");
    for (name, layout) in layouts() {
        let lost: Vec<u32> = (0..layout.t()).flat_map(|slot| layout.cells_in_slot(slot)).copied().collect();
        let mut wanted = lost.chunks(1).cycle();
        group.bench_function(format!("{name}, one cell of t slots"), |b| {
            b.iter(|| layout.plan(&lost, wanted.next().unwrap(), &|_| 1))
        });
        let slot = layout.cells_in_slot(0);
        group.bench_function(format!("{name}, a whole slot"), |b| b.iter(|| layout.plan(slot, slot, &|_| 1)));
    }
}

fn hashing(c: &mut Criterion) {
    let mut block = vec![0; BLOCK];
    fastrand::fill(&mut block);
    let mut group = c.benchmark_group("hash");
    group.throughput(Throughput::Bytes(BLOCK as u64));
    group.bench_function("keyed BLAKE3 of a block", |b| b.iter(|| blake3::keyed_hash(&[7; 32], black_box(&block))));
}

criterion_group!(benches, encoding, peeling, planning, hashing);
criterion_main!(benches);
