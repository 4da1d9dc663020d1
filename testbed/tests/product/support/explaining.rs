//! Holding what `afspctl explain` says of frames against what the kernel does with them.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use etherparse::{IpNumber, NetSlice, PacketBuilder, SlicedPacket};
use serde_json::Value;
use testbed::{CHANNEL, CHANNEL_V6, Interface, Network, Node};

use super::eventually;
use super::frames::Datagram;

/// Frames from one host. Each datagram has an id of its own, by which its copies are known.
pub struct Frames<'a> {
    host: Node<'a>,
    pub all: Vec<Vec<u8>>,
}

impl<'a> Frames<'a> {
    pub fn new(host: Node<'a>) -> Self {
        Self { host, all: Vec::new() }
    }

    /// Each of these gives the number of the last frame that it adds.
    pub fn add(&mut self, payload: impl AsRef<[u8]>) -> Result<usize> {
        self.add_with(Datagram::new(self.host, payload)?, |_| {})
    }

    /// `tamper` gets the finished frame.
    pub fn add_with(&mut self, mut datagram: Datagram, tamper: fn(&mut Vec<u8>)) -> Result<usize> {
        datagram.ip.identification = self.next_id();
        let mut frame = datagram.whole()?;
        tamper(&mut frame);
        self.all.push(frame);
        Ok(self.all.len())
    }

    /// `change` gets the IP header.
    pub fn add_changed(
        &mut self,
        payload: impl AsRef<[u8]>,
        change: fn(&mut etherparse::Ipv4Header),
    ) -> Result<usize> {
        let mut datagram = Datagram::new(self.host, payload)?;
        change(&mut datagram.ip);
        self.add_with(datagram, |_| {})
    }

    pub fn add_fragments(&mut self, payload: impl AsRef<[u8]>) -> Result<usize> {
        self.all.extend(Datagram::new(self.host, payload)?.fragments(self.next_id())?);
        Ok(self.all.len())
    }

    pub fn add_v6(&mut self, payload: impl AsRef<[u8]>) -> Result<usize> {
        let mut frame = Vec::new();
        PacketBuilder::ethernet2(self.host.interface("eth0").mac()?, [0x33, 0x33, 0, 0, 0, 3])
            .ipv6([0x20; 16], CHANNEL_V6.ip().octets(), 16)
            .udp(4000, CHANNEL.port())
            .write(&mut frame, payload.as_ref())?;
        // The flow label.
        frame[16..18].copy_from_slice(&self.next_id().to_be_bytes());
        self.all.push(frame);
        Ok(self.all.len())
    }

    fn next_id(&self) -> u16 {
        self.all.len() as u16 + 1
    }

    pub fn send(&self) -> Result<()> {
        self.host.interface("eth0").inject(&self.all)
    }

    /// Writes them as a pcap file, and gives its path.
    pub fn save(&self, network: &Network) -> Result<String> {
        let mut words = vec![0xa1b2_c3d4_u32, 0x0004_0002, 0, 0, 1 << 16, 1];
        let mut file = Vec::new();
        for frame in &self.all {
            words.extend([0, 0, frame.len() as u32, frame.len() as u32]);
            file.extend(words.drain(..).flat_map(u32::to_le_bytes));
            file.extend(frame);
        }
        Ok(network.write_file("frames.pcap", file)?.display().to_string())
    }
}

/// An interface of the router, a datagram's id, and where a copy of it is addressed.
type Copy = (String, u32, IpAddr);

fn identify(frame: &[u8]) -> Option<(u32, IpAddr)> {
    let packet = SlicedPacket::from_ethernet(frame).ok()?;
    (packet.ip_payload()?.ip_number == IpNumber::UDP).then_some(())?;
    match packet.net? {
        NetSlice::Ipv4(ip) => {
            Some((ip.header().identification().into(), ip.header().destination().into()))
        }
        NetSlice::Ipv6(ip) => {
            Some((ip.header().flow_label().value(), ip.header().destination().into()))
        }
        _ => None,
    }
}

/// Sends `frames` to a router's interface by `entrance`, checks that just those copies come out
/// that `explain` foretells, and gives its answers.
pub fn compare(
    network: &Network,
    router: Node,
    entrance: Interface,
    frames: &Frames,
) -> Result<Vec<Value>> {
    let (mut taps, mut from) = (Vec::new(), "");
    for link in network.links() {
        let (near, far): (Vec<_>, Vec<_>) =
            link.interfaces().partition(|it| it.node().name() == router.name());
        if let ([near], [far]) = (&near[..], &far[..]) {
            if far.address() == entrance.address() {
                from = near.name();
            }
            taps.push((near.name(), far.tap()?));
        }
    }
    let (file, mut foretold, mut answers) =
        (frames.save(network)?, BTreeSet::<Copy>::new(), Vec::new());
    for (frame, number) in frames.all.iter().zip(1..) {
        let number = format!("{number}");
        let answer =
            router.query(&["explain", "--capture", &file, "--frame", &number, "--from", from])?;
        let (id, destination) = identify(frame).unwrap();
        for verdict in
            answer["interfaces"].as_array().unwrap().iter().filter(|it| it["sent"] == true)
        {
            let to: Vec<SocketAddr> = serde_json::from_value(verdict["to"].clone())?;
            // In filter-only mode the router addresses nothing.
            let to = if to.is_empty() {
                vec![destination]
            } else {
                to.iter().map(SocketAddr::ip).collect()
            };
            foretold.extend(
                to.into_iter().map(|to| (verdict["interface"].as_str().unwrap().into(), id, to)),
            );
        }
        answers.push(answer);
    }

    entrance.inject(&frames.all)?;
    let seen = || {
        let copies = taps.iter().flat_map(|(name, tap)| {
            let frames = tap.frames().into_iter().filter(|it| !it.outgoing && !it.is_signalling());
            frames
                .filter_map(|frame| identify(&frame.bytes))
                .map(|(id, to)| (name.to_string(), id, to))
        });
        copies.collect::<BTreeSet<Copy>>()
    };
    let _ = eventually("the copies", || Ok(seen().is_superset(&foretold)));
    sleep(Duration::from_millis(200));
    let seen = seen();
    let (missing, stray) =
        (Vec::from_iter(foretold.difference(&seen)), Vec::from_iter(seen.difference(&foretold)));
    assert!(
        missing.is_empty() && stray.is_empty(),
        "foretold in vain: {missing:?}\nnot foretold: {stray:?}"
    );
    Ok(answers)
}
