//! Marks on the wire, and `afspctl audit`.

use std::fmt::Display;
use std::net::SocketAddr;

use anyhow::Result;
use serde_json::Value;
use testbed::dis::{Filter, Packet};
use testbed::{Network, Node, PATIENCE, Process, Tap};

use super::eventually;

/// The byte that has DSCP 3.
pub const MARKED: u8 = 3 << 2;

/// Switches all channels at `router`, and waits until every router has heard.
pub fn mark(network: &Network, router: &str, is_on: bool) -> Result<()> {
    let router = network.node(router);
    for channel in router.status()?["channels"].as_array().unwrap() {
        router.mark(channel["name"].as_str().unwrap(), is_on)?;
    }
    network.routers().try_for_each(|router| wait_for_marking(router, is_on))
}

pub fn wait_for_marking(node: Node, is_on: bool) -> Result<()> {
    eventually("marking to be switched", || {
        Ok(node.status()?["channels"].as_array().unwrap().iter().all(|it| it["marking"] == is_on))
    })
}

/// Checks that all of `sent` passed a tap, with its own `class` if it is wanted and else marked.
#[track_caller]
pub fn assert_marks(tap: &Tap, channel: SocketAddr, sent: &[Packet], wanted: &Filter, class: u8) {
    let frames = tap.take();
    let seen = frames.iter().filter(|frame| frame.is_udp_to(channel.ip()));
    let mut seen: Vec<_> = seen.filter_map(|frame| frame.payload_and_class()).collect();
    let class_of = |packet| if wanted.wants(packet) { class } else { MARKED | class & 3 };
    let mut expected: Vec<_> = sent.iter().map(|it| (&it.payload[..], class_of(it))).collect();
    seen.sort_unstable();
    expected.sort_unstable();
    assert!(seen == expected, "{:?}", Vec::from_iter(seen.iter().map(|(_, class)| class)));
}

/// A running `afspctl audit --json`.
pub struct Audit(Process);

impl Audit {
    /// With no privilege.
    pub fn on_host(host: Node, channel: SocketAddr, filter: impl Display) -> Result<Self> {
        let (channel, filter) = (channel.to_string(), filter.to_string());
        let options = ["--channel", &channel, "--space", "dis", "--where", &filter];
        Self::ready(host.afspctl_as_nobody(&[&["audit", "--json"], &options[..]].concat())?)
    }

    pub fn on_router(router: Node) -> Result<Self> {
        let run_dir = router.run_dir().display().to_string();
        Self::ready(router.afspctl(&["audit", "--json", "--run-dir", &run_dir])?)
    }

    fn ready(mut process: Process) -> Result<Self> {
        process.wait_for_stderr("WNR")?;
        Ok(Self(process))
    }

    /// Its report and exit status.
    pub fn finish(mut self) -> Result<(Value, Option<i32>)> {
        self.0.signal(testbed::Signal::SIGINT)?;
        let status = self.0.wait(PATIENCE)?;
        Ok((serde_json::from_str(&self.0.stdout())?, status.code()))
    }
}

/// WR, NWNR, NWR and WNR of a report or a row.
pub fn classes(value: &Value) -> [usize; 4] {
    ["wr", "nwnr", "nwr", "wnr"].map(|class| value[class].as_u64().unwrap() as usize)
}
