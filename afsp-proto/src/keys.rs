//! Key files. `docs/guide/security.md` describes them.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use hmac::Mac;
use interest::{Diagnostic, DiagnosticExt, text};
use serde::Deserialize;
use toml::Spanned;

use crate::router::ChannelConfig;
use crate::{Role, limits};

const SECRET: usize = 32;

/// How messages are authenticated.
#[derive(Clone, Debug)]
#[non_exhaustive]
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
    /// That of its file, where a relative path in `region` starts.
    pub folder: PathBuf,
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
        let folder = path.parent().unwrap_or(Path::new(""));
        Self::parse_in(folder, &text).map_err(|error| error.within(path.display()))
    }

    /// Reads the text of a key file. An error gives the place but quotes nothing, since it may
    /// end up in a log.
    pub fn parse(text: &str) -> Result<Self, Diagnostic> {
        Self::parse_in(Path::new(""), text)
    }

    fn parse_in(folder: &Path, text: &str) -> Result<Self, Diagnostic> {
        let error = |span: Range<usize>, message: &str| {
            Diagnostic::at(text, span, message).without_excerpt()
        };
        let file: File = toml::from_str(text).map_err(|error| {
            let error = Diagnostic::from_toml(text, &error).without_excerpt();
            Diagnostic::new(without_digits(error.message()))
        })?;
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
            let (secret, folder) = (Secret(bytes), folder.into());
            Ok(Key { id, name, secret, role, channels, region, folder, max_boxes, exclude })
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

/// For each router key, in order, a secret for the identity of a link. It tells nothing of the key.
pub fn link_seeds(keys: &Keys) -> Vec<[u8; 32]> {
    // No AFSP message begins as this does, so none has the same tag.
    let seed = |key| crate::wire::message::mac(key, b"afsp-link identity").finalize().into_bytes();
    keys.0.iter().filter(|key| key.role == Role::Router).map(|key| seed(key).into()).collect()
}

/// What a connection between a member and a distributor needs of a key.
#[derive(Clone, Eq, PartialEq)]
pub struct MemberKey {
    /// Its number in the key file.
    pub id: u32,
    /// Who holds it.
    pub name: String,
    /// A secret for the identity of both ends. It tells nothing of the key, or of a link's.
    pub seed: [u8; 32],
    channels: Option<Vec<String>>,
}

impl MemberKey {
    /// Whether its holder may use a channel.
    pub fn allows(&self, channel: &ChannelConfig) -> bool {
        channel.is_among(self.channels.as_deref())
    }
}

/// Every key, in order.
pub fn member_keys(auth: &Auth) -> Vec<MemberKey> {
    let derive = |key: &Key| MemberKey {
        id: key.id,
        name: key.name.clone(),
        seed: crate::wire::message::mac(key, b"afsp-member identity")
            .finalize()
            .into_bytes()
            .into(),
        channels: key.channels.clone(),
    };
    auth.keys().iter().map(derive).collect()
}

/// The parser quotes a value that it does not expect, and that may be a secret in the wrong place.
/// So every word that is long enough to be a telling part of one is left out.
fn without_digits(message: &str) -> String {
    let words = message.split_inclusive(|c: char| !c.is_ascii_hexdigit()).map(|word| {
        let rest = word.trim_start_matches(|c: char| c.is_ascii_hexdigit());
        if word.len() - rest.len() < 8 { word.to_owned() } else { format!("...{rest}") }
    });
    words.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIGITS: &str = "9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08";

    fn error(text: &str) -> String {
        Keys::parse(&text.replace('$', DIGITS)).unwrap_err().to_string()
    }

    #[test]
    fn generated_keys_differ_and_can_be_joined_into_one_file() {
        let [host, router] = [(Role::Host, Some("a \"b\"")), (Role::Router, None)]
            .map(|(role, name)| Keys::generate(role, name).unwrap());
        let auth = Auth::Keys(Keys::parse(&(host + &router)).unwrap());
        let [host, router] = [Role::Host, Role::Router].map(|role| auth.signing(role).unwrap());
        assert_eq!((&*host.name, host.exclude, router.exclude), ("a \"b\"", false, true));
        assert_ne!(host.secret.0, router.secret.0);
        assert!(format!("{auth:?}").contains("secret: ..,"));
        assert!(Keys::generate(Role::Host, Some(&"n".repeat(65))).is_err());
    }

    #[test]
    fn errors_say_what_is_wrong() {
        let good = "[[key]]\nid = 1\nsecret = '$'\nrole = 'host'\n";
        for (text, expected) in [
            (String::new(), "`afspctl keygen` makes one"),
            (good.repeat(2), "line 6, column 6: an earlier key has this id"),
            (good.replace('$', "$00"), "line 3, column 10: a secret is 64 hexadecimal digits"),
            (good.replace("role = 'host'", ""), "missing field `role`"),
            (format!("{good}max-box = 1"), "did you mean `max-boxes`?"),
        ] {
            assert!(error(&text).contains(expected), "{}", error(&text));
        }
    }

    #[test]
    fn errors_never_quote_a_secret() {
        let spaced = format!("{} {}", &DIGITS[..32], &DIGITS[32..]);
        let values = [
            "$",
            "'$'",
            "\"$",
            "0x$",
            "' $'",
            "'$ '",
            "['$']",
            "{ $ = 1 }",
            &format!("'{spaced}'"),
        ];
        for value in values {
            let fields = ["id", "secret", "role", "channels", "max-boxes", "exclude", "scret"];
            let lines = fields.map(|field| format!("{field} = {value}"));
            for line in lines.into_iter().chain([value.into(), format!("{value} = 1")]) {
                let message = error(&format!("[[key]]\n{line}\n"));
                assert!(!message.contains(&DIGITS[8..16]), "{message}");
            }
        }
    }
}
