//! Random networks, regions and records.

use std::num::NonZeroUsize;
use std::ops::RangeInclusive;

use afsp_proto::{Auth, Keys, Port};
use rand::RngExt;

use crate::world::{Record, Region, Wish, World, channel_config, ms};

/// Values are few, so that regions often overlap, nest and coincide.
const VALUES: u64 = 8;

/// Runs `history` on each of `count` seeds, and names the seed if it fails.
pub fn for_seeds(count: u64, mut history: impl FnMut(World)) {
    struct Seed(u64);
    impl Drop for Seed {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("to run this history again, set AFSP_SEED={}", self.0);
            }
        }
    }
    let scale = std::env::var("AFSP_SCALE").map_or(1.0, |text| text.parse::<f64>().unwrap());
    let only = std::env::var("AFSP_SEED").map(|text| text.parse::<u64>().unwrap());
    let all = 0..(count as f64 * scale).ceil() as u64;
    for seed in only.map_or(all, |seed| seed..seed + 1).map(Seed) {
        history(World::new(seed.0));
    }
}

/// The text of one key. Its secret follows from its id.
pub fn key(id: u32, role: &str, more: &str) -> String {
    format!("[[key]]\nid = {id}\nsecret = \"{id:064x}\"\nrole = \"{role}\"\n{more}\n")
}

pub fn keys(texts: &[&str]) -> Auth {
    Auth::Keys(Keys::parse(&texts.concat()).unwrap())
}

impl World {
    pub fn below(&mut self, limit: usize) -> usize {
        self.rng.random_range(0..limit)
    }

    pub fn one_in(&mut self, n: usize) -> bool {
        self.below(n) == 0
    }

    pub fn some<T>(
        &mut self,
        count: RangeInclusive<usize>,
        make: impl Fn(&mut Self) -> T,
    ) -> Vec<T> {
        (0..self.rng.random_range(count)).map(|_| make(self)).collect()
    }

    pub fn any_record(&mut self) -> Record {
        [(); 3].map(|()| (!self.one_in(6)).then(|| self.rng.random_range(0..VALUES)))
    }

    pub fn any_region(&mut self) -> Region {
        Region([8, 2, 2].map(|untested| {
            let [a, b] = [(); 2].map(|()| self.rng.random_range(0..VALUES));
            (!self.one_in(untested)).then_some((a.min(b), a.max(b)))
        }))
    }

    pub fn any_wish(&mut self) -> Wish {
        let except = if self.one_in(4) { self.some(1..=2, Self::any_region) } else { Vec::new() };
        Wish { regions: self.some(1..=3, Self::any_region), except }
    }

    /// Wires routers as a chain, a ring, or a mesh with parallel links and shared LANs.
    pub fn wire(&mut self, routers: usize) {
        if self.one_in(10) {
            self.auth = keys(&[&key(1, "router", "exclude = true")]);
        }
        (0..routers).for_each(|_| _ = self.add_router());
        let shape = self.below(4);
        for router in 1..routers {
            let earlier = if shape < 2 { router - 1 } else { self.below(router) };
            self.add_link(&[earlier, router]);
        }
        if shape == 1 {
            self.add_link(&[routers - 1, 0]);
        }
        for _ in 0..if shape < 2 { 0 } else { 1 + self.below(routers / 2 + 1) } {
            let ends = self.some(2..=shape + 1, |world| world.below(routers));
            self.add_link(&ends);
        }
        for _ in 0..=routers / 2 {
            let ends = self.some(1..=2, |world| world.below(routers));
            self.add_link(&ends);
        }
        for link in 0..self.links.len() {
            self.links[link].delay = self.up_to(ms(10));
        }
        self.lag = ms(self.below(3) as u64);
        self.install_lag = ms([0, 5, 150][self.below(3)]);
        self.job_lag = ms(0)..ms([0, 5, 150][self.below(3)]);
    }

    /// Varies the routers' settings. Says whether filtering is still exact.
    pub fn configure(&mut self) -> bool {
        let [budgets, cramped, standing, mixed] = [5, 6, 4, 3].map(|n| self.one_in(n));
        for router in 0..self.routers.len() {
            let mut config = self.routers[router].config.clone();
            config.priority = self.below(2) as u8;
            for port in &mut config.ports {
                port.cost = 1 + self.below(3) as u16;
                port.max_boxes = NonZeroUsize::new(self.below(3)).filter(|_| budgets);
            }
            if cramped {
                config.max_boxes = NonZeroUsize::new(1 + self.below(8)).unwrap();
            }
            if mixed {
                let numbers = [&[0, 1][..], &[1, 0], &[0], &[1]][self.below(4)];
                config.channels = numbers.iter().copied().map(channel_config).collect();
            }
            let port = Port(self.below(config.ports.len()) as u8);
            self.routers[router].config = config;
            if standing && self.one_in(2) {
                let region = self.any_region();
                self.add_interest(router, port, region);
            }
        }
        !budgets && !cramped
    }

    /// The channels that some router carries.
    pub fn channels(&self) -> std::ops::Range<u8> {
        let mut carried = self.routers.iter().flat_map(|router| &router.config.channels);
        0..1 + u8::from(carried.any(|channel| channel.name == "c1"))
    }

    /// Adds subscribers on any links.
    pub fn populate(&mut self, hosts: usize) {
        for _ in 0..hosts {
            let (link, wish) = (self.below(self.links.len()), self.any_wish());
            let host = self.add_host(link);
            self.hosts[host].channel = u8::from(self.one_in(3)) % self.channels().end;
            self.subscribe(host, wish);
        }
    }

    /// Makes every link lose this share of its messages, and duplicate and reorder them too.
    pub fn set_loss(&mut self, loss: f64) {
        for link in &mut self.links {
            (link.loss, link.duplication) = (loss, loss / 2.0);
            link.jitter = ms(100).mul_f64(loss);
        }
    }
}
