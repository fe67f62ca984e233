//! The daemon is killed again and again, under traffic and churn, and also while it starts.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Context as _, Result, ensure};
use ggsn_tests::{
    freeradius::{ANYONE, FreeRadius},
    gateway::{Gateway, binary, earlier_binary, volumes_in},
    gtp::{self, Message},
    lab::{Lab, OTHER_SGSN, SERVER, SGSN},
    process::Process,
    sgsn::{self, Context, IPV4, Sgsn},
    transfer::is_large,
    wait_for,
};
use nix::sys::signal::Signal;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::radius::accounting::settings;

const PING: u64 = 200;

/// Sends a request until it is answered, as an SGSN does.
pub fn request_with_retries(sgsn: &Sgsn, request: &Message) -> Result<Message> {
    sgsn.control.set_read_timeout(Some(Duration::from_millis(50)))?;
    wait_for("a response", || {
        sgsn.send(1, &request.encode())?;
        let mut responses = std::iter::from_fn(|| sgsn::receive(&sgsn.control).ok());
        Ok(responses
            .find(|(response, _)| {
                (response.kind, response.sequence) == (request.kind + 1, request.sequence)
            })
            .map(|r| r.0))
    })
}

/// Creates, uses and deletes contexts until `stop`. Returns how many it has made, and those that are left.
fn churn(sgsn: &Sgsn, stop: &AtomicBool) -> Result<(u32, Vec<Context>)> {
    let (mut live, mut made) = (Vec::new(), 0);
    while !stop.load(Relaxed) && made < 30_000 {
        let request = sgsn.create_request(1, 100 + made, IPV4);
        live.push(Context::new(&request, request_with_retries(sgsn, &request)?)?);
        made += 1;
        sgsn.ping(&live[live.len() - 1], SERVER, PING as usize)?;
        if live.len() > 20 {
            let response =
                request_with_retries(sgsn, &sgsn.delete_request(&live.remove(made as usize % 20)))?;
            ensure!(response.cause() == 128, "a context was lost");
        }
        // This paces the churn.
        thread::sleep(Duration::from_millis(2));
    }
    Ok((made, live))
}

#[test]
fn no_context_no_packet_and_no_octet_is_lost() -> Result<()> {
    let lab = Lab::new()?;
    lab.resolve_neighbours()?;
    let radius = FreeRadius::start(&lab, ANYONE)?;
    let config = |size| {
        settings(
            &format!("max-contexts = {size}"),
            "interim-interval = 1\n[gn]\npaths.echo-interval = 0",
        )
    };
    // The first run is of the last release, if there is one.
    let (path, first) =
        (lab.write_config(&config(1000))?, earlier_binary().unwrap_or(binary().into()));
    let mut gateway = Gateway::start_as(&first, &lab.gateway, path, &[])?;
    let (steady, busy) = (Sgsn::new(&lab, SGSN)?, Sgsn::new(&lab, OTHER_SGSN)?);
    let contexts = [steady.create(0, 0, IPV4)?, steady.create(1, 1, IPV4)?];
    let counter = steady.restart_counter()?;
    let (stop, mut rng, kills) =
        (AtomicBool::new(false), StdRng::seed_from_u64(5), if is_large() { 100 } else { 8 });

    let (pings, (made, live)) = thread::scope(|scope| {
        // Each ping has to come back, so one lost packet ends the test.
        let traffic = scope.spawn(|| {
            let rounds = (0..2_000_000).take_while(|_| !stop.load(Relaxed));
            rounds
                .map(|_| {
                    contexts
                        .iter()
                        .try_for_each(|context| steady.ping(context, SERVER, PING as usize))
                        .map(|()| 1)
                })
                .sum::<Result<u64>>()
        });
        let churning = scope.spawn(|| churn(&busy, &stop));
        let killed = (0..kills).try_for_each(|_| {
            // The two pauses choose the moments of the kills.
            thread::sleep(Duration::from_millis(rng.random_range(0..300)));
            gateway.end(Signal::SIGKILL)?;
            gateway.quiet = true;
            let path = lab.write_config(&config([100, 1000, 10_000][rng.random_range(0..3)]))?;
            let doomed =
                Process::spawn(lab.gateway.command(binary()).args(["run", "--config"]).arg(path))?;
            thread::sleep(Duration::from_millis(rng.random_range(0..400)));
            drop(doomed);
            gateway = lab.start(&config([100, 1000, 10_000][rng.random_range(0..3)]))?;
            anyhow::Ok(())
        });
        stop.store(true, Relaxed);
        let (pings, churned) =
            (traffic.join().expect("it panicked"), churning.join().expect("it panicked"));
        killed.and_then(|()| Ok((pings?, churned?)))
    })?;
    println!(
        "{kills} rounds of kills, {pings} pings on each steady context, {made} other contexts"
    );

    let held: BTreeSet<_> =
        gateway.sessions()?.iter().map(|row| row["imsi"].as_str().map(String::from)).collect();
    assert_eq!(
        held,
        live.iter().chain(&contexts).map(|context| Some(context.imsi.clone())).collect()
    );
    assert_eq!(
        request_with_retries(&steady, &steady.message(1, gtp::ECHO))?.elements[0].1,
        [counter]
    );
    gateway.wait_for_empty_spools()?;
    gateway.cli("unload")?;

    let delivered = (0..2).map(|n| (n, pings)).chain((100..100 + made).map(|n| (n, 1)));
    let delivered: BTreeMap<_, _> =
        delivered.map(|(n, pings)| (sgsn::imsi(n), [(pings, pings * PING); 2])).collect();
    let records = gateway.records(delivered.len())?;
    let billed = records
        .iter()
        .map(|record| Some((record["imsi"].as_str()?.to_owned(), volumes_in(record)?)));
    assert_eq!(
        (billed.collect::<Option<BTreeMap<_, _>>>().context("a field is missing")?, records.len()),
        (delivered.clone(), delivered.len())
    );
    // A record may come twice, if the daemon was killed before it had the answer.
    let of =
        |status| radius.accounted().into_iter().filter(move |request| request.status() == status);
    let ids = |status| {
        of(status).map(|request| request.get("Acct-Session-Id").to_owned()).collect::<BTreeSet<_>>()
    };
    assert_eq!((ids("Start"), ids("Start").len()), (ids("Stop"), delivered.len()));
    for stop in of("Stop") {
        assert_eq!(stop.volumes()?, delivered[stop.get("3GPP-IMSI")]);
    }
    Ok(())
}
