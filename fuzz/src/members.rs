//! A member that sends and subscribes, and hears whatever the input says.

use std::cell::Cell;
use std::time::{Duration, Instant};

use afsp_proto::host::{Channel, Host};
use afsp_proto::member::control::{Control, Report};
use afsp_proto::member::{
    Class, Context, Delivery, Member, MemberId, ObjectId, Outgoing, Settings, Transport,
};
use afsp_proto::{Auth, NodeId};

const OWN: MemberId = MemberId(1);

/// Counts the bytes that are sent.
struct Wire(Cell<usize>);

impl Transport for Wire {
    fn send(&self, datagram: &[u8]) -> std::io::Result<()> {
        assert!(datagram.len() <= 1232);
        self.0.update(|bytes| bytes + datagram.len());
        Ok(())
    }

    fn join(&self) -> std::io::Result<()> {
        Ok(())
    }

    fn leave(&self) {}
}

/// A piece inside headers that are right, which chance would hardly find.
fn datagram(kind: u8, piece: &[u8]) -> Vec<u8> {
    let record =
        |tag: [u8; 2], body: &[u8]| [&tag, &(4 + body.len() as u16).to_be_bytes(), body].concat();
    let mut header =
        Control::Report(Report::default()).write(MemberId(2), (kind == 0).then_some(OWN));
    header.truncate(32);
    if kind < 2 {
        return [header, record([4, 0], piece)].concat();
    }
    let Some((&[shape, id, sequence, cut], rest)) = piece.split_first_chunk() else {
        return piece.into();
    };
    (header[1], header[4], header[15], header[23]) = (1 + shape % 4, 0, id % 4, sequence);
    let (tracking, rest) = rest.split_at(rest.len().min(usize::from(cut % 8)));
    let (more, rest) = rest.split_at(rest.len().min(usize::from(cut / 8)));
    let tags = [2 + (shape >> 2 & 1), if shape % 4 < 2 { 5 } else { 4 }];
    let body = if shape & 8 == 0 { rest } else { &[0; 1024] };
    [
        header,
        record([1, 0], &[]),
        record([3, tags[0]], tracking),
        record([3, tags[1]], more),
        record([3, 0], body),
    ]
    .concat()
}

pub fn run(input: &[u8]) {
    let (mut now, wire) = (Instant::now(), &Wire(Cell::new(0)));
    let channel =
        Channel { address: ([239, 1, 2, 3], 1).into(), space: crate::texts::OBJECTS.clone() };
    let (source, host) = (channel.address, &mut Host::new(NodeId(1), Auth::None));
    let mut member =
        Member::new(now, channel, OWN, Settings { longest: 1232, ..Settings::default() }).unwrap();
    member.publish(Class(1), Context { now, host, transport: wire }).unwrap();
    member.subscribe(Class::ANY, None, Context { now, host, transport: wire }).unwrap();
    for (choice, piece) in crate::pieces(input) {
        now += Duration::from_millis(u64::from(choice >> 3).pow(3) / 4);
        let (payload, object) = (piece.repeat(9), ObjectId(1 + piece.len() as u64 % 4));
        let interaction = Outgoing::interaction(Class(1), &payload).delivery(Delivery::Reliable);
        let state =
            Outgoing::update(Class(1), object, &payload).delivery(Delivery::StateConsistent);
        match choice & 7 {
            kind @ 0..3 => member.receive(now, source, &datagram(kind, piece), wire),
            3 => _ = member.send(now, interaction, wire),
            4 => _ = member.send(now, interaction.to(MemberId(2)), wire),
            5 => _ = member.send(now, state, wire),
            6 => _ = member.remove(now, object, wire),
            _ => member.set_reliable(now, None, piece.is_empty(), wire),
        }
        let settles = (0..1000).any(|_| {
            member.transmit(now, wire).unwrap();
            member.deadline().is_none_or(|due| due > now)
        });
        assert!(settles, "a driver would spin");
        while member.next_event().is_some() {}
    }
    assert!(wire.0.get() < 1_000_000 + 2000 * input.len(), "it floods");
}
