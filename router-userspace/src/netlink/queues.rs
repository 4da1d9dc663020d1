//! What the interfaces' queueing disciplines have dropped.

use std::collections::BTreeMap;

use anyhow::Result;
use netlink_bindings::tc;
use netlink_socket2::NetlinkSocket;

const TC_H_ROOT: u32 = u32::MAX;

/// The packets that each has passed and dropped, by interface index. A root discipline counts its
/// children's too.
pub fn queue_counts() -> Result<BTreeMap<u32, [u32; 2]>> {
    let (mut socket, mut counts) = (NetlinkSocket::new(), BTreeMap::new());
    let request = tc::Request::new().op_getqdisc_dump(&tc::Tcmsg::new());
    let mut replies = socket.request(&request)?;
    while let Some((header, attributes)) = replies.recv().transpose()? {
        if let (TC_H_ROOT, Ok(statistics)) = (header.parent, attributes.get_stats()) {
            counts.insert(header.ifindex.cast_unsigned(), [statistics.packets, statistics.drops]);
        }
    }
    Ok(counts)
}
