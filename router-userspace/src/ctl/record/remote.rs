//! `record --distributor`. Unlike a member, this keeps every datagram as it came, in any space.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::{Mutex, PoisonError};
use std::time::UNIX_EPOCH;

use afsp::{Auth, Channel, Filter, Status};
use afsp_proto::NodeId;
use afsp_proto::host::Host;
use anyhow::{Result, bail};
use capture::Datagram;
use distributor::client::{Choice, Client};

use crate::captures::Recording;

/// A connection does not carry a datagram's own.
const TTL: u8 = 64;

pub struct Recorder {
    channel: SocketAddr,
    client: Client,
    host: Mutex<Host>,
}

impl Recorder {
    pub fn new(channel: Channel, filter: Filter, named: Vec<String>, auth: Auth) -> Result<Self> {
        let client = Client::new(channel.address, Choice { named, qualifier: None }, &auth);
        let mut host = Host::new(NodeId::random()?, auth);
        host.subscribe(&channel, filter, [])?;
        Ok(Self { channel: channel.address, client, host: host.into() })
    }

    /// Ends once `recording` has `most` datagrams.
    pub async fn run(&mut self, recording: &mut Recording, most: u64) -> Result<()> {
        let (destination, mut said, mut arrived) = (self.channel, String::new(), Vec::new());
        while recording.count() < most {
            let mut keep = |source, payload: &[u8]| {
                let (time, payload) = (UNIX_EPOCH.elapsed().unwrap_or_default(), payload.into());
                let source = distributor::packet_source(source, destination);
                arrived.push(Datagram {
                    time,
                    source,
                    destination,
                    ttl: TTL,
                    payload,
                    fragmented: false,
                });
            };
            poll_fn(|context| self.client.poll(context, &self.host, &mut keep)).await;
            let room = usize::try_from(most - recording.count()).unwrap_or(usize::MAX);
            arrived.drain(..).take(room).try_for_each(|datagram| recording.write(&datagram))?;
            recording.flush()?;

            let status =
                self.host.lock().unwrap_or_else(PoisonError::into_inner).status(destination);
            let news = match (self.client.sender().distributor(), status) {
                (_, Status::Refused(refusal)) => bail!("the subscription was refused: {refusal}"),
                (Ok(at), Status::InForce) => {
                    format!("in force: subscription on {destination}, through {at}")
                }
                (Ok(_), _) => continue,
                (Err(problem), _) => format!("waiting: {problem}"),
            };
            if news != said {
                eprintln!("{news}");
                said = news;
            }
            // Lets timers and signals run during a flood.
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}
