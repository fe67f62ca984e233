//! Network-requested activation.

use std::net::UdpSocket;

use anyhow::Result;
use ggsn_tests::{
    gateway::Gateway,
    gtp::{self, Message, ie, octets},
    lab::{INTERNET, Lab, OTHER_SGSN, SERVER, SGSN},
    packet::PORT,
    sgsn::{self, IPV4, Sgsn, is_silent},
    tap::checked_capture,
};

const ADDRESS: &str = "f121 0a2d0007";

/// Subscriber 7 can be called, and the other SGSN is the way to the HLR.
fn start(lab: &Lab, version: u8) -> Result<(Gateway, [Sgsn; 2], UdpSocket)> {
    let gateway = lab.start(&format!(
        "{INTERNET}[[apn.subscriber]]\nimsi = '{}'\nipv4-address = '10.45.0.7'\nnetwork-activation = true\n\
         [gn]\nmap-converter = {{ address = '{OTHER_SGSN}', gtp-version = {version} }}",
        sgsn::imsi(7)
    ))?;
    let server = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, PORT))?))?;
    server.connect(("10.45.0.7", PORT))?;
    Ok((gateway, [Sgsn::new(lab, SGSN)?, Sgsn::new(lab, OTHER_SGSN)?], server))
}

/// Has the HLR name the SGSN, and returns the notification that follows.
fn locate(version: u8, [sgsn, hlr]: &[Sgsn; 2]) -> Result<Message> {
    let (question, imsi) =
        (hlr.expect(version, gtp::SEND_ROUTEING_INFORMATION)?, gtp::packed(&sgsn::imsi(7), 8));
    assert_eq!(question.elements, [(ie::IMSI, imsi.clone())]);
    hlr.respond(
        &question.answer(128).and(ie::IMSI, imsi).and(ie::GSN_ADDRESS, gtp::address(SGSN)),
    )?;
    sgsn.expect(version, gtp::PDU_NOTIFICATION)
}

#[test]
fn a_packet_brings_the_subscriber_online_and_is_delivered() -> Result<()> {
    for version in [0, 1] {
        let lab = Lab::new()?;
        let ((gateway, peers, server), gn) = (start(&lab, version)?, lab.tap_gn()?);
        (0..10).try_for_each(|n| server.send(&[n]).map(drop))?;
        gateway.wait_for_counter("event held-packet-overflow", 2)?;

        let ([sgsn, _], notification) = (&peers, locate(version, &peers)?);
        assert_eq!(notification.get(ie::END_USER_ADDRESS), Some(&octets(ADDRESS)[..]));
        match version {
            0 => assert_eq!(notification.tid, sgsn::tid(&sgsn::imsi(7), 15)),
            _ => assert_eq!(
                notification.types(),
                [ie::IMSI, ie::CONTROL, ie::END_USER_ADDRESS, ie::APN, ie::GSN_ADDRESS]
            ),
        }
        sgsn.respond(&notification.answer(128))?;
        let context = sgsn.activate(
            &sgsn.create_request(version, 7, IPV4).with(ie::END_USER_ADDRESS, octets(ADDRESS)),
        )?;
        for n in 0..8 {
            assert_eq!(sgsn.receive_down(version)?.payload[28..], [n]);
        }
        assert_eq!(gateway.volumes(&context.imsi)?[1], (8, 8 * 29));
        checked_capture(&[&gn])?;
    }
    Ok(())
}

#[test]
fn a_mobile_that_does_not_respond_is_left_alone_until_the_hlr_sees_it() -> Result<()> {
    for version in [0, 1] {
        let lab = Lab::new()?;
        let ((gateway, peers, server), gn) = (start(&lab, version)?, lab.tap_gn()?);
        server.send(&[1])?;
        let ([sgsn, hlr], notification) = (&peers, locate(version, &peers)?);
        sgsn.respond(&notification.answer(128))?;

        let reject = sgsn.message(version, gtp::PDU_NOTIFICATION_REJECT).and(ie::CAUSE, [5]);
        let mut reject =
            Message { tid: notification.tid, ..reject.and(ie::END_USER_ADDRESS, octets(ADDRESS)) };
        if let Some(teid) = notification.number(ie::CONTROL) {
            reject = Message {
                label: teid,
                ..reject.and(ie::CONTROL, [0, 0, 0, 9]).and(ie::APN, gtp::apn("internet"))
            };
        }
        let response = sgsn.request(&reject)?;
        assert_eq!((response.cause(), response.label), (128, 9 * u32::from(version)));
        hlr.respond(&hlr.expect(version, gtp::FAILURE_REPORT)?.answer(128))?;

        server.send(&[2])?;
        gateway.wait_for_counter("event held-packet-unreachable", 2)?;
        assert!(is_silent(&sgsn.control)? && is_silent(&sgsn.v0)?);

        let note = hlr
            .message(version, gtp::NOTE_MS_PRESENT)
            .and(ie::IMSI, gtp::packed(&sgsn::imsi(7), 8));
        assert_eq!(hlr.request(&note.and(ie::GSN_ADDRESS, gtp::address(SGSN)))?.cause(), 128);
        server.send(&[3])?;
        sgsn.expect(version, gtp::PDU_NOTIFICATION)?;
        checked_capture(&[&gn])?;
    }
    Ok(())
}
