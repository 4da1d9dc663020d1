//! Turning off the offloads that XDP cannot run beside, and turning them on again.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Result, ensure};
use nix::net::if_::if_indextoname;
use tracing::{info, warn};

use crate::netlink::{Offloads, VLAN_STRIPPING, strips_vlans};

/// Drivers refuse XDP while this is on, or turn it off unasked and leave it so.
const LRO: &str = "rx-lro";

/// Turns off VLAN stripping, and LRO too if `with_lro`. `record` is told of each offload before it
/// goes off, and afterwards of those that the driver took off with them.
pub fn turn_off(
    ifindex: u32,
    with_lro: bool,
    mut record: impl FnMut(&BTreeSet<String>) -> Result<()>,
) -> Result<()> {
    let before = Offloads::of(ifindex)?;
    let mut names = &before.active - &before.fixed;
    names.retain(|name| VLAN_STRIPPING.contains(&name.as_str()) || with_lro && name == LRO);
    let (interface, mut active) = (name_of(ifindex)?, before.active.clone());
    if !names.is_empty() {
        record(&names)?;
        Offloads::set(ifindex, &names, false)?;
        active = Offloads::of(ifindex)?.active;
        let changed = &before.active - &active;
        record(&changed)?;
        if !changed.is_empty() {
            let names = list(&changed);
            info!(event = "offloads-off", interface, "{interface}: turned off {names}, for XDP");
        }
    }
    ensure!(!strips_vlans(&active), "{interface} keeps stripping VLAN tags");
    Ok(())
}

/// Undoes [`turn_off`], unless the interface has gone.
pub fn restore(ifindex: u32, mut names: BTreeSet<String>) {
    let Ok(interface) = name_of(ifindex) else { return };
    // Forwarding may have been enabled since. It turns LRO off, as it cannot carry merged packets.
    let forwards = |version| {
        let setting = fs::read(format!("/proc/sys/net/{version}/conf/{interface}/forwarding"));
        setting.is_ok_and(|text| text != b"0\n")
    };
    if ["ipv4", "ipv6"].into_iter().any(forwards) {
        names.remove(LRO);
    }
    if names.is_empty() {
        return;
    }
    let (outcome, names) = (Offloads::set(ifindex, &names, true), list(&names));
    match outcome {
        Ok(()) => info!(event = "offloads-on", interface, "{interface}: turned {names} on again"),
        Err(error) => {
            warn!(event = "offloads-on", interface, "{interface}: cannot turn on {names}: {error}");
        }
    }
}

fn name_of(ifindex: u32) -> Result<String> {
    Ok(if_indextoname(ifindex)?.to_string_lossy().into_owned())
}

fn list(names: &BTreeSet<String>) -> String {
    Vec::from_iter(names.iter().map(String::as_str)).join(", ")
}
