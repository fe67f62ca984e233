use ggsn_tests::gtp::octets;
use proptest::{collection::vec, prelude::*};

use super::{kind::Kind, *};

fn answer(attributes: Attributes) -> Packet {
    Packet {
        code: Code::ACCESS_ACCEPT,
        identifier: 7,
        authenticator: Authenticator([9; 16]),
        attributes,
    }
}

/// The digests in the literal packets are made with Python's hashlib and hmac, from this secret.
const SECRET: &str = "sesame";
const REQUEST_AUTHENTICATOR: Authenticator =
    Authenticator([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]);

#[test]
fn requests_are_emitted_with_their_digests() {
    let (secret, authenticator) = (Secret::new(SECRET), REQUEST_AUTHENTICATOR);
    let wire = "01 07 004b 000102030405060708090a0b0c0d0e0f
        5012 e6b0d7f0094a892de3551033a1b6317a
        0103 61
        0222 7f172e7f43257969756fb1a2aeb3c201644d7919ce3140a52722a81b5162f042";
    let mut attributes = Attributes::default();
    attributes.put(kind::USER_NAME, "a");
    attributes.put(
        kind::USER_PASSWORD,
        secret.hide(&Secret::new("a password of two blocks"), authenticator),
    );
    let request = Packet { code: Code::ACCESS_REQUEST, identifier: 7, authenticator, attributes };
    assert_eq!(request.seal(&secret), octets(wire));

    let wire = "04 08 001a b93a0a0100cc96f832dc5d67f21b900b 2806 00000001";
    let (mut attributes, authenticator) = (Attributes::default(), Authenticator::default());
    attributes.put_integer(kind::ACCT_STATUS_TYPE, 1);
    let request =
        Packet { code: Code::ACCOUNTING_REQUEST, identifier: 8, authenticator, attributes };
    assert_eq!(request.seal(&secret), octets(wire));
}

#[test]
fn an_access_accept_is_parsed_and_verified() {
    let wire = "02 07 002c 5bef56d543e56af6ea044c4ae5002bcf
        5012 a4a763166fac68895388f5ceb9bcb809
        0806 0a000002";
    let packet = Packet::decode(&[octets(wire), b"padding".into()].concat()).unwrap();
    assert_eq!((packet.code, packet.identifier), (Code::ACCESS_ACCEPT, 7));
    assert_eq!(packet.attributes.get(kind::FRAMED_IP_ADDRESS), Some(&[10, 0, 0, 2][..]));
    let verify = |secret| packet.verify(&Secret::new(secret), REQUEST_AUTHENTICATOR, true);
    assert_eq!([SECRET, "other"].map(verify), [Ok(()), Err(VerifyError::WrongAuthenticator)]);
}

#[test]
fn a_malformed_packet_is_refused() {
    let packet = |len: u16, attributes: &[u8]| {
        [&[2, 7][..], &len.to_be_bytes(), &[0; 16], attributes].concat()
    };
    for (wire, error) in [
        (packet(20, &[])[..19].to_vec(), Error::Truncated),
        (packet(19, &[]), Error::Length(19)),
        (packet(21, &[]), Error::Length(21)),
        (packet(4098, &[2; 4078]), Error::Length(4098)),
        (packet(21, &[1]), Error::AttributeLength),
        (packet(22, &[1, 1]), Error::AttributeLength),
        (packet(22, &[1, 3, b'a']), Error::AttributeLength),
    ] {
        assert_eq!(Packet::decode(&wire), Err(error));
    }
    assert_eq!(Packet::decode(&packet(4096, &[2; 4076])).unwrap().attributes.iter().count(), 2038);
}

#[test]
fn only_the_passwords_are_masked() {
    let packet = |attributes| [vec![2; 20], octets(attributes)].concat();
    let mut wire = packet("0103 61 0204 6162 0303 61 4503 61 1203 61 0209 6162");
    mask_passwords(&mut wire);
    assert_eq!(wire, packet("0103 61 0204 2a2a 0303 2a 4503 2a 1203 61 0209 2a2a"));
}

#[test]
fn one_vendor_attribute_may_hold_several_and_an_odd_one_stays_whole() {
    let octets = hex::decode("1a0c000028af0a0335130301 1a07000001ad09".replace(' ', "")).unwrap();
    let attributes = Attributes::decode(&octets).unwrap();
    let kinds: Vec<_> = attributes.iter().map(|(kind, _)| kind).collect();
    assert_eq!(kinds, [kind::NSAPI, kind::TEARDOWN_INDICATOR, kind::VENDOR_SPECIFIC]);
}

#[test]
fn an_answer_without_message_authenticator_passes_only_if_that_is_allowed() {
    let (secret, packet) = (Secret::new("s"), answer(Attributes::default()));
    let authenticator = Authenticator(secret.digest(&packet.encode(packet.authenticator, &[])));
    let verify = |required| {
        Packet { authenticator, ..packet.clone() }.verify(&secret, packet.authenticator, required)
    };
    assert_eq!([true, false].map(verify), [Err(VerifyError::NoMessageAuthenticator), Ok(())]);
}

#[test]
fn a_wrong_message_authenticator_fails_under_a_right_response_authenticator() {
    for len in [1, 16, 17] {
        let mut attributes = Attributes::default();
        attributes.put(kind::MESSAGE_AUTHENTICATOR, vec![1; len]);
        let (secret, packet) = (Secret::new("s"), answer(attributes));
        let authenticator = Authenticator(secret.digest(&packet.encode(packet.authenticator, &[])));
        let forged = Packet { authenticator, ..packet.clone() };
        assert_eq!(
            forged.verify(&secret, packet.authenticator, false),
            Err(VerifyError::WrongAuthenticator)
        );
    }
}

proptest! {
    #![proptest_config(ggsn_tests::seeded())]

    #[test]
    fn a_sealed_packet_keeps_its_attributes_and_no_bit_of_it_can_change(
        list in vec((0..2u32, 30..70u8, vec(any::<u8>(), 1..=246)), 0..8),
        bit in any::<prop::sample::Index>(),
    ) {
        let (mut attributes, secret) = (Attributes::default(), Secret::new("s"));
        let list: Vec<_> = list.iter().map(|(vendor, number, value)| (Kind { vendor: *vendor, number: *number }, &value[..])).collect();
        list.iter().for_each(|(kind, value)| attributes.put(*kind, value));
        let mut octets = answer(attributes).seal(&secret);
        let packet = Packet::decode(&octets).unwrap();
        prop_assert_eq!(packet.attributes.iter().skip(1).collect::<Vec<_>>(), list);
        prop_assert_eq!(packet.verify(&secret, Authenticator([9; 16]), true), Ok(()));

        let bit = bit.index(octets.len() * 8);
        octets[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(Packet::decode(&octets).ok().is_none_or(|p| p.verify(&secret, Authenticator([9; 16]), false).is_err()));
    }

    #[test]
    fn no_octets_are_believed(body in vec(prop_oneof![0..8u8, Just(26), Just(80), any::<u8>()], 0..40)) {
        let octets = [&[2, 0, 0, 20 + body.len() as u8][..], &[0; 16], &body].concat();
        if let Ok(packet) = Packet::decode(&octets) {
            prop_assert!(packet.attributes.iter().all(|(_, value)| value.len() < body.len()));
            prop_assert!(packet.verify(&Secret::new("s"), Authenticator::default(), false).is_err());
        }
    }
}
