//! PDUs that refer to each other, laid out by IEEE 1278.1. No two have the same bytes.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::Result;
use testbed::{CHANNEL, Network};

/// A site and an entity. The application is 1.
pub type Id = (u16, u16);

#[derive(Clone)]
pub struct Pdu(pub Vec<u8>);

impl AsRef<[u8]> for Pdu {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// A point that is so many kilometres along x from the coast of California.
pub fn place(km: f64) -> [f64; 3] {
    [-2.8e6 + km * 1e3, -4.3e6, 3.7e6]
}

impl Pdu {
    pub fn new(kind: u8, length: u16, from: Id) -> Self {
        static TIMESTAMP: AtomicU32 = AtomicU32::new(0);
        let time = TIMESTAMP.fetch_add(1, Ordering::Relaxed).to_be_bytes();
        let blank = Self(vec![0; length.into()]).with(0, [7, 1, kind]).with(4, time);
        blank.with(8, length.to_be_bytes()).with_id(12, from)
    }

    pub fn with(mut self, offset: usize, bytes: impl AsRef<[u8]>) -> Self {
        self.0[offset..][..bytes.as_ref().len()].copy_from_slice(bytes.as_ref());
        self
    }

    pub fn with_id(self, offset: usize, (site, entity): Id) -> Self {
        self.with(offset, [site, 1, entity].map(u16::to_be_bytes).as_flattened())
    }

    pub fn at(self, offset: usize, km: f64) -> Self {
        self.with(offset, place(km).map(f64::to_be_bytes).as_flattened())
    }

    /// Of a friendly land platform.
    pub fn state(id: Id, km: f64) -> Self {
        Self::new(1, 144, id).with(18, [1, 0, 1, 1]).at(48, km)
    }

    pub fn update(id: Id, km: f64) -> Self {
        Self::new(67, 72, id).at(32, km)
    }

    pub fn fire(shooter: Id, target: Id, munition: Id, km: f64) -> Self {
        Self::new(2, 96, shooter).with_id(18, target).with_id(24, munition).at(40, km)
    }

    pub fn detonation(shooter: Id, target: Id, km: f64) -> Self {
        Self::new(3, 104, shooter).with_id(18, target).at(48, km)
    }

    pub fn data(from: Id, to: Id) -> Self {
        Self::new(20, 40, from).with_id(18, to)
    }

    pub fn emission(id: Id) -> Self {
        Self::new(23, 28, id)
    }

    /// With a bandwidth of 25 kHz.
    pub fn transmitter(id: Id, radio: u16, hertz: u64) -> Self {
        let pdu = Self::new(25, 104, id).with(18, radio.to_be_bytes());
        pdu.with(72, hertz.to_be_bytes()).with(80, 25e3_f32.to_be_bytes())
    }

    /// 20 ms of voice, at 8 kB a second.
    pub fn signal(id: Id, radio: u16) -> Self {
        Self::new(26, 192, id).with(18, radio.to_be_bytes())
    }

    /// An Environmental Process of some points.
    pub fn route(points: &[f64]) -> Self {
        let blank =
            Self::new(41, 32 + 32 * points.len() as u16, (9, 9)).with(29, [points.len() as u8]);
        (32..).step_by(32).zip(points).fold(blank, |pdu, (offset, &km)| {
            pdu.with(offset, [0, 0x0a, 0, 0, 1, 0]).at(offset + 8, km)
        })
    }

    pub fn and(mut self, next: Self) -> Self {
        self.0.extend(next.0);
        self
    }
}

/// Writes a capture with a datagram of the channel for each payload, and gives its path.
pub fn write_capture(
    network: &Network,
    payloads: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Result<String> {
    let file = network.write_file("written.pcapng", "")?;
    let mut writer = capture::Writer::new(std::fs::File::create(&file)?)?;
    let (source, destination, time) = ("10.0.1.2:9".parse()?, CHANNEL.into(), Duration::ZERO);
    for payload in payloads.into_iter().map(|it| it.as_ref().to_vec()) {
        let fragmented = false;
        writer.write(&capture::Datagram {
            time,
            source,
            destination,
            ttl: 9,
            payload,
            fragmented,
        })?;
    }
    Ok(file.display().to_string())
}
