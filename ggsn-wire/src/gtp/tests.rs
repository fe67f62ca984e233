//! The codec against literal messages, and against the lab's encoder, which shares no code with it.

use ggsn_common::ids::{Teid, Tid, TunnelId};
use ggsn_tests::{
    gtp as lab,
    gtp::{ie, octets},
};
use proptest::{collection::vec, prelude::*};

use super::*;
use crate::{
    pdp::{ChargingId, EndUserAddress},
    qos::QosProfile,
};

fn create(version: u8) -> lab::Message {
    ggsn_tests::sgsn::Requests::new([192, 0, 2, 2]).create_request(version, 1, 0x21)
}

fn decode(octets: &[u8]) -> Result<(Create, Activation), Fault> {
    let version = if octets[0] >> 5 == 0 { Version::V0 } else { Version::V1 };
    Request::new(Message::decode(octets, version).unwrap(), [192, 0, 2, 2].into()).create()
}

#[test]
fn both_versions_decode_to_one_request() {
    let [v0, v1] = [0, 1].map(|version| decode(&create(version).encode()).unwrap());
    for (request, activation) in [&v0, &v1] {
        let Activation::Primary(primary) = activation else { panic!() };
        assert_eq!(
            (primary.imsi.to_string(), request.nsapi.value()),
            ("001010000000001".into(), 5)
        );
        assert_eq!(primary.msisdn.unwrap().to_string(), "15550000001");
        assert_eq!(primary.apn.to_string(), "internet");
        assert_eq!(request.sgsn.data_tunnel_id.value(), 0x102);
        assert_eq!(request.sgsn.user_address.to_string(), "192.0.2.2");
    }
    assert_eq!(v0.0.qos.encode(Version::V0), v1.0.qos.encode(Version::V0));
}

#[test]
fn faults_rank_as_the_standards_say() {
    let swapped = |mut message: lab::Message| {
        message.elements.swap(1, 2);
        message
    };
    let bad_address = |message: lab::Message| message.with(ie::END_USER_ADDRESS, [0xf1, 0x21, 1]);
    for version in [0, 1] {
        let good = create(version);
        let cause =
            |message: lab::Message| decode(&message.encode()).map(drop).map_err(|f| f.cause().0);
        assert_eq!(cause(swapped(bad_address(good.clone()).without(ie::DATA))), Err(202));
        assert_eq!(cause(swapped(bad_address(good.clone()))), Err(201));
        assert_eq!(cause(swapped(good.clone())), Ok(()));
        assert_eq!(cause(good.clone().with(ie::GSN_ADDRESS, [192, 0, 2, 2])), Err(202));
        assert_eq!(cause(good.clone().and(100, [0])), Err(193));
        // Unknown with a length, unexpected, repeated, and optional but wrong.
        let tolerated =
            good.and(230, [1, 2]).and(4, [0; 4]).and(ie::APN, [9]).with(ie::MSISDN, [0x91; 40]);
        assert_eq!(cause(tolerated), Ok(()));
    }
    let long = [create(1).encode(), vec![0, 1]].concat();
    assert_eq!(decode(&long), Err(Fault::WrongLength));
    let cut = lab::Message { payload: octets("89 0009 00"), ..create(1) };
    assert_eq!(decode(&cut.encode()), Err(Fault::Truncated(Ie::TFT)));
}

#[test]
fn a_request_that_is_cut_at_any_octet_names_what_it_lacks() {
    // Each element in its order, and what is missing if the message ends just before it.
    let v0 = [
        (Ie::QOS_V0, Some(Ie::DATA_TUNNEL_ID)),
        (Ie::RECOVERY, Some(Ie::DATA_TUNNEL_ID)),
        (Ie::SELECTION_MODE, Some(Ie::DATA_TUNNEL_ID)),
        (Ie::DATA_TUNNEL_ID, Some(Ie::DATA_TUNNEL_ID)),
        (Ie::CONTROL_TUNNEL_ID, Some(Ie::CONTROL_TUNNEL_ID)),
        (Ie::END_USER_ADDRESS, Some(Ie::GSN_ADDRESS)),
        (Ie::APN, Some(Ie::GSN_ADDRESS)),
        (Ie::GSN_ADDRESS, Some(Ie::GSN_ADDRESS)),
        (Ie::GSN_ADDRESS, Some(Ie::GSN_ADDRESS)),
        (Ie::MSISDN, None),
    ];
    let v1 = [
        (Ie::IMSI, Some(Ie::DATA_TUNNEL_ID)),
        (Ie::RECOVERY, Some(Ie::DATA_TUNNEL_ID)),
        (Ie::SELECTION_MODE, Some(Ie::DATA_TUNNEL_ID)),
        (Ie::DATA_TUNNEL_ID, Some(Ie::DATA_TUNNEL_ID)),
        (Ie::CONTROL_TUNNEL_ID, Some(Ie::NSAPI)),
        (Ie::NSAPI, Some(Ie::NSAPI)),
        (Ie::END_USER_ADDRESS, Some(Ie::GSN_ADDRESS)),
        (Ie::APN, Some(Ie::GSN_ADDRESS)),
        (Ie::GSN_ADDRESS, Some(Ie::GSN_ADDRESS)),
        (Ie::GSN_ADDRESS, Some(Ie::GSN_ADDRESS)),
        (Ie::MSISDN, Some(Ie::QOS_V1)),
        (Ie::QOS_V1, Some(Ie::QOS_V1)),
        (Ie::COMMON_FLAGS, None),
    ];
    for (version, header_len, table) in [(0, 20, &v0[..]), (1, 12, &v1[..])] {
        let request = create(version);
        let body = &request.encode()[header_len..];
        let mut expected = Vec::new();
        for (&(ie, missing), (kind, value)) in table.iter().zip(&request.elements) {
            assert_eq!(ie, Ie(*kind));
            let after_type = value.len() + if *kind < 128 { 0 } else { 2 };
            expected.push(missing.map(Fault::Missing));
            expected.extend(vec![Some(Fault::Truncated(ie)); after_type]);
        }
        assert_eq!(expected.len(), body.len());
        for (len, fault) in expected.into_iter().enumerate() {
            // The lab's encoder gives the header the length of the shortened body.
            let cut = lab::Message {
                elements: Vec::new(),
                payload: body[..len].into(),
                ..request.clone()
            };
            assert_eq!(decode(&cut.encode()).err(), fault, "GTPv{version}, {len} octets");
        }
    }
}

#[test]
fn a_datagram_that_is_shorter_than_its_header_says_is_refused() {
    for (version, header_len) in [(Version::V0, 20), (Version::V1, 12)] {
        let whole = create(version as u8).encode();
        for len in 0..header_len {
            assert_eq!(Message::decode(&whole[..len], version).err(), Some(HeaderError::TooShort));
        }
        for len in header_len..whole.len() {
            assert_eq!(decode(&whole[..len]), Err(Fault::WrongLength));
        }
    }
}

#[test]
fn gtp_prime_and_other_versions_are_told_apart() {
    let error = |wire, version| Message::decode(&octets(wire), version).err();
    let other_version = Some(HeaderError::OtherVersion(MessageType::ECHO_REQUEST));
    assert_eq!(error("40 01 0004 000001 00", Version::V1), other_version);
    assert_eq!(error("32 01 0004 00000000 0001 0000", Version::V0), other_version);
    assert_eq!(error("0f 01 0000 0001 0000", Version::V0), Some(HeaderError::NotGtp));
}

#[test]
fn a_create_response_is_emitted_in_both_versions() {
    let v0 = "1e 11 002c 0007 0009 ffffffff 0001010000000051
        0180 060b921f 08fe 0e03 100001 110002 7f00000004
        800006 f121 0a000002 850004 c0000201 850004 c0000203";
    let v1 = "32 11 0037 00000009 0007 0000
        0180 08fe 0e03 1000000001 1100000002 7f00000004
        800006 f121 0a000002 850004 c0000201 850004 c0000203 870004 020b921f";
    for (version, wire) in [(Version::V0, v0), (Version::V1, v1)] {
        let grant = Grant {
            control_address: [192, 0, 2, 1].into(),
            control_tunnel_id: Some(TunnelId::new(version, 2)),
            user_address: [192, 0, 2, 3].into(),
            alternative_addresses: None,
            data_tunnel_id: TunnelId::new(version, 1),
            charging_id: ChargingId(4),
            qos: QosProfile::decode(&octets("020b921f"), Version::V1).unwrap(),
        };
        let response = Response {
            recovery: Some(RestartCounter(3)),
            reordering_required: Some(false),
            grant: Some(grant),
            address: EndUserAddress::decode(&octets("f121 0a000002")),
            ..Response::with_cause(Cause::ACCEPTED)
        };
        let header = Header {
            kind: MessageType::CREATE_REQUEST.response(),
            sequence: 7,
            tunnel_id: TunnelId::new(version, 9),
            tid: Tid(0x0001_0100_0000_0051),
        };
        assert_eq!(response.encode(header), octets(wire));
    }
}

#[test]
fn an_error_indication_is_emitted_and_parsed() {
    let wire = octets("32 1a 0010 00000000 0000 0000 1000000009 850004 c0000201");
    let own = [192, 0, 2, 1].into();
    assert_eq!(Outgoing::ErrorIndication { teid: Teid(9), own }.encode_notice(Version::V1), wire);
    let decode = |wire: &[u8]| Incoming::decode(&Message::decode(wire, Version::V1).unwrap());
    let incoming = decode(&wire).unwrap();
    assert_eq!(
        (incoming.data_tunnel_id, incoming.address),
        (Some(TunnelId::V1(Teid(9))), Some(own))
    );
    assert_eq!(
        decode(&octets("32 1a 0004 00000000 0000 0000")),
        Err(Fault::Missing(Ie::DATA_TUNNEL_ID))
    );
}

#[test]
fn extension_headers_are_skipped_or_refused() {
    let body = &create(1).encode()[12..];
    let with = |extensions| lab::v1(0x36, lab::CREATE, 0, &[&octets(extensions), body].concat());
    assert!(decode(&with("0001 00 01  01 ffff 02  01 ffff 00")).is_ok());
    assert_eq!(decode(&with("0001 00 01  00 ffff 00")), Err(Fault::BrokenExtension));
    let unknown = with("0001 00 ee  01 ffff 00");
    assert_eq!(decode(&unknown), Err(Fault::UnknownExtension));
    let request =
        Request::new(Message::decode(&unknown, Version::V1).unwrap(), [192, 0, 2, 2].into());
    assert_eq!(request.control_tunnel_id(), Some(TunnelId::V1(Teid(0x103))));
}

#[test]
fn end_user_addresses_have_the_lengths_of_their_type() {
    let decoded = |text: &str| {
        EndUserAddress::decode(&octets(text)).map(|address| hex::encode(address.encode()))
    };
    let ipv6 = "20010db8000000000000000000000001";
    for same in [
        "f121",
        "f1210a000001",
        "f18d0a000001",
        &format!("f18d{ipv6}"),
        &format!("f18d0a000001{ipv6}"),
        "f001",
    ] {
        assert_eq!(decoded(same).as_deref(), Some(same));
    }
    assert_eq!(decoded("012100000000").as_deref(), Some("f121"));
    for wrong in ["f1", "f1570a000001", &format!("f121{ipv6}")] {
        assert_eq!(decoded(wrong), None);
    }
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    #[test]
    fn headers_survive_a_round_trip(v0: bool, kind: u8, sequence: u16, tunnel_id: u32, tid: u64, body in vec(any::<u8>(), 0..50)) {
        let version = if v0 { Version::V0 } else { Version::V1 };
        let (tunnel_id, tid) = (TunnelId::new(version, tunnel_id), Tid(if v0 { tid } else { 0 }));
        let header = Header { kind: MessageType(kind), sequence, tunnel_id, tid };
        let encoded = header.encode(&body);
        let message = Message::decode(&encoded, version).unwrap();
        prop_assert_eq!((message.header, message.body, message.fault), (header, &body[..], None));
    }
}
