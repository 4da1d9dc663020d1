//! Reading what a daemon says of itself.

use anyhow::{Context, Result};
use serde_json::Value;

use super::Node;
use crate::wait::{PATIENCE, wait_for};

/// A router's `show counters`, summed over its channels.
#[derive(Debug)]
pub struct Counters(Vec<Value>);

impl Counters {
    /// The counter `name` of one interface. Panics if either is unknown.
    #[track_caller]
    pub fn on(&self, interface: &str, name: &str) -> usize {
        sum(self.0.iter().filter(|row| row["interface"] == interface), name)
    }

    /// The counter `name` of all interfaces. Panics if it is unknown.
    #[track_caller]
    pub fn total(&self, name: &str) -> usize {
        sum(self.0.iter(), name)
    }
}

/// A mistyped name must not pass for a count of 0.
#[track_caller]
fn sum<'a>(rows: impl Iterator<Item = &'a Value>, name: &str) -> usize {
    match rows.map(|row| row[name].as_u64()).reduce(|a, b| Some(a? + b?)).flatten() {
        Some(count) => count as usize,
        None => panic!("there is no counter `{name}` there"),
    }
}

/// Each of these needs afspd to be running there.
impl Node<'_> {
    /// `afspctl status`.
    pub fn status(&self) -> Result<Value> {
        self.query(&["status"])
    }

    /// `afspctl show counters`.
    pub fn counters(&self) -> Result<Counters> {
        self.rows("counters").map(Counters)
    }

    /// `afspctl show neighbours`.
    pub fn neighbours(&self) -> Result<Vec<Value>> {
        self.rows("neighbours")
    }

    /// `afspctl show filters`, for the first channel on `interface`.
    pub fn filters(&self, interface: &str) -> Result<Value> {
        let row = self.rows("filters")?.into_iter().find(|row| row["interface"] == interface);
        row.with_context(|| format!("{interface} of {} is on no tree", self.name))
    }

    /// How many AFSP messages it has dropped for `reason`.
    pub fn rejected(&self, reason: &str) -> Result<u64> {
        let status = self.status()?;
        let rows = status["rejected"].as_array().context("the status has no `rejected`")?;
        let rows = rows.iter().filter(|row| row["reason"] == reason);
        Ok(rows.filter_map(|row| row["count"].as_u64()).sum())
    }

    /// Waits until it knows of so many routers, itself included, and every tree has settled.
    pub fn wait_until_settled(&self, routers: usize) -> Result<()> {
        wait_for(&format!("{} to settle among {routers} routers", self.name), PATIENCE, || {
            let status = self.status()?;
            let channels = status["channels"].as_array().context("the status has no `channels`")?;
            let settled = channels.iter().all(|channel| channel["settled"] == true);
            Ok((settled && status["routers"] == routers).then_some(()))
        })
    }

    /// Switches the marking of a channel, here and so everywhere.
    pub fn mark(&self, channel: &str, is_on: bool) -> Result<()> {
        self.query(&["mark", channel, if is_on { "on" } else { "off" }]).map(drop)
    }

    /// Waits until the daemon has logged `text`.
    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        self.with_daemon(|daemon| daemon.wait_for_stderr(text))
    }

    fn rows(&self, subject: &str) -> Result<Vec<Value>> {
        Ok(serde_json::from_value(self.query(&["show", subject])?)?)
    }
}
