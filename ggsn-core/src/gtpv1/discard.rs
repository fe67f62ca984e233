//! Why a message is not acted on.

use ggsn_wire::gtp::Fault;

use crate::refusal::Refusal;

/// A message that gets no response of its own.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, strum::IntoStaticStr, strum::VariantNames,
)]
#[strum(serialize_all = "kebab-case")]
pub enum Discard {
    #[error("it is shorter than a GTP header")]
    TooShort,
    #[error("it is GTP', the charging protocol")]
    NotGtp,
    #[error("its GTP version is not that of the port")]
    OtherVersion,
    #[error("its type is unknown")]
    UnknownType,
    #[error("a GGSN does not expect it here")]
    Unexpected,
    #[error("it would delete a session's only context without Teardown Ind (TS 29.060 7.3.5)")]
    NoTeardown,
    #[error("{0}")]
    InvalidFormat(Fault),
    #[error("it names no tunnel to its sender")]
    NoContext,
    #[error("it would replace a context, and its restart counter is older than the SGSN's last")]
    Delayed,
}

/// Why a request is not accepted.
#[derive(Debug)]
pub(super) enum Failure {
    Refused(Refusal),
    Discarded(Discard),
}

impl<T: Into<Refusal>> From<T> for Failure {
    fn from(refusal: T) -> Self {
        Self::Refused(refusal.into())
    }
}
