//! One fuzzer for every parser. `FUZZ_TARGET` says which.

#![no_main]

mod joins;
mod links;
mod members;
mod pools;
mod rti;
mod signalling;
mod texts;

use std::sync::LazyLock;

use distributor::wire::take_frame;

static TARGET: LazyLock<fn(&[u8])> =
    LazyLock::new(|| match std::env::var("FUZZ_TARGET").unwrap_or_default().as_str() {
        "afsp" => signalling::run,
        "calls" => rti::calls,
        "captures" => captures,
        "filters" => texts::filters,
        "foms" => rti::foms,
        "frames" => frames,
        "headers" => texts::headers,
        "joins" => joins::run,
        "keys" => texts::keys,
        "links" => links::run,
        "members" => members::run,
        "pdus" => rti::pdus,
        "pools" => pools::run,
        "records" => texts::records,
        "sessions" => rti::sessions,
        "spaces" => texts::spaces,
        other => panic!("there is no target `{other}`"),
    });

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));

fn captures(input: &[u8]) {
    if let Ok(reader) = capture::Reader::new(input) {
        assert!(reader.map_while(Result::ok).count() <= input.len());
    }
}

/// A frame of a distributor's connection means the same once it is written anew.
fn frames(mut input: &[u8]) {
    while let Ok(Some((head, body))) = take_frame(&mut input) {
        let frame = head.frame(body);
        assert_eq!(take_frame(&mut &frame[..]).unwrap(), Some((head, body)));
    }
}

/// Cuts an input into pieces, each after a byte that is its own to read and one for its length.
fn pieces(mut input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[choice, length], rest) = input.split_first_chunk()?;
        let piece;
        (piece, input) = rest.split_at(rest.len().min(length.into()));
        Some((choice, piece))
    })
}
