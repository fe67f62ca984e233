//! A failure at each write and sync of a seeded workload in turn, and then a start on a healthy disk.
//!
//! Each time, either all that the SGSN was told holds, or the start says that it is cold and the restart
//! counter is new. No bill is too high, and no address or charging ID is given twice.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::PathBuf,
    process::Command,
    sync::Mutex,
    thread,
    time::Duration,
};

use anyhow::{Context as _, Result, ensure};
use ggsn_tests::{
    disk::{Disk, Fault},
    freeradius::{ANYONE, FreeRadius},
    gateway::{Gateway, Volume, volumes_in},
    gtp::{self, Message, ie},
    lab::{Lab, SERVER, SGSN},
    process::Process,
    sgsn::{self, Context, IPV4, Sgsn},
    transfer::is_large,
    wait_for, wait_until,
};
use nix::sys::signal::Signal;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::radius::accounting::settings;

/// Names a seed, to run only the case that has it.
const SEED_VARIABLE: &str = "GGSN_FAULT_SEED";
/// Without `--large`, so many of the writes and syncs are tried for each fault.
const QUICK_CASES: u64 = 6;
/// So many cases share a lab.
const CASES_A_LAB: usize = 24;
const PING: u64 = 100;
const ACCOUNTS_LOST: &str = "only in the damaged store table=accounts";

/// Each with whether the host goes down too.
const FAULTS: [(Fault, bool); 7] = [
    (Fault::NoSpace, false),
    (Fault::IoError, false),
    (Fault::LastingIoError, false),
    (Fault::TornWrite, false),
    (Fault::LostTail, false),
    (Fault::LostTail, true),
    (Fault::WrongBit, false),
];

/// The seed gives the fault, its place, and the workload.
#[derive(Clone, Copy, Debug)]
struct Case {
    seed: u64,
    fault: Fault,
    loses_power: bool,
    after_calls: u64,
    /// Else all is in user space, and no pinned map outlasts the daemon.
    has_xdp: bool,
}

impl Case {
    fn new(seed: u64) -> Self {
        let (after_calls, kind) = (seed / FAULTS.len() as u64, seed as usize % FAULTS.len());
        let (fault, loses_power) = FAULTS[kind];
        Self { seed, fault, loses_power, after_calls, has_xdp: seed.is_multiple_of(3) }
    }

    /// Whether the disk has said that it has something which it has not.
    fn is_silent(self) -> bool {
        matches!(self.fault, Fault::WrongBit | Fault::LostTail)
    }
}

/// What the SGSN knows.
#[derive(Default)]
struct Known {
    live: Vec<Context>,
    /// The subscriber of a request that has had no response.
    in_doubt: Option<String>,
    restart_counters: Vec<u32>,
    charging_ids: BTreeSet<u32>,
    pings: BTreeMap<String, u64>,
    /// The subscribers whose bills may be too low.
    underbilled: BTreeSet<String>,
    cold_starts: u32,
}

struct Run<'a> {
    case: Case,
    lab: &'a Lab,
    sgsn: &'a Sgsn,
    config: PathBuf,
    rng: StdRng,
    known: Known,
    next_subscriber: u32,
}

impl Run<'_> {
    fn command(&self) -> Command {
        self.lab.ggsn("run")
    }

    /// `None` if the daemon has been killed first.
    fn ask(&self, gateway: &mut Gateway, request: &Message) -> Result<Option<Message>> {
        self.sgsn.send(1, &request.encode())?;
        wait_for("a response", || {
            let has_ended = gateway.process.has_ended()?;
            let mut all = std::iter::from_fn(|| Some(sgsn::receive(&self.sgsn.control).ok()?.0));
            let response =
                all.find(|own| (own.kind, own.sequence) == (request.kind + 1, request.sequence));
            Ok((response.is_some() || has_ended).then_some(response))
        })
    }

    /// Holds a gateway that has just started against what the SGSN knows. `None` if it has been killed.
    fn check_start(&mut self, gateway: &mut Gateway, has_pins: bool) -> Result<Option<()>> {
        let echo = self.ask(gateway, &self.sgsn.message(1, gtp::ECHO))?;
        let (Some(echo), Ok(rows)) = (echo, gateway.sessions()) else { return Ok(None) };
        let (counter, known) = (echo.number(ie::RECOVERY).context("no Recovery")?, &mut self.known);
        let is_cold = known.restart_counters.last() != Some(&counter);
        if !has_pins {
            known.underbilled.extend(known.live.iter().map(|own| own.imsi.clone()));
        }
        if is_cold && !known.restart_counters.is_empty() {
            ensure!(gateway.process.output().contains("starting cold"), "the loss is not logged");
            ensure!(!known.restart_counters.contains(&counter), "an old restart counter is back");
            ensure!(rows.is_empty(), "contexts outlive a cold start");
            // The pinned maps know only of the contexts that have not ended.
            let is_live = |imsi: &&String| known.live.iter().any(|own| own.imsi == **imsi);
            known.underbilled.extend(known.pings.keys().filter(|own| !is_live(own)).cloned());
            known.underbilled.extend(known.in_doubt.clone());
            // Without them, the wrong bit may have hit the only copy of an account.
            if !self.case.has_xdp && gateway.process.output().contains(ACCOUNTS_LOST) {
                known.underbilled.extend(known.live.iter().map(|own| own.imsi.clone()));
            }
            (known.live, known.cold_starts) = (Vec::new(), known.cold_starts + 1);
        }
        known.restart_counters.extend(is_cold.then_some(counter));

        let doubtful = known.in_doubt.take();
        known.live.retain(|own| Some(&own.imsi) != doubtful.as_ref());
        let has: BTreeSet<_> =
            (rows.iter().filter(|row| row["imsi"].as_str() != doubtful.as_deref()))
                .map(|row| format!("{} {} {}", row["imsi"], row["ipv4"], row["charging_id"]))
                .collect();
        let told = |own: &Context| {
            let id = own.response.number(ie::CHARGING_ID).unwrap_or(0);
            format!("\"{}\" \"{}\" {id}", own.imsi, own.v4())
        };
        let told: BTreeSet<_> = known.live.iter().map(told).collect();
        ensure!(has == told, "it has {has:?}, and has acknowledged {told:?}");
        Ok(Some(()))
    }

    fn create(&mut self, gateway: &mut Gateway) -> Result<Option<()>> {
        self.next_subscriber += 1;
        let request = self.sgsn.create_request(1, self.next_subscriber, IPV4);
        self.known.in_doubt = Some(sgsn::imsi(self.next_subscriber));
        let Some(response) = self.ask(gateway, &request)? else { return Ok(None) };
        self.known.in_doubt = None;
        if response.cause() != 199 {
            let (new, known) = (Context::new(&request, response)?, &mut self.known);
            let id = new.response.number(ie::CHARGING_ID).context("no charging ID")?;
            ensure!(known.charging_ids.insert(id), "charging ID {id} is given twice");
            ensure!(known.live.iter().all(|own| own.v4() != new.v4()), "an address is given twice");
            known.live.push(new);
            return self.ping(gateway, self.known.live.len() - 1);
        }
        Ok(Some(()))
    }

    /// The reply has to come by the tunnel that was last acknowledged.
    fn ping(&mut self, gateway: &mut Gateway, index: usize) -> Result<Option<()>> {
        let context = &self.known.live[index];
        *self.known.pings.entry(context.imsi.clone()).or_default() += 1;
        self.sgsn
            .send_up(context, &ggsn_tests::packet::ip(context.v4(), SERVER).ping(PING as _))?;
        let reply = wait_for("a ping's reply", || {
            let (has_ended, reply) = (gateway.process.has_ended()?, self.sgsn.receive_down(1).ok());
            Ok((reply.is_some() || has_ended).then_some(reply))
        })?;
        ensure!(
            reply.as_ref().is_none_or(|own| own.label == context.own_data),
            "an Update is undone"
        );
        self.known.underbilled.extend(reply.is_none().then(|| context.imsi.clone()));
        Ok(reply.map(drop))
    }

    /// An Update to a new tunnel, or a Delete.
    fn change(&mut self, gateway: &mut Gateway, is_update: bool) -> Result<Option<()>> {
        let index = self.rng.random_range(0..self.known.live.len());
        let (context, label) = (&self.known.live[index], self.rng.random_range(1 << 24..1 << 31));
        let request = match is_update {
            true => self.sgsn.update_request(context, label),
            false => self.sgsn.delete_request(context),
        };
        self.known.in_doubt = Some(context.imsi.clone());
        let Some(response) = self.ask(gateway, &request)? else { return Ok(None) };
        ensure!(response.cause() == 128, "{request:02x?} has had cause {}", response.cause());
        self.known.in_doubt = None;
        if !is_update {
            let ended = self.known.live.remove(index);
            // Its last counts are read a moment later.
            self.known.underbilled.extend((!self.case.has_xdp).then_some(ended.imsi));
            return Ok(Some(()));
        }
        self.known.live[index].own_data = label;
        self.ping(gateway, index)
    }

    /// One run on the failing disk. Returns whether it has lasted until its `end`.
    fn work(&mut self, disk: &Disk, end: Signal) -> Result<bool> {
        let started =
            Gateway::of(disk.spawn(self.command())?, &self.lab.gateway, self.config.clone());
        let mut gateway = match started {
            Err(why)
                if disk.failed_call().is_some() && !format!("{why:#}").contains("panicked") =>
            {
                return Ok(false);
            }
            other => other?,
        };
        // A start that has failed is taken to have counted nothing.
        let mut lasts =
            self.check_start(&mut gateway, self.case.has_xdp || end == Signal::SIGKILL)?;
        for step in 0..6 {
            lasts = match self.rng.random_range(0..3) {
                _ if lasts.is_none() => break,
                kind if step < 2 || kind == 0 || self.known.live.is_empty() => {
                    self.create(&mut gateway)?
                }
                kind => self.change(&mut gateway, kind == 1)?,
            };
        }
        if !gateway.process.has_ended()? {
            gateway.process.signal(end)?;
        }
        let has_stopped = gateway.process.wait()?.success();
        ensure!(!gateway.process.output().contains("panicked"), "it has panicked");
        Ok(lasts.is_some() && has_stopped)
    }

    /// Starts on a healthy disk, uses every context and makes one more, and ends them all.
    fn recover(&mut self) -> Result<Gateway> {
        let process = Process::spawn(&mut self.command())?;
        let mut gateway = Gateway::of(process, &self.lab.gateway, self.config.clone())?;
        let has_pins = self.case.has_xdp && !self.case.loses_power;
        self.check_start(&mut gateway, has_pins)?.context("it has ended")?;
        for index in 0..self.known.live.len() {
            self.ping(&mut gateway, index)?.context("it has ended")?;
        }
        let before = self.known.live.len();
        self.create(&mut gateway)?;
        ensure!(self.known.live.len() > before, "it takes no new context");
        wait_until("an empty spool", || {
            Ok(gateway.status()?["radius"]["spools"][0]["waiting"] == 0)
        })?;
        // It waits for the answers to its Deletes.
        let mut unload = Process::spawn(&mut self.lab.ggsn("unload"))?;
        wait_until("the unload", || {
            if let Ok((request, _)) = sgsn::receive(&self.sgsn.control) {
                self.sgsn.respond(&request.answer(128))?;
            }
            unload.has_ended()
        })?;
        ensure!(unload.wait()?.success(), "{}", unload.output());
        Ok(gateway)
    }

    fn check_bills(&self, gateway: &Gateway, radius: &FreeRadius) -> Result<()> {
        let (records, known) = (gateway.records(1)?, &self.known);
        let distinct = |fields: &[&str]| {
            let key = |own: &serde_json::Value| {
                format!("{:?}", Vec::from_iter(fields.iter().map(|name| &own[name])))
            };
            records.iter().map(key).collect::<BTreeSet<_>>().len() == records.len()
        };
        ensure!(distinct(&["sequence"]) && distinct(&["charging_id"]), "twice in {records:#?}");
        let requests = radius.accounted();
        for (imsi, &pings) in &known.pings {
            let used: [Volume; 2] = [(pings, pings * PING); 2];
            let filed = records.iter().filter(|own| own["imsi"] == **imsi).filter_map(volumes_in);
            let stops = requests
                .iter()
                .filter(|own| own.status() == "Stop" && own.get("3GPP-IMSI") == imsi);
            let (filed, stops): (Vec<_>, _) =
                (filed.collect(), stops.map(|own| own.volumes()).collect::<Result<Vec<_>>>()?);
            let is_right = match known.underbilled.contains(imsi) {
                false => filed == [used] && stops.last() == Some(&used),
                true => {
                    let is_billed = !filed.is_empty() && !stops.is_empty();
                    filed.len() <= 1
                        && filed.iter().chain(&stops).flatten().all(|own| *own <= used[0])
                        && (is_billed || known.cold_starts > 0)
                }
            };
            // A Stop may be repeated after a crash, but not with other counts.
            let agree = stops.windows(2).all(|pair| pair[0] == pair[1])
                || (self.case.is_silent() && !self.case.loses_power);
            ensure!(
                is_right && agree,
                "{imsi} has used {used:?}; records {filed:?}, Stops {stops:?}"
            );
        }
        Ok(())
    }
}

/// Returns how many writes and syncs there have been, and whether a start has been cold.
fn run(
    case: Case,
    (lab, radius, sgsn): &(Lab, FreeRadius, Sgsn),
    first: u32,
) -> Result<(u64, bool)> {
    let state = lab.directory().join("state");
    fs::create_dir(&state)?;
    let datapath = if case.has_xdp { "auto" } else { "userspace" };
    let top = format!("max-contexts = 64\ndatapath = '{datapath}'\n");
    let config = lab.write_config(&settings(&top, "[gn]\npaths.echo-interval = 0"))?;
    let (rng, known) = (StdRng::seed_from_u64(case.seed), Known::default());
    let mut run = Run { case, lab, sgsn, config, rng, known, next_subscriber: first };

    let disk = Disk::new(&state, case.seed)?;
    disk.fail_after(case.after_calls, case.fault);
    let checked = (|| {
        if run.work(&disk, Signal::SIGTERM)? {
            run.work(&disk, Signal::SIGKILL)?;
        }
        if case.fault == Fault::LostTail {
            disk.lose_tail()?;
        }
        if case.loses_power {
            lab.reboot()?;
        }
        let gateway = run.recover()?;
        run.check_bills(&gateway, radius)
    })();
    checked.with_context(|| {
        format!("{SEED_VARIABLE}={}: {case:?}, at {:?}", case.seed, disk.failed_call())
    })?;
    fs::remove_dir_all(state)?;
    Ok((disk.calls(), run.known.cold_starts > 0))
}

fn lab() -> Result<(Lab, FreeRadius, Sgsn)> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let (radius, sgsn) = (FreeRadius::start(&lab, ANYONE)?, Sgsn::new(&lab, SGSN)?);
    for socket in [&sgsn.control, &sgsn.user] {
        socket.set_read_timeout(Some(Duration::from_millis(10)))?;
    }
    Ok((lab, radius, sgsn))
}

fn seeds() -> Result<Vec<u64>> {
    if let Ok(list) = std::env::var(SEED_VARIABLE) {
        return list.split(',').map(|seed| Ok(seed.parse()?)).collect();
    }
    let faultless = Case { after_calls: u32::MAX.into(), ..Case::new(0) };
    let ((calls, is_cold), kinds) = (run(faultless, &lab()?, 0)?, FAULTS.len() as u64);
    ensure!(calls > 100 && !is_cold, "without a fault: {calls} writes and syncs, cold: {is_cold}");
    let mut rng = StdRng::seed_from_u64(1);
    let quick = (0..QUICK_CASES * kinds).map(|n| rng.random_range(0..calls) * kinds + n % kinds);
    Ok(if is_large() { (0..calls * kinds).collect() } else { quick.collect() })
}

#[test]
fn what_was_acknowledged_holds_or_its_loss_is_announced() -> Result<()> {
    let seeds = seeds()?;
    let (waiting, results) = (Mutex::new(seeds.iter()), Mutex::new(Vec::new()));
    let work = || {
        let (mut shared, mut cases) = (None, 0);
        loop {
            let Some(&seed) = waiting.lock().expect("a case has panicked").next() else {
                return anyhow::Ok(());
            };
            let own = shared.take().filter(|_| cases % CASES_A_LAB != 0).map_or_else(lab, Ok)?;
            let result = run(Case::new(seed), &own, 100 * (cases % CASES_A_LAB) as u32);
            (shared, cases) = (result.is_ok().then_some(own), cases + 1);
            results.lock().expect("a case has panicked").push((Case::new(seed), result));
        }
    };
    thread::scope(|scope| {
        let workers: Vec<_> =
            (0..if is_large() { 6 } else { 3 }).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("a case has panicked"))
    })?;

    let results = results.into_inner()?;
    for kind in FAULTS {
        let own = results.iter().filter(|(case, _)| (case.fault, case.loses_power) == kind);
        let cold = own.clone().filter(|(_, result)| matches!(result, Ok((_, true)))).count();
        println!("{kind:?}: {} cases, {cold} with a cold start", own.count());
    }
    let failures =
        results.iter().filter_map(|(_, result)| Some(format!("{:#}", result.as_ref().err()?)));
    let failures: Vec<_> = failures.collect();
    ensure!(failures.is_empty(), "{} cases have failed:\n{}", failures.len(), failures.join("\n"));
    Ok(())
}
