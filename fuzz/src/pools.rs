//! What a pool's worker and host read, from the exercise and from the pool's channel.

use std::time::Duration;

use afsp_pool::Coordinates;
use afsp_pool::internals::{Scene, Shards, View, Viewer, WorkerCore, WorkerSettings};

/// No position in a frame is NaN, and what a worker sends can be read.
pub fn run(input: &[u8]) {
    let mut now = Duration::from_secs(1);
    let mut worker = WorkerCore::new(Duration::ZERO, 1, WorkerSettings::default());
    let (mut host, mut reader) = (Viewer::default(), Viewer::default());
    worker.advance(now, Duration::ZERO);
    let mut pieces = crate::pieces(input).take(16);
    while let Some((choice, piece)) = pieces.next() {
        now += Duration::from_millis(u64::from(choice >> 3) * 20);
        // A hello is longer than a piece.
        let more = if choice & 4 == 0 { None } else { pieces.next() };
        let datagram = [piece, more.unwrap_or_default().1].concat();
        match u32::from(choice & 3) {
            0 => worker.store.receive(now, &datagram, Shards::ALL, |_| true, |_| {}),
            peer => {
                worker.receive(now, 1 + peer, &datagram);
                host.receive(now, 1 + peer, &datagram);
            }
        }
        worker.advance(now, Duration::ZERO);
        worker.outbox.drain(..).for_each(|(_, datagram)| reader.receive(now, 1, &datagram));
    }
    assert_eq!(reader.counters.pool_unreadable, 0);
    let (view, mut scene) =
        (View { coordinates: Coordinates::Utm, ..View::default() }, Scene::default());
    let _ = (host.troubles(9), host.begin(now, &view), worker.status());
    worker.store.step(now, &view, Shards::ALL, usize::MAX, &mut scene);
    assert!(scene.entities.iter().flat_map(|it| it.position).all(f64::is_finite));
}
