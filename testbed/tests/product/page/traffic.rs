//! Entities at known places.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use map_3d::{Ellipsoid, geodetic2ecef};
use testbed::{CHANNEL, Node};

pub fn earth_centred([longitude, latitude]: [f64; 2]) -> [f64; 3] {
    geodetic2ecef(latitude.to_radians(), longitude.to_radians(), 0.0, Ellipsoid::WGS84).into()
}

/// An Entity State of 1:1:`entity` at a longitude and latitude. Its marking looks like markup.
pub fn entity_at(entity: u16, force: u8, place: [f64; 2]) -> Vec<u8> {
    let mut pdu = vec![0; 144];
    (pdu[0], pdu[1], pdu[2], pdu[9], pdu[13], pdu[15], pdu[18]) = (7, 1, 1, 144, 1, 1, force);
    pdu[16..18].copy_from_slice(&entity.to_be_bytes());
    pdu[48..72].copy_from_slice(earth_centred(place).map(f64::to_be_bytes).as_flattened());
    let marking = format!("<b>{entity}");
    pdu[129..][..marking.len()].copy_from_slice(marking.as_bytes());
    pdu
}

/// Sends the same packets every half second, until it is dropped.
pub struct Beacon {
    _stop: mpsc::Sender<()>,
}

impl Beacon {
    pub fn start(host: Node, packets: &[&Vec<u8>]) -> Result<Self> {
        let (sender, (stop, stopped)) = (host.sender(CHANNEL)?, mpsc::channel());
        let packets = Vec::from_iter(packets.iter().copied().cloned());
        thread::spawn(move || {
            while stopped.recv_timeout(Duration::from_millis(500)) == Err(RecvTimeoutError::Timeout)
            {
                // The network may have gone first.
                let _ = sender.send_all(&packets);
            }
        });
        Ok(Self { _stop: stop })
    }
}
