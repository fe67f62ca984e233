//! Tells the recorder what the core sees of a traced subscriber.

use super::core::Core;
use crate::{
    aaa::radius::Arrival,
    dataplane::recorder::{Direction, Recorder, Seen, Side},
    gateway::Datagram,
    link::ServerDatagram,
    wire::identity::Imsi,
};

impl Core {
    pub(super) fn witness(
        &self,
        imsi: Imsi,
        direction: Direction,
        Datagram { port, peer, payload }: &Datagram,
    ) {
        let ends = (self.gateway.config().gn.socket_address(*port), *peer);
        self.dataplane.recorder.record_datagram(imsi, (Side::Gn, direction), ends, payload);
    }

    pub(super) fn witness_server(
        &self,
        direction: Direction,
        ServerDatagram { own, server, payload, .. }: &ServerDatagram,
        subscriber: Option<Imsi>,
    ) {
        if let Some(imsi) = subscriber.filter(|&imsi| self.gateway.is_traced(imsi)) {
            self.dataplane.recorder.record_datagram(
                imsi,
                (Side::Gi, direction),
                (*own, *server),
                payload,
            );
        }
    }

    pub(super) fn record_notes(&mut self) {
        for (imsi, note) in self.gateway.take_notes() {
            self.dataplane.recorder.record(Recorder::now(), imsi, Seen::Note(note));
        }
    }

    /// For a Disconnect or a CoA, and its answer.
    pub(super) fn witness_order(&self, subject: Option<Imsi>, arrival: &Arrival, answer: &[u8]) {
        if let Some(imsi) = subject.filter(|&imsi| self.gateway.is_traced(imsi)) {
            let (recorder, ends) =
                (&self.dataplane.recorder, ((arrival.to, arrival.at.port()).into(), arrival.from));
            recorder.record_datagram(imsi, (Side::Aaa, Direction::In), ends, &arrival.octets);
            recorder.record_datagram(imsi, (Side::Aaa, Direction::Out), ends, answer);
        }
    }
}
