//! `afspctl connect` and `afsp-connect`: an exercise on a local UDP port, through a distributor.
//! `docs/guide/connect.md` describes it. This library is no stable interface.

mod addresses;
mod counters;
mod local;
mod peers;
mod progress;
mod relay;
mod sockets;
mod subscription;

use std::net::SocketAddr;

use afsp::{Client, Member, Options};
use anyhow::{Result, bail, ensure};
use clap::{ArgGroup, Args};
use cli::Hangups;
use cli::options::{self, ClientOptions};
use follow::Observer;
use interest::{Filter, FilterExt, Space};

use crate::addresses::{Addresses, Request};
use crate::relay::Relay;
use crate::subscription::Subscription;

#[derive(Args)]
#[command(group = ArgGroup::new("distributors").required(true).multiple(true))]
#[command(mut_arg("interface", |it| it.help(
    "The simulators' interface [default: the one to which the system routes --local]"
)))]
#[allow(missing_docs, reason = "clap would show it")]
pub struct Connect {
    /// A distributor. Give it again for others to fail over to
    #[arg(long, value_name = "HOST[:PORT]", group = "distributors")]
    distributor: Vec<String>,
    /// Use the nearest distributor that has this qualifier, or any
    #[arg(long, value_name = "QUALIFIER", group = "distributors")]
    #[arg(num_args = 0..=1, default_missing_value = "")]
    discover: Option<String>,
    /// The exercise's multicast group, or 255.255.255.255, and UDP port
    #[arg(long, value_name = "ADDR:PORT", value_parser = cli::parse_channel)]
    channel: SocketAddr,
    /// The content space: `dis`, or a file
    #[arg(long, default_value = "dis")]
    space: String,
    /// Deliver what passes this filter, or @FILE [default: all, unless --follow is given]
    #[arg(long = "where", value_name = "FILTER")]
    filter: Option<String>,
    /// Deliver what is within this distance, such as 20km, of the simulators' entities
    #[arg(long, value_name = "RADIUS")]
    follow: Option<String>,
    /// Where the simulators listen: a group, a broadcast address or one host [default: --channel]
    #[arg(long, value_name = "ADDR:PORT", value_parser = addresses::parse)]
    local: Option<SocketAddr>,
    /// Where they send to [default: --local, or for one host, its port on this one]
    #[arg(long, value_name = "ADDR:PORT", value_parser = addresses::parse)]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    access: ClientOptions,
}

impl Connect {
    /// Runs until it is stopped, and then prints its counters.
    pub async fn run(self) -> Result<()> {
        let (space, auth) = (Space::load(&self.space)?, self.access.auth()?);
        ensure!(
            space.fingerprint() != Space::load("objects")?.fingerprint(),
            "the space `{}` is for programs on the library, which reach a distributor themselves",
            space.name()
        );
        let filter = self.filter(&space)?;
        let observer = self.follow.as_ref().map(|radius| Observer::new(&space, radius, false));
        let subscription = Subscription::new(space, observer.transpose()?);
        let addresses = Addresses::find(Request {
            local: self.local.unwrap_or(self.channel),
            listen: self.listen,
            interface: self.access.interface.clone(),
        })?;
        let (stopped, mut hangups) = (cli::stop_signal()?, Hangups::new()?);

        let mut options = Options::new(self.channel, auth.clone()).space(&self.space);
        options = self.distributor.iter().fold(options, Options::distributor);
        options = self.discover.iter().fold(options, Options::discover_distributor);
        let member = Member::join(options)?;
        let lan = addresses.lan().map(|name| Client::start(auth, Some(name))).transpose()?;
        let mut relay = Relay::open(&member, self.channel, addresses.clone(), subscription)?;
        let outcome = tokio::select! {
                   outcome = relay.run(filter) => outcome,
                   outcome = refuse_routers(lan.as_ref(), &addresses) => outcome,
                   () = self.access.reload_on(&mut hangups, |auth| {
        lan.iter().for_each(|client| client.set_auth(auth.clone()));
        member.set_auth(auth);
        }) => Ok(()),
                   () = stopped => Ok(()),
               };
        eprint!("{}", relay.finish().await);
        if let Some(client) = lan {
            client.close().await;
        }
        outcome
    }

    fn filter(&self, space: &Space) -> Result<Filter> {
        let Some(text) = self.filter.as_deref().or(self.follow.is_none().then_some("all")) else {
            return Ok(Filter::default());
        };
        Ok(options::parse("--where", text, |folder, text| Filter::parse_in(folder, text, space))?)
    }
}

/// Fails once a router is found that forwards the simulators' address too, which would make a loop.
async fn refuse_routers(lan: Option<&Client>, addresses: &Addresses) -> Result<()> {
    let Some(client) = lan else { return std::future::pending().await };
    let mut routers = Vec::new();
    loop {
        routers = client.routers("", Some(&routers)).await;
        for router in &routers {
            let carried =
                router.channels.iter().flat_map(|it| [Some(it.address), it.local_address]);
            if let Some(address) = carried.flatten().find(|it| addresses.uses(*it)) {
                bail!(
                    "the router {} forwards {address} on {}, so connect would make a loop. The \
                     simulators there can use that router; or give them another address, and --local",
                    router.name,
                    addresses.interface.name
                );
            }
        }
    }
}
