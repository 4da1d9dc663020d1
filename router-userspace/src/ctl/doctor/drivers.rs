//! Checks of drivers and offloads.

use super::finding::Finding;
use crate::control::{Interface, Status};
use crate::dataplane::{Path, choose_path};
use crate::netlink::{Link, Offloads};

/// The kernel's names for offloads that merge UDP datagrams on their way through.
const MERGING: [&str; 2] = ["rx-udp-gro-forwarding", "rx-gro-list"];

pub fn check(links: &[&Link], status: Option<&Status>) -> Vec<Finding> {
    let mut findings = Vec::new();
    for link in links {
        if link.inherits_ttl {
            let text = "the tunnel copies the TTL of what it carries, so AFSP cannot cross a router between its ends";
            findings.push(Finding::note(
                "tunnel-ttl",
                &link.name,
                text,
                "make the tunnel with `ttl 64`",
            ));
        }
        let Some(status) = status else {
            let (path, why) = choose_path(Path::Auto, link);
            let mut text = format!("afspd would take the {path} path: {why}");
            if path != Path::Tc && link.strips_vlans {
                text += "; it would turn VLAN stripping off";
            }
            findings.push(Finding::ok("driver", &link.name, text));
            continue;
        };
        let interface = status.interfaces.iter().find(|interface| link.is_named(&interface.name));
        findings.extend(interface.map(|it| driver(link, it)).unwrap_or_default());
        let offloads = Offloads::of(link.index).map(|it| it.active).unwrap_or_default();
        for name in offloads.iter().filter(|name| MERGING.contains(&name.as_str())) {
            let text =
                format!("`{name}` merges datagrams, which then reach every subscriber unread");
            let remedy = format!("ethtool -K {} {name} off", link.name);
            findings.push(Finding::note("offload", &link.name, text, remedy));
        }
    }
    findings
}

fn driver(link: &Link, interface: &Interface) -> Vec<Finding> {
    let (Some(path), Interface { name, reason, by_tc_to, .. }) = (interface.path, interface) else {
        return Vec::new();
    };
    let mut findings = vec![Finding::ok("driver", name, format!("on the {path} path: {reason}"))];
    let mut note = |check, text: &str, remedy: &str| {
        findings.push(Finding::note(check, name, text, remedy));
    };
    if path == Path::Tc {
        if link.has_xdp_program {
            let text = "another XDP program sees each packet first, and may drop it";
            note("xdp-foreign", text, "make sure that it passes the channels, or remove it");
        } else if reason.contains("VLAN tags") {
            let text = "XDP could not tell tagged frames from untagged, so the slower TC forwards";
            let remedy = "for more speed, leave `path` out, and use a card on which `ethtool -K` can turn `rxvlan` off";
            note("vlan-offload", text, remedy);
        } else if reason.contains("XDP failed") {
            let text =
                format!("the driver refuses XDP at MTU {}, so the slower TC forwards", link.mtu);
            note("xdp-attach", &text, "for more speed, lower the MTU or update the driver");
        }
        return findings;
    }
    if !by_tc_to.is_empty() {
        let text =
            format!("XDP cannot send from here to {}, so the slower TC does", by_tc_to.join(", "));
        let remedy =
            "for more speed, run native XDP there too, with no shaping; a veth's peer needs GRO on";
        note("xdp-redirect", &text, remedy);
    }
    findings
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// No emulated card has VLAN stripping that is fixed.
    #[test]
    fn the_troubles_of_real_drivers_are_told_apart() {
        let checks = |link: &Link, path: &str, reason: &str| {
            let interface = json!({"name": "eth0", "state": "up", "path": path, "reason": reason, "by_tc_to": []});
            let findings = driver(link, &serde_json::from_value(interface).unwrap());
            Vec::from_iter(findings[1..].iter().map(|finding| finding.check.clone()))
        };
        let nic = Link { xdp_redirects: true, mtu: 9000, ..Link::default() };
        assert!(checks(&nic, "native", "the driver supports XDP").is_empty());
        assert_eq!(checks(&nic, "tc", "native XDP failed: Invalid argument"), ["xdp-attach"]);
        let hiding = Link { always_strips_vlans: true, ..nic.clone() };
        assert_eq!(checks(&hiding, "tc", choose_path(Path::Auto, &hiding).1), ["vlan-offload"]);
        assert!(checks(&hiding, "tc", choose_path(Path::Tc, &hiding).1).is_empty());
        let taken = Link { has_xdp_program: true, ..nic };
        assert_eq!(checks(&taken, "tc", choose_path(Path::Auto, &taken).1), ["xdp-foreign"]);
    }
}
