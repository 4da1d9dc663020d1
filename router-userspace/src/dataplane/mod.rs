//! The data plane as the daemon sees it: the programs, their maps, and where they are attached.

mod estate;
mod fragmenter;
mod fragments;
mod glimpses;
mod group_macs;
mod hooks;
mod load;
mod mapped;
mod offloads;
mod path;
mod pins;
mod plan;
mod port_sets;
mod ports;
mod samples;

use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use afsp::Port;
use afsp::router::{Forwarding, Update};
use anyhow::Result;
use aya::maps::{HashMap, MapData, PerCpuArray};
use aya::programs::{SchedClassifier, Xdp};
use nix::time::{ClockId, clock_gettime};
use router_common::counters::Counters;
use router_common::maps::{Address, Advertiser, Channel, mac_word};
use router_common::search::Outcome;

pub use self::estate::{Estate, LAYOUT};
use self::fragmenter::Fragmenter;
pub use self::glimpses::Glimpses;
pub use self::hooks::Hooks;
pub use self::load::{Programs, Unverified, requirements};
use self::mapped::{Mapped, Plain};
pub use self::path::{Path, choose as choose_path};
pub use self::pins::Pins;
pub use self::plan::{ChannelPlan, Plan};
use self::ports::Ports;
pub use self::ports::{Attached, check as check_link};
pub use self::samples::Samples;
use crate::index::{self, Arena, Entrance, Index};
use crate::netlink::Link;

/// The programs and their maps.
pub struct Dataplane {
    /// What the programs report of entities.
    pub samples: Samples,
    /// The packets that they pick for the live page.
    pub glimpses: Glimpses,
    /// What a successor will need.
    pub estate: Estate,
    ports: Ports,
    fragmenter: Fragmenter,
    logger: Option<aya_log::EbpfLogger<&'static dyn log::Log>>,
    channels: Arc<Mapped<Channel>>,
    counters: PerCpuArray<MapData, Plain<Counters>>,
    advertisers: HashMap<MapData, Plain<Advertiser>, u8>,
    advertised: Vec<HashSet<Advertiser>>,
}

/// The filters of every channel. Changing them can take long, so this can go to another thread.
pub struct Filters {
    channels: Arc<Mapped<Channel>>,
    arena: Arena,
    indexes: Vec<Index>,
}

fn entrance(channel: &Channel) -> Entrance<'_> {
    Entrance { roots: &channel.roots, interested: &channel.interested }
}

impl Filters {
    /// Whether the programs' search of a payload runs out of steps.
    pub fn gives_up(&self, channel: usize, payload: &[u8], candidates: u64) -> bool {
        let Channel { format, roots, .. } = &self.channels[channel];
        index::search(&self.arena, format, roots, payload, candidates).1 == Outcome::TooCostly
    }

    /// Carries out an update.
    pub fn apply(
        &mut self,
        Update { channel, added, removed, .. }: &Update,
    ) -> std::io::Result<()> {
        self.indexes[*channel].update(
            &mut self.arena,
            entrance(&self.channels[*channel]),
            added,
            removed,
        )
    }
}

/// The clock of the lease.
pub fn now() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from)
}

impl Dataplane {
    /// Makes the maps for some channels. With `debug` the programs will log.
    pub fn prepare(plan: &Plan, debug: bool) -> Result<(Self, Filters, Unverified)> {
        let mut ebpf = load::load(plan, debug)?;
        let mut mapped = load::mapped::<Channel>(&ebpf, "CHANNELS")?;
        plan.write(&ebpf, &mut mapped)?;
        let mut arena = load::arena(&ebpf)?;
        let indexes = plan.channels.iter().zip(mapped.iter());
        let indexes =
            indexes.map(|(plan, channel)| Index::new(&mut arena, &plan.space, entrance(channel)));
        let indexes = indexes.collect::<Result<_, _>>()?;
        let mapped = Arc::new(mapped);
        let dataplane = Self {
            samples: Samples::new(&ebpf, &plan.follows)?,
            glimpses: Glimpses::new(&ebpf)?,
            estate: Estate::new(&ebpf)?,
            ports: Ports::new(&mut ebpf, plan)?,
            fragmenter: Fragmenter::start(&ebpf)?,
            logger: debug.then(|| aya_log::EbpfLogger::init(&mut ebpf)).transpose()?,
            channels: mapped.clone(),
            counters: load::map(&ebpf, "COUNTERS")?,
            advertisers: load::map(&ebpf, "ADVERTISERS")?,
            advertised: vec![HashSet::new(); plan.channels.len()],
        };
        let filters = Filters { channels: mapped, arena, indexes };
        Ok((dataplane, filters, Unverified(ebpf, load::classifiers(plan))))
    }

    /// From now on, [`Self::set_port`] attaches these programs.
    pub fn go_live(&mut self, programs: Programs) {
        self.ports.programs = Some(programs);
    }

    /// What is attached to the interfaces.
    pub fn hooks(&mut self) -> &mut Hooks {
        &mut self.ports.hooks
    }

    /// Passes what the programs have logged on to the `log` crate.
    pub fn flush_log(&mut self) {
        self.logger.iter_mut().for_each(|logger| logger.flush());
    }

    /// The two programs, for running them on packets that came from no interface.
    pub fn programs(&self) -> Option<(&Xdp, &SchedClassifier)> {
        let Programs(ebpf) = self.ports.programs.as_ref()?;
        Some((ebpf.program(load::XDP)?.try_into().ok()?, ebpf.program(load::TC)?.try_into().ok()?))
    }

    /// Makes `link` the interface of a port, or with `None` leaves the port without one.
    pub fn set_port(&mut self, port: Port, wish: Path, link: Option<&Link>) -> Result<()> {
        self.ports.set(port, wish, link)
    }

    /// Once every port is set, takes off the interfaces whatever none of them needs.
    pub fn tidy(&mut self) {
        self.ports.tidy();
    }

    /// A channel as the programs see it.
    pub fn channel(&self, number: usize) -> &Channel {
        &self.channels[number]
    }

    /// A port that has its programs.
    pub fn port(&self, port: Port) -> Option<&Attached> {
        self.ports.get(port)
    }

    /// Has that share of a channel's packets, from 0 to 1, put among [`Self::glimpses`].
    pub fn show(&self, channel: usize, share: f64) {
        self.channels[channel].glimpses.set((share * 2f64.powi(32)).ceil() as u64);
    }

    /// Sets where a channel's packets may go.
    pub fn set_forwarding(&mut self, number: usize, forwarding: &Forwarding) {
        let channel = &self.channels[number];
        // A port must never be active and closed before its time.
        channel.open.set(forwarding.open);
        channel.marking.set(forwarding.marking.into());
        channel.active.set(forwarding.active);
        for (arrival, port) in channel.arrivals.iter().zip((0..).map(Port)) {
            let shortcut = forwarding.shortcuts.iter().find(|shortcut| shortcut.from == port);
            arrival.prefiltered.set(shortcut.map_or(0, |shortcut| shortcut.to));
            let address =
                shortcut.map(|shortcut| Address::from(shortcut.address)).unwrap_or_default();
            arrival
                .router_address
                .iter()
                .zip(address.words())
                .for_each(|(word, value)| word.set(value));
            arrival.router.set(shortcut.map_or(0, |shortcut| mac_word(shortcut.mac)));
        }
        // Nothing is watched while filters change, so what is known then can stay for later.
        if forwarding.watched != 0 {
            let advertiser = |&(port, address): &(Port, IpAddr)| Advertiser {
                address: address.into(),
                channel: number as u16,
                port: port.0.into(),
            };
            let (old, new) =
                (&self.advertised[number], forwarding.advertisers.iter().map(advertiser).collect());
            // One that does not fit counts as a stranger, which costs a search and nothing else.
            old.difference(&new).for_each(|&gone| drop(self.advertisers.remove(&Plain(gone))));
            new.difference(old).for_each(|&come| drop(self.advertisers.insert(Plain(come), 1, 0)));
            self.advertised[number] = new;
        }
        channel.watched.set(forwarding.watched);
    }

    /// Sets the gateways that get a channel on its own group as well as on those of the cells.
    pub fn set_plain(&self, channel: usize, ports: u64) {
        let plain = &self.channels[channel].plain;
        // Every packet reads that line.
        if plain.get() != ports {
            plain.set(ports);
        }
    }

    /// The channels and ports on which a sender that has not advertised was seen since last asked.
    pub fn take_strangers(&self) -> Vec<(usize, Port)> {
        let watched = self.channels.iter().zip(0..).flat_map(|(channel, number)| {
            Port::each(channel.watched.get())
                .map(move |port| (number, port, &channel.arrivals[usize::from(port.0)].stranger))
        });
        let seen = watched.filter(|(.., flag)| flag.get() != 0).inspect(|(.., flag)| flag.set(0));
        seen.map(|(number, port, _)| (number, port)).collect()
    }

    /// The counters of a channel on a port, summed over the CPUs.
    pub fn counters(&self, channel: usize, port: Port) -> Result<Counters> {
        let mut sum = self.fragmenter.counters(channel as u32, port.0.into());
        for Plain(counters) in
            self.counters.get(&Counters::key(channel as u32, port.0.into()), 0)?.iter()
        {
            sum.0.iter_mut().zip(counters.0).for_each(|(sum, more)| *sum += more);
        }
        Ok(sum)
    }
}
