//! From the library's errors to the package's exceptions.

use afsp::Error;
use pyo3::PyErr;

pyo3::import_exception!(afsp._errors, CaptureError);
pyo3::import_exception!(afsp._errors, ClosedError);
pyo3::import_exception!(afsp._errors, InvalidError);
pyo3::import_exception!(afsp._errors, LimitError);
pyo3::import_exception!(afsp._errors, RefusedError);

pub fn exception(error: impl Into<Error>) -> PyErr {
    let error = error.into();
    let text = error.to_string();
    match error {
        Error::OverLimit(_) => LimitError::new_err(text),
        Error::Refused(_) => RefusedError::new_err(text),
        Error::Closed => ClosedError::new_err(text),
        Error::Io(error) => error.into(),
        _ => InvalidError::new_err(text),
    }
}

pub fn invalid(text: impl Into<String>) -> PyErr {
    InvalidError::new_err(text.into())
}
