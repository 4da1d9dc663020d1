//! Running `doctor` for the page.

use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use crate::ctl::doctor::Doctor;
use crate::daemon::events::DaemonHandle;

/// It listens on every interface for a moment, so all pages share one run for this long.
const FRESH: Duration = Duration::from_secs(10);

static LAST: Mutex<Option<(Instant, Vec<u8>)>> = Mutex::const_new(None);

pub async fn findings(handle: &DaemonHandle) -> Result<Vec<u8>> {
    let run_dir = handle.call(|daemon| Ok(daemon.process.run_dir.path.clone())).await?;
    // In a task of its own, so that a client that hangs up cannot start a second run.
    let run = tokio::spawn(async {
        let mut last = LAST.lock().await;
        if let Some((_, json)) = last.as_ref().filter(|(time, _)| time.elapsed() < FRESH) {
            return Ok(json.clone());
        }
        let json = spawn_blocking(|| Doctor::json(run_dir)).await??;
        *last = Some((Instant::now(), json.clone()));
        Ok(json)
    });
    run.await?
}
