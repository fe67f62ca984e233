//! Which sessions have to be loaded before a datagram is handled.

use ggsn_common::ids::{Teid, TunnelId};
use ggsn_wire::{
    gtp::{Message, MessageType, Request},
    identity::Nsapi,
};

use crate::{
    session::{SessionId, SessionKey, SessionTable},
    transport::Datagram,
};

/// The deferred sessions that a datagram names. `None` for an Error Indication, which has only the peer's tunnel ID.
pub fn deferred_for(table: &SessionTable, datagram: &Datagram) -> Option<Vec<SessionKey>> {
    let Ok(message) = Message::decode(&datagram.payload, datagram.port.version()) else {
        return Some(Vec::new());
    };
    let by_teid = match message.header.tunnel_id {
        _ if message.header.kind == MessageType::ERROR_INDICATION => return None,
        TunnelId::V1(Teid(teid)) => table.deferred().get(SessionId(teid)),
        TunnelId::V0(_) => None,
    };
    let imsi = Request::new(message, datagram.peer.ip()).imsi();
    let by_imsi = Nsapi::all().filter_map(|nsapi| table.deferred_with_nsapi(imsi?, nsapi));
    let others = by_imsi.filter(|&stub| Some(stub) != by_teid);
    Some(others.chain(by_teid).map(|stub| stub.key).collect())
}
