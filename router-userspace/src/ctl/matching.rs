//! `match`: running the kernel's search over a capture.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use capture::{Port, Ports};
use clap::Args;
use indicatif::HumanBytes;
use interest::{Filter, SpaceExt};
use router_common::search::Outcome;
use router_index::Matcher;
use serde::Serialize;

use super::options::FilterOptions;
use super::simulated_site::SimulatedSite;
use super::{breakdown, print, print_json};
use crate::breakdown::{Breakdown, Labeller, Lists};
use crate::captures::{self, Recording};

/// The most UDP payload that crosses a link of MTU 1500 in one piece.
const UNFRAGMENTED: usize = 1472;

#[derive(Args)]
pub struct Match {
    /// A pcap or pcapng file, which may be gzipped, or - for standard input
    capture: PathBuf,
    #[command(flatten)]
    selection: FilterOptions,
    /// Read only the datagrams to this UDP port [default: the ports that carry the space]
    #[arg(long)]
    port: Option<u16>,
    /// The most types, applications and entities to list
    #[arg(long, value_name = "N", default_value = "10")]
    limit: usize,
    /// Write the datagrams that match to this pcapng file, or to - for standard output
    #[arg(long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Read it as a channel with `inherit = true` does
    #[arg(long)]
    inherit: bool,
    /// Estimate a [[follow]] of this radius, such as 20km. --where then picks the site's own records
    #[arg(long, value_name = "RADIUS")]
    follow: Option<String>,
    /// As `radios = true` in that [[follow]]
    #[arg(long, requires = "follow")]
    radios: bool,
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
    /// With `--follow`: the site's own datagrams, which count nowhere else.
    #[serde(skip_serializing_if = "Option::is_none")]
    own: Option<u64>,
    remarks: Vec<String>,
    ports: Vec<Port>,
    #[serde(flatten)]
    lists: Option<Lists>,
}

impl Match {
    pub fn run(self) -> Result<()> {
        let (mut space, filter) = self.selection.load()?;
        if self.inherit || self.radios {
            let lacking = || format!("the space `{}` has no [[inheritance]]", space.name());
            space = space.inheriting().with_context(lacking)?;
        }
        let site = |radius| SimulatedSite::new(&space, filter.clone(), radius, self.radios);
        let mut site = self.follow.as_deref().map(site).transpose()?;
        let filter = if site.is_some() { Filter::default() } else { filter };
        let (labeller, mut matcher) = (Labeller::new(&space), Matcher::new(space.clone(), filter)?);
        let mut recording = self.write.as_deref().map(|path| self.create(path)).transpose()?;
        let (mut report, mut breakdown) = (Report::default(), Breakdown::default());
        let mut ports = Ports::new(&space, self.port, Ports::PATIENCE);
        let remarks = captures::read_channel(&self.capture, &mut ports, |datagram| {
            if let Some(site) = &mut site
                && site.observe(datagram.time, &datagram.payload, &mut matcher)?
            {
                return Ok(());
            }
            let (matched, outcome) = matcher.matches_next(datagram.time, &datagram.payload);
            report.count(datagram.payload.len(), matched, outcome);
            breakdown.add_payload(&labeller, &datagram.payload, matched);
            recording.iter_mut().filter(|_| matched).try_for_each(|it| it.write(&datagram))
        })?;
        report.remarks = ports.doubt().into_iter().chain(remarks).collect();
        report.own = site.as_ref().map(|site| site.own);
        report.remarks.extend(site.map(|site| site.summary()));
        report.ports = ports.list();
        report.lists = Some(breakdown.lists(&space, self.limit, 1.0));
        if let Some(recording) = &mut recording {
            recording.flush()?;
            report.remarks.push(recording.summary());
        }
        if self.write.is_some_and(|path| path == Path::new("-")) {
            report.remarks.iter().for_each(|remark| eprintln!("{remark}"));
            return Ok(());
        }
        if self.json { print_json(&report) } else { report.print() }
    }

    /// Neither the capture nor an old file is emptied by a slip in a name.
    fn create(&self, path: &Path) -> Result<Recording> {
        let identity = |path: &Path| fs::metadata(path).map(|it| (it.dev(), it.ino()));
        let source =
            if self.capture == Path::new("-") { Path::new("/dev/stdin") } else { &self.capture };
        let source =
            identity(source).with_context(|| format!("{}: cannot be read", source.display()))?;
        ensure!(
            path == "-" || identity(path).ok() != Some(source),
            "{} is the capture that is being read; write to another file",
            path.display()
        );
        Recording::create(path)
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
        self.remarks.iter().try_for_each(print)?;
        let tables = self.lists.iter().flat_map(|lists| breakdown::tables(lists, self.bytes, true));
        tables.into_iter().try_for_each(|table| print(format!("\n{table}")))
    }
}
