//! Puts the services of the links into words for a trace, and keeps the passwords of PPP out of it.

use etherparse::{LaxSlicedPacket, TransportSlice};
use ggsn_common::{gpdu, octets::Span};
use ggsn_dataplane::recorder::{Framing, Side};
use ggsn_wire::{
    credentials,
    dhcp::{v4, v6},
    gtp::Port,
    l2tp::{self, Header, Kind},
    mip,
    ppp::{Frame, Packet, Protocol},
    radius::Secret,
};

/// `None` unless it is DHCP, for `port`.
pub fn dhcp(port: u16, payload: &[u8]) -> Option<String> {
    match port {
        67 | v4::CLIENT_PORT => {
            let message = v4::Message::decode(payload).ok()?;
            let address = [message.yours, message.client]
                .into_iter()
                .find(|address| !address.is_unspecified());
            let address = address
                .or(message.address(v4::option::REQUESTED_ADDRESS))
                .map(|address| format!(" {address}"));
            Some(format!("DHCP {}{}", message.kind().name(), address.unwrap_or_default()))
        }
        547 | v6::CLIENT_PORT => {
            let message = v6::Message::decode(payload)
                .ok()
                .or_else(|| Some(v6::Relayed::decode(payload).ok()?.message))?;
            let leases =
                message.associations()?.into_iter().flat_map(|association| association.leases);
            Some(format!(
                "DHCPv6 {}{}",
                message.kind.name(),
                leases.map(|(prefix, _)| format!(" {prefix}")).collect::<String>()
            ))
        }
        _ => None,
    }
}

/// `None` unless it is a registration of Mobile IP.
pub fn registration(payload: &[u8]) -> Option<String> {
    let request = mip::Request::decode(payload).ok().map(|request| {
        format!(
            "Request, {} with {} for {} s",
            request.home_address, request.home_agent, request.lifetime
        )
    });
    let reply = || {
        mip::Reply::decode(payload).ok().map(|reply| {
            format!("Reply, code {}, {} for {} s", reply.code, reply.home_address, reply.lifetime)
        })
    };
    Some(format!("Registration {}", request.or_else(reply)?))
}

/// `None` unless the packet's `message` is of IGMP or of MLD.
pub fn membership(protocol: u8, message: &[u8]) -> Option<&'static str> {
    Some(match (protocol, message.first()?) {
        (2, 0x11) => "IGMP query",
        (2, 0x17) => "IGMP leave",
        (2, _) => "IGMP report",
        (58, 130) => "MLD query",
        (58, 132) => "MLD done",
        (58, 131 | 143) => "MLD report",
        _ => return None,
    })
}

/// A message between the gateway and a DHCP server, an LNS or a home agent, for `port`.
pub fn with_server(port: u16, payload: &[u8]) -> String {
    let control = || {
        let (Header { tunnel, call, .. }, body) = Header::decode(payload).ok()?;
        let message = l2tp::Message::decode(body, &Secret::default()).ok()?;
        let result = matches!(message.kind, Kind::CDN | Kind::STOP_CCN)
            .then(|| format!(", {}", message.result()));
        Some(format!(
            "L2TP {}, tunnel {}, call {}{}",
            message.kind.name()?,
            tunnel.0,
            call.0,
            result.unwrap_or_default()
        ))
    };
    let mobile_ip = || registration(payload).filter(|_| port == mip::PORT);
    dhcp(port, payload)
        .or_else(mobile_ip)
        .or_else(control)
        .unwrap_or("of no protocol that the gateway knows".into())
}

/// Describes a frame of a PPP control protocol.
pub fn frame(octets: &[u8]) -> Option<String> {
    const NEGOTIATION: &[&str] = &[
        "Configure-Request",
        "Configure-Ack",
        "Configure-Nak",
        "Configure-Reject",
        "Terminate-Request",
        "Terminate-Ack",
        "Code-Reject",
        "Protocol-Reject",
        "Echo-Request",
        "Echo-Reply",
        "Discard-Request",
    ];
    let Frame { protocol, information, .. } = Frame::decode(octets).ok()?;
    let (name, codes): (_, &[&str]) = match protocol {
        Protocol::LCP => ("LCP", NEGOTIATION),
        Protocol::IPCP => ("IPCP", NEGOTIATION),
        Protocol::IPV6CP => ("IPV6CP", NEGOTIATION),
        Protocol::PAP => ("PAP", &["Request", "Ack", "Nak"]),
        Protocol::CHAP => ("CHAP", &["Challenge", "Response", "Success", "Failure"]),
        Protocol(number @ 0x8000..) => return Some(format!("PPP protocol {number:#06x}")),
        _ => return None,
    };
    let Packet { code, identifier, .. } = Packet::decode(information).ok()?;
    Some(format!(
        "{name} {}, id {identifier}",
        codes.get(usize::from(code).wrapping_sub(1)).unwrap_or(&"packet")
    ))
}

/// For a user's packet. What is no PPP frame stays as it is.
pub fn mask_passwords(octets: &mut [u8], side: Side, framing: Framing) -> Option<()> {
    let (port, payload) = match framing {
        Framing::Udp(_, to) => (to.port(), &octets[..]),
        Framing::Ethernet(..) if side == Side::Gn => {
            match LaxSlicedPacket::from_ethernet(octets).ok()?.transport? {
                TransportSlice::Udp(udp) => (udp.destination_port(), udp.payload()),
                _ => return None,
            }
        }
        _ => return None,
    };
    let frame = match side {
        Side::Gn => {
            let (_, Span { start, end }) =
                gpdu::parse(payload, Span::of(payload), Port::version_at(port)).ok()?;
            payload.get(start..end)?
        }
        _ => Header::decode(payload).ok()?.1,
    };
    let start = octets.element_offset(frame.first()?)?;
    let end = start + frame.len();
    credentials::mask_frame(&mut octets[start..end]);
    Some(())
}
