//! What a packet takes more on a host with ECMP, with VLANs, or with a full routing table.

use anyhow::Result;
use ggsn_tests::{
    gateway::binary,
    lab::{Lab, SGSN},
    sgsn::{IPV4, Sgsn},
    vm,
};

use super::routes::add_routes;
use crate::{
    harness::{
        setup::{self, APN, ROUTERS},
        testbed::{Direction, FEW, Testbed},
    },
    report::{Report, Target, median},
};

const TURNS: usize = 3;

fn with_ecmp() -> Result<(Lab, Sgsn)> {
    let (lab, sgsn) = setup::lab()?;
    let [one, other] = ROUTERS;
    lab.gateway.script(&format!(
        "ip route replace default nexthop via {one} nexthop via {other}
         ip neighbour add 192.0.2.11 lladdr 02:00:00:09:01:11 dev gn
         ip neighbour add 192.0.2.12 lladdr 02:00:00:09:01:12 dev gn"
    ))?;
    Ok((lab, sgsn))
}

pub fn run(report: &mut Report, baselines: &[u8], routes: u32) -> Result<()> {
    let testbed = |ends| Testbed::on(ends, binary(), baselines, (1, IPV4), (FEW, APN));
    let plain = testbed(setup::lab()?)?;
    let compare = |report: &mut Report, name: &str, other: &Testbed| {
        report.progress(format!("timing packets with {name}"));
        for direction in Direction::BOTH {
            // The unit is the router of the plain host, since the other's is slower too.
            let extra = |_| {
                let plain = plain.cost(direction)?;
                Ok((other.time(direction)? / plain.nanoseconds - 1.) * plain.of_router)
            };
            let extra = median((0..TURNS).map(extra).collect::<Result<_>>()?);
            report.check(
                format!("extra with {name}, {}", direction.name()),
                extra,
                "x router",
                Target::AtMost(0.2),
            );
        }
        anyhow::Ok(())
    };

    let ecmp = testbed(with_ecmp()?)?;
    // Only now, since those routers would lose the signalling.
    ecmp.lab
        .gateway
        .run(&format!("ip route add {SGSN} nexthop via 192.0.2.11 nexthop via 192.0.2.12"))?;
    compare(report, "ECMP", &ecmp)?;
    match vm::kernel_has_vlans() {
        true => compare(report, "VLANs", &testbed(setup::prepare(Lab::on_vlans()?)?)?)?,
        false => report.skip("extra with VLANs", "this kernel has no 8021q"),
    }
    let ends = setup::lab()?;
    add_routes(&ends.0, routes)?;
    compare(report, &format!("{routes} routes"), &testbed(ends)?)
}
