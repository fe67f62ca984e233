use ggsn_tests::{
    gtp::{self, ie, octets},
    sgsn::{IPV4, IPV4V6, IPV6},
};

use super::*;

const SINGLE_FAMILY_APNS: &str = "[[apn]]\nname = 'four'\nipv4-pool = '10.4.0.0/30'\ngateway-address = '10.4.0.1'\n\
                                  [[apn]]\nname = 'six'\nipv6-pool = '2001:db8:6::/64'";

#[test]
fn ipv4v6_is_narrowed_with_the_cause_that_says_why() {
    let mut bench = Bench::new("", SINGLE_FAMILY_APNS);
    for (n, (apn, flags, expected)) in (0..).zip([
        ("internet", 0x80, (128, IPV4V6)),
        ("internet", 0x7f, (130, IPV4)),
        ("four", 0x80, (129, IPV4)),
        ("six", 0x00, (129, IPV6)),
    ]) {
        let request = bench.sgsn.create_request(1, n, IPV4V6);
        let response =
            bench.request(&request.with(ie::APN, gtp::apn(apn)).with(ie::COMMON_FLAGS, [flags]));
        assert_eq!((response.cause(), response.get(ie::END_USER_ADDRESS).unwrap()[1]), expected);
    }
    assert_eq!(bench.create(0, 9, IPV4V6).response.get(ie::END_USER_ADDRESS).unwrap()[1], IPV4);
}

#[test]
fn a_static_address_is_granted_or_refused() {
    let more = "gateway-address = '10.45.0.1'\n[[apn.subscriber]]\nimsi = '001010000000099'\nipv4-address = '10.45.0.2'";
    let mut bench = Bench::new("", more);
    let mut ask = |n, address: &str| {
        let response = bench.request(
            &bench.sgsn.create_request(1, n, IPV4).with(ie::END_USER_ADDRESS, octets(address)),
        );
        response.get(ie::END_USER_ADDRESS).map(hex::encode).ok_or(response.cause())
    };
    let ipv6 = "20010db8004500070000000000000001";
    for granted in ["f1210a2d0003", &format!("f157{ipv6}")] {
        assert_eq!(ask(granted.len() as u32, granted).as_deref(), Ok(granted));
    }
    // The network's, the gateway's, a listed subscriber's, one in use, the broadcast, a stranger.
    for refused in ["0a2d0000", "0a2d0001", "0a2d0002", "0a2d0003", "0a2dffff", "0a2e0001"] {
        assert_eq!(ask(1, &format!("f121{refused}")), Err(220), "{refused}");
    }
    // Half of a pair is not kept.
    assert_eq!(ask(1, &format!("f18d0a2d0004{ipv6}")), Err(220));
    assert_eq!(ask(1, "f121").as_deref(), Ok("f1210a2d0004"));
    assert_eq!(ask(99, "f121").as_deref(), Ok("f1210a2d0002"));
    assert_eq!(ask(2, "f001"), Err(220));
}

#[test]
fn a_new_create_replaces_the_context_even_when_all_is_full() {
    let mut bench = Bench::new("max-contexts = 1", SINGLE_FAMILY_APNS);
    for version in [1, 0, 0, 1, 1] {
        let context = bench
            .activate(&bench.sgsn.create_request(version, 1, IPV4).with(ie::APN, gtp::apn("four")));
        assert_eq!(context.v4().to_string(), "10.4.0.2");
        assert_eq!(bench.installed.len(), 1);
    }
    assert_eq!(bench.request(&bench.sgsn.create_request(1, 2, IPV4)).cause(), 199);
}

#[test]
fn a_gtpv0_context_keeps_its_address_when_it_is_created_again() {
    let mut bench = Bench::new("", "");
    assert_eq!(bench.create(0, 1, IPV4).ipv4, bench.create(0, 1, IPV4).ipv4);
}

#[test]
fn any_nsapi_spare_bits_and_qos_length_are_accepted() {
    let mut bench = Bench::new("", "");
    for (nsapi, len) in [(0x00, 4), (0xf5, 12), (0x06, 13), (0x0f, 15), (0x17, 17), (0x08, 21)] {
        let qos: Vec<_> = sgsn::QOS.into_iter().chain([0; 9]).take(len).collect();
        let request =
            bench.sgsn.create_request(1, 1, IPV4).with(ie::NSAPI, [nsapi]).with(ie::QOS, &qos[..]);
        let context =
            bench.activate(&request.with(ie::END_USER_ADDRESS, [0x01, IPV4]).without(ie::MSISDN));
        assert_eq!(context.response.get(ie::QOS), Some(&qos[..]));
    }
    assert_eq!(bench.installed.len(), 6);
}

#[test]
fn an_unknown_apn_gets_the_default_if_there_is_one() {
    for (top, causes) in [("", [200, 219]), ("default-apn = 'internet'", [128, 128])] {
        let mut bench = Bench::new(top, "");
        for (version, cause) in (0..).zip(causes) {
            for apn in [vec![], gtp::apn("other"), gtp::apn("internet.other")] {
                let response =
                    bench.request(&bench.sgsn.create_request(version, 1, IPV4).with(ie::APN, apn));
                assert_eq!((response.cause(), response.label), (cause, 0x103));
            }
            let full_name = gtp::apn("Internet.mnc001.mcc001.gprs");
            bench.activate(&bench.sgsn.create_request(version, 1, IPV4).with(ie::APN, full_name));
        }
    }
}

#[test]
fn an_sgsn_address_that_would_loop_is_refused() {
    let mut bench = Bench::new("", "");
    for address in
        [[192, 0, 2, 1], [10, 45, 0, 2], [0; 4], [255; 4], [224, 0, 0, 1], [127, 0, 0, 1]]
    {
        let request = bench.sgsn.create_request(1, 1, IPV4).with(ie::GSN_ADDRESS, [192, 0, 2, 2]);
        assert_eq!(bench.request(&request.and(ie::GSN_ADDRESS, address)).cause(), 201);
    }
}

#[test]
fn a_request_reaches_only_the_context_that_it_names() {
    let mut bench = Bench::new("", "");
    let context = bench.create(1, 1, IPV4);
    let (update, delete) =
        (bench.sgsn.update_request(&context, 9), bench.sgsn.delete_request(&context));
    for (request, label) in [
        (update.clone().with(ie::NSAPI, [6]), 10),
        (update.clone().with(ie::IMSI, gtp::packed(&sgsn::imsi(2), 8)), 10),
        (Message { label: 0, ..update.with(ie::IMSI, gtp::packed(&context.imsi, 8)) }, 10),
        (delete.clone().with(ie::NSAPI, [6]), 0),
        (Message { label: context.ggsn_data, ..delete.clone() }, 0),
    ] {
        let response = bench.request(&request);
        assert_eq!((response.cause(), response.label), (192, label));
    }
    bench.request(&bench.sgsn.delete_request(&sgsn::Context { version: 0, ..context }));
    // TS 29.060 7.3.5.
    assert_eq!(bench.send(1, delete.without(ie::TEARDOWN).encode()), None);
    assert_eq!((bench.installed.len(), bench.counted("no-teardown")), (1, 1));
}

#[test]
fn teids_are_not_in_sequence_and_do_not_come_back() {
    let mut bench = Bench::new("max-contexts = 1", "");
    let mut teids = Vec::new();
    for _ in 0..3000 {
        teids.push(bench.create(1, 1, IPV4).ggsn_data);
        bench.pass(Duration::from_millis(1));
    }
    let mask = Geometry::new(1).slot_mask;
    assert!(teids.array_windows().filter(|[a, b]| (*a + 1) & mask == *b & mask).count() < 20);
    teids.sort_unstable();
    teids.dedup();
    assert_eq!(teids.len(), 3000);
}

#[test]
fn a_repeated_nsapi_and_a_misplaced_unknown_element_are_ignored() {
    let mut bench = Bench::new("", "");
    bench.activate(&bench.sgsn.create_request(1, 1, IPV4).and(ie::NSAPI, [6]));

    let mut request = bench.sgsn.create_request(1, 2, IPV4).encode();
    request.splice(12..12, [230, 0, 0]);
    request[3] += 3;
    assert_eq!(bench.send(1, request).unwrap().cause(), 128);
}
