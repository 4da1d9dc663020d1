//! The federation object model: modules, and the tables that services look things up in.

mod model;
mod tables;
#[cfg(test)]
mod tests;
mod xml;

use std::io::Read;
use std::path::Path;

use serde::{Deserialize, Serialize};

pub(crate) use self::model::Model;
pub(crate) use self::tables::{Class, Fom, SLOTS};
use crate::error::require;
use crate::{Exception, Result};

const OBJECT_ROOT: &str = "HLAobjectRoot";
const INTERACTION_ROOT: &str = "HLAinteractionRoot";
/// The attribute that every object has.
pub(crate) const PRIVILEGE: &str = "HLAprivilegeToDeleteObject";
/// Bytes of XML in one module.
const MAX_MODULE: usize = 64 << 20;

/// A FOM module that has been read.
#[derive(Clone, Debug)]
pub struct Module(Model);

impl Module {
    /// Reads a file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let (name, mut bytes) = (path.as_ref().display().to_string(), Vec::new());
        let file = std::fs::File::open(path).map(|file| file.take(MAX_MODULE as u64 + 1));
        let read = file.and_then(|mut file| file.read_to_end(&mut bytes));
        read.map_err(|error| Exception::CouldNotOpenFOM.because(format_args!("{name}: {error}")))?;
        Self::parse(&name, &bytes)
    }

    /// Reads XML. Errors give `name` as the file.
    pub fn parse(name: &str, xml: &[u8]) -> Result<Self> {
        // Each definition keeps it, and only its end tells modules apart.
        let name = &name[name.ceil_char_boundary(name.len().saturating_sub(96))..];
        require!(xml.len() <= MAX_MODULE, ErrorReadingFOM, "{name}: a module has at most 64 MiB");
        xml::read(name, xml).map(Self)
    }

    /// Checks that some modules make a FOM.
    pub fn check(modules: &[Self]) -> Result<()> {
        Fom::new(Self::merge(Model::default(), modules)?, "").map(drop)
    }

    pub(crate) fn merge(model: Model, modules: &[Self]) -> Result<Model> {
        modules.iter().try_fold(model, |model, module| model.merge(module.0.clone()))
    }
}

/// How an attribute or an interaction is delivered.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[non_exhaustive]
pub enum Transportation {
    /// Once, and in its sender's order.
    Reliable,
    /// It is sent once.
    BestEffort,
    /// An attribute's latest value is repeated each second, and reflected once.
    MinimumRate,
    /// Whoever has an attribute in scope comes to reflect its latest value, and may skip others.
    StateConsistent,
}

impl Transportation {
    /// All of them.
    pub const ALL: &[Self] =
        &[Self::Reliable, Self::BestEffort, Self::MinimumRate, Self::StateConsistent];

    /// Its name in a FOM.
    pub fn name(self) -> &'static str {
        match self {
            Self::Reliable => "HLAreliable",
            Self::BestEffort => "HLAbestEffort",
            Self::MinimumRate => "AFSPminimumRate",
            Self::StateConsistent => "AFSPstateConsistent",
        }
    }

    /// Whether the sender keeps the latest value, for those who lack it.
    pub(crate) fn is_kept(self) -> bool {
        matches!(self, Self::MinimumRate | Self::StateConsistent)
    }
}

/// A setting of one federate. The FOM gives its first value, or else it is off.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[non_exhaustive]
pub enum Switch {
    /// Discovering an object asks its owner to provide the subscribed attributes.
    AutoProvide,
    /// Callbacks have the regions that were sent with.
    ConveyRegionDesignatorSets,
    /// [`crate::Callback::Scope`].
    AttributeScopeAdvisory,
    /// [`crate::Callback::TurnUpdatesOn`].
    AttributeRelevanceAdvisory,
    /// [`crate::Callback::ObjectClassRelevance`].
    ObjectClassRelevanceAdvisory,
    /// [`crate::Callback::InteractionRelevance`].
    InteractionRelevanceAdvisory,
}

impl Switch {
    fn named(element: &str) -> Option<Self> {
        Some(match element {
            "autoProvide" => Self::AutoProvide,
            "conveyRegionDesignatorSets" => Self::ConveyRegionDesignatorSets,
            "attributeScopeAdvisory" => Self::AttributeScopeAdvisory,
            "attributeRelevanceAdvisory" => Self::AttributeRelevanceAdvisory,
            "objectClassRelevanceAdvisory" => Self::ObjectClassRelevanceAdvisory,
            "interactionRelevanceAdvisory" => Self::InteractionRelevanceAdvisory,
            _ => return None,
        })
    }
}

/// What becomes of a federate's objects when it resigns. Nobody can take them over, so divesting
/// deletes them too.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[allow(missing_docs, reason = "the standard defines them")]
pub enum ResignAction {
    UnconditionallyDivestAttributes,
    DeleteObjects,
    CancelPendingOwnershipAcquisitions,
    DeleteObjectsThenDivest,
    CancelThenDeleteThenDivest,
    NoAction,
}

impl ResignAction {
    /// All of them, in the standard's order.
    pub const ALL: [Self; 6] = [
        Self::UnconditionallyDivestAttributes,
        Self::DeleteObjects,
        Self::CancelPendingOwnershipAcquisitions,
        Self::DeleteObjectsThenDivest,
        Self::CancelThenDeleteThenDivest,
        Self::NoAction,
    ];

    fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|action| format!("{action:?}") == name)
    }
}
