//! Real traffic through the lab's links: delivered packets, TCP and latency. The senders and the
//! receivers share the CPUs with the gateway.

use std::{
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use ggsn_tests::{
    TIMEOUT,
    lab::{GN, Lab, SERVER, SGSN},
    mobile::{Mobile, device_volumes},
    namespace::Namespace,
    packet::{PORT, ip},
    process::Process,
    sgsn::{Context, IPV4, Sgsn},
    transfer::Connection,
};

use crate::{
    harness::{
        load, machine,
        setup::{self, APN},
    },
    report::{Report, Target, median, quantile},
};

const INNER_LEN: usize = 64;
const BATCH: usize = 32;
const BURST: Duration = Duration::from_millis(500);
const DOWNLOAD: u64 = 100 << 20;

/// The forwarder under test, and the lab around it.
struct Path<'a> {
    lab: &'a Lab,
    sgsn: &'a Sgsn,
    /// If this is empty, plain Linux forwards between the SGSN's host and the server.
    contexts: Vec<Context>,
    daemon: Option<&'a Process>,
}

struct Throughput {
    offered: f64,
    delivered: f64,
    /// The daemon's CPU time per delivered packet, in nanoseconds.
    cpu: f64,
}

impl Path<'_> {
    /// Sends `batches` in turn at rising rates, up to what one thread can send, and counts what
    /// reaches `far`. Returns the best result, since a sender that offers too much takes the CPU
    /// from the gateway.
    fn flood(
        &self,
        socket: &UdpSocket,
        batches: &[(SocketAddr, Vec<u8>)],
        far: &Namespace,
    ) -> Result<Throughput> {
        load::enable_gso(socket, batches[0].1.len() / BATCH)?;
        let cpu_time =
            || self.daemon.map(machine::cpu_time).transpose().map(Option::unwrap_or_default);
        let read = || anyhow::Ok((device_volumes(far, "eth0")?[1].0, cpu_time()?));
        let burst = |rate: f64| {
            let (before, start, mut sent) = (read()?, Instant::now(), 0);
            for (to, batch) in batches.iter().cycle().take_while(|_| start.elapsed() < BURST) {
                if sent as f64 > rate * start.elapsed().as_secs_f64() {
                    thread::sleep(Duration::from_millis(1));
                }
                sent += socket.send_to(batch, to).map_or(0, |_| BATCH);
            }
            // The time is read after the counters, since packets may leave a queue until then.
            let (after, seconds) = (read()?, start.elapsed().as_secs_f64());
            thread::sleep(BURST / 5);
            let delivered = (after.0 - before.0) as f64;
            let cpu = (after.1 - before.1).as_nanos() as f64 / delivered;
            anyhow::Ok(Throughput {
                offered: sent as f64 / seconds,
                delivered: delivered / seconds,
                cpu,
            })
        };
        let (mut rate, mut best) = (150_000., (0., 0.));
        loop {
            let Throughput { offered, delivered, .. } = burst(rate)?;
            best = if delivered > best.0 { (delivered, rate) } else { best };
            if offered < 0.8 * rate || delivered < 0.75 * offered {
                break;
            }
            rate *= 1.1;
        }
        let unpaced = burst(f64::INFINITY)?.delivered;
        best = if unpaced > best.0 { (unpaced, f64::INFINITY) } else { best };
        let bursts = (0..5).map(|_| burst(best.1)).collect::<Result<Vec<_>>>()?;
        let middle = |of: fn(&Throughput) -> f64| median(bursts.iter().map(of).collect());
        let (offered, delivered, cpu) =
            (middle(|one| one.offered), middle(|one| one.delivered), middle(|one| one.cpu));
        Ok(Throughput { offered, delivered, cpu })
    }

    fn uplink(&self) -> Result<Throughput> {
        let g_pdu = |context: &Context| context.g_pdu(&ip(context.v4(), SERVER).udp(INNER_LEN));
        let batch =
            |contexts: &[Context]| ((GN, 2152).into(), contexts.iter().flat_map(g_pdu).collect());
        let mut batches: Vec<_> = self.contexts.chunks_exact(BATCH).map(batch).collect();
        if batches.is_empty() {
            batches.push(plain_batch(SERVER));
        }
        let _sink = bind(&self.lab.net, (SERVER, PORT))?;
        self.flood(&bind(&self.lab.sgsn, (SGSN, 0))?, &batches, &self.lab.net)
    }

    fn downlink(&self) -> Result<Throughput> {
        let mut batches: Vec<_> =
            self.contexts.iter().map(|context| plain_batch(context.v4())).collect();
        if batches.is_empty() {
            batches.push(plain_batch(SGSN));
        }
        let _sink = bind(&self.lab.sgsn, (SGSN, PORT))?;
        self.flood(&bind(&self.lab.net, (SERVER, 0))?, &batches, &self.lab.sgsn)
    }

    /// The round-trip times of single datagrams to the server, in microseconds.
    fn round_trips(&self) -> Result<Vec<f64>> {
        let (server, client) =
            (bind(&self.lab.net, (SERVER, PORT))?, bind(&self.lab.sgsn, (SGSN, PORT))?);
        let (socket, to, datagram) = match self.contexts.first() {
            Some(context) => (
                &self.sgsn.user,
                (GN, 2152),
                context.g_pdu(&ip(context.v4(), SERVER).udp(INNER_LEN)),
            ),
            None => (&client, (SERVER, PORT), vec![0; INNER_LEN - 28]),
        };
        let mut buffer = [0; 2 * INNER_LEN];
        let trip = |_| {
            let start = Instant::now();
            socket.send_to(&datagram, to)?;
            let (len, from) = server.recv_from(&mut buffer)?;
            server.send_to(&buffer[..len], from)?;
            socket.recv(&mut buffer)?;
            Ok(start.elapsed().as_secs_f64() * 1e6)
        };
        (0..10_000).map(trip).collect()
    }

    /// Mbit/s of a download.
    fn tcp(&self) -> Result<f64> {
        let mobile =
            self.contexts.first().map(|context| Mobile::attach(self.sgsn, context)).transpose()?;
        // osmo-ggsn does not clamp the MSS. The lower MTU spares it the cost of fragments.
        mobile
            .iter()
            .try_for_each(|mobile| mobile.host.run("ip link set tun0 mtu 1452").map(drop))?;
        let client = mobile.as_ref().map_or(&self.lab.sgsn, |mobile| &mobile.host);
        let (connection, start) =
            (Connection::open(client, &self.lab.net, SERVER)?, Instant::now());
        connection.download(DOWNLOAD)?;
        Ok(DOWNLOAD as f64 * 8e-6 / start.elapsed().as_secs_f64())
    }

    /// Returns the packets a second that are delivered, up and down.
    fn measure(&self, report: &mut Report, name: &str) -> Result<[f64; 2]> {
        report.progress(format!("sending through {name}"));
        let trips = self.round_trips()?;
        report.note(format!("{name}: round trip, median"), median(trips.clone()), "us");
        report.note(format!("{name}: round trip, 99th percentile"), quantile(trips, 0.99), "us");
        report.note(format!("{name}: TCP download"), self.tcp()?, "Mbit/s");
        let both = [("uplink", self.uplink()?), ("downlink", self.downlink()?)];
        Ok(both.map(|(direction, Throughput { offered, delivered, cpu })| {
            let limit = if self.daemon.is_none() && delivered > 0.95 * offered {
                ", the sender's core being the limit"
            } else {
                ""
            };
            report.note(format!("{name}: {direction} offered"), offered / 1e3, "kpps");
            report.note(format!("{name}: {direction} delivered{limit}"), delivered / 1e3, "kpps");
            if self.daemon.is_some() {
                report.note(format!("{name}: {direction} CPU of the daemon a packet"), cpu, "ns");
            }
            delivered
        }))
    }
}

fn bind(host: &Namespace, address: (Ipv4Addr, u16)) -> Result<UdpSocket> {
    let socket = host.enter(|| Ok(UdpSocket::bind(address)?))?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    Ok(socket)
}

fn plain_batch(to: Ipv4Addr) -> (SocketAddr, Vec<u8>) {
    ((to, PORT).into(), vec![0; (INNER_LEN - 28) * BATCH])
}

/// `daemon` is the process that forwards, if one does.
fn through_gateway(
    report: &mut Report,
    name: &str,
    (lab, sgsn): &(Lab, Sgsn),
    daemon: Option<&Process>,
) -> Result<[f64; 2]> {
    let contexts = load::activate(lab, &load::creates(sgsn, (1, IPV4), 0..1000))?;
    Path { lab, sgsn, contexts, daemon }.measure(report, name)
}

pub fn run(report: &mut Report) -> Result<()> {
    let (lab, sgsn) = setup::lab()?;
    lab.sgsn.run(&format!("ip route add default via {GN}"))?;
    lab.net.run(&format!("ip route add {SGSN} via {}", ggsn_tests::lab::GI))?;
    Path { lab: &lab, sgsn: &sgsn, contexts: Vec::new(), daemon: None }
        .measure(report, "plain Linux")?;

    let ends = setup::lab()?;
    let baselines =
        through_gateway(report, "osmo-ggsn", &ends, Some(&setup::start_osmo(&ends.0)?))?;
    for (name, top, more) in [
        ("XDP", "native", ""),
        ("user space", "userspace", ""),
        ("netfilter", "native", "egress = 'kernel'"),
    ] {
        let ends = setup::lab()?;
        let gateway = setup::start(&ends.0, 0, &format!("datapath = '{top}'\n{APN}{more}"))?;
        let daemon = Some(&gateway.process).filter(|_| top == "userspace");
        let delivered = through_gateway(report, name, &ends, daemon)?;
        for ((direction, delivered), baseline) in
            ["uplink", "downlink"].into_iter().zip(delivered).zip(baselines)
        {
            report.check(
                format!("{name}: {direction}"),
                delivered / baseline,
                "x osmo-ggsn",
                daemon.map(|_| Target::AtLeast(2.)),
            );
        }
    }
    Ok(())
}
