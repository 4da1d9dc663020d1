//! A link that is offered five times what it can carry keeps its session.

use std::time::Duration;

use anyhow::Result;
use testbed::dis::Filter;
use testbed::{CHANNEL, Network};

use crate::support::*;

/// 5 Mbit/s for 8 s.
const PAYLOAD: [u8; 1208] = [0; 1208];
const GAP: Duration = Duration::from_millis(2);
const COUNT: usize = 4000;

/// Floods from `h2` to `h1`, while a stream goes the other way.
fn survives(shape: impl FnOnce(&Network) -> Result<()>) -> Result<()> {
    let network = start(pair().bridged())?;
    shape(&network)?;
    let flooded = Subscriber::new(network.node("h1"), Filter::All)?;
    let bystander = Subscriber::new(network.node("h3"), force(1))?;
    let stream = Stream::start(network.node("h1"))?;
    let mut pdu = PAYLOAD;
    (pdu[0], pdu[2]) = (7, 1);
    pdu[8..10].copy_from_slice(&(PAYLOAD.len() as u16).to_be_bytes());
    network.node("h2").sender(CHANNEL)?.send_paced(std::iter::repeat_n(pdu, COUNT), GAP)?;

    bystander.assert_exact(&stream.finish()?.packets);
    let carried = flooded.receiver.count();
    assert!((COUNT / 10..COUNT / 2).contains(&carried), "the link carried {carried}");
    for router in network.routers() {
        let log = router.log()?;
        assert!(log.contains("neighbour-up") && !log.contains("neighbour-down"), "{log}");
    }
    Ok(())
}

const TBF: &str = "root tbf rate 1mbit burst 4kb limit 500kb";

#[test]
fn the_shaper_is_on_the_router() -> Result<()> {
    survives(|network| {
        let arguments = format!("qdisc add dev r1 {TBF}");
        network.node("r2").run("tc", &Vec::from_iter(arguments.split(' '))).map(drop)
    })
}

#[test]
fn the_shaper_is_in_the_middle_of_the_link() -> Result<()> {
    survives(|network| network.link("r1-r2").shape_toward("r1", TBF))
}
