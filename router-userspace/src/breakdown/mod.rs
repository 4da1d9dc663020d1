//! Traffic by type of record, sending application and entity, for `top`, `match` and the page.

mod label;
mod tally;
pub mod traffic;

use interest::Space;
use serde::Serialize;

use self::label::{Identity, Names};
pub use self::label::{Label, Labeller};
pub use self::tally::Amount;
use self::tally::Tally;

/// Sums in bounded memory.
#[derive(Default)]
pub struct Breakdown {
    types: Tally<Option<u64>>,
    applications: Tally<Option<Identity>>,
    entities: Tally<Option<Identity>>,
}

/// A list is absent if the space cannot tell its rows apart.
#[derive(Serialize)]
pub struct Lists {
    pub types: Option<List>,
    pub applications: Option<List>,
    pub entities: Option<List>,
}

#[derive(Serialize)]
pub struct List {
    /// The dimensions that a name is made of, with colons between.
    pub by: String,
    /// The largest first.
    pub rows: Vec<Row>,
    /// The sum of all that has no row.
    pub others: Figures,
    /// False if there were too many to keep. A row's figures are then lower bounds.
    pub complete: bool,
}

#[derive(Serialize)]
pub struct Row {
    /// Absent for the records that lack those dimensions.
    pub name: Option<String>,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Clone, Copy, Serialize)]
pub struct Figures {
    pub records: u64,
    pub bytes: u64,
    /// Those in datagrams that a filter passed.
    pub matched_bytes: u64,
}

impl Breakdown {
    pub fn add(&mut self, label: Label, amount: Amount) {
        self.types.add(label.kind, amount);
        self.applications.add(label.entity.map(Identity::application), amount);
        self.entities.add(label.entity, amount);
    }

    /// Adds a datagram's payload.
    pub fn add_payload(&mut self, labeller: &Labeller, payload: &[u8], is_matched: bool) {
        for (label, bytes) in labeller.split(payload) {
            self.add(label, Amount::record(bytes).matched(is_matched));
        }
    }

    /// At most `limit` rows in each list, with every figure multiplied by `scale`.
    pub fn lists(&self, space: &Space, limit: usize, scale: f64) -> Lists {
        let names = Names(space);
        let senders = |tally: &Tally<Option<Identity>>, dimensions: &[u8]| {
            let name = |it: Option<Identity>| Some(names.identity(dimensions, it?));
            let by = names.dimensions(dimensions);
            (!dimensions.is_empty()).then(|| tally.list(by, limit, scale, name))
        };
        let identity = names.identity_dimensions();
        let kind = |key: Option<u64>| Some(names.kind(key?));
        Lists {
            types: names.discriminator().map(|by| self.types.list(by, limit, scale, kind)),
            applications: senders(
                &self.applications,
                &identity[..identity.len().saturating_sub(1)],
            ),
            entities: senders(&self.entities, identity),
        }
    }
}
