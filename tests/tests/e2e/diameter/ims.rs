//! P-CSCF discovery and signalling contexts.

use std::net::UdpSocket;

use anyhow::Result;
use ggsn_tests::{
    dhcp::{self, Client},
    diameter::Server,
    gtp::{ie, octets},
    lab::{Lab, SERVER, SGSN},
    manual,
    mobile::Mobile,
    packet::ip,
    sgsn::{IPV4, IPV6, QOS, Sgsn},
    tap::checked_capture,
};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::diameter::{
    gx::{Probe, install},
    nasreq::start,
};

const SIGNALLING: &str = "80 000200";

#[test]
fn a_mobile_learns_the_p_cscfs_by_its_pco_or_by_dhcpv6() -> Result<()> {
    let relay = "[apn.dhcp]\nmode = 'relay'\nservers = '2001:db8:100::2'\nstateful = false";
    for (more, told) in [("", "2001:db8::5060,2001:db8::5061"), (relay, "2001:db8::5062")] {
        let lab = Lab::new()?;
        let options = "--dhcp-range=2001:db8:100::,static --dhcp-range=2001:db8:45::,static,64 --dhcp-option=option6:sip-server,[2001:db8::5062]";
        let _server = dhcp::Server::dnsmasq(
            &lab.net,
            &format!("--dhcp-range=198.51.100.100,198.51.100.101 {options}"),
        )?;
        let (_gateway, sgsn, gn) = (
            lab.start(&(manual::config("ims.md", 0)? + more))?,
            Sgsn::new(&lab, SGSN)?,
            lab.tap_gn()?,
        );
        let context = sgsn
            .activate(&sgsn.create_request(1, 1, IPV6).and(ie::PCO, octets("80 000100 000c00")))?;
        let mobile = Mobile::attach_as_ethernet(&sgsn, &context)?;
        let wishes = lab.directory().join("dhclient.conf");
        std::fs::write(&wishes, "also request dhcp6.sip-servers-addresses;")?;
        Client::dhclient(&mobile.host, &format!("-S -cf {}", wishes.display()))?
            .event("event: RENEW6")?;

        let capture = checked_capture(&[&gn])?;
        let fields = ["gsm_a.gm.sm.pco.pcscf.ipv6", "gsm_a.gm.sm.pco.pcscf.ipv4"];
        assert_eq!(
            capture.fields("gtp.message == 0x11", &fields)?,
            ["2001:db8::5060,2001:db8::5061|198.51.100.2"]
        );
        assert_eq!(capture.fields("icmpv6.type == 134", &["icmpv6.nd.ra.flag"])?[0], "0x40");
        assert_eq!(capture.fields("dhcpv6.msgtype == 7", &["dhcpv6.sip_server_a"])?, [told]);
    }
    Ok(())
}

#[test]
fn a_signalling_context_carries_signalling_and_nothing_else() -> Result<()> {
    for (datapath, path) in [("native", "xdp"), ("userspace", "slow")] {
        let lab = Lab::new()?;
        lab.net.run("ip address add 198.51.100.53/24 dev eth0")?;
        lab.resolve_neighbours()?;
        lab.gateway.run("ping -c1 -W5 198.51.100.53")?;
        let (pcrf, gx) = (Server::start(&lab)?, manual::config("gx.md", 0)?);
        let settings = format!(
            "datapath = '{datapath}'{}[apn.diameter]\ngx = true\n{}",
            manual::config("ims.md", 0)?,
            gx.split("[[apn]]").next().unwrap_or_default()
        );
        let (mut gateway, sgsn) = (start(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
        let (probe, no_filter) = (Probe::new(&lab, &sgsn), format!("{path} drop no-filter"));
        let closed = json!({ "Charging-Rule-Name": "shut", "Flow-Status": 3, "Flow-Information": { "Flow-Description": format!("permit out ip from {SERVER} to any") } });
        pcrf.answer("CCR-I", install(&[closed]))?;

        // Interactive, with the Signalling Indication: only the dedicated context keeps that.
        let urgent = [&QOS[..9], &[0xf9], &QOS[10..], &[0x10]].concat();
        let general =
            sgsn.activate(&sgsn.create_request(1, 1, IPV4).with(ie::QOS, urgent.clone()))?;
        let request = sgsn.secondary_request(&general, 6, "21 00 01 02 3006").with(ie::QOS, urgent);
        let request = request.and(ie::PCO, octets(SIGNALLING));
        let dedicated = general.secondary(&request, sgsn.request(&request)?)?;
        assert_eq!(dedicated.response.get(ie::PCO), Some(&octets(SIGNALLING)[..]));
        assert_eq!(
            [&general, &dedicated].map(|own| own.response.get(ie::QOS).map(|qos| qos[12])),
            [Some(0), Some(0x10)]
        );
        pcrf.expect("CCR-U")?.assert_has(json!({ "Bearer-Usage": 1 }));
        // Neither a rule nor another context's template comes before the static filters.
        sgsn.activate_secondary(&general, 7, "21 00 00 05 3011 50 13c4")?;

        let other = lab
            .net
            .enter(|| Ok([53, 5060].map(|port| UdpSocket::bind(("198.51.100.53", port)))))?;
        let [dns, stranger] = other.map(Result::unwrap);
        for _ in 0..2 {
            probe.passes(&dedicated, 5060)?;
            dns.send_to(b"", (general.v4(), 5001))?;
            assert_eq!(sgsn.receive_down(1)?.label, dedicated.own_data);
            stranger.send_to(b"", (general.v4(), 5001))?;
            assert_ne!(sgsn.receive_down(1)?.label, dedicated.own_data);
            sgsn.send_up(
                &dedicated,
                &ip(general.v4(), [198, 51, 100, 53]).udp_between(5001, 5060, b""),
            )?;
            gateway.wait_for_counter(&no_filter, 1)?;
            gateway.end(Signal::SIGKILL)?;
            gateway = start(&lab, &settings)?;
        }

        // Alone, it takes no other downlink either. A reload gives it more servers.
        let alone =
            sgsn.activate(&sgsn.create_request(1, 2, IPV4).and(ie::PCO, octets(SIGNALLING)))?;
        stranger.send_to(b"", (alone.v4(), 5001))?;
        gateway.wait_for_counter(&no_filter, 1)?;
        lab.write_config(&settings.replace("203.0.113.0/28", "198.51.100.53"))?;
        gateway.cli("reload")?;
        ggsn_tests::wait_until("the new filters", || {
            stranger.send_to(b"", (alone.v4(), 5001))?;
            Ok(!ggsn_tests::sgsn::is_silent(&sgsn.user)?)
        })?;
        assert_eq!(sgsn.receive_down(1)?.label, alone.own_data);
    }
    Ok(())
}

#[test]
fn an_apn_without_signalling_contexts_resets_the_flag() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let settings = manual::config("ims.md", 0)?.replace(", \"198.51.100.2\"", "")
        + "signalling-contexts = false";
    let (_gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
    let context =
        sgsn.activate(&sgsn.create_request(1, 1, IPV4).and(ie::PCO, octets("80 000200 000c00")))?;
    assert_eq!(context.response.get(ie::PCO), None);
    sgsn.ping(&context, SERVER, 100)
}
