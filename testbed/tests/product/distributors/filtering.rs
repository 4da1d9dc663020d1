//! Each member gets just what it has asked for.

use std::fs::File;

use testbed::dis::{Field, Filter, Scenario};

use super::*;
use crate::support::http::{ADDRESS, http};

#[test]
fn more_members_than_an_index_has_ports_each_get_their_own_and_a_logger_all() -> Result<()> {
    let network = lan()?;
    let (server, host) = (network.node("h1"), network.node("h2"));
    let distributor = Distributor::start(server, "dis", &["--no-auth", "--metrics", ADDRESS])?;
    let join = || join(host, options("dis", Auth::None, distributor.address));
    let packets = Vec::from_iter(Scenario::default().packets().take(600));
    let filter = |n: u8| {
        Filter::is(Field::Entity, n).or(force(1 + n % 3).and(Filter::is(Field::Pdu, 1 + n % 2)))
    };
    let subscriber = |n| Ok((filter(n), subscribe(join()?, filter(n))?));
    let mut members = (0..70).map(subscriber).collect::<Result<Vec<_>>>()?;
    // Later members take the numbers of those that have left, and none of their boxes.
    members.drain(10..20);
    distributor.await_number("members", |count| count == 60)?;
    members.extend((71..76).map(subscriber).collect::<Result<Vec<_>>>()?);

    let (file, count) = (network.write_file("all.pcapng", "")?, (packets.len() + 2).to_string());
    let (channel, address) = (CHANNEL.to_string(), distributor.address.to_string());
    let flags =
        ["--channel", &channel, "--space", "dis", "--where", "all", "--no-auth", "--count", &count];
    let place = ["record", "--distributor", &address, "--write", file.to_str().unwrap()];
    let mut logger = host.afspctl(&[&place[..], &flags].concat())?;
    logger.wait_for_stderr("in force")?;

    let sender = subscribe(join()?, "all")?;
    send(&sender, &packets)?;
    // Nothing can be read of an empty one, nor of this one past its first record.
    let odd = [Vec::new(), [&packets[0].payload[..], &[9; 65_507]].concat()[..65_507].to_vec()];
    odd.iter().try_for_each(|payload| sender.send_datagram(payload))?;
    assert!(sender.send_datagram(&[0; 65_508]).is_err());
    for (filter, member) in &members {
        assert_gets(member, filter.select(&packets).into_iter().map(|it| &it.payload).chain(&odd))?;
    }
    assert_gets(&sender, [[]; 0])?;
    logger.output()?;
    let logged = capture::Reader::new(File::open(file)?)?.map(|datagram| Ok(datagram?.payload));
    let sent = packets.iter().map(|it| &it.payload).chain(&odd);
    assert!(logged.collect::<Result<Vec<_>>>()?.iter().eq(sent));

    let copies: usize = members.iter().map(|(filter, _)| filter.select(&packets).len() + 2).sum();
    distributor.await_number("counters/delivered", |count| count as usize == copies + 602)?;
    assert_has(&distributor.ask(&["status"])?, "received 602 Datagrams from members and links");
    assert_has(&distributor.ask(&["show", "members"])?, &format!("{channel} - "));
    assert_has(&distributor.ask(&["show", "counters"])?, "this is a distributor");
    assert_has(&http(server, "GET /metrics", ADDRESS)?, "\nafspd_distributor_received_total 602\n");
    Ok(())
}

#[test]
fn it_needs_no_privilege_and_what_is_sent_just_before_leaving_arrives() -> Result<()> {
    let network = lan()?;
    let (server, host, channel) = (network.node("h1"), network.node("h2"), CHANNEL.to_string());
    let flags =
        ["distributor", "--channel", &channel, "--space", "dis", "--no-auth", "--listen", "[::]"];
    server.enter(|| Ok(std::fs::write("/proc/sys/net/ipv6/conf/lo/disable_ipv6", "0")?))?;
    let receiver = join(server, options("dis", Auth::None, "[::1]"))?;
    await_problem(&receiver, "[::1]:1666: nothing listens there")?;
    receiver.send_datagram(b"nowhere")?;
    assert_eq!(receiver.counters().unsent, 1);

    let mut distributor = server.afspctl_as_nobody(&flags)?;
    let (receiver, packets) = (subscribe(receiver, "all")?, burst(1));
    send(&join(host, options("dis", Auth::None, server.address()))?, &packets)?;
    assert_gets(&receiver, &packets)?;
    assert_has(&server.afspctl(&flags)?.complaint()?, "cannot listen on [::]:1666");
    assert!(distributor.stop()?.success());
    Ok(())
}
