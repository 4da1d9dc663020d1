//! Checks of `[[follow]]`.

use super::finding::Finding;
use crate::follow::report::Followed;

pub fn check(Followed { channel, interface, overflow, .. }: &Followed) -> Option<Finding> {
    let text = format!("it gets the whole channel for now: {}", overflow.as_ref()?);
    let remedy = "nothing is lost; if it lasts, remove the cause, or spread the simulators over more interfaces";
    Some(Finding::note("follow-overflow", &format!("{channel} on {interface}"), text, remedy))
}
