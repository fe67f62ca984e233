//! What an Access-Accept gives, from FreeRADIUS.

use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::Result;
use ggsn_tests::{
    freeradius::{self, FreeRadius},
    gtp::{self, ie, octets},
    lab::{INTERNET, Lab, SERVER, SERVER_V6, SGSN},
    packet::ip,
    sgsn::{self, IPV4, IPV4V6, Sgsn},
    wait_until,
};

use crate::radius::authentication::{PREFIXES, named, pap, start};

#[test]
fn the_accept_gives_addresses_name_servers_and_mtu() -> Result<()> {
    let lab = Lab::new()?;
    let users = "
full Auth-Type := Accept
\tFramed-IP-Address = 10.67.0.5, Framed-IP-Netmask = 255.255.255.0,
\tFramed-IPv6-Prefix = 2001:db8:67:5::/64, Framed-Interface-Id = 0:0:0:42, Framed-MTU = 1400,
\tMS-Primary-DNS-Server = 10.1.0.1, MS-Secondary-DNS-Server = 10.1.0.2,
\tMS-Primary-NBNS-Server = 10.1.0.3, MS-Secondary-NBNS-Server = 10.1.0.4,
\t3GPP-IPv6-DNS-Servers = 0x20010db8000000000000000000000099,
\tUser-Name = \"renamed\", Class = 0x01, Class += 0x0203, WISPr-Bandwidth-Max-Down = 2000000
inside Auth-Type := Accept
\tFramed-IP-Address = 10.45.0.2
pooled Auth-Type := Accept
\tFramed-IP-Address = 255.255.255.254, Framed-Pool = \"gold\", Framed-IPv6-Pool = \"gold\"
lost Auth-Type := Accept
\tFramed-IPv6-Pool = \"silver\"
foreign Auth-Type := Accept
\tFramed-IP-Address = 10.99.0.1
gateway Auth-Type := Accept
\tFramed-IP-Address = 10.45.0.1
DEFAULT Auth-Type := Accept";
    let radius = FreeRadius::start(&lab, users)?;
    let (gateway, sgsn) =
        start(&lab, "[apn.named-pools]\ngold = ['10.46.0.0/24', '2001:db8:46::/48']")?;
    let asks =
        octets("80211c 0100001c 810600000000 830600000000 820600000000 840600000000 000300 001000");
    let context = sgsn.activate(
        &sgsn.create_request(1, 1, IPV4V6).and(ie::PCO, [pap("full", "x"), asks].concat()),
    )?;
    assert_eq!(
        (context.v4().to_string(), context.v6().to_string()),
        ("10.67.0.5".into(), "2001:db8:67:5::42".into())
    );
    let told = "80 c023050201000500 80211c 0300001c 81060a010001 83060a010002 82060a010003 84060a010004 \
                000310 20010db8000000000000000000000099 001002 0578";
    assert_eq!(context.response.get(ie::PCO), Some(&octets(told)[..]));
    assert!(sgsn.receive_any(1)?.payload.ends_with(&octets("20010db8000000000000000000000099")));
    sgsn.ping(&context, SERVER, 100)?;
    sgsn.ping(&context, SERVER_V6, 100)?;
    let start = &radius.wait_for("Start", 1)?[0];
    assert_eq!((start.get("User-Name"), start.all("Class")), ("renamed", vec!["0x01", "0x0203"]));
    assert_eq!(gateway.sessions()?[0]["max_downlink_kbit"], 2000);

    // An address from inside a pool is reserved there.
    assert_eq!(sgsn.activate(&named(&sgsn, 2, IPV4, "inside"))?.v4(), Ipv4Addr::new(10, 45, 0, 2));
    assert_eq!(sgsn.create(1, 3, IPV4)?.v4(), Ipv4Addr::new(10, 45, 0, 3));
    let pooled = sgsn.activate(&named(&sgsn, 4, IPV4V6, "pooled"))?;
    assert_eq!((pooled.v4().octets(), pooled.v6().segments()[2]), ([10, 46, 0, 1], 0x46));
    sgsn.ping(&pooled, SERVER, 100)?;
    // A static address is no way out of the pool, and a pool that is not needed may be unknown.
    let escape =
        named(&sgsn, 6, IPV4, "pooled").with(ie::END_USER_ADDRESS, octets("f121 0a2d0063"));
    assert_eq!(sgsn.activate(&escape)?.v4(), Ipv4Addr::new(10, 46, 0, 2));
    sgsn.activate(&named(&sgsn, 7, IPV4, "lost"))?;
    for (name, cause) in
        [("full", 220), ("inside", 220), ("foreign", 220), ("gateway", 220), ("lost", 209)]
    {
        assert_eq!(sgsn.request(&named(&sgsn, 5, IPV4V6, name))?.cause(), cause, "{name}");
    }
    sgsn.request(&sgsn.delete_request(&context))?;
    sgsn.activate(&named(&sgsn, 5, IPV4V6, "full")).map(drop)
}

#[test]
fn the_servers_timeouts_end_the_context() -> Result<()> {
    let lab = Lab::new()?;
    let users = "short Auth-Type := Accept\n\tSession-Timeout = 3, Acct-Interim-Interval = 1\nidle Auth-Type := Accept\n\tIdle-Timeout = 1";
    let radius = FreeRadius::start(&lab, users)?;
    let (_gateway, sgsn) = start(&lab, "")?;
    sgsn.activate(&named(&sgsn, 1, IPV4, "short"))?;
    sgsn.activate(&named(&sgsn, 2, IPV4, "idle"))?;
    let stops = radius.wait_for("Stop", 2)?;
    stops[0].assert_has("User-Name = idle \n Acct-Terminate-Cause = Idle-Timeout");
    stops[1].assert_has("User-Name = short \n Acct-Terminate-Cause = Session-Timeout");
    assert!(
        radius
            .wait_for("Interim-Update", 2)?
            .iter()
            .all(|interim| interim.get("User-Name") == "short")
    );
    sgsn.expect(1, gtp::DELETE).map(drop)
}

fn networks_behind_a_mobile(datapath: &str, path: &str) -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    lab.gateway.set("ipv4/conf/all/rp_filter", "1")?;
    let users = "
router Auth-Type := Accept
\tFramed-IP-Address = 10.67.0.17, Framed-IP-Netmask = 255.255.255.240,
\tFramed-Route = \"10.77.0.0/24 0.0.0.0 1\", Framed-IPv6-Route = \"2001:db8:77::/48 :: 1\"
rival Auth-Type := Accept
\tFramed-Route = \"10.77.0.128/25\"
DEFAULT Auth-Type := Accept";
    let _radius = FreeRadius::start(&lab, users)?;
    let gateway = lab.start(&format!(
        "datapath = '{datapath}'{INTERNET}{PREFIXES}{}route-netmask = true",
        freeradius::settings()
    ))?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    let (router, other) =
        (sgsn.activate(&named(&sgsn, 1, IPV4V6, "router"))?, sgsn.create(1, 2, IPV4)?);
    assert_eq!(sgsn.request(&named(&sgsn, 3, IPV4, "rival"))?.cause(), 220);

    let behind = |ipv4: [u8; 4]| sgsn::Context {
        ipv4: Some(ipv4.into()),
        ipv6: Some(Ipv6Addr::new(0x2001, 0xdb8, 0x77, 9, 0, 0, 0, 1)),
        ..router.clone()
    };
    sgsn.ping(&behind([10, 77, 0, 200]), SERVER, 100)?;
    sgsn.ping(&behind([10, 67, 0, 30]), SERVER, 100)?;
    sgsn.ping(&behind([10, 77, 0, 200]), SERVER_V6, 100)?;
    gateway.wait_for_counter(&format!("{path} forward uplink"), 3)?;
    gateway.wait_for_counter(&format!("{path} forward downlink"), 3)?;
    // Too large for the tunnel, so it takes the kernel's route.
    sgsn.ping(&behind([10, 77, 0, 200]), SERVER, 1500)?;
    sgsn.send_up(&other, &ip(other.v4(), [10, 77, 0, 5]).udp(100))?;
    assert_eq!(sgsn.receive_down(1)?.label, router.own_data);
    // A template divides the network's traffic too.
    let second = sgsn.activate_secondary(&router, 6, "21 01 01 02 3001")?;
    sgsn.ping(
        &sgsn::Context { own_data: second.own_data, ..behind([10, 77, 0, 200]) },
        SERVER,
        100,
    )?;

    sgsn.send_up(&router, &ip([10, 77, 1, 0], SERVER).ping(100))?;
    sgsn.send_up(&other, &ip([10, 77, 0, 200], SERVER).ping(100))?;
    gateway.wait_for_counter("slow drop spoofed-source", 2)?;
    wait_until("the counts", || Ok(gateway.volumes(&router.imsi)? == [(5, 1900); 2]))?;

    sgsn.request(&sgsn.delete_request(&router))?;
    assert!(
        !lab.gateway.run("ip route")?.contains("10.77.")
            && !lab.gateway.run("ip -6 route")?.contains(":77:")
    );
    sgsn.activate(&named(&sgsn, 3, IPV4, "rival")).map(drop)
}

#[test]
fn networks_behind_a_mobile_in_xdp() -> Result<()> {
    networks_behind_a_mobile("native", "xdp")
}

#[test]
fn networks_behind_a_mobile_in_user_space() -> Result<()> {
    networks_behind_a_mobile("userspace", "slow")
}

#[test]
fn a_network_that_the_host_routes_elsewhere_gets_no_context() -> Result<()> {
    let lab = Lab::new()?;
    lab.gateway.script(&format!(
        "ip route add 172.20.0.0/16 via {SGSN} \n ip route add 10.77.0.0/24 via {SERVER}"
    ))?;
    let users = "backbone Auth-Type := Accept\n\tFramed-Route = 172.20.5.0/24\ntaken Auth-Type := Accept\n\tFramed-Route = 10.77.0.0/24";
    let _radius = FreeRadius::start(&lab, users)?;
    let (gateway, sgsn) = start(&lab, "")?;
    assert_eq!(sgsn.request(&named(&sgsn, 1, IPV4, "backbone"))?.cause(), 220);
    sgsn.activate(&named(&sgsn, 1, IPV4, "taken"))?;
    sgsn.expect(1, gtp::DELETE)?;
    assert_eq!(gateway.counter("ended route-failed")?, 1);
    assert!(lab.gateway.run("ip route")?.contains("10.77.0.0/24 via"));
    Ok(())
}
