//! Members' delivery statistics in `status`.

use afsp_proto::router::report::Members;

use super::table;

/// A table of the counts that are not 0, unless there are none.
pub fn render(all: &[Members]) -> Option<String> {
    let rows = all.iter().flat_map(|Members { channel, interface, statistics }| {
        let mut first_columns = Some([channel.clone(), interface.clone()]);
        let counts = statistics.counts().into_iter().filter(|(.., count)| *count > 0);
        counts.map(move |(name, meaning, count)| {
            let [channel, interface] = first_columns.take().unwrap_or_default();
            [channel, interface, name.into(), count.to_string(), meaning.into()]
        })
    });
    (!all.is_empty())
        .then(|| table(["Channel", "Interface", "Members' counter", "Count", "Meaning"], rows))
}
