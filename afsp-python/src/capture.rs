//! The kernel's search over a capture, as in `afspctl match`.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use capture::{Datagram, Error, Ports, Reader, Remarks};
use interest::{Filter, FilterExt, Space, SpaceExt};
use pyo3::prelude::*;
use pyo3::sync::MutexExt;
use pyo3::types::PyBytes;
use router_index::Matcher;

use crate::arguments::{Value, optional};
use crate::errors::{CaptureError, exception, invalid};
use crate::events::{address, make};

/// Datagrams that are read for each release of the GIL.
const BATCH: usize = 1024;

#[pyclass(frozen, module = "afsp._native")]
pub struct Capture {
    path: PathBuf,
    warnings: Vec<String>,
    reading: Mutex<Reading>,
}

struct Reading {
    reader: Option<Reader>,
    ports: Ports,
    matcher: Matcher,
    /// The channel's datagrams that have been read, with their verdicts, and what ended the file.
    tested: VecDeque<(Datagram, bool)>,
    failure: Option<Error>,
    skipped: Remarks,
    datagrams: u64,
    matched: u64,
}

impl Reading {
    fn read_batch(&mut self) {
        let Self { reader: Some(reader), ports, matcher, tested, failure, .. } = self else {
            return;
        };
        let mut test = |datagram: Datagram| {
            let is_matched = matcher.matches_next(datagram.time, &datagram.payload).0;
            tested.push_back((datagram, is_matched));
            Ok::<_, Infallible>(())
        };
        let has_more = (0..BATCH).all(|_| match reader.next().transpose() {
            Ok(Some(datagram)) => ports.add(datagram, &mut test).is_ok(),
            end => {
                *failure = end.err();
                let Ok(()) = ports.release(&mut test);
                false
            }
        });
        self.skipped = reader.remarks();
        self.reader.take_if(|_| !has_more);
    }
}

impl Capture {
    fn reading(&self, py: Python) -> std::sync::MutexGuard<'_, Reading> {
        self.reading.lock_py_attached(py).unwrap_or_else(std::sync::PoisonError::into_inner)
    }
}

fn failure(path: &Path, error: Error) -> PyErr {
    match &error {
        Error::Open { cause, .. } => std::io::Error::new(cause.kind(), error.to_string()).into(),
        _ => CaptureError::new_err(format!("{}: {error}", path.display())),
    }
}

#[pymethods]
impl Capture {
    #[new]
    fn new(
        py: Python,
        path: PathBuf,
        space: &str,
        filter: &str,
        port: Value,
        inherit: bool,
    ) -> PyResult<Self> {
        let port = optional("port", port)?;
        py.detach(|| {
            let mut space = Space::load(space).map_err(exception)?;
            let parsed = Filter::parse_in(Path::new(""), filter, &space).map_err(exception)?;
            if inherit {
                let lacking = format!("the space `{}` has no [[inheritance]]", space.name());
                space = space.inheriting().ok_or_else(|| invalid(lacking))?;
            }
            let reading = Reading {
                reader: Some(Reader::open(&path).map_err(|error| failure(&path, error))?),
                ports: Ports::new(&space, port, Ports::PATIENCE),
                matcher: Matcher::new(space, parsed.filter)?,
                tested: VecDeque::new(),
                failure: None,
                skipped: Remarks::default(),
                datagrams: 0,
                matched: 0,
            };
            let warnings = parsed.warnings.iter().map(ToString::to_string).collect();
            Ok(Self { path, warnings, reading: reading.into() })
        })
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }

    fn counts(&self, py: Python) -> (u64, u64) {
        let reading = self.reading(py);
        (reading.datagrams, reading.matched)
    }

    fn remarks(&self, py: Python) -> Vec<String> {
        let Reading { ports, skipped, .. } = &*self.reading(py);
        [ports.doubt().into_iter().collect(), ports.remarks("`port`"), skipped.lines()].concat()
    }

    /// The next datagram that matches.
    fn take<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        let it = loop {
            // Before the lock is taken, since a handler may use this capture.
            py.check_signals()?;
            let reading = &mut *self.reading(py);
            if let Some((datagram, is_matched)) = reading.tested.pop_front() {
                reading.datagrams += 1;
                reading.matched += u64::from(is_matched);
                if is_matched {
                    break datagram;
                }
            } else if reading.reader.is_some() {
                py.detach(|| reading.read_batch());
            } else {
                return reading.failure.take().map_or(Ok(None), |it| Err(failure(&self.path, it)));
            }
        };
        let (payload, time) = (PyBytes::new(py, &it.payload), it.time.as_secs_f64());
        let (source, destination) = (address(it.source), address(it.destination));
        make!(py, _capture.CapturedDatagram(payload, time, source, destination)).map(Some)
    }

    fn close(&self, py: Python) {
        let mut reading = self.reading(py);
        (reading.reader, reading.failure, reading.tested) = Default::default();
    }
}
