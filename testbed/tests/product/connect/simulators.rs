//! The ways in which simulators are set up.

use std::net::UdpSocket;

use anyhow::Result;
use testbed::{Ip, Network, Node, Process};

use super::{connect, distributor, stop};
use crate::support::simulator::{Simulator, assert_each_hears_the_others, readdress, traffic};
use crate::support::*;

const BROADCAST: &str = "255.255.255.255:3000";

/// A simulator with a connect of its own, which stands for the rest of the exercise.
fn far_site(host: Node) -> Result<(Process, Simulator)> {
    Ok((connect(host, &["--local", BROADCAST])?, Simulator::start(host, "eth0", BROADCAST)?))
}

#[test]
fn connects_side_by_side_neither_echo_nor_double() -> Result<()> {
    let network = Network::build(shared_lan())?;
    let _distributor = distributor(&network, 1666, &["--no-auth"])?;
    let [far, h2, h3] = ["h1", "h2", "h3"].map(|name| network.node(name));
    let (_far, far) = far_site(far)?;
    let subnet = format!("{}:3000", h2.interface("eth0").broadcast());
    let mut processes = Vec::new();
    for (host, local, number) in [(h2, BROADCAST, 1), (h2, &subnet, 2), (h3, BROADCAST, 3)] {
        processes.push(connect(host, &["--local", local, "--where", &force(number).to_string()])?);
    }
    let knows_both = |it: &Process| it.stderr().matches("another connect").count() >= 2;
    eventually("them to find each other", || Ok(processes.iter().all(knows_both)))?;

    // Each of these has one force, and so is asked for by one connect.
    let sent = [1, 2, 3].map(burst);
    let all =
        [far, Simulator::start(h2, "eth0", &subnet)?, Simulator::start(h3, "eth0", BROADCAST)?];
    all.iter().zip(&sent).try_for_each(|(simulator, packets)| simulator.send(packets))?;
    all.iter().for_each(|simulator| _ = simulator.assert_hears(sent.iter().flatten()));

    for (process, forwarded) in processes.iter_mut().zip([180, 0, 180]) {
        assert_has(&stop(process)?, &format!("\n{forwarded} sent to the exercise\n"));
    }
    Ok(())
}

#[test]
fn connects_on_two_interfaces_of_a_host_each_serve_their_own_lan() -> Result<()> {
    for local in [BROADCAST, super::GROUP, "[ff15::3]:3001"] {
        let network = Network::build(single().with_ip(Ip::Dual))?;
        let _distributor = distributor(&network, 1666, &["--no-auth"])?;
        let start = |name| {
            let options =
                ["--no-auth", "--distributor", "127.0.0.1", "--local", local, "--interface", name];
            let mut process = super::spawn(network.node("r1"), &options)?;
            process.wait_for_stderr("in force")?;
            anyhow::Ok((process, Simulator::start(network.node(name), "eth0", local)?))
        };
        let ((_first, one), (_second, other)) = (start("h1")?, start("h2")?);
        other.assert_hears(one.play(1)?);
        if local == BROADCAST {
            one.assert_hears(traffic(1));
        }
        one.assert_hears(other.play(2)?);
    }
    Ok(())
}

#[test]
fn a_simulator_with_two_unicast_ports_may_start_late() -> Result<()> {
    let network = Network::build(single())?;
    let _distributor = distributor(&network, 1666, &["--no-auth"])?;
    let ((_far, far), host) = (far_site(network.node("h1"))?, network.node("h2"));
    let mut process = connect(host, &["--local", "127.0.0.1:3000", "--listen", "127.0.0.1:3001"])?;
    let early = &burst(1)[..2];
    far.send(early)?;
    process.wait_for_stderr("is the simulator running at 127.0.0.1:3000?")?;
    far.assert_hears(early);

    // It shares its port with nobody.
    let simulator =
        Simulator::on(host.enter(|| Ok(UdpSocket::bind("0.0.0.0:3000")?))?, "127.0.0.1:3001")?;
    simulator.assert_hears(far.play(2)?);
    far.assert_hears(traffic(2));
    let many = Vec::from_iter(entity_states(3).take(3000));
    simulator.send(&many)?;
    far.assert_hears(&many);
    simulator.assert_hears([] as [&[u8]; 0]);
    assert_has(&stop(&mut process)?, &format!("\n{} lost after delivery", early.len()));
    Ok(())
}

#[test]
fn what_overflows_its_socket_is_counted() -> Result<()> {
    let network = Network::build(single())?;
    let _distributor = distributor(&network, 1666, &["--no-auth"])?;
    let host = network.node("h1");
    let mut process = connect(host, &["--local", "127.0.0.1:3000", "--listen", "127.0.0.1:3001"])?;
    let socket = host.enter(|| Ok(UdpSocket::bind("127.0.0.1:0")?))?;
    process.signal(testbed::Signal::SIGSTOP)?;
    let sent = (0..1000).try_for_each(|_| socket.send_to(&[0; 60_000], "127.0.0.1:3001").map(drop));
    process.signal(testbed::Signal::SIGCONT)?;
    sent?;
    process.wait_for_stderr("raise net.core.rmem_max")?;

    let said = stop(&mut process)?;
    let counts = said.lines().filter_map(|line| line.split(' ').next()?.parse::<u32>().ok());
    assert_eq!(counts.sum::<u32>(), 1000, "{said}");
    Ok(())
}

#[test]
fn it_follows_its_host_to_another_subnet() -> Result<()> {
    let network = Network::build(single())?;
    let _distributor = distributor(&network, 1666, &["--no-auth"])?;
    let ((_far, far), host) = (far_site(network.node("h1"))?, network.node("h2"));
    ip(host, "link add lan up type veth peer name other\nlink set other up")?;
    readdress(host, "lan", "192.168.1.2/24")?;
    let mut process = connect(host, &["--local", BROADCAST, "--interface", "lan"])?;
    readdress(host, "lan", "192.168.2.2/24")?;
    process.wait_for_stderr("delivering to 192.168.2.255:3000 on lan")?;
    assert_each_hears_the_others(&[&far, &Simulator::start(host, "lan", "192.168.2.255:3000")?])
}

#[test]
fn a_simulator_on_the_lan_may_use_ipv6_or_unicast() -> Result<()> {
    let network = Network::build(shared_lan().with_ip(Ip::Dual))?;
    let _distributor = distributor(&network, 1666, &["--no-auth"])?;
    let [far, host, other] = ["h1", "h2", "h3"].map(|name| network.node(name));
    let (_far, far) = far_site(far)?;
    let by_group = connect(host, &["--local", "[ff15::3]:3001"])?;
    assert_each_hears_the_others(&[&far, &Simulator::start(other, "eth0", "[ff15::3]:3001")?])?;
    drop(by_group);

    let mut process = connect(host, &["--local", &format!("{}:3000", other.address())])?;
    let bind = |address: &str| other.enter(|| Ok(UdpSocket::bind(address)?));
    let to = format!("{}:3000", host.address());
    ip(other, "address add 192.168.9.9/32 dev eth0")?;
    bind("192.168.9.9:0")?.send_to(&burst(3)[0].payload, &to)?;
    process.wait_for_stderr("not from this host's subnets (the first is from 192.168.9.9:")?;
    let simulator = Simulator::on(bind("0.0.0.0:3000")?, &to)?;
    far.assert_hears(simulator.play(4)?);
    simulator.assert_hears(far.play(5)?);
    Ok(())
}
