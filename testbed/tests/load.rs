//! However much work a router has, a bystander loses nothing. `--nocapture` shows the longest step
//! of the routers' loops. These tests fill the cores, so they have a binary of their own.

#[path = "product/support/mod.rs"]
#[allow(unused, reason = "the other binary uses the rest")]
mod support;

use std::io::{PipeWriter, Write};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::sync::{Mutex, PoisonError};
use std::thread::sleep;
use std::time::{Duration, Instant};

use afsp::Channel;
use afsp_proto::limits;
use anyhow::Result;
use interest::{Bound, Hyperbox, Scalar, Space};
use nix::fcntl::{FcntlArg, fcntl};
use testbed::dis::Filter;
use testbed::{CHANNEL, Config, Network, Node, wait_for};

use crate::support::*;

/// A million boxes take long in a build that is hardly optimised.
const MERGING: Duration = Duration::from_secs(400);
const GAP: Duration = Duration::from_millis(10);
/// Long enough for a lease and a session to run out.
const TIME_OUTS: Duration = Duration::from_secs(3);
/// Metres between the corners of neighbouring squares, and the squares in a row.
const PITCH: f64 = 10.0;
const ROW: u32 = 1024;
/// The number of that dimension in `dis`.
const X: u8 = 8;

/// Each scenario can use every core, so they take turns.
static TURN: Mutex<()> = Mutex::new(());

/// `h1 ─ r1 ─ r2`, which has `h2`, `h3` and the bystander, `h4`.
fn network(config: impl Fn(&str) -> Config) -> Result<Network> {
    let links = ["r1 r2", "r1 h1", "r2 h2", "r2 h3", "r2 h4"]
        .map(|ends| format!("{{ ends = {:?} }}", Vec::from_iter(ends.split(' '))));
    let nodes = "routers = ['r1', 'r2']\nhosts = ['h1', 'h2', 'h3', 'h4']";
    start_each(topology(&format!("{nodes}\nlink = [{}]", links.join(","))), config)
}

/// Runs `scenario` while the bystander receives.
fn spares_the_bystander(what: &str, scenario: impl FnOnce(&Network) -> Result<()>) -> Result<()> {
    spares_the_bystander_with(what, |_| Config::default(), scenario)
}

fn spares_the_bystander_with(
    what: &str,
    config: impl Fn(&str) -> Config,
    scenario: impl FnOnce(&Network) -> Result<()>,
) -> Result<()> {
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let network = network(config)?;
    let bystander = Subscriber::new(network.node("h4"), force(1))?;
    let (stream, start) = (Stream::paced(network.node("h1"), GAP)?, Instant::now());
    scenario(&network)?;
    let took = start.elapsed();
    stream.wait_for_flow(&bystander.receiver)?;

    let tally = bystander.tally(&stream.finish()?.packets);
    let steps = network.routers().map(|router| Ok(router.status()?["longest_step_ms"].take()));
    let steps = serde_json::to_string(&steps.collect::<Result<Vec<_>>>()?)?;
    println!("{what}: {took:.1?}; longest steps {steps} ms");
    assert!(tally.is_exact(), "{tally:?}");
    for router in network.routers() {
        assert_eq!(router.counters()?.total("drop_lease"), 0);
    }
    Ok(())
}

fn rectangle(x: Range<f64>, y: Range<f64>) -> Hyperbox {
    let key = |at| Scalar::F64.key(at);
    Hyperbox::new(
        [(X, x), (X + 1, y)].map(|(axis, it)| Bound::new(axis, key(it.start), key(it.end))),
    )
}

fn corner(number: u32) -> [f64; 2] {
    [number % ROW, number / ROW].map(|steps| f64::from(steps) * PITCH)
}

/// Disjoint squares in a grid.
fn squares(numbers: Range<u32>) -> impl Iterator<Item = Hyperbox> {
    numbers.map(corner).map(|[x, y]| rectangle(x..x + 1.0, y..y + 1.0))
}

/// An Entity State PDU of no force.
fn entity_state(id: u16, domain: u8, position: [f64; 3]) -> Vec<u8> {
    let mut bytes = vec![0; 144];
    (bytes[0], bytes[1], bytes[2], bytes[9], bytes[20], bytes[21]) = (7, 1, 1, 144, 1, domain);
    bytes[16..18].copy_from_slice(&id.to_be_bytes());
    bytes[48..72].copy_from_slice(position.map(f64::to_be_bytes).as_flattened());
    bytes
}

fn channel() -> Result<Channel> {
    Ok(Channel { address: CHANNEL.into(), space: Space::load("dis")? })
}

/// Subscribes, and waits until that is in force.
fn subscribe(host: Node, boxes: impl IntoIterator<Item = Hyperbox>) -> Result<Application> {
    let application = Application::start(host)?;
    application.client.subscribe(&channel()?, boxes, [])?;
    application.wait_up_to(MERGING, application.client.in_force(CHANNEL.into()))??;
    Ok(application)
}

/// Checks that `host` gets what is in some of these squares.
fn assert_gets(network: &Network, host: &str, squares: Range<u32>) -> Result<()> {
    let step = squares.len() / 100;
    let at = |[x, y]: [f64; 2]| entity_state(1, 1, [x + 0.5, y + 0.5, 0.0]);
    let sent = Vec::from_iter(squares.step_by(step).map(corner).map(at));
    let receiver = network.node(host).receiver(CHANNEL)?;
    network.node("h1").sender(CHANNEL)?.send_all(&sent)?;
    assert_eq!(testbed::Tally::of(&sent, receiver.settle(sent.len())).missed, 0);
    Ok(())
}

/// Waits until each router has merged all that it was asked for, into a number of boxes that passes.
fn wait_for_boxes(network: &Network, passes: impl Fn(u64) -> bool) -> Result<()> {
    network.routers().try_for_each(|router| {
        wait_for("the filters to be merged", MERGING, || {
            sleep(Duration::from_millis(100));
            let channel = &router.status()?["channels"][0];
            let is_exact = channel["widened"].as_array().is_none_or(Vec::is_empty);
            Ok((is_exact && channel["boxes"].as_u64().is_some_and(&passes)).then_some(()))
        })
    })
}

#[test]
fn a_simulator_with_aircraft_stops() -> Result<()> {
    let follow = "[[follow]]\nchannel = 'exercise'\ninterface = 'h2'\ntimeout = '8s'";
    let tables = format!(
        "{follow}\nradius = '20km'\n{follow}\nwhere = 'kind = 1 and domain = 2'\nradius = '150km'"
    );
    let config = |name: &str| Config::default().append(if name == "r2" { &tables } else { "" });
    spares_the_bystander_with("10,000 entities stop", config, |network| {
        let entity = |id: u16| {
            let [x, y] = [id % 100, id / 100].map(|steps| f64::from(steps) * 1000.0);
            entity_state(id, if id.is_multiple_of(20) { 2 } else { 1 }, [6.3e6 + x, y, 0.0])
        };
        let bundles = (0..1000).map(|n| Vec::from_iter((10 * n..10 * n + 10).flat_map(entity)));
        network.node("h2").sender(CHANNEL)?.send_all(bundles)?;
        for count in [10_000, 0] {
            wait_for("the entities to come and go", MERGING, || {
                let shown = network.node("r2").query(&["show", "entities", "--limit", "1"])?;
                Ok((shown[0]["count"] == count).then_some(()))
            })?;
        }
        wait_for_boxes(network, |boxes| boxes < 10)
    })
}

#[test]
fn large_boxes_over_small_ones_are_withdrawn() -> Result<()> {
    spares_the_bystander("1,000 boxes over 10,000 go", |network| {
        let _small = subscribe(network.node("h2"), squares(0..10_000))?;
        let large = (0..1000).map(f64::from).map(|n| rectangle(-n..2e4 - n, -1.0..200.0));
        let large = subscribe(network.node("h3"), large)?;
        large.client.withdraw(CHANNEL.into());
        wait_for_boxes(network, |boxes| boxes == 10_001)?;
        assert_gets(network, "h2", 0..10_000)
    })
}

fn two_hosts_pass_a_budget(what: &str, config: Config) -> Result<()> {
    let config = |name: &str| if name == "r2" { config.clone() } else { Config::default() };
    spares_the_bystander_with(what, config, |network| {
        let _first = subscribe(network.node("h2"), squares(0..60_000))?;
        let _second = subscribe(network.node("h3"), squares(60_000..120_000))?;
        assert_gets(network, "h3", 60_000..120_000)?;
        wait_for_boxes(network, |boxes| boxes > 50_000)?;
        assert!(network.node("r1").status()?["channels"][0]["boxes"].as_u64() <= Some(120_001));
        assert_gets(network, "h2", 0..60_000)
    })
}

#[test]
fn two_hosts_pass_the_budget_of_a_link() -> Result<()> {
    let config = Config::default().interface("r1", "max-boxes = 100000");
    two_hosts_pass_a_budget("120,000 boxes for a link's 100,000", config)
}

#[test]
fn two_hosts_pass_the_budget_of_a_router() -> Result<()> {
    let config = Config::default().setting("max-boxes = 100000");
    two_hosts_pass_a_budget("120,000 boxes for a router's 100,000", config)
}

#[test]
fn a_million_boxes_leave() -> Result<()> {
    spares_the_bystander("1,000,000 boxes come and go", |network| {
        let greedy = subscribe(network.node("h2"), squares(0..1_000_000))?;
        assert_gets(network, "h2", 0..1_000_000)?;
        greedy.client.withdraw(CHANNEL.into());
        wait_for_boxes(network, |boxes| boxes == 1)
    })
}

/// To simplify so many takes longer than the test lasts, so only a cover can serve the last box.
#[test]
fn a_request_goes_one_box_over_the_limit() -> Result<()> {
    spares_the_bystander("1,048,577 boxes", |network| {
        // With the bystander's, they are at the limit.
        let _greedy = subscribe(network.node("h2"), squares(1..1 << 20))?;
        let last = Application::start(network.node("h3"))?;
        last.client.subscribe(&channel()?, [rectangle(-2.0..2e3, 0.4..0.6)], [])?;
        sleep(TIME_OUTS);
        assert_gets(network, "h3", 0..200)
    })
}

#[test]
fn every_dump_of_the_links_hangs() -> Result<()> {
    spares_the_bystander("netlink hangs", |network| {
        // Holding the kernel's lock would stall the whole machine. Each dump opens a socket.
        let router = network.node("r2");
        let daemon = router.with_daemon(|daemon| Ok(daemon.id()))?.to_string();
        let options = ["-f", "-e", "trace=socket", "-e", "inject=socket:delay_enter=20s", "-p"];
        let mut strace =
            router.spawn("strace", router.command("strace").args(options).arg(daemon))?;
        strace.wait_for_stderr("AF_NETLINK")?;
        sleep(TIME_OUTS);
        Subscriber::new(network.node("h2"), force(2)).map(drop)
    })
}

fn fill(pipe: &mut PipeWriter) -> Result<()> {
    let size = fcntl(&*pipe, FcntlArg::F_GETPIPE_SZ)?;
    Ok(pipe.write_all(&vec![b'\n'; size.try_into()?])?)
}

#[test]
fn nobody_reads_the_log() -> Result<()> {
    let (network, (_unread, mut pipe)) = (Network::build(single())?, std::io::pipe()?);
    fill(&mut pipe)?;
    let router = network.node("r1");
    let line = format!("exec \"$@\" 2>/proc/{}/fd/{}", std::process::id(), pipe.as_raw_fd());
    let mut command = router.command("sh");
    command.args(["-c", &line, "sh"]).arg(router.product("afspd")?);
    command.arg("--config").arg(router.write_config(&Config::default())?);
    let mut daemon = router.spawn("afspd", &mut command)?;

    let bystander = Subscriber::new(network.node("h3"), Filter::All)?;
    let stream = Stream::start(network.node("h1"))?;
    let _logged = Subscriber::new(network.node("h2"), force(1))?;
    sleep(limits::LEASE);
    stream.wait_for_flow(&bystander.receiver)?;
    bystander.assert_exact(&stream.finish()?.packets);
    assert!(daemon.stop()?.success());
    Ok(())
}
