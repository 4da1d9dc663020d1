//! Reading capture files, with a progress bar and a count of skipped packets, and writing them.

mod recording;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use capture::{Datagram, Envelope, Ports, Reader, Remarks};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use interest::{Cost, Sample, Space};

pub use self::recording::Recording;

/// Gives `take` the datagrams that `ports` picks. Returns a line for each kind that was skipped.
pub fn read_channel(
    path: &Path,
    ports: &mut Ports,
    mut take: impl FnMut(Datagram) -> Result<()>,
) -> Result<Vec<String>> {
    let skipped = read(path, |datagram| ports.add(datagram, &mut take))?;
    ports.release(&mut take)?;
    Ok([ports.remarks("--port"), skipped.lines()].concat())
}

/// Gives each UDP datagram of a capture to `take`. The path `-` is standard input.
pub fn read(path: &Path, mut take: impl FnMut(Datagram) -> Result<()>) -> Result<Remarks> {
    let name = || path.display().to_string();
    let (input, length): (Box<dyn Read + Send>, _) = if path == "-" {
        (Box::new(io::stdin()), None)
    } else {
        let file = open(path)?;
        let length = file
            .metadata()
            .ok()
            .filter(|metadata| metadata.is_file())
            .map(|metadata| metadata.len());
        (Box::new(file), length)
    };
    // It draws only on a terminal.
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left")?;
    let bar = length
        .map_or_else(ProgressBar::hidden, ProgressBar::new)
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    let mut reader = Reader::new(bar.wrap_read(input)).with_context(name)?;
    for datagram in &mut reader {
        take(datagram.with_context(name)?)?;
    }
    Ok(reader.remarks())
}

/// The packet of that number, with its datagram. The path `-` is standard input.
pub fn find(path: &Path, number: u64) -> Result<(Envelope, Datagram)> {
    let input: Box<dyn Read> =
        if path == "-" { Box::new(io::stdin()) } else { Box::new(open(path)?) };
    capture::find(input, number).with_context(|| path.display().to_string())
}

fn open(path: &Path) -> Result<File> {
    File::open(path).with_context(|| format!("{}: cannot be read", path.display()))
}

/// The cost function for simplification that weighs boxes by a capture's traffic.
pub fn traffic(path: &Path, space: &Space) -> Result<Cost> {
    let name = || path.display().to_string();
    let (mut failure, mut datagrams) = (Ok(()), 0);
    let reader = Reader::new(open(path)?).with_context(name)?;
    let payloads = reader.map_while(|datagram| datagram.map_err(|error| failure = Err(error)).ok());
    let sample =
        Sample::new(space, payloads.map(|datagram| datagram.payload).inspect(|_| datagrams += 1));
    failure.with_context(name)?;
    ensure!(datagrams > 0, "{} has no UDP datagrams", name());
    Ok(Cost::Traffic(sample))
}
