//! The union of what some ports want, kept up to date and, if need be, within a budget.
//!
//! One outlet feeds each port's filter in the data plane, and one each request to a neighbour.

use std::mem;
use std::num::NonZeroUsize;

use interest::{Hyperbox, Simplifier};

use super::config::ChannelConfig;
use super::table::{Standing, Table};
use crate::delta::{BoxSet, Delta};

pub struct Outlet {
    ports: u64,
    /// The number of boxes before simplification.
    asked: usize,
    budgeted: Option<Box<Budgeted>>,
    delta: Delta,
}

struct Budgeted {
    budget: NonZeroUsize,
    simplifier: Simplifier,
    output: BoxSet,
}

impl Outlet {
    /// An outlet whose first change adds all that `ports` want in `table`.
    pub fn new(ports: u64, table: &Table) -> Self {
        let mut outlet = Self { ports, asked: 0, budgeted: None, delta: Delta::default() };
        table
            .iter()
            .for_each(|(member, standing)| outlet.observe(member, Standing::default(), *standing));
        outlet
    }

    pub fn observe(&mut self, member: &Hyperbox, before: Standing, after: Standing) {
        match (before.matters_to(self.ports), after.matters_to(self.ports), &mut self.budgeted) {
            (false, true, Some(budgeted)) => budgeted.simplifier.insert(member.clone()),
            (false, true, None) => self.delta.add(member.clone()),
            (true, false, Some(budgeted)) => budgeted.simplifier.remove(member),
            (true, false, None) => self.delta.remove(member.clone()),
            _ => return,
        }
        self.asked = if after.matters_to(self.ports) { self.asked + 1 } else { self.asked - 1 };
    }

    pub fn asked(&self) -> usize {
        self.asked
    }

    /// The number of boxes that come out.
    pub fn len(&self) -> usize {
        self.budgeted.as_ref().map_or(self.asked, |budgeted| budgeted.output.len())
    }

    pub fn is_exact(&self) -> bool {
        self.budgeted.as_ref().is_none_or(|budgeted| budgeted.simplifier.is_exact())
    }

    /// The boxes that come out, as of the last flush if there is a budget.
    pub fn boxes<'a>(&'a self, table: &'a Table) -> Box<dyn Iterator<Item = &'a Hyperbox> + 'a> {
        match &self.budgeted {
            Some(budgeted) => Box::new(budgeted.output.iter()),
            None => Box::new(self.inputs(table)),
        }
    }

    /// The boxes before simplification.
    pub fn inputs<'a>(&self, table: &'a Table) -> impl Iterator<Item = &'a Hyperbox> + use<'a> {
        let ports = self.ports;
        table
            .iter()
            .filter(move |(_, standing)| standing.matters_to(ports))
            .map(|(member, _)| member)
            .take(self.asked)
    }

    /// The change since the last flush. Afterwards at most `budget` boxes come out.
    pub fn flush(
        &mut self,
        budget: Option<NonZeroUsize>,
        table: &Table,
        channel: &ChannelConfig,
    ) -> Delta {
        let current = self.budgeted.as_ref().map(|budgeted| budgeted.budget);
        // A simplifier costs memory, so there is none until the budget is first exceeded.
        let needed = budget.filter(|&budget| self.asked > budget.get() || current == Some(budget));
        if needed != current {
            let old: Vec<_> = self.boxes(table).cloned().collect();
            old.into_iter().for_each(|member| self.delta.remove(member));
            self.budgeted = needed.map(|budget| {
                let simplifier = Simplifier::new(&channel.space, budget, channel.cost.clone());
                Box::new(Budgeted { budget, simplifier, output: BoxSet::default() })
            });
            for member in self.inputs(table).cloned() {
                match &mut self.budgeted {
                    Some(budgeted) => budgeted.simplifier.insert(member),
                    None => self.delta.add(member),
                }
            }
        }
        if let Some(budgeted) = &mut self.budgeted {
            let changes = budgeted.simplifier.flush();
            let delta = Delta {
                added: changes.added.into_iter().collect(),
                removed: changes.removed.into_iter().collect(),
            };
            delta.apply_to(&mut budgeted.output);
            self.delta.extend(delta);
        }
        mem::take(&mut self.delta)
    }
}
