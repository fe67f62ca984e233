//! The time of the shipped XDP program for a packet, as a multiple of a plain router's.

use anyhow::{Result, ensure};
use ggsn_tests::sgsn::{IPV4, IPV6};

use crate::{
    chart::Curve,
    harness::{
        machine,
        setup::RATES,
        testbed::{FEW, Stand, Way},
    },
    report::{Report, Target, median},
};

pub fn run(report: &mut Report, baselines: &[u8], most: u32) -> Result<Vec<Curve>> {
    features(report, baselines)?;
    let mut curves = Vec::new();
    for (version, pdp_type, family) in [(1, IPV4, 4), (1, IPV6, 6), (0, IPV4, 4), (0, IPV6, 6)] {
        let label = |way: Way| format!("{} GTPv{version} IPv{family}", way.name());
        let mut both = Way::BOTH.map(|way| Curve { label: label(way), points: Vec::new() });
        for count in [FEW, 10_000, 100_000, 1_000_000].into_iter().filter(|&count| count <= most) {
            report.doing(format!("timing {count} GTPv{version} IPv{family} contexts"));
            let stand = Stand::new(baselines, (version, pdp_type), count, "")?;
            let target = [(FEW, 1.), (1_000_000, 2.)].into_iter().find(|&(at, _)| at == count);
            for (way, curve) in Way::BOTH.into_iter().zip(&mut both) {
                let cost = stand.cost(way)?;
                report.judge(
                    format!("{}, {count} contexts", curve.label),
                    cost,
                    "x router",
                    target.map(|(_, most)| Target::AtMost(most)),
                );
                curve.points.push((count, cost));
            }
        }
        curves.extend(both);
    }
    Ok(curves)
}

/// With a thousand GTPv1 IPv4 contexts.
fn features(report: &mut Report, baselines: &[u8]) -> Result<()> {
    report.doing("timing the baselines, the policer, the filters and two cores".into());
    let stand = Stand::new(baselines, (1, IPV4), FEW, "")?;
    report.note("a bare redirect", stand.baseline("redirect")?, "ns");
    report.note("the router", stand.baseline("router")?, "ns");
    report.note("the root program's jump", stand.jump, "ns");
    let policed = Stand::new(baselines, (1, IPV4), FEW, RATES)?;
    for way in Way::BOTH {
        let extra = policed.cost(way)? - stand.cost(way)?;
        report.judge(
            format!("extra for policing, {}", way.name()),
            extra,
            "x router",
            Target::AtMost(0.4),
        );
    }
    for way in Way::BOTH {
        let extra = median((0..5).map(|_| stand.extra_for_trace(way)).collect::<Result<_>>()?);
        report.judge(
            format!("extra while another subscriber is traced, {}", way.name()),
            extra,
            "x router",
            Target::AtMost(0.05),
        );
    }
    if let [first, .., last] = machine::cpus()?[..] {
        let (some, others) = stand.contexts.split_at(stand.contexts.len() / 2);
        for way in Way::BOTH {
            let apart = stand.scaling(way, [some, others], [first, last])?;
            report.judge(
                format!("two cores on different contexts, {}", way.name()),
                apart,
                "x one core",
                Target::AtLeast(1.8),
            );
            let shared = stand.scaling(way, [&some[..1]; 2], [first, last])?;
            report.note(format!("two cores on one context, {}", way.name()), shared, "x one core");
        }
    }
    let plain = stand.cost(Way::Down)?;
    stand.add_templates()?;
    report.judge(
        "extra for a TFT of 8 filters",
        stand.cost(Way::Down)? - plain,
        "x router",
        Target::AtMost(0.4),
    );
    let volumes = stand.gateway.all_volumes()?;
    ensure!(
        volumes.iter().all(|(name, [_, down])| name.ends_with("/5") || down.0 > 0),
        "the last filter has not matched"
    );
    Ok(())
}
