//! Plain IGMP and MLD joins, turned into interests of the router.

mod evaluate;
mod kernel;
mod listener;
mod newcomers;
mod own_machine;
mod plain_listeners;
mod reason;
mod recipients;
pub mod report;
mod settings;
mod uplinks;

use std::collections::{BTreeMap, BTreeSet};
use std::future::poll_fn;
use std::net::IpAddr;
use std::task::Poll;
use std::time::{Duration, Instant};

use afsp_proto::router::{PlainListeners, Router};
use afsp_proto::{ChannelId, Port, PortSet};
use interest::Hyperbox;
use membership::Host;
use tracing::warn;

use self::evaluate::EvaluatedJoin;
pub use self::kernel::{KernelTables, Macs, macs as neighbour_macs};
use self::listener::Listener;
pub use self::newcomers::NewJoin;
pub use self::reason::Reason;
pub use self::settings::{PortSettings, Settings};
pub use self::uplinks::{Uplinks, WantedUplinks};
use crate::dataplane::{Dataplane, Recipients};

/// The least time between two looks at the timers.
const PERIOD: Duration = Duration::from_millis(50);
/// The hold-down after evaluating the joins, for each join, so that a flood cannot starve AFSP.
const HOLD_DOWN: Duration = Duration::from_micros(5);

/// A channel, a port, and a group that someone has joined there.
type AcceptedJoin = (ChannelId, Port, IpAddr);

/// What the main loop must change after [`Joins::advance`].
#[derive(Default)]
pub struct Changes {
    /// Boxes to add to the router's interests.
    pub added: Vec<(ChannelId, Port, Vec<Hyperbox>)>,
    /// Boxes to remove from them afterwards.
    pub removed: Vec<(ChannelId, Port, Vec<Hyperbox>)>,
    /// Who listens on each port without a subscription.
    pub plain_listeners: Vec<(ChannelId, Port, PlainListeners)>,
    /// Who is on the ports of each channel.
    pub recipients: Vec<(ChannelId, Recipients)>,
    /// The hosts that have joined a channel that has `remember`.
    pub newcomers: Vec<NewJoin>,
}

pub struct Joins {
    settings: Settings,
    listeners: Vec<Listener>,
    uplinks: WantedUplinks,
    tables: KernelTables,
    /// Whether the uplinks or the tables should not wait for the next scan.
    needs_scan: bool,
    /// The joins that the router has been given as interests.
    accepted: BTreeSet<AcceptedJoin>,
    /// The joins of other hosts on ports with a local address, apart from untrusted ones.
    readdressed: BTreeSet<(AcceptedJoin, IpAddr)>,
    /// Every join of a channel that has `remember`.
    members: BTreeSet<(AcceptedJoin, Host)>,
    /// The subscribers of those channels, each with when it was first seen.
    subscribers: BTreeMap<(ChannelId, Port, IpAddr), Instant>,
    /// The last [`Router::subscribers_version`] that was seen.
    subscribers_version: Option<u64>,
    /// Whether `accepted` may be out of date.
    is_stale: bool,
    hold_down_until: Instant,
    timers_due: Instant,
    /// The ports whose last socket could not be opened.
    failed: PortSet,
}

impl Joins {
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn new(settings: Settings) -> Self {
        let both = settings.each_port().flat_map(|(port, _)| [(port, false), (port, true)]);
        let needed = both.filter(|&(port, is_v6)| settings.has_groups(port, is_v6));
        Self {
            listeners: needed.map(|(port, is_v6)| Listener::new(&settings, port, is_v6)).collect(),
            settings,
            uplinks: WantedUplinks::new(),
            tables: KernelTables::default(),
            needs_scan: false,
            accepted: BTreeSet::new(),
            readdressed: BTreeSet::new(),
            members: BTreeSet::new(),
            subscribers: BTreeMap::new(),
            subscribers_version: None,
            is_stale: false,
            hold_down_until: Instant::now(),
            timers_due: Instant::now(),
            failed: PortSet::EMPTY,
        }
    }

    /// Takes over the members that the `last` config knew of.
    pub fn inherit(&mut self, last: &Self) {
        let key = |settings: &Settings, it: &Listener| {
            (settings.port(it.port).name.clone(), it.lan.address().is_ipv6())
        };
        for listener in &mut self.listeners {
            let (port, own) = (listener.port, key(&self.settings, listener));
            if let Some(old) = last.listeners.iter().find(|old| key(&last.settings, old) == own) {
                listener
                    .lan
                    .inherit(&old.lan, |it| self.settings.targets(port, it).next().is_some());
            }
        }
    }

    /// The ports that have a join that counts.
    pub fn joined_ports(&self) -> PortSet {
        self.accepted.iter().map(|(_, port, _)| *port).collect()
    }

    pub fn macs(&self) -> &Macs {
        &self.tables.macs
    }

    pub fn wanted_uplinks(&self) -> WantedUplinks {
        self.uplinks.clone()
    }

    pub fn take_scan_request(&mut self) -> bool {
        std::mem::take(&mut self.needs_scan)
    }

    /// Follows the data plane's interfaces. Call it at least every second.
    pub fn rescan(&mut self, mut tables: KernelTables, router: &Router, dataplane: &Dataplane) {
        // Other sockets come and go, and must not have the joins evaluated again.
        let Settings { channels, local_addresses, .. } = &self.settings;
        let local = local_addresses.iter().flat_map(|by_port| by_port.values());
        let addresses = channels.iter().map(|(_, own)| own).chain(local);
        tables.udp_ports = &tables.udp_ports & &addresses.map(|it| it.port()).collect();
        // What end hosts are told depends on the time too.
        self.is_stale |= router.has_end_hosts() || tables != self.tables;
        self.tables = tables;
        let (now, failed) = (Instant::now(), std::mem::take(&mut self.failed));
        for listener in &mut self.listeners {
            let port = listener.port;
            let link = dataplane.port(port).map(|it| &it.link).filter(|link| link.running);
            if let Err(error) = listener.set_link(link) {
                self.failed |= port;
                if !failed.contains(port) {
                    warn!(
                        event = "joins",
                        "cannot listen for joins on {}: {error}",
                        self.settings.port(port).name
                    );
                }
            }
            if listener.lan.members().any(|member| member.may_hide_others()) {
                listener.note_own_groups(now, &self.tables.own_groups);
            }
        }
    }

    pub async fn readable(&self) {
        poll_fn(|context| match self.listeners.iter().any(|it| it.is_readable(context)) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
        .await;
    }

    pub fn receive(&mut self) {
        self.listeners.iter_mut().for_each(|listener| listener.receive(&self.settings));
    }

    /// Runs the IGMP and MLD timers, and returns what the joins and the router's subscribers now
    /// require.
    pub fn advance(&mut self, router: &Router, dataplane: &Dataplane) -> Changes {
        let now = Instant::now();
        if now >= self.timers_due {
            self.timers_due = now + PERIOD;
            self.listeners.iter_mut().for_each(|listener| listener.advance(now));
        }
        let uplinks = uplinks::wanted(&self.settings, router, dataplane);
        self.needs_scan |= std::mem::replace(&mut self.uplinks, uplinks) != self.uplinks;

        let subscribers_changed = self.subscribers_version.replace(router.subscribers_version())
            != self.subscribers_version;
        self.is_stale |= subscribers_changed;
        // A subscriber may join from another address than it signals from. Its MAC address links
        // the two.
        let has_v6 =
            |it: &Listener| it.lan.address().is_ipv6() || it.lan.address().is_unspecified();
        self.needs_scan |= subscribers_changed && self.listeners.iter().any(has_v6);
        self.listeners.iter_mut().for_each(|listener| self.is_stale |= listener.lan.take_change());
        let mut changes = Changes::default();
        let evaluates = self.is_stale && now >= self.hold_down_until;
        if evaluates {
            let evaluated = self.evaluate(router, dataplane);
            (self.is_stale, self.hold_down_until) =
                (false, now + HOLD_DOWN * evaluated.len() as u32);
            self.accept(&evaluated, &mut changes);
            changes.newcomers = self.newcomers(&evaluated, router);
            self.note_readdressed(&evaluated, dataplane);
            changes.plain_listeners = self.plain_listeners(dataplane, &evaluated);
        }
        if subscribers_changed || evaluates {
            changes.recipients = self.recipients(router, dataplane);
        }
        changes
    }

    /// Records the joins that count, and puts the boxes of new and ended ones in `changes`.
    fn accept(&mut self, evaluated: &[EvaluatedJoin], changes: &mut Changes) {
        let counting = evaluated.iter().filter(|it| it.reason.counts());
        let new: BTreeSet<_> = counting.map(|it| (it.channel, it.port, it.member.group)).collect();
        let interest =
            |&join @ (channel, port, _): &AcceptedJoin| (channel, port, self.boxes(join));
        changes.added.extend(new.difference(&self.accepted).map(interest));
        changes.removed.extend(self.accepted.difference(&new).map(interest));
        self.accepted = new;
    }

    fn boxes(&self, (channel, port, group): AcceptedJoin) -> Vec<Hyperbox> {
        let mut gateways = self.settings.gateways_on(port);
        let gateway = gateways.find(|gateway| gateway.channel == channel && gateway.has(group));
        gateway.map_or_else(|| vec![Hyperbox::all()], |gateway| gateway.subscription(group))
    }
}
