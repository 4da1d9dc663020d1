//! Laying out `show entities`.

use super::table;
use crate::follow::report::{Entity, Followed};

pub fn render(all: Vec<Followed>) -> String {
    if all.is_empty() {
        return "The config has no [[follow]].".into();
    }
    all.into_iter().map(followed).collect::<Vec<_>>().join("\n\n")
}

fn followed(followed: Followed) -> String {
    let Followed { channel, interface, count, overflow, engaged, radios, entities, .. } = followed;
    let noun = if count == 1 { "entity" } else { "entities" };
    let mut lines = vec![format!("{channel} on {interface}: {count} {noun}")];
    lines.extend((radios > 0).then(|| format!("Radios whose frequencies it gets: {radios}")));
    lines
        .extend((engaged > 0).then(|| format!("Entities that it gets for engagements: {engaged}")));
    lines.extend(overflow.map(|cause| format!("It gets the whole channel for now: {cause}.")));
    let unlisted = count.saturating_sub(entities.len());
    if !entities.is_empty() {
        let header = ["Series", "Id", "Position", "Speed", "Radius", "Silent"];
        lines.push(table(header, entities.into_iter().map(row)));
    }
    lines.extend((unlisted > 0).then(|| format!("... {unlisted} more")));
    lines.join("\n")
}

fn row(Entity { series, id, position, speed, radius, silent_seconds, .. }: Entity) -> [String; 6] {
    let number = |value: f64| match value.abs() < 1e12 {
        true => ((value * 100.0).round() / 100.0).to_string(),
        false => format!("{value:.2e}"),
    };
    let position =
        position.map(|parts| parts.into_iter().map(number).collect::<Vec<_>>().join(", "));
    let [position, radius] = [position, radius.map(number)].map(|text| text.unwrap_or("-".into()));
    [series, id, position, number(speed), radius, format!("{silent_seconds}s")]
}
