//! `afspctl connect`: simulators that reach an exercise through a distributor.

mod mistakes;
mod simulators;

use anyhow::Result;
use testbed::dis::Packet;
use testbed::{CHANNEL, Network, Node, Process, Signal, Wan};

use crate::support::keys::{key, key_file, keyed};
use crate::support::pdus::Pdu;
use crate::support::simulator::{Simulator, traffic};
use crate::support::*;

const GROUP: &str = "239.1.2.3:3000";

/// `afspctl distributor` on `r1`, where no afspd runs.
fn distributor(network: &Network, port: u16, access: &[&str]) -> Result<Process> {
    let listen = format!("0.0.0.0:{port}");
    let options = ["distributor", "--channel", GROUP, "--space", "dis", "--listen", &listen];
    network.node("r1").afspctl_as_nobody(&[&options, access].concat())
}

fn spawn(host: Node, options: &[&str]) -> Result<Process> {
    host.afspctl_as_nobody(&[&["connect", "--channel", GROUP], options].concat())
}

/// The address of `r1` on a host's link.
fn gateway(host: Node) -> String {
    let [a, b, c, _] = host.address().octets();
    format!("{a}.{b}.{c}.1")
}

/// Connects to `r1` without a key, and waits until that is in force.
fn connect(host: Node, options: &[&str]) -> Result<Process> {
    let access = ["--no-auth", "--distributor", &gateway(host)];
    let mut process = spawn(host, &[&access, options].concat())?;
    process.wait_for_stderr("in force")?;
    Ok(process)
}

/// Stops it, and gives all that it has said.
fn stop(process: &mut Process) -> Result<String> {
    assert!(process.stop()?.success(), "{}", process.stderr());
    Ok(squeeze(&process.stderr()))
}

#[test]
fn a_host_behind_nat_and_a_lan_hear_each_other_through_afspd() -> Result<()> {
    let wan = Wan::build(&["home"], None)?;
    let (hub, home, lan) = (wan.network.node("hub"), wan.network.node("home"), wan.host("hub"));
    let (router, host) = (key(1, "hub", "router"), key(2, "home", "host"));
    let config = keyed(&key_file(&wan.network, "routers", &[&router, &host])?);
    let tables = interest_table("exercise", "hub-host", force(2)) + "[distributor]";
    hub.start(&config.without_interface("carrier").append(tables))?;
    // No wait for the tree: "in force" must hold for a member that comes at once.

    // The program that other systems get.
    let mut command = home.command("setpriv");
    command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]);
    command.arg(home.product("afsp-connect")?).args(["--channel", GROUP, "--where", "force = 1"]);
    command.args(["--distributor", &hub.address().to_string()]);
    command.args(["--key-file", &key_file(&wan.network, "home", &[&host])?]);
    let simulator = Simulator::start(home, "carrier", GROUP)?;
    // As sockets do by default.
    simulator.socket.set_multicast_loop_v4(true)?;
    let mut process = home.spawn("connect", &mut command)?;
    process.wait_for_stderr("in force")?;

    let with_longest = |site, force: u8| {
        let longest = Pdu::new(1, 65_507, (site, 999)).with(18, [force]).with(65_500, b"the end");
        [traffic(site), vec![Packet::read(longest.0)]].concat()
    };
    let (down, up, receiver) = (with_longest(1, 1), with_longest(2, 2), lan.receiver(CHANNEL)?);
    lan.sender(CHANNEL)?.send_all(&down)?;
    simulator.assert_hears(force(1).select(&down));
    simulator.send(&up)?;
    simulator.assert_hears(&up);
    assert_receives(&receiver, force(2).select(&up));

    let said = stop(&mut process)?;
    assert_has(&said, &format!("connected to {}", wan.hub_address()));
    assert_has(&said, &format!("\n{} sent to the exercise\n", up.len()));
    assert_has(&said, &format!("\n{} delivered\n", force(1).select(&down).len()));
    assert!(!said.contains("lost"), "{said}");
    Ok(())
}

#[test]
fn it_follows_its_entities_and_their_engagements() -> Result<()> {
    let network = Network::build(single())?;
    let _distributor = distributor(&network, 1666, &["--no-auth"])?;
    let (far, near) = (network.node("h1"), network.node("h2"));
    let _far = connect(far, &["--where", "pdu = 99"])?;
    let mut process = connect(near, &["--follow", "20km", "--where", "site = 7"])?;
    let (theirs, own, receiver) =
        (far.sender(CHANNEL)?, near.sender(CHANNEL)?, near.receiver(CHANNEL)?);
    [&theirs, &own].into_iter().try_for_each(|it| it.socket().set_multicast_loop_v4(true))?;

    let at = |km: f64| Pdu::state((1, 1), km);
    // Repeats some PDUs until the last gets through.
    let wait_for = |pdus: &[Pdu]| {
        eventually("the subscription to move", || {
            theirs.send_all(pdus)?;
            Ok(pdus.last().is_some_and(|last| receiver.take().contains(&last.0)))
        })
    };
    // The signal has no position, so it passes, and shows that all before it has come.
    let assert_sees = |wanted: &[Pdu], unwanted: &[Pdu]| {
        let last = Pdu::signal((1, 1), 1);
        theirs.send_all(unwanted.iter().chain(wanted).chain([&last]))?;
        eventually("the signal", || Ok(receiver.payloads().contains(&last.0)))?;
        let got = receiver.take();
        let copies = |pdus: &[Pdu]| {
            Vec::from_iter(pdus.iter().map(|pdu| got.iter().filter(|it| **it == pdu.0).count()))
        };
        assert_eq!(
            (copies(wanted), copies(unwanted)),
            (vec![1; wanted.len()], vec![0; unwanted.len()])
        );
        anyhow::Ok(())
    };
    assert_sees(&[Pdu::state((7, 1), 900.0)], &[at(0.0)])?;
    own.send(Pdu::state((2, 1), 0.0))?;
    wait_for(&[at(0.0)])?;
    assert_sees(&[at(-20.0), at(20.0)], &[at(-23.0), at(23.0)])?;
    own.send(Pdu::state((2, 1), 500.0))?;
    wait_for(&[at(500.0)])?;
    assert_sees(&[at(480.0), at(520.0)], &[at(0.0), at(523.0)])?;

    let shooter = Pdu::state((1, 9), 900.0);
    wait_for(&[Pdu::fire((1, 9), (2, 1), (1, 10), 900.0), shooter])?;
    assert_sees(&[Pdu::state((1, 10), 800.0)], &[Pdu::state((1, 11), 800.0)])?;
    assert_has(&stop(&mut process)?, "Entities followed: 1\n");
    Ok(())
}

#[test]
fn it_waits_for_a_distributor_and_fails_over() -> Result<()> {
    let network = Network::build(single())?;
    let hosts = ["h1", "h2"].map(|name| network.node(name));
    let start = |host| {
        let second = format!("{}:1667", gateway(host));
        let both = ["--distributor", &gateway(host), "--distributor", &second];
        spawn(host, &[&both[..], &["--no-auth", "--local", "255.255.255.255:3000"]].concat())
    };
    let mut processes = [start(hosts[0])?, start(hosts[1])?];
    let [one, other] = hosts.map(|host| Simulator::start(host, "eth0", "255.255.255.255:3000"));
    let (one, other) = (one?, other?);
    processes[0].wait_for_stderr("waiting: ")?;
    one.assert_hears(one.play(9)?);
    processes[0].wait_for_stderr("lost: there was no distributor")?;

    for (port, times) in [(1666, 1), (1667, 2)] {
        let mut distributor = distributor(&network, port, &["--no-auth"])?;
        let is_in_force = |it: &Process| it.stderr().matches("in force").count() >= times;
        eventually("both to be in force", || Ok(processes.iter().all(is_in_force)))?;
        simulator::assert_each_hears_the_others(&[&one, &other])?;
        distributor.signal(Signal::SIGKILL)?;
    }
    let said = stop(&mut processes[0])?;
    assert_has(&said, &format!("disconnected from {}:1666\n", gateway(hosts[0])));
    assert_has(&said, &format!("\nconnected to {}:1667\n", gateway(hosts[0])));
    assert_has(&said, &format!("\n{} lost: there was no distributor\n", traffic(9).len()));
    Ok(())
}
