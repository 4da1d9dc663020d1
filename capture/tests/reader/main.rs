//! The reader against captures that are built here, byte by byte.

mod build;
mod copies;
mod damage;
mod find;
mod formats;
mod fragments;

use capture::{Datagram, Reader, Remarks};

/// Everything in a capture that must be readable.
fn read(file: &[u8]) -> (Vec<Datagram>, Remarks) {
    let mut reader = Reader::new(file).unwrap();
    let datagrams = reader.by_ref().collect::<Result<_, _>>().unwrap();
    (datagrams, reader.remarks())
}

fn payloads(datagrams: &[Datagram]) -> Vec<&[u8]> {
    datagrams.iter().map(|datagram| &datagram.payload[..]).collect()
}
