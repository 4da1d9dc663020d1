//! A session: one federate's calls and callbacks, over one connection after another.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tracing::Span;

use crate::callbacks;
use crate::frame::{self, HEADER, Header, MAX_FRAME, NO_SEQUENCE, is_after, kind, word};
use crate::outbox::Outbox;
use crate::protobuf::{Encode, Fields};
use crate::server::{Handover, Server};
use crate::services::Ambassador;

/// Callbacks that may await their responses. Pitch's client queues 2,000, and then reads nothing,
/// not even the response to a call that a callback has made.
const WINDOW: usize = 1024;
/// With so many bytes unwritten, callbacks wait in the RTI.
const CALLBACK_ROOM: usize = 256 << 10;
/// With so many, calls wait too.
const CALL_ROOM: usize = 4 << 20;

/// Why a session ends.
pub enum End {
    /// The client has asked, in a message of this type.
    Terminated(u32),
    ProtocolError(String),
    Expired,
    Stopped,
}

pub struct Session {
    id: u64,
    server: Arc<Server>,
    /// Names it in the log.
    pub span: Span,
    pub ambassador: Ambassador,
    pub outbox: Outbox,
    pub handovers: mpsc::Receiver<Handover>,
    pub stopping: watch::Receiver<bool>,
    /// The sequence numbers of the callbacks that have no response yet.
    unanswered: VecDeque<u32>,
    /// That of the client's last frame of any type.
    last_seen: u32,
    /// It has resumed, and the client has sent nothing new since.
    may_repeat: bool,
    has_failed_callback: bool,
}

impl Session {
    /// Gives `None` if the server is full.
    pub fn new(server: &Arc<Server>, is_tls: bool) -> Option<Self> {
        let (id, handovers) = server.enter(is_tls)?;
        let mut outbox = Outbox::new(id);
        outbox.push(kind::NEW_SESSION_STATUS, |out| out.extend([0; 4]));
        Some(Self {
            id,
            server: server.clone(),
            span: tracing::info_span!("session", n = server.metrics.started.add(1)),
            ambassador: Ambassador::new(server.clone()),
            outbox,
            handovers,
            stopping: server.stopping.subscribe(),
            unanswered: VecDeque::new(),
            last_seen: 0,
            may_repeat: false,
            has_failed_callback: false,
        })
    }

    /// Takes the last number that the client has had, and the oldest that it can send again. It
    /// gives false if either side lacks something that the other needs.
    pub fn resume(&mut self, received: u32, oldest: u32) -> bool {
        self.may_repeat = true;
        let has_gap =
            self.outbox.received != NO_SEQUENCE && is_after(oldest, frame::next(self.last_seen));
        !has_gap && self.outbox.rewind(received)
    }

    pub fn takes_frames(&self) -> bool {
        self.outbox.unwritten().len() < CALL_ROOM
    }

    pub fn takes_callbacks(&self) -> bool {
        self.unanswered.len() < WINDOW && self.outbox.unwritten().len() < CALLBACK_ROOM
    }

    /// Acts on the whole frames of `input` for which there is room, and removes them.
    pub fn receive(&mut self, input: &mut Vec<u8>) -> Result<(), End> {
        let mut used = 0;
        while self.takes_frames()
            && let Some((header, body)) =
                frame::first(&input[used..], MAX_FRAME).map_err(End::ProtocolError)?
        {
            used += HEADER + body.len();
            self.handle(header, body)?;
        }
        input.drain(..used);
        Ok(())
    }

    fn handle(&mut self, header: Header, body: &[u8]) -> Result<(), End> {
        if header.session != self.id {
            return Err(End::ProtocolError("a frame has the id of another session".into()));
        }
        // At other times the numbers are not checked, since those of MAK's client go backwards.
        if header.is_hla() {
            if self.may_repeat && !is_after(header.sequence, self.outbox.received) {
                return Ok(());
            }
            (self.may_repeat, self.outbox.received) = (false, header.sequence);
        }
        self.last_seen = header.sequence;
        self.outbox.acknowledge(header.received);
        let sequence = header.sequence.to_be_bytes();
        match header.kind {
            kind::HEARTBEAT => {
                _ = self.outbox.push(kind::HEARTBEAT_RESPONSE, |out| out.extend(sequence))
            }
            kind::CALL => {
                self.server.metrics.calls.add(1);
                let mut outcome = Ok(());
                self.outbox.push(kind::CALL_RESPONSE, |out| {
                    out.extend(sequence);
                    outcome = self.ambassador.call(body, out);
                });
                outcome.map_err(End::ProtocolError)?;
                if !self.ambassador.report.is_empty() {
                    self.server.metrics.callbacks.add(1);
                    self.outbox.push(kind::CALLBACK, |out| out.append(&mut self.ambassador.report));
                }
            }
            kind::CALLBACK_RESPONSE => self.note_response(header, body),
            kind::TERMINATE | kind::OTHER_TERMINATE => return Err(End::Terminated(header.kind)),
            other => return Err(End::ProtocolError(format!("a frame has the type {other}"))),
        }
        Ok(())
    }

    fn note_response(&mut self, header: Header, body: &[u8]) {
        // MAK's client sends no body, and has the callback's number in the header.
        let answered = word(body, 0).unwrap_or(header.sequence);
        while self.unanswered.pop_front_if(|first| !is_after(*first, answered)).is_some() {}
        let failure = Fields(body.get(4..).unwrap_or_default()).get::<(&str, &str)>(2);
        if let Ok((exception, details)) = failure
            && !exception.is_empty()
            && !std::mem::replace(&mut self.has_failed_callback, true)
        {
            let [exception, details] =
                [exception, details].map(|text| &text[..text.floor_char_boundary(256)]);
            tracing::warn!(exception, details, "a callback has failed; later ones are not logged");
        }
    }

    /// Moves the callbacks for which there is room from the RTI to the outbox.
    pub fn fetch_callbacks(&mut self) {
        let (mut body, before) = (Vec::new(), self.unanswered.len());
        while self.takes_callbacks()
            && let Some(rti) = &self.ambassador.rti
            && let Some(callback) = rti.next_callback(Duration::ZERO)
        {
            match callbacks::put(callback, &mut self.ambassador.single_names, &mut body) {
                Ok(()) => {
                    let sequence = self.outbox.push(kind::CALLBACK, |out| out.append(&mut body));
                    self.unanswered.push_back(sequence);
                }
                Err(warning) => tracing::warn!("{}", warning.replace(char::is_control, " ")),
            }
        }
        self.server.metrics.callbacks.add((self.unanswered.len() - before) as u64);
    }

    /// Resigns, and leaves the last frame for the client in the outbox.
    pub fn end(&mut self, end: &End) {
        self.server.remove(self.id);
        self.handovers.close();
        while self.handovers.try_recv().is_ok() {}
        self.ambassador.disconnect();
        let reason = match end {
            End::Terminated(kind) => {
                self.outbox.push(kind + 1, |_| {});
                return tracing::info!("ended by the client");
            }
            End::ProtocolError(reason) => {
                self.server.metrics.protocol_errors.add(1);
                reason
            }
            End::Expired => {
                self.server.metrics.expired.add(1);
                "it has not resumed within the grace period"
            }
            End::Stopped => "the server is stopping",
        };
        tracing::warn!("ended: {reason}");
        self.outbox.push(kind::CALLBACK, |out| (reason,).put(callbacks::CONNECTION_LOST, out));
    }
}

/// Even after a panic, no federate stays behind.
impl Drop for Session {
    fn drop(&mut self) {
        self.server.remove(self.id);
        self.ambassador.disconnect();
    }
}
