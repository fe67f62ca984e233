//! Why MBMS refuses or ends something, and what it counts.

use ggsn_wire::{apn::Apn, diameter::ResultCode, gtp::mbms::Service};

use super::gmb::Failure;
use crate::{aaa::Termination, refusal::RefusalKind};

/// Why a request is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("no APN is named \"{0}\"")]
    UnknownApn(Apn),
    #[error("{0} is no MBMS service; add the group to that APN's mbms.groups")]
    UnknownService(Service),
    #[error("{0} is a broadcast, which no one joins")]
    Broadcast(Service),
    #[error("the limit of {0} is reached")]
    Full(&'static str),
    #[error(transparent)]
    Gmb(#[from] Failure),
    #[error("the SGSN has answered the MBMS Notification for {0} with cause {1}")]
    NotificationRefused(Service, u8),
    #[error("the SGSN has not answered the MBMS Notification for {0}")]
    NotificationUnanswered(Service),
    #[error("the gateway has refused the MBMS UE context for {0}")]
    CreationRefused(Service),
    #[error("the BM-SC has refused the registration with {0}")]
    RegistrationRefused(String),
    #[error("the context is on GTPv0, which has no MBMS")]
    GtpV0,
}

impl Problem {
    pub(crate) fn kind(&self) -> RefusalKind {
        match self {
            Self::UnknownApn(_) => RefusalKind::UnknownApn,
            Self::UnknownService(_)
            | Self::Broadcast(_)
            | Self::RegistrationRefused(_)
            | Self::Gmb(Failure::Refused(ResultCode::UNKNOWN_MBMS_SERVICE, _)) => {
                RefusalKind::MbmsUnknownService
            }
            Self::Full(_) => RefusalKind::MbmsFull,
            Self::Gmb(Failure::Refused(result, _))
                if !result.is_transient() || result.0 == 4001 =>
            {
                RefusalKind::BmscRefused
            }
            Self::Gmb(_) => RefusalKind::BmscSilent,
            Self::NotificationRefused(..)
            | Self::NotificationUnanswered(_)
            | Self::CreationRefused(_)
            | Self::GtpV0 => RefusalKind::MbmsNotActivated,
        }
    }
}

/// Why a join, an MBMS UE context, a bearer or a session has ended. Its name is the cause in a charging record.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantNames, strum::EnumString,
)]
#[strum(serialize_all = "kebab-case")]
pub enum Ending {
    /// The mobile has left the group.
    Left,
    /// By the SGSN.
    Deleted,
    /// By the BM-SC's ASR.
    Aborted,
    /// By the BM-SC's session stop.
    Stopped,
    /// The service has no user or SGSN any more, or the BM-SC has ended it.
    DeRegistered,
    Replaced,
    PeerRestarted,
    PathFailed,
    IdleTimeout,
    Disconnected,
    /// The config no longer has the service, or no longer allows the SGSN.
    NotConfigured,
    Unloaded,
    /// By a cold start.
    Restarted,
}

impl Ending {
    pub fn name(self) -> &'static str {
        self.into()
    }

    /// Whether the SGSN has what has ended, and so has to be told.
    pub(super) fn concerns_sgsn(self) -> bool {
        !matches!(self, Self::Deleted | Self::PeerRestarted | Self::PathFailed | Self::Restarted)
    }

    /// For the Termination-Cause.
    pub(super) fn termination(self) -> Termination {
        match self {
            Self::Left | Self::Deleted | Self::Stopped | Self::DeRegistered | Self::Replaced => {
                Termination::UserRequest
            }
            Self::PeerRestarted | Self::PathFailed => Termination::LostCarrier,
            Self::IdleTimeout => Termination::SessionTimeout,
            _ => Termination::AdminReset,
        }
    }
}

/// Each has a counter.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr, strum::VariantNames,
)]
#[strum(serialize_all = "kebab-case")]
pub enum MbmsEvent {
    JoinAuthorized,
    JoinRefused,
    JoinFailed,
    JoinFallenBack,
    JoinEnded,
    UeContextCreated,
    UeContextUpdated,
    UeContextEnded,
    Registered,
    BearerEnded,
    SessionStarted,
    SessionUpdated,
    SessionEnded,
    SgsnStarted,
    SgsnFailed,
    SgsnNotAllowed,
    SgsnLostTunnel,
    TraceActivated,
    TraceDeactivated,
    GmbRefused,
    GmbUnanswered,
}

impl MbmsEvent {
    pub fn name(self) -> &'static str {
        self.into()
    }
}
