//! Finding a packet's channel from its destination, or else the likely mistake.

use std::net::SocketAddr;

use afsp_proto::{ChannelId, Port};
use anyhow::{Result, bail};
use interest::suggest;
use interest::text::printable;

use crate::control::Interface;
use crate::dataplane::Plan;

/// The most channels that a message lists.
const LISTED: usize = 8;

pub enum Found {
    /// Its number, and perhaps a remark.
    Channel(ChannelId, Option<String>),
    /// Remarks that say why.
    Nothing(Vec<String>),
}

/// `given` is the name of a channel, or any address.
pub fn find(
    plan: &Plan,
    names: &[String],
    interfaces: &[Interface],
    given: Option<&str>,
    from: Option<Port>,
) -> Result<Found> {
    let describe = |n: usize| format!("`{}` at {}", names[n], plan.channels[n].address);
    let all = || {
        let more = if names.len() > LISTED { ", ..." } else { "" };
        Vec::from_iter((0..names.len().min(LISTED)).map(describe)).join(", ") + more
    };
    let Some(given) = given else {
        if names.len() > 1 {
            bail!("say which channel with --channel: {}", all());
        }
        return Ok(Found::Channel(ChannelId(0), None));
    };
    if let Some(number) = names.iter().position(|name| name == given) {
        return Ok(Found::Channel(ChannelId(number), None));
    }
    let Ok(to) = given.trim().parse::<SocketAddr>() else {
        let hint = suggest(given, names.iter().map(String::as_str));
        bail!("--channel: `{}` is neither a channel's name nor ADDR:PORT{hint}", printable(given));
    };
    let addresses = || plan.channels.iter().map(|channel| channel.address);
    if let Some(number) = addresses().position(|at| (at.ip(), at.port()) == (to.ip(), to.port())) {
        return Ok(Found::Channel(ChannelId(number), None));
    }

    let mut hint = None;
    for (channel, number) in plan.channels.iter().zip(ChannelId::all()) {
        for (port, _) in channel.readdressed().filter(|(_, address)| *address == to) {
            let (name, interface) = (&names[number.0], &interfaces[port.index()].name);
            let fact = format!("{to} is the local address of `{name}` on {interface}");
            if from.is_none_or(|from| from == port) {
                return Ok(Found::Channel(number, Some(format!("{fact}."))));
            }
            hint = Some(format!("{fact}, and means nothing on another interface."));
        }
    }
    for gateway in &plan.gateways {
        let group = match gateway.cell(to.ip()) {
            _ if plan.channels[gateway.channel.0].address.port() != to.port() => continue,
            Some(cell) => format!("group of cell {cell}"),
            None if to.ip() == gateway.catch_all => "catch-all group".into(),
            None => continue,
        };
        let interface = &interfaces[gateway.port.index()].name;
        let fact = format!("{} is the {group} of the gateway on {interface}", to.ip());
        if from.is_none_or(|from| from == gateway.port) {
            let remark = format!("{fact}, by which it enters the channel.");
            return Ok(Found::Channel(gateway.channel, Some(remark)));
        }
        hint = Some(format!("{fact}, and means nothing on another interface."));
    }
    let like = |what: &str, is_like: &dyn Fn(SocketAddr) -> bool| {
        let number = addresses().position(is_like)?;
        Some(format!("The channel {} differs only in its {what}.", describe(number)))
    };
    let hint = hint
        .or_else(|| like("UDP port", &|at| at.ip() == to.ip()))
        .or_else(|| like("group", &|at| at.port() == to.port()))
        .unwrap_or_else(|| format!("The channels are {}.", all()));
    let verdict = format!("No channel is at {to}, so afspd leaves the packet to the kernel.");
    Ok(Found::Nothing(vec![verdict, hint]))
}
