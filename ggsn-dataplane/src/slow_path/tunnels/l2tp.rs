//! Relays PPP frames between GTP tunnels and L2TP calls. A frame is billed whole, as GTP carries it.

use std::{
    net::{SocketAddr, UdpSocket},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU16, Ordering::Relaxed},
    },
};

use ggsn_common::{
    ids::Slot,
    layout::{Tables, UplinkEntry},
    outcome::Outcome,
    ppp::ADDRESS_AND_CONTROL,
    rules::ToMobile,
};
use ggsn_core::{access::l2tp::Circuit, sharded::ShardedMap, sync};
use ggsn_wire::{
    l2tp::{CallId, Header, TunnelId},
    ppp::{Frame, Protocol},
};

use crate::{
    recorder::{Framing, Recorder, Side},
    slow_path::{
        Handled, SlowPath, UserEvent,
        trace::{Arrival, imsi_of},
    },
};

struct Call {
    slot: Slot,
    circuit: Circuit,
    socket: Arc<UdpSocket>,
    /// The mobile's LCP frames have no address and control fields. They are added for the LNS.
    is_bare: AtomicBool,
    /// The LNS uses sequence numbers, and so expects them too (RFC 2661 5.4).
    is_numbered: AtomicBool,
    next: AtomicU16,
}

/// The relayed calls: at most one for each context of PDP type PPP.
#[derive(Default)]
pub struct Calls {
    by_slot: ShardedMap<Slot, Arc<Call>>,
    by_number: ShardedMap<(TunnelId, CallId), Arc<Call>>,
}

impl SlowPath {
    pub fn start_relaying(&self, slot: Slot, circuit: Circuit, socket: Arc<UdpSocket>) {
        let (is_bare, (is_numbered, next)) = (circuit.is_bare.into(), Default::default());
        let call = Arc::new(Call { slot, circuit, socket, is_bare, is_numbered, next });
        let mut calls = sync::write(&self.calls);
        calls.by_number.insert(circuit.local, call.clone());
        calls.by_slot.insert(slot, call);
    }

    pub(crate) fn stop_relaying(&self, slot: Slot) {
        let Some(call) = self.call(|calls| calls.by_slot.get(&slot)) else { return };
        let mut calls = sync::write(&self.calls);
        calls.by_slot.remove(&slot);
        // A new call may have reused the call ID.
        if calls.by_number.get(&call.circuit.local).is_some_and(|known| known.slot == slot) {
            calls.by_number.remove(&call.circuit.local);
        }
    }

    fn call(&self, find: impl FnOnce(&Calls) -> Option<&Arc<Call>>) -> Option<Arc<Call>> {
        find(&sync::read(&self.calls)).cloned()
    }

    pub(crate) fn relay_up(
        &self,
        tables: &impl Tables,
        (slot, entry): (Slot, &UplinkEntry),
        frame: &[u8],
    ) -> Handled {
        let call = self.call(|calls| calls.by_slot.get(&slot)).ok_or(Outcome::UnknownCall)?;
        let Frame { is_bare, protocol, .. } =
            Frame::decode(frame).map_err(|_| Outcome::MalformedIp)?;
        // LCP never compresses the address and control fields (RFC 1661 6.6).
        let is_lcp = protocol == Protocol::LCP;
        entry.police(tables, frame.len() as u16)?;
        if (is_lcp || !is_bare) && call.is_bare.swap(is_bare, Relaxed) != is_bare {
            // The core stores the framing. If this event is lost, a restart forgets it until the
            // mobile's next LCP frame.
            let _ = self.send_to_core(UserEvent::Frame(slot, frame.into()));
        }
        let (Circuit { socket, lns, remote: (tunnel, number), .. }, front) =
            (call.circuit, if is_bare { &ADDRESS_AND_CONTROL[..] } else { &[] });
        let sequence = call.is_numbered.load(Relaxed).then(|| [call.next.fetch_add(1, Relaxed), 0]);
        let message =
            Header { is_control: false, tunnel, call: number, sequence }.encode(&[front, frame]);
        call.socket.send_to(&message, lns).map_err(|error| self.failed(&lns, &error))?;
        entry.meter.count(frame.len() as u16);
        if entry.is_traced() {
            let subject = (Recorder::now(), imsi_of(&entry.identity));
            self.trace_departure(
                subject,
                (Side::Gi, Framing::Udp(socket, lns)),
                &[&message],
                Ok(Outcome::Uplink),
            );
        }
        Ok(Outcome::Uplink)
    }

    /// Relays a datagram from an LNS. `ends` are the local and the remote address. Returns false
    /// for a control message.
    pub fn relay_down(&self, ends: (SocketAddr, SocketAddr), datagram: &[u8]) -> bool {
        match Header::decode(datagram) {
            Ok((header @ Header { is_control: false, .. }, frame)) => {
                self.count_outcome(self.deliver_frame(ends, datagram, header, frame))
            }
            _ => return false,
        }
        true
    }

    fn deliver_frame(
        &self,
        (local, from): (SocketAddr, SocketAddr),
        datagram: &[u8],
        header: Header,
        frame: &[u8],
    ) -> Handled {
        let call = self.call(|calls| calls.by_number.get(&(header.tunnel, header.call)));
        let call = call
            .filter(|call| (call.circuit.socket, call.circuit.lns) == (local, from))
            .ok_or(Outcome::UnknownCall)?;
        let tables = self.tables.view();
        let to = tables
            .downlink(call.slot)
            .and_then(|entry| ToMobile::new(&tables, (call.slot, entry)))
            .ok_or(Outcome::UnknownCall)?;
        call.is_numbered.store(header.sequence.is_some(), Relaxed);
        let frame = frame
            .strip_prefix(&ADDRESS_AND_CONTROL)
            .filter(|_| call.is_bare.load(Relaxed))
            .unwrap_or(frame);
        let arrival = to.state.is_traced().then(|| {
            Arrival::new(
                imsi_of(&to.entry.identity),
                (Side::Gi, Framing::Udp(from, local)),
                datagram,
            )
        });
        let sent = to
            .entry
            .police(&tables, frame.len() as u16)
            .and_then(|()| self.encapsulate((&tables, &to), 0, frame, Outcome::Downlink));
        let handled = sent.map(|()| {
            to.entry.meter.count(frame.len() as u16);
            Outcome::Downlink
        });
        self.trace_arrival(arrival, handled);
        handled
    }
}
