//! A space file as it is written. `docs/reference/spaces.md` describes it.

use std::collections::BTreeMap;
use std::fmt;
use std::num::{NonZeroU8, NonZeroU16, NonZeroU64};

use serde::de::value::MapAccessDeserializer;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use toml::Spanned;

/// From a dimension's name to its offset.
pub type Offsets = BTreeMap<Spanned<String>, u16>;
/// A list of dimensions.
pub type Names = Spanned<Vec<Spanned<String>>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct SpaceFile {
    pub name: Spanned<String>,
    pub byte_order: ByteOrder,
    pub geocentric: Option<[Spanned<String>; 3]>,
    pub dimensions: BTreeMap<Spanned<String>, Spanned<Declaration>>,
    /// For a dimension, the value of each name.
    #[serde(default)]
    pub names: BTreeMap<Spanned<String>, BTreeMap<Spanned<String>, Spanned<i64>>>,
    #[serde(default)]
    pub ids: BTreeMap<Spanned<String>, Names>,
    #[serde(default)]
    pub header: Header,
    #[serde(default)]
    pub record: RecordTable,
    #[serde(default)]
    pub layout: Vec<Layout>,
    pub entity: Option<Entity>,
    #[serde(default)]
    pub inheritance: Vec<Inheritance>,
}

/// A dimension: its type, or a table that says more.
pub struct Declaration(pub DimensionTable);

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DimensionTable {
    pub r#type: String,
    pub since: Option<NonZeroU8>,
    pub mask: Option<NonZeroU64>,
    pub unit: Option<String>,
    pub scale: Option<f64>,
}

impl<'de> Deserialize<'de> for Declaration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;

        impl<'de> Visitor<'de> for Either {
            type Value = DimensionTable;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string such as \"u16\", or a table with a `type`")
            }

            fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
                Ok(DimensionTable { r#type: text.into(), ..DimensionTable::default() })
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
                DimensionTable::deserialize(MapAccessDeserializer::new(map))
            }
        }
        deserializer.deserialize_any(Either).map(Self)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entity {
    pub identity: Names,
    pub position: Option<Names>,
    /// The type of each component.
    pub velocity: Option<Spanned<String>>,
    pub target: Option<Names>,
    pub receiver: Option<Names>,
    #[serde(default)]
    pub wildcards: Vec<u32>,
    /// The name of an inheritance.
    pub radios: Option<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Inheritance {
    pub name: Spanned<String>,
    pub key: Names,
    pub dimensions: Names,
    pub seconds: Spanned<f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Shape {
    pub start: u16,
    pub count: Number,
    pub kind: Number,
    pub bits: Number,
    pub last_other: u32,
    pub reach: u32,
    pub geometry: Vec<Spanned<Geometry>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Geometry {
    pub kind: u32,
    pub length: u16,
    pub points: Vec<NonZeroU16>,
    #[serde(default)]
    pub sizes: Vec<NonZeroU16>,
}

#[derive(Clone, Copy, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub enum ByteOrder {
    Big,
    Little,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Header {
    pub size: u16,
    #[serde(default)]
    pub fields: Offsets,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct RecordTable {
    pub discriminator: Option<Number>,
    pub length: Option<Length>,
    pub size: Option<Spanned<u16>>,
    pub first_byte: Option<Spanned<FirstByte>>,
    pub align: Option<Spanned<u16>>,
    pub locates: Option<Spanned<String>>,
    pub velocity: Option<Spanned<u16>>,
    pub deactivated: Option<Spanned<Flag>>,
    #[serde(default)]
    pub fields: Offsets,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Flag {
    pub offset: u16,
    pub mask: NonZeroU8,
}

/// A field that is no dimension.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Number {
    pub offset: u16,
    pub r#type: Spanned<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Length {
    pub offset: u16,
    pub r#type: Spanned<String>,
    pub unit: Option<NonZeroU16>,
    #[serde(default)]
    pub plus: u16,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FirstByte {
    pub min: u8,
    pub max: u8,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MinLength {
    pub offset: Option<u16>,
    pub r#type: Option<Spanned<String>>,
    pub unit: Option<NonZeroU16>,
    pub plus: u16,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Layout {
    pub when: Spanned<Vec<Spanned<i64>>>,
    pub since: Option<NonZeroU8>,
    pub min_length: Option<Spanned<MinLength>>,
    #[serde(default)]
    pub companion: bool,
    pub provides: Option<Spanned<String>>,
    pub inherits: Option<Spanned<String>>,
    #[serde(default)]
    pub needs_provider: bool,
    pub shape: Option<Spanned<Shape>>,
    pub munition: Option<Spanned<Vec<u16>>>,
    pub bandwidth: Option<Spanned<u16>>,
    pub locates: Option<Spanned<String>>,
    pub velocity: Option<Spanned<u16>>,
    pub deactivated: Option<Spanned<Flag>>,
    #[serde(default)]
    pub fields: Offsets,
}
