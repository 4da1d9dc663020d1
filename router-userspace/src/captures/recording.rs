//! Writing a capture file.

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use capture::{Datagram, Writer};
use indicatif::HumanBytes;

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
