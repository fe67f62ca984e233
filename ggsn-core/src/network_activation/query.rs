//! What a front end is asked to send for network-requested activation, and what it reports back.

use std::net::IpAddr;

use ggsn_common::ids::Teid;
use ggsn_wire::{apn::Apn, identity::Imsi};

use super::EntryId;
use crate::transport::Node;

/// One attempt to bring a subscriber online. An answer to an earlier one is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attempt {
    pub(super) entry: EntryId,
    /// A [`Rejection`] names the attempt by it.
    pub teid: Teid,
}

#[derive(Clone, Debug)]
pub struct Query {
    pub to: Node,
    pub imsi: Imsi,
    pub kind: QueryKind,
}

#[derive(Clone, Debug)]
pub enum QueryKind {
    /// Asks an SGSN to have the mobile activate a context with this APN and address.
    Notify(Attempt, Apn, IpAddr),
    /// Asks the HLR which SGSN serves the mobile.
    Locate(Attempt),
    /// Has the HLR set the MNRG flag. Nothing waits for the answer.
    ReportFailure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueryAnswer {
    /// Too many requests are outstanding to wait for another.
    NotSent,
    Notified(Notified),
    Located(Located),
}

/// What an SGSN makes of [`QueryKind::Notify`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notified {
    Accepted,
    /// It does not serve the mobile.
    NotHere,
    Refused,
    Unanswered,
    /// It does not speak the protocol. It may speak that of this node.
    TryInstead(Node),
}

/// What the HLR makes of [`QueryKind::Locate`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Located {
    At(IpAddr),
    NotReachable,
    Unknown,
}

/// An SGSN's word that a mobile has not activated the context that it was asked to.
#[derive(Clone, Copy, Debug)]
pub struct Rejection {
    pub address: IpAddr,
    pub proof: RejectionProof,
    /// The mobile has refused. Otherwise it has not responded.
    pub is_refused: bool,
}

/// What shows that a [`Rejection`] is about the present attempt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RejectionProof {
    Teid(Teid),
    Imsi(Imsi),
}
