//! The test vectors of `docs/reference/afsp.md`, read from the document itself.

use std::fmt::Debug;
use std::net::SocketAddr;

use interest::{Bound, Fingerprint, Hyperbox};

use super::facts::*;
use super::message::{Ack, Chunk, Digest, Hop, Kind, Message, Stamp};
use super::transaction::{Operation, SetId, SetKind};
use super::{Malformed, Wire, object};
use crate::delta::Delta;
use crate::host::Statistics;
use crate::router::LinkFigures;
use crate::session::Outbox;
use crate::{Auth, Keys, NodeId, Port, Reason, Refusal, Rejection, Role, Service};

const DOCUMENT: &str = include_str!("../../../docs/reference/afsp.md");
const HOST: NodeId = NodeId(0x1111_1111_1111_1111);
const ROUTER: NodeId = NodeId(0x2222_2222_2222_2222);

/// The text of the fenced block that opens with `label`.
fn block(label: &str) -> &'static str {
    let (_, rest) = DOCUMENT.split_once(&format!("```{label}\n")).expect(label);
    rest.split_once("```").unwrap().0
}

fn vector(name: &str) -> Vec<u8> {
    let lines = block(&format!("text {name}")).lines();
    let digits = lines.flat_map(|line| line.split('#').next().unwrap().split_whitespace());
    hex::decode(digits.collect::<String>()).unwrap()
}

fn channel() -> SocketAddr {
    "239.1.2.3:3000".parse().unwrap()
}

fn from_host(kind: Kind, counter: Option<u64>) -> Message {
    let address = "192.0.2.1:40000".parse().unwrap();
    let hop =
        Hop { node: HOST, role: Role::Host, port: Port(0), mac: [0; 6], address, has_v4: true };
    let stamp = |counter| Stamp { from: 1, to: 7, counter, receiver: (ROUTER, Port(3)) };
    Message::new(kind, hop, counter.map(stamp))
}

fn check_message(name: &str, message: &Message, auth: &Auth) {
    assert_eq!(hex::encode(message.seal(auth.signing(Role::Host))), hex::encode(vector(name)));
    assert_eq!(Message::open(&vector(name), auth).unwrap().0, *message);
}

#[test]
fn messages() {
    let auth = Auth::Keys(Keys::parse(block("toml")).unwrap());
    let sync = Message {
        ack: Some(Ack { next: 2, later: 0b10 }),
        chunk: Some(Chunk { sequence: 0, last: true, bytes: vector("subscription") }),
        digest: Some(Digest { chunks: 1, sum: u64::from_bytes(&vector("digest")).unwrap() }),
        ..from_host(Kind::Sync, Some(2))
    };
    check_message("hello", &from_host(Kind::Hello, None), &Auth::None);
    check_message("sync", &sync, &auth);
    check_message("bye", &from_host(Kind::Bye, Some(3)), &auth);
}

/// The outbox's next transaction is the vector, which decodes to operations that say the same.
fn check_transaction(name: &str, outbox: &mut Outbox) {
    assert_eq!(hex::encode(outbox.transaction()), hex::encode(vector(name)));
    let mut again = Vec::new();
    Operation::get_all(&vector(name)).unwrap().iter().for_each(|step| step.put(&mut again));
    assert_eq!(again, vector(name));
}

#[test]
fn transactions_and_their_digest() {
    let [request, exclusion] =
        [SetKind::REQUEST, SetKind::EXCLUSION].map(|kind| SetId::new(channel(), kind));
    let wanted = Hyperbox::new([Bound::new(0, 1, 1), Bound::new(5, 2, u64::MAX)]);
    let unwanted = Hyperbox::new([Bound::new(1, 26, 26)]);
    let just = |member: &Hyperbox| [member.clone()].into_iter().collect();
    let (fingerprint, space) = (Fingerprint(0x0123_4567_89ab_cdef), "demo".into());
    let (name, editions) = Default::default();
    let carries = Carries { fingerprint, forwarders: 0, forwarding: false, space, name, editions };

    let mut outbox = Outbox::default();
    outbox.state(&channel(), Some(&carries));
    outbox.state(&channel(), Some(&Generation(1)));
    outbox.change(request, Delta { added: just(&wanted), ..Delta::default() });
    outbox.change(exclusion, Delta { added: just(&unwanted), ..Delta::default() });
    check_transaction("subscription", &mut outbox);
    assert_eq!(outbox.digest().to_bytes(), vector("digest"));

    outbox.state::<Carries>(&channel(), None);
    outbox.state::<Generation>(&channel(), None);
    outbox.clear(exclusion);
    outbox.change(request, Delta { removed: just(&wanted), ..Delta::default() });
    check_transaction("withdrawal", &mut outbox);
    assert_eq!(outbox.digest(), 0);
}

fn check_fact<F: Fact + Debug + PartialEq>(subject: F::Subject, fact: F) {
    let id = F::id(&subject);
    let mut operations = Operation::get_all(&vector("facts")).unwrap().into_iter();
    let value = operations.find_map(|operation| match operation {
        Operation::State(other, value) if other == id => Some(value),
        _ => None,
    });
    let mut own = fact.to_bytes();
    id.pad(&mut own);
    assert_eq!(value.as_ref(), Some(&own), "{fact:?}");
    assert_eq!(F::from_bytes(&value.unwrap()), Ok(fact));
}

#[test]
fn facts() {
    let id = ServiceId(HOST, 1);
    let service = Service { qualifier: "map".into(), contact: "c".into(), status: "up".into() };
    let neighbours = vec![(NodeId(0x3333_3333_3333_3333), Port(1))];
    let links = vec![Adjacency { port: Port(3), cost: 10, neighbours }];
    let channels = vec![channel(), "[ff15::1]:3000".parse().unwrap()];
    let refusal = Refusal { reason: Reason::Region, text: "no".into() };
    check_fact((), About { name: "r1".into(), qualifier: "blue".into(), is_end_host: false });
    check_fact(channel(), InForce(1));
    check_fact(channel(), Refused { generation: 2, refusal });
    check_fact(channel(), Response { generation: 1, listed: true });
    check_fact(
        ROUTER,
        LinkState { sequence: 2, priority: 128, name: "r1".into(), channels, links },
    );
    check_fact(channel(), Agreed(0xfedc_ba98_7654_3210));
    check_fact(id, service.clone());
    check_fact(2, Query("map".into()));
    check_fact(ROUTER, Directory { sequence: 1, services: vec![(id, service)] });
    check_fact(channel(), Marking { version: 3, is_on: true, by: "r1".into() });
    check_fact(channel(), Audience { hosts: true, router: false, subscribers: vec![HOST] });
    check_fact((), Stated { is_final: true });
    check_fact(channel(), Cover(Hyperbox::new([Bound::new(0, 1, 9)])));
    check_fact(channel(), LocalAddress("255.255.255.255:3001".parse().unwrap()));
    check_fact(channel(), Remembers(5));
    check_fact(channel(), Inherits(6));
    check_fact((channel(), 2), Outdated(vec![0x0123_4567_89ab_cdef]));
    check_fact(channel(), Watch(2));
    let statistics = Statistics { lost: 1, repairs: 3, degraded: 8, ..Statistics::default() };
    check_fact(channel(), Totals { series: 9, statistics });
    let figures = LinkFigures {
        interface: "wan0".into(),
        milliseconds: 10_000,
        sent_bytes: 1,
        received_bytes: 2,
        offered_bytes: 4,
        saved_bytes: 3,
        lost_packets: 5,
        round_trip_us: 40_000,
        is_link: true,
        path_loss_ppm: 6,
    };
    let answers = vec![((channel(), Port(3)), figures)];
    check_fact(ROUTER, Survey { sequence: 7, asked: vec![channel()], answers });
}

#[test]
fn the_longest_message_is_accepted() {
    let auth = Auth::Keys(Keys::parse(block("toml")).unwrap());
    let (mut message, key) = Message::open(&vector("sync"), &auth).unwrap();
    message.hop.address = "[2001:db8::1]:40000".parse().unwrap();
    message.chunk.as_mut().unwrap().bytes = vec![0; super::message::MAX_CHUNK];
    assert_eq!(Message::open(&message.seal(key), &auth).unwrap().0, message);
}

#[test]
fn what_is_unknown_is_skipped_only_where_the_rules_say() {
    let hello_with = |class, length| {
        let mut bytes = vector("hello");
        object::put(&mut bytes, class, 1, |body| body.extend(vec![0; length]));
        let length = (bytes.len() as u16).to_be_bytes();
        bytes[2..4].copy_from_slice(&length);
        Message::open(&bytes, &Auth::None).map(|(message, _)| message)
    };
    assert_eq!(hello_with(128, 8), Ok(from_host(Kind::Hello, None)));
    assert_eq!(hello_with(127, 8), Err(Rejection::Malformed));
    assert_eq!(hello_with(128, 1200), Err(Rejection::Malformed));
    assert_eq!(Message::open(&[2, 1, 0, 4], &Auth::None).err(), Some(Rejection::Version));
    assert_eq!(Operation::get_all(&[0, 4, 128, 1]), Ok(Vec::new()));
    assert_eq!(Operation::get_all(&[0, 4, 127, 1]), Err(Malformed));
}
