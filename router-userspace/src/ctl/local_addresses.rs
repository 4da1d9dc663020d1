//! The interfaces' `addresses` in `status`.

use super::table;
use crate::control::LocalAddress;

/// A table, unless there are none.
pub fn render(all: &[LocalAddress]) -> Option<String> {
    let rows = all.iter().map(|it| {
        let also_own = match it {
            LocalAddress { router_differs: true, .. } => "yes: a router there lacks this entry",
            LocalAddress { also_own: true, .. } => "yes: a host there may listen to it",
            _ => "no",
        };
        [it.interface.clone(), it.channel.clone(), it.address.to_string(), also_own.into()]
    });
    (!all.is_empty())
        .then(|| table(["Interface", "Channel", "Local address", "Own address too"], rows))
}
