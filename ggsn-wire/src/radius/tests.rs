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
