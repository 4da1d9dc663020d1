//! Finding routers, and applications' own services.

use afsp_proto::host::Status;
use afsp_proto::{Service, limits};

use crate::world::{Node, TIME_OUTS, World, group, ms, space, strip};

fn service(qualifier: &str, contact: &str) -> Service {
    Service { qualifier: qualifier.into(), contact: contact.into(), status: "idle".into() }
}

fn found(world: &mut World, host: usize, query: u32) -> Vec<String> {
    let services = world.host(host).services(query).into_values();
    let mut found: Vec<_> = services.map(|s| format!("{} {}", s.contact, s.status)).collect();
    found.sort();
    found
}

#[test]
fn a_host_finds_the_routers_of_its_link_with_or_without_a_qualifier() {
    let mut world = World::chain(3);
    let lan = world.add_link(&[0, 1]);
    world.routers[1].config.qualifier = "blue".into();
    let host = world.add_subscriber(lan, [strip(0, 9)]);
    assert_eq!(world.status(host), Status::NoRouter);
    world.boot();
    let names = |world: &mut World, qualifier| {
        world
            .host(host)
            .routers(qualifier)
            .into_iter()
            .map(|router| router.name)
            .collect::<Vec<_>>()
    };
    assert_eq!(names(&mut world, ""), ["r0", "r1"]);
    assert_eq!(names(&mut world, "blue"), ["r1"]);
    assert!(names(&mut world, "red").is_empty());
    let channel = world.host(host).routers("").remove(0).channels.remove(0);
    assert_eq!(
        (&*channel.name, channel.address, channel.fingerprint),
        ("c0", group(0), space().fingerprint())
    );
    assert_eq!(world.host(host).status(group(1)), Status::NotCarried);

    world.crash(Node::Router(0));
    world.run(TIME_OUTS);
    assert_eq!(names(&mut world, ""), ["r1"]);
}

#[test]
fn services_are_found_followed_and_lost() {
    let mut world = World::chain(3);
    let [seeker, near, far] = [0, 1, 2].map(|lan| world.add_host(lan));
    let logger = world.host(near).advertise(service("logger", "a")).unwrap();
    let map = world.host(far).advertise(service("map", "b")).unwrap();
    world.host(far).advertise(service("map", "c")).unwrap();
    let [all, maps] = ["", "map"].map(|qualifier| world.host(seeker).query(qualifier).unwrap());
    world.boot();
    assert_eq!(found(&mut world, seeker, all), ["a idle", "b idle", "c idle"]);
    assert_eq!(found(&mut world, seeker, maps), ["b idle", "c idle"]);

    world.host(near).set_status(logger, "busy".into()).unwrap();
    world.host(far).retire(map);
    world.run(ms(50));
    assert_eq!(found(&mut world, seeker, all), ["a busy", "c idle"]);

    world.set_link(4, false);
    world.run(ms(50));
    assert_eq!(found(&mut world, seeker, all), ["a busy"]);

    world.set_link(4, true);
    world.crash(Node::Host(near));
    world.run(TIME_OUTS);
    assert_eq!(found(&mut world, seeker, all), ["c idle"]);
}

#[test]
fn the_most_and_longest_services_travel_and_no_more() {
    let mut world = World::chain(2);
    let text = "t".repeat(limits::SERVICE_TEXT);
    let longest =
        Service { qualifier: "q".repeat(limits::NAME), contact: text.clone(), status: text };
    for _ in 0..=limits::ROUTER_SERVICES / limits::HOST_SERVICES {
        let host = world.add_host(0);
        let taken = (0..100).filter(|_| world.host(host).advertise(longest.clone()).is_ok());
        assert_eq!(taken.count(), limits::HOST_SERVICES);
    }
    let seeker = world.add_host(1);
    let query = world.host(seeker).query("").unwrap();
    assert!(
        world.host(seeker).advertise(service("", &"t".repeat(limits::SERVICE_TEXT + 1))).is_err()
    );
    world.boot();
    assert_eq!(found(&mut world, seeker, query).len(), limits::ROUTER_SERVICES);
    assert_eq!(world.warnings(0, "16 services are not listed"), 1);
}
