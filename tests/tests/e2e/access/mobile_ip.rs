//! The foreign agent, between a home agent and a mobile node on scapy.

use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use ggsn_tests::{
    gtp::{self, ie},
    lab::{GI, GI_MAC, INTERNET, Lab, OTHER_SGSN, SERVER, SERVER_MAC, SGSN},
    manual,
    mobile::Mobile,
    packet::{frame, ip},
    process::Process,
    python,
    sgsn::{IPV4, Sgsn, is_silent},
    tap::checked_capture,
    transfer::{Connection, file},
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::operations::trace::{assert_in_order, stop, trace};

const HOME: Ipv4Addr = Ipv4Addr::new(10, 99, 0, 5);

fn home_agent(lab: &Lab) -> Result<Process> {
    lab.resolve_neighbours()?;
    let mut process = Process::spawn(
        python::command(&lab.net, "mobile_ip.py").args(["home", &SERVER.to_string()]),
    )?;
    process.wait_for_output("ready").map(|()| process)
}

/// Returns the replies.
fn register(mobile: &Mobile, changes: &[Value]) -> Result<Vec<Value>> {
    let output = python::command(&mobile.host, "mobile_ip.py")
        .arg("mobile")
        .args(changes.iter().map(Value::to_string))
        .output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?
        .lines()
        .map(serde_json::from_str)
        .collect::<Result<_, _>>()?)
}

/// Answers the Update, and gives the mobile's host the address in it.
fn settle(sgsn: &Sgsn, mobile: &Mobile) -> Result<Ipv4Addr> {
    let update = sgsn.expect(1, gtp::UPDATE)?;
    sgsn.respond(&update.answer(128))?;
    let home =
        <[u8; 4]>::try_from(&update.get(ie::END_USER_ADDRESS).unwrap_or_default()[2..])?.into();
    mobile
        .host
        .script(&format!("ip address add {home} dev tun0 \n ip route add default dev tun0"))
        .map(|()| home)
}

#[test]
fn a_visitor_registers_is_reached_by_its_home_agent_alone_and_outlasts_a_restart() -> Result<()> {
    for (datapath, path) in [("native", "xdp"), ("userspace", "slow")] {
        let lab = Lab::new()?;
        let _home = home_agent(&lab)?;
        let settings = format!(
            "datapath = '{datapath}'\ncharging.file-interval = 1{}",
            manual::config("mobile-ip.md", 0)?
        );
        let (mut gateway, sgsn, taps) =
            (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?, [&lab.tap_gn()?, &lab.tap_gi()?]);
        let traced = trace(&lab, 1, "")?;
        let context = sgsn.create(1, 1, IPV4)?;
        assert_eq!(context.v4(), Ipv4Addr::UNSPECIFIED);
        sgsn.send_up(&context, &ip(HOME, SERVER).ping(50))?;
        gateway.wait_for_counter("link mip-unregistered", 1)?;

        let mobile = Mobile::attach(&sgsn, &context)?;
        // The last extension is for the foreign agent, and the home agent would find the signature wrong.
        assert_eq!(
            register(&mobile, &[json!({ "tail": "c8020000" })])?,
            [json!({ "code": 0, "lifetime": 600, "home": HOME, "signed": true })]
        );
        assert_eq!(settle(&sgsn, &mobile)?, HOME);
        let ping =
            |len: usize| mobile.host.run(&format!("ping -c1 -W5 -M dont -s{} {SERVER}", len - 28));
        ping(100)?;
        assert_eq!(
            [
                gateway.counter(&format!("{path} forward uplink"))?,
                gateway.counter(&format!("{path} forward downlink"))?
            ],
            [1, 1]
        );
        ping(1500)?;
        let steps = [
            "Agent Advertisement",
            "Registration Request, 10.99.0.5",
            "Registration Reply, code 0",
            "ICMP echo reply",
        ];
        assert_in_order(&stop(traced)?, &steps);

        gateway.end(Signal::SIGKILL)?;
        if path == "xdp" {
            ping(100)?;
        }
        let gateway = lab.start(&settings)?;
        ping(100)?;
        assert!(
            gateway.cli(&format!("context --imsi {}", context.imsi))?.contains("198.51.100.2 for")
        );
        assert_eq!(gateway.status()?["visitors"], 1);
        let (packet, gi) = (ip(SERVER, HOME).udp(60), lab.tap_gi()?);
        gi.send(&frame(SERVER_MAC, GI_MAC, &ip([198, 51, 100, 9], GI).raw(4, &packet)))?;
        gi.send(&frame(SERVER_MAC, GI_MAC, &packet))?;
        gateway.wait_for_counter("slow drop foreign-tunnel", 1)?;

        assert_eq!(register(&mobile, &[json!({ "lifetime": 0 })])?[0]["code"], 0);
        lab.net.run(&format!("ping -c1 -W0.2 {HOME}")).unwrap_err();
        gateway.wait_for_counter("slow drop foreign-tunnel", 2)?;
        assert_eq!(gateway.counter("link mip-deregistered")?, 1);
        sgsn.request(&sgsn.delete_request(&context))?;
        let record = &gateway.records(1)?[0];
        assert!(record.to_string().contains("10.99.0.5"), "{record}");
        if path == "xdp" {
            assert_eq!(ggsn_tests::gateway::volumes_in(record), Some([(4, 1800); 2]));
        }

        let capture = checked_capture(&taps)?;
        let fields = ["ip.dst", "icmp.mip.seq", "icmp.mip.life", "icmp.mip.flags", "icmp.mip.coa"];
        assert_eq!(
            capture.fields("icmp.type == 9", &fields)?[0],
            "192.0.2.2,255.255.255.255|0|3600|0x9100|198.51.100.1"
        );
        assert_eq!(
            capture.fields("mip", &["mip.type", "mip.life"])?,
            ["3|600", "3|0", "1|1800", "1|0"]
        );
    }
    Ok(())
}

#[test]
fn a_dynamic_home_address_with_a_reverse_tunnel_lasts_its_lifetime() -> Result<()> {
    for (datapath, path) in [("native", "xdp"), ("generic", "xdp"), ("userspace", "slow")] {
        let lab = Lab::new()?;
        let _home = home_agent(&lab)?;
        let gateway =
            lab.start(&format!("datapath = '{datapath}'{}", manual::config("mobile-ip.md", 0)?))?;
        let (sgsn, gi) = (Sgsn::new(&lab, SGSN)?, lab.tap_gi()?);
        let mobile = Mobile::attach(&sgsn, &sgsn.create(1, 1, IPV4)?)?;
        let request = json!({ "homeaddr": "0.0.0.0", "nai": "alice@example.net", "flags": 2 });
        assert_eq!(register(&mobile, &[request])?[0]["home"], "10.99.0.7");
        settle(&sgsn, &mobile)?;
        Connection::open(&mobile.host, &lab.net, SERVER)?.send_both_ways(&file(30_000))?;
        let all = gateway.counters()?;
        assert_eq!(
            all.iter()
                .filter(|&(name, &count)| name.contains("forward")
                    && count > 0
                    && name.starts_with(path))
                .count(),
            2
        );
        assert!(path == "slow" || all["slow forward uplink"] == 0);
        mobile.host.run(&format!("ping -c1 -W5 -M dont -s1472 {SERVER}"))?;
        let capture = ggsn_tests::tap::Capture::new(&gi.drain()?)?;
        let mut ends = capture.fields("tcp || icmp", &["ip.src", "ip.checksum.status"])?;
        ends.dedup();
        assert_eq!(ends, ["198.51.100.1,10.99.0.7|1,1"]);

        register(&mobile, &[json!({ "homeaddr": "10.99.0.7", "flags": 2, "lifetime": 1 })])?;
        gateway.wait_for_counter("link mip-expired", 1)?;
        assert!(
            mobile.host.run(&format!("ping -c1 -W0.2 {SERVER}")).is_err()
                && is_silent(&sgsn.control)?
        );
    }
    Ok(())
}

#[test]
fn each_denial_has_its_code_and_a_home_address_draws_no_ones_traffic() -> Result<()> {
    let lab = Lab::new()?;
    let _home = home_agent(&lab)?;
    let settings = manual::config("mobile-ip.md", 0)? + &INTERNET.replace("internet", "plain");
    let (gateway, sgsn, other, gn) = (
        lab.start(&settings)?,
        Sgsn::new(&lab, SGSN)?,
        Sgsn::new(&lab, OTHER_SGSN)?,
        lab.tap_gn()?,
    );
    let neighbour =
        other.activate(&other.create_request(1, 2, IPV4).with(ie::APN, gtp::apn("plain")))?;
    let mobile = Mobile::attach(&sgsn, &sgsn.create(1, 1, IPV4)?)?;
    let (changes, codes): (Vec<_>, Vec<_>) = [
        (json!({ "lifetime": 3601 }), 69),
        (json!({ "coaddr": "198.51.100.9" }), 77),
        (json!({ "homeaddr": "0.0.0.0" }), 97),
        (json!({ "haaddr": SGSN }), 65),
        (json!({ "homeaddr": neighbour.v4() }), 65),
        (json!({ "flags": 2, "ttl": 64 }), 76),
        (json!({ "nai": "denied" }), 129),
        (json!({ "homeaddr": neighbour.v4(), "flags": 2 }), 0),
    ]
    .into_iter()
    .unzip();
    let replies = register(&mobile, &changes)?;
    assert_eq!(
        replies.iter().map(|reply| &reply["code"]).collect::<Vec<_>>(),
        codes.iter().collect::<Vec<_>>()
    );
    assert_eq!(replies[0]["lifetime"], 3600);
    assert!(gateway.cli("refusals")?.contains("code 77"));
    other.ping(&neighbour, SERVER, 100)?;
    assert_eq!(gateway.volumes(&ggsn_tests::sgsn::imsi(1))?, [(0, 0); 2]);
    assert_eq!(
        checked_capture(&[&gn])?
            .fields("icmp.type == 9 && ip.dst == 192.0.2.3", &["frame.number"])?,
        [""; 0]
    );
    Ok(())
}

#[test]
fn a_care_of_address_that_the_host_lacks_is_named() -> Result<()> {
    let lab = Lab::new()?;
    lab.write_config(&manual::config("mobile-ip.md", 0)?.replace("198.51.100.1", "198.51.100.77"))?;
    for (command, cure) in [
        ("doctor", "ip address add 198.51.100.77 dev gi"),
        ("run", "a care-of-address that the host has on Gi"),
    ] {
        let mut process = Process::spawn(&mut lab.ggsn(command))?;
        assert!(
            !process.wait()?.success() && process.output().contains(cure),
            "{}",
            process.output()
        );
    }
    Ok(())
}
