//! A wrong length hides no wanted PDU, and padding has no say.

use anyhow::Result;
use testbed::dis::{Field, Filter, Packet};
use testbed::{CHANNEL, Node};

use crate::support::explaining::Frames;
use crate::support::*;

on_each_path!(only_what_cannot_be_read_goes_to_everyone);

fn claiming(pdu: &[u8], length: u16) -> Vec<u8> {
    [&pdu[..8], &length.to_be_bytes(), &pdu[10..]].concat()
}

fn signal(length: u16) -> Vec<u8> {
    let header = [7, 1, 26, 4, 0, 0, 0, 0, 0, 0, 0, 0];
    claiming(&[&header[..], &vec![0x55; usize::from(length) - 12]].concat(), length)
}

fn filter() -> Filter {
    Filter::is(Field::Pdu, 1).and(force(1))
}

/// Datagrams that are wanted, that are unwanted, and that cannot be read.
fn cases() -> [Vec<Vec<u8>>; 3] {
    let states = burst(1);
    let [yes, no] = [1, 2].map(|it| &force(it).select(&states)[0].payload[..]);
    // Entity 257 of force 1 looks like the start of an Entity State.
    let mimic = &[&yes[..16], &[1, 1], &yes[18..]].concat();
    let articulated = claiming(&[&no[..19], &[2], &no[20..], &[1; 32]].concat(), 176);
    let zeros = |count| vec![0; count];
    let wanted = vec![
        [&signal(75), &zeros(1), yes].concat(),
        [&signal(75), &zeros(5), yes].concat(),
        [&signal(75), &zeros(1), &signal(75), &zeros(5), yes].concat(),
        [&signal(75), yes].concat(),
        [no, &zeros(4), yes].concat(),
        [no, &claiming(yes, 0)].concat(),
        [yes, &zeros(1000)].concat(),
        claiming(yes, 0),
    ];
    let unwanted = vec![
        [no, &zeros(4)].concat(),
        [no, &zeros(1000)].concat(),
        [&signal(75), &zeros(1), no].concat(),
        [claiming(no, 0), zeros(1000)].concat(),
        [no, &claiming(no, 0)].concat(),
        [&articulated, no].concat(),
        claiming(&[no, &[0xaa; 200]].concat(), 344),
        claiming(&articulated, 0),
        claiming(no, 0),
        claiming(no, 160),
    ];
    let mut unreadable = vec![
        [no, &zeros(8), yes].concat(),
        [no, &zeros(1000), yes].concat(),
        [&claiming(&articulated, 320), yes].concat(),
        [&claiming(&signal(76), 0), yes].concat(),
        [claiming(&signal(76), 92), mimic.clone()].concat(),
        [no, &claiming(no, 0), yes].concat(),
        [no, b"end"].concat(),
    ];
    for length in [0, 4, 12, 128, 160, 284, 288, 289] {
        unreadable.push([&claiming(no, length), yes].concat());
    }
    [wanted, unwanted, unreadable]
}

fn only_what_cannot_be_read_goes_to_everyone(path: Path) -> Result<()> {
    let network = path.start_for_bundles(single())?;
    let [router, source, h2, h3] = ["r1", "h1", "h2", "h3"].map(|name| network.node(name));
    let (subscriber, _other) = (Subscriber::new(h2, filter())?, h3.subscribe("pdu = 200")?);
    let ([wanted, unwanted, unreadable], bystander) = (cases(), h3.receiver(CHANNEL)?);
    source.sender(CHANNEL)?.send_all(cases().concat())?;

    assert_receives(&subscriber.receiver, wanted.iter().chain(&unreadable));
    assert_receives(&bystander, &unreadable);
    let counters = router.counters()?;
    assert_eq!(counters.on("h1", "unread_length"), unreadable.len());
    assert_eq!(counters.on("h1", "drop_unwanted"), unwanted.len());
    assert!(counters.total(path.counter()) >= wanted.len() + unwanted.len());
    assert_match_agrees(&network, source)
}

fn assert_match_agrees(network: &testbed::Network, host: Node) -> Result<()> {
    let mut frames = Frames::new(host);
    cases().concat().iter().try_for_each(|payload| frames.add(payload).map(drop))?;
    let capture = frames.save(network)?;
    let run = |filter: &str| {
        let arguments = ["match", &capture, "--space", "dis", "--where", filter, "--json"];
        anyhow::Ok(host.afspctl(&arguments)?.output()?.parse::<serde_json::Value>()?)
    };
    let [wanted, _, unreadable] = cases().map(|it| it.len());
    assert_eq!(run(&filter().to_string())?["matched"], wanted + unreadable);
    assert_eq!(run("pdu = 200")?["unread_length"], unreadable);
    Ok(())
}

#[test]
fn the_oracle_reads_them_alike() {
    for (payloads, is_due) in cases().into_iter().zip([true, false, true]) {
        for payload in payloads {
            assert_eq!(filter().wants(&Packet::read(payload.clone())), is_due, "{payload:?}");
        }
    }
}

#[test]
fn every_entity_in_a_bundle_without_lengths_is_followed() -> Result<()> {
    let follow = "[[follow]]\nchannel = 'exercise'\ninterface = 'h2'\nradius = '1m'";
    let network = start_with(single(), &testbed::Config::default().append(follow))?;
    let bundle = entity_states(1).take(3).flat_map(|state| claiming(&state.payload, 0));
    network.node("h2").sender(CHANNEL)?.send(Vec::from_iter(bundle))?;
    let router = network.node("r1");
    eventually("three entities", || Ok(router.query(&["show", "entities"])?[0]["count"] == 3))
}
