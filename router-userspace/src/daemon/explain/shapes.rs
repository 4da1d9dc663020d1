//! Records with a shape, which also go to the regions near their position.

use afsp_proto::router::Reaches;
use interest::{Hyperbox, Space};
use router_common::inherit::Role;
use router_index::widen_for_shapes;

use crate::records::layout_with;

fn has_shape(space: &Space, keys: &[Option<u64>]) -> bool {
    layout_with(space, keys, Role::HAS_SHAPE).is_some()
}

/// A box as the programs apply it to a record.
pub fn as_tested(space: &Space, hyperbox: &Hyperbox, keys: &[Option<u64>]) -> Hyperbox {
    if has_shape(space, keys) { widen_for_shapes(space, hyperbox) } else { hyperbox.clone() }
}

/// For a search of the filters, if any of the records has a shape.
pub fn reaches(space: &Space, records: &[Vec<Option<u64>>]) -> Option<Reaches> {
    records.iter().find(|keys| has_shape(space, keys))?;
    let (space, records) = (space.clone(), records.to_vec());
    Some(Box::new(move |hyperbox| {
        records.iter().position(|keys| {
            as_tested(&space, hyperbox, keys).matches(|n| *keys.get(usize::from(n))?)
        })
    }))
}
