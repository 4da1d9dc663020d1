//! As much of NATS's client protocol as the load needs. A group is a subject.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::ADDRESS;
use super::load::{Protocol, Publisher, Subscriber};

pub const ARGUMENTS: [&str; 4] = ["--addr", "127.0.0.1", "--port", "1666"];

/// Debian's, which xtask unpacks.
pub fn server() -> Result<PathBuf> {
    let path = testbed::product_folder().join("../tools/nats/usr/sbin/nats-server");
    ensure!(path.exists(), "{} does not exist; `cargo xtask bench` fetches it", path.display());
    Ok(path)
}

pub struct Nats;

pub struct Client {
    stream: TcpStream,
    buffer: Vec<u8>,
    has_pong: bool,
}

impl Protocol for Nats {
    type Subscriber = Client;
    type Publisher = Client;

    async fn subscriber(&self, group: usize) -> Result<Client> {
        Client::connect(&format!("SUB {group} 1\r\n")).await
    }

    async fn publisher(&self) -> Result<Client> {
        Client::connect("").await
    }
}

impl Client {
    async fn connect(subscription: &str) -> Result<Self> {
        let mut stream = TcpStream::connect(ADDRESS).await?;
        stream.set_nodelay(true)?;
        let greeting = format!("CONNECT {{\"verbose\":false}}\r\n{subscription}PING\r\n");
        stream.write_all(greeting.as_bytes()).await?;
        let mut client = Client { stream, buffer: Vec::with_capacity(1 << 16), has_pong: false };
        while !client.has_pong {
            client.receive(|_| bail!("an update came too soon")).await?;
        }
        Ok(client)
    }
}

impl Publisher for Client {
    async fn publish(&mut self, updates: &[(usize, Vec<u8>)]) -> Result<()> {
        let mut bytes = Vec::new();
        for (group, payload) in updates {
            write!(bytes, "PUB {group} {}\r\n", payload.len())?;
            bytes.extend_from_slice(payload);
            bytes.extend_from_slice(b"\r\n");
        }
        Ok(self.stream.write_all(&bytes).await?)
    }
}

impl Subscriber for Client {
    async fn receive(&mut self, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        ensure!(self.stream.read_buf(&mut self.buffer).await? > 0, "NATS has closed a connection");
        let mut rest = &self.buffer[..];
        while let Some(end) = rest.iter().position(|&byte| byte == b'\n') {
            let (line, mut after) = (str::from_utf8(&rest[..end])?.trim_end(), &rest[end + 1..]);
            match line {
                _ if line.starts_with("MSG ") => {
                    let length: usize = line.rsplit(' ').next().context("no length")?.parse()?;
                    let Some((payload, next)) = after.split_at_checked(length + 2) else { break };
                    each(&payload[..length])?;
                    after = next;
                }
                "PING" => self.stream.write_all(b"PONG\r\n").await?,
                "PONG" => self.has_pong = true,
                _ => ensure!(line.starts_with("INFO "), "NATS says {line}"),
            }
            rest = after;
        }
        let used = self.buffer.len() - rest.len();
        self.buffer.drain(..used);
        Ok(())
    }
}
