//! The commands of afspctl that need no privilege and no network, run as a user runs them.

mod addresses;
mod configs;
mod distributor;
mod gateways;
mod inherit;
mod keygen;
mod links;
mod matching;
mod remember;
mod simplify;

use std::fs::{self, File};
use std::process::{Command, Output};

use etherparse::PacketBuilder;
use tempfile::TempDir;

/// An empty folder to run afspctl in, so that messages have short paths.
struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap()).with("stdin", "")
    }

    /// Writes a file. The one called `stdin` is the standard input.
    fn with(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        fs::write(self.0.path().join(name), contents).unwrap();
        self
    }

    fn run(&self, arguments: &[&str]) -> Output {
        let stdin = File::open(self.0.path().join("stdin")).unwrap();
        let mut afspctl = Command::new(env!("CARGO_BIN_EXE_afspctl"));
        afspctl.args(arguments).current_dir(&self.0).stdin(stdin).output().unwrap()
    }

    /// What a command that must succeed prints.
    #[track_caller]
    fn output(&self, arguments: &[&str]) -> String {
        let Output { status, stdout, stderr } = self.run(arguments);
        assert!(status.success() && stderr.is_empty(), "{}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    /// What a command that must fail says, without the program's name.
    #[track_caller]
    fn complaint(&self, arguments: &[&str]) -> String {
        let Output { status, stdout, stderr } = self.run(arguments);
        assert!(matches!(status.code(), Some(1 | 2)) && stdout.is_empty(), "{status}");
        String::from_utf8(stderr).unwrap().trim_start_matches("afspctl: ").trim_end().into()
    }
}

fn first_line(text: &str) -> &str {
    text.lines().next().unwrap_or_default()
}

/// An Entity State PDU.
fn entity_state(force: u8, x: f64) -> Vec<u8> {
    let mut pdu = vec![0; 144];
    (pdu[0], pdu[1], pdu[2], pdu[9], pdu[18]) = (7, 1, 1, 144, force);
    pdu[48..56].copy_from_slice(&x.to_be_bytes());
    pdu
}

/// A pcap file of raw IP packets, each a payload to a UDP port.
fn pcap(datagrams: impl IntoIterator<Item = (u16, Vec<u8>)>) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101].map(u32::to_le_bytes).concat();
    for (port, payload) in datagrams {
        let headers = PacketBuilder::ipv4([192, 0, 2, 1], [239, 1, 2, 3], 16).udp(4000, port);
        let size = headers.size(payload.len()) as u32;
        file.extend([0, 0, size, size].map(u32::to_le_bytes).concat());
        headers.write(&mut file, &payload).unwrap();
    }
    file
}

/// `text` as editors on other systems save it.
fn as_saved_elsewhere(text: &str) -> [Vec<u8>; 3] {
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    [windows.into(), utf16, text.trim_end().into()]
}

#[test]
fn status_without_a_daemon_says_where_it_looked() {
    assert_eq!(
        Folder::new().complaint(&["status", "--run-dir", "run"]),
        "no afspd is running in run; start it, or name its `run-dir` with --run-dir"
    );
}
