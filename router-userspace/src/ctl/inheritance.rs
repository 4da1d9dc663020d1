//! The channels that inherit, in `status`.

use afsp_proto::router::report::ChannelSummary;

use super::table;

/// A table, unless there are none.
pub fn render(channels: &[ChannelSummary]) -> Option<String> {
    let list = |names: &[String]| if names.is_empty() { "none".into() } else { names.join(", ") };
    let rows = channels.iter().filter_map(|channel| {
        let it = channel.inheritance.as_ref()?;
        Some([channel.name.clone(), list(&it.not_inheriting), list(&it.uncertain)])
    });
    let (rows, header) = (
        Vec::from_iter(rows),
        ["Channel that inherits", "Routers that do not", "Nothing is inherited from"],
    );
    (!rows.is_empty()).then(|| table(header, rows))
}
