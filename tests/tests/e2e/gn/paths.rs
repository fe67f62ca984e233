//! Echo, path failure, Error Indication, and the procedures that the gateway starts.

use anyhow::Result;
use ggsn_tests::{
    gtp::{self, Message, ie},
    lab::{GN, INTERNET, Lab, OTHER_SGSN, SERVER, SGSN},
    packet::ip,
    sgsn::{Context, IPV4, Sgsn, is_silent},
    sgsnemu::Sgsnemu,
    tap::checked_capture,
    wait_until,
};

#[test]
fn sgsnemu_answers_echo_on_both_planes_and_obeys_a_delete() -> Result<()> {
    for (version, paths) in [(0, 1), (1, 2)] {
        let lab = Lab::new()?;
        let (gateway, gn) =
            (lab.start(&format!("{INTERNET}[gn]\npaths.echo-interval = 0.1"))?, lab.tap_gn()?);
        let _attached = Sgsnemu::attach(&lab, version)?;
        wait_until("Echo", || {
            Ok(gateway.counter(&format!("v{version} echo-response accepted"))? >= 4)
        })?;

        let imsi = gateway.sessions()?[0]["imsi"].as_str().unwrap().to_owned();
        assert_eq!(gateway.cli(&format!("disconnect --imsi {imsi}"))?, "ended 1 context\n");
        gateway.wait_for_counter(&format!("v{version} delete-pdp-context-response accepted"), 1)?;
        assert!(
            gateway
                .cli(&format!("disconnect --imsi {imsi}"))
                .unwrap_err()
                .to_string()
                .contains("no such context")
        );
        let mut ports = checked_capture(&[&gn])?.fields("gtp.message == 1", &["udp.dstport"])?;
        ports.sort();
        ports.dedup();
        assert_eq!(ports.len(), paths);
    }
    Ok(())
}

#[test]
fn a_silent_peer_loses_its_contexts_and_a_restarted_one_too() -> Result<()> {
    let lab = Lab::new()?;
    let paths = "[gn]\npaths = { echo-interval = 0.1, t3-response = 0.5, n3-requests = 3, failure-hold = 0.5 }";
    let (mut gateway, sgsn) = (lab.start(&format!("{INTERNET}{paths}"))?, Sgsn::new(&lab, SGSN)?);
    sgsn.create(0, 1, IPV4)?;
    let echo = sgsn.expect(0, gtp::ECHO)?;
    assert_eq!([sgsn.expect(0, gtp::ECHO)?, sgsn.expect(0, gtp::ECHO)?], [echo.clone(), echo]);
    gateway.process.wait_for_output("the path is down")?;
    gateway.wait_for_counter("ended path-failed", 1)?;

    let sgsn = Sgsn::new(&lab, OTHER_SGSN)?;
    sgsn.create(0, 2, IPV4)?;
    sgsn.respond(&sgsn.expect(0, gtp::ECHO)?.answer(2))?;
    gateway.wait_for_counter("ended peer-restarted", 1)?;
    assert_eq!(gateway.status()?["paths_down"], 0);
    Ok(())
}

pub fn error_indication(sgsn: &Sgsn, context: &Context) -> Result<()> {
    let mut message =
        Message { tid: context.tid, ..sgsn.message(context.version, gtp::ERROR_INDICATION) };
    if context.version == 1 {
        message = message
            .and(ie::DATA, context.own_data.to_be_bytes())
            .and(ie::GSN_ADDRESS, gtp::address(sgsn.address));
    }
    let (socket, to) = sgsn.user_plane(context.version);
    Ok(socket.send_to(&message.encode(), to).map(drop)?)
}

#[test]
fn an_error_indication_is_obeyed_if_it_comes_from_the_tunnels_peer() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn, other) =
        (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?);
    for version in [0, 1] {
        let context = sgsn.create(version, 1, IPV4)?;
        error_indication(&other, &context)?;
        gateway.wait_for_counter(&format!("v{version} error-indication no-context"), 1)?;
        error_indication(&sgsn, &context)?;
        gateway.wait_for_counter("ended unknown-to-peer", 1 + u64::from(version))?;
    }
    Ok(())
}

#[test]
fn error_indications_are_sent_at_a_limited_rate() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = (lab.start(INTERNET)?, Sgsn::new(&lab, SGSN)?);
    let start = std::time::Instant::now();
    for teid in 1..=2000 {
        sgsn.user
            .send_to(&gtp::v1(0x30, gtp::G_PDU, teid, &ip(SERVER, SERVER).udp(28)), (GN, 2152))?;
    }
    gateway.wait_for_counter("slow drop unknown-tunnel", 2000)?;
    let allowed = 101.0 + 100.0 * start.elapsed().as_secs_f64();
    let sent =
        std::iter::from_fn(|| (!is_silent(&sgsn.user).ok()?).then(|| sgsn.receive_any(1))).count();
    assert!((100.0..allowed).contains(&(sent as f64)), "{sent} of {allowed}");
    Ok(())
}

#[test]
fn a_direct_tunnel_goes_back_to_the_sgsn_when_the_rnc_loses_it() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, gn) = (lab.start(INTERNET)?, lab.tap_gn()?);
    let (sgsn, rnc) = (Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?);
    let context = sgsn.create(1, 1, IPV4)?;
    let update = sgsn
        .update_request(&context, 0x7000)
        .with(ie::GSN_ADDRESS, gtp::address(SGSN))
        .without(ie::CONTROL);
    let response = sgsn.request(
        &update.and(ie::GSN_ADDRESS, gtp::address(OTHER_SGSN)).and(ie::DIRECT_TUNNEL, [1]),
    )?;
    assert_eq!(response.number(ie::DATA), Some(context.ggsn_data));
    let direct = Context { own_data: 0x7000, ..context.clone() };
    rnc.ping(&direct, SERVER, 100)?;
    assert_eq!(gateway.sessions()?[0]["direct_tunnel"], true);

    error_indication(&rnc, &direct)?;
    let update = sgsn.expect(1, gtp::UPDATE)?;
    assert_eq!((update.label, update.get(ie::DIRECT_TUNNEL)), (0x103, Some(&[0b100][..])));
    let answer = update.answer(128).and(ie::DATA, context.own_data.to_be_bytes());
    sgsn.respond(&answer.and(ie::GSN_ADDRESS, gtp::address(SGSN)))?;
    gateway.wait_for_counter("v1 update-pdp-context-response accepted", 1)?;
    sgsn.ping(&context, SERVER, 100)?;
    assert_eq!(gateway.sessions()?[0]["direct_tunnel"], false);
    checked_capture(&[&gn]).map(drop)
}

#[test]
fn timeouts_end_a_session_and_tell_the_sgsn() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let gateway = lab.start(&format!("{INTERNET}idle-timeout = 2\nabsolute-timeout = 4"))?;
    let (sgsn, gn) = (Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    let (idle, busy) = (sgsn.create(0, 1, IPV4)?, sgsn.create(1, 2, IPV4)?);
    // Only XDP sees this traffic.
    wait_until("the absolute timeout", || {
        sgsn.send_up(&busy, &ip(busy.v4(), SERVER).ping(60))?;
        Ok(gateway.counter("ended absolute-timeout")? == 1)
    })?;
    assert_eq!(gateway.counter("ended idle-timeout")?, 1);
    let delete = sgsn.expect(0, gtp::DELETE)?;
    assert_eq!((delete.tid, delete.label), (idle.tid, 0x103));
    let delete = sgsn.expect(1, gtp::DELETE)?;
    assert_eq!(
        (delete.label, delete.elements),
        (0x105, vec![(ie::TEARDOWN, vec![0xff]), (ie::NSAPI, vec![5])])
    );
    checked_capture(&[&gn]).map(drop)
}
