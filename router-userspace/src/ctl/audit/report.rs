//! The result of an audit.

use std::fmt;

use indicatif::HumanBytes;
use router_common::counters::Counter;
use serde::Serialize;

use crate::ctl::table;

/// Packets in each of the four classes.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Classes {
    pub wr: u64,
    pub nwnr: u64,
    pub nwr: u64,
    pub wnr: u64,
}

impl Classes {
    pub fn from_fn(count: impl Fn(Counter) -> u64) -> Self {
        let [wr, nwnr, nwr, wnr] = Counter::CLASSES.map(count);
        Self { wr, nwnr, nwr, wnr }
    }

    fn get(&self, class: Counter) -> u64 {
        match class {
            Counter::Wr => self.wr,
            Counter::Nwnr => self.nwnr,
            Counter::Nwr => self.nwr,
            _ => self.wnr,
        }
    }

    pub fn since(&self, before: &Self) -> Self {
        Self::from_fn(|class| self.get(class).saturating_sub(before.get(class)))
    }

    pub fn heading() -> String {
        Counter::CLASSES.map(|class| format!("{:>9}", class.name().to_uppercase())).concat()
    }
}

impl fmt::Display for Classes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Counter::CLASSES.iter().try_for_each(|class| write!(f, "{:>9}", self.get(*class)))
    }
}

/// A sender, or a channel on an interface.
#[derive(Serialize)]
pub struct Row {
    pub name: String,
    #[serde(flatten)]
    pub classes: Classes,
    /// What a host got from the sender, or a router sent on the interface.
    pub bytes: u64,
    /// The part of that which the filters would have saved.
    pub marked_bytes: u64,
}

#[derive(Serialize)]
pub struct Report {
    #[serde(flatten)]
    pub total: Classes,
    pub rows: Vec<Row>,
    pub remarks: Vec<String>,
    /// The headings of the first column and of the bytes column.
    #[serde(skip)]
    headings: [&'static str; 2],
}

impl Report {
    pub fn new(headings: [&'static str; 2], rows: Vec<Row>) -> Self {
        let total = Classes::from_fn(|class| rows.iter().map(|row| row.classes.get(class)).sum());
        Self { total, rows, remarks: Vec::new(), headings }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = self.rows.iter().map(|Row { name, classes, bytes, marked_bytes }| {
            let [wr, nwnr, nwr, wnr] = Counter::CLASSES.map(|class| classes.get(class).to_string());
            let share = 100.0 * *marked_bytes as f64 / (*bytes).max(1) as f64;
            let saved = format!("{} ({share:.0}%)", HumanBytes(*marked_bytes));
            [name.clone(), wr, nwnr, nwr, wnr, HumanBytes(*bytes).to_string(), saved]
        });
        let [name, bytes] = self.headings;
        if !self.rows.is_empty() {
            let header = [name, "WR", "NWNR", "NWR", "WNR", bytes, "Would be saved"];
            writeln!(f, "\n{}", table(header, rows))?;
        }
        write!(f, "\nW: wanted. R: received, that is, without a mark. N: not.")?;
        self.remarks.iter().try_for_each(|remark| write!(f, "\n{remark}"))
    }
}
