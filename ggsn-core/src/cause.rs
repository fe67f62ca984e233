//! Why a request is accepted or refused, in words that every signalling protocol has a code for.

/// Each front end maps these to its protocol's codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Accepted,
    /// Accepted with one IP version, because the APN has no addresses of the other.
    NewTypeNetworkPreference,
    /// Accepted with one IP version, because the mobile may move to a node that cannot carry both.
    NewTypeSingleAddressBearer,
    /// The message is dropped, and gets no response.
    Unanswered,
    InvalidMessageFormat,
    MandatoryIeMissing,
    MandatoryIeIncorrect,
    UnknownMandatoryExtension,
    NonExistent,
    LinkedBearerNotFound,
    NoResources,
    AllAddressesOccupied,
    ServiceNotSupported,
    AuthenticationFailed,
    NoSubscription,
    UnknownApn,
    UnknownAddressOrType,
    BearerWithoutTft,
    TftOperationSemantics,
    TftOperationSyntax,
    FilterSemantics,
    FilterSyntax,
}
