//! DIS names an entity or a radio by numbers, and RPR by the name of its object.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::time::{Duration, Instant};

use dis_rs::model::EntityId;

/// How long an object's name outlasts it: a detonation may come after its munition has gone.
const RETIRED: Duration = Duration::from_secs(10);

/// An entity, or one of its radios. It is displayed as the name that a translator gives its object.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
pub struct Key {
    pub entity: EntityId,
    pub radio: Option<u16>,
}

impl Key {
    pub fn parse(name: &str) -> Option<Self> {
        let numbers = name.strip_prefix("DIS.")?.split('.').map(|it| it.parse().ok());
        match numbers.collect::<Option<Vec<u16>>>()?[..] {
            [site, application, entity, ref radio @ ..] if radio.len() <= 1 => Some(Self {
                entity: EntityId::new(site, application, entity),
                radio: radio.first().copied(),
            }),
            _ => None,
        }
    }

    fn numbers(self) -> [u16; 4] {
        let EntityId { simulation_address: address, entity_id } = self.entity;
        [address.site_id, address.application_id, entity_id, self.radio.unwrap_or(0)]
    }

    /// The `StreamTag` that a translator gives a radio.
    pub fn stream(self) -> u64 {
        self.numbers().into_iter().fold(0, |tag, it| tag << 16 | u64::from(it))
    }
}

impl From<EntityId> for Key {
    fn from(entity: EntityId) -> Self {
        Self { entity, radio: None }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [site, application, entity, _] = self.numbers();
        write!(f, "DIS.{site}.{application}.{entity}")?;
        self.radio.iter().try_for_each(|radio| write!(f, ".{radio}"))
    }
}

/// Those of the federation's objects that go to DIS.
#[derive(Default)]
pub struct Names {
    /// Each with its `StreamTag`, if it has one.
    by_key: HashMap<Key, (String, Option<u64>)>,
    by_name: HashMap<String, Key>,
    by_stream: HashMap<u64, Key>,
    retired: VecDeque<(Instant, Key, String)>,
    /// The last of those for each id.
    former: HashMap<Key, (Instant, String)>,
}

impl Names {
    pub fn has(&self, key: Key) -> bool {
        self.by_key.contains_key(&key)
    }

    pub fn insert(&mut self, key: Key, name: &str, stream: Option<u64>) {
        if let Some((_, Some(old))) = self.by_key.insert(key, (name.into(), stream)) {
            self.by_stream.remove(&old);
        }
        self.by_name.insert(name.into(), key);
        self.by_stream.extend(stream.map(|stream| (stream, key)));
    }

    pub fn remove(&mut self, now: Instant, key: Key) {
        let Some((name, stream)) = self.by_key.remove(&key) else { return };
        stream.inspect(|stream| _ = self.by_stream.remove(stream));
        self.former.insert(key, (now + RETIRED, name.clone()));
        self.retired.push_back((now + RETIRED, key, name));
    }

    /// The object that has lately given up an id.
    pub fn former(&self, key: Key) -> Option<&str> {
        self.former.get(&key).map(|it| &*it.1)
    }

    pub fn expire(&mut self, now: Instant) {
        while let Some((_, key, name)) = self.retired.pop_front_if(|it| it.0 < now) {
            if self.former.get(&key).is_some_and(|it| it.0 < now) {
                self.former.remove(&key);
            }
            let own = self.by_name.get(&name).and_then(|key| self.by_key.get(key));
            if own.is_none_or(|own| own.0 != name) {
                self.by_name.remove(&name);
            }
        }
    }

    /// The name that its object has, or will have. It is empty for no entity.
    pub fn name(&self, key: Key) -> String {
        match self.by_key.get(&key) {
            Some((name, _)) => name.clone(),
            None if key == Key::default() => String::new(),
            None => key.to_string(),
        }
    }

    pub fn key(&self, name: &str) -> Option<Key> {
        let made = || Key::parse(name).or(name.is_empty().then(Key::default));
        self.by_name.get(name).copied().or_else(made)
    }

    pub fn radio(&self, stream: u64) -> Key {
        let [site, application, entity, radio] = [48, 32, 16, 0].map(|it| (stream >> it) as u16);
        let made = Key { entity: EntityId::new(site, application, entity), radio: Some(radio) };
        self.by_stream.get(&stream).copied().unwrap_or(made)
    }
}
