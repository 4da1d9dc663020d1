//! How to join a channel.

use std::net::SocketAddr;
use std::time::Duration;

use afsp_proto::member::{Settings, header};
use afsp_proto::{limits, require};

use super::remote::Remote;
use crate::{Auth, Error};

/// The settings for [`Member::join`](crate::Member::join).
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(super) channel: SocketAddr,
    pub(super) auth: Auth,
    pub(super) space: String,
    pub(super) interface: Option<String>,
    pub(super) ttl: u8,
    pub(super) settings: Settings,
    pub(super) remote: Remote,
    pub(super) is_batched: bool,
}

impl Options {
    /// `channel` is a multicast group, or 255.255.255.255, and a UDP port.
    pub fn new(channel: SocketAddr, auth: Auth) -> Self {
        let space = "objects".into();
        let (settings, remote, is_batched) = Default::default();
        Self { channel, auth, space, interface: None, ttl: 64, settings, remote, is_batched }
    }

    /// The channel's content space: a built-in name or a file. The default is `objects`.
    pub fn space(self, name_or_path: impl Into<String>) -> Self {
        Self { space: name_or_path.into(), ..self }
    }

    /// The interface to use. The default is the one to which the system routes the channel.
    pub fn interface(self, name: impl Into<String>) -> Self {
        Self { interface: Some(name.into()), ..self }
    }

    /// One more than the routers that a datagram may cross. The default is 64.
    pub fn ttl(self, ttl: u8) -> Self {
        Self { ttl, ..self }
    }

    /// How long an object that has no heartbeat stays in scope unheard. The default is for ever.
    pub fn object_timeout(self, timeout: Duration) -> Self {
        Self { settings: Settings { object_timeout: Some(timeout), ..self.settings }, ..self }
    }

    /// The most that reliable messages and repairs may take, from 32,000 bits a second up. The
    /// default is as much as the best receiver takes.
    pub fn rate(self, bits_per_second: u64) -> Self {
        Self { settings: Settings { rate: Some(bits_per_second), ..self.settings }, ..self }
    }

    /// A reliable message or a state that would make a longer datagram is sent in segments, which
    /// routers can filter but the first release cannot read. From 1,232 to 65,507, the default.
    pub fn max_datagram(self, bytes: usize) -> Self {
        Self { settings: Settings { longest: bytes, ..self.settings }, ..self }
    }

    /// Goes through the distributor at a host and port (by default 1666), and uses no multicast.
    /// Several are tried in order, and then any others that they have told of.
    pub fn distributor(mut self, address: impl Into<String>) -> Self {
        self.remote.choice.named.push(address.into());
        self
    }

    /// Goes through the nearest distributor that has `qualifier`, or if that is empty, any. It finds
    /// those on this host's subnets, and all that one which is [named](Self::distributor) knows of.
    pub fn discover_distributor(mut self, qualifier: impl Into<String>) -> Self {
        self.remote.choice.qualifier = Some(qualifier.into());
        self
    }

    /// Runs a distributor for the channel until the member leaves, and goes through that.
    /// Port 0 is any that is free: see [`Member::distributor`](crate::Member::distributor).
    pub fn serve(mut self, listen: SocketAddr, qualifier: impl Into<String>) -> Self {
        self.remote.serve = Some((listen, qualifier.into()));
        self
    }

    /// Joins the distributor of [`Self::serve`] to another, or to a router that listens for links.
    /// That takes a router's key.
    pub fn link(mut self, address: impl Into<String>) -> Self {
        self.remote.links.push(address.into());
        self
    }

    /// Reads fast best-effort traffic in batches too. It is for the Python package, where each
    /// waking costs more, and later releases need not keep it.
    #[doc(hidden)]
    pub fn batched(self) -> Self {
        Self { is_batched: true, ..self }
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        let channel = self.channel;
        let is_shared = match channel {
            SocketAddr::V4(v4) => v4.ip().is_multicast() || v4.ip().is_broadcast(),
            SocketAddr::V6(v6) => {
                let is_plain = (v6.scope_id(), v6.flowinfo()) == (0, 0);
                require!(is_plain, "{channel} has a scope or a flow label; a channel has neither");
                v6.ip().is_multicast()
            }
        };
        require!(is_shared, "{} is neither a multicast group nor 255.255.255.255", channel.ip());
        require!(channel.port() != 0, "the UDP port cannot be 0");
        require!(self.ttl != 0, "the TTL cannot be 0");
        let Remote { choice, serve, links } = &self.remote;
        let has_choice = !choice.named.is_empty() || choice.qualifier.is_some();
        require!(
            serve.is_none() || !has_choice,
            "a member that serves uses its own distributor; link that to others"
        );
        require!(serve.is_some() || links.is_empty(), "only a member that serves has links");
        require!(
            self.interface.is_none() || !self.remote.is_used(),
            "a member that uses a distributor names no interface"
        );
        let is_short = choice.qualifier.as_ref().is_none_or(|it| it.len() <= limits::NAME);
        require!(is_short, "a qualifier has at most {} bytes", limits::NAME);
        let Settings { object_timeout, rate, longest } = self.settings;
        require!(object_timeout != Some(Duration::ZERO), "the object time-out cannot be 0");
        require!(
            rate.is_none_or(|it| it >= 32_000),
            "the rate cannot be below 32000 bits a second"
        );
        let (least, most) = (header::UNFRAGMENTED, header::DATAGRAM);
        let fits = (least..=most).contains(&longest);
        require!(fits, "the longest datagram has {least} to {most} bytes, not {longest}");
        Ok(())
    }
}
