//! What PDUs do to the picture.

use std::array::from_fn;
use std::collections::BTreeMap;

use dead_reckoning::batch::Quaternion;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::protocol::{Viewer, WorkerCore};
use crate::{Counters, Event, Own};

fn driving(entity: u16, east: f64, speed: f32) -> Report {
    Report { velocity: [0.0, speed, 0.0], ..parked(entity, east) }
}

fn own(radius: f64, proximity: f64) -> Own {
    Own { id: id(999), position: parked(0, 0.0).position, radius, proximity, ..Own::default() }
}

fn numbers(entities: &[Entity]) -> Vec<u16> {
    entities.iter().map(|it| it.id.entity).collect()
}

#[test]
fn frames_agree_with_a_plain_map_of_reports_in_all_nine_algorithms() {
    let mut random = ChaCha8Rng::seed_from_u64(2);
    let (mut rig, mut map) = (Rig::with([]), BTreeMap::new());
    let far = Own { position: parked(0, 9000.0).position, ..own(0.0, 0.0) };
    let view = View { own: vec![own(0.0, 0.0), far], range: 4000.0, ..geocentric_view() };
    for second in (0..40).map(f64::from) {
        for _ in 0..400 {
            // Few shards, so that each has many blocks.
            let number = random.random_range(1..=3);
            let id = EntityId { site: random.random_range(0..900), ..id(number) };
            let east = random.random_range(-5e3..15e3);
            let mut vector = |most: f32| from_fn(|_| random.random_range(-most..most));
            let report = Report {
                id,
                heard: second,
                velocity: vector(300.0),
                acceleration: vector(20.0),
                orientation: vector(1.5),
                angular_velocity: vector(2.0),
                algorithm: random.random_range(1..=9),
                ..parked(0, east)
            };
            rig.hear(second, &report.write());
            map.insert(id, report);
        }
        let now = second + 0.75;
        map.retain(|_, it| now - it.heard < 12.0);
        let states =
            map.values().map(|it| (it.id, it.state().after(it.algorithm(), now - it.heard)));
        let is_near = |at| view.own.iter().any(|own| distance(own.position, at) < view.range);
        let wanted = Vec::from_iter(states.filter(|(_, state)| is_near(state.position)));
        let found = rig.frame(now, &view);
        assert!(found.len() > 200 && found.iter().map(|it| it.id).eq(wanted.iter().map(|it| it.0)));
        for (entity, (_, state)) in found.iter().zip(wanted) {
            assert!(distance(entity.position, state.position) < 1e-3, "{entity:?} {state:?}");
            let angles = [entity.orientation.map(f64::from), state.orientation];
            let [found, wanted] = angles.map(|it| Quaternion::new(it).axes());
            assert!((0..3).all(|n| distance(found[n], wanted[n]) < 1e-5), "{entity:?} {state:?}");
        }
    }
    assert!(rig.0.counters.timed_out > 1000);
}

#[test]
fn a_correction_is_spread_over_the_smoothing_time_and_a_jump_is_not() {
    let mut rig = Rig::with([driving(1, 0.0, 10.0), driving(2, 0.0, 10.0)]);
    rig.hear(1.0, &[driving(1, 18.0, 10.0).write(), driving(2, 5000.0, 10.0).write()].concat());
    let mut east =
        |now| rig.frame(now, &geocentric_view()).iter().map(|it| it.position[1]).collect();
    let path: [Vec<f64>; 4] = [1.0, 1.25, 1.5, 2.0].map(&mut east);
    assert_eq!(path, [[10.0, 5000.0], [16.5, 5002.5], [23.0, 5005.0], [28.0, 5010.0]]);
}

#[test]
fn entities_time_out_freeze_and_deactivate() {
    let frozen = Report { appearance: 1 << 21, ..driving(3, 7.0, 10.0) };
    let mut rig = Rig::with([driving(1, 0.0, 10.0), parked(2, 0.0), frozen, parked(4, 0.0)]);
    let gone = Report { appearance: 1 << 23, stamp: 2000, position: [0.0; 3], ..parked(4, 0.0) };
    rig.hear(1.0, &gone.write());
    rig.hear(1.1, &Report { stamp: 1000, ..parked(4, 0.0) }.write());
    let frames = [11.0, 13.5, 143.0, 145.0].map(|now| rig.frame(now, &geocentric_view()));
    assert_eq!(frames.each_ref().map(|it| numbers(it)), [&[1, 2, 3][..], &[2, 3], &[2, 3], &[]]);
    assert_eq!(frames[2][1].position[1], 7.0);
    assert_eq!((rig.0.counters.timed_out, rig.0.counters.overtaken), (3, 1));
}

#[test]
fn the_two_time_outs_are_independent() {
    for (timeout, parked_timeout, left) in [(300, 144, 1), (12, 200, 2)] {
        let [timeout, parked_timeout] = [timeout, parked_timeout].map(Duration::from_secs);
        let mut rig = Rig(Store::new(Timing { timeout, parked_timeout, ..Timing::default() }));
        rig.hear(0.0, &[driving(1, 0.0, 1.0).write(), parked(2, 0.0).write()].concat());
        assert_eq!(numbers(&rig.frame(150.0, &geocentric_view())), [left]);
    }
}

#[test]
fn a_deactivated_entity_comes_back_with_a_replay_but_not_with_a_late_copy() {
    let mut rig = Rig::with([parked(1, 0.0)]);
    rig.hear(2.0, &Report { appearance: 1 << 23, stamp: 2000, ..parked(1, 0.0) }.write());
    assert_eq!(rig.frame(140.0, &geocentric_view()), []);
    rig.0.merge(parked(1, 0.0));
    assert_eq!((rig.frame(141.0, &geocentric_view()).len(), rig.0.count(Shards::ALL)), (0, 0));
    rig.hear(142.0, &parked(1, 0.0).write());
    assert_eq!(numbers(&rig.frame(142.0, &geocentric_view())), [1]);
}

#[test]
fn a_duplicate_sets_nothing_back_but_a_paused_simulators_heartbeat_does() {
    let report = Report { stamp: 80, ..driving(1, 0.0, 10.0) };
    let mut rig = Rig::with([report]);
    for (heard, east) in [(0.5, 15.0), (5.0, 10.0), (10.0, 10.0), (15.0, 10.0)] {
        rig.hear(heard, &report.write());
        assert_eq!(rig.frame(heard + 1.0, &geocentric_view())[0].position[1], east);
    }
}

#[test]
fn an_entity_keeps_its_description_whether_that_or_an_update_comes_first() {
    let full =
        Report { marking: *b"TANK 1\0\0\0\0\0", force: 2, stamp: 80, ..driving(1, 0.0, 10.0) };
    let moved = Report { stamp: 90, appearance: 8, ..driving(1, 100.0, 1.0) }.write();
    let mut update = [&moved[..20], &moved[36..88]].concat();
    (update[2], update[9]) = (67, 72);

    let [mut owner, mut copied_early, mut copied_late] =
        [Rig::with([full]), Rig::with([]), Rig::with([])];
    for rig in [&mut owner, &mut copied_early, &mut copied_late] {
        rig.hear(5.0, &update);
    }
    copied_early.0.merge(full);
    copied_late.0.merge(owner.0.report(id(1)).unwrap());
    for mut rig in [owner, copied_early, copied_late] {
        let Entity { position, marking, force, appearance, .. } =
            rig.frame(7.0, &geocentric_view())[0];
        assert_eq!((position[1], marking, force, appearance), (102.0, full.marking, 2, 8));
    }
}

#[test]
fn bad_pdus_are_counted_and_harm_no_other_entity() {
    let bystanders = || {
        (0..100)
            .map(|site| Report { id: EntityId { site, ..id(1) }, ..driving(1, site.into(), 3.0) })
    };
    let (mut rig, victim) = (Rig::with(bystanders()), bystanders().nth(50).unwrap());
    for bad in [f64::NAN, f64::INFINITY, 1e300, 0.0] {
        rig.hear(0.5, &Report { position: [bad; 3], ..victim }.write());
    }
    (0..144).for_each(|length| rig.hear(0.5, &parked(7, 0.0).write()[..length]));
    for (bad, algorithm) in [f32::NAN, f32::NEG_INFINITY, 1e30].into_iter().zip([4, 8, 2]) {
        let [velocity, acceleration, orientation, angular_velocity] = [[bad; 3]; 4];
        let id = EntityId { site: 1000, ..id(1) };
        let rates = Report { velocity, acceleration, orientation, angular_velocity, ..victim };
        rig.hear(0.5, &Report { id, algorithm, ..rates }.write());
    }
    let view = View { coordinates: Coordinates::Utm, ..View::default() };
    let (found, wanted) = (rig.frame(1.0, &view), Rig::with(bystanders()).frame(1.0, &view));
    assert_eq!(found[..100], wanted);
    assert!(found.len() == 101 && distance(found[100].position, found[47].position) < 0.01);
    let Counters { absurd_positions, absurd_rates, truncated, .. } = rig.0.counters;
    assert_eq!((absurd_positions, absurd_rates, truncated), (4, 3, 144));
}

#[test]
fn a_wrong_length_hides_no_entity_of_its_bundle() {
    for length in [0_u16, 100, 288, 9999] {
        let mut bundle = [1, 2, 3].map(|it| parked(it, 0.0).write()).concat();
        bundle[8..10].copy_from_slice(&length.to_be_bytes());
        let mut rig = Rig::with([]);
        rig.hear(0.0, &bundle);
        assert_eq!(numbers(&rig.frame(0.0, &geocentric_view())), [1, 2, 3], "{length}");
    }
}

#[test]
fn contacts_are_found_also_between_two_frames() {
    let shell = driving(3, -1000.0, 1020.0);
    let mut rig =
        Rig::with([parked(1, 90.0), parked(2, 4.0), shell, parked(4, 101.0), parked(999, 0.0)]);
    let other = Own { position: parked(0, 100.0).position, ..own(2.0, 20.0) };
    let view = View { own: vec![own(5.0, 100.0), other], range: 500.0, ..geocentric_view() };
    let frame = rig.frame(1.0, &view);
    let contacts = Vec::from_iter(frame.iter().map(|it| (it.id.entity, it.near, it.touching)));
    assert_eq!(contacts, [(1, 0b11, 0), (2, 0b01, 0b01), (3, 0b01, 0b01), (4, 0b10, 0b10)]);
}

#[test]
fn a_contact_is_found_in_frames_that_were_skipped() {
    let mut rig = Rig::with([driving(1, -1000.0, 1020.0)]);
    let view = View { own: vec![own(5.0, 5.0)], ..geocentric_view() };
    assert_eq!([0.9, 1.1, 1.3].map(|now| rig.frame(now, &view)[0].touching), [0, 1, 0]);
}

#[test]
fn a_contact_is_kept_when_a_late_workers_next_frame_ends_it() {
    let (mut worker, mut viewer) =
        (WorkerCore::new(Duration::ZERO, 2, Default::default()), Viewer::default());
    worker.advance(Duration::from_millis(500), Duration::ZERO);
    worker.store.merge(driving(1, -1000.0, 1020.0));
    let view = View { own: vec![own(5.0, 5.0)], ..geocentric_view() };
    for now in [970, 1000, 1030].map(Duration::from_millis) {
        worker.receive(now, 1, &viewer.begin(now, &view));
        worker.advance(now, Duration::ZERO);
    }
    worker.outbox.iter().for_each(|(_, it)| viewer.receive(Duration::from_secs(1), 2, it));
    assert_eq!(viewer.entities[0].touching, 0);
    let events = viewer.contacts.begun_since(&Default::default());
    assert_eq!(events, [Event::Proximity(id(1), 0), Event::Collision(id(1), 0)]);
}

#[test]
fn a_full_shard_refuses_new_entities_and_keeps_its_own() {
    let all = (0..=1 << 16).map(|n: u32| EntityId {
        site: n as u16,
        application: (n >> 16) as u16,
        ..id(1)
    });
    let mut rig = Rig::with(all.map(|id| Report { id, ..parked(1, 0.0) }));
    assert_eq!((rig.frame(0.0, &geocentric_view()).len(), rig.0.counters.refused), (1 << 16, 1));
}
