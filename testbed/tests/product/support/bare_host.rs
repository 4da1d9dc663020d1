//! The host's state machine on one socket, for what the client library does not offer.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use afsp_proto::host::{Channel, Host, Statistics};
use afsp_proto::{Attachment, Auth, NodeId, Port, Transmit};
use anyhow::Result;
use interest::{Hyperbox, Space};
use testbed::{CHANNEL, Node};

use super::eventually;

/// It runs only in [`Self::run_until`].
pub struct BareHost {
    host: Host,
    socket: UdpSocket,
}

impl BareHost {
    /// One that asks for `wanted`, watches all demand, and states `statistics`.
    pub fn new(node: Node, id: u64, wanted: Hyperbox, statistics: Statistics) -> Result<Self> {
        let address = node.address();
        let socket = node.enter(|| Ok(UdpSocket::bind((address, 0))?))?;
        socket.set_read_timeout(Some(Duration::from_millis(10)))?;
        let channel = Channel { address: CHANNEL.into(), space: Space::load("dis")? };
        let (mut host, v4) = (Host::new(NodeId(id), Auth::None), Some(socket.local_addr()?));
        host.attach(Instant::now(), Port(0), Some(Attachment { v4, v6: None, mac: [0; 6] }));
        host.subscribe(&channel, [wanted], [])?;
        host.watch_demand(channel.address, [Hyperbox::all()]);
        host.set_statistics(channel.address, statistics);
        Ok(Self { host, socket })
    }

    pub fn run_until(&mut self, what: &str, done: impl Fn(&Host) -> bool) -> Result<()> {
        eventually(what, || {
            let mut bytes = [0; 1200];
            while let Ok((length, from)) = self.socket.recv_from(&mut bytes) {
                self.host.receive(Instant::now(), Port(0), from, &bytes[..length])?;
            }
            send(&self.socket, self.host.advance(Instant::now()))?;
            Ok(done(&self.host))
        })
    }

    pub fn leave(mut self) -> Result<()> {
        send(&self.socket, self.host.leave())
    }
}

fn send(socket: &UdpSocket, transmits: Vec<Transmit>) -> Result<()> {
    transmits.iter().try_for_each(|it| Ok(socket.send_to(&it.bytes, it.to).map(drop)?))
}
