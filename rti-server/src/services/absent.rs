//! Services of the parts that this RTI leaves out. Those that need nothing of such a part have their
//! true answer, and the others an exception.

use afsp_rti::Rti;

use super::Service;
use super::support::order_name;
use crate::callbacks::{RESTORE_STATUS, SAVE_STATUS};
use crate::fault::{Result, exception};
use crate::protobuf::{Encode, Fields, Set};

/// Zero, in both of the standard's times.
const INITIAL_TIME: &[u8] = &[0; 8];
/// The status of a federate with no save or restore in progress.
const IDLE: u32 = 0;
const INTERNAL: &str = "RTIinternalError";
const SAVE: &str = "save and restore";
const OWNERSHIP: &str = "ownership management";
const TIME: &str = "time management";

pub fn answer(
    (rti, federation): (&Rti, &str),
    service: Service,
    a: Fields,
    out: &mut Vec<u8>,
    report: &mut Vec<u8>,
) -> Result<()> {
    use Service::*;
    let federates =
        || rti.list_federates(federation).map(|all| all.into_iter().map(|it| it.handle));
    match service {
        QueryFederationSaveStatus => {
            (Set(federates()?.map(|it| (it, IDLE))),).put(SAVE_STATUS, report);
        }
        QueryFederationRestoreStatus => {
            (Set(federates()?.map(|it| (it, it, IDLE))),).put(RESTORE_STATUS, report);
        }
        // With no federate regulating or constrained, all is in receive order whatever these say.
        EnableAsynchronousDelivery | DisableAsynchronousDelivery => {}
        ChangeAttributeOrderType | ChangeDefaultAttributeOrderType => _ = order_name(a.get(3)?)?,
        ChangeInteractionOrderType => _ = order_name(a.get(2)?)?,
        QueryGALT | QueryLITS => (false,).put(1, out),
        QueryLogicalTime => (INITIAL_TIME,).put(1, out),
        // It stands for no reduction.
        GetUpdateRateValue | GetUpdateRateValueForAttribute => 0.0.put(1, out),
        GetServiceReportingSwitch
        | GetExceptionReportingSwitch
        | GetSendServiceReportsToFileSwitch
        | GetDelaySubscriptionEvaluationSwitch
        | GetAdvisoriesUseKnownClassSwitch
        | GetAllowRelaxedDDMSwitch
        | GetNonRegulatedGrantSwitch => false.put(1, out),
        SetServiceReportingSwitch
        | SetExceptionReportingSwitch
        | SetSendServiceReportsToFileSwitch => {
            if a.get(1)? {
                return refuse(service, INTERNAL, "management object model");
            }
        }
        _ => {
            let (name, part) = refusal(service);
            return refuse(service, name, part);
        }
    }
    Ok(())
}

fn refuse(service: Service, name: &str, part: &str) -> Result<()> {
    Err(exception(name, format!("{service:?} is not supported: this RTI has no {part}")))
}

/// The exception, and the part that is left out.
fn refusal(service: Service) -> (&'static str, &'static str) {
    use Service::*;
    match service {
        RequestFederationSave | RequestFederationSaveWithTime | RequestFederationRestore => {
            (INTERNAL, SAVE)
        }
        FederateSaveBegun => ("SaveNotInitiated", SAVE),
        FederateSaveComplete | FederateSaveNotComplete => ("FederateHasNotBegunSave", SAVE),
        AbortFederationSave => ("SaveNotInProgress", SAVE),
        FederateRestoreComplete | FederateRestoreNotComplete => ("RestoreNotRequested", SAVE),
        AbortFederationRestore => ("RestoreNotInProgress", SAVE),
        ConfirmDivestiture | CancelNegotiatedAttributeOwnershipDivestiture => {
            ("AttributeDivestitureWasNotRequested", OWNERSHIP)
        }
        CancelAttributeOwnershipAcquisition => ("AttributeAcquisitionWasNotRequested", OWNERSHIP),
        UnconditionalAttributeOwnershipDivestiture
        | NegotiatedAttributeOwnershipDivestiture
        | AttributeOwnershipAcquisition
        | AttributeOwnershipAcquisitionIfAvailable
        | AttributeOwnershipReleaseDenied
        | AttributeOwnershipDivestitureIfWanted
        | QueryAttributeOwnership => (INTERNAL, OWNERSHIP),
        DisableTimeRegulation | ModifyLookahead | QueryLookahead | Retract => {
            ("TimeRegulationIsNotEnabled", TIME)
        }
        DisableTimeConstrained => ("TimeConstrainedIsNotEnabled", TIME),
        EnableTimeRegulation
        | EnableTimeConstrained
        | TimeAdvanceRequest
        | TimeAdvanceRequestAvailable
        | NextMessageRequest
        | NextMessageRequestAvailable
        | FlushQueueRequest => (INTERNAL, TIME),
        // All that remain change a transportation.
        _ => (INTERNAL, "transportation but the one that the FOM gives"),
    }
}
