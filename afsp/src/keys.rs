//! Key files. `docs/security.md` describes them.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::{fmt, io};

use interest::{Diagnostic, text};
use serde::Deserialize;
use toml::Spanned;

use crate::{Role, limits};

const SECRET: usize = 32;

/// How messages are authenticated.
#[derive(Clone, Debug)]
pub enum Auth {
    /// They are not: anyone on a link may subscribe, or join in as a router.
    None,
    /// Each is signed with one of these.
    Keys(Keys),
}

impl Auth {
    pub(crate) fn get(&self, id: Option<KeyId>) -> Option<&Key> {
        self.keys().iter().find(|key| Some(key.id) == id)
    }

    /// The key that a node of `role` signs with unless it is answering a host.
    pub(crate) fn signing(&self, role: Role) -> Option<&Key> {
        self.keys().iter().find(|key| key.role >= role)
    }

    pub(crate) fn keys(&self) -> &[Key] {
        match self {
            Self::None => &[],
            Self::Keys(keys) => &keys.0,
        }
    }
}

/// The keys of a key file.
#[derive(Clone, Debug)]
pub struct Keys(Arc<[Key]>);

pub(crate) type KeyId = u32;

#[derive(Debug)]
pub(crate) struct Key {
    pub id: KeyId,
    /// Who holds it. Keys of one name can take over each other's sessions.
    pub name: String,
    pub secret: Secret,
    pub role: Role,
    pub channels: Option<Vec<String>>,
    pub region: Option<String>,
    pub max_boxes: Option<NonZeroUsize>,
    pub exclude: bool,
}

pub(crate) struct Secret(pub [u8; SECRET]);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    key: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Entry {
    id: Spanned<KeyId>,
    name: Option<Spanned<String>>,
    secret: Spanned<String>,
    role: Role,
    channels: Option<Vec<String>>,
    region: Option<String>,
    max_boxes: Option<NonZeroUsize>,
    #[serde(default)]
    exclude: bool,
}

impl Keys {
    /// Reads a key file.
    pub fn load(path: &Path) -> Result<Self, Diagnostic> {
        let text = text::read(path).map_err(Diagnostic::without_excerpt)?;
        Self::parse(&text).map_err(|error| error.within(path.display()))
    }

    /// Reads the text of a key file. An error gives the place but quotes nothing, since it may
    /// end up in a log.
    pub fn parse(text: &str) -> Result<Self, Diagnostic> {
        let error = |span: Range<usize>, message: &str| {
            Diagnostic::at(text, span, message).without_excerpt()
        };
        let file: File = toml::from_str(text)
            .map_err(|error| Diagnostic::from_toml(text, &error).without_excerpt())?;
        let mut ids = BTreeSet::new();
        let keys = file.key.into_iter().map(|entry| {
            let Entry { id, name, secret, role, channels, region, max_boxes, exclude } = entry;
            if !ids.insert(*id.get_ref()) {
                return Err(error(id.span(), "an earlier key has this id"));
            }
            if let Some(name) = name.as_ref().filter(|name| name.get_ref().len() > limits::NAME) {
                return Err(error(
                    name.span(),
                    &format!("a name has at most {} bytes", limits::NAME),
                ));
            }
            let mut bytes = [0; SECRET];
            hex::decode_to_slice(secret.get_ref().trim(), &mut bytes).map_err(|_| {
                error(
                    secret.span(),
                    "a secret is 64 hexadecimal digits; `afspctl keygen` makes one",
                )
            })?;
            let id = id.into_inner();
            let name = name.map_or_else(|| id.to_string(), Spanned::into_inner);
            Ok(Key { id, name, secret: Secret(bytes), role, channels, region, max_boxes, exclude })
        });
        let keys: Arc<[Key]> = keys.collect::<Result<_, _>>()?;
        if keys.is_empty() {
            return Err(Diagnostic::new("there is no `[[key]]`; `afspctl keygen` makes one"));
        }
        Ok(Self(keys))
    }

    /// The text of a key file with one new key.
    pub fn generate(role: Role, name: Option<&str>) -> io::Result<String> {
        let mut random = [0; SECRET + size_of::<KeyId>()];
        getrandom::fill(&mut random).map_err(|error| io::Error::other(error.to_string()))?;
        let [a, b, c, d, secret @ ..] = random;
        let name =
            name.map(|name| format!("name = {}\n", toml::Value::from(name))).unwrap_or_default();
        let (role, exclude) = if role == Role::Router { ("router", true) } else { ("host", false) };
        let text = format!(
            "[[key]]\nid = {}\n{name}secret = \"{}\"\nrole = \"{role}\"\nexclude = {exclude}\n",
            KeyId::from_be_bytes([a, b, c, d]),
            hex::encode(secret),
        );
        Self::parse(&text).map_err(|error| io::Error::other(error.message().to_owned()))?;
        Ok(text)
    }

    pub(crate) fn get(&self, id: KeyId) -> Option<&Key> {
        self.0.iter().find(|key| key.id == id)
    }
}
