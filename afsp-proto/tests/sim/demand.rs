//! Telling a host what others want inside the boxes that it watches.

use afsp_proto::host::{Channel, Status};
use afsp_proto::{ChannelId, Port, limits};
use interest::{Bound, Hyperbox, Space};

use crate::random::{for_seeds, key, keys};
use crate::world::{Node, Record, Region, TIME_OUTS, World, at, group, ms, strip, strips};

impl World {
    fn watch_demand(&mut self, host: usize, within: &[Region]) {
        let channel = group(self.hosts[host].channel);
        self.host(host).watch_demand(channel, within.iter().map(Region::hyperbox));
    }

    fn demand(&self, host: usize) -> Option<Vec<Hyperbox>> {
        let mut boxes =
            self.hosts[host].running.as_ref()?.demand(group(self.hosts[host].channel))?;
        boxes.sort();
        Some(boxes)
    }

    /// The hosts but `host` that want a record and can be reached, and `None` for each router.
    fn audience(&self, host: usize, record: Record) -> Vec<Option<usize>> {
        let channel = self.hosts[host].channel;
        let island = self.segment(self.hosts[host].nic).map(|at| self.island(channel, at));
        let nics = island.into_iter().flatten().flat_map(|segment| self.nics_on(segment));
        let wanting = nics.filter(|&nic| self.wants_at(channel, nic, record));
        let hosts = wanting.map(|nic| self.hosts.iter().position(|other| other.nic == nic));
        hosts.filter(|other| *other != Some(host)).collect()
    }

    fn whole_records(&mut self) -> Vec<Record> {
        self.some(24..=24, |world| [(); 3].map(|()| Some(world.below(8) as u64)))
    }
}

fn has(demand: &[Hyperbox], record: Record) -> bool {
    demand.iter().any(|member| member.matches(|n| record[usize::from(n)]))
}

fn boxes(regions: &[Region]) -> Option<Vec<Hyperbox>> {
    Some(regions.iter().map(Region::hyperbox).collect())
}

/// Host 0, on LAN 0, wants the strip 0..4 and watches `within`.
fn with_watcher(mut world: World, within: &[Region]) -> World {
    let watcher = world.add_subscriber(0, strips(0..1));
    world.watch_demand(watcher, within);
    world.boot();
    world
}

#[test]
fn every_history_ends_in_the_demand_that_the_oracle_finds() {
    let mut verdicts = [0; 2];
    for_seeds(300, |mut world| {
        let exact = world.small();
        let loss = [0.0, 0.05, 0.3][world.below(3)];
        world.set_loss(loss);
        for _ in 0..world.below(12) {
            let pause = [5, 100, 3000][world.below(3)];
            let pause = world.up_to(ms(pause));
            world.run(pause);
            world.change_anything();
            let (host, within) =
                (world.below(world.hosts.len()), world.some(0..=3, World::any_region));
            if host > 0 && world.is_running(Node::Host(host)) {
                world.watch_demand(host, &within);
            }
        }
        let mut watches = Vec::new();
        for host in 0..world.hosts.len() {
            let within = world.some(1..=3, World::any_region);
            if !world.hosts[host].wish.regions.is_empty() {
                world.watch_demand(host, &within);
                watches.push((host, within));
            }
        }
        world.run(ms(200));
        world.change_a_host();
        world.set_loss(0.0);
        world.run(TIME_OUTS);
        watches.retain(|(host, _)| !world.hosts[*host].wish.regions.is_empty());
        for (host, within) in watches {
            let demand = world.demand(host);
            assert_eq!(demand.is_some(), world.status(host) == Status::InForce, "host {host}");
            let Some(demand) = demand else { continue };
            for record in world.whole_records() {
                let is_watched = within.iter().any(|region| region.includes(record));
                let is_wanted = is_watched && !world.audience(host, record).is_empty();
                if is_wanted || exact || !is_watched {
                    assert_eq!(has(&demand, record), is_wanted, "host {host}, {record:?}");
                    verdicts[usize::from(is_wanted)] += 1;
                }
            }
        }
        world.assert_quiet(exact);
    });
    assert!(verdicts.iter().all(|&count| count > 0));
}

#[test]
fn what_stays_wanted_is_in_every_answer_while_regions_and_watches_change() {
    let mut checked = 0;
    for_seeds(200, |mut world| {
        world.small();
        world.run(ms(4000));
        let records = world.whole_records().into_iter();
        let mut owed = Vec::from_iter(records.map(|it| (it, world.audience(0, it))));
        let loss = [0.0, 0.2][world.below(2)];
        world.set_loss(loss);
        for _ in 0..10 {
            world.change_a_host();
            let within = world.some(1..=2, World::any_region);
            world.watch_demand(0, &within);
            for (record, audience) in &mut owed {
                audience.retain(|other| world.audience(0, *record).contains(other));
            }
            let mut look = |world: &mut World| {
                let Some(demand) = world.demand(0) else { return };
                for (record, _) in owed.iter().filter(|(_, audience)| !audience.is_empty()) {
                    let is_watched = within.iter().any(|region| region.includes(*record));
                    assert_eq!(has(&demand, *record), is_watched, "{record:?}");
                    checked += 1;
                }
            };
            look(&mut world);
            let pause = [5, 60, 600][world.below(3)];
            let pause = world.up_to(ms(pause));
            world.watch(pause, look);
        }
    });
    assert!(checked > 0);
}

#[test]
fn a_moving_region_is_told_promptly_and_at_a_bounded_rate() {
    let mut world = with_watcher(World::chain(2), &[strip(0, 9999)]);
    assert_eq!(world.demand(0), boxes(&[]));
    let (subscriber, mut answers) = (world.add_subscriber(1, []), Vec::new());
    world.run(ms(500));
    for low in 0..1000 {
        world.subscribe(subscriber, [strip(low, low + 50)]);
        world.watch(ms(1), |world| answers.push(world.demand(0).unwrap()));
        assert!(low < 50 || has(&world.demand(0).unwrap(), at(low)));
    }
    answers.dedup();
    assert!(answers.len() <= 42, "{} answers in a second", answers.len());
    world.until(ms(50), |world| world.demand(0) == boxes(&[strip(999, 1049)])).unwrap();

    let joined = [strip(9000, 20_000).hyperbox()];
    world.router(0).amend_interest(ChannelId(0), Port(0), &joined, &[]);
    let both = boxes(&[strip(999, 1049), strip(9000, 9999)]);
    world.until(ms(50), |world| world.demand(0) == both).unwrap();
}

#[test]
fn many_boxes_are_covered_within_each_watched_box() {
    let within = [strip(0, 19_999), strip(50_000, 59_999), strip(1_000_000, 1_000_009)];
    let mut world = with_watcher(World::chain(1), &within);
    let subscriber = world.add_subscriber(0, strips(10..10 + limits::DEMAND as u64));
    world.run(ms(1000));
    assert_eq!(world.demand(0), boxes(&strips(10..10 + limits::DEMAND as u64)));

    let wanted = [strips(10..1000), strips(5000..5003)].concat();
    world.subscribe(subscriber, wanted.clone());
    world.run(ms(1000));
    let demand = world.demand(0).unwrap();
    assert_eq!(demand.len(), limits::DEMAND);
    assert!(wanted.iter().all(|it| demand.iter().any(|cover| cover.contains(&it.hyperbox()))));
    assert!([0, 15_000, 30_000, 50_007].iter().all(|&x| !has(&demand, at(x))));

    world.subscribe(subscriber, strips(10..66_000));
    world.run(ms(20_000));
    assert_eq!(world.demand(0), boxes(&within));
}

#[test]
fn each_of_the_most_watched_boxes_has_its_answer() {
    let within = strips(0..limits::WATCHED as u64);
    let mut world = with_watcher(World::chain(1), &within);
    world.add_subscriber(0, [strip(10, 29_999)]);
    world.run(ms(2000));
    assert_eq!(world.demand(0), boxes(&within[1..3000]));
    world.watch_demand(0, &strips(0..limits::WATCHED as u64 + 1));
    world.run(ms(2000));
    assert_eq!(world.demand(0), None);
}

#[test]
fn boxes_that_pass_only_records_without_a_position_are_kept() {
    let channel = Channel { address: group(0), space: Space::load("objects").unwrap() };
    let class = |number| Bound::new(0, number, number);
    let control = Hyperbox::new([class(9), Bound::new(1, 7, 7), Bound::empty(3)]);
    let mut world = World::chain(2);
    world.routers.iter_mut().for_each(|it| it.config.channels[0].space = channel.space.clone());
    let [watcher, other] = [0, 1].map(|lan| world.add_host(lan));
    world.host(watcher).subscribe(&channel, [], []).unwrap();
    world.host(watcher).watch_demand(group(0), [1, 9].map(|it| Hyperbox::new([class(it)])));
    world
        .host(other)
        .subscribe(&channel, [control.clone(), Hyperbox::new([class(2)])], [])
        .unwrap();
    world.boot();
    assert_eq!(world.demand(watcher), Some(vec![control]));
}

#[test]
fn a_watch_leaves_the_subscription_in_force_and_ends_with_it() {
    let mut world = with_watcher(World::chain(1), &[]);
    world.add_subscriber(0, strips(1..3));
    for end in [|it: &mut World| it.watch_demand(0, &[]), |it: &mut World| it.withdraw(0)] {
        world.watch_demand(0, &[strip(0, 12)]);
        assert!(world.host(0).take_changed());
        world.watch(ms(500), |world| assert_eq!(world.status(0), Status::InForce));
        assert_eq!(world.demand(0), boxes(&[strip(10, 12)]));
        end(&mut world);
        world.run(ms(500));
        assert_eq!(world.demand(0), None);
    }
    world.watch_demand(0, &[strip(0, 12)]);
    world.run(ms(500));
    assert_eq!((world.demand(0), world.neighbours(0)[0].boxes), (None, 0));
}

#[test]
fn nothing_is_known_until_every_host_has_been_heard_or_while_the_tree_changes() {
    let mut world = World::chain(2);
    world.add_subscriber(0, []);
    world.add_subscriber(0, strips(1..2));
    world.watch_demand(0, &[strip(0, 99)]);
    world.start_routers();
    world.watch(ms(1400), |world| assert_eq!(world.demand(0), None));
    world.run(ms(500));
    assert_eq!(world.demand(0), boxes(&strips(1..2)));

    world.start(Node::Router(1));
    world.until(ms(1000), |world| world.demand(0).is_none()).unwrap();
    world.until(ms(3000), |world| world.demand(0) == boxes(&strips(1..2))).unwrap();
    world.stop(Node::Router(0));
    world.run(ms(100));
    assert_eq!(world.demand(0), None);
}

#[test]
fn keys_limit_what_is_told_and_a_refused_subscriber_may_want_anything() {
    let within = [strip(0, 19), strip(20, 39)];
    for (own, other, expected) in [
        ("", "", boxes(&strips(1..3))),
        ("region = 'x in 0..29'", "", boxes(&[strip(10, 14), within[1]])),
        ("channels = []", "", None),
        ("", "max-boxes = 1", boxes(&within)),
    ] {
        let mut world = World::chain(1);
        let all = [key(1, "router", ""), key(2, "host", own), key(3, "host", other)];
        world.set_router_keys(&keys(&[&all.concat()]));
        world.auth = keys(&[&key(2, "host", "")]);
        let mut world = with_watcher(world, &within);
        world.add_keyed_subscriber(0, keys(&[&key(3, "host", "")]), strips(1..3));
        world.run(ms(500));
        assert_eq!(world.demand(0), expected, "{own} {other}");
    }
}
