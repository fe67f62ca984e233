//! Why a message was not acted on: in plain words, as a counter's name, and as a cause.

use std::net::IpAddr;

use ggsn_common::ids::Family;
use ggsn_wire::{
    apn::Apn,
    gtp::{Cause, Fault},
    pco::Pco,
    pdp::PdpType,
    tft::TftError,
};
use ipnet::IpNet;

use super::waiting::Wait;
use crate::{
    aaa::{AuthFailure, policy},
    access::{dhcp, l2tp, mobile_ip, multicast, ppp},
};

/// A request that is answered with a rejection.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Malformed(#[from] Fault),
    #[error("no APN is named \"{0}\", and there is no default-apn")]
    UnknownApn(Apn),
    #[error("the APN has no addresses for PDP type {0}")]
    PdpType(PdpType),
    #[error("static address {0} is reserved, or in none of the APN's pools and static-prefixes")]
    AddressNotAllowed(IpAddr),
    #[error("address {0} is in use")]
    AddressInUse(IpAddr),
    #[error("the APN's {} is used up", if *.0 == Family::V4 { "ipv4-pool" } else { "ipv6-pool" })]
    PoolEmpty(Family),
    #[error("max-contexts is reached")]
    TableFull,
    #[error("the table of the peers' user-plane addresses is full")]
    TooManyPeers,
    #[error("{0} cannot be the address of an SGSN")]
    PeerAddress(IpAddr),
    #[error("{0} is not of the IP version of gn.address")]
    PeerFamily(IpAddr),
    #[error("{0} is in neither gn.peers nor gn.roaming-peers, so all its GTP is dropped")]
    UnknownPeer(IpAddr),
    #[error("the GTP of {0} comes in on {1}, which is not in gn.interface, so it is dropped")]
    NotFromGn(IpAddr, String),
    #[error("there is no such context")]
    NoContext,
    #[error("{0} is in neither gn.peers nor gn.roaming-peers")]
    PeerNotAllowed(IpAddr),
    #[error("{0} is not in the sender's own prefix of gn.roaming-peers")]
    PeerNotOwn(IpAddr),
    #[error("the context that a secondary one is to be linked to does not exist")]
    NoLinkedContext,
    #[error("the session has a context with this NSAPI")]
    NsapiInUse,
    #[error("there is no TFT, and another context of the address has none")]
    ContextWithoutTft,
    #[error(transparent)]
    Tft(#[from] TftError),
    #[error("the APN has anonymous-access switched off")]
    Anonymous,
    #[error("the mobile has an IMEI and no IMSI; set imei-access if the APN is to serve it")]
    NoImsi,
    #[error("the IMSI has none of the APN's imsi-prefixes")]
    ImsiNotAllowed,
    #[error("the selection mode is none of the APN's selection-modes")]
    SelectionMode,
    /// With what the mobile is told of it.
    #[error("{0}")]
    Denied(AuthFailure, Option<Pco>),
    #[error(
        "a server gave {0}, which is reserved, or in none of the APN's prefixes; add it to external-prefixes"
    )]
    GivenAddress(IpAddr),
    #[error("the AAA server named the pool {0:?}, which is not in the APN's named-pools")]
    UnknownPool(String),
    #[error(
        "the AAA server named the filter {0:?}, which the APN does not have; add it to [apn.filters], or set unknown-filter = \"ignore\""
    )]
    UnknownFilter(Box<str>),
    #[error(
        "the AAA server named the filter {0:?}, but none applies to the frames that L2TP relays; filter at the LNS"
    )]
    FilterOnL2tp(Box<str>),
    #[error(
        "a server gave the network {0}, which is too large, or overlaps a pool, the backbone, a server or this host"
    )]
    NetworkNotAllowed(IpNet),
    #[error("a server gave {0}, which overlaps what another subscriber has")]
    NetworkInUse(IpNet),
    #[error("the AAA server gave more networks than a session, or the gateway, can have")]
    TooManyNetworks,
    #[error(
        "it could not be kept or billed: too many records wait, or the store cannot be written"
    )]
    NotBillable,
    #[error("no accounting server has answered the Start, and the APN has require-start")]
    StartUnanswered,
    #[error("it was replaced or ended, or its SGSN restarted, while it waited for a server")]
    Abandoned,
    #[error("the gateway is being unloaded")]
    Stopping,
    #[error("the APN is drained; `ggsn resume` opens it again")]
    Drained,
    #[error("the APN was removed while the request waited for a server")]
    ApnRemoved,
    #[error(transparent)]
    Dhcp(#[from] dhcp::Problem),
    #[error(transparent)]
    Ppp(#[from] ppp::Problem),
    #[error(transparent)]
    L2tp(#[from] l2tp::Problem),
    #[error(transparent)]
    Policy(policy::Failure),
    #[error(transparent)]
    Group(#[from] multicast::Problem),
    #[error("the registration is denied with code {}: {}", .0.code(), .0)]
    Registration(mobile_ip::Denial),
    #[error("the APN does not take PDP type PPP; give it an [apn.ppp]")]
    NoPpp,
    #[error("the frames of a session that L2TP relays are not classified, so it has one context")]
    SecondaryOfRelayed,
}

impl Refusal {
    pub fn cause(&self) -> Cause {
        self.describe().1
    }

    pub fn name(&self) -> &'static str {
        self.describe().0
    }

    fn describe(&self) -> (&'static str, Cause) {
        match self {
            Self::Malformed(fault @ Fault::Missing(_)) => ("element-missing", fault.cause()),
            Self::Malformed(fault @ Fault::Incorrect(_)) => ("element-incorrect", fault.cause()),
            Self::Malformed(fault @ Fault::UnknownExtension) => {
                ("unknown-extension", fault.cause())
            }
            Self::Malformed(fault) => ("invalid-format", fault.cause()),
            Self::UnknownApn(_) => ("unknown-apn", Cause::UNKNOWN_APN),
            Self::PdpType(_) => ("pdp-type", Cause::UNKNOWN_ADDRESS_OR_TYPE),
            Self::AddressNotAllowed(_) => ("address-not-allowed", Cause::UNKNOWN_ADDRESS_OR_TYPE),
            Self::AddressInUse(_) => ("address-in-use", Cause::UNKNOWN_ADDRESS_OR_TYPE),
            Self::PoolEmpty(_) => ("pool-empty", Cause::ALL_ADDRESSES_OCCUPIED),
            Self::TableFull => ("table-full", Cause::NO_RESOURCES),
            Self::TooManyPeers => ("too-many-peers", Cause::NO_RESOURCES),
            Self::PeerAddress(_) => ("peer-address", Cause::MANDATORY_IE_INCORRECT),
            Self::PeerFamily(_) => ("peer-family", Cause::SERVICE_NOT_SUPPORTED),
            Self::UnknownPeer(_) => ("unknown-peer", Cause::UNANSWERED),
            Self::NotFromGn(..) => ("not-from-gn", Cause::UNANSWERED),
            Self::NoContext => ("no-context", Cause::NON_EXISTENT),
            Self::PeerNotAllowed(_) | Self::PeerNotOwn(_) => {
                ("peer-not-allowed", Cause::MANDATORY_IE_INCORRECT)
            }
            Self::NoLinkedContext => ("no-linked-context", Cause::CONTEXT_NOT_FOUND),
            Self::NsapiInUse => ("nsapi-in-use", Cause::MANDATORY_IE_INCORRECT),
            Self::ContextWithoutTft => ("context-without-tft", Cause::CONTEXT_WITHOUT_TFT),
            Self::Tft(error) => ("tft", error.cause()),
            Self::Anonymous => ("anonymous", Cause::SERVICE_NOT_SUPPORTED),
            Self::NoImsi => ("no-imsi", Cause::MANDATORY_IE_MISSING),
            Self::ImsiNotAllowed => ("imsi-not-allowed", Cause::NO_SUBSCRIPTION),
            Self::SelectionMode => ("selection-mode", Cause::NO_SUBSCRIPTION),
            Self::Denied(AuthFailure::Rejected(_) | AuthFailure::Refused(_), _) => {
                ("aaa-rejected", Cause::AUTHENTICATION_FAILED)
            }
            Self::Denied(AuthFailure::Challenged(_), _) => {
                ("aaa-challenged", Cause::AUTHENTICATION_FAILED)
            }
            Self::Denied(AuthFailure::Silence | AuthFailure::Unreachable(_), _) => {
                ("aaa-silent", Cause::AUTHENTICATION_FAILED)
            }
            Self::Denied(AuthFailure::Busy, _) => ("aaa-busy", Cause::NO_RESOURCES),
            Self::Denied(AuthFailure::Unusable(_), _) | Self::UnknownPool(_) => {
                ("aaa-unusable", Cause::AUTHENTICATION_FAILED)
            }
            Self::UnknownFilter(_) | Self::FilterOnL2tp(_) => {
                ("unknown-filter", Cause::AUTHENTICATION_FAILED)
            }
            Self::GivenAddress(_) | Self::NetworkNotAllowed(_) => {
                ("address-not-allowed", Cause::UNKNOWN_ADDRESS_OR_TYPE)
            }
            Self::NetworkInUse(_) => ("address-in-use", Cause::UNKNOWN_ADDRESS_OR_TYPE),
            Self::TooManyNetworks => ("too-many-networks", Cause::NO_RESOURCES),
            Self::NotBillable => ("not-billable", Cause::NO_RESOURCES),
            Self::StartUnanswered => ("start-unanswered", Cause::NO_RESOURCES),
            Self::Abandoned => ("abandoned", Cause::NO_RESOURCES),
            Self::Drained => ("drained", Cause::NO_RESOURCES),
            Self::ApnRemoved => ("unknown-apn", Cause::UNKNOWN_APN),
            Self::Dhcp(dhcp::Problem::Silence) => ("dhcp-silent", Cause::NO_RESOURCES),
            Self::Dhcp(dhcp::Problem::Busy) => ("dhcp-busy", Cause::NO_RESOURCES),
            Self::Dhcp(dhcp::Problem::Refused(_)) => {
                ("dhcp-no-address", Cause::ALL_ADDRESSES_OCCUPIED)
            }
            Self::Dhcp(dhcp::Problem::Foreign(_)) => {
                ("address-not-allowed", Cause::UNKNOWN_ADDRESS_OR_TYPE)
            }
            Self::Ppp(ppp::Problem::NoMethod | ppp::Problem::NoName) => {
                ("ppp-no-method", Cause::AUTHENTICATION_FAILED)
            }
            Self::Ppp(_) => ("ppp-unfinished", Cause::SERVICE_NOT_SUPPORTED),
            Self::L2tp(l2tp::Problem::Silence(_)) => ("lns-silent", Cause::NO_RESOURCES),
            Self::L2tp(l2tp::Problem::Busy) => ("lns-busy", Cause::NO_RESOURCES),
            Self::L2tp(l2tp::Problem::WrongSecret(_)) => {
                ("lns-secret", Cause::AUTHENTICATION_FAILED)
            }
            Self::L2tp(_) => ("lns-refused", Cause::NO_RESOURCES),
            Self::Policy(policy::Failure::Refused(_)) => ("pcrf-refused", Cause::NO_SUBSCRIPTION),
            Self::Policy(policy::Failure::Unusable(_)) => ("pcrf-unusable", Cause::NO_RESOURCES),
            Self::Group(_) => ("multicast-refused", Cause::NO_SUBSCRIPTION),
            Self::Registration(_) => ("mip-denied", Cause::AUTHENTICATION_FAILED),
            Self::Policy(_) => ("pcrf-silent", Cause::NO_RESOURCES),
            Self::NoPpp => ("pdp-type", Cause::UNKNOWN_ADDRESS_OR_TYPE),
            Self::SecondaryOfRelayed => ("secondary-of-relayed", Cause::SERVICE_NOT_SUPPORTED),
            Self::Stopping => ("stopping", Cause::NO_RESOURCES),
        }
    }
}

/// A message that gets no response of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Discard {
    #[error("it is shorter than a GTP header")]
    TooShort,
    #[error("it is GTP', the charging protocol")]
    NotGtp,
    #[error("its GTP version is not that of the port")]
    OtherVersion,
    #[error("its type is unknown")]
    Unknown,
    #[error("a GGSN does not expect it here")]
    Unexpected,
    #[error("it would delete a session's only context without Teardown Ind (TS 29.060 7.3.5)")]
    NoTeardown,
    #[error("{0}")]
    Malformed(Fault),
    #[error("it names no tunnel to its sender")]
    NoContext,
    #[error("it would replace a context, and its restart counter is older than the SGSN's last")]
    Delayed,
}

impl Discard {
    pub fn name(self) -> &'static str {
        match self {
            Self::TooShort => "too-short",
            Self::NotGtp => "not-gtp",
            Self::OtherVersion => "other-version",
            Self::Unknown => "unknown-type",
            Self::Unexpected => "unexpected",
            Self::NoTeardown => "no-teardown",
            Self::Malformed(_) => "invalid-format",
            Self::NoContext => "no-context",
            Self::Delayed => "delayed",
        }
    }
}

/// Why a request is not accepted at once.
#[derive(Debug)]
pub enum Failure {
    Refused(Refusal),
    Discarded(Discard),
    Waits(Box<Wait>),
}

impl<T: Into<Refusal>> From<T> for Failure {
    fn from(refusal: T) -> Self {
        Self::Refused(refusal.into())
    }
}
