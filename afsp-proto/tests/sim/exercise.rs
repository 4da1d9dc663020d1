//! Members with random regions, on a random network. The oracle compares numbers, and knows no boxes.

use std::ops::RangeInclusive;

use afsp_proto::host::Status;
use afsp_proto::member::{Class, Extent, Outgoing, RegionId};

use crate::world::{World, ms};

pub const CLASSES: u32 = 3;

pub type Position = [f64; 2];

/// A class in a rectangle.
struct Interest {
    class: Class,
    sides: [RangeInclusive<f64>; 2],
    region: RegionId,
}

/// A random network, in which each member has a LAN to itself and so hears only what routers pass.
pub struct Exercise {
    pub world: World,
    /// By host.
    interests: Vec<Vec<Interest>>,
}

fn extent([x, y]: &[RangeInclusive<f64>; 2]) -> Extent {
    Extent::ranges([("x", x.clone()), ("y", y.clone())])
}

impl Exercise {
    pub fn new(mut world: World, signalling_loss: f64) -> Self {
        let (routers, members) = (2 + world.below(4), 3 + world.below(4));
        world.wire(routers);
        world.use_objects();
        let lans = Vec::from_iter((0..members).map(|n| world.add_link(&[n % routers])));
        lans.into_iter().for_each(|lan| _ = world.add_host(lan));
        world.boot();
        world.set_loss(signalling_loss);
        let mut exercise = Self { world, interests: (0..members).map(|_| Vec::new()).collect() };
        exercise.hosts().for_each(|host| exercise.join(host));
        exercise.wait_until_in_force();
        exercise
    }

    pub fn hosts(&self) -> std::ops::Range<usize> {
        0..self.interests.len()
    }

    pub fn any_class(&mut self) -> Class {
        Class(self.world.below(CLASSES as usize) as u32)
    }

    pub fn any_position(&mut self) -> Position {
        [(); 2].map(|()| self.world.below(8) as f64)
    }

    pub fn any_sides(&mut self) -> [RangeInclusive<f64>; 2] {
        let (a, b) = (self.any_position(), self.any_position());
        [0, 1].map(|axis| a[axis].min(b[axis])..=a[axis].max(b[axis]))
    }

    /// Starts a member that publishes every class, and subscribes in a few regions.
    pub fn join(&mut self, host: usize) {
        self.world.start_member(host);
        self.world.call(host, |member, it, _| member.publish(Class::ANY, it)).unwrap();
        self.interests[host].clear();
        for _ in 0..=self.world.below(3) {
            let class = if self.world.one_in(3) { Class::ANY } else { self.any_class() };
            let sides = self.any_sides();
            let region = self.world.call(host, |member, context, _| {
                let region = member.create_region(extent(&sides)).unwrap();
                member.subscribe(class, Some(region), context).map(|()| region).unwrap()
            });
            self.interests[host].push(Interest { class, sides, region });
        }
    }

    pub fn move_a_region(&mut self, host: usize) {
        let sides = self.any_sides();
        let Interest { region, .. } = self.interests[host][0];
        let new = extent(&sides);
        self.world.call(host, |member, it, _| member.modify_region(region, new, it)).unwrap();
        self.interests[host][0].sides = sides;
    }

    pub fn wait_until_in_force(&mut self) {
        let hosts = self.hosts();
        let is_done =
            |world: &mut World| hosts.clone().all(|it| world.status(it) == Status::InForce);
        assert!(is_done(&mut self.world) || self.world.until(ms(60_000), is_done).is_some());
    }

    pub fn wants(&self, host: usize, class: Class, [x, y]: Position) -> bool {
        self.interests[host].iter().any(|Interest { class: own, sides, .. }| {
            [Class::ANY, class].contains(own) && sides[0].contains(&x) && sides[1].contains(&y)
        })
    }

    pub fn send(&mut self, host: usize, message: Outgoing) {
        self.world.call(host, |member, it, sockets| member.send(it.now, message, sockets)).unwrap();
    }

    pub fn any_host(&mut self) -> usize {
        self.world.below(self.interests.len())
    }
}
