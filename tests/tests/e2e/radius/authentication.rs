//! RADIUS authentication, against FreeRADIUS.

use anyhow::Result;
use ggsn_tests::{
    freeradius::{self, ANYONE, FreeRadius, SECRET},
    gateway::Gateway,
    gtp::{self, Message, ie, octets},
    lab::{INTERNET, Lab, SERVER_V6, SGSN, SGSN_V6},
    sgsn::{IPV4, IPV4V6, IPV6, Sgsn},
    sgsnemu::Sgsnemu,
    tap::checked_capture,
};

pub const PREFIXES: &str = "external-prefixes = ['10.67.0.0/24', '2001:db8:67::/48']\n";

pub fn start(lab: &Lab, more: &str) -> Result<(Gateway, Sgsn)> {
    Ok((
        lab.start(&format!("{INTERNET}{PREFIXES}{}{more}", freeradius::settings()))?,
        Sgsn::new(lab, SGSN)?,
    ))
}

fn container(id: &str, code: u8, data: &[u8]) -> Vec<u8> {
    let len = data.len() as u8 + 4;
    [&octets(id)[..], &[len, code, 1, 0, len], data].concat()
}

pub fn pap(name: &str, password: &str) -> Vec<u8> {
    let fields = [name, password].map(|field| [&[field.len() as u8], field.as_bytes()].concat());
    [vec![0x80], container("c023", 1, &fields.concat())].concat()
}

/// A Create for subscriber `n`, who gives `name`.
pub fn named(sgsn: &Sgsn, n: u32, pdp_type: u8, name: &str) -> Message {
    sgsn.create_request(1, n, pdp_type).and(ie::PCO, pap(name, "x"))
}

/// A Create with every element that a server is told of.
pub fn detailed_request(sgsn: &Sgsn, n: u32, pdp_type: u8) -> Message {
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
    let context =
        sgsn.activate(&detailed_request(&sgsn, 1, IPV4V6).with(ie::END_USER_ADDRESS, address))?;
    let id = context.charging_id();
    radius.asked()[0].assert_has(&format!("NAS-Port = {id} \n 3GPP-Charging-ID = {id}"));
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
    let id = Sgsn::new(&lab, SGSN_V6)?.create(1, 1, IPV6)?.charging_id();
    radius.wait_for("Start", 1)?[0].assert_has(&format!(
        "NAS-IPv6-Address = 2001:db8:100::1
         3GPP-SGSN-IPv6-Address = 2001:db8:200::2
         3GPP-GGSN-IPv6-Address = 2001:db8:200::1
         3GPP-IMSI-MCC-MNC = 00101
         3GPP-PDP-Type = 2
         Framed-IPv6-Prefix = 2001:db8:45::/64
         Acct-Session-Id = 20010DB8020000000000000000000001{id:08X}"
    ));
    Ok(())
}
