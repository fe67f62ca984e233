//! MBMS, with a BM-SC on python-diameter and simulated SGSNs. tshark and pycrate read all that the gateway sends.

mod broadcast;
mod faults;
mod multicast;
mod recovery;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Result, ensure};
use ggsn_tests::{
    diameter::{Avps, Server, checked_commands, wait_for_peer},
    gateway::Gateway,
    gtp::{self, Message, ie, octets},
    lab::{GI, GI_MAC, Lab, OTHER_SGSN, SERVER, SERVER_MAC, SERVER_V6, SGSN},
    manual,
    packet::{frame, ip},
    python,
    sgsn::{Sgsn, imsi},
    tap::{Tap, checked_capture},
    wait_until,
};
use serde_json::{Value, json};

const GROUP: Ipv4Addr = Ipv4Addr::new(232, 1, 2, 3);
const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff3e, 0, 0, 0, 0, 0, 0x8000, 0x123);
const TMGI: &str = "00000900f110";
/// The streaming class, at up to 8,640 kbit/s.
const QOS: &str = "020b921f5396fefe74fbffff";
const NSAPI: u8 = 129;
/// An SGSN's TEIDs for a bearer.
const DATA: u32 = 0x7001;
const CONTROL: u32 = 0x7002;

fn raw(address: impl Into<IpAddr>) -> String {
    format!("0x{}", hex::encode(gtp::address(address)))
}

fn merged(mut avps: Value, more: Value) -> Value {
    for (name, value) in more.as_object().into_iter().flatten() {
        avps[name] = value.clone();
    }
    avps.as_object_mut().into_iter().for_each(|all| all.retain(|_, value| !value.is_null()));
    avps
}

/// The AVPs of a session's start. Those of `more` replace them, and a null there takes one away.
fn start(more: Value) -> Value {
    let avps = json!({
        "MBMS-StartStop-Indication": 0,
        "MBMS-Service-Area": "0x0100010002",
        "MBMS-Required-QoS": format!("0x{QOS}"),
        "MBMS-Session-Duration": "0x070800",
        "MBMS-Service-Type": 0,
        "MBMS-Time-To-Data-Transfer": "0x00",
        "MBMS-User-Data-Mode-Indication": 0,
    });
    merged(avps, more)
}

/// The same for a broadcast to `sgsns`.
fn broadcast(group: impl Into<IpAddr>, sgsns: &[Ipv4Addr], more: Value) -> Value {
    let mut avps = start(json!({
        "MBMS-Service-Type": 1,
        "TMGI": format!("0x{TMGI}"),
        "Called-Station-Id": "internet",
        "3GPP-SGSN-Address": sgsns.iter().copied().map(raw).collect::<Vec<_>>(),
    }));
    match group.into() {
        IpAddr::V4(group) => avps["Framed-IP-Address"] = raw(group).into(),
        IpAddr::V6(group) => avps["Framed-IPv6-Prefix"] = raw(group).replace("0x", "0x0080").into(),
    }
    merged(avps, more)
}

/// With these, a start offers to send the stream as IP multicast.
fn by_multicast() -> Value {
    json!({
        "MBMS-User-Data-Mode-Indication": 1,
        "MBMS-BMSC-SSM-IP-Address": raw(SERVER),
        "MBMS-BMSC-SSM-IPv6-Address": raw(SERVER_V6),
    })
}

fn stop() -> Value {
    json!({ "MBMS-StartStop-Indication": 1 })
}

/// A Diameter session that the BM-SC opens.
fn own_session(number: u32) -> Avps {
    Avps(json!({ "Session-Id": format!("bmsc.example.net;1;{number};gmb") }))
}

/// A request with the elements that name a service.
fn about(sgsn: &Sgsn, kind: u8, group: impl Into<IpAddr>) -> Message {
    let group = group.into();
    let address = [vec![0xf1, if group.is_ipv4() { 0x21 } else { 0x57 }], gtp::address(group)];
    sgsn.message(1, kind)
        .and(ie::END_USER_ADDRESS, address.concat())
        .and(ie::APN, gtp::apn("internet"))
}

/// Adds the SGSN's end of a control tunnel.
fn with_end(sgsn: &Sgsn, request: Message, teid: u32) -> Message {
    request.and(ie::CONTROL, teid.to_be_bytes()).and(ie::GSN_ADDRESS, gtp::address(sgsn.address))
}

fn registration(sgsn: &Sgsn, group: impl Into<IpAddr>) -> Message {
    with_end(sgsn, about(sgsn, gtp::MBMS_REGISTRATION, group), CONTROL)
}

/// A Create MBMS Context Request for subscriber `n`, whose TEID at the SGSN is `0x9000 + n`.
fn create(sgsn: &Sgsn, n: u32, group: impl Into<IpAddr>) -> Message {
    with_end(sgsn, about(sgsn, gtp::CREATE_MBMS, group), 0x9000 + n)
        .and(ie::IMSI, gtp::packed(&imsi(n), 8))
        .and(ie::ROUTEING_AREA, octets("00f110 1234 56"))
        .and(ie::RECOVERY, [1])
        .and(ie::SELECTION_MODE, [0xfc])
        .and(ie::MSISDN, [&[0x91][..], &gtp::packed(&format!("1555{n:07}"), 6)].concat())
        .and(ie::ENHANCED_NSAPI, [NSAPI])
}

/// Sends a request that has to be accepted, and returns the response.
fn accepted(sgsn: &Sgsn, request: &Message) -> Result<Message> {
    let response = sgsn.request(request)?;
    ensure!(response.cause() == 128, "{response:02x?} refuses {request:02x?}");
    Ok(response)
}

/// Accepts the gateway's next request, which has to be of `kind`, and returns it.
fn accept(sgsn: &Sgsn, kind: u8) -> Result<Message> {
    let request = sgsn.expect(1, kind)?;
    let mut response = request.answer(128);
    if kind == gtp::SESSION_START {
        response = response
            .and(ie::DATA, DATA.to_be_bytes())
            .and(ie::GSN_ADDRESS, gtp::address(sgsn.address));
        if let Some(teid) = request.number(ie::CONTROL) {
            response = Message { label: teid, ..with_end(sgsn, response, CONTROL) };
        }
    }
    sgsn.respond(&response).map(|()| request)
}

/// An IGMP Leave for [`GROUP`].
fn leave(mobile: Ipv4Addr) -> Vec<u8> {
    ip(mobile, [224, 0, 0, 2])
        .ttl(1)
        .raw(2, &[&[0x17, 0, 0xfe, 0xfa][..], &GROUP.octets()].concat())
}

/// A packet of a stream.
fn packet(group: impl Into<IpAddr>, len: usize) -> [Vec<u8>; 2] {
    let group = group.into();
    let header = if group.is_ipv4() { ip(SERVER, group) } else { ip(SERVER_V6, group) };
    [header.udp(len), header.routed().udp(len)]
}

struct Network {
    gateway: Gateway,
    bmsc: Server,
    sgsns: [Sgsn; 2],
    gn: Tap,
    gi: Tap,
    settings: String,
    lab: Lab,
}

impl Network {
    /// The manual's config, with the top-level keys `before` and the APN's tables `after`.
    fn new(before: &str, after: &str) -> Result<Self> {
        let lab = Lab::new()?;
        lab.resolve_neighbours()?;
        let settings = format!("{before}{}{after}", manual::config("mbms.md", 0)?);
        let (gn, gi, bmsc) = (lab.tap_gn()?, lab.tap_gi()?, Server::as_bmsc(&lab)?);
        bmsc.answer("AAR", json!({ "TMGI": format!("0x{TMGI}") }))?;
        let (gateway, sgsns) =
            (lab.start(&settings)?, [Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?]);
        wait_for_peer(&gateway, 0, "open")?;
        Ok(Self { gateway, bmsc, sgsns, gn, gi, settings, lab })
    }

    fn start_again(&mut self) -> Result<()> {
        self.gateway = self.lab.start(&self.settings)?;
        wait_for_peer(&self.gateway, 0, "open").map(drop)
    }

    /// Sends an RAR that has to succeed, and returns the answer.
    fn order(&self, session: &Avps, avps: Value) -> Result<Avps> {
        let answer = self.bmsc.ask("RAR", session, avps)?;
        answer.assert_has(json!({ "Result-Code": 2001 }));
        Ok(answer)
    }

    /// Waits until the status has these numbers.
    fn wait(&self, expected: Value) -> Result<()> {
        wait_until(&expected.to_string(), || {
            let status = self.gateway.status()?;
            Ok(expected
                .as_object()
                .into_iter()
                .flatten()
                .all(|(name, n)| status["mbms"][name] == *n))
        })
    }

    /// Sends `packet` from the BM-SC, inside IPv4 or as it is.
    fn send(&self, packet: &[u8], is_unicast: bool) -> Result<()> {
        let is_ipv4 = packet[0] >> 4 == 4;
        self.gi.send(&match (is_unicast, is_ipv4) {
            (true, _) => {
                frame(SERVER_MAC, GI_MAC, &ip(SERVER, GI).raw(if is_ipv4 { 4 } else { 41 }, packet))
            }
            (false, true) => {
                frame(SERVER_MAC, [1, 0, 0x5e, packet[17] & 127, packet[18], packet[19]], packet)
            }
            (false, false) => frame(
                SERVER_MAC,
                [0x33, 0x33, packet[36], packet[37], packet[38], packet[39]],
                packet,
            ),
        })
    }

    /// Sends a packet of `len` octets, which each of `sgsns` has to get.
    #[track_caller]
    fn assert_streams(
        &self,
        (group, is_unicast): (impl Into<IpAddr>, bool),
        len: usize,
        sgsns: &[Sgsn],
    ) -> Result<()> {
        let [sent, routed] = packet(group, len);
        self.send(&sent, is_unicast)?;
        for sgsn in sgsns {
            let copy = sgsn.receive_down(1)?;
            assert_eq!((copy.kind, copy.label, &copy.payload), (gtp::G_PDU, DATA, &routed));
        }
        Ok(())
    }

    /// Has all that the gateway has sent checked. Returns the Diameter commands, and what pycrate makes of the MBMS
    /// messages on Gn.
    fn checked(&self) -> Result<(Vec<String>, String)> {
        let filter = "gtp.message >= 96 && gtp.message <= 121";
        let messages = checked_capture(&[&self.gn])?.fields(filter, &["udp.payload"])?;
        let read = python::command(&self.lab.net, "read_gtp.py").args(messages).output()?;
        ensure!(read.status.success(), "pycrate: {}", String::from_utf8_lossy(&read.stderr));
        Ok((checked_commands(&self.gi)?, String::from_utf8(read.stdout)?))
    }
}
