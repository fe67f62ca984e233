//! Disconnect-Request and CoA-Request, from `radclient`.

use anyhow::Result;
use ggsn_tests::{
    freeradius::{self, ANYONE, FreeRadius, SECRET, radclient},
    gtp::{self, ie},
    lab::{GI, INTERNET, Lab, SERVER, SGSN},
    sgsn::{Context, IPV4, Sgsn},
};

fn session(context: &Context) -> String {
    format!("Acct-Session-Id = c0000201{:08x}", context.charging_id())
}

#[test]
fn a_disconnect_ends_one_context_or_with_teardown_all() -> Result<()> {
    let lab = Lab::new()?;
    let radius = FreeRadius::start(&lab, ANYONE)?;
    let (gateway, sgsn) =
        (lab.start(&format!("{INTERNET}{}", freeradius::settings()))?, Sgsn::new(&lab, SGSN)?);
    let first = sgsn.create(1, 1, IPV4)?;
    let second = sgsn.activate_secondary(&first, 6, "21 01 01 02 3001")?;
    let third = sgsn.activate_secondary(&first, 7, "21 01 02 02 3011")?;
    let disconnect = |attributes: String| radclient(&lab, "disconnect", SECRET, &attributes);

    for (attributes, cause) in [
        ("Framed-IP-Address = 10.45.0.9", "Session-Context-Not-Found"),
        ("User-Name = somebody", "Session-Context-Not-Found"),
        ("3GPP-Charging-ID = 999", "Session-Context-Not-Found"),
        ("NAS-Port-Id = x", "Unsupported-Attribute"),
        ("NAS-Identifier = another", "NAS-Identification-Mismatch"),
    ] {
        assert_eq!(
            disconnect(format!("{}, {attributes}", session(&first)))?,
            format!("Disconnect-NAK {cause}")
        );
    }
    assert_eq!(disconnect(format!("NAS-IP-Address = {GI}"))?, "Disconnect-NAK Missing-Attribute");
    assert_eq!(disconnect(format!("{}, Event-Timestamp = 1700000000", session(&first)))?, "");

    let named =
        format!("Framed-IP-Address = 10.45.0.2, User-Name = {}, NAS-IP-Address = {GI}", first.imsi);
    assert_eq!(
        disconnect(format!("{}, {named}, Message-Authenticator = 0x00", session(&second)))?,
        "Disconnect-ACK"
    );
    let delete = sgsn.expect(1, gtp::DELETE)?;
    assert_eq!((delete.get(ie::NSAPI), gateway.sessions()?.len()), (Some(&[6][..]), 2));
    sgsn.respond(&delete.answer(128))?;
    assert_eq!(
        disconnect(format!("{}, 3GPP-Teardown-Indicator = 1", session(&third)))?,
        "Disconnect-ACK"
    );
    assert!(sgsn.expect(1, gtp::DELETE)?.get(ie::TEARDOWN).is_some_and(|value| value[0] & 1 == 1));
    let stops = radius.wait_for("Stop", 3)?;
    let told: Vec<_> = stops
        .iter()
        .map(|stop| [stop.get("Acct-Terminate-Cause"), stop.get("3GPP-Session-Stop-Indicator")])
        .collect();
    assert_eq!(told, [["Admin-Reset", ""], ["Admin-Reset", ""], ["Admin-Reset", "255"]]);
    Ok(())
}

#[test]
fn only_an_apns_own_server_with_its_secret_is_obeyed() -> Result<()> {
    let lab = Lab::new()?;
    let apn = |n: u8, server: &str, secret: &str| {
        format!(
            "[[apn]]\nname = 'apn{n}'\nipv4-pool = '10.{n}.0.0/24'\n[apn.radius]\ndisconnect-listen = '{GI}:3799'\n\
             accounting = [{{ address = '{server}:1813', secret = '{secret}' }}]\n"
        )
    };
    let server = SERVER.to_string();
    let gateway = lab.start(
        &[apn(1, &server, "one"), apn(2, &server, "two"), apn(3, "198.51.100.9", "one")].concat(),
    )?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    let create = |n| {
        sgsn.activate(&sgsn.create_request(1, n, IPV4).with(ie::APN, gtp::apn(&format!("apn{n}"))))
    };
    let contexts = [create(1)?, create(2)?, create(3)?];
    let disconnect =
        |n: usize, secret| radclient(&lab, "disconnect", secret, &session(&contexts[n]));
    assert_eq!(disconnect(0, "guess")?, "");
    assert_eq!(
        [disconnect(1, "one")?, disconnect(2, "one")?],
        ["Disconnect-NAK Session-Context-Not-Found"; 2]
    );
    assert_eq!(gateway.sessions()?.len(), 3);
    assert_eq!(
        radclient(&lab, "disconnect", "two", &format!("3GPP-IMSI = {}", contexts[1].imsi))?,
        "Disconnect-ACK"
    );

    lab.net.script(&format!(
        "ip address add 198.51.100.7/24 dev eth0 \n ip route add {GI} dev eth0 src 198.51.100.7"
    ))?;
    assert_eq!((disconnect(0, "one")?, gateway.sessions()?.len()), (String::new(), 2));
    assert!(gateway.cli("status")?.contains("unknown-sender"));
    Ok(())
}

#[test]
fn a_coa_changes_rates_and_timeouts() -> Result<()> {
    let lab = Lab::new()?;
    let radius = FreeRadius::start(&lab, ANYONE)?;
    let (gateway, sgsn) =
        (lab.start(&format!("{INTERNET}{}", freeradius::settings()))?, Sgsn::new(&lab, SGSN)?);
    let contexts = [sgsn.create(1, 1, IPV4)?, sgsn.create(0, 2, IPV4)?];
    let coa = |n: usize, attributes: &str| {
        radclient(&lab, "coa", SECRET, &format!("{}, {attributes}", session(&contexts[n])))
    };
    let rates = || {
        gateway.sessions().map(|rows| {
            ["max_uplink_kbit", "max_downlink_kbit"]
                .map(|key| rows.iter().find_map(|row| row[key].as_u64()))
        })
    };

    assert_eq!(
        coa(0, "WISPr-Bandwidth-Max-Up = 64000, Login-LAT-Node = x")?,
        "CoA-NAK Unsupported-Attribute"
    );
    assert_eq!(
        coa(0, "WISPr-Bandwidth-Max-Up = 0, Idle-Timeout = 1")?,
        "CoA-NAK Invalid-Attribute-Value"
    );
    assert_eq!(rates()?, [None; 2]);
    assert_eq!(
        coa(0, "WISPr-Bandwidth-Max-Up = 64000, WISPr-Bandwidth-Max-Down = 128000")?,
        "CoA-ACK"
    );
    assert_eq!(rates()?, [Some(64), Some(128)]);
    let update = sgsn.expect(1, gtp::UPDATE)?;
    assert_eq!(update.get(ie::QOS).map(|qos| &qos[6..8]), Some(&[0x40, 0x48][..]));
    sgsn.respond(&update.answer(128))?;
    radius.wait_for("Interim-Update", 1)?[0]
        .assert_has("3GPP-GPRS-Negotiated-QoS-profile = 99-0b921f7396404874fbffff");
    assert_eq!(coa(0, "3GPP-GPRS-Negotiated-QoS-profile = 99-0b921f7396808074fbffff")?, "CoA-ACK");
    assert_eq!(rates()?, [Some(576); 2]);

    assert_eq!(
        [
            coa(
                0,
                &format!(
                    "Session-Timeout = 1, Service-Type = Framed-User, NAS-Port = {}",
                    contexts[0].charging_id()
                )
            )?,
            coa(1, "Idle-Timeout = 1")?
        ],
        ["CoA-ACK"; 2]
    );
    gateway.wait_for_counter("ended absolute-timeout", 1)?;
    gateway.wait_for_counter("ended idle-timeout", 1)
}

#[test]
fn a_wildcard_listener_answers_from_the_address_that_was_asked() -> Result<()> {
    let lab = Lab::new()?;
    lab.gateway.run(&format!("ip route add {SERVER} dev gi src 192.0.2.1"))?;
    for any in ["0.0.0.0", "[::]"] {
        let settings = freeradius::settings().replace(&GI.to_string(), any);
        let _gateway = lab.start(&format!("{INTERNET}{settings}on-off = false"))?;
        assert_eq!(
            radclient(&lab, "disconnect", SECRET, "NAS-Port = 7")?,
            "Disconnect-NAK Session-Context-Not-Found"
        );
    }
    Ok(())
}
