//! The interfaces' `addresses`, as `status` reports them.

use afsp_proto::ChannelId;
use afsp_proto::router::report::Summary;

use super::Daemon;
use crate::control::LocalAddress;

impl Daemon {
    pub(super) fn local_addresses(&self, summary: &Summary) -> Vec<LocalAddress> {
        let mut rows = Vec::new();
        for (port, interface) in self.interfaces.names() {
            for (number, plan) in ChannelId::all().zip(&self.plan.channels) {
                rows.extend(plan.local_addresses.get(&port).map(|&address| LocalAddress {
                    interface: interface.into(),
                    channel: summary.channels[number.0].name.clone(),
                    address,
                    also_own: self.dataplane.channel(number).plain.ports().contains(port),
                    router_differs: address != plan.address
                        && self.router.lacks_local_address(number, port),
                }));
            }
        }
        rows
    }
}
