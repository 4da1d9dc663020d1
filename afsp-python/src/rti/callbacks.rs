//! From the RTI's callbacks to the dataclasses of `afsp.rti`, with names in place of handles.

use std::sync::Arc;

use afsp_rti::{AttributeHandle, Callback, RegistrationFailure, Result};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};

use super::Ambassador;
use crate::call::lock;
use crate::events::make;

/// A callback, with the names of its class and parameters, and what knows those of its attributes.
pub struct Named {
    callback: Callback,
    class: String,
    parameters: Vec<String>,
    ambassador: Arc<Ambassador>,
}

impl Named {
    /// It fails only if the federate has just resigned.
    pub fn new(callback: Callback, ambassador: Arc<Ambassador>) -> Result<Self> {
        let (rti, mut parameters) = (&ambassador.rti, Vec::new());
        let class = match &callback {
            Callback::ObjectClassRelevance { class, .. } | Callback::Discover { class, .. } => {
                rti.object_class_name(*class)?
            }
            Callback::InteractionRelevance { class, .. } => rti.interaction_class_name(*class)?,
            Callback::Interaction { class, values, .. } => {
                parameters = values
                    .iter()
                    .map(|it| rti.parameter_name(*class, it.0))
                    .collect::<Result<_>>()?;
                rti.interaction_class_name(*class)?
            }
            _ => String::new(),
        };
        Ok(Self { callback, class, parameters, ambassador })
    }

    pub fn convert(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        let Self { callback, class, parameters, ambassador } = self;
        // Without the root's name, unless it is the root.
        let class = class.split_once('.').map_or(&*class, |(_, rest)| rest);
        let bytes = |bytes: &[u8]| PyBytes::new(py, bytes);
        let name = |it: &AttributeHandle| {
            lock(&ambassador.attributes).get(it).cloned().unwrap_or_default()
        };
        let names = |all: Vec<AttributeHandle>| Vec::from_iter(all.iter().map(name));
        match callback {
            Callback::SynchronizationPointRegistered { label, failure } => {
                let failure = failure.map(|it| match it {
                    RegistrationFailure::LabelNotUnique => "label-not-unique",
                    RegistrationFailure::SetMemberNotJoined => "member-not-joined",
                });
                make!(py, _callbacks.PointRegistered(label, failure))
            }
            Callback::AnnounceSynchronizationPoint { label, tag } => {
                make!(py, _callbacks.PointAnnounced(label, bytes(&tag)))
            }
            Callback::FederationSynchronized { label, failed } => {
                make!(
                    py,
                    _callbacks.Synchronized(label, Vec::from_iter(failed.iter().map(|it| it.0)))
                )
            }
            Callback::NamesReserved { names, succeeded } => {
                make!(py, _callbacks.NamesReserved(names, succeeded))
            }
            Callback::ObjectClassRelevance { is_wanted, .. }
            | Callback::InteractionRelevance { is_wanted, .. } => {
                make!(py, _callbacks.Relevance(class, is_wanted))
            }
            Callback::TurnUpdatesOn { object, attributes } => {
                make!(py, _callbacks.TurnUpdatesOn(object.0, names(attributes)))
            }
            Callback::Discover { object, name, .. } => {
                make!(py, _callbacks.Discover(object.0, class, name))
            }
            Callback::Reflect { object, values, tag, .. } => {
                let all = PyDict::new(py);
                values.iter().try_for_each(|(attribute, value)| {
                    all.set_item(name(attribute), bytes(value))
                })?;
                make!(py, _callbacks.Reflect(object.0, all, bytes(&tag)))
            }
            Callback::Remove { object, tag } => make!(py, _callbacks.Remove(object.0, bytes(&tag))),
            Callback::Scope { object, attributes, is_in_scope } => {
                make!(py, _callbacks.Scope(object.0, names(attributes), is_in_scope))
            }
            Callback::Provide { object, attributes, tag } => {
                make!(py, _callbacks.Provide(object.0, names(attributes), bytes(&tag)))
            }
            Callback::Interaction { target, values, tag, sender, .. } => {
                let (all, target) = (PyDict::new(py), target.map(|it| it.0));
                for (name, (_, value)) in parameters.into_iter().zip(values) {
                    all.set_item(name, bytes(&value))?;
                }
                make!(py, _callbacks.Interaction(class, all, bytes(&tag), sender.0, target))
            }
            Callback::Warning(text) => make!(py, _callbacks.Trouble(text)),
            other => make!(py, _callbacks.Trouble(format!("{other:?}"))),
        }
    }
}
