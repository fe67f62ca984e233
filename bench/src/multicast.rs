//! How fast a group's packets are copied, and how long signalling takes meanwhile.

use std::{
    net::{Ipv4Addr, UdpSocket},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use ggsn_tests::{
    gtp::ECHO,
    lab::{SERVER, SGSN},
    packet::{PORT, ip},
    sgsn::{Context, IPV4, Sgsn},
    wait_until,
};

use crate::{
    load, machine,
    report::{Report, Target, median, quantile},
    setting::{self, APN},
};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
const FLOOD: Duration = Duration::from_secs(3);
/// Packets a second for a group of one member. A larger one gets fewer, and still more than can be copied.
const OFFERED: f64 = 4_000_000.;

/// The round trips of one Echo every 2 ms, in milliseconds.
fn echoes(sgsn: &Sgsn, time: Duration) -> Result<Vec<f64>> {
    let (start, mut all) = (Instant::now(), Vec::new());
    while start.elapsed() < time {
        let sent = Instant::now();
        sgsn.request(&sgsn.message(1, ECHO))?;
        all.push(sent.elapsed().as_secs_f64() * 1e3);
        thread::sleep(Duration::from_millis(2));
    }
    Ok(all)
}

pub fn run(report: &mut Report, most: u32) -> Result<()> {
    let mut single = None;
    for members in [1, 100, 10_000].into_iter().filter(|&members| members <= most) {
        report.doing(format!("copying for {members} members"));
        let (lab, sgsn) = setting::lab()?;
        let gateway = setting::start(&lab, members, &format!("{APN}multicast.groups = '{GROUP}'"))?;
        let requests = load::creates(&sgsn, (1, IPV4), 0..members);
        let responses = load::exchange(&lab, &requests)?.responses;
        for (count, (request, response)) in (1..).zip(requests.iter().zip(responses)) {
            let context = Context::new(request, response)?;
            sgsn.send_up(&context, &ip(context.v4(), GROUP).igmp_report(GROUP))?;
            if count % 500 == 0 || count == members {
                wait_until("the members", || Ok(gateway.status()?["multicast_members"] == count))?;
            }
        }
        let sender = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, 0))?))?;
        sender.set_multicast_ttl_v4(8)?;
        sender.set_multicast_loop_v4(false)?;
        // The SGSN's host is not to spend the time on them.
        lab.sgsn.run(&format!("nft add table netdev sink {{ chain in {{ type filter hook ingress device eth0 priority 0 ; ip daddr {SGSN} udp dport 2152 drop ; }} ; }}"))?;
        let calm = echoes(&sgsn, FLOOD / 3)?;

        let (start, cpu) = (Instant::now(), machine::cpu_time(&gateway.process)?);
        let busy = thread::scope(|scope| {
            scope.spawn(|| {
                for sent in (0u32..).take_while(|_| start.elapsed() < FLOOD) {
                    if f64::from(sent) * f64::from(members)
                        > OFFERED * start.elapsed().as_secs_f64()
                    {
                        thread::sleep(Duration::from_millis(1));
                    }
                    let _ = sender.send_to(&[0; 172], (GROUP, PORT));
                }
            });
            echoes(&sgsn, FLOOD)
        })?;
        let (copies, seconds) =
            (gateway.counter("slow forward multicast")? as f64, start.elapsed().as_secs_f64());
        let (rate, cpu) = (copies / seconds, machine::cpu_time(&gateway.process)? - cpu);
        report.note(format!("copies for {members} members"), rate, "a second");
        report.note("  against those for one", rate / *single.get_or_insert(rate), "x");
        report.note("  the daemon's time for each", cpu.as_nanos() as f64 / copies, "ns");
        report.judge(
            "  an Echo meanwhile, median",
            median(busy.clone()) / median(calm.clone()),
            "x at rest",
            Target::AtMost(2.),
        );
        report.note("  an Echo meanwhile, 99th percentile", quantile(busy, 0.99), "ms");
        report.note("  an Echo at rest, 99th percentile", quantile(calm, 0.99), "ms");
    }
    Ok(())
}
