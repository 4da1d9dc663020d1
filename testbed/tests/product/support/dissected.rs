//! What tshark reads in a capture.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use serde_json::Value;

/// The first value of each field, for each packet. tshark must find nothing wrong with the file.
pub fn fields(capture: &Path, names: &[&str]) -> Result<Vec<Vec<String>>> {
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-T", "fields", "-E", "occurrence=f", "-r"]).arg(capture);
    tshark.args(["-o", "udp.check_checksum:TRUE"]);
    let output = tshark.args(names.iter().flat_map(|name| ["-e", name])).output()?;
    ensure!(output.status.success(), "tshark: {}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout)?;
    Ok(text.lines().map(|line| line.split('\t').map(Into::into).collect()).collect())
}

pub fn payloads(capture: &Path) -> Result<Vec<String>> {
    Ok(fields(capture, &["udp.payload"])?.concat())
}

/// As tshark prints bytes.
pub fn hex(bytes: impl AsRef<[u8]>) -> String {
    bytes.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// One figure of each row of a list of `top` or `match`, by the row's name.
pub fn rows(list: &Value, figure: &str) -> BTreeMap<String, u64> {
    let row = |row: &Value| {
        (row["name"].as_str().unwrap_or("none").into(), row[figure].as_u64().unwrap())
    };
    list["rows"].as_array().unwrap().iter().map(row).collect()
}

/// The sum for each name.
pub fn sums(items: impl IntoIterator<Item = (String, usize)>) -> BTreeMap<String, u64> {
    let mut sums = BTreeMap::new();
    items.into_iter().for_each(|(name, size)| *sums.entry(name).or_default() += size as u64);
    sums
}
