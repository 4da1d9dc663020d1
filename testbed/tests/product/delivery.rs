//! Reliable, directed and state-consistent delivery on real sockets, across two routers.

use std::collections::BTreeMap;
use std::thread::{self, sleep};
use std::time::{Duration, Instant, SystemTime};

use afsp::blocking::Member;
use afsp::{Auth, Class, Cutoff, Delivery, Event, Message, ObjectId, Options, Outgoing};
use anyhow::{Context, Result, bail};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use testbed::{CHANNEL, Config, Impairment, Network, PATIENCE};

use crate::doctor::examine;
use crate::support::*;

const CLASS: Class = Class(1);
const MS: Duration = Duration::from_millis(1);

/// `h1` and `h3` are on `r1`. `h2` and `h4` are on `r2`, beyond a link that can be impaired.
fn network() -> Result<Network> {
    let sites = topology(
        "routers = ['r1', 'r2']
         hosts = ['h1', 'h2', 'h3', 'h4']
         link = [
             { ends = ['r1', 'r2'], impair = { delay = '1ms' } },
             { ends = ['r1', 'h1'] }, { ends = ['r2', 'h2'] },
             { ends = ['r1', 'h3'] }, { ends = ['r2', 'h4'] },
         ]",
    );
    start_with(sites, &Config::default().channels(channel_table("exercise", CHANNEL, "objects")))
}

fn impair(network: &Network, loss: f64) -> Result<()> {
    let impairment = Impairment { loss, delay: 10 * MS, reorder: 10.0, ..Impairment::default() };
    network.link("r1-r2").impair(impairment)
}

fn join(network: &Network, host: &str) -> Result<Member> {
    network.node(host).enter(|| Ok(Member::join(Options::new(CHANNEL.into(), Auth::None))?))
}

fn publisher(network: &Network) -> Result<Member> {
    let member = join(network, "h1")?;
    member.publish(CLASS)?;
    member.in_force(PATIENCE)?;
    Ok(member)
}

fn subscriber(network: &Network, host: &str, filter: &str) -> Result<Member> {
    let member = join(network, host)?;
    member.subscribe(CLASS, member.create_region(filter)?)?;
    member.in_force(PATIENCE)?;
    Ok(member)
}

fn payload(number: u32, size: usize) -> Vec<u8> {
    (number..).take(size / 4).flat_map(u32::to_be_bytes).collect()
}

fn number(message: &Message) -> u32 {
    let number = u32::from_be_bytes(*message.payload.first_chunk().unwrap());
    assert!(message.payload == payload(number, message.payload.len()), "it is damaged");
    number
}

/// Sends a reliable message, at an `x` of its number's last two digits.
fn send(member: &Member, number: u32, size: usize) -> Result<()> {
    let (payload, position) = (payload(number, size), [f64::from(number % 100)]);
    Ok(member
        .send(Outgoing::interaction(CLASS, &payload).at(&position).delivery(Delivery::Reliable))?)
}

fn next(member: &Member) -> Result<Event> {
    member.recv_timeout(PATIENCE)?.context("no event came")
}

fn next_message(member: &Member) -> Result<Message> {
    match next(member)? {
        Event::Message(message) => Ok(message),
        other => bail!("{other:?} is no message"),
    }
}

/// Each object's `x`, and the numbers of its state and of its latest message.
type Values = BTreeMap<u64, (f64, u32, u32)>;

/// Follows a member's objects until they are as `expected`. Gives the interactions on the way.
fn follow(member: &Member, values: &mut Values, expected: &Values) -> Result<Vec<u32>> {
    let mut interactions = Vec::new();
    while values != expected {
        match next(member).with_context(|| format!("it holds {} objects", values.len()))? {
            Event::Entered(_, id) => assert!(values.insert(id.0, (0.0, 0, 0)).is_none()),
            Event::Left(_, id, _) => assert!(values.remove(&id.0).is_some()),
            Event::Message(it @ Message { object: Some(id), .. }) => {
                let value = values.get_mut(&id.0).context("it is not in scope")?;
                let state = if it.state == Some(it.sequence) { number(&it) } else { value.1 };
                *value = (it.position[0], state, number(&it).max(value.2));
            }
            Event::Message(interaction) => interactions.push(number(&interaction)),
            other => bail!("{other:?}"),
        }
    }
    Ok(interactions)
}

fn all_arrives_while_a_region_moves(loss: f64) -> Result<()> {
    let network = network()?;
    let (sender, bystander) = (publisher(&network)?, subscriber(&network, "h3", "x < 50")?);
    let receiver = subscriber(&network, "h2", "x < 30")?;
    let region = receiver.create_region("x in 1000..1100")?;
    receiver.subscribe(CLASS, region)?;
    impair(&network, loss)?;

    let (mut random, mut objects, mut low) = (ChaCha8Rng::seed_from_u64(1), Values::new(), 1000.0);
    for number in 1..=1000 {
        send(
            &sender,
            number,
            [4, 500, 4000, 100_000][if number % 200 == 1 { 3 } else { number as usize % 3 }],
        )?;
        let (id, x) = (random.random_range(1..=40), random.random_range(1000.0..1300.0));
        let (payload, position) = (payload(number, 200), [x]);
        let update = Outgoing::update(CLASS, ObjectId(id), &payload).at(&position);
        match (random.random_range(0..10), objects.get(&id)) {
            (0, Some(_)) => sender.remove(ObjectId(id)).map(|()| _ = objects.remove(&id))?,
            (1..6, Some(&(_, state, _))) => {
                sender.send(update).map(|()| _ = objects.insert(id, (x, state, number)))?
            }
            _ => {
                sender.send(update.delivery(Delivery::StateConsistent))?;
                objects.insert(id, (x, number, number));
            }
        }
        if number % 100 == 0 {
            low = random.random_range(1000.0..1200.0);
            receiver.modify_region(region, format!("x in {low}..{}", low + 100.0))?;
        }
        sleep(MS);
    }

    objects.retain(|_, (x, ..)| (low..=low + 100.0).contains(x));
    let (start, mut values) = (Instant::now(), Values::new());
    let mut numbers = follow(&receiver, &mut values, &objects)?;
    println!("at {loss}% loss, {} objects were right after {:?}", objects.len(), start.elapsed());
    let wanted = |end| Vec::from_iter((1..=1000).filter(|number| number % 100 < end));
    while numbers.len() < wanted(30).len() {
        numbers.push(number(&next_message(&receiver)?));
    }
    assert_eq!(numbers, wanted(30));
    for expected in wanted(50) {
        assert_eq!(number(&next_message(&bystander)?), expected);
    }
    assert!(!objects.is_empty() && sender.flush(PATIENCE)?);
    assert_eq!((receiver.recv_timeout(MS)?, bystander.recv_timeout(MS)?), (None, None));
    Ok(())
}

#[test]
fn all_arrives_with_no_loss() -> Result<()> {
    all_arrives_while_a_region_moves(0.0)
}

#[test]
fn all_arrives_at_1_percent() -> Result<()> {
    all_arrives_while_a_region_moves(1.0)
}

#[test]
fn all_arrives_at_10_percent() -> Result<()> {
    all_arrives_while_a_region_moves(10.0)
}

#[test]
fn all_arrives_at_30_percent() -> Result<()> {
    all_arrives_while_a_region_moves(30.0)
}

#[test]
fn what_is_filtered_out_is_never_asked_for() -> Result<()> {
    let network = network()?;
    let (sender, receiver) = (publisher(&network)?, subscriber(&network, "h2", "x = 7")?);
    // A join that overtakes its subscription draws the whole channel for a moment.
    eventually("r1 to have the region", || {
        Ok(network.node("r1").filters("r2")?["request"]["boxes"].to_string().contains("x in 7"))
    })?;
    let before = SystemTime::now();
    (0..5000).try_for_each(|number| send(&sender, number, 1000))?;
    for expected in (7..5000).step_by(100) {
        let message = next_message(&receiver)?;
        assert_eq!((number(&message), message.sequence), (expected, u64::from(expected) + 1));
        let second = Duration::from_secs(1);
        assert!(message.sender == sender.id() && message.time > Some(before - second));
        assert!(message.time < Some(SystemTime::now() + second));
    }
    assert!(sender.flush(PATIENCE)?);
    // A busy machine may delay a wanted message or a summary. The 50 gaps would draw far more.
    let (counters, repairs) = (receiver.counters(), sender.counters().repairs);
    assert!(counters.requests.max(repairs) < 5, "{repairs} repairs, and {counters:?}");
    assert_eq!(counters.unwanted, 0);
    Ok(())
}

#[test]
fn the_longest_message_and_its_answer_cross_a_lossy_link_with_a_small_mtu() -> Result<()> {
    let network = network()?;
    for (router, other) in [("r1", "r2"), ("r2", "r1")] {
        network.node(router).run("ip", &["link", "set", other, "mtu", "1280"])?;
    }
    let (sender, receiver) = (publisher(&network)?, subscriber(&network, "h2", "all")?);
    let bystander = subscriber(&network, "h4", "x > 0")?;
    impair(&network, 5.0)?;
    send(&sender, 0, 16 << 20)?;
    let message = receiver.recv_timeout(4 * PATIENCE)?.context("it has not come")?;
    let Event::Message(message) = message else { bail!("{message:?}") };
    assert_eq!((number(&message), message.payload.len()), (0, 16 << 20));

    receiver.publish(CLASS)?;
    receiver.send(Outgoing::interaction(CLASS, &payload(1, 50_000)).to(message.sender))?;
    let answer = next_message(&sender)?;
    assert_eq!((number(&answer), answer.sender, answer.is_directed), (1, receiver.id(), true));
    assert_eq!(bystander.recv_timeout(100 * MS)?, None);

    let count = |router, name: &str| -> Result<u64> {
        let rows = network.node(router).status()?["members"].take();
        Ok(rows.as_array().into_iter().flatten().filter_map(|row| row[name].as_u64()).sum())
    };
    eventually("the routers to know", || {
        Ok(count("r1", "repairs")? > 400 && count("r2", "lost")? > 400)
    })
}

#[test]
fn a_hundred_receivers_share_their_repairs() -> Result<()> {
    let network = network()?;
    let sender = publisher(&network)?;
    let receivers = (0..100).map(|n| subscriber(&network, ["h2", "h4"][n % 2], "all"));
    let receivers = receivers.collect::<Result<Vec<_>>>()?;
    let (link, loss) = (network.link("r1-r2"), 10.0);
    link.impair(Impairment { loss, delay: 20 * MS, ..Impairment::default() })?;
    let before = link.relayed_toward("r2")?.dropped();
    for number in 0..400 {
        send(&sender, number, 500)?;
        sleep(20 * MS);
    }
    for receiver in &receivers {
        (0..400).try_for_each(|expected| {
            next_message(receiver).map(|it| assert_eq!(number(&it), expected))
        })?;
    }
    let (dropped, repairs) =
        (link.relayed_toward("r2")?.dropped() - before, sender.counters().repairs);
    let requests: u64 = receivers.iter().map(|it| it.counters().requests).sum();
    println!("the link dropped {dropped}; there were {requests} requests and {repairs} repairs");
    assert!((20..2 * dropped as u64).contains(&repairs));
    thread::scope(|scope| receivers.into_iter().for_each(|it| _ = scope.spawn(|| drop(it))));
    Ok(())
}

#[test]
fn parked_objects_are_kept_back_until_a_subscriber_comes() -> Result<()> {
    let network = network()?;
    let sender = publisher(&network)?;
    let park = |id: u64| {
        let (payload, position) = (payload(id as u32, 152), [id as f64]);
        let update = Outgoing::update(CLASS, ObjectId(id), &payload).at(&position);
        sender.send(update.delivery(Delivery::StateConsistent))
    };
    park(1)?;
    eventually("it to be unwanted", || Ok(!sender.is_object_wanted(ObjectId(1))))?;
    (2..=10_000).try_for_each(park)?;
    assert_eq!(sender.counters().withheld, 9999);

    let parked = Values::from_iter((1..=10_000).map(|id| (id, (id as f64, id as u32, id as u32))));
    // The second has to ask for what the first is sent.
    let (first, mut values) = (subscriber(&network, "h2", "all")?, Values::new());
    follow(&first, &mut values, &parked)?;
    follow(&subscriber(&network, "h4", "all")?, &mut Values::new(), &parked)?;
    sender.leave();
    follow(&first, &mut values, &Values::new()).map(drop)
}

#[test]
fn both_ends_of_a_cut_are_told_and_a_bystander_loses_nothing() -> Result<()> {
    let network = network()?;
    let sender = publisher(&network)?;
    let (far, near) = (subscriber(&network, "h2", "all")?, subscriber(&network, "h3", "all")?);
    send(&sender, 0, 100)?;
    assert!(number(&next_message(&far)?) == 0 && sender.flush(PATIENCE)?);

    network.link("r1-r2").cut()?;
    sender.send(Outgoing::interaction(CLASS, &payload(1, 100)).deadline(100 * MS))?;
    (2..2000).try_for_each(|number| send(&sender, number, 1000))?;
    assert_eq!(next(&far)?, Event::SenderLost(sender.id()));
    assert_eq!(next(&sender)?, Event::ReceiverLost(far.id(), Cutoff::Silent));
    network.link("r1-r2").mend()?;

    let missed = next(&far)?;
    assert!(
        matches!(missed, Event::Missed(it) if it.message == Some((CLASS, None, 2))),
        "{missed:?}"
    );
    for (member, first) in [(&near, 0), (&far, 2)] {
        (first..2000).try_for_each(|expected| {
            next_message(member).map(|it| assert_eq!(number(&it), expected))
        })?;
    }
    eventually("doctor to name both", || {
        let has = |router, name: &str| {
            anyhow::Ok(examine(network.node(router))?.iter().any(|it| it.contains(name)))
        };
        Ok(has("r1", "cut_off exercise on h1")? && has("r2", "missed exercise on h2")?)
    })
}
