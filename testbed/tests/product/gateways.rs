//! A LAN with a group for each cell of a grid, behind a WAN with one group.

use std::net::SocketAddr;

use anyhow::Result;
use testbed::dis::{Field, Packet};
use testbed::{Ip, Network};

use crate::support::joins::*;
use crate::support::*;

const CATCH_ALL: usize = 9;

/// The group of a cell, or the catch-all.
fn group(channel: SocketAddr, cell: usize) -> SocketAddr {
    let text = if channel.is_ipv4() {
        format!("239.2.0.{cell}:3000")
    } else {
        format!("[ff15::2:{cell}]:3000")
    };
    text.parse().unwrap()
}

/// Where the four cells meet.
fn middle() -> [f64; 2] {
    let packets = burst(1);
    let mean =
        |axis| packets.iter().map(|it| it.records[0][&axis]).sum::<f64>() / packets.len() as f64;
    [Field::X, Field::Y].map(|axis| mean(axis).round())
}

fn in_cell(cell: usize, packets: &[Packet]) -> Vec<Packet> {
    let [x, y] = middle();
    let place = |packet: &Packet| {
        let record = &packet.records[0];
        usize::from(record[&Field::X] >= x) + 2 * usize::from(record[&Field::Y] >= y)
    };
    let inside: Vec<_> = packets.iter().filter(|packet| place(packet) == cell).cloned().collect();
    assert!(!inside.is_empty());
    inside
}

/// [`pair`], with gateways toward `h2`.
fn start_gateways() -> Result<Network> {
    let [x, y] = middle().map(|border| border - 1000.0);
    let table = |name: &str, channel| {
        format!(
            "[[gateway]]\nchannel = '{name}'\ninterface = 'h2'\nfirst-group = '{}'\ncatch-all = '{}'
             grid = [
                 {{ dimension = 'x', from = {x:.1}, size = 1000.0, cells = 2 }},
                 {{ dimension = 'y', from = {y:.1}, size = 1000.0, cells = 2 }},
             ]",
            group(channel, 0).ip(),
            group(channel, CATCH_ALL).ip(),
        )
    };
    start_each(pair().with_ip(Ip::Dual), |router| match router {
        "r2" => dual_config().append(table("exercise", BOTH[0])).append(table("six", BOTH[1])),
        _ => dual_config(),
    })
}

#[test]
fn a_gateway_translates_between_cells_and_the_channel() -> Result<()> {
    let network = start_gateways()?;
    for channel in BOTH {
        joins_of_cells_draw_just_those(&network, channel)?;
        what_is_sent_to_any_cell_enters_the_channel(&network, channel)?;
        others_on_the_lan_get_the_channels_own_group(&network, channel)?;
    }
    Ok(())
}

fn joins_of_cells_draw_just_those(network: &Network, channel: SocketAddr) -> Result<()> {
    let [first, gateway, far, host] = ["r1", "r2", "h1", "h2"].map(|name| network.node(name));
    let wait_for_boxes = |count| wait_for_request(first, channel, "r2", |it| it.len() == count);
    let counts = || {
        let counters = gateway.counters()?;
        anyhow::Ok([counters.on("r1", "received"), counters.on("h2", "sent")])
    };

    let one = host.receiver(group(channel, 1))?;
    wait_for_boxes(1)?;
    let (before, sent) = (counts()?, send_burst_to(far, channel)?);
    let wanted = assert_receives(&one, in_cell(1, &sent));
    // No more crossed the WAN, and nothing went to another group.
    assert_eq!(counts()?, before.map(|count| count + wanted));

    let two = host.receiver(group(channel, 2))?;
    wait_for_boxes(2)?;
    let bundle =
        |cells: [usize; 3]| Packet::bundle(cells.map(|cell| in_cell(cell, &sent).remove(0)));
    let bundles = [[1, 2, 1], [0, 3, 2], [0, 3, 0]].map(bundle);
    far.sender(channel)?.send_all(&bundles)?;
    assert_receives(&one, &bundles[..1]);
    assert_receives(&two, &bundles[..2]);

    drop((one, two));
    wait_for_boxes(0)?;
    let rest = host.receiver(group(channel, CATCH_ALL))?;
    wait_for_request(first, channel, "r2", |boxes| !boxes.is_empty())?;
    let (before, comment) = (counts()?, Packet::read(vec![7, 1, 22, 5, 0, 0, 0, 0, 0, 12, 0, 0]));
    far.sender(channel)?.send_all(sent.iter().chain([&comment]))?;
    assert_receives(&rest, [comment]);
    assert_eq!(counts()?, before.map(|count| count + 1));
    drop(rest);
    wait_for_boxes(0)
}

fn what_is_sent_to_any_cell_enters_the_channel(
    network: &Network,
    channel: SocketAddr,
) -> Result<()> {
    let (far, sent) = (network.node("h1"), burst(2));
    let mut subscription = far.subscribe_to(channel, force(1))?;
    let receiver = far.receiver(channel)?;
    for (cell, part) in [0, 3, CATCH_ALL].into_iter().zip(sent.chunks(60)) {
        network.node("h2").sender(group(channel, cell))?.send_all(part)?;
    }
    assert_receives(&receiver, force(1).select(&sent));
    drop(receiver);
    subscription.stop().map(drop)
}

fn others_on_the_lan_get_the_channels_own_group(
    network: &Network,
    channel: SocketAddr,
) -> Result<()> {
    let [first, gateway, far, host] = ["r1", "r2", "h1", "h2"].map(|name| network.node(name));
    let mut subscription = host.subscribe_to(channel, force(1))?;
    let whole = host.receiver(channel)?;
    assert_receives(&whole, force(1).select(&send_burst_to(far, channel)?));

    subscription.stop()?;
    let cell = host.receiver(group(channel, 3))?;
    wait_for_request(first, channel, "r2", is_everything)?;
    let sent = send_burst_to(far, channel)?;
    assert_receives(&whole, &sent);
    assert_receives(&cell, in_cell(3, &sent));

    drop(whole);
    wait_for_request(first, channel, "r2", |boxes| boxes.len() == 1 && !is_everything(boxes))?;
    let before = gateway.counters()?.on("h2", "sent");
    let wanted = assert_receives(&cell, in_cell(3, &send_burst_to(far, channel)?));
    assert_eq!(gateway.counters()?.on("h2", "sent"), before + wanted);
    Ok(())
}
