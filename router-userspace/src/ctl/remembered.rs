//! The channels that have `remember`, in `status`.

use super::table;
use crate::control::Remembered;

/// A table, unless there are none.
pub fn render(all: &[Remembered]) -> Option<String> {
    let rows = all.iter().map(|Remembered { channel, entities, waiting, router_differs }| {
        let differs =
            if router_differs.is_empty() { "none".into() } else { router_differs.join(", ") };
        [channel.clone(), entities.to_string(), waiting.to_string(), differs]
    });
    let header =
        ["Channel", "Entities remembered", "Replays waiting", "Routers without `remember`"];
    (!all.is_empty()).then(|| table(header, rows))
}
