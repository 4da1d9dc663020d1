//! Random moves and subscriptions, against a table of where each entity is.

use rand::prelude::*;

use super::*;

const ENTITIES: u32 = 400;
const WORLD: u32 = 1000;
const ROUNDS: u32 = 25;

#[test]
fn each_new_subscriber_gets_just_the_present_state_of_its_region() -> Result<()> {
    let network = start_with(built_in("chain"), &config())?;
    let (rng, hosts) = (&mut SmallRng::seed_from_u64(5), Vec::from_iter(network.hosts()));
    let senders = hosts.iter().map(|host| host.sender(CHANNEL)).collect::<Result<Vec<_>>>()?;
    let mut watchers = Vec::from_iter(hosts.iter().map(|_| None::<(Filter, Receiver, Process)>));
    let mut entities = Vec::from_iter((0..ENTITIES).map(|id| Entity::at(id, 0)));
    let owner = |entity: &Entity| entity.id as usize % hosts.len();

    for serial in 0..ROUNDS {
        let mut sent = Vec::new();
        for entity in &mut entities {
            if serial == 0 || rng.random_bool(0.2) {
                let (x, is_deactivated) = (rng.random_range(0..WORLD).into(), rng.random_bool(0.1));
                *entity = Entity { x, is_deactivated, serial, ..*entity };
                senders[owner(entity)].send(entity.state())?;
                sent.push(*entity);
            }
        }
        let from_others = |all: &[Entity], host| {
            Vec::from_iter(all.iter().filter(|it| owner(it) != host).map(|it| it.state()))
        };
        // Those who were there get the live records, and no replay.
        for (host, watcher) in watchers.iter().enumerate() {
            if let Some((filter, receiver, _)) = watcher {
                assert_receives(receiver, filter.select(&from_others(&sent, host)));
            }
        }

        let (host, start) = (rng.random_range(0..hosts.len()), rng.random_range(0..WORLD));
        if let Some((.., mut process)) = watchers[host].take() {
            process.stop()?;
        }
        // Word of what is outdated takes a moment to cross the routers.
        std::thread::sleep(std::time::Duration::from_millis(300));
        let filter = region(start / 2..start + 100);
        let (receiver, process) = watch(hosts[host], &filter)?;
        let active = Vec::from_iter(entities.iter().copied().filter(|it| !it.is_deactivated));
        assert_receives(&receiver, filter.select(&from_others(&active, host)));
        watchers[host] = Some((filter, receiver, process));
    }
    Ok(())
}
