//! What RADIUS servers and their clients do in the field, with FreeRADIUS.

use std::{
    fs,
    net::UdpSocket,
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use anyhow::Result;
use ggsn_tests::{
    freeradius::{self, ANYONE, FreeRadius, SECRET, radclient},
    gateway::Gateway,
    gtp::{self, ie},
    lab::{GI, INTERNET, Lab, SERVER, SERVER_V6, SGSN},
    manual,
    sgsn::{IPV4, IPV4V6, IPV6, Sgsn, imsi},
    wait_until,
};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::{
    diameter::habits::set_aside,
    radius::authentication::{PREFIXES, named, start},
};

const NO_INTERIMS: &str = "gives addresses, and gets no Interim-Updates";

fn times_logged(gateway: &Gateway, words: &str) -> usize {
    gateway.process.output().matches(words).count()
}

#[test]
fn the_manuals_sqlippool_gives_no_address_twice() -> Result<()> {
    let lab = Lab::new()?;
    let radius = FreeRadius::with_pool(
        &lab,
        &manual::example("radius.md", "Addresses from", "text")?,
        &["10.67.0.1", "10.67.0.2"],
    )?;
    let (gateway, sgsn) = start(&lab, "interim-interval = 600")?;
    let (first, other) = (sgsn.create(1, 1, IPV4)?, sgsn.create(1, 2, IPV4)?);
    let mut given = [first.v4(), other.v4()].map(|address| address.to_string());
    given.sort();
    assert_eq!(given, ["10.67.0.1", "10.67.0.2"]);

    // The address outlasts the context that it was asked for.
    let second = sgsn.activate_secondary(&first, 6, "21 01 01 02 3001")?;
    sgsn.request(&sgsn.delete_request(&first).with(ie::TEARDOWN, [0xfe]))?;
    radius.wait_for("Stop", 1)?;
    gateway.wait_for_empty_spools()?;
    assert_eq!(sgsn.request(&sgsn.create_request(1, 3, IPV4))?.cause(), 209);
    assert!(gateway.wait_for_refusal("aaa-rejected").is_ok());

    sgsn.request(&sgsn.delete_request(&second))?;
    radius.wait_for("Stop", 2)?;
    gateway.wait_for_empty_spools()?;
    assert_eq!(sgsn.create(1, 3, IPV4)?.v4(), first.v4());
    assert_eq!(times_logged(&gateway, NO_INTERIMS), 0);
    Ok(())
}

/// Stands before FreeRADIUS's accounting port, at [`Self::PORT`].
struct Proxy(Arc<Mutex<Rule>>);

/// How long a request is held up. `None` loses it.
type Rule = fn(&[u8]) -> Option<Duration>;

impl Proxy {
    const PORT: u16 = 2813;

    fn start(lab: &Lab, rule: Rule) -> Result<Self> {
        let own = Arc::new(Mutex::new(rule));
        let rule = Arc::downgrade(&own);
        lab.net.enter(|| {
            let front = Arc::new(UdpSocket::bind((SERVER, Self::PORT))?);
            front.set_read_timeout(Some(Duration::from_millis(100)))?;
            thread::spawn(move || {
                while let Some(rule) = rule.upgrade() {
                    let mut buffer = [0; 4096];
                    let Ok((len, from)) = front.recv_from(&mut buffer) else { continue };
                    let Some(delay) = rule.lock().unwrap()(&buffer[..len]) else { continue };
                    let front = front.clone();
                    thread::spawn(move || {
                        // This is the slow server's delay.
                        thread::sleep(delay);
                        let back = UdpSocket::bind((SERVER, 0))?;
                        back.set_read_timeout(Some(Duration::from_secs(5)))?;
                        back.send_to(&buffer[..len], (SERVER, 1813))?;
                        let len = back.recv(&mut buffer)?;
                        front.send_to(&buffer[..len], from)
                    });
                }
            });
            Ok(())
        })?;
        Ok(Self(own))
    }

    fn settings() -> String {
        freeradius::settings().replace(":1813", &format!(":{}", Self::PORT))
    }
}

#[test]
fn a_server_gets_one_accounting_on_and_that_before_any_access_request() -> Result<()> {
    let lab = Lab::new()?;
    let radius = FreeRadius::start(&lab, ANYONE)?;
    let _proxy = Proxy::start(&lab, |_| Some(Duration::from_millis(500)))?;
    let (settings, other) =
        (Proxy::settings(), "[[apn]]\nname = 'iot'\nipv4-pool = '10.46.0.0/24'\n");
    let gateway = lab.start(&format!("{INTERNET}{settings}{other}{settings}"))?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    sgsn.send(1, &sgsn.create_request(1, 1, IPV4).encode())?;
    wait_until("the Access-Request", || Ok(!radius.asked().is_empty()))?;
    assert_eq!(radius.statuses()[0], "Accounting-On");
    assert_eq!(sgsn.response(1)?.cause(), 128);
    gateway.wait_for_empty_spools()?;
    assert_eq!(radius.statuses(), ["Accounting-On", "Start"]);
    Ok(())
}

#[test]
fn a_slow_accounting_server_is_given_longer_and_gets_later_bills_once() -> Result<()> {
    let lab = Lab::new()?;
    let radius = FreeRadius::start(&lab, ANYONE)?;
    let _proxy = Proxy::start(&lab, |_| Some(Duration::from_millis(700)))?;
    let more = "timeout = 0.2\nattempts = 1\non-off = false";
    let mut gateway = lab.start(&format!("{INTERNET}{}{more}", Proxy::settings()))?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    let context = sgsn.create(1, 1, IPV4)?;
    gateway.process.wait_for_output("answers late")?;
    gateway.wait_for_empty_spools()?;
    sgsn.request(&sgsn.delete_request(&context))?;
    radius.wait_for("Stop", 1)?;
    gateway.wait_for_empty_spools()?;
    // The proxy delays all requests alike, so a second copy of the Stop would come before this Start.
    let later = sgsn.create(1, 2, IPV4)?;
    wait_until("a later Start", || {
        Ok(radius.accounted().iter().any(|request| request.get("3GPP-IMSI") == later.imsi))
    })?;
    assert_eq!(radius.wait_for("Stop", 1)?.len(), 1);
    Ok(())
}

#[test]
fn a_bill_that_is_never_answered_is_set_aside_and_holds_up_no_other() -> Result<()> {
    let lab = Lab::new()?;
    let radius = FreeRadius::start(&lab, ANYONE)?;
    // FreeRADIUS says nothing when its database refuses a row.
    let proxy = Proxy::start(&lab, |request| {
        let has = |part: &[u8]| request.windows(part.len()).any(|own| own == part);
        (!has(imsi(1).as_bytes()) || !has(&[40, 6, 0, 0, 0, 2])).then_some(Duration::ZERO)
    })?;
    let more = "timeout = 0.1\nattempts = 1";
    let gateway = lab.start(&format!("{INTERNET}{}{more}", Proxy::settings()))?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    let context = sgsn.create(1, 1, IPV4)?;
    sgsn.ping(&context, SERVER, 123)?;
    sgsn.request(&sgsn.delete_request(&context))?;
    sgsn.create(1, 1, IPV4)?;
    // Each round waits for the server, which bounds the test's rate.
    for round in 1..=1000 {
        sgsn.request(&sgsn.delete_request(&sgsn.create(1, 2, IPV4)?))?;
        radius.wait_for("Stop", round)?;
        if !gateway.cli("set-aside --json")?.is_empty() {
            break;
        }
    }
    let row = &set_aside(&gateway, 1)?[0];
    assert_eq!(
        json!([row["imsi"], row["status"], row["uplink_octets"]]),
        json!([imsi(1), "stop", 123])
    );
    gateway.wait_for_empty_spools()?;
    let own = || {
        let own = radius.accounted().into_iter().filter(|one| one.get("3GPP-IMSI") == imsi(1));
        own.map(|one| (one.status().to_owned(), one.get("NAS-Port").to_owned()))
            .collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(own().iter().map(|(status, _)| status).collect::<Vec<_>>(), ["Start"; 2]);

    *proxy.0.lock().unwrap() = |_| Some(Duration::ZERO);
    gateway.cli("resend --all")?;
    wait_until("the Stop", || {
        Ok(own().contains(&("Stop".into(), context.charging_id().to_string())))
    })?;
    set_aside(&gateway, 0).map(drop)
}

#[test]
fn the_attributes_of_rfc_4818_and_6911_are_honoured_and_others_logged_once() -> Result<()> {
    let lab = Lab::new()?;
    let users = "router Auth-Type := Accept
\tFramed-IPv6-Address = 2001:db8:67:1::9, Delegated-IPv6-Prefix = 2001:db8:67:100::/56,
\tDNS-Server-IPv6-Address = 2001:db8::53, Framed-Compression = Van-Jacobson-TCP-IP
pooled Auth-Type := Accept
\tStateful-IPv6-Address-Pool = gold, Framed-Compression = Van-Jacobson-TCP-IP";
    let _radius = FreeRadius::start(&lab, users)?;
    let pools = "named-pools = { gold = '2001:db8:68::/56' }\n";
    let gateway = lab.start(&format!("{INTERNET}{PREFIXES}{pools}{}", freeradius::settings()))?;
    let sgsn = Sgsn::new(&lab, SGSN)?;
    let request = named(&sgsn, 1, IPV6, "router");
    let pco = [request.get(ie::PCO).unwrap_or_default(), &[0, 3, 0]].concat();
    let router = sgsn.activate(&request.with(ie::PCO, pco))?;
    assert_eq!(router.v6().to_string(), "2001:db8:67:1::9");
    let told = hex::encode(router.response.get(ie::PCO).unwrap_or_default());
    assert!(told.contains("00031020010db8000000000000000000000053"), "{told}");
    assert_eq!(gateway.sessions()?[0]["networks"], json!(["2001:db8:67:100::/56"]));
    sgsn.ping(&router, SERVER_V6, 100)?;

    let pooled = sgsn.activate(&named(&sgsn, 2, IPV6, "pooled"))?;
    assert_eq!(pooled.v6().segments()[2], 0x68);
    assert_eq!(times_logged(&gateway, "in an Access-Accept is ignored"), 1);
    assert_eq!(times_logged(&gateway, NO_INTERIMS), 1);
    Ok(())
}

#[test]
fn a_barred_account_gets_its_filter_or_nothing() -> Result<()> {
    let lab = Lab::new()?;
    let beyond = [198, 51, 100, 3];
    lab.net.run("ip address add 198.51.100.3/24 dev eth0")?;
    let users = "barred Auth-Type := Accept\n\tFilter-Id = walled-garden
unknown Auth-Type := Accept\n\tFilter-Id = other
checked Auth-Type := Accept\n\tService-Type = Authenticate-Only
DEFAULT Auth-Type := Accept";
    let _radius = FreeRadius::start(&lab, users)?;
    let filter = manual::example("radius.md", "Filters", "toml")?;
    let (mut gateway, sgsn) = start(&lab, &filter)?;
    for (name, reason) in [("unknown", "unknown-filter"), ("checked", "aaa-unusable")] {
        assert_eq!(sgsn.request(&named(&sgsn, 9, IPV4, name))?.cause(), 209);
        gateway.wait_for_refusal(reason)?;
    }
    let barred = sgsn.activate(&named(&sgsn, 1, IPV4V6, "barred"))?;
    let free = sgsn.activate(&named(&sgsn, 2, IPV4, "free"))?;
    let is_walled = |context| {
        sgsn.ping(context, SERVER, 100)?;
        anyhow::Ok(!sgsn.pings_soon(context, beyond)?)
    };
    sgsn.ping(&free, beyond, 100)?;
    assert!(is_walled(&barred)? && !sgsn.pings_soon(&barred, SERVER_V6)?);

    let change =
        |name| radclient(&lab, "coa", SECRET, &format!("User-Name = free, Filter-Id = {name}"));
    assert_eq!(change("other")?, "CoA-NAK Invalid-Attribute-Value");
    assert_eq!(change("walled-garden")?, "CoA-ACK");
    assert!(is_walled(&free)?);

    gateway.end(Signal::SIGKILL)?;
    let settings = freeradius::settings();
    let _gateway =
        lab.start(&format!("{INTERNET}{PREFIXES}{settings}unknown-filter = 'ignore'{filter}"))?;
    assert!(is_walled(&barred)? && is_walled(&free)?);
    sgsn.ping(&sgsn.activate(&named(&sgsn, 3, IPV4, "unknown"))?, beyond, 100)
}

#[test]
fn an_order_may_name_a_user_or_an_address_alone_and_gets_its_state_back() -> Result<()> {
    let lab = Lab::new()?;
    let _radius = FreeRadius::start(&lab, ANYONE)?;
    let (gateway, sgsn) = start(&lab, "")?;
    let first = sgsn.activate(&named(&sgsn, 1, IPV4, "fleet"))?;
    sgsn.activate(&named(&sgsn, 2, IPV4, "fleet"))?;

    let file = lab.directory().join("order");
    fs::write(
        &file,
        format!("Framed-IP-Address = {}, Idle-Timeout = 600, State = 0x0102", first.v4()),
    )?;
    let mut command = lab.net.command("radclient");
    command.args(["-x", "-f"]).arg(file).args([&format!("{GI}:3799"), "coa", SECRET]);
    let said = String::from_utf8(command.output()?.stdout)?;
    assert!(
        said.split_once("Received CoA-ACK")
            .is_some_and(|(_, rest)| rest.contains("State = 0x0102")),
        "{said}"
    );

    let disconnect = |attributes: &str| radclient(&lab, "disconnect", SECRET, attributes);
    assert_eq!(
        disconnect("User-Name = fleet")?,
        "Disconnect-NAK Multiple-Session-Selection-Unsupported"
    );
    for (attributes, left) in
        [(format!("Framed-IP-Address = {}", first.v4()), 1), ("User-Name = fleet".into(), 0)]
    {
        assert_eq!(disconnect(&attributes)?, "Disconnect-ACK");
        sgsn.respond(&sgsn.expect(1, gtp::DELETE)?.answer(128))?;
        assert_eq!(gateway.sessions()?.len(), left);
    }
    Ok(())
}
