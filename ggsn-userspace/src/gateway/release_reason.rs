//! Why a context ends, as logs, counters, accounting and charging records say it.

use std::borrow::Cow;

use crate::{aaa::Termination, charging::End};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ReleaseReason {
    /// The SGSN asked.
    Deleted,
    /// A new Create came for its IMSI and NSAPI.
    Replaced,
    PeerRestarted,
    PathFailed,
    /// The peer has said that it does not know the context.
    UnknownToPeer,
    /// The RNC has lost its direct tunnel, and the SGSN has given no other.
    TunnelLost,
    IdleTimeout,
    AbsoluteTimeout,
    /// Another context's template has displaced it.
    TftConflict,
    /// It shared its address with a context that moved to GTPv0.
    MovedToGtpv0,
    /// The operator asked.
    Disconnected,
    /// An AAA server asked.
    DisconnectRequest,
    /// The APN requires an answer to the accounting Start.
    StartUnanswered,
    /// Its account could not be stored.
    NotBillable,
    /// The kernel would not route a network behind the mobile.
    RouteFailed,
    /// The gateway was unloaded.
    Unloaded,
    /// The gateway has started again, without it.
    Restarted,
    /// Likewise, and only the pinned maps have known of it.
    StoreLost,
    /// The SGSN has refused the address that the mobile has got after the activation.
    AddressRefused,
    LeaseExpired,
    /// The DHCP server would not renew it.
    LeaseRefused,
    /// The DHCP server has renewed it with another address.
    LeaseChanged,
    /// By the mobile.
    LeaseReleased,
    /// The mobile has leased what it cannot have.
    LeaseUnusable,
    /// The link has not come up.
    PppFailed,
    /// By the mobile.
    PppTerminated,
    PppSilent,
    /// By the LNS.
    CallCleared,
    /// The tunnel to the LNS has failed.
    CallLost,
    /// The PCRF has not allowed it.
    PolicyRefused,
    /// The PCRF has ended its session.
    PolicyReleased,
    /// The PCRF no longer knows its session.
    PolicyLost,
}

impl ReleaseReason {
    pub const fn name(self) -> &'static str {
        self.describe().0
    }

    /// `is_last` says that no other context has the address.
    pub const fn for_accounts(self, is_last: bool) -> End {
        End { name: Cow::Borrowed(self.name()), cause: self.describe().1, is_last }
    }

    const fn describe(self) -> (&'static str, Termination) {
        match self {
            Self::Deleted => ("deleted", Termination::UserRequest),
            Self::Replaced => ("replaced", Termination::LostService),
            Self::PeerRestarted => ("peer-restarted", Termination::LostService),
            Self::PathFailed => ("path-failed", Termination::LostCarrier),
            Self::UnknownToPeer => ("unknown-to-peer", Termination::LostService),
            Self::TunnelLost => ("tunnel-lost", Termination::LostCarrier),
            Self::IdleTimeout => ("idle-timeout", Termination::IdleTimeout),
            Self::AbsoluteTimeout => ("absolute-timeout", Termination::SessionTimeout),
            Self::TftConflict => ("tft-conflict", Termination::NasRequest),
            Self::MovedToGtpv0 => ("moved-to-gtpv0", Termination::NasRequest),
            Self::Disconnected => ("disconnected", Termination::AdminReset),
            Self::DisconnectRequest => ("disconnect-request", Termination::AdminReset),
            Self::StartUnanswered => ("start-unanswered", Termination::NasRequest),
            Self::NotBillable => ("not-billable", Termination::NasError),
            Self::RouteFailed => ("route-failed", Termination::NasError),
            Self::Unloaded => ("unloaded", Termination::AdminReboot),
            Self::Restarted => ("restarted", Termination::NasReboot),
            Self::StoreLost => ("store-lost", Termination::NasError),
            Self::AddressRefused => ("address-refused", Termination::LostService),
            Self::LeaseExpired => ("lease-expired", Termination::SessionTimeout),
            Self::LeaseRefused => ("lease-refused", Termination::LostService),
            Self::LeaseChanged => ("lease-changed", Termination::LostService),
            Self::LeaseReleased => ("lease-released", Termination::UserRequest),
            Self::LeaseUnusable => ("lease-unusable", Termination::NasError),
            Self::PppFailed => ("ppp-failed", Termination::NasRequest),
            Self::PppTerminated => ("ppp-terminated", Termination::UserRequest),
            Self::PppSilent => ("ppp-silent", Termination::LostCarrier),
            Self::CallCleared => ("call-cleared", Termination::NasRequest),
            Self::PolicyRefused => ("policy-refused", Termination::NasRequest),
            Self::PolicyReleased => ("policy-released", Termination::AdminReset),
            Self::PolicyLost => ("policy-lost", Termination::LostService),
            Self::CallLost => ("call-lost", Termination::LostService),
        }
    }
}
