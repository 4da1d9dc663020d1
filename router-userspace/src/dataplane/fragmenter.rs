//! Sending the packets that are too large for an outgoing interface.
//!
//! The programs cannot complete a checksum or fragment a packet, so they queue it for this thread.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Map, MapData, RingBuf};
use nix::poll::{PollFd, PollFlags, poll};
use router_common::counters::{Counter, Counters};
use router_common::maps::OversizeHeader;

use super::{fragments, object, offloads};
use crate::link_socket::LinkSocket;

/// Room for a burst of 2,600 full Ethernet frames.
pub const RING_BYTES: u32 = 4 << 20;
const ETHERNET: usize = 14;

/// By [`Counters::key`].
type Counts = BTreeMap<u32, Counters>;

/// The thread sends what is left, and ends, soon after this is dropped.
pub struct Fragmenter(Arc<Mutex<Counts>>);

fn lock(counts: &Mutex<Counts>) -> MutexGuard<'_, Counts> {
    counts.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Fragmenter {
    pub fn start(ebpf: &Ebpf) -> Result<Self> {
        let queue = object::data(ebpf, "OVERSIZE")?;
        let socket = LinkSocket::for_sending().context("cannot open a packet socket")?;
        let counts = Arc::default();
        let shared = Arc::clone(&counts);
        thread::Builder::new()
            .name("fragments".into())
            .spawn(move || serve(queue, &socket, &shared))?;
        Ok(Self(counts))
    }

    /// Adds to its counts, which are all that the daemon has.
    pub fn add(&self, key: u32, counter: Counter, amount: u64) {
        lock(&self.0).entry(key).or_default().add(counter, amount);
    }

    /// Its own counts for a [`Counters::key`].
    pub fn counters(&self, key: u32) -> Counters {
        lock(&self.0).get(&key).copied().unwrap_or_default()
    }
}

/// Whether a packet is queued, after waiting a while for one.
fn wait(queue: impl AsFd) -> bool {
    poll(&mut [PollFd::new(queue.as_fd(), PollFlags::POLLIN)], 5000u16) == Ok(1)
}

fn serve(queue: MapData, socket: &LinkSocket, counts: &Arc<Mutex<Counts>>) {
    // A ring is mapped twice over, and all of it counts as resident. Most routers never use this one.
    while !wait(queue.fd()) {
        if Arc::strong_count(counts) == 1 {
            return;
        }
    }
    let mut queue = match RingBuf::try_from(Map::RingBuf(queue)) {
        Ok(queue) => queue,
        Err(error) => {
            return tracing::error!(event = "memory", "packets over an MTU will be lost: {error}");
        }
    };
    // Other routers number the same sender's datagrams too, so each starts somewhere else.
    let mut id = RandomState::new().hash_one(()) as u32;
    let mut is_last_turn = false;
    while !is_last_turn {
        wait(&queue);
        is_last_turn = Arc::strong_count(counts) == 1;
        while let Some(item) = queue.next() {
            let (head, frame) = item.split_at(size_of::<OversizeHeader>());
            let head: OversizeHeader = bytemuck::pod_read_unaligned(head);
            let outcome = send(socket, head, frame, &mut id);
            let mut counts = lock(counts);
            let counters = counts.entry(Counters::key(head.channel, head.port)).or_default();
            match outcome {
                Ok(is_fragmented) => {
                    counters.add(Counter::Fragmented, is_fragmented.into());
                    counters.add(Counter::Sent, 1);
                    counters.add(Counter::SentBytes, head.length.into());
                }
                Err(loss) => counters.add(loss, 1),
            }
        }
    }
}

/// Returns whether the packet was fragmented. A short fragment is queued only to keep the order.
fn send(
    socket: &LinkSocket,
    head: OversizeHeader,
    frame: &[u8],
    id: &mut u32,
) -> Result<bool, Counter> {
    let OversizeHeader { ifindex, mtu, length, udp, segment, .. } = head;
    let packet = frame.get(ETHERNET..ETHERNET + length as usize);
    let (to, packet) = frame.first_chunk().zip(packet).ok_or(Counter::SendFailed)?;
    let packets = offloads::finish(packet, udp as usize, segment as usize);
    for packet in packets.ok_or(Counter::SendFailed)? {
        *id = id.wrapping_add(1);
        for fragment in fragments::split(&packet, mtu as usize, *id).ok_or(Counter::TooBig)? {
            socket.send(ifindex, *to, &fragment).map_err(|_| Counter::SendFailed)?;
        }
    }
    Ok(length > mtu)
}
