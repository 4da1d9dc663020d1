//! Reading some of the packets that arrive. A packet socket comes before TC but after XDP, so it
//! misses what XDP forwards or drops.

use std::io;
use std::os::fd::AsFd;
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::SockFilter;

use crate::link_socket::{LinkSocket, Udp, read_udp};
use crate::netlink::Link;

/// The most packets that are read on each interface. Its socket is then closed.
const PACKETS: usize = 1000;

/// Returns after `time`, even on an error.
pub fn take(links: &[&Link], time: Duration, each: impl FnMut(Udp)) -> io::Result<()> {
    let end = Instant::now() + time;
    let result = read_until(end, links, each);
    sleep(end.saturating_duration_since(Instant::now()));
    result
}

fn read_until(end: Instant, links: &[&Link], mut each: impl FnMut(Udp)) -> io::Result<()> {
    let mut taps = Vec::new();
    for &link in links {
        taps.push((LinkSocket::listening(link, libc::ETH_P_ALL, filter(link))?, link, PACKETS));
    }
    let mut buffer = vec![0; 1 << 16];
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        let mut waits: Vec<_> =
            taps.iter().map(|(tap, ..)| PollFd::new(tap.as_fd(), PollFlags::POLLIN)).collect();
        poll(&mut waits, PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX))?;
        taps.retain_mut(|(tap, link, room)| {
            if let Ok(Some((length, _))) = tap.get_ref().receive(link.index, &mut buffer) {
                *room -= 1;
                read_udp(&buffer[..length]).into_iter().for_each(&mut each);
            }
            *room > 0
        });
    }
    Ok(())
}

/// Accepts arriving broadcasts and multicasts. On a link with no header, they have the type
/// `PACKET_HOST`.
fn filter(link: &Link) -> [SockFilter; 4] {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W};
    let (test, operand) = match link.is_bare_ip {
        true => (BPF_JEQ, libc::PACKET_HOST),
        // Of the other types, only `PACKET_OTHERHOST` has either bit, and `receive` skips that.
        false => (BPF_JSET, libc::PACKET_BROADCAST | libc::PACKET_MULTICAST),
    };
    let packet_type = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE).cast_unsigned();
    [
        SockFilter::new((BPF_LD | BPF_W | BPF_ABS) as u16, 0, 0, packet_type),
        SockFilter::new((BPF_JMP | test | BPF_K) as u16, 0, 1, operand.into()),
        SockFilter::new((BPF_RET | BPF_K) as u16, 0, 0, u32::MAX),
        SockFilter::new((BPF_RET | BPF_K) as u16, 0, 0, 0),
    ]
}
