//! The two programs, afspd and afspctl. This library exists for them and their tests alone, and
//! is no stable interface.

mod breakdown;
mod captures;
mod config;
mod control;
pub mod ctl;
pub mod daemon;
pub mod dataplane;
mod explanation;
pub mod gateway;
mod joins;
mod link_socket;
pub mod netlink;
mod records;
mod remember;
mod run_dir;
mod tap;

pub use cli::main;
pub use follow;
