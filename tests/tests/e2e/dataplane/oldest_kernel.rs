//! Debian's Linux 6.1, in QEMU.

use anyhow::Result;
use ggsn_tests::{
    fixtures::Testbed,
    lab::{GN, GN_V6, INTERNET, Lab, SERVER, SGSN, SGSN_V6},
    sgsn::{IPV4, Sgsn},
    vm,
};
use nix::sys::signal::Signal;

use crate::dataplane::{fixtures::check_all, forwarding::carries_traffic};

/// With these, and a list of peers, no part of the program is left out as dead code.
const ALL: &str = "charging.accuracy = 'pair'
[[apn]]
name = 'aaa'
ipv4-pool = '10.46.0.0/24'
radius.auth = [{ address = '198.51.100.2:1812', secret = 's' }]
";

#[test]
fn the_fixtures() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    check_all(&Testbed::on(Lab::new()?, "datapath = 'native'", SGSN.into())?)?;
    check_all(&Testbed::on(Lab::new()?, "datapath = 'native'", SGSN_V6.into())?)?;
    // The largest program that there is.
    let gn = format!(
        "[gn]\naddress = ['{GN}', '{GN_V6}']\npeers = '2001:db8:200::/64'\nuplink-cpus = [0]"
    );
    Lab::new()?.start(&format!("datapath = 'native'{INTERNET}{ALL}{gn}")).map(drop)
}

#[test]
fn traffic_and_a_restart_over_virtio_net() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    let lab = Lab::on_virtio()?;
    lab.resolve_neighbours()?;
    let gn = "[gn]\npeers = '192.0.2.0/24'";
    let mut gateway = lab.start(&format!("{INTERNET}{ALL}{gn}"))?;
    carries_traffic(&lab, &gateway, "native")?;

    let sgsn = Sgsn::new(&lab, SGSN)?;
    let context = sgsn.create(1, 9, IPV4)?;
    gateway.end(Signal::SIGKILL)?;
    sgsn.ping(&context, SERVER, 100)?;
    let gateway = lab.start(&format!("{INTERNET}{ALL}{gn}"))?;
    sgsn.ping(&context, SERVER, 100)?;
    assert_eq!(gateway.volumes(&context.imsi)?, [(2, 200); 2]);
    Ok(())
}
