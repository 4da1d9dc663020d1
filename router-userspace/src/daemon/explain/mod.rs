//! Working out what the data plane would do with a packet, and why.

mod askers;
mod context;
mod destination;
mod known;
mod shapes;
mod subscribers;
mod values;
mod verdict;
mod wording;

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use afsp_proto::router::{Matches, Mode, Query};
use afsp_proto::{Port, PortSet};
use anyhow::{Context, Result};
use interest::text::printable;
use interest::{Space, SpaceExt, describe_value, suggest};
use router_common::MAX_RECORDS;
use router_common::counters::Counter;
use router_common::walk::WalkStep;

use self::context::PacketContext;
use self::destination::Found;
use super::Daemon;
use super::background::run_query;
use super::events::DaemonHandle;
use crate::explanation::{self, Content, Explanation, Question, Value};
use crate::records::{DecodedRecord, Decoder};

/// The filters are searched on another thread, between two calls to the main loop.
pub async fn explain(handle: &DaemonHandle, question: Question) -> Result<Explanation> {
    let (question, mut found) = (Arc::new(question), None);
    loop {
        let question = question.clone();
        match handle.call(move |daemon| daemon.explain(&question, found)).await? {
            ControlFlow::Break(explanation) => return Ok(explanation),
            ControlFlow::Continue(search) => found = Some(run_query(search).await?),
        }
    }
}

/// What a search has found, and in which run of the router: a reload renumbers the ports.
type SearchResult = (u32, Matches);

impl Daemon {
    fn explain(
        &self,
        question: &Question,
        searched: Option<SearchResult>,
    ) -> Result<ControlFlow<Explanation, Query<SearchResult>>> {
        let from = question.from.as_deref().map(|name| self.port_named(name)).transpose()?;
        let names: Vec<_> = self.router.summary().channels.into_iter().map(|it| it.name).collect();
        let interfaces = self.interfaces.report(&self.dataplane);
        let (channel, mut remarks) = match destination::find(
            &self.plan,
            &names,
            &interfaces,
            question.channel.as_deref(),
            from,
        )? {
            Found::Channel(number, remark) => (number, Vec::from_iter(remark)),
            Found::Nothing(remarks) => {
                return Ok(ControlFlow::Break(Explanation { remarks, ..Explanation::default() }));
            }
        };
        let space = &self.plan.channels[channel.0].space;
        let (packet, (mut records, end)) = match &question.content {
            Content::Packet(packet) => (Some(packet), Decoder::new(space).read(&packet.payload)),
            Content::Values(values) => {
                (None, (vec![values::record(space, values)?], WalkStep::End))
            }
        };
        let completed = records.iter_mut().filter_map(|it| self.complete(channel, from, it));
        remarks.extend(BTreeSet::from_iter(completed));

        // Each with its number among all the records.
        let (numbers, keys): (Vec<_>, Vec<_>) = (1..)
            .zip(&records)
            .filter(|(_, record)| !record.is_companion)
            .map(|(number, record)| (number, record.keys.clone()))
            .unzip();
        let run = self.restart_state.run;
        let Some((_, matches)) = searched.filter(|(when, _)| *when == run) else {
            let search = self.router.matches(channel, &keys, shapes::reaches(space, &keys));
            return Ok(ControlFlow::Continue(search.map(move |matches| (run, matches))));
        };
        let inquiry = self.router.inquire(channel, &matches);
        let state = self.dataplane.channel(channel);
        let candidates =
            (state.active.ports() & state.interested.ports()) - PortSet::from_iter(from);
        let unread = match packet {
            Some(packet) if packet.is_fragment => Some("it is a fragment".into()),
            _ if end == WalkStep::TooMany => {
                Some(format!("it has more than {MAX_RECORDS} records"))
            }
            _ if end == WalkStep::WrongLength => Some(format!(
                "a wrong length may hide a record (`{}`)",
                Counter::WrongLength.name()
            )),
            Some(packet) if self.indexer.hits_step_limit(channel, &packet.payload, candidates) => {
                Some("the search takes too many steps".into())
            }
            _ => None,
        };
        let mut joins = self.joins.report(&self.router, &self.dataplane).joins;
        joins.retain(|join| join.channel == names[channel.0]);
        let context = PacketContext {
            daemon: self,
            channel,
            interfaces: &interfaces,
            from,
            ttl: question.ttl,
            packet,
            keys: &keys,
            numbers: &numbers,
            is_whole: end == WalkStep::End,
            unread,
            lacks_position: records.iter().any(|record| known::lacks_position(space, record)),
            inquiry,
            joins,
        };

        if self.plan.mode != Mode::Router {
            let mode = self.plan.mode;
            remarks.push(format!(
                "In {mode} mode afspd forwards nothing, and `sent` means that it lets the packet through."
            ));
        }
        if state.marking.get() != 0 {
            remarks.push("Marking is on: where no filter matches, the packet is marked and sent all the same.".into());
        }
        remarks.extend(packet.and_then(|packet| packet.vlan).map(|vlan| {
            format!("It is tagged for VLAN {vlan}. This holds only if it arrives on that VLAN's own interface: on a trunk, afspd leaves it alone.")
        }));
        Ok(ControlFlow::Break(Explanation {
            channel: Some(names[channel.0].clone()),
            records: records.iter().map(|record| describe(space, record)).collect(),
            interfaces: self.interfaces.names().map(|(port, _)| context.verdict(port)).collect(),
            remarks,
        }))
    }

    fn port_named(&self, name: &str) -> Result<Port> {
        let port = self.interfaces.names().find(|(_, known)| *known == name);
        port.map(|(port, _)| port).with_context(|| {
            let hint = suggest(name, self.interfaces.names().map(|(_, known)| known));
            format!("--from: the config has no interface `{}`{hint}", printable(name))
        })
    }
}

fn describe(space: &Space, record: &DecodedRecord) -> explanation::ExplainedRecord {
    let is_axis = |number| space.geocentric().is_some_and(|axes| axes.contains(&number));
    let (mut values, mut absent) = (Vec::new(), Vec::new());
    for ((dimension, key), number) in space.dimensions().iter().zip(&record.keys).zip(0..) {
        let name = dimension.name.clone();
        match *key {
            Some(key) => {
                let text = match dimension.scalar.value(key) {
                    metres @ -1e9..1e9 if is_axis(number) => format!("{metres:.2}m"),
                    _ => describe_value(space, number, key),
                };
                let value = dimension.scalar.literal(key);
                values.push(Value { dimension: name, value, text })
            }
            None => absent.push(name),
        }
    }
    explanation::ExplainedRecord {
        offset: record.extent.map(|extent| extent.start),
        length: record.extent.map(|extent| extent.end.saturating_sub(extent.start)),
        companion: record.is_companion,
        values,
        absent,
        anomalies: record.anomalies.clone(),
    }
}
