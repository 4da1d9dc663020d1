//! Choosing between native XDP, generic XDP and TC, by what is correct on an interface.
//!
//! XDP loses a packet silently if the interface that it redirects to cannot take it, so the
//! choice has two halves: where XDP runs, and which ports it may send to from there. TC is always
//! attached, and takes the rest.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::netlink::Link;

/// Where packets that arrive on an interface are forwarded.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Path {
    /// Let the daemon choose.
    #[default]
    Auto,
    /// XDP in the driver.
    Native,
    /// XDP after the driver.
    Generic,
    /// The traffic control hook.
    Tc,
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Auto => "auto",
            Self::Native => "native",
            Self::Generic => "generic",
            Self::Tc => "tc",
        })
    }
}

/// The path for an interface, and why.
pub fn choose(requested_path: Path, link: &Link) -> (Path, &'static str) {
    match requested_path {
        Path::Auto if link.is_bare_ip => (Path::Tc, "it has no Ethernet header"),
        Path::Auto if link.has_xdp_program => (Path::Tc, "another XDP program is attached"),
        Path::Auto if link.is_veth => {
            (Path::Tc, "on veth, native XDP loses packets, and generic XDP is slower")
        }
        Path::Auto if !link.xdp_redirects => {
            (Path::Tc, "the driver does not report support for XDP")
        }
        // XDP would take a tagged frame for an untagged one, so these overrule the config.
        Path::Auto | Path::Native | Path::Generic if link.always_strips_vlans => {
            (Path::Tc, "the driver hides VLAN tags from XDP, and cannot be told not to")
        }
        Path::Generic if link.is_bond => (Path::Tc, "a bond hides VLAN tags from generic XDP"),
        Path::Auto => (Path::Native, "the driver supports XDP"),
        chosen => (chosen, "set in the config"),
    }
}

/// Whether XDP on `path` may redirect to `target`, and whether it may even if the sender has left
/// the checksum to hardware.
pub fn can_redirect(path: Path, target: &Link) -> (bool, bool) {
    // XDP bypasses the qdisc, so a shaped interface is left to TC.
    let unshaped = !target.is_shaped();
    match path {
        _ if target.is_bare_ip => (false, false),
        Path::Native => (unshaped && target.xdp_transmits, false),
        Path::Generic => (unshaped, unshaped && target.is_veth),
        Path::Auto | Path::Tc => (false, false),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_vlan_stripping_that_is_fixed_rules_xdp_out() {
        let nic = Link { xdp_redirects: true, strips_vlans: true, ..Link::default() };
        assert_eq!(choose(Path::Auto, &nic).0, Path::Native);
        let fixed = Link { always_strips_vlans: true, ..nic };
        for requested_path in [Path::Auto, Path::Native, Path::Generic] {
            assert_eq!(choose(requested_path, &fixed).0, Path::Tc);
        }
    }
}
