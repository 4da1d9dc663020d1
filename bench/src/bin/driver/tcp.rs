//! A TCP connection to each receiver. The sender filters.

use std::io::{BufReader, BufWriter, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use anyhow::{Context, Result};
use socket2::SockRef;
use testbed::CHANNEL;

use crate::{Log, SIZE, Sender};

const BUFFER: usize = 64 << 10;

pub struct Streams {
    shares: u64,
    streams: Vec<BufWriter<TcpStream>>,
}

impl Streams {
    pub fn connect(shares: u64, receivers: &[Ipv4Addr]) -> Result<Self> {
        let connect = |&address| {
            let stream = TcpStream::connect((address, CHANNEL.port()))?;
            stream.set_nodelay(true)?;
            // CUBIC takes random loss for congestion.
            SockRef::from(&stream).set_tcp_congestion(b"bbr").context("cannot use BBR")?;
            Ok(BufWriter::with_capacity(BUFFER, stream))
        };
        Ok(Self { shares, streams: receivers.iter().map(connect).collect::<Result<_>>()? })
    }
}

impl Sender for Streams {
    fn send(&mut self, x: u64, message: &[u8]) -> Result<()> {
        let wanting = self.streams.iter_mut().skip((x % self.shares) as usize);
        Ok(wanting.step_by(self.shares as usize).try_for_each(|it| it.write_all(message))?)
    }

    fn push(&mut self) -> Result<()> {
        Ok(self.streams.iter_mut().try_for_each(Write::flush)?)
    }
}

pub fn receive(mut log: Log) -> Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, CHANNEL.port()))?;
    println!("ready");
    let (mut stream, mut message) =
        (BufReader::with_capacity(BUFFER, listener.accept()?.0), [0; SIZE]);
    loop {
        stream.read_exact(&mut message)?;
        log.add(&message)?;
    }
}
