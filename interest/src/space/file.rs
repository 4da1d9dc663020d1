//! A space file as it is written. `docs/reference/spaces.md` describes it.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;

/// From a dimension's name to its offset.
pub type Offsets = BTreeMap<Spanned<String>, u16>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct SpaceFile {
    pub name: Spanned<String>,
    pub byte_order: ByteOrder,
    pub geocentric: Option<[Spanned<String>; 3]>,
    /// From name to type.
    pub dimensions: BTreeMap<Spanned<String>, Spanned<String>>,
    #[serde(default)]
    pub header: Header,
    #[serde(default)]
    pub record: RecordTable,
    #[serde(default)]
    pub layout: Vec<Layout>,
    pub entity: Option<Entity>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entity {
    pub identity: Spanned<Vec<Spanned<String>>>,
    pub position: Option<Spanned<Vec<Spanned<String>>>>,
    /// The type of each component.
    pub velocity: Option<Spanned<String>>,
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
    pub discriminator: Option<Discriminator>,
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
    pub mask: std::num::NonZeroU8,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Discriminator {
    pub offset: u16,
    pub r#type: Spanned<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Length {
    pub offset: u16,
    pub r#type: Spanned<String>,
    pub unit: Option<std::num::NonZeroU16>,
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
    pub unit: Option<std::num::NonZeroU16>,
    pub plus: u16,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Layout {
    pub when: Spanned<Vec<Spanned<i64>>>,
    pub min_length: Option<Spanned<MinLength>>,
    #[serde(default)]
    pub companion: bool,
    pub locates: Option<Spanned<String>>,
    pub velocity: Option<Spanned<u16>>,
    pub deactivated: Option<Spanned<Flag>>,
    #[serde(default)]
    pub fields: Offsets,
}
