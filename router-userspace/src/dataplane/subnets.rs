//! The map that tells on which ports' subnets a source address lies.

use std::collections::BTreeMap;

use afsp_proto::{Port, PortSet};
use anyhow::Result;
use aya::Ebpf;
use aya::maps::MapData;
use aya::maps::lpm_trie::{Key, LpmTrie};

use super::object;
use crate::netlink::Subnet;

pub struct Subnets {
    map: LpmTrie<MapData, [u8; 4], u64>,
    written: BTreeMap<Subnet, PortSet>,
}

impl Subnets {
    pub fn new(ebpf: &Ebpf) -> Result<Self> {
        Ok(Self { map: object::map(ebpf, "SUBNETS")?, written: BTreeMap::new() })
    }

    /// Sources in a subnet that does not fit are left as they are.
    pub fn write(&mut self, all: &[(Port, Subnet)]) {
        // A lookup finds only the longest prefix, so that has the ports of the shorter ones too.
        let around = |inner: Subnet| {
            let outer = all.iter().filter(|(_, outer)| outer.contains(inner));
            PortSet::from_iter(outer.map(|(port, _)| *port))
        };
        let new: BTreeMap<_, _> = all.iter().map(|&(_, it)| (it, around(it))).collect();
        let key = |subnet: &Subnet| Key::new(subnet.length.into(), subnet.lowest.octets());
        for gone in self.written.keys().filter(|subnet| !new.contains_key(subnet)) {
            let _ = self.map.remove(&key(gone));
        }
        for (subnet, ports) in new.iter().filter(|it| self.written.get(it.0) != Some(it.1)) {
            let _ = self.map.insert(&key(subnet), ports.0, 0);
        }
        self.written = new;
    }
}
