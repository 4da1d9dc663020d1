//! Checks of the channels that have `remember`.

use super::finding::Finding;
use crate::control::Status;

pub fn check(status: &Status) -> Vec<Finding> {
    let text = "a router there does not remember the channel, so the entities beyond it are not kept, and its subscribers miss those that it is already sent";
    let remedy = "set `remember` on the channel at every router";
    let all = status.remembered.iter().flat_map(|it| {
        it.router_differs.iter().map(move |interface| format!("{} on {interface}", it.channel))
    });
    all.map(|subject| Finding::note("remember-differs", &subject, text, remedy)).collect()
}
