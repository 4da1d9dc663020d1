//! Federation management.

use afsp_rti::{Exception, Module, Rti};

use super::{Ambassador, Service};
use crate::callbacks::{REPORT_FEDERATIONS, REPORT_MEMBERS, REPORT_NO_FEDERATION};
use crate::fault::{Fault, Result};
use crate::modules;
use crate::protobuf::{Encode, Fields, Set};

impl Ambassador {
    pub(super) fn federation(
        &mut self,
        rti: &Rti,
        service: Service,
        a: Fields,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        use Service::*;
        // An argument that is absent reads as empty, so a service's shorter forms share its arm.
        match service {
            CreateFederationExecution | CreateFederationExecutionWithTime => {
                create(rti, a.get(1)?, &self.modules(&[a.get(2)?])?, a.get(3)?)?;
            }
            CreateFederationExecutionWithModules | CreateFederationExecutionWithModulesAndTime => {
                create(rti, a.get(1)?, &self.modules(&a.set(2)?)?, a.get(3)?)?;
            }
            CreateFederationExecutionWithMIM | CreateFederationExecutionWithMIMAndTime => {
                let mut modules = self.modules(&[a.get(3)?]).map_err(of_mim)?;
                modules.extend(self.modules(&a.set(2)?)?);
                create(rti, a.get(1)?, &modules, a.get(4)?)?;
            }
            DestroyFederationExecution => {
                let federation = a.get(1)?;
                rti.destroy_federation(federation)?;
                tracing::info!(federation, "destroyed");
            }
            ListFederationExecutions => {
                let all = rti.list_federations()?.into_iter().map(|it| (it.name, it.time));
                (Set(all),).put(REPORT_FEDERATIONS, &mut self.report);
            }
            ListFederationExecutionMembers => {
                let name = a.get(1)?;
                match rti.list_federates(name) {
                    Err(error) if error.exception == Exception::FederationExecutionDoesNotExist => {
                        (name,).put(REPORT_NO_FEDERATION, &mut self.report);
                    }
                    all => (name, Set(all?.into_iter().map(|it| (it.name, it.kind))))
                        .put(REPORT_MEMBERS, &mut self.report),
                }
            }
            JoinFederationExecution | JoinFederationExecutionWithModules => {
                self.join(rti, None, (a.get(1)?, a.get(2)?), &a.set(3)?, out)?;
            }
            JoinFederationExecutionWithName | JoinFederationExecutionWithNameAndModules => {
                self.join(rti, Some(a.get(1)?), (a.get(2)?, a.get(3)?), &a.set(4)?, out)?;
            }
            ResignFederationExecution => {
                let outcome = rti.resign(a.get(1)?);
                // It may have left, and then have failed to hear from the others.
                if rti.automatic_resign_action().is_err()
                    && let Some(federation) = self.federation.take()
                {
                    self.single_names.clear();
                    tracing::info!(federation, "resigned");
                }
                outcome?;
            }
            RegisterFederationSynchronizationPoint
            | RegisterFederationSynchronizationPointWithSet => {
                rti.register_synchronization_point(a.get(1)?, a.get(2)?, &a.set(3)?)?;
            }
            SynchronizationPointAchieved => {
                rti.synchronization_point_achieved(a.get(1)?, a.get(2)?)?;
            }
            _ => self.declaration(rti, service, a, out)?,
        }
        Ok(())
    }

    fn modules(&self, modules: &[Fields]) -> Result<Vec<Module>> {
        modules::read(modules, self.server.settings.fom_dir.as_deref())
    }

    fn join(
        &mut self,
        rti: &Rti,
        name: Option<&str>,
        (kind, federation): (&str, &str),
        modules: &[Fields],
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let handle = rti.join(federation, name, kind, &self.modules(modules)?)?;
        self.federation = Some(federation.into());
        tracing::info!(federation, federate = rti.federate_name(handle)?, kind, "joined");
        let joined = rti.list_federations()?.into_iter().find(|it| it.name == federation);
        (handle, joined.map(|it| it.time)).put(1, out);
        Ok(())
    }
}

fn create(rti: &Rti, federation: &str, modules: &[Module], time: &str) -> Result<()> {
    rti.create_federation(federation, modules, Some(time))?;
    tracing::info!(federation, "created");
    Ok(())
}

/// `CouldNotOpenFOM` and `ErrorReadingFOM` each have a counterpart for the MIM.
fn of_mim(mut fault: Fault) -> Fault {
    if let Fault::Exception { name, .. } = &mut fault
        && name != "InconsistentFOM"
    {
        *name = name.replace("FOM", "MIM");
    }
    fault
}
