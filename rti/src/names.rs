//! Reserving the names of objects.

use std::collections::BTreeSet;

use crate::claims::Then;
use crate::connection::{State, joined};
use crate::error::require;
use crate::federation::check_name;
use crate::wire::{Claim, ClaimKind};
use crate::{Callback, ObjectHandle, Result, Rti};

const MAX_RESERVED: usize = 1 << 20;

/// The name of an object that was registered with none.
pub fn given_or_made(object: ObjectHandle, given: &str) -> String {
    if given.is_empty() { format!("HLAobject{:016x}", object.0) } else { given.into() }
}

impl Rti {
    /// Asks for all of some names. [`Callback::NamesReserved`] answers.
    pub fn reserve_names(&self, names: &[&str]) -> Result<()> {
        require!(!names.is_empty(), NameSetWasEmpty, "there is no name to reserve");
        for name in names {
            check_name("an object's name", name)?;
            require!(
                !name.starts_with("HLA"),
                IllegalName,
                "{name:?} begins with HLA, as only the RTI's names do"
            );
        }
        let names = BTreeSet::from_iter(names.iter().map(|name| name.to_string()));
        self.with_state(|state| {
            let federate = joined(&mut state.federate)?;
            require!(
                federate.reserved.len() + names.len() <= MAX_RESERVED,
                RTIinternalError,
                "a federate reserves at most {MAX_RESERVED} names; release some"
            );
            let claim = Claim::new(ClaimKind::ObjectNames, &federate.federation, names);
            state.claim(claim, Then::ReserveNames);
            Ok(())
        })
    }

    /// Gives up names that none of its objects has.
    pub fn release_names(&self, names: &[&str]) -> Result<()> {
        self.with_federate(|federate, _| {
            for &name in names {
                require!(
                    federate.reserved.contains(name),
                    ObjectInstanceNameNotReserved,
                    "it has not reserved {name:?}"
                );
                require!(
                    federate.own.named(name).is_none(),
                    ObjectInstanceNameInUse,
                    "it has an object {name:?}"
                );
            }
            names.iter().for_each(|name| _ = federate.reserved.remove(*name));
            Ok(())
        })
    }
}

impl State {
    pub fn conclude_reservation(&mut self, names: Vec<String>, succeeded: bool) {
        if let Some(federate) = self.federate.as_mut().filter(|_| succeeded) {
            federate.reserved.extend(names.iter().cloned());
        }
        self.network.callbacks.push(Callback::NamesReserved { names, succeeded });
    }
}
