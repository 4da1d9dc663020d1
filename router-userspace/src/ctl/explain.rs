//! `explain`: asking the daemon what becomes of one packet.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU64;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::show::DaemonOptions;
use super::{print, print_json, table};
use crate::captures;
use crate::control::Request;
use crate::explanation::{
    Content, ExplainedRecord, Explanation, Kind, Packet, Question, Subscriber, Verdict,
};

#[derive(Args)]
pub struct Explain {
    /// The fields of one record, such as force=1 x=-2.8e6. lat=, lon= and alt= may stand for
    /// earth-centred ones. A field that is left out passes any test
    #[arg(
        value_name = "NAME=VALUE",
        required_unless_present = "capture",
        conflicts_with = "capture"
    )]
    values: Vec<String>,
    /// Take the packet from this pcap or pcapng file, or - for standard input
    #[arg(long, value_name = "FILE", requires = "frame")]
    capture: Option<PathBuf>,
    /// Its number in the capture, counting all packets from 1, as Wireshark does
    #[arg(long, value_name = "N", requires = "capture", conflicts_with = "values")]
    frame: Option<NonZeroU64>,
    /// Where it is sent [default: as in the capture, or to the only channel]
    #[arg(long, value_name = "NAME|ADDR:PORT")]
    channel: Option<String>,
    /// The interface that it arrives on
    #[arg(long, value_name = "INTERFACE")]
    from: Option<String>,
    /// Its TTL on arrival [default: as in the capture, or high enough to be forwarded]
    #[arg(long, value_name = "N")]
    ttl: Option<u8>,
    #[command(flatten)]
    daemon: DaemonOptions,
}

impl Explain {
    pub fn run(self) -> Result<()> {
        let Self { values, capture, frame, mut channel, from, mut ttl, daemon } = self;
        let (mut content, mut parts) = (Content::Values(values), Vec::new());
        if let Some((path, frame)) = capture.zip(frame) {
            let (envelope, datagram) = captures::find(&path, frame.get())?;
            let to = match datagram.destination {
                to if envelope.is_broadcast => {
                    SocketAddr::new(Ipv4Addr::BROADCAST.into(), to.port())
                }
                to => to,
            };
            channel.get_or_insert(to.to_string());
            parts.push(format!(
                "Frame {frame}: {} to {}, TTL {}, {} bytes",
                datagram.source,
                datagram.destination,
                ttl.get_or_insert(envelope.ttl),
                envelope.length
            ));
            content = Content::Packet(Packet {
                payload: datagram.payload,
                length: envelope.length,
                is_fragment: datagram.fragmented,
                is_corrupt: envelope.is_corrupt,
                vlan: envelope.vlan,
            });
        }
        let answer: Explanation =
            daemon.ask(&Request::Explain(Question { channel, from, ttl, content }))?;
        if daemon.json {
            return print_json(&answer);
        }
        parts.extend(answer.channel.iter().map(|name| format!("Channel: {name}")));
        parts.extend(answer.remarks.iter().cloned());
        let mut parts = vec![parts.join("\n")];
        parts.extend(answer.records.iter().zip(1..).map(record));
        parts.extend(answer.channel.is_some().then(|| verdicts(&answer)));
        print(parts.join("\n\n"))
    }
}

fn record((record, number): (&ExplainedRecord, usize)) -> String {
    let extent = record.length.zip(record.offset);
    let extent = extent.map(|(length, offset)| format!(", {length} bytes at {offset}"));
    let mut lines = vec![format!("Record {number}{}", extent.unwrap_or_default())];
    let values = record.values.iter().map(|it| format!("{}={}", it.dimension, it.text));
    lines.extend((!record.values.is_empty()).then(|| Vec::from_iter(values).join(" ")));
    if record.companion {
        lines.push("It is a companion, and is ignored in matching.".into());
    } else if !record.absent.is_empty() {
        lines.push(format!("Absent, and so passing any test: {}", record.absent.join(", ")));
    }
    lines.extend(record.anomalies.iter().map(|anomaly| format!("It {}.", anomaly.description())));
    lines.join("\n  ")
}

fn verdicts(Explanation { records, interfaces, .. }: &Explanation) -> String {
    let rows = interfaces.iter().map(|verdict| {
        let sent = match verdict.sent {
            true if verdict.depends => "depends",
            true => "sent",
            false => "not sent",
        };
        [verdict.interface.clone(), sent.into(), why(verdict, records.len() > 1)]
    });
    table(["Interface", "Verdict", "Why"], rows)
}

pub fn why(verdict: &Verdict, has_several_records: bool) -> String {
    let mut lines = vec![verdict.text.clone()];
    lines.extend(verdict.subscribers.iter().map(|it| subscriber(it, has_several_records)));
    lines.extend((verdict.unlisted > 0).then(|| format!("and {} more", verdict.unlisted)));
    lines.join("\n")
}

pub fn who(Subscriber { kind, name, address, .. }: &Subscriber) -> String {
    let noun = match kind {
        Kind::Host => "host",
        Kind::Router => "router",
        Kind::Interest => "this router's [[interest]]",
        Kind::Follow if name.is_some() => "this router's [[follow]] of",
        Kind::Follow => "this router's [[follow]]",
        Kind::Join => "the join of",
    };
    let who = [Some(noun.into()), name.clone(), address.map(|address| format!("at {address}"))];
    Vec::from_iter(who.into_iter().flatten()).join(" ")
}

fn subscriber(subscriber: &Subscriber, has_several_records: bool) -> String {
    let Subscriber { kind, matches, text, record, partial, refusal, .. } = subscriber;
    let who = who(subscriber);
    let it = match record {
        Some(number) if has_several_records => format!("record {number}"),
        _ => "it".into(),
    };
    let among = if *partial { " (only some of its boxes were looked at)" } else { "" };
    let filter = text.as_ref().map(|text| match matches {
        true => format!("{who} wants {it}: {text}"),
        false => format!("{who} does not want {it}: {text}{among}"),
    });
    let refusal = refusal.as_ref().map(|refusal| match kind {
        Kind::Join => format!("{who} is {refusal}"),
        _ => format!("{who} was refused: {refusal}"),
    });
    Vec::from_iter(filter.into_iter().chain(refusal)).join("\n")
}
