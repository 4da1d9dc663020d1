//! The live page: its files and its JSON views. Nothing here changes the router.

mod findings;
mod views;

use anyhow::Result;
use serde::Serialize;

use super::background::run_query;
use super::events::DaemonHandle;

const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! files {
    ($($path:literal: $file:literal as $kind:expr,)*) => {
        [$(($path, $kind, include_str!(concat!("../../../page/", $file))),)*]
    };
}

/// Each with its path and type.
pub const FILES: [(&str, &str, &str); 9] = files! {
    "/": "index.html" as "text/html; charset=utf-8",
    "/icon.svg": "icon.svg" as "image/svg+xml",
    "/style.css": "style.css" as "text/css; charset=utf-8",
    "/main.js": "main.js" as SCRIPT,
    "/canvas.js": "canvas.js" as SCRIPT,
    "/histogram.js": "histogram.js" as SCRIPT,
    "/panels.js": "panels.js" as SCRIPT,
    "/plot.js": "plot.js" as SCRIPT,
    "/projection.js": "projection.js" as SCRIPT,
};

/// The JSON at a path, if there is any.
pub async fn ask(handle: &DaemonHandle, path: &str, query: &str) -> Result<Option<Vec<u8>>> {
    Ok(Some(match path {
        "/view/state" => {
            let query = serde_urlencoded::from_str(query)?;
            to_json(handle.call(|daemon| daemon.page_state(query)).await?).await?
        }
        "/view/regions" => {
            let query = serde_urlencoded::from_str(query)?;
            let regions = handle.call(|daemon| daemon.page_regions(query)).await?;
            to_json(run_query(regions).await?).await?
        }
        "/view/findings" => findings::findings(handle).await?,
        _ => return Ok(None),
    }))
}

/// On another thread, since signalling must not wait for it.
async fn to_json(view: impl Serialize + Send + 'static) -> Result<Vec<u8>> {
    Ok(tokio::task::spawn_blocking(move || serde_json::to_vec(&view)).await??)
}
