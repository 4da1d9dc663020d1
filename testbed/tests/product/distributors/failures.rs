//! Distributors that die, and members that stall or break the protocol.

use std::future::poll_fn;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Mutex;
use std::thread;

use afsp::{Channel, Delivery, Hyperbox, ObjectId, Outgoing, Space, Status};
use afsp_proto::NodeId;
use afsp_proto::host::Host;
use distributor::client::{Choice, Client};
use distributor::wire::Head;
use testbed::Signal;

use super::*;

const CLASS: Class = Class(1);
const MESSAGES: u32 = 6000;

/// Each member first has its own distributor, and knows the other only from that.
fn lose_a_distributor(signal: Signal) -> Result<()> {
    let (network, secret) = (lan()?, key(1, "all", "router"));
    let keys = key_file(&network, "all", &[&secret])?;
    let last = Distributor::start(network.node("h1"), "objects", &["--key-file", &keys])?;
    let link = ["--key-file", &keys, "--link", &last.address.to_string()];
    let mut doomed = Distributor::start(network.node("h2"), "objects", &link)?;
    doomed.await_number("others", |count| count == 1)?;
    let join =
        |at: &Distributor| join(network.node("h3"), options("objects", auth(&secret), at.address));
    let receivers = [subscribe(join(&doomed)?, "x < 50")?, subscribe(join(&last)?, "x < 50")?];
    let senders = [join(&doomed)?, join(&last)?];
    for sender in &senders {
        sender.publish(CLASS)?;
        sender.in_force(PATIENCE)?;
    }

    let send = |sender: &Member| {
        for number in 0..MESSAGES {
            let (payload, position) = (number.to_be_bytes().repeat(100), [f64::from(number % 100)]);
            sender.send(
                Outgoing::interaction(CLASS, &payload).at(&position).delivery(Delivery::Reliable),
            )?;
            if number % 20 == 0 {
                thread::sleep(Duration::from_millis(3));
            }
        }
        let state = Outgoing::update(CLASS, ObjectId(sender.id().0.into()), b"done").at(&[0.0]);
        anyhow::Ok(sender.send(state.delivery(Delivery::StateConsistent))?)
    };
    let expected = Vec::from_iter((0..MESSAGES).filter(|number| number % 100 < 50));
    thread::scope(|scope| {
        let threads = senders.each_ref().map(|sender| scope.spawn(move || send(sender)));
        for (receiver, place) in receivers.iter().zip(0..) {
            let (mut numbers, mut states) = ([Vec::new(), Vec::new()], [false; 2]);
            while numbers.iter().any(|it| it.len() < expected.len()) || states != [true; 2] {
                let message = match receiver.recv_timeout(PATIENCE)?.context("nothing more came")? {
                    Event::Message(message) => message,
                    Event::Missed(missed) => bail!("{missed:?}"),
                    _ => continue,
                };
                let from = usize::from(message.sender == senders[1].id());
                match message.object {
                    Some(_) => states[from] = true,
                    None => numbers[from]
                        .push(u32::from_be_bytes(*message.payload.first_chunk().unwrap())),
                }
                if place == 0 && from == 0 && message.object.is_none() && numbers[0].len() == 300 {
                    doomed.process.signal(signal)?;
                }
            }
            assert!(numbers.iter().all(|it| *it == expected), "some are doubled or out of order");
        }
        threads.into_iter().try_for_each(|thread| thread.join().unwrap())
    })?;
    assert!(
        receivers[0].counters().lost + receivers[1].counters().lost > 0,
        "nothing needed repair"
    );
    receivers.iter().chain(&senders).try_for_each(|member| await_distributor(member, last.address))
}

#[test]
fn killing_a_distributor_loses_and_doubles_no_reliable_message() -> Result<()> {
    lose_a_distributor(Signal::SIGKILL)
}

#[test]
fn one_that_hangs_is_found_by_ping_with_the_same_outcome() -> Result<()> {
    lose_a_distributor(Signal::SIGSTOP)
}

/// Subscribes to everything, and then never reads again.
fn stall(node: Node, distributor: SocketAddr) -> Result<impl Sized + use<>> {
    node.enter(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (channel, mut host) = (CHANNEL.into(), Host::new(NodeId(1), Auth::None));
        host.subscribe(
            &Channel { address: channel, space: Space::load("dis")? },
            [Hyperbox::all()],
            [],
        )?;
        let (host, choice) =
            (Mutex::new(host), Choice { named: vec![distributor.to_string()], qualifier: None });
        let client = runtime.block_on(async {
            let mut client = Client::new(channel, choice, &Auth::None);
            while host.lock().unwrap().status(channel) != Status::InForce {
                poll_fn(|context| client.poll(context, &host, |_, _| {})).await;
            }
            client
        });
        Ok((client, runtime))
    })
}

#[test]
fn a_member_that_stops_reading_or_breaks_the_protocol_costs_a_bystander_nothing() -> Result<()> {
    let network = lan()?;
    let host = network.node("h2");
    let distributor = Distributor::start(network.node("h1"), "dis", &["--no-auth"])?;
    let join = || join(host, options("dis", Auth::None, distributor.address));
    let (bystander, sender) = (subscribe(join()?, "all")?, join()?);
    let _stalled = stall(host, distributor.address)?;
    // 30 MB: more than its socket and its queue hold.
    for round in 0..50 {
        let payloads = Vec::from_iter((0..10).map(|n| [round, n].repeat(30_000)));
        payloads.iter().try_for_each(|payload| sender.send_datagram(payload))?;
        assert_gets(&bystander, payloads)?;
    }
    distributor.await_number("counters/drop_slow", |count| count > 0)?;
    assert_has(&distributor.ask(&["doctor"])?, "its member was 4 MiB or 2 s behind");
    let members = distributor.query(&["show", "members"])?;
    assert!(
        members.as_array().unwrap().iter().all(|it| it["queued_bytes"].as_u64() <= Some(4 << 20))
    );

    let hello = Head::Hello { channel: CHANNEL.into() }.frame(&[]);
    let faults = [
        ([&hello[..], &[0, 1, 0, 65]].concat(), "a frame has 65601 bytes, and the limit is 65600"),
        ([&hello[..], &[0, 0, 0, 1, 99]].concat(), "a frame cannot be decoded"),
        ([&hello[..], &[0, 0, 0, 0]].concat(), "a frame cannot be decoded"),
        ([&hello[..], &hello].concat(), "a frame is of a kind that a member does not send now"),
        ([hello.clone(), Head::Send.frame(&[0; 65_508])].concat(), "a payload has 65508 bytes"),
        (
            Head::Hello { channel: "239.9.9.9:9".parse()? }.frame(&[]),
            "it does not carry 239.9.9.9:9",
        ),
        (Head::Ping.frame(&[]), "its first frame is no Hello"),
        (vec![255; 4], "a frame has 4294967295 bytes"),
    ];
    for ((frames, reason), count) in faults.into_iter().zip(1..) {
        let (mut socket, mut answer) =
            (host.enter(|| Ok(TcpStream::connect(distributor.address)?))?, Vec::new());
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.write_all(&[b"AFSP\x01\0\0\0\0\0", &frames[..]].concat())?;
        socket.read_to_end(&mut answer)?;
        assert_has(&String::from_utf8_lossy(&answer), reason);
        let packets = burst(count);
        send(&sender, &packets)?;
        assert_gets(&bystander, packets)?;
    }
    distributor.await_number("refused/count", |count| count == 8)?;
    distributor.await_number("counters/connections", |count| count == 3 + 5)
}
