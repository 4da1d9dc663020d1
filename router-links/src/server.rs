//! The end of a link that has `listen`: giving each site that connects an interface.

use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Instant;

use interest::text::printable;
use link::transport::{Connection, Error, Hello, Listener, Welcome};
use tokio::task::JoinSet;
use tracing::warn;

use super::report::Refused;
use super::settings::{LinkSettings, Settings};
use super::site::{Peer, Shared, Site};
use super::{Event, Side};

pub struct Server {
    pub listener: Listener,
    /// Connections whose Welcome is being sent, each with its session.
    welcomes: JoinSet<Result<(Connection, u64), Error>>,
    pub refused: Option<Refused>,
}

impl Server {
    pub fn new(listener: Listener) -> Self {
        Self { listener, welcomes: JoinSet::new(), refused: None }
    }

    /// Returns whether a site has a new session.
    pub fn poll(
        &mut self,
        context: &mut Context,
        now: Instant,
        sites: &mut Vec<Site>,
        (settings, link): (&Settings, &LinkSettings),
        shared: &mut Shared,
    ) -> bool {
        let mut has_new_session = false;
        while let Poll::Ready((address, outcome)) = self.listener.poll_accept(context) {
            // The keys may have changed during the handshake.
            let outcome = outcome.and_then(|it| {
                it.0.is_accepted_by(&settings.identity).then_some(it).ok_or(Error::UnknownKey)
            });
            let (mut connection, hello) = match outcome {
                Ok(arrival) => arrival,
                Err(error) if error.is_about_keys() => {
                    self.refuse(link, address, error.to_string());
                    continue;
                }
                // A port scan, or an attempt that another one has overtaken.
                Err(_) => continue,
            };
            let Some(site) = find_site(now, sites, link, &hello, shared) else {
                let reason = format!("the link already has its {} sites", link.ports.len());
                self.refuse(link, address, reason.clone());
                tokio::spawn(async move { connection.refuse(&reason).await });
                continue;
            };
            let Hello { instance, session, name } = hello;
            let goes_on = site
                .peer
                .as_ref()
                .is_some_and(|it| (it.instance, it.session) == (instance, session));
            let session = if goes_on { session } else { super::random() | 1 };
            has_new_session |= site.set_peer(now, Peer { name, instance, session }, shared);
            let welcome = Welcome { session, name: settings.name.clone() };
            self.welcomes.spawn(async move {
                connection.welcome(&welcome).await.map(|()| (connection, session))
            });
        }
        pass_members_on(&mut self.listener, shared);
        while let Poll::Ready(Some(outcome)) = self.welcomes.poll_join_next(context) {
            if let Ok(Ok((connection, session))) = outcome
                && let Some(site) = sites
                    .iter_mut()
                    .find(|it| it.peer.as_ref().is_some_and(|it| it.session == session))
            {
                site.connect(now, connection);
                site.check_keys(&settings.identity);
            }
        }
        has_new_session
    }

    fn refuse(&mut self, link: &LinkSettings, address: SocketAddr, reason: String) {
        let (name, reason) = (&link.ports[0].1, printable(&reason));
        let (refused, is_new) = Refused::after(self.refused.take(), address, reason.clone());
        if is_new {
            warn!(event = "link-refused", interface = &**name, from = %address, "{name} has no connection to {}: {reason}", address.ip());
        }
        self.refused = Some(refused);
    }
}

/// Serves an address at which members may connect, but no link.
pub fn poll_for_members(listener: &mut Listener, context: &mut Context, shared: &Shared) {
    while let Poll::Ready((_, outcome)) = listener.poll_accept(context) {
        if let Ok((connection, _)) = outcome {
            tokio::spawn(
                connection.refuse("it takes members there, but has no `[[link]]` with `listen`"),
            );
        }
    }
    pass_members_on(listener, shared);
}

fn pass_members_on(listener: &mut Listener, shared: &Shared) {
    // A member for which there is no room tries again.
    listener.members().for_each(|socket| _ = shared.events.try_send(Event::Member(socket)));
}

/// The site's own interface if it has had one, else a new one, else one that is down. A name alone
/// takes none that works, since two routers may have the same.
fn find_site<'a>(
    now: Instant,
    sites: &'a mut Vec<Site>,
    link: &LinkSettings,
    hello: &Hello,
    shared: &Shared,
) -> Option<&'a mut Site> {
    let name = printable(&hello.name);
    let find = |is_fit: &dyn Fn(&Site, &Peer) -> bool| {
        sites.iter().position(|site| site.peer.as_ref().is_none_or(|peer| is_fit(site, peer)))
    };
    let index = find(&|_, peer| peer.instance == hello.instance)
        .or_else(|| find(&|site, peer| peer.name == name && site.is_gone(now)))
        .or((sites.len() < link.ports.len()).then_some(sites.len()))
        .or_else(|| find(&|site, _| site.is_gone(now)))?;
    if index == sites.len() {
        sites.push(Site::new(now, link.ports[index].1.clone(), Side::Server, shared));
    }
    Some(&mut sites[index])
}
