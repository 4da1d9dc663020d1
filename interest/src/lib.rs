//! Content spaces, the filter language, and the algebra of boxes.
//!
//! ```
//! use interest::{Filter, Space};
//!
//! let dis = Space::load("dis")?;
//! let filter = Filter::parse("force = 1 and not pdu in 2..255", &dis)?;
//! assert_eq!(filter.boxes()[0].display(&dis).to_string(), "pdu in 0..1 and force in 1..1");
//! # Ok::<(), interest::Diagnostic>(())
//! ```
//!
//! Applications get these types from the crate `afsp`. What this reference hides serves afspd, and
//! may change.

mod box_map;
mod diagnostic;
mod filter;
mod hyperbox;
mod scalar;
mod simplify;
mod space;
#[doc(hidden)]
pub mod text;

pub use diagnostic::Diagnostic;
pub use filter::Filter;
pub use hyperbox::{Bound, Hyperbox};
pub use scalar::Scalar;
pub use space::{Dimension, Fingerprint, Space};
#[doc(hidden)]
pub use {
    box_map::{BoxMap, Kin},
    diagnostic::suggest,
    filter::UNITS,
    simplify::{Changes, Cost, Sample, Simplifier, simplify},
    space::Entities,
};
