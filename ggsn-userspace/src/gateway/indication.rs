//! The Error Indication.

use std::time::Instant;

use ggsn_common::ids::{Slot, Version};
use ggsn_wire::gtp::{Incoming, Message};

use super::{Datagram, Gateway, ReleaseReason, refusal::Discard};

impl Gateway {
    /// GSM 09.60 7.5.11, TS 29.281 7.3.1. Only the peer that a tunnel leads to is believed.
    pub(super) fn error_indication(
        &mut self,
        now: Instant,
        datagram: &Datagram,
        message: &Message,
    ) -> Result<(), Discard> {
        let slots = self.indicated(datagram, message)?;
        Incoming::decode(message).iter().for_each(|own| self.counters.tolerate(&own.deviations));
        for &slot in &slots {
            match self.context(slot) {
                Some((_, context)) if context.is_direct => self.recover_tunnel(now, slot),
                Some((session, context)) => {
                    self.end_context(now, session.id, context.nsapi, ReleaseReason::UnknownToPeer)
                }
                None => {}
            }
        }
        if slots.is_empty() { Err(Discard::NoContext) } else { Ok(()) }
    }

    /// The contexts that an Error Indication is about.
    pub(super) fn indicated(
        &self,
        datagram: &Datagram,
        message: &Message,
    ) -> Result<Vec<Slot>, Discard> {
        let (indication, source) =
            (Incoming::decode(message).map_err(Discard::Malformed)?, datagram.peer.ip());
        Ok(match indication.data_tunnel_id.filter(|_| message.header.version() == Version::V1) {
            Some(label) => {
                let peer =
                    indication.address.filter(|&named| self.config.gn.may_speak_for(source, named));
                self.paths
                    .tunnels(peer.unwrap_or(source), Version::V1, label.value()..=label.value())
                    .collect()
            }
            None => {
                let session =
                    self.addressed(&message.header, source).and_then(|id| self.sessions.get(id));
                let session = session.filter(|session| session.version() == Version::V0);
                let contexts = session.into_iter().flat_map(|s| {
                    s.contexts.iter().filter(|c| [s.peer, c.user_address].contains(&source))
                });
                contexts.map(|context| context.slot).collect()
            }
        })
    }
}
