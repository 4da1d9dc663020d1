//! What needs a thread, and so is of no use after a fork.

use std::sync::Arc;

use pyo3::PyResult;

use crate::errors::ClosedError;

pub struct Owned<T> {
    value: Arc<T>,
    process: u32,
}

impl<T> Owned<T> {
    pub fn new(value: T) -> Self {
        Self { value: value.into(), process: std::process::id() }
    }

    pub fn get(&self) -> PyResult<&Arc<T>> {
        match self.process == std::process::id() {
            true => Ok(&self.value),
            false => Err(ClosedError::new_err("it belongs to the parent process; make a new one")),
        }
    }
}

impl<T> Clone for Owned<T> {
    fn clone(&self) -> Self {
        Self { value: self.value.clone(), process: self.process }
    }
}

impl<T> Drop for Owned<T> {
    /// In a child, dropping the value would wait for a thread that is not there.
    fn drop(&mut self) {
        if self.process != std::process::id() {
            std::mem::forget(self.value.clone());
        }
    }
}
