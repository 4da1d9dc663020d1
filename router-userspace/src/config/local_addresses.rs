//! The key `addresses` of `[[interface]]`.

use std::net::SocketAddr;

use afsp_proto::Port;
use afsp_proto::router::{ChannelConfig, Mode};

use super::file::File;
use super::{ConfigReader, Result, parse_channel};

impl ConfigReader<'_> {
    pub(super) fn add_local_addresses(
        &self,
        file: &File,
        channels: &mut [ChannelConfig],
    ) -> Result<()> {
        for (table, port) in file.interface.iter().zip(Port::all()) {
            let mut entries = Vec::from_iter(&table.addresses);
            entries.sort_by_key(|(name, _)| name.span().start);
            for (name, text) in entries {
                if file.mode != Mode::Router {
                    let message = format!(
                        "only a router readdresses packets, so `mode` cannot be \"{}\"",
                        file.mode
                    );
                    return Err(self.error(name, message));
                }
                let number = self.find("channel", name, channels.iter().map(|it| &it.name))?;
                let address = parse_channel(text.get_ref())
                    .map_err(String::from)
                    .and_then(|address| check(address, number, port, channels))
                    .map_err(|message| self.error(text, message))?;
                channels[number].local_addresses.insert(port, address);
            }
        }
        Ok(())
    }
}

/// A destination must identify one channel, and a channel is taken at its own address everywhere.
fn check(
    address: SocketAddr,
    number: usize,
    port: Port,
    channels: &[ChannelConfig],
) -> std::result::Result<SocketAddr, String> {
    let own = &channels[number];
    if address.is_ipv4() != own.address.is_ipv4() {
        return Err(format!("this is of another IP version than the channel's {}", own.address));
    }
    for other in channels.iter().filter(|other| other.name != own.name) {
        if other.address == address {
            return Err(format!("this is the address of the channel `{}`", other.name));
        }
        if other.local_addresses.get(&port) == Some(&address) {
            return Err(format!("the channel `{}` has this address here too", other.name));
        }
    }
    Ok(address)
}
