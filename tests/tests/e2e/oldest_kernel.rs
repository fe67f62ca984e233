//! Debian's Linux 6.1, in QEMU.

use anyhow::Result;
use ggsn_tests::{
    fixtures::Scene,
    lab::{INTERNET, Lab, SERVER, SGSN, SGSN_V6},
    sgsn::{IPV4, Sgsn},
    vm,
};
use nix::sys::signal::Signal;

use crate::{fixtures::check_all, forwarding::carries_traffic};

#[test]
fn the_fixtures() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    check_all(&Scene::on(Lab::new()?, "datapath = 'native'", SGSN.into())?)?;
    check_all(&Scene::on(Lab::new()?, "datapath = 'native'", SGSN_V6.into())?).map(drop)
}

#[test]
fn traffic_and_a_restart_over_virtio_net() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    let lab = Lab::on_virtio()?;
    lab.resolve_neighbours()?;
    // With these, no part of the program is left out as dead code.
    let all = "charging.accuracy = 'pair'\n[[apn]]\nname = 'aaa'\nipv4-pool = '10.46.0.0/24'\n\
               radius.auth = [{ address = '198.51.100.2:1812', secret = 's' }]\n[gn]\npeers = '192.0.2.0/24'";
    let mut gateway = lab.start(&format!("{INTERNET}{all}"))?;
    carries_traffic(&lab, &gateway, "native")?;

    let sgsn = Sgsn::new(&lab, SGSN)?;
    let context = sgsn.create(1, 9, IPV4)?;
    gateway.end(Signal::SIGKILL)?;
    sgsn.ping(&context, SERVER, 100)?;
    let gateway = lab.start(&format!("{INTERNET}{all}"))?;
    sgsn.ping(&context, SERVER, 100)?;
    assert_eq!(gateway.volumes(&context.imsi)?, [(2, 200); 2]);
    Ok(())
}
