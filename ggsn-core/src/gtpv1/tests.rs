use std::time::Instant;

use ggsn_common::ids::Family;
use ggsn_tests::{
    gtp as lab,
    gtp::ie,
    sgsn::{IPV4, Requests},
};
use ggsn_wire::{
    gtp::{Fault, Port, RestartCounter},
    identity::Nsapi,
    tft::TftError,
};

use super::Gtpv1;
use crate::{
    admission::{Admission, Outcome},
    event::{Deactivation, Event},
    lifecycle::SessionManager,
    output::{Action, HeldMessage},
    refusal::Refusal,
    session::MobileIdentity,
    testing::{PEER, identity, manager, rng},
    transport::{ControlEndpoint, ControlProtocol, Datagram},
};

/// The front end alone: nothing carries out what it submits.
fn front_end() -> (Gtpv1, SessionManager, Admission) {
    let sessions = manager("", "");
    (Gtpv1::new(sessions.config(), RestartCounter(7), &mut rng()), sessions, Admission::new(rng()))
}

/// What has been sent, as the lab's own decoder reads it.
fn sent(sessions: &mut SessionManager) -> Vec<lab::Message> {
    let decode = |held: HeldMessage| {
        if let Action::Send(datagram) = held.action {
            Some(lab::Message::decode(&datagram.payload))
        } else {
            None
        }
    };
    sessions.out().take_held().into_iter().filter_map(decode).collect()
}

#[test]
fn a_refusal_gets_the_code_that_the_requests_version_has_for_it() {
    let cases = [
        (Refusal::PoolEmpty(Family::V4), [199, 211]),
        (Refusal::ImsiNotAllowed, [200, 222]),
        (Refusal::Denied(crate::aaa::AuthFailure::Rejected(None), None), [209, 209]),
        (Refusal::Tft(TftError::FilterSyntax("")), [200, 218]),
    ];
    for (refusal, codes) in cases {
        for (version, port) in [(0, Port::V0), (1, Port::Control)] {
            let (now, (mut gtp, mut sessions, mut admission)) = (Instant::now(), front_end());
            let mut mbms = crate::mbms::Mbms::new(RestartCounter(7), rng());
            let payload = Requests::new([192, 0, 2, 2]).create_request(version, 1, IPV4).encode();
            let datagram = Datagram { port, peer: (PEER.address, port.number()).into(), payload };
            assert_eq!(
                gtp.handle_datagram(now, &mut sessions, (&mut admission, &mut mbms), &datagram),
                None
            );
            let id = gtp.creates.only();
            // A retransmission of a pending request gets no response of its own, and a later one the same octets.
            gtp.handle_outcome(now, &mut sessions, id, Outcome::Pending);
            assert_eq!(
                gtp.handle_datagram(now, &mut sessions, (&mut admission, &mut mbms), &datagram),
                None
            );
            gtp.handle_outcome(now, &mut sessions, id, Outcome::Refused(refusal.clone()));
            let again = gtp
                .handle_datagram(now, &mut sessions, (&mut admission, &mut mbms), &datagram)
                .unwrap();
            let responses = sent(&mut sessions);
            assert_eq!(responses, [lab::Message::decode(&again.payload)]);
            assert_eq!(
                responses[0].get(ie::CAUSE),
                Some(&[codes[usize::from(version)]][..]),
                "{refusal}"
            );
        }
    }
}

#[test]
fn a_deactivation_becomes_the_delete_of_the_sessions_protocol() {
    const DELETE_AA: u8 = 24;
    let (now, (mut gtp, mut sessions, _)) = (Instant::now(), front_end());
    for (protocol, is_anonymous) in [
        (ControlProtocol::GtpV1, true),
        (ControlProtocol::GtpV0, false),
        (ControlProtocol::GtpV0, true),
    ] {
        let (peer, identity) =
            (ControlEndpoint { protocol, ..PEER }, MobileIdentity { is_anonymous, ..identity(1) });
        gtp.handle_event(
            now,
            &mut sessions,
            &Event::Deactivate(Deactivation {
                peer,
                identity,
                nsapi: Nsapi::from_octet(5),
                teardown: true,
            }),
        );
    }
    let sent: Vec<_> =
        sent(&mut sessions).iter().map(|message| (message.version, message.kind)).collect();
    assert_eq!(sent, [(1, lab::DELETE), (0, lab::DELETE), (0, DELETE_AA)]);
}

#[test]
fn a_fault_has_the_same_code_by_way_of_the_cores_causes_as_the_codec_gives_it() {
    use TftError::*;
    let faults = [Fault::WrongLength, Fault::BrokenExtension, Fault::UnknownExtension]
        .map(|fault| (Refusal::from(fault), fault.cause()));
    let errors =
        [OperationSemantics(""), OperationSyntax(""), FilterSemantics(""), FilterSyntax("")]
            .map(|error| (error.into(), error.cause()));
    for (refusal, code) in faults.into_iter().chain(errors) {
        assert_eq!(super::cause::code(refusal.cause()), code, "{refusal:?}");
    }
}
