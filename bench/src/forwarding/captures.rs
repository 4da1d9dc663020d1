//! A workload of real traffic.

use std::path::Path;

use anyhow::Result;
use bench::workload::{TAG, Workload};
use interest::Space;
use router_common::Port;
use testbed::dis::{Field, Filter, Packet};

/// The capture's unfragmented datagrams, over and over, with a filter for each port.
pub fn workload(path: &Path, packets: usize) -> Result<Workload> {
    let datagrams = capture::Reader::open(path)?.collect::<Result<Vec<_>, _>>()?;
    let fitting = datagrams.into_iter().filter(|datagram| datagram.payload.len() <= 1472);
    let recorded: Vec<_> = fitting.map(|datagram| Packet::read(datagram.payload)).collect();

    let mut xs: Vec<_> = recorded
        .iter()
        .flat_map(|packet| &packet.records)
        .filter_map(|record| record.get(&Field::X).copied())
        .collect();
    xs.sort_by(f64::total_cmp);
    let band = |n: usize| {
        Filter::is(Field::Pdu, 1).and(Filter::within(
            Field::X,
            xs[n * xs.len() / 8],
            xs[(n + 1) * xs.len() / 8],
        ))
    };
    let filters: Vec<_> = (0..5)
        .map(band)
        .chain([
            Filter::is(Field::Force, 1),
            Filter::is(Field::Force, 2),
            Filter::within(Field::Pdu, 2, 3),
        ])
        .collect();

    let (dis, mut boxes) = (Space::load("dis")?, Vec::new());
    for (filter, port) in filters.iter().zip(0..) {
        boxes.extend(
            interest::Filter::parse(&filter.to_string(), &dis)?
                .into_iter()
                .map(|member| (Port(port), member)),
        );
    }
    let tagged = |packet: &Packet| {
        let mut payload = packet.payload.clone();
        payload[TAG] = filters
            .iter()
            .rev()
            .fold(0, |ports, filter| ports << 1 | u8::from(filter.wants(packet)));
        payload
    };
    Ok(Workload {
        regions: Vec::new(),
        boxes,
        payloads: recorded.iter().map(tagged).cycle().take(packets).collect(),
    })
}
