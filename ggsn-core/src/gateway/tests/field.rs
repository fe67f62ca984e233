//! Requests in the forms that real SGSNs and modems send.

use ggsn_tests::{
    gtp::{self, ie, octets},
    sgsn::IPV4,
};
use ggsn_wire::pco::Pco;

use super::*;

const DNS_BOTH: &str = "802110 01000010 810600000000 830600000000";

/// Elements to set, each in hexadecimal.
type Form<'a> = &'a [(u8, &'a str)];

#[test]
fn each_form_is_accepted_and_its_options_are_answered() {
    let pap_and_empty = format!("80 c0230b 0104000b 036d6532 026f6b {DNS_BOTH} 000d00 000500");
    let chap = format!(
        "80 c2231b 0103001b 10 000102030405060708090a0b0c0d0e0f 6e6f64652d61 \
            c22319 02030019 10 0f0e0d0c0b0a09080706050403020100 75736572 {DNS_BOTH}"
    );
    let empty_password = format!("80 c02308 01020008 026964 00 {DNS_BOTH} 000d00 001000");
    let forms: [(&str, u8, &str, Form, &[u16]); 5] = [
        (
            "IPCP for an address and DNS; 11 octets of QoS; a Private Extension",
            1,
            "internet",
            &[
                (3, "99f907 fffe ff"),
                (ie::PCO, "80 802116 01020016 030600000000 810600000000 830600000000"),
                (ie::QOS, "02 1b521f 738c 4848 744b 4848"),
                (151, "02"),
                (153, "4001"),
                (255, "0123 0a0b0c"),
            ],
            &[0x8021, 0x8021],
        ),
        (
            "GTPv0; PAP, IPCP and empty containers; a space in the APN",
            0,
            "two words.example",
            &[(ie::PCO, &pap_and_empty)],
            &[0xc023, 0x8021, 0x8021, 0x000d],
        ),
        (
            "CHAP; an operator identifier and a doubled .gprs",
            1,
            "internet.mnc070.mcc999.gprs.gprs",
            &[
                (ie::PCO, &chap),
                (ie::QOS, "03 0a921f 7396 d2fe 2201 ffff 00 2a 00"),
                (154, "5321436587092143"),
            ],
            &[0xc223, 0x8021, 0x8021],
        ),
        (
            "14 octets of QoS; routeing area, location, time zone, IMEISV; a filler octet in the MSISDN",
            1,
            "internet",
            &[
                (3, "99f907 fffe ff"),
                (ie::MSISDN, "91 5155000010 ff"),
                (ie::QOS, "02 1b921f 7396 fefe 742b 2040 00 4c 00"),
                (151, "01"),
                (152, "01 99f907 0007 0009"),
                (153, "2100"),
                (154, "5321436587092143"),
            ],
            &[],
        ),
        (
            "PAP with an empty password; a three-digit MNC; letters in the MSISDN; the link MTU",
            1,
            "internet",
            &[
                (3, "999921 fffe ff"),
                (ie::PCO, &empty_password),
                (ie::MSISDN, "91 ba0c5500f1"),
                (ie::QOS, "01 23911f 7396 fefe 9305 ffff 00"),
                (ie::COMMON_FLAGS, "20"),
            ],
            &[0xc023, 0x8021, 0x8021, 0x000d, 0x0010],
        ),
    ];

    let more = "dns = '198.51.100.53'\n[[apn]]\nname = 'two words.example'\nipv4-pool = '10.4.0.0/24'\ndns = '198.51.100.53'";
    let mut bench = Bench::new("", more);
    for (description, version, apn, elements, answered) in forms {
        let request = bench.sgsn.create_request(version, 1, IPV4).with(ie::APN, gtp::apn(apn));
        // The SGSN has another address for user traffic.
        let request =
            request.with(ie::GSN_ADDRESS, [192, 0, 2, 2]).and(ie::GSN_ADDRESS, [192, 0, 2, 3]);
        let request = elements
            .iter()
            .fold(request, |request, (kind, value)| request.with(*kind, octets(value)));
        let response = bench.request(&request);
        assert_eq!(
            (response.cause(), response.get(ie::QOS)),
            (128, request.get(ie::QOS)),
            "{description}"
        );
        let containers = Pco::decode(response.get(ie::PCO).unwrap_or_default()).0;
        assert_eq!(
            containers.iter().map(|container| container.id.0).collect::<Vec<_>>(),
            answered,
            "{description}"
        );
    }
}
