use ggsn_common::ids::Version;
use ggsn_config::Config;
use ggsn_wire::qos::{Direction, Qci, QosProfile, TrafficClass};

use super::{Qos, Rates, negotiation::Negotiated};
use crate::testing::{kbit, qos};

fn with_profile(len: usize) -> Qos {
    let octets = hex::decode("020b921f2396fefe7448fefe00fafafafaf6f6f6f6").unwrap();
    QosProfile::decode(&octets[..len], Version::V1).unwrap().into()
}

fn negotiate(settings: &str, limits: Rates, asked: Qos) -> Negotiated {
    Negotiated::new(&Config::example(settings).apns[0], limits, asked, true)
}

#[test]
fn a_limit_is_policed_exactly_and_granted_as_the_profile_can_say_it() {
    let limits = [kbit(575), None];
    let [plain, signalled] = [qos(), with_profile(21)].map(|asked| negotiate("", limits, asked));
    assert_eq!(
        (plain.policed[0], plain.granted.maximum(Direction::Uplink)),
        (kbit(575), kbit(575))
    );
    assert_eq!(
        (signalled.policed[0], signalled.granted.maximum(Direction::Uplink)),
        (kbit(575), kbit(568))
    );
    assert_eq!(signalled.granted.guaranteed(Direction::Uplink), kbit(568));
    assert_eq!(signalled.granted.maximum(Direction::Downlink), kbit(10_000_000));
}

#[test]
fn a_lowered_class_has_no_reserved_value() {
    let mut qos = with_profile(12);
    qos.limit_traffic_class(TrafficClass::Interactive);
    assert_eq!(hex::encode(qos.profile().encode(Version::V1)), "020b921f6396fefe7449fefe");
    let lowered =
        negotiate("qos.max-traffic-class = 'background'", [kbit(100); 2], with_profile(4));
    assert_eq!(hex::encode(lowered.granted.profile().encode(Version::V0)), "23421f");
}

#[test]
fn each_qci_is_read_back_from_the_values_and_from_a_profile_that_is_made_of_them() {
    // Without speech, the two real-time classes have the even numbers.
    for qci in [2, 4, 6, 7, 8, 9].map(|number| Qci::new(number).unwrap()) {
        let mut qos = qos();
        qos.set_qci(qci);
        assert_eq!([qos.qci(), Qos::from(qos.profile().into_owned()).qci()], [qci; 2]);
    }
}

#[test]
fn a_peer_can_only_lower_a_proposal() {
    let (proposed, mut granted) = (qos(), with_profile(21));
    granted.set_maximum([kbit(64), None]);
    granted.limit_to(&proposed);
    assert_eq!(
        (granted.rates_below(&proposed), granted.traffic_class()),
        ([kbit(64), None], proposed.traffic_class())
    );
    assert_eq!(granted.maximum(Direction::Downlink), kbit(10_000));
}

#[test]
fn a_qci_takes_the_place_of_a_subscribed_class_or_priority_that_comes_to_the_same() {
    for (asked, qci, granted) in [
        ("0223921f0396fefe7448fefe", 9, "0223921f8396fefe7448fefe"),
        ("020b921f6396fefe7448fefe", 8, "020b921f6396fefe744bfefe"),
    ] {
        let mut qos =
            Qos::from(QosProfile::decode(&hex::decode(asked).unwrap(), Version::V1).unwrap());
        qos.set_qci(Qci::new(qci).unwrap());
        assert_eq!(hex::encode(qos.profile().encode(Version::V1)), granted);
    }
}
