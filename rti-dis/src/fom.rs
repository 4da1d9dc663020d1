//! The FOM's modules, and the handles of what is published and subscribed to.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;

use afsp_rti::{
    AttributeHandle, InteractionClassHandle, Module, ObjectClassHandle, ParameterHandle, Rti,
};
use anyhow::{Context, Result, ensure};

use crate::names::Names;
use crate::rpr::{Event, Fields, Object, Values};

/// Reads files, and the `.xml` files of folders.
pub fn load(paths: &[PathBuf]) -> Result<Vec<Module>> {
    let mut files = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let entries = path.read_dir().and_then(|all| all.map(|it| Ok(it?.path())).collect());
        let mut found: BTreeSet<PathBuf> =
            entries.with_context(|| format!("cannot read {path:?}"))?;
        found.retain(|it| it.extension().is_some_and(|it| it.eq_ignore_ascii_case("xml")));
        ensure!(!found.is_empty(), "{path:?} has no .xml file");
        files.extend(found);
    }
    Ok(files.iter().map(Module::load).collect::<Result<_, _>>()?)
}

/// A class, with the attributes or parameters that are translated.
pub struct Class<C, F, B> {
    pub handle: C,
    pub fields: BTreeMap<&'static str, F>,
    /// What its values are read into.
    pub blank: B,
}

pub type ObjectClass = Class<ObjectClassHandle, AttributeHandle, Object>;
pub type InteractionClass = Class<InteractionClassHandle, ParameterHandle, Event>;

impl<C, F: Copy + PartialEq, B> Class<C, F, B> {
    pub fn handles(&self) -> Vec<F> {
        self.fields.values().copied().collect()
    }

    pub fn by_handle<'a>(&self, values: &'a Values) -> Vec<(F, &'a [u8])> {
        values.iter().filter_map(|(name, it)| Some((*self.fields.get(name)?, &it[..]))).collect()
    }

    pub fn by_name(&self, values: Vec<(F, Vec<u8>)>) -> Values {
        let name = |handle| self.fields.iter().find(|it| *it.1 == handle).map(|it| *it.0);
        values.into_iter().filter_map(|(handle, value)| Some((name(handle)?, value))).collect()
    }
}

#[derive(Default)]
pub struct Fom {
    pub published: HashMap<&'static str, ObjectClass>,
    pub subscribed: HashMap<ObjectClassHandle, ObjectClass>,
    pub interactions: HashMap<&'static str, InteractionClass>,
}

impl Fom {
    /// Publishes and subscribes.
    pub fn declare(rti: &Rti) -> afsp_rti::Result<Self> {
        let (mut fom, names) = (Self::default(), Names::default());
        for mut blank in Object::blanks() {
            let (name, attributes) = (blank.class(), blank.values(&names));
            let bind = |name| -> afsp_rti::Result<ObjectClass> {
                let handle = rti.object_class_handle(name)?;
                let fields =
                    attributes.keys().map(|it| Ok((*it, rti.attribute_handle(handle, it)?)));
                let fields = fields.collect::<afsp_rti::Result<_>>()?;
                Ok(Class { handle, fields, blank: blank.clone() })
            };
            let class = bind(name)?;
            rti.publish_object_class(class.handle, &class.handles())?;
            fom.published.insert(name, class);

            // `Platform` and `Lifeform` have all the attributes, and subclasses that are not published.
            let above = name.match_indices('.').nth(2).map_or(name, |(end, _)| &name[..end]);
            let class = bind(above)?;
            let fields = class.fields.clone();
            fom.subscribed.entry(class.handle).or_insert(class).fields.extend(fields);
        }
        // An entity's type decides which bits it has, so a superclass needs all that it can offer.
        let all = BTreeSet::from_iter(fom.published.values().flat_map(|it| it.fields.keys()));
        for class in fom.subscribed.values_mut() {
            let known =
                |name: &&'static str| Some((*name, rti.attribute_handle(class.handle, name).ok()?));
            class.fields.extend(Vec::from_iter(all.iter().copied().filter_map(known)));
        }
        // Subclasses first, or an object that is there already would be known as a superclass.
        let mut classes = Vec::from_iter(fom.subscribed.values());
        classes.sort_by_key(|class| std::cmp::Reverse(class.blank.class().len()));
        for class in classes {
            rti.subscribe_object_class(class.handle, &class.handles())?;
        }
        for mut blank in Event::blanks() {
            let handle = rti.interaction_class_handle(blank.class())?;
            let parameters = Fields::write(&names, |fields| blank.map(fields)).into_keys();
            let fields = parameters.map(|it| Ok((it, rti.parameter_handle(handle, it)?)));
            let fields = fields.collect::<afsp_rti::Result<_>>()?;
            rti.publish_interaction_class(handle)?;
            rti.subscribe_interaction_class(handle, None)?;
            fom.interactions.insert(blank.class(), Class { handle, fields, blank });
        }
        Ok(fom)
    }
}
