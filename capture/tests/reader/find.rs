//! Picking a packet by its number.

use capture::find;

use crate::build::*;

#[test]
fn any_fragment_leads_to_its_own_datagram() {
    let (four, six) = (fragments_v4(1, &[4; 2000], 1480), fragments_v6(1, &[6; 2000], 1232));
    let frames = [&four[0], &six[0], &packet(b"whole"), &six[1], &four[1]].map(Vec::clone);
    let file = pcap(RAW, &frames);
    let payloads: [&[u8]; 5] = [&[4; 2000], &[6; 2000], b"whole", &[6; 2000], &[4; 2000]];
    for ((frame, payload), number) in frames.iter().zip(payloads).zip(1..) {
        let (envelope, datagram) = find(&file[..], number).unwrap();
        assert_eq!((envelope.length as usize, &datagram.payload[..]), (frame.len(), payload));
    }
}

#[test]
fn packets_of_other_protocols_have_numbers_too() {
    let lone = fragments_v4(1, &[0; 2000], 1480).remove(0);
    let file = pcap(RAW, &[ipv4(6, 0, 0, &[0; 20]), lone, packet(b"third")]);
    assert_eq!(find(&file[..], 3).unwrap().1.payload, b"third");
    let refusal = |number| find(&file[..], number).unwrap_err().to_string();
    assert!(refusal(1).starts_with("frame 1 is "), "{}", refusal(1));
    assert_eq!(refusal(2), "frame 2 is a fragment, and the others are missing");
    assert_eq!(refusal(4), "there is no frame 4: the capture has 3");
}
