//! From the core's causes to those of GSM 09.60 7.9.1 and TS 29.060 7.7.1.

use std::{net::IpAddr, time::Instant};

use ggsn_common::{gpdu::G_PDU, ids::Version};
use ggsn_wire::gtp::{self, Deviation, Fault, MessageType};

use super::version_of;
use crate::{
    cause::Cause,
    event::LateFailure,
    output::{EventCounter, Outbox, Refused},
    refusal::{Refusal, RefusalKind},
    transport::ControlEndpoint,
};

/// The code of GTPv1. [`gtp::Cause::for_version`] finds the nearest that GTPv0 has.
pub(super) fn code(cause: Cause) -> gtp::Cause {
    match cause {
        Cause::Accepted => gtp::Cause::ACCEPTED,
        Cause::NewTypeNetworkPreference => gtp::Cause::NEW_TYPE_NETWORK_PREFERENCE,
        Cause::NewTypeSingleAddressBearer => gtp::Cause::NEW_TYPE_SINGLE_ADDRESS_BEARER,
        Cause::Unanswered => gtp::Cause::UNANSWERED,
        Cause::InvalidMessageFormat => gtp::Cause::INVALID_MESSAGE_FORMAT,
        Cause::MandatoryIeMissing => gtp::Cause::MANDATORY_IE_MISSING,
        Cause::MandatoryIeIncorrect => gtp::Cause::MANDATORY_IE_INCORRECT,
        Cause::UnknownMandatoryExtension => gtp::Cause::UNKNOWN_MANDATORY_EXTENSION,
        Cause::NonExistent => gtp::Cause::NON_EXISTENT,
        Cause::LinkedBearerNotFound => gtp::Cause::CONTEXT_NOT_FOUND,
        Cause::NoResources => gtp::Cause::NO_RESOURCES,
        Cause::AllAddressesOccupied => gtp::Cause::ALL_ADDRESSES_OCCUPIED,
        Cause::ServiceNotSupported => gtp::Cause::SERVICE_NOT_SUPPORTED,
        Cause::AuthenticationFailed => gtp::Cause::AUTHENTICATION_FAILED,
        Cause::NoSubscription => gtp::Cause::NO_SUBSCRIPTION,
        Cause::UnknownApn => gtp::Cause::UNKNOWN_APN,
        Cause::UnknownAddressOrType => gtp::Cause::UNKNOWN_ADDRESS_OR_TYPE,
        Cause::BearerWithoutTft => gtp::Cause::CONTEXT_WITHOUT_TFT,
        Cause::TftOperationSemantics => gtp::Cause::TFT_OPERATION_SEMANTICS,
        Cause::TftOperationSyntax => gtp::Cause::TFT_OPERATION_SYNTAX,
        Cause::FilterSemantics => gtp::Cause::FILTER_SEMANTICS,
        Cause::FilterSyntax => gtp::Cause::FILTER_SYNTAX,
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        let kind = match fault {
            Fault::Missing(_) => RefusalKind::ElementMissing,
            Fault::Incorrect(_) => RefusalKind::ElementIncorrect,
            Fault::UnknownExtension => RefusalKind::UnknownExtension,
            _ => RefusalKind::InvalidFormat,
        };
        Self::Malformed(kind, fault.to_string().into())
    }
}

pub(super) fn count_deviations(out: &mut Outbox, deviations: &[Deviation]) {
    for deviation in deviations {
        out.count(match deviation {
            Deviation::Order => EventCounter::ToleratedOrder,
            Deviation::Padding => EventCounter::ToleratedPadding,
            Deviation::Omission => EventCounter::ToleratedOmission,
            Deviation::EmptyTft => EventCounter::ToleratedEmptyTft,
            Deviation::PlainApn => EventCounter::ToleratedPlainApn,
            Deviation::NoTeardown => EventCounter::ToleratedNoTeardown,
        });
    }
}

/// Lists what has failed after the activation among the refusals, with the cause that it would have had.
pub(super) fn note_late_failure(at: Instant, out: &mut Outbox, failure: &LateFailure) {
    let LateFailure {
        peer: ControlEndpoint { protocol, address: peer, .. },
        imsi,
        apn,
        message,
        refusal,
    } = failure.clone();
    let code = code(refusal.cause()).for_version(version_of(protocol)).0;
    out.note_refusal(Refused {
        at,
        peer,
        protocol,
        message,
        imsi: Some(imsi),
        apn: Some(apn),
        code,
        refusal,
    });
}

/// Lists a message that the packet paths have dropped unread.
pub fn note_dropped(
    at: Instant,
    out: &mut Outbox,
    peer: IpAddr,
    (version, kind): (Version, MessageType),
    refusal: Refusal,
) {
    let message = if kind.0 == G_PDU { "g-pdu" } else { kind.name(version).unwrap_or("unknown") };
    let code = code(refusal.cause()).0;
    out.note_refusal(Refused {
        at,
        peer,
        protocol: version.into(),
        message,
        imsi: None,
        apn: None,
        code,
        refusal,
    });
}
