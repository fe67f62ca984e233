//! A new run takes over from one that was stopped or killed.

use std::{
    fs::{self, OpenOptions},
    os::unix::fs::FileExt,
};

use anyhow::Result;
use ggsn_tests::{
    freeradius::{self, FreeRadius, SECRET, radclient},
    gateway::{Gateway, volumes_in},
    gtp::{self, ie},
    lab::{INTERNET, Lab, OTHER_SGSN, SERVER, SERVER_V6, SGSN},
    packet::ip,
    sgsn::{self, IPV4, IPV4V6, Sgsn},
};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::radius::accounting::settings;

fn lab() -> Result<(Lab, FreeRadius, Sgsn)> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let users = "DEFAULT Auth-Type := Accept\n\tClass = 0x07, WISPr-Bandwidth-Max-Up = 9000000, Fall-Through = Yes\n\
                 001010000000001\n\tFramed-Route = 10.77.0.0/24, Framed-IPv6-Route = 2001:db8:77::/48";
    let (radius, sgsn) = (FreeRadius::start(&lab, users)?, Sgsn::new(&lab, SGSN)?);
    Ok((lab, radius, sgsn))
}

/// The contexts, less what time changes.
fn listing(gateway: &Gateway) -> Result<Vec<Value>> {
    let mut rows = gateway.sessions()?;
    rows.iter_mut().for_each(|row| row["age_seconds"] = 0.into());
    rows.sort_by_key(|row| row["charging_id"].as_u64());
    Ok(rows)
}

/// How many there have been since the gateway has created `context`, by the restart counter.
fn cold_starts(sgsn: &Sgsn, context: &sgsn::Context) -> Result<u8> {
    Ok(sgsn.restart_counter()?.wrapping_sub(context.response.get(ie::RECOVERY).unwrap()[0]))
}

#[test]
fn every_context_goes_on_through_kills_stops_and_other_sizes_and_datapaths() -> Result<()> {
    let (lab, radius, sgsn) = lab()?;
    let other = Sgsn::new(&lab, OTHER_SGSN)?;
    let start = |top: &str| {
        lab.start(&format!("charging.file-interval = 1\n{top}{INTERNET}{}", freeradius::settings()))
    };
    let mut gateway = start("")?;
    let create = sgsn.create_request(1, 1, IPV4V6);
    let first = sgsn.activate(&create)?;
    let second = sgsn.activate_secondary(&first, 6, "21 01 01 02 303a")?;
    let mut old = sgsn.create(0, 2, IPV4)?;
    other.request(&other.update_request(&old, 9))?;
    old.own_data = 9;
    let behind = sgsn::Context { ipv4: Some([10, 77, 0, 9].into()), ..first.clone() };
    let by_filter = sgsn::Context { own_data: second.own_data, ..first.clone() };
    let traffic = || {
        sgsn.ping(&behind, SERVER, 100)?;
        sgsn.ping(&by_filter, SERVER_V6, 200)?;
        other.send_up(&old, &ip(old.v4(), SERVER).ping(300))?;
        // The downlink of GTPv0 is numbered.
        anyhow::Ok(other.receive_down(0)?.sequence)
    };

    let mut rounds = 0;
    for (signal, top) in [
        (Signal::SIGKILL, ""),
        (Signal::SIGTERM, "max-contexts = 300000"),
        (Signal::SIGKILL, "max-contexts = 10"),
        (Signal::SIGKILL, "datapath = 'generic'"),
        (Signal::SIGKILL, "datapath = 'userspace'"),
        (Signal::SIGTERM, ""),
    ] {
        let number = traffic()?;
        assert_eq!(u64::from(number), rounds);
        rounds += 1;
        ggsn_tests::wait_until("the counts", || {
            Ok(gateway.volumes(&old.imsi)? == [(rounds, rounds * 300); 2])
        })?;
        let before = listing(&gateway)?;
        gateway.end(signal)?;
        if rounds == 2 {
            // As a binary with another layout would have left them.
            lab.gateway.run("mv /sys/fs/bpf/ggsn/v5 /sys/fs/bpf/ggsn/v1")?;
        }
        gateway = start(top)?;
        assert_eq!((listing(&gateway)?, cold_starts(&sgsn, &first)?), (before, 0), "{top}");
        assert_eq!(sgsn.request(&create)?, first.response);
    }
    sgsn.ping(&behind, SERVER, 1500)?;
    assert_eq!(sgsn.create(1, 3, IPV4)?.v4().octets(), [10, 45, 0, 4]);

    let attributes = format!("NAS-Port = {}, 3GPP-Teardown-Indicator = 1", first.charging_id());
    assert_eq!(radclient(&lab, "disconnect", SECRET, &attributes)?, "Disconnect-ACK");
    let stops = radius.wait_for("Stop", 2)?;
    assert_eq!(
        [stops[0].volumes()?, stops[1].volumes()?],
        [[(13, 3300), (7, 2100)], [(0, 0), (6, 1200)]]
    );
    stops[0].assert_has("Class = 0x07");
    assert_eq!(volumes_in(&gateway.records(1)?[0]), Some([(13, 3300), (7, 2100)]));
    assert_eq!((radius.asked().len(), radius.wait_for("Accounting-On", 1)?.len()), (3, 1));
    Ok(())
}

#[test]
fn interims_and_timeouts_go_on() -> Result<()> {
    let (lab, radius, sgsn) = lab()?;
    let config = settings("", "interim-interval = 1")
        .replace("[apn.radius]", "absolute-timeout = 5\n[apn.radius]");
    let mut gateway = lab.start(&config)?;
    sgsn.create(1, 2, IPV4)?;
    radius.wait_for("Interim-Update", 1)?;
    gateway.end(Signal::SIGKILL)?;
    let _gateway = lab.start(&config)?;
    sgsn.expect(1, gtp::DELETE)?;
    let stop = &radius.wait_for("Stop", 1)?[0];
    assert!(
        stop.get("Acct-Terminate-Cause") == "Session-Timeout"
            && stop.get("Acct-Session-Time").parse::<u32>()? >= 4
    );
    radius.wait_for("Interim-Update", 2).map(drop)
}

#[test]
fn after_a_stop_and_a_reboot_the_maps_are_rebuilt() -> Result<()> {
    let (lab, radius, sgsn) = lab()?;
    let mut gateway = lab.start(&settings("", ""))?;
    let context = sgsn.create(1, 2, IPV4)?;
    sgsn.ping(&context, SERVER, 300)?;
    sgsn.request(&sgsn.delete_request(&sgsn.create(1, 3, IPV4)?))?;
    gateway.end(Signal::SIGTERM)?;
    lab.reboot()?;

    let _gateway = lab.start(&settings("", ""))?;
    radius.wait_for("Stop", 1)?[0]
        .assert_has("3GPP-IMSI = 001010000000003 \n Acct-Terminate-Cause = User-Request");
    sgsn.ping(&context, SERVER, 100)?;
    sgsn.request(&sgsn.delete_request(&context))?;
    assert_eq!(radius.wait_for("Stop", 2)?[1].volumes()?, [(2, 400); 2]);
    assert_eq!(
        (sgsn.create(1, 2, IPV4)?.charging_id(), cold_starts(&sgsn, &context)?),
        (context.charging_id() + 2, 0)
    );
    Ok(())
}

#[test]
fn after_a_loss_of_power_it_starts_cold_and_closes_the_accounts() -> Result<()> {
    let (lab, radius, sgsn) = lab()?;
    let mut gateway = lab.start(&settings("", "interim-interval = 1"))?;
    let context = sgsn.create(1, 2, IPV4)?;
    sgsn.ping(&context, SERVER, 300)?;
    ggsn_tests::wait_until("a checkpoint", || {
        Ok(radius
            .wait_for("Interim-Update", 1)?
            .iter()
            .any(|interim| interim.get("Acct-Output-Octets") == "300"))
    })?;
    gateway.end(Signal::SIGKILL)?;
    lab.reboot()?;

    let gateway = lab.start(&settings("", ""))?;
    assert!(gateway.process.output().contains(
        "starting cold, with a new restart counter and no contexts: the host has gone down"
    ));
    assert_eq!((gateway.sessions()?.len(), cold_starts(&sgsn, &context)?), (0, 1));
    radius.wait_for("Accounting-On", 2)?;
    let stop = &radius.wait_for("Stop", 1)?[0];
    assert_eq!((stop.volumes()?, stop.get("Acct-Terminate-Cause")), ([(1, 300); 2], "NAS-Reboot"));
    assert_eq!(gateway.records(1)?[0]["cause"], "restarted");
    Ok(())
}

#[test]
fn a_damaged_store_is_put_aside_and_a_newer_one_is_left_alone() -> Result<()> {
    let (lab, _radius, sgsn) = lab()?;
    let store = lab.directory().join("state/store.db");
    // The header, and the first pages of the sessions and of the accounts.
    let mut ids = Vec::new();
    for offset in [0, 2 * 4096, 4 * 4096] {
        let mut gateway = lab.start(INTERNET)?;
        let context = sgsn.create(1, 2, IPV4)?;
        ids.push(context.charging_id());
        gateway.end(Signal::SIGTERM)?;
        rusqlite::Connection::open(&store)?.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
        OpenOptions::new().write(true).open(&store)?.write_all_at(&[0x55; 100], offset)?;
        let mut gateway = lab.start(INTERNET)?;
        assert!(gateway.process.output().contains("the store is damaged"));
        assert_eq!((gateway.sessions()?.len(), cold_starts(&sgsn, &context)?), (0, 1));
        gateway.end(Signal::SIGTERM)?;
    }
    let aside = fs::read_dir(lab.directory().join("state"))?
        .flatten()
        .filter(|entry| entry.path().join("store.db").exists());
    assert_eq!(aside.count(), 3);
    fs::write(&store, "")?;
    let mut gateway = lab.start(INTERNET)?;
    assert!(gateway.process.output().contains("was missing or empty"));
    ids.push(sgsn.create(1, 2, IPV4)?.charging_id());
    assert!(ids.is_sorted_by(|one, next| one < next), "{ids:?}");
    gateway.end(Signal::SIGTERM)?;

    rusqlite::Connection::open(&store)?
        .execute_batch("PRAGMA user_version = 99; PRAGMA wal_checkpoint(TRUNCATE)")?;
    let before = fs::read(&store)?;
    let refusal = lab.start(INTERNET).err().map(|error| format!("{error:#}")).unwrap_or_default();
    assert!(refusal.contains("run a newer ggsn") && fs::read(&store)? == before, "{refusal}");
    Ok(())
}

#[test]
fn a_session_or_a_counter_that_cannot_be_read_is_kept_aside_and_the_start_is_cold() -> Result<()> {
    let (lab, radius, sgsn) = lab()?;
    let (mut gateway, state) = (lab.start(&settings("", ""))?, lab.directory().join("state"));
    for (round, file) in (1..).zip(["store.db", "state.toml"]) {
        let context = sgsn.create(1, 2, IPV4)?;
        sgsn.ping(&context, SERVER, 300)?;
        gateway.end(Signal::SIGKILL)?;
        match file {
            "store.db" => rusqlite::Connection::open(state.join(file))?
                .execute_batch("UPDATE sessions SET session = x'ff'")?,
            _ => fs::write(state.join(file), "form")?,
        }
        gateway = lab.start(&settings("", ""))?;
        assert!(gateway.process.output().contains("starting cold"));
        assert_eq!((gateway.sessions()?.len(), cold_starts(&sgsn, &context)?), (0, 1));
        assert!(fs::read_dir(&state)?.flatten().any(|entry| entry.path().join(file).exists()));
        assert_eq!(radius.wait_for("Stop", round)?[round - 1].volumes()?, [(1, 300); 2]);
    }
    Ok(())
}

#[test]
fn an_unload_without_a_daemon_tells_the_sgsn_and_the_server() -> Result<()> {
    let (lab, radius, sgsn) = lab()?;
    let mut gateway = lab.start(&settings("", ""))?;
    let context = sgsn.create(1, 2, IPV4)?;
    gateway.end(Signal::SIGKILL)?;
    sgsn.ping(&context, SERVER, 300)?;
    gateway.cli("unload")?;
    sgsn.expect(1, gtp::DELETE)?;
    assert_eq!(radius.wait_for("Stop", 1)?[0].volumes()?, [(1, 300); 2]);
    assert_eq!(radius.statuses().last().map(String::as_str), Some("Accounting-Off"));
    assert_eq!(gateway.records(1)?[0]["cause"], "unloaded");
    Ok(())
}

#[test]
fn a_changed_config_takes_effect_and_ends_only_what_has_no_place() -> Result<()> {
    let (lab, _radius, sgsn) = lab()?;
    let apn = |name, pools| format!("[[apn]]\nname = '{name}'\nipv4-pool = {pools}\n");
    let mut gateway = lab.start(
        &[apn("gone", "'10.46.0.0/24'"), apn("internet", "['10.45.0.0/24', '10.47.0.0/24']")]
            .concat(),
    )?;
    let kept = sgsn.create(1, 2, IPV4)?;
    let lost = sgsn.activate(&sgsn.create_request(1, 3, IPV4).with(ie::APN, gtp::apn("gone")))?;
    gateway.end(Signal::SIGKILL)?;
    let gateway = lab.start(&apn("internet", "['10.45.0.0/24', '10.46.0.0/24']"))?;
    assert_eq!(
        (sgsn.expect(1, gtp::DELETE)?.label, gateway.counter("event not-restored")?),
        (lost.own_data + 1, 1)
    );
    sgsn.ping(&kept, SERVER, 1500)?;
    let routes = lab.gateway.run("ip route")?;
    assert!(routes.contains("10.46.0.0/24") && !routes.contains("10.47."), "{routes}");
    Ok(())
}

#[test]
fn a_mode_that_cannot_be_had_leaves_the_contexts_forwarded_and_counted() -> Result<()> {
    let (lab, radius, sgsn) = lab()?;
    let mut gateway = lab.start(&settings("datapath = 'generic'", ""))?;
    let context = sgsn.create(1, 2, IPV4)?;
    sgsn.ping(&context, SERVER, 100)?;
    gateway.end(Signal::SIGTERM)?;
    // A veth takes no frame from native XDP without it.
    lab.net.run("ethtool -K eth0 gro off")?;
    assert!(lab.start(&settings("datapath = 'native'", "")).is_err());
    sgsn.ping(&context, SERVER, 200)?;

    // Nor does a move to user space put what XDP has counted at the mercy of a kill.
    lab.start(&settings("datapath = 'userspace'", ""))?.end(Signal::SIGKILL)?;
    let _gateway = lab.start(&settings("datapath = 'generic'", ""))?;
    sgsn.request(&sgsn.delete_request(&context))?;
    assert_eq!(radius.wait_for("Stop", 1)?[0].volumes()?, [(2, 300); 2]);
    Ok(())
}

#[test]
fn the_accounts_in_a_damaged_store_are_closed_if_they_can_be_read() -> Result<()> {
    let (lab, radius, sgsn) = lab()?;
    let (mut gateway, store) =
        (lab.start(&settings("", ""))?, lab.directory().join("state/store.db"));
    let context = sgsn.create(1, 2, IPV4)?;
    gateway.end(Signal::SIGTERM)?;
    sgsn.ping(&context, SERVER, 300)?;
    rusqlite::Connection::open(&store)?.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?;
    // The first page of the sessions.
    OpenOptions::new().write(true).open(&store)?.write_all_at(&[0x55; 100], 2 * 4096)?;

    let gateway = lab.start(&settings("", ""))?;
    assert!(gateway.process.output().contains("the store is damaged"));
    assert_eq!(radius.wait_for("Stop", 1)?[0].volumes()?, [(1, 300); 2]);
    assert_eq!(sgsn.create(1, 2, IPV4)?.charging_id(), context.charging_id() + 1);
    Ok(())
}

#[test]
fn a_damaged_account_is_logged_as_lost_and_the_others_are_closed() -> Result<()> {
    let (lab, radius, sgsn) = lab()?;
    let config = settings("datapath = 'userspace'", "");
    let mut gateway = lab.start(&config)?;
    let (lost, kept) = (sgsn.create(1, 2, IPV4)?, sgsn.create(1, 3, IPV4)?);
    sgsn.ping(&kept, SERVER, 300)?;
    gateway.end(Signal::SIGTERM)?;
    rusqlite::Connection::open(lab.directory().join("state/store.db"))?.execute(
        "UPDATE accounts SET account = x'ff' WHERE charging_id = ?",
        [lost.charging_id()],
    )?;

    let gateway = lab.start(&config)?;
    let log = gateway.process.output();
    assert!(log.contains("only in the damaged store table=accounts rows=1"), "{log}");
    assert_eq!(radius.wait_for("Stop", 1)?[0].volumes()?, [(1, 300); 2]);
    Ok(())
}

#[test]
fn a_busy_ordered_tunnel_repeats_no_sequence_number_at_a_takeover() -> Result<()> {
    const MOST: usize = 60_000;
    let (lab, settings) = (Lab::new()?, format!("{INTERNET}reordering-required = true"));
    lab.resolve_neighbours()?;
    let (mut gateway, sgsn) = (lab.start(&settings)?, Sgsn::new(&lab, SGSN)?);
    let (context, server) =
        (sgsn.create(0, 1, IPV4)?, lab.net.enter(|| Ok(std::net::UdpSocket::bind((SERVER, 0))?))?);
    let mut numbers = Vec::new();
    std::thread::scope(|scope| {
        let restarts = scope.spawn(|| {
            for _ in 0..3 {
                gateway.end(Signal::SIGKILL)?;
                gateway = lab.start(&settings)?;
            }
            anyhow::Ok(())
        });
        while !restarts.is_finished() && numbers.len() < MOST {
            server.send_to(b"numbered", (context.v4(), 9))?;
            let message = sgsn.receive_down(0)?;
            numbers.extend((message.kind == ggsn_tests::gtp::G_PDU).then_some(message.sequence));
            // This paces the traffic, so that its 16-bit numbers last through the restarts.
            std::thread::sleep(std::time::Duration::from_micros(100));
        }
        restarts.join().expect("a restart has panicked")
    })?;
    assert_eq!(numbers.iter().enumerate().find(|&(n, &number)| n != usize::from(number)), None);
    Ok(())
}
