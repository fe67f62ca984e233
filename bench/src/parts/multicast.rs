//! How fast a group's packets are copied, and how long signalling takes meanwhile.

use std::{
    net::{Ipv4Addr, UdpSocket},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use ggsn_tests::{
    gtp::ECHO,
    lab::{Lab, SERVER, SGSN},
    packet::{PORT, ip},
    sgsn::{IPV4, Sgsn},
    wait_until,
};

use crate::{
    harness::{
        load, machine,
        setup::{self, APN},
    },
    report::{Report, Target, median, quantile},
};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);
const FLOOD: Duration = Duration::from_secs(3);
/// The packets a second offered to a group of one member. A larger group is offered fewer, but
/// still more than can be copied.
const OFFERED: f64 = 4_000_000.;
/// The packets sent in one system call, so that the sender is not the bottleneck.
const BATCH: usize = 16;
const PAYLOAD: usize = 172;
/// An Echo that the lab's link has dropped counts as taking this long.
const LOST: Duration = Duration::from_millis(100);

/// The round trips of one Echo every 2 ms, in milliseconds.
fn echoes(sgsn: &Sgsn, time: Duration) -> Result<Vec<f64>> {
    let (start, mut all) = (Instant::now(), Vec::new());
    sgsn.control.set_read_timeout(Some(LOST))?;
    while start.elapsed() < time {
        let (request, sent) = (sgsn.message(1, ECHO), Instant::now());
        sgsn.send(1, &request.encode())?;
        while sgsn.response(1).is_ok_and(|response| response.sequence != request.sequence) {}
        all.push(sent.elapsed().as_secs_f64() * 1e3);
        thread::sleep(Duration::from_millis(2));
    }
    Ok(all)
}

/// The G-PDUs that have come to the SGSN's host.
fn delivered(lab: &Lab) -> Result<f64> {
    let table = lab.sgsn.run("nft list table netdev sink")?;
    let count = table.split_whitespace().skip_while(|&word| word != "packets").nth(1);
    Ok(count.context("nft shows no counter")?.parse()?)
}

/// What a flood of packets for the group has led to.
struct Flood {
    /// Copies a second.
    rate: f64,
    /// The daemon's CPU time for each copy, in nanoseconds.
    cpu: f64,
    /// The round trips of Echoes, before and meanwhile.
    calm: Vec<f64>,
    busy: Vec<f64>,
}

fn flood(members: u32, datapath: &str) -> Result<Flood> {
    let (lab, sgsn) = setup::lab()?;
    let settings = format!(
        "datapath = '{datapath}'
{APN}multicast.groups = '{GROUP}'"
    );
    let gateway = setup::start(&lab, members, &settings)?;
    let contexts = load::activate(&lab, &load::creates(&sgsn, (1, IPV4), 0..members))?;
    for (count, context) in (1..).zip(contexts) {
        sgsn.send_up(&context, &ip(context.v4(), GROUP).igmp_report(GROUP))?;
        if count % 500 == 0 || count == members {
            wait_until("the members", || Ok(gateway.status()?["multicast_members"] == count))?;
        }
    }
    let sender = lab.net.enter(|| Ok(UdpSocket::bind((SERVER, 0))?))?;
    sender.set_multicast_ttl_v4(8)?;
    sender.set_multicast_loop_v4(false)?;
    load::enable_gso(&sender, PAYLOAD)?;
    // This is a NIC's default qdisc. Without a queue, a veth drops what its peer is not ready for.
    lab.gateway.run("tc qdisc add dev gn root pfifo_fast")?;
    // The SGSN's host counts and drops the copies at ingress, to spend little time on them.
    lab.sgsn.run(&format!("nft add table netdev sink {{ chain in {{ type filter hook ingress device eth0 priority 0 ; ip daddr {SGSN} udp dport 2152 counter drop ; }} ; }}"))?;
    // A real SGSN has cores of its own. Without a thread, it would take its frames on the core that sends them.
    let threaded = "echo 1 > /sys/class/net/eth0/threaded";
    ensure!(lab.sgsn.command("sh").args(["-c", threaded]).status()?.success(), "{threaded}");
    let calm = echoes(&sgsn, FLOOD / 3)?;

    let (start, cpu) = (Instant::now(), machine::cpu_time(&gateway.process)?);
    let busy = thread::scope(|scope| {
        scope.spawn(|| {
            for sent in (0u32..).step_by(BATCH).take_while(|_| start.elapsed() < FLOOD) {
                let due = f64::from(sent) * f64::from(members) / OFFERED;
                thread::sleep(Duration::from_secs_f64(due).saturating_sub(start.elapsed()));
                let _ = sender.send_to(&[0; BATCH * PAYLOAD], (GROUP, PORT));
            }
        });
        echoes(&sgsn, FLOOD)
    })?;
    let (copies, seconds) = (delivered(&lab)?, start.elapsed().as_secs_f64());
    let cpu = (machine::cpu_time(&gateway.process)? - cpu).as_nanos() as f64;
    Ok(Flood { rate: copies / seconds, cpu: cpu / copies, calm, busy })
}

pub fn run(report: &mut Report, most: u32) -> Result<()> {
    for members in [1, 100, 10_000].into_iter().filter(|&members| members <= most) {
        report.progress(format!("copying for {members} members"));
        let (slow, Flood { rate, cpu, calm, busy }) =
            (flood(members, "userspace")?, flood(members, "native")?);
        report.note(format!("copies for {members} members"), rate, "a second");
        report.note("  in user space", slow.rate, "a second");
        let (name, ratio) = ("  against user space", rate / slow.rate);
        match members {
            100 => report.check(name, ratio, "x", Target::AtLeast(3.)),
            _ => report.note(name, ratio, "x"),
        }
        report.note("  the daemon's time for each", cpu, "ns");
        report.note("  the daemon's time for each in user space", slow.cpu, "ns");
        report.check(
            "  an Echo meanwhile, median",
            median(busy.clone()) / median(calm.clone()),
            "x at rest",
            Target::AtMost(2.),
        );
        report.note("  that median", median(busy.clone()), "ms");
        report.note("  an Echo meanwhile, 99th percentile", quantile(busy, 0.99), "ms");
        report.note("  an Echo at rest, 99th percentile", quantile(calm, 0.99), "ms");
    }
    Ok(())
}
