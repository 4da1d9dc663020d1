//! The tables of traffic by type, application and entity that `top` and `match` print.

use comfy_table::{CellAlignment, Table, presets};
use indicatif::HumanBytes;

use crate::breakdown::{Figures, List, Lists};

/// A table for each list that has rows. Shares are of `total` bytes.
pub fn tables(lists: &Lists, total: u64, shows_matched: bool) -> Vec<String> {
    let Lists { types, applications, entities } = lists;
    let titled = [("Type", types), ("Application", applications), ("Entity", entities)];
    let lists = titled.into_iter().filter_map(|(title, list)| Some((title, list.as_ref()?)));
    lists
        .filter(|(_, list)| !list.rows.is_empty())
        .map(|(title, list)| table(title, list, total, shows_matched))
        .collect()
}

fn table(title: &str, list: &List, total: u64, shows_matched: bool) -> String {
    let columns = if shows_matched { 5 } else { 4 };
    let line = |name: &str, Figures { records, bytes, matched_bytes }| {
        let share = format!("{:.1}%", 100.0 * bytes as f64 / total.max(1) as f64);
        let [bytes, matched] = [bytes, matched_bytes].map(|it| HumanBytes(it).to_string());
        [name.into(), records.to_string(), bytes, share, matched].into_iter().take(columns)
    };
    let title = format!("{title} ({})", list.by);
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.set_header([&title, "Records", "Bytes", "Share", "Matched"].into_iter().take(columns));
    for row in &list.rows {
        table.add_row(line(row.name.as_deref().unwrap_or("none"), row.figures));
    }
    if list.others.records > 0 {
        table.add_row(line("others", list.others));
    }
    table.column_iter_mut().for_each(|column| _ = column.set_padding((2, 0)));
    table.column_iter_mut().skip(1).for_each(|it| it.set_cell_alignment(CellAlignment::Right));
    let remark = "\n  There were too many to keep, so some of each row may be among the others.";
    table.trim_fmt() + if list.complete { "" } else { remark }
}
