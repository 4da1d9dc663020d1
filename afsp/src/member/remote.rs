//! A member that uses a distributor, and may have one of its own.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use distributor::client::{Choice, Client};
use distributor::{Config, Distributor, Endpoint};

use super::blocking::finish;
use super::failed_to;
use crate::{Auth, Channel, Error};

/// The options that are about distributors.
#[derive(Clone, Debug, Default)]
pub struct Remote {
    pub choice: Choice,
    /// Where its own listens, and its qualifier.
    pub serve: Option<(SocketAddr, String)>,
    pub links: Vec<String>,
}

/// A member's own distributor.
pub struct Embedded {
    distributor: Distributor,
    channel: Channel,
    links: Vec<String>,
}

impl Remote {
    pub fn is_used(&self) -> bool {
        !self.choice.named.is_empty() || self.choice.qualifier.is_some() || self.serve.is_some()
    }

    /// Call it within a tokio runtime.
    pub fn open(self, channel: &Channel, auth: &Auth) -> Result<(Client, Option<Embedded>), Error> {
        let Self { mut choice, serve, links } = self;
        for text in &mut choice.named {
            let advice =
                || format!("{text:?} is no host and port, such as \"hub.example.org:1666\"");
            *text = Endpoint::parse_host(text).ok_or_else(|| Error::Invalid(advice()))?;
        }
        let start = |(listen, qualifier)| {
            let name =
                format!("member-{:08x}", afsp_proto::NodeId::random().map_err(Error::Io)?.0 as u32);
            let config =
                Config::new((name, qualifier), auth.clone(), channel.clone(), listen, &links);
            let distributor =
                Distributor::start(config.map_err(|it| Error::Invalid(it.to_string()))?);
            let distributor =
                distributor.map_err(failed_to("start a distributor")).map_err(Error::Io)?;
            Ok::<_, Error>(Embedded { distributor, channel: channel.clone(), links: links.clone() })
        };
        let embedded = serve.map(start).transpose()?;
        if let Some(mut own) = embedded.as_ref().map(|it| it.distributor.address()) {
            match own {
                _ if !own.ip().is_unspecified() => {}
                SocketAddr::V4(_) => own.set_ip(Ipv4Addr::LOCALHOST.into()),
                SocketAddr::V6(_) => own.set_ip(Ipv6Addr::LOCALHOST.into()),
            }
            choice.named = vec![own.to_string()];
        }
        Ok((Client::new(channel.address, choice, auth), embedded))
    }
}

impl Embedded {
    /// On an error nothing has changed.
    pub fn set_auth(&self, auth: Auth) -> Result<(), Error> {
        let invalid = |error: std::io::Error| Error::Invalid(error.to_string());
        let Config { router, listen, .. } = self.distributor.config();
        let about = (router.name.clone(), router.qualifier.clone());
        let mut new = Config::new(about, auth, self.channel.clone(), *listen, &self.links)
            .map_err(invalid)?;
        if !self.distributor.config().can_become(&new) {
            new.links = self.distributor.config().links.clone();
        }
        finish(async { self.distributor.update(new).await.map_err(invalid) })
    }
}
