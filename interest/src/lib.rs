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
//! Applications get the main types from the crate `afsp`. Only those are kept by later releases.

mod bounds;
mod box_map;
mod diagnostic;
mod filter;
mod ground;
mod hyperbox;
mod scalar;
mod shape;
mod simplify;
mod space;
pub mod text;

pub use box_map::{BoxMap, Containment};
pub use diagnostic::{Diagnostic, DiagnosticExt, suggest};
pub use filter::{Filter, FilterExt, Parsed, describe_value, metres};
pub use ground::ground_distance;
pub use hyperbox::{Bound, Hyperbox, HyperboxExt, mask_of};
pub use scalar::Scalar;
pub use simplify::{Changes, Cost, Sample, Simplifier, simplify};
pub use space::{
    Dimension, Edition, Entities, Fingerprint, Id, Keys, Notation, Radios, RecordType, Space,
    SpaceExt,
};
