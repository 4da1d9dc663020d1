//! A merged model, checked, with its handles and with what each class inherits.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashMap;

use super::model::{self, Model, Origin, Stated};
use super::{INTERACTION_ROOT, OBJECT_ROOT, PRIVILEGE, Transportation};
use crate::error::require;
use crate::handles::hash;
use crate::{DimensionHandle, Exception, Result};

/// The dimensions of a class that routers filter by. Each takes two of a message's coordinates.
pub const SLOTS: usize = 3;
/// Attributes or parameters in all classes, counted again in each that inherits them.
const MAX_FIELDS: usize = 1 << 20;

pub struct Fom {
    pub model: Model,
    /// Tells it from other models.
    pub digest: u64,
    pub objects: Classes,
    pub interactions: Classes,
    pub dimensions: HashMap<DimensionHandle, Dimension>,
}

pub struct Dimension {
    pub name: String,
    pub upper_bound: u32,
    pub default: Option<Range<u32>>,
}

/// The object classes, or the interaction classes, by the numbers of their handles.
pub struct Classes {
    root: &'static str,
    all: HashMap<u32, Class>,
    by_number: HashMap<afsp::Class, u32>,
}

#[derive(Clone)]
pub struct Class {
    pub handle: u32,
    /// With the root's.
    pub name: String,
    /// What its messages are sent as.
    pub number: afsp::Class,
    /// The same for a directed interaction.
    pub directed_number: afsp::Class,
    /// Itself, and then each superclass.
    pub lineage: Vec<u32>,
    /// Its attributes or parameters, with those that it inherits.
    pub fields: BTreeMap<u32, Field>,
    /// Those of its superclasses come first.
    pub dimensions: Vec<DimensionHandle>,
    pub transportation: Transportation,
    pub directed: Vec<u32>,
}

#[derive(Clone)]
pub struct Field {
    pub name: String,
    pub transportation: Transportation,
    origin: Origin,
}

impl Class {
    /// The dimensions that routers filter by.
    pub fn slots(&self) -> &[DimensionHandle] {
        &self.dimensions[..self.dimensions.len().min(SLOTS)]
    }

    pub fn field_named(&self, name: &str) -> Result<u32> {
        let found = self.fields.iter().find(|(_, field)| field.name == name);
        let none =
            || Exception::NameNotFound.because(format_args!("`{}` has no {name:?}", self.name));
        found.map(|(handle, _)| *handle).ok_or_else(none)
    }

    /// Fails unless it has all these attributes or parameters.
    pub fn check(
        &self,
        handles: impl IntoIterator<Item = u32>,
        exception: Exception,
    ) -> Result<()> {
        handles.into_iter().try_for_each(|handle| self.field(handle, exception).map(drop))
    }

    pub fn field(&self, handle: u32, exception: Exception) -> Result<&Field> {
        let none = || {
            exception.because(format_args!("`{}` has nothing with the handle {handle}", self.name))
        };
        self.fields.get(&handle).ok_or_else(none)
    }
}

impl Classes {
    pub fn get(&self, handle: u32, exception: Exception) -> Result<&Class> {
        let none = || {
            exception
                .because(format_args!("no class below `{}` has the handle {handle}", self.root))
        };
        self.all.get(&handle).ok_or_else(none)
    }

    /// One whose handle has been checked. A FOM only grows.
    pub fn of(&self, handle: u32) -> &Class {
        &self.all[&handle]
    }

    /// The name may have the root's, or not.
    pub fn named(&self, name: &str) -> Result<&Class> {
        let short = without_root(self.root, name);
        let found = self.all.get(&hash(&[self.root, short])).filter(|_| !name.is_empty());
        let found = found.filter(|class| without_root(self.root, &class.name) == short);
        found.ok_or_else(|| {
            Exception::NameNotFound
                .because(format_args!("the FOM has no class {name:?} below `{}`", self.root))
        })
    }

    /// The one whose messages are sent as `number`.
    pub fn numbered(&self, number: afsp::Class) -> Option<&Class> {
        self.all.get(self.by_number.get(&number)?)
    }

    /// A class and all its subclasses.
    pub fn within(&self, handle: u32) -> impl Iterator<Item = &Class> {
        self.all.values().filter(move |class| class.lineage.contains(&handle))
    }
}

fn without_root<'a>(root: &str, name: &'a str) -> &'a str {
    match name.strip_prefix(root) {
        Some("") => "",
        rest => rest.and_then(|rest| rest.strip_prefix('.')).unwrap_or(name),
    }
}

pub fn dimension_handle(name: &str) -> DimensionHandle {
    DimensionHandle(hash(&["dimension", name]))
}

impl Fom {
    pub fn new(mut model: Model, federation: &str) -> Result<Self> {
        model.interactions.entry(String::new()).or_default();
        model.objects.entry(String::new()).or_default().fields.entry(PRIVILEGE.into()).or_default();
        // The standard MIM's, which a module may use without defining them.
        for name in ["HLAfederate", "HLAserviceGroup"] {
            model.dimensions.entry(name.into()).or_default();
        }
        let mut dimensions = HashMap::<_, Dimension>::default();
        for (name, model::Dimension { upper_bound, default }) in &model.dimensions {
            let upper_bound = upper_bound.as_ref().map_or(u32::MAX, |(bound, _)| *bound);
            let dimension = Dimension {
                name: name.clone(),
                upper_bound,
                default: match default {
                    Some((model::Unspecified::Range(range), _)) => Some(range.clone()),
                    _ => None,
                },
            };
            if let Some(other) = dimensions.insert(dimension_handle(name), dimension) {
                return Err(collision(name, &other.name));
            }
        }
        let builder = Builder { model: &model, federation };
        let objects = builder.classes(OBJECT_ROOT, &model.objects)?;
        let interactions = builder.classes(INTERACTION_ROOT, &model.interactions)?;
        let shared =
            objects.all.values().find_map(|it| Some((it, interactions.numbered(it.number)?)));
        if let Some((a, b)) = shared {
            return Err(collision(&a.name, &b.name));
        }
        let digest = xxhash_rust::xxh64::xxh64(&crate::wire::encode(&model), 0);
        Ok(Self { model, digest, objects, interactions, dimensions })
    }

    /// This with more in it. Federates must not come to differ on which coordinates are which
    /// dimension, so none may be put before those that a class has.
    pub fn extend(&self, more: Model, federation: &str) -> Result<Self> {
        let new = Self::new(self.model.clone().merge(more)?, federation)?;
        for (old, new) in [(&self.objects, &new.objects), (&self.interactions, &new.interactions)] {
            for class in old.all.values() {
                require!(
                    new.of(class.handle).slots().starts_with(class.slots()),
                    InconsistentFOM,
                    "the class `{}` has dimensions already; give its others when the federation is created",
                    class.name
                );
            }
        }
        Ok(new)
    }

    pub fn dimension_named(&self, name: &str) -> Result<DimensionHandle> {
        require!(
            self.model.dimensions.contains_key(name),
            NameNotFound,
            "the FOM has no dimension {name:?}"
        );
        Ok(dimension_handle(name))
    }

    pub fn dimension(&self, handle: DimensionHandle) -> Result<&Dimension> {
        let none = || {
            Exception::InvalidDimensionHandle
                .because(format_args!("no dimension has the handle {}", handle.0))
        };
        self.dimensions.get(&handle).ok_or_else(none)
    }
}

fn collision(a: &str, b: &str) -> crate::Error {
    Exception::InconsistentFOM
        .because(format_args!("the names `{a}` and `{b}` have the same hash; change one"))
}

struct Builder<'a> {
    model: &'a Model,
    federation: &'a str,
}

impl Builder<'_> {
    fn classes(
        &self,
        root: &'static str,
        stated: &BTreeMap<String, model::Class>,
    ) -> Result<Classes> {
        let mut classes = Classes { root, all: HashMap::default(), by_number: HashMap::default() };
        let mut fields = 0;
        // A name sorts after each of its prefixes, so superclasses come first.
        for (name, own) in stated {
            let above = name.rsplit_once('.').map_or("", |(above, _)| above);
            let parent = classes.all.get(&hash(&[root, above]));
            require!(
                parent.is_some() || name.is_empty(),
                InconsistentFOM,
                "`{name}` has no superclass"
            );
            let class = self.class(root, name, own, parent)?;
            fields += class.fields.len()
                + class.lineage.len()
                + class.dimensions.len()
                + class.directed.len();
            require!(
                fields <= MAX_FIELDS,
                InconsistentFOM,
                "the classes have more than {MAX_FIELDS} attributes"
            );
            let (handle, numbers) = (class.handle, [class.number, class.directed_number]);
            let same = numbers.iter().find_map(|number| classes.numbered(*number));
            if let Some(other) = same.or(classes.all.get(&handle)) {
                return Err(collision(name, &other.name));
            }
            classes.by_number.extend(numbers.map(|number| (number, handle)));
            classes.all.insert(handle, class);
        }
        Ok(classes)
    }

    fn class(
        &self,
        root: &str,
        name: &str,
        own: &model::Class,
        parent: Option<&Class>,
    ) -> Result<Class> {
        let handle = hash(&[root, name]);
        let inherited = |class: &Class| {
            (
                class.lineage.clone(),
                class.fields.clone(),
                class.dimensions.clone(),
                class.directed.clone(),
            )
        };
        let (mut lineage, mut fields, mut dimensions, mut directed) =
            parent.map(inherited).unwrap_or_default();
        lineage.insert(0, handle);
        let names = HashMap::from_iter(
            parent.iter().flat_map(|it| it.fields.values()).map(|it| (&it.name, &it.origin)),
        );
        for (field, model::Field { origin, transportation, .. }) in &own.fields {
            if let Some(first) = names.get(field) {
                let text = format!("{origin}: `{name}` already inherits `{field}`, from {first}");
                return Err(Exception::InconsistentFOM.because(text));
            }
            let transportation = self.transportation(transportation)?;
            let new = Field { name: field.clone(), transportation, origin: origin.clone() };
            if let Some(other) = fields.insert(hash(&[root, name, field]), new) {
                return Err(collision(field, &other.name));
            }
        }
        for (dimension, origin) in &own.dimensions {
            let is_defined = self.model.dimensions.contains_key(dimension);
            require!(
                is_defined,
                InconsistentFOM,
                "{origin}: no module defines the dimension {dimension:.64?}"
            );
            let handle = dimension_handle(dimension);
            dimensions.extend((!dimensions.contains(&handle)).then_some(handle));
        }
        for (interaction, origin) in &own.directed {
            let short = without_root(INTERACTION_ROOT, interaction);
            let is_defined = self.model.interactions.contains_key(short);
            require!(
                is_defined,
                InconsistentFOM,
                "{origin}: no module defines the interaction {interaction:.64?}"
            );
            directed.push(hash(&[INTERACTION_ROOT, short]));
        }
        let transportation = self.transportation(&own.transportation)?;
        if let Some((stated, origin)) =
            own.transportation.as_ref().filter(|_| transportation.is_kept())
        {
            let text = format!(
                "{origin}: `{stated}` is for attributes, since an interaction has no latest value"
            );
            return Err(Exception::InconsistentFOM.because(text));
        }
        let number = |kind| crate::wire::class(&[self.federation, kind, root, name]);
        Ok(Class {
            handle,
            name: if name.is_empty() { root.into() } else { format!("{root}.{name}") },
            number: number("class"),
            directed_number: number("directed"),
            lineage,
            fields,
            dimensions,
            transportation,
            directed,
        })
    }

    fn transportation(&self, stated: &Stated<String>) -> Result<Transportation> {
        let Some((name, origin)) = stated else { return Ok(Transportation::Reliable) };
        if let Some(known) = Transportation::ALL.iter().find(|known| known.name() == name) {
            return Ok(*known);
        }
        match self.model.transportations.get(name) {
            Some(Some((false, _))) => Ok(Transportation::BestEffort),
            Some(_) => Ok(Transportation::Reliable),
            None => Err(Exception::InconsistentFOM.because(format_args!(
                "{origin}: no module defines the transportation {name:.64?}"
            ))),
        }
    }
}
