//! The `[distributor]` table, and the config of `afspctl distributor`.

use std::net::Ipv4Addr;
use std::sync::Arc;

use afsp_proto::router::{self, Mode, PortConfig};
use afsp_proto::{Auth, Port, limits};
use interest::{Diagnostic, DiagnosticExt};
use router_common::MAX_PORTS;
use router_links::Side;
use router_links::settings::{Endpoint, LinkSettings, PORT, Settings};
use serde::Deserialize;
use toml::Spanned;

use super::file::File;
use super::{COST, ConfigReader, Result};

/// The name of the interface behind which afspd has its distributor.
const INTERFACE: &str = "distributor";

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    listen: Option<Spanned<String>>,
    contact: Option<Spanned<String>>,
}

impl ConfigReader<'_> {
    /// Adds the port of the members, or in afspd that of the distributor.
    pub(super) fn distributor_port(&self, file: &File, ports: &mut Vec<PortConfig>) -> Result<()> {
        if self.is_distributor {
            ports.push(distributor::members_port());
            return self.check_needs_no_kernel(file);
        }
        let Some(table) = &file.distributor else { return Ok(()) };
        let problem = if file.mode != Mode::Router {
            format!("a distributor must forward, so `mode` cannot be \"{}\"", file.mode)
        } else if ports.iter().any(|port| port.name == INTERFACE) {
            format!("an interface has the name `{INTERFACE}`, which stands for this")
        } else if ports.len() == MAX_PORTS {
            format!("a router has at most {MAX_PORTS} interfaces, and this is one")
        } else {
            ports.push(PortConfig { name: INTERFACE.into(), cost: COST, max_boxes: None });
            return Ok(());
        };
        Err(self.error(table, problem))
    }

    fn check_needs_no_kernel(&self, file: &File) -> Result<()> {
        let channels = || file.channel.iter();
        let found = [
            ("`[[interface]]`", file.interface.first().map(|it| it.name.span())),
            ("`[[follow]]`", file.follow.first().map(|it| it.channel.span())),
            ("`[[gateway]]`", file.gateway.first().map(|it| it.channel.span())),
            ("`page`", file.page.as_ref().map(Spanned::span)),
            ("`inherit`", channels().find_map(|it| Some(it.inherit.as_ref()?.span()))),
            ("`remember`", channels().find_map(|it| Some(it.remember.as_ref()?.span()))),
            ("`marking`", channels().find(|it| it.marking).map(|it| it.name.span())),
        ];
        let message = |what| format!("{what} is for afspd, which takes `[distributor]` too");
        match found.into_iter().find_map(|(what, span)| Some((what, span?))) {
            Some((what, span)) => Err(Diagnostic::at(self.text, span, message(what))),
            None if file.mode != Mode::Router => Err(Diagnostic::new(message("`mode`"))),
            None => Ok(()),
        }
    }

    /// Gives the links, and the distributor if there is one.
    pub(super) fn distributor(
        &self,
        file: &File,
        router: &router::Config,
        links: Option<Settings>,
    ) -> Result<(Option<Arc<Settings>>, Option<distributor::Config>)> {
        let (table, default) = (file.distributor.as_ref(), Table::default());
        let mut links = match links {
            Some(links) if table.is_some() || self.is_distributor => links,
            links => return Ok((links.map(Arc::new), None)),
        };
        let Table { listen, contact } = table.map_or(&default, Spanned::get_ref);
        let listen = listen.as_ref().map(|text| self.listen_address(text)).transpose()?;
        let listen = listen.unwrap_or((Ipv4Addr::UNSPECIFIED, PORT).into());
        let read = |text| self.name(text, limits::SERVICE_TEXT - 6).and(self.host_and_port(text));
        let contact = contact.as_ref().map(read).transpose()?;
        links.members = Some(listen);
        let Some(table) = table.filter(|_| !self.is_distributor) else {
            let (router, links) = (router.clone(), Arc::new(links));
            return Ok((
                Some(links.clone()),
                Some(distributor::Config { router, links, listen, contact }),
            ));
        };

        if matches!(&router.auth, Auth::Keys(keys) if afsp_proto::link_seeds(keys).is_empty()) {
            let message = "this needs a router's key in `key-file`; make one with `afspctl keygen`";
            return Err(self.error(table, message));
        }
        let config = distributor::Config::within(router, &links, listen, contact);
        let config = config.map_err(|error| self.error(table, error.to_string()))?;
        links.links.push(LinkSettings {
            endpoint: Endpoint::InProcess(Side::Server),
            ports: vec![(Port(file.interface.len() as u8), INTERFACE.into())],
            rate: None,
            allow: None,
        });
        Ok((Some(links.into()), Some(config)))
    }
}
