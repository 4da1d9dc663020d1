//! Calls: each is read, run on the session's [`Rti`], and answered.
//!
//! A call is a message with one field, whose number is the service's and whose own fields are the
//! arguments. In the response, the results have the next number, and an exception has 1. Each
//! function here takes the services that it knows, and passes the rest on.

mod absent;
mod exchange;
mod federation;
mod names;
mod support;

use std::sync::Arc;

use afsp_rti::Rti;

use self::names::Service;
use crate::fault::{Fault, Result, exception};
use crate::protobuf::{Decode, Encode, Fields, put_message};
use crate::server::Server;

const EXCEPTION: u64 = 1;

/// What a session's calls act on.
pub struct Ambassador {
    server: Arc<Server>,
    pub rti: Option<Arc<Rti>>,
    /// The one that it has joined.
    federation: Option<String>,
    /// See [`crate::callbacks::put`].
    pub single_names: Vec<String>,
    /// A callback that is to follow the response, or nothing.
    pub report: Vec<u8>,
    /// The federate has the API of IEEE 1516-2010.
    is_evolved: bool,
    has_sent_time: bool,
}

impl Ambassador {
    pub fn new(server: Arc<Server>) -> Self {
        Self {
            server,
            rti: None,
            federation: None,
            single_names: Vec::new(),
            report: Vec::new(),
            is_evolved: false,
            has_sent_time: false,
        }
    }

    /// Runs a call and appends its response. The error says how the call is malformed.
    pub fn call(&mut self, call: &[u8], out: &mut Vec<u8>) -> std::result::Result<(), String> {
        let start = out.len();
        let Err(fault) = self.run(Fields(call), out) else { return Ok(()) };
        out.truncate(start);
        match fault {
            Fault::Exception { name, details } => {
                // Clients translate the other names that the two editions do not share.
                let name = match name.as_str() {
                    "InconsistentFOM" if self.is_evolved => "InconsistentFDD",
                    "InvalidTransportationTypeHandle" if self.is_evolved => {
                        "InvalidTransportationType"
                    }
                    name => name,
                };
                (name, details).put(EXCEPTION, out);
                Ok(())
            }
            Fault::Malformed(reason) => {
                let reason = format!("a call is malformed: {reason}");
                ("RTIinternalError", reason.as_str()).put(EXCEPTION, out);
                Err(reason)
            }
        }
    }

    fn run(&mut self, call: Fields, out: &mut Vec<u8>) -> Result<()> {
        let (number, arguments) = call.choice()?;
        let unknown =
            || exception("RTIinternalError", format!("no service has the number {number}"));
        let service = Service::numbered(number).ok_or_else(unknown)?;
        let arguments = Fields::decode(arguments)?;
        put_message(number + 1, out, |out| self.connection(service, arguments, out))
    }

    fn connection(&mut self, service: Service, a: Fields, out: &mut Vec<u8>) -> Result<()> {
        use Service::*;
        match (service, self.rti.clone()) {
            (Connect | ConnectWithCredentials, _) => self.connect("", out),
            (ConnectWithConfiguration | ConnectWithConfigurationAndCredentials, _) => {
                self.connect(a.get::<Fields>(1)?.get(3)?, out)
            }
            (Disconnect, _) if self.federation.is_some() => {
                Err(exception("FederateIsExecutionMember", "it must resign first"))
            }
            (Disconnect, _) => {
                self.disconnect();
                Ok(())
            }
            (_, Some(rti)) => self.federation(&rti, service, a, out),
            (_, None) => Err(exception("NotConnected", format!("{service:?} needs a connection"))),
        }
    }

    fn connect(&mut self, settings: &str, out: &mut Vec<u8>) -> Result<()> {
        if self.rti.is_some() {
            return Err(exception("AlreadyConnected", "this session has connected"));
        }
        // Pitch's adapter for the older API says so.
        self.is_evolved = settings.lines().any(|line| line == "API.version=IEEE 1516-2010");
        let connected = self.server.connect();
        self.rti = Some(connected.inspect_err(|it| tracing::warn!("cannot connect: {}", it.text))?);
        // The configuration and the address are not used, and the settings are ignored.
        (false, false, 0, "the server's options choose the channel").put(1, out);
        Ok(())
    }

    /// Resigns too, if it is joined.
    pub fn disconnect(&mut self) {
        self.rti.take().into_iter().for_each(|rti| self.server.disconnect(&rti));
    }
}
