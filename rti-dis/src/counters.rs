//! What has become of each PDU and update.

use std::fmt;

use cli::metrics::metric;

macro_rules! fates {
    ($($name:ident, $metric:literal: $text:literal,)*) => {
        /// What is counted, in the order of the report.
        #[derive(Clone, Copy, Debug, Eq, PartialEq)]
        pub enum Fate {
            $(#[doc = $text] $name,)*
        }

        const TEXTS: &[&str] = &[$($text),*];
        const METRICS: &[&str] = &[$($metric),*];
    };
}

fates! {
    ToHla, "to_hla": "updates and interactions sent to the federation",
    ToDis, "to_dis": "PDUs sent to DIS",
    Unchanged, "unchanged": "PDUs and updates that changed nothing",
    Standby, "left_to_active": "PDUs and interactions left to the active translator",
    Echo, "echo": "PDUs, updates and interactions that came from the side that they would go to",
    OtherType, "other_type": "PDUs of a type that is not translated",
    OtherExercise, "other_exercise": "PDUs of another exercise",
    TimedOut, "timed_out": "entities and radios that timed out",
    Superseded, "superseded": "PDUs replaced by a later one before their object was registered",
    MalformedPdu, "malformed_pdu": "PDUs dropped: malformed",
    OutOfOrder, "out_of_order": "PDUs dropped: out of order",
    NoEntityState, "no_entity_state": "PDUs dropped: an Entity State Update before any Entity State",
    TooMany, "too_many": "PDUs dropped: too many entities and radios",
    IdInUse, "id_in_use": "PDUs and updates dropped: another entity or radio has their id",
    NameInUse, "name_in_use": "registrations put off: another federate has the object's name",
    MalformedValue, "malformed_value": "attributes and interactions dropped: malformed",
    StaleSpatial, "stale_spatial": "Spatial attributes dropped: out of order",
    Incomplete, "incomplete": "updates held back: their object lacks an id, a type or a position",
    UnknownObject, "unknown_object": "interactions that name an unknown object",
    Overrun, "overrun": "datagrams lost: they came faster than they could be translated",
    Unsent, "unsent": "PDUs, updates and interactions lost: they could not be sent",
}

/// How often each [`Fate`] has been met.
#[derive(Clone, Debug, Default)]
pub struct Counters([u64; TEXTS.len()]);

impl Counters {
    /// One count.
    pub fn get(&self, fate: Fate) -> u64 {
        self.0[fate as usize]
    }

    pub(crate) fn count(&mut self, fate: Fate) {
        self.add(fate, 1);
    }

    pub(crate) fn add(&mut self, fate: Fate, count: u64) {
        self.0[fate as usize] += count;
    }

    /// Counts a trouble, and explains the first of its kind at once.
    pub(crate) fn warn(&mut self, fate: Fate, example: impl fmt::Display) {
        if self.get(fate) == 0 {
            eprintln!("warning: {} (the first: {example})", TEXTS[fate as usize]);
        }
        self.count(fate);
    }

    pub(crate) fn metrics(&self) -> impl Iterator<Item = String> {
        let all = METRICS.iter().zip(self.0);
        all.map(|(name, count)| metric(&format!("afsp_rti_dis_{name}_total"), count))
    }

    /// The sum of those that are no part of a sound exercise.
    pub(crate) fn troubles(&self) -> u64 {
        self.0[Fate::MalformedPdu as usize..].iter().sum()
    }
}

impl fmt::Display for Counters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all = self.0.iter().zip(TEXTS).enumerate();
        all.filter(|(n, (count, _))| **count > 0 || *n <= Fate::ToDis as usize)
            .try_for_each(|(_, (count, text))| writeln!(f, "{count:>12} {text}"))
    }
}
