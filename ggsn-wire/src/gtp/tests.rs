//! The codec against the lab's own encoder, which shares no code with it.

use ggsn_common::ids::{Teid, Tid, TunnelId};
use ggsn_tests::{
    gtp as lab,
    gtp::{ie, octets},
};
use proptest::{collection::vec, prelude::*};

use super::*;
use crate::pdp::EndUserAddress;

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

    #[test]
    fn a_request_that_is_cut_short_is_never_taken(version in 0..2u8, len in 0..70usize) {
        let octets = &create(version).encode()[..len];
        let version = if version == 0 { Version::V0 } else { Version::V1 };
        prop_assert!(Message::decode(octets, version).map_or(true, |m| Request::new(m, [192, 0, 2, 2].into()).create().is_err()));
    }
}
