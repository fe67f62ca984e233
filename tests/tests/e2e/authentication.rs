//! RADIUS authentication, against FreeRADIUS.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::Result;
use ggsn_tests::{
    freeradius::{self, ANYONE, FreeRadius, SECRET, servers},
    gateway::Gateway,
    gtp::{self, Message, ie, octets},
    lab::{INTERNET, Lab, SERVER, SERVER_V6, SGSN, SGSN_V6},
    packet::ip,
    sgsn::{self, IPV4, IPV4V6, IPV6, Sgsn},
    sgsnemu::Sgsnemu,
    tap::checked_capture,
    wait_until,
};

const PREFIXES: &str = "external-prefixes = ['10.67.0.0/24', '2001:db8:67::/48']\n";

fn start(lab: &Lab, more: &str) -> Result<(Gateway, Sgsn)> {
    Ok((
        lab.start(&format!("{INTERNET}{PREFIXES}{}{more}", freeradius::settings()))?,
        Sgsn::new(lab, SGSN)?,
    ))
}

fn container(id: &str, code: u8, data: &[u8]) -> Vec<u8> {
    let len = data.len() as u8 + 4;
    [&octets(id)[..], &[len, code, 1, 0, len], data].concat()
}

fn pap(name: &str, password: &str) -> Vec<u8> {
    let fields = [name, password].map(|field| [&[field.len() as u8], field.as_bytes()].concat());
    [vec![0x80], container("c023", 1, &fields.concat())].concat()
}

/// A Create for subscriber `n`, who gives `name`.
fn named(sgsn: &Sgsn, n: u32, pdp_type: u8, name: &str) -> Message {
    sgsn.create_request(1, n, pdp_type).and(ie::PCO, pap(name, "x"))
}

/// A Create with every element that a server is told of.
pub fn detailed(sgsn: &Sgsn, n: u32, pdp_type: u8) -> Message {
    (sgsn.create_request(1, n, pdp_type))
        .and(ie::ROUTEING_AREA, octets("130062 0001 01"))
        .and(ie::CHARGING_CHARACTERISTICS, [0x0a, 0x00])
        .and(ie::RAT_TYPE, [1])
        .and(ie::LOCATION, octets("01 130062 0001 0002"))
        .and(ie::TIME_ZONE, [0x40, 0x01])
        .and(ie::IMEI, gtp::packed("3512345678901201", 8))
        .and(ie::CAMEL, octets("b4038101 07"))
}

#[test]
fn pap_chap_and_the_generic_name_are_checked() -> Result<()> {
    let lab = Lab::new()?;
    let long = "a password of more than sixteen octets";
    let users = format!(
        "alice Cleartext-Password := \"{long}\"\nbob Cleartext-Password := \"secret\"\n\
         001010000000003@iot Cleartext-Password := \"pw-15550000003\"\nDEFAULT Auth-Type := Reject\n\tReply-Message = \"no\\ncredit\""
    );
    let radius = FreeRadius::start(&lab, &users)?;
    let (gateway, sgsn) = start(&lab, "user-name = '{imsi}@iot'\npassword = 'pw-{msisdn}'")?;
    let answer = |version, n, pco: Vec<u8>| {
        let response = sgsn.request(&sgsn.create_request(version, n, IPV4).and(ie::PCO, pco))?;
        anyhow::Ok((response.cause(), hex::encode(response.get(ie::PCO).unwrap_or_default())))
    };
    assert_eq!(answer(1, 1, pap("alice", long))?, (128, "80c023050201000500".into()));
    assert_eq!(answer(0, 1, pap("alice", "wrong"))?, (209, "80c023050301000500".into()));

    // The MD5 of the identifier 1, "secret" and the challenge.
    let chap = |response: &str| {
        let (challenge, response) = (
            octets("08 0102030405060708"),
            [&octets(&format!("10 {response}"))[..], b"bob"].concat(),
        );
        [vec![0x80], container("c223", 1, &challenge), container("c223", 2, &response)].concat()
    };
    assert_eq!(
        answer(1, 2, chap("97dcf2f1a1dd8eebbc1e84a61ebd7b33"))?,
        (128, "80c2230403010004".into())
    );
    assert_eq!(answer(1, 2, chap(&"00".repeat(16)))?, (209, "80c2230404010004".into()));

    assert_eq!(answer(1, 3, pap("", ""))?.0, 128);
    sgsn.create(0, 3, IPV4)?;
    assert_eq!(answer(1, 4, pap("challenged", "x"))?.0, 209);
    assert_eq!(answer(1, 4, pap("mallory", "x"))?.0, 209);
    assert_eq!(radius.asked().len(), 8);
    assert_eq!(gateway.counter("v1 create-pdp-context-request aaa-challenged")?, 1);
    let log = gateway.process.output();
    assert!(log.contains(r#"the AAA server rejects it, saying "no\ncredit""#));
    assert!(!log.contains(long) && !log.contains(SECRET));
    Ok(())
}

#[test]
fn sgsnemu_is_let_in_by_its_password() -> Result<()> {
    let lab = Lab::new()?;
    let _radius = FreeRadius::start(
        &lab,
        "alice Cleartext-Password := \"secret\"\n\tFramed-IP-Address = 10.67.0.9",
    )?;
    let _gateway = lab.start(&format!("{INTERNET}{PREFIXES}{}", freeradius::settings()))?;
    Sgsnemu::start(&lab, 1, "--uid alice --pwd secret")?
        .process
        .wait_for_output("IP address: 10.67.0.9")?;
    Sgsnemu::start(&lab, 1, "--uid alice --pwd wrong")?.process.wait_for_output("209")
}

#[test]
fn the_access_request_has_every_attribute() -> Result<()> {
    let lab = Lab::new()?;
    let (radius, gi) = (FreeRadius::start(&lab, ANYONE)?, lab.tap_gi()?);
    let more = "nas-identifier = 'ggsn-1'\ncharging-gateway = ['192.0.2.77', '2001:db8:200::77']\n[apn.qos.dscp]\ninteractive-3 = 10";
    let _gateway = lab
        .start(&format!("plmns = ['26201', '001010']{INTERNET}{}{more}", freeradius::settings()))?;
    let (sgsn, gn) = (Sgsn::new(&lab, SGSN)?, lab.tap_gn()?);
    let address = octets("f18d 0a2d0063 20010db8004500070000000000000009");
    let context = sgsn.activate(&detailed(&sgsn, 1, IPV4V6).with(ie::END_USER_ADDRESS, address))?;
    assert_eq!(context.response.number(ie::CHARGING_ID), Some(1));
    radius.asked()[0].assert_has(
        "User-Name = 001010000000001
         User-Password = password
         NAS-IP-Address = 198.51.100.1
         NAS-Identifier = ggsn-1
         Service-Type = Framed-User
         Framed-Protocol = GPRS-PDP-Context
         Framed-IP-Address = 10.45.0.99
         Framed-IP-Netmask = 255.255.255.255
         Framed-IPv6-Prefix = 2001:db8:45:7::/64
         Framed-Interface-Id = 0:0:0:9
         Called-Station-Id = internet
         Calling-Station-Id = 15550000001
         NAS-Port-Type = Wireless-Other
         3GPP-IMSI = 001010000000001
         3GPP-Charging-ID = 1
         3GPP-PDP-Type = 3
         3GPP-Charging-Gateway-Address = 192.0.2.77
         3GPP-GPRS-Negotiated-QoS-profile = 99-0b921f7396000074fbffff
         3GPP-SGSN-Address = 192.0.2.2
         3GPP-GGSN-Address = 192.0.2.1
         3GPP-IMSI-MCC-MNC = 001010
         3GPP-GGSN-MCC-MNC = 26201
         3GPP-NSAPI = 5
         3GPP-Selection-Mode = 0
         3GPP-Charging-Characteristics = 0a00
         3GPP-Charging-Gateway-IPv6-Address = 2001:db8:200::77
         3GPP-SGSN-MCC-MNC = 310260
         3GPP-IMEISV = 3512345678901201
         3GPP-RAT-Type = UTRAN
         3GPP-User-Location-Info = 0x0113006200010002
         3GPP-MS-Time-Zone = 0x4001
         3GPP-Camel-Charging-Info = 0xb403810107
         3GPP-Negotiated-DSCP = 10",
    );
    radius.wait_for("Start", 1)?;
    let types = checked_capture(&[&gn, &gi])?.fields("radius.code == 1", &["radius.avp.type"])?;
    assert!(types.len() == 1 && types[0].starts_with("80,"), "{types:?}");
    Ok(())
}

#[test]
fn all_of_it_runs_over_ipv6() -> Result<()> {
    let lab = Lab::new()?;
    let radius = FreeRadius::start_at(&lab, SERVER_V6.into(), 1812, ANYONE)?;
    let secret = lab.directory().join("secret");
    std::fs::write(&secret, format!("{SECRET}\r\n"))?;
    let [auth, accounting] = [1812, 1813]
        .map(|port| format!("[{{ address = '[{SERVER_V6}]:{port}', secret-file = {secret:?} }}]"));
    let _gateway = lab.start(&format!(
        "{INTERNET}[apn.radius]\nauth = {auth}\naccounting = {accounting}\n[gn]\naddress = '2001:db8:200::1'"
    ))?;
    Sgsn::new(&lab, SGSN_V6)?.create(1, 1, IPV6)?;
    radius.wait_for("Start", 1)?[0].assert_has(
        "NAS-IPv6-Address = 2001:db8:100::1
         3GPP-SGSN-IPv6-Address = 2001:db8:200::2
         3GPP-GGSN-IPv6-Address = 2001:db8:200::1
         3GPP-IMSI-MCC-MNC = 00101
         3GPP-PDP-Type = 2
         Framed-IPv6-Prefix = 2001:db8:45::/64
         Acct-Session-Id = 20010DB802000000000000000000000100000001",
    );
    Ok(())
}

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
fn an_answer_without_message_authenticator_needs_the_switch() -> Result<()> {
    let lab = Lab::new()?;
    let _radius = FreeRadius::start(&lab, ANYONE)?;
    let (gateway, sgsn) = start(&lab, "timeout = 0.5")?;
    assert_eq!(sgsn.request(&named(&sgsn, 1, IPV4, "unsigned"))?.cause(), 209);
    assert!(gateway.process.output().contains("set require-message-authenticator = false"));
    drop((gateway, sgsn));
    let (_gateway, sgsn) = start(&lab, "require-message-authenticator = false")?;
    sgsn.activate(&named(&sgsn, 1, IPV4, "unsigned")).map(drop)
}

#[test]
fn the_next_server_takes_over_and_the_first_comes_back() -> Result<()> {
    let lab = Lab::new()?;
    let second = FreeRadius::start_at(&lab, SERVER_V6.into(), 1812, ANYONE)?;
    let both = servers(&[(SERVER, 1812).into(), (SERVER_V6, 1812).into()]);
    let gateway =
        lab.start(&format!("{INTERNET}[apn.radius]\nauth = {both}\ntimeout = 0.5\ndead-time = 1"))?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    sgsn.create(1, 1, IPV4)?;
    assert_eq!(
        (second.asked().len(), &gateway.status()?["radius"]["servers"][0]["up"]),
        (1, &false.into())
    );

    let first = FreeRadius::start(&lab, ANYONE)?;
    wait_until("a probe", || sgsn.create(1, 2, IPV4).map(|_| !first.asked().is_empty()))?;
    let before = second.asked().len();
    sgsn.create(1, 3, IPV4)?;
    assert_eq!((second.asked().len(), first.asked().len()), (before, 2));
    assert!(gateway.process.output().contains("the RADIUS server answers again"));
    Ok(())
}

#[test]
fn thousands_wait_for_one_server_while_another_apn_works() -> Result<()> {
    const COUNT: u32 = 3000;
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (stalled, _working) = (
        FreeRadius::start(&lab, ANYONE)?,
        FreeRadius::start_at(&lab, SERVER.into(), 2812, ANYONE)?,
    );
    let [slow, quick] = [1812, 2812].map(|port| servers(&[SocketAddr::from((SERVER, port))]));
    let gateway = lab.start(&format!(
        "{INTERNET}radius = {{ auth = {slow}, timeout = 2, attempts = 16 }}\n\
         [[apn]]\nname = 'other'\nipv4-pool = '10.46.0.0/24'\nradius.auth = {quick}"
    ))?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    stalled.process.signal(nix::sys::signal::Signal::SIGSTOP)?;
    let requests: Vec<_> = (0..COUNT).map(|n| sgsn.create_request(1, n, IPV4).encode()).collect();
    let twice = requests.iter().chain(&requests).collect::<Vec<_>>();
    for (chunk, n) in twice.chunks(100).zip(COUNT..) {
        chunk.iter().try_for_each(|request| sgsn.send(1, request))?;
        // It is the only one to be answered.
        sgsn.activate(&sgsn.create_request(1, n, IPV4).with(ie::APN, gtp::apn("other")))?;
    }
    assert_eq!(gateway.counter("v1 create-pdp-context-request retransmission")?, u64::from(COUNT));

    stalled.process.signal(nix::sys::signal::Signal::SIGCONT)?;
    for _ in 0..COUNT {
        assert_eq!(sgsn.response(1)?.cause(), 128);
    }
    let sent = &gateway.status()?["radius"]["servers"][0]["events"][0];
    assert_eq!((&sent["name"], &sent["count"]), (&"sent".into(), &COUNT.into()));
    Ok(())
}

#[test]
fn silence_and_a_forged_accept_are_a_refusal() -> Result<()> {
    let lab = Lab::new()?;
    let forger = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, 1812))?))?;
    forger.set_read_timeout(Some(ggsn_tests::PATIENCE))?;
    let (gateway, sgsn) = start(&lab, "timeout = 0.5")?;
    sgsn.send(1, &sgsn.create_request(1, 1, IPV4).encode())?;
    let mut request = [0; 4096];
    let (_, from) = forger.recv_from(&mut request)?;
    forger.send_to(&[&[2, request[1], 0, 20], &request[4..20]].concat(), from)?;
    assert_eq!(sgsn.response(1)?.cause(), 209);
    assert_eq!(gateway.counter("v1 create-pdp-context-request aaa-silent")?, 1);
    assert!(gateway.cli("status")?.contains("1 wrong-authenticator"));
    Ok(())
}
