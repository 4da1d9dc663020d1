//! The live page: its files and its JSON views. Nothing here changes what is forwarded. The views
//! are private to the daemon and its own page, and may change.

mod axes;
mod findings;
mod network;
mod regions;
mod savings;
mod state;
mod survey;
mod why;

use afsp_proto::{ChannelId, Port};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_urlencoded::from_str;

pub use self::savings::Savings;
pub use self::survey::Readings;
use super::Daemon;
use super::events::DaemonHandle;

const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! files {
    ($($path:literal: $file:literal as $kind:expr,)* scripts: $($script:literal)*) => {
        &[
            $(($path, $kind, include_str!(concat!("../../../page/", $file))),)*
            $((concat!("/", $script), SCRIPT, include_str!(concat!("../../../page/", $script))),)*
        ]
    };
}

/// Each with its path and type.
pub const FILES: &[(&str, &str, &str)] = files! {
    "/": "index.html" as "text/html; charset=utf-8",
    "/icon.svg": "icon.svg" as "image/svg+xml",
    "/style.css": "style.css" as "text/css; charset=utf-8",
    scripts: "address.js" "axes.js" "canvas.js" "daemon.js" "dom.js" "gestures.js" "graph.js"
        "histogram.js" "history.js" "main.js" "network.js" "paint.js" "panels.js" "plot.js"
        "projection.js" "scene.js" "surface.js" "view.js" "why.js"
};

/// The channel and interface that a view is about. Names outlast a reload, and numbers do not.
#[derive(Clone, Deserialize)]
struct Subject {
    #[serde(default)]
    channel: usize,
    name: Option<String>,
    #[serde(default)]
    port: u8,
    interface: Option<String>,
}

impl Subject {
    fn channel(&self, daemon: &Daemon) -> Result<ChannelId> {
        let is_it = |(number, name): &(ChannelId, String)| match &self.name {
            Some(sought) => name == sought,
            None => number.0 == self.channel,
        };
        Ok(daemon
            .counters()
            .channels
            .into_iter()
            .find(is_it)
            .context("there is no such channel")?
            .0)
    }

    fn port(&self, daemon: &Daemon) -> Result<Port> {
        let is_it = |(port, name): &(Port, &str)| match &self.interface {
            Some(sought) => name == sought,
            None => port.0 == self.port,
        };
        Ok(daemon.interfaces.names().find(is_it).context("there is no such interface")?.0)
    }
}

/// The JSON at a path, if there is any.
pub async fn ask(handle: &DaemonHandle, path: &str, query: &str) -> Result<Option<Vec<u8>>> {
    let subject = || from_str::<Subject>(query);
    Ok(Some(match path {
        "/view/state" => to_json(state::view(handle, subject()?, from_str(query)?).await?).await?,
        "/view/regions" => {
            to_json(regions::view(handle, subject()?, from_str(query)?).await?).await?
        }
        "/view/box" => to_json(why::hyperbox(handle, subject()?, from_str(query)?).await?).await?,
        "/view/packet" => to_json(why::packet(handle, subject()?, from_str(query)?).await?).await?,
        "/view/find" => to_json(why::find(handle, subject()?, from_str(query)?).await?).await?,
        "/view/network" => to_json(network::view(handle, subject()?).await?).await?,
        "/view/traffic" => to_json(network::traffic(handle, subject()?).await?).await?,
        "/view/findings" => findings::findings(handle).await?,
        _ => return Ok(None),
    }))
}

/// On another thread, since signalling must not wait for it.
async fn to_json(view: impl Serialize + Send + 'static) -> Result<Vec<u8>> {
    Ok(tokio::task::spawn_blocking(move || serde_json::to_vec(&view)).await??)
}
