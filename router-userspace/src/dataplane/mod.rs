//! The data plane as the daemon sees it: the programs, their maps, and where they are attached.

mod arrivals;
mod attached;
mod counter_map;
mod entity_reports;
mod flows;
mod fragmenter;
mod fragments;
mod group_macs;
mod hooks;
mod load;
mod mapped;
mod object;
mod offloads;
mod packet_samples;
mod path;
mod pinned_maps;
mod pins;
mod plan;
mod port_sets;
mod ports;
mod programs;
mod providers;
mod requirements;
mod subnets;
mod xdp_offloads;

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use afsp_proto::router::{Forwarding, Update};
use afsp_proto::{ChannelId, Port, PortSet};
use anyhow::Result;
use aya::maps::{HashMap, MapData};
use nix::time::{ClockId, clock_gettime};
use router_common::maps::{
    Address, Advertiser, Channel, MAX_WATCHED_ROUTERS, WatchedRouter, mac_word,
};
use router_common::search::Outcome;
use router_index::{Arena, Index, IndexRoot};

pub use self::arrivals::{Arrival, Arrivals, Envelope};
pub use self::attached::Attached;
pub use self::counter_map::CounterMap;
pub use self::entity_reports::EntityReports;
pub use self::flows::{Flow, FlowCache};
use self::fragmenter::Fragmenter;
pub use self::fragments::split as split_into_fragments;
pub use self::hooks::Hooks;
pub use self::load::raise_file_limit;
use self::mapped::{AyaPod, Mapped};
pub use self::packet_samples::PacketSamples;
pub use self::path::{Path, choose as choose_path};
pub use self::pinned_maps::{LAYOUT, PinnedMaps};
pub use self::pins::Pins;
pub use self::plan::{ChannelPlan, Plan};
pub use self::ports::{Ports, check as check_link};
pub use self::programs::{Programs, Unverified};
use self::providers::Providers;
pub use self::requirements::requirements;

const _: () = assert!(MAX_WATCHED_ROUTERS == afsp_proto::limits::WATCHED_ROUTERS);

/// The programs and their maps.
pub struct Dataplane {
    /// What the programs report of entities.
    pub entity_reports: EntityReports,
    /// The packets that they sample for `top` and the live page.
    pub packet_samples: PacketSamples,
    /// The packets that they copy, if any channel has `remember`, until its thread takes this.
    pub arrivals: Option<Arrivals>,
    /// Who sends where.
    pub flows: FlowCache,
    /// The maps that survive a restart.
    pub pinned_maps: PinnedMaps,
    /// What became of the packets.
    pub counters: CounterMap,
    providers: Providers,
    /// A copy of [`Ports::attached`].
    attached: BTreeMap<Port, Attached>,
    logger: Option<aya_log::EbpfLogger<&'static dyn log::Log>>,
    channels: Arc<Mapped<Channel>>,
    advertisers: HashMap<MapData, AyaPod<Advertiser>, u8>,
    advertised: Vec<HashSet<Advertiser>>,
}

/// Who is on a channel's ports. The fields are those of [`Channel`].
#[derive(Clone, Copy, Default)]
pub struct Recipients {
    /// Ports that also get it at its own address.
    pub plain: PortSet,
    /// Ports that have a neighbouring router.
    pub routed: PortSet,
    /// Ports on which a socket of this machine may be waiting for it.
    pub may_listen: PortSet,
    /// Those of them where one has been found.
    pub listening: PortSet,
}

/// The filters of every channel. Changing them can take long, so this can go to another thread.
pub struct Filters {
    channels: Arc<Mapped<Channel>>,
    arena: Arena,
    indexes: Vec<Index>,
    uplinks: PortSet,
}

fn index_root(channel: &Channel) -> IndexRoot<'_> {
    IndexRoot { roots: &channel.roots, interested: &channel.interested }
}

impl Filters {
    /// Whether the programs' search of a payload runs out of steps.
    pub fn hits_step_limit(&self, channel: ChannelId, payload: &[u8], candidates: PortSet) -> bool {
        let Channel { format, roots, .. } = &self.channels[channel.0];
        router_index::search(&self.arena, format, roots, payload, candidates).1
            == Outcome::TooCostly
    }

    /// Carries out an update.
    pub fn apply(
        &mut self,
        Update { channel, added, removed, .. }: &Update,
    ) -> std::io::Result<()> {
        let (index, channel) = (&mut self.indexes[channel.0], &self.channels[channel.0]);
        let before = channel.interested.ports();
        if channel.format.inherits != 0 && added.iter().any(|(port, _)| !before.contains(*port)) {
            providers::note_gaps(channel, before, self.uplinks);
        }
        index.update(&mut self.arena, index_root(channel), added, removed)
    }
}

/// The clock of the lease.
pub fn now() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from)
}

impl Dataplane {
    /// Makes the maps for some channels. With `debug` the programs will log.
    pub fn prepare(plan: &Plan, debug: bool) -> Result<(Self, Filters, Ports, Unverified)> {
        let mut ebpf = load::load(plan, debug)?;
        let mut mapped = object::mapped::<Channel>(&ebpf, "CHANNELS")?;
        plan.write(&ebpf, &mut mapped)?;
        let arena = object::arena(&ebpf)?;
        let indexes = plan.channels.iter().map(|plan| Index::new(&plan.space)).collect();
        let mapped = Arc::new(mapped);
        let counters = CounterMap::new(&ebpf, Fragmenter::start(&ebpf)?)?;
        let arrivals = || Arrivals::new(&ebpf, mapped.clone(), counters.clone());
        let dataplane = Self {
            arrivals: (!plan.remembered.is_empty()).then(arrivals).transpose()?,
            entity_reports: EntityReports::new(&ebpf, &plan.follows)?,
            packet_samples: PacketSamples::new(&ebpf)?,
            flows: FlowCache::new(&ebpf)?,
            providers: Providers::new(&ebpf, plan)?,
            pinned_maps: PinnedMaps::new(&ebpf)?,
            counters,
            attached: BTreeMap::new(),
            logger: debug.then(|| aya_log::EbpfLogger::init(&mut ebpf)).transpose()?,
            channels: mapped.clone(),
            advertisers: object::map(&ebpf, "ADVERTISERS")?,
            advertised: vec![HashSet::new(); plan.channels.len()],
        };
        let ports = Ports::new(&mut ebpf, plan, mapped.clone())?;
        let filters = Filters { channels: mapped, arena, indexes, uplinks: plan.uplinks };
        let classifiers = load::classifiers(plan).into_iter().map(|(name, _)| name).collect();
        Ok((dataplane, filters, ports, Unverified(ebpf, classifiers)))
    }

    /// Passes what the programs have logged on to the `log` crate.
    pub fn flush_log(&mut self) {
        self.logger.iter_mut().for_each(|logger| logger.flush());
    }

    /// Updates the copy of [`Ports::attached`].
    pub fn set_attached(&mut self, attached: BTreeMap<Port, Attached>) {
        self.attached = attached;
    }

    /// A channel as the programs see it.
    pub fn channel(&self, number: ChannelId) -> &Channel {
        &self.channels[number.0]
    }

    /// A port that has its programs.
    pub fn port(&self, port: Port) -> Option<&Attached> {
        self.attached.get(&port)
    }

    /// Sets the share of a channel's packets, from 0 to 1, that go to [`Self::packet_samples`].
    pub fn set_sample_rate(&self, channel: ChannelId, share: f64) {
        self.channels[channel.0].sample_rate.set((share * 2f64.powi(32)).ceil() as u64);
    }

    /// Sets where a channel's packets may go.
    pub fn set_forwarding(&mut self, number: ChannelId, forwarding: &Forwarding) {
        let channel = &self.channels[number.0];
        // Set `open` first, so that a newly active port is not filtered too early.
        channel.open.set_ports(forwarding.open);
        channel.marking.set(forwarding.marking.into());
        // Remove ports before changing the refused routers, and add ports after, so that no loop
        // forms.
        channel.active.set_ports(channel.active.ports() & forwarding.active);
        watch_routers(channel, forwarding);
        channel.active.set_ports(forwarding.active);
        let inherits = channel.format.inherits != 0;
        if inherits {
            self.providers.set(number, channel, &forwarding.inheritance);
        }
        for (arrival, port) in channel.ingress.iter().zip(Port::all()) {
            let shortcut =
                forwarding.senders.shortcuts.iter().find(|shortcut| shortcut.from == port);
            // A router that inherits sends more than it is asked for.
            let prefiltered = shortcut.filter(|_| !inherits).map(|shortcut| shortcut.to);
            arrival.prefiltered.set_ports(prefiltered.unwrap_or_default());
            let address =
                shortcut.map(|shortcut| Address::from(shortcut.address)).unwrap_or_default();
            arrival
                .router_address
                .iter()
                .zip(address.words())
                .for_each(|(word, value)| word.set(value));
            arrival.router.set(shortcut.map_or(0, |shortcut| mac_word(shortcut.mac)));
        }
        // No port is watched while filters change. The map is then left as it is, for reuse.
        if !forwarding.senders.watched.is_empty() {
            let advertiser = |&(port, address): &(Port, IpAddr)| Advertiser {
                address: address.into(),
                channel: number.0 as u16,
                port: port.0.into(),
            };
            let (old, new) = (
                &self.advertised[number.0],
                forwarding.senders.advertisers.iter().map(advertiser).collect(),
            );
            // An advertiser that does not fit counts as an unknown sender, which only costs a
            // search.
            old.difference(&new).for_each(|&gone| drop(self.advertisers.remove(&AyaPod(gone))));
            new.difference(old).for_each(|&come| drop(self.advertisers.insert(AyaPod(come), 1, 0)));
            self.advertised[number.0] = new;
        }
        channel.watched.set_ports(forwarding.senders.watched);
        channel.forwarding_changes.increment();
    }

    /// Has the programs see at once that the lease has been ended.
    pub fn expire_flows(&self) {
        self.channels.iter().for_each(|channel| channel.forwarding_changes.increment());
    }

    /// Has the programs search every packet, since a successor may ask the neighbours for more.
    pub fn end_shortcuts(&self) {
        let arrivals = self.channels.iter().flat_map(|channel| &channel.ingress);
        arrivals.for_each(|arrival| arrival.prefiltered.update(0));
        self.expire_flows();
    }

    /// Sets who gets copies of a channel's packets, apart from what the filters say.
    pub fn set_recipients(&self, number: ChannelId, recipients: Recipients) {
        let channel = &self.channels[number.0];
        channel.plain.update(recipients.plain.0);
        channel.routed.update(recipients.routed.0);
        channel.may_listen.update(recipients.may_listen.0);
        if channel.listening.ports() != recipients.listening {
            channel.listening.set_ports(recipients.listening);
            channel.forwarding_changes.increment();
        }
    }

    /// The channels and ports on which a sender that has not advertised was seen since last asked.
    pub fn take_unknown_senders(&self) -> Vec<(ChannelId, Port)> {
        let watched = self.channels.iter().zip(ChannelId::all()).flat_map(|(channel, number)| {
            channel
                .watched
                .ports()
                .iter()
                .map(move |port| (number, port, &channel.ingress[port.index()].unknown_sender))
        });
        let seen = watched.filter(|(.., flag)| flag.get() != 0).inspect(|(.., flag)| flag.set(0));
        seen.map(|(number, port, _)| (number, port)).collect()
    }

    /// The channel, port and MAC address of each watched router that was seen since last asked.
    pub fn take_routers_seen(&self) -> Vec<(ChannelId, Port, [u8; 6])> {
        let mut seen = Vec::new();
        for (number, channel) in ChannelId::all().zip(self.channels.iter()) {
            let watches = |port: &&Port| channel.ingress[port.index()].watches_routers.get() != 0;
            for &port in self.attached.keys().filter(watches) {
                for router in
                    channel.watched_routers[port.index()].iter().filter(|it| it.seen.get() != 0)
                {
                    router.seen.set(0);
                    let [mac @ .., _, _] = router.state.get().to_le_bytes();
                    seen.push((number, port, mac));
                }
            }
        }
        seen
    }
}

fn watch_routers(channel: &Channel, forwarding: &Forwarding) {
    let ports = channel.ingress.iter().zip(&channel.watched_routers).zip(Port::all());
    for ((arrival, slots), port) in ports {
        let mut routers = forwarding.routers.iter().filter(|router| router.port == port).peekable();
        let watches = routers.peek().is_some();
        if !watches && arrival.watches_routers.get() == 0 {
            continue;
        }
        for slot in slots {
            let state = routers.next().map_or(0, |router| {
                let address = Address::from(router.address).words();
                slot.address.iter().zip(address).for_each(|(word, value)| word.set(value));
                let refused = if router.is_refused { WatchedRouter::REFUSED } else { 0 };
                mac_word(router.mac) | WatchedRouter::WATCHED | refused
            });
            if (slot.state.get() ^ state) & !WatchedRouter::REFUSED != 0 {
                slot.seen.set(0);
            }
            slot.state.set(state);
        }
        arrival.watches_routers.set(watches.into());
    }
}
