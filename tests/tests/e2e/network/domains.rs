//! APNs with the same addresses, each in a routing domain of its own.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use ggsn_tests::{
    gateway::Gateway,
    gtp::{self, ie},
    lab::{GI, GI_MAC, Lab, SERVER, SERVER_MAC, SERVER_V6, SGSN, SGSN_V6},
    manual,
    mobile::Mobile,
    namespace::Namespace,
    packet::{Ip, frame, icmp_type, ip},
    sgsn::{self, Context, IPV4V6, Sgsn},
    tap::{Capture, Tap},
    transfer::{Connection, file},
    vm, wait_for, wait_until,
};
use nix::sys::signal::Signal;

/// Every intranet has these.
const INSIDE: Ipv4Addr = Ipv4Addr::new(172, 16, 0, 2);
const INSIDE_V6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 2);
const NAMES: [&str; 2] = ["acme", "globex"];

const SHARED: &str = "
[[apn]]
name = 'internet'
ipv4-pool = '10.45.0.0/24'
ipv6-pool = '2001:db8:45::/56'
";

/// `device` is its end of the link.
fn address(lab: &Lab, name: &str, intranet: &Namespace, device: &str) -> Result<()> {
    lab.gateway.script(&format!(
        "ip address add 172.16.0.1/24 dev {name} \n ip address add fd00::1/64 dev {name} nodad"
    ))?;
    intranet.script(&format!(
        "ip address add {INSIDE}/24 dev {device}
         ip address add {INSIDE_V6}/64 dev {device} nodad
         ip route add default via 172.16.0.1
         ip route add default via fd00::1"
    ))
}

fn intranet(lab: &Lab, n: u8) -> Result<Namespace> {
    let (name, host) = (NAMES[usize::from(n)], Namespace::new()?);
    lab.connect(name, [2, 0, 0, 0, 4 + n, 1], &host, [2, 0, 0, 0, 4 + n, 2])?;
    address(lab, name, &host, "eth0").map(|()| host)
}

fn activate(sgsn: &Sgsn, n: u32, apn: &str) -> Result<Context> {
    sgsn.activate(&sgsn.create_request(1, n, IPV4V6).with(ie::APN, gtp::apn(apn)))
}

/// One on the shared APN and one in each domain, all with the same addresses.
fn triplets(sgsn: &Sgsn) -> Result<[Context; 3]> {
    let all =
        [activate(sgsn, 1, "internet")?, activate(sgsn, 2, "acme")?, activate(sgsn, 3, "globex")?];
    assert!(
        all.iter()
            .all(|one| (one.v4(), one.v6().segments()[3])
                == (all[0].v4(), all[0].v6().segments()[3]))
    );
    Ok(all)
}

fn echoes_received(host: &Namespace) -> Result<u64> {
    let counts: serde_json::Value =
        serde_json::from_str(&host.run("nstat -asjz IcmpInEchos Icmp6InEchos")?)?;
    Ok(["IcmpInEchos", "Icmp6InEchos"]
        .iter()
        .filter_map(|name| counts["kernel"][name].as_u64())
        .sum())
}

fn rules(lab: &Lab) -> Result<usize> {
    Ok((lab.gateway.run("ip -4 rule")? + &lab.gateway.run("ip -6 rule")?)
        .matches("proto 152")
        .count())
}

#[test]
fn subscribers_with_one_address_never_see_each_others_packets() -> Result<()> {
    for datapath in ["native", "generic", "userspace"] {
        let lab = Lab::new()?;
        let intranets = [intranet(&lab, 0)?, intranet(&lab, 1)?];
        let settings =
            format!("datapath = '{datapath}'{SHARED}{}", manual::config("domains.md", 0)?);
        let (mut gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
        let all @ [shared, acme, globex] = &triplets(&sgsn)?;
        // The first of each resolves the neighbours, and the last is fragmented on Gn.
        for len in [100, 200, 1500] {
            sgsn.ping(shared, SERVER, len)?;
            for (context, to) in
                [(acme, IpAddr::from(INSIDE)), (acme, INSIDE_V6.into()), (globex, INSIDE.into())]
            {
                sgsn.ping(context, to, len)?;
            }
        }
        assert_eq!(
            [
                echoes_received(&lab.net)?,
                echoes_received(&intranets[0])?,
                echoes_received(&intranets[1])?
            ],
            [3, 6, 3]
        );
        let volumes = |gateway: &Gateway| {
            all.iter().map(|one| gateway.volumes(&one.imsi)).collect::<Result<Vec<_>>>()
        };
        assert_eq!(volumes(&gateway)?, [[(3, 1800); 2], [(6, 3600); 2], [(3, 1800); 2]]);
        if datapath != "userspace" {
            assert_eq!(
                [gateway.counter("xdp forward uplink")?, gateway.counter("xdp forward downlink")?]
                    .map(|count| count >= 4),
                [true; 2]
            );
        }

        // The host's own errors quote the packet, so they too have to come down the right tunnel.
        for context in [globex, acme, shared] {
            for (from, to, kind) in [
                (IpAddr::from(context.v4()), IpAddr::from(INSIDE), 11),
                (context.v6().into(), INSIDE_V6.into(), 3),
            ] {
                let to = if context.imsi == shared.imsi {
                    if to.is_ipv4() { SERVER.into() } else { SERVER_V6.into() }
                } else {
                    to
                };
                sgsn.send_up(context, &ip(from, to).ttl(1).udp(80))?;
                let error = sgsn.receive_down(1)?;
                assert_eq!(
                    (icmp_type(&error.payload), error.label),
                    (Some(kind), context.own_data),
                    "{datapath}"
                );
            }
        }
        assert!(
            intranets[1]
                .run(&format!("ping -c1 -W5 -t1 {}", globex.v4()))
                .unwrap_err()
                .to_string()
                .contains("exceeded")
        );

        lab.gateway.run(&format!("ip route add 10.9.0.0/16 via {INSIDE} table 102"))?;
        assert!(lab.gateway.run("ip route show 10.9.0.0/16 table 102")?.contains("dev globex"));

        // The main table has the intranets' subnet, and this route leads from one of them to Gi.
        lab.gateway.run(&format!("ip route add {SERVER} dev gi table 101"))?;
        sgsn.send_up(shared, &ip(shared.v4(), INSIDE).ping(60))?;
        sgsn.send_up(acme, &ip(acme.v4(), SERVER).ping(60))?;
        gateway.wait_for_counter("slow drop isolated", 2)?;

        gateway.end(Signal::SIGKILL)?;
        if datapath != "userspace" {
            sgsn.ping(globex, INSIDE, 100)?;
        }
        let gateway = lab.start(&settings)?;
        sgsn.ping(acme, INSIDE, 1500)?;
        sgsn.ping(globex, INSIDE, 100)?;
        assert!(gateway.cli("doctor")?.contains("domain"));
        gateway.cli("unload")?;
        assert_eq!(rules(&lab)?, 0);
        assert!(
            !(lab.gateway.run("ip route show table all")?
                + &lab.gateway.run("tc filter show dev acme ingress")?)
                .contains("152")
        );
    }
    Ok(())
}

#[test]
fn a_domain_comes_by_a_reload_follows_its_interface_and_goes() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = (lab.start(SHARED)?, Sgsn::new(&lab, SGSN)?);
    let config = manual::config("domains.md", 0)?;
    lab.write_config(&format!("{SHARED}{config}"))?;
    assert!(
        gateway
            .refusal("reload")?
            .contains("the interface \"acme\" of the domain of APN \"acme\" does not exist")
    );
    let _intranets = [intranet(&lab, 0)?, intranet(&lab, 1)?];
    gateway.cli("reload")?;
    let [shared, acme, _] = &triplets(&sgsn)?;
    let is_fast = || {
        let before = gateway.counter("xdp forward downlink")?;
        sgsn.ping(acme, INSIDE, 100)?;
        Ok(gateway.counter("xdp forward downlink")? > before)
    };
    wait_until("XDP", is_fast)?;

    lab.gateway.run("ip link delete acme")?;
    let again = intranet(&lab, 0)?;
    wait_until("the routes", || {
        Ok(lab.gateway.run("ip route show table 101")?.contains("default"))
    })?;
    wait_until("XDP again", is_fast)?;

    lab.write_config(&format!("{SHARED}{}", config.replace("101", "103")))?;
    assert!(gateway.refusal("reload")?.contains("domain of APN \"acme\" needs a restart"));
    let from_both = "radius = { nas-address = '172.16.0.1', auth = { address = '172.16.0.2:1812', secret = 's' } }";
    lab.write_config(&format!("{SHARED}{config}{from_both}"))?;
    assert!(gateway.refusal("reload")?.contains("the host has that address elsewhere too"));
    lab.write_config(SHARED)?;
    gateway.cli("reload")?;
    sgsn.ping(acme, INSIDE, 100)?;
    for n in [2, 3] {
        gateway.cli(&format!("disconnect --imsi {}", sgsn::imsi(n)))?;
    }
    wait_until("all rules but the links' barriers to go", || Ok(rules(&lab)? == 4))?;
    let before = gateway.volumes(&shared.imsi)?;
    assert!(again.run(&format!("ping -c1 -W1 {}", shared.v4())).is_err());
    assert_eq!(gateway.volumes(&shared.imsi)?, before);
    assert!(!lab.gateway.run("ip link show acme")?.contains("xdp"));
    Ok(())
}

/// The next frame in a tunnel, with no identification or checksum in its outer header.
fn next_tunnelled(gi: &Tap, seen: &mut Vec<Vec<u8>>) -> Result<Vec<u8>> {
    let is_tunnelled =
        |frame: &Vec<u8>| frame[12..14] == [8, 0] && [4, 41, 47].contains(&frame[23]);
    let frame = wait_for("a tunnelled packet", || Ok(gi.drain()?.into_iter().find(is_tunnelled)))?;
    seen.push(frame.clone());
    Ok(anonymous(&frame[14..]))
}

fn anonymous(packet: &[u8]) -> Vec<u8> {
    [&packet[..4], &packet[6..10], &packet[12..]].concat()
}

#[test]
fn tunnels_are_the_same_from_xdp_and_the_slow_path() -> Result<()> {
    for (datapath, path) in [("native", "xdp"), ("generic", "xdp"), ("userspace", "slow")] {
        let lab = Lab::new()?;
        lab.resolve_neighbours()?;
        // The net's host has no driver, and is not to say so.
        lab.net.script("nft add table ip quiet \n nft add chain ip quiet out { type filter hook output priority 0 ; policy drop ; }")?;
        let settings =
            format!("datapath = '{datapath}'{SHARED}{}", manual::config("domains.md", 1)?);
        let (gateway, sgsn, gi) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?, lab.tap_gi()?);
        let ([shared, acme, globex], mut seen) = (&triplets(&sgsn)?, Vec::new());
        let wrap = |outer: Ip, is_gre: bool, packet: &[u8]| match (is_gre, packet[0] >> 4) {
            (true, 4) => outer.raw(47, &[&gtp::octets("2000 0800 00000007"), packet].concat()),
            (true, _) => outer.raw(47, &[&gtp::octets("2000 86dd 00000007"), packet].concat()),
            (false, version) => outer.raw(if version == 4 { 4 } else { 41 }, packet),
        };
        let plain = |from, to| Ip { dont_fragment: false, ttl: 64, ..ip(from, to) };
        let send = |packet: &[u8]| gi.send(&frame(SERVER_MAC, GI_MAC, packet));
        for (context, is_gre) in [(acme, true), (globex, false)] {
            for (own, far) in [
                (IpAddr::from(context.v4()), IpAddr::from(INSIDE)),
                (context.v6().into(), INSIDE_V6.into()),
            ] {
                let up = ip(own, far).tos(0x29);
                sgsn.send_up(context, &up.udp(200))?;
                let expected = wrap(plain(GI, SERVER).tos(0x28), is_gre, &up.routed().udp(200));
                assert_eq!(
                    hex::encode(next_tunnelled(&gi, &mut seen)?),
                    hex::encode(anonymous(&expected)),
                    "{datapath}"
                );
                send(&wrap(plain(SERVER, GI), is_gre, &ip(far, own).udp(300)))?;
                let down = sgsn.receive_down(1)?;
                assert_eq!(
                    (down.label, down.payload),
                    (context.own_data, ip(far, own).routed().udp(300))
                );
            }
            assert_eq!(gateway.volumes(&context.imsi)?, [(2, 400), (2, 600)]);
        }
        assert_eq!(
            [
                gateway.counter(&format!("{path} forward uplink"))?,
                gateway.counter(&format!("{path} forward downlink"))?
            ],
            [4, 4]
        );
        assert_eq!(
            Capture::new(&seen)?.fields("udp && !_ws.expert", &["gre.key"])?,
            ["0x00000007", "0x00000007", "", ""]
        );

        // Fragments of the tunnel, and a packet that is too big for it.
        let whole = wrap(plain(SERVER, GI), true, &ip(INSIDE, acme.v4()).udp(1400));
        let (first, last) = whole[20..].split_at(800);
        send(&Ip { more_fragments: true, ..plain(SERVER, GI) }.raw(47, first))?;
        send(&Ip { offset: 100, ..plain(SERVER, GI) }.raw(47, last))?;
        assert_eq!(
            sgsn.receive_down(1).map(|down| (down.label, down.payload.len()))?,
            (acme.own_data, 1400)
        );
        sgsn.send_up(acme, &Ip { dont_fragment: true, ..ip(acme.v4(), INSIDE) }.udp(1473))?;
        let error = sgsn.receive_down(1)?;
        assert_eq!(
            (error.label, &error.payload[20..22], &error.payload[26..28]),
            (acme.own_data, &[3, 4][..], &1472u16.to_be_bytes()[..])
        );

        let inner = ip(INSIDE, acme.v4()).udp(60);
        for header in ["2000 0800 00000008", "0000 0800", "a000 0800 12340000 00000007"] {
            send(&plain(SERVER, GI).raw(47, &[gtp::octets(header), inner.clone()].concat()))?;
        }
        send(&plain(Ipv4Addr::new(198, 51, 100, 3), GI).raw(4, &inner))?;
        gateway.wait_for_counter("slow drop foreign-tunnel", 4)?;

        lab.write_config(&settings.replace("'internet'", "'internet'\negress = 'kernel'"))?;
        gateway.cli("reload")?;
        sgsn.send_up(shared, &ip(shared.v4(), SERVER).raw(4, &inner))?;
        gateway.wait_for_counter(&format!("{path} drop to-backbone"), 1)?;
    }
    Ok(())
}

#[test]
fn linuxs_own_vlans_and_tunnels_and_tc_on_the_oldest_kernel() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    let lab = Lab::new()?;
    let [acme, globex, initech] = &[Namespace::new()?, Namespace::new()?, Namespace::new()?];
    // A veth would pass a tag beside the frame, where XDP does not see it.
    lab.net.run("ethtool -K eth0 txvlan off")?;
    lab.gateway.run("ip link add link gi name initech up type vlan id 300")?;
    let tunnel = format!("local {SERVER} remote {GI}");
    let ends = [
        (acme, format!("type gre {tunnel} key 7")),
        (globex, format!("type ipip {tunnel}")),
        (initech, "link eth0 type vlan id 300".into()),
    ];
    for (host, kind) in ends {
        lab.net
            .script(&format!("ip link add far {kind} \n ip link set far netns {}", host.path()))?;
        host.run("ip link set far up")?;
        if kind.contains("vlan") {
            address(&lab, "initech", host, "far")?;
        } else {
            host.script(&format!(
                "ip address add {INSIDE} dev far \n ip route add default dev far"
            ))?;
        }
    }
    let on_vlan =
        SHARED.replace("internet", "initech") + "domain = { table = 1003, interface = 'initech' }";
    let (gateway, sgsn) = (
        lab.start(&format!("{}{on_vlan}", manual::config("domains.md", 1)?))?,
        Sgsn::new(&lab, SGSN)?,
    );
    for (n, (apn, host)) in (1..).zip([("acme", acme), ("globex", globex), ("initech", initech)]) {
        let context = activate(&sgsn, n, apn)?;
        sgsn.ping(&context, INSIDE, 100)?;
        let (slow, mobile) =
            (gateway.counter("slow forward uplink")?, Mobile::attach(&sgsn, &context)?);
        Connection::open(&mobile.host, host, INSIDE)?.send_both_ways(&file(100_000))?;
        assert_eq!(gateway.counter("slow forward uplink")?, slow, "{apn}");
    }
    assert!(gateway.counter("xdp forward downlink")? > 200);
    crate::dataplane::nat::carries_all_through_tc(&Lab::new()?, SGSN_V6.into())
}
