//! The standard's services, with one name for each set of arguments.

macro_rules! services {
    ($($name:ident)*) => {
        /// `Debug` writes its name.
        #[derive(Clone, Copy, Debug, Eq, PartialEq)]
        pub enum Service { $($name),* }

        impl Service {
            /// The one whose call has this field number.
            pub fn numbered(number: u64) -> Option<Self> {
                const ALL: &[Service] = &[$(Service::$name),*];
                ALL.get(usize::try_from(number.checked_sub(1)?).ok()?).copied()
            }
        }
    };
}

// In the order of their numbers.
services! {
    // Federation management, from 1.
    Connect ConnectWithCredentials ConnectWithConfiguration ConnectWithConfigurationAndCredentials
    Disconnect CreateFederationExecution CreateFederationExecutionWithTime
    CreateFederationExecutionWithModules CreateFederationExecutionWithModulesAndTime
    CreateFederationExecutionWithMIM CreateFederationExecutionWithMIMAndTime
    DestroyFederationExecution ListFederationExecutions ListFederationExecutionMembers
    JoinFederationExecution JoinFederationExecutionWithModules JoinFederationExecutionWithName
    JoinFederationExecutionWithNameAndModules ResignFederationExecution
    RegisterFederationSynchronizationPoint RegisterFederationSynchronizationPointWithSet
    SynchronizationPointAchieved
    // Save and restore, from 23.
    RequestFederationSave RequestFederationSaveWithTime FederateSaveBegun FederateSaveComplete
    FederateSaveNotComplete AbortFederationSave QueryFederationSaveStatus RequestFederationRestore
    FederateRestoreComplete FederateRestoreNotComplete AbortFederationRestore
    QueryFederationRestoreStatus
    // Declaration management, from 35.
    PublishObjectClassAttributes UnpublishObjectClass UnpublishObjectClassAttributes
    PublishInteractionClass UnpublishInteractionClass PublishObjectClassDirectedInteractions
    UnpublishObjectClassDirectedInteractions UnpublishObjectClassDirectedInteractionsWithSet
    SubscribeObjectClassAttributes SubscribeObjectClassAttributesWithRate
    SubscribeObjectClassAttributesPassively SubscribeObjectClassAttributesPassivelyWithRate
    UnsubscribeObjectClass UnsubscribeObjectClassAttributes SubscribeInteractionClass
    SubscribeInteractionClassPassively UnsubscribeInteractionClass
    SubscribeObjectClassDirectedInteractions SubscribeObjectClassDirectedInteractionsUniversally
    UnsubscribeObjectClassDirectedInteractions UnsubscribeObjectClassDirectedInteractionsWithSet
    // Object management, from 56.
    ReserveObjectInstanceName ReleaseObjectInstanceName ReserveMultipleObjectInstanceNames
    ReleaseMultipleObjectInstanceNames RegisterObjectInstance RegisterObjectInstanceWithName
    UpdateAttributeValues UpdateAttributeValuesWithTime SendInteraction SendInteractionWithTime
    SendDirectedInteraction SendDirectedInteractionWithTime DeleteObjectInstance
    DeleteObjectInstanceWithTime LocalDeleteObjectInstance RequestInstanceAttributeValueUpdate
    RequestClassAttributeValueUpdate RequestAttributeTransportationTypeChange
    ChangeDefaultAttributeTransportationType QueryAttributeTransportationType
    RequestInteractionTransportationTypeChange QueryInteractionTransportationType
    // Ownership management, from 78.
    UnconditionalAttributeOwnershipDivestiture NegotiatedAttributeOwnershipDivestiture
    ConfirmDivestiture AttributeOwnershipAcquisition AttributeOwnershipAcquisitionIfAvailable
    AttributeOwnershipReleaseDenied AttributeOwnershipDivestitureIfWanted
    CancelNegotiatedAttributeOwnershipDivestiture CancelAttributeOwnershipAcquisition
    QueryAttributeOwnership IsAttributeOwnedByFederate
    // Time management, from 89.
    EnableTimeRegulation DisableTimeRegulation EnableTimeConstrained DisableTimeConstrained
    TimeAdvanceRequest TimeAdvanceRequestAvailable NextMessageRequest NextMessageRequestAvailable
    FlushQueueRequest EnableAsynchronousDelivery DisableAsynchronousDelivery QueryGALT
    QueryLogicalTime QueryLITS ModifyLookahead QueryLookahead Retract ChangeAttributeOrderType
    ChangeDefaultAttributeOrderType ChangeInteractionOrderType
    // Data distribution management, from 109.
    CreateRegion CommitRegionModifications DeleteRegion RegisterObjectInstanceWithRegions
    RegisterObjectInstanceWithNameAndRegions AssociateRegionsForUpdates UnassociateRegionsForUpdates
    SubscribeObjectClassAttributesWithRegions SubscribeObjectClassAttributesWithRegionsAndRate
    UnsubscribeObjectClassAttributesWithRegions SubscribeInteractionClassWithRegions
    UnsubscribeInteractionClassWithRegions SendInteractionWithRegions
    SendInteractionWithRegionsAndTime RequestAttributeValueUpdateWithRegions
    // Support services, from 124.
    GetFederateHandle GetFederateName GetObjectClassHandle GetObjectClassName
    GetKnownObjectClassHandle GetObjectInstanceHandle GetObjectInstanceName GetAttributeHandle
    GetAttributeName GetUpdateRateValue GetUpdateRateValueForAttribute GetInteractionClassHandle
    GetInteractionClassName GetParameterHandle GetParameterName GetOrderType GetOrderName
    GetTransportationTypeHandle GetTransportationTypeName GetAvailableDimensionsForObjectClass
    GetAvailableDimensionsForInteractionClass GetDimensionHandle GetDimensionName
    GetDimensionUpperBound GetDimensionHandleSet GetRangeBounds SetRangeBounds NormalizeServiceGroup
    NormalizeFederateHandle NormalizeObjectClassHandle NormalizeInteractionClassHandle
    NormalizeObjectInstanceHandle
    // Switches, from 156.
    GetObjectClassRelevanceAdvisorySwitch SetObjectClassRelevanceAdvisorySwitch
    GetAttributeRelevanceAdvisorySwitch SetAttributeRelevanceAdvisorySwitch
    GetAttributeScopeAdvisorySwitch SetAttributeScopeAdvisorySwitch
    GetInteractionRelevanceAdvisorySwitch SetInteractionRelevanceAdvisorySwitch
    GetConveyRegionDesignatorSetsSwitch SetConveyRegionDesignatorSetsSwitch
    GetAutomaticResignDirective SetAutomaticResignDirective GetServiceReportingSwitch
    SetServiceReportingSwitch GetExceptionReportingSwitch SetExceptionReportingSwitch
    GetSendServiceReportsToFileSwitch SetSendServiceReportsToFileSwitch GetAutoProvideSwitch
    GetDelaySubscriptionEvaluationSwitch GetAdvisoriesUseKnownClassSwitch GetAllowRelaxedDDMSwitch
    GetNonRegulatedGrantSwitch
}
