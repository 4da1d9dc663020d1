//! The maps through which the programs report entities, for `[[follow]]`.

use std::time::Duration;

use anyhow::Result;
use aya::maps::{Array, MapData, RingBuf};
use aya::{Ebpf, EbpfLoader};
use router_common::follow::{Post, Report};

use super::mapped::Mapped;
use super::object;
use crate::follow::{Following, MAX_ENTITIES, Overflow};

/// Room for about 22,000 reports.
const RING_BYTES: usize = 4 << 20;

fn key(following: &Following) -> u32 {
    Post::key(following.channel.0 as u32, following.port.0.into())
}

/// Makes the maps large enough for `follows`.
pub(super) fn size_maps(loader: &mut EbpfLoader, follows: &[Following]) {
    if let Some(last) = follows.iter().map(key).max() {
        loader
            .map_max_entries("POST_NUMBERS", last + 1)
            .map_max_entries("POSTS", follows.len() as u32)
            .map_max_entries("MEMOS", MAX_ENTITIES as u32)
            .map_max_entries("REPORTS", RING_BYTES as u32);
    }
}

/// The kernel's reports. A post's number is its place in [`super::Plan::follows`].
pub struct Samples {
    posts: Mapped<Post>,
    reports: RingBuf<MapData>,
}

impl Samples {
    pub(super) fn new(ebpf: &Ebpf, follows: &[Following]) -> Result<Self> {
        let mut posts = object::mapped::<Post>(ebpf, "POSTS")?;
        let mut numbers: Array<_, u32> = object::map(ebpf, "POST_NUMBERS")?;
        for ((following, post), number) in follows.iter().zip(posts.iter_mut()).zip(1..) {
            post.sampler = following.sampler();
            numbers.set(key(following), number, 0)?;
        }
        Ok(Self { posts, reports: object::map(ebpf, "REPORTS")? })
    }

    /// The reports that wait. It ends even if they keep coming.
    pub fn take(&mut self) -> impl Iterator<Item = Report> {
        std::iter::from_fn(|| bytemuck::try_pod_read_unaligned(&self.reports.next()?).ok())
            .take(RING_BYTES / size_of::<Report>())
    }

    /// When a post last missed a record, and why.
    pub fn last_miss(&self, post: usize) -> Option<(Duration, Overflow)> {
        let Post { lost, cut, .. } = &self.posts[post];
        let misses = [(lost.get(), Overflow::Reports), (cut.get(), Overflow::Fragments)];
        let (time, cause) = misses.into_iter().max_by_key(|(time, _)| *time)?;
        (time != 0).then(|| (Duration::from_nanos(time), cause))
    }
}
