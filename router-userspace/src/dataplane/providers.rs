//! The daemon's side of inheritance: telling the programs where providers may be missed, and
//! reading what they have stored.

use afsp_proto::router::Inheritance;
use afsp_proto::{ChannelId, Port, PortSet};
use anyhow::Result;
use aya::Ebpf;
use router_common::inherit::table::Bucket;
use router_common::inherit::{self, Upstream};
use router_common::maps::Channel;

use super::mapped::Mapped;
use super::{Dataplane, Plan, object};

/// The table of providers, and what the config says of its use.
pub struct Providers {
    table: Mapped<Bucket>,
    /// For each channel, the ports that have `departures` in `[[follow]]`.
    departures: Vec<PortSet>,
}

impl Providers {
    pub(super) fn new(ebpf: &Ebpf, plan: &Plan) -> Result<Self> {
        let mut departures = vec![PortSet::EMPTY; plan.channels.len()];
        let asking = plan.follows.iter().filter(|following| following.departures);
        asking.for_each(|following| departures[following.channel.0] |= following.port);
        Ok(Self { table: object::mapped(ebpf, "PROVIDERS")?, departures })
    }

    pub(super) fn set(&self, number: ChannelId, channel: &Channel, inheritance: &Inheritance) {
        let Inheritance { is_settled, inheriting, upstream, .. } = inheritance;
        channel.inheritance.departures.set_ports(*inheriting | self.departures[number.0]);
        for (Upstream { routers, gaps }, port) in
            channel.inheritance.upstream.iter().zip(Port::all())
        {
            let value = match upstream.get(&port) {
                Some(Some(basis)) if *is_settled => basis | 2,
                None if *is_settled => Upstream::NO_ROUTER,
                _ => Upstream::UNCERTAIN,
            };
            if routers.get() != value {
                // Or old entries would hold again, should the value come back.
                gaps.increment();
                routers.set(value);
            }
        }
    }
}

impl Dataplane {
    /// What a record of a layout would inherit now if it arrived on `port`.
    pub fn inherited(
        &self,
        (channel, port): (ChannelId, Port),
        layout: usize,
        keys: &[Option<u64>],
    ) -> Option<Vec<(u8, u64)>> {
        let Channel { format, inheritance, .. } = self.channel(channel);
        let (role, fields) = (&format.roles[layout], &format.layouts[layout]);
        let parts = role.key.iter().take_while(|field| field.exists());
        let key = parts.map(|part| *keys.get(fields.iter().position(|field| field == part)?)?);
        let (key, table) = (key.collect::<Option<Vec<_>>>()?, &*self.providers.table);
        let place = (inheritance, [channel.0 as u32, port.0.into()]);
        let values = inherit::peek((role, &key), place, &table, super::now().as_nanos() as u64);
        Some(Vec::from_iter(values)).filter(|values| !values.is_empty())
    }
}

/// Voids what has come from routers that were asked for nothing while only `before` wanted
/// anything. They sent no departures then.
pub(super) fn note_gaps(channel: &Channel, before: PortSet, uplinks: PortSet) {
    for (upstream, port) in channel.inheritance.upstream.iter().zip(Port::all()) {
        let has_router = upstream.routers.get() != Upstream::NO_ROUTER || uplinks.contains(port);
        if has_router && (before - port).is_empty() {
            upstream.gaps.increment();
        }
    }
}
