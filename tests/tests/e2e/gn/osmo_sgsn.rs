//! A real SGSN, as its mobile sees it.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr, UdpSocket},
};

use anyhow::{Context, Result, ensure};
use ggsn_tests::{
    TIMEOUT,
    gateway::{Gateway, Volume, volumes_in},
    lab::{GN, Lab, SERVER},
    mobile::device_volumes,
    namespace::Namespace,
    osmo_sgsn::{GbMobile, IMEI, OsmoSgsn},
    packet::PORT,
    process::Process,
    tap::{Capture, Tap, checked_capture},
    transfer::file,
    wait_until,
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

const SETTINGS: &str = r#"
[[apn]]
name = "internet"
ipv4-pool = ["10.45.0.0/16"]
dns = ["198.51.100.53", "198.51.100.54"]

[gn]
[gn.paths]
t3-response = 0.5
n3-requests = 3
"#;
const IMSI: &str = "999700000000001";
const OTHER_IMSI: &str = "999700000000002";

/// The SGSN's intervals between Echo Requests.
const EACH_SECOND: u16 = 1;
const NOT_IN_THE_TEST: u16 = 3600;

/// The lengths of the IP packets of an exchange, uplink and downlink.
const EXCHANGE: [&[usize]; 2] = [&[40, 600, 1500], &[100, 1500]];
const HEADERS: usize = 28;

fn volumes_of(exchanges: u64) -> [Volume; 2] {
    EXCHANGE.map(|way| (exchanges * way.len() as u64, exchanges * way.iter().sum::<usize>() as u64))
}

fn socket(host: &Namespace) -> Result<UdpSocket> {
    let socket = host.enter(|| Ok(UdpSocket::bind((Ipv4Addr::UNSPECIFIED, PORT))?))?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    Ok(socket)
}

struct Network {
    gateway: Gateway,
    sgsn: OsmoSgsn,
    mobile: GbMobile,
    /// Those of the mobile's host and of the net's.
    sockets: [UdpSocket; 2],
    gn: Tap,
    gi: Tap,
    lab: Lab,
}

impl Network {
    /// The mobile is attached.
    fn new(settings: &str, echo_interval: u16) -> Result<Self> {
        let lab = Lab::new()?;
        lab.resolve_neighbours()?;
        let (gateway, gn, gi) = (lab.start(settings)?, lab.tap_gn()?, lab.tap_gi()?);
        let (sgsn, mut mobile) = (OsmoSgsn::start(&lab, echo_interval)?, GbMobile::start(&lab)?);
        mobile.attach(IMSI)?;
        let sockets = [socket(&mobile.host)?, socket(&lab.net)?];
        Ok(Self { gateway, sgsn, mobile, sockets, gn, gi, lab })
    }

    /// The mobile has a context, which has carried one exchange.
    fn online(echo_interval: u16) -> Result<Self> {
        let mut network = Self::new(SETTINGS, echo_interval)?;
        network.go_online().map(|()| network)
    }

    fn go_online(&mut self) -> Result<()> {
        self.mobile.activate("internet")?;
        self.exchange()?;
        assert_eq!(self.gateway.volumes(IMSI)?, volumes_of(1));
        Ok(())
    }

    fn exchange(&self) -> Result<()> {
        self.carry(EXCHANGE)
    }

    /// Each packet must arrive unchanged. The net's host answers to the address that it sees.
    fn carry(&self, lengths: [&[usize]; 2]) -> Result<()> {
        let ([mobile, server], mut buffer) = (&self.sockets, [0; 2000]);
        let mut destination = SocketAddr::from((SERVER, PORT));
        for ((from, to), lengths) in [(mobile, server), (server, mobile)].into_iter().zip(lengths) {
            let address = destination;
            for payload in lengths.iter().map(|len| file(len - HEADERS)) {
                from.send_to(&payload, address)?;
                let (len, source) = to.recv_from(&mut buffer).context("a packet is lost")?;
                ensure!(buffer[..len] == payload, "a packet has arrived changed");
                destination = source;
            }
        }
        Ok(())
    }

    /// The address of the only context.
    fn address(&self) -> Result<Ipv4Addr> {
        Ok(serde_json::from_value(self.gateway.json("sessions")?["ipv4"].take())?)
    }

    /// Waits until the SGSN deactivates the mobile's context.
    fn expect_deactivation(&mut self) -> Result<()> {
        // "Network failure", whatever has happened on Gn.
        assert_eq!(self.mobile.expect("Deactivate PDP Context Request")?["cause"], 38);
        Ok(())
    }

    fn assert_ended(&self, reason: &str) -> Result<()> {
        self.gateway.wait_for_counter(&format!("ended {reason}"), 1)?;
        assert_eq!(self.gateway.sessions()?.len(), 0);
        Ok(())
    }

    fn checked_capture(&self) -> Result<Capture> {
        checked_capture(&[&self.gn, &self.gi])
    }
}

#[test]
fn a_mobile_gets_online_is_counted_exactly_and_deactivates() -> Result<()> {
    let mut network = Network::new(SETTINGS, NOT_IN_THE_TEST)?;
    // "Missing or unknown APN".
    assert_eq!(network.mobile.rejection("elsewhere")?, 27);

    let accept = network.mobile.activate("internet")?;
    let servers = json!(["198.51.100.53", "198.51.100.54"]);
    assert_eq!([&accept["ipcp_dns"], &accept["container_dns"]], [&servers; 2]);
    (0..5).try_for_each(|_| network.exchange())?;
    let row = network.gateway.json("sessions")?;
    assert_eq!(
        [&row["imsi"], &row["imei"], &row["ipv4"]],
        [&json!(IMSI), &json!(IMEI), &accept["address"]]
    );
    assert_eq!(volumes_in(&row), Some(volumes_of(5)));
    assert_eq!(device_volumes(&network.mobile.host, "tun0")?, volumes_of(5));

    network.mobile.deactivate()?;
    network.assert_ended("deleted")?;
    network.checked_capture().map(drop)
}

#[test]
fn a_detach_ends_the_context() -> Result<()> {
    let mut network = Network::online(NOT_IN_THE_TEST)?;
    network.mobile.detach()?;
    network.assert_ended("deleted")?;
    assert_eq!(network.checked_capture()?.fields("gtp.message == 0x15", &["gtp.cause"])?, ["128"]);
    Ok(())
}

#[test]
fn a_disconnect_reaches_the_mobile() -> Result<()> {
    let mut network = Network::online(NOT_IN_THE_TEST)?;
    network.gateway.cli(&format!("disconnect --imsi {IMSI}"))?;
    network.expect_deactivation()?;
    network.assert_ended("disconnected")?;
    network.gateway.wait_for_counter("v1 delete-pdp-context-response accepted", 1)?;
    network.go_online()?;
    network.checked_capture().map(drop)
}

/// osmo-sgsn 1.9 discards an Update PDP Context Request from a GGSN, and tells the mobile nothing.
#[test]
fn a_lower_rate_is_policed_though_the_update_is_unanswered() -> Result<()> {
    let mut network = Network::online(NOT_IN_THE_TEST)?;
    let command = format!("modify --imsi {IMSI} --max-downlink-kbit 64 --json");
    let mut modify = Process::spawn(&mut network.lab.ggsn(&command))?;
    let discarded = "Unexpected GTPv1 Signalling Message 'Update PDP Context Request'";
    network.sgsn.process.wait_for_output(discarded)?;
    assert_eq!(network.gateway.sessions()?[0]["max_downlink_kbit"], 64);

    assert!(modify.wait()?.success(), "{}", modify.output());
    assert_eq!(
        serde_json::from_str::<Value>(&modify.output()).with_context(|| modify.output())?,
        json!({"contexts": 1, "answers": [{"nsapi": 5, "result": "unanswered", "cause": null}]})
    );
    assert_eq!(network.gateway.sessions()?[0]["max_downlink_kbit"], 64);
    network.exchange()?;
    assert_eq!(network.gateway.volumes(IMSI)?, volumes_of(2));

    // Five seconds' worth of the new rate, and less than a burst of the old.
    let address = network.address()?;
    for _ in 0..40 {
        network.sockets[1].send_to(&file(1000 - HEADERS), (address, PORT))?;
    }
    wait_until("the policer", || Ok(network.gateway.counter("xdp drop policed")? > 0))?;

    network.mobile.deactivate()?;
    network.assert_ended("deleted")?;

    // An SGSN that takes the Update goes by its TEID and addresses from then on.
    let capture = network.checked_capture()?;
    let tunnel = ["gtp.teid_data", "gtp.gsn_ipv4"];
    let updates = capture.fields("gtp.message == 0x12 && gtp.qos_max_dl == 64", &tunnel)?;
    let created = capture.fields("gtp.message == 0x11", &tunnel)?;
    assert_eq!(updates, [created[0].as_str(); 3]);
    Ok(())
}

#[test]
fn a_context_outlasts_a_kill_of_the_gateway() -> Result<()> {
    let mut network = Network::online(EACH_SECOND)?;
    network.gateway.end(Signal::SIGKILL)?;
    network.carry([&[100], &[200]])?;
    network.gateway = network.lab.start(SETTINGS)?;
    // By its second Echo Request, the SGSN has seen the restart counter of this run.
    wait_until("two Echo Requests", || {
        Ok(network.gateway.counter("v1 echo-request accepted")? >= 2)
    })?;
    network.exchange()?;
    let [up, down] = volumes_of(2);
    assert_eq!(
        network.gateway.volumes(IMSI)?,
        [(up.0 + 1, up.1 + 100), (down.0 + 1, down.1 + 200)]
    );
    network.mobile.deactivate()?;
    network.assert_ended("deleted")?;
    let mut counters = network.checked_capture()?.fields("gtp.recovery", &["gtp.recovery"])?;
    counters.dedup();
    assert_eq!(counters.len(), 1, "{counters:?}");
    Ok(())
}

#[test]
fn an_unload_reaches_the_mobile() -> Result<()> {
    let mut network = Network::online(NOT_IN_THE_TEST)?;
    network.gateway.cli("unload")?;
    network.expect_deactivation()?;
    network.gateway.process.wait()?;
    // The new restart counter comes in the response that makes the new context.
    network.gateway = network.lab.start(SETTINGS)?;
    network.go_online()?;
    let counters = network.checked_capture()?.fields("gtp.message == 0x11", &["gtp.recovery"])?;
    assert!(matches!(&counters[..], [old, new] if old != new), "{counters:?}");
    Ok(())
}

#[test]
fn the_sgsn_learns_of_a_cold_start_by_echo() -> Result<()> {
    let mut network = Network::online(EACH_SECOND)?;
    network.gateway.end(Signal::SIGKILL)?;
    fs::write(network.lab.directory().join("state/state.toml"), "damaged")?;
    network.gateway = network.lab.start(SETTINGS)?;
    network.expect_deactivation()?;
    network.go_online()?;
    // Neither a Delete nor an Error Indication has told it.
    let others = "gtp.message == 0x14 || gtp.message == 0x1a";
    assert_eq!(network.checked_capture()?.fields(others, &["gtp.message"])?, [""; 0]);
    Ok(())
}

/// The restart counter of a new state directory is arbitrary, so it may be the old one.
#[test]
fn the_sgsn_learns_of_a_new_state_directory_by_an_error_indication() -> Result<()> {
    let mut network = Network::online(NOT_IN_THE_TEST)?;
    network.gateway.end(Signal::SIGKILL)?;
    fs::remove_dir_all(network.lab.directory().join("state"))?;
    network.gateway = network.lab.start(SETTINGS)?;
    network.sockets[0].send_to(b"for a lost context", (SERVER, PORT))?;
    network.expect_deactivation()?;
    network.go_online()?;
    assert_eq!(
        network.checked_capture()?.fields("gtp.message == 0x1a", &["gtp.gsn_ipv4"])?,
        [GN.to_string()]
    );
    Ok(())
}

/// Another subscriber activates a context after the SGSN's restart, which ends the first one's.
/// Returns how many Echo Requests the gateway has sent.
fn activation_after_restart(counter: u8) -> Result<usize> {
    let mut network = Network::online(NOT_IN_THE_TEST)?;
    network.sgsn.restart(counter)?;
    network.mobile.attach(OTHER_IMSI)?;
    network.mobile.activate("internet")?;
    network.gateway.wait_for_counter("ended peer-restarted", 1)?;
    network.exchange()?;
    assert_eq!(network.gateway.all_volumes()?, [(format!("{OTHER_IMSI}/5"), volumes_of(1))].into());

    // The SGSN has given the new context the TEIDs of the old, so a Delete would end the new one.
    let requests = "gtp.message == 1 || gtp.message == 0x14";
    let requests = network.checked_capture()?.fields(requests, &["gtp.message"])?;
    assert!(requests.iter().all(|kind| kind == "0x01"), "{requests:?}");
    Ok(requests.len())
}

#[test]
fn the_sgsns_next_restart_counter_ends_its_old_contexts_at_once() -> Result<()> {
    assert_eq!(activation_after_restart(2)?, 0);
    Ok(())
}

#[test]
fn a_restart_counter_that_is_behind_ends_them_after_an_echo() -> Result<()> {
    assert_ne!(activation_after_restart(200)?, 0);
    Ok(())
}

#[test]
fn the_gateway_learns_of_the_sgsns_restart_by_echo() -> Result<()> {
    let mut network = Network::new(&format!("{SETTINGS}echo-interval = 0.1"), NOT_IN_THE_TEST)?;
    network.go_online()?;
    network.sgsn.restart(2)?;
    network.assert_ended("peer-restarted")?;
    network.mobile.attach(IMSI)?;
    network.go_online()
}

#[test]
fn a_restarted_sgsn_ends_a_context_by_an_error_indication() -> Result<()> {
    let mut network = Network::online(NOT_IN_THE_TEST)?;
    network.sgsn.restart(2)?;
    network.sockets[1].send_to(b"for a lost context", (network.address()?, PORT))?;
    network.assert_ended("unknown-to-peer")
}
