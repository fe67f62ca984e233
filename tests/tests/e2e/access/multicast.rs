//! Linux hosts join groups from behind their tunnels.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::Result;
use ggsn_tests::{
    TIMEOUT,
    diameter::SPARE,
    gateway::Gateway,
    gtp::ie,
    lab::{Lab, OTHER_SGSN, SERVER, SERVER_V6, SGSN},
    manual,
    mobile::Mobile,
    namespace::Namespace,
    packet::{PORT, ip},
    sgsn::{Context, IPV4, IPV4V6, QOS, Sgsn, is_silent},
    tap::checked_capture,
    wait_until,
};
use nix::sys::signal::Signal;
use socket2::SockRef;

use crate::operations::trace::{assert_in_order, stop, trace};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 2, 3);
const CHANNEL: Ipv4Addr = Ipv4Addr::new(232, 1, 1, 1);
const GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff1e, 0, 0, 0, 0, 0, 0, 0x123);

/// It is a member until it is dropped.
pub fn join(
    mobile: &Mobile,
    group: impl Into<IpAddr>,
    source: Option<Ipv4Addr>,
) -> Result<UdpSocket> {
    let (group, device) = (group.into(), mobile.host.ifindex("tun0")?);
    let socket = mobile.host.enter(|| Ok(UdpSocket::bind((group, PORT))?))?;
    match (group, source) {
        (IpAddr::V4(group), Some(source)) => {
            SockRef::from(&socket).join_ssm_v4(&source, &group, &Ipv4Addr::UNSPECIFIED)
        }
        (IpAddr::V4(group), None) => socket.join_multicast_v4(&group, &Ipv4Addr::UNSPECIFIED),
        (IpAddr::V6(group), _) => socket.join_multicast_v6(&group, device),
    }?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    Ok(socket)
}

pub fn send(
    host: &Namespace,
    from: impl Into<IpAddr>,
    group: impl Into<IpAddr>,
    len: usize,
) -> Result<()> {
    let (from, to) = (from.into(), SocketAddr::new(group.into(), PORT));
    let socket = host.enter(|| Ok(UdpSocket::bind((from, 0))?))?;
    if to.is_ipv4() {
        socket.set_multicast_ttl_v4(8)
    } else {
        SockRef::from(&socket).set_multicast_hops_v6(8)
    }?;
    Ok(socket.send_to(&vec![7; len], to).map(drop)?)
}

fn receive(socket: &UdpSocket) -> Result<usize> {
    Ok(socket.recv(&mut [0; 4000])?)
}

/// Until the gateway has so many members, and its kernel has or has not joined `group` on `device`.
fn wait(
    lab: &Lab,
    gateway: &Gateway,
    members: u64,
    (group, is_joined): (IpAddr, bool),
    device: &str,
) -> Result<()> {
    wait_until(&format!("{members} members"), || {
        let joined =
            lab.gateway.run(&format!("ip maddress show {device}"))?.contains(&group.to_string());
        Ok(gateway.status()?["multicast_members"] == members && joined == is_joined)
    })
}

#[test]
fn each_member_gets_its_own_copy_in_every_version_and_after_a_restart() -> Result<()> {
    for datapath in ["native", "userspace"] {
        let lab = Lab::new()?;
        lab.resolve_neighbours()?;
        let settings = format!("datapath = '{datapath}'{}", manual::config("multicast.md", 0)?);
        let (mut gateway, sgsns) =
            (lab.start(&settings)?, [Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?]);
        let (taps, traced) = ([&lab.tap_gn()?, &lab.tap_gi()?], trace(&lab, 1, "")?);
        let contexts = [sgsns[0].create(1, 1, IPV4V6)?, sgsns[1].create(1, 2, IPV4V6)?];
        let mobiles =
            [Mobile::attach(&sgsns[0], &contexts[0])?, Mobile::attach(&sgsns[1], &contexts[1])?];
        mobiles[1].host.set("ipv4/conf/tun0/force_igmp_version", "2")?;
        mobiles[1].host.set("ipv6/conf/tun0/force_mld_version", "1")?;
        let both = |mobile| anyhow::Ok([join(mobile, GROUP, None)?, join(mobile, GROUP_V6, None)?]);
        let (new, old) = (both(&mobiles[0])?, both(&mobiles[1])?);
        let broadcast = |gateway: &Gateway, members: &[&[UdpSocket; 2]], len| {
            [GROUP.into(), GROUP_V6.into()].into_iter().try_for_each(|group| {
                wait(&lab, gateway, 2 * members.len() as u64, (group, true), "gi")
            })?;
            send(&lab.net, SERVER, GROUP, len).and(send(&lab.net, SERVER_V6, GROUP_V6, len))?;
            members
                .iter()
                .copied()
                .flatten()
                .try_for_each(|socket| receive(socket).map(|got| assert_eq!(got, len)))
        };
        broadcast(&gateway, &[&new, &old], 100)?;
        for context in &contexts {
            assert_eq!(gateway.volumes(&context.imsi)?, [(0, 0), (2, 128 + 148)]);
        }
        assert_in_order(&stop(traced)?, &["IGMP query", "IGMP report", "239.1.2.3:5001 UDP"]);

        // The copies for the traced subscriber take the slow path.
        assert_eq!(
            gateway.counter("tc forward multicast")?,
            if datapath == "native" { 2 } else { 0 }
        );

        gateway.process.wait_for_output("a trace has ended")?;
        gateway.end(Signal::SIGKILL)?;
        if datapath == "native" {
            send(&lab.net, SERVER, GROUP, 90)?;
            assert_eq!([receive(&new[0])?, receive(&old[0])?], [90; 2]);
        }
        // Nothing has asked the mobiles again.
        let gateway = lab.start(&settings)?;
        broadcast(&gateway, &[&new, &old], 100)?;
        assert!(
            gateway.cli(&format!("context --imsi {}", contexts[1].imsi))?.contains("ff1e::123")
        );
        let capture = checked_capture(&taps)?;
        broadcast(&gateway, &[&new, &old], 3000)?;

        let before = gateway.volumes(&contexts[1].imsi)?;
        drop(old);
        broadcast(&gateway, &[&new], 100)?;
        assert_eq!(gateway.volumes(&contexts[1].imsi)?, before);
        sgsns[0].request(&sgsns[0].delete_request(&contexts[0]))?;
        wait(&lab, &gateway, 0, (GROUP.into(), false), "gi")?;

        assert_eq!(
            capture.fields("gtp && igmp", &["igmp.version", "igmp.max_resp", "igmp.qqic"])?[0],
            "3|100|125"
        );
        assert_eq!(
            capture.fields("gtp && icmpv6.type == 130", &["ipv6.src", "icmpv6.mld.qqi"])?[0],
            "fe80::1|125"
        );
        assert_eq!(
            capture.fields("!gtp && igmp", &["ip.src", "igmp.maddr"])?[0],
            "198.51.100.1|239.1.2.3"
        );
        assert!(
            !capture
                .fields(
                    "!gtp && icmpv6.mldr.mar.multicast_address == ff1e::123",
                    &["frame.number"]
                )?
                .is_empty()
        );
    }
    Ok(())
}

#[test]
fn sources_lists_limits_and_ageing_hold() -> Result<()> {
    let lab = Lab::new()?;
    lab.net.run(&format!("ip address add {SPARE}/24 dev eth0"))?;
    lab.resolve_neighbours()?;
    let gateway =
        lab.start(&(manual::config("multicast.md", 0)? + "max-groups = 2\nquery-interval = 2"))?;
    let (sgsn, taps) = (Sgsn::new(&lab, SGSN)?, [&lab.tap_gn()?, &lab.tap_gi()?]);
    let mobile = Mobile::attach(&sgsn, &sgsn.create(1, 1, IPV4)?)?;
    let channel = join(&mobile, CHANNEL, Some(SPARE))?;
    wait(&lab, &gateway, 1, (CHANNEL.into(), true), "gi")?;
    send(&lab.net, SERVER, CHANNEL, 10).and(send(&lab.net, SPARE, CHANNEL, 20))?;
    assert_eq!((receive(&channel)?, gateway.counter("tc drop no-member")?), (20, 1));

    let outside = join(&mobile, [238, 1, 1, 1], None)?;
    assert!(gateway.wait_for_refusal("multicast-refused")?.contains("238.1.1.1 is not among"));
    drop(outside);
    let _second = join(&mobile, GROUP, None)?;
    wait(&lab, &gateway, 2, (GROUP.into(), true), "gi")?;
    let _third = join(&mobile, [239, 9, 9, 9], None)?;
    wait_until("the limit", || Ok(gateway.cli("refusals")?.contains("max-groups")))?;

    // The host's answers keep it a member, and then it falls silent.
    let queried = gateway.counter("link multicast-queried")?;
    wait_until("three queries", || Ok(gateway.counter("link multicast-queried")? >= queried + 3))?;
    assert_eq!(gateway.counter("link multicast-expired")?, 0);
    drop(mobile);
    gateway.wait_for_counter("link multicast-expired", 2)?;
    wait(&lab, &gateway, 0, (CHANNEL.into(), false), "gi")?;
    assert_eq!(
        checked_capture(&taps)?.fields("!gtp && igmp", &["igmp.maddr", "igmp.saddr"])?[0],
        "232.1.1.1|198.51.100.3"
    );
    Ok(())
}

#[test]
fn a_copy_follows_its_members_templates_and_bit_rate_in_its_own_domain() -> Result<()> {
    let (lab, intranet) = (Lab::new()?, Namespace::new()?);
    lab.connect("corp", [2, 0, 0, 0, 3, 1], &intranet, [2, 0, 0, 0, 3, 2])?;
    lab.gateway.run("ip address add 172.16.0.1/24 dev corp")?;
    intranet.run("ip address add 172.16.0.2/24 dev eth0")?;
    lab.resolve_neighbours()?;
    let own = "[[apn]]\nname = 'corp'\nipv4-pool = '10.45.0.0/24'\nmulticast.groups = '239.0.0.0/8'\ndomain = { table = 7, interface = 'corp' }";
    let (mut gateway, sgsn) =
        (lab.start(&(manual::config("multicast.md", 0)? + own))?, Sgsn::new(&lab, SGSN)?);
    let slow = [&QOS[..6], &[8; 2], &QOS[8..]].concat();
    let first = sgsn.create(1, 1, IPV4)?;
    let limited = sgsn.activate(&sgsn.create_request(1, 2, IPV4).with(ie::QOS, slow))?;
    let private = sgsn
        .activate(&sgsn.create_request(1, 3, IPV4).with(ie::APN, ggsn_tests::gtp::apn("corp")))?;
    let second = sgsn.activate_secondary(&first, 6, "21 00 01 02 3011")?;
    for context in [&first, &limited, &private] {
        sgsn.send_up(context, &ip(context.v4(), GROUP).igmp_report(GROUP))?;
    }
    ["gi", "corp"]
        .into_iter()
        .try_for_each(|device| wait(&lab, &gateway, 3, (GROUP.into(), true), device))?;
    sgsn.request(&sgsn.delete_request(&first).without(ie::TEARDOWN))?;

    (0..20).try_for_each(|_| send(&lab.net, SERVER, GROUP, 972))?;
    send(&intranet, [172, 16, 0, 2], GROUP, 22)?;
    wait_until("41 copies", || {
        let counts = ["tc forward multicast", "tc drop policed"].map(|name| gateway.counter(name));
        Ok(counts.into_iter().sum::<Result<u64>>()? == 41)
    })?;
    let downlink = |context: &Context| {
        anyhow::Ok(gateway.all_volumes()?[&format!("{}/{}", context.imsi, context.nsapi)][1])
    };
    assert_eq!([downlink(&second)?, downlink(&private)?], [(20, 20_000), (1, 50)]);
    assert!((3..10).contains(&downlink(&limited)?.0) && !is_silent(&sgsn.user)?);

    // The domain keeps its own filter, and a start without multicast takes the copier's away.
    let filters = |device| {
        let shown = lab.gateway.run(&format!("tc filter show dev {device} ingress"))?;
        anyhow::Ok(["ggsn_mark", "ggsn_groups"].map(|name| shown.contains(name)))
    };
    assert_eq!([filters("gi")?, filters("corp")?], [[false, true], [true, true]]);
    gateway.end(Signal::SIGKILL)?;
    let _gateway = lab.start(&own.replace("multicast.", "# "))?;
    assert_eq!([filters("gi")?, filters("corp")?], [[false, false], [true, false]]);
    Ok(())
}
