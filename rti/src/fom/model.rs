//! What the RTI needs of FOM modules, and how they merge. Federates exchange it in this form.
//!
//! Merging is a union, so federates that have the same modules in any order have the same model.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::fmt::{self, Debug};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{ResignAction, Switch};
use crate::{Exception, Result};

/// A place in a module.
#[derive(Clone, Debug, Default, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
pub struct Origin {
    pub module: String,
    pub line: u32,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.module, self.line)
    }
}

/// Something that a module may leave to another.
pub type Stated<T> = Option<(T, Origin)>;

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Model {
    /// By full name, without the root's. The root has the empty one.
    pub objects: BTreeMap<String, Class>,
    pub interactions: BTreeMap<String, Class>,
    pub dimensions: BTreeMap<String, Dimension>,
    /// Whether each is reliable.
    pub transportations: BTreeMap<String, Stated<bool>>,
    /// Where modules differ, on wins.
    pub switches: BTreeMap<Switch, bool>,
    pub resign_action: Option<ResignAction>,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Class {
    /// Its own attributes or parameters.
    pub fields: BTreeMap<String, Field>,
    pub dimensions: BTreeMap<String, Origin>,
    /// Of an interaction class.
    pub transportation: Stated<String>,
    /// The interaction classes that may be directed to an object class.
    pub directed: BTreeMap<String, Origin>,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Field {
    pub origin: Origin,
    pub data_type: Stated<String>,
    pub transportation: Stated<String>,
}

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Dimension {
    pub upper_bound: Stated<u32>,
    pub default: Stated<Unspecified>,
}

/// What a dimension is to a region that does not have it.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub enum Unspecified {
    Excluded,
    Range(Range<u32>),
}

fn merge_stated<T: Debug + PartialEq>(
    own: &mut Stated<T>,
    other: Stated<T>,
    what: fmt::Arguments,
) -> Result<()> {
    match (&mut *own, other) {
        (Some((old, first)), Some((new, second))) if *old != new => {
            let text = format!("{second}: {what} is {new:?}, but {old:?} at {first}");
            return Err(Exception::InconsistentFOM.because(text));
        }
        (Some((_, first)), Some((_, second))) => *first = second.min(first.clone()),
        (None, other) => *own = other,
        (_, None) => {}
    }
    Ok(())
}

fn merge_all<T>(
    own: &mut BTreeMap<String, T>,
    other: BTreeMap<String, T>,
    mut merge: impl FnMut(&str, &mut T, T) -> Result<()>,
) -> Result<()> {
    other.into_iter().try_for_each(|(name, new)| match own.entry(name.clone()) {
        Entry::Occupied(old) => merge(&name, old.into_mut(), new),
        Entry::Vacant(place) => Ok(_ = place.insert(new)),
    })
}

fn earliest(_: &str, own: &mut Origin, other: Origin) -> Result<()> {
    *own = other.min(own.clone());
    Ok(())
}

impl Class {
    pub fn merge(name: &str, own: &mut Self, other: Self) -> Result<()> {
        let what = format_args!("the transportation of `{name}`");
        merge_stated(&mut own.transportation, other.transportation, what)?;
        merge_all(&mut own.dimensions, other.dimensions, earliest)?;
        merge_all(&mut own.directed, other.directed, earliest)?;
        merge_all(&mut own.fields, other.fields, |field, own, other| {
            earliest(field, &mut own.origin, other.origin)?;
            merge_stated(
                &mut own.data_type,
                other.data_type,
                format_args!("the type of `{name}.{field}`"),
            )?;
            let what = format_args!("the transportation of `{name}.{field}`");
            merge_stated(&mut own.transportation, other.transportation, what)
        })
    }
}

impl Model {
    pub fn merge(mut self, other: Self) -> Result<Self> {
        merge_all(&mut self.objects, other.objects, Class::merge)?;
        merge_all(&mut self.interactions, other.interactions, Class::merge)?;
        merge_all(&mut self.dimensions, other.dimensions, |name, own, other| {
            merge_stated(
                &mut own.upper_bound,
                other.upper_bound,
                format_args!("the upper bound of `{name}`"),
            )?;
            merge_stated(
                &mut own.default,
                other.default,
                format_args!("the default range of `{name}`"),
            )
        })?;
        merge_all(&mut self.transportations, other.transportations, |name, own, other| {
            merge_stated(own, other, format_args!("`reliable` of `{name}`"))
        })?;
        for (switch, is_on) in other.switches {
            *self.switches.entry(switch).or_default() |= is_on;
        }
        self.resign_action = self.resign_action.max(other.resign_action);
        Ok(self)
    }
}
