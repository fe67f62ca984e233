//! Answers an Information-Request (RFC 8415 18.3.6) on an IMS APN that relays to no DHCPv6 server. The
//! O flag invites one there too.

use std::net::IpAddr;

use ggsn_common::{ids::Family, ip::dhcp_server_port};
use ggsn_wire::{
    dhcp::v6::{self, Kind, Message, option},
    udp::Datagram,
};

use super::{
    dhcp::server_duid,
    router::{Link, link_local_address},
};

/// `None` if the packet is no such request.
pub fn answer(link: Link, packet: &[u8]) -> Option<Vec<u8>> {
    let (port, Datagram { from, to, payload }) =
        (dhcp_server_port(Family::V6), link.apn.ims().and_then(|_| Datagram::decode(packet).ok())?);
    let request = Message::decode(payload)
        .ok()
        .filter(|_| to.is_ipv6() && to.port() == port && !from.ip().is_unspecified())?;
    let is_for_us = request.options.get(option::SERVER_ID).is_none_or(|id| *id == server_duid());
    (request.kind == Kind::INFORMATION_REQUEST && is_for_us && request.associations()?.is_empty())
        .then_some(())?;

    let mut reply = Message { kind: Kind::REPLY, xid: request.xid, options: Default::default() };
    // RFC 8415 11.1 has the longest DUID.
    request
        .options
        .get(option::CLIENT_ID)
        .iter()
        .filter(|id| id.len() <= 130)
        .for_each(|id| reply.options.put(option::CLIENT_ID, id));
    reply.options.put(option::SERVER_ID, server_duid());
    let proxies = link
        .apn
        .p_cscf
        .iter()
        .filter_map(|proxy| if let IpAddr::V6(proxy) = proxy { Some(*proxy) } else { None })
        .collect();
    for (code, servers) in
        [(option::SIP_SERVERS, proxies), (option::DNS, link.names.ipv6_dns(link.apn))]
    {
        if !Vec::is_empty(&servers) {
            reply
                .options
                .put(code, servers.iter().flat_map(|server| server.octets()).collect::<Vec<_>>());
        }
    }
    let (from, to) =
        ((link_local_address(link.mobile), port).into(), (from.ip(), v6::CLIENT_PORT).into());
    Some(Datagram { from, to, payload: &reply.encode() }.encode())
}
