//! `afspctl record` and `match --write`, whose files tshark reads.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use testbed::{Ip, Network, Signal};

use crate::captures::verdicts;
use crate::support::dissected::{fields, hex, payloads};
use crate::support::joins::*;
use crate::support::*;

fn now() -> Result<f64> {
    Ok(SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs_f64())
}

#[test]
fn any_user_records_what_the_filter_passes_until_interrupted() -> Result<()> {
    let network = start_with(single().with_ip(Ip::Dual), &dual_config())?;
    let (source, host) = (network.node("h1"), network.node("h2"));
    for channel in BOTH {
        // This brings packets that the recording must leave out.
        let _other = host.subscribe_to(channel, force(2))?;
        let file = network.write_file("live.pcapng", "")?;
        fs::set_permissions(&file, Permissions::from_mode(0o666))?;
        let (address, path) = (channel.to_string(), file.to_string_lossy());
        let options = ["--space", "dis", "--where", "force = 1", "--no-auth", "--write", &path];
        let mut record =
            host.afspctl_as_nobody(&[&["record", "--channel", &address], &options[..]].concat())?;
        record.wait_for_stderr("in force")?;

        let (start, sent) = (now()?, send_burst_to(source, channel)?);
        let wanted = force(1).select(&sent);
        eventually("the file to grow", || {
            Ok(capture::Reader::open(&file)?.count() == wanted.len())
        })?;
        record.signal(Signal::SIGINT)?;
        assert_eq!(record.output()?, "");
        assert_has(&record.stderr(), &format!("Wrote {} datagrams, ", wanted.len()));

        assert_eq!(payloads(&file)?, Vec::from_iter(wanted.iter().map(hex)));
        let to = if channel.is_ipv4() { "ip.dst" } else { "ipv6.dst" };
        let names = ["frame.time_epoch", to, "udp.dstport", "udp.checksum.status"];
        for packet in fields(&file, &names)? {
            assert!((start..now()?).contains(&packet[0].parse()?), "{packet:?}");
            assert_eq!(
                packet[1..],
                [channel.ip().to_string(), channel.port().to_string(), "1".into()]
            );
        }
    }
    Ok(())
}

#[test]
fn it_stops_at_a_count_or_a_time() -> Result<()> {
    let network = start(single())?;
    let (source, host) = (network.node("h1"), network.node("h2"));
    let file = network.write_file("live.pcapng", "")?;
    let path = file.to_string_lossy();
    let record = |limit: [&str; 2]| {
        hold(host, "record", force(1), &[&["--no-auth", "--write", &path], &limit[..]].concat())
    };
    record(["--for", "100ms"])?.output()?;
    assert_eq!(payloads(&file)?, [""; 0]);

    let mut counting = record(["--count", "7"])?;
    counting.wait_for_stderr("in force")?;
    let sent = send_burst(source)?;
    counting.output()?;
    let expected = |packet| vec![source.address().to_string(), "1".into(), hex(packet)];
    let expected = Vec::from_iter(force(1).select(&sent).into_iter().take(7).map(expected));
    assert_eq!(fields(&file, &["ip.src", "dis.force_id", "udp.payload"])?, expected);

    let mut failing = hold(host, "record", "all", &["--no-auth", "--write", "/dev/full"])?;
    assert_has(&failing.complaint()?, "/dev/full: cannot be written: No space left on device");
    let mut mistyped = hold(host, "record", "forse = 1", &["--no-auth", "--write", &path])?;
    assert_has(&mistyped.complaint()?, "no dimension `forse`");
    assert_eq!(payloads(&file)?.len(), 7);
    Ok(())
}

#[test]
fn match_writes_what_passes_with_its_times_and_addresses() -> Result<()> {
    let Some([convoy, .., patrol]) = verdicts() else { return Ok(()) };
    let network = Network::build(single())?;
    let file = network.write_file("passed.pcapng", "")?;
    let names = ["frame.time_epoch", "ip.src", "ip.dst", "ip.ttl", "udp.srcport", "udp.payload"];
    for verdict in [convoy, patrol] {
        let (capture, filter) = (verdict.capture.to_string_lossy(), verdict.filter.to_string());
        let path = file.to_string_lossy();
        let arguments = ["match", &capture, "--space", "dis", "--where", &filter, "--write", &path];
        network.node("h1").afspctl(&arguments)?.output()?;
        let all = fields(&verdict.capture, &names)?.into_iter().zip(verdict.packets()?);
        let wanted = all.filter(|(_, packet)| verdict.filter.wants(packet)).map(|it| it.0);
        assert_eq!(fields(&file, &names)?, Vec::from_iter(wanted));
    }
    Ok(())
}
