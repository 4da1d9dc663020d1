//! `afsp-rti` as clients of the Federate Protocol and operators see it. The numbers of calls are in
//! `docs/reference/rti-services.md`.

mod client;
mod commands;
mod harness;
#[path = "../../../rti-dis/tests/translating/fom.rs"]
mod rpr_fom;
mod services;
mod sessions;
