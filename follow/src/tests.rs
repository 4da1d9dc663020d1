//! The kernel's sampling and the tracker together, checked against simulated true positions.

use std::array::from_fn;
use std::collections::HashMap;

use bytemuck::Zeroable;
use interest::SpaceExt;
use rand::prelude::*;
use rand_chacha::ChaCha8Rng;
use router_common::follow::{EntityKey, ReadOutcome, ReportedState, Sampling};

use super::motion::Vector;
use super::*;

const HOST: u64 = 7;
const ORIGIN: Vector = [-2.8e6, -4.3e6, 3.7e6];
const STILL: Vector = [0.0; 3];
const STATE: u8 = 1;
const DETONATION: u8 = 3;
const AGGREGATE: u8 = 33;
const UPDATE: u8 = 67;
/// Ticks in a second.
const RATE: u32 = 4;

/// A router's part, with a map in place of the kernel's and a list in place of the index.
struct Rig {
    sampler: Sampler,
    reported_states: HashMap<EntityKey, ReportedState>,
    tracker: Tracker,
    boxes: Vec<Hyperbox>,
    now: Duration,
}

impl Rig {
    /// Each rule is a filter, a radius and a time-out in seconds.
    fn new(space: Space, rules: &[(&str, f64, u64)], limit: usize) -> Self {
        let entities = space.entities().unwrap();
        let rule = |&(filter, radius, seconds): &(&str, f64, u64)| Rule {
            filter: Filter::parse(filter, &space).unwrap(),
            timeout: Duration::from_secs(seconds),
            ..Rule::new(radius, entities)
        };
        let rules = rules.iter().map(rule).collect();
        let following =
            Following { rules, ..Following::new(ChannelId(0), Port(0), &space, entities) };
        let (sampler, tracker) = (following.sampler(), Tracker::new(following, limit));
        Self {
            sampler,
            reported_states: HashMap::new(),
            tracker,
            boxes: vec![],
            now: Duration::from_secs(1),
        }
    }

    fn dis(rules: &[(&str, f64, u64)]) -> Self {
        Self::new(Space::load("dis").unwrap(), rules, MAX_ENTITIES)
    }

    fn send_from(&mut self, source: u64, payload: &[u8]) {
        let (mut sampling, space) = (Sampling::zeroed(), self.tracker.following().space.clone());
        sampling.start(0, self.now.as_nanos() as u64, source);
        loop {
            let outcome = sampling.read(&self.sampler, space.format(), payload);
            let entity_key = sampling.report.entity_key;
            match outcome {
                ReadOutcome::End => return self.apply_changes(),
                ReadOutcome::Position
                    if sampling
                        .needs_report(&self.sampler, self.reported_states.get(&entity_key)) =>
                {
                    self.tracker.receive(&sampling.report);
                    self.reported_states.insert(entity_key, sampling.reported);
                }
                _ => {}
            }
        }
    }

    fn send(&mut self, payload: &[u8]) {
        self.send_from(HOST, payload);
    }

    fn apply_changes(&mut self) {
        let Amendment { added, removed } = self.tracker.advance(self.now);
        self.boxes.extend(added);
        for hyperbox in removed {
            let index = self.boxes.iter().position(|held| *held == hyperbox);
            self.boxes.swap_remove(index.expect("a box that is not held was removed"));
        }
    }

    fn wait(&mut self, ticks: u32) {
        for _ in 0..ticks {
            self.now += Duration::from_secs(1) / RATE;
            self.apply_changes();
        }
    }

    fn passes(&self, payload: &[u8]) -> bool {
        let filter: Filter = self.boxes.iter().cloned().collect();
        filter.matches(&self.tracker.following().space, payload)
    }

    /// Whether one box holds all that is within `radius` of a point of DIS.
    fn covers(&self, centre: Vector, radius: f64) -> bool {
        let holds = |hyperbox: &Hyperbox, side: f64| {
            hyperbox.matches(|n| Some(Scalar::F64.key(centre.get(usize::from(n) - 8)? + side)))
        };
        self.boxes.iter().any(|hyperbox| holds(hyperbox, -radius) && holds(hyperbox, radius))
    }

    fn report(&self) -> report::Followed {
        self.tracker.report(self.now, Default::default(), 0)
    }
}

fn pdu(kind: u8, id: u16, domain: u8, position: Vector, velocity: Vector) -> Vec<u8> {
    let (length, position_at, velocity_at) = match kind {
        UPDATE => (72, 32, 20),
        AGGREGATE => (136, 88, 112),
        _ => (144, 48, 36),
    };
    let mut bytes = vec![0; length];
    (bytes[0], bytes[1], bytes[2], bytes[9], bytes[21]) = (7, 1, kind, length as u8, domain);
    bytes[16..18].copy_from_slice(&id.to_be_bytes());
    bytes[position_at..][..24].copy_from_slice(position.map(f64::to_be_bytes).as_flattened());
    let velocity = velocity.map(|part| (part as f32).to_be_bytes());
    bytes[velocity_at..][..12].copy_from_slice(velocity.as_flattened());
    bytes
}

fn east(metres: f64) -> Vector {
    [ORIGIN[0] + metres, ORIGIN[1], ORIGIN[2]]
}

/// How a simulator fills in the velocity.
#[derive(Clone, Copy, PartialEq)]
enum VelocityField {
    World,
    /// Along the body's axes.
    Body,
    Zeros,
}

struct SimEntity {
    velocity_field: VelocityField,
    domain: u8,
    position: Vector,
    velocity: Vector,
    /// Ticks between its records, if nothing happens.
    period: u32,
}

fn simulate(seed: u64) {
    let rng = &mut ChaCha8Rng::seed_from_u64(seed);
    let near = [200.0, 2000.0, 20_000.0][seed as usize % 3];
    let mut rig = Rig::dis(&[("all", near, 150), ("domain = 2", 4.0 * near, 150)]);
    let course = |rng: &mut ChaCha8Rng| {
        let speed = *[0.0, 0.5, 15.0, 300.0, 1000.0].choose(rng).unwrap();
        from_fn(|_| speed * rng.random_range(-1.0..1.0))
    };
    let entity = |id: usize| {
        let velocity_field =
            [VelocityField::World, VelocityField::Body, VelocityField::Zeros][id % 3];
        let periods = [1, 3, 5 * RATE, 11 * RATE, 60 * RATE];
        let period = *periods[..5 - id % 3].choose(rng).unwrap();
        // Far enough apart that no box covers for another, and some about the axes' zero.
        let position = [id as f64 * 1e7, 0.0, -3e6];
        SimEntity { velocity_field, domain: 1, position, velocity: course(rng), period }
    };
    let mut entities: Vec<_> = (0..18).map(entity).collect();

    for tick in 0..200 * RATE {
        for (entity, id) in entities.iter_mut().zip(0..) {
            // One that writes zeros shows its speed only with its second report.
            let is_known = entity.velocity_field != VelocityField::Zeros || tick > 6 * RATE;
            let (mut is_due, mut kind) =
                (tick % entity.period == 0, [STATE, UPDATE][id as usize % 2]);
            match rng.random_range(0..200) {
                _ if tick == 0 => kind = STATE,
                0 if is_known => (entity.position[1], is_due) = (entity.position[1] + 1e6, true),
                1 => (entity.domain, is_due, kind) = (3 - entity.domain, true, STATE),
                2 if entity.velocity_field == VelocityField::World => {
                    (entity.velocity, is_due) = (course(rng), true)
                }
                3 => rig.send(&pdu(DETONATION, id, 0, ORIGIN, STILL)),
                _ => {}
            }
            let stated = match entity.velocity_field {
                VelocityField::World => entity.velocity,
                VelocityField::Body => {
                    [entity.velocity.iter().fold(0.0, |sum, &v| v.hypot(sum)), 0.0, 0.0]
                }
                VelocityField::Zeros => STILL,
            };
            if is_due {
                rig.send(&pdu(kind, id, entity.domain, entity.position, stated));
            }
            let radius = if entity.domain == 2 { 4.0 * near } else { near };
            let is_covered = rig.covers(entity.position, radius);
            assert!(is_covered || !is_known, "seed {seed}, tick {tick}, entity {id}");
            entity.position =
                from_fn(|n| entity.position[n] + entity.velocity[n] / f64::from(RATE));
        }
        assert_eq!(rig.boxes.len(), entities.len() + 1);
        assert!(!rig.covers(ORIGIN, 0.0), "seed {seed}, tick {tick}");
        rig.wait(1);
    }
    rig.wait(153 * RATE);
    assert_eq!((rig.boxes.len(), rig.report().count), (1, 0));
}

#[test]
fn the_true_radius_is_always_covered() {
    (0..60).for_each(simulate);
}

#[test]
fn a_tank_costs_few_reports_and_fewer_boxes() {
    let mut rig = Rig::dis(&[("force = 0", 20e3, 150)]);
    for tick in 0..200 * RATE {
        let (kind, at) = ([STATE, UPDATE][tick as usize % 2], f64::from(tick) * 2.5);
        rig.send(&pdu(kind, 1, 1, east(at), [10.0, 0.0, 0.0]));
        assert!(rig.covers(east(at), 20e3) && !rig.covers(east(at - 24.2e3), 0.0));
        rig.wait(1);
    }
    let report = rig.report();
    assert_eq!((report.reports, report.boxes_made), (100, 2));
}

#[test]
fn a_jump_is_not_a_speed() {
    for (seconds, metres) in [(0, 5e3), (1, 5e3), (5, 50e3), (60, 50e3)] {
        let mut rig = Rig::dis(&[("all", 1e3, 150)]);
        rig.send(&pdu(STATE, 1, 1, ORIGIN, STILL));
        rig.wait(seconds * RATE);
        rig.send(&pdu(STATE, 1, 1, east(metres), STILL));
        assert!(rig.covers(east(metres), 1e3));
        assert!(!rig.covers(ORIGIN, 0.0) && !rig.covers(east(metres + 1.2e3), 0.0));
    }
}

#[test]
fn a_speed_like_a_jump_is_believed_when_it_lasts() {
    let mut rig = Rig::dis(&[("all", 1e3, 150)]);
    for second in 0..3 {
        rig.send(&pdu(STATE, 1, 1, east(7e3 * f64::from(second)), STILL));
        rig.wait(RATE);
    }
    assert!(rig.covers(east(21e3), 1e3));
}

#[test]
fn each_table_has_its_own_time_out() {
    let mut rig = Rig::dis(&[("domain = 1", 1e3, 150), ("domain = 1", 9e3, 12)]);
    rig.send(&[pdu(STATE, 1, 1, ORIGIN, STILL), pdu(STATE, 2, 3, east(1e5), STILL)].concat());
    rig.wait(12 * RATE);
    assert!(rig.covers(ORIGIN, 9e3) && !rig.covers(east(1e5), 0.0));
    rig.wait(138 * RATE);
    assert!(rig.covers(ORIGIN, 1e3) && !rig.covers(ORIGIN, 2e3));
    rig.wait(3 * RATE);
    assert!(!rig.covers(ORIGIN, 0.0));
}

#[test]
fn an_aggregate_is_not_the_entity_with_its_id() {
    let mut rig = Rig::dis(&[("all", 1e3, 150)]);
    rig.send(&pdu(STATE, 1, 1, ORIGIN, STILL));
    rig.send(&pdu(AGGREGATE, 1, 1, east(1e5), [200.0, 0.0, 0.0]));
    assert!(rig.covers(ORIGIN, 1e3) && rig.covers(east(1e5 + 1e3), 1e3));
}

#[test]
fn values_that_are_no_numbers_move_nothing() {
    let mut rig = Rig::dis(&[("all", 1e3, 10)]);
    rig.send(&pdu(STATE, 1, 1, ORIGIN, [f64::NAN, f64::INFINITY, 0.0]));
    for odd in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY] {
        rig.wait(8 * RATE);
        rig.send(&[1, 2].map(|id| pdu(STATE, id, 1, [odd, 0.0, 0.0], STILL)).concat());
        assert!(rig.boxes.len() == 2 && rig.covers(ORIGIN, 1e3) && !rig.covers(ORIGIN, 2e3));
    }
    for far in [f64::MAX, 1e300, f64::MIN] {
        rig.send(&pdu(STATE, 1, 1, [far; 3], STILL));
        assert!(rig.covers([far; 3], 1e3) && !rig.covers(ORIGIN, 0.0));
    }
}

#[test]
fn every_record_of_a_long_bundle_counts() {
    let mut rig = Rig::dis(&[("all", 1e3, 150)]);
    rig.send(&(0..100).flat_map(|id| pdu(UPDATE, id, 0, ORIGIN, STILL)).collect::<Vec<_>>());
    assert_eq!(rig.report().count, 100);
}

#[test]
fn what_routers_forward_is_not_followed() {
    let mut rig = Rig::dis(&[("all", 1e3, 150)]);
    rig.send_from(9, &pdu(STATE, 1, 1, ORIGIN, STILL));
    rig.tracker.set_routers(vec![9]);
    rig.send_from(0, &pdu(STATE, 2, 1, ORIGIN, STILL));
    assert!(!rig.covers(ORIGIN, 0.0));
    // A host here takes the entity over.
    rig.send(&pdu(STATE, 1, 1, ORIGIN, STILL));
    assert!(rig.covers(ORIGIN, 1e3));
}

#[test]
fn past_the_limit_everything_is_asked_for() {
    let mut rig = Rig::new(Space::load("dis").unwrap(), &[("all", 1e3, 10)], 1);
    let elsewhere = pdu(STATE, 2, 1, east(1e6), STILL);
    rig.send(&pdu(STATE, 1, 1, ORIGIN, STILL));
    assert!(!rig.passes(&elsewhere));
    rig.send(&elsewhere);
    rig.wait(10 * RATE);
    assert!(rig.passes(&elsewhere));
    assert_eq!(rig.tracker.overflow(), Some(Overflow::Entities(1)));
    rig.wait(3 * RATE);
    assert!(!rig.passes(&elsewhere));
}

#[test]
fn positions_of_every_type_are_followed_to_its_ends() {
    let ends = |low: i128, high: i128| [low, low + 1, low + 40, high - 40, high];
    for (scalar, positions) in [
        ("u8", ends(0, 255)),
        ("i16", [-32_768, -2, 1, 30, 32_767]),
        ("u64", ends(0, u64::MAX.into())),
        ("i64", [i64::MIN.into(), -(1 << 60) - 129, 0, (1 << 60) + 127, i64::MAX.into()]),
        ("f32", [-(1 << 40), -3, 3, 1 << 24, 1 << 40]),
    ] {
        let space = format!(
            "name = 'line'\nbyte-order = 'little'\ndimensions = {{ id = 'u8', x = '{scalar}' }}\n\
             entity = {{ identity = ['id'], position = ['x'] }}\n\
             record = {{ locates = 'bead', fields = {{ id = 0, x = 1 }} }}"
        );
        let mut rig = Rig::new(Space::parse(&space).unwrap(), &[("all", 5.0, 150)], 1);
        let record = |x: i128| match scalar {
            "f32" => [&[1][..], &(x as f32).to_le_bytes()].concat(),
            _ => [&[1][..], &x.to_le_bytes()].concat(),
        };
        for x in positions {
            rig.send(&record(x));
            let sides = [x - 5, x + 5].map(|side| side.clamp(positions[0], positions[4]));
            assert!(sides.iter().all(|&side| rig.passes(&record(side))), "{scalar} at {x}");
        }
        assert!(!rig.passes(&record(positions[0])) && rig.passes(&[1]), "{scalar}");
    }
}

/// A site that follows engagements and radios, with the boxes that it has asked for.
struct SiteRig {
    following: Following,
    sampler: Sampler,
    site: Site,
    boxes: Vec<Hyperbox>,
}

impl SiteRig {
    fn new() -> Self {
        let space = Space::load("dis").unwrap().inheriting().unwrap();
        let entities = space.entities().unwrap();
        let following = Following {
            rules: vec![Rule::new(1000.0, entities)],
            samples_targets: true,
            engagement: Some(ENGAGEMENT),
            radios: true,
            ..Following::new(ChannelId(0), Port(0), &space, entities)
        };
        Self { sampler: following.sampler(), site: Site::new(&following), following, boxes: vec![] }
    }

    fn send(&mut self, seconds: u64, payload: &[u8]) {
        let mut sampling = Sampling::zeroed();
        sampling.start(0, seconds * 1_000_000_000, HOST);
        sampling.read(&self.sampler, self.following.space.format(), payload);
        assert!(sampling.needs_report(&self.sampler, None));
        self.site.receive(&sampling.report, true);
    }

    /// Whether the site then gets the state of an entity that is far away.
    fn gets(&mut self, seconds: u64, id: u32) -> bool {
        let Amendment { added, removed } = self.site.advance(Duration::from_secs(seconds));
        self.boxes.extend(added);
        self.boxes.retain(|held| !removed.contains(held));
        let state = with_id(pdu(STATE, 0, 1, east(1e6), STILL), 12, id);
        Filter::from_iter(self.boxes.clone()).matches(&self.following.space, &state)
    }
}

/// With the id at `offset` made of `number`, and none of its parts a wildcard.
fn with_id(mut pdu: Vec<u8>, offset: usize, number: u32) -> Vec<u8> {
    let parts = [1, 1 + (number >> 15) as u16, 1 + (number & 0x7fff) as u16];
    pdu[offset..][..6].copy_from_slice(parts.map(u16::to_be_bytes).as_flattened());
    pdu
}

#[test]
fn past_the_limit_on_engagements_a_site_gets_everything_and_old_ones_are_renewed() {
    let (mut rig, limit) = (SiteRig::new(), MAX_ENTITIES as u32);
    let shot = |target| with_id(with_id(pdu(DETONATION, 0, 0, ORIGIN, STILL), 12, 0), 18, target);
    (1..=limit).for_each(|target| rig.send(1, &shot(target)));
    assert!(rig.gets(1, limit) && !rig.gets(1, limit + 1));
    rig.send(10, &shot(limit + 1));
    rig.send(50, &shot(7));
    assert!(rig.gets(50, limit + 1) && rig.gets(69, limit + 1));
    assert_eq!(rig.site.overflow(), Some(Overflow::Engagements(MAX_ENTITIES)));
    assert!(rig.gets(71, 7) && !rig.gets(71, 8) && !rig.gets(71, limit + 1));
    assert_eq!(rig.site.overflow(), None);
}

#[test]
fn past_the_limit_on_senders_a_site_gets_everything() {
    let (mut rig, limit) = (SiteRig::new(), MAX_ENTITIES as u32);
    // A Data PDU has an id, but no position for a tracker to follow.
    let data = |sender| with_id(pdu(20, 0, 0, STILL, STILL), 12, sender);
    (0..limit).chain([0]).for_each(|sender| rig.send(1, &data(sender)));
    assert!(!rig.gets(1, 2 * limit));
    rig.send(2, &data(limit));
    assert!(rig.gets(2, 2 * limit));
    assert_eq!(rig.site.overflow(), Some(Overflow::Entities(MAX_ENTITIES)));
}
