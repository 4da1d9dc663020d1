//! From the RTI's callbacks to the dataclasses of `afsp.rti`, with names in place of handles.

use std::sync::Arc;

use afsp_rti::{AttributeHandle, Callback, RegistrationFailure};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};

use super::{Ambassador, raise};
use crate::call::lock;
use crate::events::make;

/// A callback, and what knows the names in it.
pub struct Named(pub Callback, pub Arc<Ambassador>);

impl Named {
    pub fn convert(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        let (Self(callback, ambassador), bytes) = (self, |bytes: &[u8]| PyBytes::new(py, bytes));
        let rti = &ambassador.rti;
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
            Callback::ObjectClassRelevance { class, is_wanted } => {
                make!(py, _callbacks.Relevance(short(rti.object_class_name(class))?, is_wanted))
            }
            Callback::InteractionRelevance { class, is_wanted } => {
                make!(
                    py,
                    _callbacks.Relevance(short(rti.interaction_class_name(class))?, is_wanted)
                )
            }
            Callback::TurnUpdatesOn { object, attributes } => {
                make!(py, _callbacks.TurnUpdatesOn(object.0, names(attributes)))
            }
            Callback::Discover { object, class, name } => {
                make!(py, _callbacks.Discover(object.0, short(rti.object_class_name(class))?, name))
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
            Callback::Interaction { class, target, values, tag, sender, .. } => {
                let all = PyDict::new(py);
                for (parameter, value) in values {
                    all.set_item(
                        rti.parameter_name(class, parameter).map_err(raise)?,
                        bytes(&value),
                    )?;
                }
                let (class, target) =
                    (short(rti.interaction_class_name(class))?, target.map(|it| it.0));
                make!(py, _callbacks.Interaction(class, all, bytes(&tag), sender.0, target))
            }
            Callback::Warning(text) => make!(py, _callbacks.Trouble(text)),
            other => make!(py, _callbacks.Trouble(format!("{other:?}"))),
        }
    }
}

/// A class's name without the root's, unless it is the root.
fn short(name: afsp_rti::Result<String>) -> PyResult<String> {
    let name = name.map_err(raise)?;
    Ok(name.split_once('.').map_or(&*name, |(_, rest)| rest).into())
}
