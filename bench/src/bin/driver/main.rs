//! One end of a transport, for `cargo xtask bench delivery`. The programs in `bench/peers` take the
//! same command line, after the transport's name.
//!
//! Message `n` is at `x = n % 10`. Receiver `i` wants those for which `x` equals `i` modulo `shares`.
//! Either end prints `ready` when it is. A driver only records: the benchmark judges.

mod member;
mod tcp;

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Parser, Subcommand, ValueEnum};
use nix::time::ClockId;

const POSITIONS: u64 = 10;
const SIZE: usize = 1000;

#[derive(Parser)]
struct Arguments {
    transport: Transport,
    #[command(subcommand)]
    end: End,
}

#[derive(Clone, Copy, ValueEnum)]
enum Transport {
    Afspd,
    Tcp,
}

#[derive(Subcommand)]
enum End {
    /// For each line `GAP LENGTH` of ORDERS, in nanoseconds, sends for that long and prints
    /// `sent TOTAL`
    Send { shares: u64, orders: PathBuf, receivers: Vec<Ipv4Addr> },
    /// Writes each message's number, time of sending and time of arrival to LOG, as 64-bit integers
    Receive { shares: u64, log: PathBuf, index: u64 },
}

trait Sender {
    fn send(&mut self, x: u64, message: &[u8]) -> Result<()>;

    /// Nothing more is due for now, so nothing should wait for a fuller packet.
    fn push(&mut self) -> Result<()> {
        Ok(())
    }
}

struct Log(BufWriter<File>);

impl Log {
    fn add(&mut self, message: &[u8]) -> Result<()> {
        ensure!(message.len() == SIZE, "a message has {} bytes", message.len());
        let [number, sent, _, is_last]: [u64; 4] = bytemuck::pod_read_unaligned(&message[..32]);
        self.0.write_all(bytemuck::bytes_of(&[number, sent, now()?]))?;
        if is_last != 0 {
            self.0.flush()?;
        }
        Ok(())
    }
}

fn now() -> Result<u64> {
    Ok(Duration::from(ClockId::CLOCK_MONOTONIC.now()?).as_nanos() as u64)
}

fn main() -> Result<()> {
    let Arguments { transport, end } = Arguments::parse();
    match end {
        End::Send { shares, orders, receivers } => match transport {
            Transport::Afspd => obey(File::open(orders)?, member::publish()?),
            Transport::Tcp => obey(File::open(orders)?, tcp::Streams::connect(shares, &receivers)?),
        },
        End::Receive { shares, log, index } => {
            let log = Log(BufWriter::new(File::create(log)?));
            match transport {
                Transport::Afspd => member::receive(shares, index, log),
                Transport::Tcp => tcp::receive(log),
            }
        }
    }
}

/// Each order ends with a message at every position, marked so that receivers write out their logs.
fn obey(orders: File, mut sender: impl Sender) -> Result<()> {
    println!("ready");
    let (mut number, mut message) = (0, [0; SIZE]);
    for order in BufReader::new(orders).lines() {
        let order = order?;
        let (gap, length) = order.split_once(' ').context("an order has two numbers")?;
        let (gap, length, start): (u64, u64, _) = (gap.parse()?, length.parse()?, now()?);
        let (mut due, mut is_last) = (start, false);
        while !is_last || number % POSITIONS != 0 {
            // A message that the transport has held up counts from when it was due.
            let mut sent = due;
            if now()? < due {
                sender.push()?;
                thread::sleep(Duration::from_nanos(due.saturating_sub(now()?)));
                sent = now()?;
            }
            let x = number % POSITIONS;
            is_last |= x == 0 && now()? - start >= length;
            message[..32].copy_from_slice(bytemuck::bytes_of(&[number, sent, x, is_last.into()]));
            sender.send(x, &message)?;
            (number, due) = (number + 1, due + gap);
        }
        sender.push()?;
        println!("sent {number}");
    }
    Ok(())
}
