//! What the page says of a packet or a box that is pointed at, and finding an entity.

use std::sync::Arc;

use afsp_proto::Port;
use afsp_proto::router::report::Direction;
use anyhow::{Context, Result};
use interest::{HyperboxExt, Space, SpaceExt, describe_value};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use super::axes::Point;
use super::{Subject, regions};
use crate::ctl::explain as words;
use crate::daemon::Daemon;
use crate::daemon::events::DaemonHandle;
use crate::daemon::explain::explain;
use crate::daemon::sampling::Dot;
use crate::dataplane;
use crate::explanation::{Content, Packet, Question};

/// The most entities, or subscribers of a box, that are listed.
const LISTED: usize = 8;

#[derive(Deserialize)]
pub struct PacketQuery {
    dot: u64,
}

#[derive(Serialize)]
pub struct PacketAnswer {
    entity: Option<String>,
    from: Option<String>,
    age_seconds: u64,
    /// Each as `NAME = VALUE`.
    values: Vec<String>,
    remarks: Vec<String>,
    verdicts: Vec<Verdict>,
}

#[derive(Serialize)]
struct Verdict {
    interface: String,
    /// What the kernel decided, unless it did not test the packet for this interface.
    passed: Option<bool>,
    /// What `explain` says now, and why.
    sent: bool,
    why: String,
}

pub async fn packet(
    handle: &DaemonHandle,
    subject: Subject,
    query: PacketQuery,
) -> Result<PacketAnswer> {
    let look_up = move |daemon: &mut Daemon| {
        let channel = subject.channel(daemon)?;
        let dot = daemon.watch(channel)?.dots().get(query.dot);
        let dot = dot.context("that packet is no longer kept")?;
        let ports = Vec::from_iter(daemon.interfaces.names().map(|it| (it.0, it.1.to_owned())));
        Ok((dot, daemon.plan.channels[channel.0].clone(), ports))
    };
    let (dot, channel, ports) = handle.call(look_up).await?;
    let from = ports.iter().find(|(port, _)| Some(port.0) == dot.from()).map(|it| it.1.clone());
    let headers = if channel.address.is_ipv4() { 28 } else { 48 };
    let content = Content::Packet(Packet {
        payload: dot.payload.to_vec(),
        length: headers + dot.payload.len() as u32,
        is_fragment: false,
        is_corrupt: false,
        vlan: None,
    });
    let to = Some(channel.address.to_string());
    let answer =
        explain(handle, Question { channel: to, from: from.clone(), ttl: None, content }).await?;

    let passed = |name: &str| {
        let &(Port(port), _) = ports.iter().find(|it| it.1 == name)?;
        (dot.from().is_some() || dot.port as u8 == port).then_some(dot.passed >> port & 1 != 0)
    };
    let verdicts = answer.interfaces.iter().map(|verdict| Verdict {
        interface: verdict.interface.clone(),
        passed: passed(&verdict.interface),
        sent: verdict.sent,
        why: words::why(verdict, answer.records.len() > 1),
    });
    let record = answer.records.get(dot.record);
    let values = record.into_iter().flat_map(|it| &it.values);
    let values = values.map(|it| format!("{} = {}", it.dimension, it.text));
    let anomalies = record.into_iter().flat_map(|it| &it.anomalies);
    let anomalies = anomalies.map(|anomaly| format!("It {}.", anomaly.description()));
    Ok(PacketAnswer {
        entity: entity(&channel.space, &dot),
        from,
        age_seconds: dataplane::now().saturating_sub(dot.time).as_secs(),
        values: values.collect(),
        verdicts: verdicts.collect(),
        remarks: anomalies.chain(answer.remarks.iter().cloned()).collect(),
    })
}

/// Its identity, with colons between the parts, and then any texts, such as its marking.
fn entity(space: &Space, dot: &Dot) -> Option<String> {
    let parts = space.entities()?.identity.iter().zip(dot.identity(space)?);
    let id = Vec::from_iter(parts.map(|(&n, key)| describe_value(space, n, key))).join(":");
    let texts = (0..).zip(&dot.keys).filter(|(n, _)| space.notation(*n).is_text);
    let texts = texts.filter_map(|(n, key)| Some(describe_value(space, n, (*key)?)));
    Some(Vec::from_iter([id].into_iter().chain(texts.filter(|it| it != "\"\""))).join(" "))
}

#[derive(Deserialize)]
pub struct BoxQuery {
    way: Direction,
    id: u64,
}

#[derive(Serialize)]
pub struct BoxAnswer {
    filter: String,
    /// Each with the interface that it is on.
    askers: Vec<(String, String)>,
    unlisted: usize,
}

pub async fn hyperbox(
    handle: &DaemonHandle,
    subject: Subject,
    query: BoxQuery,
) -> Result<BoxAnswer> {
    let (space, regions) = regions::fetch(handle, subject.clone(), query.way).await?;
    let layers = [Some(regions.request), regions.simplified, regions.response];
    let mut boxes = layers.into_iter().flatten().flat_map(|layer| layer.boxes);
    let found = spawn_blocking(move || boxes.find(|it| regions::id(it) == query.id)).await?;
    let hyperbox = found.context("that box has moved, or been withdrawn")?;
    let answer = move |daemon: &mut Daemon| {
        let (channel, own) = (subject.channel(daemon)?, subject.port(daemon)?);
        let mut askers = daemon.askers(channel, &hyperbox);
        askers.retain(|(port, _)| (*port == own) == (query.way == Direction::Out));
        let named = askers.iter().take(LISTED).filter_map(|(port, subscriber)| {
            let (_, interface) = daemon.interfaces.names().find(|it| it.0 == *port)?;
            Some((words::who(subscriber), interface.into()))
        });
        let unlisted = askers.len().saturating_sub(LISTED);
        Ok(BoxAnswer { filter: hyperbox.describe(&space), askers: named.collect(), unlisted })
    };
    handle.call(answer).await
}

#[derive(Deserialize)]
pub struct FindQuery {
    text: String,
}

#[derive(Serialize)]
pub struct Found {
    /// The entities that have been seen.
    known: usize,
    count: usize,
    /// The first that match, each with its last record.
    entities: Vec<(String, Point)>,
}

/// Finds entities by the last parts of their identity, or by some of a text.
pub async fn find(handle: &DaemonHandle, subject: Subject, query: FindQuery) -> Result<Found> {
    let list = move |daemon: &mut Daemon| {
        let channel = subject.channel(daemon)?;
        Ok((
            daemon.watch(channel)?.dots().entities(),
            daemon.plan.channels[channel.0].space.clone(),
        ))
    };
    let (dots, space) = handle.call(list).await?;
    let search = move || {
        let sought = query.text.trim().to_lowercase();
        let rank = |dot: &Arc<Dot>| {
            let name = entity(&space, dot)?;
            let lower = name.to_lowercase();
            let (id, texts) = lower.split_once(' ').unwrap_or((&lower, ""));
            let is_id = format!(":{id}").ends_with(&format!(":{sought}"));
            (is_id || texts.contains(&sought))
                .then(|| ((!is_id, dot.identity(&space)), name, dot.clone()))
        };
        let mut found = Vec::from_iter(dots.iter().filter_map(rank));
        // Only if no id matches do the texts count.
        let has_id = found.iter().any(|((is_text, _), ..)| !is_text);
        found.retain(|((is_text, _), ..)| *is_text != has_id);
        found.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let listed =
            found.iter().take(LISTED).map(|(_, name, dot)| (name.clone(), Point::new(&space, dot)));
        Found { known: dots.len(), count: found.len(), entities: listed.collect() }
    };
    Ok(spawn_blocking(search).await?)
}
