//! Key files.

use anyhow::Result;
use testbed::{Config, Network};

/// A `[[key]]` table, to which lines of policy may be added. Its secret follows from its id.
pub fn key(id: u8, name: &str, role: &str) -> String {
    let secret = format!("{id:02x}").repeat(32);
    format!("[[key]]\nid = {id}\nname = '{name}'\nrole = '{role}'\nsecret = '{secret}'\n")
}

/// Writes a key file, and returns its path.
pub fn key_file(network: &Network, name: &str, keys: &[&str]) -> Result<String> {
    Ok(network.write_file(&format!("{name}.keys"), keys.concat())?.display().to_string())
}

/// The default config, with a key file.
pub fn keyed(path: &str) -> Config {
    Config::default().auth(format!("key-file = '{path}'"))
}

/// Starts every router with `keys`, which are in the key file `routers`.
pub fn start_keyed(network: &Network, keys: &[&str]) -> Result<()> {
    network.start_routers(&keyed(&key_file(network, "routers", keys)?))?;
    network.wait_until_settled()
}
