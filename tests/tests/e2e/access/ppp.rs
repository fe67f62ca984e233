//! PPP that ends in the gateway, against `ppproto` and pppd.

use anyhow::Result;
use ggsn_tests::{
    dhcp::Server,
    freeradius::{self, FreeRadius},
    gtp::{self, ie},
    lab::{INTERNET, Lab, SERVER, SERVER_V6, SGSN},
    manual,
    packet::ip,
    ppp::{Pppd, Terminal},
    sgsn::{IPV4, Sgsn},
    tap::checked_capture,
    transfer::{Connection, file},
    vm, wait_until,
};
use nix::sys::signal::Signal;

use crate::{
    access::dhcp_client::RANGE,
    operations::trace::{assert_in_order, stop, trace},
};

pub const USERS: &str = "alice Cleartext-Password := sesame\ntwice Cleartext-Password := sesame\n Framed-IP-Address = 10.45.7.7";
pub const ALICE: (&str, &str) = ("alice", "sesame");

#[test]
fn a_link_opens_takes_the_fast_path_and_outlasts_a_restart() -> Result<()> {
    for (datapath, path, version, is_bare) in
        [("native", "xdp", 1, false), ("generic", "xdp", 0, true), ("userspace", "slow", 1, true)]
    {
        let lab = Lab::new()?;
        lab.resolve_neighbours()?;
        let radius = FreeRadius::start(&lab, USERS)?;
        let settings = format!(
            "datapath = '{datapath}'\ncharging.file-interval = 1{}{}",
            manual::config("ppp.md", 0)?,
            freeradius::settings()
        );
        let (mut gateway, sgsn, gn) =
            (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
        let traced = trace(&lab, 1, "--json")?;
        let context = sgsn.activate(&sgsn.ppp_request(version, 1))?;
        assert_eq!(
            (context.response.get(ie::END_USER_ADDRESS), radius.asked().len()),
            (Some(&[0xf0, 1][..]), 0)
        );
        let mut terminal = Terminal::new(&sgsn, context.clone(), ALICE, is_bare);
        let (address, dns) = terminal.dial()?;
        assert_eq!(dns, Some([198, 51, 100, 53].into()));
        radius.wait_for("Start", 1)?[0].assert_has(&format!(
            "User-Name = alice\nFramed-IP-Address = {address}\n3GPP-PDP-Type = 1"
        ));
        terminal.ping(SERVER, 100)?;
        assert_eq!(
            [
                gateway.counter(&format!("{path} forward uplink"))?,
                gateway.counter(&format!("{path} forward downlink"))?
            ],
            [1, 1]
        );
        assert_eq!(gateway.counter("xdp pass ppp-control")? > 0, path == "xdp");
        terminal.ping(SERVER, 1500)?;
        let text = stop(traced)?;
        assert_in_order(
            &text,
            &[
                "LCP Configure-Ack",
                "PAP Request",
                "Access-Accept",
                "IPCP Configure-Nak",
                "echo request, 100 octets in PPP",
            ],
        );
        assert!(!text.contains(&hex::encode("sesame")));

        // A protocol field of one octet; then a source that is not its own.
        sgsn.send_up(&context, &[&[0x21], &ip(address, SERVER).ping(60)[..]].concat())?;
        assert_eq!(terminal.next_frame()?.len(), 60 + if is_bare { 2 } else { 4 });
        sgsn.send_up(&context, &[&[0x21], &ip([10, 45, 9, 9], SERVER).ping(60)[..]].concat())?;
        gateway.wait_for_counter("slow drop spoofed-source", 1)?;

        gateway.end(Signal::SIGTERM)?;
        let gateway = lab.start(&settings)?;
        terminal.ping(SERVER, 100)?;
        sgsn.send_up(&context, &gtp::octets("c021 09070009 00000000 aa"))?;
        assert!(hex::encode(terminal.next_frame()?).contains("c0210a070009"));
        sgsn.send_up(&context, &gtp::octets("c021 05080004"))?;
        assert!(terminal.next_frame()?.ends_with(&gtp::octets("c021 06080004")));
        sgsn.expect(version, gtp::DELETE)?;
        assert_eq!(radius.wait_for("Stop", 1)?[0].volumes()?, [(4, 1760); 2]);
        let record = &gateway.records(1)?[0];
        assert_eq!(
            [&record["pdp_type"], &record["cause"], &record["ipv4"]],
            ["ppp", "ppp-terminated", &address.to_string()]
        );
        checked_capture(&[&gn])?;
    }
    Ok(())
}

#[test]
fn an_echo_without_a_magic_number_and_a_padded_request_are_answered() -> Result<()> {
    let lab = Lab::new()?;
    let _radius = FreeRadius::start(&lab, USERS)?;
    let settings = manual::config("ppp.md", 0)? + &freeradius::settings();
    let (gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
    let mut terminal = Terminal::new(&sgsn, sgsn.activate(&sgsn.ppp_request(1, 1))?, ALICE, false);
    terminal.dial()?;
    for (request, answer) in [
        ("ff03c021 09 4d 0004", "ff03c021 0a 4d"),
        ("ff03c021 01 4e 000a 010405dc 0000", "ff03c021 02 4e"),
    ] {
        sgsn.send_up(&terminal.context, &gtp::octets(request))?;
        while !terminal.next_frame()?.starts_with(&gtp::octets(answer)) {}
    }
    gateway.wait_for_counter("link ppp-tolerated", 2)
}

#[test]
fn a_link_that_fails_is_deleted_and_listed() -> Result<()> {
    let lab = Lab::new()?;
    let radius = FreeRadius::start(&lab, USERS)?;
    let plain = INTERNET.replace("internet", "plain").replace("45", "46");
    let settings = format!(
        "{plain}{}timeout = 0.3\nattempts = 5\nkeep-alive = 0.2\n{}",
        manual::config("ppp.md", 0)?,
        freeradius::settings()
    );
    let (gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
    assert_eq!(
        sgsn.request(&sgsn.ppp_request(1, 1).with(ie::APN, gtp::apn("plain")))?.cause(),
        220
    );
    let dial = |n, credentials| {
        Terminal::new(&sgsn, sgsn.activate(&sgsn.ppp_request(1, n))?, credentials, false).dial()
    };
    let deleted =
        || sgsn.expect(1, gtp::DELETE).and_then(|request| sgsn.respond(&request.answer(128)));
    for (n, credentials, reason) in
        [(1, ("alice", "wrong"), "aaa-rejected"), (2, ("twice", "sesame"), "aaa-challenged")]
    {
        assert_eq!(dial(n, credentials).unwrap_err().to_string(), "the password is refused");
        deleted()?;
        gateway.wait_for_refusal(reason)?;
    }
    sgsn.activate(&sgsn.ppp_request(1, 3))?;
    deleted()?;
    assert!(gateway.wait_for_refusal("ppp-unfinished")?.contains("the mobile has sent no PPP"));
    assert_eq!(
        radius.accounted().iter().filter(|request| request.status() != "Accounting-On").count(),
        0
    );

    // This terminal answers nothing once it has dialled.
    dial(4, ALICE)?;
    deleted()?;
    assert_eq!(
        [gateway.counter("ended ppp-failed")?, gateway.counter("ended ppp-silent")?],
        [3, 1]
    );
    assert_eq!(gateway.status()?["apns"][1]["ipv4_pool"]["used"], 0);
    Ok(())
}

#[test]
fn a_link_has_its_address_from_dhcp_and_the_apn_still_takes_ip() -> Result<()> {
    let lab = Lab::new()?;
    let server = Server::dnsmasq(&lab.net, RANGE)?;
    let settings = manual::config("dhcp-client.md", 0)?.replace(", \"2001:db8:100::2\"", "")
        + "[apn.ppp]\nmode = 'terminate'";
    let (gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
    let mut terminal = Terminal::new(&sgsn, sgsn.activate(&sgsn.ppp_request(1, 1))?, ALICE, false);
    let (address, dns) = terminal.dial()?;
    server.wait_for_leases(1)?;
    assert_eq!(
        (server.leases(), dns),
        (vec![address.to_string()], Some([198, 51, 100, 67].into()))
    );
    terminal.ping(SERVER, 100)?;
    sgsn.ping(&sgsn.create(1, 2, IPV4)?, SERVER, 100)?;
    gateway.cli(&format!("disconnect --imsi {}", terminal.context.imsi))?;
    assert!(terminal.next_frame()?.starts_with(&gtp::octets("ff03 c021 05")));
    server.wait_for_leases(1)
}

#[test]
fn pppd_with_chap_a_challenge_and_both_ip_versions() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let radius = FreeRadius::start(&lab, USERS)?;
    let settings = format!(
        "{}keep-alive = 2\n{}timeout = 20",
        manual::config("ppp.md", 0)?,
        freeradius::settings()
    );
    let (gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);

    let context = sgsn.activate(&sgsn.ppp_request(1, 1))?;
    let mut pppd =
        Pppd::start(&sgsn, &context, "user twice password sesame +ipv6 mru 1300", false)?;
    for line in [
        "CHAP authentication succeeded",
        "local  IP address 10.45.7.7",
        "remote IP address 10.45.0.1",
        "DNS address 198.51.100.53",
    ] {
        pppd.process.wait_for_output(line)?;
    }
    wait_until("a keep-alive", || Ok(pppd.echoes.load(std::sync::atomic::Ordering::Relaxed) > 0))?;
    let states: Vec<_> =
        radius.asked().iter().map(|request| request.all("State").concat()).collect();
    assert_eq!(
        (states, gateway.counter("link ppp-challenged")?),
        (vec![String::new(), "0x6f6e6365".into()], 1)
    );
    wait_until("an IPv6 address", || {
        Ok(pppd.host.run("ip -6 address show ppp0")?.contains("2001:db8:45:"))
    })?;
    Connection::open(&pppd.host, &lab.net, SERVER)?.send_both_ways(&file(50_000))?;
    Connection::open(&pppd.host, &lab.net, SERVER_V6)?.send_both_ways(&file(50_000))?;
    assert_eq!(
        [gateway.counter("slow forward uplink")?, gateway.counter("slow forward downlink")?],
        [0, 0]
    );
    pppd.process.signal(Signal::SIGTERM)?;
    assert!(pppd.finish()?.contains("rcvd [LCP TermAck"));
    sgsn.expect(1, gtp::DELETE).and_then(|request| sgsn.respond(&request.answer(128)))?;

    // PAP, with no address and control fields, and the gateway hangs up.
    let context = sgsn.activate(&sgsn.ppp_request(0, 2))?;
    let mut pppd =
        Pppd::start(&sgsn, &context, "user alice password sesame refuse-chap noipv6", true)?;
    pppd.process.wait_for_output("local  IP address")?;
    pppd.host.run(&format!("ping -c1 -W20 {SERVER}"))?;
    gateway.cli(&format!("disconnect --imsi {}", context.imsi))?;
    assert!(pppd.finish()?.contains("LCP terminated by peer"));
    Ok(())
}
