//! Checks of a daemon's interfaces, neighbours and trees.

use std::net::SocketAddr;

use afsp_proto::router::report::{Neighbour, OneWay};

use super::finding::{Finding, Level};
use crate::control::{Interface, Rejected, State, Status};

/// Half the lease.
const SLOW_STEP_MS: u64 = afsp_proto::limits::LEASE.as_millis() as u64 / 2;

pub const ONE_WAY_REMEDY: &str =
    "see that both ends have an address, and that firewalls pass UDP port 3455 both ways";

pub fn check(status: &Status, neighbours: &[Neighbour]) -> Vec<Finding> {
    let is_link = |it: &Interface| status.links.iter().any(|link| link.name == it.name);
    let interfaces =
        status.interfaces.iter().filter(|it| !is_link(it) || it.state == State::Failed);
    let mut findings: Vec<_> = interfaces.filter_map(interface).collect();
    findings.extend(status.rejected.iter().flat_map(rejected));
    for Neighbour { address, interface, problems, .. } in neighbours {
        let subject = format!("{} on {interface}", address.ip());
        let remedy = "give both ends the same space, and a key whose policy allows the request";
        findings
            .extend(problems.iter().map(|text| Finding::fault("refused", &subject, text, remedy)));
    }
    findings.extend(status.router.one_way.iter().map(one_way));
    if status.longest_step_ms > SLOW_STEP_MS {
        let text = format!("its main loop once took {} ms for a step", status.longest_step_ms);
        let remedy =
            "see that it is not suspended, or starved of CPU or memory; at 2 s it stops forwarding";
        findings.push(Finding::note("slow-step", "afspd", text, remedy));
    }
    for channel in &status.router.channels {
        if !channel.widened.is_empty() {
            let text = format!(
                "a large change is being merged, so {} may get unwanted packets",
                channel.widened.join(", ")
            );
            let remedy =
                "wait; if it lasts, have the hosts ask for fewer boxes, or move them less often";
            findings.push(Finding::note("widened", &channel.name, text, remedy));
        }
        if !channel.settled {
            let text = "the routers have not agreed on its tree, so some links may not carry it";
            let remedy =
                "wait a few seconds; if it lasts, look for a link that flaps or works one way";
            findings.push(Finding::note("unsettled", &channel.name, text, remedy));
        }
        if channel.marking {
            let text = "marking is on, so nothing is filtered out";
            let remedy = "end the trial with `afspctl mark CHANNEL off`";
            findings.push(Finding::note("marking", &channel.name, text, remedy));
        }
        if channel.out_of_room {
            let text = "its filters are simplified for want of room, so unwanted packets pass";
            findings.push(Finding::note(
                "simplified",
                &channel.name,
                text,
                "raise the router's `max-boxes`",
            ));
        }
    }
    findings
}

fn one_way(OneWay { interface, address, is_heard }: &OneWay) -> Finding {
    let text = match is_heard {
        true => "this router is heard, but hears nothing from here, so the tree avoids the link",
        false => {
            "this router's data arrives, but not its AFSP, so no new request can cross the link"
        }
    };
    Finding::fault("one-way", &format!("{address} on {interface}"), text, ONE_WAY_REMEDY)
}

fn interface(Interface { name, state, address, reason, .. }: &Interface) -> Option<Finding> {
    let fault = |check, text: &str, remedy: &str| Some(Finding::fault(check, name, text, remedy));
    match state {
        State::Missing => {
            let remedy = "correct its name in the config, or create it; afspd will use it at once";
            fault("interface-missing", reason, remedy)
        }
        State::Down => {
            let remedy = format!("ip link set {name} up, and check the cable and the other end");
            fault("interface-down", "it is down, or has no carrier", &remedy)
        }
        State::Failed => fault("interface-failed", reason, "fix the cause; afspd keeps trying"),
        State::Up => address.is_none().then(|| {
            let text = "it has no address for AFSP, so no host or router there can subscribe";
            Finding::note("interface-address", name, text, "give it an address")
        }),
    }
}

fn rejected(Rejected { reason, meaning, count, last_from, interfaces }: &Rejected) -> Vec<Finding> {
    let (level, check, remedy) = match reason.as_str() {
        // A goodbye is sent three times.
        "replayed" => return Vec::new(),
        "unsigned" | "signed" => (Level::Fault, "keys", "use keys at both ends, or at neither"),
        "unknown_key" | "wrong_secret" => (
            Level::Fault,
            "keys",
            "put the same key in both key files, and send SIGHUP to both programs",
        ),
        "wrong_role" => (Level::Fault, "keys", "give that router a key made with `--role router`"),
        "version" => (Level::Fault, "rejected", "upgrade the older of the two"),
        "wrong_source" => {
            (Level::Fault, "rejected", "neighbours must share a link; across NAT, use a tunnel")
        }
        "too_many_neighbours" | "too_much_state" => {
            (Level::Fault, "rejected", "spread the hosts over more routers, or ask for fewer boxes")
        }
        _ => (
            Level::Note,
            "rejected",
            "if the count keeps rising, find out what runs at that address",
        ),
    };
    let finding = |from: &SocketAddr, on: &str, count| {
        let text = format!(
            "its AFSP message{on} was dropped: {meaning}. Dropped for this reason, from any sender{on}: {count}"
        );
        Finding::note(check, &from.ip().to_string(), text, remedy).at(level)
    };
    match &interfaces[..] {
        // An older daemon does not say where.
        [] => vec![finding(last_from, "", *count)],
        all => all
            .iter()
            .map(|it| finding(&it.last_from, &format!(" on {}", it.interface), it.count))
            .collect(),
    }
}
