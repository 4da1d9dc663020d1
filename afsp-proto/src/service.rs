//! Services that applications advertise and discover.

use crate::wire::wire_struct;
use crate::{OverLimit, limits};

/// An application's announcement of itself. AFSP gives the three texts no meaning.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Service {
    /// What others look it up by.
    pub qualifier: String,
    /// How to reach it. This is fixed.
    pub contact: String,
    /// How it is doing. This may change.
    pub status: String,
}
wire_struct!(Service { qualifier, contact, status });

impl Service {
    pub(crate) fn check(&self) -> Result<(), OverLimit> {
        OverLimit::check("the bytes in a qualifier", self.qualifier.len(), limits::NAME)?;
        OverLimit::check("the bytes of contact data", self.contact.len(), limits::SERVICE_TEXT)?;
        OverLimit::check("the bytes in a status", self.status.len(), limits::SERVICE_TEXT)
    }

    /// Whether a search for `qualifier` finds it. The empty one finds all.
    pub(crate) fn answers(&self, qualifier: &str) -> bool {
        qualifier.is_empty() || qualifier == self.qualifier
    }
}
