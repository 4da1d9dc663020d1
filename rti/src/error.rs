//! The standard's exceptions.

use std::fmt;

/// An exception of IEEE 1516.1-2025. `Debug` writes its name there.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the standard defines them")]
pub enum Exception {
    AttributeNotDefined,
    AttributeNotOwned,
    AttributeNotPublished,
    ConnectionFailed,
    CouldNotCreateLogicalTimeFactory,
    CouldNotOpenFOM,
    DeletePrivilegeNotHeld,
    ErrorReadingFOM,
    FederateAlreadyExecutionMember,
    FederateHandleNotKnown,
    FederateNameAlreadyInUse,
    FederateNotExecutionMember,
    FederateOwnsAttributes,
    FederatesCurrentlyJoined,
    FederationExecutionAlreadyExists,
    FederationExecutionDoesNotExist,
    IllegalName,
    InconsistentFOM,
    InteractionClassNotDefined,
    InteractionClassNotPublished,
    InteractionParameterNotDefined,
    InvalidAttributeHandle,
    InvalidDimensionHandle,
    InvalidFederateHandle,
    InvalidInteractionClassHandle,
    InvalidObjectClassHandle,
    InvalidParameterHandle,
    InvalidRangeBound,
    InvalidRegion,
    InvalidRegionContext,
    NameNotFound,
    NameSetWasEmpty,
    NotConnected,
    ObjectClassNotDefined,
    ObjectClassNotPublished,
    ObjectInstanceNameInUse,
    ObjectInstanceNameNotReserved,
    ObjectInstanceNotKnown,
    RegionDoesNotContainSpecifiedDimension,
    RegionInUseForUpdateOrSubscription,
    RTIinternalError,
    SynchronizationPointLabelNotAnnounced,
}

/// Why a service failed.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Error {
    /// Its kind.
    pub exception: Exception,
    /// Its cause, for people.
    pub text: String,
}

/// The outcome of a service.
pub type Result<T> = std::result::Result<T, Error>;

impl Exception {
    pub(crate) fn because(self, text: impl fmt::Display) -> Error {
        Error { exception: self, text: text.to_string() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.exception, self.text)
    }
}

impl std::error::Error for Error {}

impl From<afsp::Error> for Error {
    fn from(error: afsp::Error) -> Self {
        match error {
            afsp::Error::Closed => Exception::NotConnected.because("it has disconnected"),
            other => Exception::RTIinternalError.because(other),
        }
    }
}

/// Returns an exception unless a condition holds.
macro_rules! require {
    ($condition:expr, $exception:ident, $($text:tt)*) => {
        if !$condition {
            return Err($crate::Exception::$exception.because(format_args!($($text)*)));
        }
    };
}
pub(crate) use require;
