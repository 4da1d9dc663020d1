//! The RTI's services, by name. `afsp.rti.Rti` is a subclass.

mod callbacks;

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use afsp::Options;
use afsp_rti::{
    AttributeHandle, AttributeRegions, Exception, FederateHandle, InteractionClassHandle, Module,
    ObjectClassHandle, ObjectHandle, RegionHandle, ResignAction, Result,
};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

pub use self::callbacks::Named;
use crate::arguments::{self, auth};
use crate::call::{Call, lock};
use crate::errors::{ClosedError, invalid};
use crate::events::Outcome;
use crate::owned::Owned;

pyo3::import_exception!(afsp._errors, RtiError);

fn raise(error: afsp_rti::Error) -> PyErr {
    match error.exception {
        Exception::NotConnected => ClosedError::new_err(error.text),
        exception => RtiError::new_err((format!("{exception:?}"), error.text)),
    }
}

pub struct Ambassador {
    rti: afsp_rti::Rti,
    /// Those that it has named. A callback may come after its object, and so its class, has gone.
    attributes: Mutex<HashMap<AttributeHandle, String>>,
}

impl Ambassador {
    fn attribute(&self, class: ObjectClassHandle, name: &str) -> Result<AttributeHandle> {
        let handle = self.rti.attribute_handle(class, name)?;
        lock(&self.attributes).entry(handle).or_insert_with(|| name.into());
        Ok(handle)
    }

    fn attributes(
        &self,
        class: &str,
        names: &[String],
    ) -> Result<(ObjectClassHandle, Vec<AttributeHandle>)> {
        let class = self.rti.object_class_handle(class)?;
        self.attribute(class, "HLAprivilegeToDeleteObject")?;
        Ok((class, names.iter().map(|name| self.attribute(class, name)).collect::<Result<_>>()?))
    }

    fn pairs(
        &self,
        class: ObjectClassHandle,
        regions: BTreeMap<String, Vec<u64>>,
    ) -> Result<Vec<AttributeRegions>> {
        regions
            .into_iter()
            .map(|(name, all)| Ok((vec![self.attribute(class, &name)?], handles(all))))
            .collect()
    }

    fn directed(
        &self,
        class: &str,
        names: &[String],
    ) -> Result<(ObjectClassHandle, Vec<InteractionClassHandle>)> {
        let interactions = names.iter().map(|name| self.rti.interaction_class_handle(name));
        Ok((self.rti.object_class_handle(class)?, interactions.collect::<Result<_>>()?))
    }

    fn take(self: &Arc<Self>) -> PyResult<Option<Outcome>> {
        match self.rti.next_callback(Duration::ZERO) {
            Some(callback) => Ok(Named::new(callback, self.clone()).ok().map(Outcome::Callback)),
            None if self.rti.is_connected() => Ok(None),
            None => Err(ClosedError::new_err("it has disconnected")),
        }
    }
}

fn handles(regions: Vec<u64>) -> Vec<RegionHandle> {
    regions.into_iter().map(RegionHandle).collect()
}

fn load(modules: &[PathBuf]) -> Result<Vec<Module>> {
    modules.iter().map(Module::load).collect()
}

type Values = BTreeMap<String, PyBackedBytes>;

#[pyclass(frozen, subclass, module = "afsp._native")]
pub struct Rti(Owned<Ambassador>);

impl Rti {
    /// Without the GIL, since many services wait for others.
    fn call<T: Send>(
        &self,
        py: Python,
        service: impl FnOnce(&Ambassador, &afsp_rti::Rti) -> Result<T> + Send,
    ) -> PyResult<T> {
        let ambassador = self.0.get()?;
        py.detach(|| service(ambassador, &ambassador.rti)).map_err(raise)
    }
}

#[pymethods]
impl Rti {
    #[new]
    fn new(
        py: Python,
        channel: &str,
        key_file: Option<PathBuf>,
        interface: Option<String>,
        distributors: Vec<String>,
        discover_distributor: Option<String>,
    ) -> PyResult<Self> {
        let (channel, auth) = (arguments::channel(channel)?, auth(key_file)?);
        let mut options = arguments::options(channel, auth, interface.as_deref(), &distributors);
        options = discover_distributor.into_iter().fold(options, Options::discover_distributor);
        let rti = py.detach(|| afsp_rti::Rti::connect(options)).map_err(raise)?;
        Ok(Self(Owned::new(Ambassador { rti, attributes: Mutex::default() })))
    }

    /// The callbacks, as the package's receivers take them.
    fn _callbacks(&self) -> Callbacks {
        Callbacks(self.0.clone())
    }

    #[pyo3(signature = (name, modules, *, exist_ok = false))]
    fn create_federation(
        &self,
        py: Python,
        name: &str,
        modules: Vec<PathBuf>,
        exist_ok: bool,
    ) -> PyResult<()> {
        self.call(py, |_, rti| match rti.create_federation(name, &load(&modules)?, None) {
            Err(error)
                if exist_ok && error.exception == Exception::FederationExecutionAlreadyExists =>
            {
                Ok(())
            }
            outcome => outcome,
        })
    }

    fn destroy_federation(&self, py: Python, name: &str) -> PyResult<()> {
        self.call(py, |_, rti| rti.destroy_federation(name))
    }

    fn federations(&self, py: Python) -> PyResult<Vec<String>> {
        self.call(py, |_, rti| Ok(rti.list_federations()?.into_iter().map(|it| it.name).collect()))
    }

    fn federates(&self, py: Python, federation: &str) -> PyResult<BTreeMap<String, u32>> {
        self.call(py, |_, rti| {
            Ok(rti
                .list_federates(federation)?
                .into_iter()
                .map(|it| (it.name, it.handle.0))
                .collect())
        })
    }

    #[pyo3(signature = (federation, *, name = None, kind = "python", modules = Vec::new()))]
    fn join(
        &self,
        py: Python,
        federation: &str,
        name: Option<&str>,
        kind: &str,
        modules: Vec<PathBuf>,
    ) -> PyResult<u32> {
        self.call(py, |_, rti| Ok(rti.join(federation, name, kind, &load(&modules)?)?.0))
    }

    fn resign(&self, py: Python) -> PyResult<()> {
        self.call(py, |_, rti| rti.resign(ResignAction::DeleteObjects))
    }

    #[pyo3(signature = (label, *, tag = None, federates = Vec::new()))]
    fn register_point(
        &self,
        py: Python,
        label: &str,
        tag: Option<&[u8]>,
        federates: Vec<u32>,
    ) -> PyResult<()> {
        let set = Vec::from_iter(federates.into_iter().map(FederateHandle));
        self.call(py, |_, rti| {
            rti.register_synchronization_point(label, tag.unwrap_or_default(), &set)
        })
    }

    #[pyo3(signature = (label, *, successfully = true))]
    fn achieve_point(&self, py: Python, label: &str, successfully: bool) -> PyResult<()> {
        self.call(py, |_, rti| rti.synchronization_point_achieved(label, successfully))
    }

    fn publish_objects(
        &self,
        py: Python,
        object_class: &str,
        attributes: Vec<String>,
    ) -> PyResult<()> {
        self.call(py, |own, rti| {
            let (class, attributes) = own.attributes(object_class, &attributes)?;
            rti.publish_object_class(class, &attributes)
        })
    }

    fn unpublish_objects(&self, py: Python, object_class: &str) -> PyResult<()> {
        self.call(py, |_, rti| {
            rti.unpublish_object_class(rti.object_class_handle(object_class)?, None)
        })
    }

    #[pyo3(signature = (object_class, attributes, *, regions = None))]
    fn subscribe_objects(
        &self,
        py: Python,
        object_class: &str,
        attributes: Vec<String>,
        regions: Option<Vec<u64>>,
    ) -> PyResult<()> {
        self.call(py, |own, rti| match (own.attributes(object_class, &attributes)?, regions) {
            ((class, attributes), None) => rti.subscribe_object_class(class, &attributes),
            ((class, attributes), Some(all)) => {
                rti.subscribe_object_class_with_regions(class, &[(attributes, handles(all))])
            }
        })
    }

    #[pyo3(signature = (object_class, attributes, *, regions = None))]
    fn unsubscribe_objects(
        &self,
        py: Python,
        object_class: &str,
        attributes: Vec<String>,
        regions: Option<Vec<u64>>,
    ) -> PyResult<()> {
        self.call(py, |own, rti| match (own.attributes(object_class, &attributes)?, regions) {
            ((class, attributes), None) => rti.unsubscribe_object_class(class, Some(&attributes)),
            ((class, attributes), Some(all)) => {
                rti.unsubscribe_object_class_with_regions(class, &[(attributes, handles(all))])
            }
        })
    }

    #[pyo3(signature = (interaction_class, *, directed_to = None))]
    fn publish_interactions(
        &self,
        py: Python,
        interaction_class: String,
        directed_to: Option<&str>,
    ) -> PyResult<()> {
        self.call(py, |own, rti| match directed_to {
            None => {
                rti.publish_interaction_class(rti.interaction_class_handle(&interaction_class)?)
            }
            Some(class) => own
                .directed(class, &[interaction_class])
                .and_then(|(class, all)| rti.publish_directed(class, &all)),
        })
    }

    #[pyo3(signature = (interaction_class, *, regions = None))]
    fn subscribe_interactions(
        &self,
        py: Python,
        interaction_class: &str,
        regions: Option<Vec<u64>>,
    ) -> PyResult<()> {
        let regions = regions.map(handles);
        self.call(py, |_, rti| {
            rti.subscribe_interaction_class(
                rti.interaction_class_handle(interaction_class)?,
                regions.as_deref(),
            )
        })
    }

    #[pyo3(signature = (interaction_class, *, regions = None))]
    fn unsubscribe_interactions(
        &self,
        py: Python,
        interaction_class: &str,
        regions: Option<Vec<u64>>,
    ) -> PyResult<()> {
        let regions = regions.map(handles);
        self.call(py, |_, rti| {
            rti.unsubscribe_interaction_class(
                rti.interaction_class_handle(interaction_class)?,
                regions.as_deref(),
            )
        })
    }

    #[pyo3(signature = (object_class, interaction_classes, *, universally = false))]
    fn subscribe_directed(
        &self,
        py: Python,
        object_class: &str,
        interaction_classes: Vec<String>,
        universally: bool,
    ) -> PyResult<()> {
        self.call(py, |own, rti| {
            let (class, interactions) = own.directed(object_class, &interaction_classes)?;
            rti.subscribe_directed(class, &interactions, universally)
        })
    }

    fn reserve_names(&self, py: Python, names: Vec<String>) -> PyResult<()> {
        self.call(py, |_, rti| rti.reserve_names(&Vec::from_iter(names.iter().map(String::as_str))))
    }

    fn release_names(&self, py: Python, names: Vec<String>) -> PyResult<()> {
        self.call(py, |_, rti| rti.release_names(&Vec::from_iter(names.iter().map(String::as_str))))
    }

    #[pyo3(signature = (object_class, *, name = None, regions = BTreeMap::new()))]
    fn register(
        &self,
        py: Python,
        object_class: &str,
        name: Option<&str>,
        regions: BTreeMap<String, Vec<u64>>,
    ) -> PyResult<u64> {
        self.call(py, |own, rti| {
            let class = rti.object_class_handle(object_class)?;
            Ok(rti.register_object(class, name, &own.pairs(class, regions)?)?.0)
        })
    }

    #[pyo3(signature = (handle, values, *, tag = None))]
    fn update(&self, py: Python, handle: u64, values: Values, tag: Option<&[u8]>) -> PyResult<()> {
        self.call(py, |_, rti| {
            let class = rti.known_object_class(ObjectHandle(handle))?;
            let values = values
                .iter()
                .map(|(name, value)| Ok((rti.attribute_handle(class, name)?, &**value)));
            rti.update(
                ObjectHandle(handle),
                &values.collect::<Result<Vec<_>>>()?,
                tag.unwrap_or_default(),
            )
        })
    }

    #[pyo3(signature = (handle, *, tag = None))]
    fn delete(&self, py: Python, handle: u64, tag: Option<&[u8]>) -> PyResult<()> {
        self.call(py, |_, rti| rti.delete_object(ObjectHandle(handle), tag.unwrap_or_default()))
    }

    #[pyo3(signature = (handle, attributes, *, tag = None))]
    fn request_update(
        &self,
        py: Python,
        handle: u64,
        attributes: Vec<String>,
        tag: Option<&[u8]>,
    ) -> PyResult<()> {
        self.call(py, |own, rti| {
            let class = rti.known_object_class(ObjectHandle(handle))?;
            let attributes = attributes
                .iter()
                .map(|name| own.attribute(class, name))
                .collect::<Result<Vec<_>>>()?;
            rti.request_object_update(ObjectHandle(handle), &attributes, tag.unwrap_or_default())
        })
    }

    #[pyo3(signature = (interaction_class, values, *, regions = Vec::new(), target = None, tag = None))]
    fn send(
        &self,
        py: Python,
        interaction_class: &str,
        values: Values,
        regions: Vec<u64>,
        target: Option<u64>,
        tag: Option<&[u8]>,
    ) -> PyResult<()> {
        if target.is_some() && !regions.is_empty() {
            return Err(invalid("a directed interaction has no regions"));
        }
        self.call(py, |_, rti| {
            let (class, tag) =
                (rti.interaction_class_handle(interaction_class)?, tag.unwrap_or_default());
            let values = values
                .iter()
                .map(|(name, value)| Ok((rti.parameter_handle(class, name)?, &**value)));
            let values = values.collect::<Result<Vec<_>>>()?;
            match target {
                Some(target) => {
                    rti.send_directed_interaction(class, ObjectHandle(target), &values, tag)
                }
                None => rti.send_interaction(class, &values, &handles(regions), tag),
            }
        })
    }

    fn create_region(&self, py: Python, ranges: BTreeMap<String, (u32, u32)>) -> PyResult<u64> {
        let region = self.call(py, |_, rti| {
            rti.create_region(
                &ranges
                    .keys()
                    .map(|name| rti.dimension_handle(name))
                    .collect::<Result<Vec<_>>>()?,
            )
        })?;
        let outcome = self.modify_region(py, region.0, ranges);
        outcome.inspect_err(|_| drop(self.delete_region(py, region.0))).map(|()| region.0)
    }

    fn modify_region(
        &self,
        py: Python,
        region: u64,
        ranges: BTreeMap<String, (u32, u32)>,
    ) -> PyResult<()> {
        self.call(py, |_, rti| {
            let (region, mut before) = (RegionHandle(region), Vec::new());
            let outcome = ranges.into_iter().try_for_each(|(name, (lower, upper))| {
                let dimension = rti.dimension_handle(&name)?;
                before.push((dimension, rti.range(region, dimension)?));
                rti.set_range(region, dimension, lower..upper)
            });
            // The next commit must not apply a part of this call.
            if outcome.is_err() {
                before.into_iter().try_for_each(|(it, range)| rti.set_range(region, it, range))?;
            }
            outcome.and_then(|()| rti.commit_regions(&[region]))
        })
    }

    fn delete_region(&self, py: Python, region: u64) -> PyResult<()> {
        self.call(py, |_, rti| rti.delete_region(RegionHandle(region)))
    }
}

#[pyclass(frozen, module = "afsp._native")]
struct Callbacks(Owned<Ambassador>);

#[pymethods]
impl Callbacks {
    fn take(&self) -> PyResult<Option<Outcome>> {
        self.0.get()?.take()
    }

    fn recv(&self) -> PyResult<Call> {
        let ambassador = self.0.get()?.clone();
        Ok(Call::new(async move {
            loop {
                ambassador.rti.callback_ready().await;
                if let Some(callback) = ambassador.take()? {
                    return Ok(callback);
                }
            }
        }))
    }

    fn close(&self, py: Python) {
        if let Ok(ambassador) = self.0.get() {
            py.detach(|| ambassador.rti.disconnect());
        }
    }
}
