//! `record`: subscribing, and writing what the filter passes as pcapng.

mod remote;

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use afsp::Channel;
use anyhow::Result;
use clap::Args;
use router_index::Matcher;
use tokio::time;

use super::distributor::parse_host;
use super::receiver::Receiver;
use super::stop_signal;
use super::subscribe::Registration;
use crate::captures::Recording;

#[derive(Args)]
pub struct Record {
    #[command(flatten)]
    registration: Registration,
    /// The pcapng file to write, or - for standard output
    #[arg(long, value_name = "FILE")]
    write: PathBuf,
    /// Stop after this many datagrams
    #[arg(long, value_name = "N")]
    count: Option<NonZeroU64>,
    /// Stop after this time, such as 30s [default: on Ctrl-C]
    #[arg(long = "for", value_name = "TIME", value_parser = humantime::parse_duration)]
    time: Option<Duration>,
    /// Record through this distributor. Give it again for others to fail over to
    #[arg(long, value_name = "HOST[:PORT]", value_parser = parse_host, conflicts_with = "interface")]
    distributor: Vec<String>,
}

struct Recorder {
    receiver: Receiver,
    /// The link also has what its other hosts ask for and send.
    matcher: Matcher,
    recording: Recording,
    most: u64,
}

impl Record {
    pub async fn run(self) -> Result<()> {
        let Registration { channel: address, selection, access } = &self.registration;
        let (space, filter) = selection.load()?;
        let (stopped, boxes) = (stop_signal()?, filter.boxes().len());
        let most = self.count.map_or(u64::MAX, NonZeroU64::get);
        let end = async {
            tokio::select! {
                () = time::sleep(self.time.unwrap_or(Duration::MAX)) => {}
                () = stopped => {}
            }
        };
        if !self.distributor.is_empty() {
            let (channel, auth) = (Channel { address: *address, space }, access.auth()?);
            let mut recorder = remote::Recorder::new(channel, filter, self.distributor, auth)?;
            let mut recording = Recording::create(&self.write)?;
            tokio::select! {
                outcome = recorder.run(&mut recording, most) => outcome?,
                () = end => {}
            }
            eprintln!("{}", recording.summary());
            return Ok(());
        }
        let client = access.connect()?;
        let mut recorder = Recorder {
            receiver: Receiver::open(*address, access.interface.as_deref())?,
            matcher: Matcher::new(space.clone(), filter.clone())?,
            // Last, so that a mistake in the options leaves an old file as it is.
            recording: Recording::create(&self.write)?,
            most,
        };
        client.subscribe(&Channel { address: *address, space }, filter, [])?;
        // Standard output may be the recording.
        let announce = |line| eprintln!("{line}");
        let outcome = tokio::select! {
            outcome = self.registration.watch(&client, "subscription", boxes, announce) => outcome,
            outcome = recorder.run() => outcome,
            () = end => Ok(()),
        };
        let outcome = outcome.and_then(|()| recorder.write_waiting());
        client.close().await;
        outcome?;
        eprintln!("{}", recorder.recording.summary());
        match recorder.receiver.missed() {
            0 => {}
            missed => eprintln!("Missed {missed}, which came too fast; raise net.core.rmem_max"),
        }
        Ok(())
    }
}

impl Recorder {
    async fn run(&mut self) -> Result<()> {
        while self.recording.count() < self.most {
            self.receiver.readable().await;
            self.write_waiting()?;
        }
        Ok(())
    }

    fn write_waiting(&mut self) -> Result<()> {
        for (datagram, _) in self.receiver.drain()? {
            if self.recording.count() < self.most && self.matcher.matches(&datagram.payload).0 {
                self.recording.write(&datagram)?;
            }
        }
        // So that the file can be read while it grows, and however this ends.
        self.recording.flush()
    }
}
