//! A member's end: keeping a connection to some distributor, and a [`Host`]'s session over it.

mod dial;
mod sender;

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use afsp_proto::host::Host;
use afsp_proto::{Attachment, Auth, Port};
use tokio::time::{Sleep, sleep, timeout};

use self::dial::{Candidates, Connected};
pub use self::sender::Sender;
use crate::stream::{BATCH, describe};
use crate::wire::{Head, violation};
use crate::{ATTACHMENT, lock};

/// AFSP's keep-alives come each second. After the first of these with none the distributor is
/// pinged, and after the second it is taken to be dead. Members give each other up only after 4 s.
const SILENCE: [Duration; 2] = [Duration::from_millis(1200), Duration::from_millis(2500)];
/// The pause after an attempt that has failed doubles, from the first of these to the second.
const PAUSE: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(1)];
/// How long the last datagrams may take to leave.
const LINGER: Duration = Duration::from_secs(1);
/// The host's only port.
const PORT: Port = Port(0);

thread_local! {
    /// It serves one client after another.
    static BUFFER: std::cell::RefCell<Vec<u8>> = vec![0; BATCH].into();
}

/// Which distributors a member may use.
#[derive(Clone, Debug, Default)]
pub struct Choice {
    /// Each a host and a port.
    pub named: Vec<String>,
    /// If it takes the nearest: the qualifier that one must have, or an empty one for any.
    pub qualifier: Option<String>,
}

type Attempt = Pin<Box<dyn Future<Output = (Candidates, Result<Connected, String>)> + Send>>;

enum State {
    Dialling(Attempt),
    Connected(Box<Connection>),
}

struct Connection {
    connected: Connected,
    candidates: Candidates,
    heard: Instant,
    has_pinged: bool,
}

/// It connects, and connects again, for as long as it is polled.
pub struct Client {
    channel: SocketAddr,
    sender: Arc<Sender>,
    state: State,
    timer: Pin<Box<Sleep>>,
    /// Before the next attempt that follows a failure.
    pause: Duration,
}

impl Client {
    /// Call it within a tokio runtime.
    pub fn new(channel: SocketAddr, choice: Choice, auth: &Auth) -> Self {
        let sender = Arc::new(Sender::new(auth));
        let state = dial(Candidates::new(choice), channel, &sender, Duration::ZERO);
        Self { channel, sender, state, timer: Box::pin(sleep(Duration::ZERO)), pause: PAUSE[0] }
    }

    /// The way for any thread to send.
    pub fn sender(&self) -> &Arc<Sender> {
        &self.sender
    }

    /// Carries `host`'s messages and the sender's datagrams, and gives each datagram that arrives to
    /// `deliver`, while `host` is not locked. It is ready if anything has arrived, or the connection
    /// has changed. Call it again then, and whenever `host` has been changed.
    pub fn poll(
        &mut self,
        context: &mut Context,
        host: &Mutex<Host>,
        mut deliver: impl FnMut(SocketAddr, &[u8]),
    ) -> Poll<()> {
        let now = Instant::now();
        let connection = match &mut self.state {
            State::Connected(connection) => connection,
            State::Dialling(attempt) => {
                let (candidates, outcome) = std::task::ready!(attempt.as_mut().poll(context));
                self.conclude(now, host, candidates, outcome);
                return Poll::Ready(());
            }
        };
        let progress = connection.receive(context, now, host, &mut deliver);
        let outcome = match progress {
            Poll::Ready(Err(error)) => Err(error),
            _ => connection.transmit(context, now, host, &self.sender),
        };
        match outcome {
            Ok(due) => {
                // Setting a timer costs more than waking early.
                if self.timer.is_elapsed() || self.timer.deadline() > due.into() {
                    self.timer.as_mut().reset(due.into());
                }
                let is_due = self.timer.as_mut().poll(context).is_ready();
                if is_due || connection.heard == now { Poll::Ready(()) } else { Poll::Pending }
            }
            Err(error) => {
                let contact = std::mem::take(&mut connection.connected.contact);
                self.sender.set_lost(format!("{contact}: {}", describe(&error)));
                // One that takes members only to cut them off is not tried at once.
                let is_brief = now < connection.connected.since + PAUSE[1];
                let pause = if is_brief { PAUSE[0] } else { Duration::ZERO };
                let mut candidates = std::mem::take(&mut connection.candidates);
                candidates.silent = (error.kind() == io::ErrorKind::TimedOut).then_some(contact);
                self.state = dial(candidates, self.channel, &self.sender, pause);
                let mut host = lock(host);
                host.attach(now, PORT, None);
                host.advance(now);
                Poll::Ready(())
            }
        }
    }

    fn conclude(
        &mut self,
        now: Instant,
        host: &Mutex<Host>,
        candidates: Candidates,
        outcome: Result<Connected, String>,
    ) {
        match outcome {
            Ok(connected) => {
                let own = Some(connected.own);
                let [v4, v6] = [true, false].map(|is_v4| own.filter(|it| it.is_ipv4() == is_v4));
                lock(host).attach(now, PORT, Some(Attachment { v4, v6, mac: [0; 6] }));
                self.sender.set_connected(connected.address);
                let connection =
                    Connection { connected, candidates, heard: now, has_pinged: false };
                (self.state, self.pause) = (State::Connected(connection.into()), PAUSE[0]);
            }
            Err(problem) => {
                self.sender.set_failed(problem);
                // At random, since all the members of a distributor lose it at once.
                let share = 0.5 + (router_links::random() % 1024) as f64 / 2048.0;
                self.state =
                    dial(candidates, self.channel, &self.sender, self.pause.mul_f64(share));
                self.pause = PAUSE[1].min(2 * self.pause);
            }
        }
    }

    /// Sends what waits, and closes. The distributor then forgets what the host has asked for.
    pub async fn close(self) {
        let Self { state, sender, .. } = self;
        let last = async {
            let stream = match state {
                State::Connected(connection) => connection.connected.stream,
                // A short-lived sender may be done before its connection is made.
                State::Dialling(attempt) if sender.has_datagrams() => attempt.await.1.ok()?.stream,
                State::Dialling(_) => return None,
            };
            let frames = poll_fn(|context| Poll::Ready(sender.take(context))).await;
            stream.close(&frames).await.ok()
        };
        let _ = timeout(LINGER, last).await;
        sender.set_failed("the member has left".into());
    }
}

fn dial(
    mut candidates: Candidates,
    channel: SocketAddr,
    sender: &Arc<Sender>,
    pause: Duration,
) -> State {
    let sender = sender.clone();
    State::Dialling(Box::pin(async move {
        if !pause.is_zero() {
            sleep(pause).await;
        }
        let outcome = candidates.dial(channel, sender.key()).await;
        (candidates, outcome)
    }))
}

impl Connection {
    fn receive(
        &mut self,
        context: &mut Context,
        now: Instant,
        host: &Mutex<Host>,
        deliver: &mut impl FnMut(SocketAddr, &[u8]),
    ) -> Poll<io::Result<()>> {
        let Connected { stream, own, .. } = &mut self.connected;
        let router = if own.is_ipv4() { ATTACHMENT.v4 } else { ATTACHMENT.v6 }.unwrap_or(*own);
        let take = |head, body: &[u8]| {
            match head {
                Head::Deliver { source } => deliver(source, body),
                // A host has nobody to tell of a message that it rejects.
                Head::Signalling => drop(lock(host).receive(now, PORT, router, body)),
                Head::Others(others) => self.candidates.learn(others),
                Head::Pong => {}
                Head::Close(reason) => return Err(io::Error::other(reason)),
                _ => {
                    return Err(violation("a frame is of a kind that a distributor does not send"));
                }
            }
            Ok(())
        };
        std::task::ready!(
            BUFFER.with_borrow_mut(|buffer| stream.poll_read(context, buffer, take))
        )?;
        (self.heard, self.has_pinged) = (now, false);
        Poll::Ready(Ok(()))
    }

    /// Gives when it is next due.
    fn transmit(
        &mut self,
        context: &mut Context,
        now: Instant,
        host: &Mutex<Host>,
        sender: &Sender,
    ) -> io::Result<Instant> {
        let ([ping, dead], mut control) = (SILENCE.map(|time| self.heard + time), Vec::new());
        // After a stall of this process, the distributor still gets its time to answer.
        if now >= ping && !std::mem::replace(&mut self.has_pinged, true) {
            self.heard = now - SILENCE[0];
            Head::Ping.put(&[], &mut control);
        } else if now >= dead {
            return Err(io::Error::new(io::ErrorKind::TimedOut, "it does not answer a ping"));
        }
        let due = self.heard + SILENCE[usize::from(self.has_pinged)];
        let (stream, mut host) = (&mut self.connected.stream, lock(host));
        host.advance(now).iter().for_each(|it| Head::Signalling.put(&it.bytes, &mut control));
        let due = host.deadline().map_or(due, |deadline| deadline.min(due));
        drop(host);
        if !control.is_empty() && stream.unsent() < 4 * BATCH {
            stream.write(context, &control)?;
        }
        if stream.poll_flush(context)?.is_ready() {
            let datagrams = sender.take(context);
            if !datagrams.is_empty() {
                stream.write(context, &datagrams)?;
                let _ = stream.poll_flush(context)?;
            }
        }
        Ok(due)
    }
}
