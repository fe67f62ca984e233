//! What a PCRF is told of a session, and what it decides (TS 29.212).

use std::{sync::Arc, time::Duration};

use ggsn_common::{ids::ApnId, police::BitRate};
use ggsn_wire::{
    identity::Nsapi,
    qos::Qci,
    tft::{Components, PacketFilter},
};

use super::SessionAttributes;
use crate::qos::Qos;

/// The limit on a session's rules, and on the rule reports in one message.
pub const MAX_RULES: usize = 64;
/// The limit on the flows of all a session's rules together.
pub const MAX_FLOWS: usize = 128;

/// The values of Event-Trigger.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    Sgsn = 0,
    Qos = 1,
    Radio = 2,
    Template = 3,
    Network = 4,
    BearerLost = 5,
    BearerRecovered = 6,
    Location = 13,
    Revalidation = 17,
    NewAddress = 18,
    TimeZone = 25,
}

/// A bit set of [`Trigger`]s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Triggers(pub u32);

impl Triggers {
    pub fn has(self, trigger: Trigger) -> bool {
        self.0 >> trigger as u32 & 1 != 0
    }

    pub fn numbers(self) -> impl Iterator<Item = u32> {
        (0..u32::BITS).filter(move |number| self.0 >> number & 1 != 0)
    }
}

impl FromIterator<Trigger> for Triggers {
    fn from_iter<T: IntoIterator<Item = Trigger>>(all: T) -> Self {
        Self(all.into_iter().fold(0, |bits, trigger| bits | 1 << trigger as u32))
    }
}

/// The values of Bearer-Operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Termination = 0,
    Establishment = 1,
    Modification = 2,
}

/// The values of Rule-Failure-Code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleFailure {
    #[error("the gateway has no rules of its own")]
    UnknownName = 1,
    #[error("activation and deactivation times are not supported")]
    Unsupported = 4,
    #[error("it has too long a name, or there are too many rules, flows or bit rates")]
    NoRoom = 5,
    #[error("it is for a context that the session does not have")]
    UnknownBearer = 7,
    #[error("it has no flow")]
    NoFlow = 9,
    #[error("its context has ended")]
    BearerGone = 10,
    #[error("a flow is malformed, or can match nothing")]
    WrongFlow = 12,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RuleReport {
    pub name: Box<[u8]>,
    pub is_base_name: bool,
    pub failure: RuleFailure,
    /// The rule stays as it was.
    pub is_active: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    /// Uplink and downlink, as are all pairs here.
    pub ways: [bool; 2],
    pub components: Components,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Grant {
    pub qci: Option<Qci>,
    pub maximum: [Option<BitRate>; 2],
    pub guaranteed: [Option<BitRate>; 2],
}

impl Grant {
    /// Fills the unspecified values from `other`.
    pub fn over(self, other: Self) -> Self {
        let both = |preferred: [Option<BitRate>; 2], other: [_; 2]| {
            [0, 1].map(|way| preferred[way].or(other[way]))
        };
        Self {
            qci: self.qci.or(other.qci),
            maximum: both(self.maximum, other.maximum),
            guaranteed: both(self.guaranteed, other.guaranteed),
        }
    }
}

/// A new rule, or changes to the one with its name: what is absent stays.
#[derive(Clone, Debug, Default)]
pub struct Install {
    pub name: Box<[u8]>,
    pub bearer: Option<Nsapi>,
    pub precedence: Option<u32>,
    pub flows: Vec<Flow>,
    pub gates: Option<[bool; 2]>,
    pub qos: Option<Grant>,
}

#[derive(Clone, Debug, Default)]
pub struct Decision {
    /// Set if this answer has opened a session at the PCRF.
    pub opened: Option<Arc<SessionAttributes>>,
    /// The PCRF that answered. After a failover, it differs from the one that was addressed.
    pub pcrf: Option<Box<str>>,
    pub removals: Vec<Box<[u8]>>,
    pub installs: Vec<Install>,
    /// The rules that could not even be read.
    pub failures: Vec<RuleReport>,
    pub triggers: Option<Triggers>,
    /// Each grant is for the context with that NSAPI, or else for the one that the CCR was about.
    pub grants: Vec<(Option<Nsapi>, Grant)>,
    /// Default-EPS-Bearer-QoS.
    pub default_grant: Grant,
    /// APN-Aggregate-Max-Bitrate.
    pub session_rates: [Option<BitRate>; 2],
    pub revalidate_in: Option<Duration>,
    pub ends_session: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("no PCRF has answered: {0}")]
    Unreachable(String),
    #[error("the PCRF refuses it, with {0}")]
    Refused(String),
    #[error("the PCRF no longer knows the session")]
    Forgotten,
    #[error("the PCRF's answer cannot be applied: {0}")]
    Unusable(String),
}

pub type Cca = Result<Box<Decision>, Failure>;

#[derive(Debug)]
pub struct Bearer {
    pub qos: Qos,
    pub filters: Vec<PacketFilter>,
    pub is_signalling: bool,
}

/// A Credit-Control-Request. It is the CCR-Initial if the attributes name no PCRF yet.
#[derive(Debug)]
pub struct Ccr {
    pub apn: ApnId,
    /// The attributes of the context that the request is about.
    pub attrs: Arc<SessionAttributes>,
    pub operation: Option<(Nsapi, Operation)>,
    /// `None` if the context has ended.
    pub bearer: Option<Bearer>,
    pub triggers: Triggers,
    pub reports: Vec<RuleReport>,
    /// An earlier run may have sent it.
    pub is_repeat: bool,
}
