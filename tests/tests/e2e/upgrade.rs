//! The last release against the binary under test: what it has stored, and what was written against it.

use std::{collections::BTreeSet, path::Path, process::Command};

use anyhow::{Context as _, Result};
use ggsn_tests::{
    freeradius::{ANYONE, FreeRadius},
    gateway::{Gateway, binary, earlier_binary, volumes_in},
    lab::{Lab, SERVER, SERVER_V6, SGSN},
    sgsn::{Context, IPV4, IPV4V6, Sgsn},
};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::radius::accounting::settings;

/// The place of each field, such as `/apns/name`.
fn fields(value: &Value, place: &str, all: &mut BTreeSet<String>) {
    all.insert(place.into());
    for (name, part) in value.as_object().into_iter().flatten() {
        fields(part, &format!("{place}/{name}"), all);
    }
    value.as_array().into_iter().flatten().for_each(|part| fields(part, place, all));
}

/// The fields of some answers, and the names of the metrics.
fn surface(gateway: &Gateway) -> Result<BTreeSet<String>> {
    let mut all = BTreeSet::new();
    for route in ["status", "apns", "peers", "sessions", "contexts?imsi=001010000000001"] {
        // The subscriber may be gone.
        fields(&gateway.get(&format!("/v1/{route}")).unwrap_or_default(), route, &mut all);
    }
    let metrics = gateway.text("/metrics")?;
    all.extend(metrics.lines().filter(|line| line.starts_with("# TYPE")).map(String::from));
    Ok(all)
}

#[test]
fn its_contexts_counts_and_waiting_records_are_taken_over() -> Result<()> {
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let lab = Lab::new()?;
        lab.resolve_neighbours()?;
        let slow = settings("", "timeout = 0.2").replace("interval = 1", "interval = 600");
        let mut old =
            Gateway::start_as(&earlier_binary()?, &lab.gateway, lab.write_config(&slow)?, &[])?;
        let sgsn = Sgsn::new(&lab, SGSN)?;
        let create = sgsn.create_request(1, 1, IPV4V6);
        let first = sgsn.activate(&create)?;
        let second = sgsn.activate_secondary(&first, 6, "21 01 01 02 303a")?;
        let by_filter = Context { own_data: second.own_data, ..first.clone() };
        let [ended, other] = [sgsn.create(1, 2, IPV4)?, sgsn.create(0, 3, IPV4)?];
        sgsn.ping(&ended, SERVER, 700)?;
        sgsn.request(&sgsn.delete_request(&ended))?;
        let traffic = || {
            sgsn.ping(&first, SERVER, 100)?;
            sgsn.ping(&by_filter, SERVER_V6, 200)?;
            sgsn.ping(&other, SERVER, 300)
        };
        traffic()?;
        let (counter, names) = (sgsn.restart_counter()?, surface(&old)?);
        old.end(signal)?;
        traffic()?;

        let radius = FreeRadius::start(&lab, ANYONE)?;
        let new = lab.start(&settings("", ""))?;
        traffic()?;
        assert_eq!((sgsn.restart_counter()?, &sgsn.request(&create)?), (counter, &first.response));
        assert_eq!(lab.gateway.run("ls /sys/fs/bpf/ggsn")?.lines().count(), 1);
        let late = sgsn.create(1, 4, IPV4V6)?;
        assert!(late.charging_id() > other.charging_id());
        assert!([&first, &other].iter().all(|own| own.v4() != late.v4()));
        // A list of counters has a row only for what has happened in this run.
        let mut missing = &names - &surface(&new)?;

        sgsn.request(&sgsn.delete_request(&first))?;
        sgsn.request(&sgsn.delete_request(&other))?;
        let mut used =
            [[(1, 700); 2], [(6, 900), (3, 300)], [(0, 0), (3, 600)], [(3, 900); 2]].to_vec();
        let stops = radius.wait_for("Stop", 4)?;
        let mut stops = stops.iter().map(|stop| stop.volumes()).collect::<Result<Vec<_>>>()?;
        let mut records: Vec<_> = new.records(4)?.iter().filter_map(volumes_in).collect();
        [&mut used, &mut stops, &mut records].into_iter().for_each(|list| list.sort());
        assert_eq!((&stops, &records), (&used, &used));
        missing = &missing - &surface(&new)?;
        assert_eq!(missing, BTreeSet::new());
    }
    Ok(())
}

/// The commands, their flags, and the routes and fields that the API's description has.
fn interface(binary: &Path) -> Result<BTreeSet<String>> {
    let run = |arguments: &[&str]| {
        anyhow::Ok(String::from_utf8(Command::new(binary).args(arguments).output()?.stdout)?)
    };
    let (help, mut all) = (run(&["-h"])?, BTreeSet::new());
    let commands = help.split("Commands:\n").nth(1).context("no commands")?.lines();
    for command in commands.map_while(|line| line.split_whitespace().next()) {
        let help = run(&[command, "-h"])?;
        let flags = help.split([' ', '\n']).filter(|word| word.starts_with("--"));
        all.extend(flags.map(|flag| format!("{command} {flag}")));
    }
    let description: Value = serde_json::from_str(&run(&["openapi"])?)?;
    fields(&description, "", &mut all);
    all.retain(|name| !name.ends_with("/description"));
    Ok(all)
}

#[test]
fn its_commands_flags_routes_and_fields_are_still_there() -> Result<()> {
    let (old, new) = (interface(&earlier_binary()?)?, interface(binary())?);
    assert!(old.contains("drain --disconnect") && old.contains("/paths//v1/status/get"));
    assert_eq!(Vec::from_iter(old.difference(&new)), [""; 0]);
    Ok(())
}
