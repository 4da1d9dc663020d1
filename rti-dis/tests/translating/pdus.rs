//! PDUs, laid out here without the translator's code.

use map_3d::{Ellipsoid, geodetic2ecef};

/// A second of a time stamp, to the nearest even number.
pub const SECOND: u32 = 1_193_046;
pub const DEACTIVATED: u32 = 1 << 23;
/// A tank of the United States.
pub const TANK: [u8; 8] = [1, 1, 0, 225, 1, 1, 3, 0];

pub fn place(latitude: f64, longitude: f64) -> Vec<u8> {
    let (x, y, z) =
        geodetic2ecef(latitude.to_radians(), longitude.to_radians(), 0.0, Ellipsoid::WGS84);
    [x, y, z].map(f64::to_be_bytes).concat()
}

pub fn floats(values: &[f32]) -> Vec<u8> {
    values.iter().flat_map(|it| it.to_be_bytes()).collect()
}

/// That of an entity of site 1 and application 2.
pub fn id(entity: u8) -> [u8; 6] {
    [0, 1, 0, 2, 0, entity]
}

pub fn pdu(kind: u8, family: u8, stamp: u32, body: &[&[u8]]) -> Vec<u8> {
    let body = body.concat();
    let length = (12 + body.len() as u16).to_be_bytes();
    [&[7, 1, kind, family][..], &stamp.to_be_bytes(), &length, &[0, 0], &body].concat()
}

pub fn with(mut pdu: Vec<u8>, offset: usize, bytes: &[u8]) -> Vec<u8> {
    pdu[offset..][..bytes.len()].copy_from_slice(bytes);
    pdu
}

pub fn appearance(pdu: &[u8]) -> u32 {
    u32::from_be_bytes(pdu[84..88].try_into().unwrap())
}

pub fn stamp(pdu: &[u8]) -> u32 {
    u32::from_be_bytes(pdu[4..8].try_into().unwrap())
}

/// A turret at an azimuth.
pub fn turret(azimuth: f32) -> Vec<u8> {
    [&[0, 3, 0, 0, 0, 0, 0x10, 0x0b][..], &floats(&[azimuth, 0.0])].concat()
}

/// A tank with a turret, at 1 m/s, with algorithm 2.
pub fn entity_state(entity: u8, stamp: u32, place: &[u8]) -> Vec<u8> {
    let (velocity, angles) = (floats(&[1.0, 0.0, 0.0]), floats(&[0.5, 0.25, -1.0]));
    let rest: [&[u8]; 6] = [&[0; 4], &[2], &[0; 39], b"\x01A-1 (x)\0\0\0\0", &[0; 4], &turret(0.5)];
    pdu(
        1,
        1,
        stamp,
        &[&id(entity), &[1, 1], &TANK, &TANK, &velocity, place, &angles, &rest.concat()],
    )
}

const MUNITION: [u8; 16] = [2, 2, 0, 225, 2, 13, 1, 0, 3, 232, 3, 233, 0, 1, 0, 6];

/// Entity 1 fires the munition 3 at entity 2.
pub fn fire(event: u8, place: &[u8]) -> Vec<u8> {
    let ids = [1, 2, 3, event].map(id).concat();
    pdu(2, 2, SECOND, &[&ids, &[0, 0, 0, 9], place, &MUNITION, &floats(&[1.0, 2.0, 3.0, 900.0])])
}

/// One of each sort that is an interaction in HLA.
pub fn events() -> Vec<Vec<u8>> {
    let (here, vector, time) =
        (place(36.0, -122.0), floats(&[1.0, 2.0, 3.0]), [0, 7, 1, 2, 3, 4, 5, 6]);
    let ids = [1, 2, 3, 4].map(id).concat();
    let signal = |scheme: [u8; 4], rate: u32, bits: u8, samples: u8, data: &[u8]| {
        pdu(
            26,
            4,
            SECOND,
            &[&id(1), &[0, 5], &scheme, &rate.to_be_bytes(), &[0, bits, 0, samples], data],
        )
    };
    vec![
        fire(4, &here),
        pdu(3, 2, SECOND, &[&ids, &vector, &here, &MUNITION, &vector, &[1, 1, 0, 0], &turret(2.0)]),
        pdu(4, 1, SECOND, &[&ids[..12], &id(5), &[1, 0], &vector, &floats(&[6e4]), &vector]),
        pdu(13, 5, SECOND, &[&ids[..12], &time, &time, &[0, 0, 0, 7]]),
        pdu(14, 5, SECOND, &[&ids[..12], &time, &[2, 3, 0, 0], &[0, 0, 0, 8]]),
        signal([0x00, 1, 0, 0], 8000, 40, 5, b"voice\0\0\0"),
        signal([0x40, 2, 0, 100], 2400, 27, 0, &[1, 2, 3, 0xe0]),
        signal([0x80, 0, 0, 0], 9600, 64, 0, b"\0\0\0\x07data"),
        signal([0xc0, 0, 0, 0], 0, 96, 0, &[0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3]),
    ]
}

/// Radio 5 of entity 1, with a beam.
pub fn transmitter() -> Vec<u8> {
    let beam =
        [floats(&[0.1, 0.2, 0.3, 0.4, 0.5]), vec![2, 0, 0, 0], floats(&[0.6, 0.7, 0.8, 0.0])];
    let antenna = [place(36.0, -122.0), floats(&[0.0, 0.0, -2.0]), vec![0, 1, 0, 40]];
    let wave = [30_000_000_u64.to_be_bytes().into(), floats(&[25e3, 40.0])];
    let modulation = [0, 4, 0, 3, 0, 1, 0, 1, 0, 2, 0x80, 9, 0, 0, 0, 0];
    let radio = [0, 5, 7, 1, 0, 225, 1, 2, 0, 3, 2, 1, 0, 0];
    pdu(
        25,
        4,
        SECOND,
        &[&id(1), &radio, &antenna.concat(), &wave.concat(), &modulation, &beam.concat()],
    )
}
