//! The slow path's part in signalling: the queue to the core, and the error messages about G-PDUs.

pub mod echoes;
pub mod rate_limits;

use std::{
    io::IoSlice,
    net::IpAddr,
    time::{Duration, Instant},
};

use ggsn_common::{
    gpdu::Tunnel,
    ids::{Family, Teid, Tid, TunnelId},
    outcome::Outcome,
    overload,
};
use ggsn_core::{sync::lock, transport::Datagram};
use ggsn_wire::gtp::{MessageType, Outgoing, Port};

use super::{Handled, SlowPath};
use crate::packet_io::buffers;

/// How long XDP drops signalling in an overload. It is much less than the core takes to empty its
/// queue.
const SHEDDING: Duration = Duration::from_millis(20);

impl SlowPath {
    /// The limit is applied before the queue, so that one peer cannot fill it.
    pub(super) fn signal(&self, datagram: Datagram) -> Handled {
        let kind = MessageType(datagram.payload.get(1).copied().unwrap_or_default());
        if let Some((sender, rate)) = self.setup.load().config.gn.rate_of(datagram.peer.ip())
            && !lock(&self.peer_limits).admits_signalling(Instant::now(), sender, kind, rate)
        {
            return Err(Outcome::PeerRateLimited);
        }
        // In a flood, what frees resources or keeps a path up still finds room. One queue keeps the order.
        let queue = &self.queues.signalling;
        if queue.capacity() < queue.max_capacity() / 4 && !overload::is_urgent(kind.0) {
            self.tables.shed_signalling(SHEDDING);
            return Err(Outcome::Overload);
        }
        let place = queue.try_reserve().map_err(|_| Outcome::QueueFull)?;
        self.echoes.watch(&datagram);
        place.send(datagram);
        Err(Outcome::Signalling)
    }

    /// Tells a peer why its G-PDU was rejected, if the standard asks for that. `Ok` is a tunnel
    /// that does not exist. The message is sent from here and not by the core, so that it cannot be
    /// delayed until after a Create.
    pub(super) fn send_error(&self, port: Port, peer: IpAddr, parsed: Result<Tunnel, Outcome>) {
        let label = TunnelId::new(port.version(), 0);
        let own = self.setup.load().config.gn.advertised(Family::of(peer)).user;
        let (message, tid) = match parsed {
            Ok(Tunnel::V0(tid, _)) => (Outgoing::ErrorIndication { teid: Teid(0), own }, tid),
            // TS 29.281 7.3.1 has none for TEID 0.
            Ok(Tunnel::V1(teid)) if teid != Teid(0) => {
                (Outgoing::ErrorIndication { teid, own }, Tid(0))
            }
            Err(Outcome::UnknownExtension) => (Outgoing::SupportedExtensions, Tid(0)),
            _ => return,
        };
        if lock(&self.peer_limits).admits_error(Instant::now(), peer) {
            self.send_signalling(&Datagram {
                port,
                peer: (peer, port.number()).into(),
                payload: message.encode(label, tid, 0),
            });
        }
    }

    pub(super) fn send_signalling(&self, Datagram { port, peer, payload }: &Datagram) {
        if let Err(outcome) = self.send(*port, (*peer, 0), &[IoSlice::new(payload)]) {
            self.count_outcome(Err(outcome));
        }
    }

    /// Sends the datagrams in order. GSO is used only for long runs, since a capture on this host
    /// shows a GSO batch as one packet.
    pub fn send_all_signalling(&self, datagrams: &mut Vec<Datagram>) {
        const MIN_GSO_BATCH: usize = 8;
        datagrams.retain(|datagram| self.echoes.should_send(datagram));
        let batch_key =
            |datagram: &Datagram| (datagram.port, datagram.peer, datagram.payload.len());
        for batch in datagrams
            .chunk_by(|one, next| batch_key(one) == batch_key(next))
            .flat_map(|alike| alike.chunks(buffers::COUNT))
        {
            let parts =
                || batch.iter().map(|datagram| IoSlice::new(&datagram.payload)).collect::<Vec<_>>();
            if batch.len() < MIN_GSO_BATCH
                || !self.try_send_gso(batch[0].port, (batch[0].peer, 0), &parts())
            {
                batch.iter().for_each(|datagram| self.send_signalling(datagram));
            }
        }
    }
}
