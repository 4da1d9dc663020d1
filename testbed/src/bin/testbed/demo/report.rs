//! The demonstration's tables.

use comfy_table::{CellAlignment, Table, presets};
use testbed::{CHANNEL, Frame, Tally};

use super::MTU;
use super::cast::{Role, SIGHT, UNMODIFIED, Wish};

pub const MAP: &str = "  h1 ─┐              ┌─ h3
      r1 ─── r2 ─── r3
  h4 ─┘     │ │      └─ h5
           h2 h6
";

/// What one host got.
pub struct Delivery<'a> {
    pub role: &'a Role,
    pub tally: Tally,
    /// How many of the unwanted datagrams came in fragments.
    pub fragmented: usize,
}

/// What crossed a link, in both directions. Bytes are those of whole Ethernet frames.
#[derive(Clone, Copy, Default)]
pub struct Load {
    frames: usize,
    bytes: usize,
    signalling_bytes: usize,
}

impl Load {
    pub fn of<'a>(frames: impl IntoIterator<Item = &'a Frame>) -> Self {
        let mut load = Self::default();
        for frame in frames {
            if frame.is_signalling() {
                load.signalling_bytes += frame.bytes.len();
            } else if frame.is_udp_to(*CHANNEL.ip()) {
                load.frames += 1;
                load.bytes += frame.bytes.len();
            }
        }
        load
    }
}

pub fn print_hosts(deliveries: &[Delivery]) {
    let rows =
        deliveries.iter().map(|Delivery { role: Role { host, wish, .. }, tally, .. }| {
            let filter = match wish {
                Wish::Subscribe(filter) => filter.to_string(),
                _ => format!("followed: {SIGHT} m around its entity"),
            };
            let counts = [tally.wanted, tally.received, tally.missed, tally.unwanted];
            let [wanted, received, missed, unwanted] = counts.map(|count| count.to_string());
            [host.to_string(), filter, wanted, received, missed, unwanted]
        });
    print_table(["Host", "Filter", "Wanted", "Received", "Missed", "Unwanted"], 2, rows);
    println!(
        "{UNMODIFIED} has no AFSP software. Its router subscribes for it, with a margin for the \
         entity to move in.\n"
    );

    let fragmented: usize = deliveries.iter().map(|delivery| delivery.fragmented).sum();
    if fragmented > 0 {
        println!(
            "{fragmented} of the unwanted datagrams were too large for the MTU of {MTU}. A router \
             cannot\nclassify fragments, so it sends them to every subscriber.\n"
        );
    }
}

/// `flood` is what plain multicast would put on each link.
pub fn print_links(loads: &[(&str, Load)], flood: Load) {
    let kilobytes = |bytes: usize| format!("{:.1}", bytes as f64 / 1000.0);
    let rows = loads.iter().map(|(name, load)| {
        let saved = 1.0 - load.bytes as f64 / flood.bytes.max(1) as f64;
        [
            name.to_string(),
            load.frames.to_string(),
            kilobytes(load.bytes),
            format!("{:.0}%", 100.0 * saved),
            kilobytes(load.signalling_bytes),
        ]
    });
    print_table(["Link", "Frames", "Carried kB", "Saved", "Signalling kB"], 1, rows);
    println!(
        "Plain multicast would put all that was sent on every link: {} frames, {} kB.",
        flood.frames,
        kilobytes(flood.bytes)
    );
}

/// The columns after the first `words` hold numbers.
pub fn print_table<const N: usize>(
    header: [&str; N],
    words: usize,
    rows: impl Iterator<Item = [String; N]>,
) {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header).add_rows(rows);
    for column in table.column_iter_mut().skip(words) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    println!("{}\n", table.trim_fmt());
}
