//! Members on the loopback interface, with no router. The testbed has them with routers.

#![cfg(target_os = "linux")]

use std::fmt::Debug;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use afsp::{
    Auth, Class, Delivery, Departure, Error, Event, Extent, Member, ObjectId, Options, Outgoing,
    RegionId, Status, blocking,
};

const TANK: Class = Class(1);
const ONE: ObjectId = ObjectId(1);
const PATIENCE: Duration = Duration::from_secs(30);

fn at(channel: SocketAddr) -> Options {
    Options::new(channel, Auth::None).interface("lo").ttl(1)
}

/// A channel that no other test has, in this run or in one beside it.
fn options(test: u8) -> Options {
    let [.., high, low] = std::process::id().to_be_bytes();
    at(([239, test, high, low], 3000).into())
}

#[track_caller]
fn assert_refused<T: Debug>(outcome: Result<T, Error>, cause: &str) {
    let text = outcome.unwrap_err().to_string();
    assert!(text.contains(cause), "`{cause}` is not in: {text}");
}

async fn next(member: &Member) -> Result<Event, Error> {
    tokio::time::timeout(PATIENCE, member.recv()).await.expect("no event came")
}

#[tokio::test]
async fn async_members_hear_each_other_but_not_themselves() -> Result<(), Error> {
    let members = [Member::join(options(1))?, Member::join(options(1))?];
    for member in &members {
        member.publish(TANK)?;
        member.subscribe(TANK, None)?;
        assert_eq!(member.status(), Status::NoRouter);
    }
    let [first, second] = members;
    first.send(Outgoing::update(TANK, ONE, b"first").at(&[1.0, f64::NAN])).await?;
    assert_eq!(next(&second).await?, Event::Entered(TANK, ONE));
    assert!(matches!(next(&second).await?, Event::Message(it) if it.position[1].is_nan()));
    second.send(Outgoing::interaction(TANK, b"second")).await?;
    assert!(matches!(next(&first).await?, Event::Message(it) if it.payload == b"second"));

    drop(first);
    assert_eq!(next(&second).await?, Event::Left(TANK, ONE, Departure::Removed));
    assert!(second.is_wanted(TANK));
    Ok(())
}

#[tokio::test]
async fn blocking_calls_work_inside_a_runtime() -> Result<(), Error> {
    let member = blocking::Member::join(options(2))?;
    member.publish(TANK)?;
    // More than a task's budget of work.
    (0..1000).try_for_each(|_| member.send(Outgoing::interaction(TANK, b"")))?;
    assert_eq!(member.recv_timeout(Duration::from_millis(10))?, None);
    Ok(())
}

#[test]
fn leaving_ends_every_wait_and_every_later_call() -> Result<(), Error> {
    let member = blocking::Member::join(options(3))?;
    member.publish(TANK)?;
    std::thread::scope(|scope| {
        scope.spawn(|| assert_refused(member.recv(), "has left"));
        scope.spawn(|| assert_refused(member.in_force(PATIENCE), "has left"));
        member.leave();
    });
    assert_refused(member.send(Outgoing::interaction(TANK, b"")), "has left");
    assert_refused(member.subscribe(TANK, None), "has left");
    Ok(())
}

#[test]
fn a_datagram_with_no_header_is_counted() -> Result<(), Error> {
    let reserved = UdpSocket::bind("127.0.0.1:0").unwrap();
    let channel = SocketAddr::from(([239, 4, 0, 1], reserved.local_addr().unwrap().port()));
    let [member, sender] = [(); 2].map(|()| blocking::Member::join(at(channel)).unwrap());
    member.subscribe(Class::ANY, None)?;
    blocking::Member::join(at(channel).space("dis"))?.send_datagram(b"stray")?;
    sender.publish(TANK)?;
    sender.send(Outgoing::interaction(TANK, b""))?;
    assert!(matches!(member.recv_timeout(PATIENCE)?, Some(Event::Message(_))));
    assert_eq!(member.counters().unreadable, 1);
    Ok(())
}

#[test]
fn bad_options_are_refused() {
    let channel = |text: &str| at(text.parse().unwrap());
    assert_refused(Member::join(channel("127.0.0.1:3000")), "neither a multicast group nor");
    assert_refused(Member::join(channel("239.1.2.3:0")), "port cannot be 0");
    assert_refused(Member::join(channel("[ff15::3%1]:3000")), "has a scope");
    assert_refused(Member::join(options(5).ttl(0)), "TTL cannot be 0");
    assert_refused(Member::join(options(5).object_timeout(Duration::ZERO)), "cannot be 0");
    assert_refused(Member::join(options(5).space("object")), "did you mean `objects`?");
    assert_refused(Member::join(options(5).interface("absent")), "no interface \"absent\"");
}

#[test]
fn bad_messages_are_refused() -> Result<(), Error> {
    let member = blocking::Member::join(options(6))?;
    let update = Outgoing::update(TANK, ONE, b"");
    let every = |micros| Delivery::MinimumRate(Duration::from_micros(micros));
    assert_refused(member.send(update), "class 1 is not published");
    member.publish(Class::ANY)?;
    assert_refused(member.send(update.at(&[0.0; 7])), "coordinates of a position may be at most 6");
    assert_refused(member.send(update.delivery(every(999))), "from 1 ms to 65 s");
    assert_refused(member.send(update.delivery(every(65_000_001))), "from 1 ms to 65 s");
    assert_refused(member.send(Outgoing::update(TANK, ONE, &[0; 65_368])), "at most 65367");
    assert_refused(member.send(Outgoing::update(TANK, ObjectId(0), b"")), "cannot be 0");
    assert_refused(member.send(Outgoing::interaction(Class::ANY, b"")), "has one class");
    let interaction = Outgoing::interaction(TANK, b"");
    assert_refused(member.send(interaction.delivery(every(1000))), "only an object");
    assert_refused(member.send_datagram(b""), "takes messages");
    assert_refused(member.remove(ONE), "no object 1");

    member.send(update)?;
    assert_refused(member.send(Outgoing::update(Class(2), ONE, b"")), "object 1 is of class 1");
    assert_refused(member.unpublish(Class::ANY), "object 1 of class 1 must be removed first");
    member.publish(TANK)?;
    member.unpublish(Class::ANY)?;
    assert_refused(member.unpublish(Class::ANY), "is not published");
    Ok(())
}

#[test]
fn bad_declarations_are_refused() -> Result<(), Error> {
    let member = blocking::Member::join(options(7).space("dis"))?;
    let range = |name, range| member.create_region(Extent::ranges([(name, range)]));
    assert_refused(member.create_region("froce = 1"), "did you mean `force`?");
    assert_refused(range("all or x", 0.0..=1.0), "no dimension \"all or x\"");
    assert_refused(range("x", 0.0..=f64::NAN), "has a NaN");
    assert_refused(member.subscribe(Class(256), None), "class 256 does not fit `pdu`");
    assert_refused(member.unsubscribe(TANK, None), "class 1 is not subscribed to");
    assert_refused(member.subscribe(TANK, RegionId(0)), "no region 0");
    assert_refused(member.send(Outgoing::interaction(TANK, b"")), "has no content header");
    assert_refused(member.send_datagram(&[0; 65_508]), "at most 65507");

    let region = range("x", f64::NEG_INFINITY..=1e-300)?;
    assert_refused(Member::join(options(7))?.delete_region(region), "has no region");
    member.delete_region(region)?;
    assert_refused(member.modify_region(region, "all"), "has no region");
    assert_eq!(member.status(), Status::InForce);
    Ok(())
}

#[test]
fn a_change_past_a_limit_changes_nothing() -> Result<(), Error> {
    let [member, sender] = [(); 2].map(|()| blocking::Member::join(options(8)).unwrap());
    let region = member.create_region("x < 0")?;
    (1..=1100).try_for_each(|class| member.subscribe(Class(class), region))?;
    let thousand = Vec::from_iter((0..1000).map(|x| format!("x = {x}"))).join(" or ");
    assert_refused(member.modify_region(region, thousand), "at most 1048576");

    sender.publish(TANK)?;
    [5.0, -5.0].iter().try_for_each(|&x| sender.send(Outgoing::interaction(TANK, b"").at(&[x])))?;
    let event = member.recv_timeout(PATIENCE)?;
    assert!(matches!(event, Some(Event::Message(it)) if it.position == [-5.0]));
    Ok(())
}

#[test]
fn the_manual_shows_the_example_that_is_compiled() {
    let (_, code) = include_str!("../examples/subscribe.rs").split_once("\n\n").unwrap();
    assert!(include_str!("../../docs/guide/library.md").contains(code));
}
