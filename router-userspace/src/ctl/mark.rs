//! `mark`: switching a channel between dropping and marking.

use afsp_proto::router::report::ChannelSummary;
use anyhow::Result;
use clap::{Args, ValueEnum};

use super::show::DaemonOptions;
use crate::control::Request;

#[derive(Args)]
pub struct Mark {
    /// The channel's name or address
    channel: String,
    state: State,
    #[command(flatten)]
    daemon: DaemonOptions,
}

#[derive(Clone, Copy, Eq, PartialEq, ValueEnum)]
enum State {
    /// Mark unwanted packets and send them on
    On,
    /// Drop them
    Off,
}

impl Mark {
    pub fn run(self) -> Result<()> {
        let request = Request::Mark { channel: self.channel, on: self.state == State::On };
        self.daemon.show(request, |ChannelSummary { name, marking, .. }| match marking {
            true => format!("The filters of {name} now mark. See the result with `afspctl audit`."),
            false => format!("The filters of {name} now drop."),
        })
    }
}
