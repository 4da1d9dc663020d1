//! What a federate sends to `afsp-rti serve`, and what `afsp-rti dis` reads.

use afsp_rti::{AttributeHandle, AttributeRegions, Module, ResignAction, Transportation};
use rti_dis::round_trip;
use rti_server::frame::{self, HEADER, MAX_FRAME};
use rti_server::modules;
use rti_server::protobuf::{Encode, Fields, Set};

/// A frame has the same bytes once it is written anew.
pub fn sessions(mut input: &[u8]) {
    while let Ok(Some((header, body))) = frame::first(input, MAX_FRAME) {
        let mut again = Vec::new();
        header.put(&mut again, |out| out.extend_from_slice(body));
        assert_eq!(input.split_off(..HEADER + body.len()), Some(&again[..]));
    }
}

/// Reads a call's first argument as each kind of argument that services have.
pub fn calls(input: &[u8]) {
    let call = Fields(input);
    let Ok(arguments) = call.choice().and_then(|(number, _)| call.get::<Fields>(number)) else {
        return;
    };
    if let Ok(values) = arguments.set::<(AttributeHandle, &[u8])>(1) {
        let mut again = Vec::new();
        Set(values.clone()).put(1, &mut again);
        assert_eq!(Fields(&again).set(1), Ok(values));
    }
    let _ = (arguments.items::<&str>(), arguments.set::<AttributeRegions>(1));
    let _ = (arguments.get::<ResignAction>(1), arguments.get::<Transportation>(1));
    let _ = arguments.set(1).and_then(|set| modules::read(&set, None));
}

/// A module that makes a FOM makes one with itself.
pub fn foms(input: &[u8]) {
    if let Ok(module) = Module::parse("fom.xml", input) {
        let twice = [module.clone(), module];
        assert_eq!(Module::check(&twice[..1]).is_ok(), Module::check(&twice).is_ok());
    }
}

/// A datagram of DIS, after some bytes that stand for a federate's value. What has been translated
/// can be translated again.
pub fn pdus(input: &[u8]) {
    let Some((choice, value)) = crate::pieces(input).next() else { return };
    let datagram = &input[2 + value.len()..];
    for pdu in round_trip(datagram, |_| {}) {
        assert_eq!(round_trip(&pdu, |_| {}).len(), 1);
    }
    round_trip(datagram, |values| {
        let number = usize::from(choice) % values.len().max(1);
        values.values_mut().nth(number).into_iter().for_each(|old| *old = value.into());
    });
}
