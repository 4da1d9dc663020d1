//! Picking one packet out of a capture by its number.

use std::io::Read;

use crate::decode::{Decoder, Skip};
use crate::file::{CaptureFile, FileItem};
use crate::{Datagram, Envelope, Error};

/// The packet `number`, counting all packets from 1, with the whole datagram that it is part of.
/// Of a tunnel's packet, it gives the one inside.
///
/// # Errors
///
/// If the capture cannot be read that far, or the packet is not part of a UDP datagram.
pub fn find(input: impl Read, number: u64) -> Result<(Envelope, Datagram), Error> {
    let (mut file, mut decoder) = (CaptureFile::new(input)?, Decoder::default());
    // The fragment whose datagram is yet to be completed.
    let (mut frames, mut sought) = (0, None);
    let refuse = |problem| Err(Error::Frame { number, problem });
    loop {
        let frame = match file.next_record()? {
            FileItem::Frame(frame) => frame,
            FileItem::Other => continue,
            _ if sought.is_some() => return refuse("is a fragment, and the others are missing"),
            FileItem::End | FileItem::CutOff => return Err(Error::NoFrame { number, frames }),
        };
        frames += 1;
        let (decoded, layers) = (decoder.decode(&frame), &decoder.layers);
        let place = sought.and_then(|(_, id)| layers.iter().position(|layer| layer.1 == id));
        if frames == number || place.is_some_and(|place| place + 1 < layers.len()) {
            sought = layers.last().copied();
        } else if place.is_none() {
            continue;
        }
        match (decoded, sought) {
            (Ok(datagram), Some((envelope, _))) => return Ok((envelope, datagram)),
            (Err(Skip::Pending), _) => {}
            (Err(Skip::NotUdp), _) => return refuse("is not UDP"),
            (Err(Skip::LinkType(_)), _) => return refuse("has a link type that cannot be read"),
            _ if frame.snapped => {
                return refuse("was cut short by the snap length; capture with `-s 0`");
            }
            _ => return refuse("is malformed"),
        }
    }
}
