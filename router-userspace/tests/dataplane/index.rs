//! The index in user space, where it can be large and its steps can be counted.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use afsp_proto::{Port, PortSet};
use interest::{Bound, Hyperbox, Scalar, Space, SpaceExt};
use rand::prelude::*;
use router_common::Word;
use router_common::index::{Block, Line, Page, Pages};
use router_common::search::{Outcome, Roots};
use router_index::{Arena, Index, IndexRoot, OwnedPage, search};

use crate::model::{Boxes, Model, Subscriptions};
use crate::seeded;

struct Rig {
    space: Space,
    arena: Arena,
    roots: Arc<Roots>,
    interested: Word,
    index: Index,
}

impl Rig {
    fn new(space: &Space, arena: Arena) -> Self {
        let (roots, interested) = (Arc::from(bytemuck::zeroed_box::<Roots>()), Word::default());
        let index = Index::new(space);
        Self { space: space.clone(), arena, roots, interested, index }
    }

    fn update(
        &mut self,
        added: &[(Port, Hyperbox)],
        removed: &[(Port, Hyperbox)],
    ) -> io::Result<()> {
        self.index.update(
            &mut self.arena,
            IndexRoot { roots: &self.roots, interested: &self.interested },
            added,
            removed,
        )
    }

    /// The ports, how that is known, and the nodes and entries that were visited.
    fn search(&self, payload: &[u8]) -> (PortSet, Outcome, u32) {
        let (pages, format) = (Counting(&self.arena, Cell::new(0)), self.space.format());
        let (ports, outcome) =
            search(&pages, format, &self.roots, payload, self.interested.ports());
        // A visit reads the parent's block and the child's.
        (ports, outcome, pages.1.get().div_ceil(2))
    }
}

struct Counting<'a>(&'a Arena, Cell<u32>);

impl Pages for Counting<'_> {
    fn block(&self, line: Line) -> Option<&Block> {
        self.1.update(|count| count + 1);
        self.0.block(line)
    }
}

#[test]
fn it_agrees_with_a_scan_while_boxes_come_and_go() {
    let (mut exact, mut partial) = (0, 0);
    for seed in 0..120 {
        let rng = &mut seeded(seed);
        let model = Model::random(rng);
        let space = Space::parse(&model.space_file())
            .unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        let (mut rig, mut subscriptions) =
            (Rig::new(&space, Arena::on_heap()), Subscriptions::default());
        let empty = rig.arena.bytes_in_use();
        for (count, share) in [(3, 0.0), (60, 0.3), (700, 0.1), (200, 0.5), (0, 0.9), (0, 1.0)] {
            let (added, removed) = subscriptions.churn(&model, &space, 64, count, share, rng);
            rig.update(&added, &removed).unwrap();
            for _ in 0..25 {
                let payload = model.random_payload(rng);
                let (wanted, (ports, outcome, _)) =
                    (subscriptions.scan(&model, &payload), rig.search(&payload));
                assert_eq!(wanted - ports, PortSet::EMPTY, "seed {seed}: lost");
                if outcome != Outcome::TooCostly {
                    assert_eq!(ports, wanted, "seed {seed}");
                    exact += 1;
                    partial += usize::from(!wanted.is_empty() && wanted != rig.interested.ports());
                }
            }
        }
        assert_eq!(rig.arena.bytes_in_use(), empty, "seed {seed}: memory was not given back");
    }
    assert!(
        exact > 17_900 && partial > 5_000,
        "{exact} exact answers, {partial} of them for some ports only"
    );
}

/// A lookup has its own rules for where records are, and must never differ from a walk.
#[test]
fn damaged_dis_bundles_go_where_a_walk_over_their_records_says() {
    let (dis, rng) = (Space::load("dis").unwrap(), &mut seeded(3));
    let mut rig = Rig::new(&dis, Arena::on_heap());
    let boxes = Boxes::from_iter(
        (0..8).map(|n| (Port(n), Hyperbox::new([Bound::new(4, n.into(), n.into())]))),
    );
    rig.update(&boxes, &[]).unwrap();
    let mut unread = 0;
    for _ in 0..40_000 {
        let mut payload = Vec::new();
        for _ in 0..rng.random_range(1..5) {
            let (kind, least) =
                *[(1, 144), (2, 96), (26, 36), (67, 72), (72, 32)].choose(rng).unwrap();
            let parts = if matches!(kind, 1 | 67) { rng.random_range(0..3) } else { 0 };
            let mut pdu = vec![0; least + 16 * usize::from(parts)];
            let length = pdu.len() as u16 + if rng.random_bool(0.05) { 72 } else { 0 };
            (pdu[0], pdu[2], pdu[17], pdu[19]) = (7, kind, rng.random_range(0..12), parts);
            pdu[8..10].copy_from_slice(&length.to_be_bytes());
            if rng.random_bool(0.1) {
                pdu[*[0, 2, 9, 19].choose(rng).unwrap()] = *[0, 1, 8, 72, 144].choose(rng).unwrap();
            }
            payload.extend(pdu);
            if rng.random_bool(0.1) {
                payload.resize(payload.len().next_multiple_of(8) + 8 * rng.random_range(0..2), 0);
            }
        }
        let records = dis.records(&payload);
        let wants = |hyperbox: &Hyperbox| {
            let mut keys = records.iter().flatten();
            records.is_none() || keys.any(|keys| hyperbox.matches(|n| keys[usize::from(n)]))
        };
        let wanted = boxes.iter().filter(|it| wants(&it.1)).map(|it| it.0).collect::<PortSet>();
        assert_eq!(rig.search(&payload).0, wanted, "{payload:02x?}");
        unread += usize::from(records.is_none());
    }
    assert!((2_000..20_000).contains(&unread), "{unread}");
}

fn plane() -> Space {
    Space::parse("name = 'plane'\nbyte-order = 'big'\n[dimensions]\nx = 'f64'\ny = 'f64'\n[record]\nfields = { x = 0, y = 8 }").unwrap()
}

fn rectangle([x, y]: [f64; 2], sides: [f64; 2]) -> Hyperbox {
    let bound = |dimension, low: f64, side: f64| {
        Bound::new(dimension, Scalar::F64.key(low), Scalar::F64.key(low + side))
    };
    Hyperbox::new([bound(0, x, sides[0]), bound(1, y, sides[1])])
}

fn point(at: [f64; 2]) -> Vec<u8> {
    at.map(f64::to_be_bytes).concat()
}

#[test]
fn a_search_takes_about_as_many_steps_among_many_boxes_as_among_few() {
    type Shape = fn(usize, usize, &mut dyn Rng) -> ([f64; 2], [f64; 2]);
    fn anywhere(rng: &mut dyn Rng) -> [f64; 2] {
        [(); 2].map(|()| rng.random_range(-1e6..1e6))
    }
    let shapes: [(&str, Shape); 6] = [
        ("scattered", |_, count, rng| (anywhere(rng), [1e6 / (count as f64).sqrt(); 2])),
        ("sorted", |n, _, _| ([n as f64, 0.0], [0.5; 2])),
        ("clustered", |n, _, rng| {
            (anywhere(rng).map(|side| (n % 7) as f64 * 1e9 + side), [100.0; 2])
        }),
        ("of every scale", |_, _, rng| {
            let scale = 2f64.powf(rng.random_range(-300.0..300.0));
            ([scale, -scale], [scale / 1e4; 2])
        }),
        ("overlapping", |_, _, rng| (anywhere(rng), [5e5; 2])),
        ("tiny among strips", |n, _, rng| {
            (anywhere(rng), if n % 100 == 0 { [2e6, 1.0] } else { [1.0; 2] })
        }),
    ];
    for (name, shape) in shapes {
        let [few, many] = [1_000, 64_000].map(|count| {
            let (mut rig, rng) = (Rig::new(&plane(), Arena::on_heap()), &mut seeded(1));
            let shapes: Vec<_> = (0..count).map(|n| shape(n, count, rng)).collect();
            let boxes: Boxes = shapes
                .iter()
                .zip((0..8).cycle())
                .map(|(&(at, sides), port)| (Port(port), rectangle(at, sides)))
                .collect();
            rig.update(&boxes, &[]).unwrap();
            let steps = (0..count).step_by(count / 500).map(|n| {
                let (ports, outcome, steps) = rig.search(&point(shapes[n].0));
                assert!(ports.contains(boxes[n].0) && outcome == Outcome::Exact, "{name}");
                steps
            });
            steps.sum::<u32>() / 500
        });
        println!("{name}: {few} steps, then {many}");
        assert!(many <= 3 * few + 4 && many < 50, "{name}: {few} steps, then {many}");
    }
}

/// An arena of one page, which another can share.
fn one_page(page: &Arc<Page>) -> Arena {
    let page = page.clone();
    Arena::new(Box::new(move |number| match number {
        0 => Ok(Box::new(page.clone()) as OwnedPage),
        _ => Err(io::ErrorKind::OutOfMemory.into()),
    }))
}

#[test]
fn a_search_during_changes_misses_nothing() {
    let (page, done) = (Arc::from(bytemuck::zeroed_box::<Page>()), AtomicBool::new(false));
    // The reader's own index is never searched: it only makes its arena take the page.
    let mut reader = Rig::new(&plane(), one_page(&page));
    reader.update(&[(Port(0), rectangle([0.0; 2], [1.0; 2]))], &[]).unwrap();
    let mut writer = Rig::new(&plane(), one_page(&page));
    let rng = &mut seeded(2);
    let centres: Vec<_> = (0..3000).map(|_| [(); 2].map(|()| rng.random_range(0.0..1e4))).collect();
    let around = |n: usize, rng: &mut dyn Rng| {
        (
            Port((n % 4) as u8),
            rectangle(centres[n].map(|side| side - rng.random_range(0.0..20.0)), [20.0; 2]),
        )
    };
    let mut boxes: Boxes = (0..centres.len()).map(|n| around(n, rng)).collect();
    writer.update(&boxes, &[]).unwrap();

    let (roots, centres, done) = (writer.roots.clone(), &centres, &done);
    std::thread::scope(|scope| {
        let reading = scope.spawn(move || {
            let mut exact = 0;
            for (n, &centre) in
                centres.iter().enumerate().cycle().take_while(|_| !done.load(Ordering::Relaxed))
            {
                let (ports, outcome) = search(
                    &reader.arena,
                    reader.space.format(),
                    &roots,
                    &point(centre),
                    PortSet(0b1111),
                );
                assert!(ports.contains(Port((n % 4) as u8)), "box {n} was missed");
                exact += usize::from(outcome == Outcome::Exact);
            }
            exact
        });
        for _ in 0..20 {
            // A crowd that comes and goes makes leaves split and subtrees be rebuilt.
            let crowd: Boxes = (0..4000).map(|_| around(rng.random_range(0..50), rng)).collect();
            for (added, removed) in [(&crowd[..], &[][..]), (&[], &crowd)] {
                writer.update(added, removed).unwrap();
                for (n, old) in boxes.iter_mut().enumerate() {
                    let old = [std::mem::replace(old, around(n, rng)), old.clone()];
                    writer.update(&old[1..], &old[..1]).unwrap();
                }
            }
        }
        done.store(true, Ordering::Relaxed);
        assert!(reading.join().unwrap() > 1000);
    });
}

#[test]
fn out_of_memory_it_forwards_everything_to_those_who_want_anything() {
    let mut rig = Rig::new(&plane(), one_page(&Arc::from(bytemuck::zeroed_box::<Page>())));
    let boxes: Boxes =
        (0..70_000).map(|n| (Port(3), rectangle([n.into(), 0.0], [0.5; 2]))).collect();
    assert_eq!(rig.update(&boxes, &[]).unwrap_err().kind(), io::ErrorKind::OutOfMemory);
    rig.update(&[(Port(5), rectangle([0.0; 2], [1.0; 2]))], &[]).unwrap();
    assert_eq!(rig.search(&point([-1.0; 2])).0, PortSet::from(Port(3)) | Port(5));
    rig.update(&[], &boxes).unwrap();
    assert_eq!(rig.search(&point([-1.0; 2])).0, Port(5).into());
}
