//! The binary under test starts on the state and the maps that the release has left.

use std::{
    collections::{BTreeMap, BTreeSet},
    os::unix::process::ExitStatusExt,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context as _, Result, ensure};
use ggsn_tests::{
    disk::{Disk, Fault},
    freeradius::{ANYONE, FreeRadius},
    gateway::{Gateway, Volume, volumes_in},
    lab::{Lab, SERVER, SERVER_V6, SGSN},
    sgsn::{Context, IPV4, IPV4V6, Sgsn},
    wait_until,
};
use nix::sys::signal::Signal;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{fields, start_release};
use crate::radius::accounting::settings;

/// The length of a ping.
const PING: u64 = 200;

/// Uplink and downlink, by IMSI.
type Usage = BTreeMap<String, [Volume; 2]>;

/// The fields of some answers, and the names of the metrics.
fn surface(gateway: &Gateway) -> Result<BTreeSet<String>> {
    let mut all = BTreeSet::new();
    for route in ["status", "apns", "peers", "sessions", "contexts?imsi=001010000000001"] {
        // The subscriber may be gone.
        fields(&gateway.get(&format!("/v1/{route}")).unwrap_or_default(), route, &mut all);
    }
    let metrics = gateway.text("/metrics")?;
    all.extend(metrics.lines().filter(|line| line.starts_with("# TYPE")).map(String::from));
    Ok(all)
}

#[test]
fn its_contexts_counts_and_waiting_records_are_taken_over() -> Result<()> {
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let lab = Lab::new()?;
        lab.resolve_neighbours()?;
        let slow = settings("", "timeout = 0.2").replace("interval = 1", "interval = 600");
        let mut old = start_release(&lab, &slow)?;
        let sgsn = Sgsn::new(&lab, SGSN)?;
        let create = sgsn.create_request(1, 1, IPV4V6);
        let first = sgsn.activate(&create)?;
        let second = sgsn.activate_secondary(&first, 6, "21 01 01 02 303a")?;
        let by_filter = Context { own_data: second.own_data, ..first.clone() };
        let [ended, other] = [sgsn.create(1, 2, IPV4)?, sgsn.create(0, 3, IPV4)?];
        sgsn.ping(&ended, SERVER, 700)?;
        sgsn.request(&sgsn.delete_request(&ended))?;
        let traffic = || {
            sgsn.ping(&first, SERVER, 100)?;
            sgsn.ping(&by_filter, SERVER_V6, 200)?;
            sgsn.ping(&other, SERVER, 300)
        };
        traffic()?;
        let (counter, names) = (sgsn.restart_counter()?, surface(&old)?);
        old.end(signal)?;
        traffic()?;

        let radius = FreeRadius::start(&lab, ANYONE)?;
        let new = lab.start(&settings("", ""))?;
        traffic()?;
        assert_eq!((sgsn.restart_counter()?, &sgsn.request(&create)?), (counter, &first.response));
        assert_eq!(lab.gateway.run("ls /sys/fs/bpf/ggsn")?.lines().count(), 1);
        let late = sgsn.create(1, 4, IPV4V6)?;
        assert!(late.charging_id() > other.charging_id());
        assert!([&first, &other].iter().all(|own| own.v4() != late.v4()));
        // A list of counters has a row only for what has happened in this run.
        let mut missing = &names - &surface(&new)?;

        sgsn.request(&sgsn.delete_request(&first))?;
        sgsn.request(&sgsn.delete_request(&other))?;
        let mut used =
            [[(1, 700); 2], [(6, 900), (3, 300)], [(0, 0), (3, 600)], [(3, 900); 2]].to_vec();
        let stops = radius.wait_for("Stop", 4)?;
        let mut stops = stops.iter().map(|stop| stop.volumes()).collect::<Result<Vec<_>>>()?;
        let mut records: Vec<_> = new.records(4)?.iter().filter_map(volumes_in).collect();
        [&mut used, &mut stops, &mut records].into_iter().for_each(|list| list.sort());
        assert_eq!((&stops, &records), (&used, &used));
        missing = &missing - &surface(&new)?;
        assert_eq!(missing, BTreeSet::new());
    }
    Ok(())
}

/// For once all contexts have ended: each has one charging record and a Stop, with just what it has `used`.
fn assert_billed(gateway: &Gateway, radius: &FreeRadius, used: &Usage) -> Result<()> {
    let records = gateway.records(used.len())?;
    let billed =
        records.iter().map(|record| Some((record["imsi"].as_str()?.into(), volumes_in(record)?)));
    let billed = billed.collect::<Option<Usage>>().context("a field is missing")?;
    assert_eq!((&billed, records.len()), (used, used.len()));

    // A Stop may come twice, if a daemon was killed before it had the answer.
    gateway.wait_for_empty_spools()?;
    let mut stopped = BTreeSet::new();
    for stop in radius.wait_for("Stop", used.len())? {
        stopped.insert((stop.get("3GPP-IMSI").to_owned(), stop.volumes()?));
    }
    assert_eq!(stopped, used.clone().into_iter().collect());
    Ok(())
}

fn delete(sgsn: &Sgsn, context: &Context) -> Result<()> {
    let cause = sgsn.request(&sgsn.delete_request(context))?.cause();
    ensure!(cause == 128, "the Delete for {} has cause {cause}", context.imsi);
    Ok(())
}

#[test]
fn traffic_flows_all_through_the_takeover_and_is_billed_exactly() -> Result<()> {
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let lab = Lab::new()?;
        lab.resolve_neighbours()?;
        let (radius, settings) =
            (FreeRadius::start(&lab, ANYONE)?, settings("", "interim-interval = 1"));
        let (mut old, sgsn) = (start_release(&lab, &settings)?, Sgsn::new(&lab, SGSN)?);
        let contexts = [sgsn.create(0, 1, IPV4)?, sgsn.create(1, 2, IPV4)?];
        let (rounds, stop) = (AtomicU64::new(0), AtomicBool::new(false));

        let new = thread::scope(|scope| {
            // Each ping has to come back, so one lost packet fails the test.
            let traffic = scope.spawn(|| {
                while !stop.load(Relaxed) {
                    contexts
                        .iter()
                        .try_for_each(|context| sgsn.ping(context, SERVER, PING as usize))?;
                    rounds.fetch_add(1, Relaxed);
                }
                anyhow::Ok(())
            });
            let more_traffic = || {
                let goal = rounds.load(Relaxed) + 100;
                wait_until("more traffic", || Ok(rounds.load(Relaxed) >= goal))
            };
            let mut upgrade = || {
                // So that a part of the count is in the store, and a part only in the maps.
                radius.wait_for("Interim-Update", 2)?;
                more_traffic()?;
                old.end(signal)?;
                more_traffic()?;
                let new = lab.start(&settings)?;
                more_traffic().map(|()| new)
            };
            let new = upgrade();
            stop.store(true, Relaxed);
            traffic.join().expect("the traffic has panicked").and(new)
        })?;

        contexts.iter().try_for_each(|context| delete(&sgsn, context))?;
        let pings = rounds.into_inner();
        let used = contexts.map(|context| (context.imsi, [(pings, pings * PING); 2]));
        assert_billed(&new, &radius, &used.into())?;
    }
    Ok(())
}

/// When the first start of the binary under test is killed. It is killed once it is ready, at the latest.
#[derive(Clone, Copy, Debug)]
enum Kill {
    WhenReady,
    /// After so many writes and syncs in the state directory.
    AfterWrites(u64),
    After(Duration),
}

/// Ends the release with `signal`, kills the first start, and checks all that the next start has.
/// Returns how many writes and syncs the first start has made, and how long it has run.
fn kill_first_start(signal: Signal, kill: Kill) -> Result<(u64, Duration)> {
    println!("the release gets {signal}, and the first start is killed {kill:?}");
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    // Neither a RADIUS server nor a file takes the release's records, so they wait in its store.
    let waiting = settings("", "timeout = 0.2").replace("interval = 1", "interval = 600");
    let (mut old, sgsn) = (start_release(&lab, &waiting)?, Sgsn::new(&lab, SGSN)?);
    let contexts =
        (0..60).map(|n| sgsn.create((n % 2) as u8, n, IPV4)).collect::<Result<Vec<_>>>()?;
    let (ended, live) = contexts.split_at(10);
    let mut used = Usage::new();
    let mut ping = |contexts: &[Context]| {
        // Each has a length of its own, so that counts cannot be mixed up unnoticed.
        contexts.iter().zip(PING..).try_for_each(|(context, len)| {
            for (packets, octets) in used.entry(context.imsi.clone()).or_default() {
                (*packets, *octets) = (*packets + 1, *octets + len);
            }
            sgsn.ping(context, SERVER, len as usize)
        })
    };
    ping(&contexts)?;
    ended.iter().try_for_each(|context| delete(&sgsn, context))?;
    let counter = sgsn.restart_counter()?;
    old.end(signal)?;
    ping(live)?;

    let disk = Disk::new(&lab.directory().join("state"), 0)?;
    if let Kill::AfterWrites(count) = kill {
        // This sends SIGKILL. No data is lost without `Disk::lose_tail`.
        disk.fail_after(count, Fault::LostTail);
    }
    let (mut first, began) = (disk.spawn(lab.ggsn("run"))?, Instant::now());
    wait_until("the moment of the kill", || {
        let is_due = matches!(kill, Kill::After(time) if began.elapsed() >= time);
        Ok(is_due || first.has_ended()? || first.output().contains("INFO ready"))
    })?;
    let progress = (disk.calls(), began.elapsed());
    if !first.has_ended()? {
        first.signal(Signal::SIGKILL)?;
    }
    assert_eq!(first.wait()?.signal(), Some(Signal::SIGKILL as i32), "{}", first.output());
    println!("it has come to {progress:?}: {:?}", disk.failed_call());
    ping(live)?;

    let radius = FreeRadius::start(&lab, ANYONE)?;
    let new = lab.start(&settings("", ""))?;
    ping(live)?;
    let expected = live.iter().map(|own| (format!("{}/{}", own.imsi, own.nsapi), used[&own.imsi]));
    assert_eq!((new.all_volumes()?, sgsn.restart_counter()?), (expected.collect(), counter));
    live.iter().try_for_each(|context| delete(&sgsn, context))?;
    assert_billed(&new, &radius, &used).map(|()| progress)
}

#[test]
fn a_first_start_that_is_killed_loses_no_context_and_no_count() -> Result<()> {
    /// The writes of a start are divided into so many parts, and one kill falls in each.
    const PARTS: u64 = 4;
    let mut rng = StdRng::seed_from_u64(2152);
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        // A whole start gives the scale, so the kills also fall in any work that a later version adds to it.
        let (writes, time) = kill_first_start(signal, Kill::WhenReady)?;
        ensure!(writes >= PARTS, "a start has only {writes} writes and syncs");
        for part in 0..PARTS {
            let count = rng.random_range(writes * part / PARTS..writes * (part + 1) / PARTS);
            kill_first_start(signal, Kill::AfterWrites(count))?;
        }
        kill_first_start(signal, Kill::After(time.mul_f64(rng.random())))?;
    }
    Ok(())
}
