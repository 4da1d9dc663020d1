//! Entities that move about, encoded by dis-rs.

use std::f64::consts::TAU;

use bytes::BytesMut;
use dis_rs::entity_state::model::EntityState;
use dis_rs::enumerations::{EntityKind, ForceId, PlatformDomain};
use dis_rs::fire::model::Fire;
use dis_rs::model::{EntityId, EntityType, Location, Pdu, PduBody, PduHeader, VectorF32};
use dis_rs::timestamp::Timestamp;
use dis_rs::{BodyInfo, BodyRaw};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Field, Packet, Record, Region};

const EXERCISE: u8 = 1;
const APPLICATION: u16 = 1;
const PLATFORM: u8 = 1;
const LAND: u8 = 1;
const AIR: u8 = 2;
/// Simulated seconds between two packets of an entity: the heartbeat of DIS.
const HEARTBEAT: f64 = 5.0;
/// The share of packets that are Fire PDUs.
const FIRING: f64 = 0.05;

/// What one simulator plays. The same scenario always gives the same packets.
#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    /// Decides where the entities start and how they move.
    pub seed: u64,
    /// The site in their ids. Scenarios of different sites share no payload.
    pub site: u16,
    /// How many there are. They take turns in forces 1, 2 and 3; every fourth flies.
    pub entities: u16,
    /// Where they stay.
    pub region: Region,
}

impl Default for Scenario {
    fn default() -> Self {
        let region = Region { latitude: 36.0, longitude: -122.99, radius: 20_000.0 };
        Self { seed: 0, site: 1, entities: 60, region }
    }
}

impl Scenario {
    /// Its packets, without end. Each has one PDU, and no two are alike.
    pub fn packets(self) -> Generator {
        let mut random = ChaCha8Rng::seed_from_u64(self.seed);
        random.set_stream(self.site.into());
        let entities = (1..=self.entities).map(|n| Entity::new(n, self.region, &mut random));
        Generator { scenario: self, entities: entities.collect(), random, sent: 0 }
    }
}

/// The packets of a [`Scenario`]: Entity State PDUs, and now and then a Fire.
pub struct Generator {
    scenario: Scenario,
    entities: Vec<Entity>,
    random: ChaCha8Rng,
    sent: u32,
}

impl Iterator for Generator {
    type Item = Packet;

    fn next(&mut self) -> Option<Packet> {
        let turn = (self.sent as usize).checked_rem(self.entities.len())?;
        self.sent = self.sent.checked_add(1)?;
        let entity = &mut self.entities[turn];
        entity.advance(self.scenario.region, &mut self.random);
        let (body, record) = entity.report(&self.scenario, self.random.random_bool(FIRING));

        // The timestamp counts packets, which makes each unique. Its lowest bit is a flag.
        let timestamp = Timestamp::new(self.sent.rotate_left(1));
        let header = PduHeader::new_v7(EXERCISE, body.body_type());
        let pdu = Pdu::finalize_from_parts(header, body, timestamp);
        let mut payload = BytesMut::with_capacity(pdu.pdu_length().into());
        pdu.serialize(&mut payload).expect("the buffer has the PDU's length");
        Some(Packet { payload: payload.into(), records: vec![record] })
    }
}

struct Entity {
    number: u16,
    force: u8,
    domain: u8,
    /// Metres east, north and up from the centre of the region.
    offset: [f64; 3],
    /// Radians from east towards north.
    heading: f64,
    /// Metres a second.
    speed: f64,
}

impl Entity {
    fn new(number: u16, region: Region, random: &mut ChaCha8Rng) -> Self {
        let (domain, height, speed) =
            if number.is_multiple_of(4) { (AIR, 1000.0, 120.0) } else { (LAND, 0.0, 15.0) };
        // The root spreads them evenly over the disc.
        let distance = region.radius * random.random::<f64>().sqrt();
        let (north, east) = random.random_range(0.0..TAU).sin_cos();
        Self {
            number,
            force: ((number - 1) % 3 + 1) as u8,
            domain,
            offset: [distance * east, distance * north, height],
            heading: random.random_range(0.0..TAU),
            speed: speed * random.random_range(0.5..1.5),
        }
    }

    fn velocity(&self) -> [f64; 3] {
        [self.speed * self.heading.cos(), self.speed * self.heading.sin(), 0.0]
    }

    /// Wanders on for a heartbeat, or turns back at the edge of the region.
    fn advance(&mut self, region: Region, random: &mut ChaCha8Rng) {
        self.heading += random.random_range(-0.2..0.2);
        let velocity = self.velocity();
        let next: [f64; 3] = std::array::from_fn(|n| self.offset[n] + velocity[n] * HEARTBEAT);
        if next[0].hypot(next[1]) <= region.radius {
            self.offset = next;
        } else {
            self.heading += TAU / 2.0;
        }
    }

    /// A PDU, and the values that went into it.
    fn report(&self, scenario: &Scenario, firing: bool) -> (PduBody, Record) {
        let id = [scenario.site, APPLICATION, self.number];
        let position @ [x, y, z] = scenario.region.position(self.offset);
        let mut record = Record::from([(Field::Exercise, EXERCISE.into())]);
        record.extend(Field::ENTITY_ID.into_iter().zip(id.map(f64::from)));
        record.extend(Field::AXES.into_iter().zip(position));

        let (id, location) = (EntityId::new(id[0], id[1], id[2]), Location::new(x, y, z));
        if firing {
            record.insert(Field::Pdu, 2.0);
            let fire = Fire::builder().with_firing_entity_id(id).with_location_in_world(location);
            return (PduBody::Fire(fire.build()), record);
        }

        let traits = [
            (Field::Pdu, 1),
            (Field::Force, self.force),
            (Field::Kind, PLATFORM),
            (Field::Domain, self.domain),
        ];
        record.extend(traits.map(|(field, value)| (field, f64::from(value))));
        let [u, v, w] = scenario.region.direction(self.velocity()).map(|speed| speed as f32);
        let entity_type = EntityType::default()
            .with_kind(EntityKind::from(PLATFORM))
            .with_domain(PlatformDomain::from(self.domain));
        let state = EntityState::builder()
            .with_entity_id(id)
            .with_entity_type(entity_type)
            .with_force_id(ForceId::from(self.force))
            .with_location(location)
            .with_velocity(VectorF32::new(u, v, w));
        (PduBody::EntityState(state.build()), record)
    }
}
