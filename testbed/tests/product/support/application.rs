//! A program that uses the client library.

use std::time::Duration;

use afsp::{Auth, Channel, Client};
use anyhow::{Context, Result};
use interest::{Filter, Space};
use testbed::{CHANNEL, Node, PATIENCE};
use tokio::runtime::{Builder, Runtime};

pub struct Application {
    pub client: Client,
    runtime: Runtime,
}

impl Application {
    pub fn start(host: Node) -> Result<Self> {
        Self::with(host, Auth::None)
    }

    /// The runtime's thread is born in the host's namespace, so every socket is opened there.
    pub fn with(host: Node, auth: Auth) -> Result<Self> {
        host.enter(|| {
            let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
            let client = runtime.block_on(async { Client::start(auth, None) })?;
            Ok(Self { client, runtime })
        })
    }

    pub fn wait<T>(&self, future: impl Future<Output = T>) -> Result<T> {
        self.wait_up_to(PATIENCE, future)
    }

    pub fn wait_up_to<T>(&self, limit: Duration, future: impl Future<Output = T>) -> Result<T> {
        let outcome = self.runtime.block_on(async { tokio::time::timeout(limit, future).await });
        outcome.context("the client waited in vain")
    }

    /// Replaces its subscription to the default channel, and waits until that is in force.
    pub fn subscribe(&self, filter: &str) -> Result<()> {
        let channel = Channel { address: CHANNEL.into(), space: Space::load("dis")? };
        self.client.subscribe(&channel, Filter::parse(filter, &channel.space)?, [])?;
        Ok(self.wait(self.client.in_force(channel.address))??)
    }
}
