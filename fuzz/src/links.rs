//! One end of a link, whose other end sends whatever the input says.

use std::time::{Duration, Instant};

use link::{MAX_MESSAGE, MAX_PACKET, Message, Session};

pub fn run(input: &[u8]) {
    let (mut now, mut packet) = (Instant::now(), Vec::new());
    let mut session = Session::new(now);
    for (choice, piece) in crate::pieces(input) {
        now += Duration::from_millis(u64::from(choice >> 3).pow(2));
        let message = || Message::new(piece.repeat(9), &[]);
        match choice & 7 {
            0 => session.send(now, message(), piece.first().map(|subject| (*subject).into())),
            1 => session.send_reliable(0, message(), None),
            2 => session.send_reliable(1, message(), Some(now + Duration::from_millis(100))),
            _ => {
                _ = session.receive(now, piece, |_, message| assert!(message.len() <= MAX_MESSAGE))
            }
        }
        while session.transmit(now, &mut packet) {
            assert!(packet.len() <= MAX_PACKET);
        }
        assert!(session.deadline(now) > now);
    }
}
