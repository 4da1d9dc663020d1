//! Text as people save it, and as it is safe to show.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::{Diagnostic, DiagnosticExt};

/// The longest file that is read, in bytes.
pub const MAX_FILE: u64 = 64 << 20;

/// Reads a text file in UTF-8, or in UTF-16 with a byte-order mark.
pub fn read(path: &Path) -> Result<String, Diagnostic> {
    let mut bytes = Vec::new();
    let result =
        match File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes)) {
            Err(error) => Err(Diagnostic::new(format!("cannot be read: {error}"))),
            Ok(size) if size as u64 > MAX_FILE => {
                Err(Diagnostic::new(format!("is longer than the limit of {} MiB", MAX_FILE >> 20)))
            }
            Ok(_) => decode(&bytes),
        };
    result.map_err(|error| error.within(path.display()))
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark. Lines then end in a line feed alone, so that
/// no comment can swallow the next.
pub fn decode(bytes: &[u8]) -> Result<String, Diagnostic> {
    let text = characters(bytes)?;
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
}

fn characters(bytes: &[u8]) -> Result<String, Diagnostic> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text =
            char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok()
            .filter(|_| odd.is_empty())
            .ok_or_else(|| Diagnostic::new("is broken UTF-16; save it as UTF-8"))
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            let text = String::from_utf8_lossy(rest);
            let flaw = str::from_utf8(rest).err().map(|error| error.valid_up_to());
            match flaw.or_else(|| text.find('\0')) {
                Some(at) => Err(Diagnostic::at(
                    &text,
                    at..at,
                    "this is not UTF-8 text; save the file as UTF-8",
                )),
                None => Ok(text.into_owned()),
            }
        }
    }
}

/// `text` with its control characters escaped, so that it cannot drive a terminal or forge a line.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() { safe.extend(c.escape_default()) } else { safe.push(c) }
    }
    safe
}
