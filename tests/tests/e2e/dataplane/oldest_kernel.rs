//! Debian's Linux 6.1, in QEMU.

use anyhow::Result;
use aya::programs::ProgramInfo;
use ggsn_tests::{
    fixtures::Testbed,
    lab::{GN, GN_V6, INTERNET, Lab, SERVER, SGSN, SGSN_V6},
    sgsn::{IPV4, Sgsn},
    vm,
};
use nix::sys::signal::Signal;

use crate::dataplane::{
    fixtures::{GENERAL_PROGRAM, PROGRAM, check_all},
    forwarding::carries_traffic,
};

/// With these, and a list of peers, no part of the program is left out as dead code.
const ALL: &str = "charging.accuracy = 'pair'
[[apn]]
name = 'aaa'
ipv4-pool = '10.46.0.0/24'
radius.auth = [{ address = '198.51.100.2:1812', secret = 's' }]
";

/// Of the million instructions that the verifier follows at most. The rest is room for new features.
const VERIFIER_BUDGET: u32 = 700_000;

#[test]
fn the_fixtures() -> Result<()> {
    if !vm::is_guest() {
        return vm::run_this_test();
    }
    for sgsn in [SGSN.into(), SGSN_V6.into()] {
        let testbed = Testbed::on(Lab::new()?, "datapath = 'native'", sgsn)?;
        check_all(&testbed)?;
    }
    // The largest program that there is.
    let gn = format!(
        "[gn]\naddress = ['{GN}', '{GN_V6}']\npeers = '2001:db8:200::/64'\nuplink-cpus = [0]"
    );
    let lab = Lab::new()?;
    let _gateway = lab.start(&format!("datapath = 'native'{INTERNET}{ALL}{gn}"))?;
    for program in [PROGRAM, GENERAL_PROGRAM] {
        let info = lab.gateway.enter(|| Ok(ProgramInfo::from_pin(program)?))?;
        let followed = info.verified_instruction_count();
        println!("{program}: {followed:?}");
        assert!(followed.is_some_and(|count| count <= VERIFIER_BUDGET), "{program}: {followed:?}");
    }
    Ok(())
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
