//! Which sessions have to be loaded before a datagram is handled.

use ggsn_common::ids::{Teid, TunnelId};
use ggsn_wire::gtp::{Message, Request};

use crate::{
    session::{SessionId, SessionKey, SessionTable},
    transport::Datagram,
};

/// The deferred sessions that a datagram names. A GTPv1 Error Indication names none, since it has only the peer's
/// TEID. The peer sends another for the next G-PDU.
pub fn deferred_for(table: &SessionTable, datagram: &Datagram) -> Vec<SessionKey> {
    let Ok(message) = Message::decode(&datagram.payload, datagram.port.version()) else {
        return Vec::new();
    };
    let by_teid = match message.header.tunnel_id {
        TunnelId::V1(Teid(teid)) => table.deferred().get(SessionId(teid)).map(|stub| stub.key),
        TunnelId::V0(_) => None,
    };
    let imsi = Request::new(message, datagram.peer.ip()).imsi();
    let by_imsi = imsi.into_iter().flat_map(|imsi| table.deferred_of(imsi));
    by_imsi.filter(|&key| Some(key) != by_teid).chain(by_teid).collect()
}
