//! `match`: running the kernel's search over a capture.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use indicatif::HumanBytes;
use router_common::search::Outcome;
use router_index::Matcher;
use serde::Serialize;

use super::options::FilterOptions;
use super::{print, print_json};
use crate::captures;

/// The most UDP payload that crosses a link of MTU 1500 in one piece.
const UNFRAGMENTED: usize = 1472;

#[derive(Args)]
pub struct Match {
    /// A pcap or pcapng file, or - for standard input
    capture: PathBuf,
    #[command(flatten)]
    selection: FilterOptions,
    /// Read only the datagrams to this UDP port
    #[arg(long)]
    port: Option<u16>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Default, Serialize)]
struct Report {
    datagrams: u64,
    matched: u64,
    bytes: u64,
    matched_bytes: u64,
    /// The matched datagrams that could not be read to their end.
    unread: u64,
    /// The unread datagrams in which a wrong length may hide a record.
    unread_length: u64,
    /// The unmatched datagrams that are fragmented at MTU 1500, and then reach every subscriber.
    oversize: u64,
    remarks: Vec<String>,
}

impl Match {
    pub fn run(self) -> Result<()> {
        let (space, filter) = self.selection.load()?;
        let matcher = Matcher::new(space, filter)?;
        let mut report = Report::default();
        let remarks = captures::read(&self.capture, |datagram| {
            if self.port.is_none_or(|port| port == datagram.destination.port()) {
                let (matched, outcome) = matcher.matches(&datagram.payload);
                report.count(datagram.payload.len(), matched, outcome);
            }
            Ok(())
        })?;
        report.remarks = captures::remarks(remarks);
        if self.json { print_json(&report) } else { report.print() }
    }
}

impl Report {
    fn count(&mut self, size: usize, matched: bool, outcome: Outcome) {
        self.datagrams += 1;
        self.bytes += size as u64;
        if matched {
            self.matched += 1;
            self.matched_bytes += size as u64;
            self.unread += u64::from(outcome != Outcome::Exact);
            self.unread_length += u64::from(outcome == Outcome::WrongLength);
        } else {
            self.oversize += u64::from(size > UNFRAGMENTED);
        }
    }

    fn print(&self) -> Result<()> {
        let saved = self.bytes - self.matched_bytes;
        let share = 100.0 * saved as f64 / self.bytes.max(1) as f64;
        print(format!("Matched {} of {} datagrams", self.matched, self.datagrams))?;
        print(format!(
            "Saved {} of {} of payload ({share:.1}%)",
            HumanBytes(saved),
            HumanBytes(self.bytes)
        ))?;
        if self.unread_length > 0 {
            print(format!(
                "{} of them pass unread: a wrong length may hide a record",
                self.unread_length
            ))?;
        }
        if self.unread > self.unread_length {
            print(format!(
                "{} of them pass unread: they have too many records, or take too long to search",
                self.unread - self.unread_length
            ))?;
        }
        if self.oversize > 0 {
            print(format!(
                "{} more would pass at MTU 1500, since fragments go to every subscriber",
                self.oversize
            ))?;
        }
        self.remarks.iter().try_for_each(print)
    }
}
