//! A light-weight HLA RTI (IEEE 1516) on AFSP. It has no central server, and its subscriptions and
//! regions are filters in the routers. `docs/guide/rti.md` is its manual.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use afsp::{Auth, Options};
//! use afsp_rti::{Callback, Exception, Module, Rti};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let rti = Rti::connect(Options::new("239.1.2.3:3000".parse()?, Auth::None))?;
//! match rti.create_federation("exercise", &[Module::load("fom.xml")?], None) {
//!     Err(error) if error.exception == Exception::FederationExecutionAlreadyExists => {}
//!     outcome => outcome?,
//! }
//! rti.join("exercise", None, "viewer", &[])?;
//! let tank = rti.object_class_handle("Vehicle.Tank")?;
//! rti.subscribe_object_class(tank, &[rti.attribute_handle(tank, "Position")?])?;
//! while let Some(callback) = rti.next_callback(Duration::from_secs(10)) {
//!     if let Callback::Reflect { object, values, .. } = callback {
//!         println!("{object:?}: {values:?}");
//!     }
//! }
//! # Ok(())
//! # }
//! ```

mod bundles;
mod callbacks;
mod claims;
mod connection;
mod declarations;
mod directory;
mod error;
mod federation;
mod fom;
mod handles;
mod interactions;
mod names;
mod network;
mod objects;
mod reflections;
mod regions;
mod requests;
mod subscriptions;
mod support;
mod synchronization;
mod wire;

pub use self::callbacks::{Callback, RegistrationFailure};
pub use self::connection::Rti;
pub use self::error::{Error, Exception, Result};
pub use self::federation::{FederateInfo, FederationInfo};
pub use self::fom::{Module, ResignAction, Switch, Transportation};
pub use self::handles::{
    AttributeHandle, DimensionHandle, FederateHandle, InteractionClassHandle, ObjectClassHandle,
    ObjectHandle, ParameterHandle, RegionHandle,
};
pub use self::regions::{AttributeRegions, Ranges};
