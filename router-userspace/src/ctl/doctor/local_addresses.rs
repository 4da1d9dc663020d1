//! Checks of the interfaces' `addresses`.

use super::finding::Finding;
use crate::control::{LocalAddress, Status};

pub fn check(status: &Status) -> Vec<Finding> {
    let describe =
        |LocalAddress { interface, channel, address, router_differs, .. }: &LocalAddress| {
            let subject = &format!("{channel} on {interface}");
            if *router_differs {
                let text = format!(
                    "another router there lacks the local address {address}, so it misses what hosts send to that, and each packet is sent twice"
                );
                let remedy = "give every router on this link the same `addresses`";
                Finding::fault("address-differs", subject, text, remedy)
            } else {
                let text = format!(
                    "each packet goes to {address} and to the channel's own address, where a host may be listening"
                );
                let remedy = "none is needed, unless one socket gets both; `show joins` and `show neighbours` list the hosts";
                Finding::note("both-addresses", subject, text, remedy)
            }
        };
    status.local_addresses.iter().filter(|it| it.also_own).map(describe).collect()
}
