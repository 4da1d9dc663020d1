//! Handles. Those of the FOM are hashes of names, so all federates have the same with no agreement.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh64::Xxh64;

macro_rules! handles {
    ($($(#[$doc:meta])* $name:ident($number:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
        pub struct $name(pub $number);
    )*};
}

handles! {
    /// Names a federate from its joining to its resigning.
    FederateHandle(u32);
    /// Names an object class.
    ObjectClassHandle(u32);
    /// Names an attribute, in the class that declares it and in that one's subclasses.
    AttributeHandle(u32);
    /// Names an interaction class.
    InteractionClassHandle(u32);
    /// Names a parameter, in the class that declares it and in that one's subclasses.
    ParameterHandle(u32);
    /// Names a dimension.
    DimensionHandle(u32);
    /// Names an object instance throughout a federation.
    ObjectHandle(u64);
    /// Names a region, to the federate that has created it.
    RegionHandle(u64);
}

impl ObjectHandle {
    /// The federate that has registered it, and owns all its attributes.
    pub fn owner(self) -> FederateHandle {
        FederateHandle((self.0 >> 32) as u32)
    }
}

/// A hash of some names, which is neither 0 nor AFSP's control class.
pub(crate) fn hash(names: &[&str]) -> u32 {
    let mut hasher = Xxh64::new(0);
    for name in names {
        hasher.update(name.as_bytes());
        hasher.update(&[0]);
    }
    1 + (hasher.digest() % u64::from(u32::MAX - 1)) as u32
}
