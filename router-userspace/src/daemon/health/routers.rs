//! Neighbouring routers whose channels are not this one's.

use afsp_proto::Role;
use afsp_proto::router::report::{CarriedChannel, Neighbour};

use super::Facts;
use crate::control::Alert;

const REMEDY: &str = "give the channel the same `address` at every router; where a LAN uses \
                      another group or port, name that in its interface's `addresses`";

pub fn name(neighbour: &Neighbour) -> String {
    neighbour.name.clone().unwrap_or_else(|| neighbour.address.ip().to_string())
}

pub fn check(facts: &Facts) -> Vec<Alert> {
    let (own, mut alerts) = (&facts.status.router.channels, Vec::new());
    for neighbour in facts.neighbours.iter().filter(|it| it.role == Role::Router) {
        let alert = |check, text| {
            Alert::new(check, &neighbour.interface, true, text, REMEDY).about(&name(neighbour))
        };
        let theirs = &neighbour.channels;
        let lacked = Vec::from_iter(
            own.iter().filter(|it| theirs.iter().all(|other| other.address != it.address)),
        );
        let differences = Vec::from_iter(lacked.iter().filter_map(|channel| {
            let other = theirs.iter().find(|it| it.name.eq_ignore_ascii_case(&channel.name))?;
            Some(format!(
                "`{}` is {} here and {} there",
                channel.name, channel.address, other.address
            ))
        }));
        if !differences.is_empty() {
            alerts.push(alert(
                "channel-differs",
                format!("{}, so none of it crosses", differences.join("; ")),
            ));
        } else if !theirs.is_empty() && lacked.len() == own.len() {
            let describe = |CarriedChannel { name, address }: &_| format!("`{name}` ({address})");
            let listed = Vec::from_iter(theirs.iter().take(8).map(describe)).join(", ");
            let text =
                format!("it has none of this router's channels, but {listed}, so nothing crosses");
            alerts.push(alert("no-common-channel", text));
        }
    }
    alerts
}
