//! A devmap for each set of ports that XDP has copied a packet to.
//!
//! Until a set has one, TC forwards its packets, so they are only slower.

use std::collections::{BTreeMap, VecDeque};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;

use afsp_proto::{Port, PortSet};
use anyhow::Result;
use aya::Ebpf;
use aya::maps::{DevMap, HashOfMaps, Map, MapData, RingBuf};
use aya::programs::{ProgramFd, Xdp};
use aya_obj::generated::{bpf_devmap_val, bpf_map_type};
use nix::poll::{PollFd, PollFlags, poll};
use router_common::MAX_PORTS;
use router_common::maps::MAX_PORT_SETS;

use super::object;
use super::programs::{self, COPY};

type DevmapsBySet = HashOfMaps<MapData, u64, DevMap<MapData>>;

pub struct PortSets(Arc<Mutex<Sets>>);

struct Sets {
    /// It serves every set of one port.
    all: DevMap<MapData>,
    devmaps: BTreeMap<PortSet, DevMap<MapData>>,
    ifindexes: BTreeMap<Port, u32>,
    copy: ProgramFd,
}

fn lock(sets: &Mutex<Sets>) -> MutexGuard<'_, Sets> {
    sets.lock().unwrap_or_else(PoisonError::into_inner)
}

impl PortSets {
    /// Starts the thread that makes devmaps. Each takes it a grace period of the kernel's RCU.
    pub fn start(ebpf: &mut Ebpf) -> Result<Self> {
        let copy = programs::program::<Xdp>(ebpf, COPY)?.fd()?.try_clone()?;
        let sets = Arc::new(Mutex::new(Sets {
            all: object::map(ebpf, "ALL_PORTS")?,
            devmaps: BTreeMap::new(),
            ifindexes: BTreeMap::new(),
            copy,
        }));
        let (requests, outer, weak) = (
            object::map(ebpf, "MISSING_SETS")?,
            object::map(ebpf, "PORT_SETS")?,
            Arc::downgrade(&sets),
        );
        thread::Builder::new()
            .name("port-sets".into())
            .spawn(move || serve(&weak, requests, outer))?;
        Ok(Self(sets))
    }

    /// Says which interface a port is. The kernel takes one out of every devmap when it goes, even
    /// if it comes back with the same index.
    pub fn set_interface(&self, port: Port, ifindex: u32) -> Result<()> {
        let Sets { all, devmaps, ifindexes, copy } = &mut *lock(&self.0);
        ifindexes.insert(port, ifindex);
        let sets = devmaps.iter_mut().filter(|(set, _)| set.contains(port));
        for devmap in sets.map(|(_, devmap)| devmap).chain([all]) {
            devmap.set(port.0.into(), ifindex, Some(copy), 0)?;
        }
        Ok(())
    }
}

fn serve(sets: &Weak<Mutex<Sets>>, mut requests: RingBuf<MapData>, mut outer: DevmapsBySet) {
    let mut by_age = VecDeque::new();
    while let Some(sets) = sets.upgrade() {
        let request =
            requests.next().and_then(|bytes| bytemuck::try_pod_read_unaligned::<u64>(&bytes).ok());
        let Some(set) = request.map(PortSet) else {
            drop(sets);
            // The time-out lets the thread see that the data plane is gone.
            let _ = poll(&mut [PollFd::new(requests.as_fd(), PollFlags::POLLIN)], 500u16);
            continue;
        };
        if by_age.contains(&set) {
            continue;
        }
        if let Some(oldest) = (by_age.len() == MAX_PORT_SETS).then(|| by_age.pop_front()).flatten()
        {
            let _ = outer.remove(&oldest.0);
            lock(&sets).devmaps.remove(&oldest);
        }
        by_age.push_back(set);
        if let Err(error) = add(&sets, &mut outer, set) {
            tracing::warn!(
                event = "devmap",
                "packets to the ports {:#x} take the slower path: {error:#}",
                set.0
            );
        }
    }
}

fn add(sets: &Mutex<Sets>, outer: &mut DevmapsBySet, set: PortSet) -> Result<()> {
    let data = object::inner_map(
        "afsp_ports",
        bpf_map_type::BPF_MAP_TYPE_DEVMAP,
        size_of::<bpf_devmap_val>(),
        MAX_PORTS,
        0,
    )?;
    let duplicate = object::duplicate(&data)?;
    let mut devmap = DevMap::try_from(Map::DevMap(data))?;
    {
        let mut sets = lock(sets);
        for (port, &ifindex) in sets.ifindexes.iter().filter(|(port, _)| set.contains(**port)) {
            devmap.set(port.0.into(), ifindex, Some(&sets.copy), 0)?;
        }
        sets.devmaps.insert(set, devmap);
    }
    // This is the slow call, so it is made without the lock.
    Ok(outer.insert(set.0, &DevMap::try_from(Map::DevMap(duplicate))?, 0)?)
}
