//! An entity's last records, and how long they hold.

use std::cell::OnceCell;
use std::time::Duration;

use interest::{Bound, Entities, Hyperbox, Keys, Space, SpaceExt};
use router_common::field::{Extent, Field};
use router_common::format::Format;
use router_common::walk::{RecordRef, Walk, WalkStep};
use xxhash_rust::xxh64::xxh64;

use crate::dataplane::{Arrival, Envelope};

/// How far dead reckoning may have moved an entity whose record is still sent, in the position's
/// units. It is the default threshold of DIS.
const THRESHOLD: f64 = 1.0;

/// The hash of an entity's identity, as AFSP has it.
pub type EntityId = u64;

/// One record with its companions, as a payload of its own.
pub struct Record {
    pub payload: Box<[u8]>,
    pub envelope: Envelope,
    pub time: Duration,
    place: RecordRef,
}

/// An entity's last record, and if that is only an update, the last full one before it.
pub struct State {
    last: Record,
    full: Option<Record>,
    /// When it is outdated by dead reckoning, deactivation or the time-out.
    pub current_until: Duration,
    points: OnceCell<Vec<Hyperbox>>,
}

/// Reads the entities of one space.
pub struct Reader {
    space: Space,
    entities: Entities,
    /// With no layout marked as a companion, so that the walk tells where those are too.
    format: Format,
    /// A bit for each layout that has only some of the dimensions of another in its series.
    updates: u64,
    pub timeout: Duration,
}

impl Reader {
    pub fn new(space: &Space, entities: &Entities, timeout: Duration) -> Self {
        let format = Format { companions: 0, ..*space.format() };
        let dimensions = |fields: &[Field]| {
            fields.iter().fold(0_u32, |bits, field| bits << 1 | u32::from(field.exists()))
        };
        let layouts = format.layouts.iter().zip(&entities.locators);
        let layouts = Vec::from_iter(layouts.map(|(fields, it)| (it.series, dimensions(fields))));
        let is_update = |&(series, own): &(u32, u32)| {
            layouts.iter().any(|&(other, all)| other == series && all != own && all & own == own)
        };
        let updates = layouts.iter().rev().fold(0, |bits, it| bits << 1 | u64::from(is_update(it)));
        Self { space: space.clone(), entities: entities.clone(), format, updates, timeout }
    }

    /// The records of a datagram that locate an entity.
    pub fn records(&self, arrival: Arrival) -> impl Iterator<Item = (EntityId, Record)> {
        let Arrival { payload, envelope, time, .. } = arrival;
        let mut walk = Walk::default();
        // A record after a wrong length may outdate an entity too. At worst each byte is a step.
        let steps = (0..=payload.len()).map_while(move |_| {
            walk.lift_limit();
            Some(walk.step(&self.format, payload)).filter(|step| *step != WalkStep::End)
        });
        let record = |step| if let WalkStep::Record(record) = step { Some(record) } else { None };
        let mut all = steps.filter_map(record).peekable();
        let is_companion = |it: &RecordRef| self.space.format().companions >> it.layout & 1 != 0;
        std::iter::from_fn(move || {
            let (record, id) = all.find_map(|it| Some((it, self.identify(payload, it)?)))?;
            let last = std::iter::from_fn(|| all.next_if(is_companion)).last().unwrap_or(record);
            let (header, Extent { start, end }) = (self.format.header, record.extent);
            let own = payload.get(start as usize..last.extent.end as usize)?;
            let payload = [payload.get(..header as usize)?, own].concat().into();
            let extent = Extent { start: header, end: header + end - start };
            Some((id, Record { payload, envelope, time, place: RecordRef { extent, ..record } }))
        })
    }

    fn identify(
        &self,
        payload: &[u8],
        RecordRef { extent, layout }: RecordRef,
    ) -> Option<EntityId> {
        let series = Some(self.entities.locators[layout].series).filter(|series| *series != 0)?;
        let mut keys = [[0; 8]; router_common::follow::MAX_IDENTITY];
        for (key, &dimension) in keys.iter_mut().zip(&self.entities.identity) {
            let field = self.format.layouts[layout][usize::from(dimension)];
            *key = field.key(payload, extent)?.to_be_bytes();
        }
        Some(xxh64(keys[..self.entities.identity.len()].as_flattened(), series.into()))
    }

    /// Whether a record leaves out some of what a full one says.
    pub fn is_update(&self, record: &Record) -> bool {
        self.updates >> record.place.layout & 1 != 0
    }

    /// How long after its arrival a record still says where its entity is.
    pub fn lifetime(&self, Record { payload, place, .. }: &Record) -> Duration {
        let RecordRef { extent, layout } = *place;
        let is_set = |(offset, mask)| {
            let byte = Field::new(offset, 1, 0).key(&**payload, extent);
            byte.is_some_and(|byte| byte & u64::from(mask) != 0)
        };
        if self.entities.deactivated[layout].is_some_and(is_set) {
            return Duration::ZERO;
        }
        let component =
            |field: &Field| Some(self.entities.velocity?.value(field.key(&**payload, extent)?));
        let velocity = self.entities.locators[layout].velocity.iter().filter_map(component);
        let speed = velocity.fold(0.0, |sum, it| sum + it * it).sqrt();
        Duration::try_from_secs_f64(THRESHOLD / speed)
            .map_or(self.timeout, |it| it.min(self.timeout))
    }

    fn keys(&self, Record { payload, place, .. }: &Record) -> Keys {
        self.space.keys(payload, *place)
    }

    /// The box that a filter's box contains if a record with these keys passes it.
    fn point(&self, key: impl Fn(usize) -> Option<u64>) -> Hyperbox {
        let bound = |n: u8| key(n.into()).map_or(Bound::empty(n), |key| Bound::new(n, key, key));
        Hyperbox::new((0..self.space.dimensions().len() as u8).map(bound))
    }

    /// The point of one record, as the kernel reads it.
    pub fn point_of(&self, record: &Record) -> Hyperbox {
        let keys = self.keys(record);
        self.point(|n| keys[n])
    }

    /// One payload with both of a state's records, if the space allows that.
    pub fn bundle(&self, State { full, last, .. }: &State) -> Option<Vec<u8>> {
        let Format { length, padding, header, .. } = self.format;
        let mut payload = full.as_ref()?.payload.to_vec();
        if length.field.exists() {
            payload.resize(payload.len().next_multiple_of(padding as usize + 1), 0);
        }
        payload.extend(&last.payload[header as usize..]);
        (length.field.exists() || length.plus != 0).then_some(payload)
    }
}

impl State {
    pub fn new(reader: &Reader, last: Record) -> Self {
        let current_until = last.time + reader.lifetime(&last);
        Self { last, full: None, current_until, points: OnceCell::new() }
    }

    /// Takes in the entity's next record.
    pub fn update(&mut self, reader: &Reader, record: Record) {
        let old = std::mem::replace(self, Self::new(reader, record));
        if reader.is_update(&self.last) {
            self.full = if reader.is_update(&old.last) { old.full } else { Some(old.last) };
        }
    }

    pub fn last(&self) -> &Record {
        &self.last
    }

    /// The oldest first.
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.full.iter().chain([&self.last])
    }

    pub fn bytes(&self) -> usize {
        self.records().map(|record| record.payload.len()).sum()
    }

    /// A point for each record: the update with the values that it lacks, and the full record at
    /// the update's position. Whoever wants either wants the entity.
    pub fn points(&self, reader: &Reader) -> &[Hyperbox] {
        self.points.get_or_init(|| {
            let Some(full) = &self.full else { return vec![reader.point_of(&self.last)] };
            let (last, full) = (reader.keys(&self.last), reader.keys(full));
            let mut moved = full;
            reader
                .entities
                .position
                .iter()
                .for_each(|&n| moved[usize::from(n)] = last[usize::from(n)]);
            reader.space.derive(&mut moved);
            vec![reader.point(|n| last[n].or(full[n])), reader.point(|n| moved[n])]
        })
    }
}

#[cfg(test)]
mod tests {
    use afsp_proto::{ChannelId, Port, PortSet};
    use rand::prelude::*;

    use super::*;

    fn read(reader: &Reader, payload: &[u8]) -> Vec<(EntityId, Record)> {
        let envelope = Envelope { source: ([10, 0, 0, 1], 1).into(), ttl: 1, traffic_class: 0 };
        let (channel, port, time, sent) = (ChannelId(0), Port(0), Duration::ZERO, PortSet::EMPTY);
        reader
            .records(Arrival { channel, port, time, mac: None, sent, envelope, payload })
            .collect()
    }

    #[test]
    fn a_record_out_of_any_damaged_bundle_is_the_same_entity_alone() {
        let arena = include_str!("../../../interest/spaces/arena.toml")
            .replace("when = [1]", "when = [1]\nlocates = 'player'")
            + "[entity]\nidentity = ['match', 'player']\nposition = ['x', 'y']";
        let pdu = |kind, length: u8| {
            [&[7, 1, kind, 0, 0, 0, 0, 0, 0, length][..], &vec![0; usize::from(length) - 10]]
                .concat()
        };
        let moved = [&[1, 14][..], &[0; 14]].concat();
        let rng = &mut SmallRng::seed_from_u64(0);
        for (space, bundle) in [
            (Space::load("dis"), [pdu(1, 144), pdu(72, 32), pdu(2, 96), pdu(67, 72)].concat()),
            (Space::parse(&arena), [&[0; 8][..], &moved, &[4, 0], &moved].concat()),
        ] {
            let space = space.unwrap();
            let reader = Reader::new(&space, space.entities().unwrap(), Duration::from_secs(1));
            assert_eq!(read(&reader, &bundle).len(), 2);
            for _ in 0..5000 {
                let mut payload = bundle[..rng.random_range(0..=bundle.len())].to_vec();
                let changed = payload.iter_mut().filter_map(|byte| {
                    rng.random_bool(0.03)
                        .then(|| (byte, rng.random::<u8>() >> rng.random_range(0..8)))
                });
                changed.for_each(|(byte, value)| *byte = value);
                for (id, record) in read(&reader, &payload) {
                    let (again, alone) = read(&reader, &record.payload).swap_remove(0);
                    assert_eq!((id, reader.point_of(&record)), (again, reader.point_of(&alone)));
                    assert!(reader.lifetime(&record) <= reader.timeout);
                }
            }
        }
    }
}
