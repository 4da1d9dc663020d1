//! `[[gateway]]` tables.

use std::net::IpAddr;

use afsp_proto::ChannelId;
use afsp_proto::router::{ChannelConfig, PortConfig};
use interest::{Space, SpaceExt, suggest};
use router_common::gateway::{MAX_AXIS_CELLS, MAX_CELLS, MAX_GATEWAYS, MAX_GRID_AXES};
use toml::Spanned;

use super::address::check_group;
use super::{ConfigReader, Result, file};
use crate::gateway::{Gateway, GridAxis};

impl ConfigReader<'_> {
    pub(super) fn gateways(
        &self,
        tables: &[file::Gateway],
        ports: &[PortConfig],
        channels: &[ChannelConfig],
    ) -> Result<Vec<Gateway>> {
        if let Some(table) = tables.get(MAX_GATEWAYS) {
            let message = format!("a router has at most {MAX_GATEWAYS} gateways");
            return Err(self.error(&table.channel, message));
        }
        let mut gateways = Vec::new();
        for table in tables {
            let (channel, port) =
                self.channel_and_port(&table.channel, &table.interface, ports, channels)?;
            let config = &channels[channel.0];
            let gateway = Gateway {
                channel,
                port,
                first_group: self.group(&table.first_group, config)?,
                catch_all: self.group(&table.catch_all, config)?,
                axes: self.grid(&table.grid, &config.space)?,
            };
            self.check_groups(table, &gateway, &gateways, channels)?;
            gateways.push(gateway);
        }
        Ok(gateways)
    }

    fn group(&self, text: &Spanned<String>, channel: &ChannelConfig) -> Result<IpAddr> {
        let group = match text.get_ref().trim().parse::<IpAddr>() {
            Err(_) => Err("write a multicast group with no port, such as 239.2.0.0"),
            Ok(group) if group.is_ipv4() != channel.address.is_ipv4() => {
                Err("this is of another IP version than the channel")
            }
            Ok(group) => check_group(group).map(|()| group),
        };
        group.map_err(|message| self.error(text, message))
    }

    fn grid(&self, tables: &Spanned<Vec<file::GridAxis>>, space: &Space) -> Result<Vec<GridAxis>> {
        if !(1..=MAX_GRID_AXES).contains(&tables.get_ref().len()) {
            return Err(self.error(tables, format!("a grid has 1 to {MAX_GRID_AXES} dimensions")));
        }
        let mut axes: Vec<GridAxis> = Vec::new();
        for table in tables.get_ref() {
            let axis = self.grid_axis(table, space)?;
            if axes.iter().any(|other| other.dimension == axis.dimension) {
                return Err(self.error(&table.dimension, "the grid has this dimension already"));
            }
            axes.push(axis);
        }
        Ok(axes)
    }

    fn grid_axis(&self, table: &file::GridAxis, space: &Space) -> Result<GridAxis> {
        let (name, names) = (table.dimension.get_ref(), space.dimensions().iter());
        let names = names.map(|dimension| dimension.name.as_str());
        let dimension = names.clone().position(|known| known == name).ok_or_else(|| {
            let hint = suggest(name, names);
            self.error(&table.dimension, format!("the space has no such dimension{hint}"))
        })?;
        if space.notation(dimension as u8).margin != 0 {
            return Err(self.error(&table.dimension, "a grid cannot cut a derived dimension"));
        }
        let (from, size, cells) =
            (*table.from.get_ref(), *table.size.get_ref(), *table.cells.get_ref());
        if !(1..=MAX_AXIS_CELLS).contains(&cells) {
            return Err(
                self.error(&table.cells, format!("write a number from 1 to {MAX_AXIS_CELLS}"))
            );
        }
        if !from.is_finite() {
            return Err(self.error(&table.from, "write a finite number"));
        }
        let scalar = space.dimensions()[dimension].scalar;
        let least_key_from = |value: f64| {
            let key = scalar.key(value);
            key.saturating_add((scalar.value(key) < value).into())
        };
        let borders: Vec<_> = (1..cells).map(|n| least_key_from(from + size * n as f64)).collect();
        let are_cells = borders.is_sorted_by(|a, b| a < b)
            && borders.iter().all(|key| key > scalar.keys().start() && key <= scalar.keys().end());
        if !(size.is_finite() && size > 0.0 && are_cells) {
            let message =
                format!("with this size some cell holds no value of `{name}`, a {scalar}");
            return Err(self.error(&table.size, message));
        }
        Ok(GridAxis { dimension: dimension as u8, borders })
    }

    /// Checks that a destination identifies one channel, and a joined group one cell.
    fn check_groups(
        &self,
        table: &file::Gateway,
        gateway: &Gateway,
        earlier: &[Gateway],
        channels: &[ChannelConfig],
    ) -> Result<()> {
        let (cells, first) = (gateway.cells(), &table.first_group);
        if cells > MAX_CELLS {
            let message = format!("this makes {cells} cells, and the limit is {MAX_CELLS}");
            return Err(self.error(&table.grid, message));
        }
        let last = gateway.group(cells - 1);
        if last < gateway.first_group || check_group(last).is_err() {
            return Err(self.error(first, format!("there are not {cells} groups from here on")));
        }
        if let Some(cell) = gateway.cell(gateway.catch_all) {
            return Err(self.error(&table.catch_all, format!("this is the group of cell {cell}")));
        }
        if let Some(channel) = channels.iter().find(|channel| gateway.has(channel.address.ip())) {
            let message = format!("one of this gateway's groups is that of `{}`", channel.name);
            return Err(self.error(first, message));
        }
        for (channel, number) in channels.iter().zip(ChannelId::all()) {
            let Some(address) = channel.local_addresses.get(&gateway.port) else { continue };
            if number == gateway.channel {
                let message = "the channel has an entry in this interface's `addresses`; remove either that or the gateway";
                return Err(self.error(&table.interface, message));
            }
            if gateway.has(address.ip()) {
                let message = format!(
                    "one of this gateway's groups is that of `{}` in the interface's `addresses`",
                    channel.name
                );
                return Err(self.error(first, message));
            }
        }
        let udp_port = |gateway: &Gateway| channels[gateway.channel.0].address.port();
        for other in earlier.iter().filter(|other| other.port == gateway.port) {
            if other.channel == gateway.channel {
                return Err(self.error(&table.interface, "the channel has a gateway here already"));
            }
            if udp_port(other) == udp_port(gateway)
                && gateway.groups().any(|group| other.has(group))
            {
                return Err(self.error(first, "an earlier gateway here has some of these groups"));
            }
        }
        Ok(())
    }
}
