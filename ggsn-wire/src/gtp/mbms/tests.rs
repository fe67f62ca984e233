use ggsn_common::ids::{Teid, Tid, TunnelId, Version};
use ggsn_tests::gtp::octets;
use proptest::{collection::vec, prelude::*, sample::Index};

use super::*;
use crate::{
    gtp::{self, Fault, Ie, Incoming, Message},
    qos::QosProfile,
};

fn message(kind: u8, body: &str) -> Vec<u8> {
    let body = octets(body);
    [&[0x32, kind, 0, body.len() as u8 + 4, 0, 0, 0, 0, 0, 7, 0, 0], &body[..]].concat()
}

fn request(kind: u8, body: &str) -> Result<Request, Fault> {
    let octets = message(kind, body);
    gtp::Request::new(Message::decode(&octets, Version::V1).unwrap(), [192, 0, 2, 2].into()).mbms()
}

fn service() -> Service {
    Service { apn: "tv".parse().unwrap(), group: [232, 1, 2, 3].into() }
}

const SERVICE: &str = "80 0006 f121e8010203  83 0003 027476";

#[test]
fn a_create_is_read_and_its_faults_are_named() {
    let create = |area: &str, nsapi: &str| {
        let front = format!("02 00010100000000f1 {area} 0e 05 11 00000101");
        request(
            100,
            &format!("{front} {SERVICE} 85 0004 c0000202 {nsapi} a9 0008 0000010002000001"),
        )
    };
    let Ok(Request::Create { context, service: named, imsi, .. }) =
        create("03 00f110123456", "a7 0001 81")
    else {
        panic!()
    };
    assert_eq!((named, imsi), (service(), "001010000000001".parse().ok()));
    assert_eq!((context.nsapi, context.teid), (EnhancedNsapi(129), Some(Teid(0x101))));
    assert_eq!(context.routeing_area.text().unwrap(), "00101123456");
    assert!(context.trace.unwrap().is_activation());

    assert_eq!(create("", "a7 0001 81"), Err(Fault::Missing(Ie::ROUTEING_AREA)));
    assert_eq!(create("03 0af110123456", "a7 0001 81"), Err(Fault::Incorrect(Ie::ROUTEING_AREA)));
    assert_eq!(create("03 00f110123456", "a7 0001 05"), Err(Fault::Incorrect(Ie::ENHANCED_NSAPI)));
    assert_eq!(
        request(114, "80 0002 f121  83 0003 027476"),
        Err(Fault::Incorrect(Ie::END_USER_ADDRESS))
    );
}

#[test]
fn a_registration_gives_the_address_of_the_senders_ip_version() {
    let addresses = "85 0010 20010db8000000000000000000000002  85 0004 c0000203";
    assert_eq!(
        request(112, &format!("{SERVICE} {addresses}")),
        Ok(Request::Registration {
            service: service(),
            address: Some([192, 0, 2, 3].into()),
            teid: None
        })
    );
}

#[test]
fn a_broadcast_is_started_with_the_gateways_own_end() {
    let attributes = SessionAttributes {
        tmgi: Tmgi([0, 0, 9, 0x00, 0xf1, 0x10]),
        qos: QosProfile::decode(&octets("020b921f"), Version::V1).unwrap(),
        service_area: ServiceArea(vec![1, 0x203]),
        duration: SessionDuration(86_400 + 3),
        coverage: Coverage::Both,
        is_counted: true,
        identity: Some(4),
        repetition_number: Some(0),
        time_to_data_transfer: 9,
    };
    let start = gtp::Outgoing::Mbms(Box::new(Outgoing::SessionStart {
        service: service(),
        kind: ServiceType::Broadcast,
        attributes,
        recovery: gtp::RestartCounter(5),
        teid: Teid(0x77),
        own: [192, 0, 2, 1].into(),
    }));
    let rest =
        "85 0004 c0000201  87 0004 020b921f  94 0001 0a  9d 0006 00000900f110  a0 0005 0100010203
        a5 0001 04  a6 0001 02  a8 0003 000181  aa 0001 00  ab 0001 09";
    assert_eq!(
        start.encode(TunnelId::V1(Teid(0)), Tid(0), 7),
        message(116, &format!("0e 05 11 00000077 {SERVICE} {rest}"))
    );
}

#[test]
fn the_response_to_a_start_has_its_addresses_in_order() {
    let octets = message(117, "01 80 10 00000005 11 00000006 85 0004 c0000202 85 0004 c0000203");
    let response = Incoming::decode(&Message::decode(&octets, Version::V1).unwrap()).unwrap();
    assert_eq!(response.control_tunnel_id, Some(TunnelId::V1(Teid(6))));
    assert_eq!(response.addresses, [[192, 0, 2, 2], [192, 0, 2, 3]].map(std::net::IpAddr::from));
}

#[test]
fn a_duration_has_at_most_18_days_and_a_day_of_seconds() {
    assert_eq!(SessionDuration::decode(&[0, 0, 19]), None);
    assert_eq!(SessionDuration::decode(&[0xff, 0xff, 0x80]), None);
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]
    #[test]
    fn durations_and_areas_come_back_as_they_were(
        seconds in 0..=19 * 86_400u32,
        codes in vec(any::<u16>(), 1..=256),
        cut in any::<Index>(),
    ) {
        let (duration, area) = (SessionDuration(seconds), ServiceArea(codes));
        assert_eq!(SessionDuration::decode(&duration.encode()), Some(duration));
        let encoded = area.encode();
        assert_eq!(ServiceArea::decode(&encoded), Some(area));
        assert_eq!(ServiceArea::decode(&encoded[..cut.index(encoded.len())]), None);
    }
}
