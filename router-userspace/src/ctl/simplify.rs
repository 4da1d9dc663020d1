//! `simplify`: Fast-PNN as a Unix filter.

use std::collections::BTreeSet;
use std::io::{self, BufWriter, Read, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use interest::{Cost, Diagnostic, DiagnosticExt, Filter, FilterExt, Space, text};

use super::options::warn;
use crate::captures;

const ORIGIN: &str = "standard input";
const MAX_BYTES: u64 = 1 << 30;
const MAX_BOXES: usize = 1 << 23;

#[derive(Args)]
pub struct Simplify {
    /// The content space: `dis`, or a file
    #[arg(long)]
    space: String,
    /// The most boxes to print
    #[arg(long, value_name = "N", value_parser = parse_count)]
    to: NonZeroUsize,
    /// Minimise the extra traffic of this capture that passes, instead of the extra volume
    #[arg(long, value_name = "CAPTURE")]
    traffic: Option<PathBuf>,
}

fn parse_count(text: &str) -> Result<NonZeroUsize, &'static str> {
    text.parse().map_err(|_| "write a whole number, 1 or more")
}

impl Simplify {
    pub fn run(self) -> Result<()> {
        let space = Space::load(&self.space)?;
        let cost =
            self.traffic.map_or(Ok(Cost::Volume), |path| captures::traffic(&path, &space))?;
        let mut bytes = Vec::new();
        io::stdin().take(MAX_BYTES + 1).read_to_end(&mut bytes).context(ORIGIN)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "{ORIGIN} is longer than the limit of 1 GiB");

        let (mut boxes, mut warned) = (Vec::new(), BTreeSet::new());
        for (line, number) in
            text::decode(&bytes).map_err(|error| error.within(ORIGIN))?.lines().zip(1..)
        {
            if !line.split('#').next().unwrap_or_default().trim().is_empty() {
                let placed = |it: Diagnostic| match it.has_origin() {
                    true => it,
                    false => it.starting_at_line(number).within(ORIGIN),
                };
                let parsed = Filter::parse_in(Path::new(""), line, &space).map_err(placed)?;
                for warning in parsed.warnings {
                    if warned.insert(warning.message().to_owned()) {
                        warn(&placed(warning));
                    }
                }
                boxes.extend(parsed.filter);
                ensure!(
                    boxes.len() <= MAX_BOXES,
                    "{ORIGIN}, line {number}: there are more boxes than the limit of {MAX_BOXES}"
                );
            }
        }
        let mut out = BufWriter::new(io::stdout().lock());
        for hyperbox in interest::simplify(&space, boxes, self.to, &cost) {
            writeln!(out, "{}", hyperbox.display(&space))?;
        }
        Ok(out.flush()?)
    }
}
