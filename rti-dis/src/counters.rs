//! What has become of each PDU and update.

use std::fmt;

macro_rules! fates {
    ($($name:ident: $text:literal,)*) => {
        /// What is counted, in the order of the report.
        #[derive(Clone, Copy, Debug, Eq, PartialEq)]
        pub enum Fate {
            $(#[doc = $text] $name,)*
        }

        const TEXTS: &[&str] = &[$($text),*];
    };
}

fates! {
    ToHla: "updates and interactions sent to the federation",
    ToDis: "PDUs sent to DIS",
    Unchanged: "PDUs and updates that changed nothing",
    Standby: "PDUs and interactions left to the active translator",
    Echo: "PDUs, updates and interactions that came from the side that they would go to",
    OtherType: "PDUs of a type that is not translated",
    OtherExercise: "PDUs of another exercise",
    TimedOut: "entities and radios that timed out",
    Superseded: "PDUs replaced by a later one before their object was registered",
    MalformedPdu: "PDUs dropped: malformed",
    OutOfOrder: "PDUs dropped: out of order",
    NoEntityState: "PDUs dropped: an Entity State Update before any Entity State",
    TooMany: "PDUs dropped: too many entities and radios",
    IdInUse: "PDUs and updates dropped: another entity or radio has their id",
    NameInUse: "registrations put off: another federate has the object's name",
    MalformedValue: "attributes and interactions dropped: malformed",
    StaleSpatial: "Spatial attributes dropped: out of order",
    Incomplete: "updates held back: their object lacks an id, a type or a position",
    UnknownObject: "interactions that name an unknown object",
    Overrun: "datagrams lost: they came faster than they could be translated",
    Unsent: "PDUs, updates and interactions lost: they could not be sent",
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
