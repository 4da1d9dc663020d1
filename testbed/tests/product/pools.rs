//! Hosts and real workers, through a real router.

use std::collections::BTreeSet;
use std::time::Duration;

use afsp::Auth;
use afsp_pool::internals::Report;
use afsp_pool::{Event, Frame, Host, Options, Own, POOL_CHANNEL, Worker};
use anyhow::Result;
use serde_json::Value;
use testbed::{CHANNEL, Network, PATIENCE, PoolSite, Signal};

use crate::support::http::{ADDRESS, http};
use crate::support::keys::{key, key_file, start_keyed};
use crate::support::*;

/// The moving entities are sent once, and a test may be slow.
const PATIENT: [&str; 2] = ["--timeout", "10m"];

fn numbers(frame: &Frame) -> Vec<u16> {
    let mut numbers = Vec::from_iter(frame.entities.iter().map(|it| it.id.entity));
    numbers.sort();
    numbers
}

fn own_at(number: u16) -> Own {
    Own { position: PoolSite::entity(number).position, ..Own::default() }
}

fn two_hosts() -> Result<Network> {
    Network::build(topology("routers = []\nhosts = ['h1', 'h2']\nlink = [{ ends = ['h1', 'h2'] }]"))
}

/// Takes frames until every moving entity is past where the furthest now is. Each must be whole.
fn assert_all_move_on(host: &Host, count: u16, events: &mut Vec<Event>) -> Result<()> {
    let mut mark = None;
    let has_moved = |frame: &Frame| {
        assert!(numbers(frame).into_iter().eq(1..=count), "{} entities", frame.entities.len());
        events.extend_from_slice(&frame.events);
        let moving = frame.entities.iter().filter(|it| it.id.entity % 2 == 1);
        let mut north = moving.map(|it| it.position[2]);
        let mark = *mark.get_or_insert_with(|| north.clone().fold(0.0, f64::max) + 1.0);
        frame.is_complete && north.all(|it| it > mark)
    };
    PoolSite::frame_where(host, has_moved).map(drop)
}

#[test]
fn the_picture_holds_while_workers_join_die_and_leave() -> Result<()> {
    let site = PoolSite::start()?;
    let mut workers = vec![site.worker("w1", &PATIENT)?, site.worker("w2", &PATIENT)?];
    let (host, mut events) = (site.host(PoolSite::pooled())?, Vec::new());
    site.wait_for_workers(2)?;
    site.populate(&host, 900)?;

    // No entity is sent from here on, so each comes from a worker's copy.
    workers.extend([site.worker("w3", &PATIENT)?, site.worker("w4", &PATIENT)?]);
    assert_all_move_on(&host, 900, &mut events)?;
    site.wait_for_workers(4)?;
    workers.remove(0).kill()?;
    site.node("exercise").sender(CHANNEL)?.send_all((1..=128).map(PoolSite::fire))?;
    assert_all_move_on(&host, 900, &mut events)?;
    let survivors = site.wait_for_workers(3)?;
    assert!(survivors.iter().map(|it| it.counters.takeovers).sum::<u64>() > 0);

    workers[0].signal(Signal::SIGTERM)?;
    assert_all_move_on(&host, 900, &mut events)?;
    assert!(workers.remove(0).wait(PATIENCE)?.success());
    site.wait_for_workers(2)?;
    workers.remove(0).kill()?;
    assert_all_move_on(&host, 900, &mut events)?;
    assert_eq!(site.wait_for_workers(1)?[0].entities, 900);
    assert!(events.into_iter().eq((1..=128).map(|it| Event::Pdu(PoolSite::fire(it)))));

    // A new host has nothing of the old one's picture.
    drop(host);
    let host = site.host(PoolSite::pooled())?;
    PoolSite::frame_where(&host, |frame| frame.entities.len() == 900).map(drop)
}

#[test]
fn no_entity_dies_with_a_worker_when_a_tenth_of_the_pools_datagrams_are_lost() -> Result<()> {
    let (site, port) = (PoolSite::start()?, POOL_CHANNEL.port());
    let rules = format!(
        "table ip loss {{ chain in {{ type filter hook prerouting priority raw; \
         udp dport {port} numgen random mod 10 0 drop; }}; }}"
    );
    for node in ["host", "w1", "w2", "w3"] {
        site.node(node).run("nft", &[&rules])?;
    }
    let mut workers = vec![site.worker("w1", &PATIENT)?];
    let host = site.host(PoolSite::pooled())?;
    site.populate(&host, 900)?;

    workers.extend([site.worker("w2", &PATIENT)?, site.worker("w3", &PATIENT)?]);
    for count in [3, 2] {
        site.wait_for_workers(count)?;
        workers.remove(0).kill()?;
    }
    assert_eq!(site.wait_for_workers(1)?[0].entities, 900);
    assert!(host.counters().pool_lost > 0);
    drop(host);
    let host = site.host(PoolSite::pooled())?;
    PoolSite::frame_where(&host, |frame| numbers(frame).into_iter().eq(1..=900)).map(drop)
}

#[test]
fn a_burst_that_overflows_a_workers_socket_is_counted_and_named() -> Result<()> {
    const COUNT: u16 = 20_000;
    let network = two_hosts()?;
    let (node, channel) = (network.node("h2"), CHANNEL.to_string());
    let mut command = node.command("afsp-pool");
    command.args([
        "worker",
        "--no-auth",
        "--pool",
        "p",
        "--channel",
        &channel,
        "--metrics",
        ADDRESS,
    ]);
    let mut worker = node.spawn("afsp-pool", &mut command)?;
    worker.wait_for_stderr("no router answers")?;
    let counter = |name| -> Result<u16> {
        let (page, start) = (http(node, "GET /metrics", ADDRESS)?, format!("afsp_pool_{name} "));
        Ok(page.lines().find_map(|line| line.strip_prefix(&start)).unwrap().parse()?)
    };
    eventually("every shard", || Ok(counter("shards")? == 128))?;

    worker.signal(Signal::SIGSTOP)?;
    let burst = (0..COUNT).map(|it| PoolSite::entity(it).write());
    let sent = network.node("h1").sender(CHANNEL).and_then(|it| it.send_bursts(burst));
    worker.signal(Signal::SIGCONT)?;
    sent?;
    worker.wait_for_stderr("net.core.rmem_max")?;
    eventually("each PDU to be counted", || {
        Ok(counter("datagrams_total")? + counter("overrun_total")? == COUNT)
    })
}

#[test]
fn the_router_gives_each_of_four_workers_its_share_alone() -> Result<()> {
    let site = PoolSite::start()?;
    let nodes = ["w1", "w2", "w3", "w4"];
    let options = ["--where", "force = 0", "--metrics", ADDRESS];
    let _workers = nodes.iter().map(|it| site.worker(it, &options)).collect::<Result<Vec<_>>>()?;
    let _subscription = site.node("host").subscribe("all")?;
    let bystander = site.node("host").receiver(CHANNEL)?;
    site.wait_for_workers(4)?;

    // A worker that is starved of CPU time is taken for dead, and the others then ask for more.
    eventually("each worker to get a quarter", || {
        let receivers = nodes.iter().map(|it| site.node(it).receiver(CHANNEL));
        let receivers = receivers.collect::<Result<Vec<_>>>()?;
        let wanted = Vec::from_iter((0..1024).map(|it| PoolSite::entity(it).write()));
        let unwanted = (0..100).map(|it| Report { force: 2, ..PoolSite::entity(it) }.write());
        bystander.take();
        site.node("exercise").sender(CHANNEL)?.send_all(wanted.iter().cloned().chain(unwanted))?;
        assert_eq!(bystander.settle(1124).len(), 1124);
        let shares = Vec::from_iter(receivers.iter().map(|it| it.settle(0)));
        let is_even = shares.iter().all(|it| it.len() == 256);
        Ok(is_even && BTreeSet::from_iter(shares.concat()) == BTreeSet::from_iter(wanted))
    })?;
    eventually("the metrics to say so", || {
        let page = http(site.node("w1"), "GET /metrics", ADDRESS)?;
        Ok(["shards 32", "entities 256"]
            .iter()
            .all(|it| page.contains(&format!("\nafsp_pool_{it}\n"))))
    })
}

#[test]
fn an_embedded_worker_follows_the_range_and_gives_each_event_once() -> Result<()> {
    let site = PoolSite::start()?;
    let host = site.host(PoolSite::embedded().filter("force = 0").timeout(Duration::MAX))?;
    site.populate(&host, 200)?;
    let own = Own { radius: 0.5, proximity: 2.5, ..own_at(1000) };
    host.set_own(&[own_at(2000), own], 5.0)?;
    PoolSite::frame_where(&host, |frame| frame.entities.is_empty())?;

    let [beyond, near, nearest, enemy] = [990, 998, 1000, 1002].map(PoolSite::entity);
    let bundle =
        [nearest.write(), Report { force: 2, ..enemy }.write(), PoolSite::fire(7)].concat();
    let absurd = Report { position: [f64::NAN; 3], ..near };
    let datagrams =
        [beyond.write(), near.write(), absurd.write(), near.write()[..100].into(), bundle];
    site.node("exercise").sender(CHANNEL)?.send_all(datagrams)?;
    let (mut events, mut frames) = (Vec::new(), 0);
    PoolSite::frame_where(&host, |frame| {
        events.extend_from_slice(&frame.events);
        frames += u32::from(numbers(frame) == [998, 1000]);
        frames == 5
    })?;
    let wanted = [
        Event::Proximity(near.id, 1),
        Event::Proximity(nearest.id, 1),
        Event::Collision(nearest.id, 1),
        Event::Pdu(PoolSite::fire(7)),
    ];
    assert!(events.len() == 4 && wanted.iter().all(|it| events.contains(it)), "{events:?}");
    assert_eq!((host.counters().absurd_positions, host.counters().truncated), (1, 1));

    host.close();
    assert!(matches!(host.frame(PATIENCE), Err(afsp::Error::Closed)));
    Ok(())
}

#[test]
fn the_host_and_the_status_say_what_is_wrong() -> Result<()> {
    let site = PoolSite::start()?;
    let status = |options: &[&str]| {
        let arguments = [&["status", "--no-auth", "--pool", PoolSite::POOL], options].concat();
        site.node("host").run("afsp-pool", &arguments)
    };
    let host = site.host(PoolSite::pooled())?;
    let trouble = |part| eventually(part, || Ok(host.troubles().concat().contains(part)));
    trouble("no worker is heard")?;
    assert_has(&status(&[]).unwrap_err().to_string(), "no worker of the pool \"cockpit\" is heard");
    assert_has(&site.worker("w1", &["--where", "q = 1"])?.complaint()?, "has no dimension `q`");

    let mut worker = site.worker("w1", &["--max-shown", "100"])?;
    site.populate(&host, 100)?;
    host.set_own(&[own_at(10_000)], 1e6)?;
    let nearer = Vec::from_iter((9000..9200).step_by(2));
    site.node("exercise")
        .sender(CHANNEL)?
        .send_all(nearer.iter().map(|it| PoolSite::entity(*it).write()))?;
    PoolSite::frame_where(&host, |frame| frame.shed > 0 && numbers(frame) == nearer)?;
    trouble("overloaded")?;
    worker.wait_for_stderr("warning: overloaded")?;
    assert_has(&status(&[])?, "overloaded");
    let json: Value = serde_json::from_str(&status(&["--json"])?)?;
    assert_eq!(json["workers"][0]["shown"], 100);

    let _other = site.worker("w2", &["--where", "force = 1"])?;
    trouble("a different filter")?;
    let second = site.host(PoolSite::pooled())?;
    let troubles = || [second.troubles(), host.troubles()].concat().concat();
    eventually("a host to be turned away", || Ok(troubles().contains("serves another host")))
}

#[test]
fn a_worker_that_cannot_hear_the_exercise_is_named_to_the_host() -> Result<()> {
    let site = PoolSite::start()?;
    let host = site.host(PoolSite::pooled())?;
    let [exercise, pool] =
        ["239.9.9.9:3000".parse()?, POOL_CHANNEL].map(|it| afsp::Options::new(it, Auth::None));
    let options = Options::new(exercise).pool(PoolSite::POOL, pool);
    let _mistyped = site.node("w2").enter(|| Ok(Worker::start(options)?))?;
    eventually("the trouble", || Ok(host.troubles().concat().contains("neither the exercise")))
}

#[test]
fn a_pool_on_one_lan_needs_no_router_and_tests_a_large_filter_itself() -> Result<()> {
    let network = two_hosts()?;
    let (near, far) = (network.node("h1"), network.node("h2"));
    let host = near.enter(|| Ok(Host::start(PoolSite::pooled())?))?;
    eventually("a hint", || Ok(host.troubles().concat().contains("no router answers")))?;

    let wanted = Vec::from_iter((1..=40).map(|it| 4 * it));
    let filter = Vec::from_iter(wanted.iter().map(|it| format!("y = {it}"))).join(" or ");
    let start = || far.enter(|| Ok(Worker::start(PoolSite::pooled().filter(&filter))?));
    let workers = [start()?, start()?];
    eventually("equal shares", || Ok(workers.iter().all(|it| it.status().shards == 64)))?;
    near.sender(CHANNEL)?.send_all((1..=200).map(|it| PoolSite::entity(it).write()))?;
    eventually("the wanted entities and no others", || {
        Ok(workers.iter().map(|it| it.status().entities).sum::<u32>() == 40)
    })?;
    let [leaving, staying] = workers;
    drop(leaving);
    PoolSite::frame_where(&host, |frame| numbers(frame) == wanted)?;
    eventually("one to have all", || Ok(staying.status().entities == 40))
}

#[test]
fn a_pool_works_through_a_distributor() -> Result<()> {
    let network = Network::build(single())?;
    let (hub, channel) = (network.node("r1"), CHANNEL.to_string());
    let channels = channel_table("exercise", CHANNEL, "dis")
        + &channel_table("pools", POOL_CHANNEL, "objects");
    let config = network.write_file("distributor.toml", format!("auth = 'none'\n{channels}"))?;
    let address = |host| hub.interface(host).address().to_string();
    let reach = |channel| afsp::Options::new(channel, Auth::None).distributor(address("h1"));
    let options = Options::new(reach(CHANNEL.into())).pool("far", reach(POOL_CHANNEL));
    let near = network.node("h1");
    let host = near.enter(|| Ok(Host::start(options)?))?;
    eventually("a hint", || Ok(host.troubles().concat().contains("no distributor serves")))?;

    let _distributor = hub.afspctl(&["distributor", "--config", &config.to_string_lossy()])?;
    let mut command = network.node("h2").command("afsp-pool");
    command.args(["worker", "--no-auth", "--pool", "far", "--channel", &channel, "--distributor"]);
    let _worker = network.node("h2").spawn("afsp-pool", command.arg(address("h2")))?;
    let sender =
        near.enter(|| Ok(afsp::blocking::Member::join(reach(CHANNEL.into()).space("dis"))?))?;
    let has_it = |frame: &Frame| {
        sender.send_datagram(&PoolSite::entity(2).write()).is_ok() && numbers(frame) == [2]
    };
    PoolSite::frame_where(&host, has_it).map(drop)
}

#[test]
fn a_worker_with_a_wrong_key_says_so_and_takes_the_right_one_on_sighup() -> Result<()> {
    let (network, right) = (Network::build(single())?, key(1, "all", "router"));
    start_keyed(&network, &[&right])?;
    let (node, channel) = (network.node("h2"), CHANNEL.to_string());
    let keys = key_file(&network, "worker", &[&key(2, "all", "host")])?;
    let mut command = node.command("afsp-pool");
    command.args(["worker", "--pool", "p", "--channel", &channel, "--metrics", ADDRESS]);
    let mut worker = node.spawn("afsp-pool", command.args(["--key-file", &keys]))?;
    worker.wait_for_stderr("no router answers")?;

    key_file(&network, "worker", &[&right])?;
    worker.signal(Signal::SIGHUP)?;
    let sender = network.node("h1").sender(CHANNEL)?;
    eventually("the entity", || {
        sender.send(PoolSite::entity(2).write())?;
        Ok(http(node, "GET /metrics", ADDRESS)?.contains("\nafsp_pool_entities 1\n"))
    })
}
