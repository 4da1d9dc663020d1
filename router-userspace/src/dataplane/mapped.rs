//! BPF maps in the form that aya wants, and arrays mapped into this process.

#![allow(unsafe_code, reason = "the map layer: memory shared with the kernel")]

use std::io;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::os::fd::AsFd;

use aya::maps::MapData;
use bytemuck::Zeroable;
use memmap2::{MmapOptions, MmapRaw};

/// A key or value of a map.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct AyaPod<T>(pub T);

// SAFETY: bytemuck's `Pod` promises all that aya's does.
unsafe impl<T: bytemuck::Pod> aya::Pod for AyaPod<T> {}

/// The values of a memory-mappable array. The kernel writes only their `Word`s.
pub struct Mapped<T> {
    memory: MmapRaw,
    values: PhantomData<T>,
}

impl<T: Zeroable + Sync> Mapped<T> {
    pub fn new(map: &MapData) -> io::Result<Self> {
        let info = map.info().map_err(io::Error::other)?;
        if info.value_size() as usize != size_of::<T>() || !size_of::<T>().is_multiple_of(8) {
            return Err(io::Error::other("the eBPF object was built from other sources"));
        }
        let length = size_of::<T>() * info.max_entries() as usize;
        Ok(Self {
            memory: MmapOptions::new().len(length).map_raw(&map.fd().as_fd())?,
            values: PhantomData,
        })
    }
}

impl<T> Deref for Mapped<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned and holds that many values, which started as zeros.
        unsafe {
            std::slice::from_raw_parts(
                self.memory.as_ptr().cast(),
                self.memory.len() / size_of::<T>(),
            )
        }
    }
}

impl<T> DerefMut for Mapped<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as above, and this is the process's only mapping of the array.
        unsafe {
            std::slice::from_raw_parts_mut(
                self.memory.as_mut_ptr().cast(),
                self.memory.len() / size_of::<T>(),
            )
        }
    }
}

/// The one value of such an array.
pub struct Single<T>(pub Mapped<T>);

impl<T> Deref for Single<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0[0]
    }
}
