//! The parts that run in user space: `cargo bench -p bench`.

#![allow(missing_docs, reason = "criterion's macros make public functions")]

use std::hint::black_box;
use std::num::NonZeroUsize;

use bench::local_index::LocalIndex;
use bench::workload::{Shape, Workload};
use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use interest::{BoxMap, Cost, Filter, Space, simplify};

fn index(criterion: &mut Criterion) {
    for (shape, size) in [Shape::Disjoint, Shape::Clustered, Shape::Eight]
        .into_iter()
        .flat_map(|shape| [(shape, 10_000), (shape, 1_000_000)])
    {
        let workload = Workload::new(shape, size, 1 << 18);
        let mut index = LocalIndex::new(&workload.boxes).unwrap();
        let mut group = criterion.benchmark_group(format!("{shape:?}"));
        let mut payloads = workload.payloads.iter().cycle();
        group.bench_function(BenchmarkId::new("search", size), |bencher| {
            bencher.iter(|| index.search(payloads.next().unwrap()))
        });
        let mut boxes = workload.boxes.chunks(1).cycle().step_by(7919);
        group.bench_function(BenchmarkId::new("remove and add", size), |bencher| {
            bencher.iter(|| {
                let member = boxes.next().unwrap();
                index.update(&[], member).and_then(|()| index.update(member, &[])).unwrap();
            });
        });
    }
}

fn algebra(criterion: &mut Criterion) {
    let dis = Space::load("dis").unwrap();
    let text = "force = 1 and (near(36.0, -122.99, 5km) or not pdu in 1..3)";
    criterion.bench_function("parse a filter", |bencher| {
        bencher.iter(|| Filter::parse(black_box(text), &dis))
    });

    let boxes: Vec<_> = Workload::new(Shape::Clustered, 100_000, 0)
        .boxes
        .into_iter()
        .map(|wanted| wanted.1)
        .collect();
    let (map, mut each): (BoxMap<()>, _) = (boxes.iter().cloned().collect(), boxes.iter().cycle());
    criterion.bench_function("find a container among 100,000", |bencher| {
        bencher.iter(|| map.covers(each.next().unwrap()))
    });

    let to = NonZeroUsize::new(1000).unwrap();
    let mut group = criterion.benchmark_group("Fast-PNN");
    group.sample_size(10).bench_function("100,000 to 1,000", |bencher| {
        bencher.iter(|| simplify(&dis, boxes.iter().cloned(), to, &Cost::Volume))
    });
}

criterion_group!(benches, index, algebra);
criterion_main!(benches);
