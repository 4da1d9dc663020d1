//! Applications on the client library.

use std::collections::{BTreeSet, HashSet};
use std::mem::discriminant;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::path::Path;
use std::time::Duration;

use afsp::blocking::Member;
use afsp::{
    Auth, Class, Delivery, Departure, Error, Event, Extent, Keys, ObjectId, Options, Outgoing,
    Reason, RegionId, Status,
};
use anyhow::{Context, Result, bail};
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use testbed::dis::{Field, Filter, Packet, Scenario};
use testbed::{CHANNEL, CHANNEL_V6, Config, Ip, Network, Node, PATIENCE, Topology};

use crate::support::keys::{key, key_file, keyed};
use crate::support::scope::{Onlooker, Rectangle, Told};
use crate::support::*;

const V4: SocketAddr = SocketAddr::V4(CHANNEL);
const EVERYONE: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::BROADCAST, 3000));
const TANK: Class = Class(1);
const ONE: ObjectId = ObjectId(1);
/// An interaction that everyone subscribes to, and that ends a round.
const MARKER: u32 = 100;

/// `h1` and `h3` share a LAN on `r1`. `h2` is beyond `r2`.
fn near_and_far() -> Topology {
    topology(
        "routers = ['r1', 'r2']
         hosts = ['h1', 'h2', 'h3']
         link = [{ ends = ['r1', 'r2'] }, { ends = ['r2', 'h2'] }]
         lan = [{ name = 'lan', members = ['r1', 'h1', 'h3'] }]",
    )
}

fn objects_at(channel: SocketAddr) -> Config {
    Config::default().channels(channel_table("exercise", channel, "objects"))
}

/// The member's thread is born in the host's namespace, and stays there.
fn join_with(host: Node, options: Options) -> Result<Member> {
    host.enter(|| Ok(Member::join(options)?))
}

fn join(host: Node, channel: SocketAddr) -> Result<Member> {
    join_with(host, Options::new(channel, Auth::None))
}

fn subscriber(host: Node, class: Class) -> Result<Member> {
    let member = join(host, V4)?;
    member.subscribe(class, None)?;
    member.in_force(PATIENCE)?;
    Ok(member)
}

fn next(member: &Member) -> Result<Event> {
    member.recv_timeout(PATIENCE)?.context("no event came")
}

/// A member that changes its mind at random, beside the model of it.
struct Fickle {
    member: Member,
    model: Onlooker,
}

impl Fickle {
    fn new(member: Member) -> Result<Self> {
        member.subscribe(Class(MARKER), None)?;
        let mut model = Onlooker::default();
        model.subscriptions.insert((Some(MARKER), None));
        Ok(Self { member, model })
    }

    fn change(&mut self, rng: &mut ChaCha8Rng) -> Result<()> {
        let Self { member, model } = self;
        let rectangle: Rectangle = [(); 2].map(|()| {
            let low = rng.random_range(-10..8);
            [low, low + rng.random_range(0..12)].map(f64::from)
        });
        let [[left, right], [bottom, top]] = rectangle;
        let extent = match rng.random() {
            true => Extent::ranges([("x", left..=right), ("y", bottom..=top)]),
            false => format!("x in {left}..{right} and y >= {bottom} and not y > {top}").into(),
        };
        let class = |class: Option<u32>| class.map_or(Class::ANY, Class);
        let others = model.subscriptions.iter().filter(|(class, _)| *class != Some(MARKER));
        let old = others.copied().choose(rng);
        match (rng.random_range(0..12), model.regions.keys().copied().choose(rng), old) {
            (0..4, Some(region), _) => {
                member.modify_region(RegionId(region), extent)?;
                model.regions.insert(region, rectangle);
            }
            (4..8, Some(region), _) => {
                let wanted = Some(rng.random_range(0..4)).filter(|class| *class > 0);
                let region = Some(region).filter(|_| wanted.is_none() || rng.random_ratio(7, 8));
                member.subscribe(class(wanted), region.map(RegionId))?;
                model.subscriptions.insert((wanted, region));
            }
            (8, Some(region), _) => {
                member.delete_region(RegionId(region))?;
                model.regions.remove(&region);
                model.subscriptions.retain(|(_, within)| *within != Some(region));
            }
            (9..11, _, Some((wanted, region))) => {
                member.unsubscribe(class(wanted), region.map(RegionId))?;
                model.subscriptions.remove(&(wanted, region));
            }
            _ => _ = model.regions.insert(member.create_region(extent)?.0, rectangle),
        }
        model.look_again();
        Ok(())
    }

    /// Checks that the member is told just what the model expects, and returns that.
    fn check(&mut self) -> Result<Vec<Told>> {
        let expected = std::mem::take(&mut self.model.expected);
        for (number, expected) in expected.iter().enumerate() {
            let event = next(&self.member).with_context(|| format!("expected {expected:?}"))?;
            let told = match event {
                Event::Entered(class, object) => Told::Entered(class.0, object.0),
                Event::Message(it) => {
                    Told::Message(it.class.0, it.object.map(|id| id.0), it.position, it.payload)
                }
                Event::Left(class, object, Departure::Moved) => Told::Moved(class.0, object.0),
                Event::Left(class, object, Departure::Removed) => Told::Removed(class.0, object.0),
                Event::Left(class, object, Departure::Unsubscribed) => {
                    Told::Unsubscribed(class.0, object.0)
                }
                other => bail!("{other:?} came in place of {expected:?}"),
            };
            assert_eq!(&told, expected, "event {number} of the round");
        }
        Ok(expected)
    }
}

/// Objects jump about, while subscribers on the sender's host, on its LAN and two routers away
/// change their regions.
fn assert_scope_follows_the_model(channel: SocketAddr, ip: Ip) -> Result<()> {
    let network = start_with(near_and_far().with_ip(ip), &objects_at(channel))?;
    let sender = join(network.node("h1"), channel)?;
    sender.publish(Class::ANY)?;
    let hosts = ["h1", "h3", "h2"].into_iter();
    let all = hosts.map(|host| Fickle::new(join(network.node(host), channel)?));
    let mut all = all.collect::<Result<Vec<_>>>()?;
    all[2].member.in_force(PATIENCE)?;
    // A join that overtakes its subscription draws the whole channel for a moment.
    eventually("h2's join to be known as its own", || {
        let request = network.node("r1").filters("r2")?["request"]["boxes"].take();
        let is_own = |it: &&serde_json::Value| !it.to_string().contains("class in 4294967295");
        let own = request.as_array().into_iter().flatten().filter(is_own);
        Ok(own.eq([&serde_json::json!(format!("class in {MARKER}..{MARKER}"))]))
    })?;

    let (mut rng, mut alive) = (ChaCha8Rng::seed_from_u64(1), BTreeSet::new());
    let mut kinds_far_away = HashSet::new();
    for round in 0..60 {
        for fickle in &mut all {
            (0..3).try_for_each(|_| fickle.change(&mut rng))?;
            fickle.member.in_force(PATIENCE)?;
        }
        for number in 0..=40 {
            let id = rng.random_range(0..=12);
            if number < 40 && rng.random_ratio(1, 8) && alive.remove(&id) {
                sender.remove(ObjectId(id))?;
                all.iter_mut().for_each(|fickle| fickle.model.removed(id));
                continue;
            }
            let object = Some(id).filter(|id| *id > 0 && number < 40);
            let class = if number < 40 { 1 + id as u32 % 3 } else { MARKER };
            let coordinates = [0, 1, 2, 2, 2, 2, 2, 3, 6][rng.random_range(0..9)];
            let position = [(); 6].map(|()| f64::from(rng.random_range(-10..10)));
            let (position, payload) = (&position[..coordinates], vec![round; number]);
            let message = object.map_or(Outgoing::interaction(Class(class), &payload), |id| {
                Outgoing::update(Class(class), ObjectId(id), &payload)
            });
            sender.send(message.at(position))?;
            alive.extend(object);
            all.iter_mut().for_each(|fickle| fickle.model.sent(class, object, position, &payload));
        }
        let told = all.iter_mut().map(Fickle::check).collect::<Result<Vec<_>>>()?;
        kinds_far_away.extend(told[2].iter().map(discriminant));
    }
    assert_eq!(kinds_far_away.len(), 5, "the history must have every kind of event");

    drop(sender);
    for fickle in &mut all {
        alive.iter().for_each(|&id| fickle.model.removed(id));
        fickle.check()?;
    }
    // The library filters on the sender's LAN. Farther off, the routers have left it nothing to do.
    let unwanted = all.iter().map(|fickle| fickle.member.counters().unwanted > 0);
    assert_eq!(Vec::from_iter(unwanted), [true, true, false]);
    Ok(())
}

#[test]
fn scope_follows_the_model_over_ipv4() -> Result<()> {
    assert_scope_follows_the_model(V4, Ip::V4)
}

#[test]
fn scope_follows_the_model_over_ipv6() -> Result<()> {
    assert_scope_follows_the_model(CHANNEL_V6.into(), Ip::V6)
}

#[test]
fn scope_follows_the_model_over_broadcast() -> Result<()> {
    assert_scope_follows_the_model(EVERYONE, Ip::V4)
}

fn assert_enters(member: &Member, payload: &[u8]) -> Result<()> {
    assert_eq!(next(member)?, Event::Entered(TANK, ONE));
    let Event::Message(message) = next(member)? else { bail!("no update followed") };
    assert_eq!(message.payload, payload);
    Ok(())
}

/// A member with one tank, which has a heartbeat.
fn with_a_tank(host: Node, payload: &[u8]) -> Result<Member> {
    let member = join(host, V4)?;
    member.publish(TANK)?;
    let delivery = Delivery::MinimumRate(Duration::from_millis(400));
    member.send(Outgoing::update(TANK, ONE, payload).delivery(delivery))?;
    Ok(member)
}

#[test]
fn heartbeats_reach_a_late_subscriber_and_their_end_is_noticed() -> Result<()> {
    let network = start_with(pair(), &objects_at(V4))?;
    // The longest payload, in fragments.
    let payload = Vec::from_iter((0..65_367).map(|n| (n % 251) as u8));
    let _sender = with_a_tank(network.node("h1"), &payload)?;
    let (late, wire) = (subscriber(network.node("h2"), TANK)?, network.node("h2").receiver(V4)?);
    assert_enters(&late, &payload)?;
    eventually("more heartbeats than the time-out spans", || Ok(wire.count() > 5))?;
    assert_eq!(late.recv_timeout(Duration::ZERO)?, None);

    network.link("r1-r2").down()?;
    assert_eq!(next(&late)?, Event::Left(TANK, ONE, Departure::TimedOut));
    network.link("r1-r2").up()?;
    assert_enters(&late, &payload)
}

#[test]
fn a_member_outlives_its_interface() -> Result<()> {
    let network = start_with(single(), &objects_at(V4))?;
    let host = network.node("h2");
    let create = format!(
        "link add link eth0 name m0 type macvlan\naddress add {}/24 dev m0\nlink set m0 up",
        host.address()
    );
    ip(host, &format!("address flush dev eth0\n{create}"))?;
    let _sender = with_a_tank(network.node("h1"), b"state")?;
    let member = join_with(host, Options::new(V4, Auth::None).interface("m0"))?;
    member.subscribe(TANK, None)?;
    assert_enters(&member, b"state")?;

    ip(host, "link delete m0")?;
    assert_eq!(next(&member)?, Event::Left(TANK, ONE, Departure::TimedOut));
    ip(host, &create)?;
    assert_enters(&member, b"state")?;

    let listener = subscriber(network.node("h3"), Class(2))?;
    member.publish(Class(2))?;
    member.send(Outgoing::interaction(Class(2), b"back"))?;
    assert!(matches!(next(&listener)?, Event::Message(it) if it.payload == b"back"));
    Ok(())
}

#[test]
fn a_publisher_learns_of_every_kind_of_audience() -> Result<()> {
    let network = start_with(near_and_far(), &objects_at(V4))?;
    let _indifferent = subscriber(network.node("h2"), Class(2))?;
    let publisher = subscriber(network.node("h1"), TANK)?;
    publisher.publish(TANK)?;
    assert!(publisher.is_wanted(TANK));
    assert_eq!(next(&publisher)?, Event::Unwanted(TANK));

    let assert_counts = |audience: Box<dyn Send>| -> Result<()> {
        assert_eq!((next(&publisher)?, publisher.is_wanted(TANK)), (Event::Wanted(TANK), true));
        drop(audience);
        assert_eq!((next(&publisher)?, publisher.is_wanted(TANK)), (Event::Unwanted(TANK), false));
        Ok(())
    };
    for host in ["h2", "h3", "h1"] {
        assert_counts(Box::new(subscriber(network.node(host), TANK)?))?;
    }
    assert_counts(Box::new(network.node("h3").receiver(V4)?))?;

    network.node("r1").stop()?;
    assert_eq!(next(&publisher)?, Event::Wanted(TANK));
    Ok(())
}

#[test]
fn what_seems_unwanted_still_reaches_a_listener_that_no_router_knows() -> Result<()> {
    let network = start_with(near_and_far(), &objects_at(EVERYONE))?;
    let listener = network.node("h3").receiver(EVERYONE)?;
    let publisher = join(network.node("h1"), EVERYONE)?;
    publisher.publish(TANK)?;
    assert_eq!(next(&publisher)?, Event::Unwanted(TANK));
    publisher.send(Outgoing::interaction(TANK, b"anyone?"))?;
    assert!(matches!(&listener.settle(1)[..], [only] if only.ends_with(b"anyone?")));
    Ok(())
}

#[test]
fn dis_is_sent_and_filtered_as_it_is() -> Result<()> {
    let network = start(near_and_far())?;
    let join = |host| join_with(network.node(host), Options::new(V4, Auth::None).space("dis"));
    let (sender, members) = (join("h1")?, [join("h3")?, join("h2")?]);
    let fires = Filter::is(Field::Pdu, 2);
    let filter = Filter::is(Field::Pdu, 1).and(force(1)).or(fires);
    for member in &members {
        member.subscribe(Class(1), member.create_region("force = 1")?)?;
        member.subscribe(Class(2), None)?;
        member.in_force(PATIENCE)?;
    }

    let mut packets: Vec<_> = Scenario::default().packets().take(600).collect();
    packets.extend([2, 3, 30].map(|count| Packet::bundle(entity_states(2).skip(1).take(count))));
    for some in packets.chunks(50) {
        some.iter().try_for_each(|packet| sender.send_datagram(&packet.payload))?;
        for (packet, member) in
            filter.select(some).iter().flat_map(|it| [it; 2]).zip(members.iter().cycle())
        {
            assert!(matches!(next(member)?, Event::Datagram(it) if it.payload == packet.payload));
        }
    }
    let unwanted = (packets.len() - filter.select(&packets).len()) as u64;
    assert!(unwanted > 100);
    eventually("h3 to have dropped the rest", || Ok(members[0].counters().unwanted == unwanted))
}

#[test]
fn a_member_is_told_why_it_is_not_in_force() -> Result<()> {
    let network = Network::build(single())?;
    let (router, host) = (key(1, "r", "router"), key(2, "h", "host") + "region = 'x <= 0'\n");
    let auth = Auth::Keys(Keys::load(Path::new(&key_file(&network, "host", &[&host])?))?);
    let member = join_with(network.node("h1"), Options::new(V4, auth))?;
    let region = member.create_region("x < 0")?;
    member.subscribe(TANK, region)?;
    let early = member.in_force(Duration::from_millis(50));
    assert!(matches!(early, Err(Error::TimedOut(Status::NoRouter))), "{early:?}");

    let config = keyed(&key_file(&network, "routers", &[&router, &host])?);
    network.start_routers(&config.channels(channel_table("exercise", V4, "objects")))?;
    member.in_force(PATIENCE)?;
    member.modify_region(region, "x < 1")?;
    assert!(matches!(next(&member)?, Event::Refused(it) if it.reason == Reason::Region));
    assert_has(&member.in_force(PATIENCE).unwrap_err().to_string(), "is limited to `x <= 0`");
    member.modify_region(region, "x < -1")?;
    Ok(member.in_force(PATIENCE)?)
}

#[test]
fn the_interface_is_the_routed_one_or_must_be_named() -> Result<()> {
    let network = Network::build(single())?;
    // A router has three interfaces and no default route.
    let (router, listener) = (network.node("r1"), network.node("h2").receiver(V4)?);
    assert_has(&join(router, V4).unwrap_err().to_string(), "name an interface: one of h1, h2, h3");
    ip(router, "route add 224.0.0.0/4 dev h2")?;
    let _member = with_a_tank(router, b"routed")?;
    eventually("a datagram", || Ok(listener.count() > 0))
}

#[test]
fn hellos_are_looped_back_for_a_router_on_the_same_machine() -> Result<()> {
    let network = Network::build(single().with_ip(Ip::Dual))?;
    let host = network.node("h1");
    let index = host.enter(|| Ok(nix::net::if_::if_nametoindex("eth0")?))?;
    let group = SocketAddrV6::new("ff02::114".parse()?, afsp_proto::ALL_ROUTERS.port(), 0, index);
    let listeners = [host.receiver(afsp_proto::ALL_ROUTERS)?, host.receiver(group)?];
    let member = join(host, V4)?;
    member.publish(TANK)?;
    eventually("Hellos", || Ok(listeners.iter().all(|listener| listener.count() > 1)))?;
    assert_eq!(member.status(), Status::NoRouter);
    Ok(())
}

#[test]
fn a_sender_waits_for_room_in_its_socket() -> Result<()> {
    let network = start(near_and_far())?;
    let (host, receiver) = (network.node("h1"), network.node("h3").receiver(CHANNEL)?);
    // The queue has more room than the socket, which so fills first.
    let queue = "qdisc add dev eth0 root tbf rate 4mbit burst 2000 limit 10m";
    host.run("tc", &Vec::from_iter(queue.split(' ')))?;
    let sender = join_with(host, Options::new(V4, Auth::None).space("dis"))?;
    let packets: Vec<_> = Scenario::default().packets().take(2000).collect();
    packets.iter().try_for_each(|packet| sender.send_datagram(&packet.payload))?;
    assert_eq!(receiver.settle(packets.len()).len(), packets.len());
    Ok(())
}
