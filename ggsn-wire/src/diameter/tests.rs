use ggsn_tests::gtp::octets;
use proptest::{collection::vec, prelude::*};

use super::{avps::MAX_DEPTH, *};

/// A CCA of Gx with a Session-Id that needs padding, a Result-Code and a vendor's AVP.
const ANSWER: &str = "01 00003c 40 000110 01000016 00000001 00000002
        00000107 40 00000b 613b31 00
        0000010c 40 00000c 000007d1
        00000404 c0 000010 000028af 00000009";

#[test]
fn an_answer_is_parsed_and_emitted() {
    let message = Message {
        flags: flag::PROXIABLE,
        command: Command::CREDIT_CONTROL,
        application: Application::GX,
        hop_by_hop: 1,
        end_to_end: 2,
        avps: Avps::of(SESSION_ID, "a;1")
            .with_integer(RESULT_CODE, 2001)
            .with_integer(QOS_CLASS, 9),
    };
    assert_eq!(message.encode(), octets(ANSWER));
    assert_eq!((message.name(), message.result()), ("CCA".into(), Some(ResultCode::SUCCESS)));
    assert_eq!(Message::decode(&octets(ANSWER)), Ok(message));
}

#[test]
fn a_message_of_the_wrong_length_or_version_is_refused() {
    let wire = octets(ANSWER);
    for len in 0..wire.len() {
        let error = if len < 20 { Error::Truncated } else { Error::Length(60) };
        assert_eq!(Message::decode(&wire[..len]), Err(error));
    }
    assert_eq!(Message::decode(&[&wire[..], &[0; 4]].concat()), Err(Error::Length(60)));
    assert_eq!(length([2, 0, 0, 20]), Err(Error::Version(2)));
    assert_eq!(length([1, 0, 0, 19]), Err(Error::Length(19)));
    assert_eq!(length([1, 0, 0xfd, 0xe8]), Ok(65_000));
    assert_eq!(length([1, 0, 0xfd, 0xe9]), Err(Error::Length(65_001)));
}

#[test]
fn an_unknown_avp_counts_only_if_it_is_mandatory_at_any_depth() {
    let unknown = Code { vendor: 9, number: 7 };
    for (flags, expected) in [("80", Ok(())), ("c0", Err(AvpError::Unknown(unknown)))] {
        let avp = Avps(octets(&format!("00000007 {flags}00000d 00000009 01000000")));
        assert_eq!(avp.check(), expected);
        assert_eq!(Avps::of(RULE_INSTALL, Avps::of(RULE_DEFINITION, &avp)).check(), expected);
    }
    let nested =
        |depth| (0..depth).fold(Avps::default(), |inner, _| Avps::of(RULE_INSTALL, inner)).check();
    assert_eq!([nested(MAX_DEPTH), nested(MAX_DEPTH + 1)], [Ok(()), Err(AvpError::Depth)]);
    for broken in ["00000001 40000007", "00000001 40000009", "00000001 c0000008 00000000", "00"] {
        assert_eq!(Avps(octets(broken)).check(), Err(AvpError::Length), "{broken}");
    }
}

#[test]
fn only_the_proofs_are_masked() {
    let message = |password: &str| {
        let chap = Avps::of(CHAP_IDENT, "i").with(CHAP_RESPONSE, password);
        let avps = Avps::of(USER_NAME, "name").with(USER_PASSWORD, password).with(CHAP_AUTH, chap);
        Message::request(Command::AA, Application::NASREQ, avps).encode()
    };
    let mut masked = message("abc");
    mask_passwords(&mut masked);
    assert_eq!(masked, message("***"));
}

#[test]
fn a_flow_description_has_a_filter_for_each_pair_of_ports() {
    let read = |rule| {
        let filters = flow::parse(rule)?.filters;
        Ok(filters.iter().map(flow::format).collect::<Vec<_>>().join("; "))
    };
    for (rule, expected) in [
        ("permit out ip from any to any", "permit out ip from any to assigned"),
        ("permit out icmp from any to any", "permit out 1 from any to assigned"),
        (
            "permit in udp from 10.45.0.2 5060 to 192.0.2.77/24",
            "permit out 17 from 192.0.2.0/24 to 10.45.0.2/32 5060",
        ),
        (
            "permit out 6 from ::/0 80,8000-8080 to assigned",
            "permit out 6 from ::/0 80 to assigned; permit out 6 from ::/0 8000-8080 to assigned",
        ),
    ] {
        assert_eq!(read(rule), Ok(expected.to_owned()));
    }
    for (rule, error) in [
        ("", flow::Error::Syntax),
        ("deny out ip from any to any", flow::Error::Syntax),
        ("permit out ip from any", flow::Error::Syntax),
        ("permit out 256 from any to any", flow::Error::Protocol),
        ("permit out ip from !10.0.0.1 to any", flow::Error::Endpoint),
        ("permit out 6 from any to any 80 established", flow::Error::Endpoint),
        ("permit out 6 from to any", flow::Error::Endpoint),
        ("permit out 6 from any 65536 to any", flow::Error::Endpoint),
        ("permit out 6 from any 1,2,3,4,5,6,7,8,9 to any", flow::Error::Endpoint),
    ] {
        assert_eq!(read(rule), Err(error), "{rule}");
    }
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    #[test]
    fn a_message_survives_a_round_trip(list in vec((0..2u32, 1..27u32, vec(any::<u8>(), 0..9)), 0..9), hop_by_hop: u32) {
        let list: Vec<_> = list.into_iter().map(|(vendor, number, value)| (Code { vendor: vendor * TGPP, number }, value)).collect();
        let avps = list.iter().fold(Avps::default(), |avps, (code, value)| avps.with(*code, value));
        let message = Message { hop_by_hop, ..Message::request(Command::AA, Application::GX, avps) };
        let decoded = Message::decode(&message.encode()).unwrap();
        prop_assert_eq!(decoded.avps.iter().map(|avp| (avp.code, avp.value.to_vec())).collect::<Vec<_>>(), list);
        prop_assert_eq!((decoded.avps.check(), decoded), (Ok(()), message));
    }
}
