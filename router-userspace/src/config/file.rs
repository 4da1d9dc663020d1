//! The config file as it is written. `docs/reference/config.md` describes it.

use std::collections::BTreeMap;
use std::num::{NonZeroU16, NonZeroUsize};
use std::path::PathBuf;

use afsp_proto::router::Mode;
use serde::Deserialize;
use toml::Spanned;

use crate::dataplane::Path;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct File {
    pub key_file: Option<Spanned<PathBuf>>,
    pub auth: Option<Spanned<NoAuth>>,
    pub run_dir: Option<PathBuf>,
    pub name: Option<Spanned<String>>,
    pub qualifier: Option<Spanned<String>>,
    pub priority: Option<u8>,
    pub max_boxes: Option<NonZeroUsize>,
    #[serde(default)]
    pub mode: Mode,
    pub page: Option<Spanned<toml::Value>>,
    pub metrics: Option<Spanned<toml::Value>>,
    #[serde(default)]
    pub interface: Vec<Interface>,
    #[serde(default)]
    pub channel: Vec<Channel>,
    #[serde(default)]
    pub interest: Vec<Interest>,
    #[serde(default)]
    pub follow: Vec<super::follow::Table>,
    #[serde(default)]
    pub gateway: Vec<Gateway>,
    #[serde(default)]
    pub link: Vec<super::links::Link>,
    #[serde(default)]
    pub reliable: Vec<super::links::Reliable>,
    pub distributor: Option<Spanned<super::distributor::Table>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum NoAuth {
    None,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Interface {
    pub name: Spanned<String>,
    pub max_boxes: Option<NonZeroUsize>,
    #[serde(default)]
    pub path: Path,
    pub cost: Option<NonZeroU16>,
    pub trust_joins: Option<Spanned<bool>>,
    pub querier: Option<Spanned<bool>>,
    pub uplink: Option<Spanned<bool>>,
    #[serde(default)]
    pub addresses: BTreeMap<Spanned<String>, Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Channel {
    pub name: Spanned<String>,
    pub address: Spanned<String>,
    pub space: Spanned<String>,
    pub traffic: Option<Spanned<PathBuf>>,
    #[serde(default)]
    pub forward_ttl_1: bool,
    #[serde(default)]
    pub marking: bool,
    pub inherit: Option<Spanned<bool>>,
    pub remember: Option<Spanned<toml::Value>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Interest {
    pub channel: Spanned<String>,
    pub interface: Spanned<String>,
    #[serde(rename = "where")]
    pub filter: Spanned<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Gateway {
    pub channel: Spanned<String>,
    pub interface: Spanned<String>,
    pub first_group: Spanned<String>,
    pub catch_all: Spanned<String>,
    pub grid: Spanned<Vec<GridAxis>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GridAxis {
    pub dimension: Spanned<String>,
    pub from: Spanned<f64>,
    pub size: Spanned<f64>,
    pub cells: Spanned<usize>,
}
