//! A router with a neighbour on each of two links, who state whatever the input says.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use afsp_proto::router::{ChannelConfig, Config, Mode, PortConfig, Router};
use afsp_proto::{Attachment, Auth, NodeId, Port};
use interest::Cost;

use crate::texts::DIS;

const ROUTER: u64 = 9;
/// 239.1.2.3:3000, as it is on the wire.
const CHANNEL: [u8; 8] = [0, 1, 0x0b, 0xb8, 239, 1, 2, 3];

fn object(class: u8, kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let mut body = parts.concat();
    body.resize(body.len().next_multiple_of(4), 0);
    [&(body.len() as u16 + 4).to_be_bytes()[..], &[class, kind], &body].concat()
}

struct Neighbour {
    port: u8,
    is_router: bool,
    /// Its transactions so far.
    sent: u64,
}

impl Neighbour {
    fn address(&self) -> SocketAddr {
        ([10, 0, self.port, 2], 3455).into()
    }

    /// The router numbers its sessions in the order of the ports, so the first message opens one.
    fn sync(&mut self, transaction: &[u8]) -> Vec<u8> {
        let (node, session) = (u64::from(self.port) + 1, u64::from(self.port) + 1);
        let role = [1 + u8::from(self.is_router), 0];
        let hop = object(
            1,
            1,
            &[&node.to_be_bytes(), &role, &[2; 6], &[0, 1, 0x0d, 0x7f, 10, 0, self.port, 2]],
        );
        let stamp = [1, session, self.sent + 1, ROUTER].map(u64::to_be_bytes).concat();
        let length = (transaction.len() as u16).to_be_bytes();
        let data = object(4, 1, &[&self.sent.to_be_bytes(), &[1], &length, transaction]);
        let objects = [hop, object(2, 1, &[&stamp, &[self.port]]), data].concat();
        self.sent += 1;
        [&[1, 2][..], &(objects.len() as u16 + 4).to_be_bytes(), &objects].concat()
    }
}

fn router(mode: Mode, now: Instant) -> Router {
    let port =
        |name: &str| PortConfig { name: name.into(), cost: 1, max_boxes: NonZeroUsize::new(2) };
    let channel = ChannelConfig {
        name: "exercise".into(),
        address: ([239, 1, 2, 3], 3000).into(),
        space: DIS.clone(),
        cost: Cost::Volume,
        interests: Vec::new(),
        marking: false,
        local_addresses: Default::default(),
    };
    let config = Config {
        name: "r".into(),
        qualifier: String::new(),
        priority: 1,
        max_boxes: NonZeroUsize::MIN.saturating_add(5),
        mode,
        auth: Auth::None,
        ports: vec![port("a"), port("b")],
        channels: vec![channel],
    };
    let mut router = Router::new(NodeId(ROUTER), config).expect("the config is sound");
    router.remember(afsp_proto::ChannelId(0), 1);
    for port in 0..2 {
        let v4 = Some(([10, 0, port, 1], 3455).into());
        router.attach(now, Port(port), Some(Attachment { v4, v6: None, mac: [4; 6] }));
    }
    router
}

pub fn run(input: &[u8]) {
    let (Some((&cast, input)), mut now) = (input.split_first(), Instant::now()) else { return };
    let mut router =
        router([Mode::Router, Mode::FilterOnly, Mode::Host][usize::from(cast >> 2) % 3], now);
    let mut neighbours =
        [0, 1].map(|port| Neighbour { port, is_router: cast >> port & 1 != 0, sent: 0 });
    now += Duration::from_millis(1500);
    let carries = object(19, 2, &[&[0, 8], &CHANNEL, &DIS.fingerprint().0.to_be_bytes(), &[0; 7]]);
    for neighbour in &mut neighbours {
        let opened = router.receive(
            now,
            Port(neighbour.port),
            neighbour.address(),
            &neighbour.sync(&carries),
        );
        opened.expect("the first message is sound");
    }

    for (choice, piece) in crate::pieces(input) {
        let neighbour = &mut neighbours[usize::from(choice & 1)];
        let kind = (choice >> 4) + 16 * (cast >> 7);
        // Most of the framing is given, so that the effort goes into what is framed.
        let message = match choice >> 1 & 7 {
            0 => piece.to_vec(),
            1 => neighbour.sync(piece),
            2 => neighbour.sync(&object(19, kind, &[piece])),
            3 => neighbour.sync(&object(19, kind, &[&[0, 8], &CHANNEL, piece])),
            4 => neighbour.sync(&object(20, kind, &[&[0, 8], &CHANNEL])),
            class => neighbour.sync(&object(11 + class, kind, &[&CHANNEL, piece])),
        };
        let _ = router.receive(now, Port(neighbour.port), neighbour.address(), &message);
        now += Duration::from_millis(60);
        for _ in 0..2 {
            let output = router.advance(now);
            output.updates.iter().for_each(|it| router.installed(it.channel, it.epoch));
            output.jobs.into_iter().for_each(|job| router.finish(job.run()));
        }
    }
    let _ = (router.filters(4).run(), router.neighbours(now), router.summary());
}
