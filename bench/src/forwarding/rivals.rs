//! The contestants other than afspd.

use std::fmt::Write;
use std::io::{IoSlice, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Array, ArrayOfMaps, DevMap, Map, MapData};
use aya::programs::{Xdp, XdpMode};
use bench::local_index::LocalIndex;
use bench::workload::{PORTS, Region, Workload};
use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, sendmmsg};
use socket2::{Domain, Socket, Type};
use testbed::{CHANNEL, Network, Node};

use super::rig::{Path, SOURCES, sink_name};
use crate::tools::{BATCH, attach_tc, load_programs};

/// Boxes in an element of the scan's map.
const ROW: usize = 20;

/// Attaches the floor or, given boxes, the linear scan.
pub fn attach_program(router: Node, path: Path, scanned: Option<&[Region]>) -> Result<Ebpf> {
    let rows = scanned.unwrap_or_default().chunks(ROW);
    let mut ebpf = load_programs("ROWS", rows.len() as u32)?;
    let mut boxes: Array<_, [[u64; 5]; ROW]> =
        ebpf.map_mut("BOXES").context("no such map")?.try_into()?;
    for (row, number) in rows.zip(0..) {
        let encode = |region: &Region| {
            let [[a, b], [c, d]] =
                [0, 1].map(|n| region.sides[n].map(|side| f64::from(side).to_bits()));
            [a, b, c, d, 1 << region.port]
        };
        boxes.set(number, std::array::from_fn(|n| row.get(n).map_or([0; 5], encode)), 0)?;
    }
    router.enter(|| {
        fill_port_maps(&mut ebpf)?;
        let name = if scanned.is_some() { "scan_xdp" } else { "floor_xdp" };
        let mode = match path {
            Path::Native => XdpMode::Driver,
            Path::Generic => XdpMode::Skb,
            Path::Tc => return attach_tc(&mut ebpf, "floor_tc", &SOURCES),
        };
        let program = xdp(&mut ebpf, name)?;
        SOURCES.iter().try_for_each(|source| Ok(program.attach(source, mode).map(drop)?))
    })?;
    Ok(ebpf)
}

fn xdp<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut Xdp> {
    let program: &mut Xdp = ebpf.program_mut(name).context("no such program")?.try_into()?;
    program.load()?;
    Ok(program)
}

fn fill_port_maps(ebpf: &mut Ebpf) -> Result<()> {
    let copy = xdp(ebpf, "floor_copy")?.fd()?.try_clone()?;
    let ifindexes: Vec<_> = (0..PORTS)
        .map(|port| if_nametoindex(sink_name(port).as_str()))
        .collect::<Result<_, _>>()?;
    let mut by_port: Array<_, u32> =
        ebpf.map_mut("IFINDEXES").context("no such map")?.try_into()?;
    ifindexes.iter().zip(0..).try_for_each(|(ifindex, port)| by_port.set(port, ifindex, 0))?;
    let mut sets: ArrayOfMaps<_, DevMap<MapData>> =
        ebpf.map_mut("SETS").context("no such map")?.try_into()?;
    for set in 0..1 << PORTS {
        let kind = aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_DEVMAP as u32;
        let data = MapData::create(
            aya_obj::Map::new_from_params(kind, 4, 8, PORTS.into(), 0),
            "ports",
            None,
        )?;
        let mut devmap = DevMap::try_from(Map::DevMap(data))?;
        // The kernel looks at every element, so the members are packed.
        let members = ifindexes.iter().enumerate().filter(|(port, _)| set >> port & 1 != 0);
        members
            .zip(0..)
            .try_for_each(|((_, &ifindex), at)| devmap.set(at, ifindex, Some(&copy), 0))?;
        sets.set(set, &devmap, 0)?;
    }
    Ok(())
}

pub fn make_bridge(router: Node) -> Result<()> {
    router.run("ip", &["link", "add", "bridge", "up", "type", "bridge", "mcast_snooping", "0"])?;
    for port in (0..PORTS).map(sink_name).chain([SOURCES[0].into()]) {
        router.run("ip", &["link", "set", &port, "master", "bridge"])?;
    }
    // Where br_netfilter is loaded, it would send every frame through the IP tables too.
    router.enter(|| {
        let setting = std::path::Path::new("/proc/sys/net/bridge/bridge-nf-call-iptables");
        Ok(setting.exists().then(|| std::fs::write(setting, "0")).transpose().map(drop)?)
    })
}

/// The ways of writing the rules that were found to be fast.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Rules {
    /// A set for each port, looked up for each copy.
    SetPerPort,
    /// One lookup before any copy is made marks the packet with its port, or drops it. This
    /// works only for disjoint boxes.
    OneMap,
}

pub fn load_nftables(
    network: &Network,
    router: Node,
    rules: Rules,
    regions: &[Region],
) -> Result<()> {
    const KEY: &str = "@th,448,32 . @th,512,32";
    let element = |region: &Region| {
        let [[a, b], [c, d]] =
            [0, 1].map(|n| region.sides[n].map(|side| f64::from(side).to_bits() >> 32));
        format!("{a}-{b} . {c}-{d}")
    };
    let elements = |all: Vec<String>| {
        if all.is_empty() { String::new() } else { format!("elements = {{ {} }}", all.join(",\n")) }
    };
    let ports = || (0..PORTS).map(|port| (port, sink_name(port)));
    let mut text = "table bridge content {\n".to_owned();
    let forward = match rules {
        Rules::SetPerPort => {
            for (port, name) in ports() {
                let elements = elements(
                    regions.iter().filter(|region| region.port == port).map(element).collect(),
                );
                writeln!(text, "set {name} {{ typeof {KEY}; flags interval; {elements}\n}}")?;
                writeln!(text, "chain to_{name} {{ {KEY} @{name} accept; }}")?;
            }
            format!(
                "oif vmap {{ {} }}",
                ports()
                    .map(|(_, name)| format!("{name} : goto to_{name}"))
                    .collect::<Vec<_>>()
                    .join(", ")
            )
        }
        Rules::OneMap => {
            let elements = elements(
                regions
                    .iter()
                    .map(|region| format!("{} : {}", element(region), region.port + 1))
                    .collect(),
            );
            writeln!(
                text,
                "map ports {{ typeof {KEY} : meta mark; flags interval; {elements}\n}}"
            )?;
            writeln!(
                text,
                "chain arriving {{ type filter hook prerouting priority 0; policy drop; meta mark set {KEY} map @ports accept; }}"
            )?;
            let pairs = ports().map(|(port, name)| format!("{name} . {}", port + 1));
            format!("oif . meta mark {{ {} }} accept", pairs.collect::<Vec<_>>().join(", "))
        }
    };
    writeln!(
        text,
        "chain leaving {{ type filter hook forward priority 0; policy drop; {forward}; }}"
    )?;
    writeln!(text, "chain own {{ type filter hook input priority 0; policy drop; }}\n}}")?;
    router.run("nft", &["-f", &network.write_file("rules.nft", text)?.to_string_lossy()]).map(drop)
}

/// A relay in user space, with afspd's index. It shares the sender's thread, so it pays for no
/// context switch, and its batches are always full.
pub struct Relay {
    index: LocalIndex,
    input: UdpSocket,
    outputs: Vec<Socket>,
    buffers: Vec<[u8; 1500]>,
}

impl Relay {
    pub fn open(router: Node, workload: &Workload) -> Result<Self> {
        let (input, outputs) = router.enter(|| {
            let input = UdpSocket::bind(CHANNEL)?;
            input.join_multicast_v4(CHANNEL.ip(), &router.interface(SOURCES[0]).address())?;
            input.set_nonblocking(true)?;
            nix::sys::socket::setsockopt(
                &input,
                nix::sys::socket::sockopt::RcvBufForce,
                &(4 << 20),
            )?;
            let output = |port| {
                let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
                socket.set_multicast_if_v4(&router.interface(&sink_name(port)).address())?;
                socket.set_multicast_loop_v4(false)?;
                socket.connect(&SocketAddr::from(CHANNEL).into())?;
                Ok(socket)
            };
            Ok((input, (0..PORTS).map(output).collect::<Result<_>>()?))
        })?;
        Ok(Self {
            index: LocalIndex::new(&workload.boxes)?,
            input,
            outputs,
            buffers: vec![[0; 1500]; BATCH],
        })
    }

    /// Relays one batch. Says whether there was any.
    pub fn turn(&mut self) -> Result<bool> {
        let mut headers = MultiHeaders::<SockaddrIn>::preallocate(BATCH, None);
        let mut slices: Vec<_> =
            self.buffers.iter_mut().map(|buffer| [IoSliceMut::new(buffer)]).collect();
        let lengths: Vec<_> = match recvmmsg(
            self.input.as_raw_fd(),
            &mut headers,
            &mut slices,
            MsgFlags::empty(),
            None,
        ) {
            Err(Errno::EAGAIN) => return Ok(false),
            received => received?.map(|message| message.bytes).collect(),
        };
        let payloads = self.buffers.iter().zip(lengths).map(|(buffer, length)| &buffer[..length]);
        let verdicts: Vec<_> =
            payloads.map(|payload| (self.index.search(payload).0, payload)).collect();
        let mut headers = MultiHeaders::<SockaddrIn>::preallocate(BATCH, None);
        for (port, output) in self.outputs.iter().enumerate() {
            let wanted: Vec<_> = verdicts
                .iter()
                .filter(|(ports, _)| ports >> port & 1 != 0)
                .map(|(_, payload)| [IoSlice::new(payload)])
                .collect();
            if !wanted.is_empty() {
                sendmmsg(
                    output.as_raw_fd(),
                    &mut headers,
                    &wanted,
                    [None; BATCH],
                    [],
                    MsgFlags::empty(),
                )?;
            }
        }
        Ok(true)
    }
}
