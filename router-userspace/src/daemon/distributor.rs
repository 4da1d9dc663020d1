//! `[distributor]`: a distributor in this process, which the router has as the far end of a link.

use anyhow::{Context, Result};
use distributor::report::Report;
use distributor::{Config, Distributor};
use link::transport::Connection;
use router_links::Links;

use super::background::discard;
use super::metrics::Scrape;

/// The links and the distributor of a config, which nothing can refuse any more.
pub struct Prepared(router_links::Prepared, Change);

enum Change {
    Stop,
    Keep(Box<Config>),
    Start(Box<Distributor>, String),
}

/// Does all that can fail, and changes nothing that is in use.
pub fn prepare(
    config: &crate::config::Config,
    links: &mut Links,
    running: Option<&Distributor>,
) -> Result<Prepared> {
    if config.links.is_some() {
        crate::tap::check()?;
    }
    let prepared = links.prepare(config.links.clone())?;
    let change = match config.distributor.clone() {
        None => Change::Stop,
        Some(new) if running.is_some_and(|it| it.config().can_become(&new)) => {
            Change::Keep(new.into())
        }
        Some(new) => {
            let new = Distributor::start(new).context("cannot start the distributor")?;
            Change::Start(new.into(), config.router.name.clone())
        }
    };
    Ok(Prepared(prepared, change))
}

impl Prepared {
    /// `is_new_config` is false if only the keys have changed.
    pub fn apply(self, links: &mut Links, running: &mut Option<Distributor>, is_new_config: bool) {
        links.apply(self.0, is_new_config);
        match self.1 {
            Change::Stop => discard(running.take()),
            // It cannot fail: the router has taken the same keys, and this has no listener.
            Change::Keep(config) => drop(running.as_ref().map(|it| it.update(*config))),
            Change::Start(new, router) => {
                let [near, far] = Connection::pair();
                links.connect_in_process(near, new.config().router.name.clone());
                new.connect_in_process(far, router);
                discard(running.replace(*new));
            }
        }
    }
}

pub fn encode_metrics(report: &Report, scrape: &mut Scrape) -> Result<()> {
    scrape.gauge("distributor_members", "Members that are connected", [("", report.members)])?;
    scrape.gauge(
        "distributor_others",
        "Other distributors in the network",
        [("", report.others)],
    )?;
    let refused = report.refused.as_ref().map_or(0, |refused| refused.count);
    let help = "Members that were turned away, or cut off for breaking the protocol";
    scrape.family(("distributor_refused_total", "counter"), help, [("", refused)])?;
    report.counters.all().try_for_each(|(name, meaning, count)| {
        scrape.family((&format!("distributor_{name}_total"), "counter"), meaning, [("", count)])
    })
}
