//! A host's thread, which makes frames with an embedded worker or has a pool make them.

use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use afsp::Error;

use super::channel::Channel;
use super::exercise::Exercise;
use super::host::{Event, Picture, Shared};
use super::{TICK, lock};
use crate::frame::{Contacts, Scene, Store, View};
use crate::protocol::{EVERYONE, Load, Shards, Viewer};
use crate::{Counters, Options};

pub struct Source {
    exercise: Exercise,
    /// With a pool it stays empty, and only counts.
    store: Store,
    shared: Arc<Shared>,
    start: Instant,
    next_frame: Duration,
}

impl Source {
    /// Joins the channels, and gives what the thread runs.
    pub fn open(options: Options, shared: Arc<Shared>) -> Result<impl FnOnce() + Send, Error> {
        let mut exercise = Exercise::join(&options)?;
        exercise.subscribe_host(options.pool.is_none())?;
        let pool = options.pool.map(|(name, channel)| Channel::join(&name, channel)).transpose()?;
        let (store, start) = (Store::new(options.worker.timing), Instant::now());
        let source = Self { exercise, store, shared, start, next_frame: Duration::ZERO };
        Ok(move || match pool {
            Some(channel) => source.run_with_pool(channel),
            None => source.run_embedded(options.worker.limit),
        })
    }

    fn run_embedded(mut self, limit: usize) {
        let (mut load, mut scene) = (Load::new(Duration::ZERO, limit), Scene::default());
        while !lock(&self.shared.state).is_closed {
            thread::sleep(self.pause());
            let now = self.start.elapsed();
            let view = self.read(now);
            self.store.expire(now);
            if let Some(view) = view {
                self.store.step(now, &view, Shards::ALL, load.budget, &mut scene);
                let trouble =
                    "overloaded: the furthest entities are shed. A pool can share the work";
                let troubles = Vec::from_iter((scene.shed > 0).then(|| trouble.into()));
                let entities = scene.entities[..].into();
                let picture = Picture { entities, shed: scene.shed, is_complete: true };
                self.publish(
                    picture,
                    Contacts::default(),
                    self.counters(self.store.counters),
                    troubles,
                );
            }
            load.record(now, self.start.elapsed() - now, scene.entities.len(), None);
        }
    }

    fn run_with_pool(mut self, mut channel: Channel) {
        let (mut viewer, mut is_awaited) = (Viewer::default(), false);
        while !lock(&self.shared.state).is_closed {
            let messages = channel.messages(self.pause());
            let now = self.start.elapsed();
            messages.for_each(|(from, datagram)| viewer.receive(now, from, &datagram));
            let (view, is_complete) = (self.read(now), viewer.is_complete());
            if is_awaited && (is_complete || view.is_some()) {
                is_awaited = false;
                let shed = viewer.shed();
                viewer.counters.frames += 1;
                viewer.counters.overloaded_frames += u64::from(shed > 0);
                viewer.counters.incomplete_frames += u64::from(!is_complete);
                let mut counters = self.counters(viewer.counters);
                channel.count(&mut counters);
                let mut troubles = viewer.troubles(channel.id());
                troubles.extend(channel.trouble());
                let picture = Picture { entities: viewer.entities[..].into(), shed, is_complete };
                self.publish(picture, std::mem::take(&mut viewer.contacts), counters, troubles);
            }
            if let Some(view) = view {
                channel.send(EVERYONE, &viewer.begin(now, &view));
                is_awaited = true;
            }
        }
    }

    fn pause(&self) -> Duration {
        self.next_frame.saturating_sub(self.start.elapsed()).min(TICK)
    }

    /// Takes in the PDUs that have come, and gives the host's view if a frame is due.
    fn read(&mut self, now: Duration) -> Option<View> {
        let event = |pdu: &[u8]| lock(&self.shared.state).push(Event::Pdu(pdu.into()));
        self.exercise.read(now, &mut self.store, event);
        let view = (now >= self.next_frame).then(|| lock(&self.shared.state).view.clone())?;
        // Frames that it is too late for are skipped.
        self.next_frame = (self.next_frame + view.period()).max(now + view.period() / 2);
        Some(view)
    }

    fn counters(&self, others: Counters) -> Counters {
        let Counters { datagrams, truncated, .. } = self.store.counters;
        let mut counters = Counters { datagrams, truncated, ..others };
        self.exercise.count(&mut counters);
        counters
    }

    fn publish(
        &self,
        picture: Picture,
        contacts: Contacts,
        counters: Counters,
        mut troubles: Vec<String>,
    ) {
        troubles.extend(self.exercise.trouble().into_iter().chain(counters.overrun_trouble()));
        self.shared.publish(picture, contacts, counters, troubles);
    }
}

impl Drop for Source {
    /// Also after a panic, so that nobody waits for ever.
    fn drop(&mut self) {
        self.shared.close();
    }
}
