//! The tables of links, for `status` and `show links`.

use link::Counter;
use router_links::report::Link;

use super::table;

/// Bits a second, as the config writes them.
pub fn rate(bits: u64) -> String {
    match bits {
        ..1_000_000 => format!("{}kbit", bits / 1000),
        _ => format!("{:.1}Mbit", bits as f64 / 1e6),
    }
}

pub fn states(links: &[Link]) -> String {
    let rows = links.iter().map(|link| {
        let or_dash = |text: Option<String>| text.unwrap_or("-".into());
        let listen = link.listen.map(|address| format!("listens on {address}"));
        let loss = link.count(Counter::PacketsLost) as f64 / link.count(Counter::Packets) as f64;
        let refused = link.refused.as_ref().map(|it| {
            format!(
                "connections refused: {}; the last from {}: {}",
                it.count,
                it.last_from.ip(),
                it.last_reason
            )
        });
        [
            link.name.clone(),
            if link.up { "up" } else { "down" }.into(),
            or_dash(link.site.clone()),
            or_dash(link.address.map(|it| it.to_string()).or(link.connect.clone()).or(listen)),
            or_dash(link.transport.clone()),
            or_dash(link.rtt_ms.map(|rtt| format!("{rtt:.1} ms"))),
            or_dash(loss.is_finite().then(|| format!("{:.1}%", 100.0 * loss))),
            or_dash(link.limit_bits_per_second.map(rate)),
            Vec::from_iter(link.problem.clone().into_iter().chain(refused)).join("\n"),
        ]
    });
    table(["Link", "State", "Site", "Address", "Over", "RTT", "Loss", "Limit", "Problem"], rows)
}

pub fn render(links: Vec<Link>) -> String {
    if links.is_empty() {
        return "The config has no `[[link]]`.".into();
    }
    let rows = links.iter().flat_map(|link| {
        let mut name = Some(link.name.clone());
        Counter::ALL.iter().filter(|it| link.count(**it) > 0).map(move |&counter| {
            let count = link.count(counter).to_string();
            [
                name.take().unwrap_or_default(),
                counter.name().into(),
                count,
                counter.meaning().into(),
            ]
        })
    });
    format!("{}\n\n{}", states(&links), table(["Link", "Counter", "Count", "Meaning"], rows))
}
