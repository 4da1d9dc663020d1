//! A member's calls, with no defaults: the package adds those.

use std::collections::BTreeMap;
use std::path::PathBuf;

use afsp::{
    Class, Delivery, Error, MemberId, ObjectId, Options, Outgoing, RegionId, Space, Status,
};
use pyo3::prelude::*;

use crate::arguments::{self, Value, auth, bytes, class_or_any, duration, optional, unsigned};
use crate::call::{Call, at_once};
use crate::errors::{exception, invalid};
use crate::events::{Outcome, address};
use crate::owned::Owned;

#[pyclass(frozen, module = "afsp._native")]
pub struct Member {
    member: Owned<afsp::Member>,
    space: String,
}

impl Member {
    /// Makes a call without the GIL, since a large filter takes long.
    fn declare<T: Send>(
        &self,
        py: Python,
        change: impl FnOnce(&afsp::Member) -> Result<T, Error> + Send,
    ) -> PyResult<T> {
        let member = self.member.get()?;
        py.detach(|| change(member)).map_err(exception)
    }
}

#[pymethods]
#[allow(clippy::too_many_arguments, reason = "they are Python's keyword arguments")]
impl Member {
    #[new]
    fn new(
        py: Python,
        channel: &str,
        key_file: Option<PathBuf>,
        space: String,
        interface: Option<String>,
        ttl: Value,
        object_timeout: Option<f64>,
        rate: Value,
        max_datagram: Value,
        distributors: Vec<String>,
        discover_distributor: Option<String>,
        serve: Option<(String, String)>,
        links: Vec<String>,
    ) -> PyResult<Self> {
        let mut options = arguments::options(
            arguments::channel(channel)?,
            auth(key_file)?,
            interface.as_deref(),
            &distributors,
        )
        .batched()
        .space(&space)
        .ttl(unsigned("ttl", ttl)?)
        .max_datagram(unsigned("max_datagram", max_datagram)?);
        options = optional("rate", rate)?.into_iter().fold(options, Options::rate);
        let object_timeout = duration("object_timeout", object_timeout)?;
        options = object_timeout.into_iter().fold(options, Options::object_timeout);
        options = discover_distributor.into_iter().fold(options, Options::discover_distributor);
        options = links.into_iter().fold(options, Options::link);
        if let Some((listen, qualifier)) = serve {
            let advice = || format!("serve is an address such as 0.0.0.0:1666, not {listen:?}");
            options = options.serve(listen.parse().map_err(|_| invalid(advice()))?, qualifier);
        }
        let member = py.detach(|| afsp::Member::join(options)).map_err(exception)?;
        Ok(Self { member: Owned::new(member), space })
    }

    fn id(&self) -> PyResult<u32> {
        Ok(self.member.get()?.id().0)
    }

    fn status(&self) -> PyResult<&'static str> {
        Ok(match self.member.get()?.status() {
            Status::NoRouter => "no-router",
            Status::NotCarried => "not-carried",
            Status::InForce => "in-force",
            Status::Refused(_) => "refused",
            _ => "pending",
        })
    }

    /// Why the declarations are not in force.
    fn delay(&self) -> PyResult<String> {
        let member = self.member.get()?;
        Ok(match member.distributor() {
            Err(Error::Io(problem)) => format!("it is not in force: {problem}"),
            _ => Error::TimedOut(member.status()).to_string(),
        })
    }

    fn distributor(&self) -> PyResult<Option<(String, u16)>> {
        Ok(self.member.get()?.distributor().ok().map(address))
    }

    fn counters(&self) -> PyResult<BTreeMap<&'static str, u64>> {
        let counters = self.member.get()?.counters();
        macro_rules! by_name {
            ($($name:ident)*) => { [$((stringify!($name), counters.$name)),*].into() };
        }
        Ok(by_name!(
            unwanted unreadable overrun untracked unsent lost requests repairs missed cut_off
            senders_lost throttled degraded withheld
        ))
    }

    /// Each subscription has a region of its own, whose id this gives.
    fn subscribe(&self, py: Python, class_id: Value, filter: &str) -> PyResult<u64> {
        let class = class_or_any(class_id)?;
        self.declare(py, |member| {
            let region = member.create_region(filter)?;
            member.subscribe(class, region).inspect_err(|_| drop(member.delete_region(region)))?;
            Ok(region.0)
        })
    }

    fn modify(&self, py: Python, region: u64, filter: &str) -> PyResult<()> {
        self.declare(py, |member| member.modify_region(RegionId(region), filter))
    }

    fn unsubscribe(&self, py: Python, region: u64) -> PyResult<()> {
        self.declare(py, |member| member.delete_region(RegionId(region)))
    }

    fn publish(&self, py: Python, class_id: Value) -> PyResult<()> {
        let class = class_or_any(class_id)?;
        self.declare(py, |member| member.publish(class))
    }

    fn unpublish(&self, py: Python, class_id: Value) -> PyResult<()> {
        let class = class_or_any(class_id)?;
        self.declare(py, |member| member.unpublish(class))
    }

    fn is_wanted(&self, class_id: Value) -> PyResult<bool> {
        Ok(self.member.get()?.is_wanted(class_or_any(class_id)?))
    }

    fn is_object_wanted(&self, object_id: Value) -> PyResult<bool> {
        Ok(self.member.get()?.is_object_wanted(ObjectId(unsigned("object_id", object_id)?)))
    }

    fn set_reliable(&self, py: Python, is_reliable: bool, sender: Value) -> PyResult<()> {
        let sender = optional("sender", sender)?.map(MemberId);
        self.declare(py, |member| member.set_reliable(sender, is_reliable))
    }

    fn set_key_file(&self, py: Python, key_file: Option<PathBuf>) -> PyResult<()> {
        let auth = auth(key_file)?;
        self.declare(py, |member| member.try_set_auth(auth))
    }

    /// Fails in a space whose events are never datagrams.
    fn require_datagrams(&self) -> PyResult<()> {
        let fingerprint = |name| Space::load(name).map(|it| it.fingerprint()).map_err(exception);
        if fingerprint(&self.space)? == fingerprint("objects")? {
            let space = &self.space;
            return Err(invalid(format!("the space `{space}` has messages, not plain datagrams")));
        }
        Ok(())
    }

    /// Gives a call only if the message cannot leave at once.
    fn send(
        &self,
        class_id: Value,
        payload: Value,
        object_id: Value,
        position: Vec<f64>,
        delivery: Option<&str>,
        interval: Option<f64>,
        deadline: Option<f64>,
        to: Value,
    ) -> PyResult<Option<Call>> {
        let (deadline, to) = (duration("deadline", deadline)?, optional("to", to)?.map(MemberId));
        let is_repaired = deadline.is_some() || to.is_some();
        let heading = Heading {
            class: Class(unsigned("class_id", class_id)?),
            object: optional("object_id", object_id)?.map(ObjectId),
            position,
            delivery: arguments::delivery(delivery, duration("interval", interval)?, is_repaired)?,
            deadline,
            to,
        };
        let (member, payload) = (self.member.get()?, bytes(payload)?);
        if let Some(outcome) = at_once(member.send(heading.on(payload.as_bytes()))) {
            return outcome.map(|()| None).map_err(exception);
        }
        let (member, payload) = (member.clone(), payload.as_bytes().to_vec());
        let send = async move { member.send(heading.on(&payload)).await.map_err(exception) };
        Ok(Some(Call::new(send)))
    }

    fn send_datagram(&self, payload: Value) -> PyResult<Option<Call>> {
        let (member, payload) = (self.member.get()?, bytes(payload)?);
        if let Some(outcome) = at_once(member.send_datagram(payload.as_bytes())) {
            return outcome.map(|()| None).map_err(exception);
        }
        let (member, payload) = (member.clone(), payload.as_bytes().to_vec());
        Ok(Some(Call::new(async move { member.send_datagram(&payload).await.map_err(exception) })))
    }

    fn remove(&self, object_id: Value) -> PyResult<Call> {
        let (member, id) = (self.member.get()?.clone(), unsigned("object_id", object_id)?);
        Ok(Call::new(async move { member.remove(ObjectId(id)).await.map_err(exception) }))
    }

    fn flush(&self) -> PyResult<Call> {
        let member = self.member.get()?.clone();
        Ok(Call::new(async move { member.flush().await.map_err(exception) }))
    }

    fn in_force(&self) -> PyResult<Call> {
        let member = self.member.get()?.clone();
        Ok(Call::new(async move { member.in_force().await.map_err(exception) }))
    }

    /// The next event, if one is waiting.
    fn take(&self) -> PyResult<Option<Outcome>> {
        let event = at_once(self.member.get()?.recv());
        Ok(event.transpose().map_err(exception)?.map(Outcome::Event))
    }

    fn recv(&self) -> PyResult<Call> {
        let member = self.member.get()?.clone();
        Ok(Call::new(async move { member.recv().await.map(Outcome::Event).map_err(exception) }))
    }

    fn close(&self, py: Python) {
        if let Ok(member) = self.member.get() {
            py.detach(|| member.leave());
        }
    }
}

/// All of a message but its payload, which is copied only if it has to wait.
struct Heading {
    class: Class,
    object: Option<ObjectId>,
    position: Vec<f64>,
    delivery: Delivery,
    deadline: Option<std::time::Duration>,
    to: Option<MemberId>,
}

impl Heading {
    fn on<'a>(&'a self, payload: &'a [u8]) -> Outgoing<'a> {
        let message = match self.object {
            Some(object) => Outgoing::update(self.class, object, payload),
            None => Outgoing::interaction(self.class, payload),
        };
        let message = self.deadline.into_iter().fold(message, Outgoing::deadline);
        // The delivery comes last, so that the library refuses one that does not suit the others.
        self.to.into_iter().fold(message, Outgoing::to).at(&self.position).delivery(self.delivery)
    }
}
