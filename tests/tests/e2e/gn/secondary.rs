//! Secondary contexts, and the operations on their templates.

use std::net::UdpSocket;

use anyhow::Result;
use ggsn_tests::{
    fixtures::TEMPLATES,
    gtp::{self, ie, octets},
    lab::{GN, GN_MAC, INTERNET, Lab, SERVER, SGSN, SGSN_MAC},
    packet::{frame, ip},
    sgsn::{Context, IPV4, Requests, Sgsn},
    tap::{Capture, checked_capture},
};

/// A template of `operation` with one filter, for a UDP port of the mobile.
fn for_port(operation: u8, id: u8, precedence: u8, port: u16) -> String {
    format!("{:02x} {id:02x}{precedence:02x}05 3011 40 {port:04x}", operation << 5 | 1)
}

#[test]
fn the_downlink_follows_each_operation() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (gateway, sgsn, gn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    let server = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, 5001))?))?;
    let primary = sgsn.create(1, 1, IPV4)?;
    let goes_to = |port: u16, context: &Context| {
        server.send_to(&[0; 10], (primary.v4(), port))?;
        assert_eq!(sgsn.receive_down(1)?.label, context.own_data, "port {port}");
        anyhow::Ok(())
    };
    let update = |context: &Context, tft: &str| {
        let request = sgsn.update_request(context, context.own_data).without(ie::CONTROL);
        anyhow::Ok(sgsn.request(&request.and(ie::TFT, octets(tft)))?.cause())
    };

    let second = sgsn.activate_secondary(&primary, 6, &for_port(1, 0, 10, 6000))?;
    assert_eq!(second.response.types(), [1, 8, 14, 16, 127, 133, 133, 135]);
    assert_ne!(second.response.get(ie::CHARGING_ID), primary.response.get(ie::CHARGING_ID));
    goes_to(6000, &second)?;
    goes_to(6001, &primary)?;
    for (tft, moved, back) in [
        (for_port(3, 1, 11, 6001), 6001, 6002),
        (for_port(4, 0, 12, 6002), 6002, 6000),
        ("a1 01".into(), 6002, 6001),
        ("d0 0302 0100".into(), 6002, 6001),
        (for_port(1, 5, 10, 6003), 6003, 6002),
    ] {
        assert_eq!(update(&second, &tft)?, 128);
        goes_to(moved, &second)?;
        goes_to(back, &primary)?;
    }
    assert_eq!(update(&second, "21 000100")?, 218);
    goes_to(6003, &second)?;

    // Without the first context, what no filter matches has nowhere to go.
    let third = sgsn.activate_secondary(&primary, 7, &for_port(1, 0, 20, 7000))?;
    assert_eq!(sgsn.request(&sgsn.delete_request(&primary).without(ie::TEARDOWN))?.cause(), 128);
    goes_to(7000, &third)?;
    server.send_to(&[0; 10], (primary.v4(), 6000))?;
    gateway.wait_for_counter("xdp drop no-filter", 1)?;
    assert_eq!(update(&second, "40")?, 128);
    goes_to(6000, &second)?;

    assert_eq!(gateway.counter("slow forward downlink")?, 0);

    assert_eq!(sgsn.request(&sgsn.delete_request(&third))?.cause(), 128);
    assert_eq!(gateway.status()?["apns"][0]["ipv4_pool"]["used"], 0);
    assert_eq!(gateway.counter("ended deleted")?, 3);
    // The users' packets are no protocol that tshark knows by their ports.
    let signalling: Vec<_> =
        gn.drain()?.into_iter().filter(|frame| frame.get(43) != Some(&gtp::G_PDU)).collect();
    Capture::new(&signalling)?.check()
}

#[test]
fn each_error_has_its_cause_and_a_clash_deactivates_the_older_context() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn, gn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    let (primary, good) = (sgsn.create(1, 1, IPV4)?, for_port(1, 0, 10, 6000));
    for (request, cause) in [
        (sgsn.secondary_request(&primary, 6, &for_port(3, 0, 10, 6000)), 215),
        (sgsn.secondary_request(&primary, 6, "20"), 216),
        (sgsn.secondary_request(&primary, 6, "21 000105 41 0002 0001"), 217),
        (sgsn.secondary_request(&primary, 6, "21 000102 9900"), 218),
        (sgsn.secondary_request(&primary, 6, ""), 221),
        (sgsn.secondary_request(&primary, 5, &good), 201),
        (sgsn.secondary_request(&Context { nsapi: 9, ..primary.clone() }, 6, &good), 210),
    ] {
        assert_eq!(sgsn.request(&request)?.cause(), cause);
    }

    sgsn.activate_secondary(&primary, 6, &good)?;
    sgsn.send(1, &sgsn.secondary_request(&primary, 7, &good).encode())?;
    let delete = sgsn.expect(1, gtp::DELETE)?;
    assert_eq!(delete.elements, [(ie::TEARDOWN, vec![0xfe]), (ie::NSAPI, vec![6])]);
    assert_eq!(sgsn.response(1)?.cause(), 128);
    assert_eq!(
        gateway.all_volumes()?.into_keys().collect::<Vec<_>>(),
        ["001010000000001/5", "001010000000001/7"]
    );
    checked_capture(&[&gn]).map(drop)
}

#[test]
fn a_large_datagram_stays_in_one_context_across_both_paths() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let primary = sgsn.create(1, 1, IPV4)?;
    let second = sgsn.activate_secondary(&primary, 6, &for_port(1, 0, 10, 6000))?;
    let server = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, 5001))?))?;
    server.send_to(&[0; 3100], (primary.v4(), 6000))?;
    for _ in 0..3 {
        assert_eq!(sgsn.receive_down(1)?.label, second.own_data);
    }
    assert_eq!(
        (gateway.counter("slow forward downlink")?, gateway.counter("xdp forward downlink")?),
        (2, 1)
    );
    Ok(())
}

#[test]
fn tshark_reads_a_template_as_the_fixtures_mean_it() -> Result<()> {
    let requests = Requests::new(SGSN);
    let request = requests.create_request(1, 1, IPV4).and(ie::TFT, octets(TEMPLATES[0])).encode();
    let capture =
        Capture::new(&[frame(SGSN_MAC, GN_MAC, &ip(SGSN, GN).udp_between(2123, 2123, &request))])?;
    capture.check()?;
    let fields = [
        "packet_filter_component_type_id",
        "port",
        "port_low",
        "port_high",
        "security",
        "flow_label_type",
    ];
    let fields = fields.map(|field| format!("gsm_a.gm.sm.tft.{field}"));
    let seen = capture.fields("gtp", &fields.each_ref().map(String::as_str))?;
    assert_eq!(
        seen,
        [
            "48,64,16,81,96,112,128,33,48,17,48,32,65,35,80|6000,53|1000,7000|1999,7001|0x00c0ffee|0x0abcde"
        ]
    );
    Ok(())
}
