//! Finding out which ports want some records, and on whose behalf.

use std::net::IpAddr;

use interest::text::printable;
use interest::{Bound, Hyperbox};

use super::{Matches, Query, Router};
use crate::session::Session;
use crate::wire::facts::About;
use crate::{ChannelId, Port, PortSet, Refusal, Role};

/// The answer of [`Router::inquire`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Inquiry {
    /// The ports whose filter passes a record. A simplified one may do so for no subscriber.
    pub wanted: PortSet,
    /// The ports that get everything because nobody there has asked for anything.
    pub presumed: PortSet,
    /// All who have asked for something on a port of the tree.
    pub subscribers: Vec<Subscriber>,
}

/// One party's filter on one port, and how it bears on the records.
#[derive(Debug)]
#[non_exhaustive]
pub struct Subscriber {
    /// Where it wants packets sent.
    pub port: Port,
    /// Who it is, unless it is the router itself.
    pub neighbour: Option<Requester>,
    /// Why its latest request was refused. Part of that, or an earlier one, may still hold.
    pub refusal: Option<Refusal>,
    /// The boxes that it has been granted.
    pub boxes: usize,
    /// Whether some of them were not looked at, so that one may be nearer than `nearest`.
    pub is_partial: bool,
    /// The box that comes nearest to a record, with that record's place in the list. It is one
    /// that holds the record, if any was found.
    pub nearest: Option<(Hyperbox, usize)>,
}

/// A neighbour that subscribes.
#[derive(Debug)]
#[non_exhaustive]
pub struct Requester {
    /// What it is.
    pub role: Role,
    /// The source of its messages.
    pub address: IpAddr,
    /// A router's name, or that of a host's key. It has been made printable.
    pub name: Option<String>,
}

/// Gives the place of a record that a box passes though it need not hold it, as one with a shape.
pub type Reaches = Box<dyn Fn(&Hyperbox) -> Option<usize> + Send>;

impl Router {
    /// The first half of an inquiry about `records`, each of which has a key for every dimension or
    /// lacks it. With `reaches`, every box is looked at.
    pub fn matches(
        &self,
        channel: ChannelId,
        records: &[Vec<Option<u64>>],
        reaches: Option<Reaches>,
    ) -> Query<Matches> {
        // Every bound contains an empty one, just as it passes a record that lacks the dimension.
        let bound = |(key, dimension): (&Option<u64>, u8)| {
            key.map_or(Bound::empty(dimension), |key| Bound::new(dimension, key, key))
        };
        let point = |keys: &Vec<_>| Hyperbox::new(keys.iter().zip(0..).map(bound));
        self.channels[channel.0].parts().matches(records.iter().map(point).collect(), reaches)
    }

    /// Who has asked for just this box.
    pub fn inquire_about_box(&self, channel: ChannelId, hyperbox: &Hyperbox) -> Inquiry {
        let mut inquiry = self.inquire(channel, &Matches::of_box(hyperbox));
        inquiry.subscribers.retain(|it| it.nearest.as_ref().is_some_and(|it| it.0 == *hyperbox));
        inquiry
    }

    /// Who wants any of those records.
    pub fn inquire(&self, channel: ChannelId, matches: &Matches) -> Inquiry {
        let requester = |session: &Session| {
            let about = session.inbox.get::<About>(&()).map(|about| about.name);
            let key = self.endpoint.auth().get(session.key).map(|key| key.name.clone());
            let name = about.or(key).map(|name| printable(&name));
            Requester { role: session.hop.role, address: session.hop.address.ip(), name }
        };
        self.channels[channel.0].parts().inquire(matches, &self.endpoint.sessions, requester)
    }
}
