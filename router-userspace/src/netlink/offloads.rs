//! An interface's offloads, as `ethtool -k` shows them and `ethtool -K` changes them.

use std::collections::BTreeSet;

use anyhow::Result;
use netlink_bindings::ethtool;
use netlink_socket2::NetlinkSocket;

// The crate has the wrong numbers for these commands.
const ETHTOOL_MSG_FEATURES_GET: u8 = 11;
const ETHTOOL_MSG_FEATURES_SET: u8 = 12;
const ETHTOOL_FLAG_OMIT_REPLY: u32 = 1 << 1;

/// The offloads that take a C-tag and an S-tag off a frame before XDP sees it.
pub const VLAN_STRIPPING: [&str; 2] = ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"];

/// Offloads by the kernel's names, such as `rx-gro`.
pub struct Offloads {
    /// Those that are on.
    pub active: BTreeSet<String>,
    /// Those of them that cannot be turned off.
    pub fixed: BTreeSet<String>,
}

impl Offloads {
    /// Those of an interface.
    pub fn of(ifindex: u32) -> Result<Self> {
        let mut request = ethtool::Request::new().op_features_get_do();
        request.header_mut().cmd = ETHTOOL_MSG_FEATURES_GET;
        request.encode().nested_header().push_dev_index(ifindex).end_nested();
        let mut socket = NetlinkSocket::new();
        let mut replies = socket.request(&request)?;
        let reply = replies.recv_one()?;
        let names = |set: ethtool::IterableBitset| -> Result<BTreeSet<String>> {
            // A set with no mask lists only the bits that are set.
            let is_list = set.get_nomask().is_ok();
            let bits = set.get_bits()?.get_bit().filter(|bit| is_list || bit.get_value().is_ok());
            bits.map(|bit| Ok(bit.get_name()?.to_string_lossy().into_owned())).collect()
        };
        let active = names(reply.get_active()?)?;
        Ok(Self { fixed: &active - &names(reply.get_hw()?)?, active })
    }

    /// Asks the driver to turn some on or off. It may decline without an error, or change others
    /// along with them.
    pub fn set(ifindex: u32, names: &BTreeSet<String>, is_on: bool) -> Result<()> {
        let mut request = ethtool::Request::new().op_features_set_do();
        request.header_mut().cmd = ETHTOOL_MSG_FEATURES_SET;
        let header = request.encode().nested_header().push_dev_index(ifindex);
        let mut bits =
            header.push_flags(ETHTOOL_FLAG_OMIT_REPLY).end_nested().nested_wanted().nested_bits();
        for name in names {
            let bit = bits.nested_bit().push_name_bytes(name.as_bytes());
            bits = if is_on { bit.push_value(()) } else { bit }.end_nested();
        }
        bits.end_nested().end_nested();
        Ok(NetlinkSocket::new().request(&request)?.recv_ack()?)
    }
}

/// Whether any of these offloads strips VLAN tags.
pub fn strips_vlans(names: &BTreeSet<String>) -> bool {
    VLAN_STRIPPING.iter().any(|name| names.contains(*name))
}
