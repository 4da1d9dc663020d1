//! What the end-to-end benchmarks and criterion's have in common.

pub mod local_index;
pub mod workload;
