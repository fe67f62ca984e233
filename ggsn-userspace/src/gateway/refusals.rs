//! The latest refusals, for the operator.

use std::{collections::VecDeque, net::IpAddr, time::Instant};

use ggsn_common::{gpdu::G_PDU, ids::Version};
use ggsn_wire::{
    apn::Apn,
    gtp::{Cause, MessageType},
    identity::Imsi,
};
use tracing::warn;

use super::{Gateway, refusal::Refusal};

/// Older ones are forgotten.
const MAX_REFUSALS: usize = 1000;

#[derive(Clone, Debug)]
pub struct Refused {
    pub at: Instant,
    pub peer: IpAddr,
    pub version: Version,
    pub message: &'static str,
    pub imsi: Option<Imsi>,
    /// As the request names it.
    pub apn: Option<Apn>,
    /// As it was sent.
    pub cause: Cause,
    pub refusal: Refusal,
}

/// Oldest first.
pub type Refusals = VecDeque<Refused>;

impl Gateway {
    pub fn refusals(&self) -> &Refusals {
        &self.refusals
    }

    /// For a message that the packet paths have dropped unread.
    pub fn note_dropped(
        &mut self,
        at: Instant,
        peer: IpAddr,
        (version, kind): (Version, MessageType),
        refusal: Refusal,
    ) {
        let message =
            if kind.0 == G_PDU { "g-pdu" } else { kind.name(version).unwrap_or("unknown") };
        let cause = refusal.cause();
        self.note_refusal(Refused {
            at,
            peer,
            version,
            message,
            imsi: None,
            apn: None,
            cause,
            refusal,
        });
    }

    pub(super) fn note_refusal(&mut self, refused: Refused) {
        let Refused { at, peer, message, imsi, cause, ref refusal, .. } = refused;
        self.logs.refusals.log(at, |suppressed| {
            warn!(%peer, imsi = imsi.map(display), cause = cause.0, suppressed, "refused {message}: {refusal}");
        });
        if let Some(imsi) = imsi {
            self.tracing
                .note(imsi, || format!("refused {message} with cause {}: {refusal}", cause.0));
        }
        if self.refusals.len() == MAX_REFUSALS {
            self.refusals.pop_front();
        }
        self.refusals.push_back(refused);
    }
}
