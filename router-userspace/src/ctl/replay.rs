//! `replay`: sending the payloads of a capture to a channel.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use capture::Ports;
use clap::Args;
use indicatif::HumanBytes;
use interest::Space;
use socket2::{Domain, Socket, Type};

use super::print;
use crate::captures;
use crate::config::parse_channel;

#[derive(Args)]
pub struct Replay {
    /// A pcap or pcapng file, which may be gzipped, or - for standard input
    capture: PathBuf,
    /// The multicast group, or 255.255.255.255, and the UDP port to send to
    #[arg(long, value_name = "ADDR:PORT", value_parser = parse_channel)]
    channel: SocketAddr,
    /// Send only the datagrams that went to this UDP port [default: the ports that carry DIS,
    /// or else all but those of well-known services]
    #[arg(long)]
    port: Option<u16>,
    /// How many times faster than it was recorded
    #[arg(long, default_value = "1", value_parser = parse_speed)]
    speed: f64,
    /// Send this many datagrams a second, whatever their times were
    #[arg(long, conflicts_with = "speed")]
    rate: Option<NonZeroU32>,
    /// Send on this interface, and not by the routing table
    #[arg(long, value_name = "NAME")]
    interface: Option<String>,
    /// The TTL: one more than the number of routers that the datagrams may cross
    #[arg(long, default_value = "32")]
    ttl: u8,
}

fn parse_speed(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|speed| (1e-3..=1e9).contains(speed))
        .ok_or("write a number from 0.001 to 1e9")
}

impl Replay {
    fn socket(&self) -> Result<Socket> {
        let socket = Socket::new(Domain::for_address(self.channel), Type::DGRAM, None)?;
        if self.channel.is_ipv4() {
            socket.set_multicast_ttl_v4(self.ttl.into())?;
            socket.set_ttl_v4(self.ttl.max(1).into())?;
            socket.set_broadcast(true)?;
        } else {
            socket.set_multicast_hops_v6(self.ttl.into())?;
        }
        if let Some(name) = &self.interface {
            socket
                .bind_device(Some(name.as_bytes()))
                .with_context(|| format!("cannot use the interface {name:?}"))?;
        }
        Ok(socket)
    }

    pub fn run(self) -> Result<()> {
        let socket = self.socket()?;
        let (start, mut first, mut sent, mut bytes) = (Instant::now(), None, 0u64, 0);
        // A pipe may be live, and then little can be held back.
        let patience = if self.capture.as_os_str() == "-" { 4096 } else { Ports::PATIENCE };
        let mut ports = Ports::new(&Space::load("dis")?, self.port, patience);
        let remarks = captures::read_channel(&self.capture, &mut ports, |datagram| {
            let recorded = datagram.time.saturating_sub(*first.get_or_insert(datagram.time));
            let due = self.rate.map_or(recorded.as_secs_f64() / self.speed, |rate| {
                sent as f64 / f64::from(rate.get())
            });
            thread::sleep(Duration::try_from_secs_f64(due)?.saturating_sub(start.elapsed()));
            bytes +=
                socket.send_to(&datagram.payload, &self.channel.into()).with_context(|| {
                    format!(
                        "cannot send datagram {} to {}; if there is no route, use --interface",
                        sent + 1,
                        self.channel
                    )
                })?;
            sent += 1;
            Ok(())
        })?;
        print(format!(
            "Sent {sent} datagrams, {}, in {:.1?}",
            HumanBytes(bytes as u64),
            start.elapsed()
        ))?;
        remarks.iter().try_for_each(print)
    }
}
