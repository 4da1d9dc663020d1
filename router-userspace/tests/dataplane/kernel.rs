//! The real programs, through the verifier, on frames given to them with `BPF_PROG_TEST_RUN`.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::process::Command;
use std::time::Duration;

use afsp_proto::router::{Forwarding, Update};
use afsp_proto::{ChannelId, Port, PortSet};
use aya::programs::{TestRun, TestRunOptions};
use etherparse::{IpHeaders, IpNumber, Ipv4Header, PacketBuilder};
use interest::Space;
use nix::sched::{CloneFlags, unshare};
use rand::prelude::*;
use router_common::counters::Counter;
use router_userspace::dataplane::{self, ChannelPlan, Dataplane, Filters, Path, Plan, Ports};
use router_userspace::netlink;

use crate::model::{Boxes, Model, Subscriptions};
use crate::seeded;

const PORTS: u8 = 6;
const FIRST: ChannelId = ChannelId(0);
const XDP_PASS: u32 = 2;
const TC_ACT_UNSPEC: u32 = u32::MAX;

struct Rig {
    dataplane: Dataplane,
    filters: Filters,
    ports: Ports,
    ifindexes: Vec<u32>,
}

fn address(ChannelId(channel): ChannelId) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(239, 1, 2, channel as u8 / 2), 3000 + channel as u16)
}

impl Rig {
    /// It moves this thread to a network namespace of its own, which ends with it.
    fn new(spaces: impl Iterator<Item = Space>) -> Self {
        Self::with_channels(ChannelId::all().map(address).zip(spaces))
    }

    fn with_channels(channels: impl Iterator<Item = (SocketAddrV4, Space)>) -> Self {
        unshare(CloneFlags::CLONE_NEWNET).expect("these tests need root: run `cargo xtask test`");
        let channel = |(address, space): (SocketAddrV4, _)| ChannelPlan {
            address: address.into(),
            space,
            forward_ttl_1: false,
            local_addresses: Default::default(),
        };
        let plan = Plan { channels: channels.map(channel).collect(), ..Plan::default() };
        let (mut dataplane, filters, mut ports, programs) =
            Dataplane::prepare(&plan, false).unwrap();
        ports.programs = Some(programs.verify(true).unwrap());
        let ifindexes = (0..PORTS).map(|n| {
            for arguments in [
                format!("add p{n} mtu 9000 up type veth peer name q{n} mtu 9000"),
                format!("set q{n} up"),
            ] {
                let mut ip = Command::new("ip");
                assert!(
                    ip.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
                        .arg("link")
                        .args(arguments.split(' '))
                        .status()
                        .unwrap()
                        .success()
                );
            }
            let link = netlink::links()
                .unwrap()
                .into_iter()
                .find(|link| link.name == format!("p{n}"))
                .unwrap();
            ports.set(Port(n), Path::Generic, Some(&link)).unwrap();
            link.index
        });
        let ifindexes = ifindexes.collect();
        let forwarding =
            Forwarding { active: (0..PORTS).map(Port).collect(), ..Forwarding::default() };
        (0..plan.channels.len())
            .for_each(|channel| dataplane.set_forwarding(ChannelId(channel), &forwarding));
        dataplane.pinned_maps.lease(dataplane::now() + Duration::from_secs(3600));
        Self { dataplane, filters, ports, ifindexes }
    }

    fn update(&mut self, channel: ChannelId, (added, removed): (Boxes, Boxes)) {
        self.filters.apply(&Update { channel, epoch: 0, added, removed }).unwrap();
    }

    fn count(&self, channel: ChannelId, port: u8, counter: Counter) -> u64 {
        self.dataplane.counters.get(channel, Port(port)).unwrap().get(counter)
    }

    /// Runs TC on a frame, or XDP first as the kernel would. Gives the ports that it was sent to,
    /// and whether it was left to the kernel, unchanged.
    fn run(
        &self,
        channel: ChannelId,
        arrival: u8,
        frame: &[u8],
        with_xdp: bool,
    ) -> (PortSet, bool) {
        let sent =
            || (0..PORTS).map(|port| self.count(channel, port, Counter::Sent)).collect::<Vec<_>>();
        let (before, (xdp, tc), ifindex) =
            (sent(), self.ports.programs().unwrap(), self.ifindexes[usize::from(arrival)]);
        let passes = |program: &dyn Fn(TestRunOptions) -> u32, context: &[u32], pass| {
            let mut after = vec![0; frame.len()];
            let (data_in, data_out, ctx_in) =
                (Some(frame), Some(&mut after[..]), Some(bytemuck::cast_slice(context)));
            let passed =
                program(TestRunOptions { data_in, data_out, ctx_in, ..TestRunOptions::default() })
                    == pass;
            assert!(!passed || after == frame, "a frame was passed on altered");
            passed
        };
        // The first fields of `xdp_md` and of `__sk_buff`.
        let (xdp_md, sk_buff) =
            ([0, frame.len() as u32, 0, ifindex, 0, 0], [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, ifindex]);
        let left = (!with_xdp
            || passes(&|options| xdp.test_run(options).unwrap().return_value, &xdp_md, XDP_PASS))
            && passes(
                &|options| tc.test_run(options).unwrap().return_value,
                &sk_buff,
                TC_ACT_UNSPEC,
            );
        let copies = sent()
            .into_iter()
            .zip(before)
            .map(|(after, before)| after - before)
            .inspect(|copies| assert!(*copies <= 1));
        (copies.zip(Port::all()).filter(|it| it.0 == 1).map(|it| it.1).collect(), left)
    }
}

fn frame(to: SocketAddrV4, options: usize, payload: &[u8]) -> Vec<u8> {
    let mut ip = Ipv4Header::new(0, 16, IpNumber::UDP, [192, 0, 2, 1], to.ip().octets()).unwrap();
    ip.options = vec![1; 4 * options][..].try_into().unwrap();
    frame_with(ip, to.port(), payload)
}

fn frame_with(ip: Ipv4Header, udp_port: u16, payload: &[u8]) -> Vec<u8> {
    let mac = match ip.destination {
        [224..=239, b, c, d] => [1, 0, 0x5e, b & 0x7f, c, d],
        _ => [0xff; 6],
    };
    let builder = PacketBuilder::ethernet2([2; 6], mac).ip(IpHeaders::Ipv4(ip, Default::default()));
    let mut frame = Vec::new();
    builder.udp(4000, udp_port).write(&mut frame, payload).unwrap();
    frame
}

#[test]
fn both_programs_agree_with_a_scan() {
    let rng = &mut seeded(7);
    let models: Vec<_> = (0..64).map(|_| Model::random(rng)).collect();
    let spaces: Vec<_> =
        models.iter().map(|model| Space::parse(&model.space_file()).unwrap()).collect();
    let mut rig = Rig::new(spaces.iter().cloned());
    let (mut partial, mut by_xdp) = (0, 0);
    for (channel, (model, space)) in ChannelId::all().zip(models.iter().zip(&spaces)) {
        let mut subscriptions = Subscriptions::default();
        for (count, share) in [(4, 0.0), (12, 0.2), (300, 0.2), (0, 0.9)] {
            rig.update(channel, subscriptions.churn(model, space, PORTS, count, share, rng));
            for n in 0..40 {
                let (payload, arrival) = (model.random_payload(rng), rng.random_range(0..PORTS));
                let mut frame =
                    frame(address(channel), *[0, 0, 0, 0, 1, 10].choose(rng).unwrap(), &payload);
                // Ethernet pads short frames, and that is no part of the payload.
                frame.extend(rng.random_iter::<u8>().take(n % 3 * 9));
                let wanted = subscriptions.scan(model, &payload) - Port(arrival);
                for with_xdp in [true, false] {
                    assert_eq!(
                        rig.run(channel, arrival, &frame, with_xdp),
                        (wanted, false),
                        "{channel:?}, {payload:02x?}"
                    );
                }
                partial += usize::from((1..usize::from(PORTS) - 1).contains(&wanted.len()));
            }
        }
        by_xdp += (0..PORTS).map(|port| rig.count(channel, port, Counter::ByXdp)).sum::<u64>();
    }
    assert!(partial > 3000 && by_xdp > 4000, "{partial} for some ports only, {by_xdp} by XDP");
}

#[test]
fn a_damaged_frame_is_forwarded_only_if_it_is_still_a_sound_packet_of_the_channel() {
    let mut rig = Rig::new([Space::load("dis").unwrap()].into_iter());
    rig.update(FIRST, (vec![(Port(1), interest::Hyperbox::all())], Vec::new()));
    let rng = &mut seeded(8);
    let mut seen = [0; 3];
    for _ in 0..6000 {
        let mut frame = frame(address(FIRST), rng.random_range(0..3), &[7; 30]);
        match rng.random_range(0..4) {
            0 => frame.truncate(rng.random_range(34..frame.len())),
            _ => frame[rng.random_range(12..50)] ^= 1 << rng.random_range(0..8),
        }
        if rng.random()
            && let Ok((mut ip, _)) = Ipv4Header::from_slice(&frame[14..])
        {
            ip.header_checksum = ip.calc_header_checksum();
            frame[14..][..ip.header_len()].copy_from_slice(&ip.to_bytes());
        }
        let ip = Ipv4Header::from_slice(&frame[14..]).ok().filter(|_| frame[12..14] == [8, 0]);
        // Fragments have their own tests, and etherparse does not keep the reserved flag.
        if ip.as_ref().is_some_and(|(ip, _)| ip.is_fragmenting_payload() || frame[20] & 0x80 != 0) {
            continue;
        }
        let ours = ip
            .and_then(|(ip, rest)| Some((etherparse::UdpHeader::from_slice(rest).ok()?.0, ip)))
            .filter(|(udp, ip)| {
                (ip.protocol, ip.destination, udp.destination_port)
                    == (IpNumber::UDP, address(FIRST).ip().octets(), address(FIRST).port())
            });
        let is_sound = ours.as_ref().is_some_and(|(udp, ip)| {
            let fits =
                udp.length >= 8 && ip.header_len() + usize::from(udp.length) <= ip.total_len.into();
            fits && 14 + usize::from(ip.total_len) <= frame.len()
                && ip.header_checksum == ip.calc_header_checksum()
                && ip.time_to_live > 1
        });
        assert_eq!(
            rig.run(FIRST, 0, &frame, true),
            (PortSet::from_iter(is_sound.then_some(Port(1))), ours.is_none()),
            "{frame:02x?}"
        );
        seen[usize::from(ours.is_some()) + usize::from(is_sound)] += 1;
    }
    assert!(seen.iter().all(|&count| count > 500), "{seen:?}");
    assert_eq!(
        rig.count(FIRST, 0, Counter::Malformed) + rig.count(FIRST, 0, Counter::TtlExpired),
        seen[1]
    );
}

/// The packets are many to a jiffy, so the flow cache has to be told of each change.
#[test]
fn a_change_of_the_tree_or_of_a_subscription_holds_from_the_next_packet() {
    let mut rig = Rig::new([Space::load("dis").unwrap()].into_iter());
    let (frame, rng) = (frame(address(FIRST), 0, &[7; 30]), &mut seeded(9));
    let (mut active, mut interested) = (PortSet::from_iter((0..PORTS).map(Port)), PortSet::EMPTY);
    for n in 0..600 {
        let port = Port(rng.random_range(0..PORTS));
        if rng.random() {
            active = active ^ port;
            rig.dataplane.set_forwarding(FIRST, &Forwarding { active, ..Forwarding::default() });
        } else {
            let all = vec![(port, interest::Hyperbox::all())];
            rig.update(
                FIRST,
                if interested.contains(port) { (vec![], all) } else { (all, vec![]) },
            );
            interested = interested ^ port;
        }
        let others = (active & interested) - Port(0);
        let wanted = if active.contains(Port(0)) { others } else { PortSet::EMPTY };
        assert_eq!(rig.run(FIRST, 0, &frame, n < 300), (wanted, false), "step {n}");
    }
}

#[test]
fn xdp_stops_redirecting_to_a_port_as_soon_as_it_cannot_take_that() {
    let mut rig = Rig::new([Space::load("dis").unwrap()].into_iter());
    rig.update(FIRST, (vec![(Port(1), interest::Hyperbox::all())], Vec::new()));
    let plain = netlink::links().unwrap().into_iter().find(|link| link.name == "p1").unwrap();
    let shaped = netlink::Link { qdisc: "tbf".into(), ..plain.clone() };
    for n in 0..100 {
        rig.ports.set(Port(1), Path::Generic, Some([&plain, &shaped][n % 2])).unwrap();
        assert_eq!(rig.run(FIRST, 0, &frame(address(FIRST), 0, &[7; 30]), true).0, Port(1).into());
        assert_eq!(rig.count(FIRST, 0, Counter::ByXdp), n as u64 / 2 + 1);
    }
}

/// Every identification is tried, so each checksum takes every value that it can.
#[test]
fn xdp_leaves_a_broadcast_as_its_next_hop_would_have_built_it() {
    let everyone = SocketAddrV4::new(Ipv4Addr::BROADCAST, 3000);
    let mut rig = Rig::with_channels([(everyone, Space::load("dis").unwrap())].into_iter());
    rig.update(FIRST, (vec![(Port(1), interest::Hyperbox::all())], Vec::new()));
    let (xdp, mut redirected) = (rig.ports.programs().unwrap().0, 0);
    for id in 0..=u16::MAX {
        let build = |ttl, to| {
            let ip = Ipv4Header::new(0, ttl, IpNumber::UDP, [192, 0, 2, 1], to).unwrap();
            let ip = Ipv4Header { identification: id, ..ip };
            let mut frame = frame_with(ip, everyone.port(), &[[7; 2], id.to_be_bytes()].concat());
            if id % 1000 == 1 {
                frame[40..42].fill(0);
            }
            frame
        };
        let (frame, expected) = (build(16, [192, 0, 2, 255]), build(15, [255; 4]));
        let (mut after, context) =
            (vec![0; frame.len()], [0, frame.len() as u32, 0, rig.ifindexes[0], 0, 0]);
        let (data_in, data_out, ctx_in) =
            (Some(&frame[..]), Some(&mut after[..]), Some(bytemuck::cast_slice(&context)));
        let options = TestRunOptions { data_in, data_out, ctx_in, ..TestRunOptions::default() };
        if xdp.test_run(options).unwrap().return_value != XDP_PASS {
            assert_eq!(after[12..], expected[12..], "identification {id}");
            redirected += 1;
        }
    }
    // One UDP checksum looks unfinished, and is left to TC.
    assert_eq!(redirected, u16::MAX);
}

#[test]
fn an_index_of_several_pages_is_searched() {
    let dis = Space::load("dis").unwrap();
    let mut rig = Rig::new([dis.clone()].into_iter());
    let port = |frequency: u64| Port(1 + (frequency % 5) as u8);
    let tuned = |frequency| {
        (port(frequency), interest::Hyperbox::new([interest::Bound::new(11, frequency, frequency)]))
    };
    rig.update(FIRST, ((1..400_000).step_by(2).map(tuned).collect(), Vec::new()));
    for frequency in (1..400_000).step_by(997) {
        let mut transmitter = [0; 104];
        transmitter[2] = 25;
        transmitter[72..80].copy_from_slice(&u64::to_be_bytes(frequency));
        let wanted = PortSet::from_iter((frequency % 2 == 1).then(|| port(frequency)));
        assert_eq!(
            rig.run(FIRST, 0, &frame(address(FIRST), 0, &transmitter), frequency % 3 == 0).0,
            wanted
        );
    }
}
