//! The time of the shipped XDP program for a packet, as a multiple of a plain router's.

use anyhow::{Result, ensure};
use ggsn_tests::sgsn::{IPV4, IPV6};

use crate::{
    chart::Curve,
    harness::{
        machine,
        setup::{APN, UNPOLICED_APN},
        testbed::{Cost, Direction, FEW, Testbed},
    },
    report::{Report, Target, median},
};

pub fn run(report: &mut Report, baselines: &[u8], most: u32) -> Result<Vec<Curve>> {
    features(report, baselines)?;
    let mut curves = Vec::new();
    let mut floors = Direction::BOTH.map(|direction| Curve {
        label: format!("{} floor", direction.name()),
        points: Vec::new(),
    });
    for (version, pdp_type, family) in [(1, IPV4, 4), (1, IPV6, 6), (0, IPV4, 4), (0, IPV6, 6)] {
        let label =
            |direction: Direction| format!("{} GTPv{version} IPv{family}", direction.name());
        let mut both =
            Direction::BOTH.map(|direction| Curve { label: label(direction), points: Vec::new() });
        for count in
            [FEW, 10_000, 100_000, 1_000_000, 10_000_000].into_iter().filter(|&count| count <= most)
        {
            report.progress(format!("timing {count} GTPv{version} IPv{family} contexts"));
            let testbed = Testbed::new(baselines, (version, pdp_type), count, APN)?;
            for (direction, curve) in Direction::BOTH.into_iter().zip(&mut both) {
                let Cost { of_router, of_floor, .. } = testbed.cost_and_floor(direction)?;
                let name = format!("{}, {count} contexts", curve.label);
                report.check(
                    &name,
                    of_router,
                    "x router",
                    (count == FEW).then_some(Target::AtMost(0.5)),
                );
                report.check(
                    "  against the floor",
                    of_floor,
                    "x floor",
                    (count >= 1_000_000).then_some(Target::AtMost(1.2)),
                );
                curve.points.push((count, of_router));
                if (version, family) == (1, 4) {
                    report.note("  the floor", of_router / of_floor, "x router");
                    floors[direction as usize].points.push((count, of_router / of_floor));
                }
            }
        }
        curves.extend(both);
    }
    curves.extend(floors);
    Ok(curves)
}

/// With a thousand GTPv1 IPv4 contexts.
fn features(report: &mut Report, baselines: &[u8]) -> Result<()> {
    report.progress("timing the baselines, the policer, the filters and two cores".into());
    let testbed = Testbed::new(baselines, (1, IPV4), FEW, APN)?;
    report.note("a bare redirect", testbed.baseline("redirect")?, "ns");
    report.note("the router", testbed.baseline("router")?, "ns");
    report.note("the root program's jump", testbed.jump, "ns");
    let unpoliced = Testbed::new(baselines, (1, IPV4), FEW, UNPOLICED_APN)?;
    for direction in Direction::BOTH {
        let cost = unpoliced.cost(direction)?.of_router;
        report.note(format!("{} without a bit rate", direction.name()), cost, "x router");
    }
    for direction in Direction::BOTH {
        let extra =
            median((0..5).map(|_| testbed.extra_for_trace(direction)).collect::<Result<_>>()?);
        report.check(
            format!("extra while another subscriber is traced, {}", direction.name()),
            extra,
            "x router",
            Target::AtMost(0.05),
        );
    }
    if let [first, .., last] = machine::cpus()?[..] {
        let (some, others) = testbed.contexts.split_at(testbed.contexts.len() / 2);
        for direction in Direction::BOTH {
            let apart = testbed.scaling(direction, [some, others], [first, last])?;
            report.check(
                format!("two cores on different contexts, {}", direction.name()),
                apart,
                "x one core",
                Target::AtLeast(1.8),
            );
            let shared = testbed.scaling(direction, [&some[..1]; 2], [first, last])?;
            report.note(
                format!("two cores on one context, {}", direction.name()),
                shared,
                "x one core",
            );
        }
    }
    let plain = testbed.cost(Direction::Down)?.of_router;
    testbed.add_templates()?;
    report.check(
        "extra for a TFT of 8 filters",
        testbed.cost(Direction::Down)?.of_router - plain,
        "x router",
        Target::AtMost(0.3),
    );
    let volumes = testbed.gateway.all_volumes()?;
    ensure!(
        volumes.iter().all(|(name, [_, down])| name.ends_with("/5") || down.0 > 0),
        "the last filter has not matched"
    );
    Ok(())
}
