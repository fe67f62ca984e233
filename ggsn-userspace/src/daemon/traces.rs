//! Tells the recorder what the core sees of a traced subscriber.

use ggsn_common::ids::Family;
use ggsn_core::{access::ServerDatagram, gateway::Gateway, transport::Datagram};
use ggsn_dataplane::recorder::{Direction, Recorder, Side, TraceItem};
use ggsn_wire::identity::Imsi;

use super::core::Core;

pub fn record(
    gateway: &Gateway,
    recorder: &Recorder,
    imsi: Imsi,
    direction: Direction,
    Datagram { port, peer, payload }: &Datagram,
) {
    let ends = (gateway.config().gn.socket_address(*port, Family::of(peer.ip())), *peer);
    recorder.record_datagram(imsi, (Side::Gn, direction), ends, payload);
}

pub fn record_notes(gateway: &mut Gateway, recorder: &Recorder) {
    for (imsi, note) in gateway.take_notes() {
        recorder.record(Recorder::now(), imsi, TraceItem::Note(note));
    }
}

impl Core {
    pub(super) fn trace_server(
        &self,
        direction: Direction,
        ServerDatagram { own: local, server, payload, .. }: &ServerDatagram,
        subscriber: Option<Imsi>,
    ) {
        if let Some(imsi) = subscriber.filter(|&imsi| self.gateway.is_traced(imsi)) {
            self.dataplane.recorder.record_datagram(
                imsi,
                (Side::Gi, direction),
                (*local, *server),
                payload,
            );
        }
    }

    pub(super) fn record_notes(&mut self) {
        record_notes(&mut self.gateway, &self.dataplane.recorder);
    }
}
