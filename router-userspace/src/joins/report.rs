//! The answer to `afspctl show joins`.

use std::net::IpAddr;

use afsp_proto::router::Router;
use serde::{Deserialize, Serialize};

use super::Joins;
use super::evaluate::EvaluatedJoin;
use super::listener::Listener;
use super::reason::Reason;
use crate::dataplane::Dataplane;

/// The most joins that one answer lists. Signalling waits meanwhile.
const MAX_LISTED: usize = 20_000;

#[derive(Deserialize, Serialize)]
pub struct Report {
    pub interfaces: Vec<Interface>,
    pub joins: Vec<Join>,
    /// How many more joins there are.
    pub left_out: usize,
}

/// IGMP or MLD on an interface that is up.
#[derive(Deserialize, Serialize)]
pub struct Interface {
    pub interface: String,
    /// The version that is queried in, such as `IGMPv3`.
    pub protocol: String,
    pub querier: Option<IpAddr>,
    /// Whether that is this router.
    pub is_querier: bool,
    pub trust_joins: bool,
    pub uplink: bool,
    /// The groups that this router has joined there.
    pub drawn: Vec<IpAddr>,
}

#[derive(Deserialize, Serialize)]
pub struct Join {
    pub interface: String,
    pub channel: String,
    pub group: IpAddr,
    pub host: IpAddr,
    pub mac: Option<String>,
    pub protocol: String,
    pub counts: bool,
    pub reason: Reason,
    pub meaning: String,
}

impl Joins {
    pub fn report(&self, router: &Router, dataplane: &Dataplane) -> Report {
        let (evaluated, up) =
            (self.evaluate(router, dataplane), self.listeners.iter().filter(|it| it.is_up()));
        Report {
            interfaces: up.map(|listener| self.describe_interface(listener)).collect(),
            joins: evaluated.iter().take(MAX_LISTED).map(|join| self.describe_join(join)).collect(),
            left_out: evaluated.len().saturating_sub(MAX_LISTED),
        }
    }

    fn describe_interface(&self, Listener { port, lan, ifindex, .. }: &Listener) -> Interface {
        let settings = self.settings.port(*port);
        let drawn = self.tables.uplinks.iter().filter(|(on, _)| on == ifindex).map(|(_, it)| *it);
        Interface {
            interface: settings.name.clone(),
            protocol: lan.version().name(lan.address()).into(),
            querier: lan.querier(),
            is_querier: lan.is_querier(),
            trust_joins: settings.trusted,
            uplink: settings.uplink,
            drawn: drawn.filter(|group| group.is_ipv4() == lan.address().is_ipv4()).collect(),
        }
    }

    fn describe_join(
        &self,
        &EvaluatedJoin { channel, port, member, reason }: &EvaluatedJoin,
    ) -> Join {
        Join {
            interface: self.settings.port(port).name.clone(),
            channel: self.settings.channels[channel.0].0.clone(),
            group: member.group,
            host: member.host.address,
            mac: member.host.mac.map(|mac| mac.map(|byte| format!("{byte:02x}")).join(":")),
            protocol: member.version.name(member.host.address).into(),
            counts: reason.counts(),
            reason,
            meaning: reason.meaning().into(),
        }
    }
}
