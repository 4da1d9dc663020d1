//! The end of a link that has `connect`: when to seek a connection.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use link::transport::{Connection, Dialer, Error, Hello, Protocol, Welcome};

use super::settings::Settings;
use super::site::{Peer, Shared, Site};

/// The head start that QUIC has, unless the last connection was over TCP.
const FALLBACK: Duration = Duration::from_secs(1);
/// The same while the link is still up. A stall has used half of [`link::HOLD_TIME`], and TCP must
/// be connected before the rest has passed, or the neighbours would start afresh.
const FALLBACK_WHILE_UP: Duration = Duration::from_millis(500);
/// While on TCP, QUIC is tried again after a time that doubles, from the first of these to the second.
const RETRY_QUIC: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(30)];

type Attempt = Pin<Box<dyn Future<Output = Result<(Connection, Welcome), Error>> + Send>>;

pub struct Client {
    address: String,
    instance: u64,
    /// With whether it is only for a better connection.
    attempt: Option<(Attempt, bool)>,
    /// While on TCP: when QUIC is next tried, and how long the wait for that is.
    retry_quic: Option<(Instant, Duration)>,
    /// Whether the connection was made with other keys than there are now.
    pub has_old_keys: bool,
}

impl Client {
    pub fn new(address: String) -> Self {
        Self {
            address,
            instance: super::random(),
            attempt: None,
            retry_quic: None,
            has_old_keys: false,
        }
    }

    /// Returns whether the site has a new session.
    pub fn poll(
        &mut self,
        context: &mut Context,
        now: Instant,
        site: &mut Site,
        settings: &Settings,
        shared: &mut Shared,
    ) -> bool {
        let is_needed =
            site.connection.is_none() || site.session.is_stalled(now) || self.has_old_keys;
        self.attempt.take_if(|(_, is_optional)| *is_optional && is_needed);
        if self.attempt.is_none() && (is_needed || self.retry_quic.is_some_and(|it| now >= it.0)) {
            let head_start = match self.retry_quic {
                Some(_) => Duration::ZERO,
                None if site.session.is_up(now) => FALLBACK_WHILE_UP,
                None => FALLBACK,
            };
            let dialer = Dialer {
                address: self.address.clone(),
                identity: settings.identity.clone(),
                hello: Hello {
                    instance: self.instance,
                    session: site.peer.as_ref().map_or(0, |peer| peer.session),
                    name: settings.name.clone(),
                },
                tcp_after: is_needed.then_some(head_start),
            };
            self.has_old_keys = false;
            self.attempt = Some((Box::pin(dialer.dial()), !is_needed));
        }
        let Some((attempt, is_optional)) = &mut self.attempt else { return false };
        let Poll::Ready(outcome) = attempt.as_mut().poll(context) else { return false };
        let is_optional = *is_optional;
        self.attempt = None;
        context.waker().wake_by_ref();
        match outcome {
            // The keys have changed during the handshake.
            Ok((connection, _)) if !connection.is_accepted_by(&settings.identity) => {}
            Ok((connection, Welcome { session, name })) => {
                let is_on_tcp = connection.protocol() == Protocol::Tls;
                self.retry_quic = is_on_tcp.then_some((now + RETRY_QUIC[0], RETRY_QUIC[0]));
                let is_new = site.set_peer(now, Peer { name, instance: 0, session }, shared);
                site.connect(now, connection);
                return is_new;
            }
            Err(_) if is_optional => {
                let wait = self.retry_quic.map(|(_, wait)| RETRY_QUIC[1].min(2 * wait));
                self.retry_quic = wait.map(|wait| (now + wait, wait));
            }
            Err(error) => site.fail(&self.address, error),
        }
        false
    }
}
