//! Reading a datagram that is to leave by a link: whether it may, its class, and what it is about.

use std::hash::{BuildHasher, Hash};
use std::time::Instant;

use afsp_proto::ChannelId;
use foldhash::fast::RandomState;
use interest::{Space, SpaceExt};
use link::{Counter, Message, Record, Session};
use router_common::field::Extent;
use router_common::format::Format;
use router_common::walk::{RecordRef, Walk, WalkStep};

use super::datagram::Datagram;
use super::settings::{Keys, LinkSettings, Settings};

/// Its buffers serve one datagram after another.
#[derive(Default)]
pub struct Classifier {
    hasher: RandomState,
    /// Those that have a say in matching.
    records: Vec<RecordRef>,
    pieces: Vec<Record>,
}

/// Most classes test a field or two, so nothing is read before it is asked for.
fn keys(space: &Space, payload: &[u8], record: RecordRef) -> impl Keys {
    let Format { layouts, geodetic, .. } = space.format();
    move |dimension: u8| match geodetic.mask.unbounded_shr(dimension.into()) & 1 {
        0 => layouts[record.layout].get(usize::from(dimension))?.key(payload, record.extent),
        _ => space.keys(payload, record)[usize::from(dimension)],
    }
}

impl Classifier {
    /// Gives a datagram to the session. `is_nearby` says whether a payload is near the far site.
    pub fn send(
        &mut self,
        now: Instant,
        datagram: Datagram,
        (settings, link): (&Settings, &LinkSettings),
        session: &mut Session,
        mut is_nearby: impl FnMut(ChannelId, &[u8]) -> bool,
    ) {
        // This machine's own stack sends other things on any interface.
        let Some(number) = settings.channel_at(datagram.destination) else { return };
        session.counters[Counter::Offered] += 1;
        session.counters[Counter::OfferedBytes] += datagram.ip_length() as u64;
        let (channel, payload) = (&settings.channels[number.0], datagram.payload());
        let space = &channel.space;
        let is_readable = self.walk(space, payload);
        let records =
            || is_readable.then(|| self.records.iter().map(|it| keys(space, payload, *it)));
        if !link.allows(number, records()) {
            return session.counters[Counter::NotAllowed] += 1;
        }
        let has_position = || {
            let axes = space.entities().map_or(&[][..], |entities| &entities.position);
            records().into_iter().flatten().any(|keys| axes.iter().all(|n| keys(*n).is_some()))
        };
        let class = channel.classes.iter().find(|class| {
            class.matches(records())
                || class.has_nearby && has_position() && is_nearby(number, payload)
        });
        let subject = self.describe(number, space, &datagram).filter(|_| is_readable);
        let message = Message::new(datagram.message, &self.pieces);
        match class {
            Some(it) => session.send_reliable(it.number, message, it.deadline.map(|it| now + it)),
            None => session.send(now, message, subject),
        }
    }

    /// Finds the records, and returns whether those are all.
    fn walk(&mut self, space: &Space, payload: &[u8]) -> bool {
        let mut walk = Walk::default();
        self.records.clear();
        loop {
            match walk.step(space.format(), payload) {
                WalkStep::Record(record) => self.records.push(record),
                WalkStep::Skipped => {}
                end => return end == WalkStep::End,
            }
        }
    }

    /// Works out the pieces. If every record is an entity's state, returns a hash of which
    /// entities those are, and of their sender.
    fn describe(&mut self, channel: ChannelId, space: &Space, datagram: &Datagram) -> Option<u64> {
        let (payload, entities) = (datagram.payload(), space.entities());
        let mut subject = Some(self.hash(datagram.source.ip()));
        self.pieces.clear();
        for (index, &record) in self.records.iter().enumerate() {
            let discriminator = space.format().discriminator.integer_key(payload, record.extent);
            // The first piece has the IP and UDP headers too.
            let kind = self.hash((channel.0, discriminator, index == 0));
            let keys = keys(space, payload, record);
            let mut identity = entities.iter().flat_map(|it| &it.identity).map(|n| keys(*n));
            let entity = identity.try_fold(!kind, |hash, key| Some(self.hash((hash, key?))));
            let is_state = entities.is_some_and(|it| it.locators[record.layout].series != 0);
            subject = subject.zip(entity.filter(|_| is_state)).map(|both| self.hash(both));
            // Companions and padding go with the record before them.
            let next = self.records.get(index + 1).map(|next| next.extent);
            let end = next.map_or(usize::MAX, |Extent { start, .. }| {
                datagram.payload_start() + start as usize
            });
            self.pieces.push(Record { end, entity: entity.unwrap_or(kind), kind });
        }
        subject
    }

    fn hash(&self, value: impl Hash) -> u64 {
        self.hasher.hash_one(value)
    }
}
