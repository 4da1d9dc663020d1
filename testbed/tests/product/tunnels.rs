//! Captures as operators take them: of the kernel's own tunnels, and on all interfaces at once.

use anyhow::Result;
use serde_json::Value;
use testbed::{CHANNEL, Network, Node, Sender};

use crate::captures::verdicts;
use crate::support::dissected::{hex, payloads};
use crate::support::*;

type Reader = fn(&std::path::Path) -> Result<Vec<String>>;

/// Captures a recording as `source` sends it from 10.77.0.1 into a tunnel. `read` gives the payloads
/// of what `match` writes.
fn capture(network: &Network, source: Node, options: &[&str], read: Reader) -> Result<()> {
    let Some([.., verdict]) = verdicts() else { return Ok(()) };
    let (file, packets) = (network.write_file("taken.pcapng", "")?, verdict.packets()?);
    let mut command = source.command("sh");
    // dumpcap gives up its privileges before it opens a file.
    command.args(["-c", r#"exec dumpcap -q -B 16 -w - "$@" >"$0""#]).arg(&file).args(options);
    let mut dumpcap = source.spawn("dumpcap", &mut command)?;
    dumpcap.wait_for_stderr("File: ")?;
    let address = "10.77.0.1".parse()?;
    source.enter(|| Sender::open(address, CHANNEL))?.send_all(&packets)?;
    source.enter(|| Sender::open(address, "239.1.2.3:9999".parse()?))?.send(b"the end")?;
    eventually("the last packet", || {
        Ok(capture::Reader::open(&file)?.flatten().any(|it| it.payload == b"the end"))
    })?;
    dumpcap.stop()?;

    source.run("gzip", &["-f", &file.to_string_lossy()])?;
    let (packed, passed) = (format!("{}.gz", file.display()), network.write_file("passed", "")?);
    let (filter, output) = (verdict.filter.to_string(), passed.to_string_lossy());
    let arguments =
        ["match", &packed, "--space", "dis", "--where", &filter, "--json", "--write", &output];
    let report: Value = source.afspctl(&arguments)?.output()?.parse()?;
    assert_eq!(report["datagrams"], packets.len(), "{options:?}: {}", report["remarks"]);
    assert_eq!(read(&passed)?, Vec::from_iter(verdict.filter.select(&packets).iter().map(hex)));
    let remarks = report["remarks"].to_string();
    assert_has(&remarks, "Skipped other UDP traffic, to port 9999 (1)");
    assert_has(&remarks, if options[1] == "any" { "captured twice" } else { "inside tunnels" });
    Ok(())
}

#[test]
fn match_gives_the_clean_result_however_the_capture_was_taken() -> Result<()> {
    let network = Network::build(single())?;
    let (source, far) = (network.node("h1"), network.node("r1").interface("h1").address());
    ip(
        source,
        &format!(
            "link add br0 up type bridge mcast_snooping 0\n\
             link add vx0 up mtu 1500 master br0 type vxlan id 42 remote {far} dstport 4789\n\
             address add 10.77.0.1/24 dev br0"
        ),
    )?;
    capture(&network, source, &["-i", "eth0"], payloads)?;
    capture(&network, source, &["-i", "any", "-y", "LINUX_SLL"], payloads)?;
    capture(&network, source, &["-i", "any", "-y", "LINUX_SLL2"], payloads)
}

#[test]
#[ignore = "run `cargo xtask old-kernel`"]
fn match_reads_inside_geneve_and_gre() -> Result<()> {
    let network = Network::build(single())?;
    let (source, far) = (network.node("h1"), network.node("r1").interface("h1").address());
    // tshark is too slow in an emulator.
    let read: Reader = |file| capture::Reader::open(file)?.map(|it| Ok(hex(it?.payload))).collect();
    for kind in ["geneve id 42", "gretap key 7 csum seq ignore-df nopmtudisc", "gre"] {
        ip(source, &format!("link add tunnel0 type {kind} remote {far}"))?;
        ip(source, "link set tunnel0 up multicast on\naddress add 10.77.0.1/24 dev tunnel0")?;
        capture(&network, source, &["-i", "eth0"], read)?;
        ip(source, "link delete tunnel0")?;
    }
    Ok(())
}
