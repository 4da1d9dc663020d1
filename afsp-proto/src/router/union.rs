//! The union of what some ports want, kept up to date and, if need be, within a budget.
//!
//! One union feeds each port's filter in the data plane, and one each request to a neighbour.

use std::num::NonZeroUsize;

use interest::{Hyperbox, Simplifier};

use super::config::ChannelConfig;
use super::table::{Coverage, Table};
use crate::delta::{BoxSet, Delta};
use crate::{Port, PortSet};

#[derive(Default)]
pub struct Union {
    ports: PortSet,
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

/// How many boxes a union has.
#[derive(Clone, Copy, Debug, Default)]
pub struct Size {
    /// Before simplification.
    pub asked: usize,
    pub len: usize,
    pub is_simplified: bool,
}

impl Union {
    /// Makes it the union of what `ports` want in `table`.
    pub fn set_ports(&mut self, ports: PortSet, table: &Table) {
        let old = std::mem::replace(&mut self.ports, ports);
        if !((old ^ ports) & table.ports()).is_empty() {
            for (member, coverage) in table.iter() {
                self.change(member, coverage.matters_to(old), coverage.matters_to(ports));
            }
        }
    }

    pub fn has_port(&self, port: Port) -> bool {
        self.ports.contains(port)
    }

    /// Prepares to observe a change of the table, most of which usually comes out as it is.
    pub fn make_room(&mut self, change: &Delta) {
        if self.budgeted.is_none() {
            self.delta.added.reserve(change.added.len());
            self.delta.removed.reserve(change.removed.len());
        }
    }

    pub fn observe(&mut self, member: &Hyperbox, before: Coverage, after: Coverage) {
        self.change(member, before.matters_to(self.ports), after.matters_to(self.ports));
    }

    fn change(&mut self, member: &Hyperbox, was_input: bool, is_input: bool) {
        match (was_input, is_input, &mut self.budgeted) {
            (false, true, Some(budgeted)) => budgeted.simplifier.insert(member.clone()),
            (false, true, None) => self.delta.add(member.clone()),
            (true, false, Some(budgeted)) => budgeted.simplifier.remove(member),
            (true, false, None) => self.delta.remove(member.clone()),
            _ => return,
        }
        self.asked = if is_input { self.asked + 1 } else { self.asked - 1 };
    }

    pub fn size(&self) -> Size {
        Size { asked: self.asked, len: self.len(), is_simplified: !self.is_exact() }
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

    /// The boxes that come out, as of the last [`Self::fit`] if there is a budget.
    pub fn boxes<'a>(&'a self, table: &'a Table) -> Box<dyn Iterator<Item = &'a Hyperbox> + 'a> {
        match &self.budgeted {
            Some(budgeted) => Box::new(budgeted.output.iter()),
            None => Box::new(self.inputs(table)),
        }
    }

    /// The boxes before simplification.
    pub fn inputs<'a>(&self, table: &'a Table) -> impl Iterator<Item = &'a Hyperbox> + use<'a> {
        self.entries(table).map(|(member, _)| member)
    }

    /// The same, with their coverage.
    pub fn entries<'a>(
        &self,
        table: &'a Table,
    ) -> impl Iterator<Item = &'a (Hyperbox, Coverage)> + use<'a> {
        let ports = self.ports;
        table.iter().filter(move |(_, coverage)| coverage.matters_to(ports)).take(self.asked)
    }

    /// Starts over, for a reader that has none of its boxes.
    pub fn restart(&mut self, table: &Table) {
        self.delta = Delta::adding(self.boxes(table).cloned().collect());
    }

    /// Takes up to `limit` boxes of the change to what comes out, additions first.
    pub fn take(&mut self, limit: usize) -> Delta {
        self.delta.take(limit)
    }

    /// The boxes of the change that have not been taken.
    pub fn backlog(&self) -> usize {
        self.delta.len()
    }

    pub fn has_simplifier(&self) -> bool {
        self.budgeted.is_some()
    }

    /// Makes at most `budget` boxes come out.
    pub fn fit(&mut self, budget: Option<NonZeroUsize>, table: &Table, channel: &ChannelConfig) {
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
    }
}
