//! Gx, against a PCRF on python-diameter.

use std::{
    cell::RefCell,
    collections::{HashMap, hash_map::Entry},
    net::UdpSocket,
    time::Instant,
};

use anyhow::Result;
use ggsn_tests::{
    diameter::{Server, checked_commands},
    gateway::Gateway,
    gtp::{self, ie},
    lab::{Lab, OTHER_SGSN, SERVER, SGSN},
    manual,
    packet::ip,
    sgsn::{Context, IPV4, IPV6, Sgsn, imsi, is_silent},
    wait_until,
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::diameter::nasreq::{confirm_delete, start};

/// For UDP with a port of the server, both ways. `more` has further AVPs of its definition.
pub fn rule(name: &str, port: u16, mut more: Value) -> Value {
    more["Charging-Rule-Name"] = name.into();
    more["Precedence"] = port.into();
    more["Flow-Information"] = json!({ "Flow-Description": format!("permit out 17 from {SERVER} {port} to assigned"), "Flow-Direction": 3 });
    more
}

pub fn install(rules: &[Value]) -> Value {
    json!({ "Charging-Rule-Install": { "Charging-Rule-Definition": rules } })
}

/// A mobile's exchanges with ports of the server.
pub struct Probe<'a> {
    lab: &'a Lab,
    sgsn: &'a Sgsn,
    /// A port cannot be bound again at will: another test's child may just have a copy of the socket.
    sockets: RefCell<HashMap<u16, UdpSocket>>,
}

impl<'a> Probe<'a> {
    pub fn new(lab: &'a Lab, sgsn: &'a Sgsn) -> Self {
        Self { lab, sgsn, sockets: RefCell::default() }
    }

    /// With nothing in it.
    fn socket(&self, port: u16) -> Result<UdpSocket> {
        let socket = match self.sockets.borrow_mut().entry(port) {
            Entry::Occupied(known) => known.get().try_clone(),
            Entry::Vacant(place) => place
                .insert(self.lab.net.enter(|| Ok(UdpSocket::bind((SERVER, port))?))?)
                .try_clone(),
        }?;
        socket.set_nonblocking(true)?;
        while socket.recv(&mut [0]).is_ok() {}
        socket.set_nonblocking(false)?;
        socket.set_read_timeout(Some(ggsn_tests::TIMEOUT))?;
        Ok(socket)
    }

    pub fn up(&self, context: &Context, port: u16) -> Result<()> {
        self.sgsn.send_up(context, &ip(context.v4(), SERVER).udp_between(5001, port, &[0; 972]))
    }

    /// Up by `context`, and down by it too.
    pub fn passes(&self, context: &Context, port: u16) -> Result<()> {
        let socket = self.socket(port)?;
        self.up(context, port)?;
        socket.send_to(b"answer", socket.recv_from(&mut [0; 1000])?.1)?;
        assert_eq!(self.sgsn.receive_down(1)?.label, context.own_data, "port {port}");
        Ok(())
    }

    /// Each way, under `counter`.
    pub fn is_dropped(
        &self,
        gateway: &Gateway,
        context: &Context,
        port: u16,
        counter: &str,
    ) -> Result<()> {
        let (socket, before) = (self.socket(port)?, gateway.counter(counter)?);
        self.up(context, port)?;
        socket.send_to(b"answer", (context.v4(), 5001))?;
        gateway.wait_for_counter(counter, before + 2)
    }
}

#[test]
fn gates_and_bit_rates_hold_on_both_paths_and_through_a_kill() -> Result<()> {
    for (datapath, path) in [("native", "xdp"), ("userspace", "slow")] {
        let lab = Lab::new()?;
        lab.resolve_neighbours()?;
        let (pcrf, gi, settings) = (
            Server::start(&lab)?,
            lab.tap_gi()?,
            format!("datapath = '{datapath}'{}", manual::config("gx.md", 0)?),
        );
        let (mut gateway, sgsn) = (start(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
        let (probe, closed) = (Probe::new(&lab, &sgsn), format!("{path} drop gate-closed"));
        let slow = json!({ "QoS-Information": { "Max-Requested-Bandwidth-UL": 8000, "Max-Requested-Bandwidth-DL": 8000 } });
        pcrf.answer(
            "CCR-I",
            install(&[rule("shut", 6000, json!({ "Flow-Status": 3 })), rule("slow", 6001, slow)]),
        )?;
        let context = sgsn.create(1, 1, IPV4)?;
        let initial = pcrf.expect("CCR-I")?;
        initial.assert_has(json!({
            "Auth-Application-Id": 16_777_238, "CC-Request-Number": 0, "Called-Station-Id": "internet", "IP-CAN-Type": 0,
            "Framed-IP-Address": format!("0x{}", hex::encode(context.v4().octets())), "Bearer-Identifier": "0x05", "Bearer-Operation": 1,
            "Subscription-Id": [
                { "Subscription-Id-Type": 1, "Subscription-Id-Data": imsi(1) },
                { "Subscription-Id-Type": 0, "Subscription-Id-Data": "15550000001" },
            ],
        }));
        probe.is_dropped(&gateway, &context, 6000, &closed)?;
        probe.passes(&context, 6002)?;

        gateway.end(Signal::SIGKILL)?;
        let gateway = start(&lab, &settings)?;
        probe.is_dropped(&gateway, &context, 6000, &closed)?;
        assert!(
            gateway
                .cli(&format!("context --imsi {}", context.imsi))?
                .contains("slow, precedence 6001, uplink 8 kbit/s")
        );

        // Three packets of burst each way, and one a second.
        let (socket, began) = (probe.socket(6001)?, Instant::now());
        let [(up, _), (down, _)] = gateway.volumes(&context.imsi)?;
        for _ in 0..40 {
            probe.up(&context, 6001)?;
            socket.send_to(&[0; 972], (context.v4(), 5001))?;
        }
        let mut passed = [0; 2];
        wait_until("80 packets", || {
            let [(now_up, _), (now_down, _)] = gateway.volumes(&context.imsi)?;
            passed = [now_up - up, now_down - down];
            Ok(passed[0] + passed[1] + gateway.counter(&format!("{path} drop policed"))? == 80)
        })?;
        assert!(
            passed.iter().all(|count| (3..=4 + began.elapsed().as_secs()).contains(count)),
            "{passed:?}"
        );
        (0..passed[1]).try_for_each(|_| sgsn.receive_down(1).map(drop))?;

        let mut change = install(&[json!({ "Charging-Rule-Name": "shut", "Flow-Status": 2 })]);
        change["Charging-Rule-Remove"] = json!({ "Charging-Rule-Name": "slow" });
        pcrf.ask("RAR", &initial, change)?.assert_has(json!({ "Result-Code": 2001 }));
        (0..5).try_for_each(|_| probe.passes(&context, 6000).and(probe.passes(&context, 6001)))?;
        pcrf.ask("RAR", &initial, json!({ "Charging-Rule-Install": { "Charging-Rule-Name": "predefined" } }))?.assert_has(json!({
            "Experimental-Result": { "Vendor-Id": 10415, "Experimental-Result-Code": 5142 },
            "Charging-Rule-Report": { "Charging-Rule-Name": "predefined", "PCC-Rule-Status": 1, "Rule-Failure-Code": 1 },
        }));

        sgsn.request(&sgsn.delete_request(&context))?;
        pcrf.expect("CCR-T")?.assert_has(json!({ "Session-Id": initial.session(), "CC-Request-Number": 1, "Termination-Cause": 1 }));
        pcrf.ask("RAR", &initial, json!({}))?.assert_has(json!({ "Result-Code": 5002 }));
        gateway.wait_for_empty_spools()?;
        assert_eq!(checked_commands(&gi)?, ["257", "258A", "272"]);
    }
    Ok(())
}

#[test]
fn rules_are_bound_to_contexts_and_nothing_else_passes() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (pcrf, gi) = (Server::start(&lab)?, lab.tap_gi()?);
    let (gateway, sgsn) = (
        start(&lab, &(manual::config("gx.md", 0)? + "gx-unmatched = 'drop'"))?,
        Sgsn::new(&lab, SGSN)?,
    );
    let probe = Probe::new(&lab, &sgsn);
    pcrf.answer("CCR-I", install(&[rule("web", 6000, json!({}))]))?;
    let first = sgsn.create(1, 1, IPV4)?;
    probe.passes(&first, 6000)?;
    probe.is_dropped(&gateway, &first, 6001, "xdp drop no-filter")?;

    let tft = "21 00 0a 05 3011 50 1771";
    pcrf.answer(
        "CCR-U",
        json!({ "Experimental-Result": { "Vendor-Id": 10415, "Experimental-Result-Code": 5143 } }),
    )?;
    assert_eq!(sgsn.request(&sgsn.secondary_request(&first, 6, tft))?.cause(), 222);
    pcrf.expect("CCR-U")?.assert_has(json!({
        "CC-Request-Number": 1, "Bearer-Identifier": "0x06", "Bearer-Operation": 1,
        "TFT-Packet-Filter-Information": { "Precedence": 10, "TFT-Filter": "permit out 17 from any 6001 to assigned", "Flow-Direction": 1 },
    }));
    let mut voice = install(&[rule("voice", 6001, json!({}))]);
    voice["Charging-Rule-Install"]["Bearer-Identifier"] = "0x06".into();
    pcrf.answer("CCR-U", voice)?;
    let second = sgsn.activate_secondary(&first, 6, tft)?;
    pcrf.expect("CCR-U")?;
    probe.passes(&second, 6001)?;
    probe.passes(&first, 6000)?;
    probe.up(&first, 6001)?;
    gateway.wait_for_counter("xdp drop no-filter", 3)?;

    // A later fragment goes where its first has gone, and to no other host.
    let mut fragment = ip(first.v4(), SERVER);
    (fragment.id, fragment.dont_fragment, fragment.more_fragments) = (7, false, true);
    sgsn.send_up(&first, &fragment.udp_between(5001, 6000, &[0; 8]))?;
    (fragment.offset, fragment.destination) = (16, [198, 51, 100, 9].into());
    sgsn.send_up(&first, &fragment.raw(17, &[0; 8]))?;
    gateway.wait_for_counter("xdp drop no-filter", 4)?;

    pcrf.answer("CCR-U", json!({}))?;
    sgsn.request(&sgsn.delete_request(&second).without(ie::TEARDOWN))?;
    pcrf.expect("CCR-U")?.assert_has(json!({
        "Bearer-Identifier": "0x06", "Bearer-Operation": 0,
        "Charging-Rule-Report": { "Charging-Rule-Name": "voice", "PCC-Rule-Status": 1, "Rule-Failure-Code": 10 },
    }));
    probe.is_dropped(&gateway, &first, 6001, "xdp drop no-filter")?;
    checked_commands(&gi).map(drop)
}

#[test]
fn qos_goes_to_the_sgsn_and_events_to_the_pcrf() -> Result<()> {
    let lab = Lab::new()?;
    let (pcrf, gi) = (Server::start(&lab)?, lab.tap_gi()?);
    let (gateway, sgsn, other) = (
        start(&lab, &manual::config("gx.md", 0)?)?,
        Sgsn::new(&lab, SGSN)?,
        Sgsn::new(&lab, OTHER_SGSN)?,
    );
    let rates = |up: u32, down: u32| json!({ "Max-Requested-Bandwidth-UL": up, "Max-Requested-Bandwidth-DL": down });
    pcrf.answer(
        "CCR-I",
        json!({ "Event-Trigger": [0, 2], "QoS-Information": rates(64_000, 128_000) }),
    )?;
    let context = sgsn.create(1, 1, IPV4)?;
    assert_eq!(context.response.get(ie::QOS).map(|qos| &qos[6..8]), Some(&[0x40, 0x48][..]));
    let initial = pcrf.expect("CCR-I")?;

    pcrf.ask("RAR", &initial, json!({ "QoS-Information": rates(128_000, 384_000) }))?;
    let update = sgsn.expect(1, gtp::UPDATE)?;
    assert_eq!(update.get(ie::QOS).map(|qos| &qos[6..8]), Some(&[0x48, 0x68][..]));
    sgsn.respond(&update.answer(128))?;
    // A limit of the whole session does not lift that of the context.
    let shared = json!({ "APN-Aggregate-Max-Bitrate-UL": 9_000_000, "APN-Aggregate-Max-Bitrate-DL": 256_000 });
    pcrf.ask("RAR", &initial, json!({ "QoS-Information": shared }))?;
    sgsn.respond(&sgsn.expect(1, gtp::UPDATE)?.answer(128))?;
    let row = &gateway.sessions()?[0];
    assert_eq!([&row["max_uplink_kbit"], &row["max_downlink_kbit"]], [128, 256]);

    // The time zone is not asked for.
    sgsn.request(&sgsn.update_request(&context, 9).and(ie::TIME_ZONE, [0x40, 0]))?;
    pcrf.answer("CCR-U", json!({ "Revalidation-Time": 1 }))?;
    other.request(&other.update_request(&context, 9).and(ie::RAT_TYPE, [2]))?;
    pcrf.expect("CCR-U")?.assert_has(json!({ "CC-Request-Number": 1, "Event-Trigger": [0, 2], "3GPP-SGSN-Address": "0xc0000203", "RAT-Type": 1001 }));
    pcrf.answer("CCR-U", json!({}))?;
    pcrf.expect("CCR-U")?.assert_has(json!({ "Event-Trigger": 17 }));

    pcrf.ask("RAR", &initial, json!({ "Session-Release-Cause": 0 }))?
        .assert_has(json!({ "Result-Code": 2001 }));
    confirm_delete(&other)?;
    pcrf.expect("CCR-T")?;
    assert_eq!(gateway.counter("ended policy-released")?, 1);
    checked_commands(&gi).map(drop)
}

#[test]
fn the_config_says_what_an_activation_comes_to_without_a_pcrf() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let settings = manual::config("gx.md", 0)?;
    let (gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
    assert_eq!(sgsn.request(&sgsn.create_request(1, 1, IPV6))?.cause(), 199);
    assert!(gateway.wait_for_refusal("pcrf-silent")?.contains("cannot connect"));
    assert!(is_silent(&sgsn.user)?, "a Router Advertisement");

    lab.write_config(&settings.replace("\"refuse\"", "'continue'"))?;
    gateway.cli("reload")?;
    sgsn.ping(&sgsn.create(1, 1, IPV4)?, SERVER, 100)?;
    assert_eq!(gateway.counter("event without-pcrf")?, 1);

    let pcrf = Server::start(&lab)?;
    ggsn_tests::diameter::wait_for_peer(&gateway, 0, "open")?;
    pcrf.answer("CCR-I", json!({ "Result-Code": 5030 }))?;
    assert_eq!(sgsn.request(&sgsn.create_request(1, 2, IPV4))?.cause(), 222);
    assert!(gateway.wait_for_refusal("pcrf-refused")?.contains("5030"));
    assert_eq!(gateway.status()?["apns"][0]["ipv4_pool"]["used"], 1);
    Ok(())
}
