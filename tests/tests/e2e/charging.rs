//! The charging records.

use std::fs;

use anyhow::{Context as _, Result};
use ggsn_tests::{
    gateway::{Gateway, volumes_in},
    gtp::{self, ie, octets},
    lab::{INTERNET, Lab, OTHER_SGSN, SERVER, SERVER_V6, SGSN},
    packet::ip,
    sgsn::{IPV4, IPV4V6, Sgsn},
    wait_until,
};
use serde_json::{Value, json};

use crate::radius::authentication::detailed_request;

fn start(lab: &Lab, top: &str, more: &str) -> Result<(Gateway, Sgsn)> {
    lab.resolve_neighbours()?;
    Ok((
        lab.start(&format!("charging.file-interval = 1\n{top}{INTERNET}{more}"))?,
        Sgsn::new(lab, SGSN)?,
    ))
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

#[test]
fn a_record_has_the_identities_and_a_container_for_each_change() -> Result<()> {
    let lab = Lab::new()?;
    let ((gateway, sgsn), other) = (start(&lab, "", "")?, Sgsn::new(&lab, OTHER_SGSN)?);
    let mut context = sgsn.activate(&detailed_request(&sgsn, 1, IPV4V6))?;
    sgsn.ping(&context, SERVER, 100)?;
    other.request(&other.update_request(&context, 9))?;
    context.own_data = 9;
    other.ping(&context, SERVER_V6, 200)?;
    other.request(
        &other.update_request(&context, 9).with(ie::QOS, octets("02 0b921f7396 8080 74fbffff")),
    )?;
    other.ping(&context, SERVER, 300)?;
    other.request(&other.delete_request(&context))?;

    let record = &gateway.records(1)?[0];
    let expected = json!({
        "version": 1, "sequence": 1, "record_number": 1, "final": true, "cause": "deleted",
        "ggsn_address": "192.0.2.1", "charging_id": context.charging_id(), "imsi": "001010000000001", "msisdn": "15550000001",
        "imei": "3512345678901201", "nsapi": 5, "apn": "internet", "pdp_type": "ipv4v6", "ipv4": "10.45.0.2",
        "ipv6_prefix": "2001:db8:45::/64", "charging_characteristics": "0a00", "selection_mode": "verified",
        "sgsn_addresses": ["192.0.2.2", "192.0.2.3"], "uplink": { "packets": 3, "octets": 600 },
    });
    for (key, value) in expected.as_object().context("no object")? {
        assert_eq!(&record[key], value, "{key}");
    }
    let summary = |one: &Value| {
        json!([one["sgsn_address"], one["sgsn_mcc_mnc"], one["qos"], one["downlink"]["octets"]])
    };
    assert_eq!(
        list(&record["containers"]).iter().map(summary).collect::<Value>(),
        json!([
            ["192.0.2.2", "310260", "99-0b921f7396000074fbffff", 100],
            ["192.0.2.3", null, "99-0b921f7396000074fbffff", 200],
            ["192.0.2.3", null, "99-0b921f7396808074fbffff", 300],
        ])
    );
    Ok(())
}

#[test]
fn partial_records_come_by_volume_and_by_time_and_files_rotate() -> Result<()> {
    let lab = Lab::new()?;
    let other =
        "[[apn]]\nname = 'other'\nipv4-pool = '10.46.0.0/24'\ncharging.partial-interval = 1";
    let (gateway, sgsn) = start(
        &lab,
        "charging.file-records = 2",
        &format!("charging.partial-octets = 2000\n{other}"),
    )?;
    let by_volume = sgsn.create(1, 1, IPV4)?;
    sgsn.ping(&by_volume, SERVER, 1000)?;
    gateway.records(1)?;
    sgsn.ping(&by_volume, SERVER, 100)?;
    sgsn.request(&sgsn.delete_request(&by_volume))?;
    let summary = |record: &Value| {
        json!([record["record_number"], record["cause"], record["uplink"]["octets"]])
    };
    let records = gateway.records(2)?;
    assert_eq!(
        records.iter().map(summary).collect::<Value>(),
        json!([[1, "volume-limit", 1000], [2, "deleted", 100]])
    );
    assert_eq!(records[0]["closed"], records[1]["opened"]);

    for n in 2..7 {
        sgsn.activate(&sgsn.create_request(1, n, IPV4).with(ie::APN, gtp::apn("other")))?;
    }
    assert!(gateway.records(7)?[2..].iter().all(|record| record["cause"] == "time-limit"));
    gateway.cli("unload")?;
    let records = gateway.records(12)?;
    assert!(records.iter().zip(1..).all(|(record, n)| record["sequence"] == n));
    assert_eq!(records.iter().filter(|record| record["cause"] == "unloaded").count(), 5);
    for file in fs::read_dir(lab.directory().join("state/records"))? {
        assert!((1..=2).contains(&fs::read_to_string(file?.path())?.lines().count()));
    }
    Ok(())
}

#[test]
fn records_wait_while_their_directory_cannot_be_written() -> Result<()> {
    let lab = Lab::new()?;
    let (mut gateway, sgsn) = start(&lab, "charging.max-waiting = 1", "")?;
    let directory = lab.directory().join("state/records");
    fs::remove_dir(&directory)?;
    fs::write(&directory, "")?;
    sgsn.request(&sgsn.delete_request(&sgsn.create(1, 1, IPV4)?))?;
    gateway.process.wait_for_output("filing charging records has failed")?;
    assert_eq!(sgsn.request(&sgsn.create_request(1, 2, IPV4))?.cause(), 199);
    fs::remove_file(&directory)?;
    wait_until("room", || Ok(sgsn.request(&sgsn.create_request(1, 2, IPV4))?.cause() == 128))?;
    gateway.records(1).map(drop)
}

/// The same traffic on both paths and in both directions, as `[place..., uplink, downlink]` in octets.
fn breakdown(top: &str, accuracy: &str) -> Result<Value> {
    let lab = Lab::new()?;
    lab.net.run("ip address add 198.51.100.130/24 dev eth0")?;
    lab.gateway.run("ping -c1 -W5 198.51.100.130")?;
    let (gateway, sgsn) = start(&lab, top, &format!("[apn.charging]\n{accuracy}"))?;
    let (context, neighbour) = (sgsn.create(1, 1, IPV4V6)?, sgsn.create(1, 2, IPV4)?);
    sgsn.ping(&context, SERVER, 100)?;
    sgsn.ping(&context, SERVER, 1500)?;
    sgsn.ping(&context, [198, 51, 100, 130], 200)?;
    sgsn.ping(&context, SERVER_V6, 400)?;
    sgsn.send_up(&context, &ip(context.v4(), neighbour.v4()).udp(50))?;
    sgsn.receive_down(1)?;
    gateway.cli("unload")?;

    let records = gateway.records(2)?;
    let record =
        records.iter().find(|record| record["imsi"] == *context.imsi).context("no record")?;
    assert_eq!(volumes_in(record), Some([(5, 2250), (4, 2200)]));
    let row = |share: &Value| {
        let place = ["class", "local", "remote"].iter().filter_map(|&key| share[key].as_str());
        let place = place.map(|text| text.replace(&context.v6().to_string(), "mobile").into());
        place
            .chain(["uplink", "downlink"].map(|way| share[way]["octets"].clone()))
            .collect::<Value>()
    };
    Ok(list(&record["breakdown"]["shares"])
        .iter()
        .chain([&record["breakdown"]["other"]])
        .map(row)
        .collect())
}

#[test]
fn traffic_is_told_apart_by_class() -> Result<()> {
    let classes = "accuracy = 'class'\nclasses = { mobiles = '10.45.0.0/16', office = ['198.51.100.0/24'], video = '198.51.100.128/25' }";
    let expected =
        json!([["mobiles", 50, 0], ["office", 1600, 1600], ["video", 200, 200], [400, 400]]);
    assert_eq!(
        [breakdown("", classes)?, breakdown("datapath = 'userspace'", classes)?],
        [expected.clone(), expected]
    );
    Ok(())
}

#[test]
fn traffic_is_told_apart_by_subnet() -> Result<()> {
    let mut rows = list(&breakdown("", "accuracy = 'subnet'")?)
        .iter()
        .map(Value::to_string)
        .collect::<Vec<_>>();
    rows.sort();
    let expected = [
        r#"["10.45.0.0/24","10.45.0.0/24",50,0]"#,
        r#"["10.45.0.0/24","198.51.100.0/24",1800,1800]"#,
        r#"["2001:db8:45::/48","2001:db8:100::/48",400,400]"#,
        "[0,0]",
    ];
    assert_eq!(rows, expected);
    Ok(())
}

#[test]
fn traffic_is_told_apart_by_pair_up_to_the_limit() -> Result<()> {
    let expected = json!([
        ["10.45.0.2/32", "198.51.100.2/32", 1600, 1600],
        ["10.45.0.2/32", "198.51.100.130/32", 200, 200],
        ["mobile/128", "2001:db8:100::2/128", 400, 400],
        [50, 0],
    ]);
    for datapath in ["native", "userspace"] {
        let top = format!("datapath = '{datapath}'\ncharging.counters-per-context = 3");
        assert_eq!(breakdown(&top, "accuracy = 'pair'")?, expected, "{datapath}");
    }
    Ok(())
}

#[test]
fn a_closed_contexts_counters_are_free_for_the_next() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = start(&lab, "charging.max-counters = 1", "charging.accuracy = 'pair'")?;
    for n in 1..=2 {
        let context = sgsn.create(1, n, IPV4)?;
        sgsn.ping(&context, SERVER, 100)?;
        sgsn.ping(&context, SERVER, 1500)?;
        sgsn.request(&sgsn.delete_request(&context))?;
        let record = &gateway.records(n as usize)?[n as usize - 1];
        assert_eq!(volumes_in(&record["breakdown"]["shares"][0]), Some([(2, 1600); 2]));
    }
    Ok(())
}

#[test]
fn a_full_map_costs_a_context_none_of_its_own_counters() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, sgsn) = start(
        &lab,
        "charging.max-counters = 1\ncharging.counters-per-context = 2",
        "charging.accuracy = 'pair'",
    )?;
    let contexts = [sgsn.create(1, 1, IPV4)?, sgsn.create(1, 2, IPV4)?];
    for (context, n) in contexts.iter().zip(1..) {
        sgsn.ping(context, SERVER, 100)?;
        (0..3).try_for_each(|_| sgsn.ping(&contexts[1], SERVER, 200))?;
        sgsn.request(&sgsn.delete_request(context))?;
        gateway.records(n)?;
    }
    let breakdown = &gateway.records(2)?[1]["breakdown"];
    assert_eq!(
        [&breakdown["shares"][0], &breakdown["other"]].map(volumes_in),
        [Some([(4, 700); 2]), Some([(3, 600); 2])]
    );
    Ok(())
}
