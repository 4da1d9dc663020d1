//! Loading the embedded eBPF object, with its maps sized for a config.

use afsp_proto::router::Mode;
use anyhow::Result;
use aya::programs::Xdp;
use aya::{Ebpf, EbpfLoader};
use router_common::MAX_PORTS;

use super::hooks::Hook;
use super::programs::{COPY, IN, LOCAL, OUT, OWN, TC, program, with_remedy};
use super::{Plan, arrivals, entity_reports, fragmenter, packet_samples, requirements};

/// x86-64 keeps reads in order. A debug build has the barriers all the same, so that tests run them.
const REORDERS_READS: u64 = cfg!(any(not(target_arch = "x86_64"), debug_assertions)) as u64;

/// Lets the process open as many files as it may.
pub fn raise_file_limit() -> nix::Result<()> {
    let files = nix::sys::resource::Resource::RLIMIT_NOFILE;
    let (_, most) = nix::sys::resource::getrlimit(files)?;
    nix::sys::resource::setrlimit(files, most, most)
}

/// Makes the maps that `plan` needs. With `debug` the programs will log each packet.
pub fn load(plan: &Plan, debug: bool) -> Result<Ebpf> {
    requirements::check()?;
    // Each set of ports that packets go to holds a descriptor.
    raise_file_limit()?;

    let (channels, level) =
        (plan.channels.len().max(1) as u32, if debug { aya_log::Level::Debug as u8 } else { 0 });
    let (ipv6, addresses) = (u64::from(plan.uses_ipv6()), u64::from(plan.uses_addresses()));
    let (gateways, followed) = (plan.gateways.len() as u64, plan.followed_ports().0);
    let last_channel = u64::from(channels - 1);
    let remembered = plan.remembered.len() as u64;
    let mut loader = EbpfLoader::new();
    if remembered != 0 {
        loader.map_max_entries("ARRIVALS", arrivals::RING_BYTES);
    }
    loader.map_max_entries("PACKET_SAMPLES", packet_samples::RING_BYTES as u32);
    let inherits = u64::from(plan.uses_inheritance());
    if inherits != 0 {
        loader.map_max_entries("PROVIDERS", router_common::inherit::table::BUCKETS);
    }
    if plan.mode == Mode::Router {
        loader.map_max_entries("OVERSIZE", fragmenter::RING_BYTES);
    }
    entity_reports::size_maps(&mut loader, &plan.follows);
    let mut ebpf = loader
        .override_global(aya_log::LEVEL, &level, true)
        .override_global("USES_IPV6", &ipv6, true)
        .override_global("USES_GATEWAYS", &gateways, true)
        .override_global("USES_ADDRESSES", &addresses, true)
        .override_global("FOLLOWED_PORTS", &followed, true)
        .override_global("LAST_CHANNEL", &last_channel, true)
        .override_global("USES_REMEMBER", &remembered, true)
        .override_global("USES_INHERITANCE", &inherits, true)
        .override_global("REORDERS_READS", &REORDERS_READS, true)
        .map_max_entries("CHANNELS", channels)
        .map_max_entries("COUNTERS", channels * MAX_PORTS as u32)
        .map_max_entries("DESTINATIONS", plan.destinations().count().max(1) as u32)
        .map_max_entries("GRIDS", plan.gateways.len().max(1) as u32)
        .load(aya::include_bytes_aligned!("programs.bpf.o"))
        .map_err(|error| with_remedy(error.into()))?;
    // The devmaps need it, and it is tiny.
    program::<Xdp>(&mut ebpf, COPY)?.load().map_err(|error| with_remedy(error.into()))?;
    Ok(ebpf)
}

/// The TC programs that go on every interface. Those for egress come first: on an `ingress` qdisc,
/// trying one displaces the other.
pub fn classifiers(plan: &Plan) -> Vec<(&'static str, Hook)> {
    let all = [
        (OWN, Hook::Egress, plan.mode == Mode::Router),
        (TC, Hook::Ingress, plan.mode == Mode::Router),
        (OUT, Hook::Egress, plan.mode != Mode::Router),
        (LOCAL, Hook::Ingress, plan.mode == Mode::Host),
        (IN, Hook::Ingress, plan.mode == Mode::FilterOnly && !plan.follows.is_empty()),
    ];
    all.into_iter().filter_map(|(name, hook, needed)| needed.then_some((name, hook))).collect()
}
