//! `afsp-rti` as clients of the Federate Protocol and operators see it. The numbers of calls are in
//! `docs/reference/rti-services.md`.

mod client;
mod harness;
mod services;
mod sessions;
