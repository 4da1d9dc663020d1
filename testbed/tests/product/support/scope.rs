//! A naive model of what a subscriber must be told. It owes nothing to the library.

use std::collections::{BTreeMap, BTreeSet};

/// An event, in the model's terms. Objects and classes are plain numbers.
#[derive(Clone, Debug, PartialEq)]
pub enum Told {
    Entered(u32, u64),
    Message(u32, Option<u64>, Vec<f64>, Vec<u8>),
    Moved(u32, u64),
    Removed(u32, u64),
    Unsubscribed(u32, u64),
}

/// The least and greatest x, and the same for y.
pub type Rectangle = [[f64; 2]; 2];

#[derive(Default)]
pub struct Onlooker {
    pub regions: BTreeMap<u64, Rectangle>,
    /// Each is a class, or any, in a region, or everywhere.
    pub subscriptions: BTreeSet<(Option<u32>, Option<u64>)>,
    pub in_scope: BTreeMap<u64, (u32, Vec<f64>)>,
    pub expected: Vec<Told>,
}

impl Onlooker {
    fn wants(&self, class: u32, position: &[f64]) -> bool {
        let holds = |region: u64| {
            let mut tests = self.regions[&region].iter().zip(position);
            tests.all(|([low, high], value)| low <= value && value <= high)
        };
        self.subscriptions.iter().any(|&(wanted, region)| {
            wanted.is_none_or(|wanted| wanted == class) && region.is_none_or(holds)
        })
    }

    /// To be called after each change to the regions or subscriptions.
    pub fn look_again(&mut self) {
        for (object, (class, position)) in self.in_scope.clone() {
            if !self.wants(class, &position) {
                self.in_scope.remove(&object);
                self.expected.push(Told::Unsubscribed(class, object));
            }
        }
    }

    pub fn sent(&mut self, class: u32, object: Option<u64>, position: &[f64], payload: &[u8]) {
        let is_wanted = self.wants(class, position);
        if let Some(object) = object {
            match (self.in_scope.remove(&object).is_some(), is_wanted) {
                (false, true) => self.expected.push(Told::Entered(class, object)),
                (true, false) => self.expected.push(Told::Moved(class, object)),
                _ => {}
            }
            self.in_scope.extend(is_wanted.then(|| (object, (class, position.to_vec()))));
        }
        let message = || Told::Message(class, object, position.into(), payload.into());
        self.expected.extend(is_wanted.then(message));
    }

    pub fn removed(&mut self, object: u64) {
        let class = self.in_scope.remove(&object).map(|(class, _)| class);
        self.expected.extend(class.map(|class| Told::Removed(class, object)));
    }
}
