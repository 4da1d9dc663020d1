//! Reading capture files, with a progress bar and a count of skipped packets, and writing them.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use capture::{Datagram, Envelope, Reader, Remarks, Writer};
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use interest::{Cost, Sample, Space};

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

/// A line for each kind of skipped packet.
pub fn remarks(remarks: Remarks) -> Vec<String> {
    let counts = [
        (remarks.not_udp, "packets that are not UDP"),
        (remarks.snapped, "packets that the snap length cut short"),
        (remarks.malformed, "malformed packets"),
        (remarks.incomplete, "datagrams that lack a fragment"),
        (remarks.cut_off.into(), "last packet, which is cut off"),
    ];
    counts
        .into_iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, what)| format!("Skipped {count} {what}"))
        .collect()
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

/// A pcapng file that is being written.
pub struct Recording {
    name: String,
    writer: Writer<BufWriter<Box<dyn Write>>>,
    count: u64,
    bytes: u64,
}

impl Recording {
    /// The path `-` is standard output.
    pub fn create(path: &Path) -> Result<Self> {
        let (name, output): (String, io::Result<Box<dyn Write>>) = if path == "-" {
            ensure!(!io::stdout().is_terminal(), "pcapng is not for a terminal; name a file");
            ("standard output".into(), Ok(Box::new(io::stdout())))
        } else {
            (path.display().to_string(), File::create(path).map(|file| Box::new(file) as _))
        };
        let writer = output.map(BufWriter::new).and_then(Writer::new);
        let writer = writer.with_context(|| format!("{name}: cannot be written"))?;
        let mut recording = Self { name, writer, count: 0, bytes: 0 };
        recording.flush().map(|()| recording)
    }

    pub fn write(&mut self, datagram: &Datagram) -> Result<()> {
        self.count += 1;
        self.bytes += datagram.payload.len() as u64;
        self.writer.write(datagram).with_context(|| format!("{}: cannot be written", self.name))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.writer.flush().with_context(|| format!("{}: cannot be written", self.name))
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn summary(&self) -> String {
        let Self { count, name, .. } = self;
        format!("Wrote {count} datagrams, {} of payload, to {name}", HumanBytes(self.bytes))
    }
}
