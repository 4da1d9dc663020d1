//! Sessions with the routers for discovery alone, each with a thread of its own.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread;

use afsp::{RouterInfo, Service};
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use tokio::runtime::{Builder, Handle};
use tokio::sync::watch;

use crate::arguments::auth;
use crate::call::{Call, at_once, lock};
use crate::errors::{ClosedError, exception, invalid};
use crate::events::{Outcome, address, make};
use crate::owned::Owned;

struct Session {
    client: Mutex<Option<afsp::Client>>,
    runtime: Handle,
    /// Ends every wait.
    is_closed: watch::Sender<bool>,
    /// The thread ends once this is dropped.
    running: Mutex<Option<tokio::sync::oneshot::Sender<()>>>,
}

fn closed() -> PyErr {
    ClosedError::new_err("it has been closed")
}

#[pyclass(frozen, module = "afsp._native")]
pub struct Client(Owned<Session>);

impl Client {
    fn with<T>(&self, call: impl FnOnce(&afsp::Client) -> T) -> PyResult<T> {
        lock(&self.0.get()?.client).as_ref().map(call).ok_or_else(closed)
    }
}

#[pymethods]
impl Client {
    #[new]
    fn new(key_file: Option<PathBuf>, interface: Option<&str>) -> PyResult<Self> {
        let (auth, runtime) =
            (auth(key_file)?, Builder::new_current_thread().enable_all().build()?);
        let handle = runtime.handle().clone();
        let client = handle.block_on(async { afsp::Client::start(auth, interface) });
        let client = client.map_err(|error| match error.kind() {
            std::io::ErrorKind::NotFound => invalid(error.to_string()),
            _ => error.into(),
        })?;
        let (running, stopped) = tokio::sync::oneshot::channel();
        thread::Builder::new().name("afsp".into()).spawn(move || runtime.block_on(stopped))?;
        Ok(Self(Owned::new(Session {
            client: Some(client).into(),
            runtime: handle,
            is_closed: watch::Sender::new(false),
            running: Some(running).into(),
        })))
    }

    fn advertise(
        &self,
        qualifier: String,
        contact: String,
        status: String,
    ) -> PyResult<Advertisement> {
        let made = self.with(|client| client.advertise(Service { qualifier, contact, status }))?;
        let advertisement = Owned::new(made.map_err(exception)?);
        Ok(Advertisement { advertisement, client: Self(self.0.clone()) })
    }

    fn monitor(&self, qualifier: &str) -> PyResult<Monitor> {
        let monitor = self.with(|client| client.monitor(qualifier))?.map_err(exception)?;
        Ok(Monitor { monitor: Owned::new(monitor.into()), client: Self(self.0.clone()) })
    }

    fn routers<'py>(&self, py: Python<'py>, qualifier: &str) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let describe = |router: RouterInfo| {
            let channels = router.channels.into_iter().map(|channel| {
                let address = channel.address.to_string();
                make!(py, _discovery.Channel(channel.name, address, channel.space))
            });
            let channels = PyTuple::new(py, channels.collect::<PyResult<Vec<_>>>()?)?;
            let address = address(router.address);
            make!(py, _discovery.Router(router.name, router.qualifier, address, channels))
        };
        let routers = self.with(|client| at_once(client.routers(qualifier, None)))?;
        routers.into_iter().flatten().map(describe).collect()
    }

    fn close(&self, py: Python) {
        let Ok(session) = self.0.get() else { return };
        session.is_closed.send_replace(true);
        let Some(client) = lock(&session.client).take() else { return };
        py.detach(|| session.runtime.block_on(client.close()));
        lock(&session.running).take();
    }
}

#[pyclass(frozen, module = "afsp._native")]
pub struct Advertisement {
    advertisement: Owned<afsp::Advertisement>,
    client: Client,
}

#[pymethods]
impl Advertisement {
    fn set_status(&self, status: &str) -> PyResult<()> {
        let advertisement = self.advertisement.get()?;
        self.client.with(|_| advertisement.set_status(status))?.map_err(exception)
    }
}

#[pyclass(frozen, module = "afsp._native")]
pub struct Monitor {
    monitor: Owned<tokio::sync::Mutex<afsp::Monitor>>,
    client: Client,
}

impl Monitor {
    fn next(&self) -> PyResult<impl Future<Output = PyResult<Outcome>> + use<>> {
        let monitor = Arc::clone(self.monitor.get()?);
        let mut is_closed = self.client.0.get()?.is_closed.subscribe();
        Ok(async move {
            tokio::select! {
                // Closing loses every service, which is no news of them.
                biased;
                _ = is_closed.wait_for(|it| *it) => Err(closed()),
                it = async { monitor.lock().await.next().await } => Ok(Outcome::Sighting(it)),
            }
        })
    }
}

#[pymethods]
impl Monitor {
    fn take(&self) -> PyResult<Option<Outcome>> {
        at_once(self.next()?).transpose()
    }

    fn recv(&self) -> PyResult<Call> {
        self.next().map(Call::new)
    }

    fn close(&self, py: Python) {
        self.client.close(py);
    }
}
