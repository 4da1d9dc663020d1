//! Polling with a deadline.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

/// How long the testbed waits for what should be quick. It allows for a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls grow apart as a wait goes on, lest they starve what they are waiting for.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Polls until `condition` holds. On a time-out, the error says that it was waiting for `what`.
pub fn wait_until(what: &str, limit: Duration, mut condition: impl FnMut() -> bool) -> Result<()> {
    wait_for(what, limit, || Ok(condition().then_some(())))
}

/// Polls until `probe` gives a value or fails.
pub fn wait_for<T>(
    what: &str,
    limit: Duration,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        // Read before the probe, so that a stall of this thread cannot pass for a time-out.
        let late = start.elapsed() >= limit;
        match probe()? {
            Some(value) => return Ok(value),
            None if late => bail!("waited {limit:?} in vain for {what}"),
            None => sleep((start.elapsed() / 8).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)),
        }
    }
}
