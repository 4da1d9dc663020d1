//! What the scenarios share.

mod application;
pub mod bare_host;
pub mod browser;
pub mod dissected;
pub mod explaining;
pub mod frames;
pub mod http;
pub mod joins;
pub mod keys;
pub mod marks;
mod paths;
pub mod pdus;
pub mod python;
pub mod scope;
pub mod simulator;
mod stream;
mod subscriber;

use anyhow::Result;
use testbed::dis::{Field, Filter, Packet, Scenario};
use testbed::{CHANNEL, Config, Network, Node, PATIENCE, Process, Topology, wait_for};

pub use self::application::Application;
pub use self::paths::Path;
pub(crate) use self::paths::on_each_path;
pub use self::stream::Stream;
pub use self::subscriber::{Subscriber, assert_receives, hold};

/// The file of a space other than `dis`.
pub const ARENA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../interest/spaces/arena.toml");

/// `h1`, `h2` and `h3` around `r1`.
pub fn single() -> Topology {
    built_in("single")
}

/// `h1 ─ r1 ─ r2 ─ h2`, with `h3` on `r2` as well.
pub fn pair() -> Topology {
    topology(
        "routers = ['r1', 'r2']
         hosts = ['h1', 'h2', 'h3']
         link = [
             { ends = ['r1', 'r2'] },
             { ends = ['r1', 'h1'] },
             { ends = ['r2', 'h2'] },
             { ends = ['r2', 'h3'] },
         ]",
    )
}

/// Two routers that both join the LAN `west`, of `h1`, to `east`, of `h2` and `h3`.
pub fn shared_lan() -> Topology {
    topology(
        "routers = ['r1', 'r2']
         hosts = ['h1', 'h2', 'h3']
         lan = [
             { name = 'west', members = ['r1', 'r2', 'h1'] },
             { name = 'east', members = ['r1', 'r2', 'h2', 'h3'] },
         ]",
    )
}

pub fn built_in(name: &str) -> Topology {
    Topology::load(name).unwrap()
}

pub fn topology(toml: &str) -> Topology {
    toml.parse().unwrap()
}

/// A network whose routers all have the default config and have agreed on their tree.
pub fn start(topology: Topology) -> Result<Network> {
    start_with(topology, &Config::default())
}

pub fn start_with(topology: Topology, config: &Config) -> Result<Network> {
    start_each(topology, |_| config.clone())
}

/// Like [`start`], with a config for each router's name.
pub fn start_each(topology: Topology, config: impl Fn(&str) -> Config) -> Result<Network> {
    let network = Network::build(topology)?;
    network.routers().try_for_each(|router| router.launch(&config(router.name())))?;
    network.wait_until_settled()?;
    Ok(network)
}

pub fn eventually(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_for(what, PATIENCE, || Ok(condition()?.then_some(())))
}

/// A size in the daemon's `/proc/PID/status`.
pub fn kilobytes(router: Node, name: &str) -> Result<u64> {
    let pid = router.with_daemon(|daemon| Ok(daemon.id()))?;
    let text = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
    let mut words = text.split_whitespace().skip_while(|word| word.strip_suffix(':') != Some(name));
    Ok(words.nth(1).unwrap().parse()?)
}

/// Runs each line as a command of `ip`.
pub fn ip(node: Node, lines: &str) -> Result<()> {
    lines.lines().try_for_each(|line| node.run("ip", &Vec::from_iter(line.split(' '))).map(drop))
}

/// One end of a VPN over the link between the routers. Like OpenVPN, socat serves a tun.
pub fn open_vpn(near: Node, far: Node, number: u8) -> Result<Process> {
    ip(near, "tuntap add vpn0 mode tun\nlink set vpn0 up")?;
    ip(near, &format!("address add 10.9.0.{number} peer 10.9.0.{} dev vpn0", 3 - number))?;
    let udp = format!("UDP-DATAGRAM:{}:1194,bind=:1194", far.address());
    near.spawn("socat", near.command("socat").args(["TUN,tun-name=vpn0,iff-no-pi", &udp]))
}

pub fn force(number: u8) -> Filter {
    Filter::is(Field::Force, number)
}

/// Only Entity State PDUs, since a Fire has no force and so passes every test of one.
pub fn entity_states(site: u16) -> impl Iterator<Item = Packet> {
    let packets = Scenario { site, ..Scenario::default() }.packets();
    packets.filter(|packet| packet.records[0].contains_key(&Field::Force))
}

/// A short burst, a third of it from each force. Sites share no payload.
pub fn burst(site: u16) -> Vec<Packet> {
    entity_states(site).take(180).collect()
}

/// Sends a [`burst`] that differs from every other host's, and returns it.
pub fn send_burst(host: Node) -> Result<Vec<Packet>> {
    let [.., link, place] = host.address().octets();
    let packets = burst(u16::from_be_bytes([link, place]));
    host.sender(CHANNEL)?.send_all(&packets)?;
    Ok(packets)
}

/// Sends bursts from `h1`, and lets the routers catch up before a veth's ring can overflow.
pub fn send_in_bursts(network: &Network, packets: &[Packet]) -> Result<()> {
    let (sender, first) = (network.node("h1").sender(CHANNEL)?, network.node("r1"));
    let start = first.counters()?.total("received");
    for (burst, number) in packets.chunks(100).zip(0..) {
        sender.send_bursts(burst)?;
        eventually("the routers to catch up", || {
            let counters = first.counters()?;
            let mut has_all = counters.total("received") >= start + 100 * number + burst.len();
            for next in network.routers().skip(1) {
                has_all &= next.counters()?.total("received") >= counters.on(next.name(), "sent");
            }
            Ok(has_all)
        })?;
    }
    Ok(())
}

/// Has every host subscribe and send, and checks that each gets the others' packets, once.
pub fn assert_all_hear_all(network: &Network) -> Result<()> {
    let subscribe = |(host, number)| Subscriber::new(host, force(number));
    let subscribers = network.hosts().zip((1..=3).cycle()).map(subscribe);
    let subscribers = subscribers.collect::<Result<Vec<_>>>()?;
    let bursts = network.hosts().map(send_burst).collect::<Result<Vec<_>>>()?;

    for (host, subscriber) in network.hosts().zip(&subscribers) {
        // Hosts on one LAN hear each other without a router, and share what either asks for.
        let is_near = |other: &Node| other.address().octets()[2] == host.address().octets()[2];
        let filters = network.hosts().zip(&subscribers).filter(|(other, _)| is_near(other));
        let asked = filters.map(|(_, each)| each.filter.clone()).reduce(Filter::or).unwrap();
        let others = network.hosts().zip(&bursts).filter(|(other, _)| other.name() != host.name());
        let wanted = others.flat_map(|(other, packets)| match is_near(&other) {
            true => Filter::All.select(packets),
            false => asked.select(packets),
        });
        assert_receives(&subscriber.receiver, wanted);
    }
    Ok(())
}

/// A `[[channel]]` table.
pub fn channel_table(name: &str, address: impl std::fmt::Display, space: &str) -> String {
    format!("[[channel]]\nname = '{name}'\naddress = '{address}'\nspace = '{space}'\n")
}

/// An `[[interest]]` table.
pub fn interest_table(channel: &str, interface: &str, filter: impl std::fmt::Display) -> String {
    format!("[[interest]]\nchannel = '{channel}'\ninterface = '{interface}'\nwhere = '{filter}'\n")
}

/// What `afspctl ARGUMENTS` prints for people on a router, with runs of spaces squeezed.
pub fn table(router: Node, arguments: &[&str]) -> Result<String> {
    let run_dir = router.run_dir().display().to_string();
    let text = router.afspctl(&[arguments, &["--run-dir", &run_dir]].concat())?.output()?;
    Ok(squeeze(&text))
}

/// What `doctor` prints, whether or not it finds a fault.
pub fn doctor(router: Node) -> Result<String> {
    let run_dir = router.run_dir().display().to_string();
    let mut process = router.afspctl(&["doctor", "--run-dir", &run_dir])?;
    process.wait(testbed::PATIENCE)?;
    Ok(squeeze(&process.stdout()))
}

pub fn squeeze(text: &str) -> String {
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect()
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "`{part}` is not in:\n{text}");
}
