//! Sites that reach a hub by `[[link]]`, across a carrier that only routes unicast.

use std::fmt::Write;
use std::net::SocketAddrV4;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::programs::run;
use crate::{Config, Impairment, Link, Network, Node, PATIENCE, wait_for};

/// So many of the sites, from the first, are behind the carrier's NAT.
const BEHIND_NAT: usize = 2;

/// The routers `hub` and one for each site, each with a host `NAME-host` on its interface of that
/// name. Each site's access link has an MTU of 1,280.
pub struct Wan {
    /// It also has the router `carrier`, which runs no afspd.
    pub network: Network,
    /// The key file of all routers.
    pub keys: PathBuf,
    sites: Vec<String>,
}

impl Wan {
    /// A long, lossy path: 80 ms there and back, and 5% loss each way.
    pub fn poor_path() -> Impairment {
        Impairment { delay: Duration::from_millis(40), loss: 5.0, ..Impairment::default() }
    }

    /// Builds the network, with `path` on each access link. Without one they have no relay.
    pub fn build(sites: &[&str], path: Option<Impairment>) -> Result<Self> {
        let routers = [&["hub"], sites].concat();
        let hosts = Vec::from_iter(routers.iter().map(|router| format!("{router}-host")));
        let mut text =
            format!("routers = {:?}\nhosts = {hosts:?}\n", [&routers[..], &["carrier"]].concat());
        for (router, host) in routers.iter().zip(&hosts) {
            let relay = if path.is_some() { "impair = {}" } else { "" };
            let access =
                if *router == "hub" { String::new() } else { format!("mtu = 1280\n{relay}") };
            writeln!(text, "[[link]]\nends = ['{router}', 'carrier']\n{access}")?;
            writeln!(text, "[[link]]\nends = ['{router}', '{host}']")?;
        }
        let network = Network::build(text.parse()?)?;
        let keys =
            network.write_file("keys", network.node("hub").afspctl(&["keygen"])?.output()?)?;
        let wan = Self { network, keys, sites: sites.iter().map(|it| it.to_string()).collect() };
        wan.route()?;
        for (site, seed) in sites.iter().zip(0..) {
            path.iter()
                .try_for_each(|&path| wan.access(site).impair(Impairment { seed, ..path }))?;
        }
        Ok(wan)
    }

    fn route(&self) -> Result<()> {
        let carrier = self.network.node("carrier");
        carrier.enter(|| Ok(std::fs::write("/proc/sys/net/ipv4/ip_forward", "1")?))?;
        for router in self.routers() {
            let gateway = carrier.interface(router.name()).address().to_string();
            router.run("ip", &["route", "add", "default", "via", &gateway])?;
        }
        let mut rules =
            "table ip nat {\nchain out {\ntype nat hook postrouting priority srcnat\n".to_owned();
        for site in self.sites.iter().take(BEHIND_NAT) {
            writeln!(rules, "iifname \"{site}\" masquerade random")?;
        }
        run(carrier.command("nft").args(["-f", "-"]), &(rules + "}\n}\n")).map(drop)
    }

    /// The hub, and then the sites' routers.
    pub fn routers(&self) -> impl Iterator<Item = Node<'_>> {
        self.network.routers().filter(|router| router.name() != "carrier")
    }

    /// The host of a site, or of `hub`.
    pub fn host(&self, site: &str) -> Node<'_> {
        self.network.node(&format!("{site}-host"))
    }

    /// The link between a site and the carrier.
    pub fn access(&self, site: &str) -> Link<'_> {
        self.network.link(&format!("{site}-carrier"))
    }

    /// Where the hub listens.
    pub fn hub_address(&self) -> SocketAddrV4 {
        SocketAddrV4::new(self.network.node("hub").address(), 1666)
    }

    /// A router's config. It ends with its `[[link]]`, `sites` on the hub and else `hub`, so a line
    /// that is appended is a key of that.
    pub fn config(&self, router: &str) -> Config {
        let link = match router {
            "hub" => "name = 'sites'\nlisten = '0.0.0.0:1666'".into(),
            _ => format!("name = 'hub'\nconnect = '{}'", self.hub_address()),
        };
        let config = Config::default().auth(format!("key-file = '{}'", self.keys.display()));
        config.without_interface("carrier").append(format!("[[link]]\n{link}"))
    }

    /// Starts every router, with the text that `more` gives for its name after [`Self::config`].
    pub fn start(&self, more: impl Fn(&str) -> String) -> Result<()> {
        let launch = |it: Node| it.launch(&self.config(it.name()).append(more(it.name())));
        let hub = self.network.node("hub");
        launch(hub)?;
        // A site that has had to wait for the hub may connect over TCP first.
        wait_for("the hub to listen", PATIENCE, || {
            let sockets = hub.run("ss", &["-Hltn", "sport = :1666"])?;
            Ok((!sockets.is_empty()).then_some(()))
        })?;
        self.routers().skip(1).try_for_each(launch)?;
        self.routers().try_for_each(|router| router.wait_until_ready())?;
        self.wait_until_settled()
    }

    /// Waits until all routers agree on the tree, and each has the requests that it has been sent.
    pub fn wait_until_settled(&self) -> Result<()> {
        self.routers().try_for_each(|router| router.wait_until_settled(1 + self.sites.len()))?;
        let hub = self.network.node("hub");
        // The links are read in turn, and a request may meanwhile move on to one that has been read.
        // So they must agree again in a pass that begins after the hub has had time to pass it on.
        let mut agreed_since: Option<Instant> = None;
        wait_for("the requests to cross the links", PATIENCE, || {
            let (mut have_crossed, start, since) = (true, Instant::now(), agreed_since.take());
            for site in &self.sites {
                let name = self.hub_end(site)?["name"].as_str().unwrap_or_default().to_owned();
                // Another link may have joined the routers before this one.
                let (Ok(at_hub), Ok(at_site)) =
                    (hub.filters(&name), self.network.node(site).filters("hub"))
                else {
                    return Ok(None);
                };
                let ends = [at_hub, at_site];
                let count = |end: usize, kind: &str| ends[end][kind]["count"].as_u64();
                have_crossed &=
                    (0..2).all(|end| count(end, "request_sent") == count(1 - end, "request"));
            }
            agreed_since = have_crossed.then(|| since.unwrap_or_else(Instant::now));
            Ok(agreed_since.filter(|it| start >= *it + Duration::from_millis(100)).map(drop))
        })
    }

    /// A site's own row of `show links`.
    pub fn site_end(&self, site: &str) -> Result<Value> {
        Ok(self.network.node(site).query(&["show", "links"])?[0].take())
    }

    /// The hub's row for a site: of several, one that is up.
    pub fn hub_end(&self, site: &str) -> Result<Value> {
        let rows = self.network.node("hub").query(&["show", "links"])?;
        let own = rows.as_array().into_iter().flatten().filter(|row| row["site"] == site);
        let own = own.filter(|row| row["name"].as_str().is_some_and(|it| it.starts_with("sites")));
        own.max_by_key(|row| row["up"] == true)
            .cloned()
            .with_context(|| format!("no {site} in {rows}"))
    }
}
