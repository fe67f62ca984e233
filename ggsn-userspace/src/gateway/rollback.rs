//! Takes back the contexts that the store could not take, before their SGSNs hear of them.

use std::{collections::BTreeMap, mem, net::SocketAddr, time::Instant};

use ggsn_wire::{
    gtp::{Header, Port, Response},
    identity::Imsi,
    pdp::ChargingId,
};

use super::{
    Datagram, Gateway, ReleaseReason,
    counters::{MessageKey, bump},
    refusal::Refusal,
    refusals::Refused,
};

/// A response that has granted a context, and has not been sent.
pub struct Promise {
    pub peer: SocketAddr,
    pub port: Port,
    pub header: Header,
    pub request: &'static str,
    pub imsi: Option<Imsi>,
    pub payload: Vec<u8>,
}

/// The contexts since the last commit.
pub type Unstored = BTreeMap<ChargingId, Option<Promise>>;

impl Gateway {
    /// The store has all that [`Self::take_changes`] has given out.
    pub fn handle_stored(&mut self) {
        self.unstored.clear();
    }

    /// The store has failed. Ends the new contexts, and turns their responses in `unsent` into refusals.
    pub fn handle_store_failure(&mut self, now: Instant, unsent: &mut [Datagram]) {
        for (charging_id, promise) in mem::take(&mut self.unstored) {
            self.end_wait(now, charging_id, Some(Refusal::NotBillable));
            if let Some((id, nsapi)) = self.sessions.with_charging_id(charging_id) {
                self.end_context(now, id, nsapi, ReleaseReason::NotBillable);
            }
            let Some(Promise { peer, port, header, request, imsi, payload }) = promise else {
                continue;
            };
            let refusal = Response::with_cause(Refusal::NotBillable.cause());
            let refusal =
                Response { recovery: Some(self.restart_counter), ..refusal }.encode(header);
            self.answers.replace((peer, port, header.sequence), &payload, &refusal);
            for datagram in unsent.iter_mut().filter(|datagram| datagram.payload == payload) {
                datagram.payload.clone_from(&refusal);
            }
            let (version, refusal) = (header.version(), Refusal::NotBillable);
            let (peer, cause) = (peer.ip(), refusal.cause());
            self.note_refusal(Refused {
                at: now,
                peer,
                version,
                message: request,
                imsi,
                apn: None,
                cause,
                refusal,
            });
            let key =
                MessageKey { version: header.version(), message: request, result: "accepted" };
            self.counters.messages.entry(key).and_modify(|count| *count -= 1);
            bump(
                &mut self.counters.messages,
                MessageKey { result: Refusal::NotBillable.name(), ..key },
            );
        }
    }
}
