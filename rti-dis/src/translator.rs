//! The loop that serves both sides.

use std::pin::pin;
use std::time::{Duration, Instant};

use afsp::{Auth, Event};
use afsp_rti::Callback;
use anyhow::Result;
use cli::metrics::metric;
use tokio::sync::watch;

use crate::counters::{Counters, Fate};
use crate::sides::{Sides, Tag};
use crate::to_dis::{self, ToDis};
use crate::to_hla::ToHla;
use crate::{Dis, pdu};

/// How often the timers run.
pub const TICK: Duration = Duration::from_millis(100);
/// How long an event is remembered at least, so that its echo is known.
const ECHO: Duration = Duration::from_secs(5);
/// How often the counters are logged, while there are new troubles.
const REPORT: Duration = Duration::from_secs(60);
/// Datagrams or callbacks that are handled before the other side has a turn.
const BATCH: usize = 256;

/// A member of a DIS channel that is a federate too. Dropping it resigns.
pub struct Translator {
    sides: Sides,
    to_hla: ToHla,
    to_dis: ToDis,
    /// Its metrics as of the last tick, while anybody watches.
    pub(crate) page: watch::Sender<String>,
}

impl Translator {
    /// Joins both sides. It blocks meanwhile.
    pub fn start(options: &Dis) -> Result<Self> {
        let mut sides = Sides::open(options)?;
        sides.is_active = sides.election.is_won_by(&sides.rti, sides.federate)?;
        let (to_hla, to_dis) = (ToHla::new(options.timeout), ToDis::new(options.heartbeat));
        let translator = Self { sides, to_hla, to_dis, page: watch::Sender::default() };
        translator.log_role();
        Ok(translator)
    }

    /// Translates until `stop` resolves.
    pub async fn run(&mut self, stop: impl Future<Output = ()>) -> Result<()> {
        let (mut stop, start) = (pin!(stop), Instant::now());
        let [mut tick, mut heartbeats, mut forget] = [start; 3];
        let (mut report, mut reported) = (start + REPORT, 0);
        loop {
            // Signals and timers are seen only while the task is not running.
            tokio::task::yield_now().await;
            tokio::select! {
                biased;
                () = &mut stop => return Ok(()),
                () = self.sides.dis.readable() => {}
                () = self.sides.rti.callback_ready() => {}
                () = tokio::time::sleep_until(tick.min(heartbeats).into()) => {}
            }
            let now = Instant::now();
            self.read_federation(now);
            self.read_dis(now)?;
            if now >= tick {
                self.tick(now)?;
                tick = now + TICK;
            }
            if now >= heartbeats {
                heartbeats = self.to_dis.tick(now, &mut self.to_hla, &mut self.sides);
            }
            self.to_hla.reserve(&mut self.sides);
            if now >= forget {
                self.sides.forget_old_events();
                forget = now + ECHO;
            }
            if now >= report {
                let counters = self.counters();
                if std::mem::replace(&mut reported, counters.troubles()) != reported {
                    eprint!("So far:\n{counters}");
                }
                report = now + REPORT;
            }
        }
    }

    /// What has been translated and dropped.
    pub fn counters(&self) -> Counters {
        let mut counters = self.sides.counters.clone();
        for member in [self.sides.dis.counters(), self.sides.rti.counters()] {
            counters.add(Fate::Overrun, member.overrun);
            counters.add(Fate::Unsent, member.unsent);
        }
        counters
    }

    fn metrics(&self) -> String {
        let gauges = [
            metric("afsp_rti_dis_active", u8::from(self.sides.is_active)),
            metric("afsp_rti_dis_objects_from_dis", self.to_hla.len()),
            metric("afsp_rti_dis_objects_from_hla", self.to_dis.len()),
        ];
        gauges.into_iter().chain(self.counters().metrics()).collect()
    }

    pub(crate) fn set_auth(&self, auth: Auth) {
        self.sides.dis.set_auth(auth.clone());
        self.sides.rti.set_auth(auth);
    }

    fn read_dis(&mut self, now: Instant) -> Result<()> {
        let Self { sides, to_hla, .. } = self;
        for _ in 0..BATCH {
            match sides.dis.recv_timeout(Duration::ZERO)? {
                Some(Event::Datagram(datagram)) => {
                    pdu::split(&datagram.payload).for_each(|raw| match raw {
                        Some(raw) => to_hla.receive(now, raw, sides),
                        None => sides
                            .counters
                            .warn(Fate::MalformedPdu, format_args!("from {}", datagram.source)),
                    })
                }
                Some(Event::Refused(refusal)) => {
                    eprintln!("warning: a DIS router refuses: {refusal}")
                }
                Some(_) => {}
                None => break,
            }
        }
        Ok(())
    }

    fn read_federation(&mut self, now: Instant) {
        let Self { sides, to_hla, to_dis, .. } = self;
        for _ in 0..BATCH {
            let Some(callback) = sides.rti.next_callback(Duration::ZERO) else { break };
            match callback {
                Callback::Discover { object, class, name } => {
                    to_dis.discover(now, object, class, name)
                }
                Callback::Reflect { object, values, tag, .. } => {
                    to_dis.reflect(now, object, (values, Tag::parse(&tag)), to_hla, sides);
                }
                Callback::Remove { object, .. } => to_dis.remove(now, object, sides),
                Callback::Interaction { class, values, tag, .. } => {
                    to_dis::send_event(class, (values, Tag::parse(&tag)), sides);
                }
                Callback::Provide { object, attributes, .. } => {
                    to_hla.provide(object, &attributes, sides)
                }
                Callback::NamesReserved { names, succeeded } => {
                    to_hla.conclude_reservation(now, &names, succeeded, sides);
                }
                // DIS cannot wait, so it must not hold the others up.
                Callback::AnnounceSynchronizationPoint { label, .. } => {
                    sides.check(sides.rti.synchronization_point_achieved(&label, true));
                }
                Callback::Warning(text) => eprintln!("warning: {}", text.escape_debug()),
                _ => {}
            }
        }
    }

    fn tick(&mut self, now: Instant) -> Result<()> {
        let is_active = self.sides.election.is_won_by(&self.sides.rti, self.sides.federate)?;
        if std::mem::replace(&mut self.sides.is_active, is_active) != is_active {
            self.log_role();
        }
        self.sides.names.expire(now);
        self.to_hla.tick(now, &mut self.sides);
        if !self.page.is_closed() {
            self.page.send_replace(self.metrics());
        }
        Ok(())
    }

    fn log_role(&self) {
        match self.sides.is_active {
            true => eprintln!("translating exercise {}", self.sides.exercise),
            false => eprintln!(
                "standing by: another translator serves this DIS network. If that one is on a \
                 separate network, give each its own --dis-network"
            ),
        }
    }
}
