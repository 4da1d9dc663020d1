//! Addresses of channels and groups, as the config and the command line write them.

use std::net::SocketAddr;

pub use cli::{check_group, parse_channel};

/// Where the live page is served unless the config says otherwise.
pub const PAGE: &str = "127.0.0.1:3455";

/// Reads the address of the live page.
pub fn parse_page(text: &str) -> Result<SocketAddr, String> {
    text.trim().parse().map_err(|_| format!("write an IP address and a port, as in \"{PAGE}\""))
}
