//! The store on a disk that is full, or that fails.

use std::fs;

use anyhow::Result;
use ggsn_tests::{
    freeradius::{ANYONE, FreeRadius},
    lab::{Lab, SERVER, SGSN},
    sgsn::{self, IPV4, Sgsn},
    wait_until,
};
use nix::sys::signal::Signal;

use crate::radius::accounting::settings;

#[test]
fn a_full_disk_refuses_new_contexts_and_the_others_outlast_a_kill() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let state = lab.directory().join("state");
    fs::create_dir(&state)?;
    lab.gateway.run(&format!("mount -t tmpfs -o size=8m state {}", state.display()))?;
    let (radius, sgsn) = (FreeRadius::start(&lab, ANYONE)?, Sgsn::new(&lab, SGSN)?);
    let mut gateway = lab.start(&settings("", ""))?;
    let [kept, deleted] = [sgsn.create(1, 1, IPV4)?, sgsn.create(1, 2, IPV4)?];
    sgsn.ping(&deleted, SERVER, 100)?;
    let filler = state.join("filler");
    let fill = || assert!(lab.gateway.enter(|| Ok(fs::write(&filler, vec![0; 8 << 20])?)).is_err());

    fill();
    assert_eq!(sgsn.request(&sgsn.create_request(1, 3, IPV4))?.cause(), 199);
    assert_eq!(gateway.status()?["store_fails"], true);
    assert_eq!(sgsn.request(&sgsn.delete_request(&deleted))?.cause(), 128);
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        gateway.end(signal)?;
        fill();
        gateway = lab.start(&settings("", ""))?;
        assert_eq!(gateway.sessions()?.len(), 1);
        assert_eq!(sgsn.request(&sgsn.create_request(1, 3, IPV4))?.cause(), 199);
        sgsn.ping(&kept, SERVER, 100)?;
    }
    assert_eq!(radius.wait_for("Stop", 1)?[0].volumes()?, [(1, 100); 2]);

    lab.gateway.enter(|| Ok(fs::remove_file(&filler)?))?;
    wait_until("room", || Ok(gateway.status()?["store_fails"] == false))?;
    sgsn.create(1, 3, IPV4).map(drop)
}

#[test]
fn the_request_that_meets_a_failure_of_the_store_is_refused_and_nothing_is_lost() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (radius, sgsn) = (FreeRadius::start(&lab, ANYONE)?, Sgsn::new(&lab, SGSN)?);
    let mut gateway = lab.start(&settings("", ""))?;
    let [first, second] = [sgsn.create(1, 1, IPV4)?, sgsn.create(1, 2, IPV4)?];
    sgsn.ping(&first, SERVER, 100)?;
    gateway.wait_for_empty_spools()?;
    let intruder = rusqlite::Connection::open(lab.directory().join("state/store.db"))?;

    intruder.execute_batch("BEGIN IMMEDIATE")?;
    let request = sgsn.create_request(1, 3, IPV4);
    assert_eq!([sgsn.request(&request)?.cause(), sgsn.request(&request)?.cause()], [199; 2]);
    assert!(sgsn::is_silent(&sgsn.control)? && gateway.sessions()?.len() == 2);
    sgsn.request(&sgsn.delete_request(&first))?;
    intruder.execute_batch("ROLLBACK")?;
    let stops = radius.wait_for("Stop", 2)?;
    assert!(stops.iter().any(|stop| stop.volumes().ok() == Some([(1, 100); 2])));

    // Nor does an unload give up the maps while their volumes cannot be saved.
    gateway.end(Signal::SIGTERM)?;
    intruder.execute_batch("BEGIN IMMEDIATE")?;
    assert!(gateway.cli("unload").is_err());
    sgsn.ping(&second, SERVER, 700)?;
    intruder.execute_batch("ROLLBACK")?;
    gateway.cli("unload")?;
    let stops = radius.wait_for("Stop", 3)?;
    assert!(stops.iter().any(|stop| stop.volumes().ok() == Some([(1, 700); 2])));
    Ok(())
}
