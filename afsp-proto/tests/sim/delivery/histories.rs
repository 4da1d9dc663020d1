//! Random histories of all the kinds at once, with loss, reordering, moves and late joins.

use std::collections::BTreeSet;

use afsp_proto::member::Settings;

use super::*;
use crate::exercise::{CLASSES, Exercise, Position};
use crate::random::for_seeds;
use crate::world::DataFaults;

/// A reliable message.
struct Sent {
    from: usize,
    place: (Class, Position),
    is_directed: bool,
    /// The hosts that have wanted it ever since it was sent, and at any time since.
    due: BTreeSet<usize>,
    allowed: BTreeSet<usize>,
}

/// Gives how many messages and objects were checked.
fn history(world: World, loss: f64, limit: Duration) -> [usize; 2] {
    let mut exercise = Exercise::new(world, loss);
    let (jitter, delay) = (exercise.world.up_to(ms(30)), exercise.world.up_to(ms(40)));
    exercise.world.data_faults =
        DataFaults { loss, duplication: 0.05, jitter, delay, ..DataFaults::default() };
    // One member starts again, and subscribes only later.
    let (late, joins_at) = (exercise.any_host(), exercise.world.below(100) as u32);
    exercise.world.start_member_with(late, Settings::default());
    let mut sent = BTreeMap::<u32, Sent>::new();
    let mut objects = BTreeMap::<ObjectId, (usize, Value)>::new();

    for number in 1..=100 {
        if number == joins_at + 1 {
            exercise.join(late);
            exercise.wait_until_in_force();
        }
        let (host, position) = (exercise.any_host(), exercise.any_position());
        let is_present = |host| host != late || number > joins_at;
        let id = ObjectId(1 + 4 * host as u64 + exercise.world.below(4) as u64);
        let (class, size) =
            (Class(id.0 as u32 % CLASSES), [4, 200, 1000, 3000][exercise.world.below(4)]);
        let size = if exercise.world.one_in(200) { 70_000 } else { size };
        let payload = payload(number, size);
        let interaction = Outgoing::interaction(class, &payload).at(&position);
        let update = Outgoing::update(class, id, &payload[..size.min(3000)]).at(&position);
        let mut note = |is_directed, due: BTreeSet<usize>| {
            let (from, place, allowed) = (host, (class, position), due.clone());
            sent.insert(number, Sent { from, place, is_directed, due, allowed });
        };
        match exercise.world.below(20) {
            _ if !is_present(host) => {}
            0 => exercise.move_a_region(host),
            1 if objects.remove(&id).is_some() => {
                exercise
                    .world
                    .call(host, |member, it, sockets| member.remove(it.now, id, sockets))
                    .unwrap();
            }
            2 => {
                let to = exercise.any_host();
                if to != host && is_present(to) {
                    exercise.world.push(host, interaction.to(exercise.world.id(to)));
                    note(true, [to].into());
                }
            }
            3..7 if objects.contains_key(&id) => {
                exercise.world.push(host, update);
                objects.entry(id).and_modify(|(_, it)| *it = (position.into(), it.1, number));
            }
            3..11 => {
                exercise.world.push(host, update.delivery(Delivery::StateConsistent));
                objects.insert(id, (host, (position.into(), number, number)));
            }
            _ => {
                exercise.world.push(host, interaction.delivery(Delivery::Reliable));
                let others = exercise.hosts().filter(|&to| to != host && is_present(to));
                note(false, others.filter(|&to| exercise.wants(to, class, position)).collect());
            }
        }
        for Sent { place: (class, position), due, allowed, .. } in
            sent.values_mut().filter(|it| !it.is_directed)
        {
            due.retain(|&to| exercise.wants(to, *class, *position));
            allowed.extend(exercise.hosts().filter(|&to| exercise.wants(to, *class, *position)));
        }
        let longest = if exercise.world.one_in(20) { ms(800) } else { ms(20) };
        let pause = exercise.world.up_to(longest) * u32::from(number < 100);
        exercise.world.run(pause);
    }

    let mut checked = [0; 2];
    exercise.world.run(limit);
    for host in exercise.hosts() {
        let wanted = objects.iter().filter(|(id, (owner, (at, ..)))| {
            *owner != host && exercise.wants(host, Class(id.0 as u32 % CLASSES), [at[0], at[1]])
        });
        let wanted = BTreeMap::from_iter(wanted.map(|(id, (_, value))| (*id, value.clone())));
        assert_eq!(exercise.world.values(host), wanted, "host {host}");
        checked[1] += wanted.len();
    }
    exercise.world.run(limit);
    for host in exercise.hosts() {
        assert_eq!(exercise.world.failures(host), [], "host {host}");
        let (numbers, mut last) = (exercise.world.numbers(host), BTreeMap::new());
        for number in &numbers {
            let Sent { from, is_directed, allowed, .. } = &sent[number];
            assert!(allowed.contains(&host), "{number} at {host}");
            assert!(last.insert((from, is_directed), number) < Some(number), "{numbers:?}");
        }
        for (number, _) in sent.iter().filter(|(_, it)| it.due.contains(&host)) {
            assert!(numbers.contains(number), "{number} is missing at {host}");
            checked[0] += 1;
        }
    }
    checked
}

fn check(loss: f64, limit: Duration) {
    let mut checked = [0; 2];
    for_seeds(50, |world| {
        let more = history(world, loss, limit);
        checked = [checked[0] + more[0], checked[1] + more[1]];
    });
    assert!(checked[0] > 0 && checked[1] > 0);
}

#[test]
fn all_is_delivered_with_no_loss() {
    check(0.0, ms(2000));
}

#[test]
fn all_is_delivered_at_1_percent() {
    check(0.01, ms(2000));
}

#[test]
fn all_is_delivered_at_10_percent() {
    check(0.1, ms(2000));
}

#[test]
fn all_is_delivered_at_30_percent() {
    check(0.3, ms(10_000));
}
