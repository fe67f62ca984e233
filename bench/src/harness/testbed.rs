//! A gateway with contexts, whose XDP program is timed against a plain router.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::Path,
    sync::Barrier,
    thread,
};

use anyhow::{Context as _, Result, ensure};
use aya::programs::{ProgramFd, Xdp};
use aya_obj::programs::XdpAttachType;
use ggsn_tests::{
    fixtures::{from_gi, tunnelled},
    gateway::{Gateway, binary},
    globals::{Global, Globals},
    lab::{GN_MAC, Lab, SGSN_MAC},
    packet::{PORT, frame, ip},
    process::Process,
    sgsn::{Context, IPV6, Sgsn, imsi},
    wait_until,
};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::{
    floor, load, machine, setup,
    test_run::{TestRun, time_to_pass},
};
use crate::report::median;

const ROUNDS: usize = 9;
pub const INNER_LEN: usize = 64;
pub const FEW: u32 = 1000;

/// Of this many contexts, one gets packets. A million rows are already far more than a CPU caches.
pub fn stride(count: u32) -> usize {
    count.div_ceil(1_000_000) as usize
}

/// The time of a packet.
#[derive(Clone, Copy)]
pub struct Cost {
    pub nanoseconds: f64,
    /// As a multiple of the plain router's.
    pub of_router: f64,
    /// As a multiple of the floor's, if that has been timed.
    pub of_floor: f64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Up,
    Down,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::Up, Self::Down];

    pub fn name(self) -> &'static str {
        if self == Self::Up { "uplink" } else { "downlink" }
    }
}

/// A random internet host, so that a cache of single destinations does not help.
fn remote(rng: &mut StdRng, is_ipv4: bool) -> IpAddr {
    match is_ipv4 {
        true => Ipv4Addr::from_bits(rng.random_range(11 << 24..127 << 24)).into(),
        false => Ipv6Addr::from_bits(rng.random_range(0x2400 << 112..0x2c00 << 112)).into(),
    }
}

/// One frame for each context, in shuffled order.
fn frames(lab: &Lab, contexts: &[Context], direction: Direction) -> Vec<Vec<u8>> {
    let mut rng = StdRng::seed_from_u64(6);
    let one = |context: &Context| {
        let mobile = context.ipv4.map_or_else(|| context.v6().into(), IpAddr::from);
        let remote = remote(&mut rng, mobile.is_ipv4());
        let mut frame = match direction {
            Direction::Up => tunnelled(context, &ip(mobile, remote).udp(INNER_LEN)),
            Direction::Down => from_gi(&ip(remote, mobile).udp(INNER_LEN)),
        };
        frame.splice(12..12, lab.tags[direction as usize].iter().copied());
        frame
    };
    let mut frames: Vec<_> = contexts.iter().map(one).collect();
    frames.shuffle(&mut rng);
    frames
}

fn pinned(name: &str) -> Result<Xdp> {
    Ok(Xdp::from_pin(machine::pins()?.join(name), XdpAttachType::Interface)?)
}

/// The nanoseconds that the root program's tail call takes. Behind the feeder it would be a second
/// tail call, which takes some processors ten times as long, so it is timed without the feeder.
fn jump() -> Result<f64> {
    // An earlier release has no root program.
    if !machine::pins()?.join("root_program").exists() {
        return Ok(0.);
    }
    let (root, program) = (pinned("root_program")?, pinned("program")?);
    let extras = (0..ROUNDS).map(|_| Ok(time_to_pass(&root)? - time_to_pass(&program)?));
    Ok(median(extras.collect::<Result<_>>()?).max(0.))
}

/// Waits until the daemon has read the host's routes.
fn wait_for_routes() -> Result<()> {
    let globals = Globals::open(&machine::pins()?)?;
    let mut waits = (0..6)
        .map(|_| wait_until("the routes to be read", || Ok(globals.get(Global::Edition) != 0)));
    waits.find(Result::is_ok).context("the daemon has not read the routes")?
}

pub struct Testbed<'y> {
    baselines: &'y [u8],
    pub gateway: Gateway,
    /// Those that get packets, and how many there are in all.
    pub contexts: Vec<Context>,
    count: u32,
    /// Nanoseconds that the root program adds to a packet.
    pub jump: f64,
    sgsn: Sgsn,
    pub lab: Lab,
}

impl<'y> Testbed<'y> {
    /// `kind` is the GTP version and the PDP type, and `apn` the APN's config.
    pub fn new(baselines: &'y [u8], kind: (u8, u8), count: u32, apn: &str) -> Result<Self> {
        Self::on(setup::lab()?, binary(), baselines, kind, (count, apn))
    }

    pub fn on(
        (lab, sgsn): (Lab, Sgsn),
        binary: &Path,
        baselines: &'y [u8],
        kind: (u8, u8),
        (count, apn): (u32, &str),
    ) -> Result<Self> {
        let gateway = setup::start_as(
            binary,
            &lab,
            count,
            &format!(
                "datapath = 'native'
{apn}"
            ),
        )?;
        let mut contexts = Vec::new();
        for subscribers in load::chunks(count) {
            let activated = load::activate(&lab, &load::creates(&sgsn, kind, subscribers))?;
            contexts.extend(activated.into_iter().step_by(stride(count)));
        }
        let advertisements = if kind.1 == IPV6 { count } else { 0 };
        gateway.wait_for_counter("link router-advertised", advertisements.into())?;
        lab.resolve_neighbours()?;
        let jump = lab.gateway.enter(|| wait_for_routes().and_then(|()| jump()))?;
        Ok(Self { baselines, gateway, contexts, count, jump, sgsn, lab })
    }

    fn test_run(&self, contexts: &[Context], direction: Direction) -> Result<(TestRun, ProgramFd)> {
        let program = pinned("program")?;
        let device = if direction == Direction::Up { "gn" } else { "gi" };
        Ok((
            TestRun::new(self.baselines, device, &frames(&self.lab, contexts, direction))?,
            program.fd()?.try_clone()?,
        ))
    }

    fn plain_test_run(&self, baseline: &str) -> Result<(TestRun, ProgramFd)> {
        let mut rng = StdRng::seed_from_u64(6);
        let one =
            |n: u32| ip(Ipv4Addr::from_bits(10 << 24 | n), remote(&mut rng, true)).udp(INNER_LEN);
        let frames: Vec<_> =
            (0..FEW).map(one).map(|packet| frame(SGSN_MAC, GN_MAC, &packet)).collect();
        let runner = TestRun::new(self.baselines, "gn", &frames)?;
        let program = runner.baseline(baseline)?;
        Ok((runner, program))
    }

    /// The nanoseconds per packet of the baseline program `name`.
    pub fn baseline(&self, name: &str) -> Result<f64> {
        self.lab.gateway.enter(|| {
            let (mut runner, program) = self.plain_test_run(name)?;
            Ok(median((0..ROUNDS).map(|_| runner.time(&program)).collect::<Result<_>>()?))
        })
    }

    pub fn cost(&self, direction: Direction) -> Result<Cost> {
        self.measure(direction, [true, false])
    }

    pub fn cost_and_floor(&self, direction: Direction) -> Result<Cost> {
        self.measure(direction, [true, true])
    }

    /// The nanoseconds alone.
    pub fn time(&self, direction: Direction) -> Result<f64> {
        Ok(self.measure(direction, [false, false])?.nanoseconds)
    }

    /// The router and the floor, if wanted, are timed in each round, so that changes in the machine's
    /// speed cancel out.
    fn measure(&self, direction: Direction, [with_router, with_floor]: [bool; 2]) -> Result<Cost> {
        let forwarded = || self.gateway.counter(&format!("xdp forward {}", direction.name()));
        let before = forwarded()?;
        let (rounds, packets) = self.lab.gateway.enter(|| {
            machine::stay_on(machine::cpus()?[0])?;
            let (mut runner, program) = self.test_run(&self.contexts, direction)?;
            let mut router = with_router.then(|| self.plain_test_run("router")).transpose()?;
            let mut floor = with_floor
                .then(|| floor::test_run(self.baselines, self.count, direction))
                .transpose()?;
            let time = |baseline: &mut Option<(TestRun, ProgramFd)>| {
                baseline.as_mut().map_or(Ok(f64::NAN), |(runner, program)| runner.time(program))
            };
            let round = |_| {
                let gateway = runner.time(&program)? + self.jump;
                Ok([gateway, gateway / time(&mut router)?, gateway / time(&mut floor)?])
            };
            Ok((
                (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?,
                u64::from(runner.packets) * ROUNDS as u64,
            ))
        })?;
        ensure!(
            forwarded()? - before == packets,
            "not every packet was forwarded: {:?}",
            self.gateway.counters()?
        );
        let [nanoseconds, of_router, of_floor] =
            [0, 1, 2].map(|n| median(rounds.iter().map(|round| round[n]).collect()));
        Ok(Cost { nanoseconds, of_router, of_floor })
    }

    pub fn extra_for_trace(&self, direction: Direction) -> Result<f64> {
        let count_of = |words: &str| self.gateway.process.output().matches(words).count();
        let (plain, ended) = (self.cost(direction)?, count_of("a trace has ended"));
        let mut trace = Process::spawn(&mut self.lab.ggsn(&format!("trace --imsi {}", imsi(FEW))))?;
        trace.wait_for_output("tracing")?;
        let traced = self.cost(direction)?;
        drop(trace);
        wait_until("the trace to end", || Ok(count_of("a trace has ended") > ended))?;
        Ok(traced.of_router - plain.of_router)
    }

    /// The packet rate of two cores, each with its share of the contexts, divided by that of one
    /// core.
    pub fn scaling(
        &self,
        direction: Direction,
        shares: [&[Context]; 2],
        cpus: [usize; 2],
    ) -> Result<f64> {
        let barrier = Barrier::new(2);
        let on_core = |core: usize| {
            self.lab.gateway.enter(|| {
                let mut prepared = machine::stay_on(cpus[core])
                    .and_then(|()| self.test_run(shares[core], direction));
                // The kernel starts the two test runs up to some milliseconds apart, so each must
                // last much longer.
                prepared.iter_mut().for_each(|(runner, _)| runner.packets = 2_000_000);
                // No early return may come between the barriers, or the other thread would wait for
                // ever.
                let mut step = |is_busy: bool, is_overhead: bool| {
                    barrier.wait();
                    match &mut prepared {
                        Ok((runner, _)) if is_busy && is_overhead => runner.overhead().ok(),
                        Ok((runner, program)) if is_busy => runner.total(program).ok(),
                        _ => None,
                    }
                };
                let mut round = || {
                    let [alone, together] = [core == 0, true]
                        .map(|is_busy| [false, true].map(|is_overhead| step(is_busy, is_overhead)));
                    [alone, together].map(|[total, overhead]| {
                        total
                            .zip(overhead)
                            .map_or(f64::NAN, |(total, overhead)| 1. / (total - overhead))
                    })
                };
                let rates: Vec<_> = (0..7).map(|_| round()).collect();
                prepared.map(|_| rates)
            })
        };
        let (first, second) = thread::scope(|scope| {
            let second = scope.spawn(|| on_core(1));
            (on_core(0), second.join().expect("it has panicked"))
        });
        let ratios: Vec<_> = first?
            .iter()
            .zip(second?)
            .map(|([alone, one], [_, other])| (one + other) / alone)
            .collect();
        ensure!(ratios.iter().all(|ratio| ratio.is_finite()), "a packet was not forwarded");
        Ok(median(ratios))
    }

    /// Gives each subscriber a secondary context with eight filters, of which only the last matches.
    pub fn add_templates(&self) -> Result<()> {
        let filter = |n: u16| format!("1{n} 0{n} 05 3011 40{:04x} ", PORT + 7 - n);
        let template: String = std::iter::once("28 ".into()).chain((0..8).map(filter)).collect();
        let requests: Vec<_> = self
            .contexts
            .iter()
            .map(|context| self.sgsn.secondary_request(context, 6, &template))
            .collect();
        load::exchange(&self.lab, &requests).map(drop)
    }
}
