//! DHCP, PPP and L2TP. What a fuzzer could not guess, such as a transaction's number, is filled in.

use std::{
    net::{Ipv6Addr, SocketAddr},
    time::Duration,
};

use ggsn_wire::{
    dhcp::{v4, v6},
    gtp::Port,
    l2tp::{self, CallId, Header, avp},
    radius::Secret,
    udp,
};

use super::{bench::Bench, create};
use crate::{
    access::{ServerDatagram, Service},
    output::Action,
};

/// What the gateway has sent last.
#[derive(Default)]
struct Latest {
    /// To the servers of DHCPv4, of DHCPv6 and of L2TP.
    datagrams: [Option<ServerDatagram>; 3],
    frame: Vec<u8>,
    tunnel: l2tp::TunnelId,
    call: CallId,
}

impl Latest {
    fn note(&mut self, action: Action) {
        let sent = match action {
            Action::FrameToMobile(_, frame) => return self.frame = frame,
            Action::ToServer(outgoing) => outgoing.0,
            _ => return,
        };
        let index = if sent.service == Service::L2tp { 2 } else { sent.server.is_ipv6().into() };
        let body = Header::decode(&sent.payload).ok().filter(|_| index == 2).map(|(_, body)| body);
        if let Some(message) =
            body.and_then(|body| l2tp::Message::decode(body, &Secret::default()).ok())
        {
            self.tunnel = message.number(avp::ASSIGNED_TUNNEL).map_or(self.tunnel, l2tp::TunnelId);
            self.call = message.number(avp::ASSIGNED_CALL).map_or(self.call, CallId);
        }
        self.datagrams[index] = Some(sent);
    }

    fn answer(&self, index: usize, given: &[u8]) -> Option<ServerDatagram> {
        let asked = self.datagrams.get(index)?.clone()?;
        let payload = match index {
            0 => v4_message([&[2], &asked.payload[1..]].concat(), 16, given)?,
            1 => {
                let mut relayed = v6::Relayed::decode(&asked.payload).ok()?;
                let (&kind, options) = given.split_first()?;
                let mut message =
                    v6::Message::decode(&[&[kind, 0, 0, 0], options].concat()).ok()?;
                message.xid = relayed.message.xid;
                message.options.put(
                    v6::option::CLIENT_ID,
                    relayed.message.options.get(v6::option::CLIENT_ID)?,
                );
                (relayed.kind, relayed.message) = (v6::Kind::RELAY_REPLY, message);
                relayed.encode()
            }
            _ => {
                let [number, next] = Header::decode(&asked.payload).ok()?.0.sequence?;
                let sequence = Some([next, number.wrapping_add(1)]);
                Header { is_control: true, tunnel: self.tunnel, call: self.call, sequence }
                    .encode(&[given])
            }
        };
        Some(ServerDatagram { payload, ..asked })
    }
}

/// `given` is the address at `place`, and then the options.
fn v4_message(mut fixed: Vec<u8>, place: usize, given: &[u8]) -> Option<Vec<u8>> {
    let (address, options) = given.split_first_chunk::<4>()?;
    fixed[place..][..4].copy_from_slice(address);
    Some([&fixed[..240], options].concat())
}

fn from_client(is_v4: bool, given: &[u8]) -> Option<Vec<u8>> {
    let (from, to, payload): (SocketAddr, SocketAddr, _) = if is_v4 {
        let fixed = v4::Message::request(v4::Kind::DISCOVER, 1, [2; 6].into()).encode();
        (([0; 4], 68).into(), ([255; 4], 67).into(), v4_message(fixed, 12, given)?)
    } else {
        let ends = [
            Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 9),
            Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 1, 2),
        ];
        ((ends[0], 546).into(), (ends[1], 547).into(), given.into())
    };
    Some(udp::Datagram { from, to, payload: &payload }.encode())
}

/// Messages for a context of each mode, each after an octet for who sends it and one for its length.
pub fn links(mut input: &[u8]) {
    let (mut bench, mut latest) = (Bench::new(), Latest::default());
    let _ = (v4::Message::decode(input), v6::Relayed::decode(input), Header::decode(input));
    for (nsapi, pdp_type, apn) in
        [(5, "f18d", "cli"), (6, "f001", "cli"), (7, "f18d", "rel"), (8, "f001", "rel")]
    {
        bench
            .receive(Port::Control, create(nsapi, pdp_type, apn))
            .into_iter()
            .for_each(|action| latest.note(action));
    }
    assert!(bench.gateway.context_count() == 2 && latest.datagrams.iter().all(Option::is_some));
    let [link, relayed] = [6, 7].map(|nsapi| {
        bench
            .gateway
            .contexts()
            .find(|(_, own)| own.nsapi.value() == nsapi)
            .expect("it is up")
            .1
            .slot
    });
    while let [who, len, rest @ ..] = input {
        let given;
        (given, input) = rest.split_at(rest.len().min((*len).into()));
        match who & 7 {
            3 | 4 => from_client(who & 7 == 3, given)
                .iter()
                .for_each(|packet| bench.gateway.handle_link_packet(bench.now, relayed, packet)),
            5 => bench.gateway.handle_frame(bench.now, link, given),
            // The gateway's own frame, with another code.
            6 => {
                let mut frame = latest.frame.clone();
                frame
                    .iter_mut()
                    .skip(if latest.frame.first() == Some(&0xff) { 4 } else { 2 })
                    .zip(given)
                    .for_each(|(octet, new)| *octet = *new);
                bench.gateway.handle_frame(bench.now, link, &frame);
            }
            index => latest
                .answer(index.into(), given)
                .iter()
                .for_each(|answer| _ = bench.gateway.handle_server(bench.now, answer)),
        }
        bench.now += Duration::from_secs((who >> 3).into());
        bench.settle().into_iter().for_each(|action| latest.note(action));
    }
    bench.restart();
}
