//! Opening the maps of the loaded eBPF object, and making inner maps.

use std::io;
use std::os::fd::AsFd;

use anyhow::{Context, Result, bail};
use aya::Ebpf;
use aya::maps::{ArrayOfMaps, Map, MapData};
use aya_obj::generated::{BPF_F_MMAPABLE, bpf_map_type};
use router_common::index::Page;
use router_index::{Arena, OwnedPage};

use super::mapped::{Mapped, Single};

/// Another handle on a map.
pub fn duplicate(map: &MapData) -> Result<MapData> {
    Ok(MapData::from_fd(map.fd().as_fd().try_clone_to_owned()?)?)
}

/// The object keeps its own handle, by which its programs find the map when they are verified.
pub fn data(ebpf: &Ebpf, name: &str) -> Result<MapData> {
    use Map::*;
    match ebpf.map(name) {
        Some(
            Array(map) | ArrayOfMaps(map) | DevMap(map) | HashMap(map) | HashOfMaps(map)
            | LpmTrie(map) | LruHashMap(map) | PerCpuArray(map) | RingBuf(map),
        ) => duplicate(map),
        _ => bail!("the eBPF object has no map {name}"),
    }
}

pub fn map<M: TryFrom<Map, Error = aya::maps::MapError>>(ebpf: &Ebpf, name: &str) -> Result<M> {
    let map = Map::from_map_data(data(ebpf, name)?)?;
    map.try_into().with_context(|| format!("the eBPF object's map {name} is of another type"))
}

pub fn mapped<T: bytemuck::Zeroable + Sync>(ebpf: &Ebpf, name: &str) -> Result<Mapped<T>> {
    Mapped::new(&data(ebpf, name)?).with_context(|| format!("cannot map {name} into memory"))
}

/// Makes a map with four-byte keys, to go inside another.
pub fn inner_map(
    name: &str,
    kind: bpf_map_type,
    value: usize,
    entries: usize,
    flags: u32,
) -> io::Result<MapData> {
    let shape = aya_obj::Map::new_from_params(kind as u32, 4, value as u32, entries as u32, flags);
    MapData::create(shape, name, None).map_err(io::Error::other)
}

/// An arena whose pages the programs can read.
pub fn arena(ebpf: &Ebpf) -> Result<Arena> {
    let mut first = Some(mapped::<Page>(ebpf, "FIRST_PAGE")?);
    let mut pages: ArrayOfMaps<MapData> = map(ebpf, "PAGES")?;
    let mut another = move |number| {
        let page = inner_map(
            "afsp_page",
            bpf_map_type::BPF_MAP_TYPE_ARRAY,
            size_of::<Page>(),
            1,
            BPF_F_MMAPABLE,
        )?;
        pages.set(number, &page, 0).map_err(io::Error::other)?;
        Mapped::new(&page)
    };
    Ok(Arena::new(Box::new(move |number| {
        Ok(Box::new(Single(first.take().map_or_else(|| another(number), Ok)?)) as OwnedPage)
    })))
}
